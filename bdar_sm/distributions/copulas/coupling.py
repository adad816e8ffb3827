"""Ways to tie two random variables together: not at all, fully, or by a copula."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Block, Node, apply, product
from bdar_sm.core.logspace import FAR
from bdar_sm.distributions.copulas.family import EDGE, LIMIT, Family, frechet
from bdar_sm.distributions.copulas.rectangles import log_mean_density
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Parameter, Part
from bdar_sm.distributions.penalty import Penalty, interval_penalty


class Coupling(Part, ABC):
    """The joint law of two variables, given their cdfs u and v.

    Parameters
    ----------
    subject : {"innovation", "mechanism"}
        What is tied together; it names the parameter.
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
        """Return the joint cdf, for one vector of coordinates."""

    @abstractmethod
    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        """Return the joint cdf with its derivatives."""

    @abstractmethod
    def within(self, copula: Family, name: str) -> Nesting:
        """Return where this coupling lies in a family whose delta has that name."""

    def log_density(self, block: Block, edges: list[Node]) -> Node | None:
        """Return the log of the mean copula density on a rectangle; None means 0.

        `edges` are the logits of its low and high u, then of its low and high v.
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

    def within(self, copula: Family, name: str) -> Nesting:
        independence = copula.independence
        return Nesting(independence in copula.bounds, {name: independence})


class Common(Coupling):
    """One variable seen twice, so that u and v are the same."""

    common = True

    def joint(self, x: Array, u: Array, v: Array) -> Array:
        return np.minimum(u, v)

    def cdf(self, block: Block, u: Node, v: Node) -> Node:
        return u

    def within(self, copula: Family, name: str) -> Nesting:
        require_nested(
            copula.limit < np.inf,
            f"{copula!r} is not known to reach perfect dependence",
        )
        return Nesting(True, {name: copula.limit})


class Dependent(Coupling):
    """Dependence through a copula with one parameter: delta, or that `declared`."""

    copula: Family

    def __init__(
        self, subject: str, copula: Family, declared: Parameter | None = None
    ) -> None:
        low, high = copula.finite_bounds()
        # A Wald test of independence is valid only inside the range.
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
        a, b = (np.minimum(np.maximum(z.value, EDGE), 1 - EDGE) for z in (u, v))
        edge = (a != u.value) | (b != v.value)
        limit = np.abs(delta.value) >= self.copula.limit
        if not block.derivatives:
            value = self.copula.cdf(u.value, v.value, delta.value)
            return Node(np.where(limit, frechet(u.value, v.value, delta.value), value))
        c = self.copula.partials(a, b, delta.value)
        value, first, second_derivatives = c.value, np.array(c[1:4]), np.array(c[4:])
        if edge.any():
            value = np.where(edge, u.value * v.value, value)
        if limit.any():
            value = np.where(limit, frechet(u.value, v.value, delta.value), value)
            rising = delta.value > 0
            by_u = np.heaviside(np.where(rising, b - a, a + b - 1), 0.5)
            first = np.where(
                limit, [by_u, np.where(rising, 1 - by_u, by_u), 0 * by_u], first
            )
        second_derivatives[:, edge | limit] = 0
        pairs = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)
        second = dict(zip(pairs, second_derivatives, strict=True))
        return apply(value, [u, v, delta], list(first), second)

    def infinite(self, x: Array) -> Array:
        return np.sign(x) * (np.abs(x) >= LIMIT)

    def penalty(self, x: Array) -> Penalty:
        # On the search's scale the range is finite, and close to that of Kendall's tau.
        t = self.copula.untransform(x)
        terms, first, second = interval_penalty(t, *self.copula.signs)
        _, slope, bend = self.copula.transform(t)
        with np.errstate(invalid="ignore"):
            second = (second - first * bend / slope) / slope**2
        return Penalty.separable(terms, first / slope, second)

    def log_density(self, block: Block, edges: list[Node]) -> Node:
        delta = block.entry(0)
        logs = log_mean_density(self.copula, edges, delta)
        if (perfect := np.abs(delta.value) >= self.copula.limit).any():
            # All the probability lies on a diagonal, so a rectangle off it has none.
            # One that only touches it can overlap by a rounding error.
            u_low, u_high, *v_ends = (edge.value for edge in edges)
            v_low, v_high = np.sort(np.sign(delta.value) * np.array(v_ends), axis=0)
            apart = np.minimum(u_high, v_high) <= np.maximum(u_low, v_low) + 1e-14
            logs.value = np.where(perfect & apart, -FAR, logs.value)
        return logs

    def within(self, copula: Family, name: str) -> Nesting:
        require_nested(
            copula.identity == self.copula.identity,
            f"their {self.subject}s have different copulas",
        )
        return Nesting()

    def nest(self, inner: Coupling) -> Nesting:
        return inner.within(self.copula, self.parameters[0].name)
