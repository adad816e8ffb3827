"""Local moves: draws that fall near the last state.

From state k, state j has the weight ``p[j] * reach ** max(|j - k| - 1, 0)``, where p is
the margin. The exponent is the number of states that the move *skips*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node
from bdar_sm.core.limits import LIMITS, check_memory
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.draws import Blocks, Coordinates, Draws
from bdar_sm.distributions.family import LIMIT
from bdar_sm.distributions.margin import Margin, close_logit
from bdar_sm.distributions.nesting import Nesting
from bdar_sm.distributions.parts import SMALLEST, Parameter

# Stands for a reach of 0, so that a state with no neighbour draws its nearest states.
_NO_REACH = 1e-100
# A sum over all counts stops where the log of its terms has fallen by this much.
_NEGLIGIBLE = 36


def build_draws(margin: Margin, local: bool, absorbing: Sequence[int]) -> Draws:
    """Return a series' draws; with two states, no move can skip one."""
    return (LocalDraws if local and not margin.binary else Draws)(margin, absorbing)


def skipped(last: Array, codes: Array) -> Array:
    """Return the number of states that each move skips."""
    return np.maximum(np.abs(codes - np.asarray(last, dtype=int)) - 1, 0)


class LocalDraws(Draws):
    """Draws in which each state that a move skips multiplies its weight by `reach`."""

    def __init__(self, margin: Margin, absorbing: Sequence[int] = ()) -> None:
        # Above 1, the weights of ever larger counts need not have a finite sum.
        highest = 1.0 if margin.for_counts else LIMIT
        reach = Parameter(f"reach[{margin.support.series}]", 0.0, highest)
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

        def cdf(blocks: Blocks) -> Node:
            grid, known = self._grid(blocks, design, highest)
            weights, _ = self._weights(blocks, design, last, grid, known)
            sums = nodes.stack([nodes.running_sums(weights, len(last))])
            rank, first = np.searchsorted(grid, codes, "right"), context * len(grid)
            # The first of the stacked points is no sum, and stands in for an empty one.
            below = nodes.take(sums, (first + rank) * (rank > 0))
            if not rank.all():
                below = nodes.add([below], [(rank > 0)[:, None]])
            return nodes.quotient(below, nodes.take(sums, first + len(grid)))

        return cdf

    def log_pmf(self, blocks: Blocks, design: Array, last: Array, codes: Array) -> Node:
        logs = self._log_ratio(blocks, design, last, codes, np.equal, None)
        # No reach at all rules out every move but those to the nearest states.
        stranded = (blocks[self].values == 0) & (logs.value < np.log(_NO_REACH) + 30)
        stranded &= (skipped(last, codes) > 0)[:, None]
        logs.value = np.where(stranded, -FAR, logs.value)
        return logs

    def logit_cdf(
        self, blocks: Blocks, design: Array, last: Array, codes: Array
    ) -> Node:
        logit = self._log_ratio(blocks, design, last, codes, np.less_equal, np.greater)
        return close_logit(logit, codes, self.margin)

    def pmf(self, x: Coordinates, design: Array, last: Array, grid: Array) -> Array:
        own, table, context = self._table(x, design, last, grid[-1])
        place = np.searchsorted(own, grid).clip(max=len(own) - 1)
        table = (table[:, place] * (own[place] == grid))[context]
        return np.where(self.absorbed(last)[:, None], last[:, None] == grid, table)

    def _edges(self, x: Coordinates, design: Array, last: Array, grid: Array) -> Array:
        own, table, context = self._table(x, design, last, grid[-1])
        cdf = np.pad(table.cumsum(axis=1), [(0, 0), (1, 0)])
        rank = np.searchsorted(own, np.arange(grid[0] - 1, grid[-1] + 1), "right")
        return (cdf[:, rank] / cdf[:, -1:])[context]

    def span(
        self, x: Coordinates, design: Array, given: Array, tail: float
    ) -> tuple[int, int]:
        # The chain is reversible, so from k it is never in j with a higher chance than
        # the ratio of their stationary probabilities. The largest counts bound all.
        medians = self.margin.quantile(
            x[self.margin], design, np.full(len(design), 0.5)
        )
        design, top = (
            design[[medians.argmax()]],
            max(medians.max(), given.max(initial=0)),
        )
        _check_size(top <= 10 * LIMITS["local counts"], self.margin)
        blocks = self._blocks({**x, self: np.ones(1)})
        grid, known = self._grid(blocks, design, top)
        _check_size(known.all(), self.margin)
        logs = self.margin.log_pmf(
            blocks[self.margin], design.repeat(len(grid), axis=0), grid
        ).value[:, 0]
        # Each count's total weight, from the counts below it and from those above.
        slope = np.log(max(x[self][0], _NO_REACH))
        below, above = (
            np.logaddexp.accumulate(z - slope * grid) + slope * grid
            for z in (logs, logs[::-1])
        )
        sides = np.r_[-np.inf, below[:-1]], np.r_[above[-2::-1], -np.inf]
        stationary = logs + special.logsumexp([logs, *sides], axis=0)
        anchor = max(stationary.argmax(), given.max(initial=0))
        likely = stationary > stationary[anchor] + np.log(tail / 10)
        return 0, int(grid[likely][-1])

    def _blocks(self, x: Coordinates) -> Blocks:
        return {part: Block(x[part][:, None], 0, False) for part in (self.margin, self)}

    def _table(
        self, x: Coordinates, design: Array, last: Array, highest: int
    ) -> tuple[Array, Array, Array]:
        """Return codes, their probabilities in each distinct case, and each point's."""
        design = np.broadcast_to(design, (len(last), design.shape[1]))
        design, last, context = _distinct(design, last)
        blocks = self._blocks(x)
        grid, known = self._grid(blocks, design, max(last.max(), highest))
        _check_size(known.all(), self.margin)
        weights = self._weights(blocks, design, last, grid, known)[0].value
        table = weights.reshape(len(last), len(grid))
        if x[self][0] == 0:
            skips = skipped(last[:, None], grid)
            fewest = np.take_along_axis(skips, table.argmax(axis=1)[:, None], 1)
            table = table * (skips <= fewest)
        return grid, table / table.sum(axis=1, keepdims=True), context

    def _grid(self, blocks: Blocks, design: Array, highest: int) -> tuple[Array, Array]:
        """Return the codes to sum over, and flag the coordinates for which they do.

        Counts have no end, so theirs go on until the weights are negligible beside that
        of the count above the `highest` one that is asked for.
        """
        block, reach = blocks[self.margin], blocks[self].values
        if not self.margin.for_counts:
            return self.margin.codes, np.ones(reach.shape[1], dtype=bool)
        rungs = int(2 * np.log2(max(128, 4 * int(highest))))
        further = np.r_[0, 8 * np.sqrt(2) ** np.arange(rungs + 1)].astype(int)
        rows = design if design.shape[1] else design[:1]
        logs = self.margin.log_pmf(
            Block(block.values, 0, False),
            rows.repeat(len(further), axis=0),
            np.tile(int(highest) + 1 + further, len(rows)),
        ).value.reshape(len(rows), len(further), -1)
        logs = logs + further[:, None] * np.log(np.maximum(reach, _NO_REACH))
        enough = (logs < logs[:, :1] - _NEGLIGIBLE).all(axis=0)
        top = int(highest) + 1 + further[enough.argmax(axis=0).max()]
        return np.arange(top + 1), enough.any(axis=0)

    def _weights(
        self,
        blocks: Blocks,
        design: Array,
        last: Array,
        grid: Array,
        known: Array,
        wanted: Array | bool = True,
    ) -> tuple[Node, Array]:
        """Return the `wanted` weights, by point and then by code, and their log scale.

        Each point's weights are divided by the largest, whose log is the scale.
        """
        block, reach = blocks[self.margin], blocks[self].entry(0)
        n, size = len(last), len(block.values) * block.derivatives + 1
        check_memory(
            80.0 * n * len(grid) * size * len(known),
            f"The table of local moves of {self.margin.support.series!r}",
            "Count in larger units, or use discretize().",
        )
        rows = design if design.shape[1] else design[:1]
        pmf, logs = self.margin.scaled_pmf(
            block, rows.repeat(len(grid), axis=0), np.tile(grid, len(rows))
        )
        logs = logs.reshape(len(rows), len(grid), -1)
        if len(rows) < n:
            pmf = nodes.take(pmf, np.tile(np.arange(len(grid)), n))
        skips, r = (
            skipped(last[:, None], grid)[:, :, None],
            np.maximum(reach.value, _NO_REACH),
        )
        logs = np.where(np.expand_dims(wanted, -1), logs + skips * np.log(r), -np.inf)
        with np.errstate(divide="ignore"):
            sizes = logs + np.log(pmf.value.clip(0).reshape(logs.shape))
        scale = sizes.max(axis=1, keepdims=True)
        scale[np.isneginf(scale)] = 0
        factor = np.exp(np.minimum(logs - scale, 200)) * np.where(known, 1, np.nan)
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
        grid, known = self._grid(blocks, design, max(last.max(), codes.max()))
        ends, logs = len(grid) * np.arange(1, len(codes) + 1) - 1, []
        for relation in relations:
            wanted = True if relation is None else relation(grid, codes[:, None])
            weights, scale = self._weights(blocks, design, last, grid, known, wanted)
            total = nodes.take(nodes.running_sums(weights, len(codes)), ends)
            logs.append(nodes.log(total))
            logs[-1].value = np.where(total.value == 0, -FAR, logs[-1].value + scale)
        return nodes.add(logs, [1, -1])


def _distinct(design: Array, last: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of a row and a last state, and each point's pair."""
    table = np.ascontiguousarray(np.column_stack([design, last]), dtype=float)
    keys = table.view(f"V{table.strides[0]}").ravel() if design.shape[1] else last
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return design[first], last[first].astype(int), place


def _check_size(fits: bool | np.bool_, margin: Margin) -> None:
    if not fits:
        raise ValueError(
            f"With these parameters, the local draws of {margin.support.series!r} "
            "spread over too many counts to list. Use shrinkage=, count in larger "
            "units, or use discretize()."
        )
