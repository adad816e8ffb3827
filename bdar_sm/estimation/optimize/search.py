"""Multi-start search for the highest maximum of a likelihood.

The likelihoods of short, persistent samples often have several local maxima.
`MultiStart.solve` does this for each problem of a batch:

1. Run the projected Newton search of `newton` from the moment estimate.
2. Ask each of the likelihood's `restarters` whether the best point is in doubt, and
   search from the starts that it proposes. Searches that cannot beat the best point are
   abandoned early (`_StartPruner`). A higher maximum is shown to the other restarters
   again.
3. Search from any starts that the caller gave.
4. Among points that fit equally well, choose the one to report (`boundary`).

The likelihood has kinks at the limits of a copula's delta, which mean perfect
dependence. So each search keeps a little inside those limits, and tries the limit
itself in a last step.

Shapes are written with s starts, b problems and k coordinates. `benchmarks/search.py`
counts how often the result is below the best of 40 random starts. Only the
thresholds of `_StartPruner` are known to have been tuned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.optimize.boundary import choose_among_ties
from bdar_sm.estimation.optimize.newton import (
    SearchState,
    advance,
    maximize,
    newton_step,
)
from bdar_sm.estimation.optimize.objective import Progress
from bdar_sm.estimation.optimize.search_space import EQUAL, SearchSpace

# The default limit on the steps of one search. It is only a safeguard.
MAXITER = 200
# The most times that each restarter is asked for starts; also a safeguard.
_ROUNDS = 3

# The thresholds of `_StartPruner`, these and those in its methods. They were set so
# that pruning changes the maximum in fewer than 1 of 1,000 hard samples.
# A search is not expected to rise by more than this many times its next step's gain.
_MOST_GAINS = 30
# Beating the best point by less than this is not worth the rest of a search.
_NEGLIGIBLE = 1e-4
# A search that heads for the best point is abandoned once its gain is below one of
# these: the first if its next step would land close to that point, else the second.
_GAIN_IF_CLOSE, _GAIN_IF_FAR = 20, 0.003


@dataclass
class Estimate:
    """The maxima of b problems.

    Attributes
    ----------
    x : ndarray, shape (b, k)
        The coordinates of the estimates.
    llf, penalty : ndarray, shape (b,)
        The log-likelihood and the penalty of shrinkage. Their sum was maximised.
    converged, iterations : ndarray, shape (b,)
        Those of the search that found the maximum.
    hessian : ndarray, shape (b, k, k)
        The Hessian of that sum, in search coordinates.
    flat : ndarray of bool, shape (b, k)
        The deltas that fit equally well at both ends of their range.
    """

    x: Array
    llf: Array
    penalty: Array
    converged: Array
    iterations: Array
    hessian: Array
    flat: Array


class MultiStart(SearchSpace):
    """The search of a batch of problems; see `SearchSpace` for the parameters.

    Attributes
    ----------
    first_start : ndarray, shape (k,), or None
        Coordinates that a caller may set, to start from in place of the moment
        estimates.
    restarted : bool
        Whether the first maximum of any problem was in doubt, so that further starts
        were tried.
    """

    restarted = False
    first_start: Array | None = None
    # The last result of `search_default_starts`, with its `maxiter`.
    _cached: tuple[int, SearchState] | None = None

    def search_default_starts(self, maxiter: int) -> SearchState:
        """Return the best points from the first start and the restarters' starts.

        The result is cached, and each call returns a copy of it.
        """
        if self._cached is None or self._cached[0] != maxiter:
            starts = self.start[None]
            if self.first_start is not None:
                starts = self.project(
                    np.tile(self.first_start, (1, len(self.all), 1)), self.all
                )
            best = self._maximize(starts, self.all, maxiter)
            self._restart(best, maxiter)
            self._cached = maxiter, best
        return self._cached[1][self.all]

    def solve(self, starts: Array | None = None, *, maxiter: int = MAXITER) -> Estimate:
        """Find each problem's highest maximum.

        Any `starts`, shape (s, b, k), are searched from as well, and the result is
        never below them.
        """
        if starts is not None:
            self._widen_count_ranges(starts[0], self.all)
        # If the sums over missing counts turn out to be too short at the maxima, they
        # are widened, and the search is repeated.
        while True:
            best = self._highest(starts, maxiter)
            maxima, old_counts = self.layout.transform(best.y)[0], self.counts
            finite = np.flatnonzero(np.isfinite(best.value))
            best.converged[finite] &= self._widen_count_ranges(maxima[finite], finite)
            if self.counts is old_counts:
                break
            starts = (
                maxima[None] if starts is None else np.vstack([starts, maxima[None]])
            )
        flat = choose_among_ties(self, best)
        x = self.layout.transform(best.y)[0]
        # Transforming there and back would change the last digits of a bound.
        x = np.where(best.y == self.region.lower, self.space.lower, x)
        x = np.where(best.y == self.region.upper, self.space.upper, x)
        return self._estimate(x, best, flat)

    def _highest(self, starts: Array | None, maxiter: int) -> SearchState:
        """Return the best points from the default starts and from any others."""
        best = self.search_default_starts(maxiter)
        if starts is not None:
            starts = self.project(starts, self.all)
            _keep_better(best, self.all, self._maximize(starts, self.all, maxiter))
            # A search first moves its start off some bounds, so it can end below it.
            for start in starts:
                self.move_if_no_worse(
                    best, self.all, self.all, self.layout.untransform(start), -EQUAL
                )
        self._approach_fixed_values(best, maxiter)
        return best

    def _widen_count_ranges(self, x: Array, problems: Array) -> Array:
        """Widen any sums over missing counts that are too short at some problems' x.

        Return flags of the problems whose sums are then long enough.
        """
        counts, covered = self.likelihood.covering(
            x, self.counts, self.samples[problems]
        )
        if counts is not self.counts:
            self.counts, self._cached = counts, None
        return covered

    def _estimate(self, x: Array, state: SearchState, flat: Array) -> Estimate:
        """Return the searches' results, with the penalty split from the likelihood."""
        penalty = np.where(np.isfinite(state.value), self.penalty(x, self.all), 0)
        return Estimate(
            x,
            state.value - penalty,
            penalty,
            state.converged,
            state.iterations,
            state.hessian,
            flat,
        )

    def _restart(self, best: SearchState, maxiter: int) -> None:
        """Search from the restarters' starts, and update `best` in place."""
        restarters = list(self.likelihood.restarters)
        free = self.region.lower < self.region.upper
        # The number of restarters that have yet to see each problem's best point.
        unseen = np.where(free.any(axis=1), len(restarters), 0)
        for restarter in restarters * _ROUNDS:
            if not (problems := np.flatnonzero(unseen > 0)).size:
                return
            unseen -= 1
            x = self.layout.transform(best.y[problems])[0]
            progress = Progress(
                self.counts,
                self.samples[problems],
                self.start[problems],
                x,
                best[problems],
                free[problems],
            )
            starts, wanted, held, allowance, thorough = restarter(progress)
            if not (problems := problems[wanted]).size:
                continue
            starts, self.restarted = self.project(starts[:, wanted], problems), True
            if self.likelihood.thin_tails:
                # From a start at which some observation is all but impossible, a search
                # is slow and finds no new maximum. The best point takes its place.
                plausible = [
                    self.likelihood.plausible(
                        start, self.counts, self.samples[problems]
                    )
                    for start in starts
                ]
                starts = np.where(np.array(plausible)[:, :, None], starts, x[wanted])
            # Pruning would save a single fit without covariates only milliseconds.
            thorough |= len(self.all) == 1 and not self.layout.coefficients.any()
            allowance, thorough, _ = np.broadcast_arrays(allowance, thorough, wanted)
            pruner = _StartPruner(
                best[problems], allowance[wanted], thorough[wanted], self.transformed
            )
            found = self._maximize(starts, problems, maxiter, held, pruner)
            new_maximum = found.value > best.value[problems] + 1e-3
            unseen[problems[new_maximum]] = len(restarters) - 1
            _keep_better(best, problems, found)

    def _approach_fixed_values(self, best: SearchState, maxiter: int) -> None:
        """Where a search with fixed coefficients failed, retry it by continuation.

        If a coefficient is fixed far from its estimate, the data are all but impossible
        at every start. So it is moved there from its moment estimate in stages, each of
        which doubles the distance covered. A stage starts from the last stage's
        maximum, and from a linear extrapolation of the last two.
        """
        moving = ~np.isnan(self.fixed) & self.layout.coefficients
        if not (failed := np.flatnonzero(~best.converged & moving.any(axis=1))).size:
            return
        samples, fixed, moving = (
            self.samples[failed],
            self.fixed[failed],
            moving[failed],
        )
        unconstrained = MultiStart(
            self.likelihood, self.counts, samples, np.where(moving, np.nan, fixed)
        )
        origin = self.layout.to_params(unconstrained.start)
        distance = np.nan_to_num(
            np.abs(fixed - origin) * moving / self.layout.units
        ).max()
        x = extrapolated = unconstrained.start
        for share in 0.5 ** np.arange(np.ceil(np.log2(max(distance, 1))), -1, -1):
            values = np.where(moving, fixed + (1 - share) * (origin - fixed), fixed)
            stage = MultiStart(self.likelihood, self.counts, samples, values)
            starts = stage.project(np.array([extrapolated, x]), stage.all)
            found = stage._maximize(starts, stage.all, maxiter)
            before, x = x, self.layout.transform(found.y)[0]
            extrapolated = np.where(self.layout.linear, 3 * x - 2 * before, x)
        _keep_better(best, failed, found)

    def follow(self, starts: Array) -> Estimate:
        """Return the highest maximum from (s, b, k) starts, with no restarts."""
        self._widen_count_ranges(starts[0], self.all)
        best = self._maximize(self.project(starts, self.all), self.all, MAXITER)
        x = self.layout.transform(best.y)[0]
        return self._estimate(x, best, np.zeros(x.shape, dtype=bool))

    def at(self, x: Array) -> Estimate:
        """Evaluate (b, k) coordinates, and return them as if they were estimates."""
        x = self.project(x[None], self.all)[0]
        self._widen_count_ranges(x, self.all)
        state = maximize(
            self.objective, self.layout.untransform(x), self.region, self.transformed, 0
        )
        return self._estimate(x, state, np.zeros(x.shape, dtype=bool))

    def _maximize(
        self,
        starts: Array,
        problems: Array,
        maxiter: int,
        held: Array | None = None,
        pruner: _StartPruner | None = None,
    ) -> SearchState:
        """Search from (s, b, k) starts, and return the best result of each problem.

        The coordinates flagged in `held`, shape (s, k), move only after the others have
        converged. A `pruner` abandons the searches that cannot give the best result.
        """
        # All s * b searches form one batch, listed start by start.
        problem_of = np.tile(problems, len(starts))
        starts = self.off_bounds(starts, problems)
        y = self.layout.untransform(starts.reshape(-1, self.layout.size))
        # Near a delta's limit the likelihood is a narrow ridge, which a search finds
        # only from further away. So a start at a limit is moved back, and a delta that
        # is fixed near one is taken there in stages, each ten times closer.
        strengths = np.abs(y[:, self.transformed])
        y[:, self.transformed] *= np.where(strengths > 0.99995, 0.99, 1)
        pinned = self.pinned[problem_of][:, self.transformed]
        strongest = strengths[pinned].max(initial=0)
        gaps = [gap for gap in (1e-1, 1e-2, 1e-3, 1e-4) if 1 - gap < strongest]
        stages = [self._short_of_limits(problem_of, gap * pinned) for gap in [*gaps, 0]]
        if held is not None:
            held = held.repeat(len(problems), axis=0)
        iterations = np.zeros(len(problem_of), dtype=int)
        for inner in stages:
            y, running = y.clip(inner.lower, inner.upper), None
            if pruner and len(stages) == 1 and np.isfinite(pruner.allowance).any():
                # Most starts are skipped on their value alone, and need no derivatives.
                running = pruner.worth_starting(self.values(y, problem_of))
            state = maximize(
                lambda points, searches: self.objective(points, problem_of[searches]),
                y,
                inner,
                self.transformed,
                maxiter,
                held=held,
                running=running,
                pruner=pruner if inner is stages[-1] else None,
            )
            y, iterations, held = state.y, iterations + state.iterations, None
        state.iterations = iterations
        self._reach_limits(state, problem_of, inner)
        # Of equally high results, keep the first that converged, or else the first.
        values = state.value.reshape(len(starts), -1)
        highest = values >= values.max(axis=0) - EQUAL
        rank = highest * (1 + state.converged.reshape(values.shape))
        return state[rank.argmax(axis=0) * len(problems) + np.arange(len(problems))]

    def _short_of_limits(self, problems: Array, gaps: Array) -> Region:
        """Return regions that keep each delta inside its limits, by at least `gaps`.

        `gaps` has a column for each delta. Log-scale coordinates stay above their
        floor.
        """
        inner = self.region[problems]
        # The log-likelihood lost by stopping short grows with the sample's length, so a
        # longer sample goes closer.
        closest = np.minimum(1e-3 / self.counts.lengths[self.samples[problems]], 1e-5)
        for (i, copula), gap in zip(self.layout.copulas.items(), gaps.T, strict=True):
            furthest = 1 - np.maximum(np.maximum(closest, copula.resolution), gap)
            # Round to a search coordinate that maps to delta and back without change.
            side = 1 if copula.bounds[1] > copula.independence else -1
            furthest = np.abs(copula.untransform(copula.transform(side * furthest)[0]))
            for end in (inner.lower, inner.upper):
                end[:, i] = end[:, i].clip(-furthest, furthest)
        if inner.floor is not None:
            np.copyto(inner.lower, inner.floor, where=inner.floor > 0)
        return inner

    def _reach_limits(self, state: SearchState, problems: Array, inner: Region) -> None:
        """Move each delta that ended on a bound of `inner` to its limit, if no worse.

        In search coordinates the ridge towards a limit is straight, so the other
        coordinates follow in one Newton step. A delta that the user fixed at its limit
        goes there whatever the likelihood.
        """
        region, pinned = self.region[problems], self.pinned[problems]
        target = np.where(state.y >= inner.upper, region.upper, state.y)
        target = np.where(state.y <= inner.lower, region.lower, target)
        forced = np.where(pinned, region.lower, target) - state.y
        forced[:, [i for i in range(self.layout.size) if i not in self.transformed]] = 0
        required = (pinned & (forced != 0)).any(axis=1)
        eligible = (state.converged | required) & np.isfinite(state.value)
        searches = np.flatnonzero(forced.any(axis=1) & eligible)
        if len(searches):
            part = state[searches]
            step = newton_step(
                part.y, part.score, part.hessian, inner[searches], forced[searches]
            )
            # The true step is tiny. A long one is rounding error in a flat direction.
            step[np.abs(step).max(axis=1) > 0.01] = 0
            # Overshoot, so that `advance` lands exactly on the limit.
            step = np.where(forced[searches] != 0, 2 * forced[searches], step)
            y = advance(part.y, step, region[searches])
            slack = np.where(required[searches], np.inf, EQUAL)
            self.move_if_no_worse(state, searches, problems[searches], y, slack)


