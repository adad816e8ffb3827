"""Margins given by a formula, accurate far in the tails."""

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


class Parametric(Regression, Margin):
    """A family whose location is a linear index, eta, in the covariates.

    Without covariates the location is a parameter itself, such as a mean. A family may
    have one more parameter, its `shape`, which comes last.
    """

    thin_tails = True
    bottom, top = 0, np.inf
    # These two are named by their symbols; the series' name is added to each.
    location: ClassVar[Parameter]
    shape: ClassVar[Parameter | None] = None
    # The margins that this one contains, each with the shape at which it does.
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
        """Return the probability of a value up to k, or of one above k."""

    @abstractmethod
    def _link(self, location: Array) -> Curve:
        """Return eta, and its first two derivatives, as a function of the location."""

    def _start_location(self, mean: Array) -> Array:
        """Return the location at which the draws have that mean."""
        return mean

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        eta = x[0] + self.index(x, design) if self.covariates else self._link(x[0])[0]
        eta, inside = np.clip(eta, -300, 300), np.clip(codes, 0, self.top - 1)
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
        location = self._start_location(mean)
        x = np.zeros((len(counts), self.size))
        x[:, 0] = self._link(location)[0] if self.covariates else location
        return x

    def location_index(self, block: Block, design: Array) -> Array:
        return self._eta(Block(block.values, 0, False), design).value

    def _eta(self, block: Block, design: Array) -> Node:
        """Return the linear index, with derivatives."""
        if self.covariates:
            size = 1 + len(self.covariates)
            coefficients = Block(block.values[:size], block.offset, block.derivatives)
            return coefficients.linear(self.columns(design))
        value, first, second = self._link(block.values[:1])
        return nodes.apply(value, [block.entry(0)], [first], {(0, 0): second})

    def _node(
        self, curve: Callable[..., Curve], block: Block, design: Array, codes: Array
    ) -> Node:
        """Turn a function of the code, eta and the shape into a node.

        Its derivatives are those by eta. A family whose curves depend on its shape
        overrides this to add the others.
        """
        eta, k = self._eta(block, design), codes[:, None].astype(float)
        value, first, second = curve(
            k, np.clip(eta.value, -300, 300), block.values[-1:]
        )
        return nodes.apply(value, [eta], [first], {(0, 0): second})

    def _logit_cdf(self, codes: Array, eta: Array, shape: Array) -> Curve:
        k, eta, shape = np.broadcast_arrays(np.clip(codes, 0, self.top - 1), eta, shape)
        below = self._log_tail(k, eta, shape, upper=False)
        above = np.log1p(-np.exp(np.minimum(below, -0.1)))
        if (high := below > -0.1).any():
            above[high] = self._log_tail(k[high], eta[high], shape[high], upper=True)
        log_pmf, pmf_slope, _ = self._log_pmf(k, eta, shape)
        log_ratio, ratio_slope = self._log_tail_ratio(k, eta, shape)
        inside = (codes >= 0) & (codes < self.top)
        first = -np.exp(np.minimum(log_pmf + log_ratio - below - above, 300)) * inside
        second = first * (pmf_slope + ratio_slope + (2 * np.exp(below) - 1) * first)
        outside = np.where(codes < 0, -FAR, FAR)
        return np.where(inside, below - above, outside), first, second

    def _log_tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        tail = self._tail(k, eta, shape, upper)
        logs = np.log(np.maximum(tail, 1e-300))
        if (lost := tail < 1e-250).any():
            # So far out, terms fall off geometrically: sum some and extrapolate.
            steps = np.arange(100.0)[:, None]
            codes = k[lost] + 1 + steps if upper else k[lost] - steps
            inside = np.clip(codes, 0, self.top)
            terms = self._log_pmf(inside, eta[lost], shape[lost])[0]
            first = terms[0]
            shares = np.exp(np.where(inside == codes, terms - first, -np.inf))
            ratio = np.minimum(shares[-1] / np.maximum(shares[-2], 1e-300), 1 - 1e-12)
            logs[lost] = first + np.log(shares[:-1].sum(0) + shares[-1] / (1 - ratio))
        return logs


class Binomial(Parametric):
    """The position on a scale of n + 1 states is binomial with n trials."""

    name = "binomial"
    location = Parameter("prob", TINY, 1 - TINY)

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        super().__init__(support, covariates)
        self.top = len(support.labels) - 1
        self.thin_tails = self.top > 6

    def _link(self, location: Array) -> Curve:
        variance = location * (1 - location)
        return special.logit(location), 1 / variance, (2 * location - 1) / variance**2

    def _start_location(self, mean: Array) -> Array:
        return np.minimum(mean / self.top, 0.99)

    def _log_pmf(self, k: Array, eta: Array, shape: Array) -> Curve:
        n, prob = self.top, special.expit(eta)
        ways = -np.log(n + 1) - special.betaln(k + 1, n - k + 1)
        value = ways - k * softplus(-eta) - (n - k) * softplus(eta)
        return value, k - n * prob, -n * prob * (1 - prob)

    def _log_tail_ratio(
        self, k: Array, eta: Array, shape: Array
    ) -> tuple[Array, Array]:
        return np.log(self.top - k) - softplus(-eta), special.expit(-eta)

    def _tail(self, k: Array, eta: Array, shape: Array, upper: bool) -> Array:
        if upper:
            return special.betainc(k + 1, self.top - k, special.expit(eta))
        return special.betainc(self.top - k, k + 1, special.expit(-eta))
