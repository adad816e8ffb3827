"""The text of cells as numbers, booleans, labels or missing values.

A number may have a decimal point or a decimal comma, and the other mark may group its
thousands. So "1.234" has two readings, 1.234 and 1234, whereas "1.5" has one. The cells
with one reading show the decimal mark, and that settles the rest. Signs of currency and
per cent are dropped, and so are flags, the letters with which providers mark a value as
provisional or estimated: "4.2 p" is 4.2.
"""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from bdar_sm.core.messages import option
from bdar_sm.data.states import missing_codes
from bdar_sm.data.time.date_labels import looks_like_date
from bdar_sm.io.request import Request

BOOLEANS = {"true": True, "false": False}

# Eurostat's flags, as in "4.2 bp", and its mark of confidentiality, as in ": @C". Other
# providers write "4.2 (P)", "4.2 [x]" or "4.2*".
_FLAG_LETTERS = "[bcdefimnprsuz]{1,3}"
_FLAG = (
    rf"(?: {_FLAG_LETTERS}(?: ?[@|][A-Z])?| ?[@|][A-Z]"
    rf"| ?\((?i:{_FLAG_LETTERS})\)| ?\[[a-zA-Z]\]| ?\*+)"
)
# "950 m" looks like a flagged number, but dropping the "m" could drop a million.
_MILLIONS = re.compile(r"\d (?:m|mn|bn)$")
# An empty cell, Eurostat's colon, dots, Stata's ".a" to ".z", the words of R, pandas
# and databases, and a spreadsheet's errors.
_MISSING = re.compile(
    rf"|:{_FLAG}?|\.+|\.[a-z]|…|#?n/?a|n\.a\.?|<na>|nan|null|\\n"
    r"|#(?:nv|div/0!|name\?|[a-z]+!)",
    re.IGNORECASE,
)
# Among numbers these are missing values; among words they may be states.
_MISSING_AMONG_NUMBERS = re.compile(
    r"[-\u2013\u2014]+|\?|none|nil|missing|n\.?d\.?|n\.?c\.?|x|\([a-z]{1,2}\)|\[[a-z]\]",
    re.I,
)
# Captures a number's sign and its digits, without any currency, per cent or flag.
_SIGN_AND_DIGITS = re.compile(rf"'?([-+]?)[$€£¥]? ?(.*?) ?[%$€£¥]?{_FLAG}?")
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, thousands in [(".", ","), (",", ".")]
}
# Typeset minus signs, and the full-width forms of East Asian keyboards.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {
    code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)
}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is a usual spelling of a missing value."""
    return _MISSING.fullmatch(cell) is not None


def is_flag(cell: str) -> bool:
    """Tell whether a cell holds only a flag, as workbooks put them beside numbers."""
    return re.fullmatch(_FLAG, f" {cell}") is not None


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return bool(number_readings(cell)) or looks_like_date(cell)


def number_readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number.

    Examples
    --------
    >>> number_readings("1.234"), number_readings("1,5 p"), number_readings("low")
    ({'.': 1.234, ',': 1234.0}, {',': 1.5}, {})
    """
    cell = cell.translate(_TO_ASCII)
    if cell[-1:] in ("m", "n") and _MILLIONS.search(cell):
        return {}
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    match = _SIGN_AND_DIGITS.fullmatch(cell)
    number = "".join(match.groups()) if match else ""
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", number).replace(mark, "."))
        for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items()
        if pattern.fullmatch(number)
    }


def evident_decimal_marks(all_readings: Iterable[dict[str, float]]) -> set[str]:
    """Return the decimal marks of those cells that have only one reading."""
    return {mark for one in all_readings if len(one) == 1 for mark in one}


