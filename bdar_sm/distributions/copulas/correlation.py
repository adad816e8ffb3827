"""The correlation matrix of a Gaussian copula of many series, and its structures.

For K series, the correlation of series i and j is:

- 0 if `Uncorrelated`;
- one rho for all pairs if `Equicorrelated`, which is valid from ``-1 / (K - 1)`` to 1;
- ``loading[i] * loading[j]`` in the one-factor model, `Factor`;
- a parameter of each pair if `Unstructured`.

Pairs of series are listed in the order of ``np.triu_indices(K, 1)``. The numbers in the
starts are rough choices; `benchmarks/many_series.py` compares the maxima that they lead
to with those from random starts.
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
# A least eigenvalue between this and 0 is taken to be a rounding error.
_ROUNDING = -1e-10


class Correlations(Part, ABC):
    """A correlation matrix, each of whose entries is a parameter or a product of two.

    Parameters
    ----------
    subject : {"innovation", "mechanism"}
        What is correlated; it names the parameters.
    series : sequence of str
    """

    # The word that users pass as ``structure=``.
    name: ClassVar[str]
    # Each structure contains those of a lower rank.
    rank: ClassVar[int]
    # Whether each pair has a parameter of its own, which can be estimated alone.
    separable: ClassVar[bool] = False
    # The positions of the parameters whose product is each pair's correlation, shape
    # (terms of the product, pairs).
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
        """Return (s, b, k) starts for b samples, the most promising first.

        The arguments hold each pair's score and information at a correlation of 0,
        shape (b, pairs). The first start is a damped scoring step from there, and the
        others are fixed values.
        """
        scoring_step = scores.sum(axis=1) / (1 + information.sum(axis=1))
        values = [
            scoring_step,
            *(0 * scoring_step + value for value in (0.95, -0.95, 0.3)),
        ]
        return np.array(values)[:, :, None].clip(0.95 * self.lower, 0.95)

    def second_start_is_close(self, starts: Array) -> Array:
        """Flag the samples whose second start is almost as promising as the first."""
        return np.zeros(starts.shape[1], dtype=bool)

    def couplings(self) -> list[Dependent]:
        """Return a part for each parameter, for a search of the correlations alone."""
        return [Dependent(self.subject, GAUSSIAN, p) for p in self.parameters]

    def estimated(self, x: Array) -> Array:
        """Return the (K, K) matrix of the parameters x; it may be indefinite."""
        matrix, (i, j) = np.eye(len(self.series)), self.pairs
        matrix[i, j] = matrix[j, i] = x[self.factors].prod(axis=0)
        return matrix

    def least_eigenvalue(self, x: Array) -> float:
        """Return the least eigenvalue of `estimated`; negative if that is invalid."""
        least = float(np.linalg.eigvalsh(self.estimated(x))[0])
        return least if least < _ROUNDING else max(least, 0)

    def matrix(self, x: Array) -> Array:
        """Return the positive semidefinite matrix that the model uses."""
        return self.estimated(x)

    def only_in_pairs_with(self, series: Array) -> Array:
        """Flag the parameters that appear only in pairs with a flagged series."""
        flags = np.ones(self.size, dtype=bool)
        flags[self.factors[:, ~series[self.pairs].any(axis=0)]] = False
        return flags

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        """Return (b, k) points with the same matrices as x, nearest to `reference`.

        A factor's sign is arbitrary, so estimates must be aligned before they are
        compared. `fixed` holds the values of fixed parameters, and NaN for the others.
        """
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
        """Start from principal factors of rough correlations, and from fixed values.

        As in principal factor analysis, each diagonal entry is first set to the largest
        absolute correlation of its series.
        """
        (i, j), rough = self.pairs, np.zeros((len(scores), self.size, self.size))
        rough[:, i, j] = rough[:, j, i] = (scores / (1 + information)).clip(-0.9, 0.9)
        rough += np.eye(self.size) * np.abs(rough).max(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(rough)
        loadings = vectors * np.sqrt(values.clip(0))[:, None]
        first, second, third = np.moveaxis(loadings, 2, 0)[:-4:-1]
        strong = 0.9 * np.where(first < 0, -1, 1)
        return np.array([first, second, third, strong, 0 * first + 0.6]).clip(-0.9, 0.9)

    def second_start_is_close(self, starts: Array) -> Array:
        # Compare the sums of squared loadings of the first two principal factors.
        first, second = (starts[:2] ** 2).sum(axis=2)
        return np.asarray(second > first / 2)

    def aligned(self, x: Array, reference: Array, fixed: Array) -> Array:
        if np.nan_to_num(fixed).any():  # a fixed loading other than 0 sets the sign
            return x
        # Adding 0.0 turns -0.0 into 0.0.
        return np.where((x @ reference < 0)[:, None], -x, x) + 0.0


class Unstructured(Correlations):
    """A correlation for each pair.

    They are estimated separately, and need not form a positive semidefinite matrix. If
    they do not, the model uses the nearest matrix that is.
    """

    name, rank, separable = "unstructured", 3, True

    def _declare(self) -> tuple[list[str], float]:
        self.factors = np.arange(self.pairs.shape[1])[None]
        pairs = itertools.combinations(self.series, 2)
        return [
            f"rho_{self.subject}[{first}:{second}]" for first, second in pairs
        ], -1.0

    def matrix(self, x: Array) -> Array:
        estimated = self.estimated(x)
        if self.least_eigenvalue(x) >= 0:
            return estimated
        # These are the estimates of a pair that never moves together. They say almost
        # nothing, so they get little weight in the choice of the nearest matrix.
        unknown = (estimated == 0) | ((estimated == -1) & (self.subject == "mechanism"))
        return nearest_correlation(estimated * ~unknown, np.where(unknown, 1e-3, 1))


STRUCTURES = {kind.name: kind for kind in (Equicorrelated, Factor, Unstructured)}


def correlations(
    structure: str | None, subject: str, series: Sequence[str]
) -> Correlations:
    """Return the part for a matrix with the named structure; None is independence."""
    if structure is None or len(series) < 2:
        return Uncorrelated(subject, series)
    # Two series have one correlation, and two loadings would not be identified.
    if STRUCTURES[structure] is Factor and len(series) == 2:
        return Equicorrelated(subject, series)
    return STRUCTURES[structure](subject, series)


def nearest_correlation(target: Array, weights: Array) -> Array:
    """Return the correlation matrix nearest to a target, by weighted least squares.

    This is the weighted nearest correlation problem (Higham, 2002), solved by the
    alternating direction method of multipliers (Boyd et al., 2011). Each iteration fits
    a matrix with a unit diagonal, projects it onto the positive semidefinite matrices,
    and adds the difference to the scaled multipliers. The method's penalty parameter,
    0.2, affects only the speed of convergence; there is no record that it was tuned.
    """
    valid, multipliers, penalty = np.eye(len(target)), np.zeros(target.shape), 0.2
    for _ in range(1000):
        fitted = (weights * target + penalty * (valid - multipliers)) / (
            weights + penalty
        )
        np.fill_diagonal(fitted, 1)
        values, vectors = np.linalg.eigh(fitted + multipliers)
        previous, valid = valid, (vectors * values.clip(0)) @ vectors.T
        multipliers += fitted - valid
        if max(np.abs(fitted - valid).max(), np.abs(valid - previous).max()) < 1e-8:
            break
    deviations = np.sqrt(np.diag(valid))
    valid = ((valid + valid.T) / 2 / np.outer(deviations, deviations)).clip(-1, 1)
    np.fill_diagonal(valid, 1)
    return valid
