"""A function of a batch of samples, as the search for its maximum needs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.newton import Evaluation
from bdar_sm.estimation.optimize.restarts import Restarter


class Objective(ABC):
    """A log-likelihood, or a sum of them, with the penalty of any shrinkage.

    Most methods work on a batch: the coordinates `x` have shape (b, k), and `samples`
    says which of the counted samples each of the b points belongs to. The `counts` are
    of the subclass's own kind, and have the `lengths` of the samples.
    """

    layout: Layout
    shrinkage: float
    # The margins among the parts.
    margins: Sequence[Margin] = ()

    @abstractmethod
    def loglike(self, x: Array, counts: Any, samples: Array) -> Array:
        """Return the values alone."""

    @abstractmethod
    def evaluate(self, x: Array, counts: Any, samples: Array) -> Evaluation:
        """Return the values with their derivatives."""

    @abstractmethod
    def start(self, counts: Any) -> Array:
        """Return a moment estimate for each sample, shape (b, k)."""

    @property
    def restarters(self) -> Sequence[Restarter]:
        """The sources of further starts, in the order in which to try them."""
        return ()

    @property
    def thin_tails(self) -> bool:
        """Whether observed values can be too improbable for plain arithmetic."""
        return any(margin.thin_tails for margin in self.margins)

    def plausible(self, x: Array, counts: Any, samples: Array) -> Array:
        """Flag the points at which no observation is too improbable to compute."""
        return np.ones(len(x), dtype=bool)

    def covering(self, x: Array, counts: Any, samples: Array) -> tuple[Any, Array]:
        """Return counts whose gaps list every missing count that is likely at x.

        They are the same object if it lists them already. The second result flags the
        points that they serve; others would need too many values.
        """
        return counts, np.ones(len(x), dtype=bool)

    def kinks(self, x: Array, counts: Any) -> list[tuple[Array, Array]]:
        """Return the kinks that each point may lie on; see `Cells.kinks`."""
        return []

    def penalty(self, x: Array, pinned: Array | bool = False) -> Evaluation:
        """Return what shrinkage adds to the log-likelihood, with its derivatives.

        A coordinate that is `pinned` to a bound has no penalty.
        """
        value, score = np.zeros(len(x)), np.zeros(x.shape)
        hessian = np.zeros((*x.shape, x.shape[1]))
        pinned = np.broadcast_to(pinned, x.shape)
        for part, place in self.layout.coordinates.items():
            if self.shrinkage and part.size:
                # A phi that two series share counts twice, as two equal ones would.
                weight = self.shrinkage * self.layout.uses[part]
                terms, first, second = part.penalty(x[:, place])
                void = pinned[:, place] & ~np.isfinite(terms)
                value += weight * np.where(void, 0, terms).sum(axis=1)
                score[:, place], hessian[:, place, place] = (
                    weight * first,
                    weight * second,
                )
        return Evaluation(np.where(np.isnan(value), -np.inf, value), score, hessian)
