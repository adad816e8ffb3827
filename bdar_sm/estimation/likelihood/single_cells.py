"""The transitions of one series, and their probabilities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.mechanism import SeriesMechanism
from bdar_sm.estimation.likelihood.counting import HUGE_COUNT, Cells, Contexts
from bdar_sm.kernels.ndarma_start import Start


class SingleCells(Cells):
    """Cells of one series: a value, and the sources that can yield it.

    `keep` and `draw` have one bit for each source, as in `single_hidden.Step`. The
    states of any `start` are further cells, with the same term under every outcome.
    """

    def __init__(
        self,
        law: Draws,
        mechanism: SeriesMechanism,
        value: Array,
        keep: Array,
        draw: Array,
        start: Start | None = None,
        contexts: Contexts | None = None,
    ) -> None:
        self.law, self.mechanism, self.start = law, mechanism, start
        first, states = len(value), 0 if start is None else len(start.states)
        value, keep, draw = (np.pad(z, (0, states)) for z in (value, keep, draw))
        self.contexts = contexts = contexts or Contexts.none(len(value))
        self._moves, self._kept = (contexts.last[0], value), keep > 0
        self.value = value.clip(law.margin.bottom)
        keeps, self.draws = (
            np.array([keep, draw])[:, None] >> np.arange(mechanism.size)[:, None]
        ) & 1
        state = np.arange(len(value)) - first
        self.possible = ((keeps | self.draws) > 0) | (state >= 0)
        self.has_logs = (state < 0)[:, None]
        self.needs_logs = (self.value >= HUGE_COUNT)[:, None]
        drawn = np.append(self.value, [] if start is None else start.values).astype(int)
        exog = contexts.covariates.exog
        keys = [
            np.tile(np.pad(z, (0, len(drawn) - len(z))), 2)
            for z in (
                contexts.place * bool(exog.shape[1]),
                contexts.last[0] * law.local,
            )
        ]
        (rows, last, points), place = unique_rows(
            [*keys, np.concatenate([drawn - 1, drawn])]
        )
        self._cdf = law.cdf_at(exog[rows], last, points)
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

    def moves_of(self, series: int) -> tuple[Array, Array]:
        return self._moves

    def kept(self, series: Sequence[int]) -> Array:
        return self._kept

    def weights(self, blocks: Blocks) -> Node:
        covariates, place, _ = self.contexts
        return self.mechanism.weights(blocks, covariates.persistence[place])

    def terms(self, blocks: Blocks) -> Node:
        pieces = [self._cdf(blocks)]
        if self.start is not None:
            pmf = self._pmf(pieces[0])
            pieces.append(
                self.start.probabilities(blocks[self.mechanism.parts[0]], pmf)
            )
        return self._terms(nodes.stack(pieces))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        n = len(cells)
        design, last = self.contexts.exog(cells), self.contexts.last[0, cells]
        logs = self.law.log_pmf(blocks, design, last, self.value[cells])
        index = np.tile(np.arange(n), self.mechanism.size)
        return LinearMap(index, self.draws[:, cells].ravel(), n)(logs)
