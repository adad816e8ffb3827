"""The rows of a sample, without their labels: units, periods and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array

# The one row of a design that has no covariates.
NO_DESIGN = np.empty((1, 0))


class Covariates(NamedTuple):
    """Covariates of the margins and of persistence; the last axis may be empty."""

    exog: Array
    persistence: Array

    @classmethod
    def none(cls, *shape: int) -> Covariates:
        """Return no covariates, for rows of the given shape."""
        return cls(np.empty((*shape, 0)), np.empty((*shape, 0)))

    @property
    def varying(self) -> bool:
        """Whether there are any covariates."""
        return bool(self.exog.shape[-1] or self.persistence.shape[-1])

    def at(self, key: Array | slice | tuple[slice, int]) -> Covariates:
        """Select rows."""
        return Covariates(self.exog[key], self.persistence[key])

    def reshape(self, *shape: int) -> Covariates:
        """Arrange the rows in another shape."""
        return Covariates(*(z.reshape(*shape, z.shape[-1]) for z in self))

    def compact(self) -> Covariates:
        """Keep one row of each kind of covariate that is absent."""
        return Covariates(*(z if z.shape[-1] else z[:1] for z in self))


@dataclass(frozen=True)
class Rows:
    """Consecutive periods of one or more units, laid end to end.

    Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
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
        """The position of each row in its unit."""
        return np.arange(len(self)) - self.offsets[self.unit]

    def heads(self, count: int) -> Array:
        """Return the first rows of each unit, shape (units, count)."""
        return self.offsets[:-1, None] + np.arange(count)

    def so_far(self, flags: Array) -> Array:
        """Flag the rows at or after a flagged one of their unit, in each column."""
        totals = np.cumsum(flags, axis=0, dtype=np.int32)
        return totals > (totals - flags)[self.offsets[:-1]][self.unit]

    def from_first(self, flags: Array) -> tuple[Rows, Array]:
        """Return each unit's rows from its first flagged one on, and their places."""
        place = np.flatnonzero(self.so_far(flags))
        offsets = np.unique(np.searchsorted(place, self.offsets))
        return Rows(offsets, self.covariates.at(place)), place

    def of_units(self, units: Array) -> tuple[Rows, Array]:
        """Return the rows of some units, which may repeat, and their places."""
        lengths = self.lengths[units]
        offsets = np.append(0, lengths.cumsum())
        shifts = (self.offsets[units] - offsets[:-1]).repeat(lengths)
        place = np.arange(offsets[-1]) + shifts
        return Rows(offsets, self.covariates.at(place)), place

    def by_depth(self, first: int) -> list[Array]:
        """List the rows that are equally far into their units, from a depth on."""
        order = np.argsort(self.depth, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.depth[order])) + 1)[first:]


def with_lags(exog: Array, previous: Array, sizes: Sequence[int]) -> Array:
    """Append the previous codes, centred on their scales, to (n, k) covariates."""
    return np.hstack([exog, previous - (np.array(sizes) - 1) / 2])


def follow_copies(values: Array, lags: Array) -> Array:
    """Replace each of (r, rows) values by the one that it copies, or its source."""
    # Each pass follows the copies twice as far.
    source = np.arange(values.size) - lags.ravel()
    while not np.array_equal(further := source[source], source):
        source = further
    return values.ravel()[source].reshape(values.shape)
