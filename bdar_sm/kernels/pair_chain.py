"""The kernel of a pair at order 1 whose innovations depend on the last pair.

That is so with feedback, local moves or absorbing states. The formula of `pair.py`
still holds, but with margins that differ after each pair (k, l). The pair is a Markov
chain, so its transition matrix replaces the closed forms. Without feedback, each series
alone is a Markov chain too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bdar_sm.core.arrays import Array, chunks
from bdar_sm.core.limits import TooLargeError
from bdar_sm.kernels import markov
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import burn_in_length
from bdar_sm.kernels.pair import PairKernel, all_pairs, mix_outcomes
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# With up to this many pairs of states, the whole transition matrix is built and kept.
# It then takes at most 8 MB. The number was not tuned, and seeded runs depend on it.
MAX_PAIRS = 1000
# One step of a joint forecast is refused if it needs more transition probabilities than
# this, each of which is a value of the copula. It bounds the wait, and was not tuned.
_MOST_PROBABILITIES = 10**9


class PairChain(PairKernel):
    """A `PairKernel` whose draws depend on the last pair."""

    @property
    def is_small(self) -> bool:
        """Whether both scales are finite, with at most `MAX_PAIRS` pairs."""
        return 0 < math.prod(self.sizes) <= MAX_PAIRS

    def _next_pairs(
        self, states: Array, now: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the pmf of the next pair, (n, pairs), after n pairs at n rows."""
        last = FilteredState.known(states).table(grids)
        draws = self.innovations(now.exog, grids, states)
        after = mix_outcomes(last, self.outcomes(now.persistence), draws)
        return after.reshape(len(states), -1)

    def row_matrices(self, now: Covariates, grids: Sequence[Array]) -> Array:
        """Return the transition matrix at each row of covariates, (n, pairs, pairs)."""
        pairs, n = all_pairs(grids), len(now.exog)
        row, pair = np.divmod(np.arange(n * len(pairs)), len(pairs))
        pieces = [
            self._next_pairs(pairs[pair[chunk]], now.at(row[chunk]), grids)
            for chunk in chunks(len(row), len(pairs))
        ]
        return np.concatenate(pieces).reshape(n, len(pairs), -1)

    @cached_property
    def matrix(self) -> Array:
        """The transition matrix, without covariates."""
        grids = self.grids(NO_DESIGN)
        markov.check_states(math.prod(map(len, grids)), "The law of the pair")
        return self.row_matrices(Covariates.none(1), grids)[0]

    def advance_table(
        self, table: Array, now: Covariates, grids: Sequence[Array]
    ) -> Array:
        last = table.reshape(len(table), -1)
        if self.is_small and not now.varying:
            return (last @ self.matrix).reshape(table.shape)
        # Evaluate only the matrices' rows for pairs that are possible. The tables of
        # counts are full of rounding errors, which do not count as possible.
        pairs, possible = (
            all_pairs(grids),
            np.abs(last) > (0 if all(self.sizes) else 1e-15),
        )
        if not now.varying:  # all origins share one matrix
            possible = possible.max(axis=0, keepdims=True)
        origin, pair = np.nonzero(possible)
        if len(origin) * len(pairs) > _MOST_PROBABILITIES:
            raise TooLargeError(
                "With local moves or absorbing states, the joint law of "
                f"{len(pairs):,} pairs of values is too large to compute. Use a "
                "simulated forecast, or the exact forecast of each series alone."
            )
        after = np.zeros(last.shape)
        for chunk in chunks(len(origin), len(pairs)):
            moves = self._next_pairs(pairs[pair[chunk]], now.at(origin[chunk]), grids)
            if now.varying:
                origins = np.unique(origin[chunk])
                belongs = origins[:, None] == origin[chunk]
                after[origins] += (last[np.ix_(origins, pair[chunk])] * belongs) @ moves
            else:
                after += last[:, pair[chunk]] @ moves
        return after.reshape(table.shape)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        steps = future.exog.shape[1]
        if self.feedback and steps > 1:
            joint = self.joint(filtered, future, grids)
            return [joint.sum(axis=3), joint.sum(axis=2)]
        # The first step starts from the listed pairs, and so allows feedback without a
        # table of all pairs.
        origin, states, weights = filtered
        now, forecasts = future.step(0).at(origin), []
        first_rows = np.searchsorted(origin, np.arange(filtered.size))
        phis = self.phi(now.persistence)
        for i, (phi, grid) in enumerate(zip(phis, grids, strict=True)):
            by_state = (1 - phi[:, None]) * self.draw_pmf(i, now.exog, states, grid)
            by_state[np.arange(len(states)), states[:, i] - grid[0]] += phi
            pmfs = [np.add.reduceat(by_state * weights[:, None], first_rows)]
            for h in range(1, steps):
                pmfs.append(self.advance_series(i, pmfs[-1], future.step(h), grid))
            forecasts.append(np.stack(pmfs, axis=1))
        return forecasts

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        varying = rows.covariates.varying
        # With covariates each row needs a matrix, which pays only if many paths use it.
        few_paths = len(start) < 4 * math.prod(self.sizes)
        if not self.is_small or (varying and few_paths and not self.feedback):
            return self.paths_by_period(start, rows, rng)
        # Invert the cdf in the matrix's row. A cell is the number of a pair.
        grids = self.grids(NO_DESIGN)
        pairs = all_pairs(grids)
        cells = np.empty((len(start), len(rows)), dtype=np.int32)
        cells[:, rows.offsets[:-1]] = np.ravel_multi_index(tuple(start.T), self.sizes).T
        uniform = rng.random(cells.shape)
        # All units take their first step together, then their second, and so on.
        by_depth = np.argsort(rows.depth, kind="stable")[len(rows.lengths) :]
        entries_per_row = len(pairs) * (len(pairs) if varying else len(start) / 8)
        for chunk in chunks(len(by_depth), entries_per_row):
            block = by_depth[chunk]
            now = rows.covariates.at(block)
            matrices = self.row_matrices(now, grids) if varying else self.matrix[None]
            cdf = np.cumsum(matrices, axis=2)
            cdf = cdf[:, :, :-1] / cdf[:, :, -1:]
            breaks = np.flatnonzero(np.diff(rows.depth[block])) + 1
            for places in np.split(np.arange(len(block)), breaks):
                row = block[places]
                edges = cdf[places if varying else 0, cells[:, row - 1]]
                cells[:, row] = (edges <= uniform[:, row, None]).sum(axis=2)
        return pairs.astype(self.dtype)[cells]

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        grids, shape = self.grids(now.exog), (repetitions, 1)
        if self.is_small:
            pmf = markov.stationary(self.row_matrices(now, grids)[0])
            return all_pairs(grids)[rng.choice(len(pmf), shape, p=pmf)], 0
        # Each series starts in its own stationary distribution, so only the dependence
        # between them is wrong. That is mended once either has forgotten its start.
        matrices = (self.draw_matrix(i, now.exog, grid) for i, grid in enumerate(grids))
        starts = [
            rng.choice(grid, shape, p=markov.stationary(matrix))
            for grid, matrix in zip(grids, matrices, strict=True)
        ]
        burn_in = burn_in_length(10, self.mixing_rates(now, grids).max(), longest=5000)
        return np.stack(starts, axis=2), burn_in

    def mixes(self, now: Covariates) -> bool:
        if self.is_small:
            return markov.mixes(self.row_matrices(now, self.grids(now.exog))[0])
        return super().mixes(now) and all(self.draws_mix(i, now.exog) for i in (0, 1))

    def stationary(self) -> Array:
        shape = [len(grid) for grid in self.grids(NO_DESIGN)]
        return markov.stationary(self.matrix).reshape(shape)

    def transition_matrix(self, steps: int) -> Array:
        return np.linalg.matrix_power(self.matrix, steps)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        return markov.autocovariances(self.matrix, all_pairs(scores).T, nlags)
