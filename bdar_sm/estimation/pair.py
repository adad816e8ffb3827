"""The likelihood of the bivariate DAR(1) model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.coupling import Common, Coupling, Dependent, Independent
from bdar_sm.distributions.family import Family
from bdar_sm.distributions.margin import Margin, Support
from bdar_sm.distributions.mechanism import PairMechanism, Persistence
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation import pair_gaps, pair_starts, series_starts
from bdar_sm.estimation.counts import (
    NEVER,
    TransitionCounts,
    check_chain,
    count_by_sample,
    next_seen,
    split_by_sample,
    state_frequencies,
)
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.pair_cells import Moves, PairCells, PairParts
from bdar_sm.estimation.restarts import Restarter
from bdar_sm.kernels.feedback import FeedbackKernel, with_lags
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates, Rows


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
    """Two series that each keep their state or draw a new one."""

    order = lags = 1

    def __init__(
        self,
        supports: Sequence[Support],
        margins: Sequence[type[Margin]],
        variant: Variant,
        copulas: Sequence[Family],
        *,
        equal_phi: bool = False,
        feedback: bool = False,
        exog: Sequence[Regressor] = (),
        persistence: Sequence[Regressor] = (),
    ) -> None:
        self.supports = supports
        self.sizes = [len(support.labels) for support in supports]
        covariates = list(exog)
        if feedback:
            covariates += [
                Regressor(
                    f"{support.series}.L1",
                    centre=support.seen.mean() - (len(support.labels) - 1) / 2,
                    lag_of=i,
                )
                for i, support in enumerate(supports)
            ]
        self.margins = [
            margin.build(support, covariates)
            for margin, support in zip(margins, supports, strict=True)
        ]
        self.feedback = any(margin.lagged_series for margin in self.margins)
        if equal_phi or variant.mechanism.common:
            phis = [Persistence("", persistence)] * len(supports)
        else:
            phis = [Persistence(support.series, persistence) for support in supports]
        innovation, mechanism = variant.couplings(copulas)
        if innovation.copula:  # whose derivatives in the far tails are numerical
            self.lowest_log_probability = -3e7
        self.parts = PairParts(self.margins, innovation, PairMechanism(phis, mechanism))
        self.layout = Layout([*self.margins, *phis, *self.parts.couplings])

    @property
    def series_parameters(self) -> list[Array]:
        phis = self.parts.mechanism.persistence
        return list(map(self.layout.flags, zip(self.margins, phis, strict=True)))

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        return super().regressions + [(p, 1) for p in self.parts.mechanism.persistence]

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, places = super().hold(fixed), self.layout.places
        mechanism = self.parts.mechanism
        for phi in self.confounded:
            # An own lag that the user has fixed at 0 leaves the stays to phi.
            if any(
                fixed[self.layout.names.index(name)] == 0
                for name in self._own_lags(phi)
            ):
                continue
            i = places[phi].start
            fixed[i] = np.nan_to_num(fixed[i])
            # A series that always draws leaves the mechanisms' copula nothing to tie.
            if fixed[i] == 0 and (copula := mechanism.coupling.copula):
                j = places[mechanism.coupling].start
                fixed[j] = np.nan_to_num(fixed[j], nan=copula.independence)
        return fixed

    def _own_lags(self, phi: Persistence) -> list[str]:
        """Return the names of the own lags' slopes of the series that have this phi."""
        return [
            margin.own_lag_parameters(i)[-1]
            for i, margin in enumerate(self.margins)
            if self.parts.mechanism.persistence[i] is phi
        ]

    @property
    def confounded(self) -> list[Persistence]:
        """The constant phis that say the same as their series' own lags.

        A series with two states has two chances of a move, which its threshold and its
        own lag already set.
        """
        phis = self.parts.mechanism.persistence
        needed = {
            phi
            for i, (phi, margin) in enumerate(zip(phis, self.margins, strict=True))
            if not (margin.binary and i in margin.lagged_series)
        }
        return [p for p in dict.fromkeys(phis) if p not in needed and p.constant]

    def kernel(self, x: Array) -> PairKernel:
        by_part = self.layout.split(x)
        return (FeedbackKernel if self.feedback else PairKernel)(
            [(margin, by_part[margin]) for margin in self.margins],
            self.sizes,
            self.parts.innovation,
            self.parts.mechanism,
            by_part,
        )

    def nest(self, inner: PairLikelihood) -> Nesting:
        nesting = Nesting()
        for large, small in zip(self.margins, inner.margins, strict=True):
            nesting |= large.nest(small)
        nesting |= self.parts.innovation.nest(inner.parts.innovation)
        nesting |= self.parts.mechanism.nest(inner.parts.mechanism)
        if inner.layout.copulas:
            return nesting
        # On its own, a DAR(1) with two states is a dynamic logit in its own lag.
        absorbed: dict[str, Absorption] = {}
        for i, phi in enumerate(self.parts.mechanism.persistence):
            if phi in self.confounded:
                own = absorbed.setdefault(phi.parameters[0].name, Absorption([], []))
                own.free.extend(self.margins[i].own_lag_parameters(i))
                own.zero.extend(inner.margins[i].slope_names)
        return nesting | Nesting(absorbed=absorbed)

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        return self.kernel(x).filter(codes, rows, rows.offsets[units] + lengths - 1)

    def start(self, counts: TransitionCounts) -> Array:
        return pair_starts.moments(self.parts, self.layout, counts)

    @property
    def restarters(self) -> Sequence[Restarter]:
        parts, layout = self.parts, self.layout
        from_moments = partial(pair_starts.from_moments, parts, layout)
        if not layout.coefficients.any():
            return [from_moments]
        found: list[Restarter] = [
            partial(series_starts.restarts, parts, layout, i)
            for i in range(len(self.margins))
        ]
        if layout.copulas:
            # These two options have the most maxima.
            varying = not all(phi.constant for phi in parts.mechanism.persistence)
            patient = self.feedback or varying
            found.append(partial(pair_starts.from_best, parts, layout, patient))
            found += [from_moments] * patient
        return found

    def count_transitions(self, codes: Array, rows: Rows) -> TransitionCounts:
        series = np.ascontiguousarray(np.moveaxis(codes, -1, 0))
        before = np.roll(series, 1, axis=2)
        direct = np.ones(codes.shape[:2], dtype=bool)
        direct[:, rows.offsets[:-1]] = False
        chained = None
        if series.min() == MISSING:
            known = (np.minimum(series, before) != MISSING).all(axis=0)
            pending = next_seen((series != MISSING).any(axis=0), rows) >= 0
            chained, direct = direct & pending & ~known, direct & known
        patterns, pattern = _patterns(rows.covariates)

        # One unit without gaps needs no mask, which would cost as much as the counting.
        unbroken = chained is None and len(rows.offsets) == 2
        now, last = (
            [side[:, 1:].ravel() if unbroken else side[direct] for side in sides]
            for sides in (series, before)
        )
        nothing = np.zeros(len(now[0]), dtype=bool)
        # A cell is its `Moves`, its row of covariates and any last states it reads.
        columns = [
            *now,
            *(a == b for a, b in zip(now, last, strict=True)),
            *[~nothing] * len(series),
            np.broadcast_to(pattern, direct.shape)[direct]
            if patterns.varying
            else nothing,
            *(last if self.feedback else []),
        ]
        if chained is not None and chained.any():
            valid, edges = self._edges(series, before, chained, rows)
            where = np.broadcast_to(pattern, direct.shape)[chained].repeat(
                valid.sum(axis=(1, 2))
            )
            more = [*edges.value, *edges.keep, *edges.draw, where, *edges.previous]
            columns = [
                np.concatenate(pair) for pair in zip(columns, more, strict=False)
            ]
        else:
            chained = None
        kinds, place = unique_rows(columns)

        k = len(series)
        (which, *previous), context = unique_rows(kinds[3 * k :])
        covariates = patterns.at(which)
        if self.feedback:
            exog = with_lags(covariates.exog, np.transpose(previous), self.sizes)
            covariates = covariates._replace(exog=exog)
        value, keep, draw = np.reshape(kinds[: 3 * k], (3, k, -1))
        moves = Moves(value, keep.astype(bool), draw.astype(bool))
        counted = place[: len(nothing)]
        counts = TransitionCounts(
            PairCells(self.parts, moves, context, covariates),
            count_by_sample(counted, direct, len(context)),
            direct,
            counted,
            [state_frequencies(side, rows) for side in series],
        )
        if chained is not None:
            steps = np.full(valid.shape, NEVER, dtype=np.int32)
            steps[valid] = place[len(nothing) :]
            readout = valid.shape[1] if self.feedback else 1
            counts.chained, counts.chain = (
                chained,
                split_by_sample(steps, chained, readout),
            )
        return counts

    def _edges(
        self, series: Array, before: Array, chained: Array, rows: Rows
    ) -> tuple[Array, pair_gaps.Edges]:
        """List the moves between hidden states in the rows that touch a gap."""
        sides = []
        for now, last, support in zip(series, before, self.supports, strict=True):
            if self.feedback:
                sides.append(
                    pair_gaps.listed(last[chained], now[chained], support.seen)
                )
            else:
                following = next_seen(now != MISSING, rows)
                target = np.where(
                    following < 0, MISSING, np.take_along_axis(now, following, 1)
                )
                sides.append(
                    pair_gaps.lumped(last[chained], now[chained], target[chained])
                )
        check_chain(
            chained.sum(axis=1).max(),
            math.prod(side.valid.shape[1] for side in sides),
            "Merge some states, use fewer rows with gaps, or leave out feedback.",
        )
        return pair_gaps.combine(sides)


def _patterns(covariates: Covariates) -> tuple[Covariates, Array]:
    """Return the distinct rows of the covariates, and the place of each row."""
    if not covariates.varying:
        return Covariates.none(1), np.zeros(1, dtype=np.int8)
    table = np.ascontiguousarray(np.hstack(covariates))
    keys = table.view(f"V{table.strides[0]}").ravel()
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return covariates.at(first), place
