"""A formula and its data, turned into the arguments of a model.

`read` evaluates the formula in the order of the user's table. The model then reads the
series as it reads any others (`intake.read`), and takes the finished covariates as they
are. Only after that is the order of the rows known, for `Arguments.check_order`.
"""

from __future__ import annotations

import copy
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import design, frames, keys, per_row
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design, Evaluated
from bdar_sm.data.errors import UNREADABLE_LABELS
from bdar_sm.data.formula import factors, parsing, responses
from bdar_sm.data.formula.columns import wide_numbers, widened
from bdar_sm.data.formula.terms import Formula, Matrices
from bdar_sm.data.intake import FORMULAS
from bdar_sm.data.time.periods import IRREGULAR, label
from bdar_sm.data.time.timeline import warn_of_ignored_time
from bdar_sm.data.types import ColumnLike, TableLike

# The types of the caller's variables that may have a value for each row.
_ARRAYS = (
    pd.DataFrame,
    pd.Series,
    pd.Index,
    pd.Categorical,
    np.ndarray,
    list,
    tuple,
    range,
)


class Arguments(NamedTuple):
    """What a model is built from, and what it takes to check the order of its rows.

    Attributes
    ----------
    endog, exog, exog_persistence, options
        The model's arguments. In `options`, names of columns are replaced by values.
    table : DataFrame
        The user's data, in the rows of any subset.
    ranks : ndarray or None
        With a subset, each row's rank in time among all of its unit's rows.
    order_dependent : list of str
        The series that read neighbouring rows of the table.
    """

    endog: pd.DataFrame
    exog: Evaluated | None
    exog_persistence: Evaluated | None
    options: dict[str, Any]
    table: pd.DataFrame
    ranks: Array | None
    order_dependent: list[str]

    def check_order(self, data: Dataset) -> None:
        """Warn or refuse if rows are neighbours in the model, but not in the table."""
        warn_of_ignored_time(self.table, data.timeline, data.source)
        source, same_unit = data.sources(), data.rows.depth[1:] > 0
        # The steps from one of the user's rows to another, with no gap between.
        adjacent = (source[1:] >= 0) & (source[:-1] >= 0) & same_unit
        if self.ranks is not None and not data.timeline.stated:
            skips = adjacent & (np.diff(self.ranks[source]) > 1)
            if skips.any():
                row = skips.argmax()
                first, second = map(label, data.timeline.index(slice(row, row + 2)))
                warn(
                    f"subset leaves out rows between {first} and {second}, and these "
                    "now count as neighbours. To make the rows between gaps, state "
                    "time= and freq=; to confirm this reading, use "
                    f"freq={IRREGULAR!r}.",
                    ValueWarning,
                )
        for code in self.order_dependent:
            stays_in_unit = "groupby" in code or adjacent.all()
            if (np.diff(source)[adjacent] < 0).any() or not stays_in_unit:
                raise ValueError(
                    f"The series {code!r} depends on the order of the rows, and these "
                    "are not one unit's consecutive periods. Make it a column of the "
                    "data."
                )


