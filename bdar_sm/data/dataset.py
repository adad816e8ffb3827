"""Series as codes, with their labels, rows and covariates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array, unique_codes
from bdar_sm.core.messages import listing
from bdar_sm.data.covariates.design import Design, describe
from bdar_sm.data.states.scale import Scale, decode
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.distributions.margins.margin import Support
from bdar_sm.distributions.regression import Regressor
from bdar_sm.kernels.rows import Covariates, Rows


@dataclass(frozen=True)
class Dataset:
    """Codes, shape (rows, series), with all that it takes to label them again.

    `designs` describes the covariates of the margins and of persistence. `source`
    gives each row's place in the user's table, if it is not the same. `breaks` lists
    the rows that were dropped for lack of covariates. If these rows were taken from
    another dataset, `place` says where they lie in it.
    """

    scales: tuple[Scale, ...]
    codes: Array
    timeline: Timeline
    covariates: Covariates
    designs: tuple[Design, ...] = (Design(), Design())
    source: Array | None = None
    breaks: Array | None = None
    place: Array | slice = field(default_factory=lambda: slice(None))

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
        """The rows, without their labels."""
        return Rows(self.timeline.offsets, self.covariates)

    @property
    def unit(self) -> Array:
        """The number of each row's unit."""
        return self.timeline.owners[self.rows.unit]

    def frame(self, codes: Array | None = None) -> pd.DataFrame:
        """Return the data, or other codes on the same rows, as a table of labels."""
        return decode(
            self.scales, self.codes if codes is None else codes, self.timeline.index()
        )

    def regressors(self, kind: int) -> list[Regressor]:
        """Describe the covariates of the margins (0) or of persistence (1)."""
        return describe(self.designs[kind].names, self.covariates[kind])

    def sources(self) -> Array:
        """Return each row's place in the user's table, or -1 for a skipped period."""
        return np.arange(len(self.codes)) if self.source is None else self.source

    def periods(self, rows: Array | slice) -> Array:
        """Number some rows by their period, from 0."""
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
        """Return what the margins need to know; `constant` allows such a series."""
        supports = []
        for i, scale in enumerate(self.scales):
            if len(seen := self.seen(i)) < 2 - constant:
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
        """Keep each spell's rows from `begin` to `end`."""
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
        )

    def column(self, i: int) -> Dataset:
        """Keep one series, on all rows."""
        codes = self.codes[:, i : i + 1]
        return replace(self, scales=(self.scales[i],), codes=codes, place=slice(None))

    def latest(self, count: int) -> Dataset:
        """Keep the last rows of each unit."""
        timeline = self.timeline
        ends = timeline.offsets[timeline.last_spells + 1][timeline.owners]
        return self.between(
            np.maximum(ends - count, timeline.offsets[:-1]), timeline.offsets[1:]
        )

    def since_complete(self) -> Dataset:
        """Keep each unit's last spell, from its last complete row if it has one."""
        offsets, last = self.timeline.offsets, self.timeline.last_spells
        complete = np.arange(len(self.codes)) * (self.codes != MISSING).all(axis=1)
        begin = offsets[1:].copy()
        begin[last] = np.maximum(
            np.maximum.reduceat(complete, offsets[:-1]), offsets[:-1]
        )[last]
        return self.between(begin, offsets[1:])

    def usable(
        self, order: int, hold_back: int, ragged: bool = False, *, short: bool = False
    ) -> Dataset:
        """Return the rows that a likelihood of that order can use.

        A unit's first observation follows its first run of `hold_back` complete rows.
        The last `order` rows of that run are kept, to be conditioned on. At each of the
        `breaks` the unit starts again in this way. If the series may be `ragged`, any
        value makes a row complete. With `short`, a unit that has no such run keeps its
        last `order` rows if they are complete, which is enough to forecast it.
        """
        if self.breaks is not None:
            spells = replace(
                self, timeline=self.timeline.broken_at(self.breaks), breaks=None
            )
            return spells.usable(order, hold_back, ragged, short=short)
        begin, end = self.timeline.offsets[:-1], self.timeline.offsets[1:]
        after, last_run = begin + hold_back, end - begin
        if hold_back and self.codes.min() == MISSING:
            position = np.arange(len(self.codes))
            lacking = (np.all if ragged else np.any)(self.codes == MISSING, axis=1)
            broken = np.where(lacking, position, -1)
            run = np.minimum(
                position - np.maximum.accumulate(broken), self.rows.depth + 1
            )
            after = (
                np.minimum.reduceat(
                    np.where(run >= hold_back, position, end[-1]), begin
                )
                + 1
            )
            last_run = run[end - 1]
        if short:
            after = np.where((after > end) & (last_run >= order), end, after)
        return self.between(np.where(after <= end, after - order, end), end)


def support(scale: Scale, seen: Array) -> Support:
    """Describe a series to its margin."""
    return Support(str(scale.name), [str(state) for state in scale.labels], seen)
