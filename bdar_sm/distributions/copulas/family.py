"""A copula family as the likelihood and the search use it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.copula import Copula

# Stands for an infinite delta: within 1e-12 of the Frechet bound, yet finite.
LIMIT = 1e12
# Margins closer than this to 0 or 1 count as exactly that.
EDGE = 1e-15
# A textbook formula may overflow once delta is this far from independence.
_FAR = 5


def with_infinity(values: Any) -> Array:
    """Return some values with infinity in place of `LIMIT`, which stands for it."""
    return np.where(np.abs(values) == LIMIT, np.copysign(np.inf, values), values)


class Partials(NamedTuple):
    """A cdf with its first and second derivatives by u, v and d (for delta)."""

    value: Array
    u: Array
    v: Array
    d: Array
    uu: Array
    uv: Array
    vv: Array
    ud: Array
    vd: Array
    dd: Array


class Family(Copula):
    """A copula with its derivatives, its limits and a scale on which to search.

    A new family must write `_interior`, its cdf inside the unit square, and should keep
    it accurate for a delta as large as `LIMIT`. The derivatives here are numerical
    ones, which a family with closed forms overrides.
    """

    # Whether C(u, v) = C(v, u), which makes the far tails more accurate.
    exchangeable = False
    # The closest that the search may come to an end of the transformed range.
    resolution = 1e-10
    # The slope of `transform` at independence, chosen to keep t near Kendall's tau.
    _stretch = 4.0

    @cached_property
    def limit(self) -> float:
        """The size of delta at which the copula is a Frechet bound; inf if none is.

        The Frechet bounds are the copulas of perfect positive and negative dependence.
        """
        low, high = self.finite_bounds()
        u, v = np.array(0.4), np.array(0.7)
        ends = np.array([high, low] if low == -high else [high])
        reaches = np.abs(self.cdf(u, v, ends) - frechet(u, v, ends)) < 1e-9
        return high if reaches.all() and low >= -high else np.inf

    @property
    def identity(self) -> Hashable:
        """A value that is equal for two objects of the same family."""
        return type(self)

    @property
    def is_numerical(self) -> bool:
        """Whether `conditional` comes from differences, which keep fewer digits."""
        return type(self).conditional is Family.conditional

    @property
    def signs(self) -> tuple[int, int]:
        """-1 if it offers negative dependence, and 1 if positive; otherwise 0."""
        low, high = self.bounds
        return -int(low < self.independence), int(high > self.independence)

    @abstractmethod
    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf for u and v strictly between 0 and 1."""

    def cdf(self, u: ArrayLike, v: ArrayLike, delta: ArrayLike) -> Array:
        """Return the cdf on the closed unit square, exact on its edges."""
        u, v, delta = (np.asarray(z, dtype=float) for z in (u, v, delta))
        return self._joint(u, v, np.minimum(np.maximum(delta, -1e300), 1e300))

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        """Return the cdf and its derivatives inside the square, by differences."""
        point = np.stack(np.broadcast_arrays(u, v, delta))
        sharpness = np.maximum(np.abs(delta), 1)
        step = np.stack(np.broadcast_arrays(u, v, 1e-4 * sharpness))
        step[:2] = (
            2e-4 / sharpness**0.75 * np.clip(10 * point[:2] * (1 - point[:2]), 0.01, 1)
        )
        centre = np.stack(
            [
                np.clip(point[i], low + 1.001 * step[i], high - 1.001 * step[i])
                for i, (low, high) in enumerate([(0, 1), (0, 1), self.bounds])
            ]
        )
        sign = np.array([-1, 0, 1]).reshape(3, *[1] * (point.ndim - 1))
        a, b, c = centre[:, None] + sign * step[:, None]
        cube = self._interior(a[:, None, None], b[None, :, None], c[None, None])
        lines = cube[:, 1, 1], cube[1, :, 1], cube[1, 1, :]
        planes = {(0, 1): cube[:, :, 1], (0, 2): cube[:, 1, :], (1, 2): cube[1, :, :]}
        hessian = np.empty((3, *point.shape))
        for i, line in enumerate(lines):
            hessian[i, i] = (line[2] - 2 * line[1] + line[0]) / step[i] ** 2
        for (i, j), p in planes.items():
            mixed = p[2, 2] - p[2, 0] - p[0, 2] + p[0, 0]
            hessian[i, j] = hessian[j, i] = mixed / (4 * step[i] * step[j])
        gradient = np.stack([line[2] - line[0] for line in lines]) / (2 * step)
        gradient += (hessian * (point - centre)).sum(axis=1)
        second = hessian[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]]
        return Partials(self._interior(u, v, delta), *gradient, *second)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        """Return the logit of ``P(V <= v | U = u)`` from the logits of u and v."""
        u, v = (np.clip(special.expit(z), EDGE, 1 - EDGE) for z in (a, b))
        return special.logit(np.clip(self.partials(u, v, delta).u, EDGE, 1 - EDGE))

    def is_valid(self, delta: float) -> bool:
        """Say whether the cdf at delta gives no rectangle a negative probability."""
        return True

    def finite_bounds(self) -> tuple[float, float]:
        """Return the bounds with infinite ones made finite."""
        return max(self.bounds[0], -LIMIT), min(self.bounds[1], LIMIT)

    def transform(self, t: Array) -> tuple[Array, Array, Array]:
        """Return delta, and its first two derivatives, at a search coordinate t.

        The search moves t in [-1, 1], so it can reach an infinite delta. Independence
        is at 0. A Frechet bound has a kink, which a copula with a large delta rounds
        off over a width proportional to ``1 - |t|``. So on this scale the likelihood's
        ridge towards the limit is a straight line.
        """
        down, up = self._reaches()
        if down == up:
            return self._stretched(t, up)
        sides = [np.array(self._stretched(t, reach)) for reach in (up, down)]
        delta, derivative, second_derivative = np.where(t > 0, *sides)
        return delta, derivative, second_derivative

    def _reaches(self) -> tuple[float, float]:
        """Return how far delta goes below and above independence.

        A side that is closed off gets the length of the other.
        """
        down, up = (abs(end - self.independence) for end in self.bounds)
        return down or up, up or down

    def _stretched(self, t: Array, reach: float) -> tuple[Array, Array, Array]:
        """Return the transform for a side of independence with that length."""
        low, high = self.finite_bounds()
        if reach < np.inf:
            scale, derivative, second_derivative = reach + 0 * t, reach + 0 * t, 0 * t
        else:
            room = np.maximum((1 - t) * (1 + t), self._stretch / LIMIT / 2)
            scale = self._stretch / room
            derivative = scale * (2 / room - 1)
            second_derivative = scale * t * (8 / room - 2) / room
        delta = np.minimum(np.maximum(self.independence + scale * t, low), high)
        return delta, derivative, second_derivative

    def untransform(self, delta: Array) -> Array:
        """Return the search coordinate of delta."""
        excess = delta - self.independence
        far = 2 * excess / (self._stretch + np.hypot(self._stretch, 2 * excess))
        far = np.where(np.abs(delta) >= LIMIT, np.sign(delta), far)
        down, up = (far if r == np.inf else excess / r for r in self._reaches())
        return up if up is down else np.where(excess > 0, up, down)


