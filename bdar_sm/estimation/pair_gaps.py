"""The hidden states of a pair across missing values.

Each builder takes n incomplete transitions and describes one series' side of them,
as (n, s, s) arrays from hidden state to hidden state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.pair_cells import ANY


class Side(NamedTuple):
    """One series' share of the edges; see `Moves`. `previous` is the state left."""

    valid: Array
    value: Array
    keep: Array
    draw: Array
    previous: Array


def lumped(before: Array, now: Array, target: Array) -> Side:
    """Describe a series whose missing value matters only if it is the next one seen.

    State 0 holds the probability of the data so far. State 1 holds that of the data
    with the missing value equal to `target`. So two states serve any number of
    values, counts included.
    """
    n, hidden = len(now), now == MISSING
    valid, keep, draw = np.zeros((3, n, 2, 2), dtype=bool)
    value = np.full((n, 2, 2), ANY)
    valid[:, 0, 0], value[:, 0, 0], keep[:, 0, 0] = True, now, hidden | (before == now)
    valid[:, 0, 1] = hidden & (target != MISSING)
    value[:, 0, 1], keep[:, 0, 1] = target, before == target
    draw[:, 0] = keep[:, 1] = True
    valid[np.arange(n), 1, hidden.astype(int)] = (before == MISSING) & (
        target != MISSING
    )
    return Side(valid, value, keep, draw, np.zeros_like(value))


def listed(before: Array, now: Array, states: Array) -> Side:
    """Describe a series whose missing value matters in full, as under feedback."""
    if (before != MISSING).all() and (now != MISSING).all():
        states = states[:1]
    # A known value takes the first place; any place leads on from a known value.
    previous, value = (
        np.where((z == MISSING)[:, None], states, z[:, None]) for z in (before, now)
    )
    reachable = (now == MISSING)[:, None] | (np.arange(len(states)) == 0)
    valid, value, previous = np.broadcast_arrays(
        reachable[:, None], value[:, None], previous[:, :, None]
    )
    return Side(valid, value, previous == value, np.ones_like(valid), previous)


def combine(first: Side, second: Side) -> tuple[Array, Side]:
    """Return the valid edges of the pair, (n, s, s), and both sides of each."""
    valid = first.valid[:, :, None, :, None] & second.valid[:, None, :, None, :]
    n, i1, i2, j1, j2 = np.nonzero(valid)
    states = first.valid.shape[1] * second.valid.shape[1]
    sides = (
        np.array([a[n, i1, j1], b[n, i2, j2]])
        for a, b in zip(first, second, strict=True)
    )
    return valid.reshape(-1, states, states), Side(*sides)
