"""The simple forecasters that a backtest sets beside the models."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bdar_sm.analysis.backtest.regression_rivals import (
    OrderedLogit,
    RoundedVAR,
    iterate,
    logit_forecasts,
    rounded,
)
from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.data.dataset import Dataset
from bdar_sm.diagnostics.patterns import complete_windows

NAMES = ("persistence", "frequencies", "markov_chain", "ordered_logit", "var")
# The ordered logit needs series with at most this many values, and the VAR with a range
# of at most this many counts.
_MOST_VALUES, _WIDEST = 50, 100_000


class Rivals:
    """Forecasters of a sample; `names` lists those that suit it.

    Persistence repeats each series' last value. The frequencies are those of the
    training rows. The Markov chain is on the joint states; each row of its counts gets
    one more transition, spread as the frequencies are. The ordered logit and the VAR
    regress each series on the last codes of all.
    """

    def __init__(self, sample: Dataset) -> None:
        self.codes, self.scales = codes, scales = sample.codes, sample.scales
        rows, observed = sample.rows, codes != MISSING
        seen = [sample.seen(i) for i in range(len(scales))]
        ordered = all(scale.ordered for scale in scales)
        self.names = list(NAMES[:3])
        if ordered and max(map(len, seen)) <= _MOST_VALUES:
            self.names.append("ordered_logit")
        if ordered and max(map(np.ptp, seen)) <= _WIDEST:
            self.names.append("var")
        self.grids = grids = list(map(self._grid, range(len(scales)), seen))
        self.complete, self.moves = (
            observed.all(axis=1),
            complete_windows(codes, rows, 1),
        )
        # The latest row at or before each in which a series is seen; then, all series.
        flags = np.column_stack([observed, self.complete])
        latest = np.maximum.accumulate(
            np.where(flags, np.arange(len(codes))[:, None], -1)
        )
        self.latest = np.where(latest >= rows.offsets[rows.unit, None], latest, -1)
        kinds, self.state = unique_rows(list(codes.T))
        self.members = [
            sparse.csr_array(
                (kind != MISSING, (np.arange(len(kind)), (kind - grid[0]).clip(0))),
                (len(kind), len(grid)),
                float,
            )
            for kind, grid in zip(kinds, grids, strict=True)
        ]
        # The most entries that a forecast's tables have, for each origin and step.
        self.width = sum(map(len, grids)) + len(kinds[0])
        if "ordered_logit" in self.names:
            self.width += math.prod(map(len, seen))

    def _grid(self, i: int, seen: Array) -> Array:
        """Return the codes of a series' tables; the VAR's counts go beyond the seen."""
        if labels := self.scales[i].labels:
            return np.arange(len(labels))
        spare = int(4 * np.ptp(seen) + 10) if "var" in self.names else 0
        check_memory(
            100.0 * float(np.ptp(seen)),
            f"A table of the counts of {self.scales[i].name!r}",
            "Rescale them.",
        )
        return np.arange(max(seen[0] - spare, 0), seen[-1] + spare + 1)

    def train(self, training: Array) -> None:
        """Count the states and transitions in the flagged rows."""
        size = self.members[0].shape[0]
        counts = np.bincount(self.state[training], minlength=size)
        self.frequencies = [
            (seen := counts @ member) / seen.sum() for member in self.members
        ]
        prior = np.bincount(self.state[training & self.complete], minlength=size)
        self.prior = prior / prior.sum()
        at = np.flatnonzero(training & self.moves)
        self.counts = sparse.csr_array(
            (np.ones(len(at)), (self.state[at - 1], self.state[at])), (size, size)
        )
        self.totals = np.bincount(self.state[at - 1], minlength=size) + 1.0
        self.training = self.codes[training & self.complete].astype(int)
        # With no transition to learn from, the regressions have nothing but constants.
        now, before = self.training, 0 * self.training
        if len(at):
            now, before = self.codes[at].astype(int), self.codes[at - 1].astype(int)
        if "ordered_logit" in self.names:
            self.logits = [OrderedLogit(column, before) for column in now.T]
        self.var = RoundedVAR(now, before)

    def forecast(self, last: Array, steps: int) -> list[list[Array]]:
        """Forecast from some rows: by rival, by series, (origins, steps, states)."""
        persistence, frequencies = [], []
        for i, (grid, shares) in enumerate(
            zip(self.grids, self.frequencies, strict=True)
        ):
            row = self.latest[last, i, None]
            repeated = np.where(row >= 0, self.codes[row, i] == grid, shares)
            shape = len(last), steps, len(grid)
            persistence.append(np.broadcast_to(repeated[:, None], shape))
            frequencies.append(np.broadcast_to(shares, shape))

        # The chain runs from the last complete row, across any gap since.
        row = self.latest[last, -1]
        behind = np.where(row >= 0, last - row, 0)
        law = np.where(
            row[:, None] >= 0,
            self.state[row, None] == np.arange(len(self.prior)),
            self.prior,
        )
        laws = iterate(self._move, self._move(law), behind, steps)
        chain = [
            (laws.reshape(-1, laws.shape[2]) @ member).reshape(len(last), steps, -1)
            for member in self.members
        ]
        # So do the regressions, or from the training rows' middle if there is none.
        states = np.where(
            row[:, None] >= 0, self.codes[row], np.median(self.training, axis=0)
        )
        regressions = self._regressions(states, behind, steps)
        return [persistence, frequencies, chain, *regressions]

    def _move(self, law: Array) -> Array:
        """Move (n, joint states) laws of the Markov chain one period on."""
        law = law / self.totals
        return law @ self.counts + law.sum(axis=1, keepdims=True) * self.prior

    def _regressions(
        self, states: Array, behind: Array, steps: int
    ) -> Iterator[list[Array]]:
        """Yield forecasts from (n, series) states, which lie `behind` their origins."""
        if "ordered_logit" in self.names:
            tables = [np.zeros((len(states), steps, len(grid))) for grid in self.grids]
            laws = logit_forecasts(self.logits, states, behind, steps)
            for table, law, logit, grid in zip(
                tables, laws, self.logits, self.grids, strict=True
            ):
                table[:, :, logit.seen - grid[0]] = law
            yield tables
        if "var" in self.names:
            means, deviations = self.var.moments(states, behind, steps)
            tables = []
            for i, (scale, grid) in enumerate(
                zip(self.scales, self.grids, strict=True)
            ):
                ends = [grid[0], grid[-1]]
                # Undeclared states that come later are not yet known.
                if scale.labels and not scale.declared:
                    seen = self.training[:, i]
                    ends = [
                        states[:, i].clip(max=seen.min()),
                        states[:, i].clip(seen.max()),
                    ]
                tables.append(rounded(means[..., i], deviations[..., i], grid, ends))
            yield tables


class SeparateRivals:
    """The `Rivals` of each series alone, where one table of all would not serve."""

    def __init__(self, sample: Dataset) -> None:
        self.series = [Rivals(sample.column(i)) for i in range(len(sample.scales))]
        self.names = [
            name for name in NAMES if all(name in alone.names for alone in self.series)
        ]
        self.grids = [alone.grids[0] for alone in self.series]
        self.width = sum(alone.width for alone in self.series)

    def train(self, training: Array) -> None:
        """Train each series' rivals on the flagged rows."""
        for alone in self.series:
            alone.train(training)

    def forecast(self, last: Array, steps: int) -> list[list[Array]]:
        """Forecast as `Rivals.forecast` does."""
        found = [
            dict(zip(alone.names, alone.forecast(last, steps), strict=True))
            for alone in self.series
        ]
        return [[tables[name][0] for tables in found] for name in self.names]


def of(sample: Dataset, cut_short: bool) -> Rivals | SeparateRivals:
    """Return the rivals that suit the series.

    If absorption in one series of a pair cuts the other short, no complete row shows
    that the absorbing state lasts. Each series alone does show it.
    """
    joint = 1 if cut_short else 2
    return (SeparateRivals if len(sample.scales) > joint else Rivals)(sample)
