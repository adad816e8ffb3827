"""The likelihood of one series: the DAR(p) and NDARMA(p, q) models.

In the NDARMA(p, q) model of Jacobs and Lewis (1983), each value is a copy of one
*source*, which a mechanism picks at random::

    X_t = X_{t-i}   with probability phi_i,  i = 1, ..., p
    X_t = e_{t-j}   with probability psi_j,  j = 0, ..., q

The innovations e_t are independent draws from the margin. With q = 0 this is the
DAR(p), whose transition probability is::

    P(X_t = x | past) = sum_i phi_i 1{X_{t-i} = x} + psi_0 P(e_t = x)

In a DAR the margin and the phi may depend on covariates, and the draws on the last
state. With q > 0 the past innovations are hidden, so every row is a step of a hidden
Markov chain; see `gaps.ndarma_states`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.derivatives import LinearMap, Node
from bdar_sm.distributions.margins.draws import Blocks, Draws
from bdar_sm.distributions.mechanism import (
    LagShares,
    LagWeights,
    Persistence,
    SeriesMechanism,
)
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.gaps.forward import Chain
from bdar_sm.estimation.gaps.ndarma_states import NDARMAGaps
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.cells import ANY, Cells, Moves
from bdar_sm.estimation.likelihood.counting import TransitionCounts, choose_gap_model
from bdar_sm.estimation.optimize.objective import Restarter
from bdar_sm.estimation.starts import moments, series_starts
from bdar_sm.kernels.dar import series_kernel
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.ndarma_start import Start
from bdar_sm.kernels.rows import Covariates, Rows


class SingleLikelihood(Likelihood):
    """One series that repeats a recent value or innovation, or draws a new one.

    Parameters
    ----------
    draws : Draws
        The law of the draws. If q > 0, it has no covariates and ignores the last state.
    p, q : int
        The numbers of past values and of past innovations that can be repeated.
    persistence : sequence of Regressor
        The covariates of the probability of repeating a value, if q is 0.
    shrinkage : float
    """

    def __init__(
        self,
        draws: Draws,
        p: int,
        q: int = 0,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        self.order, self.q = max(p, int(draws.reads_last)), q
        self.lags = self.order + q
        self.mechanism: SeriesMechanism = (
            LagShares(Persistence(draws.margin.support.series, persistence), p)
            if persistence
            else LagWeights(p, q)
        )
        self._mechanisms = [self.mechanism]
        self.gap_model = choose_gap_model([draws], self.order, not persistence)
        super().__init__([draws], self.mechanism.parts, shrinkage)

    def nest(self, inner: SingleLikelihood) -> Nesting:
        nesting = self.draws[0].nest(inner.draws[0])
        nesting |= self.mechanism.nest(inner.mechanism)
        if not (self._confounded and self.feedback):
            return nesting
        # A DAR(1) with two states is a dynamic logit in its own lag. So the threshold
        # and that slope stand in for the smaller model's phi.
        free = self.margins[0].own_lag_parameters(0)
        absorbed = {"phi.L1": Absorption(free, inner.margins[0].slope_names)}
        return nesting | Nesting(absorbed=absorbed)

    def kernel(self, x: Array) -> Kernel:
        return series_kernel(self.draws[0], self.layout.split(x), self.mechanism)

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        if self.gap_model is not NDARMAGaps:
            return super().filter(x, codes, rows, units, lengths)
        kernel, ends = self.kernel(x), rows.offsets[units] + lengths
        # The last values alone give the state, at a unit's start or in a DAR without a
        # gap among them. Elsewhere it takes the forward algorithm.
        recent = codes[ends[:, None] + np.arange(-self.order, 0)].astype(int)
        complete = (recent != MISSING).all(axis=(1, 2))
        simple = (lengths == self.order) | (complete & (self.q == 0))
        known = kernel.initial_state(recent[simple])
        known = known._replace(origin=np.flatnonzero(simple)[known.origin])
        if simple.all():
            return known
        hidden = self._filter_hidden(x, codes, rows, ends[~simple] - 1)
        hidden = hidden._replace(origin=np.flatnonzero(~simple)[hidden.origin])
        return FilteredState.merge([known, hidden])

    def _filter_hidden(
        self, x: Array, codes: Array, rows: Rows, last_rows: Array
    ) -> FilteredState:
        """Return the distribution of the hidden state after some chained rows."""
        counts, gaps = self._count(codes[None], rows, to_end=True)
        assert isinstance(gaps, NDARMAGaps)
        assert isinstance(counts.chain, Chain)
        found = self._probabilities(x[None], counts.cells, counts.used, False, True)
        forward = counts.chain.forward(
            np.zeros(1, dtype=int), found.finite_logs, found.extreme
        )
        steps = np.cumsum(gaps.chained[0])[last_rows] - 1
        probabilities = forward.filtered[0, steps]
        origin, state = np.nonzero(probabilities)
        states = gaps.states_after(steps)[origin, state]
        return FilteredState(origin, states, probabilities[origin, state])

    def start(self, counts: TransitionCounts) -> Array:
        phi, draws = moments.series_moments(self.draws[0], counts, 0, self.shrinkage)
        return np.hstack([draws, self.mechanism.start(phi)])

    @property
    def restarters(self) -> Sequence[Restarter]:
        return series_starts.single_restarters(
            self.draws[0], self.mechanism, self.layout
        )

    def _moves(self, draws: Draws, window: Sequence[Array]) -> Moves:
        moves = Moves.observed(window, self.mechanism.p)
        if not draws.reads_last:
            return moves
        # A series in an absorbing state stays under every outcome, and cannot move.
        last, every_source = window[1], 2**self.mechanism.size - 1
        absorbed = draws.absorbed(last)
        keep = np.where(absorbed, (moves.value == last) * every_source, moves.keep)
        return moves._replace(keep=keep, draw=~absorbed, last=last)

    def _make_cells(
        self, moves: Moves, patterns: Covariates, pattern: Array, start: Start | None
    ) -> SingleCells:
        return SingleCells(
            self.draws[0], self.mechanism, moves, patterns, pattern, start
        )


class SingleCells(Cells):
    """The cells of one series, whose mixture has an outcome for each source.

    The term of a source is 1 if it yields the value with certainty, and
    ``F(value) - F(value - 1)`` if a draw with the cdf F must equal the value.

    Each initial state of an NDARMA's `start` is a further cell, after the others. Its
    term is the state's probability under every outcome, so the mixture leaves it as is.
    """

    def __init__(
        self,
        draws: Draws,
        mechanism: SeriesMechanism,
        moves: Moves,
        patterns: Covariates,
        pattern: Array,
        start: Start | None,
    ) -> None:
        self._draws, self._mechanism, self._start = draws, mechanism, start
        n_transitions, sources = len(pattern), mechanism.size
        if start is not None:
            padding = 0, len(start.states)
            moves = Moves(*(np.pad(field, [(0, 0), padding]) for field in moves))
            pattern = np.pad(pattern, padding)
        super().__init__([draws], moves, patterns, pattern)
        value, keep, draw, unseen, last = (field[0] for field in moves)
        self._value = value.clip(draws.margin.bottom)

        # The new draw is the last source. It is certain to fit if any value will do.
        new_draw, source = draw * 2 ** (sources - 1), np.arange(sources)[:, None]
        certain = (keep | new_draw * (value == ANY)) >> source & 1
        self._drawn = (unseen | new_draw * (value != ANY)) >> source & 1
        initial_state = np.arange(self.size) - n_transitions
        is_initial = initial_state >= 0
        self.possible = ((certain | self._drawn) > 0) | is_initial
        self.has_logs = ~is_initial[:, None]

        # The cdf is evaluated once at each distinct point: below and at each cell's
        # value, and each of the first values on which a start conditions.
        exog = self.covariates.exog
        context = self.context if exog.shape[1] else 0 * self.context
        wanted = np.array([context, last if draws.local else 0 * last, self._value])
        if start is not None:
            wanted = np.hstack([wanted, np.outer([0, 0, 1], start.values)])
        below = wanted - [[0], [0], [1]]
        (row, state, code), point = unique_rows(list(np.hstack([below, wanted])))
        self._cdf = draws.cdf_at(exog[row], state, code)
        of_cells, of_start = np.split(point.reshape(2, -1), [self.size], axis=1)
        self._start_pmf = LinearMap(of_start, np.array([[-1], [1]]), len(code))

        # Each term is a signed sum of three entries of the list (1, cdfs, start).
        constant = is_initial * (1 + len(code) + initial_state)
        self._terms = LinearMap(
            np.tile([constant, *(1 + of_cells)], sources),
            np.reshape([certain | is_initial, -self._drawn, self._drawn], (3, -1)),
            1 + len(code) + self.size - n_transitions,
        )

    def weights(self, blocks: Blocks) -> Node:
        design = self.covariates.persistence[self.context]
        return self._mechanism.weights(blocks, design)

    def terms(self, blocks: Blocks) -> Node:
        pieces = [self._cdf(blocks)]
        if self._start is not None:
            weights, pmf = blocks[self._mechanism.parts[0]], self._start_pmf(pieces[0])
            pieces.append(self._start.probabilities(weights, pmf))
        return self._terms(nodes.stack(pieces))

    def log_terms(self, blocks: Blocks, cells: Array) -> Node:
        design, last = self.covariates.exog[self.context[cells]], self.moves.last[0]
        logs = self._draws.log_pmf(blocks, design, last[cells], self._value[cells])
        index = np.tile(np.arange(len(cells)), self._mechanism.size)
        return LinearMap(index, self._drawn[:, cells].ravel(), len(cells))(logs)
