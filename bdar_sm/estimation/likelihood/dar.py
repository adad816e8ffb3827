"""The likelihood of a DAR(p) with covariates, or draws that read its last state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.gaps.listed import Completions
from bdar_sm.estimation.gaps.lumped import Lumped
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
from bdar_sm.estimation.likelihood.single import SingleLikelihood
from bdar_sm.estimation.likelihood.single_cells import SingleCells
from bdar_sm.estimation.optimize.restarts import Restarter
from bdar_sm.estimation.starts import local_starts, series_starts
from bdar_sm.kernels.dar import DARKernel
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Rows


def single_likelihood(
    draws: Draws,
    p: int,
    q: int = 0,
    persistence: Sequence[Regressor] = (),
    shrinkage: float = 0.0,
) -> SingleLikelihood:
    """Return the likelihood of one series; only a DAR may have draws that vary."""
    varies = draws.reads_last or draws.margin.covariates or persistence
    return (DARLikelihood if varies else SingleLikelihood)(
        draws, p, q, persistence=persistence, shrinkage=shrinkage
    )


class DARLikelihood(SingleLikelihood):
    """One series that repeats a recent value, or draws from a law that varies."""

    @property
    def lists_gaps(self) -> bool:
        return self.order > 1 or self.draws[0].reads_last

    def kernel(self, x: Array) -> DARKernel:
        return DARKernel(self.draws, self.layout.split(x), self.mechanism)

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        return self.kernel(x).filter(codes, rows, rows.offsets[units] + lengths - 1)

    @property
    def _confounded(self) -> bool:
        """Whether the first lag's weight says the same as the margin, as in a pair."""
        (draws,), mechanism = self.draws, self.mechanism
        twice = draws.one_way or (draws.margin.binary and self.feedback)
        return twice and mechanism.constant and mechanism.p > 0

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, names = super().hold(fixed), self.layout.names
        if self._confounded:
            own_lag = self.margins[0].own_lag_parameters(0)[-1:]
            # An own lag that the user has fixed at 0 leaves the stays to phi.
            if self.draws[0].one_way or fixed[names.index(own_lag[0])] != 0:
                # Until it is absorbed, a series with two states has no other past.
                held = self.mechanism.lag_names[: None if self.draws[0].one_way else 1]
                places = list(map(names.index, held))
                fixed[places] = np.nan_to_num(fixed[places])
        return fixed

    def nest(self, inner: SingleLikelihood) -> Nesting:
        nesting = super().nest(inner)
        if not (self._confounded and self.feedback):
            return nesting
        free = self.margins[0].own_lag_parameters(0)
        absorbed = {"phi.L1": Absorption(free, inner.margins[0].slope_names)}
        return nesting | Nesting(absorbed=absorbed)

    @property
    def restarters(self) -> Sequence[Restarter]:
        (draws,), layout = self.draws, self.layout
        keeping: Any = self.mechanism.parts[0]
        place = layout.coordinates[keeping]
        found = local_starts.restarters(draws, place, layout, 0)
        if layout.coefficients.any() and self.mechanism.p:
            found += series_starts.restarters(draws.margin, [keeping], layout, 0)
        return found + [self._other_weights] * self.mechanism.constant

    def count_transitions(
        self, codes: Array, rows: Rows, ranges: Array | None = None
    ) -> TransitionCounts:
        series, (draws,) = codes[:, :, 0], self.draws
        windows = [np.roll(series, lag, axis=1) for lag in range(self.order + 1)]
        live = (rows.depth >= self.order) & (next_seen(series != MISSING, rows) >= 0)
        direct = live & np.logical_and.reduce([z != MISSING for z in windows])
        chained = live & ~direct & (self.order > 0)
        patterns, pattern = covariate_patterns(rows.covariates)
        pattern = np.broadcast_to(pattern, len(rows))
        row = np.nonzero(direct)[1]
        columns = [*self._columns([z[direct] for z in windows]), pattern[row]]

        gaps: Completions | Lumped | None = None
        if chained.any():
            if self.lists_gaps:
                gaps = Completions(codes, chained, self.order, self.margins, ranges)
                more = self._columns(list(gaps.values[:, 0]))
            else:
                gaps = Lumped(series[None], chained, rows)
                value, keep, draw = (z[0] for z in gaps.edges[1:])
                free = value == ANY
                more = [value, keep + 2 * (draw & free), 2 * (draw & ~free), 0 * value]
            more.append(pattern[gaps.row])
            columns = list(map(np.concatenate, zip(columns, more, strict=True)))
        (value, keep, draw, last, which), place = unique_rows(columns)
        contexts = Contexts.of(self.draws, patterns, which, last[None])
        counts = TransitionCounts(
            SingleCells(draws, self.mechanism, value, keep, draw, None, contexts),
            count_by_sample(place[: len(row)], direct, len(value)),
            direct,
            place[: len(row)],
            [state_frequencies(before_absorption(draws, series, rows), rows)],
        )
        if gaps is not None:
            counts.chained = chained
            counts.chain = gaps.chain(place[len(row) :], self.layout.size)
        if isinstance(gaps, Completions):
            counts.hidden = gaps.hidden_counts(rows.covariates.exog, self.layout.size)
            counts.recount = partial(self.count_transitions, codes, rows)
        counts.flag_far_jumps(self.draws)
        return counts

    def _columns(self, window: Sequence[Array]) -> list[Array]:
        """Return the cells of some values, given the values at each lag before them.

        A cell is its value, its `keep` and `draw` bits, and any last state it reads.
        """
        (draws,), p, value = self.draws, self.mechanism.p, window[0]
        keep, draw = np.zeros(len(value), dtype=np.int64), np.full(len(value), 1 << p)
        for lag in range(p):
            keep |= (window[lag + 1] == value).astype(np.int64) << lag
        if not draws.reads_last:
            return [value, keep, draw, 0 * value]
        # A series in an absorbing state stays under every outcome, and cannot move.
        last = window[1]
        absorbed = draws.absorbed(last)
        keep = np.where(absorbed, (value == last) * (2 * draw - 1), keep)
        return [value, keep, draw * ~absorbed, last]
