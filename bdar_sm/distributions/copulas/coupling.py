"""The three ways to join two random variables: independent, common, or by a copula.

A model of two series has one coupling for their innovations, and one for their
mechanisms. The five variants differ in which kinds those are. Given the two cdfs u and
v, the joint cdf is ``u * v`` if `Independent`, ``min(u, v)`` if `Common`, and
``C(u, v; delta)`` if `Dependent`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node, apply, product
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.copulas.family import LIMIT, NEAR_BORDER, Family, frechet
from bdar_sm.distributions.copulas.rectangles import log_mean_density
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Parameter, Part
from bdar_sm.distributions.penalty import Penalty, interval_penalty


class Coupling(Part, ABC):
    """The joint distribution of two variables, given their cdfs u and v.

    Parameters
    ----------
    subject : {"innovation", "mechanism"}
        What is joined; it names the parameter.
    copula : Family
        The model's family, which only a dependent coupling uses.
    """

    # Whether both variables are one and the same.
    common = False

    def __init__(self, subject: str, copula: Family | None = None) -> None:
        super().__init__([])
        self.subject = subject

    @abstractmethod
    def joint(self, x: Array, u: Array, v: Array) -> Array:
        """Return the joint cdf without derivatives, for one vector of coordinates."""

    @abstractmethod
    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        """Return the joint cdf with derivatives, at the points of u and v."""

    def log_density(self, block: Block, sides: list[Node]) -> Node | None:
        """Return the log of the mean copula density on rectangles; None stands for 0.

        `sides` holds the logits of the low and the high u, and then of the low and the
        high v. See `rectangles` for why this is needed.
        """
        return None

    def nest(self, inner: Coupling) -> Nesting:
        """Return the restriction that gives a smaller model's coupling."""
        require_nested(
            type(inner) is type(self),
            f"their {self.subject}s are tied in different ways",
        )
        return Nesting()


class Independent(Coupling):
    """No dependence."""

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        return u * v

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        return product(u, v)


class Common(Coupling):
    """Both series share one variable, and so u and v are the same."""

    common = True

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        return np.minimum(u, v)

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        return u


class Dependent(Coupling):
    """Dependence through a copula with one parameter.

    That is ``delta_<subject>``, over the family's whole range, unless the caller has
    `declared` another name and range.
    """

    copula: Family

    def __init__(
        self, subject: str, copula: Family, declared: Parameter | None = None
    ) -> None:
        low, high = copula.finite_bounds()
        # A Wald test of independence is valid only if that is not on a bound.
        null = copula.independence if all(copula.signs) else np.nan
        Part.__init__(
            self, [declared or Parameter(f"delta_{subject}", low, high, null)]
        )
        self.subject, self.copula = subject, copula
        self.two_sided_remedy = (
            "Use copula='frank' or 'gaussian', or reverse one series' states."
            if subject == "innovation"
            else "Use mechanism_copula='frank' or 'gaussian'."
        )

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        if abs(x[0]) >= self.copula.limit:
            return frechet(u, v, x[0])
        return self.copula.cdf(u, v, x[0])

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        delta = block.entry(0)
        perfect = np.abs(delta.value) >= self.copula.limit
        if not block.derivatives:
            value = self.copula.cdf(u.value, v.value, delta.value)
            return Node(
                np.where(perfect, frechet(u.value, v.value, delta.value), value)
            )
        # A family's derivatives are defined only inside the unit square.
        inner_u, inner_v = (
            np.minimum(np.maximum(node.value, NEAR_BORDER), 1 - NEAR_BORDER)
            for node in (u, v)
        )
        on_border = (inner_u != u.value) | (inner_v != v.value)
        partials = self.copula.partials(inner_u, inner_v, delta.value)
        value = partials.value
        first, second = np.array(partials[1:4]), np.array(partials[4:])
        if on_border.any():
            value = np.where(on_border, u.value * v.value, value)
        if perfect.any():
            # A Frechet bound is piecewise linear. On its kink, take the mean slope.
            value = np.where(perfect, frechet(u.value, v.value, delta.value), value)
            positive = delta.value > 0
            side = np.where(positive, inner_v - inner_u, inner_u + inner_v - 1)
            by_u = np.heaviside(side, 0.5)
            by_v = np.where(positive, 1 - by_u, by_u)
            first = np.where(perfect, [by_u, by_v, 0 * by_u], first)
        second[:, on_border | perfect] = 0
        # The order of `Partials`: uu, uv, vv, ud, vd, dd.
        pairs = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
        return apply(
            value, [u, v, delta], list(first), dict(zip(pairs, second, strict=True))
        )

    def infinite(self, x: Array) -> Array:
        return np.sign(x) * (np.abs(x) >= LIMIT)

    def penalty(self, x: Array) -> Penalty:
        # The penalty is on the search coordinate t, which is bounded and close to
        # Kendall's tau. The chain rule then gives its derivatives by delta.
        t = self.copula.untransform(x)
        terms, first, second = interval_penalty(t, *self.copula.signs)
        _, slope, curvature = self.copula.transform(t)
        with np.errstate(invalid="ignore"):
            second = (second - first * curvature / slope) / slope**2
        return Penalty.separable(terms, first / slope, second)

    def log_density(self, block: Block, sides: list[Node]) -> Node:
        delta = block.entry(0)
        logs = log_mean_density(self.copula, sides, delta)
        if (perfect := np.abs(delta.value) >= self.copula.limit).any():
            # All the probability lies on a diagonal, so a rectangle off it has none.
            # One that only touches it can overlap by a rounding error.
            u_low, u_high, *v_ends = (end.value for end in sides)
            v_low, v_high = np.sort(np.sign(delta.value) * np.array(v_ends), axis=0)
            apart = np.minimum(u_high, v_high) <= np.maximum(u_low, v_low) + 1e-14
            logs.value = np.where(perfect & apart, -FAR, logs.value)
        return logs

    def nest(self, inner: Coupling) -> Nesting:
        # A family contains itself, independence, and perhaps perfect dependence.
        copula, name = self.copula, self.parameters[0].name
        if isinstance(inner, Dependent):
            require_nested(
                inner.copula.identity == copula.identity,
                f"their {self.subject}s have different copulas",
            )
            return Nesting()
        if inner.common:
            require_nested(
                copula.limit < np.inf,
                f"{copula!r} is not known to reach perfect dependence",
            )
            return Nesting(True, {name: copula.limit})
        return Nesting(
            copula.independence in copula.bounds, {name: copula.independence}
        )
