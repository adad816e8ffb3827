"""Distributions of a process' state, at several forecast origins at once.

A `FilteredState` is the form that is passed between modules and saved. While a kernel
moves a distribution through time, it holds it in the form that suits it:

- a `StateList` lists the states that are possible, and suits long histories;
- a `StateTable` has a cell for every pair of codes, and suits a pair at order 1.

`Kernel.distribution` makes the one or the other, and both have the same methods.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.kernels.rows import concatenated_ranges

# An observation whose probability is below these is not conditioned on by Bayes' rule,
# but simply put in place. Neither was tuned. The weights of a list are trusted until
# they come close to underflow. A table's cells are differences of a copula, with a
# rounding error of about 1e-16 each.
_NEGLIGIBLE_IN_LIST, _NEGLIGIBLE_IN_TABLE = 1e-250, 1e-13
# The least divisor, so that an impossible event leaves probabilities of 0 and not NaN.
_TINY = 1e-300


class FilteredState(NamedTuple):
    """The distribution of the state at each of several forecast origins.

    After a complete row the state is certain; after a gap it has several possible
    values. Each possible value is one row of these arrays.

    Attributes
    ----------
    origin : ndarray, shape (n,)
        The origin that the row belongs to. In a finished distribution the origins are
        sorted, and each has at least one row.
    states : ndarray, shape (n, width)
        The state, as integer codes. Each kernel says what the columns hold.
    weights : ndarray, shape (n,)
        The probability of that state at that origin.
    """

    origin: Array
    states: Array
    weights: Array

    @classmethod
    def known(cls, states: Array) -> FilteredState:
        """Return one certain state for each origin, from (origins, width) codes."""
        return cls(np.arange(len(states)), states, np.ones(len(states)))

    @classmethod
    def merge(cls, pieces: Sequence[FilteredState]) -> FilteredState:
        """Join pieces that describe different origins, and sort them by origin."""
        joined = cls(*map(np.concatenate, zip(*pieces, strict=True)))
        return joined.select(np.argsort(joined.origin, kind="stable"))

    @property
    def size(self) -> int:
        """The number of origins, if the rows are sorted."""
        return int(self.origin[-1]) + 1

    @property
    def certain(self) -> bool:
        """Whether every origin has just one possible state."""
        return len(self.origin) == self.size

    def select(self, rows: Array) -> FilteredState:
        """Keep some rows, given by flags or by their positions."""
        return FilteredState(self.origin[rows], self.states[rows], self.weights[rows])

    def columns(self, key: slice | Sequence[int]) -> FilteredState:
        """Keep some columns of the states. Rows that become equal are not added up."""
        return FilteredState(self.origin, self.states[:, key], self.weights)

    def take(self, origins: Array) -> FilteredState:
        """Keep some origins, which may repeat, and number them from 0."""
        first = np.searchsorted(self.origin, origins)
        counts = np.searchsorted(self.origin, origins, "right") - first
        rows = concatenated_ranges(first, counts)
        origin = np.arange(len(origins)).repeat(counts)
        return FilteredState(origin, self.states[rows], self.weights[rows])

    def numbered(self, numbers: Array) -> FilteredState:
        """Give origin i the number ``numbers[i]``, ready for `merge`."""
        return self._replace(origin=numbers[self.origin])

    def merged(self) -> FilteredState:
        """Sort the rows, and add up those with the same origin and state."""
        columns, place = unique_rows([self.origin, *self.states.T])
        distinct = np.array(columns, dtype=int).T
        return FilteredState(
            columns[0], distinct[:, 1:], np.bincount(place, self.weights)
        )

    def table(
        self, grids: Sequence[Array], first: int = 0, origins: int | None = None
    ) -> Array:
        """Return the distribution of some columns, shape (origins, *grid lengths).

        There is one grid of consecutive codes for each column, from column `first` on.
        The number of `origins` is needed if the rows are not sorted.
        """
        cell, shape = self.origin, [origins or self.size, *map(len, grids)]
        for column, grid in enumerate(grids, start=first):
            cell = cell * len(grid) + (self.states[:, column] - grid[0])
        return np.bincount(cell, self.weights, math.prod(shape)).reshape(shape)

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Draw states, shape (repetitions, origins, width)."""
        if self.certain:
            return np.broadcast_to(self.states, (repetitions, *self.states.shape))
        # Each origin's weights sum to 1, so origin i has the stretch from i to i + 1 of
        # their running total. The clip keeps rounding from reaching a neighbour's rows.
        origins = np.arange(self.size)
        targets = origins + rng.random((repetitions, self.size))
        chosen = np.searchsorted(np.cumsum(self.weights), targets)
        first = np.searchsorted(self.origin, origins)
        last = np.searchsorted(self.origin, origins, "right") - 1
        return self.states[np.clip(chosen, first, last)]


