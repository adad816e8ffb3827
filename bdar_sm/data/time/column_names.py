"""The names of columns that hold time, and times that are given in several columns.

Every rule that takes a column or an index level for time because of its name is here.
`is_time_name` knows the names of a whole time, such as "date". `find_parts` knows those
of its parts, such as "year" and "week", and `join_parts` makes one label of such parts.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from bdar_sm.core.messages import listing

# A capital T is not among these: it often names something else, such as a temperature.
_TIME_NAME = re.compile(
    r"(observation[ _]|time[ _])?(date|period)|date[ _]?time|time(stamp)?|datum"
    r"|year|quarter|qtr|month|week|day|hour|minute|(?-i:t)|wave",
    re.IGNORECASE,
)
# Numbers with these names start again, in each year or on each day.
_CYCLES = ("quarter", "month", "week", "day", "hour")
YEARS = ("year", "yr", "jahr", "année", "annee", "año", "anno", "rok", "år")
# The names of each part of a time, in lower case. The first that a table has is used.
_PART_NAMES = {
    "year": YEARS,
    "fiscal": ("fiscal_year", "fiscal year", "financial year", "financial_year", "fy"),
    "half": ("half", "semester", "halfyear"),
    "quarter": ("quarter", "qtr", "quartal", "trimestre"),
    "month": ("month", "mon", "monat", "mois", "mes"),
    "week": ("week", "wk", "epiweek", "woche"),
    "period": ("period",),
    "day": ("day", "tag", "jour"),
    "date": ("date", "datum", "day"),
    "time": ("time", "uhrzeit", "zeit"),
    "hour": ("hour", "hr", "stunde"),
    "minute": ("minute", "min"),
}
# The parts that go together, the most detailed first, and how they make one label.
_LAYOUTS = {
    ("year", "month", "day", "hour", "minute"): "{}-{}-{} {}:{:0>2}",
    ("year", "month", "day", "hour"): "{}-{}-{} {}:00",
    ("year", "month", "day", "time"): "{}-{}-{} {}",
    ("year", "month", "day"): "{}-{}-{}",
    ("date", "hour", "minute"): "{} {}:{:0>2}",
    ("date", "time"): "{} {}",
    ("date", "hour"): "{} {}:00",
    ("year", "week"): "{}-W{:0>2}",
    ("year", "month"): "{} {}",
    ("year", "quarter"): "{} Q{}",
    ("fiscal", "quarter"): "{} Q{}",
    ("year", "half"): "{} H{}",
    ("year", "period"): "{} {}",
    ("year", "day"): "{}-{:0>3}",
}


def is_time_name(name: Hashable) -> bool:
    """Say whether the name of a column or an index level says that it holds time."""
    return _TIME_NAME.fullmatch(str(name)) is not None


def is_cycle_name(name: Hashable, minutes: bool = False) -> bool:
    """Say whether numbers of this name start again each year or day, as months do.

    The name "minute" counts only with `minutes`.
    """
    word = str(name).lower()
    return word in _CYCLES or (minutes and word == "minute")


def is_year_and_cycle(first: Hashable, second: Hashable) -> bool:
    """Say whether two index levels are named as one time, such as (year, quarter)."""
    return str(first).lower() == "year" and is_cycle_name(second)


def find_parts(names: Iterable[Any]) -> list[list[Any]]:
    """Return each set of these columns whose names make a time, the finest first."""
    return [columns for _, columns in _layouts(names)]


def _layouts(names: Iterable[Any]) -> list[tuple[tuple[str, ...], list[Any]]]:
    """Return the parts and the column names of each layout that some columns fill."""
    by_word = {str(name).strip().lower(): name for name in names}
    found = {
        part: by_word[word]
        for part, spellings in _PART_NAMES.items()
        for word in spellings[::-1]
        if word in by_word
    }
    return [
        (parts, [found[part] for part in parts])
        for parts in _LAYOUTS
        if all(part in found for part in parts)
    ]


def join_parts(columns: Sequence[pd.Index]) -> pd.Index:
    """Join columns such as a year and a quarter into text labels such as "1998 Q1".

    `date_labels.parse_dates` reads those. The result is named "year/quarter", say.
    """
    by_name = {column.name: column for column in columns}
    layouts = [
        (parts, names)
        for parts, names in _layouts(by_name)
        if len(names) == len(columns)
    ]
    if not layouts:
        raise ValueError(
            f"Cannot make one time of the columns {listing(by_name)}. Name them year "
            "with half, quarter, month, week or period; year, month and day; or date "
            "with time or hour."
        )
    parts, names = layouts[0]
    texts = {
        part: _text(by_name[name], part)
        for part, name in zip(parts, names, strict=True)
    }
    if parts == ("year", "month"):  # or months 1 to 4 alone would be read as quarters
        texts["month"] = texts["month"].str.replace(r"^(?=\d)", "M", regex=True)
    if "year" in texts and texts["year"][0]:
        # A printed table may give each year on its first row only.
        texts["year"] = pd.Index(
            pd.Series(texts["year"]).where(texts["year"] != "").ffill()
        )
    if parts[1] == "quarter":  # the financial year "FY 1998/99" becomes 1998
        texts[parts[0]] = texts[parts[0]].str.replace(
            r"(?i)^fy ?|[-/]\d+$", "", regex=True
        )
    if "period" in texts:
        texts["period"] = _subperiods(texts["period"])
    labels = pd.Index(list(map(_LAYOUTS[parts].format, *texts.values())), dtype=object)
    return labels.str.strip().rename("/".join(map(str, names)))


def _text(column: pd.Index, part: str) -> pd.Index:
    """Return one part of each time as text, without a prefix or trailing zeros."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    text = pd.Index([str(value) for value in values], dtype=object)
    # "1998.0" is the year 1998, and "Q1" and "M01" are the first of their kind.
    text = text.str.replace(r"\.0$| 00:00:00$", "", regex=True)
    if part != "period":
        text = text.str.replace(r"(?i)^(?:[qmwhs]|week ?)(?=\d)", "", regex=True)
    if part == "hour":
        text = text.str.replace(r":00(?::00)?$", "", regex=True)
    return text[codes]


def _subperiods(text: pd.Index) -> pd.Index:
    """Return a column "period" as half-years, quarters or months within a year.

    Plain numbers are told apart by the largest. The codes of annual averages, such as
    the US Bureau of Labor Statistics' M13, become blank, which leaves the year alone.
    """
    if text.str.fullmatch(r"\d+").all():
        mark = {2: "H", 4: "Q", 12: "M"}.get(int(text.astype(int).max()), "period ")
        return mark + text
    return text.str.replace(r"(?i)^(?:m13|q05|s03|a01|annual)$", "", regex=True)
