"""The model of many series: each one's own likelihood, and the sum over all pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.distributions.copulas.correlation import correlations
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import LagShares, Persistence
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.composite.pairwise import Pairwise
from bdar_sm.estimation.composite.pairwise_cells import PairwiseCells, SeriesKinds
from bdar_sm.estimation.composite.pairwise_terms import HeldMargins
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.dar import single_likelihood
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.kernels.rows import Covariates, Rows


@dataclass
class ManyCounts:
    """A batch of (b, rows, series) codes, counted for each stage when it asks.

    With `times`, shape (b, rows), there is one sample, whose rows are repeated.
    `void` flags the samples that lack a series, and so cannot be fitted.
    """

    likelihood: ManyLikelihood
    codes: Array
    rows: Rows
    times: Array | None = None
    void: Array | np.bool_ = np.False_

    @cached_property
    def series(self) -> list[TransitionCounts]:
        """Each series' own transitions, from its first value in each unit."""
        found = []
        for i, single in enumerate(self.likelihood.singles):
            seen = (self.codes[:, :, i] != MISSING).any(axis=0)
            rows, place = self.rows.from_first(seen)
            codes = self.codes[:, place, i : i + 1]
            counts = single.count_transitions(codes, self.likelihood.own_rows(i, rows))
            if self.times is not None:
                counts = counts.repeated(codes[0], rows, self.times[:, place])
            found.append(counts)
        return found

    @cached_property
    def pairs(self) -> PairwiseCells:
        """Each pair's complete transitions."""
        draws, mechanisms = self.likelihood.draws, self.likelihood.mechanisms
        kinds = [
            SeriesKinds(
                draws[i], mechanisms[i].persistence, self.codes[:, :, i], self.rows
            )
            for i in self.likelihood.moving
        ]
        return PairwiseCells(kinds, self.times)

    @property
    def chain(self) -> Any:
        """The hidden Markov chain of some series with gaps, if there is one."""
        return next((z.chain for z in self.series if z.chain is not None), None)

    def repeated(self, codes: Array, rows: Rows, times: Array) -> ManyCounts:
        """Return the counts of b samples that have each row so many `times`."""
        void = (times @ (codes != MISSING) == 0).any(axis=1)
        times = np.where(void[:, None], 1, times)
        return ManyCounts(self.likelihood, self.codes, rows, times, void)


