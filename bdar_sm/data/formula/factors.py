"""A formula's factors: their levels, missing values and sample statistics."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import C

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import listing, silenced
from bdar_sm.data.formula import parsing

_KEEP_MISSING = patsy.NAAction(NA_types=[])

# Some levels of each factor, by its text.
Levels = dict[str, list[Any]]


class NewLevelError(ValueError):
    """A factor has a level that the training rows lack."""


class _GivenFactor(patsy.EvalFactor):
    """A factor of a formula whose values are given, whatever the data say."""

    def __init__(self, code: str, values: Any) -> None:
        super().__init__(code)
        self.values = values

    def eval(self, memorize_state: Any, data: Any) -> Any:
        return self.values


def build(
    info: Any,
    variables: Mapping[Any, Any],
    rows: int,
    given: Mapping[str, Any],
    unused: Levels,
) -> Array:
    """Return the design matrix, with NaN where a factor has no level.

    `given` holds values for some factors, in place of those that the data give. Rows
    with an `unused` level get the covariates of the first level, which nothing reads.
    """
    factors, missing = dict(info.factor_infos), {}
    for factor, about in info.factor_infos.items():
        if about.categories is not None:
            name = factor.name()
            values = (
                given[name] if name in given else factor.eval(about.state, variables)
            )
            levels, missing[factor] = _levels(
                values, name, about.categories, unused.get(name, [])
            )
            factors[factor] = patsy.FactorInfo(
                _GivenFactor(name, levels),
                about.type,
                about.state,
                categories=about.categories,
            )
    info = patsy.DesignInfo(info.column_names, factors, info.term_codings)
    matrix = np.asarray(
        patsy.build_design_matrices([info], variables, _KEEP_MISSING)[0]
    )
    if len(matrix) != rows:
        raise patsy.PatsyError(
            f"it gives {len(matrix):,} rows, and the data have {rows:,}"
        )
    for term, place in info.term_slices.items():
        for factor in missing.keys() & term.factors:
            matrix[missing[factor], place] = np.nan
    return matrix


def distinct(values: Any) -> tuple[Array, list[Any]]:
    """Return each row's place among a factor's distinct values, and those values."""
    if hasattr(values, "contrast"):  # what C() returns
        values = values.data
    place, seen = pd.factorize(
        pd.Series(values if np.ndim(values) == 1 else np.ravel(values))
    )
    return place, seen.tolist()


def _levels(
    values: Any, name: str, categories: tuple[Any, ...], unused: list[Any]
) -> tuple[Any, Array]:
    """Return a factor's values, with the first level for those flagged as missing."""
    place, seen = distinct(values)
    position = dict.fromkeys(unused, 0) | {
        level: i for i, level in enumerate(categories)
    }
    if new := [level for level in seen if level not in position]:
        raise NewLevelError(
            f"{name} is {listing(new)} in the new data, and the fit knows only the "
            f"levels {listing(categories, 12)}. Correct it, or fit again with such "
            "rows."
        )
    codes = np.array([*(position[level] for level in seen), 0])[place]
    order = pd.Index(categories, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, order), place < 0


def without_levels(
    info: Any, variables: Mapping[Any, Any], environment: Any, unused: Levels
) -> Any:
    """Return patsy's record with some factors coded as if they had fewer levels."""
    factors, fewer = dict(info.factor_infos), {}
    for factor, about in info.factor_infos.items():
        if lacking := unused.get(factor.name()):
            kept = tuple(level for level in about.categories if level not in lacking)
            contrast = getattr(factor.eval(about.state, variables), "contrast", None)
            contrast = _same_reference(contrast, factor.name(), about.categories, kept)
            fewer[factor] = _GivenFactor(factor.code, C(kept, contrast, levels=kept))
            factors[factor] = patsy.FactorInfo(
                factor, about.type, about.state, categories=kept
            )
    terms = [
        patsy.Term([fewer.get(factor, factor) for factor in term.factors])
        for term in info.terms
    ]
    try:
        coded = patsy.incr_dbuilder(
            patsy.ModelDesc([], terms), lambda: iter([variables]), environment
        )
        return patsy.DesignInfo(coded.column_names, factors, coded.term_codings)
    except (patsy.PatsyError, ValueError):
        name, levels = next(iter(unused.items()))
        raise ValueError(
            f"{name} is {listing(levels)} only in rows that the model conditions on, "
            f"so the contrasts of {listing(unused)} do not fit the levels that are "
            "left. Use a contrast that takes any number of levels, such as Treatment."
        ) from None


