"""A formula's variables, in types that make its result independent of their storage.

The same number may be stored in 8 bits or in 64, and the same date in seconds or in
nanoseconds. So whole numbers become int64, other numbers float64, and times
nanoseconds. New rows get the types that the variables had in the fit.

Wide columns are not enough, since a term can make narrow integers itself: ``t.dt.year``
has 32 bits. NumPy's integers also wrap round in silence, even in 64 bits, and its sum
of two booleans is their logical or. So `exact_terms` replaces the operators +, -, * and
** in a formula with ones that give the values that they have on paper.
"""

from __future__ import annotations

import ast
import contextlib
import operator
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.errors import OutOfBoundsDatetime, OutOfBoundsTimedelta
from patsy.builtins import C
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, warn
from bdar_sm.data import frames
from bdar_sm.data.errors import FormulaError
from bdar_sm.data.formula import parsing, patsy_internals

_SINGLE_DIGITS = np.finfo(np.float32).precision
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
# The name under which a factor's rewritten code calls `_apply_exactly`.
_EXACT = "_exact_arithmetic"
# Half the range of int64, which leaves room for the rounding of the check itself.
_LARGEST = 2.0**62


def wide_numbers(values: Any) -> Any:
    """Return NumPy's numbers in 64 bits, and anything else as it is."""
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        return values
    if isinstance(values, np.generic):
        return wide_numbers(np.array([values]))[0].item()
    if dtype == np.float32:
        return values.astype(float) + _rounding_errors(np.asarray(values))
    exceeds_int64 = dtype == np.uint64 and (values > np.uint64(2**63 - 1)).any()
    return values.astype(float if dtype.kind == "f" or exceeds_int64 else np.int64)


def _rounding_errors(single: Array) -> Array:
    """Return what to add to float32 values to restore the decimals that they store.

    Stata stores 0.1 as 0.100000001, which in 64 bits would fail ``x <= 0.1``. The
    result is all 0 unless every value is a decimal with no more digits than float32
    keeps.
    """
    fractional = np.isfinite(single) & (single != np.round(single))
    values, positions = np.unique(single[fractional], return_inverse=True)
    errors, decimals = np.zeros(single.shape), []
    for value in values:
        decimals.append(float(f"{value:.{_SINGLE_DIGITS}g}"))
        if np.float32(decimals[-1]) != value:
            return errors
    errors[fractional] = (np.array(decimals) - values.astype(float))[positions]
    return errors


def widened(column: pd.Series) -> pd.Series:
    """Return a column with any numbers in 64 bits, and any times in nanoseconds."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = widened(pd.Series(dtype.categories))
        return column.cat.rename_categories(pd.Index(levels, tupleize_cols=False))
    if dtype.kind in "Mm":
        # Nanoseconds cannot reach dates before 1677 or after 2262.
        with contextlib.suppress(
            OverflowError, OutOfBoundsDatetime, OutOfBoundsTimedelta
        ):
            return column.dt.as_unit("ns")
        return column.dt.as_unit("us")
    if dtype.kind in "iuf" and not isinstance(dtype, np.dtype):
        needs_nan = column.hasnans and dtype.kind != "f"
        column = column.astype(float if needs_nan else dtype.numpy_dtype)
    return wide_numbers(column)


def for_patsy(column: pd.Series) -> pd.Series:
    """Return a column as NumPy numbers or flags, times, a Categorical, or objects."""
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


def _readable_factor(values: Any) -> Any:
    """Return a factor's values, with periods, zoned dates or nullable flags as objects.

    patsy finds levels only in NumPy's types and in Categoricals.
    """
    data, contrast, levels = patsy_internals.unboxed(values)
    dtype = getattr(data, "dtype", None)
    if patsy_internals.is_boxed(values):
        if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype != "category":
            return C(_as_objects(data), contrast, levels)
    elif isinstance(dtype, pd.BooleanDtype):
        return for_patsy(pd.Series(values))
    return values


def _as_objects(values: Any) -> pd.Series:
    """Return values as Python objects, with None for missing ones."""
    column = pd.Series(values)
    return column.astype(object).where(column.notna(), None)


# New rows


def in_training_types(training: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the variables of new `data` in the types of the `training` columns."""
    columns = {}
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
        columns[name] = column
    return pd.DataFrame(columns, index=range(len(data)))


def with_new_categories(column: pd.Series, known: pd.CategoricalDtype) -> pd.Series:
    """Return a Categorical whose further categories follow the `known` ones."""
    new = column[~column.isin(known.categories)].dropna().unique().tolist()
    if known.ordered:
        raise FormulaError(
            f"Column {column.name!r} holds {listing(new)}, with no place among the "
            "fit's ordered categories. Build a new model from all the rows."
        )
    return column.astype(pd.CategoricalDtype([*known.categories, *new]))


