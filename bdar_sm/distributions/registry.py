"""The copula families and the margins that users can ask for by name.

A new one needs only an entry in `_FAMILIES` or `_MARGINS`. No code outside
`distributions` asks for a part's name or class.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from bdar_sm.core.arguments import check_choice
from bdar_sm.distributions.copulas import families
from bdar_sm.distributions.copulas.copula import Copula
from bdar_sm.distributions.copulas.family import Family, UserFamily
from bdar_sm.distributions.margins import categorical, count_margins, parametric
from bdar_sm.distributions.margins.margin import Margin

_FAMILIES: list[Family] = [
    families.Frank(),
    families.Gumbel(),
    families.Clayton(),
    families.Gaussian(),
    families.Joe(),
]
_MARGINS: list[type[Margin]] = [
    categorical.Categorical,
    parametric.Binomial,
    count_margins.Poisson,
    count_margins.NegativeBinomial,
    count_margins.ZeroInflatedPoisson,
]
COPULAS = {family.name: family for family in _FAMILIES}
MARGINS = {margin.name: margin for margin in _MARGINS}


def get_copula(copula: str | Copula) -> Family:
    """Return the family of that name, or wrap a user's `Copula` as a family."""
    if isinstance(copula, Copula):
        return UserFamily(copula)
    if isinstance(copula, str) and copula.lower() in COPULAS:
        return COPULAS[copula.lower()]
    raise ValueError(
        f"Unknown copula {copula!r}. Choose from {', '.join(map(repr, COPULAS))}, "
        "or pass an instance of a bdar_sm.Copula subclass."
    )


def get_copulas(
    innovation: str | Copula, mechanism: str | Copula | None
) -> list[Family]:
    """Return the innovations' family and the mechanisms', which defaults to it."""
    return [
        get_copula(innovation),
        get_copula(innovation if mechanism is None else mechanism),
    ]


def get_margin(name: str) -> type[Margin]:
    """Return the class of the margin with that name."""
    return MARGINS[check_choice(name, "margin", MARGINS)]


Documented = TypeVar("Documented")


def list_choices(documented: Documented) -> Documented:
    """Fill in a docstring's ``%(copulas)s`` and ``%(margins)s`` with the names."""
    if documented.__doc__:  # python -OO removes docstrings
        documented.__doc__ %= {"copulas": _braced(COPULAS), "margins": _braced(MARGINS)}
    return documented


def _braced(names: Iterable[str]) -> str:
    return "{" + ", ".join(f'"{name}"' for name in names) + "}"