def _same_reference(
    contrast: Any, name: str, levels: tuple[Any, ...], kept: tuple[Any, ...]
) -> Any:
    """Return a contrast that singles out the same level among those `kept`."""
    chosen = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if chosen is None:
        return contrast
    # patsy takes a number that is no level for a position.
    level = chosen if chosen in levels else levels[chosen]
    if level not in kept:
        raise ValueError(
            f"{name} has the reference {level!r}, which occurs only in rows that the "
            f"model conditions on. Choose one of {listing(kept, 12)}."
        )
    return type(contrast)(level)


def check_count(count: int) -> None:
    """Refuse more covariates than the limit."""
    if count > LIMITS["covariates"]:
        raise ValueError(
            f"There are too many covariates: {count:,}, and the limit is "
            f"{LIMITS['covariates']}. Use fewer, or a factor with fewer levels."
        )


def refuse_random_effects(text: str, variables: Mapping[Any, Any]) -> None:
    """Refuse a term such as ``(1 | id)``, which Python would read as a bitwise or."""
    # lme4's double bar is not even Python.
    single = re.sub(r"\|\s*\|", "|", text)
    try:
        trees = list(map(parsing.parse, parsing.factor_codes(single)))
    except ValueError as error:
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


def check_levels(text: str, data: pd.DataFrame) -> None:
    """Refuse a factor with too many levels, before patsy builds its contrasts."""
    for code in parsing.factor_codes(text):
        tree = parsing.parse(code)
        for base, power in re.findall(
            r"\bdf=(\d+)(?: \*\* (\d))?", code
        ):  # a spline's columns
            check_count(int(base) ** int(power or 1))
        wrapped = (
            isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args
        )
        inner = tree.args[0] if isinstance(tree, ast.Call) and wrapped else tree
        if isinstance(inner, ast.Name) and inner.id in data:
            column = data[inner.id]
            if (wrapped or column.dtype.kind not in "iuf") and (
                count := column.nunique()
            ) > LIMITS["covariates"]:
                raise ValueError(
                    f"{code} has {count:,} levels, and the limit is "
                    f"{LIMITS['covariates']} covariates. Merge levels, or convert it "
                    "to numbers if it holds some."
                )


def hold_statistics(info: Any, variables: Mapping[Any, Any], rows: int) -> None:
    """Replace statistics such as ``x.mean()`` by their values in the training rows.

    patsy keeps each factor's code in its state, beside the stateful transforms.
    """
    for factor, about in info.factor_infos.items():
        holder = _Holder(factor, about.state, variables, rows)
        tree = holder.visit(parsing.parse(about.state["eval_code"]))
        about.state["eval_code"] = ast.unparse(tree)


class _Holder(ast.NodeTransformer):
    """Finds the largest expressions that read the rows and have no value for each."""

    def __init__(
        self, factor: Any, state: Any, variables: Mapping[Any, Any], rows: int
    ) -> None:
        self.factor, self.state, self.variables, self.rows = (
            factor,
            state,
            variables,
            rows,
        )

    def visit(self, node: ast.AST) -> Any:
        code = ast.unparse(node)
        if isinstance(node, ast.Lambda) or self.variables.keys().isdisjoint(
            parsing.names(node).read
        ):
            return node
        # The number of rows belongs to the new data, as in np.zeros(len(x)).
        if isinstance(
            node, ast.Call | ast.Subscript | ast.BinOp | ast.Compare
        ) and not _counts_rows(node):
            try:
                with silenced():
                    value = self.factor.eval(
                        self.state | {"eval_code": code}, self.variables
                    )
            except patsy.PatsyError:  # it reads a comprehension's variable
                return self.generic_visit(node)
            table = isinstance(value, np.ndarray | pd.Series | pd.Index) and value.ndim
            if pd.api.types.is_scalar(value) or (table and len(value) != self.rows):
                name = f"_statistic{len(self.state['transforms'])}"
                self.state["transforms"][name] = value
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)


def _counts_rows(node: ast.AST) -> bool:
    code = ast.unparse(node)
    return (isinstance(node, ast.Call) and ast.unparse(node.func) == "len") or (
        isinstance(node, ast.Subscript) and code.endswith(".shape[0]")
    )
