"""A batch of maximisation problems: the function, and the region to search.

Three scales are in use. Users see the *parameters*. The *coordinates* x are a linear
function of those, in which every restriction is a bound or a fixed sum (see
`bdar_sm.distributions.parts`). The *search coordinates* y equal x, except that each
copula's delta is mapped to the range from -1 to 1. With ``x = T(y)``, the chain rule
turns the score g and the Hessian H by x into::

    g * T'    and    diag(T') H diag(T') + diag(g * T'')

An argument named `problems` lists the position in the batch of each point's problem.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.optimize.newton import (
    Evaluation,
    SearchState,
    add_to_diagonal,
    group_numbers,
    on_log_scale,
)
from bdar_sm.estimation.optimize.objective import Objective

# Log-likelihoods this close count as equal. It is 100 times the tolerance of the Newton
# search, so two searches that converge to one maximum agree within it.
EQUAL = 1e-7


class SearchSpace:
    """A batch of b maximisation problems: samples, perhaps with some parameters fixed.

    The function to maximise is the log-likelihood, plus any penalty of shrinkage.

    Parameters
    ----------
    likelihood : Objective
    counts : object
        The data of the samples, in the form that the likelihood reads.
    samples : ndarray, shape (b,), optional
        The sample of each problem. By default each sample makes one problem.
    fixed : ndarray, shape (b, parameters) or (parameters,), optional
        The values of fixed parameters, and NaN for the free ones.

    Attributes
    ----------
    all : ndarray, shape (b,)
        The positions of all problems, 0 to b - 1.
    start : ndarray, shape (b, k)
        The coordinates of each problem's moment estimate.
    space, region : Region
        The feasible regions, in coordinates and in search coordinates.
    pinned : ndarray of bool, shape (b, k)
        The coordinates that cannot move.
    transformed : list of int
        The positions of the deltas among the coordinates.
    """

    def __init__(
        self,
        likelihood: Objective,
        counts: Any,
        samples: Array | None = None,
        fixed: Array | None = None,
    ) -> None:
        self.likelihood, self.counts = likelihood, counts
        self.layout = likelihood.layout
        self.samples = np.arange(len(counts.lengths)) if samples is None else samples
        self.all = np.arange(len(self.samples))
        shape = len(self.all), len(self.layout.names)
        self.fixed = np.full(shape, np.nan if fixed is None else fixed, dtype=float)
        self.transformed = list(self.layout.copulas)

        self.start = likelihood.start(counts)[self.samples]
        self.space = self.layout.region(len(self.all))
        # Without shrinkage, a state that a sample lacks has the probability 0.
        for i, margin in enumerate([] if likelihood.shrinkage else likelihood.margins):
            place = self.layout.coordinates[margin]
            codes, seen, *_ = counts.frequencies[i]
            margin.exclude(
                self.start[:, place], self.space[:, place], codes, seen[self.samples]
            )
        excluded = self.space.lower == self.space.upper
        if excluded.any() or not np.isnan(self.fixed).all():
            self.layout.fix(self.start, self.space, self.fixed)
        lower, upper = self.layout.untransform(
            np.array([self.space.lower, self.space.upper])
        )
        self.region = Region(
            lower, upper, self.space.group, self.space.weight, self._floor()
        )
        self.pinned = self.space.lower == self.space.upper

    def _floor(self) -> Array | None:
        """Return the search's `Region.floor`; None if nothing is on a log scale."""
        if not self.layout.floor.any():
            return None
        space = self.space
        free = space.lower < space.upper
        floor = self.layout.floor * free
        # Log-scale steps cannot keep a sum that has free members on the plain scale, so
        # all of such a group stay on the plain scale.
        plain = free & (floor == 0) & (space.group >= 0)
        for group in np.unique(space.group[plain]):
            members = space.group == group
            floor[members & (plain & members).any(axis=1, keepdims=True)] = 0
        return floor

    def off_bounds(self, starts: Array, problems: Array) -> Array:
        """Move (s, b, k) starts slightly off the bounds that a search could not leave.

        A log-scale step cannot leave 0, and with shrinkage the function is -inf on
        every bound.
        """
        region = self.region[problems]
        if region.floor is None and not self.likelihood.shrinkage:
            return starts
        stuck = ~self.pinned[problems]
        if not self.likelihood.shrinkage:
            stuck &= self.layout.floor > 0
        y = self.layout.untransform(starts)
        gap = 1e-3 * np.minimum(region.upper - region.lower, 1)
        lifted = np.where(stuck & (y <= region.lower), region.lower + gap, y)
        lifted = np.where(stuck & (y >= region.upper), region.upper - gap, lifted)
        if np.array_equal(lifted, y):
            return starts
        x = self.layout.transform(lifted.reshape(-1, self.layout.size))[0]
        return self.project(x.reshape(starts.shape), problems)

    def penalty(self, x: Array, problems: Array) -> Array:
        """Return the penalty's part of `values`, at the coordinates x."""
        return self.likelihood.penalty(x, self.pinned[problems]).value

    def project(self, starts: Array, problems: Array) -> Array:
        """Move (s, b, k) coordinates into the regions of b problems."""
        x = starts.reshape(-1, self.layout.size).copy()
        repeated = np.tile(problems, len(starts))
        self.layout.fix(x, self.space[repeated], self.fixed[repeated])
        return x.reshape(starts.shape)

    def objective(self, y: Array, problems: Array) -> Evaluation:
        """Return the function and its derivatives, in search coordinates.

        The value is -inf wherever the Hessian is not finite, so that the search rejects
        that point.
        """
        x, derivative, second_derivative = self.layout.transform(y)
        with np.errstate(all="ignore"):  # a trial point may overflow
            value, score, hessian = self.likelihood.evaluate(
                x, self.counts, self.samples[problems]
            )
            if self.likelihood.shrinkage:
                penalty = self.likelihood.penalty(x, self.pinned[problems])
                value, score, hessian = map(np.add, (value, score, hessian), penalty)
            if self.region.floor is not None:
                _adjust_for_log_steps(x, score, hessian, self.region[problems])
            hessian *= derivative[:, :, None] * derivative[:, None, :]
            add_to_diagonal(hessian, score * second_derivative)
            value[~np.isfinite(hessian.sum(axis=(1, 2)))] = -np.inf
            return Evaluation(value, score * derivative, hessian)

    def values(self, y: Array, problems: Array) -> Array:
        """Return the values of `objective`, without the cost of its derivatives."""
        with np.errstate(all="ignore"):
            x = self.layout.transform(y)[0]
            value = self.likelihood.loglike(x, self.counts, self.samples[problems])
            if self.likelihood.shrinkage:
                value = value + self.penalty(x, problems)
        return value

    def move_if_no_worse(
        self,
        state: SearchState,
        searches: Array,
        problems: Array,
        y: Array,
        slack: Array | float,
    ) -> Array:
        """Move some searches to their y if that loses at most `slack`; flag those.

        `searches` are positions in `state`, which is changed in place.
        """
        new, value = self.objective(y, problems), state.value[searches]
        accepted = new.value >= value - slack - 1e-14 * np.abs(value)
        state.move(searches[accepted], y, new, accepted)
        return accepted


def _adjust_for_log_steps(
    x: Array, score: Array, hessian: Array, region: Region
) -> None:
    """Change derivatives, in place, into those along the path of a log-scale step.

    A step d leads to ``x * exp(d / x)``, whose curvature adds ``score / x`` to the
    Hessian's diagonal. Coordinates with a fixed sum are then rescaled to it, which
    subtracts that sum's Lagrange multiplier from their score: its mean, weighted by x.
    """
    log_scale = on_log_scale(x, region)
    for group in group_numbers(region.group[log_scale]):
        shares = x * (log_scale & (region.group == group))
        total = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        multiplier = (shares * score).sum(axis=1, keepdims=True) / total
        score -= multiplier * (region.group == group)
    add_to_diagonal(hessian, np.where(log_scale, score / x, 0))
