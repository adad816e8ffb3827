"""The kernel of the NDARMA(p, q) process of Jacobs and Lewis (1983).

Each period has an innovation e_t, drawn independently from the margin. The value y_t is
a copy of one source, chosen at random::

    y_{t-i} with the probability phi_i, for i = 1..p
    e_{t-j} with the probability psi_j, for j = 0..q

So every value is a copy of some innovation, and has the margin as its distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.mechanism import LagWeights
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateList
from bdar_sm.kernels.kernel import Kernel, burn_in_length, draw_outcomes, follow_copies
from bdar_sm.kernels.markov import NEVER_MOVES
from bdar_sm.kernels.ndarma_start import Start, partitions
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows


@dataclass
class NDARMAKernel(Kernel[StateList]):
    """One series that repeats one of its last p values or last q + 1 innovations.

    A state lists the last p values and then the last q innovations, each newest first.
    A negative entry stands for an *unseen draw*, whose value no observation has shown.
    Equal negative entries are copies of the same draw.

    `weights` lists phi_1..phi_p, psi_1..psi_q and psi_0. That is the order of a state's
    entries, followed by the new innovation.
    """

    mechanism: LagWeights

    def __post_init__(self) -> None:
        self.order, self.q = self.mechanism.p, self.mechanism.q
        self.weights = self.x[self.mechanism]
        self._innovation_pmfs: dict[tuple[bytes, bytes], tuple[Array, Array]] = {}

    def initial_state(self, heads: Array) -> FilteredState:
        heads = heads[:, ::-1, 0]
        if not len(heads) or partitions(self.order, self.q) is None:
            unseen = np.tile(-1 - np.arange(self.q), (len(heads), 1))
            return FilteredState.known(np.hstack([heads, unseen]))
        # The first values may be copies of the last innovations, and so tell of them.
        (margin, x), start = self.margins[0], Start(heads, self.q)
        below, upto = (
            margin.cumulative(x, NO_DESIGN, start.values + i) for i in (-1, 0)
        )
        pmf = Node((upto - below)[:, None])
        chances = start.probabilities(Block(self.weights[:, None]), pmf).value[:, 0]
        return FilteredState(start.head_of_state, start.states, chances).take(
            start.head
        )

    def distribution(
        self,
        filtered: FilteredState,
        grids: Sequence[Array],
        event: Event | None = None,
    ) -> StateList:
        # Replace the unseen draws, one by one, by each value that they may have.
        listed = super().distribution(filtered, grids, event)
        pmf, codes = self._innovation_pmf(listed)
        origin, states, weights = listed.state
        while (unseen := states.min(initial=0)) < 0:
            origin, states, weights = FilteredState(
                np.tile(origin, len(codes)),
                np.vstack([np.where(states == unseen, code, states) for code in codes]),
                np.outer(pmf, weights).ravel(),
            ).merged()
        return listed.holding(FilteredState(origin, states, weights))

    def advance(self, distribution: StateList, now: Covariates) -> StateList:
        p, (origin, states, weights) = self.order, distribution.distinct
        pmf, codes = self._innovation_pmf(distribution)
        # There is a next state for each state, new innovation and source. The new value
        # and the new innovation go in front of the older ones, whose last drops out.
        values, older = max(p, 1), states[:, None, None]
        table = np.empty(
            (len(origin), len(codes), len(self.weights), values + self.q), int
        )
        table[:, :, :-1, 0], table[:, :, -1, 0] = states[:, None], codes
        table[..., 1:values] = older[..., : values - 1]
        if self.q:
            table[..., values], table[..., values + 1 :] = (
                codes[:, None],
                older[..., p:-1],
            )
        after = FilteredState(
            origin.repeat(len(codes) * len(self.weights)),
            table.reshape(-1, values + self.q),
            (weights[:, None, None] * pmf[:, None] * self.weights).ravel(),
        )
        return distribution.holding(after, extra_columns=0 if p else 1)

    def _innovation_pmf(self, distribution: StateList) -> tuple[Array, Array]:
        """Return the margin on the codes that a distribution tells apart, and those."""
        # It is the same at every step, and so is kept.
        (grid,), (classes,) = (
            distribution.grids,
            distribution.representatives or distribution.grids,
        )
        key = grid.tobytes(), classes.tobytes()
        if key not in self._innovation_pmfs:
            self._innovation_pmfs[key] = distribution.lump(
                self.stationary(grid), series=0, axis=0
            )
        return self._innovation_pmfs[key]

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        # The next pmf is the mixture of the pmfs of the state's entries and the margin.
        (grid,), p = grids, self.order
        margin = self.stationary(grid)
        # The code just below the grid collects the unseen draws.
        below = grid[0] - 1
        shifted = filtered._replace(
            states=np.where(filtered.states < 0, below, filtered.states)
        )
        wider = [np.arange(below, grid[-1] + 1)]
        tables = [shifted.table(wider, column) for column in range(p + self.q)]
        entries = [table[:, 1:] + table[:, :1] * margin for table in tables]
        forecast = np.empty((filtered.size, future.exog.shape[1], len(grid)))
        for h in range(forecast.shape[1]):
            sources = zip(self.weights, [*entries, margin], strict=True)
            forecast[:, h] = sum(weight * pmf for weight, pmf in sources)
            entries = [forecast[:, h], *entries][:p] + [margin, *entries[p:]][: self.q]
        return [forecast]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        p, q, repetitions = self.order, self.q, len(start)
        # The unseen draw -1 gets the first of these values, -2 the second, and so on.
        candidates = self._draw(start.shape, rng)
        revealed = np.take_along_axis(candidates, (-1 - start).clip(0), axis=2)
        start = np.where(start < 0, revealed, start)

        # Each unit has room for q innovations before its first row. Row t's own
        # innovation is at place[t], and the start's come just before the first new row.
        place = np.arange(len(rows)) + q * (rows.unit + 1)
        innovations = self._draw((repetitions, len(rows) + q * len(rows.lengths)), rng)
        first_new = rows.offsets[:-1] + q * np.arange(1, len(rows.offsets)) + p
        innovations[:, first_new[:, None] - 1 - np.arange(q)] = start[:, :, p:]

        outcome = draw_outcomes(self.weights[:, None], (repetitions, len(rows)), rng)
        value_lag = self.mechanism.sources[0][outcome]
        innovation_lag = self.mechanism.draw_lags[outcome]
        values = np.take_along_axis(innovations, place - innovation_lag, axis=1)
        heads = rows.heads(p)
        values[:, heads], value_lag[:, heads] = start[:, :, :p][:, :, ::-1], 0
        return follow_copies(values, value_lag)[:, :, None].astype(self.dtype)

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw independent innovations."""
        margin, x = self.margins[0]
        return margin.quantile(x, np.empty(0), rng.random(shape))

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        # Start from independent draws. For a DAR(1), and without lagged values, that is
        # stationary. Otherwise the start lasts only as long as values are copied.
        p, q = self.order, self.q
        start = np.broadcast_to(-1 - np.arange(p + q), (repetitions, 1, p + q))
        copying = self.weights[:p].sum()
        if copying > 0 and p + q > 1:
            return start, 2 * p + q + burn_in_length(20 * p, -np.log(copying), 100_000)
        return start, p

    def mixes(self, now: Covariates) -> bool:
        return bool(self.weights[self.order :].sum() > NEVER_MOVES)

    def stationary(self, grid: Array) -> Array:
        """Return the long-run probability of each code, which is the margin's."""
        margin, x = self.margins[0]
        return margin.pmf(x, NO_DESIGN, grid)[0]

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        # Successive values are copies of one draw, or else of two independent ones.
        if self.order <= 1 and not self.q:
            independent = self.weights[-1]
        elif self.mixes(Covariates.none(1)):
            independent = 1 - self.autocorrelations(grids[0], 1)[1]
        else:
            independent = 0
        return [self.geometric_spells(0, independent, grids[0])]

    def autocorrelations(self, scores: Array, nlags: int) -> Array:
        """Return the autocorrelations at lags 0 to `nlags`, whatever the codes' scores.

        rho(k) is the probability that values k periods apart are copies of the same
        innovation. It solves the Yule-Walker equations of Jacobs and Lewis (1983)::

            rho(k) = sum_i phi_i rho(|k - i|) + sum_{j >= k} psi_j r(j - k)

        where r(i) is the probability that y_t is a copy of e_{t-i}.
        """
        p, q = self.order, self.q
        phi, psi = self.weights[:p], np.roll(self.weights[p:], 1)
        r = np.zeros(q + 1)
        for i in range(q + 1):
            r[i] = psi[i] + phi[:i] @ r[:i][::-1][:p]
        # Start with the second sum. The first p equations are then solved together, and
        # the later ones are a recursion.
        rho = np.zeros(max(nlags, p, q) + 1)
        rho[0] = 1
        rho[1 : q + 1] = [psi[k:] @ r[: q + 1 - k] for k in range(1, q + 1)]
        system = np.eye(p + 1)
        for k, i in np.ndindex(p, p):
            system[k + 1, abs(k - i)] -= phi[i]
        rho[: p + 1] = np.linalg.solve(system, rho[: p + 1])
        for k in range(p + 1, len(rho)):
            rho[k] += phi @ rho[k - p : k][::-1]
        return rho[: nlags + 1]
