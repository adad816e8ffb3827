"""The built-in copula families: Frank, Gumbel, Clayton, Joe and Gaussian.

Their definitions are in Nelsen (2006), "An Introduction to Copulas", and Joe (2014),
"Dependence Modeling with Copulas". Those formulas overflow at a large delta, and cancel
near independence. So each Archimedean cdf is rearranged here as a correction to the
Frechet bound, in which no power exceeds 1. With ``low = min(u, v)`` and
``high = max(u, v)``, each class gives both forms. The tests compare them with mpmath.

Where a formula is 0 / 0 at ``delta = 0``, delta is raised to 1e-30 first. In
`conditional`, a and b are the logits of u and v, and all arithmetic is in logs.
"""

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

# A cdf, and its derivatives by u, v and delta.
Gradient = tuple[Array, Array, Array, Array]


class _Archimedean(Family):
    """A family with a generator g, such that ``g(C(u, v)) = g(u) + g(v)``.

    A subclass writes `_gradient` and `_generator_curvature`. With the curvature
    ``K = -g'' / g'``, differentiating ``C_u = g'(u) / g'(C)`` gives::

        C_uu = C_u * (K(C) * C_u - K(u)),    C_uv = K(C) * C_u * C_v
    """

    exchangeable = True

    @abstractmethod
    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        """Return the cdf and its derivatives by u, v and delta."""

    @abstractmethod
    def _generator_curvature(self, t: Array, delta: Array) -> Array:
        """Return ``-g''(t) / g'(t)``."""

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        with np.errstate(all="ignore"):  # only the discarded derivatives can overflow
            return self._gradient(u, v, delta)[0]

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        # Second derivatives that involve delta are forward differences of the exact
        # first ones. The step balances truncation against rounding error.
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


def _by_u_and_v(
    u: Array, v: Array, by_low: Array, by_high: Array
) -> tuple[Array, Array]:
    """Return derivatives by u and v, given those by the lower and the higher one."""
    u_is_low = u <= v
    return np.where(u_is_low, by_low, by_high), np.where(u_is_low, by_high, by_low)


def _logit_of_exp_minus(log_x: Array) -> Array:
    """Return the logit of ``exp(-x)`` from ``log(x)``."""
    return -log_expm1(log_x)


class Frank(_Archimedean):
    """The copula of Frank (1979): any real delta, and no tail dependence.

    With ``E(t) = 1 - exp(-delta * t)``, its cdf is::

        C = -log(1 - E(u) E(v) / E(1)) / delta
          = low - log(1 + x) / delta,
        x = exp(-delta * (high - low)) E(low) E(1 - high) / E(1)

    The second form is used, for a positive delta. A negative one reverses v:
    ``C(u, v; delta) = u - C(u, 1 - v; -delta)``.
    """

    name = "frank"
    _stretch = 8.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        negative = delta < 0
        w = np.where(negative, 1 - v, v)
        d = np.maximum(np.abs(delta), 1e-30)
        low, high = np.minimum(u, w), np.maximum(u, w)
        e_low, e_rest, e_one = (
            -np.expm1(-d * low),
            -np.expm1(d * (high - 1)),
            -np.expm1(-d),
        )
        decay = np.exp(d * (low - high))
        x = decay * e_low * (e_rest / e_one)
        shortfall = np.log1p(x) / d
        inverse = 1 / (e_one * (1 + x))
        by_low, by_high = -np.expm1(-d * high) * inverse, decay * e_low * inverse
        x_by_d = x * (low - high - (1 - e_one) / e_one) + decay / e_one * (
            low * (1 - e_low) * e_rest + (1 - high) * (1 - e_rest) * e_low
        )
        cd = (shortfall - x_by_d / (1 + x)) / d
        if (small := d < 1e-4).any():
            # The expression above cancels near independence; use its Taylor series.
            tilt = (1 - 2 * u) * (1 - 2 * w)
            cd = np.where(small, u * w * (1 - u) * (1 - w) * (0.5 + d * tilt / 6), cd)
        cu, cv = _by_u_and_v(u, w, by_low, by_high)
        cdf = np.where(negative, u - low + shortfall, low - shortfall)
        return cdf, np.where(negative, 1 - cu, cu), cv, cd

    def _generator_curvature(self, t: Array, delta: Array) -> Array:
        d = np.maximum(np.abs(delta), 1e-30)
        return np.minimum(delta, 0) - d / np.expm1(-d * t)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        # For a positive delta, the odds are ``exp(delta * (v - u)) E(v) / E(1 - v)``.
        log_d = np.log(np.maximum(np.abs(delta), 1e-30))
        log_ratio = log_saturation(log_d - softplus(-b)) - log_saturation(
            log_d - softplus(b)
        )
        w = special.expit(np.where(delta < 0, -b, b))
        return log_ratio + delta * (w - special.expit(a))

    def kendall_tau(self, delta: float) -> float:
        """Return ``1 - 4 / d + 4 / d**2 * integral(t / (exp(t) - 1), 0, d)``.

        This holds for ``d = |delta|``, and tau has delta's sign. The Debye integral is
        written with the dilogarithm, and by its series near 0.
        """
        d = abs(delta)
        if d < 0.01:
            return delta / 9 - delta**3 / 900
        rest = -np.expm1(-d)
        debye = np.pi**2 / 6 + d * np.log(rest) - special.spence(rest)
        return float(np.sign(delta) * (1 - 4 / d + 4 * debye / d**2))


