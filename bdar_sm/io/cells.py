"""A column's cells as numbers, labels or missing values."""

import re
import warnings
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

_FLAG = r"(?: [bcdefmnprsuz]{1,3}| ?\([bcdefmnprsuz]{1,3}\)| ?\*+)"
_MISSING = re.compile(
    rf"|:{_FLAG}?|\.+|…|#?n/?a|n\.a\.?|<na>|nan|null|\\n"
    r"|#(?:nv|div/0!|name\?|[a-z]+!)",
    re.IGNORECASE,
)
# Among numbers these are missing values; among words they may be states.
_MAYBE_MISSING = re.compile(r"[-\u2013\u2014]+|\?|none|nil|missing|n\.?d\.?", re.I)
_DECORATED = re.compile(rf"'?([-+]?)[$€£¥]? ?(.*?) ?[%$€£¥]?{_FLAG}?")
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# Typeset minus signs, and the full-width forms of East Asian keyboards.
_PLAIN_FORMS = {0x2212: "-", 0x2013: "-"} | {
    code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)
}
_BOOLEANS = {"true": True, "false": False}
_MISSING_CODES = (-99, -999, -9999)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is a usual spelling of a missing value."""
    return _MISSING.fullmatch(cell) is not None


def readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number."""
    cell = cell.translate(_PLAIN_FORMS)
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    match = _DECORATED.fullmatch(cell)
    number = "".join(match.groups()) if match else ""
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", number).replace(mark, "."))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(number)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell can only be read with."""
    return {next(iter(found)) for found in map(readings, cells) if len(found) == 1}


def convert(
    cells: pd.Series, marks: set[str], states: Collection[str] = ()
) -> pd.Series:
    """Read a column as numbers, as booleans or else as text.

    Parameters
    ----------
    cells : pandas.Series
        Text, indexed by line number.
    marks : set of str
        The file's decimal marks, for a column that does not show its own.
    states : collection of str
        Declared labels, which are never taken for missing values.

    Returns
    -------
    pandas.Series
        The values, missing where the cell says so.
    """
    present = [c for c in cells.unique() if c in states or not is_missing(c)]
    sure = [c for c in present if c in states or not _MAYBE_MISSING.fullmatch(c)]
    if not sure:
        raise ValueError(f"Column {cells.name!r} is empty. Choose with --columns.")
    numbers = {cell: found for cell in sure if (found := readings(cell))}
    if len(numbers) == len(sure):
        return _numbers(cells, numbers, marks)
    if all(cell.lower() in _BOOLEANS for cell in sure):
        return cells.str.lower().map(_BOOLEANS).astype("boolean")

    strays = cells[cells.isin({*sure} - {*numbers, *states})]
    if 0 < 4 * len(strays) < cells.isin(numbers.keys()).sum():
        raise ValueError(
            f"Line {strays.index[0]}: {strays.iloc[0]!r} in column {cells.name!r} is "
            "not a number. Correct it, or leave the cell empty if it is missing."
        )
    return cells.where(cells.isin(sure if states else present))


def _numbers(
    cells: pd.Series, numbers: dict[str, dict[str, float]], marks: set[str]
) -> pd.Series:
    marks = {next(iter(one)) for one in numbers.values() if len(one) == 1} or marks
    values = {}
    for cell, found in numbers.items():
        if len(set(found.values())) == 1:
            values[cell] = next(iter(found.values()))
        elif len(marks) == 1:
            values[cell] = found[next(iter(marks))]
        else:
            raise ValueError(
                f"Line {(cells == cell).idxmax()}: {cell!r} in column {cells.name!r} "
                f"could be {found['.']:g} or {found[',']:g}. Save the file with commas "
                "between columns, decimal points and no thousands separators."
            )
    column = cells.map(values).astype(float)
    if column.min() in _MISSING_CODES:
        warnings.warn(
            f"{column.min():g} in column {cells.name!r} is read as a number. "
            "If it marks a missing value, leave those cells empty.",
            stacklevel=2,
        )
    whole = (column == np.round(column)) & (column.abs() < 2**53)
    return column.astype("int64") if whole.all() else column
