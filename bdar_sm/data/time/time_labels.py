"""Row labels read as time: as dates, periods, numbers or ordered labels.

`as_time` decides whether labels are times, and converts them. It also reads dates that
are written as numbers, such as 199801 or 1998.25. Text is left to `date_labels`.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import advice
from bdar_sm.data.errors import UNREADABLE_LABELS, RowLabelError
from bdar_sm.data.time.column_names import is_time_name
from bdar_sm.data.time.date_labels import parse_dates
from bdar_sm.data.time.periods import Step, label, periods_from_1970, wall_clock

# Numbers in this range may be calendar years. The bounds were not tuned: they take in
# historical series and projections, and leave out the small numbers that count rows.
_FIRST_YEAR, _LAST_YEAR = 1700, 2200
#: Unnamed consecutive numbers that start below this are row numbers, and not years.
ROW_NUMBERS_BELOW = 1000
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(\D*)")


def is_dated(index: pd.Index) -> bool:
    """Say whether an index holds dates or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def holds_dates(column: pd.Series) -> bool:
    """Say whether a column's type is that of dates or periods."""
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def time_like_columns(table: pd.DataFrame) -> list[pd.Series]:
    """Return the columns that seem to hold time, by their type or their name."""
    return [
        column
        for name, column in table.items()
        if holds_dates(column) or is_time_name(name)
    ]


def are_years(numbers: pd.Index | Array) -> bool:
    """Say whether all labels are numbers in the range of calendar years."""
    return bool(
        numbers.dtype.kind in "iuf"
        and _FIRST_YEAR <= numbers.min() <= numbers.max() <= _LAST_YEAR
    )


def subject(times: pd.Index) -> str:
    """Return the words with which a message names the times, such as "The index"."""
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

    Parameters
    ----------
    index : Index
        A label for each row.
    panel : bool, default False
        Whether the rows belong to several units. Unnamed numbers then only name the
        rows, unless they are years. In a single series they are times if they increase.
    sure : bool, default False
        Whether the labels are known to be meant as times, as when the user named them.
        A name such as "date" has the same effect.
    step : Step, optional
        The length of a period. It settles how to read numbers such as 199801.
    """
    if is_dated(index) or isinstance(index, pd.TimedeltaIndex):
        return index
    sure = sure or is_time_name(index.name)
    if (
        isinstance(index, pd.RangeIndex)
        and index.start < ROW_NUMBERS_BELOW
        and index.name is None
    ):
        return index if sure or (index.step > 0 and not panel) else None
    if index.hasnans:
        return None
    if isinstance(index, pd.CategoricalIndex):
        return _from_categories(index, panel, sure, step)
    kind = index.inferred_type
    if kind in ("date", "datetime", "datetime64", "period", "timedelta"):
        return _from_objects(index)
    if kind == "string":
        return _from_text(index, sure, step)
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return None
    if kind != "integer" and (index.to_numpy(float) % 1).any():
        return _from_fractional_years(index.astype(float), step)
    numbers = index if isinstance(index, pd.RangeIndex) else index.astype(np.int64)
    if (dates := _from_digits(numbers, step)) is not None:
        return dates
    if sure or index.name is not None or are_years(numbers):
        return numbers
    # Unnamed numbers out of order are what sorting or joining tables leaves behind.
    return numbers if not panel and (np.diff(numbers) > 0).all() else None


def _from_categories(
    index: pd.CategoricalIndex, panel: bool, sure: bool, step: Step | None
) -> pd.Index | None:
    """Read a Categorical's labels as times; an ordered one always keeps its order."""
    values = index.categories.take(index.codes).rename(index.name)
    if not index.ordered:
        return as_time(values, panel=panel, sure=sure, step=step)
    try:
        times = as_time(values, sure=True, step=step)
    except UNREADABLE_LABELS:
        return index
    # Dates or numbers also tell which periods are skipped and which come next, so they
    # are preferred, if they are in the order of the categories.
    agrees = (
        times is not None and times[np.argsort(index.codes)].is_monotonic_increasing
    )
    return times if agrees and not isinstance(times, pd.CategoricalIndex) else index


def _from_objects(index: pd.Index) -> pd.Index:
    """Give an index of Python's or pandas' time objects the matching type."""
    # One example of each frequency, or of times with and without a zone.
    examples = {
        getattr(time, "freqstr", getattr(time, "tzinfo", None) is None): time
        for time in index
    }
    if len(examples) > 1:
        raise RowLabelError(
            f"{subject(index)} mixes times such as "
            f"{' and '.join(map(str, examples.values()))}. Give all of them one "
            "frequency, and a time zone to all or to none."
        )
    if index.inferred_type in ("period", "timedelta"):
        return pd.Index(list(index), name=index.name)
    if len({str(getattr(time, "tzinfo", None)) for time in index}) == 1:
        return pd.DatetimeIndex(index)
    # The offsets from UTC differ, as across a change to summer time. Daily data are
    # then evenly spaced on the local clock, and hourly data in UTC.
    if len({time.time() for time in index}) == 1:
        return pd.DatetimeIndex(
            [time.replace(tzinfo=None) for time in index], name=index.name
        )
    return pd.to_datetime(index, utc=True)


