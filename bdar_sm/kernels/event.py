"""An event that a process may reach, on integer codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array


class Event(NamedTuple):
    """The event that some series are in given states, in one and the same period.

    Attributes
    ----------
    codes : mapping
        For the position of each series concerned, the codes of its states.
    all_series : bool
        Whether all of those series must be in their states. If not, one is enough.
    """

    codes: Mapping[int, Array]
    all_series: bool = False

    def members(self, series: int, codes: Array) -> Array:
        """Flag the event's states among some codes of one series."""
        return np.isin(codes, self.codes.get(series, []))

    def table(self, grids: Sequence[Array]) -> Array:
        """Flag the event in a table that has an axis for each series' grid of codes."""
        axes = np.ix_(*grids)
        flags = np.full([len(grid) for grid in grids], self.all_series)
        combine = np.logical_and if self.all_series else np.logical_or
        for i in self.codes:
            combine(flags, self.members(i, axes[i]), out=flags)
        return flags

    def holds(self, values: Array) -> Array:
        """Flag the event in codes of shape (..., series). The result is (...)."""
        flags = [self.members(i, values[..., i]) for i in self.codes]
        return (np.all if self.all_series else np.any)(flags, axis=0)

    def of(self, series: Sequence[int]) -> Event:
        """Return the same event for a process of just these series, in this order."""
        codes = {series.index(i): states for i, states in self.codes.items()}
        return self._replace(codes=codes)
