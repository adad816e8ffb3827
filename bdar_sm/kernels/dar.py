"""The kernel of a DAR(p) with covariates, or with draws that read its last state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import LagWeights, VaryingLagWeights
from bdar_sm.kernels import markov
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows
from bdar_sm.kernels.series import SeriesKernel, Watch

_LONGEST_BURN_IN = 20_000


@dataclass
class DARKernel(SeriesKernel):
    """Each value repeats one of the last p, or is a new draw.

    A state lists the last values, newest first.
    """

    draws: Sequence[Draws]
    x: Coordinates
    mechanism: LagWeights | VaryingLagWeights

    def __post_init__(self) -> None:
        (self.law,), self.p = self.draws, self.mechanism.p
        self.order = max(self.p, int(self.law.reads_last))

    def _outcomes(self, state: FilteredState, now: Covariates) -> Array:
        """Return each state's weight under each outcome, shape (p + 1, states)."""
        chances = self.mechanism.probabilities(self.x, now.persistence)[:, state.origin]
        if len(self.law.absorbing):  # whose draws repeat the state
            drawing = np.eye(self.p + 1)[:, -1:]
            chances = np.where(self.law.absorbed(state.states[:, 0]), drawing, chances)
        return chances * state.weights

    def advance(
        self,
        state: FilteredState,
        now: Covariates,
        grid: Array,
        kinds: Array | None = None,
    ) -> tuple[FilteredState, Array]:
        """Return the states one period later, and each one's newest value.

        With `kinds`, a draw of ``grid[i]`` counts as one of ``grid[kinds[i]]``.
        """
        *keeps, draws = self._outcomes(state, now)
        origin, states, _ = state
        # The draws need only the values that they read, or that the next state keeps.
        needed = max(self.order - 1, int(self.law.reads_last))
        parents = FilteredState(origin, states[:, :needed], draws).merged()
        check_memory(
            40.0 * len(parents.origin) * len(grid) * (self.order + 1),
            "The table of all recent values",
            "Use a simulated forecast, or a model with fewer states or lags.",
        )
        table = self.draw_pmf(0, now.exog[parents.origin], parents.states, grid)
        if kinds is not None:
            lumped = np.zeros(table.shape[::-1])
            np.add.at(lumped, kinds, table.T)
            table = lumped.T
        table = table * parents.weights[:, None]
        row, column = np.nonzero(table)
        kept = max(self.order - 1, 0)
        values = np.concatenate([*states.T[: self.p], grid[column]])
        older = np.vstack([*[states[:, :kept]] * self.p, parents.states[row, :kept]])
        after = FilteredState(
            np.concatenate([*[origin] * self.p, parents.origin[row]]),
            np.column_stack([values, older])[:, : self.order],
            np.concatenate([*keeps, table[row, column]]),
        )
        return after.select(after.weights > 0), values[after.weights > 0]

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        (grid,), state = grids, filtered
        forecast = np.empty((*future.exog.shape[:2], len(grid)))
        # Whether a value may be repeated then depends on the values after it.
        jointly = self.p > 1 and len(self.law.absorbing)
        slots = [filtered.table(z - grid[0], len(grid)) for z in filtered.states.T]
        for h in range(forecast.shape[1]):
            now = future.at((slice(None), h))
            if jointly:
                state = self.advance(state, now, grid)[0].merged()
                forecast[:, h] = state.table(state.states[:, 0] - grid[0], len(grid))
                continue
            last = slots[0] if slots else np.ones((len(forecast), 1))
            sources = [*slots[: self.p], self.drawn(0, last, now.exog, grid)]
            chances = self.mechanism.probabilities(self.x, now.persistence)
            forecast[:, h] = np.einsum("mn,mnd->nd", chances, sources)
            slots = [forecast[:, h], *slots][: self.order]
        return [forecast]

    def initial_state(self, heads: Array) -> FilteredState:
        return FilteredState.known(heads[:, ::-1, 0].astype(int))

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return what is known of the state in the wanted rows, given the past."""
        lags, series = np.arange(self.order), codes[:, 0].astype(int)
        complete = np.ones(len(series), dtype=bool)
        for lag in lags:
            complete &= np.roll(series, lag) != MISSING
        known = complete[wanted]
        certain = FilteredState.known(series[wanted[known, None] - lags])
        pieces = [certain._replace(origin=np.flatnonzero(known))]
        if known.all():
            return pieces[0]
        # Each gap is filtered from the last known state before it.
        anchor = np.maximum.accumulate(np.where(complete, np.arange(len(series)), 0))
        uncertain = np.flatnonzero(~known)
        starts, gap = np.unique(anchor[wanted[uncertain]], return_inverse=True)
        depth, reach = wanted[uncertain] - starts[gap], np.zeros(len(starts), dtype=int)
        np.maximum.at(reach, gap, depth)
        (grid,) = self.grids(rows.covariates.exog, codes)
        state = FilteredState.known(series[starts[:, None] - lags])
        for ahead in range(1, reach.max() + 1):
            row = starts + np.minimum(ahead, reach)
            state = state.select(reach[state.origin] >= ahead)
            state = self.advance(state, rows.covariates.at(row), grid)[0]
            state = _condition(state, series[row])
            for due in np.flatnonzero(depth == ahead):
                own = state.select(state.origin == gap[due])
                pieces.append(own._replace(origin=0 * own.origin + uncertain[due]))
        return FilteredState.merge(pieces)

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        shape, now = (len(start), len(rows)), rows.covariates.compact()
        outcome, u = np.zeros(shape, dtype=np.int8), rng.random(shape)
        chances = self.mechanism.probabilities(self.x, now.persistence)
        for edge in np.cumsum(chances, axis=0)[:-1]:
            outcome += u >= edge
        (margin, x), u = self.margins[0], rng.random(shape)
        if moving := self.law.local or self.feedback:
            (grid,) = self.grids(now.exog, start.reshape(-1, self.order))
            values, cdf = np.empty(shape, dtype=int), self.draw_cdf(0, grid)
        else:
            values = margin.quantile(x, now.exog, u).astype(int)
        values[:, rows.heads(self.order)] = start[:, :, ::-1]
        for row in rows.by_depth(self.order) if self.order else []:
            last, lag = values[:, row - 1], outcome[:, row] + 1
            if moving:
                edges = cdf(rows.covariates.exog[row], last[:, :, None])[..., 1:-1]
                values[:, row] = grid[(edges <= u[:, row, None]).sum(axis=2)]
            lag[lag > self.p] = 0
            if len(self.law.absorbing):
                lag[self.law.absorbed(last)] = 1
            values[:, row] = np.take_along_axis(values, row - lag, axis=1)
        return values[:, :, None].astype(self.dtype)

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        now = rows.covariates.at(slice(1))
        (grid,) = self.grids(now.exog)
        law, burn = self._stationary(now, grid), 0
        start = rng.choice(grid, (repetitions, 1, self.order), p=law / law.sum())
        if self.order > 1:  # each value has the right law already, but not all together
            drawing = self.mechanism.probabilities(self.x, now.persistence)[-1, 0]
            rate = max(drawing * self.forgetting(0, now.exog, grid), 1e-9)
            burn = int(min(20 * self.p / rate, _LONGEST_BURN_IN))
        lead = self.order + burn
        longer = rows.covariates.at(np.arange(-lead, len(rows)).clip(0))
        return self.paths(start, Rows.single(lead + len(rows), longer), rng)[:, lead:]

    def mixes(self, now: Covariates) -> bool:
        drawing = self.mechanism.probabilities(self.x, now.persistence)[-1, 0]
        return bool(drawing > markov.NEVER_MOVES) and self.draws_mix(0, now.exog)

    def _stationary(self, now: Covariates, grid: Array) -> Array:
        # Repeating earlier values leaves the long-run law as the draws make it.
        if not self.law.reads_last:
            return self.drawn(0, np.ones((1, 1)), now.exog, grid)[0]
        return markov.stationary(self.draw_matrix(0, now.exog, grid))

    def stationary(self, grid: Array) -> Array:
        return self._stationary(Covariates.none(1), grid)

    def _chain(self, grid: Array, what: str) -> tuple[Array, Array, Array]:
        """Return the states' transition matrix, its stationary law and their values."""
        shape = (len(grid),) * self.order
        markov.check_states(size := len(grid) ** self.order, what)
        places = np.indices(shape).reshape(self.order, size).T
        after, _ = self.advance(
            FilteredState.known(grid[places]), Covariates.none(size), grid
        )
        cell = np.ravel_multi_index(tuple((after.states - grid[0]).T), shape)
        matrix = np.zeros((size, size))
        np.add.at(matrix, (after.origin, cell), after.weights)
        return matrix, markov.stationary(matrix), places[:, 0]

    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        matrix, law, value = self._chain(
            self.grids(NO_DESIGN)[0], "The autocorrelation"
        )
        covariances = markov.autocovariances(matrix, law, scores[None, value], nlags)
        return covariances[:, 0, 0] / covariances[0, 0, 0]

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if self.order == 1:
            drawing = self.mechanism.probabilities(self.x, NO_DESIGN)[-1, 0]
            return [self.geometric_spells(0, drawing, grids[0])]
        self.require_long_run(Covariates.none(1), "With several lags, a mean spell")
        chain = self._chain(grids[0], "A mean spell")
        return [markov.mean_spells(*chain, len(grids[0]))]

    def watch(self, filtered: FilteredState, grid: Array, event: Event) -> Watch:
        kinds = None
        if not (self.law.local or self.feedback):
            # Only the event and the absorbing states tell one draw from another.
            classes = event.members(0, grid) + 2 * self.law.absorbed(grid)
            _, first, place = np.unique(classes, return_index=True, return_inverse=True)
            kinds = first[place]
            states = grid[kinds[filtered.states - grid[0]]]
            filtered = filtered._replace(states=states)

        def advance(
            state: FilteredState, now: Covariates
        ) -> tuple[FilteredState, Array]:
            after, values = self.advance(state, now, grid, kinds)
            return after, event.members(0, values)

        return Watch(filtered, advance)


def _condition(state: FilteredState, values: Array) -> FilteredState:
    """Condition each origin's states on its newest value, if that is not missing."""
    value = values[state.origin]
    fits = (value == MISSING) | (state.states[:, 0] == value)
    # A value too improbable to compute with is taken to say nothing of those before.
    lost = np.bincount(state.origin, state.weights * fits)[state.origin] < 1e-250
    state.states[lost, 0] = value[lost]
    state = state.select(fits | lost).merged()
    totals = np.bincount(state.origin, state.weights)
    return state._replace(weights=state.weights / totals[state.origin])
