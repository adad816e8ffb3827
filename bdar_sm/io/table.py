"""The table inside a text file: its delimiter, header, rows and footer."""

import csv
import io
import re
import statistics
import warnings
from collections import Counter
from itertools import islice
from typing import NamedTuple

import pandas as pd

from bdar_sm.data.date_labels import looks_like_date
from bdar_sm.io.cells import is_missing, readings
from bdar_sm.io.time_columns import is_time_name

_SAMPLE_SIZE = 500
_DECLARATION = re.compile(r'\A"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|count)\b", re.I)


class _Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class _Shape:
    """What the rows of data look like, judged from a sample of all rows."""

    def __init__(self, rows: list[_Row]) -> None:
        rows = rows[:_SAMPLE_SIZE]
        self.filled = statistics.median_high(row.filled for row in rows)
        self.counts = Counter(cell for row in rows for cell in row.cells)
        self.has_values = _mostly([any(map(_is_value, row.cells)) for row in rows])
        self.starts_with_value = _mostly([_is_value(row.cells[0]) for row in rows])

    def is_data(self, row: _Row) -> bool:
        """Tell whether a row has a number, a date or a recurring label."""
        cells = [cell for cell in row.cells if not is_missing(cell)]
        if self.has_values:
            return not cells or any(map(_is_value, cells))
        return not cells or any(self.counts[cell] > 2 for cell in cells)

    def is_comment(self, row: _Row) -> bool:
        """Tell whether a row starts with "#", other than in "#N/A" or a state."""
        first, *rest = row.cells
        if not first.startswith("#") or is_missing(first) or self.counts[first] > 2:
            return False
        # A cell too narrow for its number is saved as "###".
        return not (set(first) == {"#"} and rest)

    def is_remark(self, row: _Row) -> bool:
        """Tell whether a row at the end is a total, a source or a legend."""
        first = row.cells[0]
        if _SUMMARY.match(first) and self.counts[first] <= 1:
            return True
        if not self.is_data(row):
            # Known states beside a mistyped date are data, and get their error later.
            has_states = any(self.counts[cell] > 2 for cell in row.cells if cell)
            return row.filled < self.filled or (self.has_values and not has_states)
        is_caption = first[:1].isalpha() and not (_is_value(first) or is_missing(first))
        return self.starts_with_value and is_caption and row.filled < self.filled


def split_table(text: str) -> tuple[pd.DataFrame, str]:
    """Find the table in a file's text, with a warning for the lines left out.

    Parameters
    ----------
    text : str
        The decoded file.

    Returns
    -------
    table : pandas.DataFrame
        Trimmed text cells, indexed by line number. Empty rows between rows of data
        are kept, and a column with no name is called "".
    delimiter : str
        The character between the columns.
    """
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text)
    every_row = _rows(text, delimiter)
    rows = [row for row in every_row if row.cells]
    if not rows:
        raise ValueError("The file is empty.")
    _refuse_dates_across(rows)
    shape = _Shape(rows)
    header = _header(rows, shape)
    body = _body(rows, header, shape)
    names = _names(header, body, delimiter)

    kept = {row.line for row in body}
    _report([row for row in rows if row.line not in kept and row is not header])
    inside = [
        row
        for row in every_row
        if row.line in kept
        or (not row.cells and body[0].line < row.line < body[-1].line)
    ]
    table = pd.DataFrame(
        [row.cells + [""] * (len(names) - len(row.cells)) for row in inside],
        index=[row.line for row in inside],
        columns=names,
        dtype=object,
    )
    return table.loc[
        :, (table.columns != "") | (table != "").any().to_numpy()
    ], delimiter


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags)


def _is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return bool(readings(cell)) or looks_like_date(cell)


def _refuse_dates_across(rows: list[_Row]) -> None:
    """Refuse a table with a row for each series, as statistical offices lay it out."""
    dated = [
        row
        for row in rows[:30]
        if len(set(filter(looks_like_date, row.cells))) > max(5, 0.8 * row.filled)
    ]
    # Many such rows would be measurements that happen to look like years.
    if len(dated) == 1:
        raise ValueError(
            f"The dates run across line {dated[0].line}. Transpose the table, so that "
            "each series is a column."
        )


