"""The likelihood of the bivariate DAR(p) model.

Each series either repeats one of its last p values, or takes a new draw from its
margin. At order 1::

    X_t = a_t X_{t-1} + (1 - a_t) e_t,    P(a_t = 1) = phi_1
    Y_t = b_t Y_{t-1} + (1 - b_t) f_t,    P(b_t = 1) = phi_2

One coupling ties the innovations (e_t, f_t), and another the mechanisms (a_t, b_t). The
five `VARIANTS` are the choices of those two. `pair_cells` has the transition
probabilities.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.coupling import (
    Common,
    Coupling,
    Dependent,
    Independent,
)
from bdar_sm.distributions.copulas.family import Family
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.mechanism import PairMechanism, series_mechanism
from bdar_sm.distributions.nesting import Absorption, Nesting
from bdar_sm.distributions.regression import Regressor
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.cells import ANY, Moves
from bdar_sm.estimation.likelihood.counting import TransitionCounts, choose_gap_model
from bdar_sm.estimation.likelihood.pair_cells import PairCells, PairParts
from bdar_sm.estimation.optimize.objective import Restarter
from bdar_sm.estimation.starts import moments, pair_starts
from bdar_sm.kernels.lagged_pair import LaggedPairKernel, pair_kernel
from bdar_sm.kernels.ndarma_start import Start
from bdar_sm.kernels.pair import PairKernel
from bdar_sm.kernels.rows import Covariates


class Variant(NamedTuple):
    """How one of the paper's five models ties the innovations and the mechanisms."""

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
    """Two series that each repeat one of their last `order` values, or draw anew.

    Parameters
    ----------
    draws : sequence of Draws
        The law of each series' draws.
    variant : Variant
    copulas : sequence of Family
        Those of the innovations and of the mechanisms, used where the variant has one.
    order : int
    equal_phi : bool
        Whether both series have the same probabilities of repeating a value.
    persistence : sequence of Regressor
        The covariates of those probabilities.
    shrinkage : float
    """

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
            names = (law.margin.support.series for law in draws)
            series = [series_mechanism(name, order, persistence) for name in names]
        innovation, coupling = variant.couplings(copulas)
        if innovation.copula:
            # A copula's derivatives in the far tails are numerical, so rounding spoils
            # them sooner.
            self.lowest_log_probability = -3e7
        self.parts = PairParts(draws, innovation, PairMechanism(series, coupling))
        self._mechanisms = series
        self.gap_model = choose_gap_model(draws, order, not persistence)
        phis = [part for mechanism in series for part in mechanism.parts]
        super().__init__(draws, [*phis, *self.parts.couplings], shrinkage)

    @property
    def series_parameters(self) -> list[Array]:
        series = zip(self.draws, self.parts.mechanism.series, strict=True)
        return [
            self.layout.flags([draws.margin, draws, *mechanism.parts])
            for draws, mechanism in series
        ]

    def hold(self, fixed: Array | None = None) -> Array:
        fixed, coupling = super().hold(fixed), self.parts.mechanism.coupling
        for mechanism in self._held_mechanisms(fixed):
            # A series that always draws leaves the mechanisms' copula nothing to tie.
            phis = [self.layout.names.index(name) for name in mechanism.lag_names]
            if (fixed[phis] == 0).all() and (copula := coupling.copula):
                delta = self.layout.places[coupling].start
                fixed[delta] = np.nan_to_num(fixed[delta], nan=copula.independence)
        return fixed

    def nest(self, inner: PairLikelihood) -> Nesting:
        nesting = Nesting()
        for large, small in zip(self.draws, inner.draws, strict=True):
            nesting |= large.nest(small)
        nesting |= self.parts.innovation.nest(inner.parts.innovation)
        nesting |= self.parts.mechanism.nest(inner.parts.mechanism)
        if inner.layout.copulas:
            return nesting
        # On its own, a DAR(1) with two states is a dynamic logit in its own lag. So the
        # threshold and that slope stand in for the smaller model's phi.
        absorbed: dict[str, Absorption] = {}
        for i, mechanism in enumerate(self.parts.mechanism.series):
            if mechanism in self._confounded:
                entry = absorbed.setdefault(mechanism.lag_names[0], Absorption([], []))
                entry.free.extend(self.margins[i].own_lag_parameters(i))
                entry.zero.extend(inner.margins[i].slope_names)
        return nesting | Nesting(absorbed=absorbed)

    def kernel(self, x: Array) -> PairKernel | LaggedPairKernel:
        return pair_kernel(
            self.draws,
            self.layout.split(x),
            self.parts.innovation,
            self.parts.mechanism,
        )

    def start(self, counts: TransitionCounts) -> Array:
        return moments.pair_moments(self.parts, self.layout, counts, self.shrinkage)

    @property
    def restarters(self) -> Sequence[Restarter]:
        return pair_starts.pair_restarters(self.parts, self.layout, self.feedback)

    def _moves(self, draws: Draws, window: Sequence[Array]) -> Moves:
        moves, last = Moves.observed(window, self.order), window[1]
        if self.feedback or draws.local:
            moves = moves._replace(last=last)
        if not len(draws.absorbing):
            return moves
        # A series in an absorbing state stays whatever its source, and cannot move. So
        # its draw may be anything, and says nothing about the other series' draw.
        absorbed, stays = draws.absorbed(last), moves.value == last
        return moves._replace(
            value=np.where(absorbed, ANY, moves.value),
            keep=np.where(absorbed, stays * (2**self.order - 1), moves.keep),
            draw=stays | ~absorbed,
        )

    def _make_cells(
        self, moves: Moves, patterns: Covariates, pattern: Array, start: Start | None
    ) -> PairCells:
        return PairCells(self.parts, moves, patterns, pattern)
