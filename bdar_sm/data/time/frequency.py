"""How many periods lie between neighbouring rows, so that skipped ones become gaps.

There are three ways to count: `stated`, by the user's `freq`; `inferred`, by the
commonest step between the times; and `irregular`, with each row one period after the
last. The first two put the times on a `Grid` of whole ticks, such as months or days,
and divide the differences by the ticks in a period.

Throughout, `times` is sorted by unit and time. `same_unit`, with shape (rows - 1,),
flags the pairs of neighbouring rows that belong to one unit.

The shares and counts with which `inferred` tells gaps from irregular times are rules of
thumb, with no record of tuning. The comments give the reason for each. Stating `freq`
bypasses them.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, option, warn
from bdar_sm.data.time.periods import (
    ANCHORS,
    IRREGULAR,
    Step,
    is_clock_time,
    label,
    read_step,
    wall_clock,
)
from bdar_sm.data.time.time_labels import are_years, is_dated, subject


class Spacing(NamedTuple):
    """The distances between sorted times.

    Attributes
    ----------
    times : Index
        The times, which a stated frequency may have turned from dates into periods.
    steps : ndarray, shape (rows - 1,), or None
        The periods from each row to the next; 1 between units. None if irregular.
    period : number, offset or None
        What leads from a time to the next. Irregular times may have one too, with which
        to label forecasts.
    """

    times: pd.Index
    steps: Array | None
    period: Any


class Grid(NamedTuple):
    """Times as whole numbers of ticks, such as months or days.

    Attributes
    ----------
    ticks : ndarray, shape (rows,)
    tick : number or offset
        What leads one tick on.
    stray : ndarray of bool, shape (rows,), or False
        The times that are off the usual day of the month or time of day.
    calendar : bool
        Whether the ticks are months or pandas periods. Unlike a day or a microsecond,
        such a tick is a likely frequency even if most steps are longer.
    """

    ticks: Array
    tick: Any
    stray: Array | bool = False
    calendar: bool = False


def step_of(times: pd.Index, period: Any) -> Step:
    """Return the length of the `period` that leads from each time to the next."""
    return read_step(
        times.freq * period if isinstance(times, pd.PeriodIndex) else period
    )


def irregular(times: pd.Index) -> Spacing:
    """Take the rows as consecutive periods, whatever their times."""
    week = _trading_week(times) if isinstance(times, pd.DatetimeIndex) else None
    return Spacing(times, None, week)


def stated(
    times: pd.Index, same_unit: Array, step: Step, kept: bool = False
) -> Spacing:
    """Count the periods of a stated length, and refuse a time that is off them.

    `kept` says that the length comes from a model's earlier data, which changes only
    the wording of that error.
    """
    if (found := _stated_grid(times, step, same_unit)) is None:
        return stated(times.to_timestamp(), same_unit, step, kept)
    grid, size = found
    if (row := _first_row_off_grid(grid, size, same_unit)) is not None:
        if step.span is not None and is_dated(times):
            periods = _containing_periods(times, same_unit, step)
            return stated(periods, same_unit, step._replace(span=None), kept)
        if kept:
            whose = "model's"
            remedy = f"Correct it, or build a new model with {option('freq')}."
        else:
            whose = "stated"
            remedy = f"Correct it, or change {option('freq')}.{_span_hint(times, step)}"
        raise ValueError(
            f"{subject(times)} holds {label(times[row])}, which is off the {whose} "
            f"frequency, {step}. {remedy}"
        )
    steps = np.where(same_unit, np.diff(grid.ticks) // size, 1)
    if (skipped := steps.sum(dtype=float) - len(steps)) > LIMITS["skipped periods"]:
        raise ValueError(
            f"{subject(times)} skips {skipped:,.0f} periods, as "
            f"{_from_to(times, steps.argmax())}, and the limit is "
            f"{LIMITS['skipped periods']:,}. Correct the times or {option('freq')}."
        )
    return Spacing(times, steps, grid.tick * size)


def _containing_periods(
    times: pd.Index, same_unit: Array, step: Step
) -> pd.PeriodIndex:
    """Return the period in which each time lies, and refuse two times in one."""
    if isinstance(times, pd.PeriodIndex):
        periods = times.asfreq(step.span)
    else:
        periods = wall_clock(times).to_period(step.span)
    if (shares_period := same_unit & (np.diff(periods.asi8) == 0)).any():
        row = shares_period.argmax()
        raise ValueError(
            f"{subject(times)} holds {label(times[row])} and "
            f"{label(times[row + 1])}, so it is not {step}. "
            f"{option('freq')} states the data's own frequency, and does "
            "not aggregate them."
        )
    return periods


def _span_hint(times: pd.Index, step: Step) -> str:
    """Return advice on the `freq` with which a date may lie anywhere in its period."""
    span = {1: "M", 3: "Q", 12: "Y"}.get(step.months) or {1: "D", 7: "W"}.get(step.days)
    if not (span and is_dated(times)) or step.span is not None:
        return ""
    return (
        f" With {option('freq', span)}, a date stands for the period that it lies in."
    )


def _from_to(times: pd.Index, row: int | np.integer) -> str:
    return f"from {label(times[row])} to {label(times[row + 1])}"


def _first_row_off_grid(grid: Grid, size: int, same_unit: Array) -> int | None:
    """Return the first row that does not fit periods of `size` ticks, or None."""
    if np.any(grid.stray):
        return int(np.argmax(grid.stray))
    steps = np.diff(grid.ticks)
    off = same_unit & ((steps % size != 0) | (steps == 0))
    if not off.any():
        return None
    i = int(off.argmax())
    # Blame the later row of the step, unless the earlier one is a unit's first row and
    # the next step fits.
    is_first = i == 0 or not same_unit[i - 1]
    next_fits = (same_unit & ~off)[i + 1 : i + 2].any()
    return i if is_first and next_fits else i + 1


def inferred(times: pd.Index, same_unit: Array) -> Spacing:
    """Take the commonest step as the period; refuse or warn where that is unsafe."""
    grid = _natural_grid(times, same_unit)
    steps = np.diff(grid.ticks)
    if not same_unit.any():
        return Spacing(times, np.ones_like(steps), grid.tick)
    sizes, counts = np.unique(steps[same_unit], return_counts=True)
    if len(sizes) > 1 and _trading_week(times):
        holidays = f"To make holidays gaps, use {option('freq', 'B')}."
        return _warn_consecutive(
            irregular(times), "irregular, as trading days are", holidays
        )
    # The commonest step in ticks, and its share of all steps.
    usual, share = max(int(sizes[counts.argmax()]), 1), counts.max() / counts.sum()
    if isinstance(times, pd.CategoricalIndex):
        usual = 1
    if (row := _first_row_off_grid(grid, usual, same_unit)) is not None:
        if not grid.calendar or np.any(grid.stray) or share > 0.5:
            return _off_grid_spacing(times, same_unit, grid, usual, row, share)
        # No step has a majority, as in surveys of some months only.
        usual = int(np.gcd.reduce(sizes))
    # Any set of dates is a daily series with enough gaps, so dates need a majority.
    sparse = isinstance(times, pd.DatetimeIndex) and not grid.calendar and share < 0.5
    # A slip in one date must not turn into millions of rows. So gaps may lengthen the
    # sample to 20,000 rows, or a hundredfold, but no further.
    if sparse or sizes.astype(float) @ counts / usual > max(100 * len(times), 20_000):
        return _warn_consecutive(Spacing(times, None, None), "irregular")
    spacing = Spacing(times, np.where(same_unit, steps // usual, 1), grid.tick * usual)
    if sizes[-1] > usual:
        _warn_of_gaps(spacing, grid.ticks // usual, same_unit)
    return spacing


def _warn_consecutive(spacing: Spacing, why: str, remedy: str = "") -> Spacing:
    """Warn that the rows count as consecutive periods, and return their spacing."""
    remedy = (
        remedy
        or f"To make skipped periods gaps, state their length with {option('freq')}."
    )
    warn(
        f"{subject(spacing.times)} is {why}, so the rows count as consecutive periods. "
        f"{remedy} To confirm this reading, use {option('freq', IRREGULAR)}.",
        ValueWarning,
    )
    return spacing


def _off_grid_spacing(
    times: pd.Index, same_unit: Array, grid: Grid, usual: int, row: int, share: float
) -> Spacing:
    """Deal with times of which the one in `row` does not fit the `usual` step.

    `share` is the share of the steps that are usual. If it is low, the times are
    irregular. If it is high, the date may be mistyped, and is refused. But if every
    step is within half of the median, no period can be skipped, and a warning is
    enough.
    """
    if share <= 0.5 or (share < 0.75 and not grid.calendar):
        return _warn_consecutive(Spacing(times, None, None), "irregular")
    period = grid.tick * usual
    step = step_of(times, period)
    why = f"{step} but for {label(times[row])}"
    if not is_dated(times):
        why = f"in {why}".replace("in every", "every")
        return _warn_consecutive(Spacing(times, None, None), why)
    lengths = np.diff(times.asi8)[same_unit]
    if (np.any(grid.stray) or not grid.calendar) and (
        np.abs(lengths / np.median(lengths) - 1) < 0.5
    ).all():
        odd = grid.stray | np.append(False, same_unit & (np.diff(grid.ticks) != usual))
        # Forecasts can go on by the usual step only if each unit's last date fits it.
        period = None if (odd & np.append(~same_unit, True)).any() else period
        return _warn_consecutive(Spacing(times, None, period), why)
    raise ValueError(
        f"{subject(times)} is {why}. Correct that date or drop its row, or state the "
        f"length of a period with {option('freq')}.{_span_hint(times, step)} With "
        f"{option('freq', IRREGULAR)}, the rows count as consecutive periods."
    )


def _warn_of_gaps(spacing: Spacing, period_numbers: Array, same_unit: Array) -> None:
    """Warn of gaps that look less like missing rows than like a misread time.

    For example, months numbered 9811, 9812, 9901 skip 88 numbers in every year.
    `period_numbers` has each row's period, on one scale for all units.
    """
    times, steps, period = spacing
    assert steps is not None
    gaps = np.flatnonzero(steps > 1)
    pooled_steps = np.diff(np.unique(period_numbers))
    # Count each pair of a gap's length and its distance in rows from the unit's
    # previous gap. A gap that several units have in the same period counts once.
    follows_gap = np.diff(np.cumsum(~same_unit)[gaps]) == 0
    later_gaps = np.column_stack(
        [steps[gaps][1:], np.diff(gaps), period_numbers[gaps][1:]]
    )[follows_gap]
    patterns = Counter(map(tuple, np.unique(later_gaps, axis=0)[:, :2].tolist()))
    (size, distance), count = patterns.most_common(1)[0] if patterns else ((0, 0), 0)
    # Two thirds of the gaps must be alike. Single skipped periods recur by chance, so
    # they count only in a run of six or more.
    recurs = count >= 2 if size > 2 else count >= 6 and distance == 1
    if recurs and 3 * count >= 2 * patterns.total():
        what, row = "skips periods at regular intervals", np.argmax(steps == size)
    elif max(np.mean(steps[same_unit] == 1), np.mean(pooled_steps == 1)) <= 0.5:
        what, row = "is unevenly spaced", gaps[0]
    elif steps.max() > max(len(pooled_steps), 20):
        what, row = "has a gap that is longer than the data", steps.argmax()
    else:
        return
    dates = (
        ""
        if is_dated(times)
        else advice(" If the numbers stand for dates, convert them.")
    )
    warn(
        f"{subject(times)} {what}, as {_from_to(times, row)}. Its frequency is read as "
        f"{str(step_of(times, period))!r}, and the periods between count as gaps. To "
        f"confirm or change that, use {option('freq')}; with "
        f"{option('freq', IRREGULAR)}, the rows count as consecutive periods.{dates}",
        ValueWarning,
    )


# Times as whole numbers of ticks


def _natural_grid(times: pd.Index, same_unit: Array) -> Grid:
    """Return the coarsest grid that suits all times, or nearly all dates."""
    if isinstance(times, pd.DatetimeIndex):
        return _date_grid(times, same_unit)
    if isinstance(times, pd.PeriodIndex):
        return Grid(times.asi8 // times.freq.n, 1, calendar=True)
    if isinstance(times, pd.TimedeltaIndex):
        return Grid(times.asi8, np.timedelta64(1, times.unit))
    if isinstance(times, pd.CategoricalIndex):
        return Grid(times.codes.astype(np.int64), 1)
    if times.dtype.kind == "f" and same_unit.any():
        return _fraction_grid(
            times, round(np.diff(times)[same_unit].min(), 9), same_unit
        )
    return Grid(times.to_numpy(), 1)


def _fraction_grid(times: pd.Index, tick: float, same_unit: Array) -> Grid:
    """Count fractional times in ticks, to within a thousandth of one for rounding."""
    steps = (
        np.diff(times, prepend=times[0]) / (tick or 1e-9) * np.append(True, same_unit)
    )
    stray = np.abs(steps - steps.round()) > 1e-3
    return Grid(np.cumsum(steps.round()).astype(np.int64), tick, stray)


def _date_grid(times: pd.DatetimeIndex, same_unit: Array) -> Grid:
    """Try months, then calendars such as business days, then days, then elapsed time.

    Months are tried if the median step is at least a February's 28 days, and taken if
    three quarters of the dates lie on the same day of the month.
    """
    if times.freq is not None:
        return Grid(np.arange(len(times)), times.freq)
    wall = wall_clock(times)
    days = _day_grid(wall)
    steps = np.diff(days.ticks)[same_unit]
    if not len(steps) or np.median(steps) > 27:
        months = _month_grid(wall)
        if np.mean(months.stray) <= 0.25:
            return months
    if len(np.unique(np.diff(wall.asi8)[same_unit])) > 1:
        for offset in _uneven_offsets(wall):
            if (ticks := _positions_in_range(wall, offset, whole=True)) is not None:
                return Grid(ticks, offset)
    if not np.any(days.stray):  # on the local clock, since summer time shortens a day
        return days
    if times.unit == "ns" and (times.asi8 % 1000).any():
        return Grid(times.asi8, offsets.Nano())
    return Grid(times.as_unit("us").asi8, offsets.Micro())


def _commonest(values: Array) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _day_grid(wall: pd.DatetimeIndex) -> Grid:
    """Count local times in days; those at an unusual time of day are stray."""
    time_of_day = (wall - wall.normalize()).asi8
    days = wall.to_numpy("datetime64[D]").astype(np.int64)
    return Grid(days, offsets.Day(), time_of_day != _commonest(time_of_day))


def _month_grid(wall: pd.DatetimeIndex, preferred: Any = None) -> Grid:
    """Count local times in months, on the day of the month that fits most of them.

    That is one of the `ANCHORS`, or a fixed day up to the 28th. `preferred` wins ties.
    """
    days = wall.normalize()
    anchors = [
        anchor for anchor in (preferred, *ANCHORS.values()) if anchor is not None
    ]
    # Adding an anchor 0 times moves only the dates that are not on it.
    stray = [days + anchor * 0 != days for anchor in anchors]
    anchors.append(offsets.DateOffset(months=1))
    stray.append(wall.day != min(_commonest(wall.day), 28))
    best = int(np.argmin(np.sum(stray, axis=1)))
    months = (12 * wall.year + wall.month).to_numpy().astype(np.int64)
    return Grid(months, anchors[best], stray[best] | _day_grid(wall).stray, True)


def _uneven_offsets(wall: pd.DatetimeIndex) -> list[Any]:
    """Return the offsets with steps of several lengths that the first 20 dates fit.

    Most are tried only for more than ten dates, since fewer may fit by chance.
    """
    dates = wall.unique().sort_values()
    candidates = [
        _trading_week(dates),
        offsets.SemiMonthBegin(),
        offsets.SemiMonthEnd(),
    ]
    if len(dates) > 10:
        hours = [
            f"{hour:02}:00" for hour in (dates.hour.min(), (dates.hour.max() + 1) % 24)
        ]
        if 0 < dates.hour.max() - dates.hour.min() < 23:
            candidates.append(offsets.BusinessHour(start=hours[0], end=hours[1]))
        if (week := (dates[0].day - 1) // 7) < 4:
            candidates.append(
                offsets.WeekOfMonth(week=week, weekday=dates[0].day_of_week)
            )
        candidates.append(offsets.LastWeekOfMonth(weekday=dates[0].day_of_week))
    return [
        offset
        for offset in candidates
        if offset is not None and all(map(offset.is_on_offset, dates[:20]))
    ]


def _positions_in_range(
    wall: pd.DatetimeIndex, offset: pd.DateOffset, whole: bool = False
) -> Array | None:
    """Return each date's position in the range of an offset, or -1 if it is not in it.

    Return None if that range is too long to list. With `whole`, also return None unless
    the dates are exactly those of the range.
    """
    first, last = wall.min(), wall.max()
    # Estimate the length from 20 steps, since pandas lists such a range date by date.
    length = (last - first) / (first + 20 * offset - first) * 20
    if length > (2 * len(wall) if whole else LIMITS["skipped periods"] // 10):
        return None
    grid = pd.date_range(first, last, freq=offset)
    positions = grid.as_unit(wall.unit).get_indexer(wall)
    if whole and (positions.min() < 0 or len(grid) != wall.nunique()):
        return None
    return positions


def _trading_week(times: pd.Index) -> pd.DateOffset | None:
    """Return the business-day offset of daily rows that always skip some weekdays.

    Return None for other times. More than half of the steps must be one day, and there
    must be more than ten rows, since fewer may miss a weekday by chance.
    """
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D":
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex) or len(times) <= 10:
        return None
    days = np.diff(wall_clock(times).to_numpy()) / np.timedelta64(1, "D")
    mask = "".join(
        "1" if count else "0" for count in np.bincount(times.day_of_week, minlength=7)
    )
    if "0" not in mask or np.mean(days == 1) <= 0.5:
        return None
    return (
        offsets.BDay()
        if mask == "1111100"
        else offsets.CustomBusinessDay(weekmask=mask)
    )


def _stated_grid(
    times: pd.Index, step: Step, same_unit: Array
) -> tuple[Grid, int] | None:
    """Return a grid that suits a stated period, and the number of ticks in that period.

    Return None for pandas periods that must first become dates.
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
            microseconds = step.offset.nanos // 1000 or 1
            return Grid(times.as_unit("us").asi8, offsets.Micro()), microseconds
        if (positions := _positions_in_range(wall, step.offset.base)) is None:
            raise ValueError(
                f"{subject(times)} runs from {label(times.min())} to "
                f"{label(times.max())}, which is too long for the frequency {step}. "
                "Correct any mistyped date."
            )
        return Grid(positions, step.offset.base, positions < 0), step.offset.n
    if isinstance(times, pd.TimedeltaIndex) and (
        step.days or is_clock_time(step.offset)
    ):
        length = (
            pd.Timedelta(days=step.days) if step.days else pd.Timedelta(step.offset)
        )
        grid = _natural_grid(times, same_unit)
        return grid, max(length // grid.tick, 1)
    # Numbered times need a numeric step, but years may also have one such as "5Y".
    years = step.months / 12 if step.months % 12 == 0 and are_years(times) else 0
    number = step.number or years
    if number and times.dtype.kind in "if" and (times.dtype.kind == "f" or number % 1):
        return _fraction_grid(times, number, same_unit), 1
    if (
        number > 0
        and number % 1 == 0
        and (
            times.dtype.kind == "i"
            or isinstance(times, pd.PeriodIndex | pd.CategoricalIndex)
        )
    ):
        return _natural_grid(times, same_unit), int(number)
    wanted = "a period such as 'Q'" if step.number else "a step, such as 1"
    raise ValueError(
        f"{subject(times)} holds values such as {label(times[0])}, which cannot have "
        f"the frequency {str(step)!r}. Give {option('freq')} {wanted}, or name the "
        f"column of dates with {option('time')}."
    )


def _period_grid(times: pd.PeriodIndex, step: Step) -> tuple[Grid, int] | None:
    """Apply `_stated_grid` to pandas periods; the step must be some number of them."""
    given = read_step(times.freq)
    if given.months or (given.days and step.days):
        size, rest = divmod(
            step.months if given.months else step.days, given.months or given.days
        )
    elif step.offset is not None and step.offset.base == times.freq.base:
        size, rest = divmod(step.offset.n, times.freq.n)
    else:
        return None
    if rest or not size:
        raise ValueError(
            f"{subject(times)} is {given}, such as {times[0]}, and cannot be {step}. "
            "Give data of that frequency."
        )
    return Grid(times.asi8 // times.freq.n, 1), size