class Gumbel(_Archimedean):
    """The copula of Gumbel (1960): delta from 1, with dependence in the upper tail.

    With ``x = -log(u)``, ``y = -log(v)`` and ``big = max(x, y)``, its cdf is::

        C = exp(-(x**delta + y**delta)**(1 / delta))
          = low * exp(-excess),
        excess = big * ((1 + ratio)**(1 / delta) - 1),
        ratio = (min(x, y) / big)**delta
    """

    name = "gumbel"
    bounds = (1.0, np.inf)
    independence = 1.0
    _stretch = 2.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        x, y = -np.log(u), -np.log(v)
        big, low = np.maximum(x, y), np.minimum(u, v)
        # The log of min(x, y) / max(x, y), kept exact when u and v nearly meet.
        log_quotient = -np.log1p(np.log1p(np.abs(u - v) / low) / np.minimum(x, y))
        ratio = np.exp(delta * log_quotient)
        log_root = np.log1p(ratio) / delta
        excess = big * np.expm1(log_root)
        cdf = low * np.exp(-excess)
        by_low = np.exp((1 - delta) * log_root - excess)
        by_high = by_low * np.exp((delta - 1) * log_quotient) * low / np.maximum(u, v)
        cd = (
            cdf
            * (big + excess)
            * (log_root - log_quotient * ratio / (1 + ratio))
            / delta
        )
        return cdf, *_by_u_and_v(u, v, by_low, by_high), cd

    def _generator_curvature(self, t: Array, delta: Array) -> Array:
        return (1 - (delta - 1) / np.log(t)) / t

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        # With s = log(1 + (y / x)**delta), minus the log of the conditional probability
        # is x * (exp(s / delta) - 1) + (1 - 1 / delta) * s.
        log_x = log_softplus(-a)
        log_s = log_softplus(delta * (log_softplus(-b) - log_x))
        log_second_term = np.log(np.maximum(1 - 1 / delta, 1e-300)) + log_s
        log_first_term = log_x + log_expm1(log_s - np.log(delta))
        return _logit_of_exp_minus(np.logaddexp(log_first_term, log_second_term))

    def kendall_tau(self, delta: float) -> float:
        return 1 - 1 / delta


