"""Margins for counts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.margin import Margin
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parametric import TINY, Curve, Parametric
from bdar_sm.distributions.parts import Parameter


class Poisson(Parametric):
    """Counts with mean mu."""

    name, for_counts = "poisson", True
    location = Parameter("mu", TINY)

    def _link(self, location: Array) -> Curve:
        return np.log(location), 1 / location, -(location**-2)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        mu = np.exp(eta)
        return k * eta - mu - special.gammaln(k + 1), k - mu, -mu

    def _log_cdf_derivative(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)

    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(k + 1, np.exp(eta))


class NegativeBinomial(Poisson):
    """Counts with mean mu and variance ``mu + alpha * mu**2``."""

    name = "negative_binomial"
    shape = Parameter("alpha", 0.0)

    def _nest_other(self, inner: Margin) -> Nesting | None:
        poisson = Nesting(True, {self.parameters[-1].name: 0.0})
        return poisson if inner.name == Poisson.name else None

    def start(self, codes: Array, counts: Array) -> Array:
        shares = counts / counts.sum(axis=1, keepdims=True)
        mean = np.maximum(shares @ codes, 0.01)
        variance = (shares * (codes - mean[:, None]) ** 2).sum(axis=1)
        x = super().start(codes, counts)
        x[:, -1] = np.maximum(variance - mean, 0.1 * mean) / mean**2
        return x

    def _node(
        self, curve: Callable[..., Curve], block: Block, design: Array, codes: Array
    ) -> Node:
        if not block.derivatives:
            return super()._node(curve, block, design, codes)
        eta, alpha = self._eta(block, design), block.entry(self.size - 1)
        k, index = codes[:, None].astype(float), np.clip(eta.value, -300, 300)
        value, by_eta, by_eta_twice = curve(k, index, alpha.value)
        # The cdf has no closed derivative in alpha. Forward differences work at 0 too.
        step = 1e-3 * (alpha.value + 1 / (1 + np.exp(index)))
        ahead = [curve(k, index, alpha.value + i * step)[:2] for i in (1, 2, 3)]
        one, two, three = np.array(ahead) - np.array([value, by_eta])
        by_alpha, mixed = (18 * one - 9 * two + 2 * three) / (6 * step)
        by_alpha_twice = (4 * two[0] - 5 * one[0] - three[0]) / step**2
        second = {(0, 0): by_eta_twice, (0, 1): mixed, (1, 1): by_alpha_twice}
        return nodes.apply(value, [eta, alpha], [by_eta, by_alpha], second)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        mu, size = np.exp(eta), 1 / np.maximum(shape, 1e-100)
        value = _log_rising(k, size) + k * eta - special.gammaln(k + 1)
        value -= (k + size) * np.log1p(mu / size)
        inflation = 1 + shape * mu
        return (
            value,
            (k - mu) / inflation,
            -mu / inflation * (1 + shape * k) / inflation,
        )

    def _log_cdf_derivative(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        excess = shape * np.exp(eta)
        return eta + np.log1p(shape * k) - np.log1p(excess), 1 / (1 + excess)

    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        excess = shape * np.exp(eta)
        size, poisson = 1 / np.maximum(shape, 1e-14), shape < 1e-14
        if upper:
            tail = special.betainc(k + 1, size, excess / (1 + excess))
        elif np.min(excess) > 1e-3:
            tail = special.betainc(size, k + 1, 1 / (1 + excess))
        else:  # far slower, but exact next to the Poisson limit
            tail = special.betaincc(k + 1, size, excess / (1 + excess))
        if np.any(poisson):
            return np.where(poisson, super()._tail(k, eta, shape, upper), tail)
        return tail


def _log_rising(k: Array, r: Array) -> Array:
    """Return ``log(gamma(r + k) / gamma(r) / r**k)``, which tends to 0 as r grows."""

    def stirling(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - z**-2 / 1260) * z**-2) / z

    big, small = np.maximum(r, 50), np.minimum(r, 50)
    series = (k + big - 0.5) * np.log1p(k / big) - k + stirling(big + k) - stirling(big)
    direct = special.gammaln(small + k) - special.gammaln(small) - k * np.log(small)
    return np.where(r > 50, series, direct)
