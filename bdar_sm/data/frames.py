"""Tables and columns of any library as pandas objects, with their names and orders."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bdar_sm.core.arrays import Array

_OWN_KINDS = (pd.DataFrame, pd.Series, pd.Index, np.ndarray, Mapping, list, tuple, str)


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
    if not (data is None or np.isscalar(data) or isinstance(data, _OWN_KINDS)):
        data = _from_other_library(data)
    if isinstance(data, pd.Series):
        return _with_plain_index(_with_gaps(_plain(data)))
    if isinstance(data, pd.DataFrame):
        special = [i for i, dtype in enumerate(data.dtypes) if _is_special(dtype)]
        data = data.copy(deep=False) if special else data
        for i in special:
            data.isetitem(i, _plain(data.iloc[:, i]).array)
        return _with_plain_index(with_gaps(data))
    return data


def is_filler(values: Any) -> Any:
    """Flag the numbers that Stata and SPSS store for a missing float or double.

    Stata's start at 2^127 and at 2^1023, and SPSS's is the lowest double. The bounds
    allow for their rounding in text.
    """
    size = np.abs(values)
    return ((size >= 1.7e38) & (size < 1.72e38)) | (
        (size >= 8.98e307) & (size < np.inf)
    )


def _with_gaps(column: pd.Series) -> pd.Series:
    """Return a column with NaN for Stata's objects and for `is_filler`; or itself."""
    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        if np.fmax.reduce(np.abs(values), initial=0) >= 1.7e38:
            return column.mask(is_filler(values))
    elif column.dtype == object and "mixed" in pd.api.types.infer_dtype(column):
        values = column.to_numpy()
        gaps = [isinstance(value, StataMissingValue) for value in values]
        if any(gaps):
            values = np.where(gaps, np.nan, values)
            return pd.Series(values, column.index, name=column.name).infer_objects()
    return column


def with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with NaN for the missing values of Stata and SPSS."""
    result = table
    for i, (_, column) in enumerate(table.items()):
        if (filled := _with_gaps(column)) is not column:
            result = table.copy(deep=False) if result is table else result
            result.isetitem(i, filled.array)
    return result


def _from_other_library(data: Any) -> Any:
    if type(data).__module__.startswith("pyarrow"):
        # Arrow's own conversion also restores the index of a table made from pandas.
        return _signed(data).to_pandas(date_as_object=False)
    import narwhals.stable.v2 as nw

    found = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return _series(found)
    if not isinstance(found, nw.DataFrame):
        return data.to_pandas() if hasattr(data, "to_pandas") else data
    if found.implementation.is_pandas_like() or found.implementation.is_pyarrow():
        return found.to_pandas()
    # Column by column, since polars' own conversion needs pyarrow.
    return pd.DataFrame({name: _series(found[name]) for name in found.columns})


def _signed(data: Any) -> Any:
    """Give an Arrow table's dictionaries the signed codes that older releases need."""
    import pyarrow as pa

    for i, field in enumerate(data.schema if isinstance(data, pa.Table) else ()):
        if pa.types.is_dictionary(kind := field.type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            data = data.set_column(i, field.name, data.column(i).cast(signed))
    return data


def _series(column: Any) -> pd.Series:
    import narwhals.stable.v2 as nw

    dtype, name = column.dtype, column.name or None
    if dtype == nw.Enum:
        order = pd.CategoricalDtype(list(dtype.categories), ordered=True)
        return _series(column.cast(nw.String)).astype(order)
    if dtype == nw.Datetime and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _series(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.Categorical:
        column = column.cast(nw.String)
    return pd.Series(column.to_numpy(), name=name)


def _is_special(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype | pd.SparseDtype)


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        values = column.array.__arrow_array__().to_pandas(date_as_object=False)
        return values.set_axis(column.index).rename(column.name)
    return column


def _with_plain_index(data: Any) -> Any:
    index = data.index
    dtypes = index.dtypes if isinstance(index, pd.MultiIndex) else [index.dtype]
    if not any(map(_is_special, dtypes)):
        return data
    levels = [
        pd.Index(_plain(pd.Series(index.get_level_values(i))))
        for i in range(index.nlevels)
    ]
    return data.set_axis(pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])


def from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Return columns, or the values of one row, as a table.

    A matrix ``Z`` gives the columns ``Z[0]``, ``Z[1]``, and so on.
    """
    columns: dict[Any, Any] = {}
    for name, given in data.items():
        values = to_pandas(given)
        if dimensions(values) == 2:
            columns |= matrix_columns(name, values)
        elif isinstance(values, pd.Series) and not has_labels(given):
            columns[name] = values.array
        else:
            columns[name] = values
    lengths = {name: len(z) for name, z in columns.items() if dimensions(z) != 0}
    try:
        return with_gaps(pd.DataFrame(columns, index=None if lengths else [0]))
    except ValueError:
        raise ValueError(
            f"The columns have the lengths {lengths}. Give each one value for each row."
        ) from None


def matrix_columns(name: Any, matrix: Any) -> dict[str, Any]:
    """Return the columns of an array or a table, named after it."""
    if isinstance(matrix, pd.DataFrame):
        return {f"{name}[{label}]": column for label, column in matrix.items()}
    return {f"{name}[{i}]": column for i, column in enumerate(np.asarray(matrix).T)}


def dimensions(data: Any) -> int | None:
    """Return the number of an array's axes, or None if its rows differ in length."""
    try:
        return int(np.ndim(data))
    except ValueError:
        return None


def one_row(data: Any, names: Collection[Any]) -> pd.DataFrame | None:
    """Return a Series whose labels are some of these columns' names as a table."""
    if not isinstance(data, pd.Series) or len(data) > 10_000:
        return None
    known = [label in names for label in data.index]
    # Numbers are more often the labels of rows, so then all must be the columns' names.
    if not (
        any(known)
        if data.index.dtype.kind == "O"
        else all(known) and len(known) == len(set(names)) > 1
    ):
        return None
    row = pd.DataFrame([data.tolist()], columns=data.index)
    return row if data.name is None else row.set_axis(pd.Index([data.name]))


def by_name(given: Any) -> Any:
    """Return a Series with names as a dict, and anything else as it is."""
    named = isinstance(given, pd.Series) and given.index.dtype.kind == "O"
    return given.to_dict() if named else given


def has_labels(data: Any) -> bool:
    """Say whether the rows of a user's data have an index of their own."""
    if type(data).__module__.startswith("pyarrow"):
        return not is_default(to_pandas(data).index)
    parts = (
        data.values()
        if isinstance(data, Mapping)
        else data[:2]
        if isinstance(data, list | tuple)
        else [data]
    )
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def is_default(index: pd.Index) -> bool:
    """Say whether an index is just pandas' numbering of the rows."""
    if isinstance(index, pd.RangeIndex):
        return (index.start, index.step) == (0, 1)
    return len(index) == 1 and index.name is None and index.tolist() == [0]


def floats(column: pd.Series) -> Array | None:
    """Return a column of numbers of any type as floats, and None for any other."""
    column = _with_gaps(column)
    if column.dtype == object:
        known = column.notna()
        if not all(isinstance(z, numbers.Number | np.bool_) for z in column[known]):
            return None
        column = column.where(known, np.nan)
    elif column.dtype.kind not in "biuf":
        return None
    # Not astype(float), in which pandas swaps the warning filters of all threads.
    return np.array(column.to_numpy(np.dtype(float), na_value=np.nan))
