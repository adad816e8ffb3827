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
from bdar_sm.tables.cells import number
from bdar_sm.tables.grid import Grid, Style, write


class Table(SimpleTable):
    """Rows of text. The first `stubs` columns are labels; `rules` precede rows.

    The cells are all that a table holds, so a user's edits reach every format.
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
        for row in rules:
            self[row].ruled = True
        if header:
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
        """Write out a data frame. If it is long, a screen shows only its two ends.

        `test` names a column of estimates, and that of their p-values.
        """
        levels, end = frame.index.nlevels, most // 4
        rows = partial(_rows, digits, test)
        names = ["" if name is None else str(name) for name in frame.index.names]
        header = [*names, *map(label, frame.columns)]
        if len(frame) <= most:
            return cls(list(rows(frame)), header, caption, levels)
        shown = [
            *rows(frame.iloc[:end]),
            ["..."] * len(header),
            *rows(frame.iloc[-end:]),
        ]
        table = cls(shown, header, caption, levels)
        table[1 + end].omitted = partial(rows, frame.iloc[end:-end])
        return table

    @classmethod
    def facts(
        cls, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]] = ()
    ) -> Table:
        """Set one or two lists of named values side by side."""
        sides = [[(f"{k}:", v) for k, v in side] for side in (left, right) if side]
        pairs = itertools.zip_longest(*sides, fillvalue=("", ""))
        table = cls([list(itertools.chain(*row)) for row in pairs])
        table.aligns = "lr" * len(sides)
        return table

    def as_html(self, **formats: Any) -> str:
        """Return the table as HTML; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_html(**formats))
        return writers.html_table(Grid.of(self, Style(export=True)), "inf")

    def as_csv(self, **formats: Any) -> str:
        """Return the table as CSV; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_csv(**formats))
        return writers.as_csv("", [Grid.of(self, Style(export=True))], [])

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Return a LaTeX tabular; any `formats` choose statsmodels' own writer."""
        if formats:
            return str(super().as_latex_tabular(center, **formats))
        code = latex.tabular(Grid.of(self, Style(export=True)))
        return f"\\begin{{center}}\n{code}\n\\end{{center}}" if center else code


def _rows(
    digits: int, test: tuple[str, str] | None, frame: pd.DataFrame
) -> Iterator[list[str]]:
    for key, values in zip(
        frame.index, frame.itertuples(index=False, name=None), strict=True
    ):
        cells = [write(value, digits) for value in values]
        if test:
            i, j = map(frame.columns.get_loc, test)
            cells[i] = number(values[i], digits, pvalue=values[j])
            cells[j] = number(values[j], digits, "pvalue")
        keys = key if frame.index.nlevels > 1 else [key]
        yield [*(z if isinstance(z, str) else label(z) for z in keys), *cells]
