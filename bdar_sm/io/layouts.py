"""The series in a table, whether each is a column, a row or a block of rows.

`list_series` recognises three layouts, and gives the same `Catalogue` for each, so that
the later steps need not know which it was. These tables hold the same two series::

    columns             wide                long
    year,DE,FR          geo,2019,2020       geo,year,value
    2019,3.0,8.4        DE,3.0,3.7          DE,2019,3.0
    2020,3.7,8.0        FR,8.4,8.0          DE,2020,3.7
                                            FR,2019,8.4
                                            FR,2020,8.0

Another layout needs a function that returns a `Catalogue`, and a branch in
`list_series`. The counts and shares by which layouts are told apart are rules of thumb,
and were not tuned. ``tests/io`` holds the files that they must get right.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import option
from bdar_sm.data.time.date_labels import kind_of, looks_like_date
from bdar_sm.io import time_columns
from bdar_sm.io.cells import is_flag, is_missing, number_readings
from bdar_sm.io.request import Request, warn_of_reading
from bdar_sm.io.series_codes import COLUMN_KEY, HEADER_KEY, find_name, has_code
from bdar_sm.io.sheet_tables import SheetTable, without_period_flag
from bdar_sm.io.time_columns import Times, is_time_heading

# Columns of flags or codes, which are read as series only if the user names them.
_FLAGS_NAME = re.compile(r"(^|[ _])flags?\b|^codes\b", re.I)
# What providers call a long table's one column of values.
_VALUE_NAME = re.compile(r"(obs(ervation)?[ _]?)?values?|wert|valeur|valor", re.I)
# Columns that describe single observations, and so do not tell series apart.
_NOTE_NAME = re.compile(
    r"flag|obs.*status|^status$|\bnotes?\b|footnote|comment|conf(_|identiality)|updated?\b"
    r"|decimals|pre_break|^label$|^time (period|code)$|^observation value$|_q$",
    re.I,
)
# Columns whose numbers are codes, and not measurements.
_IDENTIFIER_NAME = re.compile(
    r"(.*[ _.])?(id|code|no|nr|key|fips)|unit|firm|station|site"
    r"|base(_per)?|unit_mult|scale",
    re.I,
)
_ROMAN_QUARTERS = {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}


class Catalogue(NamedTuple):
    """The series of a table, numbered from 0.

    Attributes
    ----------
    keys : DataFrame
        A row for each series, with the texts by which it can be found.
    cells : callable
        Gives the text of the series with some number. Its index is that of `times`:
        the line number, or in the wide layout the column number.
    times : Times or None
        None if the table tells no time, so that its rows count in order.
    is_default : array of bool, optional
        Flags the series to read if the user names none. Without it, all are read.
    lines : sequence of int, optional
        In the wide layout, the line of each series.
    """

    keys: pd.DataFrame
    cells: Callable[[int], pd.Series]
    times: Times | None
    is_default: Array | None = None
    lines: Sequence[int] = ()


def list_series(table: SheetTable, request: Request) -> Catalogue:
    """Recognise a table's layout and its times, and list its series."""
    frame = table.frame()
    if table.wide_header:
        return _wide_layout(table, _without_empty_rows(frame), request)
    names = _unique_names([table.names[i] for i in frame])
    positions = dict(zip(names, frame.columns, strict=True))
    frame = frame.set_axis(names, axis=1)
    rows = _without_empty_rows(frame)
    matches = (find_name(code, names) for code in request.codes)
    requested = [name for name in matches if name is not None]

    row_labels: list[pd.Series] = []
    if request.time:
        stated = time_columns.stated_columns(names, request)
        if requested:  # a block of other series beside these may have more rows
            rows = rows[(rows[[*stated, *requested]] != "").any(axis=1)]
        candidates = [time_columns.stated_times(rows, stated, request)]
    else:
        _refuse_several_blocks(rows, requested)
        candidates, row_labels = time_columns.find_times(rows, requested, request)
    not_data = {name for times in candidates for name in times.columns}
    not_data |= {cells.name for cells in row_labels if candidates or cells.is_unique}

    for times in _long_layout_times(rows, candidates, requested, request):
        if catalogue := _long_layout(rows, times, not_data, requested, request):
            return catalogue

    best = candidates[0] if candidates else None
    # Repeated years are not the time if they stand beside an unread part of it, as
    # financial years do beside the names of months.
    has_unread_time = any(is_time_heading(cells.name) for cells in row_labels)
    if best is None or (best.are_integers and not best.is_unique and has_unread_time):
        time_columns.check_row_labels(row_labels)
        best, rows = None, _with_gaps_only(frame)
    series = {name: i for name, i in positions.items() if name not in not_data}
    return _column_layout(table, rows, series, best)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[(frame != "").any(axis=1)]


