"""The kernel of a DAR(p) with covariates, or with draws that read its last state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bdar_sm.core.arrays import Array, chunks
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import LagWeights, SeriesMechanism
from bdar_sm.kernels import markov
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.history import HistoryKernel, lumped
from bdar_sm.kernels.ndarma import NDARMAKernel
from bdar_sm.kernels.passage import SeriesKernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows, follow_copies

_LONGEST_BURN_IN = 20_000


@dataclass
class DARKernel(HistoryKernel, SeriesKernel):
    """Each value repeats one of the last p, or is a new draw."""

    draws: Sequence[Draws]
    x: Coordinates
    mechanism: SeriesMechanism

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
        grids: Sequence[Array],
        kinds: Sequence[Array] | None = None,
    ) -> tuple[FilteredState, Array]:
        (grid,) = grids
        *keeps, draws = self._outcomes(state, now)
        origin, states, _ = state
        # The draws need only the values that they read, or that the next state keeps.
        needed = max(self.order - 1, int(self.law.reads_last))
        parents = FilteredState(origin, states[:, :needed], draws).merged()
        check_memory(
            40.0 * len(parents.origin) * len(grid) * (self.order + 1),
            "The table of all recent values",
            "Use simulated paths, or a model with fewer states or lags.",
        )
        table = self.draw_pmf(0, now.exog[parents.origin], parents.states, grid)
        if kinds is not None:
            table, places = lumped(table, kinds[0], 1)
            grid = grid[places]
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
        return after.select(after.weights > 0), values[after.weights > 0, None]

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
                state = self.advance(state, now, grids)[0].merged()
                forecast[:, h] = state.table(state.states[:, 0] - grid[0], len(grid))
                continue
            last = slots[0] if slots else np.ones((len(forecast), 1))
            sources = [*slots[: self.p], self.drawn(0, last, now.exog, grid)]
            chances = self.mechanism.probabilities(self.x, now.persistence)
            forecast[:, h] = np.einsum("mn,mnd->nd", chances, sources)
            slots = [forecast[:, h], *slots][: self.order]
        return [forecast]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        shape, now = (len(start), len(rows)), rows.covariates.compact()
        outcome, u = np.zeros(shape, dtype=np.int8), rng.random(shape)
        chances = self.mechanism.probabilities(self.x, now.persistence)
        for edge in np.cumsum(chances, axis=0)[:-1]:
            outcome += u >= edge
        lags = np.where(outcome < self.p, outcome + 1, 0)
        return self.follow(start, rows, lags, rng.random(shape))[:, :, None]

    def follow(self, start: Array, rows: Rows, lags: Array, u: Array) -> Array:
        """Return (r, rows) paths, given each row's source and its draw's quantile."""
        (margin, x), exog = self.margins[0], rows.covariates.exog
        if moving := self.law.local or self.feedback:
            drawing = exog[rows.depth >= self.order]
            (grid,) = self.grids(drawing, start.reshape(-1, self.order))
            values, cdf = np.empty(u.shape, dtype=int), self.draw_cdf(0, grid)
        else:
            values = margin.quantile(x, rows.covariates.compact().exog, u).astype(int)
        heads = rows.heads(self.order)
        values[:, heads], lags[:, heads] = start[:, :, ::-1], 0
        if not self.law.reads_last:
            return follow_copies(values, lags).astype(self.dtype)
        for row in rows.by_depth(self.order):
            last, lag = values[:, row - 1], lags[:, row]
            if moving:
                for paths in chunks(len(u), len(grid) * len(row)):
                    edges = cdf(exog[row], last[paths, :, None])[..., 1:-1]
                    values[paths, row] = grid[
                        (edges <= u[paths, row, None]).sum(axis=2)
                    ]
            if len(self.law.absorbing):
                lag[self.law.absorbed(last)] = 1
            values[:, row] = np.take_along_axis(values, row - lag, axis=1)
        return values.astype(self.dtype)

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

    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        matrix, places = self.chain(self.grids(NO_DESIGN), "The autocorrelation")
        law = markov.stationary(matrix)
        covariances = markov.autocovariances(matrix, law, scores[places], nlags)
        return covariances[:, 0, 0] / covariances[0, 0, 0]

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if self.order > 1:
            return self.chain_durations(grids, "With several lags")
        drawing = self.mechanism.probabilities(self.x, NO_DESIGN)[-1, 0]
        return [self.geometric_spells(0, drawing, grids[0])]


def series_kernel(
    draws: Draws, x: Coordinates, mechanism: SeriesMechanism
) -> SeriesKernel:
    """Return the kernel of one series; only a DAR may have draws that vary."""
    if draws.reads_last or draws.margin.covariates or not mechanism.constant:
        return DARKernel([draws], x, mechanism)
    return NDARMAKernel([draws], x, cast(LagWeights, mechanism))
