"""The interface of a transition kernel, and the work that all kernels share.

A kernel is a model with known parameters, seen as a Markov chain on a *state* s_t. The
state holds all that the future depends on, such as the last p rows. Three methods say
how the chain moves:

`Kernel.advance`
    The prediction step: P(s_{t+1}) = sum over s_t of P(s_{t+1} | s_t) P(s_t).
`Kernel.condition`
    The update step, by Bayes' rule: P(s_t | A) = P(s_t) 1[y_t in A] / P(y_t in A),
    where y_t is the newest row, and A is an observation or an event.
`Kernel.paths`
    Simulation from given states.

Each other job is written once, on top of these:

====================================  ===============================================
exact forecasts, `stepwise_forecast`  advance, again and again
the filter of gaps, in `history.py`   advance, and condition on the observed values
first passages, in `passage.py`       advance, and condition on "no event yet"
`simulate_ahead`, `paths_like`        paths from the last or the first rows of the data
`stationary_paths`                    paths with a burn-in
====================================  ===============================================

A kernel overrides one of these only where it has a quicker closed form.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from bdar_sm.core.arrays import Array, chunks, unique_rows
from bdar_sm.core.limits import LIMITS, check_memory
from bdar_sm.distributions.margins.count_ranges import TAIL, for_table
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateList, StateTable
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows, with_lags

# The form in which a kernel holds the distribution of its state.
Form = TypeVar("Form", StateList, StateTable)

# `simulate_ahead` draws about this many rows at a time, to bound its memory. The size
# was not tuned, and another would change the numbers of seeded runs.
_ROWS_AT_A_TIME = 2_000_000


class Narrowed(NamedTuple):
    """The kernel of some series, their filtered state, and their former positions."""

    kernel: Kernel
    filtered: FilteredState
    series: list[int]


@dataclass
class Kernel(ABC, Generic[Form]):
    """The transition probabilities of a process with known parameters.

    An *origin* is a point in time from which a forecast is made. The methods work on
    many origins at once, and these arguments mean the same in all of them:

    filtered : FilteredState
        The distribution of the state at each origin.
    future : Covariates, shape (origins, steps, k)
        The covariates of the periods ahead.
    now : Covariates, shape (origins, k)
        The covariates of one period.
    grids : list of ndarray
        For each series, the consecutive codes that its tables cover; see `grids`.

    Attributes
    ----------
    draws : list of Draws
        The distribution of each series' new draws, which are its innovations.
    x : mapping
        The coordinates of each part of the model.
    order : int
        The number of past rows that the next one depends on. A subclass sets it.
    """

    draws: Sequence[Draws]
    x: Coordinates
    order: int = field(init=False)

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

    @property
    def dtype(self) -> type:
        """An integer type that holds every code."""
        return np.int16 if all(0 < size < 2**15 for size in self.sizes) else np.int64

    # ---- One step of the chain

    def distribution(
        self,
        filtered: FilteredState,
        grids: Sequence[Array],
        event: Event | None = None,
    ) -> Form:
        """Return the filtered state in the form that `advance` and `condition` take.

        If only one `event` is of interest, pass it. The result may then lump together
        states that give that event the same probabilities, which is much quicker.
        """
        if event is None:
            return cast(Form, StateList(filtered, filtered.size, grids))
        representatives, states = [], filtered.states.astype(int)
        for i, (draws, grid) in enumerate(zip(self.draws, grids, strict=True)):
            classes = np.arange(len(grid))
            if not (draws.local or self.feedback):
                # Later draws ignore the value itself. All that matters is whether it is
                # in the event, and whether it is absorbing.
                classes = event.members(i, grid) + 2 * draws.absorbed(grid)
            _, first, place = np.unique(classes, return_index=True, return_inverse=True)
            representatives.append(first[place])
            values = states[:, i :: len(grids)]
            replaced = grid[representatives[i]].take(values - grid[0], mode="clip")
            np.copyto(values, replaced, where=values >= 0)  # not NDARMA's unseen draws
        lumped = filtered._replace(states=states)
        return cast(Form, StateList(lumped, filtered.size, grids, representatives))

    @abstractmethod
    def advance(self, distribution: Form, now: Covariates) -> Form:
        """Return the distribution one period later; `now` belongs to that period."""

    def condition(
        self,
        distribution: Form,
        *,
        observed: Array | None = None,
        event: Array | None = None,
    ) -> tuple[Form, Array]:
        """Condition a distribution on what is known of its newest row.

        Parameters
        ----------
        distribution : StateList or StateTable
            A result of `advance`.
        observed : ndarray, shape (origins, series), optional
            The code of each series, or `MISSING`. Data must not make a forecast fail,
            so a code that is all but impossible is still put in place. It is then taken
            to say nothing about the rest of the state.
        event : ndarray of bool, optional
            In place of `observed`: the rows that count, as ``Event.table`` flags them
            on the distribution's grids. Where the event is impossible, no probability
            is left.

        Returns
        -------
        distribution : StateList or StateTable
        probability : ndarray, shape (origins,)
            The probability that the observation or the event had.
        """
        if observed is not None:
            return distribution.given_codes(observed)
        assert event is not None
        return distribution.given_event(event)

    @abstractmethod
    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        """Simulate all units, and return codes of shape (repetitions, rows, series).

        `start` holds each unit's state, shape (repetitions, units, width). A unit's
        first `order` rows show that state, and the others are drawn.

        Seeded runs are promised to keep their numbers, so a kernel must go on drawing
        the same random numbers in the same order.
        """

    def initial_state(self, heads: Array) -> FilteredState:
        """Return the state after a unit's first rows, given as (n, order, series).

        Unless a kernel says otherwise, its state is just those rows: all series' codes
        in the newest row, then those in the row before, and so on.
        """
        width = self.order * len(self.sizes)
        newest_first = heads[:, ::-1].reshape(len(heads), width)
        return FilteredState.known(newest_first.astype(int))

    # ---- Exact forecasts

    def grids(
        self, exog: Array, states: Array | None = None, tail: float = TAIL
    ) -> list[Array]:
        """Return the consecutive codes that each series' tables cover.

        A finite scale is covered whole. Counts have no end, so their grid covers the
        counts in `states`, and all but a `tail` of the values in the periods after
        them. `exog` has those periods and their covariates on its last two axes.
        Without `states`, the grid covers the long run.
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

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        """Return each series' exact forecast, shape (origins, steps, codes).

        This default is for a kernel that can `narrow` to each series alone.
        """
        forecasts = []
        for i, grid in enumerate(grids):
            kernel, state, _ = self.narrow(filtered, [i])
            forecasts += kernel.marginals(state, future, [grid])
        return forecasts

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the exact forecast of all series, (origins, steps, *grid lengths).

        This default is for a kernel of one series.
        """
        return self.marginals(filtered, future, grids)[0]

    def stepwise_forecast(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the `joint` forecast by advancing the whole state's distribution."""
        distribution = self.distribution(filtered, grids)
        forecast = np.empty((filtered.size, future.exog.shape[1], *map(len, grids)))
        for h in range(forecast.shape[1]):
            distribution = self.advance(distribution, future.step(h))
            forecast[:, h] = distribution.table()
        return forecast

    def narrow(self, filtered: FilteredState, series: Sequence[int]) -> Narrowed:
        """Return a kernel of as few series as possible that includes the given ones."""
        return Narrowed(self, filtered, list(range(len(self.draws))))

    def rows_of_series(self, filtered: FilteredState, i: int) -> FilteredState:
        """Return the rows of a filtered state that hold series i's distribution."""
        return filtered

    # ---- Simulation

    def draw_states(
        self, filtered: FilteredState, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Draw each origin's state, shape (repetitions, origins, width)."""
        return filtered.draw(repetitions, rng)

    def simulate_ahead(
        self,
        filtered: FilteredState,
        future: Covariates,
        repetitions: int,
        rng: np.random.Generator,
    ) -> Array:
        """Simulate the periods ahead, shape (repetitions, origins, steps, series)."""
        # Each origin becomes a unit, whose first rows show its state.
        origins, steps, _ = future.exog.shape
        length = self.order + steps
        covariates = future.with_lead(self.order).reshape(origins * length)
        rows = Rows(length * np.arange(origins + 1), covariates)
        pieces = []
        for chunk in chunks(repetitions, len(rows), _ROWS_AT_A_TIME):
            start = self.draw_states(filtered, chunk.stop - chunk.start, rng)
            pieces.append(self.paths(start, rows, rng))
        paths = np.concatenate(pieces).reshape(repetitions, origins, length, -1)
        return paths[:, :, self.order :]

    def paths_like(
        self, codes: Array, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Simulate `paths` whose units begin as in the (rows, series) codes."""
        state = self.initial_state(codes[rows.heads(self.order)])
        return self.paths(state.draw(repetitions, rng), rows, rng)

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        """Simulate `paths` of one unit that starts in the stationary distribution.

        With covariates, that is the distribution at the first row's values.
        """
        first_row = rows.covariates.at(slice(1))
        start, burn_in = self.stationary_start(first_row, repetitions, rng)
        if burn_in:
            rows = Rows.single(burn_in + len(rows), rows.covariates.with_lead(burn_in))
        return self.paths(start, rows, rng)[:, burn_in:]

    @abstractmethod
    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Draw states that are close to stationary, at one row of covariates.

        Return them with the shape (repetitions, 1, width), and the number of rows to
        discard from the paths that start there.
        """

    # ---- The long run

    @abstractmethod
    def durations(self, grids: Sequence[Array]) -> list[Array]:
        """Return each series' mean spell in each code, without covariates."""

    @abstractmethod
    def mixes(self, now: Covariates) -> bool:
        """Say whether the process forgets its start, at one row of covariates.

        If it does not, as when phi is 1, it has many stationary distributions.
        """

    def require_long_run(self, now: Covariates, what: str = "This") -> None:
        """Refuse a process that is absorbed, or has many stationary distributions."""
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

    # ---- The new draws of one series, which all kernels build on

    def draw_context(
        self, i: int, exog: Array, states: Array | None
    ) -> tuple[Array, Array]:
        """Return what series i's draw depends on, in the period after each state.

        That is a row of its design, with the lags if there is feedback, and its last
        code. The code is a dummy where the draws ignore it.
        """
        if states is None or not self.draws[i].reads_last:
            return exog, np.zeros(len(exog), dtype=int)
        exog = np.broadcast_to(exog, (len(states), exog.shape[1]))
        if self.feedback:
            exog = with_lags(exog, states[:, : len(self.sizes)], self.sizes)
        return exog, states[:, i]

    def draw_pmf(self, i: int, exog: Array, states: Array, grid: Array) -> Array:
        """Return the pmf of series i's draw after each of n states, (n, codes)."""
        return self.draws[i].pmf(self.x, *self.draw_context(i, exog, states), grid)

    def draw_matrix(self, i: int, exog: Array, grid: Array) -> Array:
        """Return the transition matrix that series i would have if it always drew.

        `exog` has one row, and there must be no feedback from other series.
        """
        markov.check_states(len(grid), "The law of a series' moves")
        states = np.column_stack([grid] * len(self.sizes))
        return self.draw_pmf(i, exog.repeat(len(grid), axis=0), states, grid)

    @cached_property
    def _draw_matrices(self) -> dict[int, tuple[tuple[int, int], Array]]:
        """By series, the ends of a grid and its `draw_matrix`, for the next step."""
        return {}

    def draw_after(self, i: int, last: Array, exog: Array, grid: Array) -> Array:
        """Return the pmf of series i's draw, given the pmf of its last value.

        Both have the shape (n, codes). The result is linear in `last`, whose rows need
        not sum to 1.
        """
        if not self.draws[i].reads_last:
            pmf = self.draw_pmf(i, exog if exog.shape[1] else NO_DESIGN, last, grid)
            return last.sum(axis=1, keepdims=True) * pmf
        if not exog.shape[1] and len(grid) <= LIMITS["chain states"]:
            ends, matrix = self._draw_matrices.get(i, (None, grid))
            if ends != (grid[0], grid[-1]):
                matrix = self.draw_matrix(i, NO_DESIGN, grid)
                self._draw_matrices[i] = (grid[0], grid[-1]), matrix
            return last @ matrix
        # No one matrix serves all rows, so evaluate the possible last values alone.
        row, place = np.nonzero(last)
        check_memory(
            32.0 * len(row) * len(grid),
            "The table of a series' moves",
            "Use a simulated forecast, or fewer units.",
        )
        states = np.column_stack([grid[place]] * len(self.sizes))
        terms = self.draw_pmf(i, exog[row], states, grid) * last[row, place, None]
        pmf = np.zeros(last.shape)
        np.add.at(pmf, row, terms)
        return pmf

    def draw_cdf(self, i: int, grid: Array) -> Callable[[Array, Array], Array]:
        """Return a function that gives the cdf of series i's draws, for simulations.

        It takes (n, k) covariates and (repetitions, n, series) last codes. It returns
        the cdf below the grid and at each code, shape (repetitions, n, codes + 1).
        """
        draws = self.draws[i]
        if not draws.margin.covariates and len(grid) <= LIMITS["chain states"]:
            by_last = draws.cdf_table(self.x, np.empty((len(grid), 0)), grid, grid)
            return lambda exog, last: by_last[last[:, :, i] - grid[0]]

        def cdf(exog: Array, last: Array) -> Array:
            # Many paths share a row and their last codes, and are evaluated once.
            rows = np.tile(np.arange(len(exog)), len(last))
            distinct, place = unique_rows([rows, *last.reshape(-1, last.shape[2]).T])
            context = self.draw_context(
                i, exog[distinct[0]], np.transpose(distinct[1:])
            )
            return draws.cdf_table(self.x, *context, grid)[
                place.reshape(last.shape[:2])
            ]

        return cdf

    def draws_mix(self, i: int, exog: Array) -> bool:
        """Say whether series i's `draw_matrix` has just one stationary distribution."""
        return not self.draws[i].reads_last or markov.mixes(
            self.draw_matrix(i, exog, self.grids(exog)[i])
        )

    def spectral_gap(self, i: int, exog: Array, grid: Array) -> float:
        """Return 1 less the second largest modulus of `draw_matrix`'s eigenvalues.

        That is the share of its dependence on the start that series i loses in a draw.
        """
        if not self.draws[i].reads_last or len(grid) == 1:
            return 1.0
        moduli = np.abs(np.linalg.eigvals(self.draw_matrix(i, exog, grid)))
        return float(1 - np.sort(moduli)[-2])

    def geometric_spells(self, i: int, draw_chance: float, grid: Array) -> Array:
        """Return series i's mean spell in each state, if it is a first-order chain.

        A spell is then geometric, with the mean 1 / (P(draw) P(the draw differs)).
        """
        if self.draws[i].reads_last:
            matrix = self.draw_matrix(i, NO_DESIGN, grid)
            differs = (matrix * (grid[:, None] != grid)).sum(axis=1)
        else:
            differs = 1 - self.draw_after(i, np.ones((1, 1)), NO_DESIGN, grid)[0]
        with np.errstate(divide="ignore"):
            return 1 / (draw_chance * differs).clip(0, 1)


def burn_in_length(decay: float, rate: float, longest: int = 20_000) -> int:
    """Return the periods in which the start's influence falls to exp(-decay).

    The influence falls by the share `rate` each period. The cap `longest` bounds the
    time for a process that hardly moves. The kernels' decays and caps were not tuned:
    exp(-10) is below the noise of a million paths. Seeded runs depend on them.
    """
    return int(min(decay / max(rate, 1e-9), longest))


def draw_outcomes(
    probabilities: Array, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Draw a mechanism's outcomes, shape (repetitions, rows), by inverting its cdf.

    `probabilities` has the shape (outcomes, rows), or (outcomes, 1) if it is constant.
    """
    outcome, uniform = np.zeros(shape, dtype=np.uint8), rng.random(shape)
    for cumulative in np.cumsum(probabilities, axis=0)[:-1]:
        outcome += uniform >= cumulative
    return outcome


def follow_copies(draws: Array, lags: Array) -> Array:
    """Return the paths in which each row repeats the value `lags` rows before it.

    All three have the shape (repetitions, rows). A row whose lag is 0 shows its draw.
    No loop over time is needed.
    """
    if lags.max() <= 1:  # each row shows the latest draw
        latest = np.maximum.accumulate((lags == 0) * np.arange(lags.shape[1]), axis=1)
        return np.take_along_axis(draws, latest, axis=1)
    # Pointer jumping: each pass follows the copies twice as far back.
    source = np.arange(draws.size) - lags.ravel()
    while not np.array_equal(further := source[source], source):
        source = further
    return draws.ravel()[source].reshape(draws.shape)
