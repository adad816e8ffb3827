"""The chances that two series keep or draw, as the cells of a pair need them.

At any order a cell has four terms: both series keep a value, one of them does, or
neither. Its weights sum the outcomes over the lags at which its new values occurred.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.draws import Blocks
from bdar_sm.distributions.mechanism import PairMechanism

# Whether each series draws in each term, shape (series, terms).
DRAWS = np.array([[False, False, True, True], [False, True, False, True]])


class PairWeights:
    """The weights of some cells.

    Parameters
    ----------
    mechanism : PairMechanism
    design : ndarray, shape (rows, k)
        The covariates of persistence, and `row` gives each cell's.
    lags : ndarray, shape (series, cells)
        A bit for each lag that has the cell's value, from lag 1 up.

    Attributes
    ----------
    varying : bool
        Whether each cell has weights of its own.
    """

    def __init__(
        self, mechanism: PairMechanism, design: Array, row: Array, lags: Array
    ) -> None:
        self.mechanism, self.design, p = mechanism, design, mechanism.p
        n = len(design) if design.shape[1] else 1
        self.varying = n > 1 or p > 1
        row = row * (n > 1) if self.varying else np.zeros(1, dtype=int)
        lags = lags if p > 1 else np.ones((2, len(row)), dtype=int)
        # Bit p stands for the draw.
        sources = np.where(DRAWS[:, :, None], 1 << p, lags[:, None]).reshape(2, -1)
        keys, self._spread = [np.tile(row, 4), *sources], None
        if p > 1:
            keys, self._spread = unique_rows(keys)
            check_memory(
                40.0 * (p + 1) ** 2 * len(keys[0]),
                f"The likelihood of order {p}",
                "Use a lower order.",
            )
        self._table = _table(p, n, *keys)
        if p > 1:
            lag, point = np.arange(p + 1)[:, None], np.arange(p * n)
            self._cumulate = LinearMap(
                lag * n + point % n, lag >= p - point // n, (p + 1) * n
            )
            first, second, own = np.indices((p, p, n)).reshape(3, -1)
            if mechanism.coupling.common:
                first = second = np.minimum(first, second)
            self._corners = first * n + own, second * n + own

    def edges(self, blocks: Blocks) -> tuple[list[Node], list[Node]]:
        """Return both series' cdfs of the sources, and their values at the corners."""
        if self.mechanism.p == 1:
            cdfs = [
                own.persistence.renewal(blocks[own.persistence], self.design)
                for own in self.mechanism.series
            ]
            return cdfs, cdfs
        cdfs = [
            self._cumulate(own.weights(blocks, self.design))
            for own in self.mechanism.series
        ]
        return cdfs, list(map(nodes.take, cdfs, self._corners))

    def __call__(self, blocks: Blocks) -> Node:
        """Return the weights, by term and then by cell."""
        cdfs, (u, v) = self.edges(blocks)
        coupling = self.mechanism.coupling
        sums = self._table(nodes.stack([*cdfs, coupling.cdf(blocks[coupling], u, v)]))
        return sums if self._spread is None else nodes.take(sums, self._spread)


def _table(p: int, n: int, row: Array, *sources: Array) -> LinearMap:
    """Express sums of outcomes by the joint cdf, listed as 1, u, v and C(u, v)."""
    first, second = (
        -np.diff((bits >> np.arange(p, -1, -1)[:, None]) & 1, axis=0, append=0)
        for bits in sources
    )
    # Source p is the last in the cdfs, where they are 1.
    i, j = np.indices((p + 1, p + 1))[..., None]
    point = np.where(j == p, i, np.where(i == p, p + j, 2 * p + i * p + j))
    index = np.where((i == p) & (j == p), 0, 1 + point * n + row)
    shape = -1, len(row)
    return LinearMap(
        index.reshape(shape),
        (first[:, None] * second).reshape(shape),
        1 + (2 * p + p * p) * n,
    )
