"""Warnings, and the wording of the values and remedies in a message.

A message may be read by a user of Python or of the command line. `advice` and `option`
word a remedy for whichever is reading.
"""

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
    """Some estimates lie on a bound of their range, and have no standard error."""


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the reprs of the first `most` values, with "..." if there are more."""
    shown = [repr(value) for value in itertools.islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def named(names: Iterable[str], most: int = 12) -> str:
    """Join the first `most` names with commas, and say how many more there are."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextlib.contextmanager
def for_command() -> Iterator[None]:
    """Within the block, word all remedies for a user of the command line."""
    token = _FOR_COMMAND.set(True)
    try:
        yield
    finally:
        _FOR_COMMAND.reset(token)


def advice(python: str, command: str = "") -> str:
    """Return the text `command` inside `for_command`, and otherwise `python`."""
    return command if _FOR_COMMAND.get() else python


def option(name: str, value: object = None) -> str:
    """Spell an option as its reader types it: ``name=value`` or ``--name value``."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return advice(f"{name}=", flag)
    words = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        words = [f"{key}={word}" for key, word in value.items()]
    return advice(f"{name}={value!r}", shlex.join([flag, *map(str, words)]))


class _ThreadPattern(threading.local):
    """A warning filter's message pattern, whose `match` differs between threads.

    `match` must be a built-in function. Python code would let threads switch while a
    warning is being looked up in the filters, and the look-up could then skip a filter.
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
            # Asking first would not be safe: another thread may clear the list between
            # the question and the removal.
            with contextlib.suppress(ValueError):
                kept.remove(entry)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the first calling line outside bdar_sm and statsmodels."""
    if _SILENCED.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("bdar_sm", "statsmodels")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), category, stacklevel=level)
