"""Margins with a free probability for each state.

Without covariates, the probabilities themselves are the parameters (`Categorical`).
With covariates, the margin is the proportional odds model, or ordered logit, of
McCullagh (1980) (`CumulativeLogit`). Users call both "categorical".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import softplus
from bdar_sm.distributions.margins.margin import Margin, Support, close_logit
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import Parameter, Region, Simplex
from bdar_sm.distributions.penalty import Penalty, simplex_penalty
from bdar_sm.distributions.regression import Regression, Regressor, slope_parameters

# Stands for an infinite threshold, beyond which a state has no probability. The first
# threshold goes to ``-_OUTSIDE``. The last gets a step of ``3 * _OUTSIDE``, which takes
# it past ``_OUTSIDE`` even from there. Any size far above the linear index would do.
_OUTSIDE = 1e4


class _FreeMargin(Margin):
    """What both categorical margins share: only the `seen` states have probability."""

    name, parametric = "categorical", False

    @classmethod
    def build(cls, support: Support, covariates: Sequence[Regressor]) -> Margin:
        return (
            CumulativeLogit(support, covariates) if covariates else Categorical(support)
        )

    @property
    def codes(self) -> Array:
        return self.seen

    def _nest_other(self, inner: Margin) -> Nesting | None:
        # Any margin on the same states is a special case of free probabilities. With
        # covariates it is not, since its odds are not proportional.
        same_states = len(inner.support.labels) == len(self.seen)
        return Nesting() if same_states and not inner.covariates else None

    def _set_support(self, support: Support, covariates: Sequence[Regressor]) -> None:
        self.support, self.covariates, self.seen = support, covariates, support.seen
        self.bottom, self.top = int(self.seen[0]), int(self.seen[-1])

    def _rank(self, codes: Array) -> Array:
        """Return the number of seen states up to and including each code."""
        return np.searchsorted(self.seen, codes, side="right")

    def _by_state(self, codes: Array, counts: Array) -> Array:
        """Turn (b, codes) counts of the `codes` into (b, seen states) counts."""
        return counts @ (codes[:, None] == self.seen).astype(float)


class Categorical(Simplex, _FreeMargin):
    """One probability for each state that occurs."""

    def __init__(self, support: Support) -> None:
        names = [f"p[{support.series}={support.label(i)}]" for i in support.seen]
        super().__init__(names[:-1], names[-1])
        self._set_support(support, ())

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        cdf = np.concatenate([[0.0], np.cumsum(x)])
        return (cdf / cdf[-1])[self._rank(codes)]

    def quantile(self, x: Array, design: Array, u: Array) -> Array:
        cdf = np.cumsum(x)
        return self.seen[np.searchsorted(cdf[:-1] / cdf[-1], u, side="right")]

    def cdf_at(self, design: Array, codes: Array) -> Callable[[Block], Node]:
        below = (self.seen[:, None] <= codes).astype(float)
        return lambda block: block.linear(below)

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        below = (self.seen[:, None] <= codes).astype(float)
        logs = [nodes.log(block.linear(side)) for side in (below, 1 - below)]
        return close_logit(nodes.add(logs, [1, -1]), codes, self)

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        return nodes.log(self.scaled_pmf(block, design, codes)[0])

    def scaled_pmf(
        self, block: Block, design: Array, codes: Array
    ) -> tuple[Node, Array]:
        pmf = block.linear((self.seen[:, None] == codes).astype(float))
        return pmf, np.zeros_like(pmf.value)

    def penalty(self, x: Array) -> Penalty:
        # Each unit of shrinkage is one further draw of every state.
        return simplex_penalty(x, 1)

    def start(self, codes: Array, counts: Array) -> Array:
        counts = self._by_state(codes, counts)
        return counts / counts.sum(axis=1, keepdims=True)

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        region.pin(self._by_state(codes, seen) == 0, 0.0)


class CumulativeLogit(Regression, _FreeMargin):
    """The proportional odds model, or ordered logit.

    For each seen state j but the highest::

        logit P(innovation <= j) = threshold[j] - design @ beta

    So a positive beta favours higher states, as in statsmodels' ``OrderedModel``.
    Another `link` gives another cumulative link model. The coordinates are the first
    threshold, the steps between thresholds, and beta. `cuts` is the number of
    thresholds.
    """

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        thresholds = [
            Parameter(f"threshold[{support.series}={support.labels[i]}]", covariate="")
            for i in support.seen[:-1]
        ]
        super().__init__(
            [*thresholds, *slope_parameters("beta", support.series, covariates)]
        )
        self._set_support(support, covariates)
        self.cuts = cuts = len(thresholds)
        self.lower[0], self.lower[1:cuts] = -_OUTSIDE, 0
        self.upper[cuts - 1] = 3 * _OUTSIDE
        # A smaller step is lost in the digits of the thresholds on either side.
        self.floor[1:cuts] = 1e-9
        self.reduce = np.eye(self.size)
        self.reduce[:cuts, :cuts] = np.tri(cuts)
        self.expand = np.rint(np.linalg.inv(self.reduce))
        self._standardise(cuts, covariates, 1)

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        thresholds = np.concatenate([[-np.inf], np.cumsum(x[: self.cuts]), [np.inf]])
        index = thresholds[self._rank(codes)] - self.index(x, design)
        return special.expit(self.link.natural(index))

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        index = block.linear(self._index_matrix(design, codes))
        return close_logit(self.link.natural_node(index), codes, self)

    def cdf_at(self, design: Array, codes: Array) -> Callable[[Block], Node]:
        if ((codes < self.bottom) | (codes >= self.top)).any():
            return super().cdf_at(design, codes)
        matrix = self._index_matrix(design, codes)
        return lambda block: nodes.expit(self.link.natural_node(block.linear(matrix)))

    def scaled_pmf(
        self, block: Block, design: Array, codes: Array
    ) -> tuple[Node, Array]:
        # The probability is (1 - exp(low - high)) * expit(high) * expit(-low), and the
        # last two factors are the scale. Going through `log_pmf` instead would give
        # derivatives that cancel badly where two thresholds meet.
        ends = [self.logit_cdf(block, design, codes + i) for i in (-1, 0)]
        low, high = ends[0].value, ends[1].value
        first = [
            -np.exp(softplus(-high) - softplus(-low)),
            np.exp(softplus(low) - softplus(high)),
        ]
        second = {
            (i, i): -first[i] * np.tanh(end / 2) for i, end in enumerate((low, high))
        }
        pmf = nodes.apply(-np.expm1(np.minimum(low - high, 0)), ends, first, second)
        return pmf, -softplus(-high) - softplus(low)

    def _level_penalty(self, x: Array) -> Penalty:
        """Return the Dirichlet penalty of the states at the covariates' means."""
        states = len(self.seen)
        block = Block(np.ascontiguousarray(x.T), derivatives=True)
        logs = self.log_pmf(block, np.tile(self.mean, (states, 1)), self.seen)
        terms = np.zeros_like(x)
        terms[:, 0] = (logs.value + np.log(states)).sum(axis=0)
        hessian = logs.hessian(np.ones_like(logs.value), self.size)
        score = logs.full_jacobian(self.size).sum(axis=1)
        return Penalty(terms, score.T, hessian.transpose(2, 0, 1))

    def _index_matrix(self, design: Array, codes: Array) -> Array:
        """Return the (k, n) map from coordinates to ``threshold - design @ beta``."""
        steps = np.arange(self.cuts)[:, None] < self._rank(codes)
        return np.vstack([steps, -self.columns(design)[1:]])

    def start(self, codes: Array, counts: Array) -> Array:
        counts = self._by_state(codes, counts)
        below = np.cumsum(counts, axis=1)[:, :-1]
        above = np.cumsum(counts[:, ::-1], axis=1)[:, -2::-1]
        with np.errstate(divide="ignore"):
            log_odds = np.log(below) - np.log(above)
        thresholds = np.clip(self.link.index(log_odds), -_OUTSIDE, _OUTSIDE)
        x = np.zeros((len(counts), self.size))
        x[:, : self.cuts] = np.diff(thresholds, axis=1, prepend=0)
        return x

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        lacking = self._by_state(codes, seen) == 0
        steps = region[:, : self.cuts]
        lowest = np.arange(self.cuts) == 0
        # A state has no probability if its threshold equals the one below.
        steps.pin(lacking[:, :-1], np.where(lowest, -_OUTSIDE, 0.0))
        # If the highest states are lacking, the threshold below them is infinite.
        beyond = np.logical_and.accumulate(lacking[:, ::-1], axis=1)[:, -2::-1]
        steps.pin(beyond & ~lacking[:, :-1], 3 * _OUTSIDE)

    def clip(self, x: Array) -> Array:
        inside = super().clip(x)
        # Parameters applied to data with another centre can put an infinite first
        # threshold past its bound. Moving it back must not move the later ones.
        if self.cuts > 1:
            inside[1] = max(inside[1] + x[0] - inside[0], 0)
        return inside

    def infinite(self, x: Array) -> Array:
        signs, thresholds = super().infinite(x), x[:, : self.cuts].cumsum(axis=1)
        signs[:, : self.cuts] = np.sign(thresholds) * (
            np.abs(thresholds) > _OUTSIDE / 2
        )
        return signs

    def ranges(self, fixed: Array) -> Array:
        ends, known = super().ranges(fixed), fixed[: self.cuts]
        # Each threshold lies between the nearest fixed ones below and above it.
        ends[: self.cuts, 0] = np.fmax.accumulate(np.append(-np.inf, known))[1:]
        ends[: self.cuts, 1] = np.fmin.accumulate(np.append(np.inf, known[::-1]))[:0:-1]
        return ends

    def alternatives(self) -> list[Callable[[Array], Array]]:
        return [self._without_lowest, self._without_highest]

    def _without_lowest(self, x: Array) -> Array:
        """Give the lowest state no probability, keeping the other thresholds."""
        moved = x.copy()
        moved[:, 0] = -_OUTSIDE
        if self.cuts > 1:
            moved[:, 1] += x[:, 0] + _OUTSIDE
        return moved

    def _without_highest(self, x: Array) -> Array:
        """Give the highest state no probability."""
        return np.where(np.arange(self.size) == self.cuts - 1, 3 * _OUTSIDE, x)

    def problem(self, x: Array) -> str | None:
        if (x[1 : self.cuts] >= 0).all():
            return None
        names = ", ".join(p.name for p in self.parameters[: self.cuts])
        return f"{names} must not decrease"

    def broken_rule(self, fixed: Array) -> str | None:
        low, high = self.ranges(fixed).T
        return "must not decrease" if (low > high).any() else None
