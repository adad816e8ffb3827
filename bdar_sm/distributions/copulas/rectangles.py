"""The probability that a copula gives to very small rectangles, computed in logs.

The probability of a pair of discrete values is the copula's mass on a rectangle
``(u0, u1] x (v0, v1]``. Normally that is a difference of the cdf at the four corners,
which loses all its digits when the mass is tiny, as for an outlier or for large counts.
Here it is written instead as::

    mass = (u1 - u0) * (v1 - v0) * mean density,
    mean density = mean over u in (u0, u1] of P(v0 < V <= v1 | U = u) / (v1 - v0)

The margins give the two lengths accurately. The mean over u is found by two-point
Gauss-Legendre quadrature where the integrand is almost constant, and otherwise by
tanh-sinh quadrature (Takahasi and Mori, 1974). Derivatives are central differences.

All probabilities are held as logits: a0 and a1 are those of u0 and u1, and b0 and b1
those of v0 and v1. Widths are measured on that scale. There is no record of how the
thresholds were chosen; `tests/distributions/test_margins.py` holds the results to
mpmath's, to about eight digits.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bdar_sm.core.arrays import Array
from bdar_sm.core.derivatives import Node, add, differenced
from bdar_sm.core.logspace import FAR, log_interval, softplus
from bdar_sm.distributions.copulas.family import Family

# 25 tanh-sinh nodes on (0, 1), as logits. They crowd at the ends, where a conditional
# probability changes fastest.
_GRID = np.linspace(-3, 3, 25)[:, None]
_NODES = np.pi * np.sinh(_GRID)
_WEIGHTS = np.cosh(_GRID) * special.expit(_NODES) * special.expit(-_NODES)
_WEIGHTS /= _WEIGHTS.sum()
# The two Gauss-Legendre nodes on (0, 1), as logits.
_GAUSS = special.logit(0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
# A side narrower than the first of these is thin, and is widened to at least the
# second.
_THIN, _THINNEST = 1e-3, 1e-5
# Replaces both, and the step of the differences, if the copula's conditional
# distribution is itself numerical. Across a narrower side that is mostly rounding
# error.
_THIN_IF_NUMERICAL = 1e-2
# A side whose logits are all beyond this lies far out in a tail.
_DEEP = 1e4


def log_mean_density(copula: Family, sides: list[Node], delta: Node) -> Node:
    """Return the log of a copula's mean density on rectangles, with derivatives.

    `sides` holds the nodes a0, a1, b0 and b1, each with a point for each rectangle.
    """
    parents, steps, half_widths = [], [], []
    thin_below, least_width, base_step = _THIN, _THINNEST, 1e-3
    if copula.is_numerical:
        thin_below = least_width = base_step = _THIN_IF_NUMERICAL
    for start, end in (sides[:2], sides[2:]):
        width = end.value - start.value
        # Differences across a thin side are mostly rounding error, and its width hardly
        # matters to the mean. So such a side keeps its width, and only its midpoint,
        # which replaces `start`, is differenced.
        thin = width < thin_below
        if thin.any():
            start = add([start, end], [1 - thin / 2, thin / 2])
        parents += [start, end]
        steps += [np.where(thin, base_step, np.minimum(width / 8, base_step))] * 2
        half_widths.append(thin * np.maximum(width, least_width) / 2)

    low, high = copula.bounds

    def log_mean(*point: Array) -> Array:
        ends: list[Array] = []
        for start, end, half in zip(
            point[:4:2], point[1:4:2], half_widths, strict=True
        ):
            ends += [start - half, np.where(half > 0, start + half, end)]
        in_range = np.clip(point[4], low, high)
        value = _quadrature(copula, ends, in_range)
        if np.any(in_range != point[4]):
            # Extend the function past a bound of delta by reflection, so that a central
            # difference on the bound gives the one-sided slope.
            value = 2 * value - _quadrature(copula, ends, 2 * in_range - point[4])
        return value

    step = np.where(sum(half_widths) > 0, base_step, base_step / 10)
    step = step * np.maximum(np.abs(delta.value), 1)
    # The step in delta shrinks near a bound of its range, but not to 0.
    room = np.minimum(delta.value - low, high - delta.value)
    steps.append(np.clip(room / 8, 1e-6 * step, step))
    return differenced(log_mean, [*parents, delta], steps)


def _quadrature(copula: Family, ends: list[Array], delta: Array) -> Array:
    """Return the log mean density, for a delta in its range."""
    a0, a1, b0, b1 = ends
    if copula.exchangeable:  # integrate over the narrower side
        swap = np.minimum(a1 - a0, 1e3) > np.minimum(b1 - b0, 1e3) * 1.001
        # But integrate over a side that is far out in a tail. As the other side, its
        # tiny conditional probability would cancel against its tiny length.
        depth_a, depth_b = (
            np.maximum(low, -high) for low, high in [(a0, a1), (b0, b1)]
        )
        swap = np.where(np.maximum(depth_a, depth_b) > _DEEP, depth_b > depth_a, swap)
        a0, a1, b0, b1 = np.where(swap, [b0, b1, a0, a1], [a0, a1, b0, b1])
    point = np.array(np.broadcast_arrays(a0, a1, b0, b1, delta)).reshape(5, -1)
    # Two nodes suffice if the side is narrow and they agree within 2%, as is usual with
    # large counts.
    logs = _conditional_mass(copula, point, _GAUSS)
    mean = np.logaddexp(*logs) - np.log(2)
    uneven = (np.abs(logs[0] - logs[1]) > 0.02) | (point[1] - point[0] > 0.02)
    if uneven.any():
        logs = _conditional_mass(copula, point[:, uneven], _NODES)
        peak = logs.max(axis=0)
        mean[uneven] = peak + np.log((_WEIGHTS * np.exp(logs - peak)).sum(axis=0))
    return mean.reshape(a0.shape) - log_interval(b0, b1)


def _conditional_mass(copula: Family, point: Array, nodes: Array) -> Array:
    """Return ``log P(v0 < V <= v1 | U = u)``, shape (nodes, rectangles).

    The rows of `point` are a0, a1, b0, b1 and delta. `nodes` holds the logits of the
    positions of u within (u0, u1].
    """
    a0, a1, b0, b1, delta = point
    log_width = log_interval(a0, a1)
    # The logs of u and of 1 - u.
    below = np.logaddexp(-softplus(-a0), log_width - softplus(-nodes))
    above = np.logaddexp(-softplus(a1), log_width - softplus(nodes))
    # A logit beyond 1e15 stands for a v of exactly 0 or 1.
    bounded = np.clip([b0, b1], -1e15, 1e15)[:, None]
    conditional = copula.conditional((below - above)[None], bounded, delta)
    low = np.where(b0 < -1e15, -FAR, conditional[0])
    return log_interval(low, np.where(b1 > 1e15, FAR, conditional[1]))
