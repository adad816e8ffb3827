"""First passages: when an event first holds, after the origin of a forecast.

Let T be the first period ahead in which the event holds. Its distribution follows from
the hazards h_t = P(T = t | T >= t), as a survival curve does::

    P(T = t) = h_t (1 - h_1) ... (1 - h_{t-1})

The hazard is the event's probability one step after a distribution that has been
conditioned on "no event so far". The mean of T solves the linear system of first-step
analysis (Kemeny and Snell, 1960); see `markov.mean_waits`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateList
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates


def passage_probabilities(
    kernel: Kernel,
    filtered: FilteredState,
    future: Covariates,
    grids: Sequence[Array],
    event: Event,
) -> Array:
    """Return P(T <= t) for each period ahead, shape (origins, steps)."""
    origins, steps, _ = future.exog.shape
    start = kernel.distribution(filtered, grids, event)
    # This step refuses grids that are too large, so it comes before the event's table.
    distribution = kernel.advance(start, future.step(0))
    inside = event.table(distribution.grids)
    first_time, survival = np.zeros((origins, steps)), np.ones(origins)
    for h in range(steps):
        # The hazard is summed directly: 1 - P(no event) would lose a tiny one's digits.
        first_time[:, h] = survival * distribution.probability(inside)
        distribution, no_event = kernel.condition(distribution, event=~inside)
        survival *= no_event
        if h + 1 == steps or not np.count_nonzero(survival):
            break
        distribution = kernel.advance(distribution, future.step(h + 1))
    return first_time.cumsum(axis=1).clip(0, 1)


def mean_waits(
    kernel: Kernel[StateList],
    filtered: FilteredState,
    grids: Sequence[Array],
    event: Event,
) -> Array:
    """Return the mean of T from each origin, without covariates.

    The chain is restricted to the states that can be reached before the event. For a
    pair at order 1, whose distributions are tables, use `PairKernel.wait_table`.
    """
    narrowed, filtered, series = kernel.narrow(filtered, sorted(event.codes))
    grids, event = [grids[i] for i in series], event.of(series)
    start = narrowed.distribution(filtered, grids, event)
    origin, first_states, weights = start.state

    # Add the states that one step leads to, until no new one turns up.
    states, count = first_states, 0
    while True:
        # The column of zeros lets a state have no columns at all.
        (_, *columns), place = unique_rows([np.zeros(len(states), int), *states.T])
        states = np.transpose(columns).reshape(place.max() + 1, -1).astype(int)
        if len(states) == count:
            break
        count = len(states)
        markov.check_states(count, "The mean wait")
        from_each = StateList(
            FilteredState.known(states), count, grids, start.representatives
        )
        after = narrowed.advance(from_each, Covariates.none(count))
        hit = event.holds(after.state.states)
        misses = after.state.select(~hit).columns(slice(after.extra_columns, None))
        states = np.vstack([first_states, misses.states, states])

    # `place` now numbers the three blocks of that stack among the distinct states.
    first, targets = np.split(place[:-count], [len(first_states)])
    moves = np.zeros((count, count))
    np.add.at(moves, (misses.origin, targets), misses.weights)
    hits = np.bincount(after.state.origin, after.state.weights * hit, count)
    # An infinite wait from a state of probability 0 must not give NaN.
    waits = np.where(weights > 0, markov.mean_waits(moves, hits)[first], 0)
    return np.bincount(origin, weights * waits)
