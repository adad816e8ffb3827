"""The search for the highest maximum, up to and including the edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.counts import TransitionCounts
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.newton import (
    Evaluation,
    SearchState,
    advance,
    maximize,
    newton_step,
)
from bdar_sm.estimation.race import Race
from bdar_sm.estimation.restarts import Progress

MAXITER = 200
# Log-likelihoods this close count as equal.
_EQUAL = 1e-7
# The most times that each source of further starts is tried.
_SWEEPS = 3


@dataclass
class Estimate:
    """The maxima of b problems.

    `hessian` is in search coordinates. `flat` flags the copula coordinates that
    leave the likelihood the same at both ends of their range.
    """

    x: Array
    llf: Array
    converged: Array
    iterations: Array
    hessian: Array
    flat: Array


class MultiStart:
    """A batch of b maximisation problems, each solved from one or more starts.

    A problem is a sample, perhaps with some parameters fixed. The search leaves from a
    moment estimate, `start`, and adds the likelihood's other starts unless it can trust
    the first maximum. `space` is each problem's feasible region in coordinates, and
    `region` is the same in search coordinates.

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

    def solve(self, starts: Array | None = None, *, maxiter: int = MAXITER) -> Estimate:
        """Find each problem's maximum.

        With `starts`, shape (s, b, k), the search also leaves from those points and
        never ends below them.
        """
        best = self._maximize(self.start[None], self.all, maxiter)
        self._restart(best, maxiter)
        if starts is not None:
            starts = self.project(starts, self.all)
            _improve(best, self.all, self._maximize(starts, self.all, maxiter))
            for start in starts:
                self._prefer(best, self.all, self.layout.untransform(start), -_EQUAL)
        self._approach_fixed_values(best, maxiter)
        flat = self._report_edges(best)
        x = self.layout.transform(best.y)[0]
        # Transforming there and back would change the last digits of a bound.
        x = np.where(best.y == self.region.lower, self.space.lower, x)
        x = np.where(best.y == self.region.upper, self.space.upper, x)
        return Estimate(
            x, best.value, best.converged, best.iterations, best.hessian, flat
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
            starts = self.project(starts[:, wanted], rows)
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

    def at(self, x: Array) -> Estimate:
        """Describe (b, k) points as if a search had ended there."""
        x = self.project(x[None], self.all)[0]
        state = maximize(
            self.objective, self.layout.untransform(x), self.region, self.transformed, 0
        )
        flat = np.zeros(x.shape, dtype=bool)
        return Estimate(
            x, state.value, state.converged, state.iterations, state.hessian, flat
        )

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

    def _values(self, y: Array, which: Array) -> Array:
        """Return `objective` without its derivatives."""
        with np.errstate(all="ignore"):
            x = self.layout.transform(y)[0]
            return self.likelihood.loglike(x, self.counts, self.samples[which])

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
        rows = np.tile(which, len(starts))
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
                running = race.within_reach(self._values(y, rows))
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
        good = values >= values.max(axis=0) - _EQUAL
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
            slack = np.where(bound, np.inf, _EQUAL)
            self._prefer(part, rows[runs], advance(part.y, step, region[runs]), slack)
            state[runs] = part

    def _prefer(
        self, state: SearchState, rows: Array, y: Array, slack: Array | float
    ) -> Array:
        """Move to y wherever that loses no more than `slack`, and say where."""
        new = self.objective(y, rows)
        taken = new.value >= state.value - slack - 1e-14 * np.abs(state.value)
        state.y[taken], state.value[taken] = y[taken], new.value[taken]
        state.score[taken], state.hessian[taken] = new.score[taken], new.hessian[taken]
        return taken

    def _promising(self, best: SearchState, points: list[Array]) -> Array:
        """Flag the problems that one of some (b, k) points may serve as well."""
        flags = np.zeros(len(self.all), dtype=bool)
        y = np.reshape(points, (-1, *best.y.shape))
        tried, rows = np.nonzero((y != best.y).any(axis=2) & np.isfinite(best.value))
        if len(rows):
            values = self._values(y[tried, rows], rows)
            flags[rows[values > best.value[rows] - 1e-3]] = True
        return flags

    def _report_edges(self, best: SearchState) -> Array:
        """Move each estimate to an edge of its range wherever that fits as well.

        Return flags of the deltas that fit as well at both ends.
        """

        def attempt(y: Array, wanted: Array) -> Array:
            taken = np.zeros(len(y), dtype=bool)
            if (rows := np.flatnonzero(wanted & np.isfinite(best.value))).size:
                part = best[rows]
                taken[rows] = self._prefer(part, rows, y[rows], _EQUAL)
                best[rows] = part
            return taken

        free = self.region.lower < self.region.upper
        flat = np.zeros(free.shape, dtype=bool)
        for i, copula in self.layout.copulas.items():
            # If both ends do, the later wins: independence, where that is an end.
            ends = [self.region.lower[:, i], self.region.upper[:, i]]
            flat[:, i] = free[:, i]
            for end in ends[:: -1 if copula.bounds[0] == copula.independence else 1]:
                y = best.y.copy()
                y[:, i] = end
                there = best.y[:, i] == end
                near = np.abs(best.hessian[:, i, i]) * (end - best.y[:, i]) ** 2 < 1
                flat[:, i] &= attempt(y, free[:, i] & near & ~there) | there
        proposals = list(self.layout.alternatives())
        promising = self._promising(best, [propose(best.y) for propose in proposals])
        for propose in proposals if promising.any() else []:
            y = propose(best.y)
            moved = y != best.y
            changes = (
                np.abs(self.layout.to_params(y - best.y)) > 1e-9 * self.layout.units
            )
            allowed = (free | ~moved).all(axis=1) & (
                np.isnan(self.fixed) | ~changes
            ).all(axis=1)
            attempt(y, moved.any(axis=1) & allowed & promising)
        for margin in self.likelihood.margins:
            # If no draw informs a margin, its edges fit no better than any other point.
            place, y = self.layout.coordinates[margin], best.y.copy()
            y[:, place] = self.start[:, place]
            sizes = np.abs(y[:, place]).clip(1)
            slopes = np.abs(best.score[:, place]) * sizes
            slopes += np.abs(np.einsum("bii->bi", best.hessian)[:, place]) * sizes**2
            attempt(y, slopes.max(axis=1) < 1e-5)
        return flat


def _improve(best: SearchState, which: Array, other: SearchState) -> None:
    """Take the other searches' ends where higher, or as high and converged."""
    slack = np.where(other.converged & ~best.converged[which], -_EQUAL, _EQUAL)
    better = other.value > best.value[which] + slack
    best[which[better]] = other[better]
