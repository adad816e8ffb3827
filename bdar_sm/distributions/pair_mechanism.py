"""The mechanisms of two series, tied by a coupling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.coupling import Coupling
from bdar_sm.distributions.mechanism import DRAW, SeriesMechanism
from bdar_sm.distributions.nesting import Nesting, require_nested
from bdar_sm.distributions.parts import Part


class PairMechanism:
    """Each series repeats one of its last p values, or draws; both may share weights.

    The coupling joins both cdfs of the sources, in the order draw, lag p, ..., lag 1.
    The outcomes are listed the other way round, with the first series outermost. So at
    order 1 they are 11, 10, 01 and 00, where 1 stands for keeping the state.
    """

    def __init__(self, series: Sequence[SeriesMechanism], coupling: Coupling) -> None:
        self.series, self.coupling, self.p = series, coupling, series[0].p
        # The part that sets each series' chance of a draw.
        self.persistence: list[Any] = [own.parts[0] for own in series]
        lags = np.r_[1 : self.p + 1, DRAW]
        # Each series' source under each outcome, shape (series, outcomes).
        self.sources = np.array([lags.repeat(len(lags)), np.tile(lags, len(lags))])

    def phi(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return each series' probability of repeating a value, (series, rows)."""
        return np.array(
            [own.probabilities(x, design)[:-1].sum(axis=0) for own in self.series]
        )

    def probabilities(self, x: Mapping[Part, Array], design: Array) -> Array:
        """Return the outcomes' probabilities, shape (outcomes, rows)."""
        u, v = (
            own.probabilities(x, design)[:0:-1].cumsum(axis=0).clip(0, 1)
            for own in self.series
        )
        cdf = np.zeros((self.p + 2, self.p + 2, len(design)))
        cdf[1:-1, 1:-1] = self.coupling.joint(x[self.coupling], u[:, None], v)
        cdf[1:-1, -1], cdf[-1, 1:-1], cdf[-1, -1] = u, v, 1
        table = np.diff(np.diff(cdf, axis=0), axis=1)[::-1, ::-1]
        return table.reshape(-1, len(design)).clip(0)

    def nest(self, inner: PairMechanism) -> Nesting:
        """Return the restriction that gives a smaller model's mechanism."""
        require_nested(
            len(set(inner.series)) <= len(set(self.series)),
            "only the restricted one has a phi for each series",
        )
        nesting = self.coupling.nest(inner.coupling)
        for large, small in zip(self.series, inner.series, strict=True):
            nesting |= large.nest(small)
        return nesting
