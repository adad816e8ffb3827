"""Every way to fill in the rows that touch a gap, and the filter that sums them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.estimation.gaps.forward import NEVER, Chain, split_by_sample
from bdar_sm.estimation.gaps.lattice import Lattice, Lattices, depths
from bdar_sm.estimation.gaps.missing_counts import HiddenCounts, Steps, first_guess

MAX_EDGES = 30_000_000
# The most cells times parameters, which is what each iteration's time grows with.
MAX_CELL_ENTRIES = 20_000_000
# A step of a lattice's longest run costs as much as this many entries of a chain.
_LEVEL = 1000
_REMEDY = (
    "Use fewer states or smaller counts, fewer rows with gaps, or give the rows on "
    "each side of a long gap their own unit in groups=."
)


def _first_range(margin: Margin, codes: Array) -> tuple[int, int]:
    """Return a series' entry in the ranges of `HiddenCounts`, before any search."""
    if not margin.for_counts:
        return 0, len(margin.codes) - 1
    low, high = first_guess(codes)
    _check_edges(high - low)
    return int(low), int(high)


def edges_per_period(margins: Sequence[Margin], codes: Array, order: int) -> float:
    """Return the ways to fill in one period amid a gap in all (rows, series) codes."""
    ends = np.array([_first_range(m, codes[:, i]) for i, m in enumerate(margins)])
    return float(np.prod(np.ptp(ends, axis=1) + 1.0) ** (order + 1))


def _check_edges(count: float) -> None:
    if count > MAX_EDGES:
        raise ValueError(
            f"With these options the likelihood sums over every way to fill in the "
            f"gaps. That takes {count:.2g} terms, and the limit is {MAX_EDGES:.0e}. "
            f"{_REMEDY}"
        )


class Completions:
    """The ways to fill in the `chained` rows, each with the `order` rows before it.

    Parameters
    ----------
    codes : ndarray, shape (b, rows, series)
    chained : ndarray, shape (b, rows)
    order : int
    margins : sequence of Margin
    ranges : ndarray, optional
        Those of `HiddenCounts`; by default, a first guess.

    Attributes
    ----------
    row : ndarray, shape (edges,)
        The row that each edge leads to.
    values : ndarray, shape (order + 1, series, edges)
        The codes in that row, then in the row before, and so on.
    """

    def __init__(
        self,
        codes: Array,
        chained: Array,
        order: int,
        margins: Sequence[Margin],
        ranges: Array | None = None,
    ) -> None:
        self.chained, self.steps = chained, Steps.of(codes, chained, order)
        sample, row, run, windows = self.steps
        hidden = windows == MISSING
        if ranges is None:
            ends = [
                _first_range(margin, codes[:, :, i])
                if hidden[:, :, i].any()
                else (0, 0)
                for i, margin in enumerate(margins)
            ]
            ranges = np.tile(ends, (run[-1] + 1, 1, 1))
        self.ranges, listed = ranges, np.ptp(ranges, axis=2) + 1
        self.hides_counts = any(
            margin.for_counts and hidden[:, :, i].any()
            for i, margin in enumerate(margins)
        )
        sizes = self.steps.sizes(listed)
        by_row = sizes.prod(axis=2, dtype=float)
        self.edges = np.bincount(sample, by_row.prod(axis=1)).max()
        _check_edges(self.edges)
        check_memory(
            (100.0 + 20 * windows[0].size) * by_row.prod(axis=1).sum(),
            "The list of all ways to fill in the gaps",
            _REMEDY,
        )
        by_row = by_row.astype(int)
        self.before, self.after = (
            by_row[:, 1:].prod(axis=1),
            by_row[:, :-1].prod(axis=1),
        )
        most = np.maximum(hidden[:, 1:].sum(axis=1), hidden[:, :-1].sum(axis=1))
        self.width = math.prod(
            int(values) ** int(n)
            for values, n in zip(listed.max(axis=0), most.max(axis=0), strict=True)
        )

        # An edge's number within its step has a digit for each value, the newest first.
        counts = by_row.prod(axis=1)
        self.step = step = np.arange(len(row)).repeat(counts)
        number = np.arange(len(step)) - (counts.cumsum() - counts)[step]
        self.source, self.target = (
            number % self.before[step],
            number // by_row[step, -1],
        )
        self.row = row[step]
        wide = any(margin.for_counts for margin in margins)
        self.values = np.empty(
            (order + 1, len(margins), len(step)), dtype=int if wide else np.int16
        )
        for lag, i in reversed(list(np.ndindex(self.values.shape[:2]))):
            number, digit = np.divmod(number, sizes[step, lag, i])
            known = windows[step, lag, i]
            if margins[i].for_counts:
                filled = ranges[run, i, 0][step] + digit
            else:
                filled = margins[i].codes[digit]
            self.values[lag, i] = np.where(known == MISSING, filled, known)

    def hidden_counts(self, exog: Array, parameters: int) -> HiddenCounts | None:
        """Describe the missing counts, given the covariates of all rows."""
        if not self.hides_counts:
            return None
        most = max(MAX_CELL_ENTRIES / parameters, min(2 * self.edges, MAX_EDGES))
        return HiddenCounts(self.steps, exog, self.ranges, most)

    def chain(self, cell: Array, parameters: int) -> Chain | Lattices:
        """Return the steps in the form that filters faster, given each edge's cell."""
        if (entries := (int(cell.max()) + 1) * parameters) > MAX_CELL_ENTRIES:
            raise ValueError(
                "With these options the likelihood sums over every way to fill in the "
                f"gaps. Its distinct terms times its parameters come to {entries:.2g}, "
                f"and the limit is {MAX_CELL_ENTRIES:.0e}. {_REMEDY}"
            )
        lengths, width = self.chained.sum(axis=1), self.width
        size = int(lengths.max()) * width**2
        if width <= 6 or size <= _LEVEL * (depths(self.before).max() + 1):
            steps = np.full((len(self.before), width, width), NEVER, dtype=np.int32)
            steps[self.step, self.source, self.target] = cell
            # A known state leads on from wherever the last run ended.
            steps[self.before == 1] = steps[self.before == 1, :1]
            return split_by_sample(steps, self.chained, width)
        lattices = []
        for begin, end in itertools.pairwise([0, *lengths.cumsum()]):
            edges = slice(*np.searchsorted(self.step, [begin, end]))
            lattice = Lattice(
                self.before[begin:end],
                self.after[begin:end],
                self.step[edges] - begin,
                self.source[edges],
                self.target[edges],
                cell[edges],
                np.ones(end - begin),
            )
            lattices.append(lattice if end > begin else None)
        return Lattices(lattices, size)
