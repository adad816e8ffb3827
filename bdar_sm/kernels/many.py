"""The kernel of many series, whose mechanisms and innovations Gaussian copulas tie.

Each series alone is a DAR(1), and each pair a BDAR(1), so their kernels give the exact
forecasts. Only paths involve all series at once.

Where the last row has missing values, a forecast uses the past of just the series that
it is about: one series its own, a pair both of theirs, and paths that of all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import special

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.correlation import GAUSSIAN
from bdar_sm.distributions.copulas.coupling import Dependent
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import LagShares, PairMechanism
from bdar_sm.kernels import many_filter
from bdar_sm.kernels.dar import DARKernel
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel, Narrowed
from bdar_sm.kernels.lagged_pair import pair_kernel
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates, Rows

_LONGEST_BURN_IN = 20_000
# Particles start at most this long before a series' last value, and before the origin.
_LEAD, _LONGEST_GAP = 10, 100
_CHUNK_DRAWS = 4_000_000


class RaggedState(FilteredState):
    """Each series' law given its own past, with the data from which to find joint laws.

    That of series i is in the rows of `states` whose column i is not `MISSING`.
    """

    codes: Array
    rows: Rows
    wanted: Array

    @classmethod
    def of(
        cls, own: FilteredState, codes: Array, rows: Rows, wanted: Array
    ) -> RaggedState:
        """Add to the series' own laws the data, and the rows that are the origins."""
        state = cls(*own)
        state.codes, state.rows, state.wanted = codes, rows, wanted
        return state


