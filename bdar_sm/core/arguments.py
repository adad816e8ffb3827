"""Checks of users' arguments. Each returns the value, or raises an error."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, option
from bdar_sm.core.unknown_keywords import UnknownKeywordError


def check_int(value: Any, name: str, least: int = 1, limit: str | None = None) -> int:
    """Return an integer argument, if it is neither below `least` nor above its limit.

    The limit is the entry of `LIMITS` under the key `limit`, or by default under
    `name`. An argument with no such entry has no upper limit.
    """
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or int(value) < least
    ):
        raise ValueError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    if int(value) > (largest := LIMITS.get(limit or name, int(value))):
        raise ValueError(
            f"{advice(name, option(name) if name.isidentifier() else name)} is too "
            f"large: {int(value):,}, and the limit is {largest:,}. Ask for fewer."
        )
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level, if it lies strictly between 0 and 1."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for a 95% "
            "interval."
        )
    return float(alpha)


def check_bool(value: Any, name: str) -> bool:
    """Return an argument that must be true or false, as a bool."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, options: Iterable[Any]) -> Any:
    """Return the option that equals an argument; the error suggests a similar one."""
    options = list(options)
    if isinstance(value, str | numbers.Real | tuple) and value in options:
        return options[options.index(value)]
    close = difflib.get_close_matches(str(value), map(str, options), n=1, cutoff=0.75)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"Unknown {name} {value!r}. Choose from {listing(options, 15)}.{hint}"
    )


def refuse_keywords(
    function: str, given: Iterable[str], remedies: Mapping[str, str], other: str = ""
) -> None:
    """Raise `UnknownKeywordError` for the first of the `given` keywords, if any.

    The message names the `function`. It ends with the keyword's entry in `remedies`, or
    with the text `other` if there is no entry.
    """
    for name in given:
        raise UnknownKeywordError(function, name, remedy=remedies.get(name, other))
