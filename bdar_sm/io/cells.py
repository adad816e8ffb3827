"""A column's cells as numbers, labels or missing values."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.messages import option
from bdar_sm.data.states import missing_codes
from bdar_sm.data.time.date_labels import looks_like_date

# Eurostat's flags and its mark of confidentiality, and others' notes in brackets.
_LETTERS = "[bcdefimnprsuz]{1,3}"
_MILLIONS = re.compile(r"\d (?:m|mn|bn)$")
_FLAG = (
    rf"(?: {_LETTERS}(?: ?[@|][A-Z])?| ?[@|][A-Z]"
    rf"| ?\((?i:{_LETTERS})\)| ?\[[a-zA-Z]\]| ?\*+)"
)
_MISSING = re.compile(
    rf"|:{_FLAG}?|\.+|\.[a-z]|…|#?n/?a|n\.a\.?|<na>|nan|null|\\n"
    r"|#(?:nv|div/0!|name\?|[a-z]+!)",
    re.IGNORECASE,
)
# Among numbers these are missing values; among words they may be states.
_MAYBE_MISSING = re.compile(
    r"[-\u2013\u2014]+|\?|none|nil|missing|n\.?d\.?|n\.?c\.?|x|\([a-z]{1,2}\)|\[[a-z]\]",
    re.I,
)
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


def is_missing(cell: str) -> bool:
    """Tell whether a cell is a usual spelling of a missing value."""
    return _MISSING.fullmatch(cell) is not None


def is_flag(cell: str) -> bool:
    """Tell whether a cell holds only a flag, as workbooks put them beside numbers."""
    return re.fullmatch(_FLAG, f" {cell}") is not None


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return bool(readings(cell)) or looks_like_date(cell)


def readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number."""
    cell = cell.translate(_PLAIN_FORMS)
    if cell[-1:] in ("m", "n") and _MILLIONS.search(cell):  # a unit, and not a flag
        return {}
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
    cells: pd.Series,
    marks: set[str],
    states: Collection[str] = (),
    na_values: tuple[Any, ...] = (),
    stated: bool = False,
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
    na_values : collection
        Further codes for missing values.
    stated : bool
        Whether the user gave the one decimal mark, so that no other is tried.

    Returns
    -------
    pandas.Series
        The values, missing where the cell says so.
    """
    present = [
        c
        for c in cells.unique()
        if (c in states or not is_missing(c))
        and not missing_codes.is_code(c, na_values)
    ]
    sure = [c for c in present if c in states or not _MAYBE_MISSING.fullmatch(c)]
    if not sure:
        return pd.Series(np.nan, cells.index, name=cells.name)
    numbers = {cell: found for cell in sure if (found := readings(cell))}
    if stated:
        if other := [
            cell for cell, found in numbers.items() if marks.isdisjoint(found)
        ]:
            raise ValueError(
                f"Line {(cells == other[0]).idxmax()}: {other[0]!r} in column "
                f"{cells.name!r} is not a number with {option('decimal', *marks)}. "
                "Correct one of the two."
            )
        numbers = {
            cell: {mark: found[mark] for mark in marks}
            for cell, found in numbers.items()
        }
    declared = [tuple(readings(state).values()) for state in set(states)]
    if (
        len(numbers) == len(sure)
        and len(set(declared)) < len(declared)
        and all(declared)
    ):
        return cells.where(cells.isin(sure))  # such as "1" and "1*"
    if len(numbers) == len(sure):
        return _numbers(cells, numbers, marks, na_values)
    if all(cell.lower() in _BOOLEANS for cell in sure):
        return (
            cells.where(cells.isin(sure)).str.lower().map(_BOOLEANS).astype("boolean")
        )

    strays = cells[cells.isin({*sure} - {*numbers, *states})]
    if 0 < 4 * len(strays) < cells.isin(numbers.keys()).sum():
        raise ValueError(
            f"Line {strays.index[0]}: {strays.iloc[0]!r} in column {cells.name!r} is "
            "not a number. Correct it, or if it means missing, use "
            f"{option('na_values', strays.iloc[0])}."
        )
    return cells.where(cells.isin(sure if states else present))


def _numbers(
    cells: pd.Series,
    numbers: dict[str, dict[str, float]],
    marks: set[str],
    na_values: tuple[Any, ...],
) -> pd.Series:
    marks = {next(iter(one)) for one in numbers.values() if len(one) == 1} or marks
    doubtful = [cell for cell, found in numbers.items() if len(set(found.values())) > 1]
    if len({"." in cell for cell in doubtful}) > 1:  # such as 2.345 among 2,108
        marks, rare = set(), sum("." in cell for cell in doubtful) * 2 < len(doubtful)
        numbers = dict(
            sorted(numbers.items(), key=lambda item: ("." in item[0]) != rare)
        )
    values = {}
    for cell, found in numbers.items():
        if len(set(found.values())) == 1:
            values[cell] = next(iter(found.values()))
        elif len(marks) == 1:
            values[cell] = found[next(iter(marks))]
        else:
            raise ValueError(
                f"Line {(cells == cell).idxmax()}: {cell!r} in column {cells.name!r} "
                f"could be {found['.']:g} or {found[',']:g}. Name the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
    column = cells.map(values).astype(float)
    column = column.mask(column.isin(map(missing_codes.as_number, na_values)))
    whole = (column == np.round(column)) & (column.abs() < 2**53)
    return column.astype("int64") if whole.all() else column
