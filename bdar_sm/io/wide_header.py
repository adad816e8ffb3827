"""A header whose dates run across, above a row for each series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bdar_sm.data.time.date_labels import kind_of, looks_like_date
from bdar_sm.io.cells import is_missing, is_value, readings
from bdar_sm.io.rows import Row
from bdar_sm.io.time_columns import is_time_name

# A note on a period, such as "provisional" or "forecast".
_NOTE = re.compile(
    r"(?: ?\(\w{1,4}\.?\)| ?\*+|[¹²³⁴⁵]\)?|(?<=\d) ?[pefr])$", re.IGNORECASE
)
_ROMAN = {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}


def _bare(label: str) -> str:
    bare = _NOTE.sub("", label)
    return bare if bare != label and looks_like_date(bare) else label


def dates_in(row: Row) -> list[str]:
    """Return the row's distinct dates, if they are in order as a header's would be."""
    filled = [cell for cell in row.cells if cell]
    probe = [*filled[-6:], *filled[len(filled) // 2 :][:1]]
    if len(filled) < 2 or sum(looks_like_date(_bare(z)) for z in probe) < 2:
        return []
    labels = list(map(_bare, filled))
    places = [i for i, label in enumerate(labels) if looks_like_date(label)]
    dates = list(dict.fromkeys(labels[i] for i in places))
    between, after = (
        places[-1] - places[0] + 1 - len(places),
        len(labels) - 1 - places[-1],
    )
    if len(dates) < 2 or 2 * between > len(dates) or after > 3:
        return []
    if not all(label.isdecimal() and len(label) == 4 for label in dates):
        return dates if len(dates) > 2 or len(places) == 2 else []
    # Measurements may look like years, but they do not rise or fall so evenly.
    steps = np.diff(list(map(int, dates)))
    ordered = (steps > 0).all() or (steps < 0).all()
    even = np.isin(np.abs(steps), [1, 2, 5, 10] if len(steps) > 1 else [1])
    return (
        dates
        if ordered and (even.all() or (len(steps) > 4 and even.mean() > 0.6))
        else []
    )


def find(rows: Sequence[Row]) -> Row | None:
    """Return the header, if the dates run across it."""
    for i, row in enumerate(rows[:50]):
        below = [z for z in rows[i + 1 : i + 41] if z.filled > 1]
        if below and (dates := dates_in(row)) and _heads(row, dates, rows[:i], below):
            return row
    return None


def _heads(
    row: Row, dates: list[str], above: Sequence[Row], below: Sequence[Row]
) -> bool:
    """Tell a header of dates from a row of data or of details that holds some."""
    corner, start = row.cells[0], list(map(_bare, row.cells)).index(dates[0])
    if 2 * sum(bool(dates_in(z)) for z in below) > max(len(below), 2):
        return False
    dated = 2 * sum(looks_like_date(z.cells[0]) for z in below) >= len(below)
    numbered = 2 * sum(is_value(z.cells[0]) for z in below) >= len(below)
    if numbered and (is_time_name(corner) or is_value(corner)):
        return False  # the series are named by years
    if len(dates) > 5:
        return not (dated and kind_of(dates[0]) == "date")
    if dated or (numbered and start == 1 and (not corner or len(dates) == 2)):
        return False
    # So few dates must top the table, with values right below them.
    first = next((z for z in below if z.cells[0]), below[0]).cell(start)
    topmost = all(z.filled < row.filled for z in above)
    return topmost and (len(dates) > 2 or is_value(first) or is_missing(first))


def read(header: Row, names: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Return the "time" and any "part" of each column of values, by column number.

    A second row may divide each date: into quarters or months, or into parts such as
    men and women. `frame` holds the rows below the header.
    """
    dated = [i for i in frame if looks_like_date(_bare(names[i]))]
    inside = [
        i
        for i in frame
        if dated[0] <= i <= dated[-1]
        or (i > dated[-1] and not any(names[dated[-1] + 1 : i + 1]))
    ]
    beside = [
        i
        for i in (dated[0] - 1, inside[-1] + 1)
        if i in frame and len(re.findall(r"\d", names[i])) > 2 and len(names[i]) < 9
    ]
    if odd := [names[i] for i in [*inside, *beside] if names[i] and i not in dated]:
        raise ValueError(
            f"Line {header.line}: {odd[0]!r} is not a date, as the labels beside it "
            f"are. Write it like {names[dated[0]]}, or remove its column."
        )
    labels = pd.Series([_bare(names[i]) or None for i in inside], inside, dtype=object)
    times = pd.DataFrame({"time": labels.ffill(), "part": ""}, dtype=object)
    if times["time"].is_unique:
        return times
    second = frame.iloc[0][inside]
    if all(cell and not is_missing(cell) and not readings(cell) for cell in second):
        joined = times["time"] + " " + second.map(lambda z: _ROMAN.get(z, z))
        if all(kind_of(label) not in (None, "year") for label in joined):
            return times.assign(time=joined, divided=True)
        if not (times := times.assign(part=second, divided=True)).duplicated().any():
            return times
    twice = times.index[times["time"].duplicated()][0]
    raise ValueError(
        f"Column {twice + 1} holds values, and line {header.line} gives it no date of "
        f"its own after {times['time'][twice]!r}. Give each column its own date, or "
        "remove it."
    )
