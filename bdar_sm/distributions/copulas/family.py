"""A copula family, with what the likelihood and the search need beyond its cdf.

That is the cdf's first two derivatives, the conditional distribution, and a bounded
scale on which to search for delta. `Family` supplies numerical versions of them all.

Every copula lies between the *Frechet bounds* (see Nelsen, 2006), which are the copulas
of perfect negative and positive dependence::

    max(u + v - 1, 0) <= C(u, v) <= min(u, v)

Most families reach a bound only as delta tends to infinity. In short samples the
likelihood is often highest there, so the search must be able to get there.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.copula import Copula

# Stands for an infinite delta. The built-in copulas are then within about 1e-12 of
# their Frechet bound.
LIMIT = 1e12
# A u or v closer than this to 0 or 1 counts as exactly that. It is a few rounding
# errors of a number near 1.
NEAR_BORDER = 1e-15
# A user's formula is assumed not to overflow within this distance of independence, so
# an impossible value there is not repaired. It was not tuned.
_MAY_OVERFLOW = 5


def with_infinity(values: ArrayLike) -> Array:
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

    A new family sets `name`, `bounds` and `independence`, as for `Copula`. It must
    write `_interior`, its cdf inside the unit square, and should keep that accurate for
    a delta as large as `LIMIT`. A family with closed forms also overrides `partials`,
    `conditional` and `kendall_tau`, which are numerical here.
    """

    # Whether C(u, v) = C(v, u). If so, `rectangles` may integrate over either variable,
    # which is more accurate in the far tails.
    exchangeable = False
    # How close a search may come to t = -1 or 1 before it tries the limit itself. A
    # family whose derivatives lose their digits sooner sets a larger value.
    resolution = 1e-10
    # The constant c of `transform`, chosen to keep t near Kendall's tau. If ``1 - tau``
    # tends to ``a / delta``, then ``c = 2 a`` makes them agree near the limit. The
    # default suits Clayton and Joe.
    _stretch = 4.0

    @cached_property
    def limit(self) -> float:
        """The size of delta at which the copula is a Frechet bound; inf if none is.

        It is found by comparing both at one arbitrary point.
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
        """The range of the search coordinate t, which shows the possible dependence.

        It is (-1, 1) for a family with both signs of dependence, and (0, 1) for one
        with only positive dependence.
        """
        low, high = self.bounds
        return -int(low < self.independence), int(high > self.independence)

    @abstractmethod
    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf for u and v strictly between 0 and 1."""

    def cdf(self, u: ArrayLike, v: ArrayLike, delta: ArrayLike) -> Array:
        """Return the cdf on the closed unit square, exact on its border."""
        u, v, delta = (np.asarray(values, dtype=float) for values in (u, v, delta))
        return self._joint(u, v, np.minimum(np.maximum(delta, -1e300), 1e300))

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        """Return the cdf and its derivatives, for u and v strictly inside (0, 1).

        These are central differences on a 3 by 3 by 3 stencil in u, v and delta. Near a
        bound the stencil is moved inwards, and the gradient is carried back to the
        point with the Hessian.
        """
        point = np.stack(np.broadcast_arrays(u, v, delta))
        # Steps of about 1e-4, the fourth root of the machine's precision, suit second
        # differences. Those in u and v shrink where the cdf bends more sharply: at a
        # large delta, and near 0 and 1.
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
        us, vs, deltas = centre[:, None] + sign * step[:, None]
        cube = self._interior(us[:, None, None], vs[None, :, None], deltas[None, None])
        lines = cube[:, 1, 1], cube[1, :, 1], cube[1, 1, :]
        planes = {(0, 1): cube[:, :, 1], (0, 2): cube[:, 1, :], (1, 2): cube[1, :, :]}
        hessian = np.empty((3, *point.shape))
        for i, line in enumerate(lines):
            hessian[i, i] = (line[2] - 2 * line[1] + line[0]) / step[i] ** 2
        for (i, j), plane in planes.items():
            mixed = plane[2, 2] - plane[2, 0] - plane[0, 2] + plane[0, 0]
            hessian[i, j] = hessian[j, i] = mixed / (4 * step[i] * step[j])
        gradient = np.stack([line[2] - line[0] for line in lines]) / (2 * step)
        gradient += (hessian * (point - centre)).sum(axis=1)
        second = hessian[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]]
        return Partials(self._interior(u, v, delta), *gradient, *second)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        """Return the logit of ``P(V <= v | U = u)``, which is ``dC / du``.

        The arguments are ``a = logit(u)`` and ``b = logit(v)``. A closed form should
        keep its accuracy where u or v would round to 0 or 1; this numerical one cannot.
        """
        u, v = (
            np.clip(special.expit(logit), NEAR_BORDER, 1 - NEAR_BORDER)
            for logit in (a, b)
        )
        return special.logit(
            np.clip(self.partials(u, v, delta).u, NEAR_BORDER, 1 - NEAR_BORDER)
        )

    def is_valid(self, delta: float) -> bool:
        """Say whether the cdf at delta gives no rectangle a negative probability."""
        return True

    def finite_bounds(self) -> tuple[float, float]:
        """Return the bounds of delta, with `LIMIT` in place of infinity."""
        return max(self.bounds[0], -LIMIT), min(self.bounds[1], LIMIT)

    def transform(self, t: Array) -> tuple[Array, Array, Array]:
        """Return delta, and its first two derivatives, at a search coordinate t.

        The search moves t from -1 to 1, with independence at 0. Towards a finite bound
        delta is linear in t. Towards an infinite one::

            delta = independence + c * t / (1 - t**2),    c = _stretch

        A Frechet bound has a kink, which a copula with a large delta rounds off over a
        width proportional to ``1 / delta``, and so to ``1 - |t|``. On this scale the
        likelihood's ridge towards the limit is therefore a straight line, which Newton
        steps can follow.
        """
        down, up = self._side_lengths()
        if down == up:
            return self._transform_side(t, up)
        sides = [np.array(self._transform_side(t, length)) for length in (up, down)]
        delta, derivative, second_derivative = np.where(t > 0, *sides)
        return delta, derivative, second_derivative

    def _side_lengths(self) -> tuple[float, float]:
        """Return how far delta's range extends below and above independence.

        If independence is a bound, the missing side gets the length of the other.
        """
        down, up = (abs(end - self.independence) for end in self.bounds)
        return down or up, up or down

    def _transform_side(self, t: Array, length: float) -> tuple[Array, Array, Array]:
        """Return `transform` for a side of independence with the given length."""
        low, high = self.finite_bounds()
        if length < np.inf:
            scale, derivative, second_derivative = length + 0 * t, length + 0 * t, 0 * t
        else:
            room = np.maximum((1 - t) * (1 + t), self._stretch / LIMIT / 2)
            scale = self._stretch / room
            derivative = scale * (2 / room - 1)
            second_derivative = scale * t * (8 / room - 2) / room
        delta = np.minimum(np.maximum(self.independence + scale * t, low), high)
        return delta, derivative, second_derivative

    def untransform(self, delta: Array) -> Array:
        """Return the search coordinate t of delta; the inverse of `transform`."""
        excess = delta - self.independence
        if_infinite = 2 * excess / (self._stretch + np.hypot(self._stretch, 2 * excess))
        if_infinite = np.where(np.abs(delta) >= LIMIT, np.sign(delta), if_infinite)
        down, up = (
            if_infinite if length == np.inf else excess / length
            for length in self._side_lengths()
        )
        return up if up is down else np.where(excess > 0, up, down)


class UserFamily(Family):
    """Wraps a user's `Copula`, of which only the cdf and the bounds are known.

    Textbook formulas overflow at a large delta, so the cdf's values are checked, and
    kept within the Frechet bounds.
    """

    # Numerical derivatives lose their digits sooner than closed forms do.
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
        """`LIMIT` if the cdf nears a Frechet bound at each infinite end, else inf.

        Several sizes of delta are tried, since the formula may overflow at large ones.
        """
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
        # Check the user's formula itself where possible: clipping it to the Frechet
        # bounds would hide a delta that is out of range.
        overflows = (
            self.limit < np.inf and abs(delta - self.independence) > _MAY_OVERFLOW
        )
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
            plausible = np.isfinite(value) & (side * (value - u * v) > -1e-9 * highest)
            far = np.abs(delta - self.independence) > _MAY_OVERFLOW
            value = np.where(
                plausible | ~far, value, np.where(side > 0, highest, lowest)
            )
        return np.clip(value, lowest, highest)


def frechet(u: Array, v: Array, sign: Array) -> Array:
    """Return the upper Frechet bound where `sign` is positive, else the lower."""
    return np.where(sign > 0, np.minimum(u, v), np.maximum(u + v - 1, 0))
