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
    r"|decimals|pre_break|^label$|^time (period|code)$|^observation value$|_q$",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|code|no|nr|key|fips)|unit|firm|station|site"
    r"|base(_per)?|unit_mult|scale",
    re.IGNORECASE,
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
    rows: pd.DataFrame,
    times: Times,
    codes: Sequence[str],
    series: Sequence[str],
    before: Sequence[str],
) -> Long | None:
    """Return the layout of the columns beside the time, unless it is not a long one.

    The user typed the `codes`, of which `series` are names of columns. The columns
    `before` the time are the likelier keys.
    """
    named = [n for n in rows if is_value_name(n) and (rows[n] != "").any()][:1]
    others = [n for n in rows if n not in [*named, *series] and not _NOTE.search(n)]
    asked = [code for code in codes if find_name(code, list(rows)) is None]
    text = [name for name in others if not _is_numeric(rows[name])]
    coded = [
        n
        for n in text
        if any(matching(rows[[n]].drop_duplicates(), z).any() for z in asked)
    ]
    when = _numbered(times, rows.index)

    def repeats(group: Array) -> int:
        return len(group) - len(np.unique(group * (when.max() + 1) + when))

    group, keys = np.zeros(len(rows), dtype=np.int64), []
    at_first = left = repeats(group)
    for name in sorted(
        others, key=lambda n: (n not in coded, n not in text and n not in before)
    ):
        finer = pd.factorize(group * len(rows) + pd.factorize(rows[name])[0])[0]
        separates = 20 * left > at_first and repeats(finer) < left
        if name in text or _IDENTIFIER.fullmatch(name):
            # Even if no times repeat, two units or sources must not make one series.
            always = bool(named) and (bool(left) or not _holds_flags(rows[name]))
            is_key = (
                separates
                or always
                or finer.max() == group.max()
                or (name in coded[:1] and not at_first)
            )
        else:
            likely = (
                bool(named)
                or name in before
                or (name == others[0] and not repeats(finer))
            )
            is_key = likely and separates and 2 * finer.max() < len(rows)
        if is_key:
            group, left = finer, repeats(finer)
            keys.append(name)

    rest = [name for name in rows if name not in keys]
    values = [
        n for n in rest if n in [*named, *series] or (n in others and not named)
    ] or rest
    keys = [name for name in rows if name in keys]
    if at_first:
        # A few repeated dates are a slip, even if the rows differ in some label.
        is_long = 2 * left <= at_first and (bool(named) or 5 * at_first >= len(rows))
    else:
        is_long = any(
            matching(rows[keys].drop_duplicates(), code).any() for code in asked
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
