"""The frequency of a time index: its step, the periods it skips, and what follows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from bdar_sm.core.arrays import Array
from bdar_sm.data.date_labels import parse_dates

_DAY = np.timedelta64(1, "D")
_CALENDAR_UNITS = ("year", "quarter", "month", "week", "day")
_TIME_NAMES = (*_CALENDAR_UNITS, "date", "time", "period", "t", "wave")


def is_dated(index: pd.Index) -> bool:
    """Say whether an index holds dates or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def as_time(index: pd.Index, panel: bool) -> pd.Index | None:
    """Return an index as dates, periods or integers; None if it only names rows."""
    if is_dated(index) or isinstance(index, pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.RangeIndex) and index.start < 1000 and index.name is None:
        return index if index.step > 0 and not panel else None
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    kind = index.inferred_type
    if kind in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if kind == "string":
        return _parsed(index)
    if kind not in ("integer", "floating") or index.hasnans:
        return None
    if kind == "floating" and (index.to_numpy(float) % 1).any():
        return _decimal_years(index)
    numbers = index if isinstance(index, pd.RangeIndex) else index.astype(np.int64)
    if (
        not isinstance(index, pd.RangeIndex)
        and (dates := _digit_dates(numbers)) is not None
    ):
        return dates
    if index.name is not None or _years(numbers):
        return numbers
    # Unnamed numbers out of order are what sorting or joining tables leaves behind.
    return numbers if not panel and (np.diff(numbers) > 0).all() else None


def _years(numbers: pd.Index) -> bool:
    return bool(
        numbers.dtype.kind in "iuf" and 1700 <= numbers.min() <= numbers.max() <= 2200
    )


def _decimal_years(index: pd.Index) -> pd.Index | None:
    """Read numbers such as 1998.25 as quarters or months, as R writes them."""
    for count, freq in [(4, "Q"), (12, "M")]:
        ordinals = (index.to_numpy(float) - 1970) * count
        if _years(index) and np.abs(ordinals - ordinals.round()).max() < 0.07:
            periods = pd.arrays.PeriodArray(
                ordinals.round().astype(np.int64), dtype=pd.PeriodDtype(freq)
            )
            return pd.PeriodIndex(periods, name=index.name)
    return None


def _parsed(index: pd.Index) -> pd.Index | None:
    place, labels = pd.factorize(index.astype(str))
    dates = parse_dates(labels.tolist())
    return None if dates is None else dates[place].rename(index.name)


def _digit_dates(numbers: pd.Index) -> pd.Index | None:
    """Read numbers such as 19981, 199801 and 19980131 as dates."""
    for scale, most, mark in [
        (10, 4, "Q"),
        (100, 12, ""),
        (100, 53, "W"),
        (10_000, 1231, ""),
    ]:
        year, rest = np.divmod(numbers.to_numpy(), scale)
        if (
            1700 <= year.min() < year.max() <= 2200
            and 1 <= rest.min() <= rest.max() <= most
        ):
            text = numbers.astype(str)
            return _parsed(text.str[:4] + mark + text.str[4:])
    return None


def unit_level(index: pd.MultiIndex, name: Any = None) -> int:
    """Return which of two levels holds the units: that of their `name`, if known."""
    names = [str(level).lower() for level in index.names]
    if index.nlevels != 2 or (names[0] == "year" and names[1] in _CALENDAR_UNITS):
        raise ValueError(
            f"The index has the levels {list(index.names)}. Make one level of dates "
            "or periods out of them; two levels are read as a panel, (unit, time)."
        )
    if name is not None and name in index.names:
        return int(index.names.index(name))
    first, second = (
        level_name in _TIME_NAMES
        or is_dated(level)
        or (level.dtype.kind not in "iuf" and as_time(level, True) is not None)
        for level_name, level in zip(names, index.levels, strict=True)
    )
    if (
        not (first or second)
        and _years(index.levels[0])
        and not _years(index.levels[1])
    ):
        raise ValueError(
            f"The index has the levels {list(index.names)}, and the first looks like "
            "years. Put the units first with swaplevel(), or name their level with "
            "groups=."
        )
    return int(first and not second)


