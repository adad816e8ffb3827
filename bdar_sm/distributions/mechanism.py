"""The random mechanisms that choose between keeping a state and drawing a new one.

Each period a mechanism has one *outcome*, which gives every series a *source* for its
value: a new draw, or the value of some periods before.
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

# The source of a series that takes a new draw; other sources are lags, from 1.
DRAW = 0
# Stationarity needs phi < 1.
_HIGHEST_PHI = 1 - 1e-12


class Persistence(Regression):
    """The probability phi of keeping the last state; a logit in any covariates.

    An empty series name stands for a phi that all series share.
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
        return special.expit(x[0] + self.index(x, design))

    def phi_at_centre(self, x: Array) -> Array:
        """Return phi at the covariates' centre, for (b, k) coordinates."""
        return x[:, 0] if self.constant else special.expit(x[:, 0])

    def renewal(self, block: Block, design: Array) -> Node:
        """Return ``1 - phi``, with derivatives."""
        if self.constant:
            return block.linear(np.full((1, 1), -1.0), 1.0)
        return nodes.expit(block.linear(-self.columns(design)))

    def start(self, phi: Array) -> Array:
        """Return the (b, k) coordinates of a constant phi."""
        x = np.zeros((len(phi), self.size))
        x[:, 0] = phi if self.constant else special.logit(phi)
        return x


