"""A formula's variables, in types that patsy reads and that do not depend on storage.

Whole numbers become int64, other numbers float64, and times nanoseconds.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import C
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, warn
from bdar_sm.data import frames

_SINGLE_DIGITS = np.finfo(np.float32).precision


def wide_numbers(values: Any) -> Any:
    """Return NumPy's numbers in 64 bits, and anything else as it is."""
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        return values
    if isinstance(values, np.generic):
        return wide_numbers(np.array([values]))[0].item()
    if dtype == np.float32:
        return values.astype(float) + _rounding_errors(np.asarray(values))
    beyond = dtype == np.uint64 and (values > np.uint64(2**63 - 1)).any()
    return values.astype(float if dtype.kind == "f" or beyond else np.int64)


def _rounding_errors(single: Array) -> Array:
    """Return what float32 took from short decimals, or 0 unless all values are such.

    Stata stores 0.1 as 0.100000001, which in 64 bits would fail ``x <= 0.1``.
    """
    fractional = np.isfinite(single) & (single != np.round(single))
    values, place = np.unique(single[fractional], return_inverse=True)
    errors, decimals = np.zeros(single.shape), []
    for value in values:
        decimals.append(float(f"{value:.{_SINGLE_DIGITS}g}"))
        if np.float32(decimals[-1]) != value:
            return errors
    errors[fractional] = (np.array(decimals) - values.astype(float))[place]
    return errors


def widened(column: pd.Series) -> pd.Series:
    """Return a column with any numbers in 64 bits, and any times in nanoseconds."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = widened(pd.Series(dtype.categories))
        return column.cat.rename_categories(pd.Index(levels, tupleize_cols=False))
    if dtype.kind in "Mm":
        # Nanoseconds cannot reach dates before 1677 or after 2262.
        with contextlib.suppress(OverflowError, ValueError):
            return column.dt.as_unit("ns")
        return column.dt.as_unit("us")
    if dtype.kind in "iuf" and not isinstance(dtype, np.dtype):
        holes = column.hasnans and dtype.kind != "f"
        column = column.astype(float if holes else dtype.numpy_dtype)
    return wide_numbers(column)


def for_patsy(column: pd.Series) -> pd.Series:
    """Return a column in a type that patsy can read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return widened(column.cat.remove_unused_categories())
    if column.dtype == object and not column.hasnans:
        column = column.infer_objects()
    if column.dtype.kind in "iufMm" or isinstance(column.dtype, pd.PeriodDtype):
        return widened(column)
    if column.dtype.kind == "b" and not column.hasnans:
        return column.astype(bool)
    if (
        pd.api.types.infer_dtype(column) != "boolean"
        and (values := frames.floats(column)) is not None
    ):
        return pd.Series(values, column.index)
    return _as_objects(column)


def readable_factor(values: Any) -> Any:
    """Return a factor's values, with periods, zoned dates or nullable flags as objects.

    patsy finds levels only in NumPy's types and in Categoricals.
    """
    if hasattr(values, "contrast"):  # what C() returns
        dtype = getattr(values.data, "dtype", None)
        if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype != "category":
            return C(_as_objects(values.data), values.contrast, values.levels)
    elif isinstance(getattr(values, "dtype", None), pd.BooleanDtype):
        return for_patsy(pd.Series(values))
    return values


def _as_objects(values: Any) -> pd.Series:
    column = pd.Series(values)
    return column.astype(object).where(column.notna(), None)


