"""Local moves: draws that tend to fall near the last state.

From state k, a draw gives state j with probability::

    q(j | k) = w(j | k) / sum_i w(i | k),    w(j | k) = p[j] * reach**skips,
    skips = max(|j - k| - 1, 0)

Here p is the margin, and `skips` counts the states that the move passes over. A reach
of 1 gives the margin itself, and one of 0 allows only moves to a neighbour. The same
state and its neighbours have the same factor, so that the reach does not also govern
how long a series keeps its state. This model is the package's own extension of the DAR
model.

The weights w span many orders of magnitude. So those of each draw are divided by the
largest before they are summed, as in the log-sum-exp trick.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.limits import TooLargeError, check_memory
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.distributions.margins.draws import Blocks, Coordinates, Draws
from bdar_sm.distributions.margins.margin import Margin, close_logit
from bdar_sm.distributions.margins.power_series import log_weights, weight_sums
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import SMALLEST, Parameter

# Stands for a reach of 0. A state whose neighbours all have the probability 0 then
# draws the nearest state that does not, and no total weight is 0.
NO_REACH = 1e-100
# A sum over all counts stops where the log of its terms has fallen by this much, which
# is a factor of about 2e-16.
_NEGLIGIBLE = 36
# That point is looked for up to this many times the highest count. The tail of a
# distribution that fits the data ends within about ten times. With few rows the table
# is small, and may go further.
_LONGEST_TAIL = 32


def build_draws(margin: Margin, local: bool, absorbing: Sequence[int]) -> Draws:
    """Return a series' draws. With two states no move skips any, so none is local."""
    if not local or margin.binary:
        return Draws(margin, absorbing)
    return (LocalCounts if margin.for_counts else LocalDraws)(margin, absorbing)


def skipped(last: Array, codes: Array) -> Array:
    """Return the number of states that each move skips."""
    return np.maximum(np.abs(codes - np.asarray(last, dtype=int)) - 1, 0)


class SumRange(NamedTuple):
    """The codes over which weights are summed.

    `complete` flags, for each of b coordinate vectors, whether the weights of all other
    codes are negligible.
    """

    codes: Array
    complete: Array | bool = True


