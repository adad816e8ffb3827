"""Hidden states that list the missing values themselves.

This serves models in which a missing value matters in full, as under feedback, local
moves or several lags. A hidden state holds the missing values among the last `order`
rows. So a step has one edge for every way to fill in its row and the `order` rows
before it, and each edge is a fully observed transition.

With m missing codes in that window and s values for each, a step has ``s ** m`` edges.
The limits here refuse a sum that would be too large, before it is listed.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import TooLargeError, check_memory
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.estimation.gaps.forward import NEVER, Chain
from bdar_sm.estimation.gaps.lattice import Lattice, Lattices, depths
from bdar_sm.estimation.gaps.missing_counts import MissingCounts, Steps, first_guess
from bdar_sm.estimation.gaps.model import GapModel, HiddenChain

# Limits on one sample. This many edges take about 4 GB to list.
MAX_EDGES = 30_000_000
# The most cells times parameters, which is what each iteration's time grows with.
MAX_CELL_ENTRIES = 20_000_000
# Dense matrices are used up to this many hidden states, or if they cost less than a
# lattice. Each level of a lattice is a pass of a Python loop, which is taken to cost as
# much as so many entries of a chain.
_FEW_STATES, _ENTRIES_PER_LEVEL = 6, 1000
_REMEDY = (
    "Use fewer states or smaller counts, fewer rows with gaps, or give the rows on "
    "each side of a long gap their own unit in groups=."
)


class ListedGaps(GapModel):
    """Every way to fill in the missing values around each chained row."""

    def __post_init__(self) -> None:
        margins = [draws.margin for draws in self.draws]
        steps = Steps.of(np.moveaxis(self.series, 0, -1), self.chained, self.order)
        missing = steps.windows == MISSING
        has_gap = missing.any(axis=(0, 1))
        ranges = self.ranges
        if ranges is None:
            ends = [
                _first_range(margin, self.series[i]) if has_gap[i] else (0, 0)
                for i, margin in enumerate(margins)
            ]
            ranges = np.tile(ends, (steps.run[-1] + 1, 1, 1))

        # The ways to fill in each row of each window are floats until they are checked,
        # since integers could overflow.
        sizes = steps.sizes(ranges)
        ways = sizes.prod(axis=2, dtype=float)
        most_edges = np.bincount(steps.sample, ways.prod(axis=1)).max()
        _check_edges(most_edges)
        check_memory(
            (100.0 + 20 * steps.windows[0].size) * ways.prod(axis=1).sum(),
            "The list of all ways to fill in the gaps",
            _REMEDY,
        )
        if (has_gap & [margin.for_counts for margin in margins]).any():
            limit = max(
                MAX_CELL_ENTRIES / self.parameters, min(2 * most_edges, MAX_EDGES)
            )
            self.missing_counts = MissingCounts(
                steps, self.rows.covariates.exog, ranges, limit
            )

        # The numbers of hidden states before and after each step, and a bound on them.
        ways = ways.astype(int)
        self._before, self._after = ways[:, 1:].prod(axis=1), ways[:, :-1].prod(axis=1)
        in_state = np.maximum(missing[:, 1:].sum(axis=1), missing[:, :-1].sum(axis=1))
        most_values = np.ptp(ranges, axis=2).max(axis=0) + 1
        self._width = math.prod(
            map(pow, most_values.tolist(), in_state.max(0).tolist())
        )

        # An edge's number within its step is a mixed-radix number, with a digit for
        # each code of the window, the newest first. Without its newest row that is the
        # state before the step, and without its oldest row the state after it.
        edges = ways.prod(axis=1)
        self._step = step = np.arange(len(edges)).repeat(edges)
        number = np.arange(len(step)) - (edges.cumsum() - edges)[step]
        self._source = number % self._before[step]
        self._target = number // ways[step, -1]
        self.row = steps.row[step]
        dtype = int if any(margin.for_counts for margin in margins) else np.int16
        windows = np.empty((len(margins), self.order + 1, len(step)), dtype=dtype)
        for lag, i in reversed(list(np.ndindex(self.order + 1, len(margins)))):
            number, digit = np.divmod(number, sizes[step, lag, i])
            if margins[i].for_counts:
                filled = ranges[steps.run, i, 0][step] + digit
            else:
                filled = margins[i].codes[digit]
            known = steps.windows[step, lag, i]
            windows[i, lag] = np.where(known == MISSING, filled, known)
        self.moves = list(map(self.describe, self.draws, map(list, windows)))

    def chain(self, cell: Array) -> HiddenChain:
        """Return the steps as dense matrices or as lattices, whichever is faster."""
        if (entries := (int(cell.max()) + 1) * self.parameters) > MAX_CELL_ENTRIES:
            raise TooLargeError(
                "With these options the likelihood sums over every way to fill in the "
                f"gaps. Its distinct terms times its parameters come to {entries:.2g}, "
                f"and the limit is {MAX_CELL_ENTRIES:.0e}. {_REMEDY}"
            )
        lengths, width = self.chained.sum(axis=1), self._width
        size, levels = int(lengths.max()) * width**2, depths(self._before).max() + 1
        if width <= _FEW_STATES or size <= _ENTRIES_PER_LEVEL * levels:
            steps = np.full((len(self._before), width, width), NEVER, dtype=np.int32)
            steps[self._step, self._source, self._target] = cell
            # A run's first step leads on from whichever state the last run ended in.
            steps[self._before == 1] = steps[self._before == 1, :1]
            return Chain.of_steps(steps, self.chained, readout=width)
        lattices = [
            self._lattice(begin, end, cell) if end > begin else None
            for begin, end in itertools.pairwise([0, *lengths.cumsum()])
        ]
        return Lattices(lattices, size)

    def _lattice(self, begin: int, end: int, cell: Array) -> Lattice:
        """Return the lattice of the steps from `begin` up to `end`."""
        edges = slice(*np.searchsorted(self._step, [begin, end]))
        return Lattice(
            self._before[begin:end],
            self._after[begin:end],
            self._step[edges] - begin,
            self._source[edges],
            self._target[edges],
            cell[edges],
        )


def edges_per_period(margins: Sequence[Margin], codes: Array, order: int) -> float:
    """Return the edges of one step amid a long gap in all (rows, series) codes."""
    ends = [_first_range(margin, codes[:, i]) for i, margin in enumerate(margins)]
    return float(np.prod(np.ptp(ends, axis=1) + 1.0) ** (order + 1))


def _first_range(margin: Margin, codes: Array) -> tuple[int, int]:
    """Return a series' entry in the ranges of `MissingCounts`, before any search."""
    if not margin.for_counts:
        return 0, len(margin.codes) - 1
    low, high = first_guess(codes)
    _check_edges(high - low)
    return int(low), int(high)


def _check_edges(count: float) -> None:
    if count > MAX_EDGES:
        raise TooLargeError(
            f"With these options the likelihood sums over every way to fill in the "
            f"gaps. That takes {count:.2g} terms, and the limit is {MAX_EDGES:.0e}. "
            f"{_REMEDY}"
        )
