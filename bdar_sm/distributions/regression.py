"""Parts whose parameters include the coefficients of covariates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Parameter, Part, Region


class Regressor(NamedTuple):
    """A covariate's name, and a value in the middle of its range.

    If the covariate is the last state of a series, `lag_of` is that series' number.
    """

    name: str
    centre: float = 0.0
    lag_of: int | None = None


class Regression(Part):
    """A part whose first `constants` parameters are followed by slopes, if any.

    The coordinates hold the constants at the covariates' centre. At 0, a calendar year
    would make them huge and almost collinear with its slope.
    """

    def _centre(
        self, constants: int, covariates: Sequence[Regressor], sign: int
    ) -> None:
        """Define the coordinates, whose constants are at the covariates' centre.

        The constant that users see, at covariates of 0, is higher by
        ``sign * centre @ slopes``.
        """
        self.centre = np.array([covariate.centre for covariate in covariates])
        self.slopes = slice(constants, constants + len(covariates))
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


def slope_parameters(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare one regression coefficient for each covariate."""
    return [
        Parameter(f"{symbol}[{_qualified(series, name)}]", null=0.0, covariate=name)
        for name, *_ in covariates
    ]


def regression_parameters(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare a constant, then a coefficient for each covariate."""
    constant = Parameter(f"{symbol}[{_qualified(series, 'const')}]", covariate="")
    return [constant, *slope_parameters(symbol, series, covariates)]


def _qualified(series: str, name: str) -> str:
    return f"{series}:{name}" if series else name
