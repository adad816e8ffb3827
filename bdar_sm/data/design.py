"""Covariates: reading, checking, and reading again for new periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data import frequency
from bdar_sm.data.formula import Formula
from bdar_sm.data.timeline import label
from bdar_sm.distributions.regression import Regressor
from bdar_sm.kernels.rows import Covariates

# A covariate is collinear if the others explain all but this share of its spread.
_COLLINEAR = 3e-6


@dataclass(frozen=True, eq=False)
class Design:
    """The names of some covariates, and the formula that makes them, if any.

    `variables` holds the columns that the formula reads, with a row for each of the
    user's rows. It is None if they are not known.
    """

    names: tuple[str, ...] = ()
    formula: Formula | None = None
    variables: pd.DataFrame | None = None

    def with_variables(self, table: pd.DataFrame | None) -> Design:
        """Return the design of other rows, whose variables a table may hold."""
        if self.formula is None:
            return self
        needed = list(self.formula.training)
        if table is None or not all(name in table for name in needed):
            return replace(self, variables=None)
        return replace(self, variables=table[needed].reset_index(drop=True))

    def select(self, table: pd.DataFrame) -> Array:
        """Return these covariates from a table of new data."""
        if not self.names:
            return np.empty((len(table), 0))
        if self.formula is not None:
            try:
                return numbers(self.formula.evaluate(table))
            except ValueError:
                # The finished columns serve where a saved formula has lost a function.
                if not all(name in table for name in self.names):
                    raise
        table = table.rename(columns=str)
        if absent := [name for name in self.names if name not in table]:
            raise ValueError(
                f"exog lacks {listing(absent)}. It has {listing(table, 12)}."
            )
        return numbers(table[list(self.names)])


def as_table(exog: Any, names: Sequence[str] | str) -> pd.DataFrame:
    """Return covariates as a table; unnamed ones take `names`, or it as a prefix."""
    if isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex):
        return exog
    if isinstance(exog, Mapping):
        return pd.DataFrame(exog)
    if isinstance(exog, pd.Series) and exog.name is not None:
        return exog.to_frame()
    if np.ndim(exog) not in (1, 2):
        raise ValueError("Covariates must be a table with one row for each period.")
    table = pd.DataFrame(exog)
    if isinstance(names, str):
        names = [f"{names}{i + 1}" for i in range(table.shape[1])]
    if table.shape[1] != len(names):
        raise ValueError(
            f"exog has {table.shape[1]} columns, and the model has "
            f"{listing(names, 12)}. Pass a DataFrame with those columns."
        )
    return table.set_axis(list(names), axis=1)


def has_labels(data: Any) -> bool:
    """Say whether the rows of a user's data have an index of their own."""
    parts = (
        data.values()
        if isinstance(data, Mapping)
        else data[:2]
        if isinstance(data, list | tuple)
        else [data]
    )
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def aligned(table: Any, index: pd.Index, what: str, labelled: bool = True) -> Any:
    """Return a table's rows in the order of `index`.

    Rows go by position unless both sides were `labelled` by the user. They also do if
    one side is numbered from 0 and the other has other labels altogether.
    """
    if table.index.equals(index):
        return table
    if labelled and (is_default(table.index) or is_default(index)):
        alike = index.nlevels == table.index.nlevels and len(table) == len(index)
        labelled = alike and index.is_unique and index.isin(table.index).all()
    if not labelled:
        if len(table) == len(index):
            return table
        raise ValueError(
            f"{what} has {len(table):,} rows, and {len(index):,} are needed."
        )
    if table.index.is_unique and table.index.nlevels == index.nlevels:
        place = table.index.get_indexer(index)
        if (place >= 0).all():
            return table.iloc[place]
        index = index[place < 0]
    raise ValueError(
        f"The index of {what} has no single row for {label(index[0])}. It is of "
        f"{_kind(table.index)}, and the rows that it belongs to are of "
        f"{_kind(index)}. Give it the same labels, or none to match rows by position."
    )


def _kind(index: pd.Index) -> str:
    return (
        f"the levels {list(index.names)}"
        if index.nlevels > 1
        else f"type {index.dtype}"
    )


def is_default(index: pd.Index) -> bool:
    """Say whether an index is just pandas' numbering of the rows."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def numbers(table: pd.DataFrame) -> Array:
    """Return a copy of covariates as floats."""
    if (twice := table.columns[table.columns.duplicated()]).size:
        raise ValueError(
            f"The covariate {twice[0]!r} occurs twice. Drop or rename one."
        )
    for name, column in table.items():
        if column.infer_objects().dtype.kind not in "biuf":
            raise ValueError(
                f"The covariate {name!r} is not numeric. Use from_formula with "
                f"C({name}), or pandas.get_dummies(..., drop_first=True)."
            )
    return np.array(table.astype(float))


def check_finite(values: Array, names: Sequence[str], index: pd.Index) -> None:
    """Refuse covariates that are missing in a period that the model steps through."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The covariate {names[column]!r} is missing or infinite at "
            f"{label(index[row])}. Covariates are needed in every period: fill it in, "
            "and give the series a row of NaN for any period that they skip."
        )


def check_all_finite(
    designs: Sequence[Design], covariates: Covariates, index: pd.Index
) -> None:
    """Apply `check_finite` to the covariates of the margins and of persistence."""
    for design, values in zip(designs, covariates, strict=True):
        check_finite(values, design.names, index)


