"""Checks of a fit's one-step predictions against what was observed.

They are the non-randomised histogram of the probability integral transform (PIT) and
marginal calibration (Czado, Gneiting and Held, 2009), randomised quantile residuals
(Dunn and Smyth, 1996), and the table of observed and expected transitions.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.states.scale import Scale
from bdar_sm.diagnostics import scoring
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting.from_fit import one_step, predicted_rows


class Predictions(NamedTuple):
    """One series' n one-step predictions, and what followed them.

    Attributes
    ----------
    scale : Scale
    grid : ndarray, shape (m,)
        The codes that the predictions cover.
    rows : ndarray, shape (n,)
        The rows of the sample that are predicted, and have a value.
    probabilities : ndarray, shape (n, m)
    outcomes : ndarray, shape (n,)
        The observed values, as places in the grid.
    """

    scale: Scale
    grid: Array
    rows: Array
    probabilities: Array
    outcomes: Array


def predictions(fit: Fit, needs_order: str = "") -> Iterator[Predictions]:
    """Yield each series' predictions.

    `needs_order` names the work, if it has no meaning for nominal states.
    """
    sample = fit.spec.sample
    if needs_order:
        for scale in sample.scales:
            scale.require_order(needs_order)
    predicted, rows = one_step(fit.spec, fit.x), predicted_rows(fit.spec)
    for i, (scale, grid) in enumerate(zip(sample.scales, predicted.grids, strict=True)):
        seen = (sample.codes[rows, i] != MISSING) & fit.spec.begun[rows, i]
        outcomes = sample.codes[rows[seen], i] - grid[0]
        yield Predictions(
            scale, grid, rows[seen], predicted.probabilities[i][seen], outcomes
        )


def pit(fit: Fit, bins: int) -> pd.DataFrame:
    """Return the histogram of each series' probability integral transform."""
    bins = check_int(bins, "bins", 2)
    check_memory(
        24.0 * bins * fit.spec.nobs, "The PIT histogram", "Ask for fewer bins."
    )
    heights = {
        scale.name: scoring.pit_histogram(probabilities, outcomes, bins)
        for scale, _, _, probabilities, outcomes in predictions(fit, "The PIT")
    }
    return pd.DataFrame(
        heights,
        pd.IntervalIndex.from_breaks(np.linspace(0, 1, bins + 1).round(6), name="bin"),
    )


def marginal_calibration(fit: Fit) -> pd.DataFrame:
    """Return each state's frequency and its mean predicted probability."""
    tables = {}
    for scale, grid, _, probabilities, outcomes in predictions(fit):
        observed = np.bincount(outcomes, minlength=len(grid)) / len(outcomes)
        predicted = probabilities.mean(axis=0)
        columns = {"observed": observed, "predicted": predicted}
        if scale.ordered:
            columns["cumulative"] = np.cumsum(predicted - observed)
        tables[scale.name] = pd.DataFrame(columns, scale.index(grid).rename("state"))
    return _by_series(tables)


def quantile_residuals(fit: Fit, rng: np.random.Generator | None) -> pd.DataFrame:
    """Return each series' randomised quantile residuals; by default, `fixed_noise`."""
    rows, columns = predicted_rows(fit.spec), {}
    for scale, _, seen, probabilities, outcomes in predictions(
        fit, "A quantile residual"
    ):
        noise = (
            fixed_noise(fit, scale, seen) if rng is None else rng.random(len(outcomes))
        )
        columns[scale.name] = pd.Series(
            scoring.quantile_residuals(probabilities, outcomes, noise), seen
        )
    return pd.DataFrame(columns, rows).set_axis(fit.spec.sample.timeline.index(rows))


def fixed_noise(fit: Fit, scale: Scale, rows: Array) -> Array:
    """Return a uniform number for some rows, by hashing their labels and the series'.

    So a period keeps its number when rows are added or removed. With a seed instead,
    the residuals of every call of `extend` would start with the same numbers.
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
    for i, (scale, grid, seen, probabilities, outcomes) in enumerate(predictions(fit)):
        before = sample.codes[seen - 1, i]
        known = (before != MISSING) & (sample.rows.depth[seen] > 0)
        origins, place = np.unique(before[known], return_inverse=True)
        check_memory(
            100.0 * len(origins) * len(grid),
            "The table of transitions",
            "Use marginal_calibration().",
        )
        observed, expected = np.zeros((2, len(origins), len(grid)))
        np.add.at(observed, (place, outcomes[known]), 1)
        np.add.at(expected, place, probabilities[known])
        index = pd.MultiIndex.from_product(
            [scale.index(origins), scale.index(grid)], names=["from", "to"]
        )
        tables[scale.name] = pd.DataFrame(
            {
                "observed": observed.ravel().astype(int),
                "expected": expected.ravel(),
            },
            index,
        )
    return _by_series(tables)


def _by_series(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Stack the series' tables; pandas would split a name that is a tuple."""
    stacked = pd.concat(dict(enumerate(tables.values())), names=["series"])
    names = pd.Index(list(tables), tupleize_cols=False)
    index = stacked.index
    return stacked.set_axis(
        pd.MultiIndex([names, *index.levels[1:]], index.codes, names=index.names)
    )
