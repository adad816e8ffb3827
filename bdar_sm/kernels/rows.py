"""The rows of a sample, without their labels: units, periods and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array

# A design matrix with one row and no covariates.
NO_DESIGN = np.empty((1, 0))


class Covariates(NamedTuple):
    """The two design matrices of a model.

    Both have the same leading axes, such as (rows,) or (origins, steps). The last axis
    runs over the covariates, and has length 0 if there are none.

    Attributes
    ----------
    exog : ndarray
        The covariates of the margins.
    persistence : ndarray
        The covariates of phi, the probability of keeping a state.
    """

    exog: Array
    persistence: Array

    @classmethod
    def none(cls, *shape: int) -> Covariates:
        """Return designs without covariates, whose leading axes have this shape."""
        return cls(np.empty((*shape, 0)), np.empty((*shape, 0)))

    @property
    def varying(self) -> bool:
        """Whether there are any covariates."""
        return bool(self.exog.shape[-1] or self.persistence.shape[-1])

    def at(self, key: Array | slice | tuple[slice, int]) -> Covariates:
        """Select rows."""
        return Covariates(self.exog[key], self.persistence[key])

    def step(self, h: int) -> Covariates:
        """Select step h of every origin, from the shape (origins, steps, k)."""
        return Covariates(self.exog[:, h], self.persistence[:, h])

    def reshape(self, *shape: int) -> Covariates:
        """Give the leading axes another shape."""
        return Covariates(*(side.reshape(*shape, side.shape[-1]) for side in self))

    def compact(self) -> Covariates:
        """Cut a design without covariates to one row, so that it is evaluated once."""
        return Covariates(*(side if side.shape[-1] else side[:1] for side in self))

    def with_lead(self, count: int) -> Covariates:
        """Put `count` copies of the first period in front; time is the axis -2."""
        periods = np.maximum(np.arange(-count, self.exog.shape[-2]), 0)
        return Covariates(*(side.take(periods, axis=-2) for side in self))


@dataclass(frozen=True)
class Rows:
    """Consecutive periods of one or more units, laid end to end.

    Attributes
    ----------
    offsets : ndarray, shape (units + 1,)
        Unit i has the rows from ``offsets[i]`` up to, but without, ``offsets[i + 1]``.
    covariates : Covariates
        The covariates of each row.
    """

    offsets: Array
    covariates: Covariates

    @classmethod
    def single(cls, length: int, covariates: Covariates | None = None) -> Rows:
        """Return the rows of one unit."""
        return cls(np.array([0, length]), covariates or Covariates.none(length))

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def lengths(self) -> Array:
        """The number of rows of each unit."""
        return np.diff(self.offsets)

    @cached_property
    def unit(self) -> Array:
        """The unit of each row."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.lengths)

    @cached_property
    def depth(self) -> Array:
        """The position of each row in its unit, from 0."""
        return np.arange(len(self)) - self.offsets[self.unit]

    def heads(self, count: int) -> Array:
        """Return the numbers of each unit's first rows, shape (units, count)."""
        return self.offsets[:-1, None] + np.arange(count)

    def so_far(self, flags: Array) -> Array:
        """Flag the rows at or after a flagged one of their unit, in each column."""
        totals = np.cumsum(flags, axis=0, dtype=np.int32)
        before_unit = (totals - flags)[self.offsets[:-1]]
        return totals > before_unit[self.unit]

    def from_first(self, flags: Array) -> tuple[Rows, Array]:
        """Return each unit's rows from its first flagged one on, and their numbers."""
        kept = np.flatnonzero(self.so_far(flags))
        offsets = np.unique(np.searchsorted(kept, self.offsets))
        return Rows(offsets, self.covariates.at(kept)), kept

    def of_units(self, units: Array) -> tuple[Rows, Array]:
        """Return the rows of some units, which may repeat, and those rows' numbers."""
        lengths = self.lengths[units]
        kept = concatenated_ranges(self.offsets[units], lengths)
        return Rows(np.append(0, lengths.cumsum()), self.covariates.at(kept)), kept

    def by_depth(self, first: int) -> list[Array]:
        """List the rows that are at position `first` in their unit, then the next, ...

        A simulation that goes through this list moves all units at once.
        """
        order = np.argsort(self.depth, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.depth[order])) + 1)[first:]


def concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """Join the ranges that begin at `starts` and have these lengths, without a loop."""
    shifts = starts - (lengths.cumsum() - lengths)
    return np.arange(lengths.sum()) + shifts.repeat(lengths)


def with_lags(exog: Array, previous: Array, sizes: Sequence[int]) -> Array:
    """Append the (n, series) previous codes to (n, k) covariates, for feedback.

    Each code is centred on the middle of its scale, which has ``sizes[i]`` states.
    """
    return np.hstack([exog, previous - (np.array(sizes) - 1) / 2])
