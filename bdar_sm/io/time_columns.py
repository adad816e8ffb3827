"""The columns of a table that tell the time.

The user may name them (`stated_times`). Otherwise `find_times` tries the columns whose
names make a time together, such as "year" and "quarter", and then each column alone.
Labels such as "1998Q1" show by themselves that they are times. Numbers are data, unless
their column's name, or its place and their order, say otherwise.

The labels are parsed in ``data/time``. This module adds what is particular to files:
the choice among columns, several frequencies in one column, Excel's day numbers, and
line numbers in errors. Its tables and columns hold text, indexed by line number. Its
counts and shares are rules of thumb, and were not tuned.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bdar_sm.core.messages import option
from bdar_sm.data.time import column_names, time_labels
from bdar_sm.data.time.date_labels import kind_of, parse_dates
from bdar_sm.io.request import Request, warn_of_reading
from bdar_sm.io.series_codes import find_name, quoted

#: Times by line number, for each kind of period that a column holds, such as "year" and
#: "quarter". If all its rows are of one kind, the only key is None.
TimesByKind: TypeAlias = dict[str | None, pd.Series]

# Words within a long table's column names, as in "REF_DATE", that hint at time.
_TIME_HINT = re.compile(r"date|time|period|year|jahr|zeit|ann[eé]e|a[nñ]o\b", re.I)
# Excel's day numbers for the years 1927 to 2119, and its day zero.
_EXCEL_DAYS = (10_000, 80_000)
_EXCEL_ORIGIN = "1899-12-30"


class UnreadableDateError(ValueError):
    """A column holds dates, and one of them is wrong or can be read in two ways."""


class Times(NamedTuple):
    """The time of each row, and the names of the columns that it was read from."""

    by_kind: TimesByKind
    columns: list[str]

    @property
    def is_unique(self) -> bool:
        """Whether no two rows have the same time."""
        return all(times.is_unique for times in self.by_kind.values())

    @property
    def are_integers(self) -> bool:
        """Whether the times are whole numbers, such as years or the rows' numbers."""
        return all(times.dtype.kind == "i" for times in self.by_kind.values())


def is_time_heading(name: str) -> bool:
    """Tell whether a name in a file's header says that its column holds time.

    The rule is `column_names.is_time_name`, with three differences. Files call their
    time "obs", "index" or a year in another language. A repeated name counts without
    its suffix "(column 3)". And "wave" alone is not enough, since its numbers may be
    data: `_read_if_time` looks at such a column's labels, or its place and order.
    """
    name = name.partition(" (column ")[0]
    word = name if name == "T" else name.lower()  # "t" is time, and "T" is not
    if word in ("obs", "index", *column_names.YEARS):
        return True
    return word != "wave" and column_names.is_time_name(word)


def stated_columns(names: Sequence[str], request: Request) -> list[str]:
    """Return those of a table's columns that the user named as the time."""
    found = [find_name(typed, names) for typed in request.time]
    if None in found:
        raise ValueError(
            f"{option('time')} names {request.time[found.index(None)]!r}, and the "
            f"columns are {quoted(names)}."
        )
    return list(map(str, found))


def stated_times(table: pd.DataFrame, names: list[str], request: Request) -> Times:
    """Read the columns that the user named as the time."""
    cells = table[names[0]] if len(names) == 1 else _join_columns(table, names)
    if (times := read_times(cells, request)) is None:
        raise _not_time_error(cells)
    return Times(times, names)


def find_times(
    table: pd.DataFrame, series: Collection[str], request: Request
) -> tuple[list[Times], list[pd.Series]]:
    """Find each way in which a table's columns tell the time.

    Parameters
    ----------
    table : DataFrame
        The cells, with no empty rows.
    series : collection of str
        The columns that are known to hold data.
    request : Request

    Returns
    -------
    candidates : list of Times
        The readings of the time, the best first.
    row_labels : list of Series
        The columns that seem to label the rows, and cannot be read as time.
    """
    names = [name for name in table.columns if name not in series]
    candidates, row_labels, errors = [], [], []
    joined: list[str] = []
    for parts in column_names.find_parts(names):
        cells = _join_columns(table, parts)
        try:
            times = _read_dates(cells, request._replace(date_format=None))
        except UnreadableDateError as error:
            errors.append(error)
            continue
        if times is not None:
            joined = parts
            candidates.append(Times(times, parts))
            _warn_of_financial_years(table[parts[0]], times)
            break

    for name in names:
        cells = table[name]
        # The first of the joined columns is tried alone too, since a date may be enough
        # without its hour. The later ones, such as the quarter, never are.
        if name in joined and (name != joined[0] or (cells == "").any()):
            continue
        is_first = name == table.columns[0] and table.shape[1] > 2
        if (times := _read_if_time(cells, is_first, request)) is not None:
            candidates.append(Times(times, [name]))
        elif name not in joined and (
            not name or is_time_heading(name) or (is_first and _are_names(cells))
        ):
            row_labels.append(cells)

    candidates.sort(key=_rank)
    # An error in the joined columns is forgiven only if another column has good dates.
    best = candidates[0] if candidates else None
    if errors and not (best and best.is_unique and not best.are_integers):
        raise errors[0]
    return candidates, row_labels


