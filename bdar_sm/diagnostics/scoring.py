"""Proper scoring rules and calibration checks for forecasts of discrete states.

Throughout, `probabilities` has shape (n, states), with the states in order, and
`outcome`, shape (n,), has the column of the state that occurred. In the formulas, p is
a forecast's pmf, F its cdf, and y the outcome.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array

SCORES = ("rps", "log", "brier", "hit_rate")
# The log score counts a smaller probability as this, so that one impossible outcome
# does not make the mean infinite. It is a convention, which the summary states.
FLOOR = 1e-6


def scores(probabilities: Array, outcome: Array) -> Array:
    """Return each forecast's `SCORES`, shape (n, 4).

    - The ranked probability score (Epstein, 1969) is the sum of (F(k) - 1[y <= k])^2
      over the states k. It is not divided by their number.
    - The log score is -log p(y).
    - The Brier (1950) score is the sum of (p(k) - 1[y = k])^2.
    - The hit rate is 1 if y is the most probable state, or the lowest of several.
    """
    errors = probabilities - (outcome[:, None] == np.arange(probabilities.shape[1]))
    p_outcome = probabilities[np.arange(len(outcome)), outcome]
    return np.column_stack(
        [
            np.sum(errors.cumsum(axis=1) ** 2, axis=1),
            -np.log(np.clip(p_outcome, FLOOR, 1)) + 0.0,  # turns -0.0 into 0.0
            np.sum(errors**2, axis=1),
            probabilities.argmax(axis=1) == outcome,
        ]
    )


def cdf_steps(probabilities: Array, outcome: Array) -> tuple[Array, Array]:
    """Return F(y - 1) and p(y): where the cdf's step at y begins, and its height."""
    rows = np.arange(len(outcome))
    p_outcome = probabilities[rows, outcome]
    return probabilities.cumsum(axis=1)[rows, outcome] - p_outcome, p_outcome


def pit_histogram(probabilities: Array, outcome: Array, bins: int) -> Array:
    """Return the non-randomised histogram of the probability integral transform.

    Following Czado, Gneiting and Held (2009), each observation is spread evenly from
    F(y - 1) to F(y). The heights are densities, so a calibrated model has about 1 in
    every bin.
    """
    below, p_outcome = cdf_steps(probabilities, outcome)
    edges = np.arange(1, bins)[:, None] / bins
    mean_cdf = np.clip((edges - below) / np.maximum(p_outcome, 1e-300), 0, 1).mean(
        axis=1
    )
    return bins * np.diff([0, *mean_cdf, 1])


def quantile_residuals(probabilities: Array, outcome: Array, uniforms: Array) -> Array:
    """Return the randomised quantile residuals of Dunn and Smyth (1996).

    They are the normal quantiles of F(y - 1) + u p(y), for `uniforms` u of shape (n,).
    Under the true model, they are independent and standard normal.
    """
    below, p_outcome = cdf_steps(probabilities, outcome)
    return special.ndtri(np.clip(below + p_outcome * uniforms, 1e-15, 1 - 1e-15))