def _from_text(index: pd.Index, sure: bool, step: Step | None) -> pd.Index | None:
    """Read text as dates; or, if it is `sure` to be time, as numbers or `numbered`."""
    codes, labels = pd.factorize(index.astype(str))
    try:
        times = parse_dates(labels.tolist(), step)
    except UNREADABLE_LABELS as error:
        raise RowLabelError(f"{subject(index)}: {error}") from None
    if times is None and sure:
        numbers = pd.Index(pd.to_numeric(labels, errors="coerce"))
        times = (
            numbered(labels)
            if numbers.hasnans
            else as_time(numbers, sure=True, step=step)
        )
    return None if times is None else times[codes].rename(index.name)


def numbered(labels: pd.Index) -> pd.CategoricalIndex | None:
    """Order labels that differ only in a number, such as "wave2" and "wave10".

    The categories include any labels that are skipped. Return None for other labels.
    """
    codes, distinct = pd.factorize(labels)
    matches = list(filter(None, map(_NUMBERED.fullmatch, map(str, distinct))))
    by_number = {int(match[2]): match[0] for match in matches}
    affixes = {(match[1], match[3]) for match in matches}
    if len(by_number) < len(distinct) or len(affixes) != 1:
        return None
    (prefix, suffix), numbers = affixes.pop(), np.array(list(by_number))
    stride = int(np.gcd.reduce(numbers - numbers.min())) or 1
    grid = range(numbers.min(), numbers.max() + 1, stride)
    # Numbers that fill under a tenth of their range are identifiers, as of firms.
    if len(grid) > 10 * len(by_number) + 10:
        return None
    order = [by_number.get(number, f"{prefix}{number}{suffix}") for number in grid]
    return pd.CategoricalIndex(distinct, order, ordered=True)[codes].rename(labels.name)


def _from_fractional_years(index: pd.Index, step: Step | None) -> pd.Index:
    """Read 1998.25 as R writes quarters and months, and 1998.2 as gretl does.

    Other fractions stay numbers.
    """
    if not are_years(index) or (step and step.number):
        return index
    per_year = {"M": 12} if step and step.months == 1 else {"Q": 4, "M": 12}
    for freq, count in per_year.items():
        ordinals = (index.to_numpy() - 1970) * count
        # Rounding a year to two decimals moves it by up to 0.06 months.
        if np.abs(ordinals - ordinals.round()).max() < 0.07:
            return periods_from_1970(ordinals.round().astype(np.int64), freq).rename(
                index.name
            )
    for scale in (10, 100):
        digits = index.to_numpy() * scale
        if np.abs(digits - digits.round()).max() < 1e-6:
            dates = _from_digits(
                pd.Index(digits.round().astype(int), name=index.name), step
            )
            return index if dates is None else dates
    return index


def _from_digits(numbers: pd.Index, step: Step | None) -> pd.Index | None:
    """Read numbers such as 19981, 199801 and 19980131 as dates, or return None.

    The digits after the year give a quarter or half-year (one digit), a month or week
    (two), a day of the year (three), or a month, a day and perhaps a time (four, six,
    eight or ten).
    """
    digits = len(str(numbers.min())) - 4
    if digits not in (1, 2, 3, 4, 6, 8, 10) or (step and step.number):
        return None
    year, rest = np.divmod(numbers.to_numpy(), 10**digits)
    if not (are_years(year) and rest.min() >= 1):
        return None
    if digits >= 4:
        layout = "%Y%m%d%H%M%S"[: digits + 2]
        dates = pd.to_datetime(numbers.astype(str), format=layout, errors="coerce")
        return None if dates.hasnans else dates
    # Within one year, a short number may as well be a counter.
    if year.min() == year.max() and not step:
        return None
    if digits == 3:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%j", errors="coerce")
        return dates if (dates.year == year).all() else None
    if digits == 1:
        halves = step.months == 6 if step else set(rest) == {1, 2}
        # Three terms a year would be quarters that always skip the fourth.
        if rest.max() > (2 if halves else 4) or (not step and set(rest) == {1, 2, 3}):
            return None
        mark = "H" if halves else "Q"
    elif rest.max() <= 53:
        mark = "W" if rest.max() > 12 or (step and step.days) else ""
    else:
        return None
    text = numbers.astype(str)
    return _from_text(text.str[:4] + mark + text.str[4:], False, step)


def comparable(new: pd.Index, old: pd.Index) -> pd.Index:
    """Return new dates in the time zone of the old times, or as the same periods.

    Times of any other type are returned as they are.
    """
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
    """Return a row at which the times start again, as weeks do at New Year, or None.

    `unit` numbers each row's unit. The times start again if they mostly rise in the
    order given, and each unit's either never fall, or fall once and end below their
    first value. Rows that are merely shuffled fall more often.
    """
    order = np.argsort(unit, kind="stable")
    values = sortable(times)[order]
    starts = np.flatnonzero(np.diff(unit[order], prepend=-1))
    falls = np.diff(values, prepend=values[0]) < 0
    falls[starts] = False
    falls_by_unit = np.add.reduceat(falls.astype(int), starts)
    ends_lower = values[np.append(starts[1:], len(values)) - 1] < values[starts]
    rises = len(values) - len(starts) - falls.sum()
    wraps = (falls_by_unit == ends_lower).all() and 0 < falls.sum() < rises
    return int(order[falls.argmax()]) if wraps else None
