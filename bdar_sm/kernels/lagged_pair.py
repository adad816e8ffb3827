"""The kernel of the bivariate DAR(p) model, above order 1.

Each series repeats one of its last p values, or draws. So the mechanism has (p + 1)^2
outcomes, and the state is the last p pairs. With d1 and d2 codes there are (d1 d2)^p
states, so the kernel avoids listing them where it can:

- Without feedback, each series alone is a DAR(p), whose kernel gives its forecasts.
- If there are no absorbing states either, the joint distributions follow from the p^2
  tables of `LagTables`.
- Otherwise `advance` lists the histories that are possible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import linalg

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.coupling import Coupling, Independent
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import PairMechanism, series_mechanism
from bdar_sm.kernels import markov
from bdar_sm.kernels.dar import check_history_table
from bdar_sm.kernels.filtered_state import FilteredState, StateList
from bdar_sm.kernels.kernel import Narrowed, burn_in_length
from bdar_sm.kernels.pair import (
    InnovationSampler,
    PairKernel,
    PairParts,
    check_pair_tables,
)
from bdar_sm.kernels.pair_chain import PairChain
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# GMRES restarts after this many iterations, and keeps a vector for each. The number was
# not tuned: a larger one helps persistent processes to converge, and costs memory.
_GMRES_RESTART = 200


def pair_kernel(
    draws: Sequence[Draws],
    x: Coordinates,
    innovation: Coupling,
    mechanism: PairMechanism,
) -> PairKernel | LaggedPairKernel:
    """Return the simplest kernel that serves a pair with these parts."""
    if mechanism.p > 1:
        return LaggedPairKernel(draws, x, innovation, mechanism)
    reads_last = any(series.reads_last for series in draws)
    return (PairChain if reads_last else PairKernel)(draws, x, innovation, mechanism)


class LaggedPairKernel(PairParts[StateList]):
    """Two series that each repeat one of their last p values, or draw a new one.

    The first series' values are in the even columns of a state, newest first, and the
    second's in the odd ones.
    """

    @cached_property
    def always_drawing(self) -> PairChain:
        """The kernel that the pair would have if both phi were 0."""
        never_keeps, coupling = series_mechanism("", 1, ()), Independent("mechanism")
        x = {**self.x, never_keeps.persistence: np.zeros(1), coupling: np.zeros(0)}
        mechanism = PairMechanism([never_keeps, never_keeps], coupling)
        return PairChain(self.draws, x, self.innovation, mechanism)

    @property
    def _has_lag_tables(self) -> bool:
        """Whether the recursion of `LagTables` holds."""
        return not (self.feedback or any(len(draws.absorbing) for draws in self.draws))

    def narrow(self, filtered: FilteredState, series: Sequence[int]) -> Narrowed:
        if self.feedback or len(series) > 1:
            return super().narrow(filtered, series)
        (i,) = series
        return Narrowed(
            self.series[i], filtered.columns(slice(i, None, 2)).merged(), [i]
        )

    def _outcome_weights(self, state: FilteredState, now: Covariates) -> Array:
        """Return each state's weight under each outcome, (p + 1, p + 1, states).

        Along each series' axis are its lags 1 to p, and then the draw.
        """
        design = now.compact().persistence
        chances = self.outcomes(design)[:, state.origin if len(design) > 1 else [0]]
        weights = (chances * state.weights).reshape(self.order + 1, self.order + 1, -1)
        for i, draws in enumerate(self.draws):
            # An absorbed series always draws, and its draw is the same state again.
            absorbed = draws.absorbed(state.states[:, i])
            by_source = weights.swapaxes(0, i)
            by_source[-1][:, absorbed] = by_source[:, :, absorbed].sum(axis=0)
            by_source[:-1, :, absorbed] = 0
        return weights

    def advance(self, distribution: StateList, now: Covariates) -> StateList:
        state, grids = distribution.state, distribution.grids
        # States that differ only in their oldest row lead to the same next states. They
        # are pooled into one parent, which gets a table of the new pair.
        (origin, *kept), parent = unique_rows([state.origin, *state.states[:, :-2].T])
        older, count = np.transpose(kept), len(origin)
        shape = [
            len(np.unique(codes)) for codes in distribution.representatives or grids
        ]
        check_history_table(30.0 * (2 * self.order + 1) * count * math.prod(shape))

        # The innovations' pmf is evaluated once for each context: the origin, if there
        # are covariates, and those last codes that the draws depend on.
        reads_last = np.array([draws.reads_last for draws in self.draws])
        (row, *last), context = unique_rows(
            [origin * bool(now.exog.shape[1]), *(older[:, :2] * reads_last).T]
        )
        joint = self.innovations(now.exog[row], grids, np.transpose(last)).joint
        joint, codes1 = distribution.lump(joint, series=0, axis=1)
        joint, codes2 = distribution.lump(joint, series=1, axis=2)
        joint = joint[context]

        # Add up four cases: both series draw, both repeat, or just one of them repeats.
        weights = self._outcome_weights(state, now)
        lagged1 = np.searchsorted(codes1, state.states[:, 0::2].T)
        lagged2 = np.searchsorted(codes2, state.states[:, 1::2].T)
        table = joint * np.bincount(parent, weights[-1, -1])[:, None, None]
        np.add.at(table, (parent, lagged1[:, None], lagged2), weights[:-1, :-1])
        repeats1, repeats2 = np.zeros((count, shape[0])), np.zeros((count, shape[1]))
        np.add.at(repeats1, (parent, lagged1), weights[:-1, -1])
        np.add.at(repeats2, (parent, lagged2), weights[-1, :-1])
        table += repeats1[:, :, None] * joint.sum(axis=1, keepdims=True)
        table += repeats2[:, None] * joint.sum(axis=2, keepdims=True)

        n, i, j = np.nonzero(table)
        states = np.column_stack([codes1[i], codes2[j], older[n]])
        return distribution.holding(FilteredState(origin[n], states, table[n, i, j]))

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        if self.feedback:
            joint = self.joint(filtered, future, grids)
            return [joint.sum(axis=3), joint.sum(axis=2)]
        return super().marginals(filtered, future, grids)

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        origins, steps, _ = future.exog.shape
        if steps == 1 or not self._has_lag_tables:
            check_pair_tables(8.0 * origins * steps, grids)
            return self.stepwise_forecast(filtered, future, grids)
        check_pair_tables(8.0 * origins * (steps + 4 * self.order**2), grids)
        forecast = np.empty((origins, steps, *map(len, grids)))
        recursion = LagTables(self, grids)
        tables = recursion.of(filtered)
        for h in range(steps):
            tables = recursion.advance(tables, future.step(h))
            forecast[:, h] = tables[:, 0, 0]
        return forecast

    def innovation_sampler(
        self, rows: Rows, grids: Sequence[Array]
    ) -> InnovationSampler:
        if rows.covariates.exog.shape[1] or not self.always_drawing.is_small:
            return super().innovation_sampler(rows, grids)
        # One small table has the cdf of the pair of draws after each last pair.
        cdf = self.always_drawing.matrix.cumsum(axis=1).reshape(*self.sizes, -1)

        def sample(row: Array, last: Array, u: Array, v: Array) -> Array:
            edges = cdf[last[..., 0], last[..., 1]]
            cell = (edges[..., :-1] <= u * edges[..., -1:]).sum(axis=2)
            return np.stack(np.divmod(cell, self.sizes[1]), axis=2)

        return sample

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        # Start with p rows of draws alone. The burn-in makes the lags dependent.
        p = self.order
        first_rows = Rows.single(p, now.with_lead(p - 1))
        heads = self.always_drawing.stationary_paths(first_rows, repetitions, rng)
        slowest = self.mixing_rates(now, self.grids(now.exog)).min()
        return self.initial_state(heads).states[:, None], p + burn_in_length(
            20 * p, slowest
        )

    def mixes(self, now: Covariates) -> bool:
        return super().mixes(now) and self.always_drawing.mixes(now)

    # ---- Without covariates

    def stationary(self) -> Array:
        """Return the stationary distribution of the pair, shape (d1, d2)."""
        grids = self.grids(NO_DESIGN)
        if self._has_lag_tables:
            return LagTables(self, grids).stationary()[0, 0]
        matrix, _ = self.history_chain(grids, "The stationary law")
        return markov.stationary(matrix).reshape(*map(len, grids), -1).sum(axis=2)

    def transition_matrix(self, steps: int) -> Array:
        """Return the pmf of the pair some steps after each history, (histories, pairs).

        The histories are sorted with their oldest pair outermost.
        """
        grids = self.grids(NO_DESIGN)
        pairs, p = math.prod(map(len, grids)), self.order
        matrix, _ = self.history_chain(grids, "The transition matrix")
        # The axes: the p pairs of the start, the newest pair after, and its older ones.
        power = np.linalg.matrix_power(matrix, steps).reshape(*[pairs] * (p + 1), -1)
        return power.sum(axis=-1).transpose(*range(p)[::-1], p).reshape(-1, pairs)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return the covariances, laid out as in `PairKernel.autocovariances`."""
        grids = self.grids(NO_DESIGN)
        if not self._has_lag_tables:
            matrix, newest = self.history_chain(grids, "The autocovariance")
            values = np.array([scores[i][newest[i]] for i in (0, 1)])
            return markov.autocovariances(matrix, values, nlags)
        covariances = LagTables(self, grids).cross_covariances(scores, nlags)
        for i, (kernel, score) in enumerate(zip(self.series, scores, strict=True)):
            pmf = kernel.stationary(grids[i])
            variance = pmf @ (score - pmf @ score) ** 2
            covariances[:, i, i] = variance * kernel.autocorrelations(score, nlags)
        return covariances


