"""What is known of a process at the origin of a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array


class FilteredState(NamedTuple):
    """What is known at each of several forecast origins, as weighted alternatives.

    Row i of `states` holds at origin ``owner[i]`` with probability ``weights[i]``.
    Owners are sorted, and each has at least one row.
    """

    owner: Array
    states: Array
    weights: Array

    @classmethod
    def known(cls, states: Array) -> FilteredState:
        """Return origins whose states are certain."""
        return cls(np.arange(len(states)), states, np.ones(len(states)))

    @classmethod
    def merge(cls, pieces: Sequence[FilteredState]) -> FilteredState:
        """Join pieces that describe different owners."""
        owner, states, weights = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(owner, kind="stable")
        return cls(owner[order], states[order], weights[order])

    @property
    def size(self) -> int:
        """The number of origins."""
        return int(self.owner[-1]) + 1

    def table(self, cell: Array, cells: int, weights: Array | None = None) -> Array:
        """Sum the weights by origin and cell, shape (origins, cells)."""
        weights = self.weights if weights is None else weights
        flat = np.bincount(self.owner * cells + cell, weights, self.size * cells)
        return flat.reshape(self.size, cells)

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Draw states, shape (repetitions, origins, width)."""
        if len(self.owner) == self.size:
            return np.broadcast_to(self.states, (repetitions, *self.states.shape))
        origins = np.arange(self.size)
        targets = origins + rng.random((repetitions, self.size))
        chosen = np.searchsorted(np.cumsum(self.weights), targets)
        first, end = (
            np.searchsorted(self.owner, origins, s) for s in ("left", "right")
        )
        return self.states[np.clip(chosen, first, end - 1)]
