"""The transitions that each pair of many series makes together, counted.

Each series' transitions are first grouped as `Likelihood.count` groups them: by the
covariates, the new value, whether it repeats the last, and any last state that the
draws depend on. Such a group is called a *kind* here, and a pair's *cell* is a kind of
one series with a kind of the other. A pair counts the rows in which both series have a
complete transition, so it has no hidden states.

All series' kinds are numbered in one list, which each sample of a batch repeats. With
the indicator matrix A of rows by kinds and the rows' weights W, the cross-product
``A' W A`` (a Burt table) then holds the counts of all pairs at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.estimation.likelihood import counting
from bdar_sm.estimation.likelihood.cells import Moves, distinct_moves
from bdar_sm.kernels.rows import Rows

# The signs of a rectangle's corners: both low, low and high, high and low, both high.
RECTANGLE_SIGNS = np.array([[1], [-1], [-1], [1]])


class Chances(NamedTuple):
    """What a series' own parameters give to each kind of its transitions.

    With the probability q of drawing the new value, the transition has the probability
    ``m = phi * stayed + (1 - phi) * q``.

    Attributes
    ----------
    kept : ndarray
        ``1 / m`` if the series stayed, and otherwise 0.
    drawn : ndarray
        ``q / m``.
    log_q : ndarray
    low, high : ndarray
        The logits of the draw's cdf below the new value, and at it.
    renewal : ndarray
        ``1 - phi``.
    """

    kept: Array
    drawn: Array
    log_q: Array
    low: Array
    high: Array
    renewal: Array

    def at(self, kinds: Array) -> Chances:
        """Select some kinds."""
        return Chances(*(field[kinds] for field in self))

    @property
    def cdf(self) -> Array:
        """The draw's cdf: all the low ones, and then all the high ones."""
        return special.expit(np.concatenate([self.low, self.high]))


class SeriesKinds:
    """The kinds of one series' complete transitions, in (b, rows) codes.

    Attributes
    ----------
    kind : ndarray, shape (b, rows)
        Each row's kind, or -1 if it has none.
    size : int
        The number of kinds.
    edges : ndarray, shape (2, kinds)
        The place in `Chances.cdf` of each kind's low and high cdf, as if the series
        were alone; -1 marks a cdf of 0 or 1. Cdfs that are always equal share a place,
        so that a copula is evaluated there only once.
    renewals : ndarray, shape (kinds,)
        Likewise, the first kind that has the same phi.
    """

    def __init__(
        self, draws: Draws, persistence: Persistence, codes: Array, rows: Rows
    ) -> None:
        self._draws, self._persistence, margin = draws, persistence, draws.margin
        complete = counting.split_rows(codes[None], rows, 1, to_end=True)[0]
        # An absorbed series says nothing of its mechanism or its draw.
        complete &= ~draws.absorbed(np.roll(codes, 1, axis=1))
        window = counting.windows(codes, complete, 1)
        moves = Moves.observed(window, 1)
        if draws.local:
            moves = moves._replace(last=window[1])
        patterns, pattern_of_row = counting.covariate_patterns(rows.covariates)
        pattern = np.broadcast_to(pattern_of_row, complete.shape)[complete]
        self.kind = np.full(codes.shape, -1, dtype=np.int32)
        kinds, pattern, self.kind[complete] = distinct_moves([moves], pattern)
        self._moves = Moves(*(field[0] for field in kinds))
        self.size, self._covariates = len(pattern), patterns.at(pattern)

        points = np.concatenate([self._moves.value - 1, self._moves.value])
        context = [pattern if margin.covariates else 0 * pattern, self._moves.last]
        same_cdf = _first_equal([*np.tile(context, 2), points])
        inner = (points >= margin.bottom) & (points < margin.top)
        self.edges = np.where(inner, same_cdf, -1).reshape(2, -1)
        self.renewals = _first_equal([0 * pattern if persistence.constant else pattern])

    def chances(self, blocks: Blocks) -> Chances:
        """Return the chances at the coordinates of b samples, as (kinds, b) arrays."""
        draws, block = self._draws, blocks[self._persistence]
        shape = self.size, block.values.shape[1]
        if not self.size:
            return Chances(*np.zeros((len(Chances._fields), *shape)))
        (exog, design), stayed = self._covariates, self._moves.keep[:, None] > 0
        last, value = self._moves.last, self._moves.value
        # A kind that only other samples have can be impossible in this one.
        with np.errstate(all="ignore"):
            log_q = draws.log_pmf(blocks, exog, last, value).value
            low = draws.logit_cdf(blocks, exog, last, value - 1).value
            high = draws.logit_cdf(blocks, exog, last, value).value
            renewal = self._persistence.renewal(block, design).value
            repeat = np.maximum(1 - renewal + renewal * np.exp(log_q), 1e-100)
            # After a move q cancels from q / m, however small it is.
            drawn = np.where(stayed, np.exp(log_q) / repeat, 1 / renewal.clip(1e-100))
        fields = stayed / repeat, drawn, log_q, low, high, renewal
        return Chances(*(np.broadcast_to(field, shape) for field in fields))


def _first_equal(columns: Sequence[Array]) -> Array:
    """Return, for each row of some columns, the first row that equals it."""
    place = unique_rows(columns)[1]
    return np.unique(place, return_index=True)[1][place]