class LagWeights(Simplex):
    """NDARMA's mechanism: it takes one of p past values or of q + 1 innovations.

    The outcomes are the values at lags 1 to p, the innovations at lags 1 to q, and
    the new innovation, whose probability is implied.
    """

    constant = True

    def __init__(self, p: int, q: int, series: str | None = None) -> None:
        """Name the weights of a lone series, or of one in a pair; "" means both."""
        self.lag_names = [_name("phi", series, lag) for lag in range(p)]
        draw = "psi.L0" if series is None else f"draw[{series}]" if series else "draw"
        super().__init__(
            self.lag_names + [_name("psi", series, lag) for lag in range(q)], draw
        )
        # A regression with no covariates, to set beside that of another model.
        self.p, self.q, self.persistence = p, q, Persistence("", ())
        # The series' source under each outcome, and the age of a draw that it takes.
        self.sources = np.r_[1 : p + 1, np.full(q + 1, DRAW)][None]
        self.draw_lags = np.r_[np.zeros(p, dtype=int), 1 : q + 1, 0]

    @property
    def parts(self) -> list[Part]:
        """The parts that hold the parameters; the first sets the chance of a draw."""
        return [self]

    def weights(self, blocks: Mapping[Part, Block], design: Array) -> Node:
        """Return the outcomes' probabilities, with derivatives."""
        return blocks[self].linear(np.eye(self.size))

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return the outcomes' probabilities, shape (outcomes, rows)."""
        return np.broadcast_to(x[self][:, None], (self.size, len(design)))

    def phi_at_centre(self, x: Array) -> Array:
        """Return the weight of all earlier values, for (b, k) coordinates."""
        return x[:, : self.p].sum(axis=1)

    def start(self, phi: Array) -> Array:
        """Return (b, k) coordinates that spread a weight phi over the lags."""
        shares = np.concatenate(
            [0.4 ** np.arange(self.p), 0.3 ** np.arange(1, self.q + 1)]
        )
        old = np.minimum(phi, 1 if self.p else 0.4)[:, None] * shares
        return self.with_weights(old / (shares.sum() or 1))

    def with_weights(self, weights: Array) -> Array:
        """Return the coordinates of (b, p + q) constant weights."""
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
        further = {p.name: 0.0 for p in self.parameters if p.name not in shared}
        return Nesting(bool(further), further, aliases)

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Prefer weight on newer innovations, among weights that give the same law."""
        mirrors = [partial(self._mirrored, lags) for lags in range(self.q, 0, -1)]
        return [*[self._shifted] * self.q, *mirrors]

    def _shifted(self, x: Array) -> Array:
        """If the new innovation has no weight, count every innovation as newer."""
        moved = x.copy()
        moved[:, self.p :] = np.roll(x[:, self.p :], -1, axis=1)
        return np.where(x[:, -1:] == 0, moved, x)

    def _mirrored(self, lags: int, x: Array) -> Array:
        """Reverse the weights up to a lag, if that is the last and outweighs lag 0."""
        order = [self.size - 1, *range(self.p, self.p + lags)]
        moved = x.copy()
        moved[:, order] = x[:, order[::-1]]
        last = (x[:, self.p + lags : -1] == 0).all(axis=1)
        return np.where((last & (x[:, order[-1]] > x[:, -1]))[:, None], moved, x)


class LagShares:
    """A DAR(p)'s mechanism as a `Persistence`, of which each lag has a constant share.

    So covariates can move the chance of repeating a value. The members are those of
    `LagWeights`.
    """

    q = 0

    def __init__(
        self, persistence: Persistence, p: int, series: str | None = None
    ) -> None:
        self.persistence, self.p, self.size = persistence, p, p + 1
        self.constant = persistence.constant
        self.lag_names = [persistence.parameters[0].name] * self.constant
        self.share_names = names = [_name("share", series, lag) for lag in range(p)]
        self.shares = [Simplex(names[:-1], names[-1])] * (p > 1)
        self.parts: list[Part] = [persistence, *self.shares]

    def weights(self, blocks: Mapping[Part, Block], design: Array) -> Node:
        renewal, n = (
            self.persistence.renewal(blocks[self.persistence], design),
            len(design),
        )
        phi = nodes.apply(1 - renewal.value, [renewal], [np.array(-1.0)], {})
        kept = [
            nodes.product(phi, blocks[shares].entry(lag))
            for shares in self.shares
            for lag in range(self.p)
        ]
        stacked = nodes.stack([*(kept or [phi]), renewal])
        return nodes.take(stacked, 1 + np.arange(self.size * n))

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        phi = self.persistence.phi(x[self.persistence], design)
        shares = x[self.shares[0]] if self.shares else np.ones(1)
        return np.vstack([np.outer(shares, phi), 1 - phi])

    def start(self, phi: Array) -> Array:
        return self.with_weights(LagWeights(self.p, 0).start(phi)[:, :-1])

    def with_weights(self, weights: Array) -> Array:
        phi = weights.sum(axis=1)
        shares = [weights / phi[:, None]] * len(self.shares)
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
        further = dict.fromkeys(self.share_names[inner.p : -1], 0.0)
        if inner.p == 1 < self.p:
            further[self.share_names[0]] = 1.0
        elif isinstance(inner, LagShares):
            aliases |= dict(zip(self.share_names, inner.share_names, strict=False))
        return Nesting(inner.p < self.p, further, aliases)


SeriesMechanism = LagWeights | LagShares


def series_mechanism(
    series: str, p: int, covariates: Sequence[Regressor]
) -> SeriesMechanism:
    """Return the mechanism of one series among several; "" names one that all share."""
    if p > 1 and not covariates:
        return LagWeights(p, 0, series)
    return LagShares(Persistence(series, covariates), p, series)


def _name(symbol: str, series: str | None, lag: int) -> str:
    return f"{symbol}[{series}.L{lag + 1}]" if series else f"{symbol}.L{lag + 1}"


# MERGED: The mechanisms of two series, tied by a coupling.


class PairMechanism:
    """Each series repeats one of its last p values, or draws; both may share weights.

    The coupling joins both cdfs of the sources, in the order draw, lag p, ..., lag 1.
    The outcomes are listed the other way round, with the first series outermost. So at
    order 1 they are 11, 10, 01 and 00, where 1 stands for keeping the state.
    """

    def __init__(self, series: Sequence[SeriesMechanism], coupling: Coupling) -> None:
        self.series, self.coupling, self.p = series, coupling, series[0].p
        # The part that sets each series' chance of a draw.
        self.persistence: list[Any] = [own.parts[0] for own in series]
        lags = np.r_[1 : self.p + 1, DRAW]
        # Each series' source under each outcome, shape (series, outcomes).
        self.sources = np.array([lags.repeat(len(lags)), np.tile(lags, len(lags))])

    def phi(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return each series' probability of repeating a value, (series, rows)."""
        return np.array(
            [own.probabilities(x, design)[:-1].sum(axis=0) for own in self.series]
        )

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return the outcomes' probabilities, shape (outcomes, rows)."""
        u, v = (
            own.probabilities(x, design)[:0:-1].cumsum(axis=0).clip(0, 1)
            for own in self.series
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
