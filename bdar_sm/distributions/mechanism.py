"""The random mechanisms that choose between repeating a value and drawing a new one.

In the DAR(p) and NDARMA(p, q) models of Jacobs and Lewis (1983), a series' value is
picked at random from its past values and its innovations::

    X[t] = X[t - i]  with probability phi_i,  i = 1, ..., p
    X[t] = e[t - j]  with probability psi_j,  j = 0, ..., q

The innovations e, or *draws*, come from the series' margin. The *mechanism* is the
random variable that makes the choice. Each period it has one *outcome*, which gives
every series a *source* for its value: a draw, or one of the lags.

`LagWeights` and `LagShares` are two parametrisations of one series' mechanism, and
`PairMechanism` joins two of those by a copula. A `design` has the shape (n,
covariates), with the covariates of persistence in each of n rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.copulas.coupling import Coupling
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Parameter, Part, Simplex
from bdar_sm.distributions.regression import (
    Regression,
    Regressor,
    regression_parameters,
)

# The source of a series that takes a draw. The other sources are the lags, from 1.
DRAW = 0
# Stationarity needs phi < 1.
_HIGHEST_PHI = 1 - 1e-12


class Persistence(Regression):
    """The probability phi of repeating a past value.

    Without covariates, phi is the parameter. With them it follows the binary regression
    ``logit(phi) = gamma[const] + design @ gamma``. An empty `series` name stands for a
    phi that all series share.
    """

    def __init__(self, series: str, covariates: Sequence[Regressor]) -> None:
        name = f"phi[{series}]" if series else "phi"
        plain = [Parameter(name, 0.0, _HIGHEST_PHI)]
        super().__init__(
            regression_parameters("gamma", series, covariates) if covariates else plain
        )
        self.covariates, self.constant = covariates, not covariates
        self._standardise(1, covariates, -1)

    def phi(self, x: Array, design: Array) -> Array:
        """Return phi in each row of a design, for one vector of coordinates."""
        if self.constant:
            return np.full(len(design), x[0])
        return special.expit(self.link.natural(x[0] + self.index(x, design)))

    def phi_at_centre(self, x: Array) -> Array:
        """Return phi at the covariates' centre, for (b, k) coordinates."""
        return x[:, 0] if self.constant else special.expit(self.link.natural(x[:, 0]))

    def renewal(self, block: Block, design: Array) -> Node:
        """Return ``1 - phi``, the probability of a draw; one point if constant."""
        if self.constant:
            return block.linear(np.full((1, 1), -1.0), 1.0)
        return nodes.expit(self.link.natural_node(block.linear(-self.columns(design))))

    def start(self, phi: Array) -> Array:
        """Return (b, k) coordinates with slopes of 0, for b values of phi."""
        x = np.zeros((len(phi), self.size))
        x[:, 0] = phi if self.constant else self.link.index(special.logit(phi))
        return x


