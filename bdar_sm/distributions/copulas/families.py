"""The built-in copula families, accurate at any delta."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.core.logspace import (
    log_expm1,
    log_saturation,
    log_softplus,
    probit,
    softplus,
)
from bdar_sm.distributions.copulas.family import LIMIT, Family, Partials

Gradient = tuple[Array, Array, Array, Array]


class _Archimedean(Family):
    """A family with a generator g, such that ``g(C) = g(u) + g(v)``.

    Its second derivatives by u and v follow from the first ones and the generator.
    """

    exchangeable = True

    @abstractmethod
    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        """Return the cdf and its derivatives by u, v and delta."""

    @abstractmethod
    def _generator_curvature(self, z: Array, delta: Array) -> Array:
        """Return ``-g''(z) / g'(z)``."""

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        with np.errstate(all="ignore"):  # only the discarded derivatives can overflow
            return self._gradient(u, v, delta)[0]

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        # Second derivatives in delta are differences of the exact first ones.
        step = 3e-7 * np.maximum(np.abs(delta), 1)
        c, cu, cv, cd = self._gradient(u, v, np.array([delta, delta + step]))
        at_c, at_u, at_v = self._generator_curvature(
            np.array([c[0].clip(1e-40), u, v]), delta
        )
        return Partials(
            c[0],
            cu[0],
            cv[0],
            cd[0],
            uu=cu[0] * (at_c * cu[0] - at_u),
            uv=at_c * cu[0] * cv[0],
            vv=cv[0] * (at_c * cv[0] - at_v),
            ud=(cu[1] - cu[0]) / step,
            vd=(cv[1] - cv[0]) / step,
            dd=(cd[1] - cd[0]) / step,
        )


def _from_exponent(log_exponent: Array) -> Array:
    """Return the logit of ``exp(-x)`` from ``log(x)``."""
    return -log_expm1(log_exponent)


class Frank(_Archimedean):
    """Frank's copula: any real delta, no tail dependence."""

    name = "frank"
    _stretch = 8.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        # Negative dependence is positive dependence with v reversed.
        negative = delta < 0
        w = np.where(negative, 1 - v, v)
        d = np.maximum(np.abs(delta), 1e-30)
        low, high = np.minimum(u, w), np.maximum(u, w)
        a, b, total = -np.expm1(-d * low), -np.expm1(d * (high - 1)), -np.expm1(-d)
        near = np.exp(d * (low - high))
        x = near * a * (b / total)
        shortfall = np.log1p(x) / d
        share = 1 / (total * (1 + x))
        by_low, by_high = -np.expm1(-d * high) * share, near * a * share
        x_by_d = x * (low - high - (1 - total) / total) + near / total * (
            low * (1 - a) * b + (1 - high) * (1 - b) * a
        )
        cd = (shortfall - x_by_d / (1 + x)) / d
        if (small := d < 1e-4).any():
            tilt = (1 - 2 * u) * (1 - 2 * w)
            cd = np.where(small, u * w * (1 - u) * (1 - w) * (0.5 + d * tilt / 6), cd)
        first = u <= w
        cu = np.where(first, by_low, by_high)
        return (
            np.where(negative, u - low + shortfall, low - shortfall),
            np.where(negative, 1 - cu, cu),
            np.where(first, by_high, by_low),
            cd,
        )

    def _generator_curvature(self, z: Array, delta: Array) -> Array:
        d = np.maximum(np.abs(delta), 1e-30)
        return np.minimum(delta, 0) - d / np.expm1(-d * z)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        log_d = np.log(np.maximum(np.abs(delta), 1e-30))
        odds = log_saturation(log_d - softplus(-b)) - log_saturation(
            log_d - softplus(b)
        )
        w = special.expit(np.where(delta < 0, -b, b))
        return odds + delta * (w - special.expit(a))

    def kendall_tau(self, delta: float) -> float:
        d = abs(delta)
        if d < 0.01:
            return delta / 9 - delta**3 / 900
        rest = -np.expm1(-d)
        debye = np.pi**2 / 6 + d * np.log(rest) - special.spence(rest)
        return float(np.sign(delta) * (1 - 4 / d + 4 * debye / d**2))


