"""The series in a table, whether each is a column, a row or a block of rows."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bdar_sm.core.messages import warn
from bdar_sm.data.date_labels import looks_like_date
from bdar_sm.io import long_layout, time_columns
from bdar_sm.io.codes import COLUMN, find_name
from bdar_sm.io.table import Table
from bdar_sm.io.time_columns import Times


@dataclass
class Catalogue:
    """The series of a table.

    `keys` has a row for each series, with the texts by which it can be found. `cells`
    gives one series' text by its number, indexed as the `times` are. That index is the
    line, unless `lines` has one for each series. With no times, the rows are in order.
    """

    keys: pd.DataFrame
    cells: Callable[[int], pd.Series]
    times: Times | None
    lines: Sequence[int] | None = None


def catalogue(
    table: Table, codes: Sequence[str], time: Sequence[str], date_format: str | None
) -> Catalogue:
    """List the series among a table's cells; the user's `codes` hint at its layout."""
    frame = table.frame()
    if table.across:
        return _wide(table, frame, date_format)
    names = _distinct([table.names[i] for i in frame])
    places = dict(zip(names, frame.columns, strict=True))
    frame = frame.set_axis(names, axis=1)
    filled = frame[(frame != "").any(axis=1)]
    series = [name for code in codes if (name := find_name(code, names)) is not None]
    unread: list[pd.Series] = []
    if time:
        found = [time_columns.stated_time(filled, time, date_format)]
    else:
        found, unread = time_columns.find_times(filled, series, date_format)
    labels = {name for times in found for name in times.columns}
    labels |= {cells.name for cells in unread if found or cells.is_unique}

    # Codes that are not in the header, or a column of values, point to a long table.
    pointed = len(series) < len(codes) or any(map(long_layout.is_value_name, names))
    tries = found[:1] * pointed
    if not found or found[0].is_counter or not found[0].is_unique:
        tries = [times for times in found if not times.is_unique] + tries
        if pointed and not time and all(times.is_unique for times in found):
            tries = [*time_columns.repeated_times(filled, date_format), *tries]
    for times in sorted(tries, key=lambda times: -len(times.columns)):
        others = filled.drop(columns=list(labels | {*times.columns}))
        if long := _long(others, times, codes, series):
            return long

    if not found:
        time_columns.check_row_labels(unread)
        filled = _keep_gaps(frame)
    data = {name: place for name, place in places.items() if name not in labels}
    order, best = list(data), next(iter(found), None)
    if best and table.details and not time_columns.is_time_name(best.columns[0]):
        # The corner of such a header names the row of codes, and not the column.
        best = best._replace(
            by_kind={k: z.rename("time") for k, z in best.by_kind.items()}
        )
    return Catalogue(_column_keys(table, data), lambda i: filled[order[i]], best)


def _column_keys(table: Table, places: dict[str, int]) -> pd.DataFrame:
    """Return the columns' names, and what the other rows on top say of each."""
    keys = {COLUMN: list(places)}
    for row in [*table.details, *filter(None, [table.header])]:
        field = "header" if row is table.header else row.cells[0].rstrip(": ")
        keys.setdefault(
            field or f"line {row.line}", list(map(row.cell, places.values()))
        )
    return pd.DataFrame(keys, dtype=object)


def _distinct(names: list[str]) -> list[str]:
    """Number the columns that share a name or, after the first, have none."""
    counts = Counter(names)
    distinct = []
    for number, name in enumerate(names, start=1):
        if not name or name == "Unnamed: 0":
            name = f"column{number}" if number > 1 else ""
        elif counts[name] > 1:
            name = f"{name} (column {number})"
        distinct.append(name)
    return distinct


def _keep_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the empty rows of an undated table, unless they only space it out."""
    empty = (table == "").all(axis=1)
    distances = np.diff(np.flatnonzero(~empty))
    if len(distances) > 1 and distances.min() > 1:
        # Of each run of empty rows, keep one for each period that it skips.
        run = empty.groupby((~empty).cumsum()).cumsum()
        table = table[run % distances.min() == 0]
    gaps = table.index[empty[table.index]]
    if len(gaps):
        more = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
        warn(
            f"Line {gaps[0]}{more} is empty and the file has no dates, so it counts "
            "as a missing period. Remove it if no period is missing.",
            UserWarning,
        )
    return table


def _long(
    rows: pd.DataFrame, times: Times, codes: Sequence[str], series: Sequence[str]
) -> Catalogue | None:
    """Return the series of a table with a row for each series and period, if any."""
    if (found := long_layout.find(rows, times, codes, series)) is None:
        return None
    fields, values, group = found
    first = np.unique(group, return_index=True)[1]
    keys = _split_joined(rows[fields].iloc[np.repeat(first, len(values))])
    if len(values) > 1 or series:
        keys[COLUMN] = values * len(first)
    order = np.argsort(group, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    def cells(i: int) -> pd.Series:
        return rows[values[i % len(values)]].iloc[members[i // len(values)]]

    return Catalogue(keys, cells, times)


def _wide(table: Table, frame: pd.DataFrame, date_format: str | None) -> Catalogue:
    """Return the series of a table with a row for each series."""
    assert table.header is not None
    frame = frame[(frame != "").any(axis=1)]
    dated = [i for i in frame if looks_like_date(table.names[i])]
    described = [i for i in frame if i < dated[0] or (i > dated[-1] and table.names[i])]
    labels = pd.Series(
        [table.names[i] for i in dated], dated, name="time", dtype=object
    )
    times = time_columns.read_labels(labels, date_format, sure=True)
    if times is None:
        raise ValueError(
            f"Cannot read the dates on line {table.header.line}. Write them alike, as "
            "in 1998-01."
        )
    keys = frame[described].set_axis(
        [table.names[i] or f"column{i + 1}" for i in described], axis=1
    )
    keys = _split_joined(keys.loc[:, ~keys.columns.duplicated()])
    if not described or keys.duplicated().any():
        keys["line"] = frame.index.astype(str)
    cells = frame[dated]
    return Catalogue(keys, lambda i: cells.iloc[i], Times(times, []), list(frame.index))


def _split_joined(keys: pd.DataFrame) -> pd.DataFrame:
    r"""Split keys that share a cell, as under Eurostat's header "unit,geo\time"."""
    columns: dict[str, pd.Series] = {}
    for name, cells in keys.reset_index(drop=True).items():
        fields = name.partition("\\")[0].split(",")
        if len(fields) > 1 and (cells.str.count(",") == len(fields) - 1).all():
            parts = cells.str.split(",", expand=True)
            columns |= {
                field.strip(): parts[i].str.strip() for i, field in enumerate(fields)
            }
        else:
            columns[fields[0] if len(fields) == 1 else name] = cells
    return pd.DataFrame(columns, range(len(keys)), dtype=object)
