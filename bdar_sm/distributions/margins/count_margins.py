"""Margins for counts: Poisson, negative binomial and zero-inflated Poisson.

In each, eta is the log of the mean mu of the Poisson or negative binomial part. For the
models, see Cameron and Trivedi (2013), "Regression Analysis of Count Data".

The plain log probability of a large count, such as ``k log(mu) - mu - log(k!)``, is a
small difference of huge terms. So the saddle-point form of Loader (2000) is used, which
has no such terms. For the Poisson distribution, with ``r = mu / k``, it is::

    log P(k) = -log(2 pi k) / 2 - stirling_error(k) - k * (r - 1 - log(r))
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.distributions.margins.parametric import MAX_ETA, TINY, Parametric
from bdar_sm.distributions.margins.power_series import PowerSeries
from bdar_sm.distributions.parts import Parameter
from bdar_sm.distributions.penalty import Curve


class Poisson(Parametric):
    """Poisson counts with mean mu. The tails are incomplete gamma functions."""

    name, for_counts = "poisson", True
    location = Parameter("mu", TINY)

    def _link(self, location: Array) -> Curve:
        return np.log(location), 1 / location, -(location**-2)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        mu = np.exp(eta)
        n = np.maximum(k, 1)
        # The saddle-point form needs a count above 0; that of 0 is replaced below.
        value = _log_peak(n) - n * _deviance((mu - n) / n, eta - np.log(n))
        return np.where(k > 0, value, -mu), k - mu, -mu

    def _log_tail_ratio(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)

    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(k + 1, np.exp(eta))

    def power_series(self, block: Block, design: Array) -> PowerSeries:
        return PowerSeries(self._eta(block, design))


class NegativeBinomial(Poisson):
    """Counts with mean mu and variance ``mu + alpha * mu**2``, known as NB2.

    With ``size = 1 / alpha``, P(k) is proportional to
    ``gamma(k + size) / k! * (mu / (size + mu))**k``. At ``alpha = 0`` it is Poisson.
    The tails are incomplete beta functions.
    """

    name = "negative_binomial"
    shape = Parameter("alpha", 0.0)
    special_cases = (("poisson", 0.0),)

    def start(self, codes: Array, counts: Array) -> Array:
        shares = counts / counts.sum(axis=1, keepdims=True)
        mean = np.maximum(shares @ codes, 0.01)
        variance = (shares * (codes - mean[:, None]) ** 2).sum(axis=1)
        x = super().start(codes, counts)
        # The moment estimate, but with some overdispersion, to start off the bound.
        x[:, -1] = np.maximum(variance - mean, 0.1 * mean) / mean**2
        return x

    def _node(
        self, curve: Callable[..., Curve], block: Block, design: Array, codes: Array
    ) -> Node:
        if not block.derivatives:
            return super()._node(curve, block, design, codes)
        eta, alpha = self._eta(block, design), block.entry(self.size - 1)
        k, clipped = codes[:, None].astype(float), np.clip(eta.value, -MAX_ETA, MAX_ETA)
        value, by_eta, by_eta_twice = curve(k, clipped, alpha.value)
        # The cdf has no closed derivative by alpha. So use forward differences on four
        # points, which work at alpha = 0 too. The step is a thousandth of the change in
        # alpha that about doubles the variance.
        step = 1e-3 * (alpha.value + 1 / (1 + np.exp(clipped)))
        ahead = [curve(k, clipped, alpha.value + i * step)[:2] for i in (1, 2, 3)]
        one, two, three = np.array(ahead) - np.array([value, by_eta])
        by_alpha, mixed = (18 * one - 9 * two + 2 * three) / (6 * step)
        by_alpha_twice = (4 * two[0] - 5 * one[0] - three[0]) / step**2
        second = {(0, 0): by_eta_twice, (0, 1): mixed, (1, 1): by_alpha_twice}
        return nodes.apply(value, [eta, alpha], [by_eta, by_alpha], second)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        mu, size = np.exp(eta), 1 / np.maximum(shape, 1e-100)
        n = np.maximum(k, 1)
        gap, log_ratio = (n - mu) / (size + mu), np.log((size + n) / (size + mu))
        value = (
            _log_peak(n)
            + _stirling_error(size + n)
            - _stirling_error(size)
            - np.log1p(n / size) / 2
            - size * _deviance(gap, log_ratio)
            - n * _deviance(-gap * size / n, log_ratio + eta - np.log(n))
        )
        dispersion = 1 + shape * mu
        return (
            np.where(k > 0, value, -size * np.log1p(mu / size)),
            (k - mu) / dispersion,
            -mu / dispersion * (1 + shape * k) / dispersion,
        )

    def _log_tail_ratio(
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

    def power_series(self, block: Block, design: Array) -> PowerSeries:
        # The slope is log(mu / (1 + alpha * mu)).
        eta, alpha = self._eta(block, design), block.entry(self.size - 1)
        mu = np.exp(np.clip(eta.value, -MAX_ETA, MAX_ETA))
        share = 1 / (1 + alpha.value * mu)
        damped = mu * share
        second = {
            (0, 0): -alpha.value * damped * share,
            (0, 1): -damped * share,
            (1, 1): damped**2,
        }
        slope = nodes.apply(np.log(damped), [eta, alpha], [share, -damped], second)
        return PowerSeries(slope, alpha=alpha)


class ZeroInflatedPoisson(Poisson):
    """A count that is 0 with probability `inflation`, and otherwise Poisson.

    This is the model of Lambert (1992), with a constant inflation. Each method takes
    the Poisson result, and mixes it with the point mass at 0.
    """

    name = "zero_inflated_poisson"
    shape = Parameter("inflation", 0.0, 1 - TINY)
    special_cases = (("poisson", 0.0),)

    def start(self, codes: Array, counts: Array) -> Array:
        mean = np.maximum(counts @ codes / counts.sum(axis=1), 0.01)
        positive_mean = np.maximum(
            counts @ codes / np.maximum(counts @ (codes > 0), 0.01), 1
        )
        # The mean of the positive counts is mu / (1 - exp(-mu)), whatever the
        # inflation. A few fixed-point iterations solve that well enough for a start.
        mu = positive_mean
        for _ in range(8):
            mu = positive_mean * -np.expm1(-mu)
        x = self._at_location(mu)
        x[:, -1] = np.clip(1 - mean / mu, 0.02, 0.98)
        return x

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        return x[-1] * (codes >= 0) + (1 - x[-1]) * super().cumulative(x, design, codes)

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        # The odds are (inflation + Poisson's odds) / (1 - inflation).
        poisson = super().logit_cdf(block, design, codes)
        inflation = block.entry(self.size - 1)
        inside, rest = (codes >= 0)[:, None], 1 - inflation.value
        with np.errstate(divide="ignore"):
            log_numerator = np.logaddexp(
                np.log(inflation.value * inside), poisson.value
            )
        share = np.exp(poisson.value - log_numerator)
        inverse = np.exp(np.minimum(-log_numerator, 100)) * inside
        second = {
            (0, 0): share * (1 - share),
            (0, 1): -share * inverse,
            (1, 1): inside / rest**2 - inverse**2,
        }
        first = [share, inverse + inside / rest]
        return nodes.apply(
            log_numerator - np.log(rest), [poisson, inflation], first, second
        )

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        # The probability is inflation * (k == 0) + (1 - inflation) * Poisson's.
        poisson = super().log_pmf(block, design, codes)
        inflation = block.entry(self.size - 1)
        is_zero, rest = (codes == 0)[:, None], 1 - inflation.value
        log_poisson_term = poisson.value + np.log(rest)
        with np.errstate(divide="ignore"):
            value = np.logaddexp(np.log(inflation.value * is_zero), log_poisson_term)
        share = np.exp(log_poisson_term - value)
        by_inflation = np.exp(np.minimum(-value, 100)) * is_zero - share / rest
        second = {
            (0, 0): share * (1 - share),
            (0, 1): -share * (1 / rest + by_inflation),
            (1, 1): -(by_inflation**2),
        }
        return nodes.apply(value, [poisson, inflation], [share, by_inflation], second)

    def power_series(self, block: Block, design: Array) -> PowerSeries:
        # Without inflation, P(0) / P(1) * mu would be 1. So that is the factor by which
        # inflation multiplies the weight of 0.
        eta, rows = self._eta(block, design), len(design) if self.covariates else 1
        zero, one = (
            self.log_pmf(block, design[:rows], np.full(rows, k)) for k in (0, 1)
        )
        return PowerSeries(eta, zero=nodes.add([zero, one, eta], [1, -1, 1]))


def _stirling_error(n: Array) -> Array:
    """Return ``log(n!)`` less Stirling's approximation to it.

    Above 30, four terms of the asymptotic series are exact in double precision.
    """
    big, small = np.maximum(n, 30), np.minimum(n, 30)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - big**-2 / 1680) / big**2) / big**2) / big
    direct = special.gammaln(small + 1) - (small + 0.5) * np.log(small) + small
    return np.where(n > 30, series, direct - np.log(2 * np.pi) / 2)


def _log_peak(k: Array) -> Array:
    """Return the log probability of k under the Poisson distribution with mean k."""
    return -_stirling_error(k) - np.log(2 * np.pi * k) / 2


def _deviance(excess: Array, log_ratio: Array) -> Array:
    """Return ``r - 1 - log(r)``, given both ``r - 1`` and ``log(r)``.

    Near ``r = 1`` the log is taken again from ``r - 1``, which has more digits there.
    """
    near = np.log1p(np.maximum(excess, -0.5))
    return excess - np.where(excess > -0.5, near, log_ratio)
