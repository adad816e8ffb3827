"""Predictive distributions from a kernel: exact, or the frequencies in its paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.states.scale import Scale, decode
from bdar_sm.data.types import RandomSource
from bdar_sm.distributions.margins.count_ranges import check_mass
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates

# Takes the positions of two series, and returns their joint probabilities with the
# shape (periods, pairs). These functions are partials, so a forecast can be pickled.
Joint = Callable[[Sequence[int]], Array]


@dataclass
class PredictiveDistributions:
    """The predicted probabilities of some series in some periods.

    Attributes
    ----------
    scales : list of Scale
        Each series' name and labels.
    index : Index
        The periods. Those of the first origin come first.
    grids : list of ndarray
        The consecutive codes that each series' table covers.
    probabilities : list of ndarray
        Each series' table, shape (periods, codes).
    joint : callable
        Computes a joint table on demand, since that of counts can be large.
    paths : ndarray, shape (repetitions, periods, series), or None
        The simulated codes, if the probabilities are their frequencies.
    """

    scales: Sequence[Scale]
    index: pd.Index
    grids: Sequence[Array]
    probabilities: Sequence[Array]
    joint: Joint
    paths: Array | None = None

    def of_series(self, series: Sequence[int]) -> PredictiveDistributions:
        """Keep the series at some positions."""
        return PredictiveDistributions(
            [self.scales[i] for i in series],
            self.index,
            [self.grids[i] for i in series],
            [self.probabilities[i] for i in series],
            partial(_joint_of_series, self.joint, series),
            None if self.paths is None else self.paths[:, :, series],
        )

    def of_periods(self, kept: Array) -> PredictiveDistributions:
        """Keep the flagged periods."""
        if kept.all():
            return self
        return replace(
            self,
            index=self.index[kept],
            probabilities=[table[kept] for table in self.probabilities],
            joint=partial(_joint_of_periods, self.joint, kept),
            paths=None if self.paths is None else self.paths[:, kept],
        )

    def tables(self) -> dict[Hashable, pd.DataFrame]:
        """Return a labelled table for each series."""
        return {
            scale.name: pd.DataFrame(values, self.index, scale.index(grid))
            for scale, grid, values in zip(
                self.scales, self.grids, self.probabilities, strict=True
            )
        }

    def frame(self) -> pd.DataFrame:
        """Return the tables side by side."""
        return pd.concat(self.tables(), axis=1, names=["series", "state"])

    def labels(self, places: Sequence[Array]) -> pd.DataFrame:
        """Return a label for each series and period, given its position in the grid."""
        codes = [grid[place] for grid, place in zip(self.grids, places, strict=True)]
        return decode(self.scales, np.column_stack(codes), self.index)


def _joint_of_series(joint: Joint, kept: Sequence[int], pair: Sequence[int]) -> Array:
    return joint([kept[i] for i in pair])


def _joint_of_periods(joint: Joint, kept: Array, pair: Sequence[int]) -> Array:
    return joint(pair)[kept]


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


def from_kernel(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    scales: Sequence[Scale],
    index: pd.Index,
    method: str,
    repetitions: int,
    rng: RandomSource,
) -> PredictiveDistributions:
    """Forecast the periods in `index`, by the method "exact" or "simulation"."""
    if method == "exact":
        return exact(kernel, filtered, future, scales, index)
    generator = np.random.default_rng(rng)
    paths = kernel.simulate_ahead(filtered, future, repetitions, generator)
    return from_paths(paths, scales, index)


def exact(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    scales: Sequence[Scale],
    index: pd.Index,
    cover: Array | None = None,
) -> PredictiveDistributions:
    """Return the exact forecasts from each origin.

    A table of counts covers the likely values and the filtered states. To cover other
    values too, pass them as `cover`, shape (rows, series).
    """
    states = filtered.states.reshape(-1, len(scales))
    if cover is not None:
        states = np.vstack([states, cover])
    grids = kernel.grids(future.exog, states)
    check_memory(
        32.0 * len(index) * sum(map(len, grids)),
        f"A table of {len(index):,} periods",
        "Ask for fewer, or rescale large counts.",
    )
    by_origin = kernel.marginals(filtered, future, grids)
    marginals = [table.reshape(len(index), -1) for table in by_origin]
    for scale, table in zip(scales, marginals, strict=True):
        if not scale.labels:
            check_mass(1 - table.sum(axis=1).min(), str(scale.name))
    joint = partial(_exact_joint, kernel, filtered, future, grids)
    return PredictiveDistributions(scales, index, grids, marginals, joint)


def _exact_joint(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    grids: Sequence[Array],
    pair: Sequence[int],
) -> Array:
    kernel, filtered, series = kernel.narrow(filtered, pair)
    table = kernel.joint(filtered, future, [grids[i] for i in series])
    if series != list(pair):  # a pair's kernel keeps its own order of the series
        table = table.swapaxes(2, 3)
    return table.reshape(math.prod(table.shape[:2]), -1)


def from_paths(
    paths: Array, scales: Sequence[Scale], index: pd.Index
) -> PredictiveDistributions:
    """Return the frequencies in (repetitions, origins, steps, series) paths."""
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
    frequencies = partial(_frequencies, codes, grids)
    marginals = [frequencies([i]) for i in range(len(grids))]
    return PredictiveDistributions(scales, index, grids, marginals, frequencies, codes)


def _frequencies(codes: Array, grids: Sequence[Array], series: Sequence[int]) -> Array:
    """Return the share of the paths in each cell of some series, (periods, cells)."""
    repetitions, periods, _ = codes.shape
    size = periods * math.prod(len(grids[i]) for i in series)
    check_memory(
        24.0 * size, "The table of all pairs of values", "Use the marginal forecasts."
    )
    cell = np.arange(periods)
    for i in series:
        cell = cell * len(grids[i]) + (codes[:, :, i] - grids[i][0])
    return np.bincount(cell.ravel(), minlength=size).reshape(periods, -1) / repetitions