class LocalDraws(Draws):
    """Local draws on a finite scale, with the parameter ``reach[series]``."""

    highest_reach = LIMIT

    def __init__(self, margin: Margin, absorbing: Sequence[int] = ()) -> None:
        reach = Parameter(f"reach[{margin.support.series}]", 0.0, self.highest_reach)
        super().__init__(margin, absorbing, [reach])
        self.floor = np.array([SMALLEST])

    def infinite(self, x: Array) -> Array:
        return (x >= LIMIT) * 1.0

    def nest(self, inner: Draws) -> Nesting:
        nesting = super().nest(inner)
        if inner.local:
            return nesting
        # A reach of 1 gives plain draws. For counts that is its upper bound.
        return nesting | Nesting(self.margin.for_counts, {self.parameters[0].name: 1.0})

    def cdf_at(
        self, design: Array, last: Array, codes: Array
    ) -> Callable[[Blocks], Node]:
        design, last, draw_of = _distinct_draws(design, last)
        highest = max(last.max(), codes.max())
        # Sum the weights up to each code, and then all those of each distinct draw.
        draws = np.append(draw_of, np.arange(len(last)))
        ends = np.append(codes, np.full(len(last), np.inf))

        def cdf(blocks: Blocks) -> Node:
            grid = self._sum_range(blocks, design, highest)
            points = draws, np.searchsorted(grid.codes, ends, "right")
            sums, _ = self._sums(blocks, design, last, grid, points)
            below = nodes.take(sums, np.arange(len(codes)))
            return nodes.quotient(below, nodes.take(sums, len(codes) + draw_of))

        return cdf

    def log_pmf(self, blocks: Blocks, design: Array, last: Array, codes: Array) -> Node:
        logs = self._log_pmf(blocks, design, last, codes)
        # With a reach of 0, a move that still has a factor `NO_REACH` after normalising
        # is impossible.
        impossible = (blocks[self].values == 0) & (logs.value < np.log(NO_REACH) + 30)
        impossible &= (skipped(last, codes) > 0)[:, None]
        logs.value = np.where(impossible, -FAR, logs.value)
        return logs

    def _log_pmf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        return self._log_ratio(blocks, design, last, codes, np.equal, None)

    def logit_cdf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        logit = self._log_ratio(blocks, design, last, codes, np.less_equal, np.greater)
        return close_logit(logit, codes, self.margin)

    def pmf(self, x: Coordinates, design: Array, last: Array, grid: Array) -> Array:
        codes, table, draw_of = self._table(x, design, last, grid[-1])
        place = np.searchsorted(codes, grid).clip(max=len(codes) - 1)
        table = (table[:, place] * (codes[place] == grid))[draw_of]
        return np.where(self.absorbed(last)[:, None], last[:, None] == grid, table)

    def _unabsorbed_cdf(
        self, x: Coordinates, design: Array, last: Array, grid: Array
    ) -> Array:
        codes, table, draw_of = self._table(x, design, last, grid[-1])
        cdf = np.zeros((len(table), len(codes) + 1))
        table.cumsum(axis=1, out=cdf[:, 1:])
        rank = np.searchsorted(codes, np.arange(grid[0] - 1, grid[-1] + 1), "right")
        return (cdf[:, rank] / cdf[:, -1:])[draw_of]

    def _table(
        self, x: Coordinates, design: Array, last: Array, highest: int
    ) -> tuple[Array, Array, Array]:
        """Return the probabilities q at one vector of coordinates.

        The results are the codes, which reach at least to `highest` for counts; the
        table of shape (distinct draws, codes); and each point's row in that table.
        """
        design = np.broadcast_to(design, (len(last), design.shape[1]))
        design, last, draw_of = _distinct_draws(design, last)
        parts = self.margin, self
        blocks: Blocks = {part: Block(x[part][:, None]) for part in parts}
        grid = self._sum_range(blocks, design, max(last.max(), highest))
        table = self._weight_table(blocks, design, last, grid)
        if x[self][0] == 0:
            # Make the probabilities that `NO_REACH` left tiny exactly 0.
            skips = skipped(last[:, None], grid.codes)
            fewest = np.take_along_axis(skips, table.argmax(axis=1)[:, None], 1)
            table = table * (skips <= fewest)
        return grid.codes, table / table.sum(axis=1, keepdims=True), draw_of

    def _log_ratio(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        codes: Array,
        *relations: np.ufunc | None,
    ) -> Node:
        """Return the log of the ratio of two sums of weights, however small either is.

        There are two `relations`, such as ``np.less_equal``, for the numerator and the
        denominator. Each sum is over the states that have that relation to the point's
        code. None means all states.
        """
        grid = self._sum_range(blocks, design, max(last.max(), codes.max()))
        points, logs = (np.arange(len(codes)), np.full(len(codes), len(grid.codes))), []
        for relation in relations:
            wanted = None if relation is None else relation(grid.codes, codes[:, None])
            total, scale = self._sums(blocks, design, last, grid, points, wanted)
            logs.append(nodes.log(total))
            logs[-1].value = np.where(total.value == 0, -FAR, logs[-1].value + scale)
        return nodes.add(logs, [1, -1])

    def _sum_range(self, blocks: Blocks, design: Array, highest: int) -> SumRange:
        """Return the codes to sum over, given the highest one that is asked for."""
        return SumRange(self.margin.codes)

    def _weight_table(
        self, blocks: Blocks, design: Array, last: Array, grid: SumRange
    ) -> Array:
        """Return the (n, codes) weights at one vector x, each row up to a factor."""
        weights = self._weights(blocks, design, last, grid.codes, None)[0]
        return weights.value.reshape(len(last), -1)

    def _sums(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        grid: SumRange,
        points: tuple[Array, Array],
        wanted: Array | None = None,
    ) -> tuple[Node, Array]:
        """Return partial sums of the weights of n draws, and their (n, b) log scales.

        `points` holds two arrays with an entry for each sum: the position of its draw,
        and the number of leading codes to sum over. Any (n, codes) flags `wanted` set
        the other weights to 0. A true sum is the node times its draw's ``exp(scale)``.
        """
        row, rank = points
        weights, scale = self._weights(blocks, design, last, grid.codes, wanted)
        running = nodes.running_sums(weights, len(last))
        sums = nodes.take(running, row * len(grid.codes) + np.maximum(rank - 1, 0))
        return sums if rank.all() else nodes.add([sums], [(rank > 0)[:, None]]), scale

    def _weights(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        grid: Array,
        wanted: Array | None,
    ) -> tuple[Node, Array]:
        """Return the `wanted` weights of n draws, and their (n, b) log scales.

        The node's points are listed by draw, and within that by code. Each draw's
        weights are divided by the largest, whose log is the scale.
        """
        block, reach = blocks[self.margin], self._reach(blocks)
        n, arrays = len(last), len(block.values) * block.derivatives + 1
        # About ten arrays of floats, for the value and for each derivative.
        self._check_memory(80.0 * n * len(grid) * arrays * reach.value.size)
        rows = design if design.shape[1] else design[:1]
        pmf, logs = self.margin.scaled_pmf(
            block, rows.repeat(len(grid), axis=0), np.tile(grid, len(rows))
        )
        logs = logs.reshape(len(rows), len(grid), -1)
        if len(rows) < n:
            pmf = nodes.take(pmf, np.tile(np.arange(len(grid)), n))
        skips = skipped(last[:, None], grid)[:, :, None]
        logs = logs + skips * np.log(reach.value)
        if wanted is not None:
            logs = np.where(wanted[:, :, None], logs, -np.inf)
        with np.errstate(divide="ignore"):
            log_sizes = logs + np.log(pmf.value.clip(0).reshape(logs.shape))
        scale = log_sizes.max(axis=1, keepdims=True)
        scale[np.isneginf(scale)] = 0
        factor = np.exp(np.minimum(logs - scale, 200))
        factor, skips = factor.reshape(pmf.value.shape), skips.reshape(-1, 1)
        value = pmf.value * factor
        if not block.derivatives:
            return Node(value), scale[:, 0]
        second = {
            (0, 1): factor * skips / reach.value,
            (1, 1): value * (skips * (skips - 1)) / reach.value**2,
        }
        first = [factor, value * skips / reach.value]
        return nodes.apply(value, [pmf, reach], first, second), scale[:, 0]

    def _reach(self, blocks: Blocks) -> Node:
        """Return the reach as a node, with `NO_REACH` in place of 0."""
        reach = blocks[self].entry(0)
        reach.value = np.maximum(reach.value, NO_REACH)
        return reach

    def _check_memory(self, size: float) -> None:
        check_memory(
            size,
            f"The table of local moves of {self.margin.support.series!r}",
            "Count in larger units, or use discretize().",
        )


