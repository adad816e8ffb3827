"""Type aliases for public signatures, which tell a caller what fits an argument."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import IO, Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_Value = TypeVar("_Value")


class OtherTable(Protocol):
    """A table or a column of another library, such as Polars or Arrow."""

    def __len__(self) -> int: ...


#: One value for each row.
ColumnLike: TypeAlias = pd.Series | pd.Index | NDArray[Any] | Sequence[Any] | OtherTable
#: One or more columns: series of states, or covariates.
TableLike: TypeAlias = pd.DataFrame | Mapping[Hashable, ColumnLike] | ColumnLike
#: The name of a column or of an index level, or else the values themselves.
NameOrColumn: TypeAlias = Hashable | ColumnLike

#: The label of one state, such as 3 or "BBB".
State: TypeAlias = Hashable
#: The states of a series, from lowest to highest.
States: TypeAlias = Iterable[State]
#: One value for all series, a value for each in order, or a dict by series' name.
PerSeries: TypeAlias = _Value | Sequence[_Value] | Mapping[Hashable, _Value]
#: A series' name, or its position from 0.
SeriesKey: TypeAlias = Hashable
#: The values that stand for "missing", for all columns or by column.
MissingValues: TypeAlias = (
    Hashable | Iterable[Hashable] | Mapping[Hashable, Hashable | Iterable[Hashable]]
)
#: The states that make up an event, by series, or a function that tells if it occurs.
EventLike: TypeAlias = (
    State | States | Mapping[Hashable, State | States] | Callable[..., Any]
)

#: A point in time: a date, a period, text such as "2020Q1", a row's label or position.
TimeLike: TypeAlias = pd.Timestamp | pd.Period | Hashable
#: The length of a period: text such as "Q", a pandas offset or time span, or a number.
Frequency: TypeAlias = str | float | pd.DateOffset | pd.Timedelta

#: Values of all parameters in the order of `param_names`, or by name.
Parameters: TypeAlias = pd.Series | NDArray[Any] | Sequence[float] | Mapping[str, float]
#: A seed or a source of random numbers. None takes a fresh seed.
RandomSource: TypeAlias = (
    int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None
)
#: A file's path, or an open file.
FileLike: TypeAlias = str | os.PathLike[str] | IO[Any]