@dataclass
class LagTables:
    """The joint distributions of the two series at pairs of times.

    Table (a, b) is the joint pmf of the first series a periods ago and the second b
    periods ago, for a and b from 0 to p - 1. An array of all tables has the shape
    (origins, p, p, d1, d2).

    A new value is a copy of one earlier value, or a draw that depends on at most the
    series' last one. So each of the next period's tables is a mixture of the present
    ones. With w(a, b) the probability that the two series take the sources a and b::

        next table (0, 0) = sum over a and b of w(a, b) * table of the sources (a, b)

    This recursion is linear, and plays the part of the Yule-Walker equations.
    """

    kernel: LaggedPairKernel
    grids: Sequence[Array]

    def of(self, filtered: FilteredState) -> Array:
        """Return the tables that a distribution of whole histories implies."""
        p, lags = self.kernel.order, np.arange(self.kernel.order)
        tables = np.zeros((filtered.size, p, p, *map(len, self.grids)))
        row, column = (filtered.states[:, i::2].T - self.grids[i][0] for i in (0, 1))
        cell = filtered.origin, lags[:, None, None], lags[:, None], row[:, None], column
        np.add.at(tables, cell, filtered.weights)
        return tables

    def advance(self, tables: Array, now: Covariates) -> Array:
        """Return the tables one period later."""
        p = self.kernel.order
        weights = self.kernel.outcomes(now.persistence).T.reshape(-1, p + 1, p + 1)
        # The tables of each two sources. A series' are its p last values and its draw.
        sources = np.empty((len(tables), p + 1, p + 1, *tables.shape[3:]))
        sources[:, :p, :p] = tables
        first_draws = self._one_draws(0, tables[:, 0].swapaxes(2, 3), now)
        sources[:, p, :p] = first_draws.swapaxes(2, 3)
        sources[:, :p, p] = self._one_draws(1, tables[:, :, 0], now)
        sources[:, p, p] = self._both_draw(tables[:, 0, 0], now)
        # Old values age by a period, and each new value is a mixture of its sources.
        after = np.empty(tables.shape)
        after[:, 1:, 1:] = tables[:, :-1, :-1]
        after[:, 0, 0] = np.einsum("nab,nabij->nij", weights, sources)
        after[:, 0, 1:] = np.einsum("nac,nabij->nbij", weights, sources[:, :, : p - 1])
        after[:, 1:, 0] = np.einsum("ncb,nabij->naij", weights, sources[:, : p - 1])
        return after

    def _one_draws(self, i: int, last: Array, now: Covariates) -> Array:
        """Replace series i's last value, which is on the last axis, by its draw."""
        flat = last.reshape(-1, last.shape[-1])
        exog = now.exog.repeat(len(flat) // len(last), axis=0)
        return self.kernel.draw_after(i, flat, exog, self.grids[i]).reshape(last.shape)

    def _both_draw(self, last: Array, now: Covariates) -> Array:
        """Return the joint pmf of both draws, given that of the last pair."""
        if any(draws.local for draws in self.kernel.draws):
            return self.kernel.always_drawing.advance_table(last, now, self.grids)
        joint = self.kernel.innovations(now.compact().exog, self.grids).joint
        return last.sum(axis=(1, 2), keepdims=True) * joint

    def stationary(self) -> Array:
        """Return the recursion's fixed point, shape (p, p, d1, d2).

        The linear system is solved by GMRES (Saad and Schultz, 1986), which needs no
        matrix, only a way to apply the recursion.
        """
        shape = self.kernel.order, self.kernel.order, *map(len, self.grids)
        uniform = np.full(shape, 1 / shape[2] / shape[3]).ravel()
        check_memory(
            10.0 * _GMRES_RESTART * uniform.size,
            "The stationary law",
            "Use a model with fewer states or lags.",
        )

        def left_side(flat: Array) -> Array:
            # As in `markov.stationary`, the last term makes the tables sum to 1.
            tables = flat.reshape(1, *shape)
            after = self.advance(tables, Covariates.none(1))
            return (tables - after).ravel() + uniform * tables[0, 0, 0].sum()

        system = linalg.LinearOperator((uniform.size,) * 2, left_side, dtype=float)
        solution, _ = linalg.gmres(
            system, uniform, rtol=1e-13, restart=_GMRES_RESTART, maxiter=10
        )
        if np.abs(uniform - left_side(solution)).max() > 1e-12:
            raise ValueError(
                "The stationary law cannot be computed, since the process is too close "
                "to never leaving some of its states. Use forecast()."
            )
        return solution.reshape(shape).clip(0)

    def cross_covariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return (nlags + 1, 2, 2) covariances, with 0 for a series with itself."""
        stationary, now = self.stationary(), Covariates.none(1)
        covariances = np.zeros((nlags + 1, 2, 2))
        # Entry a of `tables` has series i, a periods ago, by the other series now.
        for i, tables in enumerate([stationary[:, 0], stationary[0].swapaxes(1, 2)]):
            centred = scores[1 - i] - tables[0].sum(axis=0) @ scores[1 - i]
            mechanism = self.kernel.mechanism.series[i]
            weights = mechanism.probabilities(self.kernel.x, now.persistence)
            # Series i's last p pmfs, weighted by the other series' centred score, obey
            # the same recursion as its forecasts.
            recent = tables @ centred
            for lag in range(nlags + 1):
                covariances[lag, i, 1 - i] = recent[0] @ scores[i]
                sources = np.vstack([recent, self._one_draws(i, recent[:1], now)])
                recent = np.vstack([weights.T @ sources, recent[:-1]])
        return covariances
