"""A formula's left side: the series, as columns or as terms such as ``I(x > 0)``."""

from __future__ import annotations

import ast
import builtins
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from bdar_sm.core.messages import listing
from bdar_sm.data.formula import parsing
from bdar_sm.data.formula.terms import FILLS, Formula
from bdar_sm.data.states import missing_codes


class Responses(NamedTuple):
    """The series, the `formulas` that compute any, and terms that read other rows."""

    series: pd.DataFrame
    formulas: dict[str, Formula]
    order_dependent: list[str]
    # The user's argument, with a term's name in place of its variables'.
    na_values: missing_codes.Checked


def read(
    left: str, table: pd.DataFrame, names: Mapping[str, Any], na_values: Any
) -> Responses:
    """Evaluate a formula's left side; a term is missing where its variables are."""
    terms = [term for term in parsing.terms(left) if term.factors]
    if any(len(term.factors) > 1 for term in terms):
        raise ValueError(
            f"The left side {left!r} must list the series, as in 'a + b ~ x'."
        )
    columns, formulas, dependent = {}, {}, []
    codes = [term.factors[0].code for term in terms]
    bare = [code for code in codes if code in table]
    na_values = missing_codes.keyed_by_name(
        na_values, [_series_name(code, table) for code in codes]
    )
    by_series = dict(na_values) if isinstance(na_values, Mapping) else na_values
    # The columns in which the codes of each series, or of each variable, may occur.
    searched: dict[Any, list[pd.Series]] = {}
    for code in codes:
        tree = parsing.parse(code)
        used = [name for name in parsing.names(tree).read if name in table]
        searched |= {name: [table[name]] for name in used}
        if _is_bare(tree):
            columns[_series_name(code, table)] = _evaluate(code, table, names).array
            continue
        own = na_values
        if isinstance(na_values, Mapping):
            stated = [missing_codes.read_codes(na_values.get(n)) for n in [code, *used]]
            own = by_series[code] = [z for some in stated for z in some]
            by_series = {
                n: z for n, z in by_series.items() if n not in used or n in bare
            }
        rows = without_codes(table, used, missing_codes.read_codes(own))
        for name in used:
            if rows[name].dtype.kind in "iuf" and len(rows) >= 20:
                numbers = rows[name].dropna().unique()
                missing_codes.warn_of_usual(numbers, name, len(numbers) <= 12)
            elif rows[name].dtype.kind == "O":
                seen = missing_codes.distinct_values(rows[name].astype(object))
                missing_codes.warn_of_variable(seen, name)
        values, backwards = (_evaluate(code, z, names) for z in (rows, rows[::-1]))
        if not values.equals(backwards[::-1]):
            dependent.append(code)
        else:
            with contextlib.suppress(ValueError):  # new data must then have the series
                formulas[code] = Formula.read(code, rows, names, {})
            if (
                not FILLS.search(code)
                and (lacking := rows[used].isna().any(axis=1)).any()
            ):
                values = values.astype(object if values.dtype == bool else values.dtype)
                values = values.mask(lacking.to_numpy())
        columns[code] = values.array
        if isinstance(na_values, Mapping) or not used:
            searched[code] = [values, *(table[name] for name in used)]
    missing_codes.warn_of_unmatched(na_values, searched)
    series = pd.DataFrame(columns, index=table.index)
    return Responses(series, formulas, dependent, missing_codes.Checked(by_series))


def _series_name(code: str, table: pd.DataFrame) -> Any:
    """Name a series after its column if it is a plain variable, or else its term."""
    tree = parsing.parse(code)
    variables = [name for name in parsing.names(tree).read if name in table]
    return variables[0] if variables and _is_bare(tree) else code


def without_codes(
    table: pd.DataFrame, names: Sequence[Any], codes: tuple[Any, ...]
) -> pd.DataFrame:
    """Return the table with NaN for the codes in some of its columns."""
    table = table.copy(deep=False)
    for name in [name for name in names if codes and name in table]:
        found = [z for z in table[name].unique() if missing_codes.is_code(z, codes)]
        table[name] = table[name].mask(table[name].isin(found))
    return table


def is_term(name: Any) -> bool:
    """Say whether a series' name is that of a term on a formula's left."""
    return re.fullmatch(r"(I|\w+\.[\w.]+)\(.*\)", str(name)) is not None


def _evaluate(code: str, table: pd.DataFrame, names: Mapping[str, Any]) -> pd.Series:
    known = {
        "np": np,
        "pd": pd,
        "I": lambda z: z,
        "C": _ordered,
        "Q": table.get,
        **names,
    }
    read = parsing.names(parsing.parse(code)).read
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


def _is_bare(tree: ast.expr) -> bool:
    """Say whether an expression is a variable, perhaps within C() or Q()."""
    if (
        isinstance(tree, ast.Call)
        and ast.unparse(tree.func) in ("C", "Q")
        and tree.args
    ):
        return _is_bare(tree.args[0])
    return isinstance(tree, ast.Name | ast.Constant)
