"""Time that is given in several columns, such as a year and a week."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from bdar_sm.core.messages import listing

YEARS = ("year", "yr", "jahr", "année", "annee", "año", "anno", "rok", "år")
# What each part is called, in lower case.
_NAMES = {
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


def find_parts(names: Iterable[Any]) -> list[list[Any]]:
    """Return each set of these columns whose names make a time, the finest first."""
    return [columns for _, columns in _layouts(list(names))]


def _layouts(names: list[Any]) -> list[tuple[tuple[str, ...], list[Any]]]:
    words = {str(name).strip().lower(): name for name in names}
    found = {
        part: words[word]
        for part, own in _NAMES.items()
        for word in own[::-1]
        if word in words
    }
    return [
        (parts, [found[part] for part in parts])
        for parts in _LAYOUTS
        if all(part in found for part in parts)
    ]


def join_parts(columns: Sequence[pd.Index]) -> pd.Index:
    """Return one text label a row, named after all of the columns."""
    by_name = {column.name: column for column in columns}
    layouts = [z for z in _layouts(list(by_name)) if len(z[1]) == len(columns)]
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
    if (
        "year" in texts and texts["year"][0]
    ):  # it may stand only on each year's first row
        texts["year"] = pd.Index(
            pd.Series(texts["year"]).where(texts["year"] != "").ffill()
        )
    if parts[1] == "quarter":  # a financial year is labelled by its first
        texts[parts[0]] = texts[parts[0]].str.replace(
            r"(?i)^fy ?|[-/]\d+$", "", regex=True
        )
    if "period" in texts:
        texts["period"] = _subperiods(texts["period"])
    labels = pd.Index(list(map(_LAYOUTS[parts].format, *texts.values())), dtype=object)
    return labels.str.strip().rename("/".join(map(str, names)))


def _text(column: pd.Index, part: str) -> pd.Index:
    place, values = pd.factorize(column, use_na_sentinel=False)
    text = pd.Index([str(value) for value in values], dtype=object)
    # "1998.0" is the year 1998, and "Q1" and "M01" are the first of their kind.
    text = text.str.replace(r"\.0$| 00:00:00$", "", regex=True)
    if part != "period":
        text = text.str.replace(r"(?i)^(?:[qmwhs]|week ?)(?=\d)", "", regex=True)
    if part == "hour":
        text = text.str.replace(r":00(?::00)?$", "", regex=True)
    return text[place]


def _subperiods(text: pd.Index) -> pd.Index:
    """Spell periods within a year; the US Bureau of Labor Statistics' M13 is a year."""
    if text.str.fullmatch(r"\d+").all():
        mark = {2: "H", 4: "Q", 12: "M"}.get(int(text.astype(int).max()), "period ")
        return mark + text
    return text.str.replace(r"(?i)^(?:m13|q05|s03|a01|annual)$", "", regex=True)
