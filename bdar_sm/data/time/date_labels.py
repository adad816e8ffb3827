"""Text labels read as years, half-years, quarters, months, weeks or dates.

A column is read as a whole, and not label by label. So "03/04/1998" gets the order of
day and month that suits all the labels, and "59" the century that keeps the series in
one piece. `_SPELLINGS` lists the spellings that are known for each kind of period.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.messages import option, warn
from bdar_sm.data.errors import RowLabelError
from bdar_sm.data.time.periods import MONTH_NAMES, Step, periods_from_1970

# Any start of a name from three letters on: "sep", "sept", "september".
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(MONTH_NAMES, start=1)
    for length in range(3, len(name) + 1)
}

# All patterns are for labels in lower case with single spaces; see `_tidy`.
_WEEK = r"[12]\d{3}(?:-[0-5]\d|[- ]?w[0-5]?\d)"
_FINANCIAL_YEAR = re.compile(r"(?:fy ?)?([12]\d{3}) ?[-/\u2013] ?((?:[12]\d)?\d\d)")
_GAP = r"[-/.,:_' ]*"
_YEAR = r"(?P<year>[12]\d{3})"
_ANY_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_QUARTER = r"(?P<quarter>[1-4])"
# Q, and the K and T of Kvartal and Trimestre.
_QUARTER_WORD = r"(?:quarter|quartal|qtr|q|k|t)"
_MONTH = r"(?P<month>1[0-2]|0?[1-9])"
_PADDED_MONTH = r"(?P<month>1[0-2]|0[1-9])"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_TIME_OF_DAY = (
    r"(?:(?:t|,? +)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_SPELLINGS = {
    "year": [rf"(?:fy|yr|y|x)? ?{_YEAR}(?: \[yr\d{{4}}\])?", r"fy ?'?(?P<year>\d\d)"],
    "half-year": [
        rf"{_YEAR}{_GAP}[hs]0?(?P<semester>[12])",
        rf"[hs](?P<semester>[12]){_GAP}{_YEAR}",
        rf"(?P<semester>[12])h{_GAP}{_ANY_YEAR}",
    ],
    "quarter": [
        rf"{_ANY_YEAR}{_GAP}{_QUARTER_WORD} ?0?{_QUARTER}",
        rf"{_QUARTER_WORD} ?{_QUARTER}[-/.,:_' ]+{_ANY_YEAR}",
        rf"q{_QUARTER}{_YEAR}",
        rf"{_QUARTER}(?:st|nd|rd|th|\.)? ?{_QUARTER_WORD}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]{_QUARTER}q",
    ],
    "month": [
        rf"{_YEAR}(?:[-/:_ ]|[- ]?m){_MONTH}",
        rf"{_YEAR}\.?{_PADDED_MONTH}",
        rf"m?{_MONTH}[-/. ]{_YEAR}",
        rf"{_MONTH_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH_NAME}\.?",
    ],
    "date": [
        _WEEKDAY + spelling + _TIME_OF_DAY
        for spelling in (
            rf"{_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}\.?",
            rf"{_YEAR}{_PADDED_MONTH}(?P<day>\d\d)",
            rf"(?P<left>\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?{_ANY_YEAR}",
            rf"{_DAY}{_GAP}{_MONTH_NAME}{_GAP}{_ANY_YEAR}",
            rf"{_MONTH_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
            rf"{_YEAR}{_GAP}{_MONTH_NAME}{_GAP}{_DAY}",
        )
    ],
}
_PATTERNS = {
    kind: [re.compile(rf"^{spelling}$", re.ASCII) for spelling in spellings]
    for kind, spellings in _SPELLINGS.items()
}
_FIELDS = sorted(
    {
        name
        for group in _PATTERNS.values()
        for pattern in group
        for name in pattern.groupindex
    }
)
_EXAMPLES = {
    "year": "1998",
    "half-year": "1998-S1",
    "quarter": "1998Q1",
    "month": "1998-01",
    "date": "1998-01-31",
}
# About this many labels, spread over the column, decide its kind of period before all
# are read. The number was not tuned: it keeps the test of a column of other text cheap.
_SAMPLE_SIZE = 25


def parse_dates(labels: Sequence[str], step: Step | None = None) -> pd.Index | None:
    """Read text labels as time, in the order given.

    Parameters
    ----------
    labels : sequence of str
        One label a row. Spellings may be mixed, but not kinds of period.
    step : Step, optional
        The length of a period, if it is known. It tells quarters from months.

    Returns
    -------
    pandas.Index or None
        A PeriodIndex for quarters and months; an integer Index for years, and for the
        first years of financial years; a DatetimeIndex without a time zone for full
        dates, and for the first days of weeks and half-years. None if the labels are
        not dates.

    Raises
    ------
    RowLabelError
        If most labels are dates and some are not, or if the whole column does not
        tell the day from the month.

    Examples
    --------
    >>> parse_dates(["Q4 1998", "Q1 1999"])
    PeriodIndex(['1998Q4', '1999Q1'], dtype='period[Q-DEC]')
    """
    given = np.asarray(labels, dtype=object)
    sample = _tidy(given[:: max(1, len(given) // _SAMPLE_SIZE)])
    # These spellings resemble months or dates, and count only if all labels have them.
    for pattern, read in (
        (_FINANCIAL_YEAR.pattern, _financial_years),
        (_WEEK, _weeks),
        # As pandas writes weekly periods.
        (r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", lambda text: _plain_iso(text.str[:10])),
        (r"[12]\d{3}-[0-3]\d\d", _days_of_year),
    ):
        if len(sample) and sample.str.fullmatch(pattern).all():
            text = _tidy(given)
            if text.str.fullmatch(pattern).all() and (times := read(text)) is not None:
                return times
    # Otherwise more than half of the sample must be times, and the commonest kind wins.
    hits = {kind: sum(_spells(kind, label) for label in sample) for kind in _PATTERNS}
    kind = max(hits, key=hits.__getitem__)
    if 2 * sum(hits.values()) <= len(sample):
        return None

    text = _tidy(given)
    if kind == "date" and (dates := _plain_iso(text)) is not None:
        return dates
    fields = _extract_fields(text, kind)
    unread = fields["year"].isna().to_numpy()
    if unread.any():
        # Counters and measurements can look like years for a stretch.
        numbers = pd.to_numeric(text, errors="coerce")
        if unread.mean() >= 0.5 or numbers.notna().all():
            return None
        raise _unreadable(given[unread][0], kind)

    if kind == "year":
        return pd.Index(_full_years(fields["year"]).astype("int64").to_numpy())
    if kind == "half-year":
        months = _periods(_full_years(fields["year"]), 6 * fields["semester"] - 5, "M")
        return pd.DatetimeIndex(months.to_timestamp(), freq=None)
    if kind == "quarter":
        return _periods(_full_years(fields["year"]), fields["quarter"], "Q")
    if kind == "month":
        return _months(fields, text, step)
    return _dates(fields, given) + _time_of_day(fields)


def _financial_years(text: pd.Series) -> pd.Index | None:
    """Return the first years of labels such as 2000/01, unless one may be a month."""
    first, last = text.str.extract(_FINANCIAL_YEAR).astype("int64").to_numpy().T
    follows = np.where(last < 100, (first + 1) % 100, first + 1) == last
    may_be_month = len(set(first)) == 1 and 1 <= last[0] <= 12
    return pd.Index(first) if follows.all() and not may_be_month else None


def _days_of_year(text: pd.Series) -> pd.Index | None:
    """Read labels such as 1998-031, or return None if one is no day of its year."""
    days = pd.DatetimeIndex(pd.to_datetime(text, format="%Y-%j", errors="coerce"))
    return days if (days.strftime("%Y-%j") == text).all() else None


def _weeks(text: pd.Series) -> pd.Index | None:
    """Return the first days of weeks such as 1998-W05, or None if these are no weeks.

    Without a W, labels are weeks only if over a quarter of the numbers exceed 12. In a
    full year three quarters do, so a few mistyped months are not taken for weeks.

    ISO weeks start on Monday and epidemiological ones on Sunday, so they give a week
    53 to different years. In both, week 1 holds the 4th of January. If both fit, the
    one that spans the shorter time is taken, since the other would add a gap.
    """
    has_w = text.str.contains("w").all()
    if not (has_w or (text.str[-2:] > "12").mean() > 0.25):
        return None
    year, week = text.str.extract(r"(\d{4})\D+(\d+)").astype("int64").to_numpy().T

    def first_week(years: np.ndarray, weekday: str) -> np.ndarray:
        fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3
        return np.busday_offset(fourth, 0, "backward", weekday)

    starts = [first_week(year, day) + 7 * (week - 1) for day in ("Mon", "Sun")]
    outside_year = [
        (week < 1) | (days >= first_week(year + 1, day))
        for days, day in zip(starts, ("Mon", "Sun"), strict=True)
    ]
    valid = [
        days
        for days, flags in zip(starts, outside_year, strict=True)
        if not flags.any()
    ]
    if valid:
        return pd.DatetimeIndex(min(valid, key=np.ptp).astype("datetime64[us]"))
    if has_w:
        raise RowLabelError(
            f"{text[min(outside_year, key=np.sum)].iloc[0].upper()!r} is not a week, "
            "if the others are ISO or epidemiological weeks. Give each week's first "
            "day instead."
        )
    return None


def kind_of(label: str) -> str | None:
    """Return the kind of period that one label spells, such as "quarter", if any."""
    text = " ".join(label.lower().split())
    if found := next((kind for kind in _PATTERNS if _spells(kind, text)), None):
        return found
    if (
        _FINANCIAL_YEAR.fullmatch(text)
        and _financial_years(pd.Series([text])) is not None
    ):
        return "year"
    return "week" if re.fullmatch(_WEEK, text) else None


def looks_like_date(label: str) -> bool:
    """Tell whether one label is spelled as a period or a date."""
    return kind_of(label) is not None


def _tidy(labels: np.ndarray) -> pd.Series:
    """Return labels as text in lower case, with single spaces."""
    return pd.Series(
        [" ".join(str(label).lower().split()) for label in labels], dtype=object
    )


def _spells(kind: str, label: str) -> bool:
    """Say whether a tidy label is a spelling of this kind of period."""
    return any(pattern.match(label) for pattern in _PATTERNS[kind])


def _unreadable(label: object, kind: str) -> RowLabelError:
    return RowLabelError(
        f"{str(label)!r} is not a {kind}, as the other time labels are. "
        f"Write it like {_EXAMPLES[kind]} or remove its row."
    )


def _plain_iso(text: pd.Series) -> pd.DatetimeIndex | None:
    """Read YYYY-MM-DD, with or without a time, much faster than the patterns can."""
    for layout in ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S"):
        try:
            dates = pd.to_datetime(text, format=layout)
        except ValueError:
            continue
        if not dates.hasnans:
            return pd.DatetimeIndex(dates)
    return None


def _extract_fields(text: pd.Series, kind: str) -> pd.DataFrame:
    """Split each label into numbers; a label that fits no spelling has no year."""
    parts = []
    rest = text
    for pattern in _PATTERNS[kind]:
        part = rest.str.extract(pattern).dropna(subset="year")
        if len(part):
            parts.append(part.apply(_numbers))
            rest = rest.drop(part.index)
    return pd.concat(parts).reindex(index=text.index, columns=_FIELDS)


def _numbers(field: pd.Series) -> pd.Series:
    """Return one field as numbers: a month's name, "pm" and a zone's sign too."""
    words = _MONTH_NUMBERS | {"am": "0", "pm": "12", "+": "1", "-": "-1"}
    values = {text: float(words.get(text, text)) for text in field.dropna().unique()}
    return field.map(values).astype(float)


def _full_years(years: pd.Series) -> pd.Series:
    """Give two-digit years the centuries that keep the series in one piece."""
    short = years < 100
    if not short.any():
        return years
    # A fixed pivot would put the start of 59, 60, ..., 09 after its end. So the series
    # ends before its longest run of absent years, and that end lies in 1950 to 2049.
    seen = np.unique(years[short])
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    end = last + (2000 if last < 50 else 1900)
    return years.mask(short, end - (last - years) % 100)


def _periods(years: pd.Series, within: pd.Series, freq: str) -> pd.PeriodIndex:
    """Return quarters or months from their years and their numbers `within` those."""
    per_year = {"Q": 4, "M": 12}[freq]
    ordinals = ((years - 1970) * per_year + within - 1).to_numpy(dtype="int64")
    return periods_from_1970(ordinals, freq)


def _months(
    fields: pd.DataFrame, text: pd.Series, step: Step | None
) -> pd.PeriodIndex | None:
    """Read labels that are spelled as months, which may turn out to be quarters."""
    years, months = fields["year"], fields["month"]
    # "Jan 01", "Jan 02", ... are days with no year.
    if years.max() <= 31 and (months.diff() == 0).mean() > 0.5:
        return None
    only_digits = not text.str.contains("[a-z]").any()
    may_be_quarters = (
        only_digits and set(months) == {1, 2, 3, 4} and years.nunique() > 1
    )
    if may_be_quarters and _are_quarters(text, step):
        return _periods(years, months, "Q")
    return _periods(_full_years(years), months, "M")


def _are_quarters(text: pd.Series, step: Step | None) -> bool:
    """Say whether the numbers 1 to 4 within each year are quarters, or else months."""
    if step is not None and step.months:
        return step.months != 1
    if text.str.fullmatch(r"\d{4}:\d").all():  # as econometrics programs write them
        return True
    quarters = not text.str.fullmatch(r"\d{4}-?\d\d").all()  # ISO 8601's months
    warn(
        f"Times such as {text.iloc[0]!r} run from 1 to 4 in each year, and are read as "
        f"{'quarters' if quarters else 'January to April'}. To confirm or change that, "
        f"use {option('freq', 'Q')} for quarters or {option('freq', 'M')} for months.",
        ValueWarning,
    )
    return quarters


def _dates(fields: pd.DataFrame, given: np.ndarray) -> pd.DatetimeIndex:
    """Choose the one order of day, month and year that suits the whole column.

    If several orders give valid dates, one of them must fill more than half of an even
    grid, and the others no more than half. Otherwise the dates are refused.
    """
    year, month, day = fields["year"], fields["month"], fields["day"]
    left, middle = fields["left"], fields["middle"]
    orders = [(year, month.fillna(middle), day.fillna(left))]
    if left.notna().any():
        orders.append((year, month.fillna(left), day.fillna(middle)))
    if left.notna().all() and (year <= 31).all():
        orders.append((left, middle, year))
    readings = [_dates_from_fields(*order) for order in orders]

    valid = [dates for dates in readings if not dates.hasnans]
    if not valid:
        closest = min(readings, key=lambda dates: dates.isna().sum())
        raise _unreadable(given[closest.isna()][0], "date")
    if all(dates.equals(valid[0]) for dates in valid):
        return valid[0]
    best, second, *_ = sorted(valid, key=_share_of_grid, reverse=True)
    if _share_of_grid(best) > 0.5 >= _share_of_grid(second) or best.equals(second):
        return best
    row = (best != second).argmax()
    raise RowLabelError(
        f"The date {str(given[row])!r} could be {best[row]:%Y-%m-%d} or "
        f"{second[row]:%Y-%m-%d}, and the other dates do not settle it. "
        "Write the dates as YYYY-MM-DD."
    )


def _dates_from_fields(
    year: pd.Series, month: pd.Series, day: pd.Series
) -> pd.DatetimeIndex:
    """Return dates from their fields, with NaT for any that does not exist."""
    digits = (_full_years(year) * 10_000 + month * 100 + day).astype("int64")
    return pd.DatetimeIndex(
        pd.to_datetime(digits.astype(str), format="%Y%m%d", errors="coerce")
    )


def _share_of_grid(dates: pd.DatetimeIndex) -> float:
    """Return the share of an even grid of months or days that the dates fill."""
    if dates.day.nunique() == 1 or dates.is_month_end.all():
        ticks = np.unique(dates.year * 12 + dates.month)
    else:
        ticks = np.unique((dates - dates.min()).days)
    if len(ticks) == 1:
        return 1.0
    step = np.gcd.reduce(np.diff(ticks))
    return float(len(ticks) / ((ticks[-1] - ticks[0]) / step + 1))


def _time_of_day(fields: pd.DataFrame) -> np.ndarray:
    """Return each label's time of day."""
    hours = (fields["hour"] % 12 + fields["half"]).fillna(fields["hour"]).fillna(0)
    fields = fields.fillna(0)
    seconds = 3600 * hours + 60 * fields["minute"] + fields["second"]
    offsets = fields["sign"] * (3600 * fields["zone"] + 60 * fields["zone_minute"])
    # Across a change to summer time, days stay even on the wall clock, hours in UTC.
    if offsets.nunique() > 1 and seconds.nunique() > 1:
        seconds -= offsets
    return (seconds * 1e6).round().to_numpy(dtype="int64").astype("timedelta64[us]")
