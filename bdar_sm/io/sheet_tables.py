"""The table to read among a file's rows: its header, its data, and the lines to skip.

Providers put more than data on a sheet. These are the names for its parts::

    Unemployment rates          a title
    Unit,%,%                    a detail, which says something of each column
    date,DE,FR                  the header
    2020-01,3.3,8.2             the body
    2020-02,3.4,7.8
    Source: Eurostat            a remark

    Annual averages             a second table starts at its title
    date,DE,FR
    2019,3.0,8.4
    2020,3.7,8.0

A table that repeats the header of the one before it, above other times, is a further
page of that table. A header may also hold the dates, as in ``geo,2019,2020,2021``. It
is then called wide, and each series is a row.

`choose_table` splits the sheets into tables and returns one. `SheetTable` tells the
parts of a table apart, by comparing each row with a sample of the others. Its counts
and shares are rules of thumb, and were not tuned. ``tests/io`` holds the files that
they must get right.
"""

import re
import statistics
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import dropwhile, pairwise

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.messages import option
from bdar_sm.data.time.date_labels import kind_of, looks_like_date
from bdar_sm.io.cells import is_flag, is_missing, is_value
from bdar_sm.io.request import Request, warn_of_reading
from bdar_sm.io.series_codes import find_name, quoted
from bdar_sm.io.sheets import SAMPLE_ROWS, Row, Sheet, check_size
from bdar_sm.io.time_columns import is_time_heading

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|count)\b", re.I)
# What providers call the row that holds the codes of their series.
_CODE_ROW = re.compile(r"(cdid|mnemonic|ticker|(series )?(id|code|key))s?:?", re.I)
# A mark such as "(p)", "*" or "f" after a period that is provisional or a forecast.
_PERIOD_FLAG = re.compile(
    r"(?: ?\(\w{1,4}\.?\)| ?\*+|[¹²³⁴⁵]\)?|(?<=\d) ?[pefr])$", re.IGNORECASE
)


def _at_least_half(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags)


def _has_value(row: Row) -> bool:
    """Tell whether a row holds a number or a date."""
    return any(map(is_value, row.cells))