class ManyLikelihood(Likelihood):
    """K series that each keep their state or draw anew, tied by Gaussian copulas.

    `structures` names that of the innovations' correlations and that of the
    mechanisms'; None is independence. The `singles` are the series' own likelihoods,
    whose parameters are among this one's in the same order. The `matrices` are of the
    `moving` series alone. There is no function of all the parameters to evaluate.
    """

    order = lags = 1
    staged = True

    def __init__(
        self,
        draws: Sequence[Draws],
        structures: Sequence[str | None],
        *,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        names = [own.margin.support.series for own in draws]
        self.constant = np.array([own.margin.constant for own in draws])
        self.moving: list[int] = np.flatnonzero(~self.constant).tolist()
        self.singles, self.mechanisms = [], []
        for own, name in zip(draws, names, strict=True):
            covariates, weight = (
                ((), 0) if own.margin.constant else (persistence, shrinkage)
            )
            self.singles.append(single_likelihood(own, 1, 0, covariates, weight))
            self.mechanisms.append(LagShares(Persistence(name, covariates), 1))
        self.matrices = [
            correlations(structure, subject, [names[i] for i in self.moving])
            for structure, subject in zip(
                structures, ("innovation", "mechanism"), strict=True
            )
        ]
        phis = [own.persistence for own in self.mechanisms]
        super().__init__(draws, [*phis, *self.matrices], shrinkage)
        self._own = [
            [own.margin, own, phi] for own, phi in zip(draws, phis, strict=True)
        ]
        # The correlations come last, among the parameters and among the coordinates.
        self.ties = sum(matrix.size for matrix in self.matrices)
        self.tie_parameters = slice(len(self.layout.names) - self.ties, None)
        self.tie_coordinates = slice(self.layout.size - self.ties, None)

    @cached_property
    def pairwise(self) -> Pairwise:
        """The second stage, if there are any `ties`."""
        return Pairwise(self.matrices, self.shrinkage)

    @property
    def series_parameters(self) -> list[Array]:
        return [self.layout.flags(parts) for parts in self._own]

    @cached_property
    def series_coordinates(self) -> list[Array]:
        """Where each series' coordinates lie; its own likelihood's start with these."""
        every, place = np.arange(self.layout.size), self.layout.coordinates
        return [np.concatenate([every[place[z]] for z in own]) for own in self._own]

    def own_rows(self, i: int, rows: Rows) -> Rows:
        """Return rows as series i sees them: a constant series has no covariates."""
        return (
            Rows(rows.offsets, Covariates.none(len(rows))) if self.constant[i] else rows
        )

    def joined(self, own: Sequence[Array]) -> Array:
        """Return (b, k) coordinates from the series' own, with no correlation."""
        x = np.zeros((len(own[0]), self.layout.size))
        for values, place, parts in zip(
            own, self.series_coordinates, self._own, strict=True
        ):
            x[:, place] = values[:, : len(place)]
            phi = self.layout.coordinates[parts[-1]]
            x[:, phi] = parts[-1].clip(x[:, phi])
        return x

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        return [
            *((self.margins[i], 0) for i in self.moving),
            *((self.mechanisms[i].persistence, 1) for i in self.moving),
        ]

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, places = super().hold(fixed), self.layout.places
        always_draws = np.zeros(len(self.singles), dtype=bool)
        for i, (single, own) in enumerate(
            zip(self.singles, self.series_parameters, strict=True)
        ):
            fixed[own] = single.hold(fixed[own])
            phi = self.mechanisms[i].persistence
            if self.constant[i]:
                fixed[places[phi]] = np.nan_to_num(fixed[places[phi]], nan=phi.upper[0])
            always_draws[i] = (
                single.draws[0].one_way and (fixed[places[phi]] == 0).all()
            )
        # A series that always draws leaves the mechanisms' copula nothing to tie.
        values = fixed[places[self.matrices[1]]]
        values[self.matrices[1].idle(always_draws[self.moving]) & np.isnan(values)] = 0
        return fixed

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        x, layout = x.copy(), self.layout
        for matrix in self.matrices:
            place, held = layout.coordinates[matrix], fixed[layout.places[matrix]]
            x[:, place] = matrix.aligned(x[:, place], reference[place], held)
        return x

    def nest(self, inner: ManyLikelihood) -> Nesting:
        nesting, held = Nesting(), self.hold()
        for large, small in zip(self.draws, inner.draws, strict=True):
            nesting |= large.nest(small)
        for outer, own in zip(self.mechanisms, inner.mechanisms, strict=True):
            nesting |= outer.nest(own)
        for matrix, other in zip(self.matrices, inner.matrices, strict=True):
            nesting |= matrix.nest(other)
            # Under a simpler structure, a correlation has no one value to be fixed at.
            pairs = zip(
                matrix.parameters, held[self.layout.places[matrix]], strict=True
            )
            nesting |= Nesting(values={p.name: z for p, z in pairs if other.size})
        return nesting

    def kernel(self, x: Array) -> ManyKernel:
        parts = self.layout.split(x)
        return ManyKernel(self.draws, parts, self.mechanisms, partial(self.valid, x))

    def valid(self, x: Array) -> Array:
        """Return both valid matrices at one vector of coordinates, shape (2, K, K)."""
        whole = np.tile(np.eye(len(self.singles)), (2, 1, 1))
        for matrix, part in zip(whole, self.matrices, strict=True):
            own = part.matrix(x[self.layout.coordinates[part]])
            matrix[np.ix_(self.moving, self.moving)] = own
        return whole

    def unknown(self, flags: Array) -> Array:
        """Flag both matrices' entries of constant series, or of flagged parameters."""
        whole = np.tile(~np.eye(len(self.singles), dtype=bool), (2, 1, 1))
        for matrix, part in zip(whole, self.matrices, strict=True):
            a, b = np.array(self.moving)[part.pairs]
            own = flags[self.layout.places[part]][part.factors].any(axis=0)
            matrix[a, b] = matrix[b, a] = own
        return whole

    def filter(
        self, x: Array, codes: Array, rows: Rows, units: Array, lengths: Array
    ) -> FilteredState:
        return self.kernel(x).filter(codes, rows, rows.offsets[units] + lengths - 1)

    def count_transitions(self, codes: Array, rows: Rows) -> Any:
        return ManyCounts(self, codes, rows)

    def held_margins(self, x: Array, counts: ManyCounts) -> HeldMargins:
        """Return what the second stage needs, given each sample's coordinates."""
        chances = counts.pairs.chances(self.layout.blocks(x, False))
        return HeldMargins(counts.pairs, chances, chances, self.pairwise.width)

    def start(self, counts: ManyCounts) -> Array:
        pairs = zip(self.singles, counts.series, strict=True)
        return self.joined([single.start(own) for single, own in pairs])
