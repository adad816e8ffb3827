"""The log-likelihood of a batch of samples, with its exact score and Hessian.

The likelihood is conditional on the first rows of each unit. `Likelihood.count` reduces
the data to a count n_c for each cell c (see `counting`). With the cell's probability
P_c and its score ``s_c = P_c' / P_c``, the fully observed rows give::

    loglike = sum_c n_c log P_c
    score   = sum_c n_c s_c
    Hessian = sum_c n_c (P_c'' / P_c - s_c s_c^T)

Rows with a hidden state add the log-likelihood of a hidden Markov chain. Their score is
the same sum with the cells' expected counts given the data (Fisher's identity), and
their Hessian follows from the identity of Louis (1982); see `gaps.forward`.

Throughout, `x` holds the coordinates of b points, shape (b, k), and `samples`, shape
(b,), says which of the counted samples each point is evaluated on.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy import sparse

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.margins.margin import Margin, Support
from bdar_sm.distributions.mechanism import Persistence, SeriesMechanism
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import Part
from bdar_sm.estimation.gaps.listed import ListedGaps
from bdar_sm.estimation.gaps.model import GapModel
from bdar_sm.estimation.likelihood import counting
from bdar_sm.estimation.likelihood.cells import (
    NOISE,
    SMALL,
    Cells,
    Moves,
    distinct_moves,
)
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation
from bdar_sm.estimation.optimize.objective import Objective
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.ndarma_start import Start
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

# A step of a chain that is this probable keeps about ten digits, even if its cells have
# the absolute errors of plain arithmetic.
_SMALL_STEP = 1e-5
# Under a copula with numerical derivatives, cells lose digits sooner, so logs are used
# up to this multiple of SMALL. It mends standard errors of large counts that were up to
# a third too small.
_NUMERICAL_COPULA_FACTOR = 300
# Stands for probability 0 inside a chain, so that the cell's derivatives still count.
_ALMOST_ZERO = 1e-100
# A product of a few probabilities with logs below this underflows, which doubles do at
# a log of about -700.
_EXTREME_LOG = -200
# Points are evaluated in chunks whose Jacobians have this many entries. That is about
# 2 MB, to fit a processor's cache.
_CHUNK_ENTRIES = 240_000


class CellProbabilities(NamedTuple):
    """The probabilities of the cells at b points.

    Attributes
    ----------
    scaled : Node
        The probabilities, shape (cells, b). A tiny one is divided by a constant of its
        own, which leaves the derivatives of its log as they are.
    logs : ndarray, shape (cells, b)
        The logs of the true probabilities; minus infinity for an impossible cell.
    extreme : bool
        Whether some are so small that a chain must multiply them in logs.
    """

    scaled: Node
    logs: Array
    extreme: bool

    @property
    def finite_logs(self) -> Array:
        """The logs, with a tiny probability in place of 0, as derivatives need."""
        return np.where(np.isneginf(self.logs), np.log(_ALMOST_ZERO), self.logs)

    def scores(self, size: int) -> Array:
        """Return the logs' derivatives by `size` coordinates, shape (k, cells, b)."""
        return self.scaled.full_jacobian(size) / self.scaled.value


