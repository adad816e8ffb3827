"""The length of a period: reading `freq`, naming it, and stepping from time to time.

pandas has changed its spellings of frequencies between releases ("M" and "ME", "H" and
"h"). `read_step` takes all of them under every release.
"""

from __future__ import annotations

import numbers
import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import option, silenced
from bdar_sm.data.types import Frequency, TimeLike
from bdar_sm.kernels.rows import concatenated_ranges

#: The value of `freq` with which the rows count as consecutive, whatever their times.
IRREGULAR = "irregular"
#: The days on which monthly and longer periods are usually dated: the start or the end
#: of the month, and its first or last business day.
ANCHORS = {
    "S": offsets.MonthBegin(),
    "E": offsets.MonthEnd(),
    "BS": offsets.BMonthBegin(),
    "BE": offsets.BMonthEnd(),
}
_MONTHS_BY_LETTER = {"M": 1, "Q": 3, "Y": 12, "A": 12}
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_MONTHS_BY_CODE = {name[:3].upper(): i for i, name in enumerate(MONTH_NAMES, start=1)}
_WORDS_BY_MONTHS = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
_ALIASES_BY_WORD = {word: f"{months}M" for months, word in _WORDS_BY_MONTHS.items()} | {
    "quarterly": "Q",
    "yearly": "Y",
    "annual": "Y",
    "weekly": "W",
    "daily": "D",
    "hourly": "h",
}
# pandas has renamed these between the releases that we support.
_RENAMED = {"H": "h", "T": "min", "S": "s", "BH": "bh", "d": "D", "w": "W", "b": "B"}
_SEMI_MONTHLY = {
    "SM": offsets.SemiMonthEnd(),
    "SME": offsets.SemiMonthEnd(),
    "SMS": offsets.SemiMonthBegin(),
}
_HOUR = pd.Timedelta(hours=1)


class Step(NamedTuple):
    """The length of a period: a number, some months, or any other pandas offset.

    Attributes
    ----------
    number : float
        The step between numbered times, or 0.
    months : int
        The length in months of a month, a quarter or a year, say; or 0.
    offset : DateOffset or None
        Any other length. With `months`, it is the one of the `ANCHORS` that was stated.
    span : DateOffset or None
        If `freq` named a period such as "Q" and no day in it, that period. A date may
        then lie anywhere within it.
    """

    number: float = 0
    months: int = 0
    offset: Any = None
    span: Any = None

    @property
    def days(self) -> int:
        """The length in calendar days, or 0 if it is not a fixed number of them."""
        size = {offsets.Day: 1, offsets.Week: 7}.get(type(self.offset), 0)
        return size * self.offset.n if size else 0

    def __str__(self) -> str:
        if self.months % 12 == 0 and self.months > 12:
            return f"every {self.months // 12} years"
        if self.months:
            return _WORDS_BY_MONTHS.get(self.months, f"every {self.months} months")
        if self.days:
            return {1: "daily", 7: "weekly"}.get(self.days, f"every {self.days} days")
        if isinstance(self.offset, offsets.Tick):
            length = pd.Timedelta(self.offset)
            return "hourly" if length == _HOUR else f"every {to_offset(length).freqstr}"
        if self.offset is None:
            return f"steps of {self.number:g}"
        return "working days" if self.offset == offsets.BDay() else self.offset.freqstr


def read_step(freq: Frequency) -> Step:
    """Return the length of the period that a `freq` argument gives, or refuse it."""
    try:
        step = _parse_step(freq)
    except (TypeError, OverflowError):
        step = Step()
    if not (
        0 < step.number < np.inf or step.months > 0 or getattr(step.offset, "n", 0) > 0
    ):
        raise ValueError(
            f"Cannot read {option('freq', freq)}. Give the length of a period as "
            "pandas spells it, such as 'Q', 'M', 'W', 'B' or 'h'; a positive step "
            f"for numbered times; or {IRREGULAR!r}."
        )
    return step


def _parse_step(freq: Any) -> Step:
    """Read any spelling of a frequency; an empty `Step` means that there is none."""
    if isinstance(freq, timedelta | np.timedelta64):
        try:
            length = pd.Timedelta(freq)
        except ValueError:  # NumPy's months and years have no fixed length
            return Step()
        if length % (24 * _HOUR) == pd.Timedelta(0):
            return Step(offset=offsets.Day(length.days))
        return Step(offset=_offset(length))
    if isinstance(freq, numbers.Real):
        number = 0.0 if isinstance(freq, bool) else float(freq)
        return Step(int(number) if number.is_integer() else number)
    if isinstance(freq, offsets.BaseOffset):
        return _step_of_offset(freq)
    if not isinstance(freq, str):
        return Step()
    text = _ALIASES_BY_WORD.get(freq.strip().lower(), freq.strip())
    # Months, quarters and years, such as "2Q", "BMS" or "Y-MAR". But "ms" is a
    # millisecond.
    pattern = r"(\d*)(B?)([MQYA])([SE]?)(?:-([A-Z]{3}))?"
    if (parts := re.fullmatch(pattern, text.upper())) and not text.endswith("ms"):
        count, business, letter, side, last_month = parts.groups()
        months = int(count or 1) * _MONTHS_BY_LETTER[letter]
        if side or business:
            anchor = ANCHORS[business + (side or "E")] if months else None
            return Step(months=months, offset=anchor)
        if (month := _MONTHS_BY_CODE.get(last_month or "DEC")) is None:
            return Step()
        spans = {"M": offsets.MonthEnd(), "Q": offsets.QuarterEnd(startingMonth=month)}
        return Step(months=months, span=spans.get(letter, offsets.YearEnd(month=month)))
    unit = text.lstrip("0123456789")
    count = text.removesuffix(unit)
    if unit in _SEMI_MONTHLY:
        return Step(offset=_SEMI_MONTHLY[unit] * int(count or 1))
    step = Step(offset=_offset(count + _RENAMED.get(unit, unit)))
    return step._replace(span=step.offset.base) if step.days else step


