"""The likelihood of the DAR(p) and NDARMA(p, q) models of one series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import (
    LagShares,
    LagWeights,
    Persistence,
    SeriesMechanism,
)
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.gaps.forward import split_by_sample
from bdar_sm.estimation.gaps.ndarma_states import REMEDY, Automaton
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import (
    TransitionCounts,
    check_chain,
    count_by_sample,
    next_seen,
    state_frequencies,
)
from bdar_sm.estimation.likelihood.single_cells import SingleCells
from bdar_sm.estimation.optimize.restarts import Progress, Restarter, Restarts
from bdar_sm.estimation.starts.local_starts import series_moments
from bdar_sm.kernels.dar import series_kernel
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.ndarma_start import Start, partitions
from bdar_sm.kernels.rows import Rows


class _Reduction(NamedTuple):
    counts: TransitionCounts
    automaton: Automaton
    steps: Array


class SingleLikelihood(Likelihood):
    """One series that repeats a recent value or innovation, or draws a new one."""

    def __init__(
        self,
        draws: Draws,
        p: int,
        q: int = 0,
        *,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        self.order, self.q = max(p, int(draws.reads_last)), q
        self.lags = self.order + q
        keeping = Persistence(draws.margin.support.series, persistence)
        self.mechanism: SeriesMechanism = (
            LagShares(keeping, p) if persistence else LagWeights(p, q)
        )
        super().__init__([draws], self.mechanism.parts, shrinkage)

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        return [*super().regressions, (self.mechanism.persistence, 1)]

    def kernel(self, x: Array) -> Kernel:
        return series_kernel(self.draws[0], self.layout.split(x), self.mechanism)

    def nest(self, inner: SingleLikelihood) -> Nesting:
        draws = self.draws[0].nest(inner.draws[0])
        return draws | self.mechanism.nest(inner.mechanism)

    def count_transitions(self, codes: Array, rows: Rows) -> TransitionCounts:
        series = codes[:, :, 0]
        pending = (
            next_seen(series != MISSING, rows) >= 0 if series.min() == MISSING else True
        )
        return self._reduce(series, rows, pending).counts

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        ends = rows.offsets[units] + lengths
        heads = codes[ends[:, None] + np.arange(-self.order, 0)].astype(int)
        plain = (lengths == self.order) | (
            (heads != MISSING).all(axis=(1, 2)) & (self.q == 0)
        )
        known = self.kernel(x).initial_state(heads[plain])
        known = known._replace(origin=np.flatnonzero(plain)[known.origin])
        if plain.all():
            return known
        counts, automaton, steps = self._reduce(codes.T, rows, True)
        assert counts.chained is not None
        step = np.cumsum(counts.chained[0])[ends[~plain] - 1] - 1
        weights = self.filtered(x, counts)[step]
        n, i = np.nonzero(weights)
        states = automaton.states_after(steps[step])[n, i]
        return FilteredState.merge(
            [known, FilteredState(np.flatnonzero(~plain)[n], states, weights[n, i])]
        )

    def start(self, counts: TransitionCounts) -> Array:
        phi, own = series_moments(self.draws[0], counts, 0, self.shrinkage)
        return np.hstack([own, self.mechanism.start(phi)])

    @property
    def restarters(self) -> Sequence[Restarter]:
        return [self._other_weights]

    def _other_weights(self, progress: Progress) -> Restarts:
        # Equal weights, then most of the weight on each source in turn.
        size, problems = self.mechanism.size, len(progress.first)
        weights = np.vstack([np.full(size, 1 / size), 0.7 * np.eye(size) + 0.3 / size])
        starts = np.tile(progress.first, (len(weights), 1, 1))
        starts[:, :, -size:] = weights[:, None]
        return Restarts(
            starts,
            np.zeros((len(starts), self.layout.size), dtype=bool),
            # A DAR's likelihood is concave in phi and the products psi_0 * p.
            ~progress.best.converged | (self.q > 0),
            np.full(problems, np.inf),
        )

    def _reduce(self, series: Array, rows: Rows, pending: Array | bool) -> _Reduction:
        """Count the rows whose state is known, and chain the others."""
        p = self.order
        live = np.ones(series.shape, dtype=bool) & pending
        # Where the first values tell of the innovations, the last of them is a step
        # too.
        opens = partitions(p, self.q) is not None
        live[:, rows.heads(p - opens)] = False
        direct = live & (series != MISSING) & (self.q == 0)
        keep = np.zeros(series.shape, dtype=np.int16 if p < 15 else np.int64)
        for lag in range(p):
            earlier = np.roll(series, lag + 1, axis=1)
            direct &= earlier != MISSING
            keep |= (earlier == series).astype(keep.dtype) << lag
        counted = int(direct.sum())
        columns = [
            series[direct],
            keep[direct],
            np.full(counted, 1 << p, dtype=keep.dtype),
        ]

        chained, automaton, steps = (
            live & ~direct,
            Automaton(p, self.q),
            np.zeros(0, dtype=int),
        )
        start = None
        if chained.any():
            fresh = chained & ~np.roll(chained, 1, axis=1)
            fresh[:, rows.offsets[:-1]] = chained[:, rows.offsets[:-1]]
            sample, row = np.nonzero(fresh)
            heads = series[sample[:, None], row[:, None] - 1 + opens - np.arange(p)]
            start = Start(heads, self.q) if opens else None
            steps = automaton.run(series[chained], fresh[chained], start or heads)
            check_chain(chained.sum(axis=1).max(), automaton.width, REMEDY)
            edges = automaton.edges()
            columns = [
                np.concatenate(pair) for pair in zip(columns, edges[3:], strict=True)
            ]
        kinds, place = unique_rows(columns)
        value, keep, draw = kinds
        cells = SingleCells(self.draws[0], self.mechanism, value, keep, draw, start)
        counts = TransitionCounts(
            cells,
            count_by_sample(place[:counted], direct, len(cells.value)),
            direct,
            place[:counted],
            [state_frequencies(series, rows)],
        )
        if chained.any():
            matrices = automaton.matrices(edges, place[counted:], start, len(value))[
                steps
            ]
            counts.chained, counts.chain = (
                chained,
                split_by_sample(matrices, chained, automaton.width),
            )
        return _Reduction(counts, automaton, steps)
