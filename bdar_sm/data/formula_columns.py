"""A formula's variables, in the types that patsy reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.messages import listing
from bdar_sm.data import frames


def for_patsy(column: pd.Series) -> pd.Series:
    """Return a column in a type that patsy can read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    if column.dtype == object and not column.hasnans:
        column = column.infer_objects()
    plain = getattr(column.dtype, "numpy_dtype", column.dtype)
    if isinstance(plain, np.dtype) and plain.kind != "O" and not column.hasnans:
        return column.astype(plain)
    if (
        pd.api.types.infer_dtype(column) != "boolean"
        and (values := frames.floats(column)) is not None
    ):
        return pd.Series(values, column.index)
    return column.astype(object).where(column.notna(), None)


def _as_numbers(column: pd.Series) -> Any:
    if column.dtype.kind in "iuf":
        return column
    if (values := frames.floats(column.astype(object))) is None:
        raise ValueError(
            f"Column {column.name!r} holds {listing(column.unique(), 3)}, and in the "
            "fit it held numbers. Convert it, as with pandas.to_numeric."
        )
    return values


def in_training_types(training: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the variables in the types that they had in training."""
    rows = pd.DataFrame(index=range(len(data)))
    for name, known in training.items():
        rows[name] = for_patsy(data[name]).array
        if known.dtype.kind in "iuf":
            rows[name] = _as_numbers(rows[name])
        elif "category" in (known.dtype, rows[name].dtype):
            # patsy insists on the very same categories, or on none.
            same = known.dtype == "category" and rows[name].isin(known).all()
            rows[name] = (
                rows[name].astype(object).astype(known.dtype if same else object)
            )
        elif known.dtype == bool and rows[name].isin([0, 1]).all():
            rows[name] = rows[name].astype(bool)
    return rows
