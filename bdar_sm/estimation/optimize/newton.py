"""Projected Newton ascent for a batch of problems, with bounds and fixed sums.

Each problem maximises ``f(y)`` subject to ``lower <= y <= upper``, while some groups of
coordinates, such as probabilities, keep their sum. With the score g and the Hessian H,
one iteration of `maximize` does this:

1. Eliminate each sum, by letting one coordinate make up for changes in the others of
   its group. The remaining directions are the columns of a matrix Z (`basis`).
2. Hold the coordinates that are on a bound and would leave the region. This is the
   active set of the projected Newton method (Bertsekas, 1982).
3. Solve ``|-Z'HZ + D| s = Z'g`` for the others, and take ``d = Z s``. The bars replace
   each eigenvalue by its absolute value, so that d leads uphill where f is not concave
   (Nocedal and Wright, 2006). D is diagonal: the size of each slope over twice the
   distance to the bound ahead, much as in Coleman and Li (1996). It vanishes at a
   maximum.
4. Shorten d so that it stays in the region. Accept the step if it meets Armijo's
   condition, and otherwise try a quarter of it in the next iteration.

The *gain* of a step is ``g'd``, the square of the Newton decrement. On a quadratic, f
rises by half of it. A search has converged when the gain is negligible. One that stalls
after ten rejected steps, as at a kink, counts as converged if its gain is below 1e-4.

There are two departures from these steps. If there are more than two coordinates and
all are deltas, as with a factor's loadings, a Levenberg-Marquardt step replaces steps 1
to 3 (`_regularised_step`). And if a full step rises as it would on the way to an
asymptote, the next one is made five times as long.

Two kinds of coordinate get special steps. A copula's delta is `transformed` to the
range from -1 to 1, whose ends are called its *limits*; a step covers only part of the
way to one. A *log-scale* coordinate, which has a positive `Region.floor`, is multiplied
by ``exp(d / y)``, so it can cross many orders of magnitude in a few steps.

All b searches advance together, so that each iteration evaluates f once for the whole
batch. Points have the shape (b, k).

The constants here have no record of being tuned one by one; their comments give the
reasons for their sizes. `benchmarks/search.py` measures how often the search as a whole
misses the highest maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region


class Evaluation(NamedTuple):
    """Log-likelihoods (b,), scores (b, k) and Hessians (b, k, k)."""

    value: Array
    score: Array
    hessian: Array


# The function to maximise. It takes (m, k) points, and for each point the position in
# the batch of the search that it belongs to.
Function = Callable[[Array, Array], Evaluation]

# A search has converged when its gain is below this. The gain is about the squared
# distance to the maximum in standard errors, so that distance is then about 3e-5.
_TOLERANCE = 1e-9
# A step covers at most this share of the way to a limit of a delta.
_APPROACH = 0.9
# Coordinates that are held at their start are released once the others' gain is below
# this, about a hundredth of a standard error from their maximum.
_RELEASE = 1e-4
# A step changes the log of a log-scale coordinate by at most this, a factor of 160,000.
_LOG_STEP = 12
# A step of `_regularised_step` is at most this long: the width of a coordinate's range.
_RADIUS = 2


@dataclass
class SearchState:
    """The current state of b searches. Indexing it selects or sets some of them.

    Attributes
    ----------
    y : ndarray, shape (b, k)
        The best point so far.
    value, score, hessian : ndarray, shapes (b,), (b, k) and (b, k, k)
        The function and its derivatives there.
    converged : ndarray of bool, shape (b,)
    iterations : ndarray of int, shape (b,)
        The number of steps tried, including those that were rejected.
    start_value : ndarray, shape (b,)
        The function at the start.
    """

    y: Array
    value: Array
    score: Array
    hessian: Array
    converged: Array
    iterations: Array
    start_value: Array

    def __getitem__(self, key: Array) -> SearchState:
        return SearchState(*(field[key] for field in vars(self).values()))

    def __setitem__(self, key: Array, other: SearchState) -> None:
        for name, field in vars(self).items():
            field[key] = getattr(other, name)

    def move(self, searches: Array, y: Array, new: Evaluation, accepted: Array) -> None:
        """Move some searches to the `accepted` ones among their evaluated points y."""
        self.y[searches], self.value[searches] = y[accepted], new.value[accepted]
        self.score[searches] = new.score[accepted]
        self.hessian[searches] = new.hessian[accepted]


class Pruner(Protocol):
    """Decides which searches of a batch are not worth finishing.

    Its methods take the positions of some searches in the batch, their states, and the
    gains of their next steps.
    """

    def abandons(
        self, searches: Array, state: SearchState, gain: Array, step: Array
    ) -> Array:
        """Flag the searches to leave unfinished, given their next steps too."""

    def releases(self, searches: Array, state: SearchState, gain: Array) -> Array:
        """Flag the searches whose held coordinates should be released at once."""


def group_numbers(group: Array) -> Array:
    """Return the numbers of the fixed sums that occur in entries of `Region.group`."""
    return np.flatnonzero(np.bincount(group.ravel() + 1)[1:])


def add_to_diagonal(matrices: Array, values: Array | float) -> None:
    """Add (b, k) values to the diagonals of (b, k, k) matrices, in place."""
    np.einsum("bii->bi", matrices)[...] += values


def basis(y: Array, region: Region) -> tuple[Array, Array]:
    """Return directions of change that keep the fixed sums.

    In each sum, the coordinate that is furthest above its lower bound makes up for
    changes in the others. Those are then limited by their own bounds alone.

    Returns
    -------
    directions : ndarray, shape (b, k, k)
        Column j raises coordinate j by 1, and lowers the one that makes up for it.
    unused : ndarray of bool, shape (b, k)
        Flags the columns to leave out: those of fixed coordinates, and of the
        coordinates that make up for others.
    """
    batch, size = y.shape
    unused = region.lower >= region.upper
    room = np.where(unused, -1.0, y - region.lower)
    directions = np.zeros((batch, size, size))
    add_to_diagonal(directions, 1)
    rows = np.arange(batch)
    for group in group_numbers(region.group):
        members = region.group == group
        dependent = np.where(members & (region.weight == 1), room, -np.inf).argmax(
            axis=1
        )
        directions[rows, dependent] -= members * region.weight
        unused[rows, dependent] |= members[rows, dependent]
    return directions, unused


def newton_step(
    y: Array, score: Array, hessian: Array, region: Region, forced: Array | None = None
) -> Array:
    """Return the (b, k) damped Newton step, with the active bounds held.

    Where `forced` is given and not 0, a coordinate moves by that amount. The others
    then go to the maximum of the quadratic model given those moves, with no damping.
    """
    directions, held = basis(y, region)
    if forced is not None:
        score = score + np.einsum("bij,bj->bi", hessian, forced)
        held |= forced != 0
    slope = np.einsum("bij,bi->bj", directions, score)
    curvature = -(directions.swapaxes(1, 2) @ hessian @ directions)
    at_lower, at_upper = y <= region.lower, y >= region.upper
    held |= (at_lower & (slope <= 0)) | (at_upper & (slope >= 0))
    # Along a coordinate with almost no curvature, the plain Newton step would be huge.
    # This damping limits it to twice the distance to the bound ahead, which is enough
    # to reach that bound.
    room = np.maximum(2 * _room(y, slope, region, 2), 1e-3 * _units(y, region))
    damping = np.abs(slope) / room * (forced is None)
    step = _solve(curvature, damping, slope, held)
    # Through the Hessian, the step can push out a coordinate whose own slope points
    # inwards. Hold those too, and solve again.
    while (
        blocked := ((at_lower & (step < 0)) | (at_upper & (step > 0))) & ~held
    ).any():
        again = blocked.any(axis=1)
        held |= blocked
        step[again] = _solve(
            curvature[again], damping[again], slope[again], held[again]
        )
    step = np.einsum("bij,bj->bi", directions, step)
    return step if forced is None else step + forced


def _regularised_step(y: Array, score: Array, hessian: Array, region: Region) -> Array:
    """Return a step for many coordinates from -1 to 1, such as a factor's loadings.

    The likelihood depends on products of loadings, so its Hessian is indefinite even
    where the diagonal is close to 0. Scaling by that diagonal, as `_solve` does, would
    fail. This is a Levenberg-Marquardt step instead, ``(|H| + D) d = g``, where D is
    ``norm(g) / _RADIUS`` plus each slope over the distance to the limit ahead.
    """
    outward = np.where(score > 0, y >= region.upper, y <= region.lower)
    free = ~outward & (region.lower < region.upper)
    slope = score * free
    eigenvalues, eigenvectors = np.linalg.eigh(
        hessian * free[:, :, None] * free[:, None, :]
    )
    matrix = eigenvectors * np.abs(eigenvalues)[:, None] @ eigenvectors.swapaxes(1, 2)
    damping = np.linalg.norm(slope, axis=1, keepdims=True) / _RADIUS + 1e-9
    damping = damping + np.abs(slope) / (1 - np.sign(slope) * y).clip(1e-9) + ~free
    add_to_diagonal(matrix, damping)
    step = np.linalg.solve(matrix, slope[:, :, None])[:, :, 0] * free
    # One coordinate that is close to its limit must not hold back all the others. So
    # each is shortened separately, provided that a tenth of the gain remains.
    shortened = step * _feasible_shares(y, step, region, list(range(y.shape[1])))
    rises = (shortened * slope).sum(axis=1) > 0.1 * (step * slope).sum(axis=1)
    return np.where(rises[:, None], shortened, step)


def on_log_scale(y: Array, region: Region) -> Array:
    """Flag the coordinates whose steps multiply them; one at exactly 0 cannot be."""
    assert region.floor is not None
    return (region.floor > 0) & (y > 0)


def _units(y: Array, region: Region) -> Array | float:
    """Return each coordinate's natural step: its own value on a log scale, else 1."""
    return 1.0 if region.floor is None else np.where(on_log_scale(y, region), y, 1)


