"""Elementary functions on the log scale, accurate where the plain forms underflow.

Probabilities far in a tail are held as logits, because a logit keeps its digits near
both 0 and 1. For ``p = expit(x)``, ``log(p) = -softplus(-x)`` and
``log(1 - p) = -softplus(x)``.

Several functions switch to a first-order form below -37. There ``exp(x)`` is less than
1e-16, so that form is exact in double precision. See Maechler (2012), "Accurately
computing log(1 - exp(-|a|))".
"""

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array

# A finite stand-in for an infinite logit or log. Multiplying it by 0 gives 0, where
# infinity would give NaN.
FAR = 1e30


def softplus(x: Array) -> Array:
    """Return ``log(1 + exp(x))``."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def log_softplus(x: Array) -> Array:
    """Return ``log(log(1 + exp(x)))``."""
    return np.where(x < -37, x, np.log(softplus(np.maximum(x, -37))))


def log_saturation(log_x: Array) -> Array:
    """Return ``log(1 - exp(-x))`` from ``log(x)``."""
    x = np.exp(np.clip(log_x, -37, 700))
    return np.where(log_x < -37, log_x, np.log(-np.expm1(-x)))


def log_expm1(log_x: Array) -> Array:
    """Return ``log(exp(x) - 1)`` from ``log(x)``; x is capped to avoid overflow."""
    return np.exp(np.minimum(log_x, 200)) + log_saturation(log_x)


def log_interval(low: Array, high: Array) -> Array:
    """Return ``log(expit(high) - expit(low))``, without cancellation.

    The difference equals ``(1 - exp(low - high)) * expit(high) * expit(-low)``. The log
    of an empty interval is very low, but finite.
    """
    width = np.maximum(-np.expm1(-np.abs(high - low)), 1e-100)
    return np.log(width) - softplus(-high) - softplus(low)


def probit(logit: Array) -> Array:
    """Return the normal quantile of ``expit(logit)``."""
    return -np.sign(logit) * special.ndtri_exp(-softplus(np.abs(logit)))
