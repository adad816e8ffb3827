"""The truncation of the infinite sum over a missing count.

`ListedGaps` lists a range of values for each missing count. How wide it must be depends
on the parameters, which are not known until the sum has been maximised. So a search
starts with ranges from the sample's moments. At its end, `MissingCounts.wider` checks
them against the model's own tails in each gap. If they leave out too much probability,
the data are counted again with wider ranges, and the search goes on.

No tuning of the constants here is on record; each comment gives the reason for a size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.distributions.margins import count_ranges
from bdar_sm.distributions.margins.count_ranges import MOST_OMITTED, TAIL
from bdar_sm.distributions.margins.draws import Coordinates, Draws

# The tail probabilities to leave out of a wider range, in order of preference. The
# first gives the estimates room to move, and the last is the most that a log-likelihood
# may lose.
_TAILS = 1e-12, TAIL, MOST_OMITTED
# Wider ranges never give a whole batch more edges than this. It keeps their list within
# a few GB.
_BATCH_EDGES = 20_000_000


def first_guess(codes: Array) -> tuple[float, float]:
    """Return a range for missing counts, from all of a series' codes.

    It covers those codes and ten more, and all but 1e-10 in each tail of a negative
    binomial law. That law has their mean, and 1.25 times their variance or their mean,
    whichever is larger. These margins are a guess, which `MissingCounts.wider` checks.
    A change here changes the batches, and so the samples, of a seeded bootstrap.
    """
    seen = codes[codes != MISSING].astype(float)
    mean = max(seen.mean(), 0.5)
    variance = 1.25 * max(seen.var(), mean)
    law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    return min(law.ppf(1e-10), seen.min()), max(law.isf(1e-10), seen.max() + 10)


class Steps(NamedTuple):
    """The rows that touch a gap, with the codes that they depend on.

    Attributes
    ----------
    sample, row, run : ndarray, shape (steps,)
        Each step's sample, its row, and its run. A run begins with a known state, and
        runs are numbered through all samples.
    windows : ndarray, shape (steps, order + 1, series)
        The codes in each step's row, then in the row before, and so on.
    """

    sample: Array
    row: Array
    run: Array
    windows: Array

    @classmethod
    def of(cls, codes: Array, chained: Array, order: int) -> Steps:
        """List the `chained` rows of (b, rows, series) codes."""
        sample, row = np.nonzero(chained)
        windows = codes[sample[:, None], row[:, None] - np.arange(order + 1)]
        begins_run = (windows[:, 1:] != MISSING).all(axis=(1, 2))
        return cls(sample, row, begins_run.cumsum() - 1, windows)

    def sizes(self, ranges: Array) -> Array:
        """Return how many values each code in the `windows` can take.

        That is 1 for a known code. `ranges` are those of `MissingCounts`.
        """
        listed = np.ptp(ranges, axis=2) + 1
        return np.where(self.windows == MISSING, listed[self.run][:, None], 1)


@dataclass(frozen=True)
class MissingCounts:
    """The ranges that are listed for the missing counts of a batch of samples.

    Attributes
    ----------
    steps : Steps
    exog : ndarray, shape (rows, k)
        The covariates of the margins.
    ranges : ndarray, shape (runs, series, 2)
        The lowest and highest value of a missing count. For a series with states, the
        first and the last place among its margin's codes.
    most_edges : float
        The most ways to fill in one sample's gaps that wider ranges may lead to.
    """

    steps: Steps
    exog: Array
    ranges: Array
    most_edges: float

    def wider(
        self, draws: Sequence[Draws], points: Sequence[Coordinates], samples: Array
    ) -> tuple[Array, Array]:
        """Return ranges that are wide enough at each point, where that is affordable.

        `samples` gives each point's sample. The second result flags the points for
        which the ranges are wide enough.
        """
        ranges, served = self.ranges.copy(), np.ones(len(points), dtype=bool)
        for i, (x, sample) in enumerate(zip(points, samples, strict=True)):
            steps = Steps(*(field[self.steps.sample == sample] for field in self.steps))
            if np.array_equal(self._needed(draws, x, steps, ranges, TAIL), ranges):
                continue
            for tail in _TAILS:
                needed = self._needed(draws, x, steps, ranges, tail)
                if np.array_equal(needed, ranges) or self._affordable(draws, needed):
                    ranges = needed
                    break
            else:
                served[i] = False
        return ranges, served

    def _needed(
        self,
        draws: Sequence[Draws],
        x: Coordinates,
        steps: Steps,
        ranges: Array,
        tail: float,
    ) -> Array:
        """Widen the ranges of one sample's runs until they omit only the tails."""
        ranges = ranges.copy()
        for i, law in enumerate(draws):
            codes = steps.windows[:, :, i].astype(int)
            missing = codes[:, 0] == MISSING
            if not (law.margin.for_counts and missing.any()):
                continue
            runs, firsts, lengths = np.unique(
                steps.run[missing], return_index=True, return_counts=True
            )
            design = count_ranges.extreme_rows(
                law.margin, x[law.margin], self.exog[steps.row[missing]], firsts
            )
            # The lowest and the highest count that is seen in each of those runs.
            starts = np.flatnonzero(np.diff(steps.run, prepend=-1))
            lowest = np.where(codes == MISSING, codes.max(), codes).min(axis=1)
            seen = np.column_stack(
                [
                    np.minimum.reduceat(lowest, starts),
                    np.maximum.reduceat(codes.max(axis=1), starts),
                ]
            )[runs - steps.run[0]]
            low, high = count_ranges.for_gaps(law, x, design, seen, lengths, tail).T
            ranges[runs, i, 0] = np.minimum(ranges[runs, i, 0], low)
            ranges[runs, i, 1] = np.maximum(ranges[runs, i, 1], high)
        return ranges

    def _affordable(self, draws: Sequence[Draws], ranges: Array) -> bool:
        """Say whether the sums over these ranges stay within the limits."""
        local = [law.local for law in draws]
        if ranges[:, local].max(initial=0) > 2 * LIMITS["local counts"]:
            return False
        by_step = self.steps.sizes(ranges).prod(axis=(1, 2), dtype=float)
        edges = np.bincount(self.steps.sample, by_step)
        return bool(edges.max() <= self.most_edges and edges.sum() <= _BATCH_EDGES)
