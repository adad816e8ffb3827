"""Checks of a fit's one-step predictions against what was observed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.states.scale import Scale
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting.from_fit import one_step, predicted_rows


def outcomes(
    fit: Fit, needs_order: str = ""
) -> Iterator[tuple[Scale, Array, Array, Array, Array]]:
    """Yield each series' scale, grid, observed rows, predictions and outcomes.

    An outcome is a column of the predictions. `needs_order` names the work, if it has
    no meaning for nominal states.
    """
    sample = fit.spec.sample
    for scale in sample.scales if needs_order else ():
        scale.require_order(needs_order)
    predicted, rows = (
        one_step(fit.spec, fit.x),
        predicted_rows(fit.spec),
    )
    for i, (scale, grid) in enumerate(zip(sample.scales, predicted.grids, strict=True)):
        seen = (sample.codes[rows, i] != MISSING) & fit.spec.begun[rows, i]
        yield (
            scale,
            grid,
            rows[seen],
            predicted.probabilities[i][seen],
            sample.codes[rows[seen], i] - grid[0],
        )


def pit(fit: Fit, bins: int) -> pd.DataFrame:
    """Return the histogram of each series' probability integral transform."""
    bins = check_int(bins, "bins", 2)
    check_memory(
        24.0 * bins * fit.spec.nobs, "The PIT histogram", "Ask for fewer bins."
    )
    heights = {
        scale.name: scoring.pit_histogram(p, y, bins)
        for scale, _, _, p, y in outcomes(fit, "The PIT")
    }
    return pd.DataFrame(
        heights,
        pd.IntervalIndex.from_breaks(np.linspace(0, 1, bins + 1).round(6), name="bin"),
    )


def marginal_calibration(fit: Fit) -> pd.DataFrame:
    """Return each state's frequency and its mean predicted probability."""
    tables = {}
    for scale, grid, _, p, y in outcomes(fit):
        observed, predicted = (
            np.bincount(y, minlength=len(grid)) / len(y),
            p.mean(axis=0),
        )
        columns = {"observed": observed, "predicted": predicted}
        if scale.ordered:
            columns["cumulative"] = np.cumsum(predicted - observed)
        tables[scale.name] = pd.DataFrame(columns, scale.index(grid).rename("state"))
    return _by_series(tables)


def quantile_residuals(fit: Fit, rng: np.random.Generator | None) -> pd.DataFrame:
    """Return each series' randomised quantile residuals; by default, `fixed_noise`."""
    rows, columns = predicted_rows(fit.spec), {}
    for scale, _, seen, p, y in outcomes(fit, "A quantile residual"):
        noise = fixed_noise(fit, scale, seen) if rng is None else rng.random(len(y))
        columns[scale.name] = pd.Series(scoring.quantile_residuals(p, y, noise), seen)
    return pd.DataFrame(columns, rows).set_axis(fit.spec.sample.timeline.index(rows))


def fixed_noise(fit: Fit, scale: Scale, rows: Array) -> Array:
    """Return a uniform number for some rows, from the series' name and their labels.

    With a seed instead, every call of `extend` would start on the same numbers.
    """
    labels = fit.spec.sample.timeline.index(rows)
    labels = labels.set_names(range(labels.nlevels)).to_frame(index=False)
    for name, column in labels.items():
        if column.dtype.kind in "Mm":  # equal times may be stored in other units
            labels[name] = column.dt.as_unit("us")
    keys = pd.util.hash_pandas_object(labels, index=False)
    repeat = keys.groupby(keys).cumcount().to_numpy(np.uint64)
    series = pd.util.hash_array(np.array([str(scale.name)], dtype=object))
    mixed = pd.util.hash_array(pd.util.hash_array(keys.to_numpy() ^ series) + repeat)
    return (mixed + 0.5) / 2.0**64


def transitions(fit: Fit) -> pd.DataFrame:
    """Return each series' observed and expected transitions."""
    sample, tables = fit.spec.sample, {}
    for i, (scale, grid, seen, p, y) in enumerate(outcomes(fit)):
        before = sample.codes[seen - 1, i]
        known = (before != MISSING) & (sample.rows.depth[seen] > 0)
        left, place = np.unique(before[known], return_inverse=True)
        check_memory(
            100.0 * len(left) * len(grid),
            "The table of transitions",
            "Use marginal_calibration().",
        )
        observed, expected = np.zeros((2, len(left), len(grid)))
        np.add.at(observed, (place, y[known]), 1)
        np.add.at(expected, place, p[known])
        index = pd.MultiIndex.from_product(
            [scale.index(left), scale.index(grid)], names=["from", "to"]
        )
        tables[scale.name] = pd.DataFrame(
            {
                "observed": observed.ravel().astype(int),
                "expected": expected.ravel(),
            },
            index,
        )
    return _by_series(tables)


def _by_series(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Stack the series' tables; pandas would split a name that is a tuple."""
    stacked = pd.concat(dict(enumerate(tables.values())), names=["series"])
    names = pd.Index(list(tables), tupleize_cols=False)
    index = stacked.index
    return stacked.set_axis(
        pd.MultiIndex([names, *index.levels[1:]], index.codes, names=index.names)
    )
