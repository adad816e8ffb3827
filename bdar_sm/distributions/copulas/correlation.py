"""The correlation matrix of a Gaussian copula of many series, and its structures.

Pairs of series are listed as ``np.triu_indices(K, 1)`` lists them.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.copulas.coupling import Dependent
from bdar_sm.distributions.copulas.families import Gaussian
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Parameter, Part

GAUSSIAN = Gaussian()
# A matrix whose least eigenvalue is above this is valid but for rounding.
_ROUNDING = -1e-10


class Correlations(Part, ABC):
    """A correlation matrix, each of whose entries is a parameter or a product of two.

    Parameters
    ----------
    subject : {"innovation", "mechanism"}
        What is tied together; it names the parameters.
    series : sequence of str
    """

    # The word that users pass as ``structure=``.
    name: ClassVar[str]
    # Each structure contains those of a lower rank.
    rank: ClassVar[int]
    # Whether each pair has a parameter of its own, which can be estimated alone.
    separable: ClassVar[bool] = False
    # The parameters whose product is each pair's correlation, shape (1 or 2, pairs).
    factors: Array

    def __init__(self, subject: str, series: Sequence[str]) -> None:
        self.subject, self.series = subject, series
        self.pairs = np.array(np.triu_indices(len(series), 1))
        names, lowest = self._declare()
        super().__init__([Parameter(name, lowest, 1.0, 0.0) for name in names])

    @abstractmethod
    def _declare(self) -> tuple[list[str], float]:
        """Set `factors`; return the parameters' names, and their lowest value."""

    def starts(self, scores: Array, information: Array) -> Array:
        """Return (s, b, k) starts, the likeliest first.

        The arguments have each pair's score and information at 0, shape (b, pairs).
        """
        rough = scores.sum(axis=1) / (1 + information.sum(axis=1))
        values = [rough, *(0 * rough + z for z in (0.95, -0.95, 0.3))]
        return np.array(values)[:, :, None].clip(0.95 * self.lower, 0.95)

    def rivalled(self, starts: Array) -> Array:
        """Flag the samples whose second start promises almost as much as the first."""
        return np.zeros(starts.shape[1], dtype=bool)

    def couplings(self) -> list[Dependent]:
        """Return a part for each parameter, for a search of the correlations alone."""
        return [Dependent(self.subject, GAUSSIAN, p) for p in self.parameters]

    def estimated(self, x: Array) -> Array:
        """Return the matrix that the parameters give, valid or not."""
        matrix, (a, b) = np.eye(len(self.series)), self.pairs
        matrix[a, b] = matrix[b, a] = x[self.factors].prod(axis=0)
        return matrix

    def least_eigenvalue(self, x: Array) -> float:
        """Return that of the `estimated` matrix, which is negative if it is invalid."""
        least = float(np.linalg.eigvalsh(self.estimated(x))[0])
        return least if least < _ROUNDING else max(least, 0)

    def matrix(self, x: Array) -> Array:
        """Return the valid matrix that the model uses."""
        return self.estimated(x)

    def idle(self, series: Array) -> Array:
        """Flag the parameters that only tie the flagged series to others."""
        flags = np.ones(self.size, dtype=bool)
        flags[self.factors[:, ~series[self.pairs].any(axis=0)]] = False
        return flags

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        """Return the (b, k) points that give x's matrices, and lie nearest another."""
        return x

    def nest(self, inner: Correlations) -> Nesting:
        """Return the restriction that gives a smaller model's matrix."""
        require_nested(
            inner.rank <= self.rank,
            f"the restricted one has more correlations of the {self.subject}s",
        )
        return Nesting()


class Uncorrelated(Correlations):
    """Independence."""

    name, rank = "independent", 0

    def _declare(self) -> tuple[list[str], float]:
        self.factors = np.zeros((0, self.pairs.shape[1]), dtype=int)
        return [], 0.0

    def estimated(self, x: Array) -> Array:
        return np.eye(len(self.series))


