"""The series in a table, whether each is a column, a row or a block of rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import option, warn
from bdar_sm.data.time.date_labels import kind_of, looks_like_date
from bdar_sm.io import long_layout, time_columns, wide_header
from bdar_sm.io.cells import is_missing, readings
from bdar_sm.io.codes import COLUMN, find_name
from bdar_sm.io.table import Table
from bdar_sm.io.time_columns import Spelling, Times

_FLAGS = re.compile(r"(^|[ _])flags?\b|^codes\b", re.IGNORECASE)


@dataclass
class Catalogue:
    """The series of a table.

    `keys` has a row for each series, with the texts by which it can be found. `cells`
    gives one series' text by its number, indexed as the `times` are. That index is the
    line, unless `lines` has one for each series. With no times, the rows are in order.
    `listed` flags the series to read if none are named; by default, all.
    """

    keys: pd.DataFrame
    cells: Callable[[int], pd.Series]
    times: Times | None
    listed: Array | None = None
    lines: Sequence[int] | None = None


def catalogue(
    table: Table, codes: Sequence[str], time: Sequence[str], spelling: Spelling
) -> Catalogue:
    """List the series among a table's cells; the user's `codes` hint at its layout."""
    frame = table.frame()
    if table.across:
        return _wide(table, frame, spelling)
    names = _distinct([table.names[i] for i in frame])
    places = dict(zip(names, frame.columns, strict=True))
    frame = frame.set_axis(names, axis=1)
    filled = frame[(frame != "").any(axis=1)]
    series = [name for code in codes if (name := find_name(code, names)) is not None]
    unread: list[pd.Series] = []
    if time:
        stated = time_columns.stated_columns(time, names)
        # Another block's rows may run on below this one's.
        filled = filled[
            (filled[[*stated, *series] if series else names] != "").any(axis=1)
        ]
        found = [time_columns.stated_time(filled, stated, spelling)]
    else:
        _refuse_blocks(filled, series)
        found, unread = time_columns.find_times(filled, series, spelling)
    labels = {name for times in found for name in times.columns}
    labels |= {cells.name for cells in unread if found or cells.is_unique}

    # Codes that are not in the header, or a column of values, point to a long table.
    pointed = len(series) < len(codes) or any(map(long_layout.is_value_name, names))
    tries = found[:1] * pointed
    if not found or found[0].is_counter or not found[0].is_unique:
        tries = [times for times in found if not times.is_unique] + tries
        if pointed and not time and all(times.is_unique for times in found):
            tries = [*time_columns.repeated_times(filled, spelling), *tries]
    for times in sorted(tries, key=lambda times: -len(times.columns)):
        others = filled.drop(columns=list(labels | {*times.columns}))
        before = names[: min(map(names.index, times.columns))]
        if names[0] in others:
            others = _with_first_filled(others)
        if long := _long(others, times, codes, series, before):
            return long

    if (
        found
        and found[0].is_counter
        and not found[0].is_unique
        and any(time_columns.is_time_name(z.name) for z in unread)
    ):
        found = []  # such as financial years beside the months' names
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
    listed = np.array([not _FLAGS.search(name) for name in order], dtype=bool)
    return Catalogue(
        _column_keys(table, data), lambda i: filled[order[i]], best, listed
    )


def _refuse_blocks(table: pd.DataFrame, series: Sequence[str]) -> None:
    """Refuse series that stand beside other dates than the first ones."""

    def holds_dates(name: str) -> bool:
        cells = [cell for cell in table[name].iloc[:30] if cell]
        named = time_columns.is_time_name(name)
        return len(set(cells)) > 2 and all(
            looks_like_date(z) and (named or not readings(z)) for z in cells
        )

    names = list(table)[:200]
    dated = [
        i for i, name in enumerate(names) if name not in series and holds_dates(name)
    ]
    last = max(
        (names.index(name) for name in series if name in names), default=len(names) - 1
    )
    for first, i in itertools.pairwise(dated):
        own, theirs = table[names[i]], table[names[dated[0]]]
        alike = kind_of(own[own != ""].iloc[0]) == kind_of(theirs[theirs != ""].iloc[0])
        if first + 1 < i < last and alike and ((own != theirs) & (own != "")).any():
            raise ValueError(
                f"The columns {names[dated[0]]!r} and {names[i]!r} hold different "
                "dates, as if each block had its own. Name the one for your series, "
                f"as with {option('time', names[i])}, or put all series beside the "
                "same dates."
            )


def _column_keys(table: Table, places: dict[str, int]) -> pd.DataFrame:
    """Return the columns' names, and what the other rows on top say of each."""
    keys = {COLUMN: list(places)}
    for row in [*table.details, *filter(None, [table.header])]:
        field = "header" if row is table.header else row.cells[0].rstrip(": ")
        texts = list(map(row.cell, places.values()))
        if table.sheet.name is not None and table.details:  # merged cells
            texts = list(pd.Series(texts).mask(lambda z: z == "").ffill().fillna(""))
        keys.setdefault(field or f"line {row.line}", texts)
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
    rows: pd.DataFrame,
    times: Times,
    codes: Sequence[str],
    series: Sequence[str],
    before: Sequence[str],
) -> Catalogue | None:
    """Return the series of a table with a row for each series and period, if any."""
    if (found := long_layout.find(rows, times, codes, series, before)) is None:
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


