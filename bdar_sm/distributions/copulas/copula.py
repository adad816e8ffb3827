"""The class from which users derive a copula family of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from bdar_sm.core.arrays import Array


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
        # tau = 4 E[C(U, V)] - 1 (Nelsen, 2006), summed over a grid of 600 by 600 cells.
        # The tests find an error below 2e-4 at moderate dependence.
        grid = np.linspace(0, 1, 601)
        cdf = self._joint(grid[:, None], grid, np.asarray(delta, dtype=float))
        mass = np.diff(np.diff(cdf, axis=0), axis=1)
        middle = (cdf[1:, 1:] + cdf[:-1, 1:] + cdf[1:, :-1] + cdf[:-1, :-1]) / 4
        return float(4 * np.sum(mass * middle) - 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _joint(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf on the closed unit square.

        On the square's border, and at independence, it is exactly ``u * v``.
        """
        with np.errstate(all="ignore"):  # the values on the border are replaced
            interior = self._interior(
                np.clip(u, 1e-300, 1 - 2e-16), np.clip(v, 1e-300, 1 - 2e-16), delta
            )
        is_product = (
            (u <= 0) | (v <= 0) | (u >= 1) | (v >= 1) | (delta == self.independence)
        )
        return np.where(is_product, u * v, interior)

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        """Return the cdf inside the square."""
        # Many formulas are 0 / 0 at independence. There `cdf` is called with a nearby
        # delta, and its result is replaced.
        independent = delta == self.independence
        inward = 0.01 if self.bounds[1] > self.independence else -0.01
        with np.errstate(all="ignore"):
            return np.where(
                independent, u * v, self.cdf(u, v, delta + inward * independent)
            )