class Corners(NamedTuple):
    """The distinct points at which cells need a copula, by sample and then by pair.

    Attributes
    ----------
    left, right : ndarray, shape (points,)
        The places of each point's two cdfs in their lists.
    bounds : ndarray, shape (groups + 1,)
        Where the points of each pair of each sample begin.
    places, signs : ndarray, shape (corners, cells)
        A cell's rectangle is the sum of its signs times the copula at those points. The
        sign is 0 on the unit square's border, where dependence changes nothing.
    """

    left: Array
    right: Array
    bounds: Array
    places: Array
    signs: Array

    @classmethod
    def of(
        cls, left: Array, right: Array, signs: Array, group: Array, groups: int
    ) -> Corners:
        """List the points among (corners, cells) places, which are < 0 on a border."""
        inner = np.minimum(left, right) >= 0
        keys = [np.broadcast_to(group, inner.shape)[inner], left[inner], right[inner]]
        places = np.zeros(inner.shape, dtype=np.int32)
        (owner, left, right), places[inner] = unique_rows(keys)
        bounds = np.searchsorted(owner, np.arange(groups + 1))
        return cls(left, right, bounds, places, (signs * inner).astype(np.int8))


class PairwiseCells:
    """Every pair's cells in b samples, listed by sample and then by pair.

    Parameters
    ----------
    series : sequence of SeriesKinds
    weights : ndarray, shape (b, rows), optional
        Each row's weight, as in `Likelihood.count`. Either the kinds or the weights may
        have a single sample, which then serves for all.

    Attributes
    ----------
    samples, rows, pairs : int
    left, right : ndarray, shape (cells,)
        Each cell's two kinds, as places in the list of `chances`.
    weights : ndarray, shape (cells,)
        Each cell's count.
    bounds : ndarray, shape (samples * pairs + 1,)
        Where the cells of each pair of each sample begin.
    innovation, mechanism : Corners
    """

    def __init__(
        self, series: Sequence[SeriesKinds], weights: Array | None = None
    ) -> None:
        self.series, sizes = series, np.array([kinds.size for kinds in series])
        # Where each series' kinds begin in a sample's list, and that list's length.
        self._firsts = firsts = np.cumsum([0, *sizes])
        self._size = size = max(firsts[-1], 1)
        kind, weights = np.broadcast_arrays(
            np.stack([kinds.kind for kinds in series], axis=2),
            1.0 if weights is None else weights[:, :, None],
        )
        self.samples, self.rows = kind.shape[:2]
        self.pairs = len(series) * (len(series) - 1) // 2
        most_cells = np.triu(np.outer(sizes, sizes).clip(max=self.rows), 1).sum()
        check_memory(
            500.0 * most_cells * self.samples,
            f"The table of the transitions of {self.pairs:,} pairs",
            "Use fewer series, or covariates that take fewer values.",
        )

        sample, row, i = entries = np.nonzero((kind >= 0) & (weights > 0))
        place = sample * self.rows + row, sample * size + firsts[i] + kind[entries]
        shape = self.samples * self.rows, self.samples * size
        indicator = sparse.csr_array((np.ones(len(row)), place), shape)
        weighted = sparse.csr_array((weights[entries].astype(float), place), shape)
        table = sparse.triu(indicator.T @ weighted, 1, "coo")

        left, right = table.row.astype(int), table.col.astype(int)
        a, b = np.searchsorted(firsts, [left % size, right % size], "right") - 1
        group = left // size * self.pairs + _pair_number(a, b, len(series))
        order = np.lexsort([right, left, group])
        self.left, self.right, group = left[order], right[order], group[order]
        self.weights, groups = table.data[order], self.samples * self.pairs
        self.bounds = np.searchsorted(group, np.arange(groups + 1))
        (u, first_phi), (v, second_phi) = map(self._cdf_places, (self.left, self.right))
        self.innovation = Corners.of(
            u[[0, 0, 1, 1]], v[[0, 1, 0, 1]], RECTANGLE_SIGNS, group, groups
        )
        self.mechanism = Corners.of(
            first_phi[None], second_phi[None], RECTANGLE_SIGNS[:1], group, groups
        )

    def _cdf_places(self, kinds: Array) -> tuple[Array, Array]:
        """Return n kinds' (2, n) places in `Chances.cdf`, and (n,) in its `renewal`.

        A cdf of 0 or 1 has a negative place.
        """
        total, edges, renewals = self.samples * self._size, [], []
        for series, first in zip(self.series, self._firsts[:-1], strict=True):
            is_high, kind = np.divmod(series.edges, max(series.size, 1))
            edges.append(
                np.where(series.edges < 0, -total, is_high * total + first + kind)
            )
            renewals.append(first + series.renewals)
        kind = kinds % self._size
        offset = kinds - kind  # where the sample's list begins
        return offset + np.hstack(edges)[:, kind], offset + np.hstack(renewals)[kind]

    def chances(self, blocks: Blocks) -> Chances:
        """Return all kinds' chances at each sample's coordinates, sample by sample."""
        fields = zip(*(kinds.chances(blocks) for kinds in self.series), strict=True)
        return Chances(*(np.vstack(field).T.ravel() for field in fields))

    def of_rows(self, a: int, b: int) -> tuple[Array, Array]:
        """Return the rows of one sample that series a < b share, and their cells."""
        first, second = self.series[a].kind[0], self.series[b].kind[0]
        rows = np.flatnonzero(np.minimum(first, second) >= 0)
        pair = _pair_number(a, b, len(self.series))
        cells = slice(self.bounds[pair], self.bounds[pair + 1])
        # A pair's cells are sorted by their left kind, and then by their right one.
        listed = self.left[cells] * self._size + self.right[cells]
        left = first[rows].astype(int) + self._firsts[a]
        wanted = left * self._size + second[rows] + self._firsts[b]
        return rows, cells.start + np.searchsorted(listed, wanted)


def _pair_number(a: Array | int, b: Array | int, series: int) -> Array | int:
    """Return the place of the pair a < b in the list of all pairs."""
    return a * series - a * (a + 1) // 2 + b - a - 1
