"""The choice of which point to report, among those that fit equally well.

A search that approaches a bound asymptotically stops at an arbitrary point near it, and
one in a flat direction stops anywhere. To make estimates reproducible and easy to read,
these points are tried in turn. Each is taken if its log-likelihood is no worse, within
`EQUAL`.

1. Each copula's delta at the ends of its range.
2. Tiny log-scale coordinates at 0, and huge ones at their upper bound.
3. The points that each part prefers; see `Part.alternatives`.
4. The moment estimate of a margin that the likelihood does not depend on.

The thresholds here only select the points that are worth evaluating. They are generous,
and there is no record that they were tuned.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.optimize.newton import SearchState, restore_sums
from bdar_sm.estimation.optimize.search_space import EQUAL, SearchSpace


def choose_among_ties(search: SearchSpace, best: SearchState) -> Array:
    """Move each problem's `best` point, in place, to the one to report.

    Return (b, k) flags of the deltas that fit equally well at both ends of their range.
    """
    flat = _deltas_to_ends(search, best)
    if search.region.floor is not None and not search.likelihood.shrinkage:
        _log_scale_to_bounds(search, best)
    _to_alternatives(search, best)
    _reset_uninformed_margins(search, best)
    return flat


def _try(search: SearchSpace, best: SearchState, y: Array, wanted: Array) -> Array:
    """Move the `wanted` problems to their y if it is no worse; flag those moved."""
    moved = np.zeros(len(y), dtype=bool)
    if (problems := np.flatnonzero(wanted & np.isfinite(best.value))).size:
        moved[problems] = search.move_if_no_worse(
            best, problems, problems, y[problems], EQUAL
        )
    return moved


def _deltas_to_ends(search: SearchSpace, best: SearchState) -> Array:
    """Try each free delta at both ends of its range; flag those that fit at both."""
    region = search.region
    flat = np.zeros(best.y.shape, dtype=bool)
    for i, copula in search.layout.copulas.items():
        # If both ends fit, the second is kept: independence, where that is an end.
        ends = [region.lower[:, i], region.upper[:, i]]
        flat[:, i] = free = ends[0] < ends[1]
        for end in ends[::-1] if copula.bounds[0] == copula.independence else ends:
            y = best.y.copy()
            y[:, i] = end
            at_end = best.y[:, i] == end
            # Skip an end that the quadratic model puts more than a half lower.
            near = np.abs(best.hessian[:, i, i]) * (end - best.y[:, i]) ** 2 < 1
            flat[:, i] &= _try(search, best, y, free & near & ~at_end) | at_end
    return flat


def _log_scale_to_bounds(search: SearchSpace, best: SearchState) -> None:
    """Try extreme log-scale coordinates at their bounds, which steps never reach."""
    region = search.region
    assert region.floor is not None
    bounds = np.where(best.y < 1, region.lower, region.upper)
    extreme = (region.floor > 0) & ((best.y < 1e-4) | (best.y > 1e4))
    extreme &= np.isfinite(bounds)
    # Try all at once, and then each alone. A tiny probability may still be needed: with
    # local moves it can be the largest among some state's neighbours.
    for subset in [True, *np.eye(search.layout.size, dtype=bool)]:
        chosen = extreme & subset & (best.y != bounds)
        y = restore_sums(best.y, np.where(chosen, bounds, best.y), region)
        _try(search, best, y, chosen.any(axis=1))


def _to_alternatives(search: SearchSpace, best: SearchState) -> None:
    """Try the points that the parts prefer, unless they change what is fixed."""
    layout = search.layout
    alternatives = list(layout.alternatives())
    # Screen all of them in one batch without derivatives, since few come close.
    points = np.reshape([move(best.y) for move in alternatives], (-1, *best.y.shape))
    tried, problems = np.nonzero(
        (points != best.y).any(axis=2) & np.isfinite(best.value)
    )
    if not len(problems):
        return
    values = search.values(points[tried, problems], problems)
    promising = np.zeros(len(best.y), dtype=bool)
    promising[problems[values > best.value[problems] - 1e-3]] = True
    pinned = search.region.lower >= search.region.upper
    for move in alternatives if promising.any() else []:
        y = move(best.y)
        moved = y != best.y
        changed_params = np.abs(layout.to_params(y - best.y)) > 1e-9 * layout.units
        forbidden = (moved & pinned).any(axis=1)
        forbidden |= (changed_params & ~np.isnan(search.fixed)).any(axis=1)
        _try(search, best, y, promising & moved.any(axis=1) & ~forbidden)


def _reset_uninformed_margins(search: SearchSpace, best: SearchState) -> None:
    """Try a margin at its moment estimate, if it has no slope and no curvature.

    That is the margin of a series that never draws. Its bounds fit no better than any
    other point, and should not be reported as if they did.
    """
    for margin in search.likelihood.margins:
        place, y = search.layout.coordinates[margin], best.y.copy()
        y[:, place] = search.start[:, place]
        sizes = np.abs(y[:, place]).clip(1)
        change = np.abs(best.score[:, place]) * sizes
        change += np.abs(np.einsum("bii->bi", best.hessian)[:, place]) * sizes**2
        _try(search, best, y, change.max(axis=1) < 1e-5)