class Clayton(_Archimedean):
    """The copula of Clayton (1978): delta from 0, with dependence in the lower tail.

    Its cdf is::

        C = (u**-delta + v**-delta - 1)**(-1 / delta)
          = low * (1 + x)**(-1 / delta),
        x = (low / high)**delta * (1 - high**delta)
    """

    name = "clayton"
    bounds = (0.0, np.inf)

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        d = np.maximum(delta, 1e-30)
        low, high = np.minimum(u, v), np.maximum(u, v)
        log_quotient, y = -np.log1p((high - low) / low), -np.log(high)
        ratio, rest = np.exp(d * log_quotient), -np.expm1(-d * y)
        x = ratio * rest
        log_root = np.log1p(x) / d
        cdf = low * np.exp(-log_root)
        by_low = np.exp(-(1 + d) * log_root)
        by_high = by_low * ratio * low / high
        log_cdf_by_d = (
            log_root - (x * log_quotient + ratio * y * (1 - rest)) / (1 + x)
        ) / d
        if (small := d < 1e-5).any():
            # That cancels near independence; use its Taylor series, with w = -log(low).
            w = y - log_quotient
            series = (
                w * y * (1 - d * (w + y) + d * d * (w * w + y * y + 4.5 * w * y) / 2)
            )
            log_cdf_by_d = np.where(small, series, log_cdf_by_d)
        return cdf, *_by_u_and_v(u, v, by_low, by_high), cdf * log_cdf_by_d

    def _generator_curvature(self, t: Array, delta: Array) -> Array:
        return (1 + delta) / t

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        d = np.maximum(delta, 1e-30)
        # The probability is (1 + w)**(-1 - 1 / delta),
        # where w = u**delta (v**-delta - 1).
        log_w = log_expm1(np.log(d) + log_softplus(-b)) - d * softplus(-a)
        return _logit_of_exp_minus(np.log1p(1 / d) + log_softplus(log_w))

    def kendall_tau(self, delta: float) -> float:
        return delta / (delta + 2)


class Joe(_Archimedean):
    """The copula of Joe (1993): delta from 1, with a heavier upper tail than Gumbel's.

    With ``A(t) = 1 - (1 - t)**delta``, its cdf is::

        C = 1 - (1 - A(u) A(v))**(1 / delta)
          = 1 - (1 - low) * (1 + w)**(1 / delta),
        w = ((1 - high) / (1 - low))**delta * A(low)

    The first form keeps its digits where C is small, and the second elsewhere.
    """

    name = "joe"
    bounds = (1.0, np.inf)
    independence = 1.0

    def _gradient(self, u: Array, v: Array, delta: Array) -> Gradient:
        low, high = np.minimum(u, v), np.maximum(u, v)
        x, log_quotient = -np.log1p(-low), np.log1p((high - low) / (1 - high))
        a_low, a_high = -np.expm1(-delta * x), -np.expm1(-delta * (x + log_quotient))
        ratio = np.exp(-delta * log_quotient)
        w = ratio * a_low
        log_root = np.log1p(w) / delta
        cdf = np.where(
            a_low * a_high < 0.5,
            -np.expm1(np.log1p(-np.minimum(a_low * a_high, 0.5)) / delta),
            low - (1 - low) * np.expm1(log_root),
        )
        factor = np.exp((1 - delta) * log_root)
        by_low, by_high = (
            factor * a_high,
            factor * np.exp((1 - delta) * log_quotient) * a_low,
        )
        w_by_delta = ratio * x * (1 - a_low) - log_quotient * w
        cd = (1 - cdf) * (log_root - w_by_delta / (1 + w)) / delta
        return cdf, *_by_u_and_v(u, v, by_low, by_high), cd

    def _generator_curvature(self, t: Array, delta: Array) -> Array:
        a_t = -np.expm1(delta * np.log1p(-t))
        return (delta - a_t) / ((1 - t) * a_t)

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        # The conditional probability is A(v) * (1 + w)**(1 / delta - 1), where w has u
        # in place of low and v in place of high. Here A(u) = 1 - exp(-x), and
        # A(v) = 1 - exp(-y).
        log_x, log_y = (np.log(delta) + log_softplus(logit) for logit in (a, b))
        log_w = delta * (softplus(a) - softplus(b)) + log_saturation(log_x)
        log_term = np.log(np.maximum(1 - 1 / delta, 1e-300)) + log_softplus(log_w)
        return _logit_of_exp_minus(
            np.logaddexp(log_term, log_softplus(-log_expm1(log_y)))
        )

    def kendall_tau(self, delta: float) -> float:
        """Return ``1 + 2 / (2 - delta) * (digamma(2) - digamma(1 + 2 / delta))``."""
        gap = 2 / delta - 1
        if abs(gap) < 1e-5:  # the difference quotient below is 0 / 0 at delta = 2
            slope = special.polygamma(1, 2 + gap / 2)
        else:
            slope = (special.digamma(2 + gap) - special.digamma(2)) / gap
        return float(1 - 2 / delta * slope)


