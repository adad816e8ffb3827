"""The log-likelihood of a batch of samples, with its exact score and Hessian."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.margins.margin import Margin, Support
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import Part
from bdar_sm.estimation.gaps.forward import Chain
from bdar_sm.estimation.likelihood.counting import Cells, TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation
from bdar_sm.estimation.optimize.objective import Objective
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import NO_DESIGN, Rows

# Differences of cdfs lose their relative accuracy below this, and all of it at _NOISE.
_SMALL, _NOISE = 1e-7, 1e-15
# A step of a chain that is this probable keeps its digits, whatever its cells lose.
_SMALL_STEP = 1e-5
# Stands for probability 0 inside a chain, so that its slope still counts.
_ALMOST_ZERO = 1e-100
# Points are evaluated in chunks whose Jacobians fit the processor's cache.
_CHUNK_ENTRIES = 240_000
_FIRST = np.zeros(1, dtype=int)


class Likelihood(Objective):
    """A model's structure: its parts, and how data reduce to cells."""

    # Whether the model is estimated in two stages, and so has no full likelihood.
    staged = False
    # The number of complete rows that each unit starts with.
    order: int
    # The number of past values and past innovations that a value may repeat.
    lags: int
    # Below this log probability of one row, rounding spoils the estimates.
    lowest_log_probability = -1e11

    def __init__(
        self, draws: Sequence[Draws], others: Sequence[Part], shrinkage: float
    ) -> None:
        """Lay out each series' margin and draws, and then the other parts."""
        self.draws, self.shrinkage = draws, shrinkage
        self.margins = [d.margin for d in draws]
        self.supports: Sequence[Support] = [m.support for m in self.margins]
        self.feedback = any(margin.lagged_series for margin in self.margins)
        # Local draws depend only on ratios of probabilities, which can be extreme.
        scaled = [*draws, *(d.margin for d in draws if d.local or shrinkage)]
        own = [part for d in draws for part in (d.margin, d)]
        self.layout = Layout([*own, *others], scaled)

    @abstractmethod
    def count_transitions(self, codes: Array, rows: Rows) -> TransitionCounts:
        """Reduce a batch of samples, given as (b, rows, series) codes."""

    @abstractmethod
    def kernel(self, x: Array) -> Kernel:
        """Return the process at one vector of coordinates."""

    @abstractmethod
    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        """Return what is known of the units after their first `lengths` rows."""

    @abstractmethod
    def nest(self, inner: Self) -> Nesting:
        """Return the restriction of the parts that gives a smaller model.

        Raises
        ------
        NotNestedError
            If there is none.
        """

    def embed(self, inner: Self, params: Array) -> Array:
        """Return the parameters of a smaller model of the same data as this one's."""
        nesting, layout = self.nest(inner), inner.layout
        known = dict(zip(layout.names, params, strict=True))
        for part, place in layout.places.items():
            if part.implied:
                known[part.implied] = max(1 - params[place].sum(), 0)
        for large, small in zip(self.margins, inner.margins, strict=True):
            if large.covariates and not small.covariates:
                x = small.clip(layout.split(layout.from_params(params))[small])
                pmf = np.diff(small.cumulative(x, NO_DESIGN, small.codes), prepend=0)
                values = large.reduce @ large.start(small.codes, pmf[None])[0]
                known.update(
                    zip((p.name for p in large.parameters), values, strict=True)
                )
            known = dict.fromkeys(large.slope_names, 0.0) | known
        known |= nesting.values
        return np.array([known[nesting.aliases.get(n, n)] for n in self.layout.names])

    @property
    def lists_gaps(self) -> bool:
        """Whether the sum over a gap has a term for every way to fill it in."""
        return False

    @property
    def series_parameters(self) -> list[Array]:
        """For each series, flags of the parameters of its own law of motion."""
        return [np.ones(len(self.layout.names), dtype=bool)]

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        """Each series' parts that can have covariates, with the number of their design.

        The design is 0 for the margins' covariates, and 1 for those of persistence.
        """
        return [(margin, 0) for margin in self.margins]

    def hold(self, fixed: Array | None = None) -> Array:
        """Add to a user's fixed values those that the model needs to be identified.

        Both arrays have an entry for each parameter, which is NaN if it is free.
        """
        return (
            np.full(len(self.layout.names), np.nan) if fixed is None else fixed.copy()
        )

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        """Return the (b, k) points with the same laws as x that lie nearest another."""
        return x

    def loglike(
        self, x: Array, counts: TransitionCounts, samples: Array, precise: bool = False
    ) -> Array:
        pieces = [
            self._total(x[chunk], counts, samples[chunk], False, precise).value
            for chunk in self._chunks(counts, len(x))
        ]
        return np.concatenate(pieces)

    def evaluate(
        self, x: Array, counts: TransitionCounts, samples: Array, precise: bool = False
    ) -> Evaluation:
        pieces = [
            self._total(x[chunk], counts, samples[chunk], True, precise)
            for chunk in self._chunks(counts, len(x))
        ]
        if len(pieces) == 1:
            return pieces[0]
        return Evaluation(*map(np.concatenate, zip(*pieces, strict=True)))

    def plausible(self, x: Array, counts: TransitionCounts, samples: Array) -> Array:
        flags = []
        for chunk in self._chunks(counts, len(x)):
            blocks, cells = self.layout.blocks(x[chunk], False), counts.cells
            chances = nodes.mixture(
                cells.weights(blocks), cells.terms(blocks), len(cells.possible)
            ).value
            flags.append(
                ((chances > _NOISE) | (counts.weights[:, samples[chunk]] == 0)).all(
                    axis=0
                )
            )
        return np.concatenate(flags)

    def covering(
        self, x: Array, counts: TransitionCounts, samples: Array
    ) -> tuple[TransitionCounts, Array]:
        if counts.hidden is None or counts.recount is None:
            return super().covering(x, counts, samples)
        points = [self.layout.split(point) for point in x]
        ranges, served = counts.hidden.wider(self.draws, points, samples)
        if np.array_equal(ranges, counts.hidden.ranges):
            return counts, served
        return counts.recount(ranges), served

    def by_row(self, x: Array, counts: TransitionCounts, scores: bool) -> Array:
        """Return each row's log-likelihood given the past, or its (rows, k) score."""
        cells, logs, extreme = self._cells(
            x[None], counts.cells, counts.used, scores, True
        )
        result = np.zeros(
            (counts.direct.shape[1], *([self.layout.size] if scores else []))
        )
        if scores:
            scores_by_cell = self._scores(cells)
            logs = _floored(logs)
        result[counts.direct[0]] = (
            scores_by_cell[:, :, 0].T if scores else logs[:, 0]
        )[counts.cell_of_row]
        if counts.chain is not None and counts.chained is not None:
            run = counts.chain.run(_FIRST, logs, extreme)
            result[counts.chained[0]] = (
                run.score_obs(scores_by_cell) if scores else run.loglikeobs()
            )[0]
        return result

    def filtered(self, x: Array, counts: TransitionCounts) -> Array:
        """Return the hidden states' probabilities after each step of one chain."""
        assert isinstance(counts.chain, Chain)
        _, logs, extreme = self._cells(x[None], counts.cells, counts.used, False, True)
        return counts.chain.run(_FIRST, _floored(logs), extreme).filtered[0]

    def kinks(self, x: Array, counts: TransitionCounts) -> list[tuple[Array, Array]]:
        return counts.cells.kinks(self.layout.blocks(x, True))

    def _separate(self, counts: TransitionCounts, precise: bool) -> Any:
        logs = precise or self.thin_tails or np.any(counts.cells.far)
        return None if logs else counts.separate

    def _chunks(self, counts: TransitionCounts, batch: int) -> list[slice]:
        separate = self._separate(counts, False)
        cells = len(separate[1] if separate else counts.weights)
        entries = (cells + self.layout.size) * self.layout.size
        if counts.chain is not None:
            entries += counts.chain.size
        for draws, frequencies in zip(self.draws, counts.frequencies, strict=True):
            if draws.local:  # each of its contexts has a table of all values
                contexts = len(counts.cells.contexts.covariates.exog)
                contexts = min(contexts * len(frequencies.codes), cells)
                entries += contexts * int(frequencies.codes[-1] + 1) * draws.margin.size
        size = max(_CHUNK_ENTRIES // entries, 1)
        return [slice(begin, begin + size) for begin in range(0, batch, size)]

    def _total(
        self,
        x: Array,
        counts: TransitionCounts,
        samples: Array,
        derivatives: bool,
        precise: bool,
    ) -> Evaluation:
        if separate := self._separate(counts, precise):
            kinds, weights = separate[0](samples), separate[1][:, samples]
            used = weights > 0
        else:
            kinds, weights = counts.cells, counts.weights[:, samples]
            used = counts.used[:, samples]
        # A gap has many improbable cells, whose logs are slow to compute. They matter
        # only if a whole step is improbable, so they are tried in plain arithmetic.
        tries = [used]
        if counts.hidden is not None and not precise and not self._rough:
            tries.insert(0, weights > 0)
        for exact in tries:
            cells, logs, extreme = self._cells(x, kinds, exact, derivatives, precise)
            value = np.einsum("cb,cb->b", weights, np.where(weights > 0, logs, 0))
            if counts.chain is None:
                break
            run = counts.chain.run(
                samples, _floored(logs) if derivatives else logs, extreme
            )
            value += run.loglike
            if exact is used or run.lowest_step > np.log(_SMALL_STEP):
                break
        value[np.isnan(value)] = -np.inf
        if not derivatives:
            return Evaluation(value, value[:0], value[:0])
        scores_by_cell = self._scores(cells)
        hessian = -nodes.gram(scores_by_cell * weights, scores_by_cell)
        if counts.chain is not None:
            expected, products = run.smooth(scores_by_cell)
            weights = weights + expected
            hessian += products.transpose(1, 2, 0)
        hessian += cells.hessian(weights / cells.value, self.layout.size)
        score = np.einsum("kcb,cb->bk", scores_by_cell, weights)
        return Evaluation(
            value, score, np.ascontiguousarray(hessian.transpose(2, 0, 1))
        )

    @property
    def _rough(self) -> bool:
        """Whether a copula is numerical, so that differences lose digits sooner."""
        return any(copula.is_numerical for copula in self.layout.copulas.values())

    def _scores(self, cells: Node) -> Array:
        return cells.full_jacobian(self.layout.size) / cells.value

    def _cells(
        self, x: Array, cells: Cells, used: Array, derivatives: bool, precise: bool
    ) -> tuple[Node, Array, bool]:
        """Return the cells' probabilities, their logs, and whether any are extreme.

        A tiny probability is divided by a scale of its own, which leaves the
        derivatives of its log as they are. The logs are always the true ones.
        """
        blocks = self.layout.blocks(x, derivatives)
        weights, terms = cells.weights(blocks), cells.terms(blocks)
        weights.value[weights.value < _NOISE] = 0
        outcomes = len(cells.possible)
        mixed = nodes.mixture(weights, terms, outcomes)
        scale: Array | float = 0.0
        if np.any(wanted := precise or self.thin_tails or cells.far):
            rough = self.thin_tails and self._rough
            small = (
                ((mixed.value < _SMALL * (300 if rough else 1)) | cells.needs_logs)
                & used
                & cells.has_logs
                & wanted
            )
            if small.any():
                terms, scale = _rescale(cells, blocks, weights, terms, small)
                mixed = nodes.mixture(weights, terms, outcomes)
        possible = mixed.value > _NOISE
        mixed.value = np.where(possible, mixed.value, _ALMOST_ZERO)
        logs = np.where(possible, np.minimum(np.log(mixed.value) + scale, 0), -np.inf)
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
    chosen = cells.possible[:, subset, None] & small[subset] & (values > -FAR / 2)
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
    # An impossible cell keeps its plain terms, whose slopes lead off the bound.
    replaced = np.zeros_like(small)
    replaced[subset] = chosen.any(axis=0)
    flags = np.tile(replaced, (outcomes, 1))
    spread = LinearMap(index.ravel(), flags.max(axis=1), len(scaled))(exact)
    return nodes.add([terms, spread], [~flags, flags]), scale
