"""The bivariate kernel whose innovations depend on the previous states.

It is still a Markov chain on the pairs, so matrices replace the closed forms.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import NEVER_MOVES
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates, Rows


def with_lags(exog: Array, previous: Array, sizes: Sequence[int]) -> Array:
    """Append the previous codes, centred on their scales, to (n, k) covariates."""
    return np.hstack([exog, previous - (np.array(sizes) - 1) / 2])


class FeedbackKernel(PairKernel):
    """A `PairKernel` whose margins take the previous pair as two more covariates."""

    def margin_design(self, exog: Array, states: Array) -> Array:
        return with_lags(exog, states, self.sizes)

    def matrices(self, now: Covariates) -> Array:
        """Return the transition matrix of each row, shape (rows, pairs, pairs)."""
        n, pairs = len(now.exog), len(self._states)
        previous = np.tile(self._states, (n, 1))
        design = self.margin_design(np.repeat(now.exog, pairs, axis=0), previous)
        outcomes = np.repeat(self.outcomes(now.persistence), pairs, axis=1)
        starts = np.tile(np.eye(pairs), (n, 1)).reshape(-1, *self.sizes)
        draws = self.innovations(design, self.grids(design))
        return self.transition(starts, outcomes, draws).reshape(n, pairs, pairs)

    def step(self, joint: Array, now: Covariates, grids: Sequence[Array]) -> Array:
        flat = joint.reshape(len(joint), 1, -1)
        if not now.varying:
            return (flat @ self.matrices(now.at(slice(1)))).reshape(joint.shape)
        chunks = [slice(i, i + self._chunk) for i in range(0, len(flat), self._chunk)]
        moved = [flat[chunk] @ self.matrices(now.at(chunk)) for chunk in chunks]
        return np.concatenate(moved).reshape(joint.shape)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        if future.exog.shape[1] > 1:
            joint = self.joint(filtered, future, grids)
            return [np.moveaxis(joint, 2 + i, 2).sum(axis=3) for i in range(len(grids))]
        # One step from a known pair needs no matrix: the pair is just two covariates.
        now = future.at(filtered.origin)
        now = now._replace(
            exog=self.margin_design(now.exog[:, 0], filtered.states)[:, None]
        )
        firsts = np.searchsorted(filtered.origin, np.arange(filtered.size))
        return [
            np.add.reduceat(forecast * filtered.weights[:, None, None], firsts)
            for forecast in super().marginals(
                FilteredState.known(filtered.states), now, grids
            )
        ]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        cells = np.empty((len(start), len(rows)), dtype=np.int32)
        cells[:, rows.offsets[:-1]] = np.ravel_multi_index(tuple(start.T), self.sizes).T
        u = rng.random(cells.shape)
        # All units take their first step together, then their second, and so on.
        order = np.argsort(rows.depth, kind="stable")[len(rows.lengths) :]
        varying = rows.covariates.varying
        chunk = (
            self._chunk
            if varying
            else max(4_000_000 // (len(start) * len(self._states)), 1)
        )
        for begin in range(0, len(order), chunk):
            block = order[begin : begin + chunk]
            now = rows.covariates.at(block if varying else block[:1])
            cdf = np.cumsum(self.matrices(now), axis=2)
            cdf = cdf[:, :, :-1] / cdf[:, :, -1:]
            breaks = np.flatnonzero(np.diff(rows.depth[block])) + 1
            for places in np.split(np.arange(len(block)), breaks):
                row = block[places]
                edges = cdf[places * varying, cells[:, row - 1]]
                cells[:, row] = (edges <= u[:, row, None]).sum(axis=2)
        return self._states.astype(self.dtype)[cells]

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        law = self._stationary(rows.covariates.at(slice(1)))
        cells = rng.choice(len(law), size=(repetitions, 1), p=law)
        return self.paths(self._states[cells], rows, rng)

    def mixes(self, now: Covariates) -> bool:
        # Each closed set of pairs gives this matrix a singular value of 0.
        matrix = self.matrices(now)[0] - np.eye(len(self._states))
        return bool(np.linalg.svd(matrix, compute_uv=False)[-2] > NEVER_MOVES)

    def stationary(self) -> Array:
        return self._stationary(Covariates.none(1)).reshape(self.sizes)

    def transition_matrix(self, steps: int) -> Array:
        return np.linalg.matrix_power(self.matrices(Covariates.none(1))[0], steps)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        joint, matrix = self.stationary(), self.transition_matrix(1)
        centred = self._centred(joint, scores)
        earlier = centred * joint.ravel()
        covariances = np.empty((nlags + 1, len(scores), len(scores)))
        for lag in range(nlags + 1):
            covariances[lag] = centred @ earlier.T
            earlier = earlier @ matrix
        return covariances

    def _stationary(self, now: Covariates) -> Array:
        matrix = self.matrices(now)[0]
        system = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
        law = np.linalg.lstsq(system, np.eye(len(system))[-1], rcond=None)[0]
        law = law.clip(0) * matrix.any(axis=0)
        return law / law.sum()

    @cached_property
    def _states(self) -> Array:
        """The codes of every pair, in the order of a transition matrix's rows."""
        return np.indices(tuple(self.sizes)).reshape(len(self.sizes), -1).T

    @property
    def _chunk(self) -> int:
        """The number of transition matrices to hold at once."""
        return max(500_000 // len(self._states) ** 2, 1)
