"""Finding series by the codes and names that a user types.

The functions take `keys`, a table of text with a row for each series. Each of its
columns is one key, such as the country or the unit::

       unit   geo
    0  PC     DE: Germany
    1  THS    DE: Germany
    2  PC     FR: France

Here the code "fr" finds series 2, and "PC,DE" finds series 0. "DE" finds two, so the
user must add a condition with ``where``.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, named, option

# The keys of a series that is a column of the file: the column's unique name, and the
# header's text above it.
COLUMN_KEY, HEADER_KEY = "column", "header"
# The marks between the parts of a key, as in "DE: Germany" or "Rate (M.DE.UNR)".
_SEPARATOR = r"[,.:;/|()\[\]]"


def quoted(names: Sequence[str], limit: int = 40) -> str:
    """Quote the first names for a message, and count the rest."""
    return named(map(repr, names), limit) or "none"


def find_name(typed: str, names: Sequence[str]) -> str | None:
    """Return the one name that was typed, perhaps in another case."""
    if typed in names:
        return typed
    alike = [name for name in names if name.casefold() == typed.casefold()]
    return alike[0] if len(alike) == 1 else None


def has_code(keys: pd.DataFrame, code: str, prefer_same_case: bool = False) -> Array:
    """Flag the series that have a code. The array has one boolean for each series.

    The code is compared with the columns' names, then with whole keys, and then with
    parts of keys. The first comparison that finds a series decides. Keys that differ
    only in case all match, unless `prefer_same_case` is set.
    """

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().rstrip(".")

    def is_alike(text: str) -> bool:
        return folded(text) == folded(code)

    comparisons: list[tuple[pd.DataFrame, Callable[[str], bool]]] = []
    if COLUMN_KEY in keys:
        comparisons += [(keys[[COLUMN_KEY]], test) for test in (code.__eq__, is_alike)]
    if prefer_same_case:
        comparisons.append((keys, code.__eq__))
    for compared, test in [*comparisons, (keys, is_alike)]:
        if (flags := _any_key(compared, test)).any():
            return flags
    # "PC,DE" names two parts, and a series needs both. The suffix "(column 3)", which
    # the reader gives to a repeated name, does not make that name a part.
    patterns = [
        re.compile(
            rf"(?:^|{_SEPARATOR} ?){re.escape(part.strip())}"
            rf"(?: ?{_SEPARATOR}|$)(?!column )",
            re.I,
        )
        for part in code.split(",")
    ]
    return np.logical_and.reduce([_any_key(keys, one.search) for one in patterns])


def _any_key(keys: pd.DataFrame, test: Callable[[str], object]) -> Array:
    """Flag the series that have a key which passes a test."""
    passing = list(filter(test, pd.unique(keys.to_numpy().ravel())))
    return np.asarray(keys.isin(passing).any(axis=1), dtype=bool)


def meeting_conditions(
    keys: pd.DataFrame, where: Sequence[tuple[str | None, str]]
) -> pd.DataFrame:
    """Return the keys of the series that have each code, under any key named for it."""
    for typed_key, code in where:
        key = None if typed_key is None else find_name(typed_key, list(keys))
        if typed_key is not None and key is None:
            code = f"{typed_key}={code}"  # a code such as "2015=100" holds the sign
            if not has_code(keys, code).any():
                raise ValueError(
                    f"{option('where')} names {typed_key!r}, and the series' keys are "
                    f"{listing(keys, 20)}."
                )
        searched = keys if key is None else keys[[key]]
        if not (flags := has_code(searched, code, prefer_same_case=True)).any():
            raise ValueError(f"No series has {code!r}. {_suggestions(searched, code)}")
        keys = keys[flags]
    return keys


def with_code(keys: pd.DataFrame, code: str) -> pd.DataFrame:
    """Return the keys of the series that have a code, which some must have."""
    if not (flags := has_code(keys, code)).any():
        are_columns = list(keys)[:1] == [COLUMN_KEY]
        problem = "No column is named" if are_columns else "No series has the code"
        raise ValueError(f"{problem} {code!r}. {_suggestions(keys, code)}")
    return keys[flags]


def _suggestions(keys: pd.DataFrame, code: str) -> str:
    """Name the keys that are like an unknown code, or else list what there is."""
    texts = pd.unique(keys.to_numpy().ravel())
    # A code of one or two letters occurs in too many words. difflib is slow, so it
    # sees only the first texts. Neither limit, nor its cutoff, was tuned.
    similar = [
        text for text in texts if len(code) > 2 and code.casefold() in text.casefold()
    ]
    if similar := similar[:8] or difflib.get_close_matches(
        code, texts[:20_000], n=3, cutoff=0.8
    ):
        return f"Did you mean {listing(similar, 8)}?"
    if HEADER_KEY in keys or keys.shape[1] == 1:
        return f"There are {quoted(list(keys.iloc[:, 0].unique()))}."
    most_varied = sorted(keys, key=lambda key: -keys[key].nunique())[:3]
    return f"There are {_list_codes(keys[most_varied], 12)}."


def _list_codes(keys: pd.DataFrame, limit: int) -> str:
    return "; ".join(
        f"{key}: {quoted(list(codes.unique()), limit)}" for key, codes in keys.items()
    )


def only_series(keys: pd.DataFrame, code: str) -> tuple[int, str]:
    """Return the number of the one series in `keys`, and its code in the file's case.

    If there are several series, the error shows a ``where`` that leaves one.
    """
    if len(keys) == 1:
        alike = [text for text in keys.iloc[0] if text.casefold() == code.casefold()]
        return int(keys.index[0]), code if code in alike or not alike else alike[0]
    differing = [key for key in keys if key != HEADER_KEY and keys[key].nunique() > 1]
    # A column's name suits one code only, so any other key makes the better example.
    differing.sort(key=lambda key: key == COLUMN_KEY)
    example, remaining = {}, keys
    for key in differing:
        if remaining[key].nunique() > 1:
            example[key] = remaining[key].iloc[0]
            remaining = remaining[remaining[key] == example[key]]
    raise ValueError(
        f"The file has {len(keys)} series for {code!r}. They differ in "
        f"{_list_codes(keys[differing[:4]], 8)}. Choose one, as with "
        f"{option('where', example)}."
    )


def short_names(keys: pd.DataFrame) -> list[str]:
    """Name each series by its column, or by keys that suffice to tell it apart."""
    kept = list(keys)
    if kept[0] == COLUMN_KEY:
        return list(keys[COLUMN_KEY])

    def quality_as_name(key: str) -> tuple[bool, float]:
        """Rank numbers and blanks lowest, and then long labels below short codes."""
        has_numbers = keys[key].str.fullmatch(r"[-\d.]*").any()
        return not has_numbers, -keys[key].str.len().mean()

    for key in sorted(keys, key=quality_as_name):
        others = [other for other in kept if other != key]
        if others and not keys.duplicated(others).any():
            kept = others
    return [",".join(codes) for codes in keys[kept].to_numpy()]
