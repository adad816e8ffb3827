"""Ways to tie two margins together: not at all, fully, or by a copula."""

from __future__ import annotations

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node, apply, differenced
from bdar_sm.core.logspace import FAR, log_interval, softplus
from bdar_sm.distributions.copula import EDGE, LIMIT, Copula
from bdar_sm.distributions.families import FAMILIES
from bdar_sm.distributions.parts import Parameter, Part

# Tanh-sinh nodes on (0, 1), as logits: they crowd at the ends, where copulas bend.
_GRID = np.linspace(-3, 3, 25)[:, None]
_NODES = np.pi * np.sinh(_GRID)
_WEIGHTS = np.cosh(_GRID) * special.expit(_NODES) * special.expit(-_NODES)
_WEIGHTS /= _WEIGHTS.sum()
_GAUSS = special.logit(0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))


class Independent(Part):
    """No dependence. Other couplings override these methods."""

    def __init__(self) -> None:
        super().__init__([])

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        """Return the joint cdf, for one vector of coordinates."""
        return u * v

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        """Return the joint cdf with its derivatives."""
        return apply(u.value * v.value, [u, v], [v.value, u.value], {(0, 1): 1.0})

    def log_density(self, block: Block, edges: list[Node]) -> Node | None:
        """Return the log of the mean copula density on a rectangle; None means 0.

        `edges` are the logits of its low and high u, then of its low and high v.
        """
        return None


class Common(Independent):
    """One variable seen twice, so that u and v are the same."""

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        return np.minimum(u, v)

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        return u


class Dependent(Independent):
    """Dependence through a copula with one parameter."""

    def __init__(self, name: str, copula: Copula) -> None:
        low, high = copula._range()
        inner = low < copula.independence < high
        null = copula.independence if inner else np.nan
        Part.__init__(self, [Parameter(name, low, high, null)])
        self.copula = copula
        self._symmetric = copula is FAMILIES.get(copula.name)
        # The size of delta from which the Frechet bounds stand in for the family.
        self.limit = (
            high if self._symmetric else LIMIT if _comprehensive(copula) else np.inf
        )

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        if abs(x[0]) >= self.limit:
            return _frechet(u, v, x[0])
        return self.copula._joint(u, v, x[0])

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        delta = block.entry(0)
        a, b = (np.minimum(np.maximum(z.value, EDGE), 1 - EDGE) for z in (u, v))
        edge = (a != u.value) | (b != v.value)
        limit = np.abs(delta.value) >= self.limit
        if not block.derivatives:
            value = self.copula._joint(u.value, v.value, delta.value)
            return Node(np.where(limit, _frechet(u.value, v.value, delta.value), value))
        c = self.copula._partials(a, b, delta.value)
        value, slopes, bends = c.value, np.array(c[1:4]), np.array(c[4:])
        if edge.any():
            value = np.where(edge, u.value * v.value, value)
        if limit.any():
            value = np.where(limit, _frechet(u.value, v.value, delta.value), value)
            rising = delta.value > 0
            by_u = np.heaviside(np.where(rising, b - a, a + b - 1), 0.5)
            slopes = np.where(
                limit, [by_u, np.where(rising, 1 - by_u, by_u), 0 * by_u], slopes
            )
        bends[:, edge | limit] = 0
        pairs = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
        second = dict(zip(pairs, bends, strict=True))
        return apply(value, [u, v, delta], list(slopes), second)

    def log_density(self, block: Block, edges: list[Node]) -> Node:
        delta = block.entry(0)
        widths = edges[1].value - edges[0].value, edges[3].value - edges[2].value
        steps = [np.clip(width / 8, 1e-9, 1e-3) for width in widths for _ in "lh"]
        low, high = self.copula.bounds
        # Differences in delta must not leave its range.
        step = 1e-4 * np.maximum(np.abs(delta.value), 1)
        room = np.minimum(delta.value - low, high - delta.value)
        steps.append(np.clip(room / 8, 1e-6 * step, step))
        return differenced(self._log_density, [*edges, delta], steps)

    def _log_density(
        self, a0: Array, a1: Array, b0: Array, b1: Array, d: Array
    ) -> Array:
        """Average the conditional probability of (b0, b1] over u in (a0, a1]."""
        low, high = self.copula.bounds
        inside = np.clip(d, low, high)
        value = self._quadrature(a0, a1, b0, b1, inside)
        if np.any(inside != d):  # reflect, so that the slope on a bound is right
            value = 2 * value - self._quadrature(a0, a1, b0, b1, 2 * inside - d)
        return value

    def _quadrature(
        self, a0: Array, a1: Array, b0: Array, b1: Array, d: Array
    ) -> Array:
        if self._symmetric:  # integrate over the narrower side
            swap = np.minimum(a1 - a0, 1e3) > np.minimum(b1 - b0, 1e3) * 1.001
            a0, a1, b0, b1 = np.where(swap, [b0, b1, a0, a1], [a0, a1, b0, b1])
        point = np.array(np.broadcast_arrays(a0, a1, b0, b1, d)).reshape(5, -1)
        # Two nodes suffice across the thin, even rectangles of large counts.
        logs = self._conditional_mass(point, _GAUSS)
        mean = np.logaddexp(*logs) - np.log(2)
        rough = (np.abs(logs[0] - logs[1]) > 0.02) | (point[1] - point[0] > 0.02)
        if rough.any():
            logs = self._conditional_mass(point[:, rough], _NODES)
            peak = logs.max(axis=0)
            mean[rough] = peak + np.log((_WEIGHTS * np.exp(logs - peak)).sum(axis=0))
        return mean.reshape(a0.shape) - log_interval(b0, b1)

    def _conditional_mass(self, point: Array, nodes: Array) -> Array:
        """Return the log probability of (b0, b1] given u at nodes of (a0, a1]."""
        a0, a1, b0, b1, d = point
        log_width = log_interval(a0, a1)
        below = np.logaddexp(-softplus(-a0), log_width - softplus(-nodes))
        above = np.logaddexp(-softplus(a1), log_width - softplus(nodes))
        bounded = np.clip([b0, b1], -1e15, 1e15)[:, None]
        given = self.copula._conditional((below - above)[None], bounded, d)
        low = np.where(b0 < -1e15, -FAR, given[0])
        return log_interval(low, np.where(b1 > 1e15, FAR, given[1]))


def _comprehensive(copula: Copula) -> bool:
    """Say whether a user's family nears a Frechet bound at each infinite end."""
    u, v, sizes = np.array(0.3), np.array(0.8), np.array([1e2, 1e4, 1e8])
    return copula.bounds[1] == np.inf and all(
        (np.abs(copula._joint(u, v, sign * sizes) - _frechet(u, v, sign)) < 1e-3).any()
        for sign in np.sign(copula.bounds)[np.isinf(copula.bounds)]
    )


def _frechet(u: Array, v: Array, sign: Array) -> Array:
    return np.where(sign > 0, np.minimum(u, v), np.maximum(u + v - 1, 0))
