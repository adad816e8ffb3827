"""The likelihood of the bivariate DAR(1) model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.distributions.coupling import Common, Coupling, Dependent, Independent
from bdar_sm.distributions.draws import Draws
from bdar_sm.distributions.family import Family
from bdar_sm.distributions.margin import Margin
from bdar_sm.distributions.mechanism import PairMechanism, Persistence
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation import local_starts, pair_starts, series_starts
from bdar_sm.estimation.counts import (
    ANY,
    Contexts,
    TransitionCounts,
    before_absorption,
    count_by_sample,
    covariate_patterns,
    next_seen,
    state_frequencies,
)
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.listed_gaps import Completions
from bdar_sm.estimation.lumped_gaps import Lumped
from bdar_sm.estimation.pair_cells import Moves, PairCells, PairParts
from bdar_sm.estimation.restarts import Restarter
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.pair_chain import PairChain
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
    """Two series that each keep their state or draw a new one."""

    order = lags = 1

    def __init__(
        self,
        draws: Sequence[Draws],
        variant: Variant,
        copulas: Sequence[Family],
        *,
        equal_phi: bool = False,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        if equal_phi or variant.mechanism.common:
            phis = [Persistence("", persistence)] * len(draws)
        else:
            phis = [Persistence(d.margin.support.series, persistence) for d in draws]
        innovation, mechanism = variant.couplings(copulas)
        if innovation.copula:  # whose derivatives in the far tails are numerical
            self.lowest_log_probability = -3e7
        self.parts = PairParts(draws, innovation, PairMechanism(phis, mechanism))
        super().__init__(draws, [*phis, *self.parts.couplings], shrinkage)

    @property
    def series_parameters(self) -> list[Array]:
        phis = self.parts.mechanism.persistence
        own = zip(self.margins, self.draws, phis, strict=True)
        return list(map(self.layout.flags, own))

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
            if self.parts.mechanism.persistence[i] is phi and not self.draws[i].one_way
        ]

    @property
    def confounded(self) -> list[Persistence]:
        """The constant phis that say the same as their series' own lags.

        A series with two states has two chances of a move, which its threshold and its
        own lag already set. If one state absorbs, the margin alone sets the one chance.
        """
        phis = self.parts.mechanism.persistence
        needed = {
            phi
            for i, (phi, d) in enumerate(zip(phis, self.draws, strict=True))
            if not (d.one_way or (d.margin.binary and i in d.margin.lagged_series))
        }
        return [p for p in dict.fromkeys(phis) if p not in needed and p.constant]

    def kernel(self, x: Array) -> PairKernel:
        chain = any(draws.reads_last for draws in self.draws)
        return (PairChain if chain else PairKernel)(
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
        return pair_starts.moments(self.parts, self.layout, counts, self.shrinkage)

    @property
    def restarters(self) -> Sequence[Restarter]:
        parts, layout = self.parts, self.layout
        from_moments = partial(pair_starts.from_moments, parts, layout)
        phis = parts.mechanism.persistence
        found: list[Restarter] = [
            partial(local_starts.restarts, draws, layout.coordinates[phi], layout, i)
            for i, (draws, phi) in enumerate(zip(self.draws, phis, strict=True))
            if draws.local
        ]
        if not layout.coefficients.any():
            if not found:
                return [from_moments]
            from_best = partial(pair_starts.from_best, parts, layout, False)
            return found + [from_best] * bool(layout.copulas)
        found += [
            partial(series_starts.restarts, self.margins[i], phis, layout, i)
            for i in range(len(phis))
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
        patterns, pattern = covariate_patterns(rows.covariates)

        # One unit without gaps needs no mask, which would cost as much as the counting.
        unbroken = chained is None and len(rows.offsets) == 2
        now, last = (
            [side[:, 1:].ravel() if unbroken else side[direct] for side in sides]
            for sides in (series, before)
        )
        counted = len(now[0])
        columns = self._columns(
            now,
            last,
            np.broadcast_to(pattern, direct.shape)[direct]
            if patterns.varying
            else None,
        )
        gaps: Completions | Lumped | None = None
        if chained is not None and chained.any():
            if any(draws.reads_last for draws in self.draws):
                gaps = Completions(codes, chained, 1, self.margins)
                where = pattern[gaps.row] if patterns.varying else None
                more = self._columns(gaps.values[0], gaps.values[1], where)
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
        moves = Moves(value, keep.astype(bool), draw.astype(bool))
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
        counts.flag_far_jumps(self.draws)
        return counts

    def _columns(
        self, now: Iterable[Array], last: Iterable[Array], pattern: Array | None
    ) -> list[Array]:
        """Return what tells cells apart: `Moves`, covariates and any last states."""
        value, keep, draw, previous = [], [], [], []
        for draws, new, old in zip(self.draws, now, last, strict=True):
            stays, drawn = new == old, np.ones(len(new), dtype=bool)
            if len(draws.absorbing):
                # Such a series stays whatever it draws, and cannot move at all.
                absorbed = draws.absorbed(old)
                new, drawn = np.where(absorbed, ANY, new), stays | ~absorbed
            value.append(new)
            keep.append(stays)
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