def _room(y: Array, direction: Array, region: Region, max_log_step: float) -> Array:
    """Return each coordinate's longest step, by the sign of `direction`, to its bound.

    On a log scale the step also changes the log by no more than `max_log_step`.
    """
    room = np.where(direction > 0, region.upper - y, y - region.lower)
    if region.floor is None:
        return room
    with np.errstate(all="ignore"):
        logs = np.log(np.where(direction > 0, region.upper / y, y / region.lower))
        return np.where(on_log_scale(y, region), y * np.fmin(logs, max_log_step), room)


def _solve(curvature: Array, damping: Array, slope: Array, held: Array) -> Array:
    """Solve ``|curvature + diag(damping)| step = slope``, with 0 where `held`.

    The matrix is first scaled to a unit diagonal, so that the result does not depend on
    the coordinates' units. The bars take the absolute value of each eigenvalue.
    """
    diagonal = np.abs(np.einsum("bii->bi", curvature)) + damping
    scale = ~held / np.sqrt(np.maximum(diagonal, 1e-12))
    matrix = curvature * scale[:, :, None] * scale[:, None, :]
    add_to_diagonal(matrix, held + damping * scale**2 + 1e-13)
    target = slope * scale
    step, unsolved = np.empty_like(target), np.ones(len(target), dtype=bool)
    # For many small systems, elimination across the batch is faster than an
    # eigendecomposition of each. It solves those that are positive definite.
    if len(target) >= 12 and target.shape[1] <= 30:
        step, unsolved = _gauss_jordan(matrix, target)
    if unsolved.any():
        eigenvalues, eigenvectors = np.linalg.eigh(matrix[unsolved])
        components = np.einsum("bij,bi->bj", eigenvectors, target[unsolved])
        components /= np.maximum(np.abs(eigenvalues), 1e-13)
        step[unsolved] = np.einsum("bij,bj->bi", eigenvectors, components)
    return step * scale