def _keep_better(best: SearchState, problems: Array, other: SearchState) -> None:
    """Update `best` where `other` is higher, or is as high and alone converged."""
    slack = np.where(other.converged & ~best.converged[problems], -EQUAL, EQUAL)
    replace = other.value > best.value[problems] + slack
    best[problems[replace]] = other[replace]


class _StartPruner:
    """Abandons the searches that cannot beat the best point known for their problem.

    Most further starts lead back to a maximum that is known already. Abandoning those
    early saves about three quarters of the work. The rules are heuristics. They compare
    a search's *shortfall* from the best value with the gain of its next Newton step,
    which is twice the rise that the quadratic model predicts.

    Search i of the batch belongs to problem ``i % b``.

    Parameters
    ----------
    best : SearchState
        The best point so far of each of the b problems.
    allowance, thorough : ndarray, shape (b,)
        As in `Restarts`.
    deltas : list of int
        The positions of the deltas among the coordinates.
    """

    def __init__(
        self, best: SearchState, allowance: Array, thorough: Array, deltas: list[int]
    ) -> None:
        self.best_value, self.best_y = best.value.copy(), best.y.copy()
        self.allowance = np.where(thorough, np.inf, allowance)
        self.thorough, self.deltas = thorough, deltas

    def worth_starting(self, values: Array) -> Array:
        """Flag the starts whose (s * b,) values are within the allowance."""
        lowest = self.best_value - self.allowance
        return (values.reshape(-1, len(lowest)) >= lowest).ravel()

    def releases(self, searches: Array, state: SearchState, gain: Array) -> Array:
        """Flag the searches that would end below the best, with coordinates held."""
        problem = searches % len(self.best_value)
        shortfall = self.best_value[problem] - state.value
        return (gain < 0.5) & (shortfall > 3 * gain) & ~self.thorough[problem]

    def abandons(
        self, searches: Array, state: SearchState, gain: Array, step: Array
    ) -> Array:
        """Update the best points; flag searches that are far below or bound there."""
        problem = searches % len(self.best_value)
        np.maximum.at(self.best_value, problem, state.value)
        shortfall = self.best_value[problem] - state.value
        self.best_y[problem[shortfall == 0]] = state.y[shortfall == 0]
        too_low = shortfall > _MOST_GAINS * gain - _NEGLIGIBLE
        # The first steps away from a delta's limit are tiny however far they lead, so
        # their gain says nothing of the final rise.
        deltas = state.y[:, self.deltas]
        inwards = -step[:, self.deltas] * deltas > 0.05 * (1 - np.abs(deltas))
        leaving_limit = ((np.abs(deltas) > 0.99) & inwards).any(axis=1)
        too_low &= ~leaving_limit | (gain < 1e-6)
        # A step that promises to rise well above the best value leads somewhere else.
        same_maximum = shortfall > 0.35 * gain
        same_maximum &= self._heads_for(self.best_y[problem], state, gain, step)
        return (shortfall > 0) & (too_low | same_maximum) & ~self.thorough[problem]

    def _heads_for(
        self, best_y: Array, state: SearchState, gain: Array, step: Array
    ) -> Array:
        """Flag the steps that point at the best point, and have little left to gain."""
        towards = best_y - state.y
        slope = np.einsum("bi,bi->b", state.score, towards)
        # In the metric of the Hessian, this is the squared distance to the best point,
        # and the squared cosine of its angle with the step must exceed 0.9.
        distance = np.abs(np.einsum("bi,bij,bj->b", towards, state.hessian, towards))
        aligned = (slope > 0) & (slope**2 > 0.9 * gain * distance)
        # That metric hardly sees a parameter of which the data say little, and further
        # maxima differ in just those. So the plain coordinates must be close too.
        near = (np.abs(towards - step) < 1 + 0.3 * np.abs(best_y)).all(axis=1)
        new, best = (state.y + step)[:, self.deltas], best_y[:, self.deltas]
        similar = np.abs(new - best) < 0.3 * (1 - np.abs(best))
        same_limit = (new * best > 0.98) & (np.abs(new) <= np.abs(best))
        close = (distance < 2 * gain) & near & (similar | same_limit).all(axis=1)
        return aligned & (gain < np.where(close, _GAIN_IF_CLOSE, _GAIN_IF_FAR))
