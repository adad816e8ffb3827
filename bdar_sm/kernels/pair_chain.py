"""The bivariate kernel whose innovations depend on the previous states.

That is so with feedback, local moves or absorbing states. The pair is still a Markov
chain, so matrices replace the closed forms. Without feedback, so is each series alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bdar_sm.core.arrays import Array, chunks
from bdar_sm.kernels import markov
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# With up to this many pairs of states, the whole transition matrix is cheap.
MAX_PAIRS = 1000
# The most probabilities that one period of a joint forecast may need.
_MOST_WORK = 10**9
_LONGEST_BURN_IN = 5000


class PairChain(PairKernel):
    """A `PairKernel` whose draws read the previous pair."""

    def _from_states(
        self, states: Array, now: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Return the law of the next pair, (n, pairs), after n pairs at n rows."""
        starts = np.zeros((len(states), *map(len, grids)))
        starts[np.arange(len(states)), *(states - [g[0] for g in grids]).T] = 1
        draws = self.innovations(now.exog, grids, states)
        moved = self.transition(starts, self.outcomes(now.persistence), draws)
        return moved.reshape(len(states), -1)

    def matrices(self, now: Covariates, grids: Sequence[Array]) -> Array:
        """Return the transition matrix of each row, shape (rows, pairs, pairs)."""
        states, n = _pairs(grids), len(now.exog)
        row, state = np.divmod(np.arange(n * len(states)), len(states))
        pieces = [
            self._from_states(states[state[chunk]], now.at(row[chunk]), grids)
            for chunk in chunks(len(row), len(states))
        ]
        return np.concatenate(pieces).reshape(n, len(states), -1)

    @cached_property
    def matrix(self) -> Array:
        """The transition matrix, without covariates."""
        grids = self.grids(NO_DESIGN)
        markov.check_states(math.prod(map(len, grids)), "The law of the pair")
        return self.matrices(Covariates.none(1), grids)[0]

    @property
    def small(self) -> bool:
        """Whether the whole transition matrix is cheap."""
        return 0 < math.prod(self.sizes) <= MAX_PAIRS

    def step(self, joint: Array, now: Covariates, grids: Sequence[Array]) -> Array:
        flat, states = joint.reshape(len(joint), -1), _pairs(grids)
        if self.small and not now.varying:
            return (flat @ self.matrix).reshape(joint.shape)
        likely = np.abs(flat) > (0 if all(self.sizes) else 1e-15)
        # Without covariates, all origins share the law that follows each pair.
        row, state = np.nonzero(likely if now.varying else likely.max(0, keepdims=True))
        if len(row) * len(states) > _MOST_WORK:
            raise ValueError(
                "With local moves or absorbing states, the joint law of "
                f"{len(states):,} pairs of values is too large to compute. Use a "
                "simulated forecast, or the exact forecast of each series alone."
            )
        moved = np.zeros(flat.shape)
        for chunk in chunks(len(row), len(states)):
            laws = self._from_states(states[state[chunk]], now.at(row[chunk]), grids)
            own = np.unique(row[chunk]) if now.varying else np.arange(len(flat))
            weights = flat[np.ix_(own, state[chunk])]
            if now.varying:
                weights = weights * (own[:, None] == row[chunk])
            moved[own] += weights @ laws
        return moved.reshape(joint.shape)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        steps = future.exog.shape[1]
        if self.feedback and steps > 1:
            joint = self.joint(filtered, future, grids)
            return [np.moveaxis(joint, 2 + i, 2).sum(axis=3) for i in range(len(grids))]
        # One step from a known pair needs no matrix.
        origin, states, weights = filtered
        now, forecasts = future.at((slice(None), 0)).at(origin), []
        firsts = np.searchsorted(origin, np.arange(filtered.size))
        for i, (phi, grid) in enumerate(
            zip(self.phi(now.persistence), grids, strict=True)
        ):
            table = (1 - phi[:, None]) * self.draw_pmf(i, now.exog, states, grid)
            table[np.arange(len(table)), states[:, i] - grid[0]] += phi
            laws = [np.add.reduceat(table * weights[:, None], firsts)]
            for h in range(1, steps):
                later = future.at((slice(None), h))
                laws.append(self.series_step(i, laws[-1], later, grid))
            forecasts.append(np.stack(laws, axis=1))
        return forecasts

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        varying = rows.covariates.varying
        # With covariates, a matrix for each row pays only if many paths use it.
        few = varying and not self.feedback and len(start) < 4 * math.prod(self.sizes)
        if few or not self.small:
            return self.paths_by_draws(start, rows, rng)
        grids = self.grids(NO_DESIGN)
        states = _pairs(grids)
        cells = np.empty((len(start), len(rows)), dtype=np.int32)
        cells[:, rows.offsets[:-1]] = np.ravel_multi_index(tuple(start.T), self.sizes).T
        u = rng.random(cells.shape)
        # All units take their first step together, then their second, and so on.
        order = np.argsort(rows.depth, kind="stable")[len(rows.lengths) :]
        entries = len(states) * (len(states) if varying else len(start) / 8)
        for chunk in chunks(len(order), entries):
            block = order[chunk]
            now = rows.covariates.at(block)
            matrices = self.matrices(now, grids) if varying else self.matrix[None]
            cdf = np.cumsum(matrices, axis=2)
            cdf = cdf[:, :, :-1] / cdf[:, :, -1:]
            breaks = np.flatnonzero(np.diff(rows.depth[block])) + 1
            for places in np.split(np.arange(len(block)), breaks):
                row = block[places]
                edges = cdf[places * varying, cells[:, row - 1]]
                cells[:, row] = (edges <= u[:, row, None]).sum(axis=2)
        return states.astype(self.dtype)[cells]

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        now = rows.covariates.at(slice(1))
        grids = self.grids(now.exog)
        if self.small:
            law = markov.stationary(self.matrices(now, grids)[0])
            cells = rng.choice(len(law), size=(repetitions, 1), p=law)
            return self.paths(_pairs(grids)[cells], rows, rng)
        # Each series starts in its own long-run law, and the two grow together.
        sides, rates = [], 1 - self.phi(now.persistence)[:, 0]
        for i, grid in enumerate(grids):
            law = markov.stationary(self.draw_matrix(i, now.exog, grid))
            sides.append(rng.choice(grid, (repetitions, 1), p=law))
            rates[i] *= self.forgetting(i, now.exog, grid)
        burn = int(min(10 / max(rates.max(), 1e-9), _LONGEST_BURN_IN))
        longer = rows.covariates.at(np.arange(-burn, len(rows)).clip(0))
        rows = Rows.single(burn + len(rows), longer)
        return self.paths(np.stack(sides, axis=2), rows, rng)[:, burn:]

    def mixes(self, now: Covariates) -> bool:
        if self.small:
            return markov.mixes(self.matrices(now, self.grids(now.exog))[0])
        return super().mixes(now) and all(self.draws_mix(i, now.exog) for i in (0, 1))

    def stationary(self) -> Array:
        shape = [len(grid) for grid in self.grids(NO_DESIGN)]
        return markov.stationary(self.matrix).reshape(shape)

    def transition_matrix(self, steps: int) -> Array:
        return np.linalg.matrix_power(self.matrix, steps)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        law, values = self.stationary().ravel(), _pairs(scores).T
        return markov.autocovariances(self.matrix, law, values, nlags)

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if not self.feedback:
            return super().durations(grids)
        self.require_long_run(Covariates.none(1), "With feedback, a mean spell")
        law = self.stationary().ravel()
        return [
            markov.mean_spells(self.matrix, law, values, len(grid))
            for values, grid in zip(_pairs(grids).T, grids, strict=True)
        ]


def _pairs(grids: Sequence[Array]) -> Array:
    """Return every pair of values, in the order of a transition matrix's rows."""
    return np.reshape(np.meshgrid(*grids, indexing="ij"), (len(grids), -1)).T
