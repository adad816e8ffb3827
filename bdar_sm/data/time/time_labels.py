"""Row labels read as time: dates, periods, numbers or ordered labels."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import advice
from bdar_sm.data.time.date_labels import parse_dates
from bdar_sm.data.time.periods import Step, label, wall_clock

# Numbers with these names start again, in each year or on each day.
CYCLES = ("quarter", "month", "week", "day", "hour")
_TIME_NAME = re.compile(
    r"(observation[ _]|time[ _])?(date|period)|date[ _]?time|time(stamp)?|datum"
    r"|year|quarter|qtr|month|week|day|hour|minute|(?-i:t)|wave",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(\D*)")


def is_time_name(name: Any) -> bool:
    """Say whether the name of a column or a level says that it holds time."""
    return _TIME_NAME.fullmatch(str(name)) is not None


def is_dated(index: pd.Index) -> bool:
    """Say whether an index holds dates or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def holds_dates(column: pd.Series) -> bool:
    """Say whether a column's type is that of dates or periods."""
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def are_years(numbers: pd.Index) -> bool:
    """Say whether all labels are numbers in the range of calendar years."""
    return bool(
        numbers.dtype.kind in "iuf" and 1700 <= numbers.min() <= numbers.max() <= 2200
    )


def subject(times: pd.Index) -> str:
    """Name a row's time, to start a sentence."""
    if times.name is None:
        return advice("The index", "The time")
    return f"The time {times.name!r}"


def as_time(
    index: pd.Index,
    *,
    panel: bool = False,
    sure: bool = False,
    step: Step | None = None,
) -> pd.Index | None:
    """Return labels as dates, periods, numbers or ordered labels, or else None.

    Unless the labels are `sure` to be times, unnamed numbers may just name the rows.
    A known `step` settles how to read numbers such as 199801.
    """
    if is_dated(index) or isinstance(index, pd.TimedeltaIndex):
        return index
    sure = sure or is_time_name(index.name)
    if isinstance(index, pd.RangeIndex) and index.start < 1000 and index.name is None:
        return index if sure or (index.step > 0 and not panel) else None
    if isinstance(index, pd.CategoricalIndex):
        return _categories(index, panel, sure, step)
    if index.hasnans:
        return None
    kind = index.inferred_type
    if kind in ("date", "datetime", "datetime64", "period", "timedelta"):
        return _objects(index)
    if kind == "string":
        return _text(index, sure, step)
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return None
    if kind != "integer" and (index.to_numpy(float) % 1).any():
        return _fractions(index.astype(float), step)
    numbers = index if isinstance(index, pd.RangeIndex) else index.astype(np.int64)
    if (dates := _digit_dates(numbers, step)) is not None:
        return dates
    if sure or index.name is not None or are_years(numbers):
        return numbers
    # Unnamed numbers out of order are what sorting or joining tables leaves behind.
    return numbers if not panel and (np.diff(numbers) > 0).all() else None


def _categories(
    index: pd.CategoricalIndex, panel: bool, sure: bool, step: Step | None
) -> pd.Index | None:
    if index.hasnans:
        return None
    values = index.categories.take(index.codes).rename(index.name)
    if not index.ordered:
        return as_time(values, panel=panel, sure=sure, step=step)
    try:
        times = as_time(values, sure=True, step=step)
    except ValueError:
        return index
    # The labels' own meaning adds the gaps and the future, if it keeps their order.
    agrees = (
        times is not None and times[np.argsort(index.codes)].is_monotonic_increasing
    )
    return times if agrees and not isinstance(times, pd.CategoricalIndex) else index


def _objects(index: pd.Index) -> pd.Index:
    kinds = {
        getattr(z, "freqstr", getattr(z, "tzinfo", None) is None): z for z in index
    }
    if len(kinds) > 1:
        raise ValueError(
            f"{subject(index)} mixes times such as "
            f"{' and '.join(map(str, kinds.values()))}. Give all of them one "
            "frequency, and a time zone to all or to none."
        )
    if index.inferred_type in ("period", "timedelta"):
        return pd.Index(list(index), name=index.name)
    if len({str(getattr(z, "tzinfo", None)) for z in index}) == 1:
        return pd.DatetimeIndex(index)
    # Offsets change with summer time: days stay even on the wall clock, hours in UTC.
    if len({z.time() for z in index}) == 1:
        return pd.DatetimeIndex(
            [z.replace(tzinfo=None) for z in index], name=index.name
        )
    return pd.to_datetime(index, utc=True)


def _text(index: pd.Index, sure: bool, step: Step | None) -> pd.Index | None:
    place, labels = pd.factorize(index.astype(str))
    try:
        times = parse_dates(labels.tolist(), step)
    except ValueError as error:
        raise ValueError(f"{subject(index)}: {error}") from None
    if times is None and sure:
        numbers = pd.Index(pd.to_numeric(labels, errors="coerce"))
        times = (
            numbered(labels)
            if numbers.hasnans
            else as_time(numbers, sure=True, step=step)
        )
    return None if times is None else times[place].rename(index.name)


