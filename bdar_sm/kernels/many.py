"""The kernel of K series whose innovations and mechanisms are tied by Gaussian copulas.

Each period has two independent normal vectors u and v, each with its correlation
matrix. With Phi the normal cdf, series i draws if Phi(v_i) <= 1 - phi_i, and its draw
is the quantile Phi(u_i) of its distribution. Otherwise it keeps its state.

Each series alone is a DAR(1), and each pair a BDAR(1), so their kernels give the exact
results. The probabilities of three or more series are normal integrals with no closed
form. So `advance` serves two series only, and more are simulated.

Where the last row has missing values, an exact forecast uses the past of just the one
or two series that it is about. Paths use the past of all, through a particle filter
(Gordon, Salmond and Smith, 1993). In each row, the filter draws u and v series by
series from their Cholesky factors, as the GHK simulator does. The observed series come
first: their u_i and v_i are drawn given the observed code, whose probability multiplies
the particle's weight. The missing series then follow freely.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import special

from bdar_sm.core.arrays import MISSING, Array, chunks
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.correlation import GAUSSIAN
from bdar_sm.distributions.copulas.coupling import Dependent
from bdar_sm.distributions.mechanism import LagShares, PairMechanism
from bdar_sm.kernels.dar import DARKernel
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateTable
from bdar_sm.kernels.kernel import Kernel, Narrowed, burn_in_length
from bdar_sm.kernels.lagged_pair import pair_kernel
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates, Rows

# There is no record that any of these constants was tuned. Seeded runs depend on all.
# Paths are drawn for about this many values at a time, to bound the memory.
_VALUES_AT_A_TIME = 4_000_000
# To bound its time, the particle filter starts at most `_LEAD` rows before the earliest
# of the series' last values, and at most `_LONGEST_GAP` rows before the origin.
_LEAD, _LONGEST_GAP = 10, 100
# Particles are resampled within blocks of at most this many. The blocks are thus
# independent, and their spread shows the Monte Carlo error.
_BLOCK = 1000
# The filter mixes this share of the identity into the correlation matrices. Otherwise
# perfectly correlated series could make the data impossible.
_INDEPENDENT_SHARE = 1e-4


class RaggedState(FilteredState):
    """The filtered state where some last values are missing: a ragged end.

    It holds each series' distribution given its own past. That of series i is in the
    rows of `states` whose column i is not `MISSING`. Joint distributions are computed
    on demand, from the arguments of `ManyKernel.filter`, which are kept here.
    """

    codes: Array
    rows: Rows
    wanted: Array


@dataclass
class ManyKernel(Kernel[StateTable]):
    """K series that each keep their state or draw a new one.

    `correlations` is a function that returns the `matrices`. Making those valid can
    take a while, and one series' forecast does without them.
    """

    mechanisms: Sequence[LagShares]
    correlations: Callable[[], Array]
    order = 1

    @cached_property
    def matrices(self) -> Array:
        """The correlations of the innovations and of the mechanisms, (2, K, K)."""
        return self.correlations()

    @cached_property
    def series(self) -> list[DARKernel]:
        """The kernel of each series alone."""
        parts = zip(self.draws, self.mechanisms, strict=True)
        return [DARKernel([draws], self.x, mechanism) for draws, mechanism in parts]

    def of(self, series: Sequence[int]) -> Kernel:
        """Return the kernel of some of the series."""
        if len(series) == 1:
            return self.series[series[0]]
        draws = [self.draws[i] for i in series]
        mechanisms = [self.mechanisms[i] for i in series]
        matrices = self.matrices[:, series][:, :, series]
        if len(series) > 2:
            return ManyKernel(draws, self.x, mechanisms, partial(np.array, matrices))
        couplings = [Dependent(name, GAUSSIAN) for name in ("innovation", "mechanism")]
        x = {
            **self.x,
            couplings[0]: matrices[0, 0, 1:],
            couplings[1]: matrices[1, 0, 1:],
        }
        mechanism = PairMechanism(mechanisms, couplings[1])
        return pair_kernel(draws, x, couplings[0], mechanism)

    # ---- Exact results, from the kernels of one or two series

    @cached_property
    def _pair(self) -> PairKernel:
        """The same model as a pair's kernel, if it has two series."""
        if len(self.draws) > 2:
            raise ValueError("The joint law of more than two series needs paths.")
        return cast(PairKernel, self.of([0, 1]))

    def distribution(
        self,
        filtered: FilteredState,
        grids: Sequence[Array],
        event: Event | None = None,
    ) -> StateTable:
        return self._pair.distribution(
            self.narrow(filtered, [0, 1]).filtered, grids, event
        )

    def advance(self, distribution: StateTable, now: Covariates) -> StateTable:
        return self._pair.advance(distribution, now)

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        return self._pair.joint(self.narrow(filtered, [0, 1]).filtered, future, grids)

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        return [kernel.durations([grids[i]])[0] for i, kernel in enumerate(self.series)]

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return each series' distribution in the wanted rows, given its own past."""
        last = FilteredState.known(codes[wanted].astype(int))
        is_missing = last.states == MISSING
        if not is_missing.any():
            return last
        pieces, has_begun = [last], rows.so_far(codes != MISSING)[wanted]
        for i, begun in itertools.product(
            np.flatnonzero(is_missing.any(axis=0)).tolist(), [True, False]
        ):
            origins = np.flatnonzero(is_missing[:, i] & (has_begun[:, i] == begun))
            if not len(origins):
                continue
            if begun:
                alone = self.series[i].filter(codes[:, [i]], rows, wanted[origins])
            else:
                alone = self._before_first_value(
                    i, codes[:, [i]], rows, wanted[origins]
                )
            states = np.full((len(alone.origin), len(self.series)), MISSING)
            states[:, [i]] = alone.states
            pieces.append(FilteredState(origins[alone.origin], states, alone.weights))
        ragged = RaggedState(*FilteredState.merge(pieces))
        ragged.codes, ragged.rows, ragged.wanted = codes, rows, wanted
        return ragged

    def _before_first_value(
        self, i: int, codes: Array, rows: Rows, wanted: Array
    ) -> FilteredState:
        """Return the state of a series with no value yet: a draw from its margin."""
        exog, (margin, x) = rows.covariates.exog[wanted], self.margins[i]
        (grid,) = self.series[i].grids(exog, codes)
        pmf = margin.pmf(x, exog, grid)
        origin, place = np.nonzero(pmf)
        return FilteredState(origin, grid[place, None], pmf[origin, place])

    def rows_of_series(self, filtered: FilteredState, i: int) -> FilteredState:
        return filtered.select(filtered.states[:, i] != MISSING)

    def narrow(self, filtered: FilteredState, series: Sequence[int]) -> Narrowed:
        series = list(series)
        kernel = self.of(series)
        if len(series) == 1:
            state = self.rows_of_series(filtered, series[0]).columns(series)
        elif not isinstance(filtered, RaggedState):
            state = filtered.columns(series)
        elif isinstance(kernel, ManyKernel):
            state = kernel.filter(
                filtered.codes[:, series], filtered.rows, filtered.wanted
            )
        else:
            state = self._filter_pair(cast(PairKernel, kernel), filtered, series)
        return Narrowed(kernel, state, series)

    def _filter_pair(
        self, pair: PairKernel, ragged: RaggedState, series: list[int]
    ) -> FilteredState:
        """Return the joint distribution of two series, given the past of both.

        The pair's filter starts at a row in which both were seen. Until there is one,
        the two are taken to be independent.
        """
        codes, rows, wanted = ragged.codes[:, series], ragged.rows, ragged.wanted
        seen_together = rows.so_far((codes != MISSING).all(axis=1))[wanted]
        first, second = (self.narrow(ragged, [i]).filtered for i in series)
        first = first.select(~seen_together[first.origin])
        # Each of the first series' rows is paired with all the second's at its origin.
        row, values, weights = second.take(first.origin)
        states = np.hstack([first.states[row], values])
        pieces = [
            FilteredState(first.origin[row], states, first.weights[row] * weights)
        ]
        if len(origins := np.flatnonzero(seen_together)):
            pieces.append(pair.filter(codes, rows, wanted[origins]).numbered(origins))
        return FilteredState.merge(pieces)

    # ---- Simulation

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        return self._paths(start, rows, np.zeros((1, len(self.draws)), dtype=bool), rng)

    def paths_like(
        self, codes: Array, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        # A series that begins late is held in its first state until the row of that.
        has_begun = rows.so_far(codes != MISSING)
        held = ~np.roll(has_begun, 1, axis=0) | (rows.depth == 0)[:, None]
        lowest = [draws.margin.bottom for draws in self.draws]
        start = np.tile(lowest, (len(rows.lengths), 1))
        row, i = np.nonzero(held & has_begun)
        start[rows.unit[row], i] = codes[row, i]
        return self._paths(
            np.broadcast_to(start, (repetitions, *start.shape)), rows, held, rng
        )

    @cached_property
    def _roots(self) -> Array:
        """The matrices' symmetric square roots.

        They exist for singular matrices too, and do not depend on the choice of
        eigenvectors, so a seeded run is the same with any linear algebra library.
        """
        values, vectors = np.linalg.eigh(self.matrices)
        return vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2)

    def _paths(
        self, start: Array, rows: Rows, held: Array, rng: np.random.Generator
    ) -> Array:
        """Simulate `paths`. A series keeps its state in the (rows, K) `held` rows."""
        count, persistence = len(self.draws), rows.covariates.compact().persistence
        check_memory(
            (24.0 + 2 * len(start)) * len(rows) * count,
            f"A simulation of {count} series over {len(rows):,} periods",
            "Ask for fewer.",
        )
        paths: Array = np.empty((len(start), len(rows), count), dtype=self.dtype)
        cuts = [
            special.ndtri(kernel.draw_chance(persistence)) for kernel in self.series
        ]
        for chunk in chunks(len(start), len(rows) * count, _VALUES_AT_A_TIME):
            starts = start[chunk]
            normal = rng.standard_normal((2, count, len(starts) * len(rows)))
            u, v = (self._roots @ normal).reshape(2, count, len(starts), len(rows))
            for i, kernel in enumerate(self.series):
                lags = ((v[i] > cuts[i]) | held[:, i]).astype(np.int8)
                paths[chunk, :, i] = kernel.paths_from(
                    starts[:, :, [i]], rows, lags, special.ndtr(u[i])
                )
        return paths

    def stationary_start(
        self, now: Covariates, repetitions: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        # Each series starts in its own stationary distribution, and the burn-in makes
        # them dependent.
        row = Rows.single(1, now)
        start = [
            kernel.stationary_paths(row, repetitions, rng) for kernel in self.series
        ]
        rates = [
            kernel.mixing_rate(now, *kernel.grids(now.exog)) for kernel in self._moving
        ]
        return np.concatenate(start, axis=2), burn_in_length(10, min(rates, default=1))

    @property
    def _moving(self) -> list[DARKernel]:
        """The kernels of the series that are not constant."""
        return [
            kernel for kernel in self.series if not kernel.innovation.margin.constant
        ]

    def mixes(self, now: Covariates) -> bool:
        return all(kernel.mixes(now) for kernel in self._moving)

    # ---- The particle filter

    def draw_states(
        self, filtered: FilteredState, repetitions: int, rng: np.random.Generator
    ) -> Array:
        if not isinstance(filtered, RaggedState):
            return filtered.draw(repetitions, rng)
        codes, rows, wanted = filtered.codes, filtered.rows, filtered.wanted
        states = np.tile(codes[wanted].astype(int), (repetitions, 1, 1))
        size = int(np.clip(repetitions, _BLOCK // 5, _BLOCK))
        blocks = -(-repetitions // size)
        for origin in np.flatnonzero((codes[wanted] == MISSING).any(axis=1)):
            past = slice(rows.offsets[rows.unit[wanted[origin]]], wanted[origin] + 1)
            particles = self._particles(
                codes[past], rows.covariates.at(past), blocks, size, rng
            )
            # Resampling puts copies side by side. A shuffle makes any first few fair.
            order = rng.permuted(np.arange(blocks * size).reshape(blocks, size), axis=1)
            states[:, origin] = particles[order.ravel()[:repetitions]]
        return states

    def _particles(
        self,
        codes: Array,
        covariates: Covariates,
        blocks: int,
        size: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the last of one unit's rows, given all; shape (blocks * size, K)."""
        # The particles start from the series' own distributions, as if independent.
        count, first = len(self.series), _first_particle_row(codes)
        start = self.filter(
            codes, Rows.single(len(codes), covariates), np.array([first])
        )
        alone = [self.narrow(start, [i]).filtered for i in range(count)]
        states = np.hstack([state.draw(blocks * size, rng)[:, 0] for state in alone])
        codes, covariates = codes[first + 1 :], covariates.at(slice(first + 1, None))
        grids = [
            kernel.grids(
                covariates.exog, np.append(codes[:, i], states[:, i])[:, None]
            )[0]
            for i, kernel in enumerate(self.series)
        ]
        matrices = (
            1 - _INDEPENDENT_SHARE
        ) * self.matrices + _INDEPENDENT_SHARE * np.eye(count)
        for t, row in enumerate(codes):
            now = covariates.at(slice(t, t + 1))
            order = np.argsort(row == MISSING, kind="stable")
            factors = np.linalg.cholesky(matrices[:, order][:, :, order])
            # The independent standard normals that `factors` turn into u and v.
            normals = np.empty((2, len(states), count))
            weights = np.ones((blocks, size))
            for j, i in enumerate(order):
                means = (normals[:, :, :j] @ factors[:, j, :j, None])[:, :, 0]
                move = _SeriesMove(
                    self.series[i], now, grids[i], states[:, i], means, factors[:, j, j]
                )
                if row[i] == MISSING:
                    normals[:, :, j] = rng.standard_normal(means.shape)
                    states[:, i] = move.codes(normals[:, :, j])
                    continue
                normals[:, :, j], chances = move.normals_given(row[i], rng)
                states[:, i] = row[i]
                weights = weights * chances.reshape(weights.shape)
                weights /= weights.sum(axis=1, keepdims=True)
                # Resample after the last observed series, and whenever the effective
                # size of a block, 1 / sum(weights^2), falls below half of its size.
                is_last_seen = j + 1 == (row != MISSING).sum()
                if is_last_seen or (weights**2).sum(axis=1).max() > 2 / size:
                    chosen = _systematic_resample(weights, rng)
                    normals[:, :, : j + 1] = normals[:, chosen, : j + 1]
                    states, weights = states[chosen], np.ones((blocks, size))
        return states


class _SeriesMove:
    """One series' move in one row, given the u and v of the series before it.

    `last` has each particle's last code. `means`, of shape (2, particles), and the two
    `deviations` describe the conditional normal distributions of its u_i and v_i.
    """

    def __init__(
        self,
        kernel: DARKernel,
        now: Covariates,
        grid: Array,
        last: Array,
        means: Array,
        deviations: Array,
    ) -> None:
        self.grid, self.last = grid, last
        self.u_mean, self.u_deviation = means[0], deviations[0]
        # Particles with the same last code, if that matters, share the cuts of u_i
        # between the codes of a draw.
        draws = kernel.innovation
        distinct, self.group = np.unique(last * draws.reads_last, return_inverse=True)
        cdf = draws.cdf_table(
            kernel.x, now.exog.repeat(len(distinct), axis=0), distinct, grid
        )
        self.cuts = special.ndtri(cdf.clip(0, 1))
        # The series draws if the standard normal behind v_i is at most this.
        v_cut = special.ndtri(kernel.draw_chance(now.persistence)[0])
        self.draws_below = (v_cut - means[1]) / deviations[1]

    def codes(self, normals: Array) -> Array:
        """Return the codes that (2, particles) standard normals lead to."""
        u, codes = self.u_mean + self.u_deviation * normals[0], self.last.copy()
        for group, cuts in enumerate(self.cuts):
            drawing = (self.group == group) & (normals[1] <= self.draws_below)
            codes[drawing] = self.grid[np.searchsorted(cuts[1:-1], u[drawing])]
        return codes

    def normals_given(self, code: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the standard normals given their code. Also return its probability."""
        ends = self.cuts[:, code - self.grid[0] + np.arange(2)][self.group].T
        low, high = special.ndtr((ends - self.u_mean) / self.u_deviation)
        draw_chance = special.ndtr(self.draws_below)
        drawn = draw_chance * (high - low)
        kept = (1 - draw_chance) * (self.last == code)
        # Choose whether the code was drawn or kept. Then draw the two normals from the
        # matching intervals, by inverting their cdf.
        for_u, for_v, choice = rng.random((3, len(low)))
        levels = np.where(
            choice * (drawn + kept) < drawn,
            [low + for_u * (high - low), for_v * draw_chance],
            [for_u, draw_chance + for_v * (1 - draw_chance)],
        )
        # The bounds keep the normals finite, and the weights from all being 0.
        return special.ndtri(levels.clip(1e-300, 1 - 1e-16)), drawn + kept + 1e-200


def _first_particle_row(codes: Array) -> int:
    """Return the row of a unit's (rows, K) codes in which the particles start.

    That is its last complete row, unless it lies too far back to matter much.
    """
    seen, rows = codes != MISSING, np.arange(len(codes))
    last_values = (rows[:, None] * seen).max(axis=0)
    last_complete = rows[seen.all(axis=1)].max(initial=0)
    return int(max(last_complete, last_values.min() - _LEAD, rows[-1] - _LONGEST_GAP))


def _systematic_resample(weights: Array, rng: np.random.Generator) -> Array:
    """Return the numbers of the particles that survive, given (blocks, size) weights.

    Each block picks those at evenly spaced points of its cumulative weights, with one
    random offset (Kitagawa, 1996).
    """
    blocks, size = weights.shape
    points = (np.arange(size) + rng.random((blocks, 1))) / size
    chosen = [
        np.searchsorted(weights[b].cumsum()[:-1], points[b]) for b in range(blocks)
    ]
    return (chosen + size * np.arange(blocks)[:, None]).ravel()
