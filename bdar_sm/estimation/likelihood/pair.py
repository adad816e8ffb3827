"""The likelihood of the bivariate DAR(p) model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.copulas.coupling import (
    Common,
    Coupling,
    Dependent,
    Independent,
)
from bdar_sm.distributions.copulas.family import Family
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import (
    PairMechanism,
    Persistence,
    SeriesMechanism,
    series_mechanism,
)
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.gaps.listed import Completions
from bdar_sm.estimation.gaps.lumped import Lumped
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import (
    ANY,
    Contexts,
    TransitionCounts,
    before_absorption,
    count_by_sample,
    covariate_patterns,
    next_seen,
    state_frequencies,
)
from bdar_sm.estimation.likelihood.pair_cells import Moves, PairCells, PairParts
from bdar_sm.estimation.optimize.restarts import Restarter
from bdar_sm.estimation.starts import local_starts, pair_starts, series_starts
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.lagged_pair import LaggedPairKernel, pair_kernel
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Rows

# A gap's terms that are too small for plain arithmetic are computed in logs, unless
# there are more than this many terms.
_MOST_LOGS = 1000


class Variant(NamedTuple):
    """How one of the paper's models ties the innovations and the mechanisms."""

    innovation: type[Coupling]
    mechanism: type[Coupling]
    description: str

    def couplings(self, copulas: Sequence[Family]) -> tuple[Coupling, Coupling]:
        """Return the couplings of the innovations and of the mechanisms."""
        return (
            self.innovation("innovation", copulas[0]),
            self.mechanism("mechanism", copulas[1]),
        )


VARIANTS = {
    1: Variant(Independent, Independent, "independent series"),
    2: Variant(Dependent, Common, "one common mechanism, dependent innovations"),
    3: Variant(Dependent, Independent, "independent mechanisms, dependent innovations"),
    4: Variant(Independent, Dependent, "dependent mechanisms, independent innovations"),
    5: Variant(Dependent, Dependent, "dependent mechanisms and innovations"),
}


