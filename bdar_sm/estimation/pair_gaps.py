"""The hidden states of a pair across missing values.

An *edge* leads from one of s hidden states to another. `lumped` and `listed` each take
n incomplete transitions, and describe one series' edges in them as (n, s, s) arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.pair_cells import ANY


class Edges(NamedTuple):
    """What a series does on each edge, as in `Moves`, from the state `previous`."""

    valid: Array
    value: Array
    keep: Array
    draw: Array
    previous: Array


def lumped(before: Array, now: Array, target: Array) -> Edges:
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
    return Edges(valid, value, keep, draw, np.zeros_like(value))


def listed(before: Array, now: Array, states: Array) -> Edges:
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
    return Edges(valid, value, previous == value, np.ones_like(valid), previous)


def combine(series: Sequence[Edges]) -> tuple[Array, Edges]:
    """Combine each series' edges into those between the joint hidden states.

    Return flags of the valid ones, shape (n, s, s), and what each series does on each
    valid one, as arrays of shape (series, edges).
    """
    k = len(series)
    valid = np.ones((), dtype=bool)
    for i, edges in enumerate(series):
        others = [1 + side + j for side in (0, k) for j in range(k) if j != i]
        valid = valid & np.expand_dims(edges.valid, others)
    n, *places = np.nonzero(valid)
    fields = (
        np.array([z[n, places[i], places[k + i]] for i, z in enumerate(field)])
        for field in zip(*series, strict=True)
    )
    states = math.prod(edges.valid.shape[1] for edges in series)
    return valid.reshape(-1, states, states), Edges(*fields)