def _gauss_jordan(matrix: Array, target: Array) -> tuple[Array, Array]:
    """Solve b symmetric systems at once, by Gauss-Jordan elimination without pivoting.

    The second result flags the matrices with a pivot that is not clearly positive. They
    are not positive definite, and their solutions must not be used.
    """
    size = target.shape[1]
    system = np.empty((size, size + 1, len(target)))
    system[:, :size], system[:, size] = matrix.transpose(1, 2, 0), target.T
    failed = np.zeros(len(target), dtype=bool)
    for i in range(size):
        failed |= system[i, i] < 1e-11
        row = system[i, i + 1 :] * (~failed / np.maximum(system[i, i], 1e-11))
        system[:, i + 1 :] -= system[:, i, None] * row
        system[i, i + 1 :] = row
    return system[:, size].T.copy(), failed


def _feasible_shares(
    y: Array, step: Array, region: Region, transformed: list[int]
) -> Array:
    """Return the largest share, up to 1, of its step that each coordinate may take."""
    room = _room(y, step, region, _LOG_STEP)
    # Near a limit the likelihood can be flat, so a search that jumped there might never
    # return. A delta covers only part of the way, and of no more than 0.7 at a time.
    ahead = 1 - np.sign(step[:, transformed]) * y[:, transformed]
    room[:, transformed] = np.minimum(
        room[:, transformed], _APPROACH * np.minimum(ahead, 0.7)
    )
    size = np.abs(step)
    too_long = (room < size) & (size > 0)
    return np.where(too_long, room / np.where(too_long, size, 1), 1).clip(0)


