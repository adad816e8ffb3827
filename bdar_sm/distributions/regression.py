"""Parts whose parameters include the coefficients of covariates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Parameter, Part, Region
from bdar_sm.distributions.penalty import SLOPE_PRECISION, Penalty, interval_penalty


class Regressor(NamedTuple):
    """A covariate's name, and where its values lie.

    `centre` is a value in the middle, and `spread` a typical distance from there.
    `inflation` is the factor by which collinearity with the other covariates widens its
    standard error. For the last state of a series, `lag_of` is that series' number.
    The penalty of shrinkage uses the `mean` and the standard `deviation`.
    """

    name: str
    centre: float = 0.0
    spread: float = 1.0
    inflation: float = 1.0
    mean: float = 0.0
    deviation: float = 1.0
    lag_of: int | None = None


class Regression(Part):
    """A part whose first `constants` parameters are followed by slopes, if any.

    The coordinates belong to standardised covariates, so the search takes the same path
    whatever a covariate's unit and origin. Otherwise a calendar year, say, would make
    the constants huge and almost collinear with its slope.
    """

    def _standardise(
        self, constants: int, covariates: Sequence[Regressor], sign: int
    ) -> None:
        """Define the coordinates, whose constants are at the covariates' centre.

        The constant that users see, at covariates of 0, is higher by
        ``sign * centre @ slopes``.
        """
        self.centre, self.spread, inflation, self.mean, self.deviation = np.reshape(
            [
                (c.centre, c.spread, c.inflation, c.mean, c.deviation)
                for c in covariates
            ],
            (-1, 5),
        ).T
        self.slopes = slopes = slice(constants, constants + len(covariates))
        forth, back = np.eye(self.size), np.eye(self.size)
        forth[:constants, slopes] = -sign * self.centre
        forth[slopes, slopes] = np.diag(self.spread)
        back[:constants, slopes] = sign * self.centre / self.spread
        back[slopes, slopes] = np.diag(1 / self.spread)
        self.expand, self.reduce = self.expand @ forth, back @ self.reduce
        self.units = np.abs(back).sum(axis=1)
        back[:, slopes] *= inflation
        self.collinear_units = np.abs(back).sum(axis=1)

    def penalty(self, x: Array) -> Penalty:
        terms, score, hessian = self._level_penalty(x)
        precision = np.zeros(self.size)
        precision[self.slopes] = SLOPE_PRECISION * (self.deviation / self.spread) ** 2
        return Penalty(
            terms - precision * x**2 / 2,
            score - precision * x,
            hessian - np.diag(precision),
        )

    def _level_penalty(self, x: Array) -> Penalty:
        """Return the penalty on all but the slopes, at the covariates' means."""
        shift = np.eye(self.size)
        shift[0, self.slopes] = (self.mean - self.centre) / self.spread
        curve = np.array(interval_penalty(x @ shift.T, self.lower, self.upper))
        curve[:, :, self.slopes] = 0
        terms, score, hessian = Penalty.separable(*curve)
        return Penalty(terms, score @ shift, shift.T @ hessian @ shift)

    def index(self, x: Array, design: Array) -> Array:
        """Return the slopes' share of the linear index, for one vector x."""
        return (design - self.centre) @ (x[self.slopes] / self.spread)

    def columns(self, design: Array) -> Array:
        """Return the (k + 1, n) matrix of a constant and the standardised design."""
        standardised = (design - self.centre) / self.spread
        return np.vstack([np.ones(len(design)), standardised.T])

    def fix(self, x: Array, region: Region, values: Array) -> None:
        if not len(self.centre):
            return super().fix(x, region, values)
        constants = self.slopes.start
        held = values.copy()
        held[:, :constants] = np.nan
        held[:, self.slopes] *= self.spread
        super().fix(x, region, held)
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
