"""The kernel of a DAR(p) with covariates, or with draws that depend on its last state.

In the discrete autoregression of Jacobs and Lewis (1978), a value repeats the one i
periods before with the probability phi_i, and is otherwise a new draw::

    P(y_t = j | past) = sum_i phi_i 1[y_{t-i} = j] + (1 - sum_i phi_i) q_t(j | y_{t-1})

Here both the phi_i and the draws' pmf q_t may change with covariates, and q_t may
depend on the last value: through local moves, feedback or absorbing states. A series in
an absorbing state stays there, and so repeats no older value. A DAR with none of these
features is an `NDARMAKernel`, which has more closed forms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import Array, chunks
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import LagShares, SeriesMechanism
from bdar_sm.kernels import markov
from bdar_sm.kernels.filtered_state import FilteredState, StateList
from bdar_sm.kernels.history import HistoryKernel
from bdar_sm.kernels.kernel import burn_in_length, draw_outcomes, follow_copies
from bdar_sm.kernels.ndarma import NDARMAKernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows


@dataclass
class DARKernel(HistoryKernel[StateList]):
    """One series that repeats one of its last p values, or draws a new one.

    The mechanism's outcomes are the lags 1 to p, and then the draw.
    """

    mechanism: SeriesMechanism

    def __post_init__(self) -> None:
        (self.innovation,), self.p = self.draws, self.mechanism.p
        self.order = max(self.p, int(self.innovation.reads_last))

    def draw_chance(self, design: Array) -> Array:
        """Return the probability of a draw, at each row of persistence's covariates."""
        return self.mechanism.probabilities(self.x, design)[-1]

    def advance(self, distribution: StateList, now: Covariates) -> StateList:
        origin, states, weights = distribution.distinct
        (grid,), reads_last = distribution.grids, self.innovation.reads_last
        chances = self.mechanism.probabilities(self.x, now.persistence)[:, origin]
        if len(self.innovation.absorbing):
            # An absorbed series always draws, and its draw is the same state again.
            always = np.eye(self.p + 1)[:, -1:]
            chances = np.where(self.innovation.absorbed(states[:, 0]), always, chances)
        *copy_weights, draw_weights = chances * weights

        # States are pooled for the draw if they agree in the values that the next state
        # keeps, and in any that the draw depends on.
        kept = max(self.order - 1, 0)
        needed = max(kept, int(reads_last))
        parents = FilteredState(origin, states[:, :needed], draw_weights).merged()
        check_history_table(40.0 * len(parents.origin) * len(grid) * (self.order + 1))
        pmf = self.draw_pmf(0, now.exog[parents.origin], parents.states, grid)
        pmf, codes = distribution.lump(pmf, series=0, axis=1)
        drawn = pmf * parents.weights[:, None]
        parent, place = np.nonzero(drawn)

        # The next states: a block for each lag that is repeated, and one for the draws.
        newest = np.concatenate([*states.T[: self.p], codes[place]])
        older = [states[:, :kept] for _ in range(self.p)]
        after = FilteredState(
            np.concatenate([*(origin for _ in range(self.p)), parents.origin[parent]]),
            np.column_stack(
                [newest, np.vstack([*older, parents.states[parent, :kept]])]
            ),
            np.concatenate([*copy_weights, drawn[parent, place]]),
        )
        possible = after.select(after.weights > 0)
        return distribution.holding(possible, extra_columns=0 if self.order else 1)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        if self.p > 1 and len(self.innovation.absorbing):
            # Whether an older value can be repeated depends on the values after it.
            return [self.stepwise_forecast(filtered, future, grids)]
        # Otherwise the next pmf is a mixture of the last p pmfs and that of a draw.
        forecast = np.empty((*future.exog.shape[:2], len(grids[0])))
        recent = [filtered.table(grids, lag) for lag in range(self.order)]
        for h in range(forecast.shape[1]):
            now = future.step(h)
            last = recent[0] if recent else np.ones((len(forecast), 1))
            sources = [*recent[: self.p], self.draw_after(0, last, now.exog, grids[0])]
            chances = self.mechanism.probabilities(self.x, now.persistence)
            forecast[:, h] = np.einsum("mn,mnd->nd", chances, sources)
            recent = [forecast[:, h], *recent][: self.order]
        return [forecast]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        shape, now = (len(start), len(rows)), rows.covariates.compact()
        chances = self.mechanism.probabilities(self.x, now.persistence)
        outcome = draw_outcomes(chances, shape, rng)
        lags = np.where(outcome < self.p, outcome + 1, 0)
        return self.paths_from(start, rows, lags, rng.random(shape))[:, :, None]

    def paths_from(self, start: Array, rows: Rows, lags: Array, u: Array) -> Array:
        """Return the (repetitions, rows) paths that given random numbers lead to.

        `lags` has the lag that each row repeats, or 0 for a draw, and is overwritten.
        `u` has the uniform number whose quantile is the row's draw.
        """
        (margin, x), exog = self.margins[0], rows.covariates.exog
        draws_move = self.innovation.local or self.feedback
        if draws_move:
            simulated = exog[rows.depth >= self.order]
            (grid,) = self.grids(simulated, start.reshape(-1, self.order))
            values, cdf = np.empty(u.shape, dtype=int), self.draw_cdf(0, grid)
        else:
            values = margin.quantile(x, rows.covariates.compact().exog, u).astype(int)
        heads = rows.heads(self.order)
        values[:, heads], lags[:, heads] = start[:, :, ::-1], 0
        if not self.innovation.reads_last:
            return follow_copies(values, lags).astype(self.dtype)
        for row in rows.by_depth(self.order):
            last, lag = values[:, row - 1], lags[:, row]
            if draws_move:
                for chunk in chunks(len(u), len(grid) * len(row)):
                    edges = cdf(exog[row], last[chunk, :, None])[..., 1:-1]
                    values[chunk, row] = grid[
                        (edges <= u[chunk, row, None]).sum(axis=2)
                    ]
            if len(self.innovation.absorbing):
                lag[self.innovation.absorbed(last)] = 1
            values[:, row] = np.take_along_axis(values, row - lag, axis=1)
        return values.astype(self.dtype)

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        (grid,) = self.grids(now.exog)
        pmf = self.stationary(grid, now.exog)
        start = rng.choice(grid, (repetitions, 1, self.order), p=pmf / pmf.sum())
        if self.order <= 1:
            return start, self.order
        # Each value has the right distribution, but they are not yet dependent.
        return start, self.order + burn_in_length(
            20 * self.p, self.mixing_rate(now, grid)
        )

    def mixing_rate(self, now: Covariates, grid: Array) -> float:
        """Return about the share of its start's influence that is lost each period."""
        return self.draw_chance(now.persistence)[0] * self.spectral_gap(
            0, now.exog, grid
        )

    def mixes(self, now: Covariates) -> bool:
        moves = bool(self.draw_chance(now.persistence)[0] > markov.NEVER_MOVES)
        return moves and self.draws_mix(0, now.exog)

    def stationary(self, grid: Array, exog: Array = NO_DESIGN) -> Array:
        """Return the long-run probability of each code, at one row of covariates."""
        # Repeating earlier values does not change it, so the draws alone decide.
        if self.innovation.reads_last:
            return markov.stationary(self.draw_matrix(0, exog, grid))
        return self.draw_after(0, np.ones((1, 1)), exog, grid)[0]

    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        """Return the autocorrelations at lags 0 to `nlags`, given each code's score."""
        matrix, newest = self.history_chain(
            self.grids(NO_DESIGN), "The autocorrelation"
        )
        covariances = markov.autocovariances(matrix, scores[newest], nlags)
        return covariances[:, 0, 0] / covariances[0, 0, 0]

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if self.order > 1:
            return self.history_durations(grids, "With several lags")
        return [self.geometric_spells(0, self.draw_chance(NO_DESIGN)[0], grids[0])]


def check_history_table(size: float) -> None:
    """Refuse a step whose list of histories needs too many bytes."""
    check_memory(
        size,
        "The table of all recent values",
        "Use simulated paths, or a model with fewer states or lags.",
    )


def series_kernel(
    draws: Draws, x: Coordinates, mechanism: SeriesMechanism
) -> DARKernel | NDARMAKernel:
    """Return the simplest kernel that serves one series with these parts."""
    if draws.reads_last or draws.margin.covariates or isinstance(mechanism, LagShares):
        return DARKernel([draws], x, mechanism)
    return NDARMAKernel([draws], x, mechanism)
