"""The likelihood of the DAR(p) and NDARMA(p, q) models of one series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdar_sm.distributions import derivatives as nodes
from bdar_sm.distributions.derivatives import Array, LinearMap, Node
from bdar_sm.distributions.margins import Margin, Support
from bdar_sm.distributions.mechanism import LagWeights
from bdar_sm.distributions.parametric import MARGINS
from bdar_sm.estimation import tally as tallies
from bdar_sm.estimation.hidden import REMEDY, Automaton
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.newton import Climb
from bdar_sm.estimation.tally import Blocks, Cells, Tally
from bdar_sm.kernels.law import MISSING, Origin, Rows
from bdar_sm.kernels.ndarma import NDARMALaw


class SingleCells(Cells):
    """Values with the sources that can yield them, as bits; see `hidden.Step`."""

    def __init__(
        self, margin: Margin, lags: LagWeights, value: Array, keep: Array, draw: Array
    ) -> None:
        self.margin, self.lags = margin, lags
        self.value = value.clip(margin.bottom)
        keeps, self.draws = (
            np.array([keep, draw])[:, None] >> np.arange(lags.size)[:, None]
        ) & 1
        self.possible = (keeps | self.draws) > 0
        (points,), place = tallies.distinct(
            [np.concatenate([self.value - 1, self.value])]
        )
        self._cdf = margin.cdf_at(np.empty((len(points), 0)), points)
        below, upto = np.tile(1 + place.reshape(2, -1), lags.size)
        self._terms = LinearMap(
            np.array([0 * below, below, upto]),
            np.reshape([keeps, -self.draws, self.draws], (3, -1)),
            1 + len(points),
        )

    def weights(self, blocks: Blocks) -> Node:
        return blocks[self.lags].linear(np.eye(self.lags.size))

    def terms(self, blocks: Blocks) -> Node:
        return self._terms(nodes.stack([self._cdf(blocks[self.margin])]))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        n = len(cells)
        logs = self.margin.log_pmf(
            blocks[self.margin], np.empty((n, 0)), self.value[cells]
        )
        index = np.tile(np.arange(n), self.lags.size)
        return LinearMap(index, self.draws[:, cells].ravel(), n)(logs)


class _Reduction(NamedTuple):
    tally: Tally
    automaton: Automaton
    steps: Array


class SingleLikelihood(Likelihood):
    """One series that repeats a recent value or innovation, or draws a new one."""

    def __init__(self, support: Support, margin: str, p: int, q: int) -> None:
        self.supports, self.memory, self.q = [support], p, q
        self.margins = [MARGINS[margin](support, ())]
        self.lags = LagWeights(p, q)
        self.layout = Layout([self.margins[0], self.lags])

    def law(self, x: Array) -> NDARMALaw:
        own, weights = np.split(x, [self.margins[0].size])
        sizes = [len(self.supports[0].labels)]
        return NDARMALaw([(self.margins[0], own)], sizes, weights, self.memory)

    def tally(self, codes: Array, rows: Rows) -> Tally:
        series = codes[:, :, 0]
        pending = (
            tallies.next_seen(series != MISSING, rows) >= 0
            if series.min() == MISSING
            else True
        )
        return self._reduce(series, rows, pending).tally

    def origin(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> Origin:
        ends = rows.offsets[units] + lengths
        heads = codes[ends[:, None] + np.arange(-self.memory, 0)].astype(int)
        plain = (lengths == self.memory) | (
            (heads != MISSING).all(axis=(1, 2)) & (self.q == 0)
        )
        known = Origin.known(self.law(x).state(heads[plain]))._replace(
            owner=np.flatnonzero(plain)
        )
        if plain.all():
            return known
        tally, automaton, steps = self._reduce(codes.T, rows, True)
        assert tally.chained is not None
        step = np.cumsum(tally.chained[0])[ends[~plain] - 1] - 1
        weights = self.filtered(x, tally)[step]
        n, i = np.nonzero(weights)
        states = automaton.states_after(steps[step])[n, i]
        return Origin.merge(
            [known, Origin(np.flatnonzero(~plain)[n], states, weights[n, i])]
        )

    def start(self, tally: Tally) -> Array:
        phi, draws = tally.frequencies[0].dar_moments()
        shares = np.concatenate(
            [0.4 ** np.arange(self.memory), 0.3 ** np.arange(1, self.q + 1)]
        )
        old = (
            np.minimum(phi, 1 if self.memory else 0.4)[:, None]
            * shares
            / (shares.sum() or 1)
        )
        own = self.margins[0].start(tally.frequencies[0].codes, draws)
        return np.column_stack([own, old, 1 - old.sum(axis=1)])

    def restarts(self, first: Array) -> tuple[Array, Array]:
        # Equal weights, then most of the weight on each source in turn.
        size = self.lags.size
        weights = np.vstack([np.full(size, 1 / size), 0.7 * np.eye(size) + 0.3 / size])
        starts = np.tile(first, (len(weights), 1, 1))
        starts[:, :, -size:] = weights[:, None]
        return starts, np.zeros((len(starts), self.layout.size), dtype=bool)

    def settled(self, tally: Tally, members: Array, climb: Climb) -> Array:
        # A DAR's likelihood is concave in phi and the products psi_0 * p.
        return np.full(len(members), self.q == 0)

    def _reduce(self, series: Array, rows: Rows, pending: Array | bool) -> _Reduction:
        """Count the rows whose state is known, and chain the others."""
        p = self.memory
        live = np.ones(series.shape, dtype=bool) & pending
        live[:, rows.heads(p)] = False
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
        if chained.any():
            fresh = chained & ~np.roll(chained, 1, axis=1)
            fresh[:, rows.offsets[:-1]] = chained[:, rows.offsets[:-1]]
            member, row = np.nonzero(fresh)
            heads = series[member[:, None], row[:, None] - 1 - np.arange(p)]
            steps = automaton.run(series[chained], fresh[chained], heads)
            tallies.check_chain(chained.sum(axis=1).max(), automaton.width, REMEDY)
            edges = automaton.edges()
            columns = [
                np.concatenate(pair) for pair in zip(columns, edges[3:], strict=True)
            ]
        kinds, place = tallies.distinct(columns)
        tally = Tally(
            SingleCells(self.margins[0], self.lags, *kinds),
            tallies.count(place[:counted], direct, len(kinds[0])),
            direct,
            place[:counted],
            [tallies.frequencies(series, rows)],
        )
        if chained.any():
            matrices = automaton.matrices(edges, place[counted:])[steps]
            tally.chained, tally.chain = (
                chained,
                tallies.assemble(matrices, chained, automaton.width),
            )
        return _Reduction(tally, automaton, steps)
