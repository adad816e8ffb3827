"""Warnings, and the wording of the values and remedies in a message."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning

_FOR_COMMAND = ContextVar("for_command", default=False)


class BoundaryWarning(ModelWarning):
    """Some estimates lie at the edge of their range and have no standard error."""


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values."""
    shown = [repr(value) for value in itertools.islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def named(names: Iterable[str], most: int = 12) -> str:
    """List names, and count those that are too many to read."""
    every = list(names)
    more = f" and {len(every) - most:,} more" * (len(every) > most)
    return ", ".join(every[:most]) + more


@contextlib.contextmanager
def for_command() -> Iterator[None]:
    """Word all remedies for a user of the command."""
    token = _FOR_COMMAND.set(True)
    try:
        yield
    finally:
        _FOR_COMMAND.reset(token)


def advice(python: str, command: str = "") -> str:
    """Return the remedy that the reader of the message can use."""
    return command if _FOR_COMMAND.get() else python


def option(name: str, value: Any = None) -> str:
    """Spell an option, with any value, as a keyword or as the command's flag."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return advice(f"{name}=", flag)
    words = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        words = [f"{key}={word}" for key, word in value.items()]
    return advice(f"{name}={value!r}", shlex.join([flag, *map(str, words)]))


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line however deep the cause lies."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("bdar_sm", "statsmodels")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), category, stacklevel=level)
