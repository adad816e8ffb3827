"""The order of the rows: by unit, by time, and with skipped periods put back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import advice, option
from bdar_sm.data.keys import Keys
from bdar_sm.data.time import frequency, periods, row_order
from bdar_sm.data.time.periods import IRREGULAR, Step, label
from bdar_sm.data.time.time_labels import (
    CYCLES,
    as_time,
    holds_dates,
    is_dated,
    is_time_name,
    sortable,
    subject,
)


@dataclass(frozen=True)
class Clock:
    """How to count the periods between rows: in a `step`, as `consecutive`, or neither.

    With neither, the usual step is the period. `freq` is the user's argument, if any.
    `kept` says that the way comes from a model's earlier data.
    """

    step: Step | None = None
    consecutive: bool = False
    freq: Any = None
    kept: bool = False

    @classmethod
    def read(cls, freq: Any) -> Clock:
        """Read the `freq` argument."""
        if freq is None or (isinstance(freq, str) and freq.lower() == IRREGULAR):
            return cls(None, freq is not None, freq)
        return cls(periods.read_step(freq), freq=freq)

    @property
    def stated(self) -> bool:
        """Whether the user chose the way."""
        return self.freq is not None


class GivenRows(NamedTuple):
    """What `Keys` says of the user's table, to match later arguments to its rows."""

    table_index: pd.Index | None
    labelled: bool
    stated: bool


@dataclass(frozen=True)
class Timeline:
    """The labels of consecutive rows. Spell i has ``offsets[i]`` to ``offsets[i + 1]``.

    A spell is all of a unit's rows, unless missing covariates interrupt them. `units`
    names each spell's unit. `period` leads from one label to the next, and is None if
    nothing does. `timed` says that the labels are times, and not just names of rows.
    `consecutive` says that they count as such whatever their distances. `freq` is the
    user's argument, if there was one. `given` is None once rows have been cut off, and
    in results from a file.
    """

    times: pd.Index
    offsets: Array
    units: pd.Index | None = None
    period: Any = None
    timed: bool = False
    consecutive: bool = False
    freq: Any = None
    given: GivenRows | None = field(default=None, compare=False, repr=False)

    @property
    def stated(self) -> bool:
        """Whether the user gave the frequency."""
        return self.freq is not None

    @cached_property
    def owners(self) -> Array:
        """The number of each spell's unit."""
        if self.units is None:
            return np.zeros(len(self.offsets) - 1, dtype=int)
        return np.asarray(pd.factorize(self.units)[0])

    @cached_property
    def last_spells(self) -> Array:
        """The number of each unit's last spell."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    @property
    def step(self) -> Step | None:
        """The length of a period, if the times have one."""
        return (
            None if self.period is None else frequency.step_of(self.times, self.period)
        )

    @property
    def clock(self) -> Clock:
        """How the periods were counted, for new rows to be counted alike."""
        step = None if self.consecutive else self.step
        if step and (stated := Clock.read(self.freq).step) and stated.span:
            step = step._replace(span=stated.span)
        return Clock(step, self.consecutive, self.freq, kept=True)

    def describe(self) -> str:
        """Name the frequency; rows that are merely numbered have none."""
        if not self.timed or (
            self.period == 1
            and self.times.dtype.kind == "i"
            and self.times.name is None
            and self.times[0] < 1000
        ):
            return ""
        if self.consecutive:
            return "irregular, rows consecutive"
        return "ordered labels" if self.times.dtype == "category" else str(self.step)

    def index(self, rows: Array | slice = slice(None)) -> pd.Index:
        """Return the labels of some rows; in a panel, (unit, time)."""
        if self.units is None:
            return self.times[rows]
        units = self.units.repeat(np.diff(self.offsets))
        return pd.MultiIndex.from_arrays([units[rows], self.times[rows]])

    @property
    def continues(self) -> bool:
        """Whether the periods after the data have labels like the data's."""
        return self.period is not None and self.times.dtype != "category"

    @property
    def last_rows(self) -> Array:
        """The place of each unit's last row."""
        return self.offsets[self.last_spells + 1] - 1

    @property
    def ends(self) -> pd.Index:
        """The label of each unit's last row."""
        return self.times[self.last_rows]

    def future(self, counts: Array) -> pd.Index:
        """Return the labels of the next `counts` periods of each unit."""
        if self.continues:
            times = periods.onward(self.ends, counts, self.period, 1)
        else:
            ones = pd.Index(np.ones(len(counts), dtype=int), name="step")
            times = periods.onward(ones, counts, 1)
        units = None if self.units is None else self.units[self.last_spells]
        return Timeline(times, np.append(0, np.cumsum(counts)), units).index()

    def broken_at(self, rows: Array) -> Timeline:
        """Start a new spell at each of some rows."""
        offsets = np.union1d(self.offsets, rows)
        spells = np.searchsorted(self.offsets, offsets[:-1], side="right") - 1
        units = None if self.units is None else self.units[spells]
        return replace(self, offsets=offsets, units=units)

    def between(self, begin: Array, end: Array) -> tuple[Timeline, Array | slice]:
        """Keep each spell's rows from `begin` to `end`, and say which they are.

        Spells that are left with no rows are dropped.
        """
        kept = end > begin
        begin, lengths = begin[kept], (end - begin)[kept]
        offsets = np.append(0, np.cumsum(lengths))
        rows: Array | slice
        if len(begin) == 1:
            rows = slice(begin[0], begin[0] + lengths[0])
        else:
            rows = np.arange(offsets[-1]) + np.repeat(begin - offsets[:-1], lengths)
        units = None if self.units is None else self.units[kept]
        times = self.times[rows]
        return replace(
            self, times=times, offsets=offsets, units=units, given=None
        ), rows