def _delimiter(text: str) -> str:
    lines = [line.rstrip("\n") for line in islice(io.StringIO(text), _SAMPLE_SIZE)]
    # A quoted cell may hold any of the delimiters.
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines if line.strip()]
    share = {mark: sum(mark in line.strip() for line in bare) for mark in "\t;|, "}
    # Commas also stand inside numbers, and spaces inside names, so they come last.
    for mark, count in share.items():
        if 2 * count > len(bare) or count == max(share.values()) > 0:
            return mark
    if any("," in line for line in lines):
        return ","
    if bare:
        raise ValueError(
            "The file has one column, and two series are needed. "
            "Separate the columns with commas, semicolons or tabs."
        )
    return ","


def _rows(text: str, delimiter: str) -> list[_Row]:
    lines = io.StringIO(text)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    rows = []
    line = 1
    try:
        for record in reader:
            # An unclosed quote swallows rows; a name on two lines has no delimiter.
            if any("\n" in cell and cell.count(delimiter) > 1 for cell in record):
                raise csv.Error
            cells = [" ".join(cell.split()) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"Line {line} opens a quotation mark and does not close it."
        ) from None
    return rows


def _header(rows: list[_Row], shape: _Shape) -> _Row | None:
    """Pick the row of names from among the titles and units above the data."""
    candidates = []
    run = 0
    for row in rows[:_SAMPLE_SIZE]:
        if not shape.is_data(row):
            run = 0
            if row.filled >= max(2, shape.filled - 1):
                candidates.append(row)
        elif row.filled >= shape.filled:
            run += 1
            # A line such as "Exported,2024-05-01" looks like data too, but alone.
            if candidates or run == 3:
                break
    if candidates:
        # Above numbers the last candidate is the header. Above words it may be a
        # row of rare states.
        ordered = candidates[::-1] if shape.has_values else candidates
        return max(ordered, key=lambda row: min(len({*row.cells} - {""}), shape.filled))
    # Series may be named by numbers, as in "date,1,2" or pandas' ",0,1".
    first = next(row for row in rows if row.filled >= shape.filled - 1)
    if is_time_name(first.cells[0]) or (not first.cells[0] and len(first.cells) > 2):
        return first
    return None


def _body(rows: list[_Row], header: _Row | None, shape: _Shape) -> list[_Row]:
    if header is not None:
        rows = [
            row for row in rows if row.line > header.line and row.cells != header.cells
        ]
    rows = [row for row in rows if not shape.is_comment(row)]
    while rows and shape.is_remark(rows[-1]):
        rows.pop()
    # Units or a rule under the header, or a title above a table with no header.
    while rows and not shape.is_data(rows[0]) and shape.is_remark(rows[0]):
        rows.pop(0)
    if not rows:
        raise ValueError("The file has no rows of data.")
    return rows


def _names(header: _Row | None, body: list[_Row], delimiter: str) -> list[str]:
    width = max(len(row.cells) for row in body)
    if header is None:
        warnings.warn(
            f"The file has no header, so line {body[0].line} is read as data.",
            stacklevel=2,
        )
        return [f"column{number}" for number in range(1, width + 1)]
    names = [header.cells[0].removeprefix("# "), *header.cells[1:]]
    if width <= len(names):
        return names
    # R writes no name above its row labels.
    labels = {row.cells[0] for row in body}
    if width == len(names) + 1 and len(labels) == len(body):
        longer = [len(row.cells) == width for row in body]
        if all(longer) and not is_time_name(names[0]):
            return ["", *names]
    row = next(row for row in body if len(row.cells) > len(names))
    raise ValueError(
        f"Line {row.line} has {len(row.cells)} cells, but the header on line "
        f"{header.line} has {len(names)}. Name every column, and quote values that "
        f"contain {delimiter!r}."
    )


def _report(skipped: list[_Row]) -> None:
    if not skipped:
        return
    shown = [
        f"line {row.line} ({' '.join(row.cells).strip()[:30]!r})" for row in skipped[:3]
    ]
    more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
    warnings.warn(f"Skipped as not data: {', '.join(shown)}{more}.", stacklevel=2)
