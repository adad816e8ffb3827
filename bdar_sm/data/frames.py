"""The first step of reading data: tables and columns of any library become pandas.

Polars, Arrow and the other libraries that narwhals knows keep their column names and
the order of their categories. Columns get pandas' plain types, and the missing values
of Stata and SPSS become NaN, so that later steps need to know none of these.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bdar_sm.core.arrays import Array

# The types that need no conversion by narwhals.
_NATIVE = (pd.DataFrame, pd.Series, pd.Index, np.ndarray, Mapping, list, tuple, str)
# Stata stores a missing float as 2^127 or a little more, and a missing double as 2^1023
# or more. SPSS stores the lowest double. These bounds allow for rounding in text files.
_MISSING_FLOATS, _MISSING_DOUBLES_FROM = (1.7e38, 1.72e38), 8.98e307
# A longer Series is not searched for the names of columns: it is a column, not a row.
# Not tuned; it lies far above the limits on the numbers of series and covariates.
_LONGEST_ROW = 10_000


class Converted(NamedTuple):
    """A user's argument after `to_pandas`, and whether its rows came with labels.

    An array or a Polars table has no labels. Any index that the conversion gives it
    only numbers the rows, and must not be used to match them with another table's.
    """

    data: Any
    labelled: bool


def convert(given: Any) -> Converted:
    """Apply `to_pandas` unless that is done, and note whether the rows have labels."""
    if isinstance(given, Converted):
        return given
    data = to_pandas(given)
    if _is_arrow(given):  # which keeps the index of a table that came from pandas
        return Converted(data, not is_default(data.index))
    if isinstance(given, Mapping):
        parts = list(given.values())
    else:
        parts = list(given[:2]) if isinstance(given, list | tuple) else [given]
    labelled = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    return Converted(data, labelled)


def to_pandas(data: Any) -> Any:
    """Return a table or a column that has names in pandas, and anything else as it is.

    Arrow-backed and sparse columns get the types that pandas has without them, and
    the missing values of Stata and SPSS become NaN.
    """
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(np.atleast_1d(data))
    if isinstance(data, np.void) or hasattr(data, "_asdict"):
        data = [data]
    if isinstance(data, list | tuple) and len(data):
        if isinstance(data[0], Mapping) or hasattr(data[0], "_asdict"):
            return pd.DataFrame(list(data))
        if isinstance(data[0], np.void):
            return pd.DataFrame(np.array(data))
    if not (data is None or np.isscalar(data) or isinstance(data, _NATIVE)):
        data = _from_other_library(data)
    if isinstance(data, pd.Series):
        return _with_plain_index(_plain_column(data))
    if isinstance(data, pd.DataFrame):
        return _with_plain_index(_by_column(_plain_column, data))
    return data


def is_stored_missing(values: Any) -> Any:
    """Flag the numbers that Stata and SPSS store in place of a missing value."""
    size, (low, high) = np.abs(values), _MISSING_FLOATS
    is_double = (size >= _MISSING_DOUBLES_FROM) & (size < np.inf)
    return is_double | ((size >= low) & (size < high))


def _column_with_gaps(column: pd.Series) -> pd.Series:
    """Return a column with NaN for the missing values of Stata and SPSS.

    A column that has none is returned itself, and not a copy.
    """
    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        if np.fmax.reduce(np.abs(values), initial=0) >= _MISSING_FLOATS[0]:
            return column.mask(is_stored_missing(values))
    elif column.dtype == object and "mixed" in pd.api.types.infer_dtype(column):
        values = column.to_numpy()
        gaps = [isinstance(value, StataMissingValue) for value in values]
        if any(gaps):
            values = np.where(gaps, np.nan, values)
            return pd.Series(values, column.index, name=column.name).infer_objects()
    return column


def _plain_column(column: pd.Series) -> pd.Series:
    """Do the work of `to_pandas` on one column's values."""
    return _column_with_gaps(_with_plain_type(column))


def _by_column(
    change: Callable[[pd.Series], pd.Series], table: pd.DataFrame
) -> pd.DataFrame:
    """Apply `change` to each column; the table is copied only if one does change."""
    result = table
    for i, (_, column) in enumerate(table.items()):
        if (changed := change(column)) is not column:
            result = table.copy(deep=False) if result is table else result
            result.isetitem(i, changed.array)
    return result


def with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with NaN for the missing values of Stata and SPSS."""
    return _by_column(_column_with_gaps, table)


def _is_arrow(data: Any) -> bool:
    """Say whether an object is pyarrow's, without importing that optional library."""
    return type(data).__module__.startswith("pyarrow")


def _from_other_library(data: Any) -> Any:
    """Convert another library's table or column; return any other object as it is."""
    if _is_arrow(data):
        # Arrow's own conversion also restores the index of a table made from pandas.
        return _with_signed_codes(data).to_pandas(date_as_object=False)
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _from_narwhals(wrapped)
    if not isinstance(wrapped, nw.DataFrame):
        return data.to_pandas() if hasattr(data, "to_pandas") else data
    if wrapped.implementation.is_pandas_like() or wrapped.implementation.is_pyarrow():
        return wrapped.to_pandas()
    # Column by column, since polars' own conversion needs pyarrow.
    return pd.DataFrame(
        {name: _from_narwhals(wrapped[name]) for name in wrapped.columns}
    )


