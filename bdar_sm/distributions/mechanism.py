"""The random mechanisms that choose between keeping a state and drawing a new one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.parts import (
    Parameter,
    Regression,
    Regressor,
    Simplex,
    regression,
)

# Stationarity needs phi < 1.
_HIGHEST_PHI = 1 - 1e-12


class Persistence(Regression):
    """The probability phi of keeping the last state; a logit in any covariates.

    An empty series name stands for both series.
    """

    def __init__(self, series: str, covariates: Sequence[Regressor]) -> None:
        name = f"phi[{series}]" if series else "phi"
        plain = [Parameter(name, 0.0, _HIGHEST_PHI)]
        super().__init__(
            regression("gamma", series, covariates) if covariates else plain
        )
        self._centre(1, covariates, -1)

    def phi(self, x: Array, design: Array) -> Array:
        """Return phi in each row of a design, for one vector of coordinates."""
        if self.size == 1:
            return np.full(len(design), x[0])
        return special.expit(x[0] + self.index(x, design))

    def renewal(self, block: Block, design: Array) -> Node:
        """Return ``1 - phi``, with derivatives."""
        if self.size == 1:
            return block.linear(np.full((1, 1), -1.0), 1.0)
        return nodes.expit(block.linear(-self.columns(design)))

    def start(self, phi: Array) -> Array:
        """Return the (b, k) coordinates of a constant phi."""
        x = np.zeros((len(phi), self.size))
        x[:, 0] = phi if self.size == 1 else special.logit(phi)
        return x


class LagWeights(Simplex):
    """NDARMA's weights on p values, q past innovations and, implied, the new one."""

    def __init__(self, p: int, q: int) -> None:
        names = [f"phi.L{lag + 1}" for lag in range(p)]
        super().__init__(names + [f"psi.L{lag + 1}" for lag in range(q)], "psi.L0")
        self.p = p

    def alternatives(self) -> list[Callable[[Array], Array]]:
        """Prefer weight on newer innovations, among weights that give the same law."""
        q = self.size - 1 - self.p
        mirrors = [partial(self._mirrored, lags) for lags in range(q, 0, -1)]
        return [*[self._shifted] * q, *mirrors]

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
