"""Which point to report, among those that fit equally well."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.optimize.newton import (
    SearchState,
    restore_sums,
)
from bdar_sm.estimation.optimize.search_space import EQUAL, SearchSpace


def _promising(search: SearchSpace, best: SearchState, points: list[Array]) -> Array:
    """Flag the problems that one of some (b, k) points may serve as well."""
    flags = np.zeros(len(search.all), dtype=bool)
    y = np.reshape(points, (-1, *best.y.shape))
    tried, rows = np.nonzero((y != best.y).any(axis=2) & np.isfinite(best.value))
    if len(rows):
        values = search.values(y[tried, rows], rows)
        flags[rows[values > best.value[rows] - 1e-3]] = True
    return flags


def _scaled_to_bounds(
    search: SearchSpace, best: SearchState, attempt: Callable[[Array, Array], Array]
) -> None:
    """Take the scaled coordinates to the bounds that their steps only approach."""
    region = search.region
    if region.floor is None or search.likelihood.shrinkage:
        return
    ends = np.where(best.y < 1, region.lower, region.upper)
    near = (region.floor > 0) & ((best.y < 1e-4) | (best.y > 1e4)) & np.isfinite(ends)
    # All at once, or else one by one: a probability that is next to nothing may still
    # be needed, as the largest among some state's neighbours.
    trials = [near, *(near & one for one in np.eye(search.layout.size, dtype=bool))]
    for chosen in trials:
        chosen = chosen & (best.y != ends)
        y = restore_sums(best.y, np.where(chosen, ends, best.y), region)
        attempt(y, chosen.any(axis=1))


def report_edges(search: SearchSpace, best: SearchState) -> Array:
    """Move each estimate to an edge of its range wherever that fits as well.

    Return flags of the deltas that fit as well at both ends.
    """

    def attempt(y: Array, wanted: Array) -> Array:
        taken = np.zeros(len(y), dtype=bool)
        if (rows := np.flatnonzero(wanted & np.isfinite(best.value))).size:
            part = best[rows]
            taken[rows] = search.prefer(part, rows, y[rows], EQUAL)
            best[rows] = part
        return taken

    free = search.region.lower < search.region.upper
    flat = np.zeros(free.shape, dtype=bool)
    for i, copula in search.layout.copulas.items():
        # If both ends do, the later wins: independence, where that is an end.
        ends = [search.region.lower[:, i], search.region.upper[:, i]]
        flat[:, i] = free[:, i]
        for end in ends[:: -1 if copula.bounds[0] == copula.independence else 1]:
            y = best.y.copy()
            y[:, i] = end
            there = best.y[:, i] == end
            near = np.abs(best.hessian[:, i, i]) * (end - best.y[:, i]) ** 2 < 1
            flat[:, i] &= attempt(y, free[:, i] & near & ~there) | there
    _scaled_to_bounds(search, best, attempt)
    proposals = list(search.layout.alternatives())
    promising = _promising(search, best, [propose(best.y) for propose in proposals])
    for propose in proposals if promising.any() else []:
        y = propose(best.y)
        moved = y != best.y
        changes = (
            np.abs(search.layout.to_params(y - best.y)) > 1e-9 * search.layout.units
        )
        allowed = (free | ~moved).all(axis=1) & (np.isnan(search.fixed) | ~changes).all(
            axis=1
        )
        attempt(y, moved.any(axis=1) & allowed & promising)
    for margin in search.likelihood.margins:
        # If no draw informs a margin, its edges fit no better than any other point.
        place, y = search.layout.coordinates[margin], best.y.copy()
        y[:, place] = search.start[:, place]
        sizes = np.abs(y[:, place]).clip(1)
        slopes = np.abs(best.score[:, place]) * sizes
        slopes += np.abs(np.einsum("bii->bi", best.hessian)[:, place]) * sizes**2
        attempt(y, slopes.max(axis=1) < 1e-5)
    return flat
