"""Covariates: reading, checking, and reading again for new periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.data import clock
from bdar_sm.data.errors import listing
from bdar_sm.data.formula import Formula
from bdar_sm.data.timeline import label
from bdar_sm.distributions.derivatives import Array
from bdar_sm.kernels.law import Covariates


@dataclass(frozen=True)
class Design:
    """The names of some covariates, and the formula that makes them, if any."""

    names: tuple[str, ...] = ()
    formula: Formula | None = None

    def select(self, table: pd.DataFrame) -> Array:
        """Return these covariates from a table of new data."""
        if not self.names:
            return np.empty((len(table), 0))
        if self.formula is not None:
            return numbers(self.formula.evaluate(table))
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


def aligned(table: Any, index: pd.Index, what: str) -> Any:
    """Return a table's rows in the order of `index`; unlabelled rows go by position."""
    if table.index.equals(index):
        return table
    if is_default(table.index) or is_default(index):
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
        f"The index of {what} has no single row for {label(index[0])}. Give it the "
        "same labels as the rows that it belongs to, or none to match rows by "
        "position."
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
            f"{label(index[row])}. Covariates are needed in every period, gaps "
            "included: fill it in, or leave the covariate out."
        )


def check_rank(values: Array, names: Sequence[str]) -> None:
    """Refuse covariates that a constant and the earlier ones already span."""
    centred = values - values.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    for name, size, column in zip(names, sizes, values.T, strict=True):
        if size <= 1e-12 * np.linalg.norm(column):
            raise ValueError(
                f"The covariate {name!r} is constant. Leave it out: the model has its "
                "own intercepts or thresholds."
            )
    triangle: Any = np.linalg.qr(centred / sizes, mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7).tolist()[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-6).tolist()]
        raise ValueError(
            f"The covariate {names[j]!r} is collinear with {listing(others)} and a "
            "constant. Leave one of them out; in a formula, do not remove the "
            "intercept."
        )


def new_covariates(
    designs: Sequence[Design], exog: Any, index: pd.Index, per_unit: int = 0
) -> Covariates:
    """Read the covariates of new rows from one table that holds them all.

    For a forecast, `per_unit` is its number of steps; in a panel, a table of that
    many rows serves every unit.
    """
    names = list(dict.fromkeys(name for design in designs for name in design.names))
    if not names:
        if exog is not None:
            raise ValueError(
                "exog was given, but the model has no covariates. Leave it out."
            )
        return Covariates.none(len(index))
    if exog is None:
        raise ValueError(
            f"The model has the covariates {listing(names)}. Pass their values for the "
            f"{len(index):,} new rows as exog=DataFrame."
        )
    table = as_table(exog, names)
    if not per_unit:
        table = aligned(table, index, "exog")
    elif not isinstance(index, pd.MultiIndex):
        table = aligned(_dated(table, index), index, "exog")
    elif isinstance(table.index, pd.MultiIndex) and index.names[1] != "step":
        table = aligned(table, index, "exog")
    else:
        table = _by_unit(table, index, per_unit)
    return Covariates(*(design.select(table) for design in designs))


def _dated(table: pd.DataFrame, wanted: pd.Index) -> pd.DataFrame:
    """Keep a table's labels only if they are times of the same kind as those wanted."""
    times = None if table.index.nlevels > 1 else clock.as_time(table.index, panel=False)
    if times is not None and wanted.name != "step":
        if clock.is_dated(wanted) and clock.is_dated(times):
            return table.set_axis(times)
        if not clock.is_dated(wanted) and wanted.isin(times).all():
            return table.set_axis(times).loc[wanted]
    return table.reset_index(drop=True)


def _by_unit(table: pd.DataFrame, index: pd.MultiIndex, per_unit: int) -> pd.DataFrame:
    """Order a table by the units in its column of that name, or repeat it for each."""
    units = index.get_level_values(0)
    if isinstance(table.index, pd.MultiIndex):
        table = table.assign(**{str(units.name): table.index.get_level_values(0)})
    if units.name in table:
        place = units.unique().get_indexer(table[units.name])
        order = np.argsort(place, kind="stable")[(place < 0).sum() :]
        if not np.array_equal(place[order], pd.factorize(units)[0]):
            raise ValueError(
                f"exog needs the same number of new rows for every {units.name!r} in "
                "the model."
            )
        return table.iloc[order]
    if len(table) == per_unit:
        return table.iloc[np.tile(np.arange(per_unit), len(index) // per_unit)]
    return aligned(table.reset_index(drop=True), index, "exog")