def describe(names: Sequence[str], values: Array) -> list[Regressor]:
    """Say where the covariates lie, from the rows in which all are known."""
    if not names:
        return []
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return list(map(Regressor, names))
    # Medians of the distinct values suit both a rare dummy and a column with outliers.
    distinct = [np.unique(column) for column in values.T]
    spreads = [np.median(np.abs(z - np.median(z))) or 1.0 for z in distinct]
    centres = np.median(values, axis=0)
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    precision = np.linalg.pinv(centred.T @ centred, rcond=1e-15)
    inflation = np.sqrt(np.maximum(np.diag(precision), 1))
    return list(map(Regressor, names, centres, spreads, inflation))


def redundant(values: Array) -> Array:
    """Flag the covariates that a constant and the earlier ones already span."""
    centred = values - values.mean(axis=0)
    flags = np.linalg.norm(centred, axis=0) <= 1e-12 * np.linalg.norm(values, axis=0)
    for j in np.flatnonzero(~flags):
        earlier = np.linalg.qr(centred[:, :j][:, ~flags[:j]])[0]
        left = centred[:, j] - earlier @ (earlier.T @ centred[:, j])
        flags[j] = np.linalg.norm(left) < _COLLINEAR * np.linalg.norm(centred[:, j])
    return flags


def check_rank(values: Array, names: Sequence[str]) -> None:
    """Refuse covariates that are `redundant`."""
    for j in np.flatnonzero(redundant(values)).tolist()[:1]:
        if redundant(values[:, [j]])[0]:
            raise ValueError(
                f"The covariate {names[j]!r} is constant. Leave it out: the model has "
                "its own intercepts or thresholds."
            )
        centred = values[:, : j + 1] - values[:, : j + 1].mean(axis=0)
        centred /= np.linalg.norm(centred, axis=0)
        weights = np.linalg.lstsq(centred[:, :j], centred[:, j], rcond=None)[0]
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-6).tolist()]
        raise ValueError(
            f"The covariate {names[j]!r} is collinear with {listing(others)} and a "
            "constant, or very nearly. Leave one of them out; in a formula, keep the "
            "intercept and centre a variable before taking its powers."
        )


def new_covariates(
    designs: Sequence[Design],
    exog: Any,
    index: pd.Index,
    per_unit: int = 0,
    labelled: bool = True,
) -> Covariates:
    """Read the covariates of new rows; the arguments are those of `new_table`."""
    table = new_table(designs, exog, index, per_unit, labelled)
    return Covariates(*(design.select(table) for design in designs))


def new_table(
    designs: Sequence[Design],
    exog: Any,
    index: pd.Index,
    per_unit: int = 0,
    labelled: bool = True,
) -> pd.DataFrame:
    """Return a user's table of all covariates, with a row for each label of `index`.

    For a forecast, `per_unit` is its number of steps; in a panel, a table of that
    many rows serves every unit.
    """
    names = list(dict.fromkeys(name for design in designs for name in design.names))
    if not names:
        if exog is not None:
            raise ValueError(
                "exog was given, but the model has no covariates. Leave it out."
            )
        return pd.DataFrame(index=index)
    if exog is None:
        needed = [
            name
            for design in designs
            for name in (design.formula.training if design.formula else design.names)
        ]
        raise ValueError(
            f"The model has the covariates {listing(dict.fromkeys(needed))}. Pass "
            f"their values for the {len(index):,} new rows as exog=DataFrame."
        )
    table = as_table(exog, names)
    if per_unit:
        return _ahead(table, index, per_unit)
    return aligned(table, index, "exog", labelled and has_labels(exog))


def _ahead(table: pd.DataFrame, index: pd.Index, steps: int) -> pd.DataFrame:
    """Return the rows of a forecast: by unit and time where the table names them."""
    wanted = index.get_level_values(-1)
    units, times = None, table.index.get_level_values(-1)
    if isinstance(index, pd.MultiIndex):
        if isinstance(table.index, pd.MultiIndex):
            level = frequency.unit_level(table.index, index.names[0])
            units, times = (table.index.get_level_values(i) for i in (level, 1 - level))
        elif index.names[0] in table:
            units = pd.Index(table[index.names[0]])
        elif table.index.name == index.names[0]:
            units, times = times, pd.RangeIndex(len(table))
    if wanted.name in table and wanted.name != "step":
        times = pd.Index(table[wanted.name])
    # Unnamed numbers are what slicing leaves behind, unless they are the very ones.
    named = (
        not isinstance(index, pd.MultiIndex)
        and times.dtype == wanted.dtype
        and wanted.isin(times).all()
    )
    times = times if named else frequency.as_time(times, panel=True)
    if (
        times is None
        or wanted.name == "step"
        or (frequency.is_dated(wanted) and not frequency.is_dated(times))
    ):
        if units is None:
            rows = len(index) if len(table) == len(index) else steps
            return aligned(table, index[:rows], "exog", False).iloc[
                np.arange(len(index)) % rows
            ]
        times = pd.Series(units).groupby(units.to_numpy()).cumcount() + 1
        wanted = pd.Index(np.arange(len(index)) % steps + 1)
    if units is None:
        return aligned(table.set_axis(times), wanted, "exog")
    keys = pd.MultiIndex.from_arrays([index.get_level_values(0), wanted])
    return aligned(
        table.set_axis(pd.MultiIndex.from_arrays([units, times])), keys, "exog"
    )
