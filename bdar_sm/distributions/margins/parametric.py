"""Margins given by a formula, accurate far in the tails; and the binomial margin.

A family is written in terms of its natural parameter eta, such as the log of a mean. It
supplies the log probability f of a value k, both tails of its cdf F, and the ratio
``R = -(dF / d eta) / f``, which has a closed form in the usual families. For the
Poisson distribution, for instance, R is the mean. `Parametric` derives the logit L of
the cdf, and its derivatives by eta, from those::

    L'  = -f R / (F (1 - F))
    L'' = L' * ((log f)' + (log R)' + (2 F - 1) L')

All of this is done in logs, so an outlier with a probability of 1e-500 still has a
finite log-likelihood and score.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import FAR, softplus
from bdar_sm.distributions.margins.margin import Margin, Support
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import Parameter
from bdar_sm.distributions.penalty import Curve
from bdar_sm.distributions.regression import (
    Regression,
    Regressor,
    regression_parameters,
)

# How close a probability or a mean may come to 0.
TINY = 1e-10
# eta is clipped to this size, so that ``exp(eta)`` and its square stay finite.
MAX_ETA = 300


class Parametric(Regression, Margin):
    """A family with a location parameter, which covariates move, and perhaps a shape.

    Without covariates the `location`, such as a mean, is a parameter itself, and
    `_link` gives eta from it. With covariates the parameters are a constant and slopes
    instead, and eta comes from their linear index. Any `shape` comes last.

    A subclass sets `name` and `location`, and writes the four abstract methods. Their
    arguments broadcast with each other. A family without a shape ignores that argument.
    Those methods give no derivatives by a shape. So a family that has one must also
    override `_node`, as `NegativeBinomial` does.
    """

    thin_tails = True
    bottom, top = 0, np.inf
    # These two are named by their symbols, such as "mu"; the series' name is added.
    location: ClassVar[Parameter]
    shape: ClassVar[Parameter | None] = None
    # The names of the margins that this one contains, each with the shape that gives
    # it.
    special_cases: ClassVar[Sequence[tuple[str, float]]] = ()

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        self.support, self.covariates = support, covariates
        parameters = [
            p._replace(name=f"{p.name}[{support.series}]")
            for p in (self.location, self.shape)
            if p is not None
        ]
        if covariates:
            parameters[:1] = regression_parameters("beta", support.series, covariates)
        super().__init__(parameters)
        self._standardise(1, covariates, -1)

    @classmethod
    def build(cls, support: Support, covariates: Sequence[Regressor]) -> Margin:
        return cls(support, covariates)

    def _nest_other(self, inner: Margin) -> Nesting | None:
        value = dict(self.special_cases).get(inner.name)
        if self.shape is None or value is None:
            return None
        shape = self.parameters[-1]
        return Nesting(value in (shape.lower, shape.upper), {shape.name: value})

    @abstractmethod
    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        """Return the log probability of k, and its first two derivatives by eta."""

    @abstractmethod
    def _log_tail_ratio(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        """Return the log of ``-(d cdf / d eta) / pmf`` at k, and its slope in eta."""

    @abstractmethod
    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        """Return the probability of a value above k if `upper`, and else up to k."""

    @abstractmethod
    def _link(self, location: Array) -> Curve:
        """Return eta, and its first two derivatives, as a function of the location."""

    def _start_location(self, mean: Array) -> Array:
        """Return the location at which the draws have that mean."""
        return mean

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        if self.covariates:
            eta = self.link.natural(x[0] + self.index(x, design))
        else:
            eta = self._link(x[0])[0]
        eta, inside = np.clip(eta, -MAX_ETA, MAX_ETA), np.clip(codes, 0, self.top - 1)
        if not self.covariates and (highest := inside.max(initial=0)) < inside.size:
            # Simulations ask for the same few values many times.
            table = self._tail(np.arange(highest + 1), eta, x[-1], upper=False)
            cdf = table[inside.astype(int)]
        else:
            cdf = self._tail(inside, eta, x[-1], upper=False)
        return np.where(codes < 0, 0.0, np.where(codes >= self.top, 1.0, cdf))

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        return self._node(self._logit_cdf, block, design, codes)

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        return self._node(self._log_pmf, block, design, codes)

    def start(self, codes: Array, counts: Array) -> Array:
        mean = np.maximum(counts / counts.sum(axis=1, keepdims=True) @ codes, 0.01)
        return self._at_location(self._start_location(mean))

    def _at_location(self, location: Array) -> Array:
        """Return (b, k) coordinates for b locations, with any slopes and shape at 0."""
        x = np.zeros((len(location), self.size))
        x[:, 0] = (
            self.link.index(self._link(location)[0]) if self.covariates else location
        )
        return x

    def location_index(self, block: Block, design: Array) -> Array:
        return self._eta(Block(block.values), design).value

    def _eta(self, block: Block, design: Array) -> Node:
        """Return eta with derivatives, for each row; one point without covariates."""
        if self.covariates:
            size = 1 + len(self.covariates)
            coefficients = Block(block.values[:size], block.offset, block.derivatives)
            return self.link.natural_node(coefficients.linear(self.columns(design)))
        value, first, second = self._link(block.values[:1])
        return nodes.apply(value, [block.entry(0)], [first], {(0, 0): second})

    def _node(
        self, curve: Callable[..., Curve], block: Block, design: Array, codes: Array
    ) -> Node:
        """Evaluate `curve`, which is `_log_pmf` or `_logit_cdf`, as a node.

        This uses only the derivatives by eta. A family whose curves depend on its shape
        overrides it, to add the derivatives by the shape.
        """
        eta, k = self._eta(block, design), codes[:, None].astype(float)
        value, first, second = curve(
            k, np.clip(eta.value, -MAX_ETA, MAX_ETA), block.values[-1:]
        )
        return nodes.apply(value, [eta], [first], {(0, 0): second})

    def _logit_cdf(self, codes: Array, eta: Array, shape: Array) -> Curve:
        """Return the logit of the cdf, and its first two derivatives by eta."""
        k, eta, shape = np.broadcast_arrays(np.clip(codes, 0, self.top - 1), eta, shape)
        log_cdf = self._log_tail(k, eta, shape, upper=False)
        # 1 - F would lose digits where F is above about 0.9, so there it is computed
        # directly.
        log_survival = np.log1p(-np.exp(np.minimum(log_cdf, -0.1)))
        if (near_one := log_cdf > -0.1).any():
            log_survival[near_one] = self._log_tail(
                k[near_one], eta[near_one], shape[near_one], upper=True
            )
        log_pmf, pmf_slope, _ = self._log_pmf(k, eta, shape)
        log_ratio, ratio_slope = self._log_tail_ratio(k, eta, shape)
        inside = (codes >= 0) & (codes < self.top)
        first = (
            -np.exp(np.minimum(log_pmf + log_ratio - log_cdf - log_survival, 300))
            * inside
        )
        second = first * (pmf_slope + ratio_slope + (2 * np.exp(log_cdf) - 1) * first)
        outside = np.where(codes < 0, -FAR, FAR)
        return np.where(inside, log_cdf - log_survival, outside), first, second

    def _log_tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        """Return the log of `_tail`, also where that underflows."""
        tail = self._tail(k, eta, shape, upper)
        logs = np.log(np.maximum(tail, 1e-300))
        if (underflows := tail < 1e-250).any():
            # So far out, the probabilities fall about geometrically. Sum the first 100
            # in logs, and the rest as a geometric series.
            steps = np.arange(100.0)[:, None]
            codes = k[underflows] + 1 + steps if upper else k[underflows] - steps
            inside = np.clip(codes, 0, self.top)
            terms = self._log_pmf(inside, eta[underflows], shape[underflows])[0]
            first = terms[0]
            shares = np.exp(np.where(inside == codes, terms - first, -np.inf))
            ratio = np.minimum(shares[-1] / np.maximum(shares[-2], 1e-300), 1 - 1e-12)
            logs[underflows] = first + np.log(
                shares[:-1].sum(0) + shares[-1] / (1 - ratio)
            )
        return logs


class Binomial(Parametric):
    """The position on a scale of n + 1 states is binomial, with n trials.

    The location is the probability of success, and eta is its log odds. The tails are
    incomplete beta functions.
    """

    name = "binomial"
    location = Parameter("prob", TINY, 1 - TINY)

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        super().__init__(support, covariates)
        self.top = len(support.labels) - 1
        # With few trials no state is improbable enough to need logs. There is no record
        # of how this threshold was chosen.
        self.thin_tails = self.top > 6

    def _link(self, location: Array) -> Curve:
        variance = location * (1 - location)
        return special.logit(location), 1 / variance, (2 * location - 1) / variance**2

    def _start_location(self, mean: Array) -> Array:
        return np.minimum(mean / self.top, 0.99)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        n, prob = self.top, special.expit(eta)
        log_choose = -np.log(n + 1) - special.betaln(k + 1, n - k + 1)
        value = log_choose - k * softplus(-eta) - (n - k) * softplus(eta)
        return value, k - n * prob, -n * prob * (1 - prob)

    def _log_tail_ratio(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        return np.log(self.top - k) - softplus(-eta), special.expit(-eta)

    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        if upper:
            return special.betainc(k + 1, self.top - k, special.expit(eta))
        return special.betainc(self.top - k, k + 1, special.expit(-eta))
