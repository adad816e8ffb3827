"""A table as it is about to be written, in any format."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib.table import SimpleTable

from bdar_sm.data.time.periods import label
from bdar_sm.tables.cells import Number, number, stars_of


class Style(NamedTuple):
    """How to write numbers, and whether the table is exported or shown on a screen."""

    digits: int | None = None
    stars: bool = False
    export: bool = False


class Grid(NamedTuple):
    """Equally long lines of cells, of which the first `headers` head the columns.

    `aligns` has an "l" for each column of labels, and an "r" for each other. A rule
    precedes each line in `rules`.
    """

    lines: Sequence[Sequence[str]]
    headers: int
    aligns: str
    caption: str
    rules: Collection[int]

    @classmethod
    def of(cls, table: SimpleTable, style: Style) -> Grid:
        """Read a table as it is now: one of ours, or any that a user has added."""
        lines: list[list[str]] = []
        rules = set()
        for row in table:
            if getattr(row, "ruled", False):
                rules.add(len(lines))
            whole = style.export and hasattr(row, "omitted")
            for values in row.omitted() if whole else [getattr(row, "data", row)]:
                lines.append([_restyled(value, style) for value in values])
        size = max(map(len, lines))
        kinds = [getattr(row, "datatype", "data") == "header" for row in table]
        headers = [*kinds, False].index(False)
        aligns = getattr(table, "aligns", "l").ljust(size, "r")[:size]
        return cls(
            [line + [""] * (size - len(line)) for line in lines],
            headers,
            aligns,
            str(table.title or ""),
            rules | ({headers} - {0}),
        )

    @property
    def stars(self) -> list[int]:
        """The most stars in each column."""
        columns = zip(*self.lines, strict=True)
        return [max(len(stars_of(cell)) for cell in column) for column in columns]


def write(value: Any, digits: int) -> str:
    """Write any value as a cell."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return number(value, digits)
    return "" if value is None or value is pd.NA or value is pd.NaT else label(value)


def _restyled(value: Any, style: Style) -> str:
    cell = write(value, 4)
    if isinstance(cell, Number) and (style.stars or style.digits is not None):
        return cell.restyled(style.digits, style.stars)
    return cell
