"""The probability that a copula gives to rectangles far in the tails.

A rectangle's probability is normally a difference of the cdf at its four corners, which
loses all its digits when it is tiny. Here it is the product of both sides' lengths and
the copula's mean density, and that mean is an integral computed in logs.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node, add, differenced
from bdar_sm.core.logspace import FAR, log_interval, softplus
from bdar_sm.distributions.copulas.family import Family

# Tanh-sinh nodes on (0, 1), as logits: they crowd at the ends, where copulas bend.
_GRID = np.linspace(-3, 3, 25)[:, None]
_NODES = np.pi * np.sinh(_GRID)
_WEIGHTS = np.cosh(_GRID) * special.expit(_NODES) * special.expit(-_NODES)
_WEIGHTS /= _WEIGHTS.sum()
_GAUSS = special.logit(0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
# On the logit scale, a side below the first width is thin, and none counts as thinner
# than the second.
_THIN, _THINNEST = 1e-3, 1e-5
_ROUGH = 1e-2
# A side whose logits are all beyond this lies far out in a tail.
_DEEP = 1e4


def log_mean_density(copula: Family, edges: list[Node], delta: Node) -> Node:
    """Return the log of a copula's mean density on rectangles, with derivatives.

    `edges` are the logits of the low and high u, then of the low and high v.
    """
    parents, steps, halves = [], [], []
    # Across a very thin side, a numerical conditional law is mostly rounding error.
    limit, least = (_ROUGH, _ROUGH) if copula.is_numerical else (_THIN, _THINNEST)
    reach = 1e-2 if copula.is_numerical else 1e-3
    for start, end in (edges[:2], edges[2:]):
        width = end.value - start.value
        # Differences across a thin side are mostly rounding error, and its width hardly
        # matters to the mean. So such a side moves as a whole, with its midpoint.
        thin = width < limit
        if thin.any():
            start = add([start, end], [1 - thin / 2, thin / 2])
        parents += [start, end]
        steps += [np.where(thin, reach, np.minimum(width / 8, reach))] * 2
        halves.append(thin * np.maximum(width, least) / 2)

    def log_mean(*point: Array) -> Array:
        ends: list[Array] = []
        for start, end, half in zip(point[:4:2], point[1:4:2], halves, strict=True):
            ends += [start - half, np.where(half > 0, start + half, end)]
        return _log_mean(copula, ends[0], ends[1], ends[2], ends[3], point[4])

    low, high = copula.bounds
    # Differences in delta must not leave its range.
    step = np.where(sum(halves) > 0, reach, reach / 10) * np.maximum(
        np.abs(delta.value), 1
    )
    room = np.minimum(delta.value - low, high - delta.value)
    steps.append(np.clip(room / 8, 1e-6 * step, step))
    return differenced(log_mean, [*parents, delta], steps)


def _log_mean(
    copula: Family, a0: Array, a1: Array, b0: Array, b1: Array, d: Array
) -> Array:
    """Average the conditional probability of (b0, b1] over u in (a0, a1]."""
    low, high = copula.bounds
    inside = np.clip(d, low, high)
    value = _quadrature(copula, a0, a1, b0, b1, inside)
    if np.any(inside != d):  # reflect, so that the slope on a bound is right
        value = 2 * value - _quadrature(copula, a0, a1, b0, b1, 2 * inside - d)
    return value


def _quadrature(
    copula: Family, a0: Array, a1: Array, b0: Array, b1: Array, d: Array
) -> Array:
    if copula.exchangeable:  # integrate over the narrower side
        swap = np.minimum(a1 - a0, 1e3) > np.minimum(b1 - b0, 1e3) * 1.001
        # But a side far out in a tail would cancel against its own tiny length.
        depth_a, depth_b = (
            np.maximum(low, -high) for low, high in [(a0, a1), (b0, b1)]
        )
        swap = np.where(np.maximum(depth_a, depth_b) > _DEEP, depth_b > depth_a, swap)
        a0, a1, b0, b1 = np.where(swap, [b0, b1, a0, a1], [a0, a1, b0, b1])
    point = np.array(np.broadcast_arrays(a0, a1, b0, b1, d)).reshape(5, -1)
    # Two nodes suffice across the thin, even rectangles of large counts.
    logs = _conditional_mass(copula, point, _GAUSS)
    mean = np.logaddexp(*logs) - np.log(2)
    rough = (np.abs(logs[0] - logs[1]) > 0.02) | (point[1] - point[0] > 0.02)
    if rough.any():
        logs = _conditional_mass(copula, point[:, rough], _NODES)
        peak = logs.max(axis=0)
        mean[rough] = peak + np.log((_WEIGHTS * np.exp(logs - peak)).sum(axis=0))
    return mean.reshape(a0.shape) - log_interval(b0, b1)


def _conditional_mass(copula: Family, point: Array, nodes: Array) -> Array:
    """Return the log probability of (b0, b1] given u at nodes of (a0, a1]."""
    a0, a1, b0, b1, d = point
    log_width = log_interval(a0, a1)
    below = np.logaddexp(-softplus(-a0), log_width - softplus(-nodes))
    above = np.logaddexp(-softplus(a1), log_width - softplus(nodes))
    bounded = np.clip([b0, b1], -1e15, 1e15)[:, None]
    given = copula.conditional((below - above)[None], bounded, d)
    low = np.where(b0 < -1e15, -FAR, given[0])
    return log_interval(low, np.where(b1 > 1e15, FAR, given[1]))
