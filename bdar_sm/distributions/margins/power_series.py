"""Sums of the weights of local moves, for counts with a power series distribution.

The Poisson and negative binomial laws are *power series* distributions (Noack, 1950):
``log p[j] = level[j] + j * slope`` plus a constant, which cancels in a local draw. A
row's covariates move only the slope. So the derivatives of a sum of weights are sums of
the same weights times powers of j, and they cost the same for any number of covariates.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node

# Weights are summed in blocks of this many, which fit the processor's cache.
_BLOCK = 40_000


class PowerSeries(NamedTuple):
    """A law of counts in each of n rows, for b vectors of coordinates.

    Attributes
    ----------
    slope : Node
        It has a point for each row, or one for all.
    alpha : Node, optional
        The negative binomial's dispersion. ``level[j]`` is then the sum of
        ``log(1 + alpha * i)`` over i below j, less ``log(j!)``.
    zero : Node, optional
        The log of a further factor in the weight of 0, with the points of `slope`.
    """

    slope: Node
    alpha: Node | None = None
    zero: Node | None = None

    def levels(self, size: int) -> Array:
        """Return the levels of the first counts, shape (b, 1, size)."""
        ratios = -np.log(np.maximum(np.arange(size), 1))[None, None]
        if self.alpha is not None:
            ratios = ratios + np.log1p(self.alpha.value.T[:, :, None] * _before(size))
        return ratios.cumsum(axis=2)

    def shape_derivatives(self, size: int) -> tuple[Array, Array]:
        """Return the log weights' first two derivatives by `alpha`, or else `zero`."""
        if self.alpha is None:
            return np.eye(1, size)[None], np.zeros((1, 1, size))
        ratio = _before(size) / (1 + self.alpha.value.T[:, :, None] * _before(size))
        return ratio.cumsum(axis=2), -(ratio**2).cumsum(axis=2)

    def logs(self, levels: Array, rows: slice = slice(None)) -> Array:
        """Return some rows' log probabilities up to a constant, shape (b, n, size)."""

        def by_row(node: Node) -> Array:
            return node.value[rows if len(node.value) > 1 else slice(None)].T

        counts = np.arange(levels.shape[2], dtype=float)
        logs = by_row(self.slope)[:, :, None] * counts + levels
        if self.zero is not None:
            logs[:, :, 0] += by_row(self.zero)
        return logs


def _before(size: int) -> Array:
    """Return the count before each of the first counts; 0 has itself."""
    return np.maximum(np.arange(size) - 1.0, 0)


def _at(node: Node, row: Array) -> Node:
    """Return a node in each point's row; one with a single point serves all rows."""
    return nodes.take(node, row) if len(node.value) > 1 else node


def log_weights(
    series: PowerSeries, reach: Node, row: Array, counts: Array, skips: Array
) -> Node:
    """Return the log of ``p[count] * reach ** skips`` in a `row`, for some points."""
    size, slope = int(counts.max()) + 1, _at(series.slope, row)
    j, skips, r = counts[:, None] * 1.0, skips[:, None] * 1.0, reach.value
    value = series.levels(size)[:, 0, counts].T + j * slope.value + skips * np.log(r)
    parents, first = [slope, reach], [j, skips / r]
    second: dict[tuple[int, int], Array | float] = {(1, 1): -skips / r**2}
    if shape := series.alpha or series.zero:
        once, twice = (
            table[:, 0, counts].T for table in series.shape_derivatives(size)
        )
        parents.append(_at(shape, row))
        first.append(once)
        second[2, 2] = twice
    if series.zero is not None:
        value = value + (j == 0) * parents[2].value
    return nodes.apply(value, parents, first, second)


def weight_sums(
    series: PowerSeries,
    reach: Node,
    skips: Array,
    wanted: Array | None,
    row: Array,
    rank: Array,
) -> tuple[Node, Array]:
    """Sum the first `rank` weights of a `row`, for each of some points.

    The weights are ``p[j] * reach ** skips[row, j]`` where `wanted`, and else 0. Each
    row's are divided by a constant, and the second result holds those (n, b) logs.
    """
    n, size = skips.shape
    levels, shape = series.levels(size), series.alpha or series.zero
    by_shape, by_shape_twice = series.shape_derivatives(size)
    batch, derivatives = reach.value.shape[1], reach.jacobian is not None
    counts = np.arange(size, dtype=float)

    def terms(weights: Array, skips: Array) -> Iterator[Array]:
        """Yield the weights and their derivatives, in the order in which to unpack."""
        yield weights
        if derivatives:
            by_slope, by_reach = weights * counts, weights * skips
            yield from (by_slope, by_reach, by_slope * counts, by_reach * counts)
            yield by_reach * (skips - 1)
        if derivatives and shape:
            yield from (term * by_shape for term in (weights, by_slope, by_reach))
            yield weights * (by_shape**2 + by_shape_twice)

    sums = np.empty((1 + derivatives * (9 if shape else 5), len(row), batch))
    scale, step = np.empty((n, batch)), max(_BLOCK // (size * batch), 1)
    order, log_reach = np.argsort(row), np.log(reach.value.T)[:, :, None]
    for begin in range(0, n, step):
        block = slice(begin, begin + step)
        skipped = skips[block].astype(float)
        logs = series.logs(levels, block) + skipped * log_reach
        if wanted is not None:
            logs = np.where(wanted[block], logs, -np.inf)
        largest = np.nan_to_num(logs.max(axis=2, keepdims=True), neginf=0)
        weights, scale[block] = np.exp(logs - largest), largest[:, :, 0].T
        first, last = np.searchsorted(row, [begin, begin + step], sorter=order)
        points = order[first:last]
        sums[:, points] = _partial_sums(
            terms(weights, skipped), skipped.shape, row[points] - begin, rank[points]
        )
    if not derivatives:
        return Node(sums[0]), scale

    r = reach.value
    parents, slopes = [_at(series.slope, row), reach], [sums[1], sums[2] / r]
    second = {(0, 0): sums[3], (0, 1): sums[4] / r, (1, 1): sums[5] / r**2}
    if shape:
        parents.append(_at(shape, row))
        slopes.append(sums[6])
        second |= {(0, 2): sums[7], (1, 2): sums[8] / r, (2, 2): sums[9]}
    return nodes.apply(sums[0], parents, slopes, second), scale


def _partial_sums(
    tables: Iterator[Array], shape: tuple[int, ...], row: Array, rank: Array
) -> Array:
    """Sum the first `rank` entries of a `row` in (b, *shape) tables, for each point.

    Rows are summed in pieces between the ranks, which is faster than running sums.
    """
    n, size = shape
    ends = row * size + rank
    cuts = np.union1d(np.arange(n) * size, ends[rank < size])
    pieces = np.array(
        [np.add.reduceat(table.reshape(-1, n * size), cuts, axis=1) for table in tables]
    )
    piece_row, firsts = cuts // size, np.searchsorted(cuts, np.arange(n) * size)
    place = np.arange(len(cuts)) - firsts[piece_row] + 1
    padded = np.zeros((*pieces.shape[:2], n, place.max() + 1))
    padded[:, :, piece_row, place] = pieces
    taken = np.searchsorted(cuts, ends) - firsts[row]
    return padded.cumsum(axis=3)[:, :, row, taken].swapaxes(1, 2)