class LocalCounts(LocalDraws):
    """Local draws of counts, whose sums stop where the weights become negligible.

    If the margin is a power series distribution, the sums come from `power_series`,
    which is much faster. A sum that had to be cut short is NaN, which the search
    rejects.
    """

    # Above 1, the weights of ever larger counts need not have a finite sum.
    highest_reach = 1.0

    def _sum_range(self, blocks: Blocks, design: Array, highest: int) -> SumRange:
        # The tail that is left out must be negligible even beside the weight of the
        # count just above the highest one that is asked for.
        first, largest = int(highest) + 1, int(self.margin.support.seen[-1])
        block, log_reach = blocks[self.margin], np.log(self._reach(blocks).value.T)
        # The row with the highest index has the longest tail.
        rows = design[np.unique(self.margin.location_index(block, design).argmax(0))]
        length = first + 32
        longest = max(
            _LONGEST_TAIL * max(first, largest, 32), 500_000 // max(len(design), 16)
        )
        while True:
            logs = self.margin.log_table(block, rows, first + length)[:, :, first:]
            log_decay = (logs - logs[:, :, :1]).max(axis=1)
            enough = log_decay + log_reach * np.arange(length) < -_NEGLIGIBLE
            if enough[:, -1].all() or length >= longest:
                top = first + enough.argmax(axis=1).max()
                return SumRange(np.arange(top + 1), enough[:, -1])
            length = min(4 * length, longest)

    def _log_pmf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        rows, lasts, draw_of = _distinct_draws(design, last)
        if not (series := self.margin.power_series(blocks[self.margin], rows)):
            return super()._log_pmf(blocks, design, last, codes)
        # A gap has many points but few distinct draws, so find each draw's total once.
        grid = self._sum_range(blocks, rows, max(last.max(), codes.max()))
        points = np.arange(len(lasts)), np.full(len(lasts), len(grid.codes))
        totals, scale = self._sums(blocks, rows, lasts, grid, points)
        totals = nodes.log(totals)
        totals.value += scale
        reach, skips = self._reach(blocks), skipped(last, codes)
        weights = log_weights(series, reach, draw_of, codes.astype(int), skips)
        return nodes.add([weights, nodes.take(totals, draw_of)], [1, -1])

    def _weight_table(
        self, blocks: Blocks, design: Array, last: Array, grid: SumRange
    ) -> Array:
        check_listable(np.all(grid.complete), self.margin)
        self._check_memory(48.0 * len(last) * len(grid.codes))
        logs = self.margin.log_table(blocks[self.margin], design, len(grid.codes))[0]
        log_reach = np.log(self._reach(blocks).value)
        logs = logs + skipped(last[:, None], grid.codes) * log_reach
        return np.exp(logs - logs.max(axis=1, keepdims=True))

    def _sums(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        grid: SumRange,
        points: tuple[Array, Array],
        wanted: Array | None = None,
    ) -> tuple[Node, Array]:
        if series := self.margin.power_series(blocks[self.margin], design):
            self._check_memory(24.0 * len(last) * len(grid.codes))
            skips, reach = skipped(last[:, None], grid.codes), self._reach(blocks)
            sums, scale = weight_sums(series, reach, skips, wanted, *points)
        else:
            sums, scale = super()._sums(blocks, design, last, grid, points, wanted)
        sums.value = np.where(grid.complete, sums.value, np.nan)
        return sums, scale


def _distinct_draws(design: Array, last: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of a design row and a last state.

    The results are their rows, their last states, and each point's position among them.
    """
    table = np.ascontiguousarray(np.column_stack([design, last]), dtype=float)
    # Viewing each row as one string of bytes is faster than ``np.unique(axis=0)``.
    keys = table.view(f"V{table.strides[0]}").ravel() if design.shape[1] else last
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return design[first], last[first].astype(int), place


def check_listable(fits: bool | np.bool_, margin: Margin) -> None:
    """Raise an error unless the range of a series' local draws `fits` in a table."""
    if not fits:
        raise TooLargeError(
            f"With these parameters, the local draws of {margin.support.series!r} "
            "spread over too many counts to list. Check the covariates for an error, "
            "count in larger units, or use discretize()."
        )
