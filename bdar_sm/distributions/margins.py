"""Innovation margins with a free probability for each state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import FAR, log_interval
from bdar_sm.distributions.parts import (
    Parameter,
    Part,
    Region,
    Regression,
    Regressor,
    Simplex,
    slopes,
)

# A threshold this far out leaves its outer state no probability.
_OUTSIDE = 1e4


class Support(NamedTuple):
    """What a margin needs to know of its series.

    `labels` names each code of a finite scale and is empty for counts. `seen` lists
    the codes that get a probability under a categorical margin.
    """

    series: str
    labels: Sequence[str]
    seen: Array


class Margin(Part, ABC):
    """The law of one series' innovations, on integer codes.

    A `design` has one row of covariates for each point, and no columns when the
    margin has no covariates.
    """

    # The cdf is 0 below the first of these codes and 1 from the second on.
    bottom: int
    top: float
    # Whether observed values can be too improbable for plain arithmetic.
    thin_tails = False

    @abstractmethod
    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        """Return the cdf for one vector of coordinates; rows broadcast with codes."""

    @abstractmethod
    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        """Return the logit of the cdf, with derivatives."""

    @abstractmethod
    def start(self, codes: Array, counts: Array) -> Array:
        """Return (b, k) coordinates for draws of the codes with (b, n) frequencies."""

    def cdf_at(self, design: Array, codes: Array) -> Callable[[Block], Node]:
        """Return the cdf at fixed points, as a function of the coordinates."""
        return lambda block: nodes.expit(self.logit_cdf(block, design, codes))

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        """Return the log probability of the codes, with derivatives."""
        ends = [self.logit_cdf(block, design, codes + i) for i in (-1, 0)]
        low, high = ends[0].value, ends[1].value
        gap = 1 / np.expm1(np.clip(high - low, 1e-100, 300))
        f0, f1 = special.expit([low, high])
        tie = gap * (1 + gap)
        second = {(0, 0): f0 * (f0 - 1) - tie, (0, 1): tie, (1, 1): f1 * (f1 - 1) - tie}
        return nodes.apply(
            log_interval(low, high), ends, [-f0 - gap, 1 - f1 + gap], second
        )

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        """Give no probability to the states that each of b samples lacks."""

    def pmf(self, x: Array, design: Array, grid: Array) -> Array:
        """Return the probabilities of consecutive codes, shape (rows, codes)."""
        return np.diff(self.edges(x, design, grid), axis=-1).clip(0)

    def edges(self, x: Array, design: Array, grid: Array) -> Array:
        """Return the cdf below and at consecutive codes, shape (rows, codes + 1)."""
        codes = np.arange(grid[0] - 1, grid[-1] + 1)
        cdf = self.cumulative(x, design[:, None], codes)
        return np.broadcast_to(cdf, (len(design), len(codes)))

    def quantile(self, x: Array, design: Array, u: Array) -> Array:
        """Return the first code whose cdf passes u; rows broadcast with u."""
        return self.search(lambda codes: self.cumulative(x, design, codes) > u, u.shape)

    def search(
        self, reached: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> Array:
        """Return the first codes at which a monotone condition holds, by bisection."""
        low = np.full(shape, self.bottom)
        high = np.full(shape, int(self.top) if np.isfinite(self.top) else 15)
        while np.isinf(self.top) and (short := ~reached(high) & (high < 2**50)).any():
            low, high = np.where(short, high + 1, low), np.where(short, 4 * high, high)
        while (low < high).any():
            middle = (low + high) // 2
            done = reached(middle) | (low == high)
            low, high = np.where(done, low, middle + 1), np.where(done, middle, high)
        return high


class _FreeMargin(Margin):
    """A margin that can give any probabilities to the states that were seen."""

    def _locate(self, support: Support) -> None:
        self.seen = support.seen
        self.bottom, self.top = int(self.seen[0]), int(self.seen[-1])

    def _rank(self, codes: Array) -> Array:
        """Count the seen states up to each code."""
        return np.searchsorted(self.seen, codes, side="right")

    def _by_state(self, codes: Array, counts: Array) -> Array:
        return counts @ (codes[:, None] == self.seen).astype(float)


class Categorical(Simplex, _FreeMargin):
    """One probability for each state that occurs."""

    def __init__(self, support: Support) -> None:
        names = [f"p[{support.series}={support.labels[i]}]" for i in support.seen]
        super().__init__(names[:-1], names[-1])
        self._locate(support)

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
        return _close(nodes.add(logs, [1, -1]), codes, self)

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        return nodes.log(block.linear((self.seen[:, None] == codes).astype(float)))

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
        super().__init__([*thresholds, *slopes("beta", support.series, covariates)])
        self._locate(support)
        self.cuts = cuts = len(thresholds)
        self.lower[0], self.lower[1:cuts] = -_OUTSIDE, 0
        self.upper[cuts - 1] = 3 * _OUTSIDE
        self.reduce = np.eye(self.size)
        self.reduce[:cuts, :cuts] = np.tri(cuts)
        self.expand = np.rint(np.linalg.inv(self.reduce))
        self._centre(cuts, covariates, 1)

    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        thresholds = np.concatenate([[-np.inf], np.cumsum(x[: self.cuts]), [np.inf]])
        return special.expit(thresholds[self._rank(codes)] - self.index(x, design))

    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        steps = np.arange(self.cuts)[:, None] < self._rank(codes)
        return _close(
            block.linear(np.vstack([steps, -self.columns(design)[1:]])), codes, self
        )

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


def _close(logit: Node, codes: Array, margin: Margin) -> Node:
    """Make a logit of the cdf infinite outside the margin's support."""
    outside = FAR * ((codes >= margin.top).astype(float) - (codes < margin.bottom))
    inside = (outside == 0)[:, None]
    value = np.where(inside, logit.value, outside[:, None])
    return nodes.apply(value, [logit], [inside], {})
