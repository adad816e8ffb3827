"""The bivariate DAR(1) law, with or without covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.memory import check_memory
from bdar_sm.distributions.coupling import Independent
from bdar_sm.distributions.margins import Margin
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

_TOO_MANY_PAIRS = "Use the marginal forecasts, or fewer steps or units."


@dataclass
class PairKernel(Kernel):
    """Each series keeps its state or draws a new one; every part has its coordinates.

    A mechanism table lists pi11, pi10, pi01 and pi00, where 1 stands for keeping.
    """

    margins: Sequence[tuple[Margin, Array]]
    sizes: Sequence[int]
    persistence: Sequence[tuple[Persistence, Array]]
    innovation: tuple[Independent, Array]
    mechanism: tuple[Independent, Array]

    order = 1

    def phi(self, design: Array) -> Array:
        """Return both probabilities of keeping, shape (2, rows)."""
        return np.array([part.phi(x, design) for part, x in self.persistence])

    def mechanism_table(self, design: Array) -> Array:
        """Return the mechanism table of each row, shape (4, rows)."""
        u, v = 1 - self.phi(design)
        coupling, x = self.mechanism
        both = coupling.joint(x, u, v)
        return np.array([1 - u - v + both, v - both, u - both, both]).clip(0)

    def innovation_tables(self, design: Array, grids: Sequence[Array]) -> list[Array]:
        """Return both margins, (rows, states), and the joint pmf, (rows, d1, d2)."""
        size = 8.0 * len(design) * len(grids[0]) * len(grids[1])
        check_memory(25 * size, "The table of all pairs of values", _TOO_MANY_PAIRS)
        u, v = (
            margin.edges(x, design, grid)
            for (margin, x), grid in zip(self.margins, grids, strict=True)
        )
        coupling, x = self.innovation
        cdf = coupling.joint(x, u[:, :, None], v[:, None, :])
        first, second = np.diff(u).clip(0), np.diff(v).clip(0)
        joint = np.diff(np.diff(cdf, axis=1), axis=2)
        return [
            first,
            second,
            joint.clip(0, np.minimum(first[:, :, None], second[:, None])),
        ]

    def step(self, joint: Array, now: Covariates, grids: Sequence[Array]) -> Array:
        """Move distributions of the pair, shape (n, d1, d2), one period ahead."""
        now = now.compact()
        table = self.mechanism_table(now.persistence)
        return transition(joint, table, *self.innovation_tables(now.exog, grids))

    def marginals(
        self, origin: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        steps = future.exog.shape[1]
        ahead = future.compact()
        flat = Covariates(*(z.reshape(len(z) * steps, z.shape[-1]) for z in ahead))
        phis = self.phi(flat.persistence).reshape(2, -1, steps, 1)
        forecasts = []
        for i, ((margin, x), grid) in enumerate(zip(self.margins, grids, strict=True)):
            draws = margin.pmf(x, flat.exog, grid).reshape(-1, steps, len(grid))
            last = origin.table(origin.states[:, i] - grid[0], len(grid))
            forecast = np.empty((origin.size, steps, len(grid)))
            for h in range(steps):
                phi = phis[i, :, h]
                last = forecast[:, h] = phi * last + (1 - phi) * draws[:, h]
            forecasts.append(forecast)
        return forecasts

    def joint(
        self, origin: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        steps = future.exog.shape[1]
        last = _dense(origin, grids, copies=steps + 5)
        forecast = np.empty((origin.size, steps, *last.shape[1:]))
        for h in range(steps):
            last = forecast[:, h] = self.step(last, future.at((slice(None), h)), grids)
        return forecast

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return what is known of the pair in the wanted rows, given the past."""
        complete = (codes != MISSING).all(axis=1)
        known = complete[wanted]
        certain = FilteredState.known(codes[wanted[known]].astype(int))
        pieces = [certain._replace(owner=np.flatnonzero(known))]
        if known.all():
            return pieces[0]
        anchor = np.maximum.accumulate(np.where(complete, np.arange(len(codes)), 0))
        owners = np.flatnonzero(~known)
        starts, gap = np.unique(anchor[wanted[owners]], return_inverse=True)
        depth = wanted[owners] - starts[gap]
        reach = np.zeros(len(starts), dtype=int)
        np.maximum.at(reach, gap, depth)
        grids = self.grids(rows.covariates.exog, codes)
        joint = _dense(FilteredState.known(codes[starts].astype(int)), grids, copies=6)
        for ahead in range(1, reach.max() + 1):
            open_ = reach >= ahead
            row = starts[open_] + ahead
            predicted = self.step(joint[open_], rows.covariates.at(row), grids)
            joint[open_] = _condition(predicted, codes[row], grids)
            due = depth == ahead
            tables = joint[gap[due]]
            n, i, j = np.nonzero(tables)
            states = np.column_stack([grids[0][i], grids[1][j]])
            pieces.append(FilteredState(owners[due][n], states, tables[n, i, j]))
        return FilteredState.merge(pieces)

    def state(self, heads: Array) -> Array:
        return heads[:, 0]

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        shape = len(start), len(rows)
        now = rows.covariates.compact()
        values = self._innovations(now.exog, shape, rng)
        # Outcomes in the order 11, 10, 01, 00.
        edges = np.cumsum(self.mechanism_table(now.persistence), axis=0)
        u = rng.random(shape)
        first = u >= edges[1]
        second = np.where(first, u >= edges[2], u >= edges[0])
        heads = rows.offsets[:-1]
        paths: Array = np.empty((*shape, 2), dtype=self.dtype)
        for i, renewed in enumerate([first, second]):
            values[i][:, heads], renewed[:, heads] = start[:, :, i], True
            # Each row shows the latest draw, so no loop over time is needed.
            latest = np.maximum.accumulate(renewed * np.arange(len(rows)), axis=1)
            paths[:, :, i] = np.take_along_axis(values[i], latest, axis=1)
        return paths

    def sample(self, rows: Rows, repetitions: int, rng: np.random.Generator) -> Array:
        now = rows.covariates.at(slice(1))
        table = self.mechanism_table(now.persistence)[:, 0]
        first, second = self._innovations(now.exog, (repetitions, 2), rng)
        # In the stationary law, both values come from one draw or from two.
        together = rng.random(repetitions) * table[1:].sum() < table[3]
        start = np.column_stack([first[:, 0], np.where(together, *second.T)])
        return self.paths(start[:, None], rows, rng)

    def _innovations(
        self, design: Array, shape: tuple[int, int], rng: np.random.Generator
    ) -> list[Array]:
        """Draw pairs of innovations; the design has one row, or one for each column."""
        if all(self.sizes) and len(design) == 1:
            table = self.innovation_tables(design, self.grids(design))[2].ravel()
            cdf = np.cumsum(table)
            cells = np.searchsorted(cdf[:-1] / cdf[-1], rng.random(shape), side="right")
            return list(np.divmod(cells.astype(np.int32), self.sizes[1]))
        (one, x1), (two, x2) = self.margins
        coupling, x = self.innovation
        first = one.quantile(x1, design, rng.random(shape))
        low, high = (one.cumulative(x1, design, first + i) for i in (-1, 0))
        target = rng.random(shape) * (high - low)

        def reached(codes: Array) -> Array:
            v = two.cumulative(x2, design, codes)
            return (coupling.joint(x, high, v) - coupling.joint(x, low, v) > target) | (
                v >= 1
            )

        return [first, two.search(reached, shape)]

    def stationary(self) -> Array:
        """Return the stationary law of the pair, without covariates."""
        design = NO_DESIGN
        first, second, joint = self.innovation_tables(design, self.grids(design))
        _, pi10, pi01, pi00 = self.mechanism_table(design)[:, 0]
        return ((pi10 + pi01) * first.T * second + pi00 * joint[0]) / (
            pi10 + pi01 + pi00
        )

    def transition_matrix(self, steps: int) -> Array:
        """Return the probabilities of going from pair to pair in some steps."""
        design = NO_DESIGN
        grids = self.grids(design)
        first, second, joint = self.innovation_tables(design, grids)
        pairs = joint[0].size
        check_memory(
            40.0 * pairs**2, "The transition matrix", "Use forecast() instead."
        )
        pi11, *renewals = self.mechanism_table(design)[:, 0]
        s, (a, b) = pi11**steps, self.phi(design)[:, 0] ** steps
        # Both are renewed either last in the same period, or in different ones.
        together = renewals[2] * (1 - s) / sum(renewals)
        apart = 1 - a - b + s - together
        table = np.array([[s], [a - s], [b - s], [together]])
        starts = np.eye(pairs).reshape(pairs, *joint.shape[1:])
        matrix = (
            transition(starts, table, first, second, joint) + apart * first.T * second
        )
        return matrix.reshape(pairs, pairs).clip(0)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return the covariances of series r with series s k periods before."""
        decay = self.phi(NO_DESIGN) ** np.arange(nlags + 1)[:, None, None]
        joint = self.stationary()
        centred = self._centred(joint, scores)
        return decay * ((centred * joint.ravel()) @ centred.T)

    @staticmethod
    def _centred(joint: Array, scores: Sequence[Array]) -> Array:
        """Return both series' scores in each pair of states, less their means."""
        values = np.array(np.meshgrid(*scores, indexing="ij"), dtype=float).reshape(
            2, -1
        )
        return values - values @ joint.reshape(-1, 1) / joint.sum()