def advance(y: Array, step: Array, region: Region) -> Array:
    """Return the points after a step, exactly on any bound that it reaches."""
    moved, rounding = y + step, 1e-12 * np.abs(step)
    if region.floor is not None:
        log_scale = on_log_scale(y, region)
        factor = np.exp(np.minimum(step / _units(y, region), _LOG_STEP) * log_scale)
        moved = np.where(log_scale, y * factor, moved)
        rounding = np.where(log_scale, 1e-9 * moved, rounding)
    moved = np.where(
        (step < 0) & (moved <= region.lower + rounding), region.lower, moved
    )
    moved = np.where(
        (step > 0) & (moved >= region.upper - rounding), region.upper, moved
    )
    return moved if region.floor is None else restore_sums(y, moved, region)


def restore_sums(y: Array, moved: Array, region: Region) -> Array:
    """Return `moved`, with the sums that its groups of coordinates had in y.

    Multiplying coordinates keeps a sum only to first order. The log-scale coordinates
    that are not on a bound absorb the difference, in proportion to their sizes.
    """
    free = on_log_scale(moved, region) & (moved > region.lower) & (moved < region.upper)
    for group in group_numbers(region.group[free]):
        members = region.group == group
        excess = ((moved - y) * members).sum(axis=1, keepdims=True)
        total = (moved * (members & free)).sum(axis=1, keepdims=True)
        moved = moved * (1 - (members & free) * excess / np.maximum(total, 1e-300))
    return moved


