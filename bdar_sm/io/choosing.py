"""The one table to read, among those of a file or a workbook."""

from typing import Any

from bdar_sm.core.arguments import check_int
from bdar_sm.core.messages import option, warn
from bdar_sm.data.time.periods import Step
from bdar_sm.io import codes
from bdar_sm.io.rows import Sheet
from bdar_sm.io.splitting import find_tables
from bdar_sm.io.table import Table


def choose_sheets(sheets: list[Sheet], sheet: Any) -> list[Sheet]:
    """Return the sheet of that name or number, or all of them."""
    if sheet is None:
        return sheets
    names = [own.name for own in sheets if own.name is not None]
    if not names:
        raise ValueError(
            f"{option('sheet')} needs a workbook, and the file is text. Leave it out."
        )
    name = codes.find_name(str(sheet), names)
    if name is None and str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        name = names[int(sheet) - 1]
    if name is None:
        raise ValueError(
            f"The workbook has no sheet {sheet!r}. Its sheets, counted from 1, are "
            f"{codes.counted(names)}."
        )
    return [sheets[names.index(name)]]


def kind_of_step(step: Step | None) -> str | None:
    """Return the kind of label that periods of some length have."""
    if step is None:
        return None
    kind = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}.get(step.months)
    return kind or ("week" if step.days == 7 else "date")


def choose_table(
    sheets: list[Sheet],
    number: int | None,
    states: list[str],
    named: list[str],
    step: Step | None,
) -> Table:
    """Return the table of series that has the user's codes and frequency."""
    every = tables = [table for sheet in sheets for table in find_tables(sheet, states)]
    if not tables:
        raise ValueError("The file is empty.")
    if len(tables) > 1:
        tables = [
            z
            for z in tables
            if all(
                z.mentions(part.strip()) for code in named for part in code.split(",")
            )
        ] or tables
        best = max(table.rank for table in tables)
        tables = [table for table in tables if table.rank == best]
        tables = [
            table for table in tables if kind_of_step(step) in table.kinds
        ] or tables
    if len(names := list(dict.fromkeys(str(table.sheet.name) for table in tables))) > 1:
        raise ValueError(
            f"The workbook has series on several sheets: {_contrasted(tables)}. Choose "
            f"one, as with {option('sheet', names[0])}."
        )
    own = [table for table in every if table.sheet is tables[0].sheet]
    listed = "; ".join(
        f"{i}, {table.title}" for i, table in enumerate(own[:8], start=1)
    )
    if number is not None:
        if check_int(number, "table") > len(own):
            raise ValueError(f"There is no table {number}. The tables are {listed}.")
        return own[number - 1]
    if len(own) > 1:
        warn(
            f"The file has {len(own)} tables: {listed}. Only table "
            f"{own.index(tables[0]) + 1} is read. Choose another with "
            f"{option('table')}.",
            UserWarning,
        )
    return tables[0]


def _contrasted(tables: list[Table]) -> str:
    """Name some tables' sheets, each with the words on top that set it apart."""
    tops = {
        z.sheet.name: [
            cell for row in z.rows[:15] if row.filled <= 3 for cell in row.cells
        ]
        for z in tables[::-1]
    }
    shared = set.intersection(*map(set, tops.values()))
    words = {
        name: [z for z in top if z not in shared and not z[:1].isdigit()][:2]
        for name, top in reversed(tops.items())
    }
    return ", ".join(
        f"{name!r}" + f" ({'; '.join(own)})" * bool(own)
        for name, own in list(words.items())[:12]
    )