@dataclass
class ManyKernel(Kernel):
    """Each of K series keeps its state or draws a new one.

    `correlations` returns the valid matrices of the innovations and of the mechanisms.
    That can take a while, and one series' forecast does without them.
    """

    draws: Sequence[Draws]
    x: Coordinates
    mechanisms: Sequence[LagShares]
    correlations: Callable[[], Array]
    order = 1

    @cached_property
    def matrices(self) -> Array:
        """The correlations of the innovations and of the mechanisms, (2, K, K)."""
        return self.correlations()

    @cached_property
    def series(self) -> list[DARKernel]:
        """Each series' own kernel."""
        pairs = zip(self.draws, self.mechanisms, strict=True)
        return [DARKernel([draws], self.x, own) for draws, own in pairs]

    def of(self, series: Sequence[int]) -> Kernel:
        """Return the kernel of some of the series."""
        if len(series) == 1:
            return self.series[series[0]]
        draws, own = (
            [self.draws[i] for i in series],
            [self.mechanisms[i] for i in series],
        )
        matrices = self.matrices[:, series][:, :, series]
        if len(series) > 2:
            return ManyKernel(draws, self.x, own, partial(np.array, matrices))
        couplings = [Dependent(z, GAUSSIAN) for z in ("innovation", "mechanism")]
        x = dict(self.x)
        x.update(zip(couplings, matrices[:, 0, 1:], strict=True))
        return pair_kernel(draws, x, couplings[0], PairMechanism(own, couplings[1]))

    def law_of(self, filtered: FilteredState, i: int) -> FilteredState:
        return filtered.select(filtered.states[:, i] != MISSING)

    def _own(self, filtered: FilteredState, i: int) -> FilteredState:
        law = self.law_of(filtered, i)
        return law._replace(states=law.states[:, [i]])

    def narrow(self, filtered: FilteredState, series: Sequence[int]) -> Narrowed:
        series = list(series)
        kernel = self.of(series)
        if not isinstance(filtered, RaggedState):
            state = filtered._replace(states=filtered.states[:, series])
        elif len(series) == 1:
            state = self._own(filtered, series[0])
        elif isinstance(kernel, ManyKernel):
            state = kernel.filter(
                filtered.codes[:, series], filtered.rows, filtered.wanted
            )
        else:
            state = self._pair_law(cast(PairKernel, kernel), filtered, series)
        return Narrowed(kernel, state, series)

    def _pair_law(
        self, pair: PairKernel, filtered: RaggedState, series: list[int]
    ) -> FilteredState:
        """Filter a pair; two series that have never been seen together stay apart."""
        codes, rows, wanted = filtered.codes[:, series], filtered.rows, filtered.wanted
        met = rows.so_far((codes != MISSING).all(axis=1))[wanted]
        apart = FilteredState.product([self._own(filtered, i) for i in series])
        pieces = [apart.select(~met[apart.origin])]
        if met.any():
            law = pair.filter(codes, rows, wanted[met])
            pieces.append(law._replace(origin=np.flatnonzero(met)[law.origin]))
        return FilteredState.merge(pieces)

    def marginals(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> list[Array]:
        return [
            own.marginals(self._own(filtered, i), future, [grids[i]])[0]
            for i, own in enumerate(self.series)
        ]

    def joint(
        self, filtered: FilteredState, future: Covariates, grids: Sequence[Array]
    ) -> Array:
        kernel, state, _ = self._as_pair(filtered)
        return kernel.joint(state, future, grids)

    def passage(
        self,
        filtered: FilteredState,
        future: Covariates,
        grids: Sequence[Array],
        event: Event,
    ) -> Array:
        kernel, state, _ = self._as_pair(filtered)
        return kernel.passage(state, future, grids, event)

    def _as_pair(self, filtered: FilteredState) -> Narrowed:
        if len(self.draws) > 2:
            raise ValueError("The joint law of more than two series needs paths.")
        return self.narrow(filtered, [0, 1])

    def durations(self, grids: Sequence[Array]) -> list[Array]:
        pairs = zip(self.series, grids, strict=True)
        return [own.durations([grid])[0] for own, grid in pairs]

    def initial_state(self, heads: Array) -> FilteredState:
        return FilteredState.known(heads[:, 0].astype(int))

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return each series' law in the wanted rows, given its own past."""
        pieces = [FilteredState.known(codes[wanted].astype(int))]
        if pieces[0].states.min() != MISSING:
            return pieces[0]
        begun = rows.so_far(codes != MISSING)[wanted]
        for i in np.flatnonzero((pieces[0].states == MISSING).any(axis=0)).tolist():
            hidden = pieces[0].states[:, i] == MISSING
            for flags, law in [
                (begun[:, i], self._carried),
                (~begun[:, i], self._drawn),
            ]:
                if len(origins := np.flatnonzero(hidden & flags)):
                    own = law(i, codes[:, [i]], rows, wanted[origins])
                    states = np.full((len(own.origin), len(self.draws)), MISSING)
                    states[:, [i]] = own.states
                    pieces.append(
                        FilteredState(origins[own.origin], states, own.weights)
                    )
        return RaggedState.of(FilteredState.merge(pieces), codes, rows, wanted)

    def _carried(
        self, i: int, codes: Array, rows: Rows, wanted: Array
    ) -> FilteredState:
        return self.series[i].filter(codes, rows, wanted)

    def _drawn(self, i: int, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Take a series that has had no value yet as one draw from its margin."""
        exog, (margin, x) = rows.covariates.exog[wanted], self.margins[i]
        (grid,) = self.series[i].grids(exog, codes)
        origin, place = np.nonzero(table := margin.pmf(x, exog, grid))
        return FilteredState(origin, grid[place, None], table[origin, place])

    def draw_states(
        self, filtered: FilteredState, repetitions: int, rng: np.random.Generator
    ) -> Array:
        if not isinstance(filtered, RaggedState):
            return filtered.draw(repetitions, rng)
        codes, rows, wanted = filtered.codes, filtered.rows, filtered.wanted
        states = np.tile(codes[wanted].astype(int), (repetitions, 1, 1))
        size = int(np.clip(repetitions, many_filter.BLOCK // 5, many_filter.BLOCK))
        blocks = -(-repetitions // size)
        for origin in np.flatnonzero((codes[wanted] == MISSING).any(axis=1)):
            end = wanted[origin] + 1
            unit = slice(rows.offsets[rows.unit[end - 1]], end)
            own, now = codes[unit], rows.covariates.at(unit)
            first = _first_row(own)
            laws = self.filter(own, Rows.single(len(own), now), np.array([first]))
            start = [
                self._own(laws, i).draw(blocks * size, rng)
                for i in range(len(self.draws))
            ]
            later = slice(first + 1, None)
            drawn = many_filter.follow(
                self.series,
                self.matrices,
                np.concatenate(start, axis=2).reshape(blocks, size, -1),
                own[later],
                now.at(later),
                rng,
            )
            shuffled = rng.permuted(
                np.arange(blocks * size).reshape(blocks, size), axis=1
            )
            states[:, origin] = drawn[shuffled.ravel()[:repetitions]]
        return states

    def paths(self, start: Array, rows: Rows, rng: np.random.Generator) -> Array:
        return self._paths(start, rows, np.zeros((1, len(self.draws)), dtype=bool), rng)

    def paths_like(
        self, codes: Array, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        # Each series waits in its own first state until the row in which it has that.
        begun = rows.so_far(codes != MISSING)
        waiting = ~np.roll(begun, 1, axis=0) | (rows.depth == 0)[:, None]
        start = np.tile([d.margin.bottom for d in self.draws], (len(rows.lengths), 1))
        row, i = np.nonzero(waiting & begun)
        start[rows.unit[row], i] = codes[row, i]
        starts = np.broadcast_to(start, (repetitions, *start.shape))
        return self._paths(starts, rows, waiting, rng)

    @cached_property
    def _roots(self) -> Array:
        """The matrices' symmetric roots, which no choice of eigenvectors can change."""
        values, vectors = np.linalg.eigh(self.matrices)
        return vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2)

    def _paths(
        self, start: Array, rows: Rows, waiting: Array, rng: np.random.Generator
    ) -> Array:
        count, now = len(self.draws), rows.covariates.compact()
        check_memory(
            (24.0 + 2 * len(start)) * len(rows) * count,
            f"A simulation of {count} series over {len(rows):,} periods",
            "Ask for fewer.",
        )
        paths: Array = np.empty((len(start), len(rows), count), dtype=self.dtype)
        renewals = [
            m.probabilities(self.x, now.persistence)[-1] for m in self.mechanisms
        ]
        size = max(_CHUNK_DRAWS // (len(rows) * count), 1)
        for begin in range(0, len(start), size):
            own = start[begin : begin + size]
            normal = rng.standard_normal((2, count, len(own) * len(rows)))
            u, v = (self._roots @ normal).reshape(2, count, len(own), len(rows))
            for i, series in enumerate(self.series):
                keeps = (v[i] > special.ndtri(renewals[i])) | waiting[:, i]
                paths[begin : begin + size, :, i] = series.follow(
                    own[:, :, [i]], rows, keeps.astype(np.int8), special.ndtr(u[i])
                )
        return paths

    def stationary_paths(
        self, rows: Rows, repetitions: int, rng: np.random.Generator
    ) -> Array:
        # Each series starts in its own long-run law, and they grow together.
        now, first = (
            rows.covariates.at(slice(1)),
            Rows.single(1, rows.covariates.at(slice(1))),
        )
        start = [own.stationary_paths(first, repetitions, rng) for own in self.series]
        rates = [
            own.mechanism.probabilities(self.x, now.persistence)[-1, 0]
            * own.forgetting(0, now.exog, own.grids(now.exog)[0])
            for own in self._moving
        ]
        burn = int(min(10 / max(min(rates, default=1), 1e-9), _LONGEST_BURN_IN))
        longer = rows.covariates.at(np.arange(-burn, len(rows)).clip(0))
        rows = Rows.single(burn + len(rows), longer)
        return self.paths(np.concatenate(start, axis=2), rows, rng)[:, burn:]

    @property
    def _moving(self) -> list[DARKernel]:
        return [own for own in self.series if not own.law.margin.constant]

    def mixes(self, now: Covariates) -> bool:
        return all(own.mixes(now) for own in self._moving)


def _first_row(codes: Array) -> int:
    """Return the row of a unit from which particles start, from the series' own laws.

    That is its last complete row, unless it lies too far back to matter much.
    """
    seen, rows = codes != MISSING, np.arange(len(codes))
    latest = (rows[:, None] * seen).max(axis=0).min()
    complete = rows[seen.all(axis=1)].max(initial=0)
    return int(max(complete, latest - _LEAD, len(codes) - 1 - _LONGEST_GAP))