def measure(times: pd.Index, within: Array) -> tuple[Array | None, Any]:
    """Return the periods between neighbouring rows, and the length of one period.

    `within` flags the neighbours of the same unit. An irregular index has no counts,
    and has a period only if it is one of trading days.
    """
    if isinstance(times, pd.DatetimeIndex):
        ticks, tick, calendar = _date_ticks(times)
    elif isinstance(times, pd.PeriodIndex):
        ticks, tick, calendar = times.asi8 // times.freq.n, 1, True
    elif isinstance(times, pd.TimedeltaIndex):
        ticks, tick, calendar = times.asi8, np.timedelta64(1, times.unit), False
    else:
        ticks, tick, calendar = times.to_numpy(), 1, False
    steps = np.diff(ticks)
    if not within.any():
        return np.ones_like(steps), tick
    sizes, counts = np.unique(steps[within], return_counts=True)
    if len(sizes) > 1 and (week := _trading_week(times)):
        return None, week if isinstance(times, pd.DatetimeIndex) else None
    stride = int(np.gcd.reduce(sizes))
    share = counts[0] / counts.sum() * (sizes[0] == stride)
    # Any set of dates is a daily series with enough gaps, so dates need a majority.
    needed = 0.5 if isinstance(times, pd.DatetimeIndex) else counts.max() / counts.sum()
    # A slip in one date must not turn into millions of rows.
    length = sizes.astype(float) @ counts / stride
    if not (calendar or share >= needed) or length > max(100 * len(times), 20_000):
        return None, None
    return np.where(within, steps // stride, 1), tick * stride


def _trading_week(times: pd.Index) -> Any:
    """Return the step of daily rows that always skip the same days of the week."""
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex) or len(times) <= 10:
        return None
    days = np.diff(times.tz_localize(None).to_numpy()) / _DAY
    mask = "".join(
        "01"[int(n > 0)] for n in np.bincount(times.day_of_week, minlength=7)
    )
    if "0" not in mask or np.mean(days == 1) <= 0.5:
        return None
    return (
        offsets.BDay()
        if mask == "1111100"
        else offsets.CustomBusinessDay(weekmask=mask)
    )


def _date_ticks(times: pd.DatetimeIndex) -> tuple[Array, Any, bool]:
    """Return dates as whole numbers, the length of 1, and whether that is a month."""
    dates = times.unique().sort_values()
    if times.freq is not None:
        return np.arange(len(times)), times.freq, False
    wall = dates.tz_localize(None)
    daily = (wall - wall.normalize()).nunique() == 1
    if daily and wall.to_period("M").is_unique:
        months = (12 * times.year + times.month).to_numpy().astype(np.int64)
        for month in (
            offsets.MonthBegin(),
            offsets.MonthEnd(),
            offsets.BMonthBegin(),
            offsets.BMonthEnd(),
        ):
            if all(month.is_on_offset(date) for date in wall):
                return months, month, True
        if wall.day.nunique() == 1 and wall.day[0] <= 28:
            return months, offsets.DateOffset(months=1), True
    if daily and (week := _trading_week(dates)):
        days, mask = wall.to_numpy("datetime64[D]"), getattr(week, "weekmask", None)
        if (np.busday_count(days[:-1], days[1:], mask or "1111100") == 1).all():
            return dates.get_indexer(times), week, False
    if daily:  # by the wall clock, as a change to summer time shortens a day
        return (
            times.tz_localize(None).to_numpy("datetime64[D]").astype(np.int64),
            offsets.Day(),
            False,
        )
    return times.as_unit("us").asi8, offsets.Micro(), False


def onward(starts: pd.Index, counts: Array, period: Any, skip: int = 0) -> pd.Index:
    """Return consecutive labels from each start, less the first `skip`, end to end."""
    depth = (
        np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + skip
    )
    if not isinstance(starts, pd.DatetimeIndex):
        return (starts.repeat(counts) + depth * period).rename(starts.name)
    place, distinct = pd.factorize(starts)
    length = int(counts.max()) + skip
    runs = [
        pd.date_range(start, periods=length, freq=period).as_unit(starts.unit)
        for start in distinct
    ]
    if len(starts) == 1:
        return runs[0][skip:].rename(starts.name)
    return (
        runs[0]
        .append(runs[1:])[np.repeat(place, counts) * length + depth]
        .rename(starts.name)
    )
