"""The keys and the values of a table that has a row for each series and period."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.io.cells import is_flag, is_missing, readings
from bdar_sm.io.codes import find_name, matching
from bdar_sm.io.time_columns import Times

_VALUE = re.compile(r"(obs(ervation)?[ _]?)?values?|wert|valeur|valor", re.IGNORECASE)
# Columns that describe single observations, and so do not tell series apart.
_NOTE = re.compile(
    r"flag|obs.*status|^status$|\bnotes?\b|footnote|comment|conf(_|identiality)|updated?\b"
    r"|decimals|pre_break|^label$|^time period$|^observation value$|_q$",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|code|no|nr|key|fips)|unit|firm|station|site", re.IGNORECASE
)


class Long(NamedTuple):
    """The columns of keys and those of values, and the number of each row's keys."""

    keys: list[str]
    values: list[str]
    group: Array


def is_value_name(name: str) -> bool:
    """Tell whether a column is named as providers name their one column of values."""
    return _VALUE.fullmatch(name) is not None


def find(
    rows: pd.DataFrame, times: Times, codes: Sequence[str], series: Sequence[str]
) -> Long | None:
    """Return the layout of the columns beside the time, unless it is not a long one.

    The user typed the `codes`, of which `series` are names of columns.
    """
    named = [n for n in rows if is_value_name(n) and (rows[n] != "").any()][:1]
    others = [n for n in rows if n not in [*named, *series] and not _NOTE.search(n)]
    when = _numbered(times, rows.index)

    def repeats(group: Array) -> int:
        return len(group) - len(np.unique(group * (when.max() + 1) + when))

    group, keys = np.zeros(len(rows), dtype=np.int64), []
    at_first = left = repeats(group)
    for name in others:
        finer = pd.factorize(group * len(rows) + pd.factorize(rows[name])[0])[0]
        text = not _is_numeric(rows[name])
        if not (text or _IDENTIFIER.fullmatch(name)):
            # Any other number is a key only as the first column, and as the only key.
            is_key = (
                name == others[0]
                and left > repeats(finer) == 0
                and 2 * finer.max() < len(rows)
            )
        elif finer.max() == group.max():  # another name for the keys so far
            is_key = True
        elif named and text:
            # Even if no times repeat, two units or sources must not make one series.
            is_key = bool(left) or not _holds_flags(rows[name])
        else:
            is_key = 20 * left > at_first and repeats(finer) < left
        if is_key:
            group, left = finer, repeats(finer)
            keys.append(name)

    values = [
        n
        for n in rows
        if n not in keys and (n in [*named, *series] or (n in others and not named))
    ]
    if at_first:
        # A few repeated dates are a slip, even if the rows differ in some label.
        is_long = 2 * left <= at_first and (bool(named) or 5 * at_first >= len(rows))
    else:
        asked = [code for code in codes if find_name(code, list(rows)) is None]
        distinct = rows[keys].drop_duplicates()
        is_long = any(matching(distinct, code).any() for code in asked) or bool(
            named and group.max() and not series
        )
    return Long(keys, values, group) if keys and values and is_long else None


def _numbered(times: Times, lines: pd.Index) -> Array:
    """Number the distinct times, of whatever kind."""
    numbers = pd.Series(0, lines)
    for i, own in enumerate(times.by_kind.values()):
        numbers.loc[own.index] = pd.factorize(own)[0] + i * len(lines)
    return np.asarray(pd.factorize(numbers)[0])


def _is_numeric(cells: pd.Series) -> bool:
    sample = [z for z in cells.iloc[:: max(len(cells) // 200, 1)] if not is_missing(z)]
    return 2 * sum(bool(readings(z)) for z in sample) > len(sample)


def _holds_flags(cells: pd.Series) -> bool:
    distinct = set(cells)
    return "" in distinct and all(is_flag(cell.lower()) for cell in distinct - {""})
