"""The base class of copula families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bdar_sm.core.arrays import Array

# Stands for an infinite delta: within 1e-12 of the Frechet bound, yet finite.
LIMIT = 1e12
# Margins closer than this to 0 or 1 count as exactly that.
EDGE = 1e-15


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


class Copula(ABC):
    """A one-parameter family of bivariate copulas.

    To add a family, subclass this, set the three attributes and write `cdf`.
    Derivatives and Kendall's tau are then found numerically.

    Attributes
    ----------
    name : str
        The name shown in summaries.
    bounds : tuple of float
        The smallest and the largest delta; either may be infinite.
    independence : float
        The delta at which the copula is ``u * v``, if only as a limit.

    Examples
    --------
    >>> from bdar_sm import Copula
    >>> class FGM(Copula):
    ...     name = "fgm"
    ...     bounds = (-1.0, 1.0)
    ...     independence = 0.0
    ...
    ...     def cdf(self, u, v, delta):
    ...         return u * v * (1 + delta * (1 - u) * (1 - v))
    >>> round(FGM().kendall_tau(0.9), 4)
    0.2
    """

    name: str = "custom"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    independence: float = 0.0

    # Sets the transform below so that it is close to Kendall's tau.
    _stretch = 4.0
    # The closest that the search may come to an end of the transformed range.
    _resolution = 1e-6

    @abstractmethod
    def cdf(self, u: ArrayLike, v: ArrayLike, delta: ArrayLike) -> Array:
        """Return the copula's distribution function.

        Parameters
        ----------
        u, v : array_like
            Probabilities. A subclass needs to handle only values strictly
            between 0 and 1.
        delta : array_like
            The dependence parameter; it broadcasts with `u` and `v`.

        Returns
        -------
        ndarray
        """

    def kendall_tau(self, delta: float) -> float:
        """Return Kendall's tau of the copula itself, before any discretising.

        Parameters
        ----------
        delta : float

        Returns
        -------
        float
        """
        grid = np.linspace(0, 1, 601)
        cdf = self._joint(grid[:, None], grid, np.asarray(delta, dtype=float))
        mass = np.diff(np.diff(cdf, axis=0), axis=1)
        middle = (cdf[1:, 1:] + cdf[:-1, 1:] + cdf[1:, :-1] + cdf[:-1, :-1]) / 4
        return float(4 * np.sum(mass * middle) - 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _joint(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf on the closed square, exact on its edges."""
        inner = self._interior(
            np.clip(u, 1e-300, 1 - 2e-16), np.clip(v, 1e-300, 1 - 2e-16), delta
        )
        plain = (u <= 0) | (v <= 0) | (u >= 1) | (v >= 1) | (delta == self.independence)
        return np.where(plain, u * v, inner)

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf inside the square."""
        # Many formulas are 0 / 0 at independence, which is handled exactly.
        neutral = delta == self.independence
        inward = 0.01 if self.bounds[1] > self.independence else -0.01
        with np.errstate(all="ignore"):
            return np.where(neutral, u * v, self.cdf(u, v, delta + inward * neutral))

    def _partials(self, u: Array, v: Array, delta: Array) -> Partials:
        """Return the cdf and its derivatives inside the square."""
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
        bend = np.empty((3, *point.shape))
        for i, line in enumerate(lines):
            bend[i, i] = (line[2] - 2 * line[1] + line[0]) / step[i] ** 2
        for (i, j), p in planes.items():
            twist = p[2, 2] - p[2, 0] - p[0, 2] + p[0, 0]
            bend[i, j] = bend[j, i] = twist / (4 * step[i] * step[j])
        slope = np.stack([line[2] - line[0] for line in lines]) / (2 * step)
        slope += (bend * (point - centre)).sum(axis=1)
        second = bend[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]]
        return Partials(self._interior(u, v, delta), *slope, *second)

    def _conditional(self, a: Array, b: Array, delta: Array) -> Array:
        """Return the logit of ``P(V <= v | U = u)`` from the logits of u and v."""
        u, v = (np.clip(special.expit(z), EDGE, 1 - EDGE) for z in (a, b))
        return special.logit(np.clip(self._partials(u, v, delta).u, EDGE, 1 - EDGE))

    def _range(self) -> tuple[float, float]:
        """Return the bounds with infinite ones made finite."""
        return max(self.bounds[0], -LIMIT), min(self.bounds[1], LIMIT)

    def _transform(self, t: Array) -> tuple[Array, Array, Array]:
        """Return delta and two derivatives at the search coordinate t in [-1, 1].

        Independence is at 0. Near an infinite end ``1 - |t|`` is proportional to the
        width over which the copula rounds off the kink of the Frechet bound, so the
        ridge that leads to the limit is a straight line.
        """
        down, up = self._reaches()
        if down == up:
            return self._stretched(t, up)
        sides = [np.array(self._stretched(t, reach)) for reach in (up, down)]
        delta, slope, bend = np.where(t > 0, *sides)
        return delta, slope, bend

    def _reaches(self) -> tuple[float, float]:
        """Return how far delta goes below and above independence.

        A side that is closed off gets the length of the other.
        """
        down, up = (abs(end - self.independence) for end in self.bounds)
        return down or up, up or down

    def _stretched(self, t: Array, reach: float) -> tuple[Array, Array, Array]:
        """Return the transform for a side of independence with that length."""
        low, high = self._range()
        if reach < np.inf:
            scale, slope, bend = reach + 0 * t, reach + 0 * t, 0 * t
        else:
            room = np.maximum((1 - t) * (1 + t), self._stretch / LIMIT / 2)
            scale = self._stretch / room
            slope, bend = scale * (2 / room - 1), scale * t * (8 / room - 2) / room
        delta = np.minimum(np.maximum(self.independence + scale * t, low), high)
        return delta, slope, bend

    def _untransform(self, delta: Array) -> Array:
        """Return the search coordinate of delta."""
        excess = delta - self.independence
        far = 2 * excess / (self._stretch + np.hypot(self._stretch, 2 * excess))
        far = np.where(np.abs(delta) >= LIMIT, np.sign(delta), far)
        down, up = (far if r == np.inf else excess / r for r in self._reaches())
        return up if up is down else np.where(excess > 0, up, down)
