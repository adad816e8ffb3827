"""The joint laws of a BDAR(p) at pairs of times, which obey a linear recursion.

A new value copies one earlier value, or is a draw that reads at most the series' last
one. So the p * p tables of (first series a periods ago, second b periods ago) give
those of the next period, and no table of whole histories is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair_chain import PairChain
from bdar_sm.kernels.pair_draws import PairDraws
from bdar_sm.kernels.rows import Covariates

# The number of directions that the solver of the stationary law keeps.
_DIRECTIONS = 200


@dataclass
class LagTables:
    """The recursion of a kernel, on laws of shape (origins, p, p, d1, d2).

    `drawing` is the kernel of the same pair, if both series always drew.
    """

    kernel: PairDraws
    drawing: PairChain
    grids: Sequence[Array]

    def of(self, filtered: FilteredState) -> Array:
        """Return the laws that some filtered states imply."""
        p, lags = self.kernel.order, np.arange(self.kernel.order)
        laws = np.zeros((filtered.size, p, p, *map(len, self.grids)))
        one, two = (filtered.states[:, i::2].T - self.grids[i][0] for i in (0, 1))
        place = filtered.origin, lags[:, None, None], lags[:, None], one[:, None], two
        np.add.at(laws, place, filtered.weights)
        return laws

    def step(self, laws: Array, now: Covariates) -> Array:
        """Return the laws one period later."""
        p = self.kernel.order
        weights = self.kernel.outcomes(now.persistence).T.reshape(-1, p + 1, p + 1)
        # Each series' sources are its p last values and its draw.
        sources = np.empty((len(laws), p + 1, p + 1, *laws.shape[3:]))
        sources[:, :p, :p] = laws
        first = self._drawn(0, laws[:, 0].swapaxes(2, 3), now)
        sources[:, p, :p] = first.swapaxes(2, 3)
        sources[:, :p, p] = self._drawn(1, laws[:, :, 0], now)
        sources[:, p, p] = self._both_drawn(laws[:, 0, 0], now)
        after = np.empty(laws.shape)
        after[:, 1:, 1:] = laws[:, :-1, :-1]
        after[:, 0, 0] = np.einsum("nab,nabij->nij", weights, sources)
        after[:, 0, 1:] = np.einsum("nac,nabij->nbij", weights, sources[:, :, : p - 1])
        after[:, 1:, 0] = np.einsum("ncb,nabij->naij", weights, sources[:, : p - 1])
        return after

    def _drawn(self, i: int, last: Array, now: Covariates) -> Array:
        """Replace series i's last value, which is on the last axis, by its draw."""
        flat = last.reshape(-1, last.shape[-1])
        exog = now.exog.repeat(len(flat) // len(last), axis=0)
        return self.kernel.drawn(i, flat, exog, self.grids[i]).reshape(last.shape)

    def _both_drawn(self, last: Array, now: Covariates) -> Array:
        if any(draws.local for draws in self.kernel.draws):
            return self.drawing.step(last, now, self.grids)
        joint = self.kernel.innovations(now.compact().exog, self.grids).joint
        return last.sum(axis=(1, 2), keepdims=True) * joint

    def stationary(self) -> Array:
        """Return the recursion's fixed point, shape (p, p, d1, d2)."""
        shape = self.kernel.order, self.kernel.order, *map(len, self.grids)
        even = np.full(shape, 1 / shape[2] / shape[3]).ravel()
        check_memory(
            10.0 * _DIRECTIONS * even.size,
            "The stationary law",
            "Use a model with fewer states or lags.",
        )

        def excess(flat: Array) -> Array:
            # The last term makes the tables sum to 1, and the system regular.
            laws = flat.reshape(1, *shape)
            moved = self.step(laws, Covariates.none(1))
            return (laws - moved).ravel() + even * laws[0, 0, 0].sum()

        system = linalg.LinearOperator((even.size, even.size), excess, dtype=float)
        flat, _ = linalg.gmres(
            system, even, rtol=1e-13, restart=_DIRECTIONS, maxiter=10
        )
        if np.abs(even - excess(flat)).max() > 1e-12:
            raise ValueError(
                "The stationary law cannot be computed, since the process is too close "
                "to never leaving some of its states. Use forecast()."
            )
        return flat.reshape(shape).clip(0)

    def cross_covariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return (nlags + 1, 2, 2) covariances; only the cross ones are set."""
        laws, now = self.stationary(), Covariates.none(1)
        covariances = np.zeros((nlags + 1, 2, 2))
        for i, tables in enumerate([laws[:, 0], laws[0].swapaxes(1, 2)]):
            other = scores[1 - i] - tables[0].sum(axis=0) @ scores[1 - i]
            weights = self.kernel.mechanism.series[i].probabilities(
                self.kernel.x, now.persistence
            )
            recent = tables @ other
            for lag in range(nlags + 1):
                covariances[lag, i, 1 - i] = recent[0] @ scores[i]
                new = weights.T @ np.vstack([recent, self._drawn(i, recent[:1], now)])
                recent = np.vstack([new, recent[:-1]])
        return covariances