class Gaussian(Family):
    """The Gaussian copula, whose delta is the correlation rho.

    Its cdf is the bivariate normal one at ``h = ndtri(u)`` and ``k = ndtri(v)``. With
    ``sd = sqrt(1 - rho**2)``, Owen (1956) writes that with his function T::

        C = (u + v) / 2 - T(h, (k - rho h) / (h sd)) - T(k, (h - rho k) / (k sd))

    less a half if h and k differ in sign. Its derivative by rho is the bivariate normal
    density (Plackett, 1954). The search coordinate is Kendall's tau,
    ``2 / pi * arcsin(rho)``.
    """

    name = "gaussian"
    bounds = (-1.0, 1.0)
    exchangeable = True
    # At this distance from t = 1, ``1 - rho`` is about 1e-14, and has few digits left.
    resolution = 1e-7

    @staticmethod
    def _standardise(h: Array, k: Array, rho: Array) -> tuple[Array, Array, Array]:
        """Return sd, ``(k - rho h) / sd`` and ``(h - rho k) / sd``."""
        sd = np.maximum(np.sqrt((1 - rho) * (1 + rho)), 1 / LIMIT)
        side = np.where(rho < 0, -1.0, 1.0)
        slack = side - rho  # k - rho * h would cancel as rho nears 1
        return sd, (k - side * h + slack * h) / sd, (h - side * k + slack * k) / sd

    def _interior(self, u: Array, v: Array, delta: Array) -> Array:
        # Owen's formula divides by h and k, so a 0 is replaced by a tiny number.
        h, k = (np.where(p == 0.5, 1e-100, special.ndtri(p)) for p in (u, v))
        _, k_given, h_given = self._standardise(h, k, delta)
        owen = special.owens_t(h, k_given / h) + special.owens_t(k, h_given / k)
        cdf = (u + v) / 2 - owen - 0.5 * (h * k < 0)
        lowest, highest = np.maximum(u + v - 1, 0), np.minimum(u, v)
        # At rho = 1 or -1, the clipping turns this into the upper or the lower bound.
        cdf = np.where(np.abs(delta) < 1, cdf, delta)
        return np.clip(cdf, lowest, highest)

    def partials(self, u: Array, v: Array, delta: Array) -> Partials:
        h, k = special.ndtri(u), special.ndtri(v)
        sd, k_given, h_given = self._standardise(h, k, delta)
        density = np.exp(-(h * h + k_given * k_given) / 2) / (2 * np.pi * sd)
        at_h, at_k = np.exp(-(np.array([h, k]) ** 2) / 2) / np.sqrt(2 * np.pi)
        return Partials(
            self._interior(u, v, delta),
            special.ndtr(k_given),
            special.ndtr(h_given),
            density,
            uu=-delta * density / at_h**2,
            uv=density / (at_h * at_k),
            vv=-delta * density / at_k**2,
            ud=-h_given / sd * density / at_h,
            vd=-k_given / sd * density / at_k,
            dd=density * (delta + k_given * h_given) / sd**2,
        )

    def conditional(self, a: Array, b: Array, delta: Array) -> Array:
        score = self._standardise(probit(a), probit(b), np.clip(delta, -1, 1))[1]
        return special.log_ndtr(score) - special.log_ndtr(-score)

    def transform(self, t: Array) -> tuple[Array, Array, Array]:
        half_pi = np.pi / 2
        rho = np.sin(half_pi * t)
        return rho, half_pi * np.cos(half_pi * t), -(half_pi**2) * rho

    def untransform(self, delta: Array) -> Array:
        return np.arcsin(delta) / (np.pi / 2)

    def kendall_tau(self, delta: float) -> float:
        return float(self.untransform(np.asarray(delta)))
