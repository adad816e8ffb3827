"""Changes to how patsy treats a formula's factors, and checks of those factors.

patsy learns a ``DesignInfo`` from the training rows, and builds covariates from it.
Here it is made to give NaN for a missing level and not drop the row (`build`), to code
a factor without some of its levels (`without_levels`), and to remember statistics such
as ``x.mean()`` as it remembers ``center(x)`` (`hold_statistics`).
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data.errors import FormulaError, NewLevelError
from bdar_sm.data.formula import parsing, patsy_internals

_KEEP_MISSING = patsy.NAAction(NA_types=[])

#: Some levels of each categorical factor, by its code, such as "C(year)".
Levels = dict[str, list[Any]]


class _GivenFactor(patsy.EvalFactor):
    """A factor of a formula whose values are given, whatever the data say."""

    def __init__(self, code: str, values: Any) -> None:
        super().__init__(code)
        self.values = values

    def eval(self, memorize_state: Any, data: Any) -> Any:
        return self.values


def build(
    info: patsy.DesignInfo,
    variables: Mapping[Any, Any],
    rows: int,
    given: Mapping[str, Any],
    unused: Levels,
) -> Array:
    """Return the design matrix, shape (rows, columns), with NaN for a missing level.

    `given` holds values for some categorical factors, in place of those that the data
    give. Rows with an `unused` level get the covariates of the first level: the model
    only conditions on such rows, and never reads their covariates.
    """
    factors, missing = dict(info.factor_infos), {}
    for factor, factor_info in info.factor_infos.items():
        if factor_info.categories is not None:
            name = factor.name()
            values = (
                given[name]
                if name in given
                else factor.eval(factor_info.state, variables)
            )
            levels, missing[factor] = _as_categorical(
                values, name, factor_info.categories, unused.get(name, [])
            )
            factors[factor] = patsy.FactorInfo(
                _GivenFactor(name, levels),
                factor_info.type,
                factor_info.state,
                categories=factor_info.categories,
            )
    info = patsy.DesignInfo(info.column_names, factors, info.term_codings)
    matrix = np.asarray(
        patsy.build_design_matrices([info], variables, _KEEP_MISSING)[0]
    )
    if len(matrix) != rows:
        raise patsy.PatsyError(
            f"it gives {len(matrix):,} rows, and the data have {rows:,}"
        )
    for term, columns in info.term_slices.items():
        for factor in missing.keys() & term.factors:
            matrix[missing[factor], columns] = np.nan
    return matrix


def distinct(values: Any) -> tuple[Array, list[Any]]:
    """Return each row's position among a factor's values (-1 if missing), and those."""
    values = patsy_internals.unboxed(values).data
    positions, seen = pd.factorize(
        pd.Series(values if np.ndim(values) == 1 else np.ravel(values))
    )
    return positions, seen.tolist()


def _as_categorical(
    values: Any, name: str, categories: tuple[Any, ...], unused: list[Any]
) -> tuple[Any, Array]:
    """Return a factor's values with the fit's `categories`, and flags of missing ones.

    Missing values and `unused` levels become the first category.
    """
    positions, seen = distinct(values)
    code_of = dict.fromkeys(unused, 0) | {
        level: i for i, level in enumerate(categories)
    }
    if new := [level for level in seen if level not in code_of]:
        raise NewLevelError(
            f"{name} is {listing(new)} in the new data, and the fit knows only the "
            f"levels {listing(categories, 12)}. Correct it, or fit again with such "
            "rows."
        )
    codes = np.array([*(code_of[level] for level in seen), 0])[positions]
    order = pd.Index(categories, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, order), positions < 0


def without_levels(
    info: patsy.DesignInfo,
    variables: Mapping[Any, Any],
    environment: patsy.EvalEnvironment,
    unused: Levels,
) -> patsy.DesignInfo:
    """Return patsy's design with the factors coded without the `unused` levels."""
    factors, stand_ins = dict(info.factor_infos), {}
    for factor, factor_info in info.factor_infos.items():
        if lacking := unused.get(factor.name()):
            kept = tuple(
                level for level in factor_info.categories if level not in lacking
            )
            contrast = patsy_internals.unboxed(
                factor.eval(factor_info.state, variables)
            ).contrast
            contrast = _same_reference(
                contrast, factor.name(), factor_info.categories, kept
            )
            stand_ins[factor] = _GivenFactor(
                factor.code, C(kept, contrast, levels=kept)
            )
            factors[factor] = patsy.FactorInfo(
                factor, factor_info.type, factor_info.state, categories=kept
            )
    # patsy chooses the contrasts from stand-ins that hold only the kept levels. The
    # result has those contrasts, and the real factors.
    terms = [
        patsy.Term([stand_ins.get(factor, factor) for factor in term.factors])
        for term in info.terms
    ]
    try:
        coded = patsy.incr_dbuilder(
            patsy.ModelDesc([], terms), lambda: iter([variables]), environment
        )
    except (patsy.PatsyError, ValueError):
        name, levels = next(iter(unused.items()))
        raise FormulaError(
            f"{name} is {listing(levels)} only in rows that the model conditions on, "
            f"so the contrasts of {listing(unused)} do not fit the levels that are "
            "left. Use a contrast that takes any number of levels, such as Treatment."
        ) from None
    return patsy.DesignInfo(coded.column_names, factors, coded.term_codings)


