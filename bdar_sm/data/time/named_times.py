"""Points in time that a user names, as places in the data or beyond their end."""

from __future__ import annotations

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.data.time import periods
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import as_time, comparable, is_dated
from bdar_sm.data.time.timeline import Timeline


def is_time(value: Any) -> bool:
    """Say whether an argument names a time, and does not count periods."""
    return isinstance(
        value, str | datetime.date | datetime.timedelta | np.datetime64 | pd.Period
    )


def locate(time: Any, times: pd.Index, name: str) -> tuple[int, int]:
    """Count the sorted times before a time, and those up to its end.

    As in pandas, "2011" or "2011Q1" spans all the periods within it. `name` is that of
    the user's argument.
    """
    try:
        first, last = _span(time, times)
        return int((times < first).sum()), int((times <= last).sum())
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a whole number of periods, or a time such as "
            f"{label(times[len(times) // 2])!r}, not {time!r}."
        ) from None


def _span(time: Any, times: pd.Index) -> tuple[Any, Any]:
    """Return the start and the end of a time, to be compared with other times."""
    if pd.isna(time):
        raise ValueError(time)
    if isinstance(times, pd.CategoricalIndex | pd.TimedeltaIndex):
        return time, time
    if not is_dated(times):
        return float(time), float(time)
    if isinstance(time, str) and len(time) == 4:
        time = pd.Period(year=int(time), freq="Y")
    read = as_time(pd.Index([time]), sure=True)
    if read is None or not is_dated(read):
        raise ValueError(time)
    if isinstance(time, str) and isinstance(read, pd.DatetimeIndex) and ":" not in time:
        read = read.to_period("D")
    if isinstance(read, pd.PeriodIndex):
        period = read[0]
        if isinstance(time, str) and isinstance(times, pd.PeriodIndex):
            # Text names a fiscal quarter or year as the data's own labels do.
            alike = times.freqstr[0] == read.freqstr[0] in "QYA"
            period = pd.Period(str(period), times.freq) if alike else period
        read = pd.DatetimeIndex([period.start_time, period.end_time.floor("s")])
    if read.tz is None and getattr(times, "tz", None):
        read = read.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    ends = comparable(read, times)
    return ends[0], ends[-1]


def require_times(timeline: Timeline, value: Any, name: str) -> None:
    """Refuse a time as an argument if the data have none."""
    if not timeline.timed:
        raise ValueError(
            f"{name} must be a whole number of periods, not {value!r}: the data have "
            "no times. To name one, give the model time=."
        )


def periods_before(start: Any, timeline: Timeline) -> int:
    """Read a number of periods, or else count the periods before a time.

    A whole number is a time only if the data have fewer periods, as with a year.
    """
    times = timeline.times.unique().sort_values()
    if isinstance(start, numbers.Real) and not (
        timeline.timed and len(times) < float(start)
    ):
        return check_int(start, "start")
    if isinstance(start, numbers.Integral) and is_dated(times):
        if not times[0].year <= int(start) <= times[-1].year:
            return int(start)
        start = str(start)
    require_times(timeline, start, "start")
    return locate(start, times, "start")[0]


def steps_until(time: Any, timeline: Timeline, name: str) -> Array:
    """Count the periods after each unit's last, up to the end of a time."""
    require_times(timeline, time, name)
    if not timeline.continues:
        raise ValueError(
            f"The data's times do not tell which come next, so {time!r} cannot be "
            "found among those. Give a number of periods."
        )
    place, ends = pd.factorize(timeline.ends)
    counts = []
    for i in range(len(ends)):
        size = count = 8
        while count == size:
            if size > LIMITS["steps"]:
                raise ValueError(
                    f"{time!r} is too far ahead: the limit is {LIMITS['steps']:,} "
                    "periods."
                )
            size *= 2
            run = periods.onward(ends[i : i + 1], np.array([size]), timeline.period, 1)
            count = locate(time, run, name)[1]
        counts.append(count)
    return np.array(counts)[place]
