"""The columns of a table that tell the time."""

import re
import warnings
from collections.abc import Collection

import pandas as pd

from bdar_sm.data.date_labels import parse_dates

_TIME_NAME = re.compile(
    r"(observation[ _]|time[ _])?(date|period)|date[ _]?time|time(stamp)?|datum"
    r"|year|quarter|qtr|month|week|day|hour|minute|(?-i:t)|obs|index",
    re.IGNORECASE,
)
# Excel's day numbers for the years 1927 to 2119, and its day zero.
_EXCEL_DAYS = (10_000, 80_000)
_EXCEL_ORIGIN = "1899-12-30"


def is_time_name(name: str) -> bool:
    """Tell whether a column's name says that it holds time."""
    return _TIME_NAME.fullmatch(name) is not None


def find_time(
    table: pd.DataFrame, series: Collection[str] = ()
) -> tuple[pd.Index | None, list[str]]:
    """Find the time of each row.

    Parameters
    ----------
    table : pandas.DataFrame
        Text cells, indexed by line number, with no empty rows.
    series : collection of str
        Columns known to hold data.

    Returns
    -------
    index : pandas.Index or None
        Dates, years or a counter, named and in the order of the rows.
    used : list of str
        The columns that label the rows, and so are not data.
    """
    names = [name for name in table.columns if name not in series]
    joined, used = _join_parts(table[names])
    found = [] if joined is None else [joined]
    unread = []
    for name in [name for name in names if name not in used]:
        cells = table[name]
        leading = name == table.columns[0] and table.shape[1] > 2
        if (index := _time(cells, leading)) is not None:
            found.append(index.rename(name or "time"))
            used.append(name)
        elif not name or is_time_name(name) or (leading and _are_labels(cells)):
            unread.append(cells)
    if not found:
        return None, _row_labels(unread)

    # Dates say more than a counter beside them, and more than a repeated year.
    index = min(found, key=lambda one: (not one.is_unique, one.dtype.kind == "i"))
    if not index.is_unique:
        repeated = index[index.duplicated()][0]
        first, second = table.index[index == repeated][:2]
        raise ValueError(
            f"Lines {first} and {second} have the same {index.name!r}, {repeated}. "
            "Keep one row for each period; a panel needs groups= in Python."
        )
    return index, used + [cells.name for cells in unread]


def _are_labels(cells: pd.Series) -> bool:
    return bool(cells.is_unique and cells.str.contains(r"[^\W\d]").all())


def _row_labels(columns: list[pd.Series]) -> list[str]:
    """Set aside labels that are not time, unless their name says they should be."""
    for cells in columns:
        problem = (
            f"{cells.iloc[0]!r} in column {cells.name!r} is not a date or a counter"
        )
        if is_time_name(cells.name) and cells.is_unique:
            raise ValueError(
                f"Line {cells.index[0]}: {problem}. Write dates like 1998Q1, 1998-01 "
                "or 1998-01-31, or remove the column to take the rows in order."
            )
        if cells.is_unique:
            warnings.warn(f"{problem}, so the rows are taken in order.", stacklevel=2)
    return [cells.name for cells in columns if cells.is_unique]


def _time(cells: pd.Series, leading: bool) -> pd.Index | None:
    named = is_time_name(cells.name)
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().mean() <= 0.5:
        return _dates(cells) if named or leading or cells.is_unique else None
    # Numbers are data unless their name, or their place and order, say otherwise.
    steps = numbers.diff().iloc[1:]
    ordered = (steps > 0).all() or (steps < 0).all()
    if not named and not (ordered and (leading or not cells.name)):
        return None
    if (dates := _dates(cells.str.removesuffix(".0"))) is not None:
        return dates
    if not (named or not cells.name or steps.abs().median() == 1):
        return None
    if numbers.isna().any():
        line = numbers.isna().idxmax()
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {cells.name!r} is not a time. "
            "Correct it or remove its row."
        )
    if (numbers % 1 != 0).any():
        return None
    if cells.name.lower() == "date" and numbers.between(*_EXCEL_DAYS).all():
        warnings.warn(
            f"Column {cells.name!r} is read as Excel's day numbers.", stacklevel=2
        )
        return pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin=_EXCEL_ORIGIN))
    return pd.Index(numbers.astype("int64"))


def _dates(cells: pd.Series) -> pd.Index | None:
    try:
        return parse_dates(cells.to_numpy())
    except ValueError as error:
        # The parser knows the label it stopped at, and the table knows its line.
        lines = (line for line, cell in cells.items() if repr(cell) in str(error))
        raise ValueError(
            f"Line {next(lines, cells.index[0])}, column {cells.name!r}: {error}"
        ) from None


def _join_parts(table: pd.DataFrame) -> tuple[pd.Index | None, list[str]]:
    """Read a year column together with a quarter, a month or a day."""
    names = {name.lower().replace("qtr", "quarter"): name for name in table.columns}
    for parts, layout in (
        (("year", "month", "day"), "{}-{}-{}"),
        (("year", "month"), "{} {}"),
        (("year", "quarter"), "{} Q{}"),
        (("year", "day"), "{}-{}"),
    ):
        if not all(part in names for part in parts):
            continue
        used = [names[part] for part in parts]
        # "1998.0" is the year 1998, and "Q1" and "M01" are the first of their kind.
        columns = [
            table[name].str.replace(r"^[QqMm](?=\d)|\.0$", "", regex=True)
            for name in used
        ]
        labels = pd.Series(
            list(map(layout.format, *columns)), table.index, name="/".join(used)
        )
        if parts == ("year", "day"):
            days = pd.to_datetime(labels, format="%Y-%j", errors="coerce")
            labels = labels.where(days.isna(), days.astype(str))
        if (index := _dates(labels)) is not None:
            return index.rename(labels.name), used
    return None, []
