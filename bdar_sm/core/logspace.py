"""Elementary functions on the log scale, accurate where the plain forms underflow."""

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array

# Stands for an infinite logit, so that a zero coefficient still cancels it.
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
    """Return ``log(exp(x) - 1)`` from ``log(x)``."""
    return np.exp(np.minimum(log_x, 200)) + log_saturation(log_x)


def log_interval(low: Array, high: Array) -> Array:
    """Return ``log(expit(high) - expit(low))``, without cancellation."""
    width = np.maximum(-np.expm1(-np.abs(high - low)), 1e-100)
    return np.log(width) - softplus(-high) - softplus(low)


def probit(logit: Array) -> Array:
    """Return the normal quantile of ``expit(logit)``."""
    return -np.sign(logit) * special.ndtri_exp(-softplus(np.abs(logit)))
