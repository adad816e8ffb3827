"""The columns of a table that tell the time."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.messages import option, warn
from bdar_sm.data.time import date_parts, time_labels
from bdar_sm.data.time.date_labels import kind_of, parse_dates
from bdar_sm.data.time.periods import Step
from bdar_sm.io.codes import counted, find_name

_HINT = re.compile(r"date|time|period|year|jahr|zeit|ann[eé]e|a[nñ]o\b", re.IGNORECASE)
# Excel's day numbers for the years 1927 to 2119, and its day zero.
_EXCEL_DAYS = (10_000, 80_000)
_EXCEL_ORIGIN = "1899-12-30"


class Spelling(NamedTuple):
    """What the user stated of the times: their format, and the length of a period."""

    date_format: str | None
    step: Step | None

    @property
    def without_format(self) -> "Spelling":
        """The same for labels that the format is not meant for."""
        return Spelling(None, self.step)


class Times(NamedTuple):
    """The time of each row, as a Series by line number for each kind of period.

    The key is None if all rows have one kind. `columns` are those that were read.
    """

    by_kind: dict[str | None, pd.Series]
    columns: list[str]

    @property
    def is_unique(self) -> bool:
        """Whether no two rows have the same time."""
        return all(times.is_unique for times in self.by_kind.values())

    @property
    def is_counter(self) -> bool:
        """Whether the times are numbers, such as years or the numbers of the rows."""
        return all(times.dtype.kind == "i" for times in self.by_kind.values())


def is_time_name(name: str) -> bool:
    """Tell whether a column's name says that it holds time."""
    name = name.partition(" (column ")[0]
    name = name.lower() if name != "T" else name
    return name in ("obs", "index", *date_parts.YEARS) or (
        name != "wave" and time_labels.is_time_name(name)
    )


def stated_columns(typed: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the columns that the user named as the time."""
    for name in typed:
        if find_name(name, names) is None:
            raise ValueError(
                f"{option('time')} names {name!r}, and the columns are "
                f"{counted(names)}."
            )
    return [str(find_name(name, names)) for name in typed]


def stated_time(table: pd.DataFrame, names: Sequence[str], spelling: Spelling) -> Times:
    """Read the columns that the user named."""
    cells = table[names[0]] if len(names) == 1 else _joined(table, names)
    if (times := read_labels(cells, spelling, sure=True)) is None:
        raise _not_time(cells)
    return Times(times, list(names))


def _joined(table: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    labels = date_parts.join_parts([pd.Index(table[name]) for name in names])
    return pd.Series(labels, table.index, name=labels.name)


def find_times(
    table: pd.DataFrame, series: Collection[str], spelling: Spelling
) -> tuple[list[Times], list[pd.Series]]:
    """Return each way to tell the rows' time, the best first, and other row labels.

    `table` holds text by line number, with no empty rows. The columns in `series` are
    known to hold data.
    """
    names = [name for name in table.columns if name not in series]
    found, errors, unread = [], [], []
    for parts in date_parts.find_parts(names):
        try:
            cells = _joined(table, parts)
            if (times := _dates(cells, spelling.without_format)) is not None:
                found.append(Times(times, parts))
                _warn_if_fiscal(table[parts[0]], found[0])
                break
        except ValueError as error:
            errors.append(error)
    used = [name for times in found for name in times.columns]
    for name in names:
        cells = table[name]
        leading = name == table.columns[0] and table.shape[1] > 2
        # A date may be enough beside its hour, but a year is not beside its quarter.
        if name in used and (name != used[0] or (cells == "").any()):
            continue
        if (times := _time(cells, leading, spelling)) is not None:
            found.append(Times(times, [name]))
        elif name not in used and (
            not name or is_time_name(name) or (leading and _are_labels(cells))
        ):
            unread.append(cells)
    # Dates say more than a counter beside them, and more than a repeated year.
    found.sort(
        key=lambda z: (
            not z.is_unique,
            z.is_counter,
            len(z.columns) > 1 and _is_daily(z),
        )
    )
    if errors and not (found and found[0].is_unique and not found[0].is_counter):
        raise errors[0]
    return found, unread


def _warn_if_fiscal(years: pd.Series, times: Times) -> None:
    """Warn if the years are in order and the months or weeks within them are not."""
    own = times.by_kind.get(None)
    if own is None or not times.is_unique or years.nunique() < 2:
        return
    falls = (own.to_numpy()[1:] < own.to_numpy()[:-1]).mean()
    if years.is_monotonic_increasing and 0 < falls <= 1 / 3:
        warn(
            f"The rows are in the order of {years.name!r}, but not of {own.name!r}, by "
            "which they are sorted. If these are financial years, give each row its "
            "calendar year.",
            UserWarning,
        )


def _is_daily(times: Times) -> bool:
    return all(z.dtype.kind == "M" for z in times.by_kind.values())


def repeated_times(table: pd.DataFrame, spelling: Spelling) -> Iterator[Times]:
    """Yield the columns that may hold a long table's times, whatever their names."""
    for name, cells in table.items():
        is_text = pd.to_numeric(cells.iloc[:50], errors="coerce").isna().all()
        if (is_text or _HINT.search(name)) and cells.nunique() > 2:
            try:
                if (times := _dates(cells, spelling)) is not None:
                    yield Times(times, [name])
            except ValueError:
                continue


def _are_labels(cells: pd.Series) -> bool:
    return bool(cells.is_unique and cells.str.contains(r"[^\W\d]").all())


def _not_time(cells: pd.Series) -> ValueError:
    return ValueError(
        f"Line {cells.index[0]}: {cells.iloc[0]!r} in column {cells.name!r} is not a "
        "date or a counter. Write dates like 1998Q1, 1998-01 or 1998-01-31, give "
        f"their {option('date_format')}, or remove the column to take the rows in "
        "order."
    )


def check_row_labels(columns: list[pd.Series]) -> None:
    """Warn of labels that are not time, or refuse them if their name says they are."""
    for cells in columns:
        if is_time_name(cells.name) and cells.is_unique:
            raise _not_time(cells)
        if cells.is_unique or is_time_name(cells.name):
            warn(
                f"{cells.iloc[0]!r} in column {cells.name!r} is not a date or a "
                "counter, so the rows are taken in order.",
                UserWarning,
            )


def _time(
    cells: pd.Series, leading: bool, spelling: Spelling
) -> dict[str | None, pd.Series] | None:
    """Read a column as time, if its name, its place or its labels say that it is."""
    named = is_time_name(cells.name)
    likely = named or leading or not cells.name
    numbers = pd.to_numeric(cells if likely else cells.iloc[:200], errors="coerce")
    if numbers.notna().mean() <= 0.5:
        if not (likely or cells.is_unique):
            return None
        sure = named or cells.name.lower() == "wave"
        stated = spelling if named or leading else spelling.without_format
        return read_labels(cells, stated, sure)
    if not likely:
        return None
    # Numbers are data unless their name, or their place and order, say otherwise.
    steps = numbers.diff().iloc[1:]
    ordered = (steps > 0).all() or (steps < 0).all()
    if (named or ordered or (not cells.name and numbers.is_unique)) and (
        times := _dates(cells, spelling)
    ):
        return times
    if named or (ordered and (not cells.name or steps.abs().median() == 1)):
        return _numbered(cells, numbers, named)
    return None


def read_labels(
    cells: pd.Series, spelling: Spelling, sure: bool
) -> dict[str | None, pd.Series] | None:
    """Read text as dates; if it is `sure` to be time, as numbers or waves too."""
    if (times := _dates(cells, spelling)) is not None or not sure:
        return times
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().mean() > 0.5:
        return _numbered(cells, numbers, True)
    waves = time_labels.numbered(pd.Index(cells))
    if waves is None or time_labels.wrap_row(waves, np.zeros(len(waves))) is not None:
        return None
    return _one_kind(waves, cells)


def _one_kind(times: pd.Index, cells: pd.Series) -> dict[str | None, pd.Series]:
    return {None: pd.Series(times.array, cells.index, name=cells.name or "time")}


def _numbered(
    cells: pd.Series, numbers: pd.Series, named: bool
) -> dict[str | None, pd.Series] | None:
    if numbers.isna().any():
        line = numbers.isna().idxmax()
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {cells.name!r} is not a time. "
            "Correct it or remove its row."
        )
    if not named and (numbers % 1 != 0).any():
        return None
    if cells.name.lower() == "date" and numbers.between(*_EXCEL_DAYS).all():
        warn(f"Column {cells.name!r} is read as Excel's day numbers.", UserWarning)
        days = pd.DatetimeIndex(pd.to_datetime(numbers, unit="D", origin=_EXCEL_ORIGIN))
        return _one_kind(days.round("s"), cells)
    times = time_labels.as_time(pd.Index(numbers), sure=True)
    return None if times is None else _one_kind(times, cells)