def arrange(keys: Keys, clock: Clock) -> tuple[Timeline, Array | None]:
    """Return the timeline, and the source of each of its rows (-1 for a gap).

    There are no sources when the rows already are in order and complete.
    """
    timeline, source = _in_order(keys, clock)
    given = GivenRows(keys.table_index, keys.labelled, keys.stated)
    return replace(timeline, given=given), source


def _in_order(keys: Keys, clock: Clock) -> tuple[Timeline, Array | None]:
    labels, times, groups = keys.labels, keys.times, keys.units
    freq = clock.freq
    if (
        groups is None
        and isinstance(times, pd.RangeIndex)
        and times.step > 0
        and clock.step in (None, Step(times.step))
    ):
        offsets = np.array([0, len(times)])
        return Timeline(times, offsets, None, times.step, True, freq=freq), None

    unit, names = _units(groups, len(labels))
    offsets = np.append(0, np.cumsum(np.bincount(unit)))
    if times is None:
        order = np.argsort(unit, kind="stable")
        if clock.step not in (None, Step(1)) and not clock.kept:
            raise ValueError(
                f"{option('freq')} needs the time of each row, and there is none. "
                f"Name its column with {option('time')}."
            )
        row_order.check_untimed(labels, unit, order, clock.stated)
        return Timeline(labels[order], offsets, names, freq=freq), order
    if times.hasnans:
        raise ValueError(
            f"{subject(times)} has a missing date in row {times.isna().argmax()}. Fill "
            "it in, or drop that row."
        )
    order = np.lexsort([sortable(times), unit])
    within = np.diff(unit[order]) == 0
    row_order.warn_if_cyclic(times, unit)
    if not times.is_monotonic_increasing or groups is not None:
        times = times[order]
    _refuse_duplicates(times, within, names, offsets)
    if clock.step is not None:
        times, steps, period = frequency.stated(times, within, clock.step, clock.kept)
    elif clock.consecutive:
        times, steps, period = frequency.irregular(times)
    else:
        times, steps, period = frequency.inferred(times, within)
    if steps is not None and (steps > 1).any():
        place = np.append(0, np.cumsum(steps))
        source = np.full(place[-1] + 1, -1)
        source[place], starts = order, times[offsets[:-1]]
        offsets = np.append(place[offsets[:-1]], len(source))
        times, order = periods.onward(starts, np.diff(offsets), period), source
    return Timeline(times, offsets, names, period, True, steps is None, freq), order


def _refuse_duplicates(
    times: pd.Index, within: Array, names: pd.Index | None, offsets: Array
) -> None:
    for row in np.flatnonzero(within & (np.diff(sortable(times)) == 0))[:1]:
        unit = np.searchsorted(offsets, row, side="right") - 1
        where = "" if names is None else f" in unit {names[unit]}"
        time, remedy = times[row], "name each row's unit with groups="
        if isinstance(time, pd.Timestamp) and time.tz is None and 0 < time.hour <= 3:
            remedy = "give the times their zone if summer time ended then"
        raise ValueError(
            f"{subject(times)} has duplicate dates: {label(time)} occurs more than "
            f"once{where}. Keep one row for each date{advice(f', or {remedy}')}."
        )


def _units(groups: pd.Index | None, length: int) -> tuple[Array, pd.Index | None]:
    if groups is None:
        return np.zeros(length, dtype=np.int8), None
    unit, names = pd.factorize(groups, sort=True)
    if (unit < 0).any():
        raise ValueError(
            f"groups is missing in row {np.argmin(unit)}. Name the unit of every row, "
            "or drop the rows that have none."
        )
    return unit, pd.Index(names, tupleize_cols=False).to_flat_index().rename(
        "unit" if groups.name is None else groups.name
    )


def warn_of_ignored_time(
    table: pd.DataFrame, timeline: Timeline, source: Array | None
) -> None:
    """Warn of a column of times that disagrees with rows that have no times."""
    if timeline.stated or (
        timeline.timed and (timeline.describe() or source is not None)
    ):
        return
    unit = np.repeat(timeline.owners, np.diff(timeline.offsets))
    order = np.arange(len(table)) if source is None else source
    for name, column in table.items():
        if holds_dates(column) or is_time_name(name):
            try:
                times = as_time(pd.Index(column, name=name), sure=True)
            except ValueError:
                continue
            cyclic = str(name).lower() in (*CYCLES, "minute")
            if (
                times is not None
                and not times.hasnans
                and (is_dated(times) or not cyclic)
            ):
                row_order.warn_if_belied(
                    times, unit[np.argsort(order)], order, gaps=True
                )
