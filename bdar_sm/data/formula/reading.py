"""A formula and its data, turned into the arguments of a model."""

from __future__ import annotations

import copy
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import frames, keys
from bdar_sm.data.covariates import design
from bdar_sm.data.covariates.design import Design, Evaluated
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.formula import factors, parsing, responses
from bdar_sm.data.formula.columns import wide_numbers, widened
from bdar_sm.data.formula.terms import Formula, Matrices
from bdar_sm.data.intake import FORMULAS
from bdar_sm.data.time.periods import IRREGULAR, label
from bdar_sm.data.time.timeline import warn_of_ignored_time


class Arguments(NamedTuple):
    """A model's series, covariates and other keywords, and what checks their order.

    `table` holds the model's rows. If they are a subset, `ranks` has each one's place
    in time among all rows. The `order_dependent` series read their neighbouring rows.
    """

    endog: pd.DataFrame
    exog: Evaluated | None
    exog_persistence: Evaluated | None
    options: dict[str, Any]
    table: pd.DataFrame
    ranks: Array | None
    order_dependent: list[str]

    def check_order(self, data: Dataset) -> None:
        """Warn or refuse if the model's neighbours are not those that the table has."""
        warn_of_ignored_time(self.table, data.timeline, data.source)
        source, within = data.sources(), data.rows.depth[1:] > 0
        real = (source[1:] >= 0) & (source[:-1] >= 0) & within
        if self.ranks is not None and not data.timeline.stated:
            for row in np.flatnonzero(real & (np.diff(self.ranks[source]) > 1))[:1]:
                first, second = map(label, data.timeline.index(slice(row, row + 2)))
                warn(
                    f"subset leaves out rows between {first} and {second}, and these "
                    "now count as neighbours. To make the rows between gaps, state "
                    "time= and freq=; to confirm this reading, use "
                    f"freq={IRREGULAR!r}.",
                    ValueWarning,
                )
        for code in self.order_dependent:
            alone = "groupby" in code or real.all()
            if (np.diff(source)[real] < 0).any() or not alone:
                raise ValueError(
                    f"The series {code!r} depends on the order of the rows, and these "
                    "are not one unit's consecutive periods. Make it a column of the "
                    "data."
                )


def environment(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that `eval_env` offers, for the function that calls this one."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    depth = check_int(0 if eval_env is None else eval_env, "eval_env", -1)
    found = []
    # statsmodels counts from one frame nearer than it documents, so both are searched.
    for level in range(depth, max(depth - 2, -1), -1):
        try:
            found.append(patsy.EvalEnvironment.capture(level + 2).namespace)
        except ValueError:
            continue
    return ChainMap(*found)


def read(
    formula: str,
    persistence_formula: str | None,
    data: Any,
    namespace: Mapping[str, Any],
    subset: Any,
    drop_cols: Any,
    options: Mapping[str, Any],
) -> Arguments:
    """Evaluate a model's formulas; `options` holds its other keywords."""
    left, right = parsing.sides(formula)
    if not left or not right:
        raise ValueError(
            f"The formula {formula!r} must look like 'a + b ~ x', or 'a + b ~ 1'."
        )
    texts = [
        left,
        right,
        parsing.sides("1" if persistence_formula is None else persistence_formula)[1]
        or "1",
    ]
    if taken := [name for name in ("exog", "exog_persistence") if name in options]:
        raise TypeError(
            f"from_formula takes no {taken[0]}. Put the covariates in a formula."
        )
    table, labelled = _as_table(data), frames.has_labels(data)
    for text in texts[1:]:
        factors.refuse_random_effects(
            text, ChainMap(dict(table.items()), cast(Any, namespace))
        )
    read, called = parsing.names_in(" + ".join(f"({text})" for text in texts))
    # A variable that happens to be called C, say, does not hide patsy's function.
    names = {
        n: namespace[n] for n in called if n in namespace and callable(namespace[n])
    }
    names |= {n: namespace[n] for n in read if n not in table and n in namespace}
    for level in table.index.names:
        if level in read and level not in names and level not in table:
            table = table.assign(**{level: table.index.get_level_values(level)})

    options = dict(options)
    labels = {
        key: keys.column(table, options[key], key, labelled)
        for key in ("time", "groups")
        if options.get(key) is not None
    }
    matrices = _matrices_in(table, read)
    table = _with_rows_of(names, table, matrices, " ".join(texts), labelled)
    names = {name: wide_numbers(value) for name, value in names.items()}
    ranks = None
    if subset is not None:
        rows = _chosen(table, subset, labelled)
        ranks = _ranks(table, labels)[rows]
        table = _with_rows_of(
            names, table.iloc[rows], matrices, " ".join(texts), labelled
        )
        labels = {key: values[rows] for key, values in labels.items()}
    endog, formulas, dependent, options["na_values"] = responses.read(
        left, _widened_for(left, table), names, options.get("na_values")
    )
    sides = [
        Formula.read(text, table, names, matrices, exact=True) for text in texts[1:]
    ]
    _drop(sides, drop_cols)
    exog, persistence = (_evaluated(side, table, subset is not None) for side in sides)
    unit = labels.get("groups")
    if unit is not None and unit.name is not None and table.index.names == [unit.name]:
        endog = endog.reset_index(drop=True)
    endog.attrs[FORMULAS] = formulas
    return Arguments(
        endog, exog, persistence, options | labels, table, ranks, dependent
    )


def _widened_for(left: str, table: pd.DataFrame) -> pd.DataFrame:
    """Widen the columns from which the left side computes a series."""
    computed = [code for code in parsing.factor_codes(left) if code not in table]
    read = parsing.names(*map(parsing.parse, computed)).read
    table = table.copy(deep=False)
    for i in np.flatnonzero(table.columns.isin(read)).tolist():
        table.isetitem(i, widened(table.iloc[:, i]).array)
    return table


def _ranks(table: pd.DataFrame, labels: Mapping[str, pd.Index]) -> Array:
    """Number the distinct times within each unit, or else its rows."""
    try:
        with silenced():
            found = keys.split(table, labels.get("time"), labels.get("groups"))[1]
    except ValueError:  # the rows that are left out may lack a time
        return np.zeros(len(table))
    times = (
        np.arange(len(table))
        if found.times is None
        else pd.factorize(found.times, sort=True)[0]
    )
    units = (
        np.zeros(len(table)) if found.units is None else pd.factorize(found.units)[0]
    )
    return np.asarray(pd.Series(times).groupby(units).rank(method="dense"))


def _as_table(data: Any) -> pd.DataFrame:
    table = frames.to_pandas(data)
    if isinstance(table, Mapping):
        return frames.from_mapping(table)
    if isinstance(table, pd.Series):
        return table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"data must be a table with named columns, not {type(data).__name__}."
        )
    return table