def read_values(
    cells: pd.Series,
    file_marks: set[str],
    na_codes: tuple[Hashable, ...],
    request: Request,
) -> pd.Series:
    """Read a series' cells as numbers, as booleans or else as text.

    Parameters
    ----------
    cells : pandas.Series
        Text, indexed by line number and named after the series.
    file_marks : set of str
        The file's decimal marks, which count if the series does not show one.
    na_codes : tuple
        The user's codes for this series' missing values.
    request : Request
        Its `states` are never taken for missing values. If it has a `decimal` mark, no
        other is tried.

    Returns
    -------
    pandas.Series
        The values, with the index of `cells`.
    """
    states = request.states
    not_missing = [
        cell
        for cell in cells.unique()
        if (cell in states or not is_missing(cell))
        and not missing_codes.is_code(cell, na_codes)
    ]
    surely_data = [
        cell
        for cell in not_missing
        if cell in states or not _MISSING_AMONG_NUMBERS.fullmatch(cell)
    ]
    if not surely_data:
        return pd.Series(np.nan, cells.index, name=cells.name)
    numbers = {cell: found for cell in surely_data if (found := number_readings(cell))}
    if request.decimal is not None:
        numbers = _with_stated_mark(cells, numbers, request.decimal)

    if len(numbers) == len(surely_data):
        # States such as "1" and "1*" stay text, since as numbers they would be one.
        state_numbers = [tuple(number_readings(one).values()) for one in set(states)]
        if all(state_numbers) and len(set(state_numbers)) < len(state_numbers):
            return cells.where(cells.isin(surely_data))
        return _as_numbers(cells, numbers, file_marks, na_codes)
    if all(cell.lower() in BOOLEANS for cell in surely_data):
        words = cells.where(cells.isin(surely_data)).str.lower()
        return words.map(BOOLEANS).astype("boolean")

    # With over four numbers to each word, the words are slips and not labels. That
    # share is a rule of thumb, and was not tuned.
    words = cells[cells.isin({*surely_data} - {*numbers, *states})]
    if 0 < 4 * len(words) < cells.isin(numbers.keys()).sum():
        raise ValueError(
            f"Line {words.index[0]}: {words.iloc[0]!r} in column {cells.name!r} is "
            "not a number. Correct it, or if it means missing, use "
            f"{option('na_values', words.iloc[0])}."
        )
    return cells.where(cells.isin(surely_data if states else not_missing))


def _with_stated_mark(
    cells: pd.Series, numbers: dict[str, dict[str, float]], mark: str
) -> dict[str, dict[str, float]]:
    """Keep each cell's reading under the user's decimal mark, which it must have."""
    for cell, readings in numbers.items():
        if mark not in readings:
            raise ValueError(
                f"Line {(cells == cell).idxmax()}: {cell!r} in column "
                f"{cells.name!r} is not a number with {option('decimal', mark)}. "
                "Correct one of the two."
            )
    return {cell: {mark: readings[mark]} for cell, readings in numbers.items()}


def _as_numbers(
    cells: pd.Series,
    numbers: dict[str, dict[str, float]],
    file_marks: set[str],
    na_codes: tuple[Hashable, ...],
) -> pd.Series:
    """Choose one reading of each cell in `numbers`; all other cells are missing."""
    marks = evident_decimal_marks(numbers.values()) or file_marks
    ambiguous = [cell for cell, found in numbers.items() if len({*found.values()}) > 1]
    with_point = [cell for cell in ambiguous if "." in cell]
    with_comma = [cell for cell in ambiguous if "." not in cell]
    if with_point and with_comma:
        # 2.345 among values such as 2,108 is refused, whatever the file's mark is. The
        # error names the rarer spelling.
        marks, ambiguous = set(), min(with_comma, with_point, key=len)
    if ambiguous and len(marks) != 1:
        cell = ambiguous[0]
        raise ValueError(
            f"Line {(cells == cell).idxmax()}: {cell!r} in column {cells.name!r} could "
            f"be {numbers[cell]['.']:g} or {numbers[cell][',']:g}. Name the decimal "
            f"mark: {option('decimal', '.')} or {option('decimal', ',')}."
        )
    values = {cell: next(iter(readings.values())) for cell, readings in numbers.items()}
    values |= {cell: numbers[cell][mark] for cell in ambiguous for mark in marks}
    column = cells.map(values).astype(float)
    column = column.mask(column.isin(map(missing_codes.as_number, na_codes)))
    # Beyond 2^53 a float no longer holds every whole number.
    is_whole = (column == np.round(column)) & (column.abs() < 2**53)
    return column.astype("int64") if is_whole.all() else column
