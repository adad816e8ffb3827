"""The summary that users print and export: a title, tables and notes.

Every format goes through `Report._document`, which applies the user's options. So
another format is one more method here, which hands that document to its writer.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.notes import exported, joined
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.time.periods import label
from bdar_sm.tables import latex, writers
from bdar_sm.tables.content import (
    STARS_NOTE,
    Document,
    Grid,
    Number,
    Style,
    as_cell,
    number,
)
from bdar_sm.tables.table import Table


@explains_keywords
class Report(Summary):
    """A statsmodels summary that can go into a paper.

    Any change to its attributes reaches every format. `as_latex`, `as_html` and
    `as_csv` are exports: they have every row of a long table, and their notes leave out
    the advice about Python arguments that the screen shows.

    Attributes
    ----------
    title : str
    tables : list of SimpleTable
    notes : list of str
    """

    def __init__(
        self,
        title: str,
        tables: Sequence[SimpleTable],
        notes: Sequence[str] = (),
        stars_note: str = "",
    ) -> None:
        # Summary.__init__ only sets `tables` and `extra_txt`, so it is not called.
        self._stars_note = stars_note  # follows the legend of the stars, if shown
        self.title, self.tables, self.notes = title, list(tables), list(notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return writers.as_html(self._document(None, False, export=False))

    def _repr_latex_(self) -> None:
        """Return nothing, so that notebooks show the HTML."""

    @property
    def extra_txt(self) -> str | None:
        """The notes as one text, with a line for each."""
        return "\n".join(self.notes) or None

    @extra_txt.setter
    def extra_txt(self, text: str | None) -> None:
        # A line that equals one of the notes stays that `Note`, with its export words.
        known = {note: note for note in self.notes}
        self.notes = [known.get(line, line) for line in (text or "").splitlines()]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add a note, or a list of notes, under the tables."""
        self.notes += [etext] if isinstance(etext, str) else etext

    def _document(self, digits: int | None, stars: bool, *, export: bool) -> Document:
        """Return the title, the tables and the notes as they are to be written."""
        digits = None if digits is None else check_int(digits, "digits", 0)
        style = Style(digits, check_bool(stars, "stars"), export)
        grids = [Grid.of(table, style) for table in self.tables if len(table)]
        notes = [exported(note) if export else note for note in self.notes]
        cells = (cell for grid in grids for row in grid.rows for cell in row)
        # A number that has no test has the p-value NaN, which fails the comparison.
        if stars and any(isinstance(one, Number) and one.pvalue <= 1 for one in cells):
            notes.append(joined(STARS_NOTE, self._stars_note))
        return Document(
            str(self.title or ""), grids, [str(one) for one in notes if one]
        )

    def as_text(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as plain text; the arguments are those of `as_latex`."""
        return writers.as_text(self._document(digits, stars, export=False))

    def as_html(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as HTML; the arguments are those of `as_latex`."""
        return writers.as_html(self._document(digits, stars, export=True))

    def as_csv(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as CSV; the arguments are those of `as_latex`.

        Every field is quoted, and every row has as many. A label that a spreadsheet
        would run as a formula gets an apostrophe in front.
        """
        return writers.as_csv(self._document(digits, stars, export=True))

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        stars: bool = False,
        digits: int | None = None,
    ) -> str:
        r"""Return the summary as LaTeX, for a document that loads booktabs.

        Parameters
        ----------
        caption : str, optional
            Make the summary a numbered ``table`` with this caption. It prints as
            typed, except that ``$...$`` is mathematics.
        label : str, optional
            The key by which ``\ref`` cites that table.
        stars : bool, default False
            Mark the estimates and tests whose p-value is below 0.1, 0.05 and 0.01.
            A probability or a phi has no test against 0, and so no stars.
        digits : int, optional
            The number of decimals.

        Returns
        -------
        str
        """
        title, grids, notes = self._document(digits, stars, export=True)
        # A caption takes the place of the title, which may say how the figures arose.
        # So the title becomes the first note, unless it is meant only for the screen.
        if caption is not None and exported(self.title):
            notes = [title.rstrip(".") + ".", *notes]
        return latex.as_latex(Document(title, grids, notes), caption, label)


class Displayed:
    """A base class for results that a terminal or a notebook shows as a summary."""

    def summary(self) -> Report:
        """Return the tables and notes, for printing or for export."""
        raise NotImplementedError

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers of the summary's main table, unrounded."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@explains_keywords
class Summary2(summary2.Summary):
    """statsmodels' summary of data frames, with the exports of a `Report`.

    statsmodels' methods, such as `add_df` and `add_text`, fill `tables`, `settings` and
    `extra_txt`. Each export makes a `Report` of those as they are then.
    """

    def _report(self) -> Report:
        tables = map(_frame_as_table, self.tables, self.settings)
        return Report(self.title or "", list(tables), self.extra_txt)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()

    def _repr_latex_(self) -> None:
        """Return nothing, so that notebooks show the HTML."""

    def as_text(self, **options: Any) -> str:
        """Return the summary as plain text; see `Report.as_text`."""
        return self._report().as_text(**options)

    def as_html(self, **options: Any) -> str:
        """Return the summary as HTML; see `Report.as_html`."""
        return self._report().as_html(**options)

    def as_csv(self, **options: Any) -> str:
        """Return the summary as CSV; see `Report.as_csv`."""
        return self._report().as_csv(**options)

    def as_latex(self, label: str = "", **options: Any) -> str:
        """Return the summary as LaTeX; see `Report.as_latex`."""
        return self._report().as_latex(label=label or None, **options)


def _frame_as_table(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    """Write a frame as the arguments of `add_df` ask; a column "Coef." gets stars."""
    float_format, n_labels = settings["float_format"], int(settings["index"])
    # Only a format such as "%.4f" gives a `Number`, which an export can restyle.
    decimals = re.fullmatch(r"%\d*\.(\d+)f", float_format)
    tests = [j for j, name in enumerate(frame) if str(name).startswith("P>|")]
    rows = []
    for key, values in zip(frame.index, frame.to_numpy(object), strict=True):
        cells = [label(key)] if n_labels else []
        for name, value in zip(frame, values, strict=True):
            if not isinstance(value, float):
                cells.append(as_cell(value, 0))
            elif decimals:
                pvalue = values[tests[0]] if tests and name == "Coef." else float("nan")
                cells.append(number(value, int(decimals[1]), "fixed", pvalue))
            else:
                cells.append(float_format % value if pd.notna(value) else "")
        rows.append(cells)
    header = [""] * n_labels + list(map(label, frame.columns))
    n_left = len(header) if settings["align"] == "l" else n_labels
    return Table(rows, header if settings["header"] else (), stubs=n_left)
