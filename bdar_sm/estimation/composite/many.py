"""The model of many series: the likelihood of each, and the terms of all pairs.

The likelihood of all K series together would need a normal probability of dimension K
for each period. So the model is estimated from the single series and the pairs, each of
which follows a model that has an exact likelihood; see `two_stage`.
"""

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
from bdar_sm.estimation.composite.pairwise import HeldMargins, Pairwise
from bdar_sm.estimation.composite.pairwise_cells import PairwiseCells, SeriesKinds
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.single import SingleLikelihood
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.kernels.rows import Covariates, Rows


@dataclass
class ManyCounts:
    """A batch of samples, which each stage counts when it needs them.

    Attributes
    ----------
    likelihood : ManyLikelihood
    codes : ndarray, shape (b, rows, series)
    rows : Rows
    weights : ndarray, shape (b, rows), optional
        If given, `codes` holds one sample, and these are its rows' weights in each of b
        resamples.
    lacks_series : ndarray, shape (b,)
        Flags the resamples in which a series has no value, and that cannot be fitted.
    """

    likelihood: ManyLikelihood
    codes: Array
    rows: Rows
    weights: Array | None = None
    lacks_series: Array | np.bool_ = np.False_

    @cached_property
    def series(self) -> list[TransitionCounts]:
        """Each series' own transitions, from its first value in each unit."""
        found = []
        for i, single in enumerate(self.likelihood.singles):
            seen = (self.codes[:, :, i] != MISSING).any(axis=0)
            rows, place = self.rows.from_first(seen)
            codes = self.codes[:, place, i : i + 1]
            weights = None if self.weights is None else self.weights[:, place]
            if self.likelihood.constant[i]:  # such a series has no covariates
                rows = Rows(rows.offsets, Covariates.none(len(rows)))
            found.append(single.count(codes, rows, weights))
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
        return PairwiseCells(kinds, self.weights)

    @property
    def chain(self) -> Any:
        """The hidden Markov chain of some series with gaps, if there is one."""
        return next((c.chain for c in self.series if c.chain is not None), None)


