"""The transitions that each pair of many series makes together, counted.

With the margins held, a pair's transition depends only on the *kind* of each series'
own: its covariates, its new value, whether it stayed, and any last state that it reads.
All series' kinds are numbered in one list, which each sample of a batch repeats.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.estimation.likelihood.counting import covariate_patterns
from bdar_sm.kernels.rows import Rows


class Chances(NamedTuple):
    """What a series' own parameters give to each kind of transition, of probability m.

    `kept` is 1 / m if the series stayed, and otherwise 0. `drawn` is q / m, where q is
    the probability of drawing the new value. `low` and `high` are the logits of the
    draw's cdf below and at that value, and `renewal` is 1 - phi.
    """

    kept: Array
    drawn: Array
    log_q: Array
    low: Array
    high: Array
    renewal: Array

    @classmethod
    def join(cls, series: Sequence[Chances]) -> Chances:
        """Lay the series' (kinds, b) arrays in one list, sample after sample."""
        return cls(*(np.vstack(z).T.ravel() for z in zip(*series, strict=True)))

    def at(self, kinds: Array) -> Chances:
        """Select some kinds."""
        return Chances(*(z[kinds] for z in self))

    @property
    def cdf(self) -> Array:
        """The draw's cdf: all the low ones, and then all the high ones."""
        return special.expit(np.concatenate([self.low, self.high]))


class SeriesKinds:
    """The kinds of one series' complete transitions, in (b, rows) codes.

    `kind` has each row's, or -1. Kinds share their `edges` where their cdfs are one and
    the same, and their `renewals` where their phi is; -1 marks a cdf of 0 or 1.
    """

    def __init__(
        self, draws: Draws, persistence: Persistence, codes: Array, rows: Rows
    ) -> None:
        self.draws, self.persistence, margin = draws, persistence, draws.margin
        last = np.roll(codes, 1, axis=1)
        # An absorbed series says nothing of its mechanism or its draw.
        known = (np.minimum(codes, last) != MISSING) & (rows.depth > 0)
        known &= ~draws.absorbed(last)
        patterns, pattern = covariate_patterns(rows.covariates)
        columns = [pattern, codes, codes == last, last * draws.local]
        (which, self.value, stayed, self.last), place = unique_rows(
            [np.broadcast_to(z, codes.shape)[known] for z in columns]
        )
        self.stayed, self.covariates = stayed[:, None] > 0, patterns.at(which)
        self.kind = np.full(codes.shape, -1, dtype=np.int32)
        self.kind[known] = place
        points = np.concatenate([self.value - 1, self.value])
        context = [np.tile(z, 2) for z in (which * bool(margin.covariates), self.last)]
        inner = (points >= margin.bottom) & (points < margin.top)
        self.edges = np.where(inner, _firsts([*context, points]), -1).reshape(2, -1)
        self.renewals = _firsts([which * (not persistence.constant)])

    def __len__(self) -> int:
        return len(self.value)

    def chances(self, blocks: Blocks) -> Chances:
        """Return the kinds' (kinds, b) chances, at the coordinates of b samples."""
        shape = len(self), blocks[self.persistence].values.shape[1]
        if not len(self):
            return Chances(*np.zeros((len(Chances._fields), *shape)))
        draws, (exog, design) = self.draws, self.covariates
        # A kind that only other samples have can be impossible in this one.
        with np.errstate(all="ignore"):
            log_q = draws.log_pmf(blocks, exog, self.last, self.value).value
            low, high = (
                draws.logit_cdf(blocks, exog, self.last, self.value + i).value
                for i in (-1, 0)
            )
            renewal = self.persistence.renewal(blocks[self.persistence], design).value
            m = np.maximum(1 - renewal + renewal * np.exp(log_q), 1e-100)
            drawn = np.where(self.stayed, np.exp(log_q) / m, 1 / renewal.clip(1e-100))
        fields = self.stayed / m, drawn, log_q, low, high, renewal
        return Chances(*(np.broadcast_to(z, shape) for z in fields))


def _firsts(columns: Sequence[Array]) -> Array:
    """Return the first row that equals each row."""
    place = unique_rows(columns)[1]
    return np.unique(place, return_index=True)[1][place]