def _rank(times: Times) -> tuple[bool, bool, bool]:
    """Put distinct times first, dates before integers, and one column before more."""
    are_days = all(part.dtype.kind == "M" for part in times.by_kind.values())
    return not times.is_unique, times.are_integers, len(times.columns) > 1 and are_days


def _are_names(cells: pd.Series) -> bool:
    """Tell whether all cells differ and have a letter."""
    return bool(cells.is_unique and cells.str.contains(r"[^\W\d]").all())


def _join_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """Return one label for each row, from columns such as a year and a month."""
    labels = column_names.join_parts([pd.Index(table[name]) for name in names])
    return pd.Series(labels, table.index, name=labels.name)


def _warn_of_financial_years(years: pd.Series, by_kind: TimesByKind) -> None:
    """Warn if the years are in order and the months or weeks within them are not."""
    times = by_kind.get(None)
    if times is None or not times.is_unique or years.nunique() < 2:
        return
    # A financial year steps back once, from December to January: in one row of four if
    # the data are quarterly. Many more steps back mean that the rows are not sorted.
    share_back = (times.to_numpy()[1:] < times.to_numpy()[:-1]).mean()
    if years.is_monotonic_increasing and 0 < share_back <= 1 / 3:
        warn_of_reading(
            f"The rows are in the order of {years.name!r}, but not of {times.name!r}, "
            "by which they are sorted.",
            "If these are financial years, give each row its calendar year.",
        )


def repeated_times(table: pd.DataFrame, request: Request) -> Iterator[Times]:
    """Yield the columns that may hold a long table's times, whatever their names."""
    for name, cells in table.items():
        is_text = pd.to_numeric(cells.iloc[:50], errors="coerce").isna().all()
        if (is_text or _TIME_HINT.search(name)) and cells.nunique() > 2:
            try:
                times = _read_dates(cells, request)
            except UnreadableDateError:
                continue
            if times is not None:
                yield Times(times, [name])


def check_row_labels(row_labels: list[pd.Series]) -> None:
    """Warn of labels that are not times, or refuse them if their name says they are."""
    for cells in row_labels:
        if is_time_heading(cells.name) and cells.is_unique:
            raise _not_time_error(cells)
        if is_time_heading(cells.name) or cells.is_unique:
            warn_of_reading(
                f"{cells.iloc[0]!r} in column {cells.name!r} is not a date or a "
                "counter, so the rows are taken in order."
            )


def _not_time_error(cells: pd.Series) -> ValueError:
    return ValueError(
        f"Line {cells.index[0]}: {cells.iloc[0]!r} in column {cells.name!r} is not a "
        "date or a counter. Write dates like 1998Q1, 1998-01 or 1998-01-31, give "
        f"their {option('date_format')}, or remove the column to take the rows in "
        "order."
    )


# Reading one column


def _read_if_time(
    cells: pd.Series, is_first: bool, request: Request
) -> TimesByKind | None:
    """Read a column as time, if its name, its place or its labels say that it is."""
    has_time_name, is_unnamed = is_time_heading(cells.name), not cells.name
    is_likely = has_time_name or is_first or is_unnamed
    numbers = pd.to_numeric(cells if is_likely else cells.iloc[:200], errors="coerce")
    if numbers.notna().mean() <= 0.5:
        if not (is_likely or cells.is_unique):
            return None
        # The user's format is meant for the column of times, and not for any other.
        if not (has_time_name or is_first):
            request = request._replace(date_format=None)
        if has_time_name or cells.name.lower() == "wave":
            return read_times(cells, request)
        return _read_dates(cells, request)
    if not is_likely:
        return None
    steps = numbers.diff().iloc[1:]
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    may_be_dates = has_time_name or is_monotonic or (is_unnamed and numbers.is_unique)
    if may_be_dates and (times := _read_dates(cells, request)):
        return times
    if has_time_name or (is_monotonic and (is_unnamed or steps.abs().median() == 1)):
        return _read_numbers(cells, numbers, allow_fractions=has_time_name)
    return None