def _matrices_in(table: pd.DataFrame, read: list[Any]) -> Matrices:
    """Return the matrices whose columns the data hold as Z[0], Z[1], and so on."""
    counts = {
        name: sum(f"{name}[{i}]" in table for i in range(table.shape[1]))
        for name in read
        if name not in table and f"{name}[0]" in table
    }
    return {name: list(range(count)) for name, count in counts.items()}


def _with_rows_of(
    names: dict[str, Any],
    table: pd.DataFrame,
    matrices: Matrices,
    text: str,
    labelled: bool,
) -> pd.DataFrame:
    """Move the caller's variables that have a value for each row into the table."""
    columns: dict[str, Any] = {}
    for name, given in list(names.items()):
        if (
            name in table
            or name in matrices
            or callable(given)
            or isinstance(given, Mapping)
        ):
            continue
        value = frames.to_pandas(given)
        if not isinstance(
            value,
            pd.DataFrame
            | pd.Series
            | pd.Index
            | pd.Categorical
            | np.ndarray
            | list
            | tuple
            | range,
        ):
            continue
        if frames.dimensions(value) not in (1, 2) or len(value) != len(table):
            # What the caller does to it later must not change a forecast.
            names[name] = copy.deepcopy(value)
            continue
        del names[name]
        if isinstance(value, pd.DataFrame | pd.Series):
            value = keys.beside(
                value, table, repr(name), labelled and frames.has_labels(given)
            )
            value = value.set_axis(table.index)
        if isinstance(value, pd.DataFrame):
            used = [
                c for c in value if re.search(rf"[.'\"]{re.escape(str(c))}\b", text)
            ]
            value = value[used] if used else value
            matrices[name] = list(value)
        elif np.ndim(value) == 2:
            matrices[name] = list(range(np.shape(value)[1]))
        columns |= (
            frames.matrix_columns(name, value) if name in matrices else {name: value}
        )
    return table.assign(**columns)


def _chosen(table: pd.DataFrame, subset: Any, labelled: bool) -> Any:
    """Return the positions of the rows that `subset` flags or names."""
    positions = pd.Series(np.arange(len(table)), table.index)
    given = frames.to_pandas(subset)
    try:
        if (
            pd.api.types.is_list_like(given)
            and pd.api.types.infer_dtype(given) == "boolean"
        ):
            flags = keys.beside(
                pd.Series(given),
                table,
                "subset",
                labelled and frames.has_labels(subset),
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


def _drop(sides: list[Formula], drop_cols: Any) -> None:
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
    covariates = formula.evaluate(table)
    if not covariates.shape[1]:
        return None
    described = Design(tuple(covariates), formula).with_variables(table)
    return Evaluated(described, design.numbers(covariates), subset)
