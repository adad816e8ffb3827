"""Profile likelihoods, and the intervals that they give.

The profile of a parameter is the highest log-likelihood with that parameter held at a
value. Its interval holds the values that the likelihood ratio test accepts. So each end
solves

    sqrt(2 * (maximum - profile(value))) = normal critical value.

The left side is close to linear in the value. The search steps outwards until it
brackets an end, and then uses the secant rule, with bisection as a safeguard. The ends
of all parameters are searched for together, as one batch.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.estimation.optimize.search import MultiStart
from bdar_sm.fitting.fit import Fit

# Both limits only need to be far beyond any value of use: expit(-40) is 4e-18.
# A coefficient has no limit if the data accept it this many of its units further out.
_UNLIMITED = 300
# A threshold this many logits from the centre is as good as infinite.
_SATURATED = 40


class Profiler:
    """The profiles of one fit.

    A profile is traced in the search coordinate of a delta, and in any other
    parameter itself. With shrinkage, it is that of the penalised likelihood. Each
    point has a whole search, unless a `quick` profile only follows the fit's own
    maximum as the parameter moves.
    """

    def __init__(self, fit: Fit, quick: bool = False) -> None:
        fit.spec.require_likelihood("A profile", "Use conf_int() or bootstrap().")
        fit.require_maximum("A profile likelihood")
        self.fit, self.layout, self.quick = fit, fit.spec.layout, quick
        self.llf = fit.spec.loglike(fit.x) + fit.penalty
        self.copulas = self.layout.deltas
        # Each profile starts at the estimate. But an infinite threshold's stand-in
        # is needlessly far out, so that profile starts where the logit saturates.
        not_slopes = self.layout.slopes @ self.layout.reduce == 0
        at_centre = self.layout.to_params(fit.x * not_slopes)
        excess = at_centre - at_centre.clip(-_SATURATED, _SATURATED)
        self.params = fit.params - excess * (self.layout.coefficients & fit.at_bound)

    def curve(
        self, which: Array, values: Array, starts: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Solve n problems, each with the parameter `which` held at its value.

        The search also leaves from any (s, n, k) `starts`. Return the maxima, their
        coordinates, and whether each search failed. A failed search shows only that the
        maximum is at least as high as it got.
        """
        fit = self.fit
        fixed = np.tile(fit.fixed, (len(which), 1))
        fixed[np.arange(len(which)), which] = values
        search = MultiStart(
            fit.spec.likelihood, fit.spec.counts, np.zeros(len(which), dtype=int), fixed
        )
        found = (search.follow if self.quick else search.solve)(
            np.tile(fit.x, (1, len(which), 1)) if starts is None else starts
        )
        llf = found.llf
        # A value that the user fixes at a bound has no penalty, but a profile's has.
        if fit.shrinkage:
            original = MultiStart(fit.spec.likelihood, fit.spec.counts, fixed=fit.fixed)
            llf = llf + original.penalty(found.x, np.zeros_like(which))
        # The end of a range can make the data impossible, which a coefficient cannot.
        impossible = np.isneginf(llf) & ~self.layout.coefficients[which]
        if llf.max() > self.llf + 0.01:
            warn(
                "A profile found a higher likelihood than the fit's, so that is not "
                "the highest maximum. Fit again with other start_params.",
                ConvergenceWarning,
            )
        return llf, found.x, ~found.converged & ~impossible

    def ranges(self) -> Array:
        """Return the (k, 2) ends of each parameter's range, given the fixed ones."""
        places = self.layout.places.items()
        return np.vstack([part.ranges(self.fit.fixed[place]) for part, place in places])

    def intervals(
        self, which: Array, alpha: float | Array, guess: Array | None = None
    ) -> Array:
        """Return the (n, 2) values at which the likelihood ratio turns significant.

        An end that the data do not limit is the end of the parameter's range. The
        search for the ends begins at any `guess` of them. Each parameter may have an
        `alpha` of its own.
        """
        # There is one problem for each end: a parameter's `index`, and a `side`.
        target = np.broadcast_to(stats.norm.isf(alpha / 2), len(which)).repeat(2)
        index, side = np.repeat(which, 2), np.tile([-1.0, 1.0], len(which))
        centre = self.to_search_scale(index, self.params[index])
        limits = self.ranges()[which].ravel()
        first, farthest = self._distances(index, side, limits, target)
        if guess is not None:
            ends = self.to_search_scale(index, guess.ravel())
            first = np.where(ends == centre, first, np.abs(ends - centre))
        distance, open_end = self._search(index, side, first, farthest, target)
        for i, copula in self.copulas.items():
            limits[index == i] = np.where(side[index == i] < 0, *copula.bounds)
        ends = self.from_search_scale(index, centre + side * distance)
        return np.where(open_end, limits, ends).reshape(-1, 2)

    def _distances(
        self, index: Array, side: Array, limits: Array, target: Array
    ) -> tuple[Array, Array]:
        """Return how far from the estimate to try first, and how far at most."""
        fit, params = self.fit, self.params[index]
        centre = self.to_search_scale(index, params)
        farthest = np.abs(self.to_search_scale(index, limits) - centre)
        errors = np.where(fit.undefined, 0, np.linalg.norm(fit.root, axis=1))
        wald = np.clip(params + side * errors[index], *self.ranges()[index].T)
        one_error = np.abs(self.to_search_scale(index, wald) - centre)
        coefficient, units = self.layout.coefficients[index], self.layout.units[index]
        without_error = np.where(
            np.isfinite(farthest), farthest / 8, np.where(coefficient, units, 1 / 8)
        )
        first = np.where(one_error > 0, target * one_error, without_error)
        unlimited = np.where(
            coefficient,
            np.abs(params) + _UNLIMITED * self.layout.collinear_units[index],
            np.maximum(1e3 * first, 1e5),
        )
        farthest = np.where(np.isfinite(farthest), farthest, unlimited)
        return first, np.where(coefficient & (fit.infinite[index] == side), 0, farthest)

    def _search(
        self, index: Array, side: Array, first: Array, farthest: Array, target: Array
    ) -> tuple[Array, Array]:
        """Return each end's distance from the estimate, and flag those with no end."""
        centre, ranges = self.to_search_scale(index, self.params[index]), self.ranges()
        # `near` and `far` bracket each end's distance from the estimate. `below` and
        # `above` are the root of the likelihood ratio there, less its target.
        near, far = np.zeros(len(index)), np.full(len(index), np.inf)
        below, above = -target, np.full(len(index), np.inf)
        trial, x = np.minimum(first, farthest), np.tile(self.fit.x, (len(index), 1))
        # How the coefficients last changed with the distance, to extrapolate a start.
        slope, linear = np.zeros_like(x), self.layout.linear
        found, active = np.zeros(len(index), dtype=bool), np.flatnonzero(farthest > 0)
        for iteration in range(100):
            if not len(active):
                break
            values = self.from_search_scale(index, centre + side * trial)
            values = np.clip(values, *ranges[index].T)[active]
            extrapolated = x + slope * (trial - near)[:, None]
            starts = np.array([x, extrapolated] if linear.any() else [x])[:, active]
            llf, ends, failed = self.curve(index[active], values, starts)
            excess = np.sqrt(2 * np.maximum(self.llf - llf, 0)) - target[active]
            inside = excess < 0
            inner, outer = active[inside], active[~inside]
            slope[inner] = (
                linear * (ends[inside] - x[inner]) / (trial - near)[inner, None]
            )
            near[inner], below[inner] = trial[inner], excess[inside]
            x[inner] = ends[inside]
            far[outer], above[outer] = trial[outer], excess[~inside]
            narrow = far[active] - near[active] < 1e-9 * trial[active]
            found[active] = ((np.abs(excess) < 1e-4) & ~failed) | (
                narrow & (below[active] > -0.05)
            )
            # A profile has no jumps. If it seems to, the search at `far` missed its
            # maximum, so forget that point.
            jump = (
                (far - near < 1e-3 * near)
                & (below < -0.05)
                & (above > 0.05)
                & (far < farthest)
            )
            jump &= self.layout.coefficients[index]
            far[jump], above[jump] = np.inf, np.inf
            found[active] |= narrow & ~self.layout.coefficients[index[active]]
            active = active[~found[active] & (near[active] < farthest[active])]
            trial[active] = _next_trial(
                near[active],
                far[active],
                below[active],
                above[active],
                target[active],
                iteration,
            )
            trial = np.minimum(trial, farthest)
        if len(active):
            names = dict.fromkeys(self.layout.names[i] for i in index[active])
            warn(
                f"The search for an end of the interval of {', '.join(names)} failed. "
                "It is given as the end of the range, so the interval may be too wide.",
                ConvergenceWarning,
            )
        return trial, ~found | (near >= farthest)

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
    near: Array, far: Array, below: Array, above: Array, target: Array, iteration: int
) -> Array:
    """Step outwards until the end is bracketed; then interpolate, or else bisect."""
    outwards = near * np.clip(1.05 * target / np.maximum(below + target, 1e-3), 1.05, 4)
    bracket = np.where(np.isfinite(far), far - near, 0)
    share = below / (below - np.where(np.isfinite(above), above, -below))
    # Interpolation is no guide where the profile is flat, or falls off a cliff.
    bisect = (iteration % 4 == 3) | (
        (iteration > 1) & ((below < -0.9 * target) | (above > 10))
    )
    share = np.where(bisect, 0.5, share.clip(1e-3, 1 - 1e-3))
    return np.where(np.isfinite(far), near + share * bracket, outwards)
