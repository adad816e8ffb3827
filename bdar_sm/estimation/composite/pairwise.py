"""The pairwise composite likelihood of many series, in the correlations alone.

The full likelihood of K series needs normal integrals in K dimensions. The composite
likelihood (Lindsay, 1988; Varin, Reid and Firth, 2011) adds up the log-likelihoods of
all pairs in its place. Each series' own parameters are held at their estimates, so a
pair has two parameters: the correlations in the Gaussian copulas of its innovations and
of its mechanisms. What is maximised is the gain over independence::

    sum over pairs (a, b) and their cells of  n * log(P_ab / (P_a * P_b))

    P_ab / (P_a P_b) = w_11 k_a k_b + w_10 k_a d_b + w_01 d_a k_b + w_00 d_a d_b c

Here k and d are each series' `Chances.kept` and `Chances.drawn`. The w are the
probabilities of the mechanisms' outcomes, where 1 stands for keeping the state. And c
is the mean density of the innovations' copula on the rectangle of the two draws.

The nodes of the other likelihoods would carry every parameter through every cell. So
the derivatives by a pair's two correlations are written out in `HeldMargins`, and
`Pairwise` takes them to the parameters of the correlation matrices by the chain rule.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node
from bdar_sm.distributions.copulas.correlation import (
    GAUSSIAN,
    Correlations,
    Equicorrelated,
)
from bdar_sm.distributions.copulas.family import NEAR_BORDER, frechet
from bdar_sm.distributions.copulas.rectangles import log_mean_density
from bdar_sm.estimation.composite.pairwise_cells import (
    RECTANGLE_SIGNS,
    Chances,
    Corners,
    PairwiseCells,
)
from bdar_sm.estimation.likelihood.cells import NOISE, SMALL
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation
from bdar_sm.estimation.optimize.objective import (
    Objective,
    Progress,
    Restarter,
    Restarts,
)

# A maximum gets further starts if its curvature is below _SHARP in more than the share
# _WEAK of its coordinates. benchmarks/many_series.py counts the maxima that are still
# missed.
_SHARP, _WEAK = 40, 0.3
# An estimate beyond _CLOSE in size keeps its standard error only if the function falls
# by the share _PARABOLIC of what a parabola would.
_CLOSE, _PARABOLIC = 0.8, 0.4
# A log density below this stands for a cell that perfect dependence rules out.
_IMPOSSIBLE = -1e9
# Cells are evaluated about this many at a time, to bound the memory.
_CHUNK_CELLS = 100_000
# The row of each second derivative among the terms of `HeldMargins`.
_SECOND = {(0, 0): 3, (1, 1): 4, (0, 1): 5, (1, 0): 5}


class Pairwise(Objective):
    """The second stage: the correlation matrices of the innovations and the mechanisms.

    Each sample is one *problem* of a search. But if every pair has its own parameters,
    each pair of each sample is one, and all go through the search as a batch.

    Attributes
    ----------
    pairs : int
        The number of pairs in a sample.
    width : int
        The number of pairs in a problem.
    split : int
        The number of problems in a sample.
    matrices : sequence of Correlations
        The two matrices of one problem.
    """

    def __init__(self, matrices: Sequence[Correlations], shrinkage: float) -> None:
        self.shrinkage, self.pairs = shrinkage, matrices[0].pairs.shape[1]
        self.width, self.matrices = self.pairs, matrices
        if any(matrix.separable for matrix in matrices):
            # Each problem has two series, whose names do not matter.
            self.width = 1
            self.matrices = [
                (Equicorrelated if matrix.size else type(matrix))(matrix.subject, "ab")
                for matrix in matrices
            ]
        self.split = self.pairs // self.width
        self.layout = Layout(
            [coupling for matrix in self.matrices for coupling in matrix.couplings()]
        )
        firsts = np.cumsum([0, *(matrix.size for matrix in self.matrices)])
        self._places = [slice(*ends) for ends in itertools.pairwise(firsts)]
        # Each correlation is a product of two entries of (*x, 0, 1): two loadings, a
        # parameter and 1, or 0 and 1. These are their places, by matrix, factor, pair.
        self._index = np.full((2, 2, self.width), self.layout.size + 1)
        self._index[:, 0] = self.layout.size
        for i, matrix in enumerate(self.matrices):
            self._index[i, : len(matrix.factors)] = firsts[i] + matrix.factors

    def by_problem(self, values: Array) -> Array:
        """Turn (b, parameters) values into a row for each problem."""
        table = values.reshape(len(values), self.layout.size, self.split)
        return table.swapaxes(1, 2).reshape(-1, self.layout.size)

    def by_sample(self, values: Array) -> Array:
        """Undo `by_problem`."""
        table = values.reshape(-1, self.split, self.layout.size)
        return table.swapaxes(1, 2).reshape(len(table), -1)

    def _factors(self, x: Array) -> Array:
        """Return the correlations' factors, shape (2 matrices, 2 factors, b, width)."""
        padded = np.column_stack([x, np.zeros(len(x)), np.ones(len(x))])
        return np.moveaxis(padded[:, self._index], 0, 2)

    def correlations(self, x: Array) -> Array:
        """Return the correlations of the pairs of some problems, shape (2, pairs)."""
        return self._factors(x).prod(axis=1).reshape(2, -1)

    def jacobian(self, x: Array) -> sparse.csr_array:
        """Return the derivatives of one sample's `correlations` by its parameters."""
        # A product's derivative by one of its factors is the other factor.
        others, index = self._factors(x)[:, ::-1], self._index[:, :, None]
        rows = np.arange(2 * self.pairs).reshape(2, 1, self.split, self.width)
        columns = index * self.split + np.arange(self.split)[:, None]
        others, rows, columns = np.broadcast_arrays(others, rows, columns)
        free = columns < x.size
        return sparse.csr_array(
            (others[free], (rows[free], columns[free])), (2 * self.pairs, x.size)
        )

    def _terms(
        self, x: Array, held: HeldMargins, problems: Array, outer: bool = False
    ) -> Array:
        """Return `HeldMargins.by_pair` for b problems, shape (terms, b, width)."""
        groups = (problems[:, None] * self.width + np.arange(self.width)).ravel()
        terms = held.by_pair(self.correlations(x), groups, outer=outer)
        return terms.reshape(len(terms), len(x), self.width)

    def loglike(self, x: Array, counts: HeldMargins, samples: Array) -> Array:
        return self._terms(x, counts, samples)[0].sum(axis=1)

    def evaluate(self, x: Array, counts: HeldMargins, samples: Array) -> Evaluation:
        # The constants 0 and 1 count as two further coordinates, and are dropped last.
        terms, size = self._terms(x, counts, samples), self.layout.size + 2
        others, offset = self._factors(x)[:, ::-1], size * np.arange(len(x))[:, None]
        score, hessian = np.zeros(len(x) * size), np.zeros(len(x) * size**2)
        factors = list(itertools.product((0, 1), repeat=2))
        for matrix, factor in factors:
            row, slope = offset + self._index[matrix, factor], terms[1 + matrix]
            np.add.at(score, row, slope * others[matrix, factor])
            # A product's second derivative by both of its factors is 1.
            np.add.at(hessian, row * size + self._index[matrix, 1 - factor], slope)
            for column in factors:
                curvature = terms[_SECOND[matrix, column[0]]]
                second = curvature * others[matrix, factor] * others[column]
                np.add.at(hessian, row * size + self._index[column], second)
        return Evaluation(
            terms[0].sum(axis=1),
            score.reshape(-1, size)[:, :-2].copy(),
            hessian.reshape(-1, size, size)[:, :-2, :-2].copy(),
        )

    def misleading(self, x: Array, errors: Array, held: HeldMargins) -> Array:
        """Flag the (b, k) standard errors that nearness to -1 or 1 makes far too small.

        There the curvature holds only nearby. So the function falls by much less than a
        parabola would, on the way to the inner end of a Wald interval.
        """
        flags = np.zeros(x.shape, dtype=bool)
        problem, i = np.nonzero((np.abs(x) > _CLOSE) & (errors > 0))
        if len(problem):
            top = self.evaluate(x, held, np.arange(len(x)))
            steps = -np.sign(x[problem, i]) * np.minimum(2 * errors[problem, i], 1)
            points = x[problem]
            points[np.arange(len(i)), i] += steps
            fall = top.value[problem] - self.loglike(points, held, problem)
            fall += top.score[problem, i] * steps
            least = -_PARABOLIC * top.hessian[problem, i, i] * steps**2 / 2
            flags[problem, i] = fall < least
        return flags

    def _starts(self, held: HeldMargins, problems: Array) -> Array:
        """Return (s, b, k) starts, from each pair's score and its variance at rho 0."""
        independence = np.zeros((len(problems), self.layout.size))
        terms = self._terms(independence, held, problems, outer=True)
        terms = np.nan_to_num(terms, posinf=0, neginf=0)
        starts = [
            matrix.starts(terms[1 + i], terms[6 + i])
            for i, matrix in enumerate(self.matrices)
            if matrix.size
        ]
        return np.concatenate(starts, axis=2)

    def start(self, counts: HeldMargins) -> Array:
        problems = np.arange(len(counts.lengths))
        x = self._starts(counts, problems)[0]
        # A start that is no better than independence moves most of the way there, where
        # no pair of moves is impossible.
        with np.errstate(all="ignore"):
            return x * np.where(self.loglike(x, counts, problems) > 0, 1, 0.1)[:, None]

    @property
    def restarters(self) -> Sequence[Restarter]:
        return [self._other_starts]

    def _other_starts(self, progress: Progress) -> Restarts:
        """Give one matrix, or both, another start, unless the maximum is sharp."""
        best = progress.best
        # The pairs overlap, so the curvature grows faster than the information does.
        overlap = np.sqrt(self.width / self.layout.size)
        weak = -np.einsum("bii->bi", best.hessian) < _SHARP * overlap
        wanted = ~best.converged | ((weak & progress.free).mean(axis=1) > _WEAK)
        found = self._starts(cast(HeldMargins, progress.counts), progress.samples)
        for matrix, place in zip(self.matrices, self._places, strict=True):
            wanted |= matrix.second_start_is_close(found[:, :, place])
        blocks = [found[1:]]
        if all(matrix.size for matrix in self.matrices):
            for place in self._places:  # that matrix stays at the best point so far
                blocks.append(found[1:].copy())
                blocks[-1][:, :, place] = progress.x[:, place]
        return Restarts(np.concatenate(blocks), wanted)


