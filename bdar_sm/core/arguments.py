"""Checks of users' arguments; each returns the value, or raises an error."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, listing, option
from bdar_sm.core.unknown_keywords import UnknownKeywordError


def check_int(value: Any, name: str, least: int = 1, limit: str | None = None) -> int:
    """Check a whole number, also against the `limit` of that name or of its own."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or int(value) < least
    ):
        raise ValueError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    if int(value) > (most := LIMITS.get(limit or name, int(value))):
        raise ValueError(
            f"{advice(name, option(name) if name.isidentifier() else name)} is too "
            f"large: {int(value):,}, and the limit is {most:,}. Ask for fewer."
        )
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Check a significance level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for a 95% "
            "interval."
        )
    return float(alpha)


def check_bool(value: Any, name: str) -> bool:
    """Check an argument that must be true or false."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, options: Iterable[Any]) -> Any:
    """Check an argument that must be one of some options."""
    options = list(options)
    if isinstance(value, str | numbers.Real | tuple) and value in options:
        return options[options.index(value)]
    close = difflib.get_close_matches(str(value), map(str, options), 1, 0.75)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"Unknown {name} {value!r}. Choose from {listing(options, 15)}.{hint}"
    )


def refuse_keywords(
    function: str, given: Iterable[str], remedies: Mapping[str, str], other: str = ""
) -> None:
    """Refuse any further keywords, with the remedy for each or else the `other` one."""
    for name in given:
        raise UnknownKeywordError(function, name, remedy=remedies.get(name, other))