def _with_signed_codes(data: Any) -> Any:
    """Give an Arrow table's categorical columns signed codes.

    Polars writes unsigned ones, which older releases of pyarrow cannot turn into
    pandas.
    """
    import pyarrow as pa

    for i, field in enumerate(data.schema if isinstance(data, pa.Table) else ()):
        if pa.types.is_dictionary(kind := field.type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            data = data.set_column(i, field.name, data.column(i).cast(signed))
    return data


def _from_narwhals(column: Any) -> pd.Series:
    """Convert one column, keeping the order of an Enum and any time zone."""
    import narwhals.stable.v2 as nw

    dtype, name = column.dtype, column.name or None
    if dtype == nw.Enum:
        order = pd.CategoricalDtype(list(dtype.categories), ordered=True)
        return _from_narwhals(column.cast(nw.String)).astype(order)
    if dtype == nw.Datetime and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _from_narwhals(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.Categorical:
        column = column.cast(nw.String)
    return pd.Series(column.to_numpy(), name=name)


def _with_plain_type(column: pd.Series) -> pd.Series:
    """Give an Arrow-backed or sparse column the type that pandas has by default."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        values = column.array.__arrow_array__().to_pandas(date_as_object=False)
        return values.set_axis(column.index).rename(column.name)
    return column


def _with_plain_index(data: Any) -> Any:
    """Apply `_with_plain_type` to each level of the index of a table or a column."""
    index = data.index
    dtypes = index.dtypes if isinstance(index, pd.MultiIndex) else [index.dtype]
    if not any(isinstance(dtype, pd.ArrowDtype | pd.SparseDtype) for dtype in dtypes):
        return data
    levels = [
        pd.Index(_with_plain_type(pd.Series(index.get_level_values(i))))
        for i in range(index.nlevels)
    ]
    return data.set_axis(
        pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    )


def as_series(values: Any) -> pd.Series:
    """Return one column, which has been through `to_pandas`, as a Series."""
    return values if isinstance(values, pd.Series) else to_pandas(pd.Series(values))


def from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a dict of columns, or of the values of one row, as a table.

    A matrix ``Z`` gives the columns ``Z[0]``, ``Z[1]``, and so on.
    """
    columns: dict[Any, Any] = {}
    for name, given in data.items():
        values, labelled = convert(given)
        if dimensions(values) == 2:
            columns |= matrix_columns(name, values)
        elif isinstance(values, pd.Series) and not labelled:
            columns[name] = values.array
        else:
            columns[name] = values
    lengths = {
        name: len(values) for name, values in columns.items() if dimensions(values) != 0
    }
    try:
        table = pd.DataFrame(columns, index=None if lengths else [0])
    except ValueError:
        raise ValueError(
            f"The columns have the lengths {lengths}. Give each one value for each row."
        ) from None
    return with_gaps(table)


def matrix_columns(name: Any, matrix: Any) -> dict[str, Any]:
    """Return the columns of an array or a table under the keys ``name[column]``."""
    if isinstance(matrix, pd.DataFrame):
        return {f"{name}[{label}]": column for label, column in matrix.items()}
    return {f"{name}[{i}]": column for i, column in enumerate(np.asarray(matrix).T)}


def dimensions(data: Any) -> int | None:
    """Return the number of an array's axes, or None if its rows differ in length."""
    try:
        return int(np.ndim(data))
    except ValueError:
        return None


def one_row(data: Any, names: Collection[Hashable]) -> pd.DataFrame | None:
    """Return a Series such as ``table.iloc[-1]`` as a table of one row, or else None.

    A Series counts as a row if its labels are among the `names` of the columns.
    """
    if not isinstance(data, pd.Series) or len(data) > _LONGEST_ROW:
        return None
    is_name = [label in names for label in data.index]
    if data.index.dtype.kind == "O":
        is_row = any(is_name)
    else:  # numbers more often label rows, so they must be exactly the columns' names
        is_row = all(is_name) and len(is_name) == len(set(names)) > 1
    if not is_row:
        return None
    row = pd.DataFrame([data.tolist()], columns=data.index)
    return row if data.name is None else row.set_axis(pd.Index([data.name]))


def by_name(given: Any) -> Any:
    """Return a Series that is labelled with text as a dict, and all else as it is."""
    named = isinstance(given, pd.Series) and given.index.dtype.kind == "O"
    return given.to_dict() if named else given


def is_default(index: pd.Index) -> bool:
    """Say whether an index is pandas' default numbering of the rows: 0, 1, 2, ..."""
    if isinstance(index, pd.RangeIndex):
        return (index.start, index.step) == (0, 1)
    return len(index) == 1 and index.name is None and index.tolist() == [0]


def are_row_numbers(index: pd.Index) -> bool:
    """Say whether labels look like pandas' numbering, perhaps sorted or filtered."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def floats(column: pd.Series) -> Array | None:
    """Return a column of numbers of any type as floats, and None for any other."""
    column = _column_with_gaps(column)
    if column.dtype == object:
        known = column.notna()
        if not all(
            isinstance(value, numbers.Number | np.bool_) for value in column[known]
        ):
            return None
        column = column.where(known, np.nan)
    elif column.dtype.kind not in "biuf":
        return None
    # Not astype(float), in which pandas swaps the warning filters of all threads.
    return np.array(column.to_numpy(np.dtype(float), na_value=np.nan))
