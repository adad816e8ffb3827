"""Margins with a free probability for each state."""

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

# A threshold this far out leaves its outer state no probability.
_OUTSIDE = 1e4


class _FreeMargin(Margin):
    """A margin that can give any probabilities to the states that were seen."""

    name, parametric = "categorical", False

    @classmethod
    def build(cls, support: Support, covariates: Sequence[Regressor]) -> Margin:
        return (
            CumulativeLogit(support, covariates) if covariates else Categorical(support)
        )

    @property
    def binary(self) -> bool:
        return len(self.seen) == 2

    @property
    def codes(self) -> Array:
        return self.seen

    def _nest_other(self, inner: Margin) -> Nesting | None:
        # With covariates, another family's probabilities are no cumulative logit.
        same_states = len(inner.support.labels) == len(self.seen)
        return Nesting() if same_states and not inner.covariates else None

    def _locate(self, support: Support, covariates: Sequence[Regressor]) -> None:
        self.support, self.covariates, self.seen = support, covariates, support.seen
        self.bottom, self.top = int(self.seen[0]), int(self.seen[-1])

    def _rank(self, codes: Array) -> Array:
        """Count the seen states up to each code."""
        return np.searchsorted(self.seen, codes, side="right")

    def _by_state(self, codes: Array, counts: Array) -> Array:
        return counts @ (codes[:, None] == self.seen).astype(float)


class Categorical(Simplex, _FreeMargin):
    """One probability for each state that occurs."""

    def __init__(self, support: Support) -> None:
        names = [f"p[{support.series}={support.label(i)}]" for i in support.seen]
        super().__init__(names[:-1], names[-1])
        self._locate(support, ())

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
        return simplex_penalty(x, 1)

    def start(self, codes: Array, counts: Array) -> Array:
        counts = self._by_state(codes, counts)
        return counts / counts.sum(axis=1, keepdims=True)

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        region.pin(self._by_state(codes, seen) == 0, 0.0)


class CumulativeLogit(Regression, _FreeMargin):
    """``P(innovation <= state) = expit(threshold - design @ beta)``.

    The coordinates are the first threshold, the steps between thresholds, and beta.
    """

    def __init__(self, support: Support, covariates: Sequence[Regressor]) -> None:
        thresholds = [
            Parameter(f"threshold[{support.series}={support.labels[i]}]", covariate="")
            for i in support.seen[:-1]
        ]
        super().__init__(
            [*thresholds, *slope_parameters("beta", support.series, covariates)]
        )
        self._locate(support, covariates)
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
        return special.expit(thresholds[self._rank(codes)] - self.index(x, design))

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        return close_logit(block.linear(self._logit_matrix(design, codes)), codes, self)

    def cdf_at(self, design: Array, codes: Array) -> Callable[[Block], Node]:
        if ((codes < self.bottom) | (codes >= self.top)).any():
            return super().cdf_at(design, codes)
        matrix = self._logit_matrix(design, codes)
        return lambda block: nodes.expit(block.linear(matrix))

    def scaled_pmf(
        self, block: Block, design: Array, codes: Array
    ) -> tuple[Node, Array]:
        # The derivatives of the log would cancel badly where two thresholds meet.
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
        states = len(self.seen)
        block = Block(np.ascontiguousarray(x.T), 0, True)
        logs = self.log_pmf(block, np.tile(self.mean, (states, 1)), self.seen)
        terms = np.zeros_like(x)
        terms[:, 0] = (logs.value + np.log(states)).sum(axis=0)
        hessian = logs.hessian(np.ones_like(logs.value), self.size)
        score = logs.full_jacobian(self.size).sum(axis=1)
        return Penalty(terms, score.T, hessian.transpose(2, 0, 1))

    def _logit_matrix(self, design: Array, codes: Array) -> Array:
        """Return the (k, n) matrix that takes the coordinates to the cdf's logits."""
        steps = np.arange(self.cuts)[:, None] < self._rank(codes)
        return np.vstack([steps, -self.columns(design)[1:]])

    def start(self, codes: Array, counts: Array) -> Array:
        counts = self._by_state(codes, counts)
        below = np.cumsum(counts, axis=1)[:, :-1]
        above = np.cumsum(counts[:, ::-1], axis=1)[:, -2::-1]
        with np.errstate(divide="ignore"):
            thresholds = np.clip(np.log(below) - np.log(above), -_OUTSIDE, _OUTSIDE)
        x = np.zeros((len(counts), self.size))
        x[:, : self.cuts] = np.diff(thresholds, axis=1, prepend=0)
        return x

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        lacking = self._by_state(codes, seen) == 0
        steps = region[:, : self.cuts]
        lowest = np.arange(self.cuts) == 0
        steps.pin(lacking[:, :-1], np.where(lowest, -_OUTSIDE, 0.0))
        # The threshold above the highest state that occurs goes out of reach.
        beyond = np.logical_and.accumulate(lacking[:, ::-1], axis=1)[:, -2::-1]
        steps.pin(beyond & ~lacking[:, :-1], 3 * _OUTSIDE)

    def clip(self, x: Array) -> Array:
        inside = super().clip(x)
        # Other data have another centre. Later thresholds must not follow the first.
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
        ends[: self.cuts, 0] = np.fmax.accumulate(np.append(-np.inf, known))[1:]
        ends[: self.cuts, 1] = np.fmin.accumulate(np.append(np.inf, known[::-1]))[:0:-1]
        return ends

    def alternatives(self) -> list[Callable[[Array], Array]]:
        return [self._without_lowest, self._without_highest]

    def _without_lowest(self, x: Array) -> Array:
        moved = x.copy()
        moved[:, 0] = -_OUTSIDE
        if self.cuts > 1:
            moved[:, 1] += x[:, 0] + _OUTSIDE
        return moved

    def _without_highest(self, x: Array) -> Array:
        return np.where(np.arange(self.size) == self.cuts - 1, 3 * _OUTSIDE, x)

    def problem(self, x: Array) -> str | None:
        if (x[1 : self.cuts] >= 0).all():
            return None
        names = ", ".join(p.name for p in self.parameters[: self.cuts])
        return f"{names} must not decrease"

    def broken_rule(self, fixed: Array) -> str | None:
        low, high = self.ranges(fixed).T
        return "must not decrease" if (low > high).any() else None
