"""First passages of a process whose state is a short history."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates


class Watch(NamedTuple):
    """A process as far as it matters to an event, whose states may be coarser.

    `advance` takes states and the covariates of their origins. It returns the states
    one period later, with flags of those in which the event holds.
    """

    start: FilteredState
    advance: Callable[[FilteredState, Covariates], tuple[FilteredState, Array]]


class WatchedKernel(Kernel):
    """A kernel that follows its states until an event."""

    @abstractmethod
    def watch(
        self, filtered: FilteredState, grids: Sequence[Array], event: Event
    ) -> Watch:
        """Return the process from the filtered states on, as an event sees it."""

    def passage(
        self,
        filtered: FilteredState,
        future: Covariates,
        grids: Sequence[Array],
        event: Event,
    ) -> Array:
        state, advance = self.watch(filtered, grids, event)
        chances = np.zeros(future.exog.shape[:2])
        for h in range(future.exog.shape[1]):
            state, hit = advance(state, future.at((slice(None), h)))
            chances[:, h] = np.bincount(state.origin, state.weights * hit, len(chances))
            if not len((state := state.select(~hit).merged()).origin):
                break
        return chances.cumsum(axis=1).clip(0, 1)

    def waits(
        self, filtered: FilteredState, grids: Sequence[Array], event: Event
    ) -> Array:
        """Return the mean number of periods from each origin until the event."""
        start, advance = self.watch(filtered, grids, event)
        states, count = start.states, 0
        while True:  # until the moves lead to no new state
            (_, *columns), place = unique_rows([np.zeros(len(states), int), *states.T])
            states = np.transpose(columns).reshape(place.max() + 1, -1).astype(int)
            if len(states) == count:
                break
            markov.check_states(count := len(states), "The mean wait")
            after, hit = advance(FilteredState.known(states), Covariates.none(count))
            states = np.vstack([start.states, after.states[~hit], states])
        first, targets = np.split(place[:-count], [len(start.states)])
        moves = np.zeros((count, count))
        np.add.at(moves, (after.origin[~hit], targets), after.weights[~hit])
        hits = np.bincount(after.origin, after.weights * hit, count)
        waits = np.where(start.weights > 0, markov.mean_waits(moves, hits)[first], 0)
        return np.bincount(start.origin, start.weights * waits)


class SeriesKernel(WatchedKernel):
    """The kernel of one series."""

    @abstractmethod
    def stationary(self, grid: Array) -> Array:
        """Return the long-run probability of each code, without covariates."""

    @abstractmethod
    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        """Return the autocorrelations of the scores that the states are given."""
