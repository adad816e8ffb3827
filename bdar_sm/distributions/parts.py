"""The parts of a model, each of which declares its own parameters.

Users see *parameters*. The search moves *coordinates*, a linear image of them in
which every restriction is a box or a fixed sum.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array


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


class Regressor(NamedTuple):
    """A covariate's name, and a value in the middle of its range."""

    name: str
    centre: float = 0.0


@dataclass
class Region:
    """Where each of b searches may go; all arrays have shape (b, k).

    Coordinates with the same non-negative `group` keep the sum, each times its
    `weight`, that they start with.
    """

    lower: Array
    upper: Array
    group: Array
    weight: Array

    def __getitem__(self, key: Array | slice | tuple[slice, slice]) -> Region:
        return Region(
            self.lower[key], self.upper[key], self.group[key], self.weight[key]
        )

    def pin(self, where: Array, values: Array | float) -> None:
        """Hold the chosen coordinates at the given values."""
        np.copyto(self.lower, values, where=where)
        np.copyto(self.upper, values, where=where)


class Part:
    """A part whose coordinates are its parameters, each in an interval."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = list(parameters)
        self.lower = np.array([p.lower for p in parameters], dtype=float)
        self.upper = np.array([p.upper for p in parameters], dtype=float)
        self.group = np.full(len(parameters), -1)
        # coordinates = expand @ params + shift, and params = reduce @ coordinates
        self.expand = self.reduce = np.eye(len(parameters))
        self.shift = np.zeros(len(parameters))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    def fix(self, x: Array, region: Region, values: Array) -> None:
        """Move x into the region and hold the parameters whose value is not NaN."""
        region.pin(~np.isnan(values), values)
        np.clip(x, region.lower, region.upper, out=x)

    def ranges(self, fixed: Array) -> Array:
        """Return the (k, 2) range of each parameter, given those that are not NaN."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2))

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Return functions that propose points to report wherever they fit as well."""
        return []

    def at_bound(self, active: Array, fixed: Array) -> Array:
        """Return the parameters at a bound, given the coordinates that are."""
        return active

    def problem(self, x: Array) -> str | None:
        """Say why parameters that are each in range do not go together."""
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


class Regression(Part):
    """A part whose first `constants` parameters are followed by slopes, if any.

    The coordinates hold the constants at the covariates' centre. At 0, a calendar year
    would make them huge and almost collinear with its slope.
    """

    def _centre(
        self, constants: int, covariates: Sequence[Regressor], sign: int
    ) -> None:
        """Move the constants; a constant at 0 is ``sign * centre @ slopes`` higher."""
        self.centre = np.array([covariate.centre for covariate in covariates])
        self.slopes = slice(constants, constants + len(covariates))
        # Maps the parameters to the same with their constants at the centre.
        self.centred = np.eye(self.size)
        self.centred[:constants, self.slopes] = -sign * self.centre
        self.expand = self.expand @ self.centred
        self.reduce = (2 * np.eye(self.size) - self.centred) @ self.reduce

    def index(self, x: Array, design: Array) -> Array:
        """Return the slopes' share of the linear index, for one vector x."""
        return (design - self.centre) @ x[self.slopes]

    def columns(self, design: Array) -> Array:
        """Return the (k + 1, n) matrix of a constant and the centred design."""
        return np.vstack([np.ones(len(design)), (design - self.centre).T])

    def fix(self, x: Array, region: Region, values: Array) -> None:
        if not len(self.centre):
            return super().fix(x, region, values)
        constants = self.slopes.start
        super().fix(
            x, region, np.where(np.arange(self.size) < constants, np.nan, values)
        )
        for row in np.flatnonzero(~np.isnan(values[:, :constants]).all(axis=1)):
            first, *later = np.flatnonzero(~np.isnan(values[row, :constants])).tolist()
            # A fixed constant is a fixed sum of coordinates, slopes included.
            x[row, 0] += values[row, first] - self.reduce[first] @ x[row]
            inside = self.reduce[first] != 0
            region.group[row, inside], region.weight[row, inside] = (
                0,
                self.reduce[first, inside],
            )
            # Each later threshold fixes the sum of the steps since the one before.
            for before, i in itertools.pairwise([first, *later]):
                steps = x[row, before + 1 : i + 1] + 1e-9
                x[row, before + 1 : i + 1] = (
                    (values[row, i] - values[row, before]) * steps / steps.sum()
                )
                region.group[row, before + 1 : i + 1] = i
        return None


def slopes(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare one regression coefficient for each covariate."""
    return [
        Parameter(f"{symbol}[{_qualified(series, name)}]", null=0.0, covariate=name)
        for name, _ in covariates
    ]


def regression(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare a constant, then a coefficient for each covariate."""
    constant = Parameter(f"{symbol}[{_qualified(series, 'const')}]", covariate="")
    return [constant, *slopes(symbol, series, covariates)]


def _qualified(series: str, name: str) -> str:
    return f"{series}:{name}" if series else name