class Likelihood(Objective):
    """A model's structure: its parts, and how data reduce to its cells.

    A subclass that is counted by `count` sets `gap_model`, and implements `_moves` and
    `_make_cells`.

    Parameters
    ----------
    draws : sequence of Draws
        The law of each series' draws. Their parameters come first, series by series.
    others : sequence of Part
        The remaining parts, in the order of their parameters.
    shrinkage : float
        The number of pseudo-observations of the penalty.
    """

    # The number of complete rows that each unit starts with.
    order: int
    # The number of past values and past innovations that a value may repeat.
    lags: int
    # How hidden states are represented; see `counting.choose_gap_model`.
    gap_model: type[GapModel] | None = None
    # Each series' mechanism, for `hold` and `regressions`; a shared one comes twice.
    _mechanisms: Sequence[SeriesMechanism] = ()
    # Below this log probability of one row, rounding spoils the estimates: a double of
    # this size has an absolute error of about 1e-5.
    lowest_log_probability = -1e11

    def __init__(
        self, draws: Sequence[Draws], others: Sequence[Part], shrinkage: float
    ) -> None:
        self.draws, self.shrinkage = draws, shrinkage
        self.margins = [law.margin for law in draws]
        self.supports: Sequence[Support] = [margin.support for margin in self.margins]
        self.feedback = any(margin.lagged_series for margin in self.margins)
        # Local draws depend only on ratios of probabilities, which can be extreme. So
        # the search moves those probabilities on a log scale, as under a penalty.
        log_scale = [*draws, *(law.margin for law in draws if law.local or shrinkage)]
        series_parts = [part for law in draws for part in (law.margin, law)]
        self.layout = Layout([*series_parts, *others], log_scale)

    # The model and its parameters.

    @abstractmethod
    def kernel(self, x: Array) -> Kernel:
        """Return the process at one vector of coordinates."""

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        """Return the distribution of some units' states after their first rows.

        `x` is one vector of coordinates, and `codes` has shape (rows, series). Entry i
        of the result is for the unit ``units[i]``, given its first ``lengths[i]`` rows.
        This leaves the work to the kernel, so a model whose kernel has no `filter` must
        override it.
        """
        last_rows = rows.offsets[units] + lengths - 1
        return cast(Any, self.kernel(x)).filter(codes, rows, last_rows)

    @abstractmethod
    def nest(self, inner: Self) -> Nesting:
        """Return the restriction of the parameters that gives a smaller model.

        Raises
        ------
        NotNestedError
            If there is none.
        """

    def embed(self, inner: Self, params: Array) -> Array:
        """Return the parameters at which this model equals a smaller one at its own."""
        nesting, layout = self.nest(inner), inner.layout
        known = dict(zip(layout.names, params, strict=True))
        for part, place in layout.places.items():
            if part.implied:
                known[part.implied] = max(1 - params[place].sum(), 0)
        for large, small in zip(self.margins, inner.margins, strict=True):
            if large.covariates and not small.covariates:
                # A regression has constants or thresholds in place of the smaller
                # margin's parameters. Find those that give the same probabilities.
                x = small.clip(layout.split(layout.from_params(params))[small])
                pmf = np.diff(small.cumulative(x, NO_DESIGN, small.codes), prepend=0)
                values = large.reduce @ large.start(small.codes, pmf[None])[0]
                names = [parameter.name for parameter in large.parameters]
                known.update(zip(names, values, strict=True))
            known = dict.fromkeys(large.slope_names, 0.0) | known
        known |= nesting.values
        names = [nesting.aliases.get(name, name) for name in self.layout.names]
        return np.array([known[name] for name in names])

    @property
    def lists_gaps(self) -> bool:
        """Whether the sum over a gap has a term for every way to fill it in."""
        return self.gap_model is ListedGaps

    @property
    def series_parameters(self) -> list[Array]:
        """For each series, flags of the parameters of its own law of motion."""
        return [np.ones(len(self.layout.names), dtype=bool)]

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        """Each series' parts that can have covariates, with the number of their design.

        The design is 0 for the margins' covariates, and 1 for those of persistence.
        """
        phis = [(mechanism.persistence, 1) for mechanism in self._mechanisms]
        return [*((margin, 0) for margin in self.margins), *phis]

    def hold(self, fixed: Array | None = None) -> Array:
        """Add to a user's fixed values those that the model needs to be identified.

        Both arrays have an entry for each parameter, which is NaN if it is free.
        """
        names = self.layout.names
        fixed = np.full(len(names), np.nan) if fixed is None else fixed.copy()
        for held in self._held_mechanisms(fixed).values():
            places = [names.index(name) for name in held]
            fixed[places] = np.nan_to_num(fixed[places])
        return fixed

    @property
    def _confounded(self) -> list[SeriesMechanism]:
        """The constant mechanisms whose first phi is not identified beside the margins.

        A series with two states has two probabilities of a move, which the margin's
        threshold and its slope on the series' own lag already set. If one of the states
        absorbs, the threshold alone sets the one probability that is left. A shared
        mechanism is identified if either of its series identifies it.
        """
        saturated = [
            law.one_way or (law.margin.binary and i in law.margin.lagged_series)
            for i, law in enumerate(self.draws)
        ]
        identified = [m for i, m in enumerate(self._mechanisms) if not saturated[i]]
        return [
            mechanism
            for mechanism in dict.fromkeys(self._mechanisms)
            if mechanism.constant and mechanism.p > 0 and mechanism not in identified
        ]

    def _held_mechanisms(self, fixed: Array) -> dict[SeriesMechanism, list[str]]:
        """Name the phis of each confounded mechanism that `hold` fixes at 0."""
        held = {}
        for mechanism in self._confounded:
            own_lags = [
                self.layout.names.index(law.margin.own_lag_parameters(i)[-1])
                for i, law in enumerate(self.draws)
                if self._mechanisms[i] is mechanism and not law.one_way
            ]
            if not own_lags:
                # Until it is absorbed, a series with two states has no other past. So
                # no lag's phi is identified.
                held[mechanism] = mechanism.lag_names
            elif (fixed[own_lags] != 0).all():
                # With an own lag's slope fixed at 0, phi would explain the repeats.
                held[mechanism] = mechanism.lag_names[:1]
        return held

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        """Return, of the points that give the same law as x, those nearest another.

        This matters where a model has equivalent points, as a factor has two signs.
        """
        return x

    # From rows to cells.

    def count(
        self,
        codes: Array,
        rows: Rows,
        weights: Array | None = None,
        *,
        ranges: Array | None = None,
    ) -> TransitionCounts:
        """Reduce a batch of samples to their sufficient statistics.

        Parameters
        ----------
        codes : ndarray, shape (b, rows, series)
        rows : Rows
            The units and the covariates, which all samples share.
        weights : ndarray, shape (b, rows), optional
            The factor, 0 or more, of each row's term in the log-likelihood. Whole
            numbers have the effect of repeating rows. Rows that share a hidden state
            must have the same weight, which holds if each unit has one weight. Either
            `codes` or `weights` may have a single sample, which then serves for all:
            the resamples of a cluster bootstrap are one sample with b sets of weights.
        ranges : ndarray, optional
            The values to list for missing counts; see `MissingCounts`.

        Returns
        -------
        TransitionCounts

        Raises
        ------
        ValueError
            If rows that share a hidden state have different weights.
        """
        return self._count(codes, rows, weights, ranges)[0]

    def _count(
        self,
        codes: Array,
        rows: Rows,
        weights: Array | None = None,
        ranges: Array | None = None,
        *,
        to_end: bool = False,
    ) -> tuple[TransitionCounts, GapModel | None]:
        """Do the work of `count`, and also return the hidden states, for a filter."""
        series = np.ascontiguousarray(np.moveaxis(codes, -1, 0))
        order, q = self.order, self.lags - self.order
        direct, chained = counting.split_rows(series, rows, order, q, to_end=to_end)
        patterns, pattern_of_row = counting.covariate_patterns(rows.covariates)
        pattern = np.broadcast_to(pattern_of_row, direct.shape)[direct]
        moves = [
            self._moves(law, counting.windows(values, direct, order))
            for law, values in zip(self.draws, series, strict=True)
        ]
        # The transitions between hidden states are listed after the direct ones.
        n_direct, gaps = len(pattern), None
        if self.gap_model is not None and chained.any():
            gaps = self.gap_model(
                series,
                chained,
                rows,
                self.draws,
                order,
                q,
                self._moves,
                self.layout.size,
                ranges,
            )
            pattern = np.concatenate([pattern, pattern_of_row[gaps.row]])
            moves = [
                Moves(*map(np.concatenate, zip(observed, hidden, strict=True)))
                for observed, hidden in zip(moves, gaps.moves, strict=True)
            ]
        distinct, pattern, cell = distinct_moves(moves, pattern)
        start = None if gaps is None else gaps.start
        cells = self._make_cells(distinct, patterns, pattern, start)
        cell_of_row, cell_of_edge = cell[:n_direct], cell[n_direct:]
        counts = TransitionCounts(
            cells=cells,
            weights=counting.count_by_sample(cell_of_row, direct, cells.size, weights),
            frequencies=[
                counting.state_frequencies(law, values, rows, weights)
                for law, values in zip(self.draws, series, strict=True)
            ],
            rows=rows,
            row_weights=weights,
            direct=direct,
            cell_of_row=cell_of_row,
            recount=partial(self.count, codes, rows),
        )
        if gaps is not None:
            counts.chained, counts.missing_counts = chained, gaps.missing_counts
            counts.chain = gaps.weighted_chain(cell_of_edge, weights)
            cells.limit_logs(np.bincount(cell_of_row, minlength=cells.size) == 0)
        counts.flag_far_jumps(self.draws)
        return counts, gaps

    def _moves(self, draws: Draws, window: Sequence[Array]) -> Moves:
        """Describe a series' transitions, given its known codes at lags 0 to `order`.

        The number of cells sets the size of a simulation's batches. So a change in
        which transitions are told apart changes the samples of seeded runs.
        """
        raise NotImplementedError

    def _make_cells(
        self, moves: Moves, patterns: Covariates, pattern: Array, start: Start | None
    ) -> Cells:
        """Return the model's `Cells`; `start` is that of the `GapModel`."""
        raise NotImplementedError

    def covering(
        self, x: Array, counts: TransitionCounts, samples: Array
    ) -> tuple[TransitionCounts, Array]:
        if counts.missing_counts is None:
            return super().covering(x, counts, samples)
        points = [self.layout.split(point) for point in x]
        if len(counts.direct) == 1:  # all samples are weightings of the same codes
            samples = np.zeros_like(samples)
        ranges, served = counts.missing_counts.wider(self.draws, points, samples)
        if np.array_equal(ranges, counts.missing_counts.ranges):
            return counts, served
        return counts.recount(counts.row_weights, ranges=ranges), served

    # From cells back to rows and units.

    def by_row(self, x: Array, counts: TransitionCounts, scores: bool) -> Array:
        """Return each row's log-likelihood given the past, or else its (rows, k) score.

        `x` is one vector of coordinates, and `counts` has one sample. Each row's term
        is multiplied by its weight, so the rows add up to `loglike`. A product of two
        scores, as in a sandwich, therefore holds the squared weight. If the weights are
        frequencies, such a product must be divided by the weight once.
        """
        terms = self._terms(x[None], counts, scores)[:, 0].take(counts.term_of_row(), 0)
        if counts.row_weights is None:
            return terms
        return (terms.T * counts.row_weights[0]).T

    def by_unit(
        self,
        x: Array,
        counts: TransitionCounts,
        groups: Array | None = None,
        *,
        scores: bool = False,
    ) -> Array:
        """Return the sums of `by_row` within units, at each of b points.

        The cells are evaluated once for all units, and no array has both an axis of
        rows and one of points or of coordinates.

        Parameters
        ----------
        x : ndarray, shape (b, k)
            The points, such as the nodes of a quadrature.
        counts : TransitionCounts
            Those of one sample.
        groups : ndarray of int, shape (rows,), optional
            Each row's group, numbered from 0, in place of its unit. If a gap spans two
            groups, each gets the terms of its own rows given all earlier rows.
        scores : bool, default False
            Whether to sum the scores by the coordinates, not the log-likelihoods.

        Returns
        -------
        ndarray, shape (units, b), or (units, b, k) for scores
        """
        terms, term = self._terms(x, counts, scores), counts.term_of_row()
        groups = counts.rows.unit if groups is None else groups
        weights = 1.0 if counts.row_weights is None else counts.row_weights[0]
        tally = sparse.csr_array(
            (np.ones(len(term)) * weights, (groups, term)),
            shape=(groups.max() + 1, len(terms)),
        )
        return (tally @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])

    def _terms(self, x: Array, counts: TransitionCounts, scores: bool) -> Array:
        """Return the list that `term_of_row` refers to: (terms, b) or (terms, b, k)."""
        found = self._probabilities(x, counts.cells, counts.used, scores, precise=True)
        by_cell = found.scores(self.layout.size) if scores else found.logs
        terms = [np.moveaxis(by_cell, 0, -1) if scores else by_cell]
        if counts.chain is not None:
            logs = found.finite_logs if scores else found.logs
            forward = counts.chain.forward(
                np.zeros(len(x), dtype=int), logs, found.extreme
            )
            by_step = forward.score_obs(by_cell) if scores else forward.loglikeobs()
            terms.append(by_step.swapaxes(0, 1))
        return np.concatenate([np.zeros((1, *terms[0].shape[1:])), *terms])

    # The log-likelihood of whole samples.

    def loglike(
        self, x: Array, counts: TransitionCounts, samples: Array, precise: bool = False
    ) -> Array:
        """Return the values alone; `precise` computes every improbable cell in logs."""
        return self.evaluate(x, counts, samples, precise, derivatives=False).value

    def evaluate(
        self,
        x: Array,
        counts: TransitionCounts,
        samples: Array,
        precise: bool = False,
        *,
        derivatives: bool = True,
    ) -> Evaluation:
        """Return the values of `loglike`, and any `derivatives`: scores, Hessians."""
        pieces = [
            self._total(x[chunk], counts, samples[chunk], derivatives, precise)
            for chunk in self._chunks(counts, len(x))
        ]
        if len(pieces) == 1:
            return pieces[0]
        return Evaluation(*map(np.concatenate, zip(*pieces, strict=True)))

    def plausible(self, x: Array, counts: TransitionCounts, samples: Array) -> Array:
        flags, cells = [], counts.cells
        for chunk in self._chunks(counts, len(x)):
            blocks = self.layout.blocks(x[chunk], False)
            weights, terms = cells.weights(blocks), cells.terms(blocks)
            computable = (
                nodes.mixture(weights, terms, len(cells.possible)).value > NOISE
            )
            absent = counts.weights[:, samples[chunk]] == 0
            flags.append((computable | absent).all(axis=0))
        return np.concatenate(flags)

    def kinks(self, x: Array, counts: TransitionCounts) -> list[tuple[Array, Array]]:
        return counts.cells.kinks(self.layout.blocks(x, True))

    def _may_use_logs(self, cells: Cells, precise: bool) -> bool:
        """Say whether any improbable cells are to be recomputed in logs."""
        return bool(precise or self.thin_tails or np.any(cells.far))

    @property
    def _numerical_copula(self) -> bool:
        """Whether a copula has numerical derivatives, which lose digits sooner."""
        return any(copula.is_numerical for copula in self.layout.copulas.values())

    def _chunks(self, counts: TransitionCounts, batch: int) -> list[slice]:
        """Split a batch of points into chunks of about `_CHUNK_ENTRIES` entries."""
        cells = counts.cells.size
        if not self._may_use_logs(counts.cells, False) and counts.separate:
            cells = len(counts.separate[1])
        entries = (cells + self.layout.size) * self.layout.size
        if counts.chain is not None:
            entries += counts.chain.size
        for draws, frequencies in zip(self.draws, counts.frequencies, strict=True):
            if draws.local:
                # Each pair of covariates and last state has a table of all values.
                contexts = len(counts.cells.covariates.exog) * len(frequencies.codes)
                values = int(frequencies.codes[-1] + 1)
                entries += min(contexts, cells) * values * draws.margin.size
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
        """Evaluate the formulas in the module's docstring for one chunk of points."""
        if not self._may_use_logs(counts.cells, precise) and counts.separate:
            select, weights = counts.separate
            cells, weights = select(samples), weights[:, samples]
            used = weights > 0
        else:
            cells, weights = counts.cells, counts.weights[:, samples]
            used = counts.used[:, samples]
        # The range of a missing count has many improbable cells, whose logs are slow to
        # compute. They matter only if a whole step is improbable. So a first attempt
        # leaves them to plain arithmetic, and uses logs for the direct rows alone.
        attempts = [used]
        if counts.missing_counts and not precise and not self._numerical_copula:
            attempts.insert(0, weights > 0)
        for accurate in attempts:
            found = self._probabilities(x, cells, accurate, derivatives, precise)
            value = np.einsum("cb,cb->b", weights, np.where(weights > 0, found.logs, 0))
            if counts.chain is None:
                break
            logs = found.finite_logs if derivatives else found.logs
            forward = counts.chain.forward(samples, logs, found.extreme)
            value += forward.loglike
            if accurate is used or forward.lowest_step > np.log(_SMALL_STEP):
                break
        value[np.isnan(value)] = -np.inf
        if not derivatives:
            return Evaluation(value, value[:0], value[:0])
        scores = found.scores(self.layout.size)
        hessian = -nodes.gram(scores * weights, scores)
        if counts.chain is not None:
            expected_counts, score_products = forward.smooth(scores)
            weights = weights + expected_counts
            hessian += score_products.transpose(1, 2, 0)
        hessian += found.scaled.hessian(weights / found.scaled.value, self.layout.size)
        score = np.einsum("kcb,cb->bk", scores, weights)
        return Evaluation(
            value, score, np.ascontiguousarray(hessian.transpose(2, 0, 1))
        )

    def _probabilities(
        self, x: Array, cells: Cells, accurate: Array, derivatives: bool, precise: bool
    ) -> CellProbabilities:
        """Evaluate the cells' mixtures at b points.

        `accurate`, shape (cells, b), flags the cells that may be recomputed in logs if
        they are improbable. That is done for all of them if `precise` or if a margin
        has thin tails, and otherwise for far jumps alone.
        """
        blocks = self.layout.blocks(x, derivatives)
        weights, terms = cells.weights(blocks), cells.terms(blocks)
        weights.value[weights.value < NOISE] = 0
        mixed = nodes.mixture(weights, terms, len(cells.possible))
        log_scale: Array | float = 0.0
        if self._may_use_logs(cells, precise):
            threshold = SMALL
            if self.thin_tails and self._numerical_copula:
                threshold *= _NUMERICAL_COPULA_FACTOR
            small = (mixed.value < threshold) | cells.needs_logs
            small &= (
                accurate & cells.has_logs & (precise or self.thin_tails or cells.far)
            )
            if small.any():
                terms, log_scale = _rescale(cells, blocks, weights, terms, small)
                mixed = nodes.mixture(weights, terms, len(cells.possible))
        possible = mixed.value > NOISE
        mixed.value = np.where(possible, mixed.value, _ALMOST_ZERO)
        logs = np.where(
            possible, np.minimum(np.log(mixed.value) + log_scale, 0), -np.inf
        )
        return CellProbabilities(mixed, logs, bool(np.min(log_scale) < _EXTREME_LOG))


