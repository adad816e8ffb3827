"""The hidden states across missing values, at order 1 with draws that ignore the past.

An *edge* leads from one of s hidden states to another. `_lumped` takes n incomplete
transitions, and describes one series' edges in them as (n, s, s) arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.estimation.gaps.forward import NEVER, Chain, split_by_sample
from bdar_sm.estimation.likelihood.counting import ANY, check_chain, next_seen
from bdar_sm.kernels.rows import Rows


class Edges(NamedTuple):
    """What a series does on each edge, as in `Moves`."""

    valid: Array
    value: Array
    keep: Array
    draw: Array


class Lumped:
    """The edges of the `chained` rows of (series, b, rows) codes.

    `row` has the row that each edge leads to, and `edges` what the series do on it.
    """

    def __init__(self, series: Array, chained: Array, rows: Rows) -> None:
        sides = []
        for now in series:
            following = next_seen(now != MISSING, rows)
            target = np.where(
                following < 0, MISSING, np.take_along_axis(now, following, 1)
            )
            last = np.roll(now, 1, axis=1)
            sides.append(_lumped(last[chained], now[chained], target[chained]))
        check_chain(
            chained.sum(axis=1).max(), 2 ** len(sides), "Use fewer rows with gaps."
        )
        self.chained, (self.valid, self.edges) = chained, _combine(sides)
        self.row = np.nonzero(chained)[1].repeat(self.valid.sum(axis=(1, 2)))

    def chain(self, cell: Array, parameters: int) -> Chain:
        """Return the steps, given each edge's cell."""
        steps = np.full(self.valid.shape, NEVER, dtype=np.int32)
        steps[self.valid] = cell
        return split_by_sample(steps, self.chained, 1)


def _lumped(before: Array, now: Array, target: Array) -> Edges:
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
    return Edges(valid, value, keep, draw)


def _combine(series: Sequence[Edges]) -> tuple[Array, Edges]:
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
