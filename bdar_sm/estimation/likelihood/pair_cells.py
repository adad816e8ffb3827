"""The transitions of a pair of series, and their probabilities."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.distributions.copulas.coupling import Coupling
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import PairMechanism
from bdar_sm.estimation.likelihood.counting import ANY, HUGE_COUNT, Cells, Contexts
from bdar_sm.estimation.likelihood.pair_weights import DRAWS, PairWeights

Map = Callable[[Node], Node]

# Cumulative probabilities this close, under perfect dependence, sit on a kink.
_TIE = 1e-6


@dataclass(frozen=True)
class PairParts:
    """The parts of a bivariate model."""

    draws: Sequence[Draws]
    innovation: Coupling
    mechanism: PairMechanism

    @property
    def margins(self) -> list[Margin]:
        """Each series' margin."""
        return [draws.margin for draws in self.draws]

    @property
    def couplings(self) -> list[Coupling]:
        """The couplings of the innovations and of the mechanisms."""
        return [self.innovation, self.mechanism.coupling]


class Moves(NamedTuple):
    """How each series may reach each cell; all arrays have shape (series, cells).

    A series gets there by drawing `value` if `draw`, which an observed transition
    always has, and by repeating any of the `lags`, which has a bit for each.
    """

    value: Array
    lags: Array
    draw: Array

    @property
    def keep(self) -> Array:
        """Whether repeating some earlier value will do."""
        return self.lags > 0