def in_training_types(training: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the variables in the types that they had in training."""
    rows = pd.DataFrame(index=range(len(data)))
    for name, known in training.items():
        column = for_patsy(data[name].reset_index(drop=True)).rename(name)
        if known.dtype.kind in "iuf":
            column = _as_numbers(column, known.dtype)
        elif known.dtype.kind in "Mm" or isinstance(known.dtype, pd.PeriodDtype):
            column = _as_times(column, known)
        elif "category" in (known.dtype, column.dtype):
            # patsy insists on the very same categories, or on none.
            column = column.astype(object)
            if known.dtype == "category" and column.dropna().isin(known).all():
                column = column.astype(known.dtype)
        if known.dtype == bool and column.isin([0, 1]).all():
            column = column.astype(bool)
        rows[name] = column
    return rows


def with_new_categories(column: pd.Series, known: Any) -> pd.Series:
    """Return a Categorical whose further categories follow the `known` ones."""
    new = column[~column.isin(known.categories)].dropna().unique().tolist()
    if known.ordered:
        raise ValueError(
            f"Column {column.name!r} holds {listing(new)}, with no place among the "
            "fit's ordered categories. Build a new model from all the rows."
        )
    return column.astype(pd.CategoricalDtype([*known.categories, *new]))


def _other_kind(column: pd.Series, held: str, remedy: str) -> ValueError:
    return ValueError(
        f"Column {column.name!r} holds {listing(column.dropna().drop_duplicates(), 3)}"
        f", and in the fit it held {held}. Convert it, as with {remedy}."
    )


def _as_numbers(column: pd.Series, known: Any) -> pd.Series:
    if column.dtype.kind not in "iuf":
        if (values := frames.floats(column.astype(object))) is None:
            raise _other_kind(column, "numbers", "pandas.to_numeric")
        column = pd.Series(values)
    if known.kind == "f":
        return column.astype(known)
    whole = (column == column.round()).all() and (column.abs() <= 2**53).all()
    return column.astype(np.int64) if whole else column


def _as_times(column: pd.Series, known: pd.Series) -> pd.Series:
    """Return dates, durations or periods in the zone and the unit of the known ones."""
    if column.isna().all():
        return pd.Series(pd.NaT, column.index, known.dtype)
    if column.dtype == "category":
        column = column.astype(object).infer_objects()
    if known.dtype.kind == "m":
        if pd.api.types.infer_dtype(column) not in ("timedelta", "timedelta64"):
            raise _other_kind(column, "durations", "pandas.to_timedelta")
        return pd.to_timedelta(column).astype(known.dtype)
    if isinstance(known.dtype, pd.PeriodDtype):
        if column.dtype.kind == "M":
            return column.dt.tz_localize(None).dt.to_period(known.dtype.freq)
        if column.dtype != known.dtype:
            raise _other_kind(column, f"{known.dtype}", "pandas.PeriodIndex")
        return column
    dates = column if column.dtype.kind == "M" else _read_dates(column)
    return _in_zone(dates, known.dt.tz).dt.as_unit(known.dt.unit)


def _read_dates(column: pd.Series) -> pd.Series:
    """Read dates that are objects, or text that can have only one meaning."""
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64", "string"):
        with contextlib.suppress(ValueError):
            known = column.dropna().unique()
            zoned = {pd.Timestamp(value).tz is not None for value in known}
            if len(zoned) == 1:
                form = "ISO8601" if kind == "string" else None
                return pd.to_datetime(column, utc=zoned.pop(), format=form)
    raise _other_kind(column, "dates", "pandas.to_datetime")


def _in_zone(dates: pd.Series, zone: Any) -> pd.Series:
    if (dates.dt.tz is None) == (zone is None):
        return dates if zone is None else dates.dt.tz_convert(zone)
    name = None if zone is None else str(zone)
    fact = (
        f"Column {dates.name!r} has {'a' if zone is None else 'no'} time zone, unlike "
        "in the fit"
    )
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (local.isna() & dates.notna()).any():
        raise ValueError(
            f"{fact}, and summer time skips or repeats one of its times. Give it the "
            f"zone {name!r}."
        )
    warn(
        f"{fact}, so the formula takes its times as those of the fit's clock. To "
        f"confirm this, use tz_localize({name!r}) on it.",
        ValueWarning,
    )
    return local