def _offset(freq: str | pd.Timedelta) -> pd.DateOffset | None:
    """Return pandas' reading of a frequency, or None if it has none."""
    try:
        with silenced():  # each pandas deprecates some spellings
            return to_offset(freq)
    except ValueError:
        return None


def _step_of_offset(offset: pd.DateOffset) -> Step:
    """Return a pandas offset as a `Step`, in months if it is some number of them."""
    kind = re.fullmatch(
        r"(B?)(?:usiness)?(Month|Quarter|Year)(Begin|End)", type(offset).__name__
    )
    if offset.n <= 0:
        return Step()
    if kind:
        business, length, side = kind.groups()
        anchor = ANCHORS[business + ("E" if side == "End" else "S")]
        return Step(months=offset.n * _MONTHS_BY_LETTER[length[0]], offset=anchor)
    if type(offset) is offsets.DateOffset and {*offset.kwds} in ({"months"}, {"years"}):
        months = offset.kwds.get("months") or 12 * offset.kwds["years"]
        return Step(months=offset.n * months)
    return Step(offset=offset)


def is_clock_time(period: Any) -> bool:
    """Say whether a period is a length of elapsed time, and not one on the calendar."""
    return isinstance(period, offsets.Tick) and not isinstance(period, offsets.Day)


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the times that a local clock shows, without their zone.

    Where summer time starts at midnight, that day starts at 01:00. Such a time is
    returned as midnight, so that daily data stay evenly spaced.
    """
    if times.tz is None:
        return times
    second = np.timedelta64(1, "s")
    shown = times.tz_localize(None)
    before_shift = (times - second).tz_localize(None) + second
    skips_midnight = (before_shift < shown) & (before_shift == before_shift.normalize())
    return shown.where(~skips_midnight, before_shift)


def periods_from_1970(ordinals: Array, freq: str) -> pd.PeriodIndex:
    """Return the quarters ("Q") or months ("M") that lie so many after 1970's first."""
    return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(freq)))


def consecutive_times(
    starts: pd.Index, counts: Array, period: Any, skip: int = 0
) -> pd.Index:
    """Return ``counts[i]`` consecutive times from each ``starts[i]``, end to end.

    `period` is what leads from one time to the next: a number or an offset. Each run
    begins `skip` periods after its start.
    """
    periods_on = concatenated_ranges(np.full(len(counts), skip), counts)
    if isinstance(starts, pd.CategoricalIndex):
        codes = starts.codes.repeat(counts) + periods_on * period
        return pd.Index(
            pd.Categorical.from_codes(codes, dtype=starts.dtype), name=starts.name
        )
    if not isinstance(starts, pd.DatetimeIndex):
        labels = (starts.repeat(counts) + periods_on * period).rename(starts.name)
        return pd.Index(np.round(labels, 9)) if labels.dtype.kind == "f" else labels
    # Calendar offsets are slow, so units that start on one date share one run of dates.
    start_codes, distinct = pd.factorize(starts)
    lengths = np.zeros(len(distinct), dtype=int)
    np.maximum.at(lengths, start_codes, counts + skip)
    runs = [
        _date_run(start, length, period)
        for start, length in zip(distinct, lengths, strict=True)
    ]
    if len(starts) == 1:
        return runs[0][skip:].rename(starts.name)
    first = (np.cumsum(lengths) - lengths)[start_codes]
    return (
        runs[0]
        .append(runs[1:])[np.repeat(first, counts) + periods_on]
        .rename(starts.name)
    )


def _date_run(start: pd.Timestamp, length: int, period: Any) -> pd.DatetimeIndex:
    """Return consecutive dates; days and longer periods follow the local clock."""
    by_local_clock = start.tz is not None and not is_clock_time(period)
    first = wall_clock(pd.DatetimeIndex([start]))[0] if by_local_clock else start
    try:
        run = pd.date_range(first, periods=length, freq=period).as_unit(start.unit)
    except (ValueError, OverflowError, NotImplementedError):
        raise ValueError(
            f"{length:,} periods from {first} pass the last date that pandas can hold. "
            "Ask for fewer steps."
        ) from None
    if not by_local_clock:
        return run
    # Of a time that occurs twice when summer time ends, take the first.
    in_summer_time = np.ones(length, dtype=bool)
    return run.tz_localize(
        start.tz, ambiguous=in_summer_time, nonexistent="shift_forward"
    )


def label(time: TimeLike) -> str:
    """Write a row's label for a message; a date at midnight has no time of day."""
    if isinstance(time, tuple):
        return " ".join(map(label, time))
    if isinstance(time, pd.Timestamp):
        wall = time.tz_localize(None)
        return str(wall.date() if wall == wall.normalize() else time)
    return str(time)