class SheetTable:
    """One table, with the titles and remarks around it.

    Parameters
    ----------
    rows : list of Row
        Its rows, empty ones included. The attribute `rows` has only the others.
    sheet : Sheet
        The sheet that it is on.
    states : collection of str
        The user's labels of states, which always are data.
    """

    def __init__(self, rows: list[Row], sheet: Sheet, states: Collection[str]) -> None:
        self.sheet, self._all_rows, self._states = sheet, rows, states
        self.rows = [row for row in rows if row.cells]
        self._sample = sample = self.rows[:SAMPLE_ROWS]
        self._usual_filled = statistics.median_high(row.n_filled for row in sample)
        self._width = max(len(row.cells) for row in sample)
        self._cell_counts = Counter(cell for row in sample for cell in row.cells)
        # A table that does not hold numbers or dates holds states, as words.
        self._holds_values = _at_least_half(list(map(_has_value, sample)))
        self._rows_start_with_value = _at_least_half(
            [is_value(row.cells[0]) for row in sample]
        )

    def with_pages(self, pages: list["SheetTable"]) -> "SheetTable":
        """Return the table with the data of its later pages, and not their headers."""
        rows, skipped = list(self._all_rows), []
        for page in pages:
            rows += [row for row in page._all_rows if row.line >= page.body[0].line]
            skipped += [row for row in page.rows if row.line < page.body[0].line]
        _warn_of_skipped(skipped)
        return SheetTable(rows, self.sheet, self._states)

    # What tells one table from another

    @cached_property
    def period_kinds(self) -> set[str | None]:
        """The kinds of period, such as "quarter", in a sample of the table's dates."""
        if self.wide_header:
            return set(map(kind_of, _header_dates(self.wide_header)))
        if (column := self._date_column) is None:
            return set()
        rows = self.rows[:: max(len(self.rows) // 100, 1)]
        return {kind_of(row.cell(column)) for row in rows} - {None}

    @property
    def likeness_to_series(self) -> int:
        """2 for a table with dates and numbers, 1 for one with dates, and else 0."""
        if not self.period_kinds:
            return 0
        has_numbers = [
            sum(map(is_value, row.cells[:30])) > 1 for row in self._sample[-100:]
        ]
        return 2 if self.wide_header or _at_least_half(has_numbers) else 1

    def mentions(self, codes: Sequence[str]) -> bool:
        """Tell whether each code is a word in some cell, whatever its case."""
        cells = {cell for row in self.rows for cell in row.cells}
        parts = (part.strip() for code in codes for part in code.split(","))
        words = (re.compile(rf"(?<!\w){re.escape(part)}(?!\w)", re.I) for part in parts)
        return all(any(map(word.search, cells)) for word in words)

    # The kinds of row

    @cached_property
    def _date_column(self) -> int | None:
        """The first column, among the leading ones, in which most rows hold a date."""
        # The first third of the sample may be a long preamble.
        sample = self._sample[len(self._sample) // 3 :][:100]
        for column in range(min(self._width, 12)):
            cells = [row.cell(column) for row in sample]
            dates = set(filter(looks_like_date, cells))
            if len(dates) > 1 and _at_least_half([cell in dates for cell in cells]):
                return column
        return None

    @cached_property
    def _first_dated_row(self) -> Row | None:
        """The first row of two that follow each other and both hold a date."""
        if (column := self._date_column) is not None:
            for pair in pairwise(self._sample):
                if all(looks_like_date(row.cell(column)) for row in pair):
                    return pair[0]
        return None

    def _is_state(self, cell: str) -> bool:
        """Tell whether a cell is one of the user's states, or a label that recurs."""
        return bool(cell) and (self._cell_counts[cell] > 2 or cell in self._states)

    def _is_data(self, row: Row) -> bool:
        """Tell whether a row holds what most rows hold, or only missing values."""
        cells = [cell for cell in row.cells if not is_missing(cell)]
        is_datum = is_value if self._holds_values else self._is_state
        return not cells or any(map(is_datum, cells))

    def _is_comment(self, row: Row) -> bool:
        """Tell whether a row starts with "#", other than in "#N/A" or a state."""
        first = row.cells[0]
        if not first.startswith("#") or is_missing(first) or self._is_state(first):
            return False
        # A spreadsheet's cell that is too narrow for its number is saved as "###".
        return not (set(first) == {"#"} and len(row.cells) > 1)

    def _is_remark(self, row: Row) -> bool:
        """Tell whether a row at the end is a total, a source or a legend."""
        if self.wide_header:
            return row.n_filled <= 2 and not any(map(is_value, row.cells[1:]))
        first = next(filter(None, row.cells))
        if first in self._states:
            return False
        has_states = any(map(self._is_state, row.cells))
        is_short = row.n_filled < self._usual_filled
        if _TOTAL.match(first) and self._cell_counts[first] <= 1:
            return self._holds_values or not has_states
        if not self._is_data(row):
            # Known states beside a mistyped date are data, and get their error later.
            return is_short or (self._holds_values and not has_states)
        # Such as "Updated,2024-05-01", below rows that start with their dates.
        is_word = first[:1].isalpha() and not (is_value(first) or is_missing(first))
        return self._rows_start_with_value and is_word and is_short

    def _is_preamble(self, row: Row) -> bool:
        """Tell whether a row at the start of the data is a detail or a title."""
        first, dated = row.cells[0], self._first_dated_row
        is_above_dates = dated is not None and row.line < dated.line
        if is_above_dates and self._date_column == 0 and re.fullmatch(r"\D+", first):
            return not (is_missing(first) or self._is_state(first))
        return not self._is_data(row) and self._is_remark(row)

    # The parts of the table

    @cached_property
    def wide_header(self) -> Row | None:
        """The header, if the dates run across it and each series is a row."""
        return _find_wide_header(self.rows)

    @cached_property
    def header(self) -> Row | None:
        """The row of the columns' names, among the titles and details on top."""
        if self.wide_header:
            return self.wide_header
        # Series may be named by numbers, as in "date,1,2", which looks like data.
        dated = self._first_dated_row
        if above := [row for row in self._sample if dated and row.line < dated.line]:
            is_full = above[-1].n_filled >= max(self._usual_filled, 2)
            if is_full and is_time_heading(above[-1].cells[0]):
                return above[-1]
        if candidates := self._header_candidates():
            # In a tie the lowest candidate wins above numbers. Above words the highest
            # does, since the others may be rows of rare states.
            in_order = candidates[::-1] if self._holds_values else candidates
            return max(in_order, key=self._header_score)
        # Or the first full row may be pandas' header for unnamed columns, ",0,1".
        first = next(row for row in self.rows if row.n_filled >= self._usual_filled - 1)
        has_empty_corner = not first.cells[0] and len(first.cells) > 2
        return first if has_empty_corner or is_time_heading(first.cells[0]) else None

    def _header_candidates(self) -> list[Row]:
        """Return the rows of words above the data that are about as full as those."""
        candidates: list[Row] = []
        n_data_rows, dated, usual = 0, self._first_dated_row, self._usual_filled
        for row in self._sample:
            if row is dated and candidates:
                break
            if not self._is_data(row):
                n_data_rows = 0
                if row.n_filled >= max(min(2, usual), usual - 1):
                    candidates.append(row)
            elif row.n_filled >= usual and (dated is None or row.line >= dated.line):
                n_data_rows += 1
                # A line such as "Exported,2024-05-01" looks like data too, but alone.
                if candidates or n_data_rows == 3:
                    break
        return candidates

    def _header_score(self, row: Row) -> tuple[int, bool, bool]:
        """Rank a row by its distinct names, then its first cell, then its width."""
        n_names, corner = len({*row.cells} - {""}), row.cells[0]
        return (
            min(n_names, self._usual_filled),
            is_time_heading(corner) or _CODE_ROW.fullmatch(corner) is not None,
            len(row.cells) >= self._width,
        )

    @cached_property
    def body(self) -> list[Row]:
        """The rows of data, without comments and without repeats of the header."""
        header = self.header
        rows = [
            row
            for row in self.rows
            if (
                header is None or (row.line > header.line and row.cells != header.cells)
            )
            and not self._is_comment(row)
        ]
        while rows and self._is_remark(rows[-1]):
            rows.pop()
        if not self.wide_header:
            rows = list(dropwhile(self._is_preamble, rows))
        if not rows:
            raise ValueError("The file has no rows of data.")
        return rows

    @property
    def details(self) -> list[Row]:
        """The other rows above the data that say something of each column."""
        above = (row for row in self._sample if row.line < self.body[0].line)
        return [row for row in above if row is not self.header and len(row.cells) > 1]

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of the body; "" for a column that has none."""
        header, body = self.header, self.body
        width = max(len(row.cells) for row in body)
        if header is None:
            warn_of_reading(
                f"The file has no header, so line {body[0].line} is read as data."
            )
            return [f"column{number}" for number in range(1, width + 1)]
        names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
        if width <= len(names):
            return names
        long_rows = [row for row in body if len(row.cells) > len(names)]
        if width == len(names) + 1 > header.width:
            # One name is lacking: that of a last column of flags, or that of a first
            # column of row labels, above which R writes none.
            if all(is_flag(row.cells[-1]) for row in long_rows):
                return [*names, ""]
            names_first_column = (
                not looks_like_date(names[0])
                if self.wide_header
                else is_time_heading(names[0])
            )
            row_labels = {row.cells[0] for row in long_rows}
            if len(row_labels) == len(body) and not names_first_column:
                return ["", *names]
        if self.sheet.name is not None or width <= header.width:
            return names + [""] * (width - len(names))
        raise ValueError(
            f"Line {long_rows[0].line} has {len(long_rows[0].cells)} cells, but the "
            f"header on line {header.line} has {len(names)}. Name every column, and "
            f"quote values that contain {self.sheet.delimiter!r}; or name another "
            f"{option('delimiter')}."
        )

    def frame(self) -> pd.DataFrame:
        """Return the body's text, by line number and by column number from 0.

        Empty rows within the body are kept, since they may be gaps. A warning tells of
        the lines that are left out.
        """
        body, width = self.body, len(self.names)
        body_lines = {row.line for row in body}
        outside = (row for row in self.rows if row.line not in body_lines)
        _warn_of_skipped([row for row in outside if row is not self.header])
        rows = [
            row
            for row in self._all_rows
            if row.line in body_lines
            or (not row.cells and body[0].line < row.line < body[-1].line)
        ]
        check_size(len(rows) * width, "cells")
        frame = pd.DataFrame(
            [row.cells + [""] * (width - len(row.cells)) for row in rows],
            index=[row.line for row in rows],
            dtype=object,
        )
        # A column with no name goes if it is empty, or holds its neighbour's flags.
        unused = [
            i
            for i, name in enumerate(self.names)
            if not name
            and all(not cell or (i > 0 and is_flag(cell)) for cell in set(frame[i]))
        ]
        return frame.drop(columns=unused)


def _excerpt(row: Row, length: int) -> str:
    return repr(" ".join(row.cells).strip()[:length])


def _warn_of_skipped(rows: list[Row]) -> None:
    if rows:
        shown = ", ".join(f"line {row.line} ({_excerpt(row, 30)})" for row in rows[:3])
        more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
        warn_of_reading(f"Skipped as not data: {shown}{more}.")


# Recognising a wide header


def without_period_flag(label: str) -> str:
    """Return a date such as "2021p" or "2021 (f)" without its flag; or the label."""
    bare = _PERIOD_FLAG.sub("", label)
    return bare if bare != label and looks_like_date(bare) else label


def _header_dates(row: Row) -> list[str]:
    """Return a row's distinct dates, if they stand together as a header's would."""
    cells = [cell for cell in row.cells if cell]
    # Most rows are ruled out cheaply, by their last cells and their middle one.
    probe = [*cells[-6:], *cells[len(cells) // 2 :][:1]]
    if len(cells) < 2 or sum(map(looks_like_date, map(without_period_flag, probe))) < 2:
        return []
    labels = list(map(without_period_flag, cells))
    positions = [i for i, label in enumerate(labels) if looks_like_date(label)]
    dates = list(dict.fromkeys(labels[i] for i in positions))
    n_others_between = positions[-1] - positions[0] + 1 - len(positions)
    n_others_after = len(labels) - 1 - positions[-1]
    if len(dates) < 2 or 2 * n_others_between > len(dates) or n_others_after > 3:
        return []
    if not all(label.isdecimal() and len(label) == 4 for label in dates):
        return dates if len(dates) > 2 or len(positions) == 2 else []
    # Measurements may look like years, but they do not rise or fall so evenly.
    steps = np.diff(list(map(int, dates)))
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    is_usual = np.isin(np.abs(steps), [1, 2, 5, 10] if len(steps) > 1 else [1])
    is_even = is_usual.all() or (len(steps) > 4 and is_usual.mean() > 0.6)
    return dates if is_monotonic and is_even else []


def _find_wide_header(rows: Sequence[Row]) -> Row | None:
    """Return the first row near the top that holds the dates of the rows below it."""
    for i, row in enumerate(rows[:50]):
        below = [later for later in rows[i + 1 : i + 41] if later.n_filled > 1]
        dates = _header_dates(row) if below else []
        if dates and _is_wide_header(row, dates, rows[:i], below):
            return row
    return None


def _is_wide_header(
    row: Row, dates: list[str], above: Sequence[Row], below: Sequence[Row]
) -> bool:
    """Tell a header of dates from a row of data or of details that holds some."""
    if 2 * sum(bool(_header_dates(later)) for later in below) > max(len(below), 2):
        return False  # most rows hold dates, so this one is data too
    corner = row.cells[0]
    dates_run_down = _at_least_half([looks_like_date(one.cells[0]) for one in below])
    values_run_down = _at_least_half([is_value(one.cells[0]) for one in below])
    if values_run_down and (is_time_heading(corner) or is_value(corner)):
        return False  # the times run down, and the series are named by years
    if len(dates) > 5:
        # Full dates above a column of dates are details, such as each series' release.
        return not (dates_run_down and kind_of(dates[0]) == "date")
    start = list(map(without_period_flag, row.cells)).index(dates[0])
    may_name_series = start == 1 and (not corner or len(dates) == 2)
    if dates_run_down or (values_run_down and may_name_series):
        return False
    # So few dates must top the table; and only two must have values right below them.
    under = next((later for later in below if later.cells[0]), below[0]).cell(start)
    is_topmost = all(earlier.n_filled < row.n_filled for earlier in above)
    return is_topmost and (len(dates) > 2 or is_value(under) or is_missing(under))


# Splitting a sheet into tables


def _find_tables(sheet: Sheet, states: Collection[str]) -> list[SheetTable]:
    """Split a sheet wherever a new header follows some data."""
    if not any(row.cells for row in sheet.rows):
        return []
    edges = pairwise([0, *_table_starts(sheet.rows), len(sheet.rows)])
    return _join_pages(
        [SheetTable(sheet.rows[start:end], sheet, states) for start, end in edges]
    )


def _table_starts(all_rows: list[Row]) -> Iterator[int]:
    """Yield the position at which each table after the first starts, title and all."""
    positions = [i for i, row in enumerate(all_rows) if row.cells]
    rows = [all_rows[i] for i in positions]
    wide_header = _find_wide_header(rows)
    last_header, is_below_wide_header = 0, False
    for i, row in enumerate(rows):
        if row is wide_header:
            last_header, is_below_wide_header = i, True
            continue
        # An empty line or a title comes before most headers.
        is_set_apart = i > 0 and (
            positions[i] - positions[i - 1] > 1 or len(rows[i - 1].cells) == 1
        )
        if wide_header and is_below_wide_header:
            may_be_header = row.cells[0] == wide_header.cells[0] or (
                is_set_apart and not is_value(row.cells[0])
            )
            is_header = may_be_header and bool(_header_dates(row))
        else:
            is_header = is_set_apart and _is_later_header(
                row, rows[max(last_header, i - 50) : i], rows[i + 1 : i + 4]
            )
        if is_header:
            last_data = i - 1
            while last_data > last_header and not _has_value(rows[last_data]):
                last_data -= 1
            last_header = i
            yield positions[last_data] + 1


def _is_later_header(row: Row, above: list[Row], below: list[Row]) -> bool:
    """Tell whether a row holds new words, and stands between rows of numbers."""
    if row.n_filled < 2 or _has_value(row):
        return False
    data = [one for one in above if one.n_filled > 1 and _has_value(one)]
    seen = {cell for earlier in data for cell in earlier.cells}
    return (
        not any(cell in seen or is_missing(cell) for cell in row.cells if cell)
        and any(map(str.isalpha, "".join(row.cells)))
        and len(data) >= 3
        and any(earlier in data for earlier in above[-6:])
        and sum(map(_has_value, below)) >= 2
    )


def _join_pages(tables: list[SheetTable]) -> list[SheetTable]:
    """Join the pages of one table, which repeat its header above other row labels."""
    if len(tables) == 1:
        return tables
    groups: list[list[SheetTable]] = []
    seen: set[str] = set()
    for table in tables:
        labels = {row.cells[0] for row in table.body} if table.period_kinds else set()
        first = groups[-1][0] if groups else None
        if (
            first
            and first.header
            and table.header
            and table.header.cells == first.header.cells
            and table.period_kinds == first.period_kinds
            # With no dates to compare, a page is a table that has no title.
            and (seen.isdisjoint(labels) if labels else table.rows[0] is table.header)
        ):
            groups[-1].append(table)
            seen |= labels
        else:
            groups.append([table])
            seen = labels
    return [first.with_pages(pages) if pages else first for first, *pages in groups]


# Choosing among the tables


def choose_table(sheets: list[Sheet], request: Request) -> SheetTable:
    """Return the table that the user asks for, or the one that suits the request best.

    The best one mentions the user's codes, looks most like series, and has the user's
    frequency, in that order. If such tables are on several sheets, the user must
    choose. On one sheet the first is taken, with a warning.
    """
    if request.sheet is not None:
        sheets = [_named_sheet(sheets, request.sheet)]
    tables = [one for sheet in sheets for one in _find_tables(sheet, request.states)]
    if not tables:
        raise ValueError("The file is empty.")
    best = tables
    if len(tables) > 1:
        best = [table for table in best if table.mentions(request.codes)] or best
        highest = max(table.likeness_to_series for table in best)
        best = [table for table in best if table.likeness_to_series == highest]
        best = [one for one in best if request.period_kind in one.period_kinds] or best
    sheet = best[0].sheet
    if any(table.sheet.name != sheet.name for table in best):
        raise ValueError(
            f"The workbook has series on several sheets: {_describe_sheets(best)}. "
            f"Choose one, as with {option('sheet', sheet.name)}."
        )

    on_sheet = [table for table in tables if table.sheet is sheet]
    listed = "; ".join(
        f"{number}, {_excerpt(table.rows[0], 40)} from line {table.rows[0].line}"
        for number, table in enumerate(on_sheet[:8], start=1)
    )
    chosen = best[0]
    if (number := request.table) is not None:
        if check_int(number, "table") > len(on_sheet):
            raise ValueError(f"There is no table {number}. The tables are {listed}.")
        chosen = on_sheet[number - 1]
    elif len(on_sheet) > 1:
        warn_of_reading(
            f"The file has {len(on_sheet)} tables: {listed}. Only table "
            f"{on_sheet.index(chosen) + 1} is read.",
            f"Choose another with {option('table')}.",
        )
    if request.time:  # the user says that the times are in columns
        chosen.wide_header = None
    return chosen


def _named_sheet(sheets: list[Sheet], typed: str | int) -> Sheet:
    """Return the sheet with this name, or else with this number, counted from 1."""
    names = [sheet.name for sheet in sheets if sheet.name is not None]
    if not names:
        raise ValueError(
            f"{option('sheet')} needs a workbook, and the file is text. Leave it out."
        )
    if (name := find_name(str(typed), names)) is not None:
        return sheets[names.index(name)]
    if str(typed).isdecimal() and 1 <= int(typed) <= len(names):
        return sheets[int(typed) - 1]
    raise ValueError(
        f"The workbook has no sheet {typed!r}. Its sheets, counted from 1, are "
        f"{quoted(names)}."
    )


def _describe_sheets(tables: list[SheetTable]) -> str:
    """Name the tables' sheets, each with texts from its titles that set it apart."""
    titles: dict[str | None, list[str]] = {}
    for table in tables:
        short_rows = [row for row in table.rows[:15] if row.n_filled <= 3]
        cells = [cell for row in short_rows for cell in row.cells]
        titles.setdefault(table.sheet.name, cells)
    shared = set.intersection(*map(set, titles.values()))
    described = []
    for name, cells in list(titles.items())[:12]:
        texts = [one for one in cells if one not in shared and not one[:1].isdigit()]
        described.append(f"{name!r} ({'; '.join(texts[:2])})" if texts else repr(name))
    return ", ".join(described)
