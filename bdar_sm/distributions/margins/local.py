"""Local moves: draws that fall near the last state.

From state k, state j has the weight ``p[j] * reach ** max(|j - k| - 1, 0)``, where p is
the margin. The exponent is the number of states that the move *skips*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.limits import check_memory
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.distributions.margins.draws import Blocks, Coordinates, Draws
from bdar_sm.distributions.margins.margin import Margin, close_logit
from bdar_sm.distributions.margins.power_series import log_weights, weight_sums
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import SMALLEST, Parameter

# Stands for a reach of 0, so that a state with no neighbour draws its nearest states.
NO_REACH = 1e-100
# A sum over all counts stops where the log of its terms has fallen by this much.
_NEGLIGIBLE = 36
# That is looked for up to this many times the highest count. The tail of a law that
# fits the data ends within about ten times. A small table may go further.
_LONGEST_TAIL = 32


def build_draws(margin: Margin, local: bool, absorbing: Sequence[int]) -> Draws:
    """Return a series' draws; with two states, no move can skip one."""
    if not local or margin.binary:
        return Draws(margin, absorbing)
    return (LocalCounts if margin.for_counts else LocalDraws)(margin, absorbing)


def skipped(last: Array, codes: Array) -> Array:
    """Return the number of states that each move skips."""
    return np.maximum(np.abs(codes - np.asarray(last, dtype=int)) - 1, 0)


class Grid(NamedTuple):
    """The codes to sum over, and flags of the coordinates for which those suffice."""

    codes: Array
    complete: Array | bool = True


