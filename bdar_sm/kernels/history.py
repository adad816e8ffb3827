"""Kernels whose state lists the last rows, and that follow every likely such list."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.passage import Watch, WatchedKernel
from bdar_sm.kernels.rows import Covariates, Rows


class HistoryKernel(WatchedKernel):
    """A state holds all series' codes in the newest row, then in the one before."""

    @abstractmethod
    def advance(
        self,
        state: FilteredState,
        now: Covariates,
        grids: Sequence[Array],
        kinds: Sequence[Array] | None = None,
    ) -> tuple[FilteredState, Array]:
        """Return the states one period later, and each one's newest row.

        With `kinds`, series i's draw of ``grids[i][j]`` counts as one of the code at
        the place ``kinds[i][j]``.
        """

    def initial_state(self, heads: Array) -> FilteredState:
        width = self.order * len(self.sizes)
        return FilteredState.known(
            heads[:, ::-1].reshape(len(heads), width).astype(int)
        )

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return what is known of the state in the wanted rows, given the past."""
        lags, whole = np.arange(1 - self.order, 1), (codes != MISSING).all(axis=1)
        complete = np.ones(len(codes), dtype=bool)
        for lag in lags:
            complete &= np.roll(whole, -lag)
        known = complete[wanted]
        certain = self.initial_state(codes[wanted[known, None] + lags])
        pieces = [certain._replace(origin=np.flatnonzero(known))]
        if known.all():
            return pieces[0]
        # Each gap is filtered from the last known state before it.
        anchor = np.maximum.accumulate(np.where(complete, np.arange(len(codes)), 0))
        uncertain = np.flatnonzero(~known)
        starts, gap = np.unique(anchor[wanted[uncertain]], return_inverse=True)
        depth, reach = wanted[uncertain] - starts[gap], np.zeros(len(starts), dtype=int)
        np.maximum.at(reach, gap, depth)
        grids = self.gap_grids(codes, rows, starts, reach)
        state = self.initial_state(codes[starts[:, None] + lags])
        for ahead in range(1, reach.max() + 1):
            row = starts + np.minimum(ahead, reach)
            state = state.select(reach[state.origin] >= ahead)
            state = self.advance(state, rows.covariates.at(row), grids)[0]
            for i, values in enumerate(codes[row].T):
                state = _condition(state, i, values)
            for due in np.flatnonzero(depth == ahead):
                own = state.select(state.origin == gap[due])
                pieces.append(own._replace(origin=0 * own.origin + uncertain[due]))
        return FilteredState.merge(pieces)

    def chain(self, grids: Sequence[Array], what: str) -> tuple[Array, Array]:
        """Return the states' transition matrix, and their newest codes' places."""
        sides = list(grids) * self.order
        shape, lowest = list(map(len, sides)), np.array([side[0] for side in sides])
        markov.check_states(np.prod(shape, dtype=float), what)
        places = np.indices(shape).reshape(len(shape), -1).T
        after, _ = self.advance(
            FilteredState.known(places + lowest), Covariates.none(len(places)), grids
        )
        cell = np.ravel_multi_index(tuple((after.states - lowest).T), shape)
        matrix = np.zeros((len(places), len(places)))
        np.add.at(matrix, (after.origin, cell), after.weights)
        return matrix, places[:, : len(grids)].T

    def chain_durations(self, grids: Sequence[Array], why: str) -> list[Array]:
        """Return the mean spells of the stationary process, from its whole chain."""
        self.require_long_run(Covariates.none(1), f"{why}, a mean spell")
        matrix, places = self.chain(grids, "A mean spell")
        law = markov.stationary(matrix)
        return [
            markov.mean_spells(matrix, law, own, len(grid))
            for own, grid in zip(places, grids, strict=True)
        ]

    def watch(
        self, filtered: FilteredState, grids: Sequence[Array], event: Event
    ) -> Watch:
        kinds, states = [], filtered.states.astype(int)
        for i, (draws, grid) in enumerate(zip(self.draws, grids, strict=True)):
            classes = np.arange(len(grid))
            if not (draws.local or self.feedback):
                # Only the event and the absorbing states tell one draw from another.
                classes = event.members(i, grid) + 2 * draws.absorbed(grid)
            _, first, place = np.unique(classes, return_index=True, return_inverse=True)
            kinds.append(first[place])
            own = states[:, i :: len(grids)]
            own[...] = grid[kinds[i][own - grid[0]]]

        def advance(
            state: FilteredState, now: Covariates
        ) -> tuple[FilteredState, Array]:
            after, values = self.advance(state, now, grids, kinds)
            return after, event.holds(values)

        return Watch(filtered._replace(states=states), advance)


def lumped(table: Array, kinds: Array, axis: int) -> tuple[Array, Array]:
    """Add up the entries along an axis that are of one kind; return the kinds too."""
    places = np.unique(kinds)
    if len(places) == len(kinds):
        return table, places
    sums = np.tensordot(table, kinds[:, None] == places, (axis, 0))
    return np.moveaxis(sums, -1, axis), places


def _condition(state: FilteredState, i: int, values: Array) -> FilteredState:
    """Condition each origin's states on series i's newest value, if there is one."""
    value = values[state.origin]
    fits = (value == MISSING) | (state.states[:, i] == value)
    # A value too improbable to compute with is taken to say nothing of those before.
    lost = np.bincount(state.origin, state.weights * fits)[state.origin] < 1e-250
    state.states[lost, i] = value[lost]
    state = state.select(fits | lost).merged()
    totals = np.bincount(state.origin, state.weights)
    return state._replace(weights=state.weights / totals[state.origin])
