"""Times that a user names in an argument, such as ``start="2011Q1"``.

Each is turned into a number of periods: within the data, or beyond their end.
"""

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
from bdar_sm.data.types import TimeLike


def is_time(value: TimeLike) -> bool:
    """Say whether an argument names a time, and does not count periods."""
    return isinstance(
        value, str | datetime.date | datetime.timedelta | np.datetime64 | pd.Period
    )


def locate(time: TimeLike, times: pd.Index, name: str) -> tuple[int, int]:
    """Count the sorted `times` that lie before a time, and those up to its end.

    As in pandas, "2011" or "2011Q1" spans all the periods within it. `name` is that of
    the user's argument.
    """
    try:
        first, last = _start_and_end(time, times)
        return int((times < first).sum()), int((times <= last).sum())
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a whole number of periods, or a time such as "
            f"{label(times[len(times) // 2])!r}, not {time!r}."
        ) from None


def _start_and_end(time: Any, times: pd.Index) -> tuple[Any, Any]:
    """Return the first and last moment of a time, to be compared with `times`."""
    if pd.isna(time):
        raise ValueError(time)
    if isinstance(times, pd.CategoricalIndex | pd.TimedeltaIndex):
        return time, time
    if not is_dated(times):
        return float(time), float(time)
    if isinstance(time, str) and len(time) == 4:
        time = pd.Period(year=int(time), freq="Y")
    parsed = as_time(pd.Index([time]), sure=True)
    if parsed is None or not is_dated(parsed):
        raise ValueError(time)
    if (
        isinstance(time, str)
        and isinstance(parsed, pd.DatetimeIndex)
        and ":" not in time
    ):
        parsed = parsed.to_period("D")
    if isinstance(parsed, pd.PeriodIndex):
        period = parsed[0]
        if isinstance(time, str) and isinstance(times, pd.PeriodIndex):
            # Text names a fiscal quarter or year as the data's own labels do.
            same_length = times.freqstr[0] == parsed.freqstr[0] in "QYA"
            period = pd.Period(str(period), times.freq) if same_length else period
        parsed = pd.DatetimeIndex([period.start_time, period.end_time.floor("s")])
    if parsed.tz is None and getattr(times, "tz", None):
        parsed = parsed.tz_localize(
            times.tz, ambiguous=True, nonexistent="shift_forward"
        )
    ends = comparable(parsed, times)
    return ends[0], ends[-1]


def require_times(timeline: Timeline, value: TimeLike, name: str) -> None:
    """Refuse a time as an argument if the data have none."""
    if not timeline.timed:
        raise ValueError(
            f"{name} must be a whole number of periods, not {value!r}: the data have "
            "no times. To name one, give the model time=."
        )


def periods_before(start: TimeLike, timeline: Timeline) -> int:
    """Return the number of periods before `start`, which is that number or a time.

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


def steps_until(time: TimeLike, timeline: Timeline, name: str) -> Array:
    """Return for each unit the periods from its last row to the end of a time."""
    require_times(timeline, time, name)
    if not timeline.continues:
        raise ValueError(
            f"The data's times do not tell which come next, so {time!r} cannot be "
            "found among those. Give a number of periods."
        )
    end_codes, ends = pd.factorize(timeline.ends)
    counts = []
    for i in range(len(ends)):
        # List twice as many future times until one of them lies beyond the time.
        listed = count = 8
        while count == listed:
            if listed > LIMITS["steps"]:
                raise ValueError(
                    f"{time!r} is too far ahead: the limit is {LIMITS['steps']:,} "
                    "periods."
                )
            listed *= 2
            run = periods.consecutive_times(
                ends[i : i + 1], np.array([listed]), timeline.period, 1
            )
            count = locate(time, run, name)[1]
        counts.append(count)
    return np.array(counts)[end_codes]