def _wide(table: Table, frame: pd.DataFrame, spelling: Spelling) -> Catalogue:
    """Return the series of a table with a row for each series."""
    assert table.header is not None
    frame = frame[(frame != "").any(axis=1)]
    header = wide_header.read(table.header, table.names, frame)
    frame = frame.iloc[int("divided" in header) :]
    times = _across_times(header["time"].rename("time"), table.header.line, spelling)
    described = [i for i in frame if i not in header.index]
    names = [table.names[i] or f"column{i + 1}" for i in described]
    keys = (
        frame[described].set_axis(names, axis=1).loc[:, ~pd.Index(names).duplicated()]
    )
    cells = frame[list(header.index)]
    bare = (cells == "").all(axis=1)
    if described and keys[~bare].duplicated().any() and bare.any():
        keys = keys.assign(section=keys.iloc[:, 0].where(bare).ffill().fillna(""))
    keys = _split_joined(_with_first_filled(keys[~bare] if "section" in keys else keys))
    cells = cells[~bare] if "section" in keys else cells
    if not described or keys.duplicated().any():
        keys["line"] = cells.index.astype(str)
    parts = [list(own.index) for _, own in header.groupby("part", sort=False)]
    keys = keys.loc[keys.index.repeat(len(parts))].reset_index(drop=True)
    if len(parts) > 1:
        keys["part"] = list(header["part"].unique()) * len(cells)
    known = [cell for cell in pd.unique(cells.to_numpy().ravel()) if is_missing(cell)]
    empty = np.column_stack([cells[part].isin(known).all(axis=1) for part in parts])

    def series(i: int) -> pd.Series:
        return cells.iloc[i // len(parts)][parts[i % len(parts)]]

    return Catalogue(
        keys, series, times, ~empty.ravel(), list(cells.index.repeat(len(parts)))
    )


def _across_times(labels: pd.Series, line: int, spelling: Spelling) -> Times:
    try:
        times = time_columns.read_labels(labels, spelling, sure=True)
    except ValueError as error:
        problem = str(error).partition(": ")[2].replace("its row", "its column")
        raise ValueError(f"Line {line}: {problem}") from None
    if times is None:
        raise ValueError(
            f"Cannot read the dates on line {line}. Write them alike, as in 1998-01."
        )
    return Times(times, [])


def _with_first_filled(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat a first key that is written only once for each block of rows."""
    if not rows.shape[1] or not len(rows):
        return rows
    first = rows.iloc[:, 0]
    if not first.iloc[0] or 3 * (first == "").sum() < len(first):
        return rows
    return rows.assign(**{first.name: first.where(first != "").ffill()})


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
