"""The order of a model's rows: by unit, by time, and with skipped periods put back.

`arrange` finds that order from the rows' keys, and returns it as a `Timeline`. Rows
that have no times stay in the order given within each unit.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import advice, option, warn
from bdar_sm.data.errors import UNREADABLE_LABELS
from bdar_sm.data.keys import Keys
from bdar_sm.data.time import frequency, periods
from bdar_sm.data.time.column_names import is_cycle_name
from bdar_sm.data.time.periods import IRREGULAR, Step, label
from bdar_sm.data.time.time_labels import (
    ROW_NUMBERS_BELOW,
    as_time,
    is_dated,
    numbered,
    sortable,
    subject,
    time_like_columns,
    wrap_row,
)
from bdar_sm.data.types import Frequency
from bdar_sm.kernels.rows import concatenated_ranges


@dataclass(frozen=True)
class Clock:
    """How to count the periods between rows. By default, by the commonest step.

    Attributes
    ----------
    step : Step or None
        The length of a period, if it is given.
    consecutive : bool
        Count each row as one period after the last, whatever their times.
    freq : object
        The user's argument, if there was one.
    kept : bool
        Whether this way of counting comes from a model's earlier data.
    """

    step: Step | None = None
    consecutive: bool = False
    freq: Frequency | None = None
    kept: bool = False

    @classmethod
    def read(cls, freq: Frequency | None) -> Clock:
        """Read the `freq` argument."""
        if freq is None or (isinstance(freq, str) and freq.lower() == IRREGULAR):
            return cls(consecutive=freq is not None, freq=freq)
        return cls(periods.read_step(freq), freq=freq)

    @property
    def stated(self) -> bool:
        """Whether the user gave `freq`."""
        return self.freq is not None


class GivenRows(NamedTuple):
    """Three fields of the `Keys` of the user's table.

    They are kept to match arguments of the fit, such as cluster labels, to its rows.
    """

    table_index: pd.Index | None
    labelled: bool
    stated: bool


@dataclass(frozen=True)
class Timeline:
    """The times and units of a dataset's rows.

    The rows form spells of consecutive periods. A spell is all of a unit's rows, unless
    rows that lack covariates split them.

    Attributes
    ----------
    times : Index, shape (rows,)
        The label of each row.
    offsets : ndarray, shape (spells + 1,)
        Spell i has the rows from ``offsets[i]`` up to but excluding ``offsets[i + 1]``.
    units : Index, shape (spells,), or None
        The name of each spell's unit, in a panel.
    period : number, offset or None
        What leads from one label to the next, if anything does.
    timed : bool
        Whether the labels are times, and not just names of rows.
    consecutive : bool
        Whether the rows count as consecutive periods although their times are uneven.
    freq : object
        The user's argument, if there was one.
    given : GivenRows or None
        None once rows have been cut off, and in results that were loaded from a file.
    """

    times: pd.Index
    offsets: Array
    units: pd.Index | None = None
    period: Any = None
    timed: bool = False
    consecutive: bool = False
    freq: Frequency | None = None
    given: GivenRows | None = field(default=None, compare=False, repr=False)

    @property
    def stated(self) -> bool:
        """Whether the user gave the frequency."""
        return self.freq is not None

    @cached_property
    def spell_units(self) -> Array:
        """The number of each spell's unit, from 0; shape (spells,)."""
        if self.units is None:
            return np.zeros(len(self.offsets) - 1, dtype=int)
        return np.asarray(pd.factorize(self.units)[0])

    @cached_property
    def last_spells(self) -> Array:
        """The number of each unit's last spell."""
        return np.flatnonzero(np.diff(self.spell_units, append=-1))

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
        """Name the frequency for a summary; "" for rows that are merely numbered."""
        if not self.timed or (
            self.period == 1
            and self.times.dtype.kind == "i"
            and self.times.name is None
            and self.times[0] < ROW_NUMBERS_BELOW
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
        """The position of each unit's last row."""
        return self.offsets[self.last_spells + 1] - 1

    @property
    def ends(self) -> pd.Index:
        """The label of each unit's last row."""
        return self.times[self.last_rows]

    def future(self, counts: Array) -> pd.Index:
        """Return the labels of the next ``counts[i]`` periods of each unit i.

        If the times do not tell which come next, the labels are the steps 1, 2, ...
        """
        if self.continues:
            times = periods.consecutive_times(self.ends, counts, self.period, 1)
        else:
            ones = pd.Index(np.ones(len(counts), dtype=int), name="step")
            times = periods.consecutive_times(ones, counts, 1)
        units = None if self.units is None else self.units[self.last_spells]
        return Timeline(times, np.append(0, np.cumsum(counts)), units).index()

    def broken_at(self, rows: Array) -> Timeline:
        """Start a new spell at each of some rows."""
        offsets = np.union1d(self.offsets, rows)
        spells = np.searchsorted(self.offsets, offsets[:-1], side="right") - 1
        units = None if self.units is None else self.units[spells]
        return replace(self, offsets=offsets, units=units)

    def between(self, begin: Array, end: Array) -> tuple[Timeline, Array | slice]:
        """Keep each spell i's rows from ``begin[i]`` up to but excluding ``end[i]``.

        Return the new timeline, and the positions of its rows in this one. Spells that
        are left with no rows are dropped.
        """
        kept = end > begin
        begin, lengths = begin[kept], (end - begin)[kept]
        offsets = np.append(0, np.cumsum(lengths))
        rows: Array | slice
        if len(begin) == 1:
            rows = slice(begin[0], begin[0] + lengths[0])
        else:
            rows = concatenated_ranges(begin, lengths)
        units = None if self.units is None else self.units[kept]
        shorter = replace(
            self, times=self.times[rows], offsets=offsets, units=units, given=None
        )
        return shorter, rows


def arrange(keys: Keys, clock: Clock) -> tuple[Timeline, Array | None]:
    """Sort rows by unit and time, and insert a row for each skipped period.

    Returns
    -------
    timeline : Timeline
    source : ndarray or None
        For each row of the timeline, its position among the keys, or -1 for a skipped
        period. None for a single series that is numbered by a range, and so in order.
    """
    times, freq = keys.times, clock.freq
    given = GivenRows(keys.table_index, keys.labelled, keys.stated)
    if (
        keys.units is None
        and isinstance(times, pd.RangeIndex)
        and times.step > 0
        and clock.step in (None, Step(times.step))
    ):
        offsets = np.array([0, len(times)])
        return Timeline(
            times, offsets, period=times.step, timed=True, freq=freq, given=given
        ), None

    unit, names = _number_units(keys.units, len(keys.labels))
    offsets = np.append(0, np.cumsum(np.bincount(unit)))
    if times is None:
        order = np.argsort(unit, kind="stable")
        if clock.step not in (None, Step(1)) and not clock.kept:
            raise ValueError(
                f"{option('freq')} needs the time of each row, and there is none. "
                f"Name its column with {option('time')}."
            )
        if not clock.stated:
            _warn_of_row_labels(keys.labels, unit, order)
        return Timeline(
            keys.labels[order], offsets, names, freq=freq, given=given
        ), order
    if times.hasnans:
        raise ValueError(
            f"{subject(times)} has a missing date in row {times.isna().argmax()}. Fill "
            "it in, or drop that row."
        )
    order = np.lexsort([sortable(times), unit])
    same_unit = np.diff(unit[order]) == 0
    _warn_if_cyclic(times, unit)
    # Indexing would cost sorted dates their freq, and a range its type.
    if not times.is_monotonic_increasing or keys.units is not None:
        times = times[order]
    _refuse_duplicates(times, same_unit, names, offsets)

    if clock.step is not None:
        times, steps, period = frequency.stated(
            times, same_unit, clock.step, clock.kept
        )
    elif clock.consecutive:
        times, steps, period = frequency.irregular(times)
    else:
        times, steps, period = frequency.inferred(times, same_unit)
    source = order
    if steps is not None and (steps > 1).any():
        positions = np.append(0, np.cumsum(steps))
        source = np.full(positions[-1] + 1, -1)
        source[positions], starts = order, times[offsets[:-1]]
        offsets = np.append(positions[offsets[:-1]], len(source))
        times = periods.consecutive_times(starts, np.diff(offsets), period)
    timeline = Timeline(
        times,
        offsets,
        names,
        period,
        timed=True,
        consecutive=steps is None,
        freq=freq,
        given=given,
    )
    return timeline, source


def _refuse_duplicates(
    times: pd.Index, same_unit: Array, names: pd.Index | None, offsets: Array
) -> None:
    """Refuse sorted times of which one occurs twice in a unit."""
    if (repeats := same_unit & (np.diff(sortable(times)) == 0)).any():
        row = repeats.argmax()
        unit = np.searchsorted(offsets, row, side="right") - 1
        where = "" if names is None else f" in unit {names[unit]}"
        time, remedy = times[row], "name each row's unit with groups="
        if isinstance(time, pd.Timestamp) and time.tz is None and 0 < time.hour <= 3:
            remedy = "give the times their zone if summer time ended then"
        raise ValueError(
            f"{subject(times)} has duplicate dates: {label(time)} occurs more than "
            f"once{where}. Keep one row for each date{advice(f', or {remedy}')}."
        )


def _number_units(
    groups: pd.Index | None, length: int
) -> tuple[Array, pd.Index | None]:
    """Return the number of each row's unit, and the units' names in sorted order."""
    if groups is None:
        return np.zeros(length, dtype=np.int8), None
    unit, names = pd.factorize(groups, sort=True)
    if (unit < 0).any():
        raise ValueError(
            f"groups is missing in row {np.argmin(unit)}. Name the unit of every row, "
            "or drop the rows that have none."
        )
    names = pd.Index(names, tupleize_cols=False).to_flat_index()
    return unit, names.rename("unit" if groups.name is None else groups.name)


# Warnings that the rows may not be in the order in which they are taken


def warn_of_ignored_time(
    table: pd.DataFrame, timeline: Timeline, source: Array | None
) -> None:
    """Warn if the rows were taken without times, and a column of times disagrees.

    `table` is the user's whole table, and `source` is the result of `arrange`.
    """
    if timeline.stated or (
        timeline.timed and (timeline.describe() or source is not None)
    ):
        return
    unit = np.repeat(timeline.spell_units, np.diff(timeline.offsets))
    order = np.arange(len(table)) if source is None else source
    for column in time_like_columns(table):
        try:
            times = as_time(pd.Index(column), sure=True)
        except UNREADABLE_LABELS:  # the user did not name this column as the time
            continue
        if times is None or times.hasnans:
            continue
        if is_dated(times) or not is_cycle_name(column.name, minutes=True):
            _warn_if_not_consecutive(times, unit[np.argsort(order)], order, gaps=True)


def _warn_if_cyclic(times: pd.Index, unit: Array) -> None:
    """Warn of months or weeks, say, that run on into the next year.

    Numbers above 366 are no day of a year, so they count periods from some start.
    """
    if not is_cycle_name(times.name) or times.dtype.kind != "i":
        return
    if times.max() <= 366 and (row := wrap_row(times, unit)) is not None:
        warn(
            f"{subject(times)} starts again at {times[row]}, "
            "but the rows are sorted by it. If it runs into another year or day, add "
            f"that column, as in {option('time', ['year', times.name])}.",
            ValueWarning,
        )


def _warn_of_row_labels(labels: pd.Index, unit: Array, order: Array) -> None:
    """Warn if the labels of rows with no times suggest gaps, or another order."""
    if unit.any() and _rows_were_dropped(labels, unit):
        warn(
            "The index skips numbers within a unit, as after dropna(), but the rows "
            "count as consecutive periods. To keep the gaps, name the time with time= "
            "or keep the rows as NaN. To confirm this reading, use "
            f"freq={IRREGULAR!r}.",
            ValueWarning,
        )
    elif labels.inferred_type == "string":
        ordered = numbered(labels)
        if (
            ordered is not None
            and not ordered.hasnans
            and wrap_row(ordered, unit) is None
        ):
            _warn_if_not_consecutive(ordered, unit, order, gaps=False)


def _warn_if_not_consecutive(
    times: pd.Index, unit: Array, order: Array, gaps: bool
) -> None:
    """Warn if times fall within a unit when the rows are taken in this `order`.

    With `gaps`, also warn of a step above 1.5 times the median, which is nearer to two
    periods than to one. `times` and `unit` have the order of the user's table.
    """
    steps = np.diff(sortable(times)[order].astype(float))
    steps[np.diff(unit[order]) != 0] = 0
    forward = steps[steps > 0]
    if (steps < 0).any():
        what, row = "is out of order", np.argmax(steps < 0)
    elif gaps and len(forward) and (long := steps > 1.5 * np.median(forward)).any():
        what, row = "skips periods", long.argmax()
    else:
        return
    remedy = f"time={times.name!r}" if gaps else "time=data.index"
    warn(
        f"{subject(times)} {what}, as from {label(times[order[row]])} to "
        f"{label(times[order[row + 1]])}, but the rows count as consecutive periods in "
        f"the order given. To follow it, use {remedy}; to confirm this reading, use "
        f"freq={IRREGULAR!r}.",
        ValueWarning,
    )


def _rows_were_dropped(index: pd.Index, unit: Array) -> bool:
    """Say whether rising row numbers have holes within units, as after ``dropna()``.

    That shows only if each unit's rows stand together in the table.
    """
    if index.dtype.kind != "i" or isinstance(index, pd.RangeIndex):
        return False
    steps, same_unit = np.diff(index), np.diff(unit) == 0
    return bool(
        (~same_unit).sum() == unit.max()
        and (steps > 0).all()
        and 1 in steps[same_unit]
        and (steps[same_unit] > 1).any()
    )
