"""What is written, whatever the format: cells, grids of them, and a whole document.

A cell is text, so that statsmodels' tables can hold it. But a `Number` also remembers
its value and its p-value, so an export can change the decimals or add stars.

An option that changes what the tables show in every format is a field of `Style`, and
takes effect in `Grid.of`. The writers then need not know of it.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd
from statsmodels.iolib.table import SimpleTable

from bdar_sm.data.time.periods import label

STARS_NOTE = "Significance: * p < 0.1, ** p < 0.05, *** p < 0.01."
_STAR_LEVELS = (0.1, 0.05, 0.01)


class Number(str):
    """The text of a number, with what it was written from. Make one with `number`.

    Attributes
    ----------
    value, digits, role, pvalue
        As given to `number`.
    figure : str
        The text without the parentheses or the mark that the role adds.
    stars : str
        The significance stars that follow the text.
    """

    value: float
    digits: int
    role: str
    pvalue: float
    figure: str
    stars: str

    @property
    def upper_bound(self) -> str:
        """For a p-value too small for its decimals, a figure such as "0.001"."""
        smallest = 10.0**-self.digits
        is_too_small = self.role == "pvalue" and self.value < smallest
        return f"{smallest:.{self.digits}f}" if is_too_small else ""


def number(
    value: float,
    digits: int = 4,
    role: str = "",
    pvalue: float = math.nan,
    stars: bool = False,
) -> Number:
    """Write a number as a cell.

    Parameters
    ----------
    value : float
        NaN gives a blank cell.
    digits : int
        The decimals. An estimate or a standard error gets three significant digits
        instead if it is a million or more, or if four or more decimals would show at
        most one of its digits.
    role : {"", "error", "fixed", "best", "pvalue"}
        By default the number is an estimate. A standard "error" gets parentheses. A
        "fixed" number keeps its decimals at any size. The "best" value of a criterion
        is marked. A tiny "pvalue" is written as a bound in HTML and LaTeX.
    pvalue : float
        The p-value of the number's test, from which any stars follow.
    stars : bool
        Whether to show them.

    Returns
    -------
    Number
    """
    # Values below 1e-14 are rounding error, and are written as zero.
    is_tiny = digits > 3 and 1e-14 < abs(value) < 10.0 ** (1 - digits)
    if math.isnan(value):
        figure = ""
    elif role in ("", "error") and (is_tiny or abs(value) >= 1e6):
        figure = f"{value:.3g}"
    else:
        figure = f"{round(value, digits) + 0.0:.{digits}f}"  # + 0.0 turns -0.0 into 0.0
    template = {"error": "({})", "best": "*{}"}.get(role, "{}")
    cell = Number(template.format(figure) if figure else "")
    cell.value, cell.digits, cell.role, cell.pvalue = value, digits, role, pvalue
    levels = _STAR_LEVELS if stars and figure else ()
    cell.figure, cell.stars = figure, "".join("*" for one in levels if pvalue < one)
    return cell


def as_cell(value: object, digits: int) -> str:
    """Write any value as a cell; a float gets `digits` decimals."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return number(value, digits)
    return "" if value is None or value is pd.NA or value is pd.NaT else label(value)


def stars_of(cell: str) -> str:
    """Return the stars that follow a cell."""
    return cell.stars if isinstance(cell, Number) else ""


class Placeholder(str):
    """A cell whose meaning a reader sees from the layout, and that CSV must spell out.

    An example is the blank label of a row of standard errors, which means
    ``"{} std err"``. There ``{}`` stands for the label of the row above.
    """

    meaning: str

    def __new__(cls, text: str, meaning: str = "") -> Placeholder:
        """Make a cell that shows `text`, and is `meaning` in CSV."""
        cell = super().__new__(cls, text)
        cell.meaning = meaning
        return cell


class Style(NamedTuple):
    """The user's choices for one writing of a summary.

    `digits` replaces the decimals of every number, and `stars` shows significance. An
    `export` has all rows of a long table, of which a screen shows only the two ends.
    """

    digits: int | None = None
    stars: bool = False
    export: bool = True

    def cell(self, value: object) -> str:
        """Write a value, or write a `Number` again, in this style."""
        cell = as_cell(value, 4)
        if isinstance(cell, Number) and (self.stars or self.digits is not None):
            digits = cell.digits if self.digits is None else self.digits
            return number(cell.value, digits, cell.role, cell.pvalue, self.stars)
        return cell


class Grid(NamedTuple):
    """One table, ready to be written.

    Attributes
    ----------
    rows : sequence of sequences of str
        The cells, with as many in every row.
    n_headers : int
        The number of rows that head the columns.
    aligns : str
        An "l" for each column of labels, and an "r" for each other column.
    caption : str
    rules : collection of int
        The rows that have a horizontal line above them.
    """

    rows: Sequence[Sequence[str]]
    n_headers: int
    aligns: str
    caption: str
    rules: Collection[int]

    @classmethod
    def of(cls, table: SimpleTable, style: Style) -> Grid:
        """Read a table as it is now: one of ours, or any that a user has added.

        This is the only place that reads statsmodels' rows. Their `data` and `datatype`
        are statsmodels' own. `ruled`, `omitted` and the table's `aligns` are set by our
        `Table`, so a user's table lacks them.
        """
        rows: list[list[str]] = []
        rules = set()
        for row in table:
            if getattr(row, "ruled", False):
                rules.add(len(rows))
            is_expanded = style.export and hasattr(row, "omitted")
            for values in row.omitted() if is_expanded else [getattr(row, "data", row)]:
                rows.append(list(map(style.cell, values)))
        n_columns = max(map(len, rows))
        is_header = [getattr(row, "datatype", "data") == "header" for row in table]
        n_headers = [*is_header, False].index(False)
        return cls(
            rows=[row + [""] * (n_columns - len(row)) for row in rows],
            n_headers=n_headers,
            aligns=getattr(table, "aligns", "l").ljust(n_columns, "r")[:n_columns],
            caption=str(table.title or ""),
            rules=rules | {n_headers} if n_headers else rules,
        )

    @property
    def n_stars(self) -> list[int]:
        """For each column, the most stars that any of its cells has."""
        columns = zip(*self.rows, strict=True)
        return [max(len(stars_of(cell)) for cell in column) for column in columns]


class Document(NamedTuple):
    """A whole summary, ready to be written. Every format's writer takes one."""

    title: str
    grids: Sequence[Grid]
    notes: Sequence[str]
