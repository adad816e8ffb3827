"""The interface of a margin, which is the distribution of one series' innovations.

A margin is a distribution on integer *codes*: the positions of the states on their
scale, from 0, or the counts themselves. Its methods are of two kinds.

- Those for the likelihood take a `Block` of b coordinate vectors and n codes, and
  return a `Node` with derivatives. A subclass must write `logit_cdf`, from which the
  others follow. The logit of the cdf keeps its digits in both tails.
- Those for forecasts and simulations take one vector of coordinates x, and return plain
  arrays. A subclass must write `cumulative`.

To add a margin with a formula, subclass `Parametric`. A distribution that depends on
the series' last state is a subclass of `Draws` instead.
"""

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

    Attributes
    ----------
    series : str
        The series' name.
    labels : sequence of str
        The name of each state of a finite scale. Empty for counts.
    seen : ndarray of int
        The codes that get a probability under a categorical margin, in rising order.
    """

    series: str
    labels: Sequence[str]
    seen: Array

    def label(self, code: int) -> str:
        """Return the name of a state, or a count as text."""
        return self.labels[code] if self.labels else str(code)

    def lag(self, series: int, mean: float) -> Regressor:
        """Describe the last state of series number `series` as a covariate.

        The covariate is the code less the middle of the scale. `mean` is the mean code.
        """
        middle = (len(self.labels) - 1) / 2
        return Regressor(
            f"{self.series}.L1",
            centre=self.seen.mean() - middle,
            mean=mean - middle,
            lag_of=series,
        )


class Margin(Part, ABC):
    """The distribution of one series' innovations, on integer codes.

    A `design` has one row of covariates for each code asked for, and no columns when
    the margin has no covariates. The class attributes tell the rest of the package what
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
    # The lowest and the highest code that can have any probability; inf for counts.
    bottom: int
    top: float
    # Whether an observation's probability can be so small that it needs logs.
    thin_tails = False

    @classmethod
    @abstractmethod
    def build(cls, support: Support, covariates: Sequence[Regressor]) -> Margin:
        """Return the margin of a series, with a slope for each covariate."""

    @property
    def lagged_series(self) -> set[int]:
        """The numbers of the series whose last state is a covariate of this margin."""
        return {c.lag_of for c in self.covariates if c.lag_of is not None}

    def own_lag_parameters(self, series: int) -> list[str]:
        """Return the names of the constants, and of the slope of a series' lag."""
        covariates = ["", *(c.name for c in self.covariates if c.lag_of == series)]
        return [p.name for p in self.parameters if p.covariate in covariates]

    @property
    def constant(self) -> bool:
        """Whether just one value has any probability."""
        return self.top == self.bottom

    @property
    def binary(self) -> bool:
        """Whether only two values have any probability."""
        return self.top < np.inf and len(self.codes) == 2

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
        """Return the cdf for one vector x; the design's rows broadcast with `codes`."""

    @abstractmethod
    def logit_cdf(self, block: Block, design: Array, codes: Array) -> Node:
        """Return the logit of the cdf, with derivatives; -FAR or FAR at 0 or 1."""

    @abstractmethod
    def start(self, codes: Array, counts: Array) -> Array:
        """Return starting coordinates, shape (b, k), for b samples.

        `counts`, shape (b, codes), estimates how often each of the `codes` was drawn.
        """

    def cdf_at(self, design: Array, codes: Array) -> Callable[[Block], Node]:
        """Return a function that gives the cdf at these codes, with derivatives.

        A search calls it many times, so a subclass can do the work that does not depend
        on the coordinates here, once.
        """
        return lambda block: nodes.expit(self.logit_cdf(block, design, codes))

    def log_pmf(self, block: Block, design: Array, codes: Array) -> Node:
        """Return the log probability of the codes, with derivatives.

        It is ``log(expit(high) - expit(low))``, for the logits of the cdf just below
        and at each code.
        """
        ends = [self.logit_cdf(block, design, codes + i) for i in (-1, 0)]
        low, high = ends[0].value, ends[1].value
        inverse_gap = 1 / np.expm1(np.clip(high - low, 1e-100, 300))
        cdf_low, cdf_high = special.expit([low, high])
        first = [-cdf_low - inverse_gap, 1 - cdf_high + inverse_gap]
        mixed = inverse_gap * (1 + inverse_gap)
        second = {
            (0, 0): cdf_low * (cdf_low - 1) - mixed,
            (0, 1): mixed,
            (1, 1): cdf_high * (cdf_high - 1) - mixed,
        }
        return nodes.apply(log_interval(low, high), ends, first, second)

    def scaled_pmf(
        self, block: Block, design: Array, codes: Array
    ) -> tuple[Node, Array]:
        """Return the codes' probabilities as ``node * exp(log_scale)``.

        The (n, b) `log_scale` is treated as a constant, and the node carries all the
        derivatives. So a probability that would underflow can still be used in a sum.
        """
        logs = self.log_pmf(block, design, codes)
        ones = np.ones_like(logs.value)
        return nodes.apply(ones, [logs], [ones], {(0, 0): 1.0}), logs.value

    def location_index(self, block: Block, design: Array) -> Array:
        """Return an (n, b) index by which rows with larger counts rank higher.

        Only margins of counts need it.
        """
        raise NotImplementedError

    def power_series(self, block: Block, design: Array) -> PowerSeries | None:
        """Return the margin as a power series distribution, if it is one."""
        return None

    def log_table(self, block: Block, design: Array, size: int) -> Array:
        """Return log probabilities of the counts below `size`, up to a constant.

        The shape is (b, n, size), where n is 1 without covariates. The constant may
        differ between rows.
        """
        block = Block(block.values)
        if series := self.power_series(block, design):
            return series.logs(series.levels(size))
        rows = design if self.covariates else design[:1]
        counts = np.tile(np.arange(size), len(rows))
        logs = self.log_pmf(block, rows.repeat(size, axis=0), counts).value
        return logs.T.reshape(-1, len(rows), size)

    def exclude(self, x: Array, region: Region, codes: Array, seen: Array) -> None:
        """Fix at 0 the probability of each state that a sample lacks, in `region`.

        `seen`, shape (b, codes), counts each of the `codes` in b samples. A margin with
        a formula has nothing to fix.
        """

    def pmf(self, x: Array, design: Array, grid: Array) -> Array:
        """Return the probabilities of the consecutive codes `grid`, (rows, codes)."""
        return np.diff(self.cdf_table(x, design, grid), axis=-1).clip(0)

    def cdf_table(self, x: Array, design: Array, grid: Array) -> Array:
        """Return the cdf just below and at each code of `grid`, (rows, codes + 1)."""
        codes = np.arange(grid[0] - 1, grid[-1] + 1)
        cdf = self.cumulative(x, design[:, None], codes)
        return np.broadcast_to(cdf, (len(design), len(codes)))

    def quantile(self, x: Array, design: Array, u: Array) -> Array:
        """Return the lowest code whose cdf exceeds u; rows broadcast with u."""
        return self.first_code_where(
            lambda codes: self.cumulative(x, design, codes) > u, u.shape
        )

    def first_code_where(
        self, reached: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> Array:
        """Return the lowest codes at which a monotone condition holds, by bisection.

        `reached` maps codes of the given shape to flags. For counts an upper end is
        found first, by multiplying a guess by 4.
        """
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
    """Set a logit of the cdf to -FAR below the support, and to FAR from its top on."""
    outside = FAR * ((codes >= margin.top).astype(float) - (codes < margin.bottom))
    inside = (outside == 0)[:, None]
    value = np.where(inside, logit.value, outside[:, None])
    return nodes.apply(value, [logit], [inside], {})
