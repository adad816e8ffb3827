"""Warnings, and the wording of the values and remedies in a message."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import shlex
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning

_FOR_COMMAND = ContextVar("for_command", default=False)
_SILENCED = ContextVar("silenced", default=False)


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


class _ThreadPattern(threading.local):
    """Stands for a filter's message pattern; each thread sees its own `match`.

    `match` must be a built-in. Python code would let threads switch while a warning is
    being looked up in the filters, and the look-up could then skip one.
    """

    pattern = "(?!)"  # for code that copies the filters to other processes
    match: Any = frozenset().__contains__  # false for every message


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Mute the warnings of the calling thread, and of no other.

    `warnings.catch_warnings` swaps the list of filters of the whole process, so two
    threads can restore each other's "ignore" for good. This adds one filter that
    matches only in this thread and only until the block ends. A copy of it that another
    thread's `catch_warnings` keeps is therefore harmless.
    """
    pattern = _ThreadPattern()
    pattern.match = id  # true for every message
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)
        del pattern.match
        current: Any = warnings.filters  # another thread may have swapped the list
        for kept in (filters, current):
            with contextlib.suppress(ValueError):
                kept.remove(entry)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line however deep the cause lies."""
    if _SILENCED.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("bdar_sm", "statsmodels")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), category, stacklevel=level)
