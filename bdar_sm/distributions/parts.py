"""The parts of a model, each of which declares its own parameters.

A part is a margin, a series' draws, a persistence, a set of lag weights or a coupling.
It declares its parameters' names and ranges, and its penalty under shrinkage. A
`Layout` puts the parts of a model end to end, so the search and the summary need to
know none of them.

Users see a part's *parameters*. The search moves its *coordinates*: a linear function
of the parameters, chosen so that every restriction is a pair of bounds or a fixed sum.
For example, the coordinates of ordered thresholds are the first threshold and the steps
between them, which must not be negative.

Coordinates are written x. Their shape is (k,) for one point, or (b, k) for a batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.family import Family
from bdar_sm.distributions.penalty import (
    WEAK,
    Penalty,
    interval_penalty,
    simplex_penalty,
)

# The lowest value to which a search on a log scale takes a probability or a reach. The
# Hessian divides by its square, which is still far from overflowing.
SMALLEST = 1e-60


class Parameter(NamedTuple):
    """A parameter's name and range.

    Attributes
    ----------
    name : str
    lower, upper : float
        The bounds, which an estimate may reach.
    null : float
        The value that a summary tests it against; NaN for no test.
    covariate : str or None
        For a regression coefficient, its covariate's name, or "" for a constant or a
        threshold. None for any other parameter.
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    null: float = np.nan
    covariate: str | None = None


@dataclass
class Region:
    """The feasible regions of b searches. All arrays have the shape (b, k).

    Attributes
    ----------
    lower, upper : ndarray
        Each coordinate's bounds. It is fixed if they are equal.
    group : ndarray of int
        Coordinates with the same number keep the weighted sum that they start with.
        Those with -1 belong to no sum.
    weight : ndarray
        The weights in those sums. Each sum needs a coordinate with the weight 1.
    floor : ndarray or None
        Where it is positive, the coordinate is searched on a log scale, down to this
        value. None if no coordinate is.
    """

    lower: Array
    upper: Array
    group: Array
    weight: Array
    floor: Array | None = None

    def __getitem__(self, key: Array | slice | tuple[slice, slice]) -> Region:
        floor = None if self.floor is None else self.floor[key]
        return Region(
            self.lower[key], self.upper[key], self.group[key], self.weight[key], floor
        )

    def pin(self, where: Array, values: Array | float) -> None:
        """Fix the coordinates that `where` flags at the given values, in place."""
        np.copyto(self.lower, values, where=where)
        np.copyto(self.upper, values, where=where)


class Part:
    """The base of all parts. By default the coordinates are the parameters themselves.

    Attributes
    ----------
    parameters : list of Parameter
    slope_names : list of str
        The names of those that are coefficients of covariates.
    lower, upper, group : ndarray, shape (k,)
        The coordinates' bounds and fixed sums, as in `Region`.
    floor : ndarray, shape (k,)
        For a coordinate that may be searched on a log scale, the least positive value
        that the parameters can represent; 0 for the others.
    expand, shift, reduce : ndarray
        The maps ``x = expand @ params + shift`` and ``params = reduce @ x``.
    units : ndarray
        Each parameter's natural size: for a coefficient, the change that moves the
        linear index by about 1.
    collinear_units : ndarray
        The same, widened by the covariates' collinearity.
    """

    # The copula family, if this part's one parameter is a delta.
    copula: Family | None = None
    # Advice for the user if that family cannot express negative dependence.
    two_sided_remedy = ""
    # The name of a last probability that the parameters imply, if there is one.
    implied: str | None = None

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = list(parameters)
        self.slope_names = [p.name for p in parameters if p.covariate]
        self.lower = np.array([p.lower for p in parameters], dtype=float)
        self.upper = np.array([p.upper for p in parameters], dtype=float)
        self.group = np.full(len(parameters), -1)
        self.floor = np.zeros(len(parameters))
        self.expand = self.reduce = np.eye(len(parameters))
        self.shift = np.zeros(len(parameters))
        self.units = self.collinear_units = np.ones(len(parameters))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    def fix(self, x: Array, region: Region, values: Array) -> None:
        """Fix the parameters whose (b, parameters) `values` are not NaN.

        This narrows the region, and moves the (b, k) points x into it, both in place.
        """
        region.pin(~np.isnan(values), values)
        np.clip(x, region.lower, region.upper, out=x)

    def clip(self, x: Array) -> Array:
        """Return one vector of coordinates, with rounding errors past bounds undone."""
        return x.clip(self.lower, self.upper)

    def infinite(self, x: Array) -> Array:
        """Return the sign of each parameter that stands for infinity, and else 0.

        x has the shape (b, k), and the result (b, parameters).
        """
        return np.zeros((len(x), len(self.parameters)))

    def penalty(self, x: Array) -> Penalty:
        """Return what a shrinkage of 1 adds to the log-likelihood at (b, k) points."""
        return Penalty.separable(*interval_penalty(x, self.lower, self.upper))

    def ranges(self, fixed: Array) -> Array:
        """Return the (parameters, 2) bounds, given the `fixed` values; NaN is free."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2))

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Return functions that each map (b, k) coordinates to a preferred point.

        A fit reports that point instead if its likelihood is as high. This is how a
        part chooses among estimates that the data cannot tell apart.
        """
        return []

    def at_bound(self, active: Array, fixed: Array) -> Array:
        """Flag the (b, parameters) estimates that are at a bound.

        `active` flags the coordinates on a bound, and `fixed` the fixed parameters.
        """
        return active

    def problem(self, x: Array) -> str | None:
        """Say why one point is invalid although each parameter is in range, if so."""
        return None

    def broken_rule(self, fixed: Array) -> str | None:
        """Return any joint rule that `fixed` values break; NaN marks the free ones."""
        return None