def _other_kind(column: pd.Series, held: str, remedy: str) -> FormulaError:
    """Return the error for new data of another kind than the fit's."""
    return FormulaError(
        f"Column {column.name!r} holds {listing(column.dropna().drop_duplicates(), 3)}"
        f", and in the fit it held {held}. Convert it, as with {remedy}."
    )


def _as_numbers(column: pd.Series, known: np.dtype[Any]) -> pd.Series:
    """Return a column as floats, or as integers if it was and is whole numbers."""
    if column.dtype.kind not in "iuf":
        if (values := frames.floats(column.astype(object))) is None:
            raise _other_kind(column, "numbers", "pandas.to_numeric")
        column = pd.Series(values)
    if known.kind == "f" or column.dtype == np.int64 == known:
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
        form = "ISO8601" if kind == "string" else None
        try:
            in_utc = pd.to_datetime(column, utc=True, format=form)
        except ValueError:
            raise _other_kind(column, "dates", "pandas.to_datetime") from None
        zoned = {pd.Timestamp(date).tz is not None for date in column.dropna().unique()}
        if len(zoned) == 1:
            return in_utc if zoned.pop() else in_utc.dt.tz_localize(None)
    raise _other_kind(column, "dates", "pandas.to_datetime")


def _in_zone(dates: pd.Series, zone: Any) -> pd.Series:
    """Return dates in the fit's time zone; warn if only one side has a zone."""
    if (dates.dt.tz is None) == (zone is None):
        return dates if zone is None else dates.dt.tz_convert(zone)
    name = None if zone is None else str(zone)
    fact = (
        f"Column {dates.name!r} has {'a' if zone is None else 'no'} time zone, unlike "
        "in the fit"
    )
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (local.isna() & dates.notna()).any():
        raise FormulaError(
            f"{fact}, and summer time skips or repeats one of its times. Give it the "
            f"zone {name!r}."
        )
    warn(
        f"{fact}, so the formula takes its times as those of the fit's clock. To "
        f"confirm this, use tz_localize({name!r}) on it.",
        ValueWarning,
    )
    return local


# Arithmetic


def exact_terms(text: str) -> patsy.ModelDesc:
    """Return patsy's description of a formula's right side, with exact arithmetic."""
    terms = [
        patsy.Term([_ExactFactor(factor.code) for factor in term.factors])
        for term in parsing.terms(text)
    ]
    return patsy.ModelDesc([], terms)


class _ExactFactor(patsy.EvalFactor):
    """A factor with its usual name, whose operators are calls of `_apply_exactly`."""

    def memorize_passes_needed(
        self, state: dict[str, Any], eval_env: patsy.EvalEnvironment
    ) -> int:
        passes = super().memorize_passes_needed(state, eval_env)
        code = patsy_internals.FactorCode(self, state)
        code.rewrite(
            lambda text: ast.unparse(_OperatorsToCalls().visit(parsing.parse(text)))
        )
        code.define(_EXACT, _apply_exactly)
        return passes

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        return _readable_factor(super().eval(memorize_state, data))


class _OperatorsToCalls(ast.NodeTransformer):
    """Turns ``a + b`` into ``_exact_arithmetic("add", a, b)``, and so on."""

    def visit(self, node: ast.AST) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node, ast.BinOp) or type(node.op) not in _OPERATORS:
            return node
        name = ast.Constant(_OPERATORS[type(node.op)])
        return ast.Call(ast.Name(_EXACT, ast.Load()), [name, node.left, node.right], [])


def _kind(value: Any) -> str:
    """Return NumPy's letter for the type of a number or an array."""
    if isinstance(value, int):
        return "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _converted(value: Any, dtype: type) -> Any:
    return dtype(value) if isinstance(value, int) else value.astype(dtype)


def _apply_exactly(name: str, left: Any, right: Any) -> Any:
    """Apply an operator. Integers and flags give int64, or floats on overflow.

    Python's own integers cannot overflow, and a product of two flags stays a flag.
    """
    function, kinds = getattr(operator, name), {_kind(left), _kind(right)}
    both_python = isinstance(left, int) and isinstance(right, int)
    if both_python or not kinds <= set("biu") or (name, kinds) == ("mul", {"b"}):
        return function(left, right)
    floats = [_converted(value, float) for value in (left, right)]
    result = function(*floats)
    fits = all(np.all(np.abs(values) < _LARGEST) for values in (*floats, result))
    if not fits or (name == "pow" and np.any(floats[1] < 0)):
        return result
    return function(_converted(left, np.int64), _converted(right, np.int64))
