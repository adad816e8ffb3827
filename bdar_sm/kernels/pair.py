"""The kernel of the bivariate DAR(1) model of Nalpantidi and Karlis (2025).

Each period, series r keeps its state if its mechanism a_r is 1, and otherwise takes its
innovation e_r. One copula joins the two mechanisms, and another the two innovations.
With pi_ab = P(a_1 = a, a_2 = b), the margins p_1 and p_2, and the innovations' joint
pmf p_12, the pair goes from (k, l) to (i, j) with the probability::

    pi_11 1[i = k] 1[j = l] + pi_10 1[i = k] p_2(j) + pi_01 p_1(i) 1[j = l]
    + pi_00 p_12(i, j)

`PairParts` has the mechanisms and innovations, for the kernels of a pair at every
order. `PairKernel` has the model above, whose long run has closed forms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, chunks, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.coupling import Coupling
from bdar_sm.distributions.mechanism import DRAW, PairMechanism
from bdar_sm.kernels import markov
from bdar_sm.kernels.dar import DARKernel, series_kernel
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateTable
from bdar_sm.kernels.history import HistoryKernel
from bdar_sm.kernels.kernel import Form, draw_outcomes, follow_copies
from bdar_sm.kernels.ndarma import NDARMAKernel
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# Takes the numbers of n rows, the (repetitions, n, 2) codes before them, and two arrays
# of (repetitions, n, 1) uniform numbers. Returns (repetitions, n, 2) innovations.
InnovationSampler = Callable[[Array, Array, Array, Array], Array]


def check_pair_tables(
    cell_bytes: float,
    grids: Sequence[Array],
    what: str = "The table of all pairs of values",
) -> None:
    """Refuse work that needs too much memory, given its bytes for one pair of codes."""
    size = cell_bytes * math.prod(map(len, grids))
    check_memory(size, what, "Use the marginal forecasts, or fewer steps or units.")


def all_pairs(grids: Sequence[Array]) -> Array:
    """Return every pair of values, shape (pairs, 2); the first series is outermost."""
    return np.reshape(np.meshgrid(*grids, indexing="ij"), (len(grids), -1)).T


class Innovations(NamedTuple):
    """The distribution of the pair of new draws, in each of n rows.

    Attributes
    ----------
    marginals : list of ndarray
        Each series' pmf, with the shapes (n, d1, 1) and (n, 1, d2).
    joint : ndarray, shape (n, d1, d2)
    """

    marginals: Sequence[Array]
    joint: Array

    @property
    def independent(self) -> Array:
        """The joint pmf of two draws from different periods."""
        return self.marginals[0] * self.marginals[1]


@dataclass
class PairParts(HistoryKernel[Form]):
    """The mechanisms and the innovations of two series, at any order."""

    innovation: Coupling
    mechanism: PairMechanism

    def __post_init__(self) -> None:
        self.order = self.mechanism.p

    @cached_property
    def series(self) -> list[DARKernel | NDARMAKernel]:
        """The kernel of each series alone, which is right if there is no feedback."""
        parts = zip(self.draws, self.mechanism.series, strict=True)
        return [series_kernel(draws, self.x, mechanism) for draws, mechanism in parts]

    def phi(self, design: Array) -> Array:
        """Return each series' probability of repeating a value, (series, rows)."""
        return np.array(
            [
                mechanism.probabilities(self.x, design)[:-1].sum(axis=0)
                for mechanism in self.mechanism.series
            ]
        )

    def outcomes(self, design: Array) -> Array:
        """Return the probabilities of the mechanism's outcomes, (outcomes, rows).

        At order 1 they are pi_11, pi_10, pi_01 and pi_00.
        """
        return self.mechanism.probabilities(self.x, design)

    def innovations(
        self, design: Array, grids: Sequence[Array], states: Array | None = None
    ) -> Innovations:
        """Return the distribution of the new draws, at each row of covariates.

        Draws that depend on the last pair also need the state before each row.
        """
        check_pair_tables(200.0 * len(design), grids)
        first, second = (
            draws.cdf_table(self.x, *self.draw_context(i, design, states), grid)
            for i, (draws, grid) in enumerate(zip(self.draws, grids, strict=True))
        )
        u, v = first[:, :, None], second[:, None, :]
        cdf = self.innovation.joint(self.x[self.innovation], u, v)
        joint = np.diff(np.diff(cdf, axis=1), axis=2)
        marginals = [np.diff(u, axis=1).clip(0), np.diff(v, axis=2).clip(0)]
        # Rounding must not give a pair more probability than either of its values has.
        return Innovations(marginals, joint.clip(0, np.minimum(*marginals)))

    def mixing_rates(self, now: Covariates, grids: Sequence[Array]) -> Array:
        """Return about the share of its start's influence that each series loses."""
        gaps = [self.spectral_gap(i, now.exog, grid) for i, grid in enumerate(grids)]
        return (1 - self.phi(now.persistence)[:, 0]) * gaps

    def mixes(self, now: Covariates) -> bool:
        return bool(self.phi(now.persistence).max() < 1 - markov.NEVER_MOVES)

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        if self.feedback:
            return self.history_durations(grids, "With feedback")
        return [kernel.durations([grids[i]])[0] for i, kernel in enumerate(self.series)]

    def draw_lags(
        self, now: Covariates, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        """Draw the lag that each series repeats, or `DRAW`; (repetitions, rows, 2)."""
        outcome = draw_outcomes(self.outcomes(now.persistence), shape, rng)
        return self.mechanism.sources.T.astype(np.int8).take(outcome, axis=0)

    def draw_innovations(
        self, design: Array, shape: tuple[int, int], rng: np.random.Generator
    ) -> list[Array]:
        """Draw innovations that ignore the last pair; (repetitions, rows) a series.

        The design has one row, or one for each of the rows.
        """
        if all(self.sizes) and len(design) == 1:
            cdf = np.cumsum(self.innovations(design, self.grids(design)).joint)
            cells = np.searchsorted(cdf[:-1] / cdf[-1], rng.random(shape), side="right")
            return list(np.divmod(cells.astype(np.int32), self.sizes[-1]))
        # No one table serves. Draw the first series from its margin, and then invert
        # the second's conditional cdf, (C(high, v) - C(low, v)) / (high - low).
        check_memory(
            220.0 * math.prod(shape), "The simulation of these draws", "Ask for fewer."
        )
        (margin1, x1), (margin2, x2) = self.margins
        copula, x = self.innovation.joint, self.x[self.innovation]
        first = margin1.quantile(x1, design, rng.random(shape))
        low, high = (margin1.cumulative(x1, design, first + i) for i in (-1, 0))
        target = rng.random(shape) * (high - low)

        def reaches_target(codes: Array) -> Array:
            v = margin2.cumulative(x2, design, codes)
            return (copula(x, high, v) - copula(x, low, v) > target) | (v >= 1)

        return [first, margin2.first_code_where(reaches_target, shape)]

    def innovation_sampler(
        self, rows: Rows, grids: Sequence[Array]
    ) -> InnovationSampler:
        """Return a function that draws innovations which depend on the last pair.

        It draws the first series from its cdf, and then the second given the first.
        """
        cdfs = [self.draw_cdf(i, grid) for i, grid in enumerate(grids)]

        def sample(row: Array, last: Array, u: Array, v: Array) -> Array:
            cdf1, cdf2 = (cdf(rows.covariates.exog[row], last) for cdf in cdfs)
            first = (cdf1[..., 1:-1] <= u).sum(axis=2, keepdims=True)
            ends = np.array([np.take_along_axis(cdf1, first + i, 2) for i in (0, 1)])
            x = self.x[self.innovation]
            low, high = self.innovation.joint(x, ends, cdf2[..., 1:])
            conditional = high - low
            second = (conditional[..., :-1] <= v * conditional[..., -1:]).sum(axis=2)
            return np.stack([grids[0][first[..., 0]], grids[1][second]], axis=2)

        return sample

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        if any(draws.reads_last for draws in self.draws):
            return self.paths_by_period(start, rows, rng)
        shape: tuple[int, int] = len(start), len(rows)
        now = rows.covariates.compact()
        innovations = self.draw_innovations(now.exog, shape, rng)
        lags = self.draw_lags(now, shape, rng)
        newest_first = rows.heads(self.order)[:, ::-1]
        paths: Array = np.empty((*shape, 2), dtype=self.dtype)
        for i, values in enumerate(innovations):
            values[:, newest_first], lags[:, newest_first, i] = start[:, :, i::2], DRAW
            paths[:, :, i] = follow_copies(values, lags[:, :, i])
        return paths

    def paths_by_period(
        self, start: Array, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Simulate `paths` with a loop over time, as draws that read the past need."""
        shape: tuple[int, int] = len(start), len(rows)
        simulated = rows.covariates.exog[rows.depth >= self.order]
        grids = self.grids(simulated, start.reshape(-1, 2))
        sample = self.innovation_sampler(rows, grids)
        lags = self.draw_lags(rows.covariates.compact(), shape, rng)
        u, v = rng.random((2, *shape, 1))
        paths: Array = np.empty((*shape, 2), dtype=int)
        newest_first = rows.heads(self.order)[:, ::-1]
        paths[:, newest_first] = start.reshape(*start.shape[:2], -1, 2)
        path_chunks = chunks(len(start), sum(map(len, grids)) * len(rows.lengths))
        absorbing = [i for i, draws in enumerate(self.draws) if len(draws.absorbing)]
        for row in rows.by_depth(self.order):
            for chunk in path_chunks:
                # Write the draws into the row, where a lag of 0 then finds them.
                last, lag = paths[chunk, row - 1], lags[chunk, row]
                paths[chunk, row] = sample(row, last, u[chunk, row], v[chunk, row])
                for i in absorbing:
                    lag[self.draws[i].absorbed(last[..., i]), i] = 1
                paths[chunk, row] = np.take_along_axis(
                    paths[chunk], row[:, None] - lag, 1
                )
        return paths.astype(self.dtype)


class PairKernel(PairParts[StateTable]):
    """Two series that each keep their state or draw a new one; with any covariates."""

    def distribution(
        self,
        filtered: FilteredState,
        grids: Sequence[Array],
        event: Event | None = None,
    ) -> StateTable:
        only = None if event is None else self._only_series(event)
        if only is None:
            check_pair_tables(48.0 * filtered.size, grids)
            return StateTable(filtered.table(grids), grids)
        # The other series does not matter, so its first code stands for all.
        lumped = [grid if i == only else grid[:1] for i, grid in enumerate(grids)]
        check_pair_tables(48.0 * filtered.size, lumped)
        table = filtered.table([grids[only]], first=only)
        return StateTable(np.expand_dims(table, 2 - only), lumped, only)

    def _only_series(self, event: Event) -> int | None:
        """Return the event's series, if it has just one and that is a chain alone."""
        return None if self.feedback or len(event.codes) > 1 else min(event.codes)

    def advance(self, distribution: StateTable, now: Covariates) -> StateTable:
        table, grids = distribution.probabilities, distribution.grids
        i = distribution.only_series
        if i is None:
            return distribution.holding(self.advance_table(table, now, grids))
        after = self.advance_series(i, table.reshape(len(table), -1), now, grids[i])
        return distribution.holding(after.reshape(table.shape))

    def advance_table(
        self, table: Array, now: Covariates, grids: Sequence[Array]
    ) -> Array:
        """Move (n, d1, d2) distributions of the pair one period ahead."""
        now = now.compact()
        outcomes = self.outcomes(now.persistence)
        return mix_outcomes(table, outcomes, self.innovations(now.exog, grids))

    def advance_series(
        self, i: int, last: Array, now: Covariates, grid: Array
    ) -> Array:
        """Move (n, codes) pmfs of series i one period ahead, without feedback."""
        phi = self.phi(now.persistence)[i, :, None]
        return phi * last + (1 - phi) * self.draw_after(i, last, now.exog, grid)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        # This is `advance_series`, with phi and the margins of all steps found at once.
        steps = future.exog.shape[1]
        exog, persistence = (
            side.reshape(len(side) * steps, side.shape[-1]) for side in future.compact()
        )
        phis = self.phi(persistence).reshape(len(grids), -1, steps, 1)
        forecasts = []
        for i, ((margin, x), grid) in enumerate(zip(self.margins, grids, strict=True)):
            draws = margin.pmf(x, exog, grid).reshape(-1, steps, len(grid))
            last = filtered.table([grid], first=i)
            forecast = np.empty((filtered.size, steps, len(grid)))
            for h in range(steps):
                phi = phis[i, :, h]
                last = forecast[:, h] = phi * last + (1 - phi) * draws[:, h]
            forecasts.append(forecast)
        return forecasts

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        check_pair_tables(8.0 * (future.exog.shape[1] + 5) * filtered.size, grids)
        return self.stepwise_forecast(filtered, future, grids)

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        # Draw exactly from `stationary`: both values from one pair, or from two.
        pi = self.outcomes(now.persistence)[:, 0]
        first, second = self.draw_innovations(now.exog, (repetitions, 2), rng)
        together = rng.random(repetitions) * pi[1:].sum() < pi[3]
        start = np.column_stack([first[:, 0], np.where(together, *second.T)])
        return start[:, None], 0

    # ---- Without covariates

    def stationary(self) -> Array:
        """Return the stationary distribution of the pair, shape (d1, d2).

        The last time that any series drew, both did with the probability
        pi_00 / (1 - pi_11). Otherwise the two values are independent draws.
        """
        draws = self.innovations(NO_DESIGN, self.grids(NO_DESIGN))
        _, pi10, pi01, pi00 = self.outcomes(NO_DESIGN)[:, 0]
        mixed = (pi10 + pi01) * draws.independent + pi00 * draws.joint
        return mixed[0] / (pi10 + pi01 + pi00)

    def transition_matrix(self, steps: int) -> Array:
        """Return the probabilities of going from pair to pair in some steps."""
        draws = self.innovations(NO_DESIGN, self.grids(NO_DESIGN))
        pairs = draws.joint.size
        check_memory(
            40.0 * pairs**2, "The transition matrix", "Use forecast() instead."
        )
        # The probabilities of keeping the state through all the steps.
        pi11, pi10, pi01, pi00 = self.outcomes(NO_DESIGN)[:, 0]
        both, (first, second) = pi11**steps, self.phi(NO_DESIGN)[:, 0] ** steps
        # If neither keeps it, their last draws come in one period, or in two.
        together = pi00 * (1 - both) / (pi10 + pi01 + pi00)
        apart = 1 - first - second + both - together
        outcomes = np.array([[both], [first - both], [second - both], [together]])
        starts = np.eye(pairs).reshape(pairs, *draws.joint.shape[1:])
        matrix = mix_outcomes(starts, outcomes, draws) + apart * draws.independent
        return matrix.reshape(pairs, pairs).clip(0)

    def autocovariances(self, scores: Sequence[Array], nlags: int) -> Array:
        """Return the covariances, given each code's score; shape (nlags + 1, 2, 2).

        Entry [k, r, s] is that of series r with series s, k periods before. It is
        phi_r^k times their covariance in the stationary distribution.
        """
        pmf, values = self.stationary().ravel(), all_pairs(scores).T.astype(float)
        centred = values - values @ pmf[:, None] / pmf.sum()
        decay = self.phi(NO_DESIGN) ** np.arange(nlags + 1)[:, None, None]
        return decay * ((centred * pmf) @ centred.T)

    def wait_table(self, grids: Sequence[Array], event: Event) -> Array:
        """Return the mean wait for an event from each pair of codes, shape (d1, d2)."""
        check_pair_tables(80.0, grids, "The table of waits")
        only = self._only_series(event)
        series = [0, 1] if only is None else [only]
        # Lump the cells of the table into classes. Where a series' draws ignore its
        # last state, only the event tells its codes apart.
        by_series = [
            np.arange(len(grids[i]))
            if self.draws[i].reads_last
            else event.members(i, grids[i]).astype(int)
            for i in series
        ]
        _, class_of_cell = unique_rows(list(all_pairs(by_series).T))
        _, representatives = np.unique(class_of_cell, return_index=True)
        count = len(representatives)
        markov.check_states(count, "The mean wait")

        # One step from a cell of each class gives the classes' transition matrix.
        starts = (representatives[:, None] == np.arange(len(class_of_cell))) * 1.0
        now = Covariates.none(count)
        if only is None:
            tables = starts.reshape(count, *map(len, grids))
            after = self.advance_table(tables, now, grids).reshape(count, -1)
            after[after < 1e-15] = 0  # the rounding error of a copula's differences
        else:
            after = self.advance_series(only, starts, now, grids[only])
        matrix = np.array([np.bincount(class_of_cell, row) for row in after])
        flags = event.of(series).table([grids[i] for i in series])
        inside = flags.ravel()[representatives]
        waits = markov.mean_waits(matrix * ~inside, matrix @ inside)[class_of_cell]
        shape = [len(grid) if i in series else 1 for i, grid in enumerate(grids)]
        return np.broadcast_to(waits.reshape(shape), [len(grid) for grid in grids])


def mix_outcomes(last: Array, outcomes: Array, draws: Innovations) -> Array:
    """Apply the module's formula to (n, d1, d2) distributions of the last pair.

    `outcomes` holds the four pi, each for n rows or for one.
    """
    pi11, pi10, pi01, pi00 = outcomes[:, :, None, None]
    return (
        pi11 * last
        + pi10 * last.sum(axis=2, keepdims=True) * draws.marginals[1]
        + pi01 * last.sum(axis=1, keepdims=True) * draws.marginals[0]
        + pi00 * draws.joint
    )
