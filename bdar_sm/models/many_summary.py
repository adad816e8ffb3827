"""The short tables of a fit of many series: a row for each series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from bdar_sm.core.notes import advised
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.inference.notes import summary_notes
from bdar_sm.inference.wald import Wald
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.models import summary
from bdar_sm.tables.content import Placeholder, number
from bdar_sm.tables.report import Report
from bdar_sm.tables.table import Table

# The slopes get a table if there are at most this many covariates, which fit a page.
_MOST_SLOPES = 4
_ERROR = "std err"


def short_report(wald: Wald, yname: str, title: str, alpha: float) -> Report:
    """Return the summary of a fit that has too many parameters to list."""
    fit, layout = wald.fit, wald.fit.spec.layout
    likelihood = cast(ManyLikelihood, fit.spec.likelihood)
    names = list(map(str, fit.spec.data.names))
    columns: dict[str, Sequence[str]] = {
        "moves": [f"{count:,}" for count in fit.spec.info.moves or []]
    }
    for key in ("phi", "reach"):
        columns |= _columns(wald, key, [f"{key}[{name}]" for name in names], 3)
    tables, meaning = [], ""
    for matrix, valid in zip(
        likelihood.matrices, cast(ManyKernel, fit.kernel).matrices, strict=True
    ):
        if matrix.separable:
            means = (valid.sum(axis=1) - 1) / (len(likelihood.moving) - 1)
            means[likelihood.constant] = np.nan
            columns[matrix.subject] = [number(mean, 2) for mean in means]
            meaning = "mean correlations with the other series"
        elif matrix.size > 1:
            loadings = [f"loading_{matrix.subject}[{name}]" for name in names]
            columns |= _columns(wald, matrix.subject, loadings, 2)
            meaning = "loadings"
    tables.append(_table(names, columns))
    covariates = [
        (symbol, name)
        for symbol, design in zip(("beta", "gamma"), fit.spec.data.designs, strict=True)
        for name in design.names
    ]
    if 0 < len(covariates) <= _MOST_SLOPES:
        slopes: dict[str, Sequence[str]] = {}
        for symbol, name in covariates:
            wanted = [f"{symbol}[{series}:{name}]" for series in names]
            slopes |= _columns(wald, f"{symbol}[{name}]", wanted, 3)
        tables.append(_table(names, slopes))
    if shared := [matrix for matrix in likelihood.matrices if matrix.size == 1]:
        tables.append(summary.parameters(wald, layout.names, alpha, shared))
    fact = "Standard errors are in parentheses."
    if meaning:
        fact += f" The columns innovation and mechanism hold {meaning}."
    note = advised(
        fact, f"summary(full=True) lists all {len(layout.names):,} parameters."
    )
    notes = summary_notes(wald, alpha)
    tables.insert(0, summary.header(fit, yname))
    return Report(title, tables, [note, *notes], summary.WALD_STARS)


def _columns(
    wald: Wald, heading: str, wanted: Sequence[str], digits: int
) -> dict[str, Sequence[str]]:
    """Write some parameters and their errors; those that the model lacks are blank."""
    fit, pvalues = wald.fit, wald.shown_pvalues
    places = {name: i for i, name in enumerate(fit.spec.layout.names)}
    estimates, errors = [], []
    for name in wanted:
        estimate = error = ""
        if (i := places.get(name)) is not None:
            error = summary.error_text(fit, i, digits, parentheses=True)
            if not (fit.held[i] and not fit.params[i]):
                estimate = number(fit.estimates[i], digits, pvalue=pvalues[i])
        estimates.append(estimate)
        errors.append(error)
    return {heading: estimates, f"{heading} {_ERROR}": errors}


def _table(names: Sequence[str], columns: Mapping[str, Sequence[str]]) -> Table:
    """Return a table with a row for each series, without its empty columns."""
    used = {
        key: cells
        for key, cells in columns.items()
        if any(cells) or any(columns.get(f"{key} {_ERROR}", ()))
    }
    header = [Placeholder("", key) if key.endswith(_ERROR) else key for key in used]
    return Table(list(zip(names, *used.values(), strict=True)), ["", *header])
