"""Stationary distributions, moments and waiting times of finite Markov chains.

Throughout, `matrix` is an (n, n) transition matrix P, from the row's state to the
column's, and pi is its stationary distribution. The formulas are the standard ones
(Kemeny and Snell, 1960).
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS, TooLargeError

# An estimated probability of a move that is below this is taken to be 0. It was not
# tuned: it lies far above the 1e-12 at which the search stops short of phi = 1, and far
# below what a sample could tell from 0.
NEVER_MOVES = 1e-7


def check_states(count: float, what: str) -> None:
    """Refuse a chain whose transition matrix is too large to solve with."""
    if count > LIMITS["chain states"]:
        raise TooLargeError(
            f"{what} needs a Markov chain of {count:,.0f} states, and the limit is "
            f"{LIMITS['chain states']:,}. Use forecast() or first_passage(), or a "
            "model with fewer states or lags."
        )


def mixes(matrix: Array) -> bool:
    """Say whether a chain has just one stationary distribution."""
    # P - I has a singular value of 0 for each closed class of states.
    singular_values = np.linalg.svd(matrix - np.eye(len(matrix)), compute_uv=False)
    return len(matrix) == 1 or bool(singular_values[-2] > NEVER_MOVES)


def stationary(matrix: Array) -> Array:
    """Return the stationary distribution of a chain that `mixes`.

    Adding sum(pi) / n = 1 / n to each equation of pi = P' pi gives the regular system
    (I - P' + 1 / n) pi = 1 / n, where 1 / n is added to every entry.
    """
    n = len(matrix)
    pi = np.linalg.solve(np.eye(n) - matrix.T + 1 / n, np.full(n, 1 / n))
    # A state that nothing leads to gets exactly 0, and not a rounding error.
    pi = pi.clip(0) * matrix.any(axis=0)
    return pi / pi.sum()


def mean_waits(moves: Array, hits: Array) -> Array:
    """Return the mean number of steps until an event, from each of n states.

    A step from state i brings the event with the probability ``hits[i]``, and leads to
    state j without it with the probability ``moves[i, j]``. So the waits w solve
    w = 1 + moves w. A wait is infinite if the event may never happen.

    The system is solved by state reduction, as Grassmann, Taksar and Heyman (1985) do
    for the stationary distribution. That is Gaussian elimination in which the pivot
    1 - moves[i, i] is found as the sum of the other probabilities. Nothing is
    subtracted, so a chain that almost never moves keeps its digits.
    """
    never_hits = ~_leads_to(moves, hits > 0)
    finite = np.flatnonzero(~_leads_to(moves, never_hits))
    # The columns are the mean time of a step, the event, and then the states.
    table = np.column_stack(
        [np.ones(len(finite)), hits[finite], moves[np.ix_(finite, finite)]]
    )
    for i in reversed(range(len(finite))):
        row = table[i, : i + 2]
        row /= row[1:].sum()
        if (entering := np.flatnonzero(table[:i, i + 2])).size:
            table[entering, : i + 2] += table[entering, i + 2, None] * row
    waits = np.full(len(hits), np.inf)
    for i, state in enumerate(finite):
        waits[state] = table[i, 0] + table[i, 2 : i + 2] @ waits[finite[:i]]
    return waits


def _leads_to(moves: Array, targets: Array) -> Array:
    """Flag the states from which a flagged target can be reached, targets included."""
    reached, newest = targets.copy(), targets
    while newest.any():
        newest = moves[:, newest].any(axis=1) & ~reached
        reached |= newest
    return reached


def autocovariances(matrix: Array, values: Array, nlags: int) -> Array:
    """Return the autocovariances of k functions of the state, in the stationary chain.

    `values` has the shape (k, n). Entry [h, r, s] of the result is the covariance of
    function r with function s, h steps before.
    """
    pi = stationary(matrix)
    centred = values - values @ pi[:, None] / pi.sum()
    earlier = centred * pi
    covariances = np.empty((nlags + 1, len(values), len(values)))
    for lag in range(nlags + 1):
        covariances[lag] = centred @ earlier.T
        earlier = earlier @ matrix
    return covariances
