"""The transition kernel of the bivariate DAR(p) model, above order 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.coupling import Coupling, Independent
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import PairMechanism, series_mechanism
from bdar_sm.kernels import markov
from bdar_sm.kernels.dar import series_kernel
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.history import HistoryKernel, lumped
from bdar_sm.kernels.lagged_pair_laws import LagTables
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.pair_chain import PairChain
from bdar_sm.kernels.pair_draws import PairDraws
from bdar_sm.kernels.passage import SeriesKernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows, follow_copies

_LONGEST_BURN_IN = 20_000


class LaggedPairKernel(PairDraws, HistoryKernel):
    """Each series repeats one of its last p values, or draws a new one.

    Without feedback each series alone is a DAR(p), and without absorbing states too,
    the pair's laws follow from `LagTables`. Otherwise they need whole histories.
    """

    @cached_property
    def sides(self) -> list[SeriesKernel]:
        """Each series' own kernel, which holds if there is no feedback."""
        return [
            series_kernel(draws, self.x, own)
            for draws, own in zip(self.draws, self.mechanism.series, strict=True)
        ]

    @cached_property
    def drawing(self) -> PairChain:
        """The kernel of the same pair, if both series always drew."""
        never, apart = series_mechanism("", 1, ()), Independent("mechanism")
        x = {**self.x, never.persistence: np.zeros(1), apart: np.zeros(0)}
        return PairChain(
            self.draws, x, self.innovation, PairMechanism([never, never], apart)
        )

    @property
    def _linear(self) -> bool:
        return not (self.feedback or any(len(d.absorbing) for d in self.draws))

    def _tables(self, grids: Sequence[Array]) -> LagTables:
        return LagTables(self, self.drawing, grids)

    def _weights(self, state: FilteredState, now: Covariates) -> Array:
        """Return each state's weight under each outcome, (p + 1, p + 1, states)."""
        design = now.compact().persistence
        chances = self.outcomes(design)[:, state.origin * (len(design) > 1)]
        weights = (chances * state.weights).reshape(self.order + 1, self.order + 1, -1)
        for i, draws in enumerate(self.draws):
            # In an absorbing state, a draw repeats it.
            stuck, own = draws.absorbed(state.states[:, i]), weights.swapaxes(0, i)
            own[-1][:, stuck] = own[:, :, stuck].sum(axis=0)
            own[:-1, :, stuck] = 0
        return weights

    def advance(
        self,
        state: FilteredState,
        now: Covariates,
        grids: Sequence[Array],
        kinds: Sequence[Array] | None = None,
    ) -> tuple[FilteredState, Array]:
        kinds = kinds or [np.arange(len(grid)) for grid in grids]
        # States that differ only in their oldest row lead to the same new ones.
        (origin, *kept), parent = unique_rows([state.origin, *state.states[:, :-2].T])
        older, shape = np.transpose(kept), [len(np.unique(own)) for own in kinds]
        check_memory(
            30.0 * (2 * self.order + 1) * len(origin) * math.prod(shape),
            "The table of all recent values",
            "Use simulated paths, or a model with fewer states or lags.",
        )
        reading = np.array([draws.reads_last for draws in self.draws])
        (row, *last), context = unique_rows(
            [origin * bool(now.exog.shape[1]), *(older[:, :2] * reading).T]
        )
        joint = self.innovations(now.exog[row], grids, np.transpose(last)).joint
        joint, first = lumped(joint, kinds[0], 1)
        joint, second = lumped(joint, kinds[1], 2)
        codes, joint = [grids[0][first], grids[1][second]], joint[context]

        weights, count = self._weights(state, now), len(origin)
        one, two = (np.searchsorted(codes[i], state.states[:, i::2].T) for i in (0, 1))
        table = joint * np.bincount(parent, weights[-1, -1])[:, None, None]
        np.add.at(table, (parent, one[:, None], two), weights[:-1, :-1])
        keeps = np.zeros((count, shape[0])), np.zeros((count, shape[1]))
        np.add.at(keeps[0], (parent, one), weights[:-1, -1])
        np.add.at(keeps[1], (parent, two), weights[-1, :-1])
        table += keeps[0][:, :, None] * joint.sum(axis=1, keepdims=True)
        table += keeps[1][:, None] * joint.sum(axis=2, keepdims=True)

        n, i, j = np.nonzero(table)
        values = np.column_stack([codes[0][i], codes[1][j]])
        after = FilteredState(origin[n], np.hstack([values, older[n]]), table[n, i, j])
        return after, values

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        if self.feedback:
            joint = self.joint(filtered, future, grids)
            return [joint.sum(axis=3), joint.sum(axis=2)]
        return [
            side.marginals(_of_series(filtered, i), future, [grids[i]])[0]
            for i, side in enumerate(self.sides)
        ]

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        origins, steps = future.exog.shape[:2]
        shape = [len(grid) for grid in grids]
        linear = self._linear and steps > 1
        check_memory(
            8.0 * origins * math.prod(shape) * (steps + 4 * linear * self.order**2),
            "The table of all pairs of values",
            "Use the marginal forecasts, or fewer steps or units.",
        )
        forecast, tables = np.empty((origins, steps, *shape)), self._tables(grids)
        laws = tables.of(filtered) if linear else np.zeros(0)
        for h in range(steps):
            now = future.at((slice(None), h))
            if linear:
                laws = tables.step(laws, now)
                forecast[:, h] = laws[:, 0, 0]
                continue
            filtered, values = self.advance(filtered, now, grids)
            cells = np.ravel_multi_index(
                tuple((values - [g[0] for g in grids]).T), shape
            )
            forecast[:, h] = filtered.table(cells, math.prod(shape)).reshape(-1, *shape)
        return forecast

    def passage(
        self,
        filtered: FilteredState,
        future: Covariates,
        grids: Sequence[Array],
        event: Event,
    ) -> Array:
        if self.feedback or len(event.codes) > 1:
            return super().passage(filtered, future, grids, event)
        (i,) = event.codes
        own = _of_series(filtered, i)
        return self.sides[i].passage(own, future, [grids[i]], event.of([i]))

    def waits(
        self, filtered: FilteredState, grids: Sequence[Array], event: Event
    ) -> Array:
        if self.feedback or len(event.codes) > 1:
            return super().waits(filtered, grids, event)
        (i,) = event.codes
        return self.sides[i].waits(_of_series(filtered, i), [grids[i]], event.of([i]))

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if self.feedback:
            return self.chain_durations(grids, "With feedback")
        return [
            side.durations([grid])[0]
            for side, grid in zip(self.sides, grids, strict=True)
        ]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        if any(draws.reads_last for draws in self.draws):
            return self.paths_by_draws(start, rows, rng)
        shape, now = (len(start), len(rows)), rows.covariates.compact()
        values, lags = self.draw(now.exog, shape, rng), self.sources(now, shape, rng)
        heads = rows.heads(self.order)[:, ::-1]
        for i, own in enumerate(values):
            own[:, heads], lags[:, heads, i] = start[:, :, i::2], 0
        sides = [follow_copies(own, lags[:, :, i]) for i, own in enumerate(values)]
        return np.stack(sides, axis=2).astype(self.dtype)

    def drawer(
        self, rows: Rows, grids: Sequence[Array]
    ) -> Callable[[Array, Array, Array, Array], Array]:
        if rows.covariates.exog.shape[1] or not self.drawing.small:
            return super().drawer(rows, grids)
        cdf = self.drawing.matrix.cumsum(axis=1).reshape(*self.sizes, -1)

        def draw(row: Array, last: Array, u: Array, v: Array) -> Array:
            edges = cdf[last[..., 0], last[..., 1]]
            cell = (edges[..., :-1] <= u * edges[..., -1:]).sum(axis=2)
            return np.stack(np.divmod(cell, self.sizes[1]), axis=2)

        return draw

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        # Draws alone give each value the right law, and the burn-in ties them together.
        now, p = rows.covariates.at(slice(1)), self.order
        first = Rows.single(p, rows.covariates.at(np.zeros(p, dtype=int)))
        heads = self.drawing.stationary_paths(first, repetitions, rng)
        rates = 1 - self.phi(now.persistence)[:, 0]
        for i, grid in enumerate(self.grids(now.exog)):
            rates[i] *= self.forgetting(i, now.exog, grid)
        lead = p + int(min(20 * p / max(rates.min(), 1e-9), _LONGEST_BURN_IN))
        longer = rows.covariates.at(np.arange(-lead, len(rows)).clip(0))
        start = self.initial_state(heads).states[:, None]
        return self.paths(start, Rows.single(lead + len(rows), longer), rng)[:, lead:]

    def mixes(self, now: Covariates) -> bool:
        drawing = self.phi(now.persistence).max() < 1 - markov.NEVER_MOVES
        return bool(drawing) and self.drawing.mixes(now)

    def stationary(self) -> Array:
        """Return the stationary law of the pair, without covariates."""
        grids = self.grids(NO_DESIGN)
        if self._linear:
            return self._tables(grids).stationary()[0, 0]
        matrix, _ = self.chain(grids, "The stationary law")
        return markov.stationary(matrix).reshape(*map(len, grids), -1).sum(axis=2)

    def transition_matrix(self, steps: int) -> Array:
        """Return the law of the pair some steps after each history, oldest first."""
        grids = self.grids(NO_DESIGN)
        pairs, p = math.prod(map(len, grids)), self.order
        matrix = self.chain(grids, "The transition matrix")[0]
        laws = np.linalg.matrix_power(matrix, steps).reshape(*[pairs] * (p + 1), -1)
        return laws.sum(axis=-1).transpose(*range(p)[::-1], p).reshape(-1, pairs)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return the covariances of series r with series s k periods before."""
        grids = self.grids(NO_DESIGN)
        if not self._linear:
            matrix, places = self.chain(grids, "The autocovariance")
            values = np.array([z[own] for z, own in zip(scores, places, strict=True)])
            return markov.autocovariances(
                matrix, markov.stationary(matrix), values, nlags
            )
        covariances = self._tables(grids).cross_covariances(scores, nlags)
        for i, (side, z) in enumerate(zip(self.sides, scores, strict=True)):
            law = side.stationary(grids[i])
            variance = law @ (z - law @ z) ** 2
            covariances[:, i, i] = variance * side.autocorrelations(z, nlags)
        return covariances


def pair_kernel(
    draws: Sequence[Draws],
    x: Coordinates,
    innovation: Coupling,
    mechanism: PairMechanism,
) -> PairKernel | LaggedPairKernel:
    """Return the simplest kernel that serves a pair with these parts."""
    if mechanism.p > 1:
        return LaggedPairKernel(draws, x, innovation, mechanism)
    chain = any(own.reads_last for own in draws)
    return (PairChain if chain else PairKernel)(draws, x, innovation, mechanism)


def _of_series(filtered: FilteredState, i: int) -> FilteredState:
    return filtered._replace(states=filtered.states[:, i::2]).merged()
