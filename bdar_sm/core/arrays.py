"""The array type, and fast counting of the integer codes that stand for states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The code of a value that was not observed.
MISSING = -1


def unique_rows(columns: Sequence[Array]) -> tuple[list[Array], Array]:
    """Return the distinct rows of integer columns, and where each row is among them.

    This is ``np.unique(axis=0, return_inverse=True)``, but it counts instead of sorting
    where the columns have few values.
    """
    if not len(columns[0]):
        return [column.astype(int) for column in columns], np.zeros(0, dtype=int)
    columns = [c.view(np.int8) if c.dtype == bool else c for c in columns]
    lows = [int(column.min()) for column in columns]
    shape = [int(c.max()) - low + 1 for c, low in zip(columns, lows, strict=True)]
    span = math.prod(shape)
    place: Array
    if span > 2**62:
        rows, place = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return list(rows.T), place.ravel()
    key: Array = np.zeros(len(columns[0]), dtype=np.min_scalar_type(-2 * span))
    for column, low, size in zip(columns, lows, shape, strict=True):
        if size > 1:
            key *= size
            np.add(key, column - low if low else column, out=key, casting="unsafe")
    if span <= 4 * len(key) + 4096:
        key = key.astype(np.intp)  # once, as both of the next passes need it
        found = np.bincount(key, minlength=span) > 0
        keys = np.flatnonzero(found)
        place = key if len(keys) == span else (np.cumsum(found) - 1).take(key)
    else:
        keys, place = np.unique(key, return_inverse=True)
    offsets = np.unravel_index(keys, shape)
    return [offset + low for offset, low in zip(offsets, lows, strict=True)], place


def unique_codes(codes: Array, size: int) -> Array:
    """Return the codes below `size` that occur."""
    if size <= 16:  # a few comparisons of bytes are faster than one count
        return np.flatnonzero([(codes == code).any() for code in range(size)])
    return np.flatnonzero(np.bincount(codes.ravel() + 1)[1:])


def chunks(count: int, entries: float) -> list[slice]:
    """Split some items, each with so many entries, into chunks of a modest size."""
    size = max(int(500_000 // entries), 1)
    return [slice(begin, begin + size) for begin in range(0, count, size)]
