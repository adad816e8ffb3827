"""The short tables of a fit of many series: a row for each series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from bdar_sm.estimation.many import ManyLikelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.wald import Wald
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.models import summary
from bdar_sm.tables import Report, Table, number

_MOST_SLOPES = 4


def short_report(wald: Wald, yname: str, title: str, alpha: float) -> Report:
    """Return the summary of a fit that has too many parameters to list."""
    fit, layout = wald.fit, wald.fit.spec.layout
    likelihood = cast(ManyLikelihood, fit.spec.likelihood)
    names = list(map(str, fit.spec.data.names))
    columns = {"moves": [f"{count:,}" for count in fit.spec.info.moves or []]}
    columns |= {
        key: _column(fit, [f"{key}[{n}]" for n in names], 3) for key in ("phi", "reach")
    }
    tables, meaning = [], ""
    for matrix, valid in zip(
        likelihood.matrices, cast(ManyKernel, fit.kernel).matrices, strict=True
    ):
        if matrix.separable:
            means = (valid.sum(axis=1) - 1) / (len(likelihood.moving) - 1)
            means[likelihood.constant] = np.nan
            columns[matrix.subject] = [number(z, 2) for z in means]
            meaning = "mean correlations with the other series"
        elif matrix.size > 1:
            loadings = [f"loading_{matrix.subject}[{name}]" for name in names]
            columns[matrix.subject] = _column(fit, loadings, 2)
            meaning = "loadings"
    tables.append(_table(names, columns))
    covariates = [
        (symbol, name)
        for symbol, design in zip(("beta", "gamma"), fit.spec.data.designs, strict=True)
        for name in design.names
    ]
    if 0 < len(covariates) <= _MOST_SLOPES:
        slopes = {
            f"{symbol}[{name}]": _column(
                fit, [f"{symbol}[{n}:{name}]" for n in names], 3
            )
            for symbol, name in covariates
        }
        tables.append(_table(names, slopes))
    if shared := [matrix for matrix in likelihood.matrices if matrix.size == 1]:
        tables.append(summary.parameters(wald, layout.names, alpha, shared))
    note = (
        "Standard errors are in parentheses. "
        + f"The columns innovation and mechanism hold {meaning}. " * bool(meaning)
        + f"summary(full=True) lists all {len(layout.names):,} parameters."
    )
    notes = summary.notes(wald, alpha)
    return Report(title, [summary.header(fit, yname), *tables], [note, *notes])


def _column(fit: Fit, wanted: Sequence[str], digits: int) -> list[str]:
    """Write some parameters with their errors; those that the model lacks are blank."""
    places, cells = {name: i for i, name in enumerate(fit.spec.layout.names)}, []
    for name in wanted:
        if (i := places.get(name)) is None:
            cells.append("")
        elif np.isnan(fit.estimates[i]) or (fit.held[i] and not fit.params[i]):
            cells.append(summary.error_text(fit, i, digits))
        else:
            error = summary.error_text(fit, i, digits).replace("at ", "")
            cells.append(f"{number(fit.estimates[i], digits)} ({error})")
    return cells


def _table(names: Sequence[str], columns: Mapping[str, Sequence[str]]) -> Table:
    used = {key: cells for key, cells in columns.items() if any(cells)}
    return Table(list(zip(names, *used.values(), strict=True)), ["", *used])
