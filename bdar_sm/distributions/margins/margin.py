"""What every margin offers. A margin is the law of one series' innovations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.logspace import FAR, log_interval
from bdar_sm.distributions.margins.power_series import PowerSeries
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Part, Region
from bdar_sm.distributions.regression import Regressor


class Support(NamedTuple):
    """What a margin needs to know of its series.

    `labels` names each code of a finite scale and is empty for counts. `seen` lists
    the codes that get a probability under a categorical margin.
    """

    series: str
    labels: Sequence[str]
    seen: Array

    def label(self, code: int) -> str:
        """Return the name of a state, or a count as text."""
        return self.labels[code] if self.labels else str(code)

    def lag(self, series: int, mean: float) -> Regressor:
        """Describe the last state as a covariate, given the mean of the codes."""
        middle = (len(self.labels) - 1) / 2
        return Regressor(
            f"{self.series}.L1",
            centre=self.seen.mean() - middle,
            mean=mean - middle,
            lag_of=series,
        )


class Margin(Part, ABC):
    """The law of one series' innovations, on integer codes.

    A `design` has one row of covariates for each point, and no columns when the
    margin has no covariates. The class attributes tell the rest of the package what
    kind of data the margin takes, so nothing else needs to know its name.
    """

    # The word that users pass as ``margins=``.
    name: ClassVar[str]
    # Whether the values are counts, which have no list of states and no upper end.
    for_counts: ClassVar[bool] = False
    # Whether a formula gives every value a probability, from its place on the scale.
    # Otherwise only the states that were seen get one, and they need no order.
    parametric: ClassVar[bool] = True

    support: Support
    covariates: Sequence[Regressor]
    # The cdf is 0 below the first of these codes and 1 from the second on.
    bottom: int
    top: float
    # Whether observed values can be too improbable for plain arithmetic.
    thin_tails = False

    @classmethod
    @abstractmethod
    def build(cls, support: Support, covariates: Sequence[Regressor]) -> Margin:
        """Return the margin of a series, with a slope for each covariate."""

    @property
    def lagged_series(self) -> set[int]:
        """The numbers of the series whose last state this margin reads."""
        return {c.lag_of for c in self.covariates if c.lag_of is not None}

    def own_lag_parameters(self, series: int) -> list[str]:
        """Return the names of the constants, and of the slope of a series' lag."""
        wanted = ["", *(c.name for c in self.covariates if c.lag_of == series)]
        return [p.name for p in self.parameters if p.covariate in wanted]

    @property
    def constant(self) -> bool:
        """Whether just one value has any probability."""
        return self.top == self.bottom

    @property
    def binary(self) -> bool:
        """Whether only two values have any probability."""
        return self.top - self.bottom == 1

    @property
    def codes(self) -> Array:
        """The codes of a finite scale that can have any probability."""
        return np.arange(self.bottom, int(self.top) + 1)

    def nest(self, inner: Margin) -> Nesting:
        """Return the restriction that gives a smaller model's margin."""
        nesting = Nesting() if inner.name == self.name else self._nest_other(inner)
        require_nested(
            nesting is not None,
            f"{self.support.series!r} has the margins {inner.name} and {self.name}",
        )
        require_nested(
            inner.lagged_series <= self.lagged_series,
            "only the restricted one has feedback",
        )
        if self.parametric and not self.for_counts:
            require_nested(
                self.top == inner.top
                and np.array_equal(self.support.seen, inner.support.seen),
                f"{self.support.series!r} has a {self.name} margin on two different "
                "scales (give both the same states=)",
            )
        assert nesting is not None
        return nesting | Nesting(other_family=inner.name != self.name)

    def _nest_other(self, inner: Margin) -> Nesting | None:
        """Return the restriction that gives a margin of another family, if any does."""
        return None

    @abstractmethod
    def cumulative(self, x: Array, design: Array, codes: Array) -> Array:
        """Return the cdf for one vector of coordinates; rows broadcast with codes."""

    @abstractmethod
    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        """Return the logit of the cdf, with derivatives."""

    @abstractmethod
    def start(self, codes: Array, counts: Array) -> Array:
        """Return starting coordinates, shape (b, k), for b samples.

        `counts`, shape (b, codes), says about how often each of the `codes` was drawn.
        """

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

    def scaled_pmf(
        self, block: Block, design: Array, codes: Array
    ) -> tuple[Node, Array]:
        """Return the codes' probabilities, each over a constant, and those as logs."""
        logs = self.log_pmf(block, design, codes)
        ones = np.ones_like(logs.value)
        return nodes.apply(ones, [logs], [ones], {(0, 0): 1.0}), logs.value

    def location_index(self, block: Block, design: Array) -> Array:
        """Return (n, b) numbers that rise as a margin of counts moves upwards."""
        raise NotImplementedError

    def power_series(self, block: Block, design: Array) -> PowerSeries | None:
        """Return the margin as a power series distribution, if it is one."""
        return None

    def log_table(self, block: Block, design: Array, size: int) -> Array:
        """Return the first counts' log probabilities, up to a constant in each row.

        The shape is (b, n, size), where n is 1 without covariates.
        """
        block = Block(block.values, 0, False)
        if series := self.power_series(block, design):
            return series.logs(series.levels(size))
        rows = design if self.covariates else design[:1]
        counts = np.tile(np.arange(size), len(rows))
        logs = self.log_pmf(block, rows.repeat(size, axis=0), counts).value
        return logs.T.reshape(-1, len(rows), size)

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        """Narrow the region of each of b samples that lacks some of the states.

        `seen`, shape (b, codes), counts the occurrences of the `codes`.
        """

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


def close_logit(logit: Node, codes: Array, margin: Margin) -> Node:
    """Make a logit of the cdf infinite outside the margin's support."""
    outside = FAR * ((codes >= margin.top).astype(float) - (codes < margin.bottom))
    inside = (outside == 0)[:, None]
    value = np.where(inside, logit.value, outside[:, None])
    return nodes.apply(value, [logit], [inside], {})
