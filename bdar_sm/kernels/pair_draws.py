"""The mechanisms and the innovations of two series, and paths that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array, chunks
from bdar_sm.core.limits import check_memory
from bdar_sm.distributions.copulas.coupling import Coupling
from bdar_sm.distributions.margins.draws import Coordinates, Draws
from bdar_sm.distributions.mechanism import PairMechanism
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates, Rows

TOO_MANY_PAIRS = "Use the marginal forecasts, or fewer steps or units."


class Innovations(NamedTuple):
    """The probabilities of the new draws, in each of some rows.

    `joint` has shape (rows, d1, d2). Each series' own probabilities in `marginals` have
    length 1 along the other's axis, so they broadcast with it.
    """

    marginals: Sequence[Array]
    joint: Array

    @property
    def independent(self) -> Array:
        """The joint probabilities of draws from different periods."""
        return math.prod(self.marginals, start=np.ones(()))


@dataclass
class PairDraws(Kernel):
    """What the kernels of a pair share at every order."""

    draws: Sequence[Draws]
    x: Coordinates
    innovation: Coupling
    mechanism: PairMechanism

    def __post_init__(self) -> None:
        self.order = self.mechanism.p

    def phi(self, design: Array) -> Array:
        """Return each series' probability of repeating a value, (series, rows)."""
        return self.mechanism.phi(self.x, design)

    def outcomes(self, design: Array) -> Array:
        """Return the probabilities of the mechanism's outcomes, (outcomes, rows)."""
        return self.mechanism.probabilities(self.x, design)

    def innovations(
        self, design: Array, grids: Sequence[Array], states: Array | None = None
    ) -> Innovations:
        """Return the law of the new draws at each row of covariates, and last pair."""
        size = 8.0 * len(design) * math.prod(map(len, grids))
        check_memory(25 * size, "The table of all pairs of values", TOO_MANY_PAIRS)
        cdfs = [
            along(draws.edges(self.x, *self.draw_context(i, design, states), grid), i)
            for i, (draws, grid) in enumerate(zip(self.draws, grids, strict=True))
        ]
        joint = self.innovation.joint(self.x[self.innovation], *cdfs)
        marginals = []
        for axis, cdf in enumerate(cdfs, start=1):
            joint = np.diff(joint, axis=axis)
            marginals.append(np.diff(cdf, axis=axis).clip(0))
        return Innovations(marginals, joint.clip(0, np.minimum(*marginals)))

    def sources(
        self, now: Covariates, shape: tuple[int, int], rng: np.random.Generator
    ) -> Array:
        """Draw the mechanisms: the lag that each series repeats, or 0 for a draw."""
        outcome, u = np.zeros(shape, dtype=np.uint8), rng.random(shape)
        for edge in np.cumsum(self.outcomes(now.persistence), axis=0)[:-1]:
            outcome += u >= edge
        return self.mechanism.sources.T.astype(np.int8).take(outcome, axis=0)

    def draw(
        self, design: Array, shape: tuple[int, int], rng: np.random.Generator
    ) -> list[Array]:
        """Draw pairs of innovations; the design has one row, or one for each column."""
        if all(self.sizes) and len(design) == 1:
            table = self.innovations(design, self.grids(design)).joint.ravel()
            cdf = np.cumsum(table)
            cells = np.searchsorted(cdf[:-1] / cdf[-1], rng.random(shape), side="right")
            return list(np.divmod(cells.astype(np.int32), self.sizes[-1]))
        # Draw one series from its margin, then the other given that draw.
        check_memory(
            220.0 * math.prod(shape), "The simulation of these draws", "Ask for fewer."
        )
        (one, x1), (two, x2) = self.margins
        coupling, x = self.innovation, self.x[self.innovation]
        first = one.quantile(x1, design, rng.random(shape))
        low, high = (one.cumulative(x1, design, first + i) for i in (-1, 0))
        target = rng.random(shape) * (high - low)

        def reached(codes: Array) -> Array:
            v = two.cumulative(x2, design, codes)
            return (coupling.joint(x, high, v) - coupling.joint(x, low, v) > target) | (
                v >= 1
            )

        return [first, two.search(reached, shape)]

    def drawer(
        self, rows: Rows, grids: Sequence[Array]
    ) -> Callable[[Array, Array, Array, Array], Array]:
        """Return a function that draws one series, and then the other given that.

        It takes n rows, the (r, n, 2) codes before them, and two (r, n, 1) uniforms.
        """
        cdfs = [self.draw_cdf(i, grid) for i, grid in enumerate(grids)]

        def draw(row: Array, last: Array, u: Array, v: Array) -> Array:
            one, two = (cdf(rows.covariates.exog[row], last) for cdf in cdfs)
            first = (one[..., 1:-1] <= u).sum(axis=2, keepdims=True)
            ends = np.array([np.take_along_axis(one, first + i, 2) for i in (0, 1)])
            low, high = self.innovation.joint(
                self.x[self.innovation], ends, two[..., 1:]
            )
            given = high - low
            second = (given[..., :-1] <= v * given[..., -1:]).sum(axis=2)
            return np.stack([grids[0][first[..., 0]], grids[1][second]], axis=2)

        return draw

    def paths_by_draws(
        self, start: Array, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Simulate period by period, as draws that read the last states need."""
        shape = len(start), len(rows)
        drawing = rows.covariates.exog[rows.depth >= self.order]
        grids = self.grids(drawing, start.reshape(-1, 2))
        draw, lags = (
            self.drawer(rows, grids),
            self.sources(rows.covariates.compact(), shape, rng),
        )
        u, v = rng.random((2, *shape, 1))
        paths = np.empty((*shape, 2), dtype=int)
        paths[:, rows.heads(self.order)[:, ::-1]] = start.reshape(
            *start.shape[:2], -1, 2
        )
        pieces = chunks(len(start), sum(map(len, grids)) * len(rows.lengths))
        absorbing = [i for i, law in enumerate(self.draws) if len(law.absorbing)]
        for row in rows.by_depth(self.order):
            for own in pieces:
                last, lag = paths[own, row - 1], lags[own, row]
                paths[own, row] = draw(row, last, u[own, row], v[own, row])
                for i in absorbing:
                    lag[self.draws[i].absorbed(last[..., i]), i] = 1
                paths[own, row] = np.take_along_axis(paths[own], row[:, None] - lag, 1)
        return paths.astype(self.dtype)


def along(values: Array, series: int) -> Array:
    """Lay (rows, states) values along one series' axis of a table of pairs."""
    return np.expand_dims(values, 2 - series)
