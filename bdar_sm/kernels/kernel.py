"""What every transition kernel offers: forecasts and simulated paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import LIMITS, check_memory
from bdar_sm.distributions.margins.count_ranges import TAIL, for_table
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows, with_lags


class Narrowed(NamedTuple):
    """A kernel of some series, their filtered state, and their numbers among all."""

    kernel: Kernel
    filtered: FilteredState
    series: list[int]


class Kernel(ABC):
    """The law of motion of a process with known parameters, on integer codes.

    An *origin* is a point in time from which a forecast is made, and `filtered` says
    what is known at each. `future` holds the covariates of the periods ahead, shape
    (origins, steps, k). `grids` lists, for each series, the consecutive codes that a
    table of probabilities covers.
    """

    # The law of each series' draws, and the coordinates of each part of the model.
    draws: Sequence[Draws]
    x: Coordinates
    # The number of rows that a unit starts with and the likelihood conditions on.
    order: int

    @cached_property
    def margins(self) -> list[tuple[Margin, Array]]:
        """Each series' margin with its coordinates."""
        return [(draws.margin, self.x[draws.margin]) for draws in self.draws]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of states of each series, or 0 for counts."""
        return [len(draws.margin.support.labels) for draws in self.draws]

    @cached_property
    def feedback(self) -> bool:
        """Whether the margins have the last states among their covariates."""
        return any(draws.margin.lagged_series for draws in self.draws)

    @abstractmethod
    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        """Return each series' exact forecast, shape (origins, steps, states)."""

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the exact forecast of all series, (origins, steps, *states)."""
        return self.marginals(filtered, future, grids)[0]

    @abstractmethod
    def passage(
        self,
        filtered: FilteredState,
        future: Covariates,
        grids: Sequence[Array],
        event: Event,
    ) -> Array:
        """Return the chance of the event in some period ahead, (origins, steps)."""

    @abstractmethod
    def durations(self, grids: Sequence[Array]) -> list[Array]:
        """Return each series' mean spell in each state, without covariates."""

    @abstractmethod
    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        """Simulate r paths of all units, shape (r, rows, series).

        `start` holds each unit's state, shape (r, units, width), and the unit's first
        `order` rows repeat it.
        """

    @abstractmethod
    def initial_state(self, heads: Array) -> FilteredState:
        """Return the state's law after the first rows, given as (n, order, series)."""

    @abstractmethod
    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Simulate one unit from the stationary law, shape (r, rows, series)."""

    @abstractmethod
    def mixes(self, now: Covariates) -> bool:
        """Say whether the process forgets its start, at one row of covariates.

        If it does not, as when phi is 1, it has many stationary laws.
        """

    def narrow(self, filtered: FilteredState, series: Sequence[int]) -> Narrowed:
        """Return the smallest kernel that has the law of some series."""
        return Narrowed(self, filtered, list(range(len(self.draws))))

    def law_of(self, filtered: FilteredState, i: int) -> FilteredState:
        """Return states from which series i's draws have the right law."""
        return filtered

    def draw_states(
        self, filtered: FilteredState, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Draw each origin's state, shape (repetitions, origins, width)."""
        return filtered.draw(repetitions, rng)

    def paths_like(
        self, codes: Array, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Simulate paths that have the first values of some (rows, series) codes."""
        state = self.initial_state(codes[rows.heads(self.order)])
        return self.paths(state.draw(repetitions, rng), rows, rng)

    def require_long_run(self, now: Covariates, what: str = "This") -> None:
        """Refuse to use the stationary law of parameters that do not settle it."""
        for draws in self.draws:
            if len(draws.absorbing):
                raise ValueError(
                    f"{what} needs a stationary law, and "
                    f"{draws.margin.support.series!r} has absorbing states, in which "
                    "it ends up. Use forecast(), first_passage(), "
                    "mean_first_passage(), or the results' simulate() without nobs: "
                    "all start from given states."
                )
        if not self.mixes(now):
            raise ValueError(
                "In this fit a series never leaves some of its states, as when phi is "
                "1. Any law is then stationary, so the data do not identify its draws "
                "or its long run. Use forecast(), or simulate() without nobs: both "
                "start from the data's own states."
            )

    def draw_context(
        self, i: int, exog: Array, states: Array | None
    ) -> tuple[Array, Array]:
        """Return series i's design and last codes, in the periods after the states."""
        if states is None or not self.draws[i].reads_last:
            return exog, np.zeros(len(exog), dtype=int)
        exog = np.broadcast_to(exog, (len(states), exog.shape[1]))
        if self.feedback:
            exog = with_lags(exog, states[:, : len(self.sizes)], self.sizes)
        return exog, states[:, i]

    def draw_pmf(self, i: int, exog: Array, states: Array, grid: Array) -> Array:
        """Return the law of series i's draw after each state, shape (n, codes)."""
        return self.draws[i].pmf(self.x, *self.draw_context(i, exog, states), grid)

    def draw_matrix(self, i: int, exog: Array, grid: Array) -> Array:
        """Return the law of a draw after each of the series' own codes, at one row."""
        markov.check_states(len(grid), "The law of a series' moves")
        states = np.column_stack([grid] * len(self.sizes))
        return self.draw_pmf(i, exog.repeat(len(grid), axis=0), states, grid)

    @cached_property
    def _latest_matrices(self) -> dict[int, tuple[tuple[int, int], Array]]:
        """Each series' last `draw_matrix` and its grid's ends, for the next step."""
        return {}

    def drawn(self, i: int, last: Array, exog: Array, grid: Array) -> Array:
        """Return the law of a draw, given (origins, codes) laws of the last value."""
        if not self.draws[i].reads_last:
            fresh = self.draw_pmf(i, exog if exog.shape[1] else NO_DESIGN, last, grid)
            return last.sum(axis=1, keepdims=True) * fresh
        if not exog.shape[1] and len(grid) <= LIMITS["chain states"]:
            ends, matrix = self._latest_matrices.get(i, (None, grid))
            if ends != (grid[0], grid[-1]):
                matrix = self.draw_matrix(i, NO_DESIGN, grid)
                self._latest_matrices[i] = (grid[0], grid[-1]), matrix
            return last @ matrix
        origin, place = np.nonzero(last)
        check_memory(
            32.0 * len(origin) * len(grid),
            "The table of a series' moves",
            "Use a simulated forecast, or fewer units.",
        )
        states = np.column_stack([grid[place]] * len(self.sizes))
        table, laws = self.draw_pmf(i, exog[origin], states, grid), np.zeros(last.shape)
        np.add.at(laws, origin, table * last[origin, place, None])
        return laws

    def draw_cdf(self, i: int, grid: Array) -> Callable[[Array, Array], Array]:
        """Return series i's `Draws.edges` as a function, for simulations.

        It takes the covariates of n rows and (r, n, series) last codes.
        """
        draws, table = self.draws[i], None
        if not draws.margin.covariates and len(grid) <= LIMITS["chain states"]:
            table = draws.edges(self.x, np.empty((len(grid), 0)), grid, grid)

        def edges(exog: Array, last: Array) -> Array:
            if table is not None:
                return table[last[:, :, i] - grid[0]]
            (row, *states), place = unique_rows(
                [
                    np.tile(np.arange(len(exog)), len(last)),
                    *last.reshape(-1, last.shape[2]).T,
                ]
            )
            context = self.draw_context(i, exog[row], np.transpose(states))
            return draws.edges(self.x, *context, grid)[place.reshape(last.shape[:2])]

        return edges

    def draws_mix(self, i: int, exog: Array) -> bool:
        """Say whether draws alone would take series i to one long-run law."""
        return not self.draws[i].reads_last or markov.mixes(
            self.draw_matrix(i, exog, self.grids(exog)[i])
        )

    def forgetting(self, i: int, exog: Array, grid: Array) -> float:
        """Return the share of its memory of the start that series i loses in a draw."""
        if not self.draws[i].reads_last or len(grid) == 1:
            return 1.0
        values = np.abs(np.linalg.eigvals(self.draw_matrix(i, exog, grid)))
        return float(1 - np.sort(values)[-2])

    def geometric_spells(self, i: int, drawing: float, grid: Array) -> Array:
        """Return the mean spells of a Markov chain that draws with a given chance."""
        if self.draws[i].reads_last:
            matrix = self.draw_matrix(i, NO_DESIGN, grid)
            leaving = (matrix * (grid[:, None] != grid)).sum(axis=1)
        else:
            p = self.drawn(i, np.ones((1, 1)), NO_DESIGN, grid)[0]
            leaving = 1 - p
        with np.errstate(divide="ignore"):
            return 1 / (drawing * leaving).clip(0, 1)

    def grids(
        self, exog: Array, states: Array | None = None, tail: float = TAIL
    ) -> list[Array]:
        """Return the codes that each series' tables list.

        Counts have no end. Their grid covers those in `states`, and the values that are
        likely in the periods after them, whose covariates `exog` has on its last two
        axes. Without `states` it covers the long run.
        """
        grids = []
        for i, (draws, size) in enumerate(zip(self.draws, self.sizes, strict=True)):
            low, high = 0, size - 1
            if not size:
                design = exog.reshape(-1, exog.shape[-1]) if exog.size else NO_DESIGN
                given, steps = np.zeros(0, dtype=int), np.inf
                if states is not None:
                    given = states[:, i :: len(self.sizes)].astype(int)
                    given, steps = given[given >= 0], max(exog.shape[-2], 1)
                low, high = for_table(draws, self.x, design, given, steps, tail)
                check_memory(
                    80.0 * (high - low),
                    f"A table of the counts of {draws.margin.support.series!r}",
                    "Check the covariates for an error, or count in larger units.",
                )
            grids.append(np.arange(low, high + 1))
        return grids

    def gap_grids(
        self, codes: Array, rows: Rows, anchors: Array, lengths: Array
    ) -> list[Array]:
        """Return the `grids` of a filter through some rows after each known one."""
        shifts = (anchors + 1 - (lengths.cumsum() - lengths)).repeat(lengths)
        later = np.arange(lengths.sum()) + shifts
        known = anchors[:, None] - np.arange(self.order)
        return self.grids(rows.covariates.exog[later], codes[np.append(known, later)])

    def simulate_ahead(
        self,
        filtered: FilteredState,
        future: Covariates,
        repetitions: int,
        rng: np.random.Generator,
    ) -> Array:
        """Simulate the periods ahead, shape (repetitions, origins, steps, series)."""
        origins, steps, _ = future.exog.shape
        length = self.order + steps
        padding = (0, 0), (self.order, 0), (0, 0)
        padded = Covariates(*(np.pad(side, padding, "edge") for side in future))
        rows = Rows(length * np.arange(origins + 1), padded.reshape(origins * length))
        chunk = max(2_000_000 // len(rows), 1)
        pieces = [
            self.paths(
                self.draw_states(filtered, min(chunk, repetitions - done), rng),
                rows,
                rng,
            )
            for done in range(0, repetitions, chunk)
        ]
        paths = np.concatenate(pieces).reshape(repetitions, origins, length, -1)
        return paths[:, :, self.order :]

    @property
    def dtype(self) -> type:
        """An integer type that holds every code."""
        return np.int16 if all(0 < size < 2**15 for size in self.sizes) else np.int64