def numbered(labels: pd.Index) -> pd.CategoricalIndex | None:
    """Order labels that differ only in a number, such as "wave2" and "wave10"."""
    place, distinct = pd.factorize(labels)
    parts = [_NUMBERED.fullmatch(str(text)) for text in distinct]
    found = {int(part[2]): part[0] for part in parts if part}
    frames = {(part[1], part[3]) for part in parts if part}
    if len(found) < len(distinct) or len(frames) != 1:
        return None
    (before, after), numbers = frames.pop(), np.array(list(found))
    stride = int(np.gcd.reduce(numbers - numbers.min())) or 1
    grid = range(numbers.min(), numbers.max() + 1, stride)
    if len(grid) > 10 * len(found) + 10:  # these are names, such as those of firms
        return None
    order = [found.get(number, f"{before}{number}{after}") for number in grid]
    return pd.CategoricalIndex(distinct, order, ordered=True)[place].rename(labels.name)


def _fractions(index: pd.Index, step: Step | None) -> pd.Index:
    """Read 1998.25 as R writes quarters and months, and 1998.2 as gretl does."""
    if not are_years(index) or (step and step.number):
        return index
    for count, freq in [(4, "Q"), (12, "M")][bool(step and step.months == 1) :]:
        ordinals = (index.to_numpy() - 1970) * count
        if np.abs(ordinals - ordinals.round()).max() < 0.07:
            periods = pd.arrays.PeriodArray(
                ordinals.round().astype(np.int64), dtype=pd.PeriodDtype(freq)
            )
            return pd.PeriodIndex(periods, name=index.name)
    for scale in (10, 100):
        digits = index.to_numpy() * scale
        if np.abs(digits - digits.round()).max() < 1e-6:
            dates = _digit_dates(
                pd.Index(digits.round().astype(int), name=index.name), step
            )
            return index if dates is None else dates
    return index


def _digit_dates(numbers: pd.Index, step: Step | None) -> pd.Index | None:
    """Read numbers such as 19981, 199801, 1998031 and 19980131 as dates."""
    digits = len(str(numbers.min())) - 4
    if not 1 <= digits <= 10 or (step and step.number):
        return None
    year, rest = np.divmod(numbers.to_numpy(), 10**digits)
    if not (1700 <= year.min() <= year.max() <= 2200 and rest.min() >= 1):
        return None
    if digits >= 4:
        layout = "%Y%m%d%H%M%S"[: digits + 2]
        dates = pd.to_datetime(numbers.astype(str), format=layout, errors="coerce")
        return None if digits % 2 or dates.hasnans else dates
    # Within one year, a short number may as well be a counter.
    if year.min() == year.max() and not step:
        return None
    if digits == 3:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%j", errors="coerce")
        return dates if (dates.year == year).all() else None
    if digits == 1:
        halves = step.months == 6 if step else set(rest) == {1, 2}
        # Three terms a year would be quarters that always skip the fourth.
        if rest.max() > 4 - 2 * halves or (not step and set(rest) == {1, 2, 3}):
            return None
        mark = "QH"[halves]
    elif rest.max() <= 53:
        mark = "W" if rest.max() > 12 or (step and step.days) else ""
    else:
        return None
    text = numbers.astype(str)
    return _text(text.str[:4] + mark + text.str[4:], False, step)


def comparable(new: pd.Index, old: pd.Index) -> pd.Index:
    """Return new times in the time zone, or as the periods, of the old."""
    if isinstance(new, pd.DatetimeIndex) and isinstance(old, pd.PeriodIndex):
        return wall_clock(new).to_period(old.freq)
    if not (isinstance(new, pd.DatetimeIndex) and isinstance(old, pd.DatetimeIndex)):
        return new
    if (new.tz is None) != (old.tz is None):
        zone = None if old.tz is None else str(old.tz)
        raise ValueError(
            f"The time {label(new[0])} has {'a' if zone is None else 'no'} time zone, "
            f"unlike the model's data. Use tz_localize({zone!r}) on the new times."
        )
    return new if old.tz is None else new.tz_convert(old.tz)


def sortable(times: pd.Index) -> Array:
    """Return numbers that are in the order of the times."""
    if isinstance(times, pd.CategoricalIndex):
        return np.asarray(times.codes)
    return np.asarray(times if times.dtype.kind in "if" else times.asi8)


def wrap_row(times: pd.Index, unit: Array) -> int | None:
    """Return a row at which the times start again, as weeks do at New Year.

    That is so if every unit's rows rise but for one fall, to below where they began.
    """
    order = np.argsort(unit, kind="stable")
    values, starts = (
        sortable(times)[order],
        np.flatnonzero(np.diff(unit[order], prepend=-1)),
    )
    falls = np.diff(values, prepend=values[0]) < 0
    falls[starts] = False
    counts = np.add.reduceat(falls.astype(int), starts)
    lower = values[np.append(starts[1:], len(values)) - 1] < values[starts]
    rises = len(values) - len(starts) - falls.sum()
    wraps = (counts == lower).all() and 0 < falls.sum() < rises
    return int(order[falls.argmax()]) if wraps else None
