"""The summary that users print and export: a title, tables and notes."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.notes import exported, joined
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.tables import latex, writers
from bdar_sm.tables.cells import STARS_NOTE, Number
from bdar_sm.tables.grid import Grid, Style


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
        self._stars_note = stars_note
        self.title, self.tables, self.notes = title, list(tables), list(notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return writers.as_html(*self._parts(None, False, export=False))

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML."""

    @property
    def extra_txt(self) -> str | None:
        """The notes as one text, with a line for each."""
        return "\n".join(self.notes) or None

    @extra_txt.setter
    def extra_txt(self, text: str | None) -> None:
        known = {note: note for note in self.notes}
        self.notes = [known.get(line, line) for line in (text or "").splitlines()]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add a note, or a list of notes, under the tables."""
        self.notes += [etext] if isinstance(etext, str) else etext

    def _parts(
        self, digits: int | None, stars: bool, *, export: bool = True
    ) -> tuple[str, list[Grid], list[str]]:
        """Return the title, the tables and the notes to write."""
        digits = None if digits is None else check_int(digits, "digits", 0)
        style = Style(digits, check_bool(stars, "stars"), export)
        grids = [Grid.of(table, style) for table in self.tables if len(table)]
        notes = [exported(note) if export else note for note in self.notes]
        cells = (cell for grid in grids for line in grid.lines for cell in line)
        if stars and any(isinstance(z, Number) and z.pvalue <= 1 for z in cells):
            notes.append(joined(STARS_NOTE, self._stars_note))
        return str(self.title or ""), grids, [str(note) for note in notes if note]

    def as_text(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as plain text; the arguments are those of `as_latex`."""
        return writers.as_text(*self._parts(digits, stars, export=False))

    def as_html(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as HTML; the arguments are those of `as_latex`."""
        return writers.as_html(*self._parts(digits, stars))

    def as_csv(self, *, stars: bool = False, digits: int | None = None) -> str:
        """Return the summary as CSV; the arguments are those of `as_latex`.

        Every field is quoted, and every row has as many. A label that a spreadsheet
        would run as a formula gets an apostrophe in front.
        """
        return writers.as_csv(*self._parts(digits, stars))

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
        title, grids, notes = self._parts(digits, stars)
        # A caption takes the place of the title, which may say how the figures arose.
        if caption is not None and exported(self.title):
            notes.insert(0, title.rstrip(".") + ".")
        return latex.as_latex(title, grids, notes, caption, label)


class Displayed:
    """An object that shows itself as its summary."""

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