class Simplex(Part):
    """Probabilities that sum to 1, of which the last is implied by the others.

    The parameters are all but the last. The coordinates are all of them, with a fixed
    sum. `shift` is 1 at the implied one, and 0 elsewhere.
    """

    def __init__(self, names: Sequence[str], implied: str) -> None:
        super().__init__([Parameter(name, 0.0, 1.0) for name in names])
        size = len(names) + 1
        self.implied = implied
        self.lower, self.upper = np.zeros(size), np.full(size, np.inf)
        self.group = np.zeros(size, dtype=int)
        self.reduce = np.eye(size - 1, size)
        self.expand = self.reduce.T.copy()
        self.expand[-1] = -1
        self.shift = np.eye(size)[-1]
        # The parameters hold the implied probability only as a difference from 1, to
        # about 16 decimals. At 1e-12 it still has four digits.
        self.floor = np.where(self.shift, 1e-12, SMALLEST)

    def clip(self, x: Array) -> Array:
        # An implied probability this small is the rounding error of the others' sum.
        return np.where(self.shift * (x < 1e-14), 0, super().clip(x))

    def penalty(self, x: Array) -> Penalty:
        return simplex_penalty(x, WEAK)

    def fix(self, x: Array, region: Region, values: Array) -> None:
        region[:, :-1].pin(~np.isnan(values), values)
        # The free probabilities share what the fixed ones leave, in proportion to x.
        free = region.lower < region.upper
        remainder = 1 - np.where(free, 0, region.lower).sum(axis=1, keepdims=True)
        share = np.where(free, np.maximum(x, 1e-300), 0)
        share /= np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
        x[...] = np.where(free, np.maximum(remainder, 0) * share, region.lower)

    def ranges(self, fixed: Array) -> Array:
        return super().ranges(fixed) * (1 - np.nansum(fixed))

    def at_bound(self, active: Array, fixed: Array) -> Array:
        # If the implied probability is 0, the last free one is as large as it can be,
        # and is flagged in its place.
        flags = active[:, :-1].copy()
        free = ~flags & ~fixed
        last = free & (np.cumsum(free[:, ::-1], axis=1)[:, ::-1] == 1)
        return flags | (last & active[:, -1:])

    def problem(self, x: Array) -> str | None:
        if x[-1] >= -1e-12:
            return None
        names = ", ".join(p.name for p in self.parameters)
        return f"{names} sum to {1 - x[-1]:.6g}, and may sum to at most 1"

    def broken_rule(self, fixed: Array) -> str | None:
        return "may sum to at most 1" if np.nansum(fixed) > 1 + 1e-12 else None
