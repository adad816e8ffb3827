"""Covariates: reading them for a model, checking them, and reading them for new rows.

A model has two sets: those of the margins (`exog`) and those of persistence
(`exog_persistence`). Each has a `Design`, and its values as floats with shape (rows,
covariates). Neither holds a constant.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import frames, matching
from bdar_sm.data.errors import FormulaError
from bdar_sm.data.formula.columns import in_training_types
from bdar_sm.data.formula.factors import check_count
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.keys import Keys
from bdar_sm.data.time.periods import Step, label
from bdar_sm.data.time.time_labels import holds_dates, is_dated
from bdar_sm.data.types import TableLike
from bdar_sm.distributions.regression import Regressor
from bdar_sm.kernels.rows import Covariates

# A covariate is collinear if its residual on the others has under this share of its
# norm. The information matrix sees the square, about 1e-11, which leaves its inverse
# about five digits. There is no record that the share was tuned.
_COLLINEAR = 3e-6


@dataclass(frozen=True, eq=False)
class Design:
    """One set of covariates: their names, and the formula that makes them, if any.

    `variables` holds the columns that the formula reads, with a row for each row of the
    user's table. It is None if there is no formula, or if those columns are not known.
    """

    names: tuple[str, ...] = ()
    formula: Formula | None = None
    variables: pd.DataFrame | None = None

    def with_variables(self, table: pd.DataFrame | None) -> Design:
        """Return this design for other rows, with the variables in their table."""
        if self.formula is None:
            return self
        found = None if table is None else self.formula.find_variables(table)
        if found is None or found.shape[1] < self.formula.training.shape[1]:
            return replace(self, variables=None)
        try:
            with silenced():  # evaluating the formula has warned
                variables = in_training_types(self.formula.training, found)
        except FormulaError:  # `select` refuses these, or takes the finished columns
            variables = None
        return replace(self, variables=variables)

    @property
    def needed(self) -> list[Any]:
        """The columns that new data must have."""
        return list(self.formula.training if self.formula else self.names)

    def select(self, table: pd.DataFrame, *, predicted: bool = True) -> Array:
        """Return these covariates from a table of new data; shape (rows, covariates).

        `predicted` says that the model must predict every row. Then a row is refused if
        it has a level of a factor for which the fit has no coefficient.
        """
        if not self.names:
            return np.empty((len(table), 0))
        if self.formula is not None:
            try:
                covariates = self.formula.evaluate_new(table)
            except FormulaError:
                # The table may hold the finished covariates, named as in the
                # parameters.
                computed = set(self.names) - set(self.formula.training)
                if not computed or not all(name in table for name in self.names):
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
    """One set of covariates with its values, in the order of the user's rows.

    `subset` says that a formula's `subset` left rows out on purpose, so that a skipped
    period needs no covariates.
    """

    design: Design
    values: Array
    subset: bool


def read(
    exog: TableLike | Evaluated | None,
    option: str,
    index: pd.Index,
    keys: Keys,
    step: Step | None,
) -> Evaluated:
    """Return the argument `option` with a row for each row of the series.

    The series' table has this `index` and these `keys`, and `step` is the stated length
    of a period. Columns that hold the keys serve to match the rows, and are dropped.
    """
    if isinstance(exog, Evaluated):  # from a formula
        return exog
    if exog is None:
        return Evaluated(Design(), np.empty((len(index), 0)), False)
    if (
        isinstance(exog, list | tuple)
        and len(exog) not in (0, len(index))
        and all(isinstance(column, pd.Series) for column in exog)
    ):
        exog = pd.concat(exog, axis=1)
    given, labelled = frames.convert(exog)
    if (table := _named_table(given, ())) is None:
        table, prefix = _unnamed_table(given), "x" if option == "exog" else "z"
        table = table.set_axis(
            [f"{prefix}{i + 1}" for i in range(table.shape[1])], axis=1
        )
    time, unit = matching.key_columns(table, keys, step)
    table = matching.rows_for_series(
        table, index, keys, option, keys.labelled and labelled, step
    )
    numeric = [name for name in [*time, *unit] if table[name].dtype.kind in "iuf"]
    # A numeric time with no other column can only be meant as a trend. Numeric units
    # with no time beside them stay too.
    kept = numeric if not time or table.shape[1] == len(time) else []
    trends = [name for name in time if name in numeric and name not in kept]
    if trends and not is_dated(keys.times):
        warn(
            f"The column {trends[0]!r} of {option} tells the time, so it is no "
            "covariate. For a trend, add a copy under another name.",
            ValueWarning,
        )
    table = table.drop(columns=[name for name in [*time, *unit] if name not in kept])
    return Evaluated(Design(tuple(map(str, table))), numbers(table), False)


def variables_of(sides: Sequence[Evaluated]) -> dict[Hashable, pd.Series]:
    """Return by name the columns that the user gave, before any formula's terms."""
    columns: dict[Hashable, pd.Series] = {}
    for side in sides:
        if side.design.variables is not None:
            columns.update(side.design.variables.items())
        else:
            columns.update(
                zip(side.design.names, map(pd.Series, side.values.T), strict=True)
            )
    return columns