class PairLikelihood(Likelihood):
    """Two series that each repeat one of their last `order` values, or draw anew."""

    def __init__(
        self,
        draws: Sequence[Draws],
        variant: Variant,
        copulas: Sequence[Family],
        *,
        order: int = 1,
        equal_phi: bool = False,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        self.order = self.lags = order
        if equal_phi or variant.mechanism.common:
            series = [series_mechanism("", order, persistence)] * len(draws)
        else:
            names = (d.margin.support.series for d in draws)
            series = [series_mechanism(name, order, persistence) for name in names]
        innovation, mechanism = variant.couplings(copulas)
        if innovation.copula:  # whose derivatives in the far tails are numerical
            self.lowest_log_probability = -3e7
        self.parts = PairParts(draws, innovation, PairMechanism(series, mechanism))
        phis = [part for own in series for part in own.parts]
        super().__init__(draws, [*phis, *self.parts.couplings], shrinkage)

    @property
    def series_parameters(self) -> list[Array]:
        return [
            self.layout.flags([draws.margin, draws, *own.parts])
            for draws, own in zip(self.draws, self.parts.mechanism.series, strict=True)
        ]

    @property
    def lists_gaps(self) -> bool:
        return self.order > 1 or any(draws.reads_last for draws in self.draws)

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        series = self.parts.mechanism.series
        return super().regressions + [(own.persistence, 1) for own in series]

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, place = super().hold(fixed), self.layout.names.index
        mechanism = self.parts.mechanism
        for own in self.confounded:
            slopes = self._own_lags(own)
            # An own lag that the user has fixed at 0 leaves the stays to phi.
            if any(fixed[place(name)] == 0 for name in slopes):
                continue
            # Until it is absorbed, a series with two states has no other past.
            lags = list(map(place, own.lag_names))
            held = lags[:1] if slopes else lags
            fixed[held] = np.nan_to_num(fixed[held])
            # A series that always draws leaves the mechanisms' copula nothing to tie.
            if (fixed[lags] == 0).all() and (copula := mechanism.coupling.copula):
                j = self.layout.places[mechanism.coupling].start
                fixed[j] = np.nan_to_num(fixed[j], nan=copula.independence)
        return fixed

    def _own_lags(self, own: SeriesMechanism) -> list[str]:
        """Name the own lags' slopes of the series with this mechanism."""
        return [
            margin.own_lag_parameters(i)[-1]
            for i, margin in enumerate(self.margins)
            if self.parts.mechanism.series[i] is own and not self.draws[i].one_way
        ]

    @property
    def confounded(self) -> list[SeriesMechanism]:
        """The constant mechanisms whose first phi says the same as the margins.

        A series with two states has two chances of a move, which its threshold and its
        own lag already set. If one state absorbs, the margin alone sets the one chance.
        """
        series = self.parts.mechanism.series
        needed = {
            own
            for i, (own, d) in enumerate(zip(series, self.draws, strict=True))
            if not (d.one_way or (d.margin.binary and i in d.margin.lagged_series))
        }
        return [z for z in dict.fromkeys(series) if z not in needed and z.constant]

    def kernel(self, x: Array) -> PairKernel | LaggedPairKernel:
        return pair_kernel(
            self.draws,
            self.layout.split(x),
            self.parts.innovation,
            self.parts.mechanism,
        )

    def nest(self, inner: PairLikelihood) -> Nesting:
        nesting = Nesting()
        for large, small in zip(self.draws, inner.draws, strict=True):
            nesting |= large.nest(small)
        nesting |= self.parts.innovation.nest(inner.parts.innovation)
        nesting |= self.parts.mechanism.nest(inner.parts.mechanism)
        if inner.layout.copulas:
            return nesting
        # On its own, a DAR(1) with two states is a dynamic logit in its own lag.
        absorbed: dict[str, Absorption] = {}
        for i, phi in enumerate(self.parts.mechanism.series):
            if phi in self.confounded:
                own = absorbed.setdefault(phi.lag_names[0], Absorption([], []))
                own.free.extend(self.margins[i].own_lag_parameters(i))
                own.zero.extend(inner.margins[i].slope_names)
        return nesting | Nesting(absorbed=absorbed)

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        return self.kernel(x).filter(codes, rows, rows.offsets[units] + lengths - 1)

    def start(self, counts: TransitionCounts) -> Array:
        return pair_starts.moments(self.parts, self.layout, counts, self.shrinkage)

    @property
    def restarters(self) -> Sequence[Restarter]:
        parts, layout = self.parts, self.layout
        from_moments = partial(pair_starts.from_moments, parts, layout)
        phis = parts.mechanism.persistence
        found = [
            restarter
            for i, (draws, phi) in enumerate(zip(self.draws, phis, strict=True))
            for restarter in local_starts.restarters(
                draws, layout.coordinates[phi], layout, i
            )
        ]
        if not layout.coefficients.any():
            if not found:
                return [from_moments]
            from_best = partial(pair_starts.from_best, parts, layout, False)
            return found + [from_best] * bool(layout.copulas)
        for i, margin in enumerate(self.margins):
            found += series_starts.restarters(margin, phis, layout, i)
        if layout.copulas:
            # These two options have the most maxima.
            varying = not all(phi.constant for phi in parts.mechanism.persistence)
            patient = self.feedback or varying
            found.append(partial(pair_starts.from_best, parts, layout, patient))
            found += [from_moments] * patient
        return found

    def count_transitions(
        self, codes: Array, rows: Rows, ranges: Array | None = None
    ) -> TransitionCounts:
        series = np.ascontiguousarray(np.moveaxis(codes, -1, 0))
        p, direct = self.order, np.ones(codes.shape[:2], dtype=bool)
        direct[:, rows.heads(p)], chained = False, None
        if series.min() == MISSING:
            whole = (series != MISSING).all(axis=0)
            known = np.all(
                [np.roll(whole, lag, axis=1) for lag in range(p + 1)], axis=0
            )
            pending = next_seen((series != MISSING).any(axis=0), rows) >= 0
            chained, direct = direct & pending & ~known, direct & known
        patterns, pattern = covariate_patterns(rows.covariates)

        # One unit without gaps needs no mask, which would cost as much as the counting.
        unbroken = chained is None and len(rows.offsets) == 2
        window = [
            [
                side.ravel() if unbroken else side[direct[:, p:]]
                for side in series[:, :, p - lag : len(rows) - lag]
            ]
            for lag in range(p + 1)
        ]
        counted = len(window[0][0])
        columns = self._columns(
            window,
            np.broadcast_to(pattern, direct.shape)[direct]
            if patterns.varying
            else None,
        )
        gaps: Completions | Lumped | None = None
        if chained is not None and chained.any():
            if self.lists_gaps:
                gaps = Completions(codes, chained, p, self.margins, ranges)
                where = pattern[gaps.row] if patterns.varying else None
                more = self._columns(gaps.values, where)
            else:
                gaps = Lumped(series, chained, rows)
                _, value, keep, draw = gaps.edges
                more = [*value, *keep, *draw, pattern[gaps.row * patterns.varying]]
            columns = list(map(np.concatenate, zip(columns, more, strict=True)))
        kinds, place = unique_rows(columns)

        k = len(series)
        value, keep, draw = np.reshape(kinds[: 3 * k], (3, k, -1))
        previous = np.array(kinds[3 * k + 1 :] or 0 * value)
        contexts = Contexts.of(self.draws, patterns, kinds[3 * k], previous)
        moves = Moves(value, keep, draw.astype(bool))
        counts = TransitionCounts(
            PairCells(self.parts, moves, contexts),
            count_by_sample(place[:counted], direct, len(contexts.place)),
            direct,
            place[:counted],
            [
                state_frequencies(before_absorption(draws, side, rows), rows)
                for draws, side in zip(self.draws, series, strict=True)
            ],
        )
        if gaps is not None:
            counts.chained = chained
            counts.chain = gaps.chain(place[counted:], self.layout.size)
            hidden = ~counts.weights.any(axis=1, keepdims=True)
            if hidden.sum() > _MOST_LOGS and any(draws.local for draws in self.draws):
                counts.cells.has_logs, counts.cells.rough_gaps = ~hidden, True
        if isinstance(gaps, Completions):
            counts.hidden = gaps.hidden_counts(rows.covariates.exog, self.layout.size)
            counts.recount = partial(self.count_transitions, codes, rows)
        counts.flag_far_jumps(self.draws)
        return counts

    def _columns(self, window: Any, pattern: Array | None) -> list[Array]:
        """Return what tells cells apart: `Moves`, covariates and any last states.

        `window` holds the codes by lag, from 0, and then by series.
        """
        value, keep, draw, previous = [], [], [], []
        for draws, new, old, *older in zip(self.draws, *window, strict=True):
            stays, drawn = new == old, np.ones(len(new), dtype=bool)
            lags = stays
            for bit, earlier in enumerate(older, start=1):
                lags = lags | (earlier == new).astype(np.int16) << bit
            if len(draws.absorbing):
                # Such a series stays whatever its source, and cannot move at all.
                absorbed = draws.absorbed(old)
                new, drawn = np.where(absorbed, ANY, new), stays | ~absorbed
                lags = np.where(absorbed, stays * (2**self.order - 1), lags)
            value.append(new)
            keep.append(lags)
            draw.append(drawn)
            previous.append(old)
        if not self.feedback:
            local = [draws.local for draws in self.draws]
            previous = (
                [z * flag for z, flag in zip(previous, local, strict=True)]
                if any(local)
                else []
            )
        pattern = np.zeros(len(value[0]), dtype=bool) if pattern is None else pattern
        return [*value, *keep, *draw, pattern, *previous]
