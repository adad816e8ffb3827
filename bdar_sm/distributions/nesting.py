"""How a smaller model is nested in a larger one, for likelihood ratio tests.

Each part has a method ``nest(inner)``, which compares it with the same part of the
smaller model. That returns a `Nesting`, or raises `NotNestedError`. The nestings of all
parts are then combined with ``|``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class NotNestedError(ValueError):
    """The restricted model is not a special case of the full one."""


def require_nested(condition: bool | np.bool_, reason: str) -> None:
    """Raise `NotNestedError` with the given reason, unless a condition holds."""
    if not condition:
        raise NotNestedError(
            f"The models are not nested: {reason}. Put the restricted model first, or "
            "compare them by AIC, BIC or backtest()."
        )


class Absorption(NamedTuple):
    """The conditions under which fixing a parameter at 0 is no real restriction.

    For example, with two states a series' phi and the coefficients of its own lag
    describe the same transitions, so either can do the work of the other.

    Attributes
    ----------
    free : list of str
        The parameters that the larger model must estimate.
    zero : list of str
        The parameters that the smaller model must fix at 0.
    """

    free: list[str]
    zero: list[str]


@dataclass(frozen=True)
class Nesting:
    """The restriction that turns a larger part, or model, into a smaller one.

    Attributes
    ----------
    on_boundary : bool
        Whether the smaller one lies on the boundary of the larger one's parameter
        space. The likelihood ratio statistic is then not chi-squared in the limit.
    values : dict
        The values that the larger one's further parameters then have, by name.
    aliases : dict
        For a parameter of the larger one, the name that the smaller one gives it.
    absorbed : dict
        The parameters that the larger one may fix at 0 although the smaller one
        estimates them, each with the conditions for that.
    other_family : bool
        Whether a margin is of another family in the smaller one.
    """

    on_boundary: bool = False
    values: Mapping[str, float] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    absorbed: Mapping[str, Absorption] = field(default_factory=dict)
    other_family: bool = False

    def __or__(self, other: Nesting) -> Nesting:
        """Impose both restrictions."""
        return Nesting(
            self.on_boundary or other.on_boundary,
            {**self.values, **other.values},
            {**self.aliases, **other.aliases},
            {**self.absorbed, **other.absorbed},
            self.other_family or other.other_family,
        )