def _rescale(
    cells: Cells, blocks: Blocks, weights: Node, terms: Node, small: Array
) -> tuple[Node, Array]:
    """Recompute the terms of the `small` cells from their logs.

    As in the log-sum-exp trick, each such cell's terms are divided by its largest
    ``weight * term``. This returns the terms of all cells, and the (cells, b) logs of
    the divisors, which are 0 for the other cells.
    """
    outcomes, size = cells.possible.shape
    subset = np.flatnonzero(small.any(axis=1))
    log_terms = cells.log_terms(blocks, subset)
    shape = outcomes, len(subset), small.shape[1]
    logs = log_terms.value.reshape(shape)
    shares = np.broadcast_to(
        weights.value.reshape(outcomes, -1, shape[2]), (outcomes, size, shape[2])
    )[:, subset]
    positive = cells.possible[:, subset, None] & small[subset] & (logs > -FAR / 2)
    log_products = np.where(
        positive & (shares > 0), logs + np.log(shares.clip(NOISE)), -np.inf
    )
    log_scale = np.zeros(small.shape)
    log_scale[subset] = np.nan_to_num(log_products.max(axis=0), neginf=0)
    # A term whose weight is 0 can exceed the divisor by any factor, so it is capped.
    scaled = np.exp(np.minimum(logs - log_scale[subset], 100)) * positive
    scaled = scaled.reshape(log_terms.value.shape)
    exact = nodes.apply(scaled, [log_terms], [scaled], {(0, 0): scaled})

    index = np.zeros((outcomes, size), dtype=int)
    index[:, subset] = np.arange(len(scaled)).reshape(shape[:2])
    # An impossible cell keeps its plain terms, whose derivatives lead off the bound.
    replaced = np.zeros_like(small)
    replaced[subset] = positive.any(axis=0)
    flags = np.tile(replaced, (outcomes, 1))
    in_place = LinearMap(index.ravel(), flags.max(axis=1), len(scaled))(exact)
    return nodes.add([terms, in_place], [~flags, flags]), log_scale
