"""The errors for a column that cannot be read as states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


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


class OutsideError(ColumnError):
    """A column holds values that are not among its states."""