class UserFamily(Family):
    """A user's `Copula`, of which nothing is known but its cdf and its bounds."""

    resolution = 1e-6

    def __init__(self, copula: Copula) -> None:
        self.name, self.bounds = copula.name, copula.bounds
        self.independence, self._copula = copula.independence, copula
        if not (
            self.bounds[0] <= self.independence <= self.bounds[1] and any(self.signs)
        ):
            raise ValueError(
                f"{copula!r} has independence = {copula.independence}, which its "
                f"bounds {copula.bounds} must contain. Set both attributes."
            )

    def __repr__(self) -> str:
        return repr(self._copula)

    @cached_property
    def limit(self) -> float:
        """`LIMIT` if the cdf nears a Frechet bound at each infinite end of delta."""
        u, v, sizes = np.array(0.3), np.array(0.8), np.array([30, 1e2, 1e4, 1e8])
        formula = self._copula._interior
        reaches = self.bounds[1] == np.inf and all(
            (np.abs(formula(u, v, sign * sizes) - frechet(u, v, sign)) < 1e-3).any()
            for sign in np.sign(self.bounds)[np.isinf(self.bounds)]
        )
        return LIMIT if reaches else np.inf

    @property
    def identity(self) -> Hashable:
        settings = repr(sorted(getattr(self._copula, "__dict__", {}).items()))
        return type(self._copula), tuple(self.bounds), settings

    def kendall_tau(self, delta: float) -> float:
        if abs(delta) >= self.limit:
            return float(np.sign(delta))
        if type(self._copula).kendall_tau is not Copula.kendall_tau:
            return self._copula.kendall_tau(delta)
        return float(np.clip(super().kendall_tau(delta), -1, 1))

    def is_valid(self, delta: float) -> bool:
        grid = np.linspace(0, 1, 26)
        # Keeping to the Frechet bounds would hide a delta that is out of range.
        overflows = self.limit < np.inf and abs(delta - self.independence) > _FAR
        source = self if overflows else self._copula
        cdf = source._joint(grid[:, None], grid, np.asarray(delta, dtype=float))
        return bool(np.diff(np.diff(cdf, axis=0), axis=1).min() > -2e-4)

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        value = self._copula._interior(u, v, delta)
        lowest, highest = np.maximum(u + v - 1, 0), np.minimum(u, v)
        if self.limit < np.inf:
            # A textbook formula overflows only where the copula is close to its limit.
            # It then gives NaN, an infinity, or a value on the far side of u * v.
            side = np.sign(delta - self.independence)
            sound = np.isfinite(value) & (side * (value - u * v) > -1e-9 * highest)
            far = np.abs(delta - self.independence) > _FAR
            value = np.where(sound | ~far, value, np.where(side > 0, highest, lowest))
        return np.clip(value, lowest, highest)


def frechet(u: Array, v: Array, sign: Array) -> Array:
    """Return the upper Frechet bound where the sign is positive, else the lower."""
    return np.where(sign > 0, np.minimum(u, v), np.maximum(u + v - 1, 0))
