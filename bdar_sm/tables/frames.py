"""What ``results.summary2()`` returns: a summary whose tables are data frames."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.time.periods import label
from bdar_sm.tables.cells import as_cell, number
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table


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
