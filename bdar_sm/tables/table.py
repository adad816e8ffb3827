"""A statsmodels table whose labels stay text, and whose numbers can be restyled."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
from statsmodels.iolib.table import SimpleTable

from bdar_sm.data.time.periods import label
from bdar_sm.tables import latex, writers
from bdar_sm.tables.content import Document, Grid, Style, as_cell, number


class Table(SimpleTable):
    """One table of a summary.

    No copy of the cells is kept, so a user's edits to them reach every format.

    Parameters
    ----------
    rows : sequence of sequences of str
        The cells. Write numbers with `content.number`, so exports can restyle them.
    header : sequence of str
        The columns' headings, if any.
    caption : str
    stubs : int
        The number of leading columns that hold labels, and are aligned to the left.
    rules : sequence of int
        The positions in `rows` of those that have a horizontal line above them.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] = (),
        caption: str = "",
        stubs: int = 1,
        rules: Sequence[int] = (),
    ) -> None:
        super().__init__(rows, title=caption)
        self.aligns = "l" * stubs
        # A rule is marked on its row, so that it stays there if others are deleted.
        for i in rules:
            self[i].ruled = True
        if header:
            # statsmodels' insert_header_row would split a heading at a line break.
            self.insert(0, header, datatype="header")
            self[0].dec_below = "header_dec_below"

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        caption: str = "",
        digits: int = 3,
        most: int = 60,
        test: tuple[str, str] | None = None,
    ) -> Table:
        """Make a table of a data frame, with its index as the rows' labels.

        Parameters
        ----------
        frame : DataFrame
        caption : str
        digits : int
            The decimals of its floats.
        most : int
            If the frame has more rows than this, a screen shows only a quarter as many
            from each end, around a row of dots. Exports still have all rows.
        test : pair of str, optional
            The names of a column of estimates and of the column of their p-values.

        Returns
        -------
        Table
        """
        n_levels, n_end = frame.index.nlevels, most // 4
        rows_of = partial(_frame_rows, digits, test)
        names = ["" if name is None else str(name) for name in frame.index.names]
        header = [*names, *map(label, frame.columns)]
        if len(frame) <= most:
            return cls(list(rows_of(frame)), header, caption, n_levels)
        dots = ["..."] * len(header)
        shown = [*rows_of(frame.iloc[:n_end]), dots, *rows_of(frame.iloc[-n_end:])]
        table = cls(shown, header, caption, n_levels)
        # The row of dots writes the rows that it stands for only when an export asks.
        table[1 + n_end].omitted = partial(rows_of, frame.iloc[n_end:-n_end])
        return table

    @classmethod
    def facts(
        cls, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]] = ()
    ) -> Table:
        """Set one or two lists of names and values side by side, as atop a summary."""
        sides = [
            [(f"{name}:", value) for name, value in side]
            for side in (left, right)
            if side
        ]
        rows = itertools.zip_longest(*sides, fillvalue=("", ""))
        table = cls([list(itertools.chain(*pairs)) for pairs in rows])
        table.aligns = "lrlr" if left and right else "lr"
        return table

    def as_html(self, **formats: Any) -> str:
        """Return the table as HTML; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_html(**formats))
        return writers.html_table(Grid.of(self, Style()), infinity="inf")

    def as_csv(self, **formats: Any) -> str:
        """Return the table as CSV; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_csv(**formats))
        return writers.as_csv(Document("", [Grid.of(self, Style())], []))

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Return a LaTeX tabular; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_latex_tabular(center, **formats))
        code = latex.as_tabular(Grid.of(self, Style()))
        return f"\\begin{{center}}\n{code}\n\\end{{center}}" if center else code


def _frame_rows(
    digits: int, test: tuple[str, str] | None, frame: pd.DataFrame
) -> Iterator[list[str]]:
    """Yield each row of a frame as cells, after those of its index."""
    rows = frame.itertuples(index=False, name=None)
    for key, values in zip(frame.index, rows, strict=True):
        cells = [as_cell(value, digits) for value in values]
        if test:
            estimate, pvalue = map(frame.columns.get_loc, test)
            cells[estimate] = number(values[estimate], digits, pvalue=values[pvalue])
            cells[pvalue] = number(values[pvalue], digits, "pvalue")
        keys = key if frame.index.nlevels > 1 else [key]
        # `label` would turn a key that is a `Number` into plain text.
        yield [*(one if isinstance(one, str) else label(one) for one in keys), *cells]
