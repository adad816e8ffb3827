"""Draws of the last row of many series, where some of them are missing in it.

The series that were seen tell of the others through the copulas, and no closed form
sums over that. So particles follow all series through the rows with gaps. In each row
they draw the normal scores series by series, each given those before and what was seen.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.kernels.dar import DARKernel
from bdar_sm.kernels.rows import Covariates

# Particles are resampled within blocks of this many, so the blocks stay independent.
BLOCK = 1000
# This share of independence keeps perfectly correlated series from ruling data out.
_SLACK = 1e-4


def follow(
    series: Sequence[DARKernel],
    matrices: Array,
    start: Array,
    codes: Array,
    covariates: Covariates,
    rng: np.random.Generator,
) -> Array:
    """Carry (blocks, particles, series) states through some rows of codes."""
    blocks, size, count = start.shape
    matrices = (1 - _SLACK) * matrices + _SLACK * np.eye(count)
    states = start.reshape(-1, count).astype(int)
    grids = [
        own.grids(covariates.exog, np.append(codes[:, i], states[:, i])[:, None])[0]
        for i, own in enumerate(series)
    ]
    for t, row in enumerate(codes):
        now, order = (
            covariates.at(slice(t, t + 1)),
            np.argsort(row == MISSING, kind="stable"),
        )
        roots = np.linalg.cholesky(matrices[:, order][:, :, order])
        normals, weights = np.empty((2, len(states), count)), np.ones((blocks, size))
        for j, i in enumerate(order):
            means = (normals[:, :, :j] @ roots[:, j, :j, None])[:, :, 0]
            law = _Conditional(
                series[i], now, grids[i], states[:, i], means, roots[:, j, j]
            )
            if row[i] == MISSING:
                normals[:, :, j] = rng.standard_normal(means.shape)
                states[:, i] = law.value(normals[:, :, j])
                continue
            normals[:, :, j], chances = law.given(row[i], rng)
            states[:, i], weights = row[i], weights * chances.reshape(weights.shape)
            weights /= weights.sum(axis=1, keepdims=True)
            last = j + 1 == (row != MISSING).sum()
            if last or (weights**2).sum(axis=1).max() > 2 / size:
                chosen = _resampled(weights, rng)
                states, normals[:, :, : j + 1] = (
                    states[chosen],
                    normals[:, chosen, : j + 1],
                )
                weights = np.ones((blocks, size))
    return states


class _Conditional:
    """One series' move, given the means and deviations of its two normal scores.

    The first score is that of the innovation, and the second that of the mechanism.
    """

    def __init__(
        self,
        series: DARKernel,
        now: Covariates,
        grid: Array,
        last: Array,
        means: Array,
        deviations: Array,
    ) -> None:
        self.grid, self.last, self.means, self.deviations = (
            grid,
            last,
            means,
            deviations,
        )
        seen, self.kind = np.unique(last * series.law.reads_last, return_inverse=True)
        exog = now.exog.repeat(len(seen), axis=0)
        self.cuts = special.ndtri(
            series.law.edges(series.x, exog, seen, grid).clip(0, 1)
        )
        renewal = series.mechanism.probabilities(series.x, now.persistence)[-1, 0]
        self.draws_below = (special.ndtri(renewal) - means[1]) / deviations[1]

    def value(self, normals: Array) -> Array:
        """Return the codes to which (2, particles) independent normals lead."""
        scores, drawn = (
            self.means[0] + self.deviations[0] * normals[0],
            self.last.copy(),
        )
        for kind, cuts in enumerate(self.cuts):
            own = (self.kind == kind) & (normals[1] <= self.draws_below)
            drawn[own] = self.grid[np.searchsorted(cuts[1:-1], scores[own])]
        return drawn

    def given(self, code: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the normals given the code that they led to; return its chance too."""
        ends = self.cuts[:, code - self.grid[0] + np.arange(2)][self.kind].T
        low, high = special.ndtr((ends - self.means[0]) / self.deviations[0])
        drawing = special.ndtr(self.draws_below)
        fresh, kept = drawing * (high - low), (1 - drawing) * (self.last == code)
        u, v, w = rng.random((3, len(low)))
        shares = np.where(
            w * (fresh + kept) < fresh,
            [low + u * (high - low), v * drawing],
            [u, drawing + v * (1 - drawing)],
        )
        return special.ndtri(shares.clip(1e-300, 1 - 1e-16)), fresh + kept + 1e-200


def _resampled(weights: Array, rng: np.random.Generator) -> Array:
    """Draw each block's particles anew, at evenly spaced points of their weights."""
    blocks, size = weights.shape
    points = (np.arange(size) + rng.random((blocks, 1))) / size
    own = [
        np.searchsorted(z.cumsum()[:-1], p)
        for z, p in zip(weights, points, strict=True)
    ]
    return (own + size * np.arange(blocks)[:, None]).ravel()