def _same_reference(
    contrast: Any, name: str, levels: tuple[Any, ...], kept: tuple[Any, ...]
) -> Any:
    """Return a contrast that singles out the same level among those `kept`."""
    chosen = patsy_internals.reference_level(contrast)
    if chosen is None:
        return contrast
    # patsy takes a number that is no level for a position.
    level = chosen if chosen in levels else levels[chosen]
    if level not in kept:
        raise FormulaError(
            f"{name} has the reference {level!r}, which occurs only in rows that the "
            f"model conditions on. Choose one of {listing(kept, 12)}."
        )
    return type(contrast)(level)


def check_count(count: int, error: type[ValueError] = FormulaError) -> None:
    """Refuse more covariates than the limit, with that class of `error`."""
    if count > LIMITS["covariates"]:
        raise error(
            f"There are too many covariates: {count:,}, and the limit is "
            f"{LIMITS['covariates']}. Use fewer, or a factor with fewer levels."
        )


def refuse_random_effects(text: str, variables: Mapping[Any, Any]) -> None:
    """Refuse a term such as ``(1 | id)``, which Python would read as a bitwise or."""
    # lme4's double bar is not even Python.
    single = re.sub(r"\|\s*\|", "|", text)
    try:
        trees = list(map(parsing.parse, parsing.factor_codes(single)))
    except FormulaError as error:
        # Any other fault is reported when the formula is evaluated.
        if "operator, not '|" not in str(error):  # as patsy says of ((1 + x) | id)
            return
    else:
        if all(_joins_flags(tree, variables) for tree in trees if _is_bar(tree)):
            return
    raise ValueError(
        f"The bar in '~ {text}' is not supported: these models have no random effects, "
        "and absorb no fixed effects. Name a panel's units with groups=, and fit with "
        "cov_type='cluster'; or add dummies with C(). For a logical or, write I(a | b)."
    )


def _is_bar(tree: ast.expr) -> bool:
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)


def _joins_flags(tree: ast.expr, variables: Mapping[Any, Any]) -> bool:
    """Say whether no side of a bar is a constant, or a variable that holds no flags."""
    if isinstance(tree, ast.BinOp) and _is_bar(tree):
        return all(_joins_flags(side, variables) for side in (tree.left, tree.right))
    if isinstance(tree, ast.Name) or ast.unparse(tree).startswith(("Q(", "C(")):
        return all(
            pd.api.types.is_list_like(values := variables.get(name))
            and pd.api.types.infer_dtype(values) == "boolean"
            for name in parsing.names(tree).read
        )
    return not isinstance(tree, ast.Constant)


def check_level_counts(text: str, data: pd.DataFrame) -> None:
    """Refuse a factor with too many columns, before patsy spends the memory on them."""
    for code in parsing.factor_codes(text):
        tree = parsing.parse(code)
        # A spline has as many columns as its df, which may be written as a power.
        for base, power in re.findall(r"\bdf=(\d+)(?: \*\* (\d))?", code):
            check_count(int(base) ** int(power or 1))
        in_c = False
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            tree, in_c = tree.args[0], True
        if not (isinstance(tree, ast.Name) and tree.id in data):
            continue
        is_categorical = in_c or data[tree.id].dtype.kind not in "iuf"
        if is_categorical and (count := data[tree.id].nunique()) > LIMITS["covariates"]:
            raise FormulaError(
                f"{code} has {count:,} levels, and the limit is "
                f"{LIMITS['covariates']} covariates. Merge levels, or convert it "
                "to numbers if it holds some."
            )


def hold_statistics(
    info: patsy.DesignInfo, variables: Mapping[Any, Any], rows: int
) -> None:
    """Replace statistics such as ``x.mean()`` by their values in the training rows.

    Otherwise ``I(x - x.mean())`` would centre the rows of a forecast on their own mean.
    `info` is changed in place.
    """
    for factor, factor_info in info.factor_infos.items():
        code = patsy_internals.FactorCode(factor, factor_info.state)
        finder = _StatisticFinder(code, variables, rows)
        code.text = ast.unparse(finder.visit(parsing.parse(code.text)))


@dataclass
class _StatisticFinder(ast.NodeTransformer):
    """Replaces each statistic in a factor's code by a name for its present value.

    A statistic is an outermost expression that reads the variables, and whose value is
    a scalar or an array without an entry for each of the `rows`.
    """

    code: patsy_internals.FactorCode
    variables: Mapping[Any, Any]
    rows: int
    found: int = 0

    def visit(self, node: ast.AST) -> ast.AST:
        read = parsing.names(node).read
        if isinstance(node, ast.Lambda) or self.variables.keys().isdisjoint(read):
            return node
        computes = isinstance(node, ast.Call | ast.Subscript | ast.BinOp | ast.Compare)
        # The number of rows belongs to the new data, as in np.zeros(len(x)).
        if computes and not _counts_rows(node):
            try:
                with silenced():
                    value = self.code.evaluate(ast.unparse(node), self.variables)
            except patsy.PatsyError:  # it reads a comprehension's variable
                return self.generic_visit(node)
            is_array = (
                isinstance(value, np.ndarray | pd.Series | pd.Index) and value.ndim
            )
            if pd.api.types.is_scalar(value) or (is_array and len(value) != self.rows):
                self.found += 1
                self.code.define(name := f"_statistic{self.found}", value)
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)


def _counts_rows(node: ast.AST) -> bool:
    """Say whether an expression is ``len(x)`` or ``x.shape[0]``."""
    return (isinstance(node, ast.Call) and ast.unparse(node.func) == "len") or (
        isinstance(node, ast.Subscript) and ast.unparse(node).endswith(".shape[0]")
    )
