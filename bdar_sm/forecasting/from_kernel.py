"""Forecasts from a kernel with known parameters, exactly or by simulation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.states.scale import Scale
from bdar_sm.distributions.margins.count_ranges import check_mass
from bdar_sm.forecasting.forecast import Joint
from bdar_sm.forecasting.predictive import PredictiveDistributions
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates

# A forecast's marginal laws, its joint one, and any simulated paths.
Parts = tuple[PredictiveDistributions, Joint, Array | None]


def check_size(method: str, repetitions: int, periods: int, series: int) -> None:
    """Refuse a forecast whose tables or paths would not fit in memory."""
    check_memory(
        200.0 * periods, f"A forecast of {periods:,} periods", "Ask for fewer steps."
    )
    if method != "exact":
        check_memory(
            16.0 * repetitions * periods * series,
            f"A simulation of {repetitions:,} paths of {periods:,} periods",
            "Ask for fewer repetitions or steps, or use method='exact'.",
        )


def exact(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    scales: Sequence[Scale],
    index: pd.Index,
    cover: Array | None = None,
) -> tuple[PredictiveDistributions, Joint]:
    """Return the exact marginal forecasts, and a function for the joint one.

    A table of counts covers the likely values and the filtered states. To cover other
    values too, pass them as `cover`, shape (rows, series).
    """
    states = filtered.states.reshape(-1, len(scales))
    grids = kernel.grids(
        future.exog, states if cover is None else np.vstack([states, cover])
    )
    size = 32.0 * len(index) * sum(map(len, grids))
    check_memory(
        size,
        f"A table of {len(index):,} periods",
        "Ask for fewer, or rescale large counts.",
    )
    marginals = [
        p.reshape(len(index), -1) for p in kernel.marginals(filtered, future, grids)
    ]
    for scale, table in zip(scales, marginals, strict=True):
        if not scale.labels:
            check_mass(1 - table.sum(axis=1).min(), str(scale.name))
    joint = _ExactJoint(kernel, filtered, future, grids)
    return PredictiveDistributions(scales, index, grids, marginals), joint


@dataclass
class _ExactJoint:
    """Computes the exact joint forecast when called, since for counts it is large."""

    kernel: Kernel
    filtered: FilteredState
    future: Covariates
    grids: Sequence[Array]

    def __call__(self, pair: Sequence[int]) -> Array:
        kernel, filtered, series = self.kernel.narrow(self.filtered, pair)
        table = kernel.joint(filtered, self.future, [self.grids[i] for i in series])
        return table if series == list(pair) else table.swapaxes(2, 3)


@dataclass
class _Frequencies:
    """Counts the share of (r, periods, series) paths in each cell of some series."""

    codes: Array
    grids: Sequence[Array]

    def __call__(self, series: Sequence[int]) -> Array:
        repetitions, periods, _ = self.codes.shape
        cells = periods * math.prod(len(self.grids[i]) for i in series)
        check_memory(
            24.0 * cells,
            "The table of all pairs of values",
            "Use the marginal forecasts.",
        )
        place = np.arange(periods)
        for i in series:
            grid = self.grids[i]
            place = place * len(grid) + (self.codes[:, :, i] - grid[0])
        return (
            np.bincount(place.ravel(), minlength=cells).reshape(periods, -1)
            / repetitions
        )


def simulated(
    paths: Array, scales: Sequence[Scale], index: pd.Index
) -> tuple[PredictiveDistributions, Joint, Array]:
    """Return the frequencies in (r, origins, steps, series) paths, and those paths."""
    codes = paths.reshape(len(paths), len(index), len(scales))
    check_memory(
        32.0 * len(index) * np.ptp(codes, axis=(0, 1)).sum(dtype=float),
        "A table of the simulated values",
        "Ask for fewer steps, or rescale large counts.",
    )
    grids = [
        np.arange(len(scale.labels))
        if scale.labels
        else np.arange(codes[:, :, i].min(), codes[:, :, i].max() + 1)
        for i, scale in enumerate(scales)
    ]
    marginals = [_Frequencies(codes, grids)([i]) for i in range(len(grids))]
    return (
        PredictiveDistributions(scales, index, grids, marginals),
        _Frequencies(codes, grids),
        codes,
    )


def predictive(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    scales: Sequence[Scale],
    index: pd.Index,
    method: str,
    repetitions: int,
    rng: Any,
) -> Parts:
    """Return what `exact` or `simulated` does, with no paths for the first."""
    if method == "exact":
        return (*exact(kernel, filtered, future, scales, index), None)
    generator = np.random.default_rng(rng)
    paths = kernel.simulate_ahead(filtered, future, repetitions, generator)
    return simulated(paths, scales, index)


def some_periods(
    whole: PredictiveDistributions, joint: Joint, codes: Array | None, kept: Array
) -> Parts:
    """Keep the flagged periods of a forecast."""
    if kept.all():
        return whole, joint, codes
    tables = [table[kept] for table in whole.probabilities]
    return (
        replace(whole, index=whole.index[kept], probabilities=tables),
        partial(_joint_of_periods, joint, kept),
        None if codes is None else codes[:, kept],
    )


def _joint_of_periods(joint: Joint, kept: Array, series: Sequence[int]) -> Array:
    return joint(series).reshape(len(kept), -1)[kept]
