"""The search for the highest maximum, up to and including the edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.optimize.boundary import report_edges
from bdar_sm.estimation.optimize.newton import (
    Evaluation,
    SearchState,
    advance,
    maximize,
    newton_step,
)
from bdar_sm.estimation.optimize.pruning import Race
from bdar_sm.estimation.optimize.restarts import Progress
from bdar_sm.estimation.optimize.search_space import EQUAL, SearchSpace

MAXITER = 200
# The most times that each source of further starts is tried.
_SWEEPS = 3


@dataclass
class Estimate:
    """The maxima of b problems.

    `llf` and `penalty` add up to the function that was maximised.
    `hessian` is that function's, in search coordinates. `flat` flags the copula
    coordinates that leave the likelihood the same at both ends of their range.
    """

    x: Array
    llf: Array
    penalty: Array
    converged: Array
    iterations: Array
    hessian: Array
    flat: Array


class MultiStart(SearchSpace):
    """The search of a batch of problems, each from one or more starts.

    It leaves from the moment estimate, and adds the likelihood's other starts unless it
    can trust the first maximum. `restarted` says whether it had to, in any problem.
    """

    restarted = False
    # One vector of coordinates to leave from, in place of the moment estimates.
    first_start: Array | None = None
    _climbed: tuple[int, SearchState] | None = None

    def climb(self, maxiter: int) -> SearchState:
        """Return the best ends from the likelihood's own starts; search just once."""
        if self._climbed is None or self._climbed[0] != maxiter:
            starts = self.start[None]
            if self.first_start is not None:
                starts = self.project(
                    np.tile(self.first_start, (1, len(self.all), 1)), self.all
                )
            best = self._maximize(starts, self.all, maxiter)
            self._restart(best, maxiter)
            self._climbed = maxiter, best
        return self._climbed[1][self.all]

    def solve(self, starts: Array | None = None, *, maxiter: int = MAXITER) -> Estimate:
        """Find each problem's maximum.

        With `starts`, shape (s, b, k), the search also leaves from those points and
        never ends below them.
        """
        if starts is not None:
            self._list_more_counts(starts[0], self.all)
        while True:
            best = self._highest(starts, maxiter)
            ends, counts = self.layout.transform(best.y)[0], self.counts
            rows = np.flatnonzero(np.isfinite(best.value))
            best.converged[rows] &= self._list_more_counts(ends[rows], rows)
            if self.counts is counts:
                break
            starts = ends[None] if starts is None else np.vstack([starts, ends[None]])
        flat = report_edges(self, best)
        x = self.layout.transform(best.y)[0]
        # Transforming there and back would change the last digits of a bound.
        x = np.where(best.y == self.region.lower, self.space.lower, x)
        x = np.where(best.y == self.region.upper, self.space.upper, x)
        return self._estimate(x, best, flat)

    def _highest(self, starts: Array | None, maxiter: int) -> SearchState:
        """Return the best ends, from the likelihood's own starts and any others."""
        best = self.climb(maxiter)
        if starts is not None:
            starts = self.project(starts, self.all)
            _improve(best, self.all, self._maximize(starts, self.all, maxiter))
            for start in starts:
                self.prefer(best, self.all, self.layout.untransform(start), -EQUAL)
        self._approach_fixed_values(best, maxiter)
        return best

    def _list_more_counts(self, x: Array, which: Array) -> Array:
        """Widen any sums over missing counts that are too short at some problems' x.

        Flag the problems whose sums are then long enough.
        """
        counts, served = self.likelihood.covering(x, self.counts, self.samples[which])
        if counts is not self.counts:
            self.counts, self._climbed = counts, None
        return served

    def _estimate(self, x: Array, state: SearchState, flat: Array) -> Estimate:
        llf, penalty = state.value, np.zeros(len(x))
        if self.likelihood.shrinkage:
            penalty = np.where(np.isfinite(llf), self.penalty(x, self.all), 0)
        return Estimate(
            x,
            llf - penalty,
            penalty,
            state.converged,
            state.iterations,
            state.hessian,
            flat,
        )

    def _restart(self, best: SearchState, maxiter: int) -> None:
        """Try the likelihood's further starts, and again around any better point."""
        restarters, free = (
            self.likelihood.restarters,
            self.region.lower < self.region.upper,
        )
        # The number of restarters that have yet to see each problem's best point.
        unseen = len(restarters) * (free.sum(axis=1) > 0)
        for restarter in list(restarters) * _SWEEPS:
            if not (rows := np.flatnonzero(unseen > 0)).size:
                return
            unseen -= 1
            x = self.layout.transform(best.y[rows])[0]
            progress = Progress(
                self.counts,
                self.samples[rows],
                self.start[rows],
                x,
                best[rows],
                free[rows],
            )
            starts, held, wanted, allowance, thorough = restarter(progress)
            if not (rows := rows[wanted]).size:
                continue
            starts, self.restarted = self.project(starts[:, wanted], rows), True
            if self.likelihood.thin_tails:
                # Climbing out of the far tails is slow, and leads to no new maximum.
                useful = [
                    self.likelihood.plausible(start, self.counts, self.samples[rows])
                    for start in starts
                ]
                starts = np.where(np.array(useful)[:, :, None], starts, x[wanted])
            # Racing would save a lone fit without coefficients only a few milliseconds.
            thorough |= len(self.all) == 1 and not self.layout.coefficients.any()
            thorough = np.broadcast_to(thorough, wanted.shape)[wanted]
            race = Race(best[rows], allowance[wanted], thorough, self.transformed)
            found = self._maximize(starts, rows, maxiter, held, race)
            unseen[rows[found.value > best.value[rows] + 1e-3]] = len(restarters) - 1
            _improve(best, rows, found)

    def _approach_fixed_values(self, best: SearchState, maxiter: int) -> None:
        """Where a search failed, move its fixed coefficients to their values in steps.

        Far from its estimate, a fixed coefficient makes every start all but impossible,
        unless the others have followed it.
        """
        moving = ~np.isnan(self.fixed) & self.layout.coefficients
        if not (rows := np.flatnonzero(~best.converged & moving.any(axis=1))).size:
            return
        samples, fixed, moving = self.samples[rows], self.fixed[rows], moving[rows]
        loose = MultiStart(
            self.likelihood, self.counts, samples, np.where(moving, np.nan, fixed)
        )
        origin = self.layout.to_params(loose.start)
        distance = np.nan_to_num(
            np.abs(fixed - origin) * moving / self.layout.units
        ).max()
        x = trend = loose.start
        for share in 0.5 ** np.arange(np.ceil(np.log2(max(distance, 1))), -1, -1):
            values = np.where(moving, fixed + (1 - share) * (origin - fixed), fixed)
            stage = MultiStart(self.likelihood, self.counts, samples, values)
            starts = stage.project(np.array([trend, x]), stage.all)
            found = stage._maximize(starts, stage.all, maxiter)
            before, x = x, self.layout.transform(found.y)[0]
            trend = np.where(self.layout.linear, 3 * x - 2 * before, x)
        _improve(best, rows, found)

    def follow(self, starts: Array) -> Estimate:
        """Find the highest maximum that (s, b, k) starts lead to, with no others."""
        self._list_more_counts(starts[0], self.all)
        best = self._maximize(self.project(starts, self.all), self.all, MAXITER)
        x = self.layout.transform(best.y)[0]
        return self._estimate(x, best, np.zeros(x.shape, dtype=bool))

    def at(self, x: Array) -> Estimate:
        """Describe (b, k) points as if a search had ended there."""
        x = self.project(x[None], self.all)[0]
        self._list_more_counts(x, self.all)
        state = maximize(
            self.objective, self.layout.untransform(x), self.region, self.transformed, 0
        )
        return self._estimate(x, state, np.zeros(x.shape, dtype=bool))

    def _maximize(
        self,
        starts: Array,
        which: Array,
        maxiter: int,
        held: Array | None = None,
        race: Race | None = None,
    ) -> SearchState:
        """Search from (s, b, k) starts, and keep the best end of each problem.

        The coordinates flagged in `held`, shape (s, k), move only after the others.
        A `race` gives up the searches that cannot win.
        """
        rows, starts = np.tile(which, len(starts)), self.inside(starts, which)
        y = self.layout.untransform(starts.reshape(-1, self.layout.size))
        strengths = np.abs(y[:, self.transformed])
        pinned = (self.region.lower == self.region.upper)[rows][:, self.transformed]
        # A climb needs room to find the ridge that leads to a limit. So a start at a
        # limit steps back, and a delta that is fixed near one gets there in stages.
        y[:, self.transformed] *= np.where(strengths > 0.99995, 0.99, 1)
        sharpest = strengths[pinned].max(initial=0)
        gaps = [gap for gap in (1e-1, 1e-2, 1e-3, 1e-4) if 1 - gap < sharpest]
        stages = [self._short_of_limits(rows, gap * pinned) for gap in [*gaps, 0]]
        if held is not None:
            held = held.repeat(len(which), axis=0)
        iterations = np.zeros(len(rows), dtype=int)
        for inner in stages:
            y, running = y.clip(inner.lower, inner.upper), None
            if race and len(stages) == 1 and np.isfinite(race.allowance).any():
                # Most starts are out of the race at once, and need no derivatives.
                running = race.within_reach(self.values(y, rows))
            state = maximize(
                partial(self._objective_of, rows),
                y,
                inner,
                self.transformed,
                maxiter,
                held=held,
                referee=race if inner is stages[-1] else None,
                running=running,
            )
            y, iterations, held = state.y, iterations + state.iterations, None
        state.iterations = iterations
        self._reach_limits(state, rows, inner)
        values = state.value.reshape(len(starts), -1)
        # Of equal ends the first is kept, and a converged one before any other.
        good = values >= values.max(axis=0) - EQUAL
        rank = good * (1 + state.converged.reshape(values.shape))
        return state[rank.argmax(axis=0) * len(which) + np.arange(len(which))]

    def _short_of_limits(self, rows: Array, gaps: Array) -> Region:
        """Return regions that keep away from the limits, where there are kinks."""
        inner = self.region[rows]
        closest = np.minimum(1e-3 / self.counts.lengths[self.samples[rows]], 1e-5)
        for (i, copula), gap in zip(self.layout.copulas.items(), gaps.T, strict=True):
            edge = 1 - np.maximum(np.maximum(closest, copula.resolution), gap)
            # The edge must be a point at which delta is exact.
            side = 1 if copula.bounds[1] > copula.independence else -1
            edge = np.abs(copula.untransform(copula.transform(side * edge)[0]))
            for end in (inner.lower, inner.upper):
                end[:, i] = end[:, i].clip(-edge, edge)
        if inner.floor is not None:
            np.copyto(inner.lower, inner.floor, where=inner.floor > 0)
        return inner

    def _objective_of(self, rows: Array, y: Array, runs: Array) -> Evaluation:
        return self.objective(y, rows[runs])

    def _reach_limits(self, state: SearchState, rows: Array, inner: Region) -> None:
        """Take a delta that stopped just short of its limit all the way there.

        The other coordinates follow in one Newton step, since the ridge is straight.
        """
        region = self.region[rows]
        target = np.where(state.y >= inner.upper, region.upper, state.y)
        target = np.where(state.y <= inner.lower, region.lower, target)
        pinned = region.lower == region.upper
        forced = np.where(pinned, region.lower, target) - state.y
        forced[:, [i for i in range(self.layout.size) if i not in self.transformed]] = 0
        due = state.converged | (pinned & (forced != 0)).any(axis=1)
        runs = np.flatnonzero(forced.any(axis=1) & np.isfinite(state.value) & due)
        if len(runs):
            part = state[runs]
            step = newton_step(
                part.y, part.score, part.hessian, inner[runs], forced[runs]
            )
            # In a flat direction the step is rounding error, however long.
            step[np.abs(step).max(axis=1) > 0.01] = 0
            step = np.where(forced[runs] != 0, 2 * forced[runs], step)
            bound = (pinned & (forced != 0))[runs].any(axis=1)
            slack = np.where(bound, np.inf, EQUAL)
            self.prefer(part, rows[runs], advance(part.y, step, region[runs]), slack)
            state[runs] = part


def _improve(best: SearchState, which: Array, other: SearchState) -> None:
    """Take the other searches' ends where higher, or as high and converged."""
    slack = np.where(other.converged & ~best.converged[which], -EQUAL, EQUAL)
    better = other.value > best.value[which] + slack
    best[which[better]] = other[better]
