"""The transition probabilities of a pair of series.

At any order, the probability of the new values (x, y) is a mixture of four outcomes::

    P = w_kk + w_kd P(f = y) + w_dk P(e = x) + w_dd P(e = x, f = y)

Here e and f are the draws. The weight w_kd is the probability that the first series
repeats a lag at which it had the value x, while the second draws; and likewise for the
others. By Sklar's theorem, the joint term is a rectangle of the innovations' copula C,
with the margins' cdfs F and G::

    P(e = x, f = y) = C(F(x), G(y)) - C(F(x - 1), G(y))
                      - C(F(x), G(y - 1)) + C(F(x - 1), G(y - 1))

The weights are sums of such rectangles of the mechanisms' coupling. Cells share many
corners, so each distinct corner is evaluated once, and a constant linear map adds them.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.coupling import Coupling
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.mechanism import PairMechanism
from bdar_sm.estimation.likelihood.cells import ANY, Cells, Moves
from bdar_sm.kernels.rows import Covariates

# Whether each series draws in each of the four outcomes, shape (series, outcomes, 1).
_DRAWS = np.array([[False, False, True, True], [False, True, False, True]])[:, :, None]
# These stand for the place of a cdf that is constantly 0, or constantly 1.
_ZERO, _ONE = -1, -2
# Under perfect dependence, cumulative probabilities that are this close count as equal,
# and so as a kink. It leaves room for the search's inexactness.
_TIE = 1e-6
# With local moves, the logs of a gap's improbable cells are slow. They are computed
# only if gaps have at most this many cells of their own.
_MOST_LOGS = 1000


@dataclass(frozen=True)
class PairParts:
    """The parts of a bivariate model."""

    draws: Sequence[Draws]
    innovation: Coupling
    mechanism: PairMechanism

    @property
    def couplings(self) -> list[Coupling]:
        """The couplings of the innovations and of the mechanisms."""
        return [self.innovation, self.mechanism.coupling]


class PairCells(Cells):
    """The cells of a pair. The other arguments are those of `Cells`."""

    def __init__(
        self, parts: PairParts, moves: Moves, patterns: Covariates, pattern: Array
    ) -> None:
        super().__init__(parts.draws, moves, patterns, pattern)
        self._parts = parts
        can_reach = np.where(_DRAWS, moves.draw[:, None], moves.keep[:, None] > 0)
        self.possible = np.logical_and.reduce(can_reach)
        self._plan_terms()
        self._mechanism = _OutcomeWeights(
            parts.mechanism, self.covariates.persistence, self.context, moves.keep
        )
        self._weights: Callable[[Blocks], Node] = self._mechanism

    def _plan_terms(self) -> None:
        """Express each term as a signed sum of the four corners of its rectangle.

        A series that does not draw has the side from 0 to 1. Each corner is an entry of
        the list (1, the first cdf's points, the second's, the copula's corners).
        """
        places, sizes, self._cdfs = [], [], []
        exog = self.covariates.exog
        context = self.context if exog.shape[1] else 0 * self.context
        for i, draws in enumerate(self._parts.draws):
            margin, value = draws.margin, np.where(_DRAWS[i], self.moves.value[i], ANY)
            last = self.moves.last[i] if draws.local else 0 * context
            # Both ends of the series' side, shape (2, outcomes, cells).
            codes = np.array([value - 1, value])
            place = np.where(codes < margin.bottom, _ZERO, _ONE)
            place[1, value == ANY] = _ONE
            inner = (codes >= margin.bottom) & (codes < margin.top)
            # One more point is always listed, so that no node is empty.
            keys = [
                np.append(np.broadcast_to(key, codes.shape)[inner], key[0])
                for key in (context, last)
            ]
            (row, state, code), point = unique_rows(
                [*keys, np.append(codes[inner], margin.bottom)]
            )
            place[inner] = point[:-1]
            places.append(place)
            sizes.append(len(code))
            self._cdfs.append(draws.cdf_at(exog[row], state, code))

        # The places of both cdfs at each corner, shape (2, 2, outcomes, cells). Since
        # C(u, 0) = 0 and C(u, 1) = u, only the inner corners need the copula.
        u, v = np.broadcast_arrays(places[0][:, None], places[1][None, :])
        nonzero = (u != _ZERO) & (v != _ZERO) & self.possible
        inner = (u >= 0) & (v >= 0) & nonzero
        corners, corner = unique_rows([np.append(u[inner], 0), np.append(v[inner], 0)])
        first_corner = 1 + sum(sizes)
        index = np.where(u >= 0, 1 + u, np.where(v >= 0, 1 + sizes[0] + v, 0))
        index[inner] = first_corner + corner[:-1]
        signs = np.array([[1, -1], [-1, 1]])[:, :, None, None] * nonzero
        self._at_corners: list[Callable[[Node], Node]] = [
            LinearMap(points, 1, size)
            for points, size in zip(corners, sizes, strict=True)
        ]
        self._rectangles: Callable[[Node], Node] = LinearMap(
            index.reshape(4, -1), signs.reshape(4, -1), first_corner + len(corners[0])
        )
        self._plan = corners, index, signs, first_corner

    def limit_logs(self, only_in_gaps: Array) -> None:
        local = any(draws.local for draws in self._parts.draws)
        if local and only_in_gaps.sum() > _MOST_LOGS:
            self.has_logs, self.rough_gaps = ~only_in_gaps[:, None], True

    def by_sample(self, present: Array) -> Callable[[Array], Cells]:
        corners, index, signs, first_corner = self._plan
        outcomes, n_samples = len(self.possible), present.shape[1]
        # Both get the shape (4, outcomes, n, samples).
        index = index.reshape(4, outcomes, -1)[:, :, present]
        signs = signs.reshape(4, outcomes, -1)[:, :, present]
        # Each sample numbers anew the corners that it needs.
        sample = np.broadcast_to(np.arange(n_samples), index.shape)
        inner = index >= first_corner
        used = index[inner] - first_corner, sample[inner]
        needed = np.zeros((len(corners[0]), n_samples), dtype=bool)
        needed[used] = True
        index[inner] = first_corner + needed.cumsum(axis=0)[used] - 1
        most = max(needed.sum(axis=0).max(), 1)
        kept, width = (
            np.argsort(~needed, axis=0, kind="stable")[:most],
            first_corner + most,
        )
        rectangles = [
            LinearMap(index[..., i].reshape(4, -1), signs[..., i].reshape(4, -1), width)
            for i in range(n_samples)
        ]

        def select(samples: Array) -> Cells:
            cells = copy.copy(self)
            cells._at_corners = [
                partial(nodes.pick, points[kept[:, samples]]) for points in corners
            ]
            cells._rectangles = partial(
                nodes.map_each, [rectangles[i] for i in samples]
            )
            if self._mechanism.varying:
                offsets = self.size * np.arange(outcomes)[:, None, None]
                rows = (offsets + present[:, samples]).reshape(-1, len(samples))
                cells._weights = lambda blocks: nodes.pick(rows, self._weights(blocks))
            return cells

        return select

    def _cumulative(self, blocks: Blocks) -> tuple[list[Node], list[Node]]:
        """Return both margins' cdfs at their distinct points, and at the corners."""
        cdfs = [cdf(blocks) for cdf in self._cdfs]
        pairs = zip(self._at_corners, cdfs, strict=True)
        return cdfs, [at_corners(cdf) for at_corners, cdf in pairs]

    def weights(self, blocks: Blocks) -> Node:
        return self._weights(blocks)

    def terms(self, blocks: Blocks) -> Node:
        cdfs, (u, v) = self._cumulative(blocks)
        joint = self._parts.innovation.cdf(blocks[self._parts.innovation], u, v)
        return self._rectangles(nodes.stack([*cdfs, joint]))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        # The joint term is the product of both margins' probabilities and the copula's
        # mean density on the rectangle. So its log needs no difference of cdfs.
        design, coupling = (
            self.covariates.exog[self.context[cells]],
            self._parts.innovation,
        )
        values, lasts = self.moves.value[:, cells], self.moves.last[:, cells]
        logs, sides = [], []
        for draws, last, value in zip(self._parts.draws, lasts, values, strict=True):
            codes = value.clip(draws.margin.bottom)
            logs.append(draws.log_pmf(blocks, design, last, codes))
            if coupling.copula:
                sides.append(draws.logit_cdf(blocks, design, last, codes - 1))
                sides.append(draws.logit_cdf(blocks, design, last, codes))
        # Whether each of the logs enters each term, shape (outcomes, cells) for each.
        enters = list(_DRAWS & (values != ANY)[:, None])
        density = coupling.log_density(blocks[coupling], sides)
        if density is not None:
            logs.append(density)
            enters.append(enters[0] & enters[1])
        n = len(cells)
        firsts = 1 + n * np.arange(len(logs))[:, None]
        index = firsts + np.tile(np.arange(n), len(self.possible))
        summed = LinearMap(index, np.reshape(enters, index.shape), 1 + n * len(logs))
        return summed(nodes.stack(logs))

    def kinks(self, blocks: Blocks) -> list[tuple[Array, Array]]:
        size = sum(len(block.values) for block in blocks.values())
        corners = self._cumulative(blocks)[1], self._mechanism.cumulative(blocks)[1]
        kinks = []
        for coupling, (u, v) in zip(self._parts.couplings, corners, strict=True):
            if coupling.copula:
                # The Frechet bounds have their kinks at u = v and at u + v = 1.
                delta = blocks[coupling].values
                sign, perfect = np.sign(delta), np.abs(delta) >= coupling.copula.limit
                distance = np.abs(u.value - sign * v.value - (sign < 0))
                inside = np.minimum(u.value, 1 - u.value) > _TIE
                gradient = u.full_jacobian(size) - sign * v.full_jacobian(size)
                kinks.append((perfect & (distance < _TIE) & inside, gradient))
        return kinks


class _OutcomeWeights:
    """The weights of the four outcomes in some cells, as a function of the coordinates.

    Parameters
    ----------
    mechanism : PairMechanism
    design : ndarray, shape (rows, k)
        The distinct rows of the covariates of persistence.
    row : ndarray, shape (cells,)
        Each cell's row among them.
    keep : ndarray, shape (series, cells)
        A bit for each lag that has the cell's value, as in `Moves`.

    Attributes
    ----------
    varying : bool
        Whether each cell has weights of its own. Otherwise there are just four.
    """

    def __init__(
        self, mechanism: PairMechanism, design: Array, row: Array, keep: Array
    ) -> None:
        self._mechanism, self._design, p = mechanism, design, mechanism.p
        n = len(design) if design.shape[1] else 1
        self.varying = n > 1 or p > 1
        if n == 1:
            row = np.zeros(len(row) if self.varying else 1, dtype=int)
        if p == 1:  # the terms are 0 where the last value does not fit
            keep = np.ones((2, len(row)), dtype=int)
        # The sources that each weight sums over, as bits; bit p is the draw.
        sources = np.where(_DRAWS, 1 << p, keep[:, None]).reshape(2, -1)
        keys, self._distinct = [np.tile(row, 4), *sources], None
        if p > 1:
            keys, self._distinct = unique_rows(keys)
            check_memory(
                40.0 * (p + 1) ** 2 * len(keys[0]),
                f"The likelihood of order {p}",
                "Use a lower order.",
            )
            # Each cdf sums the sources in the order draw, lag p, ..., lag 2.
            source, point = np.arange(p + 1)[:, None], np.arange(p * n)
            self._cumulate = LinearMap(
                source * n + point % n, source >= p - point // n, (p + 1) * n
            )
            first, second, design_row = np.indices((p, p, n)).reshape(3, -1)
            if mechanism.coupling.common:
                first = second = np.minimum(first, second)
            self._corners = first * n + design_row, second * n + design_row
        self._sums = _sums_of_rectangles(p, n, *keys)

    def cumulative(self, blocks: Blocks) -> tuple[list[Node], list[Node]]:
        """Return both series' cdfs of the sources, and their values at the corners."""
        series = self._mechanism.series
        if self._mechanism.p == 1:
            phis = [mechanism.persistence for mechanism in series]
            cdfs = [phi.renewal(blocks[phi], self._design) for phi in phis]
            return cdfs, cdfs
        cdfs = [
            self._cumulate(mechanism.weights(blocks, self._design))
            for mechanism in series
        ]
        return cdfs, list(map(nodes.take, cdfs, self._corners))

    def __call__(self, blocks: Blocks) -> Node:
        """Return the weights, by outcome and then by cell."""
        cdfs, (u, v) = self.cumulative(blocks)
        coupling = self._mechanism.coupling
        sums = self._sums(nodes.stack([*cdfs, coupling.cdf(blocks[coupling], u, v)]))
        return sums if self._distinct is None else nodes.take(sums, self._distinct)


def _sums_of_rectangles(p: int, n: int, row: Array, *sources: Array) -> LinearMap:
    """Return the map to the probabilities that each series takes one of some sources.

    Its input is the list (1, u, v, C(u, v)) of both cdfs and the joint one, with each
    point in each of n rows of covariates. Each output has a `row`, and for each series
    the bits of its `sources`.
    """
    # Summation by parts: a cdf's point enters with +1 where a run of chosen sources
    # ends, and with -1 just before one begins.
    first, second = (
        -np.diff((bits >> np.arange(p, -1, -1)[:, None]) & 1, axis=0, append=0)
        for bits in sources
    )
    # Both cdfs are 1 at their last point, p, so the joint cdf is the other one there.
    i, j = np.indices((p + 1, p + 1))[..., None]
    point = np.where(j == p, i, np.where(i == p, p + j, 2 * p + i * p + j))
    index = np.where((i == p) & (j == p), 0, 1 + point * n + row)
    return LinearMap(
        index.reshape(-1, len(row)),
        (first[:, None] * second).reshape(-1, len(row)),
        1 + (2 * p + p * p) * n,
    )