@dataclass
class StateList:
    """A distribution in motion, as a list of the states that are possible.

    Attributes
    ----------
    state : FilteredState
        Its first columns are the series' newest values. The rows are in no order, a
        state may be listed twice, and an origin has no rows once it is conditioned on
        an impossible event.
    origins : int
        The number of origins.
    grids : list of ndarray
        The consecutive codes that each series can draw.
    representatives : list of ndarray, optional
        If given, codes that need not be told apart are lumped together: the code
        ``grids[i][j]`` is listed as ``grids[i][representatives[i][j]]``.
    extra_columns : int
        The number of leading columns that are no part of the kernel's state. A model
        without lagged values needs one, to show its newest value.
    """

    state: FilteredState
    origins: int
    grids: Sequence[Array]
    representatives: Sequence[Array] | None = None
    extra_columns: int = 0

    @cached_property
    def distinct(self) -> FilteredState:
        """The kernel's states, sorted, and each listed once."""
        return self.state.columns(slice(self.extra_columns, None)).merged()

    def holding(self, state: FilteredState, extra_columns: int = 0) -> StateList:
        """Return a list of other states, with the same origins and codes."""
        return StateList(
            state, self.origins, self.grids, self.representatives, extra_columns
        )

    def lump(self, table: Array, series: int, axis: int) -> tuple[Array, Array]:
        """Add up the probabilities of a series' lumped codes, along a table's axis.

        Also return the codes that are left on that axis.
        """
        grid = self.grids[series]
        if self.representatives is not None:
            representative = self.representatives[series]
            places = np.unique(representative)
            if len(places) < len(grid):
                sums = np.tensordot(table, representative[:, None] == places, (axis, 0))
                return np.moveaxis(sums, -1, axis), grid[places]
        return table, grid

    def listed(self, origins: Array) -> FilteredState:
        """Return the distribution at some origins, which are then numbered from 0."""
        return self.distinct.take(origins)

    def table(self) -> Array:
        """Return the distribution of the newest values, (origins, *grid lengths)."""
        return self.state.table(self.grids, origins=self.origins)

    def probability(self, event: Array) -> Array:
        """Return each origin's probability of the cells that a table flags."""
        weights = self.state.weights * self._is_in(event)
        return np.bincount(self.state.origin, weights, self.origins)

    def given_event(self, event: Array) -> tuple[StateList, Array]:
        """Condition on the flagged cells; see `Kernel.condition`."""
        return self._normalised(self.state.select(self._is_in(event)))

    def given_codes(self, codes: Array) -> tuple[StateList, Array]:
        """Condition on observed codes, series by series; see `Kernel.condition`."""
        given, probability = self, np.ones(self.origins)
        for i, observed in enumerate(codes.T):
            origin, states, weights = given.state
            value = observed[origin]
            agrees = (value == MISSING) | (states[:, i] == value)
            chance = np.bincount(origin, weights * agrees, self.origins)
            negligible = chance[origin] < _NEGLIGIBLE_IN_LIST
            if negligible.any():
                states = states.copy()
                states[negligible, i] = value[negligible]
            kept = FilteredState(origin, states, weights).select(agrees | negligible)
            given, _ = self._normalised(kept)
            probability *= chance
        return given, probability

    def _is_in(self, event: Array) -> Array:
        """Flag the rows whose newest values are in the flagged cells of a table."""
        places = [
            self.state.states[:, i] - grid[0] for i, grid in enumerate(self.grids)
        ]
        return event[tuple(places)]

    def _normalised(self, kept: FilteredState) -> tuple[StateList, Array]:
        """Scale each origin's weights to a sum of 1. Also return the sums before."""
        origin, states, weights = kept
        totals = np.bincount(origin, weights, self.origins)
        state = FilteredState(
            origin, states, weights / np.maximum(totals, _TINY)[origin]
        )
        return self.holding(state, self.extra_columns), totals


@dataclass
class StateTable:
    """A distribution in motion, as a table of all pairs of codes.

    The methods are those of `StateList`.

    Attributes
    ----------
    probabilities : ndarray, shape (origins, d1, d2)
    grids : list of ndarray
        The consecutive codes along the last two axes.
    only_series : int, optional
        If given, only this series is followed, and the other's axis has length 1.
    """

    probabilities: Array
    grids: Sequence[Array]
    only_series: int | None = None

    def holding(self, probabilities: Array) -> StateTable:
        return StateTable(probabilities, self.grids, self.only_series)

    def listed(self, origins: Array) -> FilteredState:
        tables = self.probabilities[origins]
        origin, row, column = np.nonzero(tables)
        states = np.column_stack([self.grids[0][row], self.grids[1][column]])
        return FilteredState(origin, states, tables[origin, row, column])

    def table(self) -> Array:
        return self.probabilities

    def probability(self, event: Array) -> Array:
        return (self.probabilities * event).sum(axis=(1, 2))

    def given_event(self, event: Array) -> tuple[StateTable, Array]:
        kept = self.probabilities * event
        totals = kept.sum(axis=(1, 2))
        return self.holding(kept / np.maximum(totals, _TINY)[:, None, None]), totals

    def given_codes(self, codes: Array) -> tuple[StateTable, Array]:
        missing = codes == MISSING
        rows, columns = (
            (codes[:, [i]] == grid) | missing[:, [i]]
            for i, grid in enumerate(self.grids)
        )
        agrees = rows[:, :, None] & columns[:, None, :]
        given, probability = self.given_event(agrees)
        negligible = probability < _NEGLIGIBLE_IN_TABLE
        if negligible.any():
            # Spreading each sum along the observed series' axis leaves a missing series
            # with its marginal distribution, whatever was observed.
            tables = self.probabilities.copy()
            for i in range(2):
                origins = negligible & ~missing[:, i]
                tables[origins] = tables[origins].sum(axis=i + 1, keepdims=True)
            given, _ = self.holding(tables).given_event(agrees)
        return given, probability