def read_times(cells: pd.Series, request: Request) -> TimesByKind | None:
    """Read labels that are known to be times: dates, numbers, or waves such as "w9"."""
    if (times := _read_dates(cells, request)) is not None:
        return times
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().mean() > 0.5:
        return _read_numbers(cells, numbers, allow_fractions=True)
    # Labels whose numbers start again, as W52 and W1 do, give no order.
    waves = time_labels.numbered(pd.Index(cells))
    if waves is None or time_labels.wrap_row(waves, np.zeros(len(waves))) is not None:
        return None
    return _of_one_kind(waves, cells)


def _of_one_kind(times: pd.Index, cells: pd.Series) -> TimesByKind:
    return {None: pd.Series(times.array, cells.index, name=cells.name or "time")}


def _read_numbers(
    cells: pd.Series, numbers: pd.Series, allow_fractions: bool
) -> TimesByKind | None:
    """Read times such as 17, 1998.25 or Excel's 35796; `numbers` are the cells'."""
    if numbers.isna().any():
        line = numbers.isna().idxmax()
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {cells.name!r} is not a time. "
            "Correct it or remove its row."
        )
    if not allow_fractions and (numbers % 1 != 0).any():
        return None
    if cells.name.lower() == "date" and numbers.between(*_EXCEL_DAYS).all():
        warn_of_reading(f"Column {cells.name!r} is read as Excel's day numbers.")
        days = pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin=_EXCEL_ORIGIN))
        return _of_one_kind(days.round("s"), cells)
    times = time_labels.as_time(pd.Index(numbers), sure=True)
    return None if times is None else _of_one_kind(times, cells)


def _read_dates(cells: pd.Series, request: Request) -> TimesByKind | None:
    """Read labels as dates of one kind, or else of several; None if they are not."""
    label_of_row, labels = pd.factorize(cells)
    try:
        times, problem = _parse_labels(labels, request), None
    except ValueError as error:
        times, problem = None, str(error)
    if times is not None:
        return _of_one_kind(times[label_of_row], cells)

    # Some providers list years, quarters and months in one column.
    if kinds := _mixed_kinds(labels):
        kind_of_row = np.array(kinds, dtype=object)[label_of_row]
        no_format = request._replace(date_format=None)
        parts = {
            kind: _read_dates(cells[kind_of_row == kind], no_format)
            for kind in dict.fromkeys(kinds)
        }
        if all(parts.values()):
            return {kind: part[None] for kind, part in parts.items() if part}
    if problem is None:
        return None

    # The parser's message quotes the label at which it stopped. Add that label's line.
    lines = (line for line, cell in cells.items() if repr(cell) in problem)
    message = f"Line {next(lines, cells.index[0])}, column {cells.name!r}: {problem}"
    if "could be" in problem:  # the day cannot be told from the month
        separator = next((mark for mark in ".-" if mark in labels[0]), "/")
        year = "%Y" if re.search(r"\d{4}", labels[0]) else "%y"
        example = separator.join(["%d", "%m", year])
        message += f" Or give their {option('date_format', example)}."
    raise UnreadableDateError(message)


def _parse_labels(labels: pd.Index, request: Request) -> pd.Index | None:
    """Parse distinct labels, by the user's format if there is one."""
    if request.date_format is None:
        # A year or a date that was stored as a float is written as "1998.0".
        texts = [
            text.removesuffix(".0") if text[:4].isdigit() and len(text) < 11 else text
            for text in labels
        ]
        return parse_dates(texts, request.step)
    dates = pd.to_datetime(labels, format=request.date_format, errors="coerce")
    if dates.hasnans:
        raise ValueError(
            f"{labels[dates.isna()][0]!r} does not have the "
            f"{option('date_format', request.date_format)}."
        )
    return dates


def _mixed_kinds(labels: pd.Index) -> list[str]:
    """Return each label's kind of period if there are several kinds, and else none.

    A kind that occurs once is more likely a typing error, unless it is a year's total.
    """
    kinds = []
    for label in labels:
        if (kind := kind_of(label)) is None:
            return []
        kinds.append(kind)
    counts = Counter(kinds)
    all_recur = all(count > 1 or kind == "year" for kind, count in counts.items())
    return kinds if len(counts) > 1 and all_recur else []