class ManyLikelihood(Likelihood):
    """K series that each keep their state or draw anew, tied by Gaussian copulas.

    There is no function of all the parameters to evaluate. Each series' parameters come
    in the order that they have in its own likelihood, and the correlations come last.

    Parameters
    ----------
    draws : sequence of Draws
        The distribution of each series' innovations.
    structures : pair of str or None
        The structure of the innovations' correlations, and of the mechanisms'. None is
        independence.
    persistence : sequence of Regressor
        The covariates of each series' phi.
    shrinkage : float

    Attributes
    ----------
    singles : list of Likelihood
        The likelihood of each series alone.
    constant : ndarray
        Flags the series that have only one state. They have nothing to estimate.
    moving : list of int
        The positions of the series that are not `constant`. This depends on the model's
        states alone: a "moving" series may still never move in some sample.
    matrices : list of Correlations
        The correlations of the innovations and of the mechanisms, of the moving series.
    """

    order = lags = 1

    def __init__(
        self,
        draws: Sequence[Draws],
        structures: Sequence[str | None],
        *,
        persistence: Sequence[Regressor] = (),
        shrinkage: float = 0.0,
    ) -> None:
        names = [series.margin.support.series for series in draws]
        self.constant = np.array([series.margin.constant for series in draws])
        self.moving: list[int] = np.flatnonzero(~self.constant).tolist()
        self.singles, self.mechanisms = [], []
        for series, name in zip(draws, names, strict=True):
            constant = series.margin.constant
            covariates, weight = ((), 0) if constant else (persistence, shrinkage)
            self.singles.append(SingleLikelihood(series, 1, 0, covariates, weight))
            self.mechanisms.append(LagShares(Persistence(name, covariates), 1))
        self.matrices = [
            correlations(structure, subject, [names[i] for i in self.moving])
            for structure, subject in zip(
                structures, ("innovation", "mechanism"), strict=True
            )
        ]
        phis = [mechanism.persistence for mechanism in self.mechanisms]
        super().__init__(draws, [*phis, *self.matrices], shrinkage)
        self._series_parts = [
            [series.margin, series, phi]
            for series, phi in zip(draws, phis, strict=True)
        ]
        self.n_correlations = size = sum(matrix.size for matrix in self.matrices)
        self.correlation_parameters = slice(len(self.layout.names) - size, None)
        self.correlation_coordinates = slice(self.layout.size - size, None)

    @cached_property
    def pairwise(self) -> Pairwise:
        """The objective of the second stage, if there are any correlations."""
        return Pairwise(self.matrices, self.shrinkage)

    @property
    def series_parameters(self) -> list[Array]:
        return [self.layout.flags(parts) for parts in self._series_parts]

    @cached_property
    def series_coordinates(self) -> list[Array]:
        """Where each series' coordinates lie; its own likelihood has these first."""
        every, places = np.arange(self.layout.size), self.layout.coordinates
        return [
            np.concatenate([every[places[part]] for part in parts])
            for parts in self._series_parts
        ]

    def joined(self, by_series: Sequence[Array]) -> Array:
        """Return (b, k) coordinates from those of each series, with no correlation."""
        x = np.zeros((len(by_series[0]), self.layout.size))
        for values, columns, parts in zip(
            by_series, self.series_coordinates, self._series_parts, strict=True
        ):
            x[:, columns] = values[:, : len(columns)]
            phi, place = parts[-1], self.layout.coordinates[parts[-1]]
            x[:, place] = phi.clip(x[:, place])
        return x

    def in_order(self, by_series: Sequence[Array], of_correlations: Array) -> Array:
        """Join each series' values and the correlations', in the parameters' order."""
        flags = self.series_parameters
        flags.append(~np.any(flags, axis=0))
        places = np.concatenate(list(map(np.flatnonzero, flags)))
        values = np.concatenate([*by_series, of_correlations], axis=-1)
        return values[..., np.argsort(places)]

    @property
    def regressions(self) -> list[tuple[Margin | Persistence, int]]:
        return [
            *((self.margins[i], 0) for i in self.moving),
            *((self.mechanisms[i].persistence, 1) for i in self.moving),
        ]

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, places = super().hold(fixed), self.layout.places
        always_draws = np.zeros(len(self.singles), dtype=bool)
        for i, (single, flags) in enumerate(
            zip(self.singles, self.series_parameters, strict=True)
        ):
            fixed[flags] = single.hold(fixed[flags])
            phi = self.mechanisms[i].persistence
            if self.constant[i]:
                fixed[places[phi]] = np.nan_to_num(fixed[places[phi]], nan=phi.upper[0])
            always_draws[i] = (
                single.draws[0].one_way and (fixed[places[phi]] == 0).all()
            )
        # A series that always draws leaves the mechanisms' copula nothing to tie.
        values = fixed[places[self.matrices[1]]]
        values[
            self.matrices[1].only_in_pairs_with(always_draws[self.moving])
            & np.isnan(values)
        ] = 0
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
        for outer, mechanism in zip(self.mechanisms, inner.mechanisms, strict=True):
            nesting |= outer.nest(mechanism)
        for matrix, smaller in zip(self.matrices, inner.matrices, strict=True):
            nesting |= matrix.nest(smaller)
            if smaller.size:
                # Under a simpler structure, a correlation has no one value to be fixed
                # at, which NaN says. Those that the model holds keep their values.
                names = (parameter.name for parameter in matrix.parameters)
                values = held[self.layout.places[matrix]]
                nesting |= Nesting(values=dict(zip(names, values, strict=True)))
        return nesting

    def kernel(self, x: Array) -> ManyKernel:
        parts = self.layout.split(x)
        return ManyKernel(self.draws, parts, self.mechanisms, partial(self.valid, x))

    def valid(self, x: Array) -> Array:
        """Return both valid matrices at one vector of coordinates, shape (2, K, K)."""
        whole = np.tile(np.eye(len(self.singles)), (2, 1, 1))
        for matrix, part in zip(whole, self.matrices, strict=True):
            of_moving = part.matrix(x[self.layout.coordinates[part]])
            matrix[np.ix_(self.moving, self.moving)] = of_moving
        return whole

    def unknown(self, flags: Array) -> Array:
        """Flag the (2, K, K) correlations of constant series or flagged parameters."""
        whole = np.tile(~np.eye(len(self.singles), dtype=bool), (2, 1, 1))
        for matrix, part in zip(whole, self.matrices, strict=True):
            a, b = np.array(self.moving)[part.pairs]
            flagged = flags[self.layout.places[part]][part.factors].any(axis=0)
            matrix[a, b] = matrix[b, a] = flagged
        return whole

    def count(
        self,
        codes: Array,
        rows: Rows,
        weights: Array | None = None,
        *,
        ranges: Array | None = None,
    ) -> Any:
        """Return `ManyCounts`. With `weights`, `codes` must hold a single sample."""
        if weights is None:
            return ManyCounts(self, codes, rows)
        lacks_series = (weights @ (codes[0] != MISSING) == 0).any(axis=1)
        weights = np.where(lacks_series[:, None], 1, weights)
        return ManyCounts(self, codes, rows, weights, lacks_series)

    def held_margins(self, x: Array, counts: ManyCounts) -> HeldMargins:
        """Return what the second stage needs, given each sample's coordinates."""
        chances = counts.pairs.chances(self.layout.blocks(x, False))
        return HeldMargins(counts.pairs, chances, chances, self.pairwise.width)

    def start(self, counts: ManyCounts) -> Array:
        pairs = zip(self.singles, counts.series, strict=True)
        return self.joined([single.start(series) for single, series in pairs])
