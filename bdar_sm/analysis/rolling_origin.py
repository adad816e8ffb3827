"""Forecasts from a rolling origin, scored against what followed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.analysis import rivals
from bdar_sm.analysis.leaks import refuse_leaks
from bdar_sm.analysis.training import Trained, train
from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.core.messages import listing, warn
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.specification import Specification

FORECASTERS = ("model", *rivals.NAMES)


class Scores(NamedTuple):
    """Every forecast's scores, the number of refits that failed, and notes on both."""

    details: pd.DataFrame
    n_failed: int
    notes: list[str]


def evaluate(
    spec: Specification,
    constraints: Mapping[str, float],
    start: int,
    steps: int,
    refit_every: int | None,
    **workers: Any,
) -> Scores:
    """Refit the model to ever longer samples, and score its forecasts."""
    likelihood, sample, observed, period = (
        spec.likelihood,
        spec.sample,
        spec.observed,
        _periods(spec),
    )
    start, steps = check_int(start, "start"), check_int(steps, "steps")
    earliest = np.sort(period[observed])[len(spec.layout.names)] + 1
    if not earliest <= start <= period[observed].max():
        raise ValueError(
            f"start = {start} leaves too few rows to fit or none to forecast. Choose "
            f"it from {earliest} to {period[observed].max()}."
        )
    steps = min(steps, period.max() + 1 - start)
    every = (
        period.max() if refit_every is None else check_int(refit_every, "refit_every")
    )
    ends = np.arange(start, period.max() + 1, every)

    refuse_leaks(sample, observed, steps)
    fits = train(spec, constraints, period, ends, **workers)

    # An origin needs the rows that the model conditions on, and a later row in its
    # unit.
    usable = (sample.rows.depth + 1 >= likelihood.order) & np.roll(
        sample.rows.depth > 0, -1
    )
    grids = [
        fit.likelihood.kernel(fit.x).grids(sample.covariates.exog, sample.codes)
        for fit in fits
    ]
    cover = [
        np.arange(min(g[0] for g in series), max(g[-1] for g in series) + 1)
        for series in zip(*grids, strict=True)
    ]
    others = rivals.Rivals(sample.codes, sample.rows, cover)
    pieces: list[tuple[Array, Array]] = []
    for end, fit in zip(ends, fits, strict=True):
        last = np.flatnonzero(usable & (period + 1 >= end) & (period + 1 < end + every))
        if len(last):
            check_memory(
                100.0 * len(last) * steps * sum(map(len, cover)),
                "The backtest",
                "Ask for fewer steps, or refit more often.",
            )
            others.train(period < end)
            pieces += _scored(spec, fit, others, last, steps)
    notes = _scale_notes(spec, period < start) + _training_notes(spec, fits)
    if failed := sum(not fit.converged for fit in fits):
        notes.append(
            f"{failed} of {len(ends)} refits did not converge. Their forecasts are "
            "scored all the same."
        )
        warn(notes[-1], ConvergenceWarning)
    return Scores(_labelled(spec, pieces), failed, notes)


def _periods(spec: Specification) -> Array:
    """Number each row of the sample by its period in the whole data, from 0."""
    data, sample = spec.data, spec.sample
    if data.timeline.units is not None and data.timeline.timed:
        times = data.timeline.times.unique().sort_values()
        return np.asarray(times.get_indexer(sample.timeline.times))
    return data.rows.depth[sample.place]


def _training_notes(spec: Specification, fits: Sequence[Trained]) -> list[str]:
    """Say what the covariates bring in from later rows, and what the fits left open."""
    notes = []
    if names := list(dict.fromkeys(spec.data.covariate_names)):
        notes.append(
            f"The covariates' values ({listing(names)}) in the periods ahead are taken "
            "as known. Where they would not be, as for anything computed from "
            "the series, the model's scores are too good."
        )
    if held := [fit.held for fit in fits if fit.held]:
        notes.append(
            f"In {len(held)} of {len(fits)} refits a covariate was still constant, or "
            "collinear with others, so its coefficients were held at 0: "
            f"{listing(dict.fromkeys(itertools.chain(*held)))}."
        )
    if separated := sum(fit.separated for fit in fits):
        notes.append(
            f"In {separated} of {len(fits)} refits a coefficient ran off to infinity "
            "(perfect separation) or was not identified, so their forecasts can be far "
            "too sure. They are scored all the same."
        )
    return notes


def _scale_notes(spec: Specification, training: Array) -> list[str]:
    """Say where a scale that rests on later rows enters the fits."""
    notes = []
    for scale, margin, codes in zip(
        spec.sample.scales, spec.likelihood.margins, spec.sample.codes.T, strict=True
    ):
        matters = margin.parametric or margin.lagged_series
        if matters and not scale.declared and set(codes[training]) < set(codes):
            notes.append(
                f"The fits take the list of states of {scale.name!r} as known, though "
                "some first occur after the start. Declare it with states= if it was."
            )
    return notes


def _scored(
    spec: Specification, fit: Trained, others: rivals.Rivals, last: Array, steps: int
) -> Iterator[tuple[Array, Array]]:
    """Forecast from some rows; yield (row, step, series) keys and their scores."""
    sample, likelihood, x = spec.sample, fit.likelihood, fit.x
    rows = sample.rows
    targets, end = (
        last[:, None] + 1 + np.arange(steps),
        rows.offsets[rows.unit[last] + 1, None],
    )
    inside, targets = targets < end, np.minimum(targets, end - 1)
    filtered = likelihood.filter(
        x, sample.codes, rows, rows.unit[last], rows.depth[last] + 1
    )
    predicted = likelihood.kernel(x).marginals(
        filtered, sample.covariates.at(targets), others.grids
    )
    forecasts = [predicted, *others.forecast(last, steps)]
    for i, grid in enumerate(others.grids):
        actual = sample.codes[targets, i]
        n, h = np.nonzero(inside & (actual != MISSING))
        scores = [
            scoring.scores(tables[i][n, h], actual[n, h] - grid[0])
            for tables in forecasts
        ]
        yield np.array([last[n], h + 1, np.full(len(n), i)]), np.array(scores)


def _labelled(spec: Specification, pieces: list[tuple[Array, Array]]) -> pd.DataFrame:
    """Return the table of all scores."""
    sample = spec.sample
    keys, scores = (np.concatenate(side, axis=1) for side in zip(*pieces, strict=True))
    order = np.lexsort(keys[::-1])
    row, step, series = keys[:, order]
    origins = sample.timeline.index(row)
    levels = [origins.get_level_values(i) for i in range(origins.nlevels)]
    names = [*origins.names[:-1], "origin", "step", "series"]
    index = pd.MultiIndex.from_arrays(
        [*levels, step, pd.Index(sample.names, tupleize_cols=False)[series]],
        names=names,
    )
    if not sample.scales[0].ordered:
        scores[:, :, 0] = np.nan
    tables = {
        name: pd.DataFrame(values[order], index, list(scoring.SCORES))
        for name, values in zip(FORECASTERS, scores, strict=True)
    }
    return pd.concat(tables, names=["forecaster"])
