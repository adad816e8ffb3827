"""How well forecast distributions agree with what was observed.

`probabilities` has a row for each observation and a column for each state in order,
and `outcome` is the column of what was observed.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array

SCORES = ("rps", "log", "brier", "hit_rate")
# The log score counts a smaller probability as this, so that one surprise is finite.
FLOOR = 1e-6


def scores(probabilities: Array, outcome: Array) -> Array:
    """Return each forecast's `SCORES`, shape (n, 4)."""
    errors = probabilities - (outcome[:, None] == np.arange(probabilities.shape[1]))
    chance = probabilities[np.arange(len(outcome)), outcome]
    return np.column_stack(
        [
            np.sum(errors.cumsum(axis=1) ** 2, axis=1),
            -np.log(np.clip(chance, FLOOR, 1)) + 0.0,
            np.sum(errors**2, axis=1),
            probabilities.argmax(axis=1) == outcome,
        ]
    )


def cdf_steps(probabilities: Array, outcome: Array) -> tuple[Array, Array]:
    """Return the cdf just below each outcome, and the outcome's probability."""
    rows = np.arange(len(outcome))
    chance = probabilities[rows, outcome]
    return probabilities.cumsum(axis=1)[rows, outcome] - chance, chance


def pit_histogram(probabilities: Array, outcome: Array, bins: int) -> Array:
    """Return the non-randomised histogram of the probability integral transform.

    Each observation is spread evenly over its step of the cdf. The heights are
    densities, so a calibrated model has 1 in every bin.
    """
    below, chance = cdf_steps(probabilities, outcome)
    inner = np.arange(1, bins)[:, None] / bins
    shares = np.clip((inner - below) / np.maximum(chance, 1e-300), 0, 1).mean(axis=1)
    return bins * np.diff([0, *shares, 1])


def quantile_residuals(probabilities: Array, outcome: Array, uniforms: Array) -> Array:
    """Return normal scores of uniform draws from each observation's step of the cdf."""
    below, chance = cdf_steps(probabilities, outcome)
    return special.ndtri(np.clip(below + chance * uniforms, 1e-15, 1 - 1e-15))
