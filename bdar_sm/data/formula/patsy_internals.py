"""All that the package relies on in patsy beyond its documented interface.

patsy offers no way to change the code of a factor, or to look into what ``C()``
returns. So this module uses the following, and `tests/data/test_patsy_internals.py`
fails if a release of patsy changes any of it.

* The state of an ``EvalFactor`` is a dict. It has the factor's code under "eval_code",
  the code that trains each stateful transform under "memorize_code", and under
  "transforms" the objects that this code can call by name.
* ``C()`` returns a box with the attributes ``data``, ``contrast`` and ``levels``.
* ``Treatment`` keeps its argument as ``reference``, and ``Sum`` as ``omit``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import patsy


class FactorCode:
    """The Python code that patsy runs for one factor, which can be read and changed."""

    def __init__(self, factor: patsy.EvalFactor, state: dict[str, Any]) -> None:
        self._factor, self._state = factor, state

    @property
    def text(self) -> str:
        """The expression that gives the factor's values."""
        return str(self._state["eval_code"])

    @text.setter
    def text(self, code: str) -> None:
        self._state["eval_code"] = code

    def rewrite(self, change: Callable[[str], str]) -> None:
        """Change that expression, and the code that trains its stateful transforms."""
        self.text = change(self.text)
        training = self._state["memorize_code"]
        training.update({name: change(code) for name, code in training.items()})

    def define(self, name: str, value: Any) -> None:
        """Let the factor's code use a value under a name."""
        self._state["transforms"][name] = value

    def evaluate(self, code: str, variables: Mapping[Any, Any]) -> Any:
        """Evaluate other code, such as a part of `text`, with the factor's names."""
        return self._factor.eval(self._state | {"eval_code": code}, variables)


class Unboxed(NamedTuple):
    """The arguments of a call of ``C()``."""

    data: Any
    contrast: Any = None
    levels: Any = None


def is_boxed(values: Any) -> bool:
    """Say whether a factor's values are what ``C()`` returns."""
    return hasattr(values, "contrast")


def unboxed(values: Any) -> Unboxed:
    """Return a factor's plain values, with any contrast and levels that ``C()`` got."""
    if is_boxed(values):
        return Unboxed(values.data, values.contrast, values.levels)
    return Unboxed(values)


def reference_level(contrast: Any) -> Any:
    """Return the level or position that a contrast singles out, or None."""
    return getattr(contrast, "reference", getattr(contrast, "omit", None))
