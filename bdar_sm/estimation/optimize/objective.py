"""What a likelihood must provide so that the search can maximise it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation, SearchState


class Progress(NamedTuple):
    """The state of a search of b problems, from which further starts are proposed.

    Attributes
    ----------
    counts : TransitionCounts
        The data of all samples.
    samples : ndarray, shape (b,)
        The sample of each problem.
    first : ndarray, shape (b, k)
        The coordinates of each problem's moment estimate.
    x : ndarray, shape (b, k)
        The coordinates of its best point so far.
    best : SearchState
        That point in search coordinates, with the likelihood and its derivatives.
    free : ndarray of bool, shape (b, k)
        The coordinates that are not fixed.
    """

    counts: TransitionCounts
    samples: Array
    first: Array
    x: Array
    best: SearchState
    free: Array


class Restarts(NamedTuple):
    """The s further starts that are proposed for each of b problems.

    Attributes
    ----------
    starts : ndarray, shape (s, b, k)
    wanted : ndarray of bool, shape (b,)
        The problems whose best point may not be the highest maximum. The starts of the
        others are ignored.
    held : ndarray of bool, shape (s, k), optional
        The coordinates that stay at their start until the others have converged.
    allowance : ndarray, shape (b,), or float
        A start is skipped if its log-likelihood is further than this below the best.
    thorough : ndarray of bool, shape (b,), or bool
        The problems for which no start may be skipped or abandoned early.
    """

    starts: Array
    wanted: Array
    held: Array | None = None
    allowance: Array | float = np.inf
    thorough: Array | bool = False


Restarter = Callable[[Progress], Restarts]


class Objective(ABC):
    """A log-likelihood, or a composite one, for a batch of samples.

    Most methods take the same three arguments. `x` holds b points, as (b, k)
    coordinates. `counts` holds the data of one or more samples, in whatever form the
    subclass needs; the search reads only their `lengths`, and the `frequencies` of each
    margin's states. `samples`, shape (b,), says which sample each point is for.

    Attributes
    ----------
    layout : Layout
        The parameters and their coordinates.
    shrinkage : float
        The weight of the `penalty`; 0 for maximum likelihood.
    margins : sequence of Margin
        The parts of the layout that are margins, in the order of the series.
    """

    layout: Layout
    shrinkage: float
    margins: Sequence[Margin] = ()

    @abstractmethod
    def loglike(self, x: Array, counts: Any, samples: Array) -> Array:
        """Return the (b,) log-likelihoods, without the penalty."""

    @abstractmethod
    def evaluate(self, x: Array, counts: Any, samples: Array) -> Evaluation:
        """Return the log-likelihoods with their scores and Hessians by x."""

    @abstractmethod
    def start(self, counts: Any) -> Array:
        """Return a moment estimate for each sample, shape (b, k)."""

    @property
    def restarters(self) -> Sequence[Restarter]:
        """The functions that propose further starts, in the order of their use."""
        return ()

    @property
    def thin_tails(self) -> bool:
        """Whether an observation's probability can be so small that it needs logs."""
        return any(margin.thin_tails for margin in self.margins)

    def plausible(self, x: Array, counts: Any, samples: Array) -> Array:
        """Flag the points at which no observation is too improbable to compute."""
        return np.ones(len(x), dtype=bool)

    def covering(self, x: Array, counts: Any, samples: Array) -> tuple[Any, Array]:
        """Return counts whose sums over missing values are long enough at x.

        A missing value of a count series could be any integer, so the likelihood sums
        over a finite range of them. If the ranges of `counts` already cover the likely
        values, the same object is returned. The second result, shape (b,), flags the
        points that are covered; the others would need too long a range.
        """
        return counts, np.ones(len(x), dtype=bool)

    def kinks(self, x: Array, counts: Any) -> list[tuple[Array, Array]]:
        """Return the places where the likelihood may have a kink at x.

        Under perfect dependence a copula is ``min(u, v)`` or ``max(u + v - 1, 0)``,
        which has a kink where both arguments of the min or max are equal. For each
        copula the list holds (n, b) flags of the pairs (u, v) that lie on the kink, and
        the (k, n, b) gradients of the difference between those arguments.
        """
        return []

    def penalty(self, x: Array, pinned: Array | bool = False) -> Evaluation:
        """Return what shrinkage adds to the log-likelihood, with its derivatives.

        The penalty is -inf on a bound. A coordinate that is `pinned` there, because the
        user fixed it, is exempt.
        """
        value, score = np.zeros(len(x)), np.zeros(x.shape)
        hessian = np.zeros((*x.shape, x.shape[1]))
        pinned = np.broadcast_to(pinned, x.shape)
        for part, place in self.layout.coordinates.items():
            if self.shrinkage and part.size:
                # A phi that two series share counts twice, as two equal ones would.
                weight = self.shrinkage * self.layout.uses[part]
                penalty = part.penalty(x[:, place])
                exempt = pinned[:, place] & ~np.isfinite(penalty.terms)
                value += weight * np.where(exempt, 0, penalty.terms).sum(axis=1)
                score[:, place] = weight * penalty.score
                hessian[:, place, place] = weight * penalty.hessian
        return Evaluation(np.where(np.isnan(value), -np.inf, value), score, hessian)
