"""The simple forecasters that a backtest sets beside the model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.diagnostics.patterns import complete_windows
from bdar_sm.kernels.rows import Rows

NAMES = ("persistence", "frequencies", "markov_chain")


class Rivals:
    """Forecasters of (rows, series) codes, whose tables are on the given grids.

    Persistence repeats each series' last value. The frequencies are those of the
    training rows. The Markov chain is on the joint states; each row of its counts gets
    one more transition, spread as the frequencies are.
    """

    def __init__(self, codes: Array, rows: Rows, grids: Sequence[Array]) -> None:
        self.codes, self.rows, self.grids = codes, rows, grids
        observed = codes != MISSING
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
        return [persistence, frequencies, chain]
