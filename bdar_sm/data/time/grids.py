"""Times as whole numbers of ticks, such as months or days, to count steps in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import option
from bdar_sm.data.time.periods import (
    ANCHORS,
    Step,
    is_clock_time,
    label,
    read_step,
    wall_clock,
)
from bdar_sm.data.time.time_labels import are_years, subject


class Grid(NamedTuple):
    """The times in `ticks`, and what leads one `tick` on.

    `stray` flags any times that are off the usual day or hour. In a `calendar` the
    ticks are months or periods, which could themselves be the data's frequency.
    """

    ticks: Array
    tick: Any
    stray: Array | bool = False
    calendar: bool = False


def own_grid(times: pd.Index, within: Array) -> Grid:
    """Return the coarsest ticks that suit all times, or nearly all dates."""
    if isinstance(times, pd.DatetimeIndex):
        return _date_grid(times, within)
    if isinstance(times, pd.PeriodIndex):
        return Grid(times.asi8 // times.freq.n, 1, calendar=True)
    if isinstance(times, pd.TimedeltaIndex):
        return Grid(times.asi8, np.timedelta64(1, times.unit))
    if isinstance(times, pd.CategoricalIndex):
        return Grid(times.codes.astype(np.int64), 1)
    if times.dtype.kind == "f" and within.any():
        return _fraction_grid(times, round(np.diff(times)[within].min(), 9), within)
    return Grid(times.to_numpy(), 1)


def _fraction_grid(times: pd.Index, tick: float, within: Array) -> Grid:
    steps = np.diff(times, prepend=times[0]) / (tick or 1e-9) * np.append(True, within)
    stray = np.abs(steps - steps.round()) > 1e-3
    return Grid(np.cumsum(steps.round()).astype(np.int64), tick, stray)


def _date_grid(times: pd.DatetimeIndex, within: Array) -> Grid:
    if times.freq is not None:
        return Grid(np.arange(len(times)), times.freq)
    wall = wall_clock(times)
    days = _day_grid(wall)
    steps = np.diff(days.ticks)[within]
    if not len(steps) or np.median(steps) > 27:
        months = _month_grid(wall)
        if np.mean(months.stray) <= 0.25:
            return months
    if len(np.unique(np.diff(wall.asi8)[within])) > 1:
        for offset in _uneven_offsets(wall):
            if (ticks := _places(wall, offset, whole=True)) is not None:
                return Grid(ticks, offset)
    if not np.any(days.stray):  # by the wall clock, as summer time shortens a day
        return days
    if times.unit == "ns" and (times.asi8 % 1000).any():
        return Grid(times.asi8, offsets.Nano())
    return Grid(times.as_unit("us").asi8, offsets.Micro())


def _usual(values: Array) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _day_grid(wall: pd.DatetimeIndex) -> Grid:
    clock = (wall - wall.normalize()).asi8
    days = wall.to_numpy("datetime64[D]").astype(np.int64)
    return Grid(days, offsets.Day(), clock != _usual(clock))


def _month_grid(wall: pd.DatetimeIndex, preferred: Any = None) -> Grid:
    days = wall.normalize()
    anchors = [preferred] * (preferred is not None) + list(ANCHORS.values())
    stray = [days + anchor * 0 != days for anchor in anchors]
    anchors.append(offsets.DateOffset(months=1))
    stray.append(wall.day != min(_usual(wall.day), 28))
    best = int(np.argmin(np.sum(stray, axis=1)))
    months = (12 * wall.year + wall.month).to_numpy().astype(np.int64)
    return Grid(months, anchors[best], stray[best] | _day_grid(wall).stray, True)


def _uneven_offsets(wall: pd.DatetimeIndex) -> list[Any]:
    """Return the frequencies with steps of several lengths that the dates may have."""
    dates = wall.unique().sort_values()
    found = [trading_week(dates), offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    if len(dates) > 10:
        hours = [
            f"{hour:02}:00" for hour in (dates.hour.min(), (dates.hour.max() + 1) % 24)
        ]
        if 0 < dates.hour.max() - dates.hour.min() < 23:
            found.append(offsets.BusinessHour(start=hours[0], end=hours[1]))
        if (week := (dates[0].day - 1) // 7) < 4:
            found.append(offsets.WeekOfMonth(week=week, weekday=dates[0].day_of_week))
        found.append(offsets.LastWeekOfMonth(weekday=dates[0].day_of_week))
    return [
        offset
        for offset in found
        if offset is not None and all(map(offset.is_on_offset, dates[:20]))
    ]


def _places(wall: pd.DatetimeIndex, offset: Any, whole: bool = False) -> Array | None:
    """Return each date's place in an offset's range, or -1 if it is not in it.

    With `whole`, return None unless the dates fill that range and no more.
    """
    first, last = wall.min(), wall.max()
    length = (last - first) / (first + 20 * offset - first) * 20
    if length > (2 * len(wall) if whole else LIMITS["skipped periods"] // 10):
        return None
    grid = pd.date_range(first, last, freq=offset)
    places = grid.as_unit(wall.unit).get_indexer(wall)
    return (
        None if whole and (places.min() < 0 or len(grid) != wall.nunique()) else places
    )


def trading_week(times: pd.Index) -> Any:
    """Return the step of daily rows that always skip the same days of the week."""
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex) or len(times) <= 10:
        return None
    days = np.diff(wall_clock(times).to_numpy()) / np.timedelta64(1, "D")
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


def stated_grid(times: pd.Index, step: Step, within: Array) -> tuple[Grid, int] | None:
    """Return ticks that suit a stated period, and how many of them it has.

    Return None for periods that must first become dates.
    """
    if isinstance(times, pd.PeriodIndex) and not step.number:
        return _period_grid(times, step)
    if isinstance(times, pd.DatetimeIndex) and not step.number:
        wall = wall_clock(times)
        if step.months:
            return _month_grid(wall, step.offset), step.months
        if step.days:
            return _day_grid(wall), step.days
        if is_clock_time(step.offset):
            return Grid(
                times.as_unit("us").asi8, offsets.Micro()
            ), step.offset.nanos // 1000 or 1
        if (places := _places(wall, step.offset.base)) is None:
            raise ValueError(
                f"{subject(times)} runs from {label(times.min())} to "
                f"{label(times.max())}, which is too long for the frequency {step}. "
                "Correct any mistyped date."
            )
        return Grid(places, step.offset.base, places < 0), step.offset.n
    if isinstance(times, pd.TimedeltaIndex) and (
        step.days or is_clock_time(step.offset)
    ):
        length = (
            pd.Timedelta(days=step.days) if step.days else pd.Timedelta(step.offset)
        )
        grid = own_grid(times, within)
        return grid, max(length // grid.tick, 1)
    number = step.months / 12 if step.months % 12 == 0 and are_years(times) else 0
    number = step.number or number
    if number and times.dtype.kind in "if" and (times.dtype.kind == "f" or number % 1):
        return _fraction_grid(times, number, within), 1
    if number % 1 == 0 < number and (
        times.dtype.kind == "i"
        or isinstance(times, pd.PeriodIndex | pd.CategoricalIndex)
    ):
        return own_grid(times, within), int(number)
    wanted = "a period such as 'Q'" if step.number else "a step, such as 1"
    raise ValueError(
        f"{subject(times)} holds values such as {label(times[0])}, which cannot have "
        f"the frequency {str(step)!r}. Give {option('freq')} {wanted}, or name the "
        f"column of dates with {option('time')}."
    )


def _period_grid(times: pd.PeriodIndex, step: Step) -> tuple[Grid, int] | None:
    own = read_step(times.freq)
    if own.months or (own.days and step.days):
        size, rest = divmod(
            step.months if own.months else step.days, own.months or own.days
        )
    elif step.offset is not None and step.offset.base == times.freq.base:
        size, rest = divmod(step.offset.n, times.freq.n)
    else:
        return None
    if rest or not size:
        raise ValueError(
            f"{subject(times)} is {own}, such as {times[0]}, and cannot be {step}. "
            "Give data of that frequency."
        )
    return Grid(times.asi8 // times.freq.n, 1), size
