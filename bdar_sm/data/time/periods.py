"""The length of a period: as users spell it, in words, and as a step between labels."""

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

IRREGULAR = "irregular"
# The days of a month on which monthly and longer periods are usually dated.
ANCHORS = {
    "S": offsets.MonthBegin(),
    "E": offsets.MonthEnd(),
    "BS": offsets.BMonthBegin(),
    "BE": offsets.BMonthEnd(),
}
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_WORDS = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
_SPELLED = {word: f"{months}M" for months, word in _WORDS.items()} | {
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


class Step(NamedTuple):
    """The length of a period: a `number`, some `months`, or any other pandas `offset`.

    With months, `offset` is the usual day in the month, if that was stated. `span` is
    the pandas period in which a date may lie anywhere, if one was named, such as "Q".
    """

    number: float = 0
    months: int = 0
    offset: Any = None
    span: Any = None

    @property
    def days(self) -> int:
        """The length in calendar days, or 0 if it is not a fixed number of them."""
        size = {offsets.Day: 1, offsets.Week: 7}.get(type(self.offset), 0)
        return size and size * self.offset.n

    def __str__(self) -> str:
        if self.months % 12 == 0 and self.months > 12:
            return f"every {self.months // 12} years"
        if self.months:
            return _WORDS.get(self.months, f"every {self.months} months")
        if self.days:
            return {1: "daily", 7: "weekly"}.get(self.days, f"every {self.days} days")
        if isinstance(self.offset, offsets.Tick):
            length = pd.Timedelta(self.offset)
            return "hourly" if length == _HOUR else f"every {to_offset(length).freqstr}"
        if self.offset is None:
            return f"steps of {self.number:g}"
        return "working days" if self.offset == offsets.BDay() else self.offset.freqstr


_HOUR = pd.Timedelta(hours=1)


def read_step(freq: Any) -> Step:
    """Read the `freq` argument."""
    try:
        step = _step(freq)
    except (ValueError, TypeError, OverflowError):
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


def _step(freq: Any) -> Step:
    if isinstance(freq, timedelta | np.timedelta64):
        days, rest = divmod(pd.Timedelta(freq), 24 * _HOUR)
        return Step(offset=to_offset(pd.Timedelta(freq)) if rest else offsets.Day(days))
    if isinstance(freq, numbers.Real):
        number = 0.0 if isinstance(freq, bool) else float(freq)
        return Step(int(number) if number.is_integer() else number)
    if isinstance(freq, offsets.BaseOffset):
        return _of_offset(freq)
    if not isinstance(freq, str):
        return Step()
    text = _SPELLED.get(freq.strip().lower(), freq.strip())
    pattern = r"(\d*)(B?)([MQYA])([SE]?)(?:-([A-Z]{3}))?"
    if (parts := re.fullmatch(pattern, text.upper())) and not text.endswith("ms"):
        count, working, letter, side, last = parts.groups()
        months = int(count or 1) * _MONTHS[letter]
        if side or working:
            return Step(
                0, months, (months and ANCHORS[working + (side or "E")]) or None
            )
        month = _MONTH_NAMES.index(last or "DEC") + 1
        spans = {"M": offsets.MonthEnd(), "Q": offsets.QuarterEnd(startingMonth=month)}
        return Step(0, months, None, spans.get(letter, offsets.YearEnd(month=month)))
    unit = text.lstrip("0123456789")
    count = text.removesuffix(unit)
    if unit in _SEMI_MONTHLY:
        return Step(offset=_SEMI_MONTHLY[unit] * int(count or 1))
    with silenced():  # each pandas deprecates some spellings
        step = Step(offset=to_offset(count + _RENAMED.get(unit, unit)))
    return step._replace(span=step.offset.base) if step.days else step


def _of_offset(offset: Any) -> Step:
    kind = re.fullmatch(
        r"(B?)(?:usiness)?(Month|Quarter|Year)(Begin|End)", type(offset).__name__
    )
    if offset.n <= 0:
        return Step()
    if kind:
        anchor = ANCHORS[kind[1] + "SE"[kind[3] == "End"]]
        return Step(0, offset.n * _MONTHS[kind[2][0]], anchor)
    if type(offset) is offsets.DateOffset and {*offset.kwds} in ({"months"}, {"years"}):
        months = offset.kwds.get("months") or 12 * offset.kwds["years"]
        return Step(0, offset.n * months)
    return Step(offset=offset)


def is_clock_time(period: Any) -> bool:
    """Say whether a period is a length of elapsed time, and not one on the calendar."""
    return isinstance(period, offsets.Tick) and not isinstance(period, offsets.Day)


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local times; a day whose midnight summer time skips starts at midnight."""
    if times.tz is None:
        return times
    second = np.timedelta64(1, "s")
    wall, unshifted = (
        times.tz_localize(None),
        (times - second).tz_localize(None) + second,
    )
    return wall.where(
        (unshifted >= wall) | (unshifted != unshifted.normalize()), unshifted
    )


def onward(starts: pd.Index, counts: Array, period: Any, skip: int = 0) -> pd.Index:
    """Return consecutive labels from each start, less the first `skip`, end to end."""
    depth = (
        np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + skip
    )
    if isinstance(starts, pd.CategoricalIndex):
        codes = starts.codes.repeat(counts) + depth * period
        return pd.Index(
            pd.Categorical.from_codes(codes, dtype=starts.dtype), name=starts.name
        )
    if not isinstance(starts, pd.DatetimeIndex):
        labels = (starts.repeat(counts) + depth * period).rename(starts.name)
        return pd.Index(np.round(labels, 9)) if labels.dtype.kind == "f" else labels
    place, distinct = pd.factorize(starts)
    lengths = np.zeros(len(distinct), dtype=int)
    np.maximum.at(lengths, place, counts + skip)
    runs = list(map(_run, distinct, lengths, [period] * len(distinct)))
    if len(starts) == 1:
        return runs[0][skip:].rename(starts.name)
    first = (np.cumsum(lengths) - lengths)[place]
    return (
        runs[0].append(runs[1:])[np.repeat(first, counts) + depth].rename(starts.name)
    )


def _run(start: pd.Timestamp, length: int, period: Any) -> pd.DatetimeIndex:
    by_wall = start.tz is not None and not is_clock_time(period)
    first = wall_clock(pd.DatetimeIndex([start]))[0] if by_wall else start
    try:
        run = pd.date_range(first, periods=length, freq=period).as_unit(start.unit)
    except (ValueError, OverflowError, NotImplementedError):
        raise ValueError(
            f"{length:,} periods from {first} pass the last date that pandas can hold. "
            "Ask for fewer steps."
        ) from None
    if not by_wall:
        return run
    earlier = np.ones(length, dtype=bool)
    return run.tz_localize(start.tz, ambiguous=earlier, nonexistent="shift_forward")


def label(time: Any) -> str:
    """Write a row's label briefly: a date at midnight has no clock time."""
    if isinstance(time, tuple):
        return " ".join(map(label, time))
    if isinstance(time, pd.Timestamp):
        wall = time.tz_localize(None)
        return str(wall.date() if wall == wall.normalize() else time)
    return str(time)
