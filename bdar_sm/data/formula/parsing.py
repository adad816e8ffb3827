"""What the text of a formula says: its two sides, its factors and the names it uses.

In patsy's words, a side is a sum of terms such as ``a:b``, a term is a product of
factors, and a factor is a piece of Python code such as ``np.log(x)``.
"""

from __future__ import annotations

import ast
import functools
import re
from typing import Any, NamedTuple

import patsy

from bdar_sm.data.errors import FormulaError


class Names(NamedTuple):
    """The names whose values some code reads, and those that it calls."""

    read: list[Any]
    called: list[str]


def sides(text: Any) -> tuple[str | None, str]:
    """Return a formula's left side, or None if it has no tilde, and its right side."""
    if not isinstance(text, str):
        raise ValueError(
            f"A formula must be text, such as 'a + b ~ x', not {type(text).__name__}."
        )
    depth = 0
    # Within brackets a tilde is Python's "not", and within quotes it is a letter.
    for token in re.finditer(r""""[^"]*"|'[^']*'|[~()\[\]{}]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "~" and not depth:
            return text[: token.start()].strip(), text[token.end() :].strip()
    return None, text.strip()


# patsy's parser is slow, and each step of reading a formula asks for its terms.
@functools.lru_cache(maxsize=32)
def terms(side: str) -> tuple[patsy.Term, ...]:
    """Return patsy's terms of one side of a formula."""
    try:
        return tuple(patsy.ModelDesc.from_formula(side).rhs_termlist)
    except patsy.PatsyError as error:
        raise FormulaError(
            f"Cannot read {side!r} in the formula: {error.message}. Write a name with "
            "spaces as Q('a name')."
        ) from None


def factor_codes(side: str) -> list[str]:
    """Return the code of each factor on one side of a formula."""
    return list(
        dict.fromkeys(factor.code for term in terms(side) for factor in term.factors)
    )


def parse(code: str) -> ast.expr:
    """Return the syntax tree of a factor."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"Cannot read {code!r} in the formula. Write a name with spaces as Q('a "
            "name')."
        ) from None


def names(*trees: ast.AST) -> Names:
    """Return the names that some code takes from the data or from the caller."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls if isinstance(call.func, ast.Name)]
    variables = [node for node in nodes if isinstance(node, ast.Name)]
    # The variables of lambdas and comprehensions belong to the code itself.
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    read: list[Any] = [
        node.id for node in variables if node not in functions and node.id not in local
    ]
    # Q("a name") reads a column whose name is no Python name.
    read += [
        call.args[0].value
        for call in calls
        if ast.unparse(call.func) == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    return Names(
        list(dict.fromkeys(read)),
        list(dict.fromkeys(function.id for function in functions)),
    )


def names_in_factors(*codes: str) -> Names:
    """Return the `names` in the code of some factors."""
    return names(*map(parse, codes))


def names_in(side: str) -> Names:
    """Return the `names` on one side of a formula."""
    return names_in_factors(*factor_codes(side))