@dataclass(frozen=True)
class HeldMargins:
    """The cells of all pairs, with each series' own parameters held.

    In the methods, a *group* is one pair of one sample, numbered by sample and then by
    pair. `rho`, shape (2, groups), holds each group's correlation of the innovations
    and that of the mechanisms. The six *terms* are the gain in log-likelihood, its
    derivatives by each rho, its second derivatives by each, and the mixed one.

    Attributes
    ----------
    cells : PairwiseCells
    left, right : Chances
        Those for the first series of each pair, and for the second. They differ only
        where a derivative by one side's parameters is taken numerically.
    width : int
        The number of pairs in each problem of a search.
    """

    cells: PairwiseCells
    left: Chances
    right: Chances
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
        """Split the positions in `groups` into chunks of a bounded number of cells."""
        bounds = self.cells.bounds
        chunk = np.cumsum(bounds[groups + 1] - bounds[groups]) // _CHUNK_CELLS
        return np.split(np.arange(len(groups)), np.flatnonzero(np.diff(chunk)) + 1)

    def by_pair(self, rho: Array, groups: Array, *, outer: bool = False) -> Array:
        """Return the terms' sums, (6, groups); `outer` adds both squared scores."""
        sums = []
        for chunk in self.chunks(groups):
            terms, cell, owner = self.by_cell(rho[:, chunk], groups[chunk])
            if outer:
                terms = np.vstack([terms, terms[1:3] ** 2])
            counts = self.cells.weights[cell]
            sums.append(
                [np.bincount(owner, counts * term, len(chunk)) for term in terms]
            )
        return np.hstack(sums).astype(float)

    def by_cell(self, rho: Array, groups: Array) -> tuple[Array, Array, Array]:
        """Return the (6, n) terms of some groups' cells, by the module's formula.

        The other results are each cell's number, and its group's position in `groups`.
        """
        cells, chosen = self.cells, _Members.of(self.cells.bounds, groups)
        cell, owner = chosen.item, chosen.owner
        a, b = self.left.at(cells.left[cell]), self.right.at(cells.right[cell])

        # The weights w of the outcomes 11, 10, 01 and 00. Dependence adds the same
        # amount to the first and the last, and takes it from the other two.
        renewals = self.left.renewal, self.right.renewal
        excess, *by_rho = _excess(cells.mechanism, *renewals, rho[1], chosen)
        weights = RECTANGLE_SIGNS * excess + [
            u * v
            for u in (1 - a.renewal, a.renewal)
            for v in (1 - b.renewal, b.renewal)
        ]
        weights[weights < NOISE * (excess != 0)] = 0
        factors = np.array(
            [u * v for u in (a.kept, a.drawn) for v in (b.kept, b.drawn)]
        )

        # The innovations' mean density c on their rectangle, and its two derivatives.
        area = np.exp(a.log_q + b.log_q).clip(1e-200)
        density = _excess(cells.innovation, *self._cdfs, rho[0], chosen) / area
        density[0] = (1 + density[0]).clip(0)
        # It is recomputed in logs where the rectangle's rounding error would show.
        some_keep, both_draw = (
            (weights * factors)[:3].sum(axis=0),
            weights[3] * factors[3],
        )
        small = (some_keep + both_draw * density[0]) * area < SMALL * both_draw
        small &= rho[0, owner] != 0
        log_scale = np.zeros(len(cell))
        if small.any():
            log, slope, bend = _log_density(
                a.at(small), b.at(small), rho[0, owner[small]]
            )
            # Each such cell is divided by a constant, which leaves the derivatives of
            # its log as they are.
            log_scale[small] = np.where(some_keep[small] > 0, log.clip(0), log)
            scaled = np.exp(log - log_scale[small]) * (log > _IMPOSSIBLE)
            density[:, small] = scaled, scaled * slope, scaled * (slope**2 + bend)
            factors[:3] *= np.exp(-log_scale.clip(-300))

        # The ratio P_ab / (P_a P_b), and its derivatives divided by itself.
        by_density = factors[3] * density[1:]
        factors[3] *= density[0]
        ratio = (weights * factors).sum(axis=0)
        by_excess = (RECTANGLE_SIGNS * factors).sum(axis=0)
        possible = ratio > 0
        ratio = np.where(possible, ratio, 1)
        first = np.array([weights[3] * by_density[0], by_rho[0] * by_excess]) / ratio
        second = np.array([weights[3] * by_density[1], by_rho[1] * by_excess]) / ratio
        value = np.where(possible, np.log(ratio) + log_scale, -np.inf)
        mixed = by_rho[0] * by_density[0] / ratio - first[0] * first[1]
        return np.vstack([value, first, second - first**2, mixed]), cell, owner


