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

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data.errors import FormulaError
from bdar_sm.data.formula import parsing
from bdar_sm.data.formula.terms import HANDLES_MISSING, Formula
from bdar_sm.data.states import missing_codes
from bdar_sm.data.types import MissingValues

_COMPARISON_METHODS = ("gt", "ge", "lt", "le", "eq", "ne", "between")
# In a running total, one undefined comparison would make all later rows missing.
_ACCUMULATES = re.compile(r"\b(cum(sum|prod|max|min)|expanding|ewm)\b")


def read(
    left: str, table: pd.DataFrame, names: Mapping[str, Any], na_values: MissingValues
) -> tuple[pd.DataFrame, dict[str, Formula], list[str], missing_codes.Checked]:
    """Evaluate a formula's left side; `names` holds the caller's values and functions.

    The markers in `na_values` become NaN in a term's variables before it is computed. A
    comparison with NaN is False, which would pass for a state. So a term is missing
    where one of its variables is; or, if it reads neighbouring rows, where its value
    rests on such a comparison.

    Returns
    -------
    series : DataFrame
    formulas : dict
        For each term that can be computed for new rows, its `Formula`.
    order_dependent : list of str
        The terms that read neighbouring rows, such as ``I(x.diff() > 0)``.
    na_values : Checked
        The user's argument, with a term's name in place of its variables' names. Its
        unmatched markers have been warned of.
    """
    terms = [term for term in parsing.terms(left) if term.factors]
    if any(len(term.factors) > 1 for term in terms):
        raise ValueError(
            f"The left side {left!r} must list the series, as in 'a + b ~ x'."
        )
    expressions = [term.factors[0].code for term in terms]
    variables = {
        expression: [
            name for name in parsing.names_in_factors(expression).read if name in table
        ]
        for expression in expressions
    }
    # A series that is just a column, perhaps within C() or Q(), has that column's name.
    plain = {
        expression: next(iter(variables[expression]), expression)
        for expression in expressions
        if _is_variable(parsing.parse(expression))
    }
    given_na = missing_codes.keyed_by_name(
        na_values, [plain.get(expression, expression) for expression in expressions]
    )
    is_by_name = isinstance(given_na, Mapping)
    na_by_series = dict(given_na) if is_by_name else given_na

    columns, formulas, order_dependent = {}, {}, []
    # The columns in which each series' or variable's missing markers may occur.
    searched: dict[Any, list[pd.Series]] = {}
    for expression, used in variables.items():
        searched |= {name: [table[name]] for name in used}
        if expression in plain:
            columns[plain[expression]] = _evaluate(expression, table, names).array
            continue
        if is_by_name:
            # The term inherits its variables' missing markers. A variable that is
            # itself a series keeps them too.
            na_by_series[expression] = [
                value
                for name in [expression, *used]
                for value in missing_codes.read_codes(given_na.get(name))
            ]
            for name in set(used) - set(expressions):
                na_by_series.pop(name, None)
        missing = missing_codes.read_codes(
            na_by_series[expression] if is_by_name else given_na
        )
        rows = without_codes(table, used, missing)
        for name in used:
            missing_codes.warn_of_variable(rows[name])
        values = _evaluate(expression, rows, names)
        if _reads_other_rows(expression, rows, names, values):
            order_dependent.append(expression)
            lacking = _rests_on_nan(expression, rows, names, values)
        else:
            # Without a formula, users must supply the series as a column of new rows.
            with contextlib.suppress(FormulaError):
                formulas[expression] = Formula.read(expression, rows, names, {})
            lacking = rows[used].isna().any(axis=1).to_numpy()
        if lacking.any() and not HANDLES_MISSING.search(expression):
            values = values.astype(object if values.dtype == bool else values.dtype)
            values = values.mask(lacking)
        columns[expression] = values.array
        if is_by_name or not used:
            searched[expression] = [values, *(table[name] for name in used)]
    missing_codes.warn_of_unmatched(given_na, searched)
    series = pd.DataFrame(columns, index=table.index)
    return series, formulas, order_dependent, missing_codes.Checked(na_by_series)


@silenced()  # the first evaluation has given any warnings
def _reads_other_rows(
    expression: str, rows: pd.DataFrame, names: Mapping[str, Any], values: pd.Series
) -> bool:
    """Say whether a term's values change when the rows come in another order."""
    # Reversing alone would miss a centred window, and shuffling alone a tiny table.
    shuffled = np.random.default_rng(0).permutation(len(rows))
    return not all(
        values.iloc[order].equals(_evaluate(expression, rows.iloc[order], names))
        for order in (slice(None, None, -1), shuffled)
    )


@silenced()
def _rests_on_nan(
    expression: str, rows: pd.DataFrame, names: Mapping[str, Any], values: pd.Series
) -> Array:
    """Flag the rows in which a term's value rests on a comparison with NaN.

    Those are the rows whose value changes if such comparisons give the opposite answer.
    That is tried for each comparison alone, and for all together.
    """
    lacking = np.zeros(len(rows), dtype=bool)
    if _ACCUMULATES.search(expression):
        return lacking
    count = sum(map(bool, map(_operands, ast.walk(parsing.parse(expression)))))
    subsets = [[i] for i in range(count)]
    if count > 1:
        subsets.append(list(range(count)))
    for chosen in subsets:
        tree = ast.Expression(parsing.parse(expression))
        comparisons = list(filter(_operands, ast.walk(tree)))
        flipped = _FlipAtNaN([comparisons[i] for i in chosen]).visit(tree)
        other = _evaluate(ast.unparse(flipped), rows, names)
        lacking |= values.to_numpy(object, na_value=None) != other.to_numpy(
            object, na_value=None
        )
    return lacking


def _operands(node: ast.AST) -> list[ast.expr]:
    """Return what a node compares, as in ``a > b`` or ``a.gt(b)``; else nothing."""
    match node:
        case ast.Call(func=ast.Attribute(attr="digitize"), args=[values, *_]):
            return [values]
        case ast.Call(func=ast.Attribute(value=values, attr="isin")):
            return [values]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.Call(func=ast.Attribute(value=left, attr=method), args=others):
            return [left, *others] if method in _COMPARISON_METHODS else []
    return []


class _FlipAtNaN(ast.NodeTransformer):
    """Changes the answers of a term's `chosen` comparisons where an operand is NaN.

    NaN is the one value that differs from itself.
    """

    def __init__(self, chosen: list[ast.AST]) -> None:
        self.chosen = chosen

    def visit(self, node: ast.AST) -> ast.AST:
        """Return a node with its chosen comparisons rewritten."""
        node = self.generic_visit(node)
        if node not in self.chosen:
            return node
        operands = [ast.unparse(operand) for operand in _operands(node)]
        is_missing = " | ".join(f"(({text}) != ({text}))" for text in operands)
        # digitize gives a class's number, and the other comparisons give flags.
        is_number = isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            "digitize"
        )
        change = "+" if is_number else "^"
        return parsing.parse(f"({ast.unparse(node)}) {change} ({is_missing})")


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