def _unique_names(names: list[str]) -> list[str]:
    """Number the columns that share a name or, after the first, have none."""
    counts, unique = Counter(names), []
    for number, name in enumerate(names, start=1):
        if not name or name == "Unnamed: 0":  # as pandas writes an index back
            name = f"column{number}" if number > 1 else ""
        elif counts[name] > 1:
            name = f"{name} (column {number})"
        unique.append(name)
    return unique


def _fill_first_key(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat a first key that is written only once for each block of rows."""
    if rows.empty:
        return rows
    first = rows.iloc[:, 0]
    if not first.iloc[0] or 3 * (first == "").sum() < len(first):
        return rows
    return rows.assign(**{first.name: _fill_forward(first)})


def _fill_forward(texts: pd.Series) -> pd.Series:
    """Give each empty text the last one before it that is not empty."""
    return texts.where(texts != "").ffill().fillna("")


def _split_joined_keys(keys: pd.DataFrame) -> pd.DataFrame:
    r"""Split keys that share a cell, as under Eurostat's header "unit,geo\time"."""
    columns: dict[str, pd.Series] = {}
    for name, cells in keys.reset_index(drop=True).items():
        names = name.partition("\\")[0].split(",")
        if len(names) > 1 and (cells.str.count(",") == len(names) - 1).all():
            parts = cells.str.split(",", expand=True)
            columns |= {
                key.strip(): parts[i].str.strip() for i, key in enumerate(names)
            }
        else:
            columns[names[0] if len(names) == 1 else name] = cells
    return pd.DataFrame(columns, range(len(keys)), dtype=object)


# A column for each series


def _column_layout(
    table: SheetTable, rows: pd.DataFrame, series: dict[str, int], times: Times | None
) -> Catalogue:
    """List the series of a table that has a column for each.

    `series` gives their names and column numbers. Each row of details above the data
    gives a further key, so here "DE" and "Germany" find the same series::

        Title,Germany,France
        year,DE,FR
        2019,3.0,8.4
        2020,3.7,8.0
    """
    names, details = list(series), table.details
    keys = {COLUMN_KEY: names}
    for row in [*details, table.header] if table.header else details:
        key = HEADER_KEY if row is table.header else row.cells[0].rstrip(": ")
        texts = list(map(row.cell, series.values()))
        if table.sheet.name is not None and details:
            # A workbook's merged cell has its text only in its first column.
            texts = list(_fill_forward(pd.Series(texts)))
        keys.setdefault(key or f"line {row.line}", texts)
    if times and details and not is_time_heading(times.columns[0]):
        # The first cell of such a header, like "CDID", names its row and not the times.
        by_kind = {kind: part.rename("time") for kind, part in times.by_kind.items()}
        times = Times(by_kind, times.columns)
    is_default = np.array([not _FLAGS_NAME.search(name) for name in names], dtype=bool)
    return Catalogue(
        pd.DataFrame(keys, dtype=object), lambda i: rows[names[i]], times, is_default
    )


def _refuse_several_blocks(rows: pd.DataFrame, requested: Sequence[str]) -> None:
    """Refuse series that stand beside other dates than those of the first column.

    The values of "DE" would otherwise get the years of "FR"::

        year,FR,year,DE
        2000,8.6,2010,7.0
        2001,7.8,2011,5.8
        2002,7.9,2012,5.4
    """

    def holds_dates(name: str) -> bool:
        cells = [cell for cell in rows[name].iloc[:30] if cell]
        return len(set(cells)) > 2 and all(
            looks_like_date(cell)
            and (is_time_heading(name) or not number_readings(cell))
            for cell in cells
        )

    def first_kind(cells: pd.Series) -> str | None:
        return kind_of(cells[cells != ""].iloc[0])

    names = list(rows)[:200]
    dated = [
        i for i, name in enumerate(names) if name not in requested and holds_dates(name)
    ]
    wanted = [i for i, name in enumerate(names) if name in requested]
    last_series = max(wanted, default=len(names) - 1)
    for previous, i in itertools.pairwise(dated):
        first, later = rows[names[dated[0]]], rows[names[i]]
        starts_block = previous + 1 < i < last_series
        differs = ((later != first) & (later != "")).any()
        if starts_block and differs and first_kind(later) == first_kind(first):
            raise ValueError(
                f"The columns {first.name!r} and {later.name!r} hold different "
                "dates, as if each block had its own. Name the one for your series, "
                f"as with {option('time', later.name)}, or put all series beside the "
                "same dates."
            )


def _with_gaps_only(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep an undated table's empty rows as gaps, unless they only space it out."""
    is_empty = (frame == "").all(axis=1)
    distances = np.diff(np.flatnonzero(~is_empty))
    if len(distances) > 1 and (spacing := distances.min()) > 1:
        # Of each run of empty rows, keep one for each period that it skips.
        place_in_run = is_empty.groupby((~is_empty).cumsum()).cumsum()
        frame = frame[place_in_run % spacing == 0]
    if len(gaps := frame.index[is_empty[frame.index]]):
        more = f" (and {len(gaps) - 1} more)" if len(gaps) > 1 else ""
        warn_of_reading(
            f"Line {gaps[0]}{more} is empty and the file has no dates, so it counts "
            "as a missing period.",
            "Remove it if no period is missing.",
        )
    return frame


# A row for each series and period


def _long_layout_times(
    rows: pd.DataFrame, candidates: list[Times], requested: list[str], request: Request
) -> list[Times]:
    """Return the readings of the time with which the table may be a long one."""
    # Codes that are not in the header, or a column named "value", hint at a long table.
    is_hinted = len(requested) < len(request.codes) or any(
        map(_VALUE_NAME.fullmatch, rows)
    )
    to_try = candidates[:1] if is_hinted else []
    # Without distinct dates, times that repeat are the sign of one. Distinct integers
    # may be only the rows' numbers.
    if not candidates or candidates[0].are_integers or not candidates[0].is_unique:
        repeated = [times for times in candidates if not times.is_unique]
        if is_hinted and not request.time and not repeated:
            repeated = list(time_columns.repeated_times(rows, request))
        to_try = repeated + to_try
    return sorted(to_try, key=lambda times: -len(times.columns))


def _long_layout(
    rows: pd.DataFrame,
    times: Times,
    not_data: set[str],
    requested: list[str],
    request: Request,
) -> Catalogue | None:
    """List the series of a table with a row for each series and period, if it is one.

    The rows that share their keys make one group. Providers write one column of values,
    and a panel has several. Then each column gives a series for each group::

        geo,year,value,flag         firm,year,sales,rating
        DE,2019,3.0,                7,2019,120,BB
        DE,2020,3.7,b               7,2020,135,BBB
        FR,2019,8.4,                8,2019,64,B

    The columns in `not_data` hold times or row labels, and the user has named those in
    `requested` as series.
    """
    names = list(rows)
    before_time = names[: min(map(names.index, times.columns))]
    rows = rows.drop(columns=list(not_data | {*times.columns}))
    if names[0] in rows:
        rows = _fill_first_key(rows)
    value_names = filter(_VALUE_NAME.fullmatch, rows)
    value_column = [name for name in value_names if (rows[name] != "").any()][:1]
    known_values = [*value_column, *requested]
    undecided = [
        name
        for name in rows
        if name not in known_values and not _NOTE_NAME.search(name)
    ]
    key_codes = [code for code in request.codes if find_name(code, list(rows)) is None]

    time_ids = _time_ids(times, rows.index)
    keys, groups = _find_keys(
        rows[undecided], time_ids, key_codes, before_time, bool(value_column)
    )
    others = [name for name in rows if name not in keys]
    eligible = known_values if value_column else [*requested, *undecided]
    values = [name for name in others if name in eligible] or others

    if repeats := _count_repeats(np.zeros_like(groups), time_ids):
        # The keys must explain half of the repeated times. And a few repeated times are
        # a slip in a table of columns, even if those rows differ in some label.
        is_explained = 2 * _count_repeats(groups, time_ids) <= repeats
        is_long = is_explained and (bool(value_column) or 5 * repeats >= len(rows))
    else:
        is_long = _holds_a_code(rows[keys], key_codes)
    if not (keys and values and is_long):
        return None

    first_rows = np.unique(groups, return_index=True)[1]
    series_keys = _split_joined_keys(rows[keys].iloc[first_rows.repeat(len(values))])
    if len(values) > 1 or requested:
        series_keys[COLUMN_KEY] = values * len(first_rows)
    members = rows.groupby(groups).indices  # the positions of each group's rows

    def cells(series: int) -> pd.Series:
        group, column = divmod(series, len(values))
        return rows[values[column]].iloc[members[group]]

    return Catalogue(series_keys, cells, times)


def _find_keys(
    rows: pd.DataFrame,
    time_ids: Array,
    codes: list[str],
    before_time: list[str],
    has_value_column: bool,
) -> tuple[list[str], Array]:
    """Choose the columns that tell the series of a long table apart.

    A series has each time once. So the search is greedy: all rows start in one group,
    and a column becomes a key if splitting the groups by it leaves fewer repeated
    times. The columns that hold the user's `codes` are tried first, and then those that
    hold text or stand before the time.

    Returns
    -------
    keys : list of str
        The chosen columns, in the file's order.
    groups : ndarray of int, shape (rows,)
        The same number, counted from 0, for all rows that have the same keys.
    """
    text = [name for name in rows if not _is_numeric(rows[name])]
    coded = [name for name in text if _holds_a_code(rows[[name]], codes)]
    likely = {*text, *before_time}
    groups, keys = np.zeros(len(rows), dtype=np.int64), []
    all_repeats = repeats = _count_repeats(groups, time_ids)
    for name in sorted(rows, key=lambda name: (name not in coded, name not in likely)):
        finer = pd.factorize(groups * len(rows) + pd.factorize(rows[name])[0])[0]
        finer_repeats = _count_repeats(finer, time_ids)
        # The last twentieth of the repeats may be slips, which any column would split.
        separates = finer_repeats < repeats and 20 * repeats > all_repeats
        if name in text or _IDENTIFIER_NAME.fullmatch(name):
            is_key = (
                separates
                # Even if no times repeat, two units or bases must not make one series.
                or (has_value_column and (repeats > 0 or not _holds_flags(rows[name])))
                # It only describes the groups, as a country's name does its code.
                or finer.max() == groups.max()
                or (name in coded[:1] and not all_repeats)
            )
        else:
            # Measurements separate the rows too, but into groups of one or two.
            is_enough = name == rows.columns[0] and not finer_repeats
            may_be_key = has_value_column or name in before_time or is_enough
            is_key = may_be_key and separates and 2 * finer.max() < len(rows)
        if is_key:
            groups, repeats = finer, finer_repeats
            keys.append(name)
    return [name for name in rows if name in keys], groups


def _time_ids(times: Times, lines: pd.Index) -> Array:
    """Give each line the number, from 0, of its time among those of all kinds."""
    ids = pd.Series(0, lines)
    for i, part in enumerate(times.by_kind.values()):
        ids.loc[part.index] = pd.factorize(part)[0] + i * len(lines)
    return np.asarray(pd.factorize(ids)[0])


def _count_repeats(groups: Array, time_ids: Array) -> int:
    """Count the rows whose time has occurred before in their group."""
    return len(groups) - len(np.unique(groups * (time_ids.max() + 1) + time_ids))


def _holds_a_code(columns: pd.DataFrame, codes: list[str]) -> bool:
    return any(has_code(columns.drop_duplicates(), code).any() for code in codes)


def _is_numeric(cells: pd.Series) -> bool:
    """Tell whether most values are numbers, in an even sample of about 200 cells."""
    sample = cells.iloc[:: max(len(cells) // 200, 1)]
    is_number = [bool(number_readings(cell)) for cell in sample if not is_missing(cell)]
    return 2 * sum(is_number) > len(is_number)


def _holds_flags(cells: pd.Series) -> bool:
    """Tell whether a column is empty in some rows, and holds a flag in all others."""
    distinct = set(cells)
    return "" in distinct and all(is_flag(cell.lower()) for cell in distinct - {""})


# A row for each series


def _wide_layout(table: SheetTable, rows: pd.DataFrame, request: Request) -> Catalogue:
    """List the series of a table that has a row for each, under a header of dates.

    The columns without a date hold the keys. If those repeat, the rows without values
    are headings, and give the further key "section"::

        geo,2019,2020
        Men
        DE,3.4,4.1
        Women
        DE,2.6,3.2
    """
    assert table.header is not None
    dated, rows = _dated_columns(rows, table.names, table.header.line)
    times = _header_times(dated["time"], table.header.line, request)
    cells = rows[list(dated.index)]

    key_columns = [i for i in rows if i not in dated.index]
    names = pd.Index([table.names[i] or f"column{i + 1}" for i in key_columns])
    keys = rows[key_columns].set_axis(names, axis=1).loc[:, ~names.duplicated()]
    is_heading = (cells == "").all(axis=1)
    if key_columns and keys[~is_heading].duplicated().any() and is_heading.any():
        keys = keys.assign(section=keys.iloc[:, 0].where(is_heading).ffill().fillna(""))
    if "section" in keys:
        keys, cells = keys[~is_heading], cells[~is_heading]
    keys = _split_joined_keys(_fill_first_key(keys))
    if not key_columns or keys.duplicated().any():
        keys["line"] = cells.index.astype(str)

    # Each row gives one series for each part into which the header divides its dates.
    parts = [list(part.index) for _, part in dated.groupby("part", sort=False)]
    keys = keys.loc[keys.index.repeat(len(parts))].reset_index(drop=True)
    if len(parts) > 1:
        keys["part"] = list(dated["part"].unique()) * len(cells)
    missing = list(filter(is_missing, pd.unique(cells.to_numpy().ravel())))
    is_empty = np.column_stack([cells[one].isin(missing).all(axis=1) for one in parts])

    def series_cells(series: int) -> pd.Series:
        row, part = divmod(series, len(parts))
        return cells.iloc[row][parts[part]]

    lines = list(cells.index.repeat(len(parts)))
    return Catalogue(keys, series_cells, times, ~is_empty.ravel(), lines)


def _dated_columns(
    rows: pd.DataFrame, names: Sequence[str], header_line: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Find a wide table's columns of values, and the date of each.

    A date holds for the unnamed columns after it. A second row must then divide it:
    into quarters or months, or into parts such as men and women::

        geo,2019,,2020,             geo,2019,,2020,
        ,Q3,Q4,Q1,Q2                ,Men,Women,Men,Women
        DE,3.0,3.1,3.3,3.8          DE,3.4,2.6,4.1,3.2

    Returns
    -------
    dated : DataFrame
        The "time" and the "part" of each column of values, by column number.
    rows : DataFrame
        The rows below the header, and below any second row of it.
    """
    with_date = [i for i in rows if looks_like_date(without_period_flag(names[i]))]
    first, last = with_date[0], with_date[-1]
    columns = [
        i
        for i in rows
        if first <= i <= last or (i > last and not any(names[last + 1 : i + 1]))
    ]
    # A short name with three digits, such as "2O22", may be a mistyped date at an end.
    neighbours = [
        i
        for i in (first - 1, columns[-1] + 1)
        if i in rows and len(re.findall(r"\d", names[i])) > 2 and len(names[i]) < 9
    ]
    for i in [*columns, *neighbours]:
        if names[i] and i not in with_date:
            raise ValueError(
                f"Line {header_line}: {names[i]!r} is not a date, as the labels beside "
                f"it are. Write it like {names[first]}, or remove its column."
            )
    labels = [without_period_flag(names[i]) or None for i in columns]
    dates = pd.Series(labels, columns, dtype=object).ffill()
    dated = pd.DataFrame({"time": dates, "part": ""}, dtype=object)
    if dates.is_unique:
        return dated, rows
    second_row = rows.iloc[0][columns]
    if not any(is_missing(cell) or number_readings(cell) for cell in second_row):
        periods = (
            dates + " " + second_row.map(lambda cell: _ROMAN_QUARTERS.get(cell, cell))
        )
        if all(kind_of(label) not in (None, "year") for label in periods):
            return dated.assign(time=periods), rows.iloc[1:]
        if not (dated := dated.assign(part=second_row)).duplicated().any():
            return dated, rows.iloc[1:]
    undated = dates.index[dates.duplicated()][0]
    raise ValueError(
        f"Column {undated + 1} holds values, and line {header_line} gives it no date "
        f"of its own after {dates[undated]!r}. Give each column its own date, or "
        "remove it."
    )


def _header_times(labels: pd.Series, line: int, request: Request) -> Times:
    """Read a wide header's labels, with errors that speak of its line and columns."""
    try:
        times = time_columns.read_times(labels, request)
    except ValueError as error:
        problem = str(error).partition(": ")[2].replace("its row", "its column")
        raise ValueError(f"Line {line}: {problem}") from None
    if times is None:
        raise ValueError(
            f"Cannot read the dates on line {line}. Write them alike, as in 1998-01."
        )
    return Times(times, [])