def _dates(cells: pd.Series, spelling: Spelling) -> dict[str | None, pd.Series] | None:
    """Read labels as dates of one kind, or else of several."""
    place, labels = pd.factorize(cells)
    try:
        if (times := _parsed(labels, spelling)) is not None:
            return _one_kind(times[place], cells)
        problem = None
    except ValueError as error:
        problem = error
    kinds = _kinds(labels)
    if kinds is not None:
        parts = {kind: cells[kinds[place] == kind] for kind in dict.fromkeys(kinds)}
        read = {
            kind: _dates(part, spelling.without_format) for kind, part in parts.items()
        }
        if all(read.values()):
            return {kind: times[None] for kind, times in read.items() if times}
    if problem is None:
        return None
    # The parser knows the label it stopped at, and the table knows its line.
    lines = (line for line, cell in cells.items() if repr(cell) in str(problem))
    mark = next((z for z in ".-" if z in labels[0]), "/")
    layout = mark.join(["%d", "%m", "%Y" if re.search(r"\d{4}", labels[0]) else "%y"])
    hint = f" Or give their {option('date_format', layout)}." * (
        "could be" in str(problem)
    )
    raise ValueError(
        f"Line {next(lines, cells.index[0])}, column {cells.name!r}: {problem}{hint}"
    )


def _parsed(labels: pd.Index, spelling: Spelling) -> pd.Index | None:
    if (date_format := spelling.date_format) is None:
        return parse_dates(
            [
                label.removesuffix(".0")
                if label[:4].isdigit() and len(label) < 11
                else label
                for label in labels
            ],
            spelling.step,
        )
    dates = pd.to_datetime(labels, format=date_format, errors="coerce")
    if dates.hasnans:
        raise ValueError(
            f"{labels[dates.isna()][0]!r} does not have the "
            f"{option('date_format', date_format)}."
        )
    return dates


def _kinds(labels: pd.Index) -> np.ndarray | None:
    """Return each label's kind of period, if several kinds each occur repeatedly."""
    kinds = []
    for label in labels:
        if (kind := kind_of(label)) is None:
            return None
        kinds.append(kind)
    counts = pd.Series(kinds).value_counts()
    return (
        np.array(kinds, dtype=object)
        if len(counts) > 1 and counts.drop("year", errors="ignore").min() > 1
        else None
    )
