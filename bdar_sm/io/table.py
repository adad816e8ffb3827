"""One table among a sheet's rows: its header, its data, and the rest."""

import re
import statistics
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise

import pandas as pd

from bdar_sm.core.messages import option, warn
from bdar_sm.data.time.date_labels import kind_of, looks_like_date
from bdar_sm.io import wide_header
from bdar_sm.io.cells import is_flag, is_missing, is_value
from bdar_sm.io.rows import Row, Sheet, check_cells
from bdar_sm.io.time_columns import is_time_name

_SAMPLE_SIZE = 500
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|count)\b", re.I)
# What providers call the row that holds their codes.
_CODES = re.compile(r"(cdid|mnemonic|ticker|(series )?(id|code|key))s?:?", re.I)


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags)


def has_value(row: Row) -> bool:
    """Tell whether a row holds a number or a date."""
    return any(map(is_value, row.cells))


class Table:
    """One table, with the titles and notes around it.

    Parameters
    ----------
    rows : list of Row
        Its rows, empty ones included.
    sheet : Sheet
    states : collection of str
        Declared labels, which always are data.
    """

    def __init__(self, rows: list[Row], sheet: Sheet, states: Collection[str]) -> None:
        self.sheet, self._every_row, self._states = sheet, rows, states
        self.rows = [row for row in rows if row.cells]
        self._sample = sample = self.rows[:_SAMPLE_SIZE]
        self._filled = statistics.median_high(row.filled for row in sample)
        self._width = max(len(row.cells) for row in sample)
        self._counts = Counter(cell for row in sample for cell in row.cells)
        self._has_values = _mostly(list(map(has_value, sample)))
        self._starts_with_value = _mostly([is_value(row.cells[0]) for row in sample])

    def continued(self, pages: list["Table"]) -> "Table":
        """Return the table with the data of its later pages."""
        rows = list(self._every_row)
        for page in pages:
            rows += [row for row in page._every_row if row.line >= page.body[0].line]
        _report(
            [row for page in pages for row in page.rows if row.line < page.body[0].line]
        )
        return Table(rows, self.sheet, self._states)

    @cached_property
    def _time_column(self) -> int | None:
        """The first column, among the leading ones, in which most rows hold a date."""
        sample = self._sample[len(self._sample) // 3 :][:100]
        for column in range(min(self._width, 12)):
            dates = {z for row in sample if looks_like_date(z := row.cell(column))}
            if len(dates) > 1 and _mostly(
                [row.cell(column) in dates for row in sample]
            ):
                return column
        return None

    @cached_property
    def across(self) -> Row | None:
        """The header, if the dates run across it and each series is a row."""
        return wide_header.find(self.rows)

    @cached_property
    def kinds(self) -> set[str | None]:
        """The kinds of period in a sample of the table's labels."""
        if self.across:
            return set(map(kind_of, wide_header.dates_in(self.across)))
        if (column := self._time_column) is None:
            return set()
        rows = self.rows[:: max(len(self.rows) // 100, 1)]
        return {kind_of(row.cell(column)) for row in rows} - {None}

    @property
    def rank(self) -> int:
        """How much it looks like series: 2 with dates and numbers, 1 with dates."""
        if not self.kinds:
            return 0
        numbers = [
            sum(map(is_value, row.cells[:30])) > 1 for row in self._sample[-100:]
        ]
        return 1 + bool(self.across or _mostly(numbers))

    @property
    def title(self) -> str:
        """The table's first line and number of rows, for messages."""
        first = self.rows[0]
        return f"{' '.join(first.cells).strip()[:40]!r} from line {first.line}"

    def mentions(self, code: str) -> bool:
        """Tell whether some cell holds a code, whatever its case."""
        pattern = re.compile(rf"(?<!\w){re.escape(code)}(?!\w)", re.I)
        return any(map(pattern.search, self._texts))

    @cached_property
    def _texts(self) -> set[str]:
        return {cell for row in self.rows for cell in row.cells}

    def _is_data(self, row: Row) -> bool:
        """Tell whether a row has a number, a date or a recurring label."""
        cells = [cell for cell in row.cells if not is_missing(cell)]
        if self._has_values:
            return not cells or any(map(is_value, cells))
        return not cells or any(map(self._is_state, cells))

    def _is_state(self, cell: str) -> bool:
        return bool(cell) and (self._counts[cell] > 2 or cell in self._states)

    def _is_comment(self, row: Row) -> bool:
        """Tell whether a row starts with "#", other than in "#N/A" or a state."""
        first = row.cells[0]
        if not first.startswith("#") or is_missing(first) or self._is_state(first):
            return False
        # A cell too narrow for its number is saved as "###".
        return not (set(first) == {"#"} and len(row.cells) > 1)

    def _is_remark(self, row: Row) -> bool:
        """Tell whether a row at the end is a total, a source or a legend."""
        first = next(filter(None, row.cells))
        if first in self._states:
            return False
        has_states = any(map(self._is_state, row.cells))
        if _SUMMARY.match(first) and self._counts[first] <= 1:
            return self._has_values or not has_states
        if not self._is_data(row):
            # Known states beside a mistyped date are data, and get their error later.
            return row.filled < self._filled or (self._has_values and not has_states)
        is_caption = first[:1].isalpha() and not (is_value(first) or is_missing(first))
        return self._starts_with_value and is_caption and row.filled < self._filled

    @cached_property
    def _first_dated(self) -> Row | None:
        """The row in which the dates begin."""
        if (column := self._time_column) is None:
            return None
        runs = (
            pair[0]
            for pair in pairwise(self._sample)
            if all(looks_like_date(row.cell(column)) for row in pair)
        )
        return next(runs, None)

    @cached_property
    def header(self) -> Row | None:
        """The row of names, from among the titles and details above the data."""
        if self.across:
            return self.across
        candidates: list[Row] = []
        run, dated = 0, self._first_dated
        for row in self._sample:
            if row is dated and candidates:
                break
            if not self._is_data(row):
                run = 0
                if row.filled >= max(min(2, self._filled), self._filled - 1):
                    candidates.append(row)
            elif row.filled >= self._filled and (
                dated is None or row.line >= dated.line
            ):
                run += 1
                # A line such as "Exported,2024-05-01" looks like data too, but alone.
                if candidates or run == 3:
                    break
        # Series may be named by numbers, as in "date,1,2" or pandas' ",0,1".
        above = [row for row in self._sample if dated and row.line < dated.line][-1:]
        for row in above:
            if is_time_name(row.cells[0]) and row.filled >= max(self._filled, 2):
                return row
        if candidates:
            # Above numbers the last candidate is the header. Above words it may be a
            # row of rare states.
            ordered = candidates[::-1] if self._has_values else candidates
            return max(ordered, key=self._merit)
        first = next(row for row in self.rows if row.filled >= self._filled - 1)
        if is_time_name(first.cells[0]) or (
            not first.cells[0] and len(first.cells) > 2
        ):
            return first
        return None

    def _merit(self, row: Row) -> tuple[int, bool, bool]:
        first = row.cells[0]
        named = is_time_name(first) or _CODES.fullmatch(first) is not None
        return (
            min(len({*row.cells} - {""}), self._filled),
            named,
            len(row.cells) >= self._width,
        )

    @cached_property
    def body(self) -> list[Row]:
        """The rows of data."""
        rows, header, dated = self.rows, self.header, self._first_dated
        if header is not None:
            rows = [z for z in rows if z.line > header.line and z.cells != header.cells]
        rows = [row for row in rows if not self._is_comment(row)]
        if self.across:
            while (
                rows
                and not any(map(is_value, rows[-1].cells[1:]))
                and rows[-1].filled <= 2
            ):
                rows.pop()
        else:
            while rows and self._is_remark(rows[-1]):
                rows.pop()
            # Details under the header, or a title above a table with no header.
            start = 0
            while start < len(rows) and self._is_detail(rows[start], dated):
                start += 1
            rows = rows[start:]
        if not rows:
            raise ValueError("The file has no rows of data.")
        return rows

    def _is_detail(self, row: Row, dated: Row | None) -> bool:
        if (
            dated is not None
            and row.line < dated.line
            and self._time_column == 0
            and re.fullmatch(r"\D+", row.cells[0])
        ):
            return not (is_missing(row.cells[0]) or self._is_state(row.cells[0]))
        return not self._is_data(row) and self._is_remark(row)

    @property
    def details(self) -> list[Row]:
        """The other rows above the data that say something of each column."""
        first = self.body[0].line
        above = [
            row for row in self._sample if row.line < first and row is not self.header
        ]
        return [row for row in above if len(row.cells) > 1]

    def frame(self) -> pd.DataFrame:
        """Return the cells by line and column number, with any empty rows between.

        A warning tells of the lines that are left out.
        """
        body, width = self.body, len(self.names)
        kept = {row.line for row in body}
        _report([z for z in self.rows if z.line not in kept and z is not self.header])
        inside = [
            row
            for row in self._every_row
            if row.line in kept
            or (not row.cells and body[0].line < row.line < body[-1].line)
        ]
        check_cells(len(inside), width)
        table = pd.DataFrame(
            [row.cells + [""] * (width - len(row.cells)) for row in inside],
            index=[row.line for row in inside],
            dtype=object,
        )
        # A column with no name is empty, or holds its neighbour's flags.
        idle = [
            i
            for i, name in enumerate(self.names)
            if not name and all(not z or (i > 0 and is_flag(z)) for z in set(table[i]))
        ]
        return table.drop(columns=idle)

    @cached_property
    def names(self) -> list[str]:
        """The columns' names; "" for a column that has none."""
        header, body = self.header, self.body
        width = max(len(row.cells) for row in body)
        if header is None:
            warn(
                f"The file has no header, so line {body[0].line} is read as data.",
                UserWarning,
            )
            return [f"column{number}" for number in range(1, width + 1)]
        names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
        if width <= len(names):
            return names
        if width == len(names) + 1 > header.width:
            if all(is_flag(row.cells[-1]) for row in body if len(row.cells) == width):
                return [*names, ""]
            # R writes no name above its row labels.
            labels = {row.cells[0] for row in body if len(row.cells) == width}
            cornered = (
                not looks_like_date(names[0]) if self.across else is_time_name(names[0])
            )
            if len(labels) == len(body) and not cornered:
                return ["", *names]
        if self.sheet.name is not None or width <= header.width:
            return names + [""] * (width - len(names))
        row = next(row for row in body if len(row.cells) > len(names))
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cells, but the header on line "
            f"{header.line} has {len(names)}. Name every column, and quote values that "
            f"contain {self.sheet.delimiter!r}; or name another {option('delimiter')}."
        )


def _report(skipped: list[Row]) -> None:
    if not skipped:
        return
    shown = [
        f"line {row.line} ({' '.join(row.cells).strip()[:30]!r})" for row in skipped[:3]
    ]
    more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
    warn(f"Skipped as not data: {', '.join(shown)}{more}.", UserWarning)
