"""A formula's left side: the series, as columns or as terms such as ``I(x > 0)``.

patsy would turn a left side into dummies, so its terms are evaluated here as plain
Python.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from bdar_sm.core.messages import listing
from bdar_sm.data.errors import FormulaError
from bdar_sm.data.formula import parsing
from bdar_sm.data.formula.terms import FILLS, Formula
from bdar_sm.data.states import missing_codes
from bdar_sm.data.types import MissingValues


def read(
    left: str, table: pd.DataFrame, names: Mapping[str, Any], na_values: MissingValues
) -> tuple[pd.DataFrame, dict[str, Formula], list[str], missing_codes.Checked]:
    """Evaluate a formula's left side; `names` holds the caller's values and functions.

    The codes in `na_values` are taken out of a term's variables before it is computed,
    and the term is missing where one of its variables is.

    Returns
    -------
    series : DataFrame
    formulas : dict
        For each term that can be computed for new rows, its `Formula`.
    order_dependent : list of str
        The terms that read neighbouring rows, such as ``I(x.diff() > 0)``.
    na_values : Checked
        The user's argument, with a term's name in place of its variables' names.
    """
    terms = [term for term in parsing.terms(left) if term.factors]
    if any(len(term.factors) > 1 for term in terms):
        raise ValueError(
            f"The left side {left!r} must list the series, as in 'a + b ~ x'."
        )
    codes = [term.factors[0].code for term in terms]
    variables = {
        code: [name for name in parsing.names_in_factors(code).read if name in table]
        for code in codes
    }
    # A series that is just a column, perhaps within C() or Q(), has that column's name.
    plain = {
        code: next(iter(variables[code]), code)
        for code in codes
        if _is_variable(parsing.parse(code))
    }
    stated = missing_codes.keyed_by_name(
        na_values, [plain.get(code, code) for code in codes]
    )
    is_by_name = isinstance(stated, Mapping)
    for_series = dict(stated) if is_by_name else stated

    columns, formulas, order_dependent = {}, {}, []
    # The columns in which the codes of each series, or of each variable, may occur.
    searched: dict[Any, list[pd.Series]] = {}
    for code, used in variables.items():
        searched |= {name: [table[name]] for name in used}
        if code in plain:
            columns[plain[code]] = _evaluate(code, table, names).array
            continue
        if is_by_name:
            # The term takes over its variables' codes. A variable that is itself a
            # series keeps them too.
            for_series[code] = [
                value
                for name in [code, *used]
                for value in missing_codes.read_codes(stated.get(name))
            ]
            for name in set(used) - set(codes):
                for_series.pop(name, None)
        missing = missing_codes.read_codes(for_series[code] if is_by_name else stated)
        rows = without_codes(table, used, missing)
        for name in used:
            missing_codes.warn_of_variable(rows[name])
        values = _evaluate(code, rows, names)
        if not values.equals(_evaluate(code, rows[::-1], names)[::-1]):
            order_dependent.append(code)
        else:
            # Without a formula, new data must hold the series itself.
            with contextlib.suppress(FormulaError):
                formulas[code] = Formula.read(code, rows, names, {})
            # A comparison with NaN is False, which would pass for a state.
            lacking = rows[used].isna().any(axis=1).to_numpy()
            if lacking.any() and not FILLS.search(code):
                values = values.astype(
                    object if values.dtype == bool else values.dtype
                ).mask(lacking)
        columns[code] = values.array
        if is_by_name or not used:
            searched[code] = [values, *(table[name] for name in used)]
    missing_codes.warn_of_unmatched(stated, searched)
    series = pd.DataFrame(columns, index=table.index)
    return series, formulas, order_dependent, missing_codes.Checked(for_series)


def without_codes(
    table: pd.DataFrame, names: Sequence[Any], codes: tuple[Any, ...]
) -> pd.DataFrame:
    """Return the table with NaN for the codes in some of its columns."""
    table = table.copy(deep=False)
    for name in [name for name in names if codes and name in table]:
        found = [
            value
            for value in table[name].unique()
            if missing_codes.is_code(value, codes)
        ]
        table[name] = table[name].mask(table[name].isin(found))
    return table


def is_term(name: Hashable) -> bool:
    """Say whether a series' name is that of a term on a formula's left."""
    return re.fullmatch(r"(I|\w+\.[\w.]+)\(.*\)", str(name)) is not None


def _evaluate(code: str, table: pd.DataFrame, names: Mapping[str, Any]) -> pd.Series:
    """Return the values of one term in each row of a table."""
    known = {
        "np": np,
        "pd": pd,
        "I": lambda values: values,
        "C": _ordered,
        "Q": table.get,
        **names,
    }
    read = parsing.names_in_factors(code).read
    for name in read:
        if name not in table and name not in known and not hasattr(builtins, str(name)):
            raise ValueError(
                f"The formula names {name!r}, but the data have {listing(table, 12)}."
            )
    variables = {name: table[name] for name in read if name in table}
    try:
        values = patsy.EvalEnvironment([known]).eval(code, inner_namespace=variables)
        return pd.Series(values).set_axis(table.index)
    except Exception as error:
        raise ValueError(
            f"Cannot evaluate {code!r} in the formula: {error}."
        ) from error


def _ordered(values: Any, contrast: Any = None, levels: Any = None) -> Any:
    """Stand in for patsy's C on a formula's left, where the levels are the states."""
    if levels is None:
        return values
    if unknown := set(pd.Series(values).dropna()) - set(levels):
        raise ValueError(f"it holds {listing(unknown)}, outside its levels")
    return pd.Categorical(np.asarray(values, dtype=object), levels, ordered=True)


def _is_variable(tree: ast.expr) -> bool:
    """Say whether an expression is a variable, perhaps within C() or Q()."""
    if (
        isinstance(tree, ast.Call)
        and ast.unparse(tree.func) in ("C", "Q")
        and tree.args
    ):
        return _is_variable(tree.args[0])
    return isinstance(tree, ast.Name | ast.Constant)
