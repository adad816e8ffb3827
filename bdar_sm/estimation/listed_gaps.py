"""Every way to fill in the rows that touch a gap, and the filter that sums them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.distributions.margin import Margin
from bdar_sm.estimation.filtering import NEVER, Chain, split_by_sample
from bdar_sm.estimation.lattice import Lattice, Lattices, depths

MAX_EDGES = 30_000_000
# The most cells times parameters, which is what each iteration's time grows with.
MAX_CELL_ENTRIES = 20_000_000
# A step of a lattice's longest run costs as much as this many entries of a chain.
_LEVEL = 1000
_REMEDY = (
    "Use fewer states or smaller counts, fewer rows with gaps, or give the rows on "
    "each side of a long gap their own unit in groups=."
)


def candidates(margin: Margin, codes: Array) -> Array:
    """Return the values that a missing one can have, given all of a series' codes.

    Counts have no end. Theirs stop where a law with more than the sample's variance has
    less than 1e-10 left, and at no count that was seen.
    """
    if not margin.for_counts:
        return margin.codes
    seen = codes[codes != MISSING].astype(float)
    mean = max(seen.mean(), 0.5)
    variance = 1.25 * max(seen.var(), mean)
    law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    low, high = min(law.ppf(1e-10), seen.min()), max(law.isf(1e-10), seen.max() + 10)
    _check_edges(high - low)
    return np.arange(int(low), int(high) + 1)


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

    Attributes
    ----------
    row : ndarray, shape (edges,)
        The row that each edge leads to.
    values : ndarray, shape (order + 1, series, edges)
        The codes in that row, then in the row before, and so on.
    """

    def __init__(
        self, codes: Array, chained: Array, order: int, margins: Sequence[Margin]
    ) -> None:
        self.chained, (sample, row) = chained, np.nonzero(chained)
        windows = codes[sample[:, None], row[:, None] - np.arange(order + 1)]
        hidden = windows == MISSING
        options = [
            candidates(margin, codes[:, :, i]) if hidden[:, :, i].any() else np.zeros(1)
            for i, margin in enumerate(margins)
        ]
        sizes = np.where(hidden, list(map(len, options)), 1)
        by_row = sizes.prod(axis=2, dtype=float)
        _check_edges(np.bincount(sample, by_row.prod(axis=1)).max())
        by_row = by_row.astype(int)
        self.before, self.after = (
            by_row[:, 1:].prod(axis=1),
            by_row[:, :-1].prod(axis=1),
        )
        most = np.maximum(hidden[:, 1:].sum(axis=1), hidden[:, :-1].sum(axis=1))
        self.width = math.prod(
            len(z) ** int(n) for z, n in zip(options, most.max(axis=0), strict=True)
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
            self.values[lag, i] = np.where(known == MISSING, options[i][digit], known)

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
