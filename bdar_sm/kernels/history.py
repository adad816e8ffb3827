"""Kernels whose state is the last p rows, and the filter that takes them through gaps.

After p complete rows the state is known. If values are missing, its distribution comes
from the forward algorithm of hidden Markov models (Rabiner, 1989), which economists
know as Hamilton's (1989) filter. From the last known state on, each row takes two
steps::

    predict   P(s_t | y_1..y_{t-1}) = sum over s of P(s_t | s) P(s | y_1..y_{t-1})
    update    P(s_t | y_1..y_t) is proportional to that, where s_t agrees with y_t

These are `Kernel.advance` and `Kernel.condition`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.kernels import markov
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Form, Kernel
from bdar_sm.kernels.rows import Covariates, Rows, concatenated_ranges


class HistoryKernel(Kernel[Form]):
    """A kernel whose state is its last `order` rows, newest first."""

    def filter(self, codes: Array, rows: Rows, wanted: Array) -> FilteredState:
        """Return the distribution of the state in some rows, given the data up to them.

        `codes` has the shape (rows, series). The result has an origin for each of the
        row numbers in `wanted`. Each of those must be at or after `order` complete rows
        of its unit.
        """
        lags = np.arange(1 - self.order, 1)
        is_complete = (codes != MISSING).all(axis=1)
        is_known = np.ones(len(codes), dtype=bool)
        for lag in lags:
            is_known &= np.roll(is_complete, -lag)
        certain = np.flatnonzero(is_known[wanted])
        known = self.initial_state(codes[wanted[certain, None] + lags])
        if len(certain) == len(wanted):
            return known

        # A gap runs from its anchor, the last row with a known state, to the last row
        # that is wanted in it. All gaps take their steps together.
        uncertain = np.flatnonzero(~is_known[wanted])
        last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(codes)), 0))
        anchors, gap = np.unique(last_known[wanted[uncertain]], return_inverse=True)
        distance = wanted[uncertain] - anchors[gap]
        lengths = np.zeros(len(anchors), dtype=int)
        np.maximum.at(lengths, gap, distance)
        heads, inside = (
            anchors[:, None] + lags,
            concatenated_ranges(anchors + 1, lengths),
        )
        grids = self.grids(
            rows.covariates.exog[inside], codes[np.append(heads, inside)]
        )

        pieces, open_gaps = [known.numbered(certain)], np.arange(len(anchors))
        distribution = self.distribution(self.initial_state(codes[heads]), grids)
        for step in range(1, lengths.max() + 1):
            going_on = np.flatnonzero(lengths[open_gaps] >= step)
            if len(going_on) < len(open_gaps):
                distribution = self.distribution(distribution.listed(going_on), grids)
                open_gaps = open_gaps[going_on]
            row = anchors[open_gaps] + step
            distribution = self.advance(distribution, rows.covariates.at(row))
            distribution, _ = self.condition(distribution, observed=codes[row])
            if len(due := np.flatnonzero(distance == step)):
                state = distribution.listed(np.searchsorted(open_gaps, gap[due]))
                pieces.append(state.numbered(uncertain[due]))
        return FilteredState.merge(pieces)

    def history_chain(self, grids: Sequence[Array], what: str) -> tuple[Array, Array]:
        """Return the transition matrix between all histories, without covariates.

        Also return the position of each history's newest codes in their grids, shape
        (series, histories). `what` names the result that needs it, for an error.
        """
        axes = list(grids) * self.order
        shape, lowest = list(map(len, axes)), np.array([axis[0] for axis in axes])
        markov.check_states(np.prod(shape, dtype=float), what)
        places = np.indices(shape).reshape(len(shape), -1).T
        start = self.distribution(FilteredState.known(places + lowest), grids)
        after = self.advance(start, Covariates.none(len(places)))
        matrix = (
            after.listed(np.arange(len(places))).table(axes).reshape(len(places), -1)
        )
        return matrix, places[:, : len(grids)].T

    def history_durations(self, grids: Sequence[Array], reason: str) -> list[Array]:
        """Return the `durations` of the stationary process, from `history_chain`.

        A mean spell is the share of time in a code, divided by the rate of leaving it.
        A code that does not occur in the long run gets NaN. `reason` says why a
        stationary distribution is needed, for an error.
        """
        self.require_long_run(Covariates.none(1), f"{reason}, a mean spell")
        matrix, newest = self.history_chain(grids, "A mean spell")
        pi, spells = markov.stationary(matrix), []
        for place, grid in zip(newest, grids, strict=True):
            leaving = (matrix * (place[:, None] != place)).sum(axis=1)
            share = np.bincount(place, pi, len(grid))
            exits = np.bincount(place, pi * leaving, len(grid))
            with np.errstate(divide="ignore", invalid="ignore"):
                spells.append(np.where(share > 1e-12, share / exits, np.nan))
        return spells
