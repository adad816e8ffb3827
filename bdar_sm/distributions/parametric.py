"""Binomial, Poisson and negative binomial margins, accurate far in the tails."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import FAR, softplus
from bdar_sm.distributions.margins import Categorical, CumulativeLogit, Margin, Support
from bdar_sm.distributions.parts import Parameter, Regression, Regressor, regression

# A value and its first two derivatives by the linear index.
Curve = tuple[Array, Array, Array]
_TINY = 1e-10


class Parametric(Regression, Margin):
    """A family with one linear index eta, and perhaps a dispersion alpha."""

    thin_tails = True
    bottom, top = 0, np.inf
    # The symbol and range of the parameter that stands for eta without covariates.
    level = "mu", _TINY, np.inf
    dispersed = False

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        symbol, low, high = self.level
        parameters = [Parameter(f"{symbol}[{support.series}]", low, high)]
        if covariates:
            parameters = regression("beta", support.series, covariates)
        self.linear = len(parameters)
        if self.dispersed:
            parameters.append(Parameter(f"alpha[{support.series}]", 0.0))
        super().__init__(parameters)
        self._centre(1, covariates, -1)

    @abstractmethod
    def _log_pmf(self, k: Array, eta: Array, alpha: Array) -> Curve:
        """Return the log probability of k."""

    @abstractmethod
    def _log_drift(self, k: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        """Return the log of ``-(d cdf / d eta) / pmf`` at k, and its slope in eta."""

    @abstractmethod
    def _tail(self, k: Array, eta: Array, alpha: Array, upper: bool) -> Array:
        """Return the probability of a value up to k, or of one above k."""

    def _link(self, level: Array) -> Curve:
        """Return eta as a function of the level."""
        return np.log(level), 1 / level, -(level**-2)

    def _level(self, mean: Array) -> Array:
        return mean

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        eta = x[0] + self.index(x, design) if self.linear > 1 else self._link(x[0])[0]
        inside, alpha = np.clip(codes, 0, self.top - 1), x[-1] * self.dispersed
        if self.linear == 1 and (highest := inside.max(initial=0)) < inside.size:
            # Simulations ask for the same few values many times.
            table = self._tail(np.arange(highest + 1), eta, alpha, upper=False)
            cdf = table[inside.astype(int)]
        else:
            cdf = self._tail(inside, eta, alpha, upper=False)
        return np.where(codes < 0, 0.0, np.where(codes >= self.top, 1.0, cdf))

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        return self._node(self._logit_cdf, block, design, codes)

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        return self._node(self._log_pmf, block, design, codes)

    def start(self, codes: Array, counts: Array) -> Array:
        shares = counts / counts.sum(axis=1, keepdims=True)
        mean = np.maximum(shares @ codes, 0.01)
        level = self._level(mean)
        x = np.zeros((len(counts), self.size))
        x[:, 0] = self._link(level)[0] if self.linear > 1 else level
        if self.dispersed:
            variance = (shares * (codes - mean[:, None]) ** 2).sum(axis=1)
            x[:, -1] = np.maximum(variance - mean, 0.1 * mean) / mean**2
        return x

    def _node(
        self, curve: Callable[..., Curve], block: Block, design: Array, codes: Array
    ) -> Node:
        """Turn a function of the code, eta and alpha into a node."""
        if self.linear > 1:
            own = Block(block.values[: self.linear], block.offset, block.derivatives)
            eta = own.linear(self.columns(design))
        else:
            value, slope, bend = self._link(block.values[:1])
            eta = nodes.apply(value, [block.entry(0)], [slope], {(0, 0): bend})
        k, index = codes[:, None].astype(float), np.clip(eta.value, -300, 300)
        alpha = block.entry(self.size - 1)
        value, slope, bend = curve(k, index, alpha.value * self.dispersed)
        if not (self.dispersed and block.derivatives):
            return nodes.apply(value, [eta], [slope], {(0, 0): bend})
        # The cdf has no closed derivative in alpha. Forward differences allow alpha =
        # 0.
        step = 1e-3 * (alpha.value + 1 / (1 + np.exp(index)))
        ahead = [curve(k, index, alpha.value + i * step)[:2] for i in (1, 2, 3)]
        one, two, three = np.array(ahead) - np.array([value, slope])
        first = (18 * one - 9 * two + 2 * three) / (6 * step)
        twice = (4 * two[0] - 5 * one[0] - three[0]) / step**2
        second = {(0, 0): bend, (0, 1): first[1], (1, 1): twice}
        return nodes.apply(value, [eta, alpha], [slope, first[0]], second)

    def _logit_cdf(self, codes: Array, eta: Array, alpha: Array) -> Curve:
        k, eta, alpha = np.broadcast_arrays(np.clip(codes, 0, self.top - 1), eta, alpha)
        below = self._log_tail(k, eta, alpha, upper=False)
        above = np.log1p(-np.exp(np.minimum(below, -0.1)))
        if (high := below > -0.1).any():
            above[high] = self._log_tail(k[high], eta[high], alpha[high], upper=True)
        log_pmf, pmf_slope, _ = self._log_pmf(k, eta, alpha)
        drift, drift_slope = self._log_drift(k, eta, alpha)
        inside = (codes >= 0) & (codes < self.top)
        slope = -np.exp(np.minimum(log_pmf + drift - below - above, 300)) * inside
        bend = slope * (pmf_slope + drift_slope + (2 * np.exp(below) - 1) * slope)
        outside = np.where(codes < 0, -FAR, FAR)
        return np.where(inside, below - above, outside), slope, bend

    def _log_tail(self, k: Array, eta: Array, alpha: Array, upper: bool) -> Array:
        tail = self._tail(k, eta, alpha, upper)
        logs = np.log(np.maximum(tail, 1e-300))
        if (lost := tail < 1e-250).any():
            # So far out, terms fall off geometrically: sum some and extrapolate.
            steps = np.arange(100.0)[:, None]
            codes = k[lost] + 1 + steps if upper else k[lost] - steps
            inside = np.clip(codes, 0, self.top)
            terms = self._log_pmf(inside, eta[lost], alpha[lost])[0]
            first = terms[0]
            shares = np.exp(np.where(inside == codes, terms - first, -np.inf))
            ratio = np.minimum(shares[-1] / np.maximum(shares[-2], 1e-300), 1 - 1e-12)
            logs[lost] = first + np.log(shares[:-1].sum(0) + shares[-1] / (1 - ratio))
        return logs


class Binomial(Parametric):
    """The position on a scale of n + 1 states is binomial with n trials."""

    level = "prob", _TINY, 1 - _TINY

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        super().__init__(support, covariates)
        self.top = len(support.labels) - 1
        self.thin_tails = self.top > 6

    def _link(self, level: Array) -> Curve:
        variance = level * (1 - level)
        return special.logit(level), 1 / variance, (2 * level - 1) / variance**2

    def _level(self, mean: Array) -> Array:
        return np.minimum(mean / self.top, 0.99)

    def _log_pmf(self, k: Array, eta: Array, alpha: Array) -> Curve:
        n, prob = self.top, special.expit(eta)
        ways = -np.log(n + 1) - special.betaln(k + 1, n - k + 1)
        value = ways - k * softplus(-eta) - (n - k) * softplus(eta)
        return value, k - n * prob, -n * prob * (1 - prob)

    def _log_drift(self, k: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        return np.log(self.top - k) - softplus(-eta), special.expit(-eta)

    def _tail(self, k: Array, eta: Array, alpha: Array, upper: bool) -> Array:
        if upper:
            return special.betainc(k + 1, self.top - k, special.expit(eta))
        return special.betainc(self.top - k, k + 1, special.expit(-eta))


class Poisson(Parametric):
    """Counts with mean mu."""

    def _log_pmf(self, k: Array, eta: Array, alpha: Array) -> Curve:
        mu = np.exp(eta)
        return k * eta - mu - special.gammaln(k + 1), k - mu, -mu

    def _log_drift(self, k: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)

    def _tail(self, k: Array, eta: Array, alpha: Array, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(k + 1, np.exp(eta))


class NegativeBinomial(Poisson):
    """Counts with mean mu and variance ``mu + alpha * mu**2``."""

    dispersed = True

    def _log_pmf(self, k: Array, eta: Array, alpha: Array) -> Curve:
        mu, size = np.exp(eta), 1 / np.maximum(alpha, 1e-100)
        value = _log_rising(k, size) + k * eta - special.gammaln(k + 1)
        value -= (k + size) * np.log1p(mu / size)
        inflation = 1 + alpha * mu
        return (
            value,
            (k - mu) / inflation,
            -mu / inflation * (1 + alpha * k) / inflation,
        )

    def _log_drift(self, k: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        excess = alpha * np.exp(eta)
        return eta + np.log1p(alpha * k) - np.log1p(excess), 1 / (1 + excess)

    def _tail(self, k: Array, eta: Array, alpha: Array, upper: bool) -> Array:
        excess = alpha * np.exp(eta)
        size, poisson = 1 / np.maximum(alpha, 1e-14), alpha < 1e-14
        if upper:
            tail = special.betainc(k + 1, size, excess / (1 + excess))
        elif np.min(excess) > 1e-3:
            tail = special.betainc(size, k + 1, 1 / (1 + excess))
        else:  # far slower, but exact next to the Poisson limit
            tail = special.betaincc(k + 1, size, excess / (1 + excess))
        if np.any(poisson):
            return np.where(poisson, super()._tail(k, eta, alpha, upper), tail)
        return tail


def _log_rising(k: Array, r: Array) -> Array:
    """Return ``log(gamma(r + k) / gamma(r) / r**k)``, which tends to 0 as r grows."""

    def stirling(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - z**-2 / 1260) * z**-2) / z

    big, small = np.maximum(r, 50), np.minimum(r, 50)
    series = (k + big - 0.5) * np.log1p(k / big) - k + stirling(big + k) - stirling(big)
    direct = special.gammaln(small + k) - special.gammaln(small) - k * np.log(small)
    return np.where(r > 50, series, direct)


def _categorical(support: Support, covariates: Sequence[Regressor]) -> Margin:
    return CumulativeLogit(support, covariates) if covariates else Categorical(support)


MARGINS: dict[str, Callable[[Support, Sequence[Regressor]], Margin]] = {
    "categorical": _categorical,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
COUNT_MARGINS = ("poisson", "negative_binomial")
