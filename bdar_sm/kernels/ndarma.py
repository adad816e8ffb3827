"""The transition kernel of NDARMA(p, q), for one series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import LagWeights
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.markov import NEVER_MOVES
from bdar_sm.kernels.ndarma_start import Start, partitions
from bdar_sm.kernels.passage import SeriesKernel, Watch
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows, follow_copies


@dataclass
class NDARMAKernel(SeriesKernel):
    """Each value repeats one of the last p values or the last q + 1 innovations.

    `weights` lists phi_1..phi_p, psi_1..psi_q and psi_0. A state lists the last p
    values and then the last q innovations, newest first. A negative entry is a draw
    that nobody has seen; equal entries are the same draw.
    """

    draws: Sequence[Draws]
    x: Coordinates
    lags: LagWeights

    def __post_init__(self) -> None:
        self.order, self.q, self.weights = self.lags.p, self.lags.q, self.x[self.lags]

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        (margin, x), (grid,), p = self.margins[0], grids, self.order
        fresh = margin.pmf(x, NO_DESIGN, grid)
        slots = []
        for codes in filtered.states.T:
            table = filtered.table(
                np.where(codes < 0, 0, codes - grid[0] + 1), len(grid) + 1
            )
            slots.append(table[:, 1:] + table[:, :1] * fresh)
        forecast = np.empty((filtered.size, future.exog.shape[1], len(grid)))
        for h in range(forecast.shape[1]):
            forecast[:, h] = sum(
                w * z for w, z in zip(self.weights, [*slots, fresh], strict=True)
            )
            slots = [forecast[:, h], *slots][:p] + [fresh, *slots[p:]][: self.q]
        return [forecast]

    def initial_state(self, heads: Array) -> FilteredState:
        heads = heads[:, ::-1, 0]
        if not len(heads) or partitions(self.order, self.q) is None:
            unseen = np.tile(-1 - np.arange(self.q), (len(heads), 1))
            return FilteredState.known(np.hstack([heads, unseen]))
        (margin, x), start = self.margins[0], Start(heads, self.q)
        below, upto = (
            margin.cumulative(x, NO_DESIGN, start.values + i) for i in (-1, 0)
        )
        weights = Block(self.weights[:, None], 0, False)
        law = start.probabilities(weights, Node((upto - below)[:, None])).value[:, 0]
        sizes = np.diff(start.offsets)[start.head]
        origin = np.repeat(np.arange(len(heads)), sizes)
        rows = (
            np.arange(len(origin))
            + (start.offsets[start.head + 1] - sizes.cumsum())[origin]
        )
        return FilteredState(origin, start.states[rows], law[rows])

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        p, q, repetitions = self.order, self.q, len(start)
        unseen = self._draw(start.shape, rng)
        start = np.where(
            start < 0, np.take_along_axis(unseen, (-1 - start).clip(0), 2), start
        )
        # Each unit has room for q innovations before its first row.
        place = np.arange(len(rows)) + q * (rows.unit + 1)
        innovations = self._draw((repetitions, len(rows) + q * len(rows.lengths)), rng)
        first = rows.offsets[:-1] + q * np.arange(1, len(rows.offsets)) + p
        innovations[:, first[:, None] - 1 - np.arange(q)] = start[:, :, p:]

        cdf = np.cumsum(self.weights)
        u = rng.random((repetitions, len(rows)))
        outcome = np.searchsorted(cdf[:-1] / cdf[-1], u, side="right")
        value_lag, draw_lag = (
            self.lags.sources[0][outcome],
            self.lags.draw_lags[outcome],
        )
        values = np.take_along_axis(innovations, place - draw_lag, axis=1)
        heads = rows.heads(p)
        values[:, heads], value_lag[:, heads] = start[:, :, :p][:, :, ::-1], 0
        return follow_copies(values, value_lag)[:, :, None].astype(self.dtype)

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        p, q = self.order, self.q
        copying = self.weights[:p].sum()
        # DAR(1) and DMA start in their stationary law; the others forget the start.
        burn = 0
        if copying > 0 and p + q > 1:
            burn = int(min(p * 20 / -np.log(min(copying, 1 - 1e-9)), 100_000)) + p + q
        start = np.broadcast_to(-1 - np.arange(p + q), (repetitions, 1, p + q))
        return self.paths(start, Rows.single(p + burn + len(rows)), rng)[:, p + burn :]

    def mixes(self, now: Covariates) -> bool:
        return bool(self.weights[self.order :].sum() > NEVER_MOVES)

    def stationary(self, grid: Array) -> Array:
        margin, x = self.margins[0]
        return margin.pmf(x, NO_DESIGN, grid)[0]

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        # Successive values are one draw, or else two independent ones.
        apart = 1 - self._same_draw(1)[1] if self.mixes(Covariates.none(1)) else 0
        if self.order <= 1 and not self.q:
            apart = self.weights[-1]
        return [self.geometric_spells(0, apart, grids[0])]

    def watch(
        self, filtered: FilteredState, grids: Sequence[Array], event: Event
    ) -> Watch:
        # Whether each value is in the event is itself an NDARMA series, of 0 and 1.
        pmf, inside = self.stationary(grids[0]), event.members(0, grids[0])
        chances, p = np.array([pmf[~inside].sum(), pmf[inside].sum()]), self.order
        origin, states, weights = filtered
        states = np.where(states < 0, states, event.members(0, states))
        while (unseen := states.min(initial=0)) < 0:
            states = np.vstack([np.where(states == unseen, z, states) for z in (0, 1)])
            both = np.tile(origin, 2), states, np.outer(chances, weights).ravel()
            origin, states, weights = FilteredState(*both).merged()

        def advance(
            state: FilteredState, now: Covariates
        ) -> tuple[FilteredState, Array]:
            row, source, new = np.indices(
                (len(state.origin), len(self.weights), 2)
            ).reshape(3, -1)
            old = np.column_stack([state.states[row], new])
            value = old[np.arange(len(row)), source]
            values = np.column_stack([value, old[:, :p]])[:, :p]
            innovations = np.column_stack([new, old[:, p:]])[:, : self.q]
            after = FilteredState(
                state.origin[row],
                np.hstack([values, innovations]),
                state.weights[row] * self.weights[source] * chances[new],
            )
            return after, value == 1

        return Watch(FilteredState(origin, states, weights), advance)

    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        return self._same_draw(nlags)

    def _same_draw(self, nlags: int) -> Array:
        """Return the chance that values k periods apart come from the same draw."""
        p, q = self.order, self.q
        phi, psi = self.weights[:p], np.roll(self.weights[p:], 1)
        # reuse[i] is the chance that a value is the innovation of i periods before.
        reuse = np.zeros(q + 1)
        for i in range(q + 1):
            reuse[i] = psi[i] + phi[:i] @ reuse[:i][::-1][:p]
        rho = np.zeros(max(nlags, p, q) + 1)
        rho[1 : q + 1] = [psi[k:] @ reuse[: q + 1 - k] for k in range(1, q + 1)]
        rho[0] = 1
        system = np.eye(p + 1)
        for k, j in np.ndindex(p, p):
            system[k + 1, abs(k - j)] -= phi[j]
        rho[: p + 1] = np.linalg.solve(system, rho[: p + 1])
        for k in range(p + 1, len(rho)):
            rho[k] += phi @ rho[k - p : k][::-1]
        return rho[: nlags + 1]

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        margin, x = self.margins[0]
        return margin.quantile(x, np.empty(0), rng.random(shape))
