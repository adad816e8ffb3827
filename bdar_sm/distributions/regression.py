"""Parts whose parameters include the coefficients of covariates, and their link.

As in a generalised linear model (McCullagh and Nelder, 1989), covariates act through a
linear index, ``constant + design @ slopes``. A `Link` turns that into the *natural
parameter* of the part: the log odds of a probability, or the log of a count's mean.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node
from bdar_sm.distributions.parts import Parameter, Part, Region
from bdar_sm.distributions.penalty import SLOPE_PRECISION, Penalty, interval_penalty


class Regressor(NamedTuple):
    """A covariate's name, and a summary of its values.

    Attributes
    ----------
    name : str
    centre, spread : float
        A value in the middle, and a typical distance from it. They standardise the
        covariate for the search.
    inflation : float
        The factor by which collinearity with the other covariates widens the standard
        error of its slope.
    mean, deviation : float
        Its mean and standard deviation, which the penalty of shrinkage uses.
    lag_of : int or None
        If the covariate is the last state of a series, the number of that series.
    """

    name: str
    centre: float = 0.0
    spread: float = 1.0
    inflation: float = 1.0
    mean: float = 0.0
    deviation: float = 1.0
    lag_of: int | None = None


class Link:
    """The map from a linear index to the natural parameter, and back.

    This is the canonical link, under which they are equal: the logit link for
    probabilities, and the log link for counts. It is the only place that says so. All
    other code works with the natural parameter, so any `expit` there converts log odds
    and is no choice of link.

    Another link is a subclass. For ``P = F(index)``, with a distribution F that is
    symmetric about 0, the natural parameter is ``log(F(index) / F(-index))``.
    """

    def natural(self, index: Array) -> Array:
        """Return the natural parameter at a linear index, which may be infinite."""
        return index

    def natural_node(self, index: Node) -> Node:
        """Return the same with derivatives."""
        return index

    def index(self, natural: Array) -> Array:
        """Return the linear index that gives a natural parameter."""
        return natural


class Regression(Part):
    """A part whose first parameters are constants or thresholds, followed by slopes.

    The coordinates are the coefficients of standardised covariates, so the search takes
    the same path whatever a covariate's unit and origin. Otherwise a calendar year,
    say, would make the constants huge and almost collinear with its slope.

    A subclass calls `_standardise` at the end of its ``__init__``. A `design` has the
    shape (n, covariates), and holds the covariates as the user gave them.
    """

    link = Link()

    def _standardise(
        self, constants: int, covariates: Sequence[Regressor], sign: int
    ) -> None:
        """Define the coordinates, given the number of leading `constants`.

        Among the coordinates, the constants hold at the covariates' centre. The
        parameters that users see hold at covariates of 0, and are higher by
        ``sign * centre @ slopes``. So `sign` is -1 for an index that adds the slopes'
        terms to a constant, and 1 for one that subtracts them from a threshold.
        """
        self.centre, self.spread, inflation, self.mean, self.deviation = np.reshape(
            [
                (c.centre, c.spread, c.inflation, c.mean, c.deviation)
                for c in covariates
            ],
            (-1, 5),
        ).T
        self.slopes = slopes = slice(constants, constants + len(covariates))
        to_standard, from_standard = np.eye(self.size), np.eye(self.size)
        to_standard[:constants, slopes] = -sign * self.centre
        to_standard[slopes, slopes] = np.diag(self.spread)
        from_standard[:constants, slopes] = sign * self.centre / self.spread
        from_standard[slopes, slopes] = np.diag(1 / self.spread)
        self.expand, self.reduce = (
            self.expand @ to_standard,
            from_standard @ self.reduce,
        )
        self.units = np.abs(from_standard).sum(axis=1)
        from_standard[:, slopes] *= inflation
        self.collinear_units = np.abs(from_standard).sum(axis=1)

    def penalty(self, x: Array) -> Penalty:
        """Return the ridge penalty on the slopes, plus the penalty on the rest."""
        terms, score, hessian = self._level_penalty(x)
        precision = np.zeros(self.size)
        precision[self.slopes] = SLOPE_PRECISION * (self.deviation / self.spread) ** 2
        return Penalty(
            terms - precision * x**2 / 2,
            score - precision * x,
            hessian - np.diag(precision),
        )

    def _level_penalty(self, x: Array) -> Penalty:
        """Return the penalty on all but the slopes.

        The constant is penalised at the covariates' means, so that the penalty does not
        depend on their origin.
        """
        to_means = np.eye(self.size)
        to_means[0, self.slopes] = (self.mean - self.centre) / self.spread
        curve = np.array(interval_penalty(x @ to_means.T, self.lower, self.upper))
        curve[:, :, self.slopes] = 0
        terms, score, hessian = Penalty.separable(*curve)
        return Penalty(terms, score @ to_means, to_means.T @ hessian @ to_means)

    def index(self, x: Array, design: Array) -> Array:
        """Return the slopes' terms of the linear index, for one vector x."""
        return (design - self.centre) @ (x[self.slopes] / self.spread)

    def columns(self, design: Array) -> Array:
        """Return the (1 + covariates, n) matrix of ones and standardised covariates."""
        standardised = (design - self.centre) / self.spread
        return np.vstack([np.ones(len(design)), standardised.T])

    def fix(self, x: Array, region: Region, values: Array) -> None:
        if not len(self.centre):
            super().fix(x, region, values)
            return
        # A fixed slope or shape is one fixed coordinate.
        constants = self.slopes.start
        held = values.copy()
        held[:, :constants] = np.nan
        held[:, self.slopes] *= self.spread
        super().fix(x, region, held)
        is_fixed = ~np.isnan(values[:, :constants])
        for row in np.flatnonzero(is_fixed.any(axis=1)):
            first, *later = np.flatnonzero(is_fixed[row]).tolist()
            # A fixed constant is a fixed weighted sum of coordinates, slopes included.
            weights = self.reduce[first]
            x[row, 0] += values[row, first] - weights @ x[row]
            region.group[row, weights != 0] = 0
            region.weight[row, weights != 0] = weights[weights != 0]
            # Each later fixed threshold fixes the sum of the steps since the last one.
            for previous, i in itertools.pairwise([first, *later]):
                between = slice(previous + 1, i + 1)
                steps = x[row, between] + 1e-9
                total = values[row, i] - values[row, previous]
                x[row, between] = total * steps / steps.sum()
                region.group[row, between] = i


def slope_parameters(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare a slope for each covariate, named as in ``beta[series:covariate]``."""
    return [
        Parameter(f"{symbol}[{_qualified(series, name)}]", null=0.0, covariate=name)
        for name, *_ in covariates
    ]


def regression_parameters(
    symbol: str, series: str, covariates: Sequence[Regressor]
) -> list[Parameter]:
    """Declare a constant, and then a slope for each covariate."""
    constant = Parameter(f"{symbol}[{_qualified(series, 'const')}]", covariate="")
    return [constant, *slope_parameters(symbol, series, covariates)]


def _qualified(series: str, name: str) -> str:
    return f"{series}:{name}" if series else name