class Corners(NamedTuple):
    """The distinct points at which cells need a copula, by sample and then by pair.

    `left` and `right` place each point's two cdfs in their lists, and `bounds` says
    where each sample's pair begins. A cell's rectangle is the sum of its `signs` times
    the copula at its `places`; both have the shape (corners, cells).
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
        """List the corners of cells, apart from those on the unit square's border."""
        inner = np.minimum(left, right) >= 0
        keys = [np.broadcast_to(group, inner.shape)[inner], left[inner], right[inner]]
        (owner, left, right), place = unique_rows(keys)
        index = np.zeros(inner.shape, dtype=np.int32)
        index[inner] = place
        bounds = np.searchsorted(owner, np.arange(groups + 1))
        return cls(left, right, bounds, index, (signs * inner).astype(np.int8))


class PairwiseCells:
    """Every pair's cells in b samples, listed by sample and then by pair.

    A cell is a kind of the `left` series with one of the `right`, and a sample has it
    `weights` times. With `times`, shape (b, rows), the kinds are of one sample, whose
    rows each of the b samples has so often.
    """

    def __init__(
        self, series: Sequence[SeriesKinds], times: Array | None = None
    ) -> None:
        self.series = series
        self.firsts = firsts = np.cumsum([0, *map(len, series)])
        kind = np.stack([own.kind for own in series], axis=2)
        times = np.ones(kind.shape[:2]) if times is None else times
        kind = np.broadcast_to(kind, (*times.shape, len(series)))
        self.samples, self.rows = times.shape
        self.pairs, size = len(series) * (len(series) - 1) // 2, max(firsts[-1], 1)
        sizes = np.diff(firsts)
        most = np.triu(np.outer(sizes, sizes).clip(max=self.rows), 1).sum()
        check_memory(
            500.0 * most * self.samples,
            f"The table of the transitions of {self.pairs:,} pairs",
            "Use fewer series, or covariates that take fewer values.",
        )
        sample, row, i = np.nonzero((kind >= 0) & (times[:, :, None] > 0))
        place = (
            sample * self.rows + row,
            sample * size + firsts[i] + kind[sample, row, i],
        )
        once, often = (
            sparse.csr_array((z, place), (times.size, self.samples * size))
            for z in (np.ones(len(row)), times[sample, row] * 1.0)
        )
        together = sparse.triu(once.T @ often, 1, "coo")
        left, right = together.row.astype(int), together.col.astype(int)
        a, b = (np.searchsorted(firsts, z % size, "right") - 1 for z in (left, right))
        group = left // size * self.pairs + pair_number(a, b, len(series))
        order = np.lexsort([right, left, group])
        self.left, self.right, group = left[order], right[order], group[order]
        self.weights, groups = together.data[order], self.samples * self.pairs
        self.bounds = np.searchsorted(group, np.arange(groups + 1))
        self._list_corners(group, groups, size)

    def _list_corners(self, group: Array, groups: int, size: int) -> None:
        edges, renewals = [], []
        for own, first in zip(self.series, self.firsts, strict=False):
            side, kind = np.divmod(own.edges, max(len(own), 1))
            flat = side * self.samples * size + first + kind
            edges.append(np.where(own.edges < 0, -self.samples * size, flat))
            renewals.append(first + own.renewals)
        (u, v), (r, s) = (
            [z // size * size + np.hstack(table)[..., z % size] for z in sides]
            for table in (edges, renewals)
            for sides in [(self.left, self.right)]
        )
        signs = np.array([[1], [-1], [-1], [1]])
        self.innovation = Corners.of(
            u[[0, 0, 1, 1]], v[[0, 1, 0, 1]], signs, group, groups
        )
        self.mechanism = Corners.of(r[None], s[None], signs[:1], group, groups)

    def chances(self, blocks: Blocks) -> Chances:
        """Return all kinds' chances, at the coordinates of each sample."""
        return Chances.join([own.chances(blocks) for own in self.series])

    def of_rows(self, a: int, b: int) -> tuple[Array, Array]:
        """Return the rows of one sample that two series share, and their cells."""
        kinds = [self.series[i].kind[0] for i in (a, b)]
        rows = np.flatnonzero(np.minimum(*kinds) >= 0)
        pair, size = pair_number(a, b, len(self.series)), self.firsts[-1]
        own = slice(self.bounds[pair], self.bounds[pair + 1])
        wanted = (
            (self.firsts[a] + kinds[0][rows]) * size + self.firsts[b] + kinds[1][rows]
        )
        found = np.searchsorted(self.left[own] * size + self.right[own], wanted)
        return rows, own.start + found


def pair_number(a: Array | int, b: Array | int, series: int) -> Array | int:
    """Return the place of the pair a < b in the list of all pairs."""
    return a * series - a * (a + 1) // 2 + b - a - 1
