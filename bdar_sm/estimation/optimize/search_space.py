"""The function that a search maximises, and the region that it may search."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.optimize.newton import (
    Evaluation,
    SearchState,
)
from bdar_sm.estimation.optimize.objective import Objective

# Log-likelihoods this close count as equal.
EQUAL = 1e-7


class SearchSpace:
    """A batch of b maximisation problems: samples, perhaps with some parameters fixed.

    The function is the log-likelihood, plus any penalty of shrinkage.
    `start` is each problem's moment estimate. `space` is its feasible region in
    coordinates, and `region` is the same in search coordinates.

    Parameters
    ----------
    samples : ndarray, shape (b,), optional
        The sample of each problem. By default each sample makes one problem.
    fixed : ndarray, shape (b, parameters) or (parameters,), optional
        The values of fixed parameters, and NaN for the free ones.
    """

    def __init__(
        self,
        likelihood: Objective,
        counts: Any,
        samples: Array | None = None,
        fixed: Array | None = None,
    ) -> None:
        self.likelihood, self.counts, self.layout = (
            likelihood,
            counts,
            likelihood.layout,
        )
        self.samples = np.arange(len(counts.lengths)) if samples is None else samples
        self.all = np.arange(len(self.samples))
        self.fixed = np.full((len(self.all), len(self.layout.names)), np.nan)
        if fixed is not None:
            self.fixed[:] = fixed
        self.transformed = list(self.layout.copulas)

        self.start = likelihood.start(counts)[self.samples]
        self.space = self.layout.region(len(self.all))
        for i, margin in enumerate([] if likelihood.shrinkage else likelihood.margins):
            place, (codes, seen, *_) = (
                self.layout.coordinates[margin],
                counts.frequencies[i],
            )
            margin.exclude(
                self.start[:, place], self.space[:, place], codes, seen[self.samples]
            )
        excluded = self.space.lower == self.space.upper
        if excluded.any() or not np.isnan(self.fixed).all():
            self.layout.fix(self.start, self.space, self.fixed)
        # The same region in search coordinates.
        ends = self.layout.untransform(np.array([self.space.lower, self.space.upper]))
        self.region = Region(
            ends[0], ends[1], self.space.group, self.space.weight, self._floor()
        )
        self.pinned = self.space.lower == self.space.upper

    def _floor(self) -> Array | None:
        """Return the floors of the scaled coordinates, if there are any."""
        if not self.layout.floor.any():
            return None
        space = self.space
        free = space.lower < space.upper
        floor = self.layout.floor * free
        # Scaling cannot keep a sum in which other coordinates take part.
        others = free & (floor == 0) & (space.group >= 0)
        for group in np.unique(space.group[others]):
            inside = space.group == group
            floor[inside & (others & inside).any(axis=1, keepdims=True)] = 0
        return floor

    def inside(self, starts: Array, which: Array) -> Array:
        """Move (s, b, k) starts off the bounds that a climb could not leave."""
        region = self.region[which]
        if region.floor is None and not self.likelihood.shrinkage:
            return starts
        stuck = ~self.pinned[which]
        if not self.likelihood.shrinkage:
            stuck &= self.layout.floor > 0
        y = self.layout.untransform(starts)
        gap = 1e-3 * np.minimum(region.upper - region.lower, 1)
        lifted = np.where(stuck & (y <= region.lower), region.lower + gap, y)
        lifted = np.where(stuck & (y >= region.upper), region.upper - gap, lifted)
        if np.array_equal(lifted, y):
            return starts
        x = self.layout.transform(lifted.reshape(-1, self.layout.size))[0]
        return self.project(x.reshape(starts.shape), which)

    def penalty(self, x: Array, which: Array) -> Array:
        """Return the share of `values` that is the penalty, at coordinates x."""
        return self.likelihood.penalty(x, self.pinned[which]).value

    def project(self, starts: Array, which: Array) -> Array:
        """Move (s, b, k) starts into the regions of some problems."""
        x = starts.reshape(-1, self.layout.size).copy()
        rows = np.tile(which, len(starts))
        self.layout.fix(x, self.space[rows], self.fixed[rows])
        return x.reshape(starts.shape)

    def objective(self, y: Array, which: Array) -> Evaluation:
        """Evaluate some problems in search coordinates."""
        x, derivative, second_derivative = self.layout.transform(y)
        with np.errstate(all="ignore"):  # a wild trial is rejected below
            value, score, hessian = self.likelihood.evaluate(
                x, self.counts, self.samples[which]
            )
            if self.likelihood.shrinkage:
                penalty = self.likelihood.penalty(x, self.pinned[which])
                value, score, hessian = map(np.add, (value, score, hessian), penalty)
            if self.region.floor is not None:
                self._bend(x, score, hessian, self.region[which])
            hessian *= derivative[:, :, None] * derivative[:, None, :]
            hessian.reshape(len(y), -1)[:, :: y.shape[1] + 1] += (
                score * second_derivative
            )
            value[~np.isfinite(hessian.sum(axis=(1, 2)))] = -np.inf
            return Evaluation(value, score * derivative, hessian)

    @staticmethod
    def _bend(x: Array, score: Array, hessian: Array, region: Region) -> None:
        """Make derivatives hold along the paths on which steps scale coordinates."""
        assert region.floor is not None
        scaled = (region.floor > 0) & (x > 0)
        for group in np.flatnonzero(np.bincount(region.group[scaled] + 1)[1:]):
            shares = x * (scaled & (region.group == group))
            total = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            multiplier = (shares * score).sum(axis=1, keepdims=True) / total
            score -= multiplier * (region.group == group)
        hessian.reshape(len(x), -1)[:, :: x.shape[1] + 1] += np.where(
            scaled, score / x, 0
        )

    def values(self, y: Array, which: Array) -> Array:
        """Return `objective` without its derivatives."""
        with np.errstate(all="ignore"):
            x = self.layout.transform(y)[0]
            value = self.likelihood.loglike(x, self.counts, self.samples[which])
            return (
                value + self.penalty(x, which) if self.likelihood.shrinkage else value
            )

    def prefer(
        self, state: SearchState, rows: Array, y: Array, slack: Array | float
    ) -> Array:
        """Move to y wherever that loses no more than `slack`, and say where."""
        new = self.objective(y, rows)
        taken = new.value >= state.value - slack - 1e-14 * np.abs(state.value)
        state.y[taken], state.value[taken] = y[taken], new.value[taken]
        state.score[taken], state.hessian[taken] = new.score[taken], new.hessian[taken]
        return taken
