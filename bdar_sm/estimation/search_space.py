"""The function that a search maximises, and the region that it may search."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.counts import TransitionCounts
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.newton import (
    Evaluation,
    SearchState,
)

# Log-likelihoods this close count as equal.
EQUAL = 1e-7


class SearchSpace:
    """A batch of b maximisation problems: samples, perhaps with some parameters fixed.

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
        likelihood: Likelihood,
        counts: TransitionCounts,
        samples: Array | None = None,
        fixed: Array | None = None,
    ) -> None:
        self.likelihood, self.counts, self.layout = (
            likelihood,
            counts,
            likelihood.layout,
        )
        self.samples = (
            np.arange(counts.weights.shape[1]) if samples is None else samples
        )
        self.all = np.arange(len(self.samples))
        self.fixed = np.full((len(self.all), len(self.layout.names)), np.nan)
        if fixed is not None:
            self.fixed[:] = fixed
        self.transformed = list(self.layout.copulas)

        self.start = likelihood.start(counts)[self.samples]
        self.space = self.layout.region(len(self.all))
        for margin, (codes, seen, *_) in zip(
            likelihood.margins, counts.frequencies, strict=True
        ):
            place = self.layout.coordinates[margin]
            margin.exclude(
                self.start[:, place], self.space[:, place], codes, seen[self.samples]
            )
        excluded = self.space.lower == self.space.upper
        if excluded.any() or not np.isnan(self.fixed).all():
            self.layout.fix(self.start, self.space, self.fixed)
        # The same region in search coordinates.
        ends = self.layout.untransform(np.array([self.space.lower, self.space.upper]))
        self.region = Region(ends[0], ends[1], self.space.group, self.space.weight)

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
            hessian *= derivative[:, :, None] * derivative[:, None, :]
            hessian.reshape(len(y), -1)[:, :: y.shape[1] + 1] += (
                score * second_derivative
            )
            value[~np.isfinite(hessian.sum(axis=(1, 2)))] = -np.inf
            return Evaluation(value, score * derivative, hessian)

    def values(self, y: Array, which: Array) -> Array:
        """Return `objective` without its derivatives."""
        with np.errstate(all="ignore"):
            x = self.layout.transform(y)[0]
            return self.likelihood.loglike(x, self.counts, self.samples[which])

    def prefer(
        self, state: SearchState, rows: Array, y: Array, slack: Array | float
    ) -> Array:
        """Move to y wherever that loses no more than `slack`, and say where."""
        new = self.objective(y, rows)
        taken = new.value >= state.value - slack - 1e-14 * np.abs(state.value)
        state.y[taken], state.value[taken] = y[taken], new.value[taken]
        state.score[taken], state.hessian[taken] = new.score[taken], new.hessian[taken]
        return taken
