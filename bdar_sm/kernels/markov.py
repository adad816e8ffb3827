"""Long-run laws and waiting times of finite Markov chains."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS

# An estimated chance of a move that is below this stands for 0.
NEVER_MOVES = 1e-7


def check_states(count: float, what: str) -> None:
    """Refuse a chain whose transition matrix is too large to solve with."""
    if count > LIMITS["chain states"]:
        raise ValueError(
            f"{what} needs a Markov chain of {count:,.0f} states, and the limit is "
            f"{LIMITS['chain states']:,}. Use forecast() or first_passage(), or a "
            "model with fewer states or lags."
        )


def mixes(matrix: Array) -> bool:
    """Say whether a chain has just one stationary law."""
    # Each closed set of states gives this matrix a singular value of 0.
    values = np.linalg.svd(matrix - np.eye(len(matrix)), compute_uv=False)
    return len(matrix) == 1 or bool(values[-2] > NEVER_MOVES)


def stationary(matrix: Array) -> Array:
    """Return the stationary law of a chain that `mixes`."""
    size = len(matrix)
    law = np.linalg.solve(np.eye(size) - matrix.T + 1 / size, np.full(size, 1 / size))
    law = law.clip(0) * matrix.any(axis=0)
    return law / law.sum()


def mean_waits(moves: Array, hits: Array) -> Array:
    """Return the mean number of steps until an event, from each of n states.

    A step brings the event with the chances `hits`, and otherwise leads to another
    state by the (n, n) `moves`. The wait is infinite if the event may never happen.

    States are removed one by one, as Grassmann, Taksar and Heyman do for the stationary
    law. Nothing is subtracted, so a chain that almost never moves keeps its digits.
    """
    endless = _leads_to(moves, ~_leads_to(moves, hits > 0))
    rest = np.flatnonzero(~endless)
    table = np.column_stack([np.ones(len(rest)), hits[rest], moves[np.ix_(rest, rest)]])
    for i in reversed(range(len(rest))):
        row = table[i, : i + 2]
        row /= row[1:].sum()
        if (entering := np.flatnonzero(table[:i, i + 2])).size:
            table[entering, : i + 2] += table[entering, i + 2, None] * row
    waits = np.full(len(hits), np.inf)
    for i, state in enumerate(rest):
        waits[state] = table[i, 0] + table[i, 2 : i + 2] @ waits[rest[:i]]
    return waits


def _leads_to(moves: Array, flags: Array) -> Array:
    """Flag the states from which some flagged one can be reached."""
    flags, new = flags.copy(), flags
    while new.any():
        new = moves[:, new].any(axis=1) & ~flags
        flags |= new
    return flags


def mean_spells(matrix: Array, law: Array, values: Array, count: int) -> Array:
    """Return the mean time for which a function of the state keeps each of its values.

    `law` is stationary. A value that does not occur in the long run gets NaN.
    """
    leaving = (matrix * (values[:, None] != values)).sum(axis=1)
    time, exits = (np.bincount(values, z, count) for z in (law, law * leaving))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(time > 1e-12, time / exits, np.nan)


def autocovariances(matrix: Array, law: Array, values: Array, nlags: int) -> Array:
    """Return the covariances of (k, states) values with those some steps before."""
    centred = values - values @ law[:, None] / law.sum()
    earlier = centred * law
    covariances = np.empty((nlags + 1, len(values), len(values)))
    for lag in range(nlags + 1):
        covariances[lag] = centred @ earlier.T
        earlier = earlier @ matrix
    return covariances