def environment(
    eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment | None,
) -> Mapping[str, Any]:
    """Return the names that a formula may use besides the columns of its data.

    This must be called directly from ``from_formula``, since a number in `eval_env`
    counts stack frames from that method's caller.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    depth = check_int(0 if eval_env is None else eval_env, "eval_env", -1)
    namespaces = []
    # statsmodels counts from one frame nearer than it documents, so both are searched.
    for level in range(depth, max(depth - 2, -1), -1):
        try:
            namespaces.append(patsy.EvalEnvironment.capture(level + 2).namespace)
        except ValueError:  # the stack is not that deep
            continue
    return ChainMap(*namespaces)


def read(
    formula: str,
    persistence_formula: str | None,
    data: TableLike,
    namespace: Mapping[str, Any],
    subset: ColumnLike | None,
    drop_cols: str | Iterable[str] | None,
    options: Mapping[str, Any],
) -> Arguments:
    """Evaluate a model's formulas.

    `namespace` comes from `environment`, and `options` holds the model's keywords. The
    other arguments are those of ``from_formula``.
    """
    left, right = parsing.sides(formula)
    if not left or not right:
        raise ValueError(
            f"The formula {formula!r} must look like 'a + b ~ x', or 'a + b ~ 1'."
        )
    persistence = (
        "" if persistence_formula is None else parsing.sides(persistence_formula)[1]
    )
    right_sides = [right, persistence or "1"]
    if taken := [name for name in ("exog", "exog_persistence") if name in options]:
        raise TypeError(
            f"from_formula takes no {taken[0]}. Put the covariates in a formula."
        )
    table, labelled = _as_table(data)
    for text in right_sides:
        factors.refuse_random_effects(
            text, ChainMap(dict(table.items()), cast(Any, namespace))
        )

    # Each name is a column, or else the caller's variable, or else an index level.
    whole_text = " + ".join(f"({text})" for text in [left, *right_sides])
    read, called = parsing.names_in(whole_text)
    # A variable that happens to be called C, say, does not hide patsy's function.
    names = {
        name: namespace[name]
        for name in called
        if name in namespace and callable(namespace[name])
    }
    names |= {
        name: namespace[name]
        for name in read
        if name not in table and name in namespace
    }
    for level in table.index.names:
        if level in read and level not in names and level not in table:
            table = table.assign(**{level: table.index.get_level_values(level)})

    row_values = {
        option: keys.read_key(table, options[option], option, labelled)
        for option in per_row.ROW_OPTIONS
        if options.get(option) is not None
    }
    matrices = _matrices_in(table, read)
    table = _move_into_table(names, table, matrices, whole_text, labelled)
    names = {name: wide_numbers(value) for name, value in names.items()}
    ranks = None
    if subset is not None:
        rows = _subset_rows(table, subset, labelled)
        ranks = _time_ranks(table, row_values)[rows]
        # The caller's variables may have a value for each row of the subset alone.
        table = _move_into_table(
            names, table.iloc[rows], matrices, whole_text, labelled
        )
        row_values = {option: values[rows] for option, values in row_values.items()}

    endog, formulas, order_dependent, na_values = responses.read(
        left, _widened_for(left, table), names, options.get("na_values")
    )
    sides = [
        Formula.read(text, table, names, matrices, exact=True) for text in right_sides
    ]
    _drop_covariates(sides, drop_cols)
    exog, exog_persistence = (
        _evaluated(side, table, subset is not None) for side in sides
    )
    # An index that holds the units must not be taken for the time as well.
    units = row_values.get("groups")
    if (
        units is not None
        and units.name is not None
        and table.index.names == [units.name]
    ):
        endog = endog.reset_index(drop=True)
    endog.attrs[FORMULAS] = formulas
    options = {**options, "na_values": na_values, **row_values}
    return Arguments(
        endog, exog, exog_persistence, options, table, ranks, order_dependent
    )


def _widened_for(left: str, table: pd.DataFrame) -> pd.DataFrame:
    """Widen the columns from which the left side computes a series."""
    computed = [code for code in parsing.factor_codes(left) if code not in table]
    read = parsing.names_in_factors(*computed).read
    table = table.copy(deep=False)
    for i in np.flatnonzero(table.columns.isin(read)).tolist():
        table.isetitem(i, widened(table.iloc[:, i]).array)
    return table


def _time_ranks(table: pd.DataFrame, row_values: Mapping[str, pd.Index]) -> Array:
    """Return each row's rank within its unit: by time if it has one, or by position."""
    try:
        with silenced():
            _, row_keys = keys.split(
                table, row_values.get("time"), row_values.get("groups")
            )
    except UNREADABLE_LABELS:  # the rows outside the subset need no readable times
        return np.zeros(len(table))
    times = (
        np.arange(len(table))
        if row_keys.times is None
        else pd.factorize(row_keys.times, sort=True)[0]
    )
    return np.asarray(
        pd.Series(times).groupby(row_keys.unit_codes()).rank(method="dense")
    )


def _as_table(data: TableLike) -> tuple[pd.DataFrame, bool]:
    """Return a formula's data in pandas, and whether the user labelled its rows."""
    table, labelled = frames.convert(data)
    if isinstance(table, Mapping):
        table = frames.from_mapping(table)
    elif isinstance(table, pd.Series):
        table = table.to_frame()
    elif not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"data must be a table with named columns, not {type(data).__name__}."
        )
    return table, labelled


