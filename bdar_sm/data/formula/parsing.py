"""What the text of a formula says: its two sides, and the names that it uses."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import patsy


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


def terms(side: str) -> list[Any]:
    """Return patsy's terms of one side of a formula."""
    try:
        return list(patsy.ModelDesc.from_formula(side).rhs_termlist)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read {side!r} in the formula: {error.message}. Write a name with "
            "spaces as Q('a name')."
        ) from None


def factor_codes(side: str) -> list[str]:
    """Return the code of each factor on one side of a formula."""
    return list(dict.fromkeys(f.code for term in terms(side) for f in term.factors))


def parse(code: str) -> ast.expr:
    """Return the syntax tree of a factor."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a name with spaces as Q('a "
            "name')."
        ) from None


def names(*trees: ast.AST) -> Names:
    """Return the names that some code takes from the data or from the caller."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls if isinstance(call.func, ast.Name)]
    own = set(_bound(nodes))
    read: list[Any] = [
        node.id
        for node in nodes
        if isinstance(node, ast.Name) and node not in functions and node.id not in own
    ]
    read += [
        call.args[0].value
        for call in calls
        if ast.unparse(call.func) == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    return Names(
        list(dict.fromkeys(read)), list(dict.fromkeys(f.id for f in functions))
    )


def _bound(nodes: list[ast.AST]) -> Iterator[str]:
    """Yield the variables of lambdas and comprehensions."""
    for node in nodes:
        if isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def names_in(side: str) -> Names:
    """Return the `names` of one side of a formula."""
    return names(*map(parse, factor_codes(side)))
