"""The likelihood of the DAR(p) and NDARMA(p, q) models of one series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.distributions.margin import Margin, Support
from bdar_sm.distributions.mechanism import LagWeights
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.estimation.counts import (
    HUGE_COUNT,
    Blocks,
    Cells,
    TransitionCounts,
    check_chain,
    count_by_sample,
    next_seen,
    split_by_sample,
    state_frequencies,
)
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.restarts import Progress, Restarter, Restarts
from bdar_sm.estimation.single_hidden import REMEDY, Automaton
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.ndarma import NDARMAKernel
from bdar_sm.kernels.ndarma_start import Start, partitions
from bdar_sm.kernels.rows import Rows


class SingleCells(Cells):
    """Cells of one series: a value, and the sources that can yield it.

    `keep` and `draw` have one bit for each source, as in `single_hidden.Step`. The
    states of any `start` are further cells, with the same term under every outcome.
    """

    def __init__(
        self,
        margin: Margin,
        mechanism: LagWeights,
        value: Array,
        keep: Array,
        draw: Array,
        start: Start | None = None,
    ) -> None:
        self.margin, self.mechanism, self.start = margin, mechanism, start
        first, states = len(value), 0 if start is None else len(start.states)
        value, keep, draw = (np.pad(z, (0, states)) for z in (value, keep, draw))
        self.value = value.clip(margin.bottom)
        keeps, self.draws = (
            np.array([keep, draw])[:, None] >> np.arange(mechanism.size)[:, None]
        ) & 1
        state = np.arange(len(value)) - first
        self.possible = ((keeps | self.draws) > 0) | (state >= 0)
        self.has_logs = (state < 0)[:, None]
        self.needs_logs = (self.value >= HUGE_COUNT)[:, None]
        drawn = np.append(self.value, [] if start is None else start.values).astype(int)
        (points,), place = unique_rows([np.concatenate([drawn - 1, drawn])])
        self._cdf = margin.cdf_at(np.empty((len(points), 0)), points)
        edges, heads = np.split(place.reshape(2, -1), [len(value)], axis=1)
        self._pmf = LinearMap(heads, np.array([[-1], [1]]), len(points))
        below, upto = np.tile(1 + edges, mechanism.size)
        # A kept value's term is the constant 1, and a start's is its probability.
        constant = np.tile((state >= 0) * (1 + len(points) + state), mechanism.size)
        self._terms = LinearMap(
            np.array([constant, below, upto]),
            np.reshape([keeps | (state >= 0), -self.draws, self.draws], (3, -1)),
            1 + len(points) + states,
        )

    def weights(self, blocks: Blocks) -> Node:
        return blocks[self.mechanism].linear(np.eye(self.mechanism.size))

    def terms(self, blocks: Blocks) -> Node:
        pieces = [self._cdf(blocks[self.margin])]
        if self.start is not None:
            pmf = self._pmf(pieces[0])
            pieces.append(self.start.probabilities(blocks[self.mechanism], pmf))
        return self._terms(nodes.stack(pieces))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        n = len(cells)
        logs = self.margin.log_pmf(
            blocks[self.margin], np.empty((n, 0)), self.value[cells]
        )
        index = np.tile(np.arange(n), self.mechanism.size)
        return LinearMap(index, self.draws[:, cells].ravel(), n)(logs)


class _Reduction(NamedTuple):
    counts: TransitionCounts
    automaton: Automaton
    steps: Array


class SingleLikelihood(Likelihood):
    """One series that repeats a recent value or innovation, or draws a new one."""

    def __init__(self, support: Support, margin: type[Margin], p: int, q: int) -> None:
        self.supports, self.order, self.q, self.lags = [support], p, q, p + q
        self.margins = [margin.build(support, ())]
        self.mechanism = LagWeights(p, q)
        self.layout = Layout([self.margins[0], self.mechanism])

    def kernel(self, x: Array) -> NDARMAKernel:
        margin, weights = np.split(x, [self.margins[0].size])
        sizes = [len(self.supports[0].labels)]
        return NDARMAKernel([(self.margins[0], margin)], sizes, self.mechanism, weights)

    def nest(self, inner: SingleLikelihood) -> Nesting:
        margin = self.margins[0].nest(inner.margins[0])
        return margin | self.mechanism.nest(inner.mechanism)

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
        phi, draws = counts.frequencies[0].dar_moments()
        shares = np.concatenate(
            [0.4 ** np.arange(self.order), 0.3 ** np.arange(1, self.q + 1)]
        )
        old = (
            np.minimum(phi, 1 if self.order else 0.4)[:, None]
            * shares
            / (shares.sum() or 1)
        )
        margin = self.margins[0].start(counts.frequencies[0].codes, draws)
        return np.column_stack([margin, old, 1 - old.sum(axis=1)])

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
        cells = SingleCells(self.margins[0], self.mechanism, value, keep, draw, start)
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