class Gumbel(_Archimedean):
    """Gumbel's copula: delta from 1, dependence in the upper tail."""

    name = "gumbel"
    bounds = (1.0, np.inf)
    independence = 1.0
    _stretch = 2.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        x, y = -np.log(u), -np.log(v)
        big, low = np.maximum(x, y), np.minimum(u, v)
        # The log of min(x, y) / max(x, y), kept exact when u and v nearly meet.
        apart = -np.log1p(np.log1p(np.abs(u - v) / low) / np.minimum(x, y))
        ratio = np.exp(delta * apart)
        spread = np.log1p(ratio) / delta
        excess = big * np.expm1(spread)
        cdf = low * np.exp(-excess)
        by_low = np.exp((1 - delta) * spread - excess)
        by_high = by_low * np.exp((delta - 1) * apart) * low / np.maximum(u, v)
        cd = cdf * (big + excess) * (spread - apart * ratio / (1 + ratio)) / delta
        first = u <= v
        return (
            cdf,
            np.where(first, by_low, by_high),
            np.where(first, by_high, by_low),
            cd,
        )

    def _generator_curvature(self, z: Array, delta: Array) -> Array:
        return (1 - (delta - 1) / np.log(z)) / z

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        log_x = log_softplus(-a)
        log_spread = log_softplus(delta * (log_softplus(-b) - log_x))
        tail = np.log(np.maximum(1 - 1 / delta, 1e-300)) + log_spread
        body = log_x + log_expm1(log_spread - np.log(delta))
        return _from_exponent(np.logaddexp(body, tail))

    def kendall_tau(self, delta: float) -> float:
        return 1 - 1 / delta


class Clayton(_Archimedean):
    """Clayton's copula: delta from 0, dependence in the lower tail."""

    name = "clayton"
    bounds = (0.0, np.inf)

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        d = np.maximum(delta, 1e-30)
        low, high = np.minimum(u, v), np.maximum(u, v)
        apart, y = -np.log1p((high - low) / low), -np.log(high)
        near, rest = np.exp(d * apart), -np.expm1(-d * y)
        x = near * rest
        shortfall = np.log1p(x) / d
        cdf = low * np.exp(-shortfall)
        by_low = np.exp(-(1 + d) * shortfall)
        by_high = by_low * near * low / high
        rate = (shortfall - (x * apart + near * y * (1 - rest)) / (1 + x)) / d
        if (small := d < 1e-5).any():
            z = y - apart
            series = (
                z * y * (1 - d * (z + y) + d * d * (z * z + y * y + 4.5 * z * y) / 2)
            )
            rate = np.where(small, series, rate)
        first = u <= v
        cu, cv = np.where(first, by_low, by_high), np.where(first, by_high, by_low)
        return cdf, cu, cv, cdf * rate

    def _generator_curvature(self, z: Array, delta: Array) -> Array:
        return (1 + delta) / z

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        d = np.maximum(delta, 1e-30)
        inner = log_expm1(np.log(d) + log_softplus(-b)) - d * softplus(-a)
        return _from_exponent(np.log1p(1 / d) + log_softplus(inner))

    def kendall_tau(self, delta: float) -> float:
        return delta / (delta + 2)