def maximize(
    objective: Function,
    y: Array,
    region: Region,
    transformed: list[int],
    maxiter: int,
    *,
    held: Array | None = None,
    running: Array | None = None,
    pruner: Pruner | None = None,
) -> SearchState:
    """Search for a local maximum from each of b starts.

    Parameters
    ----------
    objective : callable
        See `Function`. A value of -inf rejects a point; such a start does not move.
    y : ndarray, shape (b, k)
        The starts, which must lie in the region.
    region : Region
    transformed : list of int
        The positions of the deltas, whose limits are -1 and 1.
    maxiter : int
        The most steps that each search tries. With 0 the starts are only evaluated.
    held : ndarray of bool, shape (b, k), optional
        The coordinates that stay at their start until the others have converged.
    running : ndarray of bool, shape (b,), optional
        The starts to use. The others are not evaluated, and get the value -inf.
    pruner : Pruner, optional
        Ends some searches early.

    Returns
    -------
    SearchState
    """
    batch, size = y.shape
    start = Evaluation(
        np.full(batch, -np.inf), np.zeros(y.shape), np.zeros((batch, size, size))
    )
    # The positions of the searches that are still going on.
    live = np.arange(batch) if running is None else np.flatnonzero(running)
    if len(live):
        for whole_batch, found in zip(start, objective(y[live], live), strict=True):
            whole_batch[live] = found
    converged, iterations = np.zeros(batch, dtype=bool), np.zeros(batch, dtype=int)
    state = SearchState(y.copy(), *start, converged, iterations, start.value.copy())
    live = np.flatnonzero(np.isfinite(state.value))
    # The factor on each search's next step, which backtracking reduces.
    step_size = np.ones(batch)
    # A copy of the region, in which coordinates can be pinned for a while.
    allowed = region[np.arange(batch)]
    next_step = _regularised_step if len(transformed) == size > 2 else newton_step
    held = np.zeros(y.shape, dtype=bool) if held is None else held
    allowed.pin(held, y)
    holding = np.asarray(held.any(axis=1))
    for iteration in range(maxiter + 1):
        if not len(live):
            break
        if iteration > 5 and (stuck := step_size < 1e-4).any():
            # On a bound, a copula's slope may point inwards and yet hold over no usable
            # distance. After seven rejected steps, such coordinates are left there.
            on_bound = (state.y <= allowed.lower) | (state.y >= allowed.upper)
            on_bound &= stuck[:, None] & (allowed.lower < allowed.upper)
            allowed.pin(on_bound, state.y)
            step_size[on_bound.any(axis=1)] = 1

        here, bounds = state[live], allowed[live]
        step = next_step(here.y, here.score, here.hessian, bounds)
        gain = np.einsum("bi,bi->b", step, here.score)

        # Release the held coordinates where the others have converged or are stuck.
        release = (gain < _RELEASE) | (step_size[live] < 1e-4)
        if pruner and holding.any():
            release |= pruner.releases(live, here, gain)
        if (release := release & holding[live]).any():
            freed = live[release]
            holding[freed], step_size[freed] = False, 1
            allowed.lower[freed] = region.lower[freed]
            allowed.upper[freed] = region.upper[freed]
            bounds, part = allowed[live], here[release]
            step[release] = newton_step(
                part.y, part.score, part.hessian, allowed[freed]
            )
            gain = np.einsum("bi,bi->b", step, here.score)

        # A search has stalled after ten rejected steps, as at a kink. That counts as
        # convergence if little is left to gain.
        rounding = 1e-14 * np.abs(here.value)
        finished, stalled = gain < _TOLERANCE + rounding, step_size[live] < 1e-6
        state.converged[live] = finished | (stalled & (gain < 1e-4))
        going = ~(finished | stalled)
        if pruner:
            going &= holding[live] | ~pruner.abandons(live, here, gain, step)
        if iteration == maxiter or not going.any():
            break

        # Try the `share` of each step that the bounds and the step size allow.
        stretch = np.maximum(step_size[live], 1)
        shares = _feasible_shares(here.y, step * stretch[:, None], bounds, transformed)
        share = shares.min(axis=1) * step_size[live]
        trial = advance(here.y, step * share[:, None], bounds)[going]
        live, gain, share = live[going], gain[going], share[going]
        new = objective(trial, live)
        rise = new.value - state.value[live]
        # Armijo's condition, with its customary constant.
        accepted = rise >= 1e-4 * share * gain - rounding[going]
        state.move(live[accepted], trial, new, accepted)
        state.iterations[live] += 1
        step_size[live] = np.minimum(np.where(accepted, 4, 1 / 4) * step_size[live], 1)
        # A full step rises by half of `gain` on a parabola, but by 1 - 1/e = 0.63 of it
        # on the way to an exponential asymptote, as with a separated coefficient. There
        # Newton's method converges only linearly, so the next step is made longer.
        asymptotic = (share == 1) & (gain < 0.01) & (rise > 0.57 * gain)
        step_size[live[asymptotic]] = 5
    return state
