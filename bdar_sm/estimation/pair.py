"""The likelihood of the bivariate DAR(1) model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.copula import Copula
from bdar_sm.distributions.coupling import Common, Dependent, Independent
from bdar_sm.distributions.margins import Support
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.distributions.parametric import MARGINS
from bdar_sm.distributions.parts import Regressor
from bdar_sm.estimation import pair_gaps, pair_starts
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
from bdar_sm.estimation.newton import SearchState
from bdar_sm.estimation.pair_cells import Moves, PairCells, PairParts
from bdar_sm.kernels.feedback import FeedbackKernel, with_lags
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates, Rows


class Variant(NamedTuple):
    """How one of the paper's models ties the innovations and the mechanisms."""

    innovation: type[Independent]
    mechanism: type[Independent]
    description: str


VARIANTS = {
    1: Variant(Independent, Independent, "independent series"),
    2: Variant(Dependent, Common, "one common mechanism, dependent innovations"),
    3: Variant(Dependent, Independent, "independent mechanisms, dependent innovations"),
    4: Variant(Independent, Dependent, "dependent mechanisms, independent innovations"),
    5: Variant(Dependent, Dependent, "dependent mechanisms and innovations"),
}


class PairLikelihood(Likelihood):
    """Two series that each keep their state or draw a new one."""

    order = 1

    def __init__(
        self,
        supports: Sequence[Support],
        margins: Sequence[str],
        variant: Variant,
        copulas: Sequence[Copula],
        *,
        equal_phi: bool = False,
        feedback: bool = False,
        exog: Sequence[Regressor] = (),
        persistence: Sequence[Regressor] = (),
    ) -> None:
        self.supports, self.feedback = supports, feedback
        self.sizes = [len(support.labels) for support in supports]
        covariates = [
            *exog,
            *(Regressor(f"{s.series}.L1") for s in supports if feedback),
        ]
        self.margins = [
            MARGINS[name](support, covariates)
            for name, support in zip(margins, supports, strict=True)
        ]
        if equal_phi or variant.mechanism is Common:
            phis = [Persistence("", persistence)] * 2
        else:
            phis = [Persistence(support.series, persistence) for support in supports]
        couplings = [
            Dependent(name, copula) if kind is Dependent else kind()
            for name, kind, copula in [
                ("delta_innovation", variant.innovation, copulas[0]),
                ("delta_mechanism", variant.mechanism, copulas[1]),
            ]
        ]
        self.parts = PairParts(self.margins, phis, *couplings)
        self.layout = Layout([*self.margins, *phis, *couplings])

    def kernel(self, x: Array) -> PairKernel:
        place, parts = self.layout.coordinates, self.parts
        return (FeedbackKernel if self.feedback else PairKernel)(
            [(part, x[place[part]]) for part in parts.margins],
            self.sizes,
            [(part, x[place[part]]) for part in parts.persistence],
            (parts.innovation, x[place[parts.innovation]]),
            (parts.mechanism, x[place[parts.mechanism]]),
        )

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        return self.kernel(x).filter(codes, rows, rows.offsets[units] + lengths - 1)

    def start(self, counts: TransitionCounts) -> Array:
        return pair_starts.moments(self.parts, self.layout, counts)

    def restarts(self, first: Array) -> tuple[Array, Array]:
        return pair_starts.restarts(self.parts, self.layout, first)

    def settled(
        self, counts: TransitionCounts, samples: Array, state: SearchState
    ) -> Array:
        return pair_starts.settled(self.parts, self.layout, counts, samples, state)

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
        whole = chained is None and len(rows.offsets) == 2
        now, last = (
            [side[:, 1:].ravel() if whole else side[direct] for side in sides]
            for sides in (series, before)
        )
        nothing = np.zeros(len(now[0]), dtype=bool)
        columns = [
            *now,
            *(a == b for a, b in zip(now, last, strict=True)),
            *[~nothing] * 2,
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

        (which, *previous), context = unique_rows(kinds[6:])
        covariates = patterns.at(which)
        if self.feedback:
            exog = with_lags(covariates.exog, np.transpose(previous), self.sizes)
            covariates = covariates._replace(exog=exog)
        moves = Moves(
            np.array(kinds[:2]), *np.array([kinds[2:4], kinds[4:6]], dtype=bool)
        )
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
    ) -> tuple[Array, pair_gaps.Side]:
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
        return pair_gaps.combine(*sides)


def _patterns(covariates: Covariates) -> tuple[Covariates, Array]:
    """Return the distinct rows of the covariates, and the place of each row."""
    if not covariates.varying:
        return Covariates.none(1), np.zeros(1, dtype=np.int8)
    table = np.ascontiguousarray(np.hstack(covariates))
    keys = table.view(f"V{table.strides[0]}").ravel()
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return covariates.at(first), place
