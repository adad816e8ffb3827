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
    """Return the distinct rows of integer columns, and each row's index among them.

    The result is that of ``np.unique(axis=0, return_inverse=True)``, with the distinct
    rows as a list of columns. It is faster, because each row is first packed into one
    integer key, whose digits in a mixed radix are the columns. Where the possible keys
    are few, they are counted instead of sorted.
    """
    if not len(columns[0]):
        return [column.astype(int) for column in columns], np.zeros(0, dtype=int)
    columns = [
        codes.view(np.int8) if codes.dtype == bool else codes for codes in columns
    ]
    lows = [int(column.min()) for column in columns]
    shape = [
        int(codes.max()) - low + 1 for codes, low in zip(columns, lows, strict=True)
    ]
    possible_keys = math.prod(shape)
    inverse: Array
    # The keys would overflow 64 bits.
    if possible_keys > 2**62:
        rows, inverse = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return list(rows.T), inverse.ravel()
    key: Array = np.zeros(len(columns[0]), dtype=np.min_scalar_type(-2 * possible_keys))
    for column, low, size in zip(columns, lows, shape, strict=True):
        if size > 1:
            key *= size
            np.add(key, column - low if low else column, out=key, casting="unsafe")
    # Counting needs a table of all possible keys, so it is used only if that is not
    # much longer than the data. The threshold affects only speed, and was not tuned.
    if possible_keys <= 4 * len(key) + 4096:
        key = key.astype(np.intp)  # once, as both of the next passes need it
        occurs = np.bincount(key, minlength=possible_keys) > 0
        keys = np.flatnonzero(occurs)
        inverse = (
            key if len(keys) == possible_keys else (np.cumsum(occurs) - 1).take(key)
        )
    else:
        keys, inverse = np.unique(key, return_inverse=True)
    offsets = np.unravel_index(keys, shape)
    return [offset + low for offset, low in zip(offsets, lows, strict=True)], inverse


def unique_codes(codes: Array, size: int) -> Array:
    """Return the codes from 0 to ``size - 1`` that occur, leaving out `MISSING`."""
    if size <= 16:  # a few comparisons of bytes are faster than one count
        return np.flatnonzero([(codes == code).any() for code in range(size)])
    return np.flatnonzero(np.bincount(codes.ravel() + 1)[1:])


def chunks(count: int, entries: float, most: int = 500_000) -> list[slice]:
    """Split `count` items into slices, to bound the size of temporary arrays.

    Each item needs `entries` array entries. A slice has at `most` so many, unless one
    item alone has more. The default, which is 4 MB of floats, was not tuned.
    """
    size = max(int(most // entries), 1)
    return [slice(begin, min(begin + size, count)) for begin in range(0, count, size)]