class LocalDraws(Draws):
    """Draws in which each state that a move skips multiplies its weight by `reach`."""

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
        return nesting | Nesting(self.margin.for_counts, {self.parameters[0].name: 1.0})

    def cdf_at(
        self, design: Array, last: Array, codes: Array
    ) -> Callable[[Blocks], Node]:
        design, last, context = _distinct(design, last)
        highest = max(last.max(), codes.max())
        # The sums up to each code, and then the total of each distinct draw.
        rows = np.append(context, np.arange(len(last)))
        ends = np.append(codes, np.full(len(last), np.inf))

        def cdf(blocks: Blocks) -> Node:
            grid = self._grid(blocks, design, highest)
            points = rows, np.searchsorted(grid.codes, ends, "right")
            sums, _ = self._sums(blocks, design, last, grid, points)
            below = nodes.take(sums, np.arange(len(codes)))
            return nodes.quotient(below, nodes.take(sums, len(codes) + context))

        return cdf

    def log_pmf(self, blocks: Blocks, design: Array, last: Array, codes: Array) -> Node:
        logs = self._log_pmf(blocks, design, last, codes)
        # No reach at all rules out every move but those to the nearest states.
        stranded = (blocks[self].values == 0) & (logs.value < np.log(NO_REACH) + 30)
        stranded &= (skipped(last, codes) > 0)[:, None]
        logs.value = np.where(stranded, -FAR, logs.value)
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
        codes, table, context = self._table(x, design, last, grid[-1])
        place = np.searchsorted(codes, grid).clip(max=len(codes) - 1)
        table = (table[:, place] * (codes[place] == grid))[context]
        return np.where(self.absorbed(last)[:, None], last[:, None] == grid, table)

    def _edges(self, x: Coordinates, design: Array, last: Array, grid: Array) -> Array:
        codes, table, context = self._table(x, design, last, grid[-1])
        cdf = np.zeros((len(table), len(codes) + 1))
        table.cumsum(axis=1, out=cdf[:, 1:])
        rank = np.searchsorted(codes, np.arange(grid[0] - 1, grid[-1] + 1), "right")
        return (cdf[:, rank] / cdf[:, -1:])[context]

    def _table(
        self, x: Coordinates, design: Array, last: Array, highest: int
    ) -> tuple[Array, Array, Array]:
        """Return codes, their probabilities in each distinct case, and each point's."""
        design = np.broadcast_to(design, (len(last), design.shape[1]))
        design, last, context = _distinct(design, last)
        parts = self.margin, self
        blocks: Blocks = {part: Block(x[part][:, None], 0, False) for part in parts}
        grid = self._grid(blocks, design, max(last.max(), highest))
        table = self._weight_table(blocks, design, last, grid)
        if x[self][0] == 0:
            skips = skipped(last[:, None], grid.codes)
            fewest = np.take_along_axis(skips, table.argmax(axis=1)[:, None], 1)
            table = table * (skips <= fewest)
        return grid.codes, table / table.sum(axis=1, keepdims=True), context

    def _log_ratio(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        codes: Array,
        *relations: np.ufunc | None,
    ) -> Node:
        """Return the log of the ratio of two sums of weights, however small either is.

        Each sum is over the states that have a relation to the code; None means all.
        """
        grid = self._grid(blocks, design, max(last.max(), codes.max()))
        points, logs = (np.arange(len(codes)), np.full(len(codes), len(grid.codes))), []
        for relation in relations:
            wanted = None if relation is None else relation(grid.codes, codes[:, None])
            total, scale = self._sums(blocks, design, last, grid, points, wanted)
            logs.append(nodes.log(total))
            logs[-1].value = np.where(total.value == 0, -FAR, logs[-1].value + scale)
        return nodes.add(logs, [1, -1])

    def _grid(self, blocks: Blocks, design: Array, highest: int) -> Grid:
        """Return the codes to sum over, given the highest one that is asked for."""
        return Grid(self.margin.codes)

    def _weight_table(
        self, blocks: Blocks, design: Array, last: Array, grid: Grid
    ) -> Array:
        """Return the (n, codes) weights at one vector of coordinates."""
        weights = self._weights(blocks, design, last, grid.codes, None)[0]
        return weights.value.reshape(len(last), -1)

    def _sums(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        grid: Grid,
        points: tuple[Array, Array],
        wanted: Array | None = None,
    ) -> tuple[Node, Array]:
        """Sum the first `wanted` weights of n draws; return their log scales too.

        Each of the `points` names one of the draws, and the number of codes to sum.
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
        """Return the `wanted` weights, by draw and then by code, and their log scale.

        Each draw's weights are divided by the largest, whose log is the scale.
        """
        block, reach = blocks[self.margin], blocks[self].entry(0)
        n, size = len(last), len(block.values) * block.derivatives + 1
        self._check_memory(80.0 * n * len(grid) * size * reach.value.size)
        rows = design if design.shape[1] else design[:1]
        pmf, logs = self.margin.scaled_pmf(
            block, rows.repeat(len(grid), axis=0), np.tile(grid, len(rows))
        )
        logs = logs.reshape(len(rows), len(grid), -1)
        if len(rows) < n:
            pmf = nodes.take(pmf, np.tile(np.arange(len(grid)), n))
        skips = skipped(last[:, None], grid)[:, :, None]
        r = np.maximum(reach.value, NO_REACH)
        logs = logs + skips * np.log(r)
        if wanted is not None:
            logs = np.where(wanted[:, :, None], logs, -np.inf)
        with np.errstate(divide="ignore"):
            sizes = logs + np.log(pmf.value.clip(0).reshape(logs.shape))
        scale = sizes.max(axis=1, keepdims=True)
        scale[np.isneginf(scale)] = 0
        factor = np.exp(np.minimum(logs - scale, 200))
        factor, skips = factor.reshape(pmf.value.shape), skips.reshape(-1, 1)
        value = pmf.value * factor
        if not block.derivatives:
            return Node(value), scale[:, 0]
        second = {
            (0, 1): factor * skips / r,
            (1, 1): value * (skips * (skips - 1)) / r**2,
        }
        first = [factor, value * skips / r]
        return nodes.apply(value, [pmf, reach], first, second), scale[:, 0]

    def _check_memory(self, size: float) -> None:
        check_memory(
            size,
            f"The table of local moves of {self.margin.support.series!r}",
            "Count in larger units, or use discretize().",
        )


class LocalCounts(LocalDraws):
    """Local draws of counts, whose sums stop where the weights become negligible."""

    # Above 1, the weights of ever larger counts need not have a finite sum.
    highest_reach = 1.0

    def _grid(self, blocks: Blocks, design: Array, highest: int) -> Grid:
        # The rest must be negligible even beside the count above the highest one.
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
            fall = (logs - logs[:, :, :1]).max(axis=1) + log_reach * np.arange(length)
            enough = fall < -_NEGLIGIBLE
            if enough[:, -1].all() or length >= longest:
                top = first + enough.argmax(axis=1).max()
                return Grid(np.arange(top + 1), enough[:, -1])
            length = min(4 * length, longest)

    def _log_pmf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        rows, lasts, row = _distinct(design, last)
        if not (series := self.margin.power_series(blocks[self.margin], rows)):
            return super()._log_pmf(blocks, design, last, codes)
        # The points in a gap are many, and share the totals of a few draws.
        grid = self._grid(blocks, rows, max(last.max(), codes.max()))
        points = np.arange(len(lasts)), np.full(len(lasts), len(grid.codes))
        totals, scale = self._sums(blocks, rows, lasts, grid, points)
        totals = nodes.log(totals)
        totals.value += scale
        reach, skips = self._reach(blocks), skipped(last, codes)
        weights = log_weights(series, reach, row, codes.astype(int), skips)
        return nodes.add([weights, nodes.take(totals, row)], [1, -1])

    def _reach(self, blocks: Blocks) -> Node:
        reach = blocks[self].entry(0)
        reach.value = np.maximum(reach.value, NO_REACH)
        return reach

    def _weight_table(
        self, blocks: Blocks, design: Array, last: Array, grid: Grid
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
        grid: Grid,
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


def _distinct(design: Array, last: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of a row and a last state, and each point's pair."""
    table = np.ascontiguousarray(np.column_stack([design, last]), dtype=float)
    keys = table.view(f"V{table.strides[0]}").ravel() if design.shape[1] else last
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return design[first], last[first].astype(int), place


def check_listable(fits: bool | np.bool_, margin: Margin) -> None:
    """Refuse local draws whose counts do not fit in a table."""
    if not fits:
        raise ValueError(
            f"With these parameters, the local draws of {margin.support.series!r} "
            "spread over too many counts to list. Check the covariates for an error, "
            "count in larger units, or use discretize()."
        )
