"""The random mechanisms that choose between keeping a state and drawing a new one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bdar_sm.distributions import derivatives as nodes
from bdar_sm.distributions.derivatives import Array, Block, Node
from bdar_sm.distributions.parts import (
    Parameter,
    Part,
    Simplex,
    regression,
    with_constant,
)

# Stationarity needs phi < 1.
_HIGHEST_PHI = 1 - 1e-12


class Persistence(Part):
    """The probability phi of keeping the last state; a logit in any covariates.

    An empty series name stands for both series.
    """

    def __init__(self, series: str, covariates: Sequence[str]) -> None:
        name = f"phi[{series}]" if series else "phi"
        plain = [Parameter(name, 0.0, _HIGHEST_PHI)]
        super().__init__(
            regression("gamma", series, covariates) if covariates else plain
        )

    def phi(self, x: Array, design: Array) -> Array:
        """Return phi in each row of a design, for one vector of coordinates."""
        if self.size == 1:
            return np.full(len(design), x[0])
        return special.expit(x[0] + design @ x[1:])

    def renewal(self, block: Block, design: Array) -> Node:
        """Return ``1 - phi``, with derivatives."""
        if self.size == 1:
            return block.linear(np.full((1, 1), -1.0), 1.0)
        return nodes.expit(block.linear(-with_constant(design)))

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
        return [*[self._shifted] * q, self._swapped] if q else []

    def _shifted(self, x: Array) -> Array:
        """If the new innovation has no weight, count every innovation as newer."""
        moved = x.copy()
        moved[:, self.p :] = np.roll(x[:, self.p :], -1, axis=1)
        return np.where(x[:, -1:] == 0, moved, x)

    def _swapped(self, x: Array) -> Array:
        """With one past innovation, only the sum and product of the weights matter."""
        moved = x.copy()
        moved[:, [self.p, -1]] = np.sort(x[:, [self.p, -1]], axis=1)
        return moved