def transition(
    last: Array, table: Array, first: Array, second: Array, joint: Array
) -> Array:
    """Apply the transition formula to distributions of the pair, shape (n, d1, d2)."""
    pi11, pi10, pi01, pi00 = table[:, :, None, None]
    kept1, kept2 = last.sum(axis=2, keepdims=True), last.sum(axis=1, keepdims=True)
    return (
        pi11 * last
        + pi10 * kept1 * second[:, None, :]
        + pi01 * first[:, :, None] * kept2
        + pi00 * joint
    )


def _dense(origin: FilteredState, grids: Sequence[Array], copies: int) -> Array:
    """Return each origin's distribution of the pair, shape (origins, d1, d2)."""
    d1, d2 = map(len, grids)
    size = 8.0 * copies * origin.size * d1 * d2
    check_memory(size, "The table of all pairs of values", _TOO_MANY_PAIRS)
    i, j = (origin.states[:, r] - grids[r][0] for r in range(2))
    return origin.table(i * d2 + j, d1 * d2).reshape(-1, d1, d2)


def _condition(joint: Array, codes: Array, grids: Sequence[Array]) -> Array:
    """Condition distributions of the pair on rows that may have missing values."""
    first, second = (
        (codes[:, [i]] == grid) | (codes[:, [i]] == MISSING)
        for i, grid in enumerate(grids)
    )
    possible = first[:, :, None] & second[:, None, :]
    # A value too improbable to compute with is taken to say nothing of its partner.
    lost = (joint * possible).sum(axis=(1, 2)) < 1e-13
    partner = np.where(
        (codes[:, 0] == MISSING)[:, None, None],
        joint.sum(axis=2, keepdims=True),
        joint.sum(axis=1, keepdims=True),
    )
    joint = np.where(lost[:, None, None], partner, joint) * possible
    return joint / joint.sum(axis=(1, 2), keepdims=True)
