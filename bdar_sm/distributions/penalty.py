"""The penalties that shrinkage adds to the log-likelihood.

Each is the log density of a weakly informative prior, up to a constant, so the
penalised estimate is a posterior mode. It is 0 in the middle of its parameter's range,
tends to -inf at the ends, and does not grow with the sample. The functions here give
the penalty for ``shrinkage=1``, and it is proportional to the shrinkage.

- m probabilities p have the symmetric Dirichlet penalty ``weight * sum(log(m * p))``.
  It acts like `weight` further observations of each outcome.
- A parameter in an interval has the beta penalty ``WEAK * log(4 * u * (1 - u))``, where
  u is its position from 0 to 1.
- A slope has the normal, or ridge, penalty ``-SLOPE_PRECISION * (slope * sd)**2 / 2``,
  where sd is its covariate's standard deviation; see `Regression.penalty`.

The constants were not tuned. They make ``shrinkage=2`` match customary weak priors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.family import LIMIT

# The pseudo-observations at each end of a range. A shrinkage of 2 makes them a half, as
# in Jeffreys' prior for a log odds.
WEAK = 0.25
# The prior precision of a standardised slope. A shrinkage of 2 gives a standard
# deviation of 2.5, the scale that Gelman, Jakulin, Pittau and Su (2008) give their
# prior.
SLOPE_PRECISION = 0.08

# A function's values, and its first two derivatives.
Curve = tuple[Array, Array, Array]


class Penalty(NamedTuple):
    """A penalty at b points: its (b, k) terms, and their sum's score and Hessian."""

    terms: Array
    score: Array
    hessian: Array

    @classmethod
    def separable(cls, terms: Array, first: Array, second: Array) -> Penalty:
        """Return a penalty whose terms each depend on one coordinate.

        `first` and `second` are the terms' (b, k) derivatives. Those of an infinite
        term are set to 0.
        """
        finite = np.isfinite(terms)
        first, second = np.where(finite, [first, second], 0)
        return cls(terms, first, second[:, :, None] * np.eye(terms.shape[1]))


def interval_penalty(x: Array, lower: Array | float, upper: Array | float) -> Curve:
    """Return ``WEAK * log(4 u (1 - u))`` and its first two derivatives by x.

    u is x's position in its range. It is linear in x between two finite bounds. With no
    upper bound it is ``d / (1 + d)``, for ``d = x - lower``. With no bounds at all it
    is ``expit(x)``.
    """
    with np.errstate(all="ignore"):
        d, to_upper, u = x - lower, upper - x, special.expit(x)
        closed = (
            np.log(4 * d * to_upper / np.subtract(upper, lower) ** 2),
            1 / d - 1 / to_upper,
            -(d**-2) - to_upper**-2,
        )
        half_open = (
            np.where(to_upper > 0, np.log(4 * d / (1 + d) ** 2), -np.inf),
            1 / d - 2 / (1 + d),
            2 / (1 + d) ** 2 - d**-2,
        )
        logistic = np.log(4) + special.log_expit(x) + special.log_expit(-x)
        unbounded = logistic, 1 - 2 * u, -2 * u * (1 - u)
    bounded = np.where(np.less(upper, LIMIT), closed, half_open)
    terms, first, second = WEAK * np.where(np.isfinite(lower), bounded, unbounded)
    return terms, first, second


def simplex_penalty(p: Array, weight: float) -> Penalty:
    """Return the Dirichlet penalty of (b, m) probabilities."""
    with np.errstate(all="ignore"):
        terms = weight * np.log(p * p.shape[1])
        return Penalty.separable(terms, weight / p, -weight / p**2)
