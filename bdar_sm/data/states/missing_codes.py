"""Values that stand for "missing": those that the user lists, and the usual ones.

The codes in `na_values` become gaps. Codes and labels that only look like those of
surveys, such as 99 or "Don't know", stay data, and give a warning that names them.

The distances at which a usual code counts as far from the data are rules of thumb, with
no record of tuning. They decide only whether there is a warning, and change no number.
"""

from __future__ import annotations

import difflib
import functools
import itertools
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import listing, option, warn
from bdar_sm.data import frames
from bdar_sm.data.per_series import is_list_of_lists, per_series
from bdar_sm.data.types import MissingValues

#: Fewer rows than this do not show which values lie far from the rest.
FEWEST_ROWS = 20
#: More distinct whole numbers than this are not taken for a rating scale.
MOST_SCALE_POINTS = 12

# Codes that are usual on an ordinal scale, and too common elsewhere to suspect.
_ORDINAL = (-1, -7, -8, 7, 8, 9, 66, -66, 96, -96)
_SURVEY = tuple(
    sign * code
    for sign in (1, -1)
    for code in (
        *(77, 88, 97, 98, 99, 666, 777, 888, 996, 997, 998, 999),
        *(6666, 7777, 8888, 9996, 9997, 9998, 9999, 99_997, 99_998, 99_999),
        *(999_998, 999_999, 9_999_998, 9_999_999, 99_999_999, 999_999_999),
        *(99.9, 99.99, 999.9, 999.99, 9999.9),
    )
)
# Stata stores ., .a, ..., .z as the 27 largest values of a byte, an int or a long.
_STATA_BYTE = range(101, 128)
_STATA_WIDER = (*range(32_741, 32_768), *range(2_147_483_621, 2_147_483_648))
_ANYWHERE = (-9, *_SURVEY, *_STATA_WIDER)
_EVERY_CODE = frozenset([*_ANYWHERE, *_ORDINAL, *_STATA_BYTE, *range(-9, 0)])

# Stata's and SAS's missing values, as they are written in text.
_STATA_TEXT = re.compile(r"\.[a-z]?", re.IGNORECASE)
# The code before a label, as in "99. DK", "[-1] no answer" or ".r:Refused".
_LEADING_CODE = re.compile(r"^[\[(]?(?:-?\d+|\.[a-z])\b[\])]?[\s.:=-]*")
# What ends the first phrase of a label, as in "Refused (vol.)".
_SEPARATOR = re.compile(r"\s*(?:[/,;:(\[]|\s-\s|\sor\s)\s*")
_NO_ANSWER = re.compile(
    r"(?:dont|do not|doesnt|does not) know.*|(?:cant|cannot) (?:choose|say|remember)"
    r"|refus(?:ed?|al)|(?:refused?|declined?|prefers? not|rather not) (?:to )?"
    r"(?:answer|say|respond|state).*|(?:not |in)applicable.*|does not apply"
    r"|not (?:asked.*|answered|ascertained|stated|reported|available|in universe)"
    r"|no (?:answer|response|reply|data)|(?:item )?non[- ]?response"
    r"|(?:system[- ]|user[- ])?missing(?: data| value)?|sysmis"
    r"|(?:(?:in)?valid|legitimate) skip|skipped on web"
    r"|wei(?:ss|ß) nicht|keine angabe|verweigert"
    r"|ne sait pas|sans réponse|no sabe|no contesta"
)
# Some of these are also codes of countries, such as DK and NA.
_ABBREVIATION = re.compile(r"dk|rf|na|dkna|nap|iap|inap|niu|nsp|nsnc")
# In the middle of an ordered scale, these are its neutral point.
_UNDECIDED = re.compile(r"no opinion|not sure|unsure|unknown")
_DECISION = re.compile(r"approved|accepted|granted")


@dataclass(frozen=True)
class Checked:
    """A user's `na_values` that `from_formula` has already warned of, if need be."""

    na_values: MissingValues


def by_series(
    na_values: MissingValues | Checked, names: Sequence[Hashable]
) -> list[tuple[Any, ...]]:
    """Return the codes that `na_values` gives for each series."""
    if isinstance(na_values, Checked):
        na_values = na_values.na_values
    if isinstance(na_values, pd.Series):  # by name even if each series has one code
        na_values = frames.by_name(na_values)
    return list(map(read_codes, per_series(na_values, names, "na_values", lists=True)))


def read_codes(given: Any) -> tuple[Any, ...]:
    """Check the codes of one series: None, one code, or a list of them."""
    if not pd.api.types.is_list_like(given):
        given = [] if given is None else [given]
    given = list(itertools.islice(given, LIMITS["na_values"] + 1))
    check_int(len(given), "The number of na_values", 0, limit="na_values")
    codes = tuple(
        code.item() if isinstance(code, np.generic) else code for code in given
    )
    if not all(isinstance(code, str | numbers.Real) for code in codes):
        raise ValueError(
            "na_values must be numbers or text, such as [-9, 'NR'], or a dict of them "
            f"by series; not {listing(codes)}."
        )
    return codes


