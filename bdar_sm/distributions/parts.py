"""The parts of a model, each of which declares its own parameters.

A part is a margin, a persistence, a set of lag weights or a coupling. Users see its
*parameters*. The search moves its *coordinates*: a linear function of the parameters,
chosen so that every restriction is a pair of bounds or a fixed sum. For example, the
coordinates of ordered thresholds are the first one and the steps between them.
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

# The search takes a positive coordinate that it scales no lower than this.
SMALLEST = 1e-60


class Parameter(NamedTuple):
    """A parameter's name and range.

    `null` is the value that a summary tests it against, if any is of interest.
    A regression coefficient has the name of its `covariate`, "" for a constant.
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    null: float = np.nan
    covariate: str | None = None


@dataclass
class Region:
    """The feasible regions of b searches; all arrays have shape (b, k).

    Each coordinate stays between `lower` and `upper`. Coordinates that share a `group`
    number, if it is not negative, also keep the weighted sum that they start with.
    Where `floor` is positive, steps multiply the coordinate instead of adding to it,
    and go no lower than that.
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
        """Hold the chosen coordinates at the given values."""
        np.copyto(self.lower, values, where=where)
        np.copyto(self.upper, values, where=where)


class Part:
    """A part whose coordinates are its parameters, each in an interval."""

    # The family whose delta is this part's one parameter, if it is a copula's.
    copula: Family | None = None
    # What a user can do if that family lacks the sign of dependence that the data have.
    two_sided_remedy = ""
    # The name of a last probability that the parameters imply, if there is one.
    implied: str | None = None

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = list(parameters)
        self.slope_names = [p.name for p in parameters if p.covariate]
        self.lower = np.array([p.lower for p in parameters], dtype=float)
        self.upper = np.array([p.upper for p in parameters], dtype=float)
        self.group = np.full(len(parameters), -1)
        # For each coordinate that a search may scale, the least positive value that the
        # parameters can hold; 0 for the others.
        self.floor = np.zeros(len(parameters))
        # coordinates = expand @ params + shift, and params = reduce @ coordinates
        self.expand = self.reduce = np.eye(len(parameters))
        self.shift = np.zeros(len(parameters))
        # A sizeable change in each parameter; and the same where the others may make up
        # for it, which collinear covariates make larger.
        self.units = self.collinear_units = np.ones(len(parameters))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    def fix(self, x: Array, region: Region, values: Array) -> None:
        """Move x into the region and hold the parameters whose value is not NaN."""
        region.pin(~np.isnan(values), values)
        np.clip(x, region.lower, region.upper, out=x)

    def clip(self, x: Array) -> Array:
        """Return one vector of coordinates with any rounding past a bound undone."""
        return x.clip(self.lower, self.upper)

    def infinite(self, x: Array) -> Array:
        """Return the sign of each parameter that stands for infinity, and else 0."""
        return np.zeros((len(x), len(self.parameters)))

    def penalty(self, x: Array) -> Penalty:
        """Return what a shrinkage of 1 adds to the log-likelihood at (b, k) points."""
        return Penalty.separable(*interval_penalty(x, self.lower, self.upper))

    def ranges(self, fixed: Array) -> Array:
        """Return the (k, 2) range of each parameter, given those that are not NaN."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2))

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Return functions that each map (b, k) coordinates to a preferred point.

        A fit reports that point instead if its likelihood is as high. This is how a
        part chooses among estimates that the data cannot tell apart.
        """
        return []

    def at_bound(self, active: Array, fixed: Array) -> Array:
        """Flag the parameters at a bound, given the coordinates' `active` bounds."""
        return active

    def problem(self, x: Array) -> str | None:
        """Say why parameters that are each in range do not go together."""
        return None

    def broken_rule(self, fixed: Array) -> str | None:
        """Return the rule that fixed values break together; NaN marks the free ones."""
        return None


class Simplex(Part):
    """Probabilities that sum to 1, of which the last is implied by the others."""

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
        # The implied probability is a difference from 1, which keeps 16 decimals.
        self.floor = np.where(self.shift, 1e-12, SMALLEST)

    def clip(self, x: Array) -> Array:
        return np.where(self.shift * (x < 1e-14), 0, super().clip(x))

    def penalty(self, x: Array) -> Penalty:
        return simplex_penalty(x, WEAK)

    def fix(self, x: Array, region: Region, values: Array) -> None:
        region[:, :-1].pin(~np.isnan(values), values)
        free = region.lower < region.upper
        left = 1 - np.where(free, 0, region.lower).sum(axis=1, keepdims=True)
        share = np.where(free, np.maximum(x, 1e-300), 0)
        share /= np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
        x[...] = np.where(free, np.maximum(left, 0) * share, region.lower)

    def ranges(self, fixed: Array) -> Array:
        return super().ranges(fixed) * (1 - np.nansum(fixed))

    def at_bound(self, active: Array, fixed: Array) -> Array:
        # When the implied one is 0, the last free one is as large as it can be.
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
