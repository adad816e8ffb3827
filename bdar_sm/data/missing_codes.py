"""Codes that stand for missing values: those that users state, and the usual ones."""

from __future__ import annotations

import functools
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import listing, option, warn
from bdar_sm.data import frames

_SHORT = (-1, -7, -8, -9, 7, 8, 9)
_LONG = tuple(
    sign * code
    for sign in (1, -1)
    for code in (
        *(77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 7777, 8888, 9997, 9998, 9999),
        *(99_999, 999_999, 9_999_999, 99.9, 99.99, 999.9, 999.99, 9999.9),
    )
)


def by_series(na_values: Any, names: Sequence[Hashable]) -> list[tuple[Any, ...]]:
    """Read `na_values`: a code, a list of codes, or a mapping of either by series."""
    if isinstance(na_values := frames.by_name(na_values), Mapping):
        if unknown := [name for name in na_values if name not in names]:
            raise ValueError(
                f"na_values names {listing(unknown)}, but the series are "
                f"{listing(names)}."
            )
        return [by_series(na_values.get(name), [name])[0] for name in names]
    if not pd.api.types.is_list_like(na_values):
        na_values = [] if na_values is None else [na_values]
    na_values = list(itertools.islice(na_values, LIMITS["na_values"] + 1))
    check_int(len(na_values), "The number of na_values", 0, limit="na_values")
    codes = tuple(z.item() if isinstance(z, np.generic) else z for z in na_values)
    if not all(isinstance(code, str | numbers.Real) for code in codes):
        raise ValueError(
            "na_values must be numbers or text, such as [-9, 'NR'], or a dict of them "
            f"by series; not {listing(codes)}."
        )
    return [codes] * len(names)


def as_number(value: Any) -> Any:
    """Return text that spells a number as that number, and other text trimmed."""
    if not isinstance(value, str):
        return value
    try:
        number = float(value)
    except ValueError:
        return value.strip()
    return number if np.isfinite(number) else value.strip()


def is_code(value: Any, codes: tuple[Any, ...]) -> bool:
    """Say whether a value is one of the codes; "99" is 99, as in a file."""
    return bool(codes) and as_number(value) in _read(codes)


@functools.lru_cache(maxsize=8)
def _read(codes: tuple[Any, ...]) -> frozenset[Any]:
    read = set(map(as_number, codes))
    # In a column of float32, -99.9 is a slightly different number.
    single = {float(np.float32(z)) for z in read if isinstance(z, float) and z % 1}
    return frozenset(read | single)


def warn_of_usual(values: Iterable[Any], name: Hashable, ordinal: bool) -> None:
    """Warn of usual codes for missing values that lie far from the other values.

    On an `ordinal` scale, single digits such as 9 and -1 are usual too.
    """
    distinct = np.unique(np.asarray(values, dtype=float))
    distinct = distinct[np.isfinite(distinct)]
    usual = np.isin(distinct.round(4), _LONG + (_SHORT if ordinal else (-9,)))
    scale, far = distinct[~usual], []
    if len(scale) < 2 or not usual.any():
        return
    low, high, stride = scale[0], scale[-1], np.diff(scale).max()
    for code in sorted(distinct[usual], key=lambda z: max(low - z, z - high)):
        distance = max(low - code, code - high)
        if code == -1:
            off = low >= 1 and stride <= 1
        elif abs(code) < 10 and ordinal:
            off = distance > 2 * stride
        else:
            off = distance > max((high - low) / (2 if code % 1 else 1), 2)
        if off:
            far.append(int(code) if code % 1 == 0 else round(float(code), 4))
        else:
            low, high = min(low, code), max(high, code)
    if far:
        warn(
            f"Column {name!r} holds {listing(sorted(far))}, far from its other values "
            f"({low:g} to {high:g}), and that is read as data. If it stands for a "
            f"missing value, use {option('na_values', sorted(far))}.",
            ValueWarning,
        )
