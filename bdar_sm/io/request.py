"""What the user states about a file, and how the reader says what it assumed.

Every step of the reader gets the same `Request`, so a new option of `read_series` is
one more field here. Where the request leaves something open and the reader settles it,
the step tells the user through `warn_of_reading`.
"""

import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from bdar_sm.core.messages import warn
from bdar_sm.data.time.periods import Step
from bdar_sm.data.types import MissingValues


class Request(NamedTuple):
    """The arguments of `read_series`, with names and codes spelled as cells are.

    `where` holds pairs of a key's name, or None for any key, and a code. `step` is the
    length of a period that `freq` gave. The other fields are as in `read_series`.
    """

    columns: list[str]
    time: list[str]
    states: list[str]
    where: list[tuple[str | None, str]]
    step: Step | None
    sheet: str | int | None
    table: int | None
    na_values: MissingValues
    date_format: str | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None

    @property
    def codes(self) -> list[str]:
        """All names and codes in `columns` and `where`, which the file should hold."""
        return [*self.columns, *(code for _, code in self.where)]

    @property
    def period_kind(self) -> str | None:
        """The kind of time label that `step` implies, such as "quarter" or "date"."""
        if self.step is None:
            return None
        by_months = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
        by_days = "week" if self.step.days == 7 else "date"
        return by_months.get(self.step.months, by_days)


def as_cell_text(typed: object) -> str:
    """Trim a user's word and compose its accents, so that it can equal a cell."""
    return unicodedata.normalize("NFC", " ".join(str(typed).split()))


def read_words(given: object) -> list[str]:
    """Read an argument that is None, one word or a list of words."""
    if given is None:
        return []
    words = given if pd.api.types.is_list_like(given) else [given]
    return list(map(as_cell_text, words))  # type: ignore[call-overload]


def read_where(where: object) -> list[tuple[str | None, str]]:
    """Read `where`: a dict, or words such as "PC_ACT" and "unit=PC_ACT"."""
    if isinstance(where, Mapping):
        return [(as_cell_text(key), as_cell_text(code)) for key, code in where.items()]
    parts = (word.partition("=") for word in read_words(where))
    return [
        (left.strip(), right.strip()) if equals_sign else (None, left)
        for left, equals_sign, right in parts
    ]


def warn_of_reading(taken: str, remedy: str = "") -> None:
    """Say which of several possible readings was taken, and how to choose another."""
    warn(f"{taken} {remedy}" if remedy else taken, UserWarning)
