"""The log-likelihood of a batch of samples, with its exact score and Hessian."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bdar_sm.distributions import derivatives as nodes
from bdar_sm.distributions.derivatives import Array, LinearMap, Node
from bdar_sm.distributions.margins import Margin, Support
from bdar_sm.estimation.filtering import Filter
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.newton import Climb, Evaluation
from bdar_sm.estimation.tally import Blocks, Cells, Tally
from bdar_sm.kernels.law import Law, Origin, Rows

# Differences of cdfs lose their relative accuracy below this, and all of it at _NOISE.
_SMALL, _NOISE = 1e-7, 1e-15
# Stands for probability 0 inside a chain, so that its slope still counts.
_ALMOST_ZERO = 1e-100
# Members are evaluated in chunks whose Jacobians fit the processor's cache.
_CHUNK_ENTRIES = 120_000


class Likelihood(ABC):
    """A model's structure: its parts, and how data reduce to cells.

    Coordinates `x` have shape (b, k), and `members` names the sample of each row.
    """

    layout: Layout
    margins: Sequence[Margin]
    supports: Sequence[Support]
    # The number of complete rows that each unit starts with.
    memory: int

    @abstractmethod
    def tally(self, codes: Array, rows: Rows) -> Tally:
        """Reduce a batch of samples, given as (b, rows, series) codes."""

    @abstractmethod
    def law(self, x: Array) -> Law:
        """Return the process at one vector of coordinates."""

    @abstractmethod
    def origin(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> Origin:
        """Return what is known of the units after their first `lengths` rows."""

    @abstractmethod
    def start(self, tally: Tally) -> Array:
        """Return a moment estimate for each sample, shape (b, k)."""

    @abstractmethod
    def restarts(self, first: Array) -> tuple[Array, Array]:
        """Return more starts, (s, b, k), and (s, k) coordinates to hold at first."""

    @abstractmethod
    def settled(self, tally: Tally, members: Array, climb: Climb) -> Array:
        """Say for each sample whether a local maximum is safe from higher ones."""

    def loglike(
        self, x: Array, tally: Tally, members: Array, precise: bool = False
    ) -> Array:
        """Return the log-likelihoods alone."""
        pieces = [
            self._total(x[chunk], tally, members[chunk], False, precise).value
            for chunk in self._chunks(tally, len(x))
        ]
        return np.concatenate(pieces)

    def evaluate(
        self, x: Array, tally: Tally, members: Array, precise: bool = False
    ) -> Evaluation:
        """Return the log-likelihoods with their derivatives."""
        pieces = [
            self._total(x[chunk], tally, members[chunk], True, precise)
            for chunk in self._chunks(tally, len(x))
        ]
        if len(pieces) == 1:
            return pieces[0]
        return Evaluation(*map(np.concatenate, zip(*pieces, strict=True)))

    def plausible(self, x: Array, tally: Tally, members: Array) -> Array:
        """Say which points leave every counted cell within plain arithmetic's reach."""
        flags = []
        for chunk in self._chunks(tally, len(x)):
            blocks, cells = self.layout.blocks(x[chunk], False), tally.cells
            chances = nodes.mixture(
                cells.weights(blocks), cells.terms(blocks), len(cells.possible)
            ).value
            flags.append(
                ((chances > _NOISE) | (tally.weights[:, members[chunk]] == 0)).all(
                    axis=0
                )
            )
        return np.concatenate(flags)

    def by_row(self, x: Array, tally: Tally, scores: bool) -> Array:
        """Return each row's log-likelihood given the past, or its (rows, k) score."""
        cells, logs, extreme = self._cells(
            x[None], tally.cells, tally.used, scores, True
        )
        result = np.zeros(
            (tally.direct.shape[1], *([self.layout.size] if scores else []))
        )
        if scores:
            slopes = self._scores(cells)
            logs = _floored(logs)
        result[tally.direct[0]] = (slopes[:, :, 0].T if scores else logs[:, 0])[
            tally.cell_of_row
        ]
        if tally.chain is not None and tally.chained is not None:
            run = Filter(tally.chain, logs, extreme)
            result[tally.chained[0]] = (
                run.score_obs(slopes) if scores else run.loglikeobs()
            )[0]
        return result

    def filtered(self, x: Array, tally: Tally) -> Array:
        """Return the hidden states' probabilities after each step of one chain."""
        assert tally.chain is not None
        _, logs, extreme = self._cells(x[None], tally.cells, tally.used, False, True)
        return Filter(tally.chain, _floored(logs), extreme).filtered[0]

    def _chunks(self, tally: Tally, batch: int) -> list[slice]:
        entries = (len(tally.weights) + self.layout.size) * self.layout.size
        if tally.chain is not None:
            entries += tally.chain.cells[0].size
        size = max(_CHUNK_ENTRIES // entries, 1)
        return [slice(begin, begin + size) for begin in range(0, batch, size)]

    def _total(
        self, x: Array, tally: Tally, members: Array, derivatives: bool, precise: bool
    ) -> Evaluation:
        weights = tally.weights[:, members]
        used = tally.used[:, members]
        cells, logs, extreme = self._cells(x, tally.cells, used, derivatives, precise)
        value = np.einsum("cb,cb->b", weights, np.where(weights > 0, logs, 0))
        if tally.chain is not None:
            chain = tally.chain._replace(cells=tally.chain.cells[members])
            run = Filter(chain, _floored(logs) if derivatives else logs, extreme)
            value += run.loglike
        value[np.isnan(value)] = -np.inf
        if not derivatives:
            return Evaluation(value, value[:0], value[:0])
        slopes = self._scores(cells)
        hessian = -nodes.gram(slopes * weights, slopes)
        if tally.chain is not None:
            expected, products = run.smooth(slopes)
            weights = weights + expected
            hessian += products.transpose(1, 2, 0)
        hessian += cells.curvature(weights / cells.value, self.layout.size)
        score = np.einsum("kcb,cb->bk", slopes, weights)
        return Evaluation(
            value, score, np.ascontiguousarray(hessian.transpose(2, 0, 1))
        )

    def _scores(self, cells: Node) -> Array:
        return cells.full_jacobian(self.layout.size) / cells.value

    def _cells(
        self, x: Array, cells: Cells, used: Array, derivatives: bool, precise: bool
    ) -> tuple[Node, Array, bool]:
        """Return the cells' probabilities, perhaps rescaled, and their true logs."""
        blocks = self.layout.blocks(x, derivatives)
        weights, terms = cells.weights(blocks), cells.terms(blocks)
        weights.value[weights.value < _NOISE] = 0
        outcomes = len(cells.possible)
        mixed = nodes.mixture(weights, terms, outcomes)
        scale: Array | float = 0.0
        if precise or any(margin.thin_tails for margin in self.margins):
            small = (mixed.value < _SMALL) & used
            if small.any():
                terms, scale = _rescale(cells, blocks, weights, terms, small)
                mixed = nodes.mixture(weights, terms, outcomes)
        possible = mixed.value > _NOISE
        mixed.value = np.where(possible, mixed.value, _ALMOST_ZERO)
        logs = np.where(possible, np.log(mixed.value) + scale, -np.inf)
        return mixed, logs, bool(np.min(scale) < -200)


def _floored(logs: Array) -> Array:
    return np.where(np.isneginf(logs), np.log(_ALMOST_ZERO), logs)


def _rescale(
    cells: Cells, blocks: Blocks, weights: Node, terms: Node, small: Array
) -> tuple[Node, Array]:
    """Recompute the terms of improbable cells from logs, each over its own scale."""
    outcomes, size = cells.possible.shape
    subset = np.flatnonzero(small.any(axis=1))
    logs = cells.log_terms(blocks, subset)
    shape = outcomes, len(subset), small.shape[1]
    values = logs.value.reshape(shape)
    shares = np.broadcast_to(
        weights.value.reshape(outcomes, -1, shape[2]), (outcomes, size, shape[2])
    )[:, subset]
    chosen = cells.possible[:, subset, None] & small[subset]
    sizes = np.where(
        chosen & (shares > 0), values + np.log(shares.clip(_NOISE)), -np.inf
    )
    scale = np.zeros(small.shape)
    scale[subset] = np.nan_to_num(sizes.max(axis=0), neginf=0)
    scaled = np.exp(np.minimum(values - scale[subset], 100)) * chosen
    scaled = scaled.reshape(logs.value.shape)
    exact = nodes.apply(scaled, [logs], [scaled], {(0, 0): scaled})

    index = np.zeros((outcomes, size), dtype=int)
    index[:, subset] = np.arange(len(scaled)).reshape(shape[:2])
    flags = np.tile(small, (outcomes, 1))
    spread = LinearMap(index.ravel(), flags.max(axis=1), len(scaled))(exact)
    return nodes.add([terms, spread], [~flags, flags]), scale
