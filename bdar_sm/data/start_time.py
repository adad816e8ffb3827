"""A point in time that a user names, as a number of periods into the data."""

from __future__ import annotations

import numbers
from typing import Any

import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.data.periods import label
from bdar_sm.data.time_labels import as_time, comparable, is_dated
from bdar_sm.data.timeline import Timeline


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
    try:
        if timeline.timed:
            return int((times < _like(start, times)).sum())
    except (TypeError, ValueError, OverflowError):
        pass
    example = f", or a time such as {label(times[len(times) // 2])!r}" * timeline.timed
    raise ValueError(
        f"start must be a whole number of periods{example}, not {start!r}."
    )


def _like(start: Any, times: pd.Index) -> Any:
    """Return a time that can be compared with others."""
    if isinstance(times, pd.CategoricalIndex | pd.TimedeltaIndex):
        return start
    if not is_dated(times):
        return float(start)
    if isinstance(start, str) and len(start) == 4:
        start += "-01-01"
    read = as_time(pd.Index([start]), sure=True)
    if read is None or not is_dated(read):
        raise ValueError(start)
    if isinstance(read, pd.PeriodIndex):
        read = read.to_timestamp()
    if read.tz is None and getattr(times, "tz", None):
        read = read.tz_localize(times.tz)
    return comparable(read, times)[0]