class _Members(NamedTuple):
    """The cells, or the corners, of some groups, laid end to end.

    Attributes
    ----------
    groups : ndarray
    item, owner : ndarray, shape (n,)
        Each member's number in the list of all, and its group's position in `groups`.
    shift : ndarray, shape (groups,)
        A member's number plus its group's shift is its position here.
    """

    groups: Array
    item: Array
    owner: Array
    shift: Array

    @classmethod
    def of(cls, bounds: Array, groups: Array) -> _Members:
        """List the members; group g has those from ``bounds[g]`` to the next bound."""
        lengths = bounds[groups + 1] - bounds[groups]
        shift = np.cumsum(lengths) - lengths - bounds[groups]
        owner = np.repeat(np.arange(len(groups)), lengths)
        return cls(groups, np.arange(len(owner)) - shift[owner], owner, shift)


def _excess(
    corners: Corners, left: Array, right: Array, rho: Array, cells: _Members
) -> Array:
    """Return ``C(u, v) - u v`` summed over each cell's signed corners.

    That is what dependence adds to the probability of the cell's rectangle. `left` and
    `right` are the cdfs that the corners refer to. The result has shape (3, cells), and
    holds the sum and its first two derivatives by rho.
    """
    _, point, group, shift = _Members.of(corners.bounds, cells.groups)
    u, v, rho = left[corners.left[point]], right[corners.right[point]], rho[group]
    inside = (np.minimum(u, v) > NEAR_BORDER) & (np.maximum(u, v) < 1 - NEAR_BORDER)
    copula = GAUSSIAN.partials(
        u.clip(NEAR_BORDER, 1 - NEAR_BORDER), v.clip(NEAR_BORDER, 1 - NEAR_BORDER), rho
    )
    regular = np.abs(rho) < 1
    value = np.where(regular, copula.value, frechet(u, v, rho)) - u * v
    # The last column stays 0, for the corners on the unit square's border.
    table = np.zeros((3, len(point) + 1))
    table[:, :-1] = value * (rho != 0), copula.d * regular, copula.dd * regular
    table[:, :-1] *= inside
    signs, places = corners.signs[:, cells.item], corners.places[:, cells.item]
    places = np.where(signs != 0, places + shift[cells.owner], -1)
    return np.array([(row[places] * signs).sum(axis=0) for row in table])


def _log_density(a: Chances, b: Chances, rho: Array) -> tuple[Array, Array, Array]:
    """Return the log of the mean density on rectangles, and two derivatives by rho.

    The derivatives are central differences, and are 0 under perfect dependence.
    """
    room = 1 - np.abs(rho)
    step = np.minimum(room / 100, 1e-4)
    points = rho[:, None] + step[:, None] * [-1, 0, 1]
    sides = [Node(np.tile(end[:, None], 3)) for end in (a.low, a.high, b.low, b.high)]
    below, value, above = log_mean_density(GAUSSIAN, sides, Node(points)).value.T
    step = np.where(room > 0, step, np.inf)
    return value, (above - below) / (2 * step), (above - 2 * value + below) / step**2