def _matrices_in(table: pd.DataFrame, read: list[Any]) -> Matrices:
    """Return the matrices whose columns the data hold as Z[0], Z[1], and so on."""
    counts = {
        name: sum(f"{name}[{i}]" in table for i in range(table.shape[1]))
        for name in read
        if name not in table and f"{name}[0]" in table
    }
    return {name: list(range(count)) for name, count in counts.items()}


def _move_into_table(
    names: dict[str, Any],
    table: pd.DataFrame,
    matrices: Matrices,
    text: str,
    labelled: bool,
) -> pd.DataFrame:
    """Return the table with those of the caller's variables that have a value a row.

    They are removed from `names`, and any with several columns are added to `matrices`.
    Of a DataFrame, only the columns that the formula's `text` mentions are taken.
    """
    columns: dict[str, Any] = {}
    for name, given in list(names.items()):
        if (
            name in table
            or name in matrices
            or callable(given)
            or isinstance(given, Mapping)
        ):
            continue
        value, has_labels = frames.convert(given)
        if not isinstance(value, _ARRAYS):
            continue
        if frames.dimensions(value) not in (1, 2) or len(value) != len(table):
            # What the caller does to it later must not change a forecast.
            names[name] = copy.deepcopy(value)
            continue
        del names[name]
        if isinstance(value, pd.DataFrame | pd.Series):
            value = per_row.aligned_with_table(
                value, table, repr(name), labelled and has_labels
            )
            value = value.set_axis(table.index)
        if isinstance(value, pd.DataFrame):
            used = [
                column
                for column in value
                if re.search(rf"[.'\"]{re.escape(str(column))}\b", text)
            ]
            value = value[used] if used else value
            matrices[name] = list(value)
        elif np.ndim(value) == 2:
            matrices[name] = list(range(np.shape(value)[1]))
        columns |= (
            frames.matrix_columns(name, value) if name in matrices else {name: value}
        )
    return table.assign(**columns)


def _subset_rows(table: pd.DataFrame, subset: ColumnLike, labelled: bool) -> Array:
    """Return the positions of the rows that `subset` flags or names."""
    positions = pd.Series(np.arange(len(table)), table.index)
    given, has_labels = frames.convert(subset)
    try:
        if (
            pd.api.types.is_list_like(given)
            and pd.api.types.infer_dtype(given) == "boolean"
        ):
            flags = per_row.aligned_with_table(
                pd.Series(given), table, "subset", labelled and has_labels
            )
            rows = np.flatnonzero(flags.astype("boolean").fillna(False))
        else:
            rows = np.sort(
                np.atleast_1d(positions.loc[given(table) if callable(given) else given])
            )
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            "subset must be a flag for each row, or labels from the index of the data."
        ) from None
    if not len(rows):
        raise ValueError("subset leaves no rows.")
    return rows


def _drop_covariates(
    sides: list[Formula], drop_cols: str | Iterable[str] | None
) -> None:
    """Mark the covariates that `drop_cols` names as dropped, in either formula."""
    wanted = (
        [drop_cols]
        if isinstance(drop_cols, str)
        else list(() if drop_cols is None else drop_cols)
    )
    known = [name for side in sides for name in side.info.column_names]
    if unknown := [name for name in wanted if name not in [*known, "Intercept"]]:
        raise ValueError(
            f"drop_cols names {listing(unknown)}, but the covariates are "
            f"{listing(dict.fromkeys(known), 12)}."
        )
    for side in sides:
        side.dropped = [name for name in wanted if name in side.info.column_names]


def _evaluated(formula: Formula, table: pd.DataFrame, subset: bool) -> Evaluated | None:
    """Return a formula's covariates, or None if it has only a constant."""
    if not formula.info.factor_infos:  # "~ 1", which is common, needs no evaluation
        return None
    covariates = formula.evaluate(table)
    if not covariates.shape[1]:
        return None
    described = Design(tuple(covariates), formula).with_variables(table)
    return Evaluated(described, design.numbers(covariates), subset)