def _named_table(exog: Any, known: Sequence[Any]) -> pd.DataFrame | None:
    """Return covariates as a table if their columns have names, and otherwise None.

    A Series whose labels are `known` names is one row.
    """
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
    """Return covariates that have no names as a table with numbered columns."""
    if isinstance(exog, pd.DataFrame):
        return exog.sort_index(axis=1)
    if frames.dimensions(exog) not in (1, 2):
        raise ValueError("Covariates must be a table with one row for each period.")
    return pd.DataFrame(exog)


def numbers(table: pd.DataFrame) -> Array:
    """Return a copy of covariates as floats, or refuse a column that is not numeric."""
    check_count(table.shape[1], ValueError)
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
    """Refuse covariates that are missing or infinite in any of these rows.

    `index` labels the rows, and `remedy` is added to the advice in the message.
    """
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        when = index[row]
        where = (
            f"{label(when[1])} in unit {when[0]}" if index.nlevels == 2 else label(when)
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
    """Return the location and the spread of each covariate, over the complete rows.

    The search uses them to standardise the coefficients. `inflation` is the square root
    of the variance inflation factor: a diagonal entry of the inverse correlation
    matrix.
    """
    if not names:
        return []
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return list(map(Regressor, names))
    # The median absolute deviation of the distinct values suits both a rare dummy and a
    # column with outliers.
    distinct = [np.unique(column) for column in values.T]
    spreads = [
        np.median(np.abs(column - np.median(column))) or 1.0 for column in distinct
    ]
    centres = np.median(values, axis=0)
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    precision = np.linalg.pinv(centred.T @ centred, rcond=1e-15)
    inflation = np.sqrt(np.maximum(np.diag(precision), 1))
    moments = values.mean(axis=0), values.std(axis=0)
    return list(map(Regressor, names, centres, spreads, inflation, *moments))


def redundant(values: Array) -> Array:
    """Flag the columns that a constant and the earlier columns already span.

    Each centred column is projected on the earlier ones that are not flagged.
    """
    centred = values - values.mean(axis=0)
    flags = np.linalg.norm(centred, axis=0) <= 1e-12 * np.linalg.norm(values, axis=0)
    for j in np.flatnonzero(~flags):
        basis = np.linalg.qr(centred[:, :j][:, ~flags[:j]])[0]
        residual = centred[:, j] - basis @ (basis.T @ centred[:, j])
        flags[j] = np.linalg.norm(residual) < _COLLINEAR * np.linalg.norm(centred[:, j])
    return flags


def check_rank(values: Array, names: Sequence[str]) -> None:
    """Refuse the first `redundant` covariate, and name those that span it."""
    if not (flags := redundant(values)).any():
        return
    j = int(flags.argmax())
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


def new_table(
    designs: Sequence[Design], exog: TableLike | frames.Converted | None, rows: int
) -> pd.DataFrame | None:
    """Return the user's `exog` for so many new rows as a table with named columns.

    Return None for a model with no covariates. One table serves both sets.
    """
    names = list(dict.fromkeys(name for design in designs for name in design.names))
    needed = list(dict.fromkeys(name for design in designs for name in design.needed))
    given = frames.convert(exog).data
    if not names:
        if given is None:
            return None
        raise ValueError(
            "exog was given, but the model has no covariates. Leave it out."
        )
    if given is None:
        raise ValueError(
            f"The model has the covariates {listing(needed)}. Pass their values for "
            f"the {rows:,} new rows as exog=DataFrame."
        )
    if (table := _named_table(given, [*needed, *names])) is not None:
        return table
    columns = _unnamed_columns(names, needed)
    if np.isscalar(given):
        given = [given]
    elif (
        len(columns) > 1
        and frames.dimensions(given) == 1
        and len(given) == len(columns)
    ):
        given = [list(given)]  # one row
    table = _unnamed_table(given)
    if table.shape[1] != len(columns):
        raise ValueError(
            f"exog has {table.shape[1]} columns, and the model has "
            f"{listing(columns, 12)}. Pass a DataFrame with those columns."
        )
    return table.set_axis(columns, axis=1)


def _unnamed_columns(names: Sequence[str], variables: Sequence[Any]) -> list[Any]:
    """Return names for the columns of an unnamed `exog`, if there is only one reading.

    They could be a formula's `variables`, or the covariates (`names`) that it computes.
    """
    # These spellings name a covariate that is the variable itself.
    variable_of = {
        spelling + level: variable
        for variable in variables
        for spelling in (str(variable), f"Q({variable!r})", f'Q("{variable}")')
        for level in ("", "[T.True]")
    }
    if all(name in variable_of for name in names):
        return [variable_of[name] for name in names]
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
