"""The order of the rows: by unit, by time, and with skipped periods put back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.data import frequency


@dataclass(frozen=True)
class Timeline:
    """The labels of consecutive rows. Unit i has ``offsets[i]`` to ``offsets[i + 1]``.

    `period` leads from one label to the next, and is None if nothing does. `timed`
    says that the labels are times, however irregular, and not just names of rows.
    """

    times: pd.Index
    offsets: Array
    units: pd.Index | None = None
    period: Any = None
    timed: bool = False

    def index(self, rows: Array | slice = slice(None)) -> pd.Index:
        """Return the labels of some rows; in a panel, (unit, time)."""
        if self.units is None:
            return self.times[rows]
        units = self.units.repeat(np.diff(self.offsets))
        return pd.MultiIndex.from_arrays([units[rows], self.times[rows]])

    def future(self, counts: Array) -> pd.Index:
        """Return the labels of the next `counts` periods of each unit."""
        if self.period is None:
            ones = pd.Index(np.ones(len(counts), dtype=int), name="step")
            times = frequency.onward(ones, counts, 1)
        else:
            times = frequency.onward(
                self.times[self.offsets[1:] - 1], counts, self.period, 1
            )
        return replace(
            self, times=times, offsets=np.append(0, np.cumsum(counts))
        ).index()

    def between(self, begin: Array, end: Array) -> tuple[Timeline, Array | slice]:
        """Keep each unit's rows from `begin` to `end`, and say which they are.

        Units that are left with no rows are dropped.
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
        return replace(self, times=self.times[rows], offsets=offsets, units=units), rows


def arrange(index: pd.Index, groups: pd.Index | None) -> tuple[Timeline, Array | None]:
    """Return the timeline, and the source of each of its rows (-1 for a gap).

    There are no sources when the rows already are in order and complete.
    """
    if isinstance(index, pd.MultiIndex):
        level = frequency.unit_level(index, None if groups is None else groups.name)
        units = index.get_level_values(level)
        if groups is not None and not np.array_equal(
            pd.factorize(groups)[0], pd.factorize(units)[0]
        ):
            raise ValueError(
                f"groups differs from the units in the index level {units.name!r}. "
                "Give the units once, in groups= or in a (unit, time) index."
            )
        groups, index = units, index.get_level_values(1 - level)
        index = index.rename("time") if index.name is None else index
    times = frequency.as_time(index, panel=groups is not None)
    if groups is None and isinstance(times, pd.RangeIndex) and times.step > 0:
        return Timeline(times, np.array([0, len(times)]), None, times.step, True), None

    unit, names = _units(groups, len(index))
    offsets = np.append(0, np.cumsum(np.bincount(unit)))
    if times is None:
        order = np.argsort(unit, kind="stable")
        if groups is not None and _rows_were_dropped(index, unit):
            warn(
                "The index skips numbers within a unit, as after dropna(), but the "
                "rows count as consecutive periods. To keep the gaps, use a (unit, "
                "time) index or keep the rows as NaN; to silence this, use "
                "data.reset_index(drop=True).",
                ValueWarning,
            )
        return Timeline(index[order], offsets, names), order
    if times.hasnans:
        raise ValueError("The index has a missing date. Fill it in, or drop that row.")
    keys = times.to_numpy() if times.dtype.kind == "i" else times.asi8
    order = np.lexsort([keys, unit])
    if not times.is_monotonic_increasing or groups is not None:
        times = times[order]
    within = np.diff(unit[order]) == 0
    if (twice := np.flatnonzero(within & (np.diff(keys[order]) == 0))).size:
        where = "" if names is None else f" in unit {names[unit[order[twice[0]]]]}"
        raise ValueError(
            f"The index has duplicate dates: {label(times[twice[0]])} occurs more "
            f"than once{where}. Keep one row for each date, or name each row's unit "
            "with groups=."
        )
    steps, period = frequency.measure(times, within)
    if steps is None:
        warn(
            "The index is irregular, as trading days are, so the rows count as "
            "consecutive periods. To treat skipped dates as gaps, use "
            "data.asfreq(...); to silence this, use data.reset_index(drop=True).",
            ValueWarning,
        )
    elif (steps > 1).any():
        place = np.append(0, np.cumsum(steps))
        source = np.full(place[-1] + 1, -1)
        source[place], starts = order, times[offsets[:-1]]
        offsets = np.append(place[offsets[:-1]], len(source))
        times, order = frequency.onward(starts, np.diff(offsets), period), source
    return Timeline(times, offsets, names, period, True), order


def _rows_were_dropped(index: pd.Index, unit: Array) -> bool:
    """Say whether row numbers have holes inside units that each form one block."""
    if index.dtype.kind != "i" or isinstance(index, pd.RangeIndex):
        return False
    steps, within = np.diff(index), np.diff(unit) == 0
    return bool(
        (~within).sum() == unit.max()
        and (steps > 0).all()
        and 1 in steps[within]
        and (steps[within] > 1).any()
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


def label(time: Any) -> str:
    """Write a row's label briefly: a date at midnight has no clock time."""
    if isinstance(time, tuple):
        return " ".join(map(label, time))
    if isinstance(time, pd.Timestamp) and time == time.normalize():
        return str(time.date())
    return str(time)