def keyed_by_name(na_values: MissingValues, names: Sequence[Hashable]) -> Any:
    """Return `na_values` as a mapping, unless it is one list for all series."""
    na_values = frames.by_name(na_values)
    if isinstance(na_values, pd.DataFrame) or is_list_of_lists(na_values):
        return dict(zip(names, by_series(na_values, names), strict=True))
    return na_values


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
    return bool(codes) and as_number(value) in _code_set(codes)


@functools.lru_cache(maxsize=8)
def _code_set(codes: tuple[Any, ...]) -> frozenset[Any]:
    """Return codes in the forms in which `as_number` may return them from a column."""
    read = set(map(as_number, codes))
    # In a column of float32, -99.9 is a slightly different number.
    single = {
        float(np.float32(code)) for code in read if isinstance(code, float) and code % 1
    }
    return frozenset(read | single)


def is_stata_text(value: Any) -> bool:
    """Say whether a value is one of Stata's missing values ".", ".a", ..., ".z"."""
    return isinstance(value, str) and bool(_STATA_TEXT.fullmatch(value.strip()))


def distinct_values(column: pd.Series) -> list[Any]:
    """Return a column's different values, or a Categorical's categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.dtype.categories.tolist())
    return list(column.dropna().unique().tolist())


def warn_of_unmatched(
    na_values: MissingValues | Checked, columns: Mapping[Any, list[pd.Series]]
) -> None:
    """Warn of codes that occur in none of the columns that they are meant for.

    `columns` has, under each name that `na_values` may use, the columns to search.
    """
    if na_values is None or isinstance(na_values, Checked):
        return
    if isinstance(na_values := keyed_by_name(na_values, list(columns)), Mapping):
        for name in (name for name in na_values if name in columns):
            warn_of_unmatched(na_values[name], {name: columns[name]})
        return
    codes = read_codes(na_values)
    searched = itertools.chain.from_iterable(columns.values())
    values = [value for column in searched for value in distinct_values(column)]
    present = set(map(as_number, values))
    unmatched = [
        code
        for code in codes
        if present.isdisjoint(_code_set((code,))) and not _is_always_missing(code)
    ]
    # A range of codes is not meant to occur in full.
    if not unmatched or (isinstance(na_values, range) and len(unmatched) < len(codes)):
        return
    texts = [value for value in dict.fromkeys(values) if isinstance(value, str)]
    texts = [text for text in texts if not is_code(text, codes)]
    suggestions = missing_answers(texts, ordered=False) or [
        text
        for code in unmatched[:6]
        if isinstance(code, str)
        for text in difflib.get_close_matches(code, texts[:1000], 1, 0.7)
    ]
    warn(
        f"{option('na_values')} has {listing(unmatched)}, which matches no value of "
        f"{listing(columns)}. "
        + (
            f"Write the labels as the data have them, such as {listing(suggestions)}."
            if suggestions
            else "Correct it, or leave it out."
        ),
        ValueWarning,
    )


def _is_always_missing(code: Any) -> bool:
    """Say whether a value is a gap even if `na_values` does not list it."""
    if isinstance(code, str):
        return not code.strip() or is_stata_text(code)
    return isinstance(code, float) and bool(
        np.isnan(code) or frames.is_stored_missing(code)
    )


# Values that look as if they stood for a missing one


def _first_phrase(text: str) -> str:
    """Return a label in lower case, without its code, apostrophes and additions."""
    text = re.sub(r"['\u2019`\u00b4]", "", " ".join(text.lower().split()))
    text = re.sub(r"\bn[/.]a\b", "na", _LEADING_CODE.sub("", text)).replace(
        "ns/nc", "nsnc"
    )
    return _SEPARATOR.split(text.lstrip("(["))[0].replace("_", " ").strip(" .*)]")


def missing_answers(labels: Sequence[Any], ordered: bool) -> list[str]:
    """Return the labels that seem to mark a missing answer, such as "Don't know".

    `labels` holds all of a column's labels, in their order if they are `ordered`, since
    the others tell how to read one such as "Refused" or "Not sure".
    """
    phrases = {text: _first_phrase(text) for text in labels if isinstance(text, str)}
    are_country_codes = (
        not ordered
        and len(phrases) == len(labels)
        and all(len(text) <= 3 and text.isupper() for text in phrases)
    )
    # Beside "Approved", "Refused" is what became of an application.
    decisions = any(map(_DECISION.fullmatch, phrases.values()))
    found = {
        text
        for text, phrase in phrases.items()
        if _STATA_TEXT.fullmatch(text.strip())
        or (_NO_ANSWER.fullmatch(phrase) and not (decisions and phrase == "refused"))
        or (_ABBREVIATION.fullmatch(phrase) and not are_country_codes)
    }
    if ordered and (others := [label for label in labels if label not in found]):
        ends = others[0], others[-1]
        found |= {end for end in ends if _UNDECIDED.fullmatch(phrases.get(end, ""))}
    return [text for text in phrases if text in found]


def _far_codes(values: Any, ordinal: bool) -> tuple[list[Any], str]:
    """Return the usual codes that lie far from the rest, and the range of the rest.

    The range is text for a message. Codes are judged from the nearest outwards, and one
    that is near enough to be data widens the range for the next.
    """
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    # If any code is far, the lowest or the highest value is a code. That settles most
    # columns, and saves a sort.
    ends = np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    if _EVERY_CODE.isdisjoint(ends.round(4).tolist()):
        return [], ""
    codes = [*_ANYWHERE, *(_ORDINAL if ordinal else ())]
    distinct = np.unique(values)
    if not (distinct % 1).any() and (np.abs(distinct) <= 127).all():
        codes += _STATA_BYTE
    if ordinal and _has_negative_codes(
        distinct[~np.isin(distinct, [*_SURVEY, *_STATA_WIDER])]
    ):
        codes += range(-9, 0)
    is_usual = np.isin(distinct.round(4), codes)
    others, far = distinct[~is_usual], []
    if len(others) < 2 or not is_usual.any():
        return [], ""
    low, high, widest_step = others[0], others[-1], np.diff(others).max()
    for code in sorted(
        distinct[is_usual], key=lambda code: max(low - code, code - high)
    ):
        distance = max(low - code, code - high)
        if ordinal and -7 < code < 0:  # below a scale 1, 2, 3, ...
            is_far = low >= 1 and widest_step <= 1
        elif ordinal and abs(code) < 10:
            is_far = distance > 2 * widest_step
        elif abs(code) in (66, 96) or 103 < code <= 127:
            # These are rare as codes, and less so as data.
            is_far = distance > 5 * (high - low)
        else:
            is_far = distance > max((high - low) / (2 if code % 1 else 1), 2)
        if is_far:
            far.append(int(code) if code % 1 == 0 else round(float(code), 4))
        else:
            low, high = min(low, code), max(high, code)
    return sorted(far), f"{low:g} to {high:g}"


def looks_ordinal(values: Array) -> bool:
    """Say whether measurements are a few whole numbers, and none of them is rare.

    A single 8 or 9 beyond the others is more often the tail of a count than a code.
    """
    # The first rows settle it for most measurements, and save a sort.
    if (values[:100] > np.floor(values[:100])).any():
        return False
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return bool(
        0 < len(distinct) <= MOST_SCALE_POINTS
        and not (distinct % 1).any()
        and counts.min() >= 3
    )


def _has_negative_codes(distinct: Array) -> bool:
    """Say whether negative values lie below a scale from 1 without mirroring it."""
    below, above = distinct[distinct <= 0], distinct[distinct > 0]
    return bool(
        len(below) and len(above) > 2 and below[-1] < 0 and -below[0] != above[-1]
    )


def warn_of_usual(values: Iterable[Any], name: Hashable, ordinal: bool) -> None:
    """Warn of usual codes for missing values that lie far from the other values.

    On an `ordinal` scale, single digits such as 9 and -1 are usual too.
    """
    far, others = _far_codes(values, ordinal)
    if far:
        warn(
            f"Column {name!r} holds {listing(far)}, far from its other values "
            f"({others}), and that is read as data. If it stands for a "
            f"missing value, use {option('na_values', far)}.",
            ValueWarning,
        )


def warn_of_states(states: Sequence[Any], name: Hashable, ordered: bool) -> None:
    """Warn of codes and labels for missing values among undeclared states."""
    if found := missing_answers(states, ordered):
        warn(
            f"Column {name!r} has {listing(found)} among its states. If that stands "
            f"for a missing answer, use {option('na_values', found)}. To keep it as a "
            f"state, list all states in {option('states')}.",
            ValueWarning,
        )
    numeric = [state for state in states if isinstance(state, numbers.Real)]
    warn_of_usual(numeric, name, ordinal=True)


def warn_of_variable(column: pd.Series) -> None:
    """Warn of codes and labels for missing values in a variable of a left side."""
    if column.dtype.kind in "iuf" and len(column) >= FEWEST_ROWS:
        distinct = column.dropna().unique()
        warn_of_usual(distinct, column.name, len(distinct) <= MOST_SCALE_POINTS)
    elif found := _missing_answers_in(column):
        warn(
            f"Column {column.name!r} holds {listing(found)}, and that is read as data. "
            f"If it stands for a missing answer, use {option('na_values', found)}.",
            ValueWarning,
        )


def _missing_answers_in(column: pd.Series) -> list[str]:
    """Return the `missing_answers` among the values that occur in a column of text."""
    if column.dtype.kind != "O":
        return []
    return missing_answers(distinct_values(column.astype(object)), ordered=False)


def warn_of_covariates(columns: Mapping[Hashable, pd.Series]) -> None:
    """Warn of codes and labels for missing values among the covariates."""
    for name, column in columns.items():
        if len(column) < FEWEST_ROWS:
            return
        if (values := frames.floats(column)) is not None:
            found = _far_codes(values, looks_ordinal(values))[0]
        else:
            found = _missing_answers_in(column)
        if found:
            warn(
                f"The covariate {name!r} holds {listing(found)}, which is read as "
                "data. If it stands for a missing value, make it NaN, as with "
                f"mask(column.isin({found})), and use missing='drop'. na_values= "
                "applies to the series only.",
                ValueWarning,
            )
