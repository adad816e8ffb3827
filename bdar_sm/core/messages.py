"""Warnings, and the wording of the values in a message."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning


class BoundaryWarning(ModelWarning):
    """Some estimates lie at the edge of their range and have no standard error."""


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
