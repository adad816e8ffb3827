"""Sums of the weights of local moves, for counts with a power series distribution.

The Poisson and negative binomial distributions are *power series* distributions (Noack,
1950). The probability of the count j is proportional to ``a[j] * theta**j``, or::

    log p[j] = level[j] + j * slope + constant

The constant cancels in a local draw (see `local`), and a row's covariates move only the
slope. With the weights ``w[j] = exp(level[j] + j * slope) * reach**skips[j]``, the
derivatives of their sum S are moments of the same weights::

    dS / d slope = sum(w * j),    dS / d reach = sum(w * skips) / reach

and likewise for the second derivatives. So the work for each count does not grow with
the number of covariates, whose chain rule is applied once, to S.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array, chunks
from bdar_sm.core.derivatives import Node

# Weights are summed in blocks of about this many, 320 kB, to fit the processor's cache.
# It affects only speed.
_BLOCK = 40_000


class PowerSeries(NamedTuple):
    """A distribution of counts in each of n rows, for b vectors of coordinates.

    By default ``level[j] = -log(j!)``, as for Poisson counts. At most one of `alpha`
    and `zero` is given, and is called the shape.

    Attributes
    ----------
    slope : Node
        It has a point for each row, or one for all.
    alpha : Node, optional
        The negative binomial's dispersion. The sum of ``log(1 + alpha * i)`` over i
        below j is then added to ``level[j]``.
    zero : Node, optional
        The log of a further factor in the weight of 0, with the points of `slope`.
    """

    slope: Node
    alpha: Node | None = None
    zero: Node | None = None

    def levels(self, size: int) -> Array:
        """Return the levels of the counts below `size`, shape (b or 1, 1, size)."""
        ratios = -np.log(np.maximum(np.arange(size), 1))[None, None]
        if self.alpha is not None:
            ratios = ratios + np.log1p(
                self.alpha.value.T[:, :, None] * _previous_counts(size)
            )
        return ratios.cumsum(axis=2)

    def shape_derivatives(self, size: int) -> tuple[Array, Array]:
        """Return the log weights' first two derivatives by the shape, as `levels`."""
        if self.alpha is None:
            return np.eye(1, size)[None], np.zeros((1, 1, size))
        ratio = _previous_counts(size) / (
            1 + self.alpha.value.T[:, :, None] * _previous_counts(size)
        )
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


def _previous_counts(size: int) -> Array:
    """Return ``max(j - 1, 0)`` for each count j below `size`."""
    return np.maximum(np.arange(size) - 1.0, 0)


def _in_rows(node: Node, row: Array) -> Node:
    """Return a node's points in the given rows; a single point serves all rows."""
    return nodes.take(node, row) if len(node.value) > 1 else node


