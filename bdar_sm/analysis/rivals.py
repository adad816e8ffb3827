"""The simple forecasters that a backtest sets beside the models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bdar_sm.analysis.regression_rivals import (
    OrderedLogit,
    RoundedVAR,
    logit_forecasts,
    rounded,
)
from bdar_sm.core.arrays import MISSING, Array, unique_rows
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
        self.names = [
            *NAMES[:3],
            *["ordered_logit"] * (ordered and max(map(len, seen)) <= _MOST_VALUES),
            *["var"] * (ordered and all(np.ptp(z) <= _WIDEST for z in seen)),
        ]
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

    def _grid(self, i: int, seen: Array) -> Array:
        """Return the codes of a series' tables; the VAR's counts go beyond the seen."""
        if labels := self.scales[i].labels:
            return np.arange(len(labels))
        spare = int(4 * np.ptp(seen) + 10) * ("var" in self.names)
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
        chain = [np.empty((len(last), steps, len(grid))) for grid in self.grids]
        for ahead in range(behind.max() + steps):
            law = law / self.totals
            law = law @ self.counts + law.sum(axis=1, keepdims=True) * self.prior
            due = np.flatnonzero((ahead >= behind) & (ahead < behind + steps))
            for table, member in zip(chain, self.members, strict=True):
                table[due, ahead - behind[due]] = law[due] @ member
        # So do the regressions, or from the training rows' middle if there is none.
        states = np.where(
            row[:, None] >= 0, self.codes[row], np.median(self.training, axis=0)
        )
        wanted = np.arange(len(last))[:, None], behind[:, None] + np.arange(steps)
        return [persistence, frequencies, chain, *self._regressions(states, wanted)]

    def _regressions(
        self, states: Array, due: tuple[Array, Array]
    ) -> Iterator[list[Array]]:
        """Yield forecasts from (n, series) states, at the horizons that are `due`."""
        steps = due[1].max() + 1
        if "ordered_logit" in self.names:
            tables = [np.zeros((*due[1].shape, len(grid))) for grid in self.grids]
            laws = logit_forecasts(self.logits, states, steps)
            for table, law, logit, grid in zip(
                tables, laws, self.logits, self.grids, strict=True
            ):
                table[:, :, logit.seen - grid[0]] = law[due]
            yield tables
        if "var" in self.names:
            means, deviations = self.var.moments(states, steps)
            tables = []
            for i, (scale, grid) in enumerate(
                zip(self.scales, self.grids, strict=True)
            ):
                ends = [grid[0], grid[-1]]
                if (
                    scale.labels and not scale.declared
                ):  # later states are not yet known
                    seen = self.training[:, i]
                    ends = [
                        states[:, i].clip(max=seen.min()),
                        states[:, i].clip(seen.max()),
                    ]
                tables.append(
                    rounded(means[due][..., i], deviations[due[1], i], grid, ends)
                )
            yield tables


class SeparateRivals:
    """The `Rivals` of each series alone, for series that are too many for one table."""

    def __init__(self, sample: Dataset) -> None:
        self.series = [Rivals(sample.column(i)) for i in range(len(sample.scales))]
        self.names = [n for n in NAMES if all(n in own.names for own in self.series)]
        self.grids = [own.grids[0] for own in self.series]

    def train(self, training: Array) -> None:
        """Train each series' rivals on the flagged rows."""
        for own in self.series:
            own.train(training)

    def forecast(self, last: Array, steps: int) -> list[list[Array]]:
        """Forecast as `Rivals.forecast` does."""
        found = [
            dict(zip(own.names, own.forecast(last, steps), strict=True))
            for own in self.series
        ]
        return [[own[name][0] for own in found] for name in self.names]


def of(sample: Dataset) -> Rivals | SeparateRivals:
    """Return the rivals that suit the number of series."""
    return (SeparateRivals if len(sample.scales) > 2 else Rivals)(sample)
