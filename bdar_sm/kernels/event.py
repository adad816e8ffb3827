"""An event that a process may reach, on integer codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array


class Event(NamedTuple):
    """Some series are in given states in one period: `every` one of them, or any.

    `codes` maps the number of each such series to the codes of those states.
    """

    codes: Mapping[int, Array]
    every: bool = False

    def members(self, series: int, codes: Array) -> Array:
        """Flag the event's states among some codes of one series."""
        return np.isin(codes, self.codes.get(series, []))

    def table(self, grids: Sequence[Array]) -> Array:
        """Flag the event in a table with an axis for each series."""
        sides = np.meshgrid(*grids, indexing="ij", sparse=True)
        flags = np.broadcast_arrays(
            *sides, *(self.members(i, sides[i]) for i in self.codes)
        )
        return (np.all if self.every else np.any)(flags[len(sides) :], axis=0)

    def holds(self, values: Array) -> Array:
        """Flag the event in codes whose last axis runs over the series."""
        flags = [self.members(i, values[..., i]) for i in self.codes]
        return (np.all if self.every else np.any)(flags, axis=0)

    def of(self, series: Sequence[int]) -> Event:
        """Return the same event, for a process of just these series."""
        codes = {series.index(i): own for i, own in self.codes.items()}
        return self._replace(codes=codes)