class Joe(_Archimedean):
    """Joe's copula: delta from 1, with a heavier upper tail than Gumbel's.

    Its cdf is ``1 - (s + t - s * t)**(1 / delta)``, where ``s = (1 - u)**delta`` and
    ``t = (1 - v)**delta``. The larger of s and t is factored out, since both underflow.
    """

    name = "joe"
    bounds = (1.0, np.inf)
    independence = 1.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        low, high = np.minimum(u, v), np.maximum(u, v)
        x, apart = -np.log1p(-low), np.log1p((high - low) / (1 - high))
        # Each is 1 - (1 - z)**delta, at the lower and at the higher of u and v.
        a, b = -np.expm1(-delta * x), -np.expm1(-delta * (x + apart))
        near = np.exp(-delta * apart)
        z = near * a
        spread = np.log1p(z) / delta
        cdf = np.where(
            a * b < 0.5,
            -np.expm1(np.log1p(-np.minimum(a * b, 0.5)) / delta),
            low - (1 - low) * np.expm1(spread),
        )
        share = np.exp((1 - delta) * spread)
        by_low, by_high = share * b, share * np.exp((1 - delta) * apart) * a
        z_by_delta = near * x * (1 - a) - apart * z
        first = u <= v
        return (
            cdf,
            np.where(first, by_low, by_high),
            np.where(first, by_high, by_low),
            (1 - cdf) * (spread - z_by_delta / (1 + z)) / delta,
        )

    def _generator_curvature(self, z: Array, delta: Array) -> Array:
        rest = -np.expm1(delta * np.log1p(-z))
        return (delta - rest) / ((1 - z) * rest)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        log_x, log_y = (np.log(delta) + log_softplus(z) for z in (a, b))
        ratio = delta * (softplus(a) - softplus(b)) + log_saturation(log_x)
        tail = np.log(np.maximum(1 - 1 / delta, 1e-300)) + log_softplus(ratio)
        return _from_exponent(np.logaddexp(tail, log_softplus(-log_expm1(log_y))))

    def kendall_tau(self, delta: float) -> float:
        gap = 2 / delta - 1
        if abs(gap) < 1e-5:  # the difference quotient below is 0 / 0 at delta = 2
            slope = special.polygamma(1, 2 + gap / 2)
        else:
            slope = (special.digamma(2 + gap) - special.digamma(2)) / gap
        return float(1 - 2 / delta * slope)


class Gaussian(Family):
    """The Gaussian copula: delta is the correlation."""

    name = "gaussian"
    bounds = (-1.0, 1.0)
    exchangeable = True
    resolution = 1e-7

    @staticmethod
    def _standardise(h: Array, k: Array, rho: Array) -> tuple[Array, Array, Array]:
        """Return the conditional deviation and each score given the other."""
        sd = np.maximum(np.sqrt((1 - rho) * (1 + rho)), 1 / LIMIT)
        side = np.where(rho < 0, -1.0, 1.0)
        slack = side - rho  # k - rho * h would cancel as rho nears 1
        return sd, (k - side * h + slack * h) / sd, (h - side * k + slack * k) / sd

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        h, k = (np.where(z == 0.5, 1e-100, special.ndtri(z)) for z in (u, v))
        _, k_given, h_given = self._standardise(h, k, delta)
        owen = special.owens_t(h, k_given / h) + special.owens_t(k, h_given / k)
        cdf = (u + v) / 2 - owen - 0.5 * (h * k < 0)
        lowest, highest = np.maximum(u + v - 1, 0), np.minimum(u, v)
        cdf = np.where(np.abs(delta) < 1, cdf, delta)
        return np.clip(cdf, lowest, highest)

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        h, k = special.ndtri(u), special.ndtri(v)
        sd, a, b = self._standardise(h, k, delta)
        density = np.exp(-(h * h + a * a) / 2) / (2 * np.pi * sd)
        at_h, at_k = np.exp(-(np.array([h, k]) ** 2) / 2) / np.sqrt(2 * np.pi)
        return Partials(
            self._interior(u, v, delta),
            special.ndtr(a),
            special.ndtr(b),
            density,
            uu=-delta * density / at_h**2,
            uv=density / (at_h * at_k),
            vv=-delta * density / at_k**2,
            ud=-b / sd * density / at_h,
            vd=-a / sd * density / at_k,
            dd=density * (delta + a * b) / sd**2,
        )

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        score = self._standardise(probit(a), probit(b), np.clip(delta, -1, 1))[1]
        return special.log_ndtr(score) - special.log_ndtr(-score)

    def transform(self, t: Array) -> tuple[Array, Array, Array]:
        quarter = np.pi / 2
        rho = np.sin(quarter * t)
        return rho, quarter * np.cos(quarter * t), -(quarter**2) * rho

    def untransform(self, delta: Array) -> Array:
        return np.arcsin(delta) / (np.pi / 2)

    def kendall_tau(self, delta: float) -> float:
        return float(self.untransform(np.asarray(delta)))
