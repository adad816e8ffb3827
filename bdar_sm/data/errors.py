"""The named errors of reading data.

All are ValueErrors, so a user need not know them. Their classes let a caller catch one
kind of bad input, and pass over no other error.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from pandas.errors import OutOfBoundsDatetime


class ColumnError(ValueError):
    """A column cannot be read as states.

    Attributes
    ----------
    column : label
        The name of the column.
    values : list
        Some of the values that are at fault.
    """

    def __init__(
        self, message: str, column: Hashable = None, values: Sequence[Any] = ()
    ) -> None:
        super().__init__(message)
        self.column, self.values = column, list(values)


class ContinuousError(ColumnError):
    """A column holds continuous values, or more states than a model can have."""


class UnorderedError(ColumnError):
    """A column holds text with no order."""


class UnknownStateError(ColumnError):
    """A column holds values that are not among its states."""


class RowLabelError(ValueError):
    """The labels of the rows cannot be read as times, or as the units of a panel."""


#: What reading the rows' labels can raise. Before pandas 3, a date such as 9999-12-31
#: may be out of bounds.
UNREADABLE_LABELS = (RowLabelError, OutOfBoundsDatetime)


class FormulaError(ValueError):
    """A formula cannot be parsed, or cannot be evaluated on some rows."""


class NewLevelError(FormulaError):
    """A factor of a formula has a level that did not occur in the fit."""
