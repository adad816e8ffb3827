"""What is known of a process at the origin of a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows


class FilteredState(NamedTuple):
    """The distribution of the state at each of several forecast origins.

    After a complete row the state is certain; after a gap it has several possible
    values. Row i of `states` is one for the origin numbered ``origin[i]``, with the
    probability ``weights[i]``. Origins are sorted, and each has at least one row.
    """

    origin: Array
    states: Array
    weights: Array

    @classmethod
    def known(cls, states: Array) -> FilteredState:
        """Return one certain state for each origin."""
        return cls(np.arange(len(states)), states, np.ones(len(states)))

    @classmethod
    def merge(cls, pieces: Sequence[FilteredState]) -> FilteredState:
        """Join pieces that describe different origins."""
        origin, states, weights = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(origin, kind="stable")
        return cls(origin[order], states[order], weights[order])

    @classmethod
    def product(cls, laws: Sequence[FilteredState]) -> FilteredState:
        """Join the laws of independent series, at the same origins."""
        joint = laws[0]
        for law in laws[1:]:
            bounds = np.searchsorted(law.origin, np.arange(law.size + 1))
            times = np.diff(bounds)[joint.origin]
            left = np.repeat(np.arange(len(times)), times)
            right = (
                np.arange(len(left)) + (bounds[joint.origin + 1] - times.cumsum())[left]
            )
            states = np.hstack([joint.states[left], law.states[right]])
            joint = cls(
                joint.origin[left], states, joint.weights[left] * law.weights[right]
            )
        return joint

    def select(self, flags: Array) -> FilteredState:
        """Keep the flagged rows."""
        return FilteredState(*(field[flags] for field in self))

    def merged(self) -> FilteredState:
        """Sort the rows, and add up those with the same origin and state."""
        (origin, *columns), place = unique_rows([self.origin, *self.states.T])
        states = np.array(columns, dtype=int).reshape(len(columns), len(origin)).T
        return FilteredState(origin, states, np.bincount(place, self.weights))

    @property
    def size(self) -> int:
        """The number of origins."""
        return int(self.origin[-1]) + 1

    @property
    def certain(self) -> bool:
        """Whether every origin has just one possible state."""
        return len(self.origin) == self.size

    def table(self, cell: Array, cells: int, weights: Array | None = None) -> Array:
        """Sum the weights by origin and cell, shape (origins, cells)."""
        weights = self.weights if weights is None else weights
        flat = np.bincount(self.origin * cells + cell, weights, self.size * cells)
        return flat.reshape(self.size, cells)

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Draw states, shape (repetitions, origins, width)."""
        if self.certain:
            return np.broadcast_to(self.states, (repetitions, *self.states.shape))
        origins = np.arange(self.size)
        targets = origins + rng.random((repetitions, self.size))
        chosen = np.searchsorted(np.cumsum(self.weights), targets)
        first, end = (
            np.searchsorted(self.origin, origins, s) for s in ("left", "right")
        )
        return self.states[np.clip(chosen, first, end - 1)]