class LagWeights(Simplex):
    """NDARMA's mechanism, with a constant probability for each outcome.

    The outcomes are the values at lags 1 to p, the innovations at lags 1 to q, and the
    new innovation, whose probability is implied.

    Parameters
    ----------
    p, q : int
    series : str, optional
        The name in the parameters' names, for one series among several; "" for weights
        that all share. None for the model of a single series.
    """

    constant = True

    def __init__(self, p: int, q: int, series: str | None = None) -> None:
        self.lag_names = [_name("phi", series, lag) for lag in range(p)]
        names = self.lag_names + [_name("psi", series, lag) for lag in range(q)]
        draw = f"draw[{series}]" if series else "draw"
        super().__init__(names, implied="psi.L0" if series is None else draw)
        # This `persistence` holds no parameter of the model. It tells code that
        # compares two models' covariates that there are none.
        self.p, self.q, self.persistence = p, q, Persistence("", ())
        # The parts that hold the parameters; the first sets the chance of a draw.
        self.parts: list[Part] = [self]
        # Under each outcome: the series' source, and the lag of any innovation taken.
        self.sources = np.r_[1 : p + 1, np.full(q + 1, DRAW)][None]
        self.draw_lags = np.r_[np.zeros(p, dtype=int), 1 : q + 1, 0]

    def weights(self, blocks: Mapping[Part, Block], design: Array) -> Node:
        """Return the outcomes' probabilities, with derivatives."""
        return blocks[self].linear(np.eye(self.size))

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return the outcomes' probabilities, shape (outcomes, rows)."""
        return np.broadcast_to(x[self][:, None], (self.size, len(design)))

    def phi_at_centre(self, x: Array) -> Array:
        """Return the total weight of the past values, for (b, k) coordinates."""
        return x[:, : self.p].sum(axis=1)

    def start(self, phi: Array) -> Array:
        """Return (b, k) coordinates that spread each of b weights phi over the lags.

        The weights fall geometrically with the lag, and a pure moving average starts
        with at most 0.4 on old innovations. These are rough guesses, and were not
        tuned.
        """
        shares = np.concatenate(
            [0.4 ** np.arange(self.p), 0.3 ** np.arange(1, self.q + 1)]
        )
        weights = np.minimum(phi, 1 if self.p else 0.4)[:, None] * shares
        return self.with_weights(weights / (shares.sum() or 1))

    def with_weights(self, weights: Array) -> Array:
        """Return the coordinates of (b, p + q) weights, by adding the implied one."""
        return np.column_stack([weights, 1 - weights.sum(axis=1)])

    def nest(self, inner: SeriesMechanism) -> Nesting:
        """Return the restriction that gives a lower order."""
        require_nested(
            inner.constant, "only the restricted one has covariates of persistence"
        )
        require_nested(
            inner.p <= self.p and inner.q <= self.q,
            "the restricted one has a higher order",
        )
        aliases = dict(zip(self.lag_names, inner.lag_names, strict=False))
        shared = {*aliases, *(p.name for p in inner.parts[0].parameters)}
        zeros = {p.name: 0.0 for p in self.parameters if p.name not in shared}
        return Nesting(bool(zeros), zeros, aliases)

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Prefer weight on newer innovations, among weights that fit equally well.

        The psi weights are not always identified. Much as for an ordinary moving
        average, shifting or reversing them can leave the likelihood the same.
        """
        mirrors = [partial(self._mirrored, lags) for lags in range(self.q, 0, -1)]
        return [*[self._shifted] * self.q, *mirrors]

    def _shifted(self, x: Array) -> Array:
        """If the new innovation has no weight, move each psi weight one lag forward."""
        moved = x.copy()
        moved[:, self.p :] = np.roll(x[:, self.p :], -1, axis=1)
        return np.where(x[:, -1:] == 0, moved, x)

    def _mirrored(self, lags: int, x: Array) -> Array:
        """Reverse psi_0 to psi_lags, if the later ones are 0 and psi_lags > psi_0."""
        order = [self.size - 1, *range(self.p, self.p + lags)]
        moved = x.copy()
        moved[:, order] = x[:, order[::-1]]
        is_last = (x[:, self.p + lags : -1] == 0).all(axis=1)
        return np.where((is_last & (x[:, order[-1]] > x[:, -1]))[:, None], moved, x)


class LagShares:
    """A DAR(p)'s mechanism, written as ``phi_i = phi * share_i``.

    phi is a `Persistence`, so covariates can move the probability of repeating a value.
    The shares of the lags are constant, and sum to 1; with one lag there are none to
    estimate. The methods are those of `LagWeights`, and are documented there.
    """

    q = 0

    def __init__(
        self, persistence: Persistence, p: int, series: str | None = None
    ) -> None:
        self.persistence, self.p, self.size = persistence, p, p + 1
        self.constant = persistence.constant
        self.lag_names = [persistence.parameters[0].name] if self.constant else []
        self.share_names = names = [_name("share", series, lag) for lag in range(p)]
        self.shares = [Simplex(names[:-1], names[-1])] if p > 1 else []
        self.parts: list[Part] = [persistence, *self.shares]

    def weights(self, blocks: Mapping[Part, Block], design: Array) -> Node:
        renewal = self.persistence.renewal(blocks[self.persistence], design)
        phi = nodes.apply(1 - renewal.value, [renewal], [np.array(-1.0)], {})
        by_lag = [
            nodes.product(phi, blocks[shares].entry(lag))
            for shares in self.shares
            for lag in range(self.p)
        ]
        stacked = nodes.stack([*(by_lag or [phi]), renewal])
        # Leave out the point that `stack` puts first.
        return nodes.take(stacked, 1 + np.arange(self.size * len(design)))

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        phi = self.persistence.phi(x[self.persistence], design)
        shares = x[self.shares[0]] if self.shares else np.ones(1)
        return np.vstack([np.outer(shares, phi), 1 - phi])

    def start(self, phi: Array) -> Array:
        return self.with_weights(LagWeights(self.p, 0).start(phi)[:, :-1])

    def with_weights(self, weights: Array) -> Array:
        phi = weights.sum(axis=1)
        shares = [weights / phi[:, None]] if self.shares else []
        return np.hstack([self.persistence.start(phi), *shares])

    def nest(self, inner: SeriesMechanism) -> Nesting:
        require_nested(
            0 < inner.p <= self.p and not inner.q,
            "the restricted one has a higher order, or no persistence",
        )
        aliases = {
            ours.name: theirs.name
            for ours in self.persistence.parameters
            for theirs in inner.parts[0].parameters
            if ours.covariate == theirs.covariate
        }
        values = dict.fromkeys(self.share_names[inner.p : -1], 0.0)
        if inner.p == 1 < self.p:
            values[self.share_names[0]] = 1.0
        elif isinstance(inner, LagShares):
            aliases |= dict(zip(self.share_names, inner.share_names, strict=False))
        return Nesting(inner.p < self.p, values, aliases)


SeriesMechanism = LagWeights | LagShares


def series_mechanism(
    series: str, p: int, covariates: Sequence[Regressor]
) -> SeriesMechanism:
    """Return the mechanism of one series among several; "" names one that all share."""
    if p > 1 and not covariates:
        return LagWeights(p, 0, series)
    return LagShares(Persistence(series, covariates), p, series)


def _name(symbol: str, series: str | None, lag: int) -> str:
    """Return a name such as ``phi[gdp.L1]``; `lag` counts from 0."""
    return f"{symbol}[{series}.L{lag + 1}]" if series else f"{symbol}.L{lag + 1}"


class PairMechanism:
    """The joint mechanism of two series, each of which repeats a lag or draws.

    Each series' sources are put in the order draw, lag p, ..., lag 1, and the coupling
    joins their two cdfs. An outcome's probability is the mass of its rectangle. At
    order 1 this is the model of Nalpantidi and Karlis (2025).

    The outcomes are listed in the reverse of that order, with the first series
    outermost. So at order 1 they are 11, 10, 01 and 00, where 1 stands for keeping the
    state.

    Parameters
    ----------
    series : sequence of two mechanisms
        They are the same object if both series share their weights.
    coupling : Coupling
    """

    def __init__(self, series: Sequence[SeriesMechanism], coupling: Coupling) -> None:
        self.series, self.coupling, self.p = series, coupling, series[0].p
        # The part that sets each series' chance of a draw.
        self.persistence: list[Any] = [mechanism.parts[0] for mechanism in series]
        lags = np.r_[1 : self.p + 1, DRAW]
        # Each series' source under each outcome, shape (series, outcomes).
        self.sources = np.array([lags.repeat(len(lags)), np.tile(lags, len(lags))])

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return the outcomes' probabilities, shape (outcomes, rows)."""
        u, v = (
            mechanism.probabilities(x, design)[:0:-1].cumsum(axis=0).clip(0, 1)
            for mechanism in self.series
        )
        cdf = np.zeros((self.p + 2, self.p + 2, len(design)))
        cdf[1:-1, 1:-1] = self.coupling.joint(x[self.coupling], u[:, None], v)
        cdf[1:-1, -1], cdf[-1, 1:-1], cdf[-1, -1] = u, v, 1
        table = np.diff(np.diff(cdf, axis=0), axis=1)[::-1, ::-1]
        return table.reshape(-1, len(design)).clip(0)

    def nest(self, inner: PairMechanism) -> Nesting:
        """Return the restriction that gives a smaller model's mechanism."""
        require_nested(
            len(set(inner.series)) <= len(set(self.series)),
            "only the restricted one has a phi for each series",
        )
        nesting = self.coupling.nest(inner.coupling)
        for large, small in zip(self.series, inner.series, strict=True):
            nesting |= large.nest(small)
        return nesting
