"""Errors and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning


class BoundaryWarning(ModelWarning):
    """Some estimates lie at the edge of their range and have no standard error."""


class ColumnError(ValueError):
    """A column cannot be read as states; `values` holds examples."""

    def __init__(
        self, message: str, column: Any = None, values: Sequence[Any] = ()
    ) -> None:
        super().__init__(message)
        self.column, self.values = column, list(values)


class ContinuousError(ColumnError):
    """A column holds measurements."""


class UnorderedError(ColumnError):
    """A column holds text with no order."""


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line however deep the cause lies."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("bdar_sm", "statsmodels")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def whole(value: Any, name: str, least: int = 1) -> int:
    """Check an argument that must be a whole number."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or int(value) < least
    ):
        raise ValueError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def level(alpha: Any) -> float:
    """Check a significance level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for a 95% "
            "interval."
        )
    return float(alpha)


def flag(value: Any, name: str) -> bool:
    """Check an argument that must be true or false."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Iterable[Any]) -> Any:
    """Check an argument that must be one of some options."""
    options = list(options)
    if isinstance(value, str | numbers.Real | tuple) and value in options:
        return options[options.index(value)]
    close = difflib.get_close_matches(str(value), map(str, options), 1, 0.75)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"Unknown {name} {value!r}. Choose from {listing(options, 15)}.{hint}"
    )
