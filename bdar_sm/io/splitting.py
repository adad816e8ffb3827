"""Several tables below one another on a sheet, or the pages of one."""

from collections.abc import Collection, Iterator
from itertools import pairwise

from bdar_sm.io import wide_header
from bdar_sm.io.cells import is_missing, is_value
from bdar_sm.io.rows import Row, Sheet
from bdar_sm.io.table import Table, has_value


def find_tables(sheet: Sheet, states: Collection[str] = ()) -> list[Table]:
    """Split a sheet where a new header follows some data."""
    rows = sheet.rows
    if not any(row.cells for row in rows):
        return []
    edges = pairwise([0, *_starts(rows), len(rows)])
    return _rejoined([Table(rows[start:end], sheet, states) for start, end in edges])


def _starts(rows: list[Row]) -> Iterator[int]:
    """Yield where each later table starts, with its title."""
    places = [i for i, row in enumerate(rows) if row.cells]
    filled = [rows[i] for i in places]
    begun, across = 0, None  # the latest header's place among the filled rows
    first = wide_header.find(filled)
    for n, row in enumerate(filled):
        apart = n > 0 and (
            places[n] - places[n - 1] > 1 or len(filled[n - 1].cells) == 1
        )
        if row is first:
            begun, across, is_new = n, row, False
        elif across:
            may_head = row.cells[0] == across.cells[0] or (
                apart and not is_value(row.cells[0])
            )
            is_new = may_head and bool(wide_header.dates_in(row))
        else:
            is_new = apart and _is_new_header(filled, n, begun)
        if is_new:
            last = n - 1
            while last > begun and not has_value(filled[last]):
                last -= 1
            begun = n
            yield places[last] + 1


def _is_new_header(rows: list[Row], n: int, begun: int) -> bool:
    """Tell whether a row of names stands between rows of numbers."""
    row, recent = rows[n], rows[max(begun, n - 50) : n]
    if row.filled < 2 or has_value(row):
        return False
    data = [z for z in recent if z.filled > 1 and has_value(z)]
    labels = {cell for z in data for cell in z.cells if cell}
    if any(
        cell in labels or (cell and is_missing(cell)) for cell in row.cells
    ) or not any(map(str.isalpha, "".join(row.cells))):
        return False
    return (
        len(data) >= 3
        and any(z in data for z in recent[-6:])
        and sum(map(has_value, rows[n + 1 : n + 4])) >= 2
    )


def _rejoined(tables: list[Table]) -> list[Table]:
    """Join the pages of one table, which repeat its header above later rows."""
    groups: list[list[Table]] = []
    seen: set[str] = set()
    for table in tables:
        keys = (
            {row.cells[0] for row in table.body}
            if len(tables) > 1 and table.kinds
            else set()
        )
        first = groups[-1][0] if groups else None
        if (
            first
            and first.header
            and table.header
            and table.header.cells == first.header.cells
            and table.kinds == first.kinds
            and (seen.isdisjoint(keys) if keys else table.rows[0] is table.header)
        ):
            groups[-1].append(table)
            seen |= keys
        else:
            groups.append([table])
            seen = keys
    return [
        group[0] if len(group) == 1 else group[0].continued(group[1:])
        for group in groups
    ]
