"""Each pair's log-likelihood in its two correlations, with the margins held.

It is given as the gain over independence. The batched derivatives of the other
likelihoods would carry every parameter through every cell, so these are written out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node
from bdar_sm.distributions.copulas.correlation import GAUSSIAN
from bdar_sm.distributions.copulas.family import EDGE, frechet
from bdar_sm.distributions.copulas.rectangles import log_mean_density
from bdar_sm.estimation.composite.pairwise_cells import Chances, Corners, PairwiseCells

# Differences of cdfs lose their relative accuracy below this, and all of it at _NOISE.
_SMALL, _NOISE = 1e-7, 1e-15
# Below this log of a density, perfect dependence rules a cell out.
_IMPOSSIBLE = -1e9
_CHUNK_CELLS = 100_000


@dataclass(frozen=True)
class HeldMargins:
    """Cells with the chances of each pair's first series, and of its second.

    `groups` numbers some pairs of some samples, and `rho` has the correlation of the
    innovations and that of the mechanisms for each, shape (2, groups). A *term* is a
    log-likelihood with its derivatives: by each rho, twice by each, and by both.
    """

    cells: PairwiseCells
    left: Chances
    right: Chances
    # The number of pairs in each problem of a search.
    width: int

    @cached_property
    def lengths(self) -> Array:
        """The number of rows in each problem."""
        cells = self.cells
        return np.full(cells.samples * cells.pairs // self.width, cells.rows)

    @cached_property
    def _cdfs(self) -> tuple[Array, Array]:
        return self.left.cdf, self.right.cdf

    def chunks(self, groups: Array) -> list[Array]:
        """Split the places of some groups, so that each part has few enough cells."""
        bounds = self.cells.bounds
        part = np.cumsum(bounds[groups + 1] - bounds[groups]) // _CHUNK_CELLS
        return np.split(np.arange(len(groups)), np.flatnonzero(np.diff(part)) + 1)

    def by_pair(self, rho: Array, groups: Array, *, outer: bool = False) -> Array:
        """Return the terms' sums, (6, groups); `outer` adds the squared scores."""
        sums = []
        for part in self.chunks(groups):
            terms, cell, owner = self.by_cell(rho[:, part], groups[part])
            terms = np.vstack([terms, terms[1:3] ** 2]) if outer else terms
            weights = self.cells.weights[cell]
            sums.append([np.bincount(owner, weights * z, len(part)) for z in terms])
        return np.hstack(sums).astype(float)

    def by_cell(self, rho: Array, groups: Array) -> tuple[Array, Array, Array]:
        """Return the (6, n) terms of the groups' cells, their numbers and groups."""
        cells = self.cells
        cell, owner, _ = _spans(cells.bounds, groups)
        a, b = self.left.at(cells.left[cell]), self.right.at(cells.right[cell])
        where = groups, cell, owner
        renewals = self.left.renewal, self.right.renewal
        shift, *slopes = _excess(cells.mechanism, *renewals, rho[1], *where)
        # The outcomes 11, 10, 01 and 00, where 1 stands for keeping the state.
        signs = np.array([[1], [-1], [-1], [1]])
        chances = signs * shift + [
            u * v
            for u in (1 - a.renewal, a.renewal)
            for v in (1 - b.renewal, b.renewal)
        ]
        chances[chances < _NOISE * (shift != 0)] = 0
        terms = np.array([u * v for u in (a.kept, a.drawn) for v in (b.kept, b.drawn)])

        # The innovations' mean density on their rectangle, and its two derivatives.
        area = np.exp(a.log_q + b.log_q).clip(1e-200)
        density = _excess(cells.innovation, *self._cdfs, rho[0], *where) / area
        density[0] = (1 + density[0]).clip(0)
        others, both = (chances * terms)[:3].sum(axis=0), chances[3] * terms[3]
        small = (others + both * density[0]) * area < _SMALL * both
        small &= rho[0, owner] != 0
        scale = np.zeros(len(cell))
        if small.any():
            logs = _log_density(a.at(small), b.at(small), rho[0, owner[small]])
            # Each such cell is divided by a scale, which leaves the derivatives alone.
            scale[small] = np.where(others[small] > 0, logs[0].clip(0), logs[0])
            relative = np.exp(logs[0] - scale[small]) * (logs[0] > _IMPOSSIBLE)
            density[:, small] = relative * [
                0 * logs[0] + 1,
                logs[1],
                logs[1] ** 2 + logs[2],
            ]
            terms[:3] *= np.exp(-scale.clip(-300))
        by_density = terms[3] * density[1:]
        terms[3] *= density[0]
        ratio, by_shift = (chances * terms).sum(axis=0), (signs * terms).sum(axis=0)
        possible = ratio > 0
        ratio = np.where(possible, ratio, 1)
        first = np.array([chances[3] * by_density[0], slopes[0] * by_shift]) / ratio
        second = np.array([chances[3] * by_density[1], slopes[1] * by_shift]) / ratio
        value = np.where(possible, np.log(ratio) + scale, -np.inf)
        mixed = slopes[0] * by_density[0] / ratio - first[0] * first[1]
        return np.vstack([value, first, second - first**2, mixed]), cell, owner


def _spans(bounds: Array, groups: Array) -> tuple[Array, Array, Array]:
    """List the items of some groups, with each one's group and each group's shift.

    An item's number plus its group's shift is its place in the list.
    """
    lengths = bounds[groups + 1] - bounds[groups]
    shift = np.cumsum(lengths) - lengths - bounds[groups]
    owner = np.repeat(np.arange(len(groups)), lengths)
    return np.arange(len(owner)) - shift[owner], owner, shift


def _excess(
    corners: Corners,
    left: Array,
    right: Array,
    rho: Array,
    groups: Array,
    cell: Array,
    owner: Array,
) -> Array:
    """Return what the copula adds to each cell's rectangle, and its two derivatives."""
    point, group, shift = _spans(corners.bounds, groups)
    u, v, rho = left[corners.left[point]], right[corners.right[point]], rho[group]
    inside = (np.minimum(u, v) > EDGE) & (np.maximum(u, v) < 1 - EDGE)
    found = GAUSSIAN.partials(u.clip(EDGE, 1 - EDGE), v.clip(EDGE, 1 - EDGE), rho)
    within = np.abs(rho) < 1
    value = np.where(within, found.value, frechet(u, v, rho)) - u * v
    table = np.zeros((3, len(point) + 1))
    table[:, :-1] = value * (rho != 0), found.d * within, found.dd * within
    table[:, :-1] *= inside
    signs = corners.signs[:, cell]
    places = np.where(signs != 0, corners.places[:, cell] + shift[owner], -1)
    return np.array([(row[places] * signs).sum(axis=0) for row in table])


def _log_density(a: Chances, b: Chances, rho: Array) -> Array:
    """Return the log of the mean density on rectangles, and its two derivatives."""
    room = 1 - np.abs(rho)
    step = np.minimum(room / 100, 1e-4)
    points = rho[:, None] + step[:, None] * [-1, 0, 1]
    edges = [Node(z[:, None] + 0 * points) for z in (a.low, a.high, b.low, b.high)]
    below, value, above = log_mean_density(GAUSSIAN, edges, Node(points)).value.T
    step = np.where(room > 0, step, np.inf)
    bend = (above - 2 * value + below) / step**2
    return np.array([value, (above - below) / (2 * step), bend])