class PairCells(Cells):
    """Cells of a pair."""

    def __init__(self, parts: PairParts, moves: Moves, contexts: Contexts) -> None:
        self.parts, self.moves, self.contexts = parts, moves, contexts
        covariates, context, _ = contexts
        self._draws = draws = DRAWS[:, :, None]
        ways = np.where(draws, moves.draw[:, None], moves.keep[:, None])
        self.possible = np.logical_and.reduce(ways)
        self.needs_logs = (moves.value.max(axis=0) >= HUGE_COUNT)[:, None]
        self._plan_terms(np.where(draws, moves.value[:, None], ANY))
        self._mechanism = PairWeights(
            parts.mechanism, covariates.persistence, context, moves.lags
        )
        self._weights: Callable[[Blocks], Node] = self._mechanism

    def moves_of(self, series: int) -> tuple[Array, Array]:
        return self.contexts.last[series], self.moves.value[series]

    def kept(self, series: Sequence[int]) -> Array:
        return np.logical_and.reduce(self.moves.keep[list(series)])

    def _plan_terms(self, value: Array) -> None:
        """Express each term, a rectangle of the joint cdf, by its corners.

        Corners are looked up in a list of 1, both margins' cdfs and the copula.
        """
        exog = self.contexts.covariates.exog
        context = self.contexts.place * bool(exog.shape[1])
        places, self._cdfs, sizes = [], [], []
        for draws, last, values in zip(
            self.parts.draws, self.contexts.last, value, strict=True
        ):
            margin = draws.margin
            # A side's place is that of its cdf, or -1 for a cdf of 0 and -2 for 1.
            codes = np.array([values - 1, values])
            place = np.where(codes < margin.bottom, -1, -2)
            place[1, values == ANY] = -2
            inner = (codes >= margin.bottom) & (codes < margin.top)
            # One point is always listed, so that no node is empty.
            keys = [
                np.append(np.broadcast_to(z, codes.shape)[inner], z[0])
                for z in (context, last * draws.local)
            ]
            (rows, lasts, points), found = unique_rows(
                [*keys, np.append(codes[inner], margin.bottom)]
            )
            place[inner] = found[:-1]
            places.append(place)
            sizes.append(len(points))
            self._cdfs.append(draws.cdf_at(exog[rows], lasts, points))
        u, v = np.broadcast_arrays(places[0][:, None], places[1][None, :])
        counted = (u != -1) & (v != -1) & self.possible
        inner = (u >= 0) & (v >= 0) & counted
        corners, found = unique_rows([np.append(u[inner], 0), np.append(v[inner], 0)])
        index = np.where(u >= 0, 1 + u, np.where(v >= 0, 1 + sizes[0] + v, 0))
        index[inner] = 1 + sum(sizes) + found[:-1]
        signs = np.array([[1, -1], [-1, 1]])[:, :, None, None] * counted
        self._corners: list[Map] = [
            LinearMap(c, 1, n) for c, n in zip(corners, sizes, strict=True)
        ]
        width = 1 + sum(sizes) + len(corners[0])
        self._rectangles: Map = LinearMap(
            index.reshape(4, -1), signs.reshape(4, -1), width
        )
        self._plan = corners, index, signs, 1 + sum(sizes)

    def by_sample(self, own: Array) -> Callable[[Array], Cells]:
        corners, index, signs, first_corner = self._plan
        index, signs = (
            z.reshape(4, len(self.possible), -1)[:, :, own] for z in (index, signs)
        )
        # Number anew the corners that each sample needs.
        sample = np.broadcast_to(np.arange(own.shape[1]), index.shape)
        inner = index >= first_corner
        used = index[inner] - first_corner, sample[inner]
        needed = np.zeros((len(corners[0]), own.shape[1]), dtype=bool)
        needed[used] = True
        index[inner] = first_corner + needed.cumsum(axis=0)[used] - 1
        kept = np.argsort(~needed, axis=0, kind="stable")[
            : max(needed.sum(axis=0).max(), 1)
        ]
        rectangles = [
            LinearMap(i.reshape(4, -1), s.reshape(4, -1), first_corner + len(kept))
            for i, s in zip(
                *(np.moveaxis(z, 3, 0) for z in (index, signs)), strict=True
            )
        ]
        outputs = len(self.possible) * len(own)

        def select(samples: Array) -> Cells:
            cells = copy.copy(self)
            cells._corners = [partial(nodes.pick, c[kept[:, samples]]) for c in corners]
            cells._rectangles = partial(
                nodes.map_each, [rectangles[i] for i in samples]
            )
            if self._mechanism.varying:
                offsets = self.possible.shape[1] * np.arange(len(self.possible))
                rows = (offsets[:, None, None] + own[:, samples]).reshape(outputs, -1)
                cells._weights = lambda blocks: nodes.pick(rows, self._weights(blocks))
            return cells

        return select

    def _cumulative(self, blocks: Blocks) -> tuple[list[Node], list[Node]]:
        """Return both margins' cdfs at their own points, and at the corners."""
        cdfs = [cdf(blocks) for cdf in self._cdfs]
        return cdfs, [pick(cdf) for pick, cdf in zip(self._corners, cdfs, strict=True)]

    def weights(self, blocks: Blocks) -> Node:
        return self._weights(blocks)

    def terms(self, blocks: Blocks) -> Node:
        cdfs, (u, v) = self._cumulative(blocks)
        joint = self.parts.innovation.cdf(blocks[self.parts.innovation], u, v)
        return self._rectangles(nodes.stack([*cdfs, joint]))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        design, lasts = self.contexts.exog(cells), self.contexts.last[:, cells]
        value = self.moves.value[:, cells]
        logs, edges = [], []
        for draws, last, codes in zip(self.parts.draws, lasts, value, strict=True):
            codes = codes.clip(draws.margin.bottom)
            logs.append(draws.log_pmf(blocks, design, last, codes))
            if self.parts.innovation.copula:
                edges += [
                    draws.logit_cdf(blocks, design, last, codes + i) for i in (-1, 0)
                ]
        drawn = self._draws & (value != ANY)[:, None]
        factors = list(drawn)
        density = self.parts.innovation.log_density(
            blocks[self.parts.innovation], edges
        )
        if density is not None:
            logs.append(density)
            factors.append(drawn.all(axis=0))
        n = len(cells)
        index = (
            1
            + n * np.arange(len(logs))[:, None]
            + np.tile(np.arange(n), len(self.possible))
        )
        summed = LinearMap(index, np.reshape(factors, index.shape), 1 + n * len(logs))
        return summed(nodes.stack(logs))

    def kinks(self, blocks: Blocks) -> list[tuple[Array, Array]]:
        size = sum(len(block.values) for block in blocks.values())
        kinks = []
        for coupling, (u, v) in [
            (self.parts.innovation, self._cumulative(blocks)[1]),
            (self.parts.mechanism.coupling, self._mechanism.edges(blocks)[1]),
        ]:
            if coupling.copula:
                delta = blocks[coupling].values
                sign = np.sign(delta)
                apart = np.abs(u.value - sign * v.value - (sign < 0))
                inside = np.minimum(u.value, 1 - u.value) > _TIE
                tied = (
                    (np.abs(delta) >= coupling.copula.limit) & (apart < _TIE) & inside
                )
                kinks.append(
                    (tied, u.full_jacobian(size) - sign * v.full_jacobian(size))
                )
        return kinks
