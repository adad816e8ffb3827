"""The computation of profile likelihoods, and of the intervals that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.counts import TransitionCounts
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.search import MultiStart


@dataclass
class Profiler:
    """The profiles of one fit, whose maximum `llf` is at the coordinates `x`.

    A profile is traced in the search coordinate of a delta, and in any other
    parameter itself.
    """

    likelihood: Likelihood
    counts: TransitionCounts
    x: Array
    llf: float
    fixed: Array

    def __post_init__(self) -> None:
        layout = self.likelihood.layout
        self.params = layout.to_params(self.x)
        self.copulas = layout.deltas

    def curve(
        self, which: Array, values: Array, starts: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the maximum with each parameter held at its value, and where it is."""
        fixed = np.tile(self.fixed, (len(which), 1))
        fixed[np.arange(len(which)), which] = values
        search = MultiStart(
            self.likelihood, self.counts, np.zeros(len(which), dtype=int), fixed
        )
        estimate = search.solve(
            (np.tile(self.x, (len(which), 1)) if starts is None else starts)[None]
        )
        return estimate.llf, estimate.x

    def ranges(self) -> Array:
        """Return the (k, 2) ends of each parameter's range, given the fixed ones."""
        layout = self.likelihood.layout
        return np.vstack(
            [part.ranges(self.fixed[place]) for part, place in layout.places.items()]
        )

    def intervals(self, which: Array, alpha: float, bse: Array) -> Array:
        """Return the (n, 2) values at which the likelihood ratio turns significant.

        An end that the data do not limit is the end of the parameter's range.
        """
        target = stats.norm.isf(alpha / 2)
        index, side = np.repeat(which, 2), np.tile([-1.0, 1.0], len(which))
        ranges = self.ranges()
        limits = ranges[which].ravel()
        centre = self.to_search_scale(index, self.params[index])
        reach = np.abs(self.to_search_scale(index, limits) - centre)
        wald = np.clip(
            self.params[index] + side * np.nan_to_num(bse[index]), *ranges[index].T
        )
        spread = np.abs(self.to_search_scale(index, wald) - centre)
        first = np.where(
            spread > 0, target * spread, np.where(np.isfinite(reach), reach / 8, 1 / 8)
        )
        # A parameter with no bound counts as unlimited once it is this far out.
        reach = np.where(np.isfinite(reach), reach, np.maximum(1e3 * first, 1e5))

        # Distances from the estimate, and the root of the LR statistic less its target.
        near, far = np.zeros(len(index)), np.full(len(index), np.inf)
        below, above = np.full(len(index), -target), np.full(len(index), np.inf)
        trial, starts = np.minimum(first, reach), np.tile(self.x, (len(index), 1))
        open_end, live = reach == 0, np.flatnonzero(reach > 0)
        for turn in range(60):
            if not len(live):
                break
            values = self.from_search_scale(
                index[live], centre[live] + side[live] * trial[live]
            )
            values = np.clip(values, *ranges[index[live]].T)
            llf, x = self.curve(index[live], values, starts[live])
            excess = np.sqrt(2 * np.maximum(self.llf - llf, 0)) - target
            inside = excess < 0
            inner, outer = live[inside], live[~inside]
            near[inner], below[inner] = trial[inner], excess[inside]
            far[outer], above[outer] = trial[outer], excess[~inside]
            starts[inner] = x[inside]
            open_end[live] = near[live] >= reach[live]
            narrow = far[live] - near[live] < 1e-9 * trial[live]
            live = live[~(open_end[live] | narrow | (np.abs(excess) < 1e-4))]
            trial[live] = _next_trial(
                near[live], far[live], below[live], above[live], target, turn
            )
            trial = np.minimum(trial, reach)
        for i, copula in self.copulas.items():
            limits[index == i] = np.where(side[index == i] < 0, *copula.bounds)
        ends = self.from_search_scale(index, centre + side * trial)
        return np.where(open_end, limits, ends).reshape(-1, 2)

    def to_search_scale(self, which: Array, values: Array) -> Array:
        """Return parameters on the scale that their profile is traced on."""
        values = np.array(values, dtype=float)
        for i, copula in self.copulas.items():
            values[which == i] = copula.untransform(values[which == i])
        return values

    def from_search_scale(self, which: Array, values: Array) -> Array:
        """Undo `to_search_scale`."""
        values = np.array(values, dtype=float)
        for i, copula in self.copulas.items():
            values[which == i] = copula.transform(values[which == i].clip(-1, 1))[0]
        return values


def _next_trial(
    near: Array, far: Array, below: Array, above: Array, target: float, turn: int
) -> Array:
    """Step outwards until the end is bracketed; then interpolate, or else bisect."""
    outwards = near * np.clip(1.05 * target / np.maximum(below + target, 1e-3), 1.05, 4)
    bracket = np.where(np.isfinite(far), far - near, 0)
    share = below / (below - np.where(np.isfinite(above), above, -below))
    share = np.full_like(share, 0.5) if turn % 4 == 3 else share.clip(1e-3, 1 - 1e-3)
    return np.where(np.isfinite(far), near + share * bracket, outwards)
