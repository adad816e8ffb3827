"""A model's data: the series as integer codes, with their rows and covariates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array, unique_codes
from bdar_sm.core.messages import listing
from bdar_sm.data.design import Design, describe
from bdar_sm.data.per_row import RowColumns
from bdar_sm.data.states.scale import Scale, decode
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.distributions.regression import Regressor
from bdar_sm.kernels.rows import Covariates, Rows


@dataclass(frozen=True)
class Dataset:
    """Series as codes, with all that it takes to give them their labels again.

    The rows are sorted by unit and time, and every skipped period has a row.

    Attributes
    ----------
    scales : tuple of Scale
        The name and the states of each series.
    codes : ndarray, shape (rows, series)
        Each state's position on its scale, or the count itself. `MISSING` marks a gap.
    timeline : Timeline
        The times and units of the rows.
    covariates : Covariates
        Those of the margins and those of persistence, each with shape (rows, columns).
    designs : pair of Design
        The names and formulas of those two sets of covariates.
    source : ndarray, shape (rows,), or None
        Each row's position in the user's table, or -1 for a skipped period. None if
        the rows are the table's own, in its order.
    breaks : ndarray or None
        The rows that are left out of the likelihood for lack of a covariate. Their
        states are conditioned on, so a new spell of the unit starts at each.
    place : ndarray or slice
        If these rows were taken from another dataset, their positions in it.
    row_columns : RowColumns
        Any further columns that go with the rows. Saved results do not hold them.
    """

    scales: tuple[Scale, ...]
    codes: Array
    timeline: Timeline
    covariates: Covariates
    designs: tuple[Design, ...] = (Design(), Design())
    source: Array | None = None
    breaks: Array | None = None
    place: Array | slice = field(default_factory=lambda: slice(None))
    row_columns: RowColumns = field(default_factory=RowColumns)

    @property
    def names(self) -> list[Hashable]:
        """The names of the series."""
        return [scale.name for scale in self.scales]

    @property
    def covariate_names(self) -> list[str]:
        """The names of the margins' covariates, then those of persistence."""
        return [name for design in self.designs for name in design.names]

    @cached_property
    def rows(self) -> Rows:
        """The spells and the covariates as plain arrays, for the layers below."""
        return Rows(self.timeline.offsets, self.covariates)

    @property
    def unit(self) -> Array:
        """The number of each row's unit, from 0; shape (rows,)."""
        return self.timeline.spell_units[self.rows.unit]

    def frame(self, codes: Array | None = None) -> pd.DataFrame:
        """Return the data, or other codes on the same rows, as a table of labels."""
        return decode(
            self.scales, self.codes if codes is None else codes, self.timeline.index()
        )

    def regressors(self, kind: int) -> list[Regressor]:
        """Describe the covariates of the margins (0) or of persistence (1)."""
        return describe(self.designs[kind].names, self.covariates[kind])

    def sources(self) -> Array:
        """Return each row's position in the user's table; -1 if it was skipped."""
        return np.arange(len(self.codes)) if self.source is None else self.source

    def periods(self, rows: Array | slice) -> Array:
        """Return the number of the period, from 0, in which each of some rows lies.

        In a panel with times, all units share one numbering. Otherwise the rows are
        counted from the start of their spell.
        """
        timeline = self.timeline
        if timeline.units is not None and timeline.timed:
            times = timeline.times.unique().sort_values()
            return np.asarray(times.get_indexer(timeline.times[rows]))
        return self.rows.depth[rows]

    def seen(self, series: int) -> Array:
        """Return the codes that occur in a series."""
        codes = self.codes[:, series]
        if not self.scales[series].labels:
            return np.unique(codes[codes != MISSING])
        return unique_codes(codes, len(self.scales[series].labels))

    def supports(self, constant: bool = False) -> list[Support]:
        """Return each series' `support`; refuse a `constant` series unless allowed."""
        supports = []
        for i, scale in enumerate(self.scales):
            if len(seen := self.seen(i)) < (1 if constant else 2):
                holds = (
                    f"is always {listing(scale.index(seen).tolist())}"
                    if len(seen)
                    else "has no values"
                )
                raise ValueError(
                    f"Column {scale.name!r} {holds}, and a constant series cannot be "
                    "modelled. Choose another column, a longer sample or finer states."
                )
            supports.append(support(scale, seen))
        return supports

    def between(self, begin: Array, end: Array) -> Dataset:
        """Keep each spell i's rows from ``begin[i]`` up to but excluding ``end[i]``.

        Both have the shape (spells,), and count rows from the start of the dataset.
        Every other way to take some rows of a dataset ends here.
        """
        offsets = self.timeline.offsets
        if np.array_equal(begin, offsets[:-1]) and np.array_equal(end, offsets[1:]):
            return self
        timeline, rows = self.timeline.between(begin, end)
        return replace(
            self,
            codes=self.codes[rows],
            timeline=timeline,
            covariates=self.covariates.at(rows),
            source=self.sources()[rows],
            breaks=None,
            place=rows,
            row_columns=self.row_columns.at(rows),
        )

    def column(self, i: int) -> Dataset:
        """Keep one series, on all rows."""
        return replace(
            self,
            scales=(self.scales[i],),
            codes=self.codes[:, i : i + 1],
            place=slice(None),
        )

    def latest(self, count: int) -> Dataset:
        """Keep the last `count` rows of each unit."""
        timeline = self.timeline
        ends = timeline.offsets[timeline.last_spells + 1][timeline.spell_units]
        return self.between(
            np.maximum(ends - count, timeline.offsets[:-1]), timeline.offsets[1:]
        )

    def since_complete(self) -> Dataset:
        """Keep each unit's last spell, from its last complete row if it has one."""
        offsets, last = self.timeline.offsets, self.timeline.last_spells
        is_complete = (self.codes != MISSING).all(axis=1)
        complete_rows = np.where(is_complete, np.arange(len(self.codes)), 0)
        last_complete = np.maximum.reduceat(complete_rows, offsets[:-1])
        begin = offsets[1:].copy()
        begin[last] = np.maximum(last_complete, offsets[:-1])[last]
        return self.between(begin, offsets[1:])

    def usable(
        self, order: int, hold_back: int, ragged: bool = False, *, short: bool = False
    ) -> Dataset:
        """Return the rows that a likelihood with `order` lags can use.

        A unit's first observation follows its first run of `hold_back` complete rows.
        The last `order` rows of that run are kept, to be conditioned on. At each of the
        `breaks` the unit starts again in this way.

        Parameters
        ----------
        order, hold_back : int
        ragged : bool, default False
            Count a row as complete if any series has a value in it.
        short : bool, default False
            Where a spell has no such run, keep its last `order` rows if they are
            complete. They add nothing to the likelihood, but a forecast can start
            there.
        """
        if self.breaks is not None:
            spells = replace(
                self, timeline=self.timeline.broken_at(self.breaks), breaks=None
            )
            return spells.usable(order, hold_back, ragged, short=short)
        begin, end = self.timeline.offsets[:-1], self.timeline.offsets[1:]
        # For each spell: its first modelled row, and the complete rows at its end.
        first, last_run = begin + hold_back, end - begin
        if hold_back and self.codes.min() == MISSING:
            position = np.arange(len(self.codes))
            lacking = (np.all if ragged else np.any)(self.codes == MISSING, axis=1)
            last_gap = np.maximum.accumulate(np.where(lacking, position, -1))
            # The number of complete rows of the spell in a run that ends at each row.
            run = np.minimum(position - last_gap, self.rows.depth + 1)
            run_ends = np.where(run >= hold_back, position, end[-1])
            first, last_run = np.minimum.reduceat(run_ends, begin) + 1, run[end - 1]
        if short:
            first = np.where((first > end) & (last_run >= order), end, first)
        return self.between(np.where(first <= end, first - order, end), end)


def support(scale: Scale, seen: Array) -> Support:
    """Return what a margin needs to know: a series' name, states and `seen` codes."""
    return Support(str(scale.name), [str(state) for state in scale.labels], seen)
