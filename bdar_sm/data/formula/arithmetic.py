"""Sums, products and powers in a formula, with the values that they have on paper.

NumPy's integers wrap round in silence, even in 64 bits, and its sum of two flags is
their logical or. Widening the columns is not enough, since a term makes integers of its
own: ``t.dt.year`` has 32 bits.
"""

from __future__ import annotations

import ast
import operator
from typing import Any

import numpy as np
import patsy

from bdar_sm.data.formula import parsing
from bdar_sm.data.formula.columns import readable_factor

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_FUNCTION = "_exact_arithmetic"
# Half the range of int64, which leaves room for the rounding of the check itself.
_LARGEST = 2.0**62


def description(text: str) -> Any:
    """Return patsy's description of a formula's right side, with exact arithmetic."""
    terms = [
        patsy.Term([_ExactFactor(factor.code) for factor in term.factors])
        for term in parsing.terms(text)
    ]
    return patsy.ModelDesc([], terms)


class _ExactFactor(patsy.EvalFactor):
    """A factor with its usual name, whose operators are calls of `_apply`."""

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> Any:
        passes = super().memorize_passes_needed(state, eval_env)
        state["eval_code"] = _rewritten(state["eval_code"])
        state["memorize_code"] = {
            name: _rewritten(code) for name, code in state["memorize_code"].items()
        }
        state["transforms"][_FUNCTION] = _apply
        return passes

    def eval(self, memorize_state: Any, data: Any) -> Any:
        return readable_factor(super().eval(memorize_state, data))


def _rewritten(code: str) -> str:
    return ast.unparse(_Rewriter().visit(parsing.parse(code)))


class _Rewriter(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        self.generic_visit(node)
        if not isinstance(node, ast.BinOp) or type(node.op) not in _OPERATORS:
            return node
        name = ast.Constant(_OPERATORS[type(node.op)])
        function = ast.Name(_FUNCTION, ast.Load())
        return ast.Call(function, [name, node.left, node.right], [])


def _kind(value: Any) -> str:
    """Return NumPy's letter for the type of a number or an array."""
    if isinstance(value, int):
        return "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _converted(value: Any, dtype: type) -> Any:
    return dtype(value) if isinstance(value, int) else value.astype(dtype)


def _apply(name: str, left: Any, right: Any) -> Any:
    """Apply an operator; integers and flags give int64 where it holds the result."""
    function, kinds = getattr(operator, name), {_kind(left), _kind(right)}
    plain = isinstance(left, int) and isinstance(right, int)
    if plain or not kinds <= set("biu") or (name, kinds) == ("mul", {"b"}):
        return function(left, right)
    floats = [_converted(value, float) for value in (left, right)]
    result = function(*floats)
    fits = all(np.all(np.abs(values) < _LARGEST) for values in (*floats, result))
    if not fits or (name == "pow" and np.any(floats[1] < 0)):
        return result
    return function(_converted(left, np.int64), _converted(right, np.int64))
