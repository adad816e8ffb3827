"""Covariates: reading, checking, and reading again for new periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data import frames
from bdar_sm.data.formula.columns import in_training_types
from bdar_sm.data.formula.factors import check_count
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import holds_dates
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
        found = None if table is None else self.formula.find_variables(table)
        if found is None or found.shape[1] < self.formula.training.shape[1]:
            return replace(self, variables=None)
        try:
            with silenced():  # evaluating the formula has warned
                variables = in_training_types(self.formula.training, found)
        except ValueError:  # the finished columns were used
            variables = None
        return replace(self, variables=variables)

    @property
    def needed(self) -> list[Any]:
        """The columns that new data must have."""
        return list(self.formula.training if self.formula else self.names)

    def select(self, table: pd.DataFrame, *, predicted: bool = True) -> Array:
        """Return these covariates from a table of new data.

        `predicted` is false if the model may only condition on some of its rows.
        """
        if not self.names:
            return np.empty((len(table), 0))
        if self.formula is not None:
            try:
                covariates = self.formula.evaluate_new(table)
            except ValueError:
                # The finished columns serve where the formula cannot make them.
                made = set(self.names) - set(self.formula.training)
                if not made or not all(name in table for name in self.names):
                    raise
            else:
                if predicted:
                    self.formula.check_estimated(self.formula.find_variables(table))
                return numbers(covariates)
        table = table.rename(columns=str)
        if absent := [name for name in self.names if name not in table]:
            raise ValueError(
                f"exog lacks {listing(absent)}. It has {listing(table, 12)}."
            )
        return numbers(table[list(self.names)])


class Evaluated(NamedTuple):
    """The covariates that a formula made, with a row for each row of the series.

    `subset` says that rows were left out on purpose, so that a skipped period needs no
    covariates.
    """

    design: Design
    values: Array
    subset: bool


def as_table(exog: Any, prefix: str) -> pd.DataFrame:
    """Return a model's covariates as a table; unnamed ones are numbered."""
    exog = frames.to_pandas(exog)
    if (table := _named_table(exog, ())) is not None:
        return table
    table = _unnamed_table(exog)
    return table.set_axis([f"{prefix}{i + 1}" for i in range(table.shape[1])], axis=1)


def _named_table(exog: Any, known: Sequence[Any]) -> pd.DataFrame | None:
    """Return covariates that have names; a Series with `known` labels is one row."""
    if isinstance(exog, Mapping):
        return frames.from_mapping(exog)
    if (row := frames.one_row(exog, known)) is not None:
        return row
    if isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex):
        return exog
    if isinstance(exog, pd.Series) and exog.name is not None:
        return exog.to_frame()
    return None


def _unnamed_table(exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.DataFrame):
        return exog.sort_index(axis=1)
    if frames.dimensions(exog) not in (1, 2):
        raise ValueError("Covariates must be a table with one row for each period.")
    return pd.DataFrame(exog)


def numbers(table: pd.DataFrame) -> Array:
    """Return a copy of covariates as floats."""
    check_count(table.shape[1])
    if (twice := table.columns[table.columns.duplicated()]).size:
        raise ValueError(
            f"The covariate {twice[0]!r} occurs twice. Drop or rename one."
        )
    values = np.empty(table.shape, order="F")
    for i, (name, column) in enumerate(table.items()):
        if (found := frames.floats(column)) is None:
            raise ValueError(
                f"The covariate {name!r} is not numeric. "
                + (
                    "If it tells the time, give the series that column too, with "
                    f"time={name!r}."
                    if holds_dates(column)
                    else f"Use from_formula with C({name}), or "
                    "pandas.get_dummies(..., drop_first=True)."
                )
            )
        values[:, i] = found
    return values


def check_finite(
    values: Array, names: Sequence[str], index: pd.Index, remedy: str = ""
) -> None:
    """Refuse covariates that are missing in a period that the model steps through."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        place = index[row]
        where = (
            f"{label(place[1])} in unit {place[0]}"
            if index.nlevels == 2
            else label(place)
        )
        raise ValueError(
            f"The covariate {names[column]!r} is missing or infinite at "
            f"{where}. Covariates are needed in every period: fill it "
            f"in{remedy}."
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
    moments = values.mean(axis=0), values.std(axis=0)
    return list(map(Regressor, names, centres, spreads, inflation, *moments))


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
            "constant, or very nearly, in the rows after each unit's first. Leave "
            f"one of them out, in a formula with drop_cols={[names[j]]!r}. There, "
            "also keep the intercept, and centre a variable before taking its powers."
        )


def new_table(designs: Sequence[Design], exog: Any, rows: int) -> pd.DataFrame | None:
    """Return a user's covariates for that many new rows, or None if there are none."""
    names = list(dict.fromkeys(name for design in designs for name in design.names))
    needed = list(dict.fromkeys(name for design in designs for name in design.needed))
    if not names and exog is not None:
        raise ValueError(
            "exog was given, but the model has no covariates. Leave it out."
        )
    if names and exog is None:
        raise ValueError(
            f"The model has the covariates {listing(needed)}. Pass their values for "
            f"the {rows:,} new rows as exog=DataFrame."
        )
    if not names:
        return None
    exog = frames.to_pandas(exog)
    if (table := _named_table(exog, [*needed, *names])) is not None:
        return table
    columns = _unnamed_columns(names, needed)
    if np.isscalar(exog):
        exog = [exog]
    elif (
        len(columns) > 1 and frames.dimensions(exog) == 1 and len(exog) == len(columns)
    ):
        exog = [list(exog)]
    table = _unnamed_table(exog)
    if table.shape[1] != len(columns):
        raise ValueError(
            f"exog has {table.shape[1]} columns, and the model has "
            f"{listing(columns, 12)}. Pass a DataFrame with those columns."
        )
    return table.set_axis(columns, axis=1)


def _unnamed_columns(names: Sequence[str], variables: Sequence[Any]) -> list[Any]:
    """Say which variables the columns of unnamed values hold, if only one way fits."""
    # These spellings name a covariate that is the variable itself.
    itself = {
        spelling + level: variable
        for variable in variables
        for spelling in (str(variable), f"Q({variable!r})", f'Q("{variable}")')
        for level in ("", "[T.True]")
    }
    if all(name in itself for name in names):
        return [itself[name] for name in names]
    if len(variables) == 1 < len(names):
        return list(variables)
    example = ", ".join(f"{variable!r}: ..." for variable in variables[:3])
    raise ValueError(
        f"exog has no names, so it could hold the variables {listing(variables)} or "
        f"the terms {listing(names)} that the formula makes of them. Name its "
        f"columns, as in exog={{{example}}}."
    )


def new_covariates(
    designs: Sequence[Design], table: pd.DataFrame | None, rows: int
) -> Covariates:
    """Return the covariates of the margins and of persistence, from a `new_table`."""
    if table is None:
        return Covariates.none(rows)
    return Covariates(*(design.select(table) for design in designs))