def log_weights(
    series: PowerSeries, reach: Node, row: Array, counts: Array, skips: Array
) -> Node:
    """Return the log weights of single counts, with derivatives.

    `row`, `counts` and `skips` have an entry for each point.
    """
    size, slope = int(counts.max()) + 1, _in_rows(series.slope, row)
    j, skips, r = counts[:, None] * 1.0, skips[:, None] * 1.0, reach.value
    value = series.levels(size)[:, 0, counts].T + j * slope.value + skips * np.log(r)
    parents, first = [slope, reach], [j, skips / r]
    second: dict[tuple[int, int], Array | float] = {(1, 1): -skips / r**2}
    if shape := series.alpha or series.zero:
        by_shape, by_shape_twice = (
            table[:, 0, counts].T for table in series.shape_derivatives(size)
        )
        parents.append(_in_rows(shape, row))
        first.append(by_shape)
        second[2, 2] = by_shape_twice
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
    """Return partial sums of the weights of n draws, with derivatives.

    Parameters
    ----------
    series : PowerSeries
        The margin in each draw.
    reach : Node
    skips : ndarray, shape (n, counts)
    wanted : ndarray of bool, shape (n, counts), or None
        The weights to include; None for all.
    row, rank : ndarray, shape (sums,)
        For each sum: its draw, and the number of leading counts to sum over.

    Returns
    -------
    sums : Node
        Each is divided by the largest weight of its draw.
    scale : ndarray, shape (n, b)
        The logs of those largest weights.
    """
    n, size = skips.shape
    levels, shape = series.levels(size), series.alpha or series.zero
    by_shape, by_shape_twice = series.shape_derivatives(size)
    batch, derivatives = reach.value.shape[1], reach.jacobian is not None
    counts = np.arange(size, dtype=float)

    def terms(weights: Array, skips: Array) -> Iterator[Array]:
        """Yield the weights, and then the terms of their sum's derivatives.

        With s for the slope, r for the reach and a for the shape, the order is s, r,
        ss, sr, rr, and then a, sa, ra, aa. The divisions by r are left for later.
        """
        yield weights
        if derivatives:
            by_slope, by_reach = weights * counts, weights * skips
            yield from (by_slope, by_reach, by_slope * counts, by_reach * counts)
            yield by_reach * (skips - 1)
        if derivatives and shape:
            yield from (term * by_shape for term in (weights, by_slope, by_reach))
            yield weights * (by_shape**2 + by_shape_twice)

    derivative_terms = 9 if shape else 5
    sums = np.empty((1 + derivative_terms if derivatives else 1, len(row), batch))
    scale = np.empty((n, batch))
    order, log_reach = np.argsort(row), np.log(reach.value.T)[:, :, None]
    for block in chunks(n, size * batch, _BLOCK):
        skipped = skips[block].astype(float)
        logs = series.logs(levels, block) + skipped * log_reach
        if wanted is not None:
            logs = np.where(wanted[block], logs, -np.inf)
        largest = np.nan_to_num(logs.max(axis=2, keepdims=True), neginf=0)
        weights, scale[block] = np.exp(logs - largest), largest[:, :, 0].T
        first, last = np.searchsorted(row, [block.start, block.stop], sorter=order)
        points = order[first:last]
        sums[:, points] = _partial_sums(
            terms(weights, skipped),
            skipped.shape,
            row[points] - block.start,
            rank[points],
        )
    if not derivatives:
        return Node(sums[0]), scale

    r = reach.value
    parents, gradient = [_in_rows(series.slope, row), reach], [sums[1], sums[2] / r]
    second = {(0, 0): sums[3], (0, 1): sums[4] / r, (1, 1): sums[5] / r**2}
    if shape:
        parents.append(_in_rows(shape, row))
        gradient.append(sums[6])
        second |= {(0, 2): sums[7], (1, 2): sums[8] / r, (2, 2): sums[9]}
    return nodes.apply(sums[0], parents, gradient, second), scale


def _partial_sums(
    tables: Iterator[Array], shape: tuple[int, ...], row: Array, rank: Array
) -> Array:
    """Sum the first `rank` entries of a `row`, in each (b, *shape) table.

    The result has the shape (tables, sums, b). Each row is cut at the ranks that are
    asked for, and the pieces are summed and then accumulated. That is faster than a
    cumulative sum over all counts.
    """
    n, size = shape
    ends = row * size + rank
    cuts = np.union1d(np.arange(n) * size, ends[rank < size])
    pieces = np.array(
        [np.add.reduceat(table.reshape(-1, n * size), cuts, axis=1) for table in tables]
    )
    piece_row, first_piece = cuts // size, np.searchsorted(cuts, np.arange(n) * size)
    place = np.arange(len(cuts)) - first_piece[piece_row] + 1
    padded = np.zeros((*pieces.shape[:2], n, place.max() + 1))
    padded[:, :, piece_row, place] = pieces
    pieces_needed = np.searchsorted(cuts, ends) - first_piece[row]
    return padded.cumsum(axis=3)[:, :, row, pieces_needed].swapaxes(1, 2)
