"""Series found by the codes and names that a user types."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, option

# The key that holds the name of a series' column.
COLUMN = "column"
_JOIN = r"[,.:;/|()\[\]]"


def spelled(typed: Any) -> str:
    """Spell a user's word as the reader spells cells."""
    return unicodedata.normalize("NFC", " ".join(str(typed).split()))


def find_name(typed: str, names: Sequence[str]) -> str | None:
    """Return the one name that was typed, perhaps in another case."""
    if typed in names:
        return typed
    alike = [name for name in names if name.casefold() == typed.casefold()]
    return alike[0] if len(alike) == 1 else None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def matching(keys: pd.DataFrame, code: str, exact: bool = False) -> Array:
    """Flag the series that have a code: as a key, in any case, or as part of a key.

    Keys that differ only in case all match, unless one is to be `exact`.
    """
    tiers = [([COLUMN], str), ([COLUMN], _folded)] * (COLUMN in keys)
    for fields, spell in [*tiers, *[(list(keys), str)] * exact, (list(keys), _folded)]:
        flags = _with_text(keys[fields], lambda text, f=spell: f(text) == f(code))
        if flags.any():
            return flags
    # "DE" is in "DE: Germany" and in "Rate (M.DE.UNR)"; "PC,DE" names two keys.
    patterns = [
        re.compile(
            rf"(?:^|{_JOIN} ?){re.escape(part.strip())}(?: ?{_JOIN}|$)(?!column )", re.I
        )
        for part in code.split(",")
    ]
    return np.logical_and.reduce([_with_text(keys, z.search) for z in patterns])


def _with_text(keys: pd.DataFrame, test: Any) -> Array:
    flags = np.zeros(len(keys), dtype=bool)
    for _, cells in keys.items():
        flags |= cells.isin([text for text in cells.unique() if test(text)]).to_numpy()
    return flags


def conditions(where: Any) -> list[tuple[str | None, str]]:
    """Read `where` as pairs of a key's name, if given, and a code."""
    if isinstance(where, Mapping):
        return [(spelled(field), spelled(code)) for field, code in where.items()]
    entries = (
        [] if where is None else where if pd.api.types.is_list_like(where) else [where]
    )
    pairs = [spelled(entry).partition("=") for entry in entries]
    return [
        (left.strip(), right.strip()) if sign else (None, left)
        for left, sign, right in pairs
    ]


def narrowed(
    keys: pd.DataFrame, where: Sequence[tuple[str | None, str]]
) -> pd.DataFrame:
    """Return the series that meet all conditions."""
    for typed, code in where:
        field = None if typed is None else find_name(typed, list(keys))
        if typed is not None and field is None:
            code = f"{typed}={code}"  # it may hold the sign itself, as "2015=100" does
        if typed is not None and field is None and not matching(keys, code).any():
            raise ValueError(
                f"{option('where')} names {typed!r}, and the series' keys are "
                f"{listing(keys, 20)}."
            )
        among = keys if field is None else keys[[field]]
        if not (flags := matching(among, code, exact=True)).any():
            raise ValueError(f"No series has {code!r}. {_on_offer(among, code)}")
        keys = keys[flags]
    return keys


def _on_offer(keys: pd.DataFrame, code: str) -> str:
    texts = pd.unique(keys.to_numpy().ravel())
    if near := [z for z in texts if code.casefold() in z.casefold() and len(code) > 2][
        :8
    ] or difflib.get_close_matches(code, texts[:20_000], 3, 0.8):
        return f"Did you mean {listing(near, 8)}?"
    if "header" in keys or keys.shape[1] == 1:
        return f"There are {counted(list(keys.iloc[:, 0].unique()))}."
    fields = sorted(keys, key=lambda field: -keys[field].nunique())[:3]
    return (
        "There are "
        + "; ".join(
            f"{field}: {counted(list(keys[field].unique()), 12)}" for field in fields
        )
        + "."
    )


def counted(names: Sequence[str], limit: int = 40) -> str:
    """Quote some names, and count the rest."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return (", ".join(map(repr, names[:limit])) or "none") + more


def candidates(keys: pd.DataFrame, code: str) -> pd.DataFrame:
    """Return the series that have a code, or refuse it."""
    if not (flags := matching(keys, code)).any():
        what = (
            "column is named" if list(keys)[:1] == [COLUMN] else "series has the code"
        )
        raise ValueError(f"No {what} {code!r}. {_on_offer(keys, code)}")
    return keys[flags]


def the_one(found: pd.DataFrame, code: str) -> tuple[int, str]:
    """Return the number of the one series found, and the code as the file spells it."""
    if len(found) == 1:
        texts = [z for z in found.iloc[0] if z.casefold() == code.casefold()]
        return int(found.index[0]), code if code in texts or not texts else texts[0]
    differing = [field for field in found if found[field].nunique() > 1]
    # A column's name suits one code only, so any other key makes the better example.
    differing = [z for z in differing if z != COLUMN and z != "header"] + [COLUMN] * (
        COLUMN in differing
    )
    choices = "; ".join(
        f"{field}: {counted(list(found[field].unique()), 8)}" for field in differing[:4]
    )
    example: dict[str, str] = {}
    rest = found
    for field in differing:
        if rest[field].nunique() > 1:
            example[field] = rest[field].iloc[0]
            rest = rest[rest[field] == example[field]]
    raise ValueError(
        f"The file has {len(found)} series for {code!r}. They differ in {choices}. "
        f"Choose one, as with {option('where', example)}."
    )


def short_names(keys: pd.DataFrame) -> list[str]:
    """Name each series by the fewest keys that tell it from the others."""
    fields = list(keys)
    if fields[0] == COLUMN:
        return list(keys[COLUMN])

    def merit(field: str) -> tuple[bool, float]:
        poor = keys[field].str.fullmatch(r"[-\d.]*").any()
        return not poor, -keys[field].str.len().mean()

    # Numbers make poor names, and codes are shorter than labels.
    for field in sorted(fields, key=merit):
        rest = [other for other in fields if other != field]
        if rest and not keys.duplicated(rest).any():
            fields = rest
    return [",".join(row) for row in keys[fields].to_numpy()]
