"""The penalties that shrinkage adds to the log-likelihood.

Each is 0 in the middle of its parameter's range, and falls without limit towards the
ends. All are given for a shrinkage of 1, and none grows with the sample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.family import LIMIT

# The pseudo-observations at each end of a range. A shrinkage of 2 makes them a half, as
# in Jeffreys' prior.
WEAK = 0.25
# The precision of a standardised slope. A shrinkage of 2 gives a deviation of 2.5.
SLOPE_PRECISION = 0.08

# A function's values, and its first two derivatives.
Curve = tuple[Array, Array, Array]


class Penalty(NamedTuple):
    """The (b, k) terms of a penalty, and their sum's (b, k) score and Hessians."""

    terms: Array
    score: Array
    hessian: Array

    @classmethod
    def separable(cls, terms: Array, first: Array, second: Array) -> Penalty:
        """Return a penalty in which each term depends on its own coordinate alone."""
        finite = np.isfinite(terms)
        first, second = np.where(finite, [first, second], 0)
        return cls(terms, first, second[:, :, None] * np.eye(terms.shape[1]))


def interval_penalty(x: Array, lower: Array | float, upper: Array | float) -> Curve:
    """Return ``WEAK * log(4 u (1 - u))``, where u is x's place in its range, from 0.

    A range with no upper end has ``u = z / (1 + z)`` at a distance z from the lower
    one. With no ends at all, u is the logistic function of x.
    """
    with np.errstate(all="ignore"):
        z, rest, u = x - lower, upper - x, special.expit(x)
        closed = (
            np.log(4 * z * rest / np.subtract(upper, lower) ** 2),
            1 / z - 1 / rest,
            -(z**-2) - rest**-2,
        )
        half_open = (
            np.where(rest > 0, np.log(4 * z / (1 + z) ** 2), -np.inf),
            1 / z - 2 / (1 + z),
            2 / (1 + z) ** 2 - z**-2,
        )
        logit = np.log(4) + special.log_expit(x) + special.log_expit(-x)
        open_ = logit, 1 - 2 * u, -2 * u * (1 - u)
    bounded = np.where(np.less(upper, LIMIT), closed, half_open)
    terms, first, second = WEAK * np.where(np.isfinite(lower), bounded, open_)
    return terms, first, second


def simplex_penalty(p: Array, weight: float) -> Penalty:
    """Return that many pseudo-observations of each of some probabilities."""
    with np.errstate(all="ignore"):
        terms = weight * np.log(p * p.shape[1])
        return Penalty.separable(terms, weight / p, -weight / p**2)