class Equicorrelated(Correlations):
    """One correlation for all pairs."""

    name, rank = "equicorrelated", 1

    def _declare(self) -> tuple[list[str], float]:
        self.factors = np.zeros((1, self.pairs.shape[1]), dtype=int)
        return [f"rho_{self.subject}"], -1 / (len(self.series) - 1)


class Factor(Correlations):
    """Each series has a loading on one factor, and a correlation is their product."""

    name, rank = "factor", 2

    def _declare(self) -> tuple[list[str], float]:
        self.factors = self.pairs
        return [f"loading_{self.subject}[{name}]" for name in self.series], -1.0

    def starts(self, scores: Array, information: Array) -> Array:
        """Take the leading principal components of rough correlations."""
        (a, b), rough = self.pairs, np.zeros((len(scores), self.size, self.size))
        rough[:, a, b] = rough[:, b, a] = (scores / (1 + information)).clip(-0.9, 0.9)
        rough += np.eye(self.size) * np.abs(rough).max(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(rough)
        loadings = vectors * np.sqrt(values.clip(0))[:, None]
        first, second, third = np.moveaxis(loadings, 2, 0)[:-4:-1]
        strong = 0.9 * np.where(first < 0, -1, 1)
        return np.array([first, second, third, strong, 0 * first + 0.6]).clip(-0.9, 0.9)

    def rivalled(self, starts: Array) -> Array:
        first, second = (starts[:2] ** 2).sum(axis=2)
        return np.asarray(second > first / 2)

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        if np.nan_to_num(fixed).any():  # which settles the factor's sign
            return x
        return np.where((x @ reference < 0)[:, None], -x, x) + 0.0


class Unstructured(Correlations):
    """A correlation for each pair. Together they need not form a valid matrix."""

    name, rank, separable = "unstructured", 3, True

    def _declare(self) -> tuple[list[str], float]:
        self.factors = np.arange(self.pairs.shape[1])[None]
        pairs = itertools.combinations(self.series, 2)
        return [f"rho_{self.subject}[{a}:{b}]" for a, b in pairs], -1.0

    def matrix(self, x: Array) -> Array:
        estimated = self.estimated(x)
        if self.least_eigenvalue(x) >= 0:
            return estimated
        # A pair that never moves together has these values, and must not bend the rest.
        unknown = (estimated == 0) | ((estimated == -1) & (self.subject == "mechanism"))
        return nearest_correlation(estimated * ~unknown, np.where(unknown, 1e-3, 1))


STRUCTURES = {kind.name: kind for kind in (Equicorrelated, Factor, Unstructured)}


def correlations(
    structure: str | None, subject: str, series: Sequence[str]
) -> Correlations:
    """Return a matrix with the named structure; None is independence."""
    if structure is None or len(series) < 2:
        return Uncorrelated(subject, series)
    # Two series have one correlation, and two loadings would not be identified.
    if STRUCTURES[structure] is Factor and len(series) == 2:
        return Equicorrelated(subject, series)
    return STRUCTURES[structure](subject, series)


def nearest_correlation(target: Array, weights: Array) -> Array:
    """Return the valid matrix with the least weighted sum of squares from a target.

    The method is that of alternating directions, between the matrices with a unit
    diagonal and those with no negative eigenvalue.
    """
    valid, owed, pull = np.eye(len(target)), np.zeros(target.shape), 0.2
    for _ in range(1000):
        near = (weights * target + pull * (valid - owed)) / (weights + pull)
        np.fill_diagonal(near, 1)
        values, vectors = np.linalg.eigh(near + owed)
        before, valid = valid, (vectors * values.clip(0)) @ vectors.T
        owed += near - valid
        if max(np.abs(near - valid).max(), np.abs(valid - before).max()) < 1e-8:
            break
    spread = np.sqrt(np.diag(valid))
    valid = ((valid + valid.T) / 2 / np.outer(spread, spread)).clip(-1, 1)
    np.fill_diagonal(valid, 1)
    return valid
