"""statsmodels' second kind of summary, whose tables are data frames."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.time.periods import label
from bdar_sm.tables.cells import number
from bdar_sm.tables.grid import write
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table


@explains_keywords
class Summary2(summary2.Summary):
    """A summary of data frames, which is written out as a `Report` of them is."""

    def _report(self) -> Report:
        tables = map(_table, self.tables, self.settings)
        return Report(self.title or "", list(tables), self.extra_txt)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML."""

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


def _table(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    """Write a frame as its settings ask; a column "Coef." gets any stars."""
    form, rows = settings["float_format"], []
    fixed = re.fullmatch(r"%\d*\.(\d+)f", form)
    tests = [j for j, name in enumerate(frame) if str(name).startswith("P>|")]
    for key, values in zip(frame.index, frame.to_numpy(object), strict=True):
        cells = [label(key)] * settings["index"]
        for name, value in zip(frame, values, strict=True):
            if not isinstance(value, float):
                cells.append(write(value, 0))
                continue
            pvalue = values[tests[0]] if tests and name == "Coef." else float("nan")
            cells.append(
                number(value, int(fixed[1]), "fixed", pvalue)
                if fixed
                else (form % value) * pd.notna(value)
            )
        rows.append(cells)
    header = [""] * settings["index"] + list(map(label, frame.columns))
    table = Table(rows, header * settings["header"], stubs=int(settings["index"]))
    if settings["align"] == "l":
        table.aligns = "l" * len(header)
    return table
