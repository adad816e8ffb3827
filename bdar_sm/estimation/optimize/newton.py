"""Newton's method for a batch of problems, each in a box with fixed sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.parts import Region


class Evaluation(NamedTuple):
    """Log-likelihoods (b,), scores (b, k) and Hessians (b, k, k)."""

    value: Array
    score: Array
    hessian: Array


# Takes points and the numbers of their problems.
Function = Callable[[Array, Array], Evaluation]

# A search ends when a full step would gain less than this.
_TOLERANCE = 1e-9
# A step covers at most this share of the way to a limit of a copula.
_APPROACH = 0.9
# Held coordinates are freed once a full step of the others would gain less than this.
_RELEASE = 1e-4
# A step changes the log of a scaled coordinate by at most this.
_LOG_STEP = 12
# A regularised step is at most this long.
_RADIUS = 2


@dataclass
class SearchState:
    """Where each of b searches stands: its point y, and the likelihood there."""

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


class Referee(Protocol):
    """Cuts searches short. Its methods take their numbers, states and next steps."""

    def lost(self, runs: Array, here: SearchState, step: Array) -> Array:
        """Flag the searches to leave unfinished."""

    def outclassed(self, runs: Array, here: SearchState, step: Array) -> Array:
        """Flag the searches for which holding any coordinates is of no more use."""


def basis(y: Array, region: Region) -> tuple[Array, Array]:
    """Return directions that keep the sums, (b, k, k), and the columns to leave out.

    In each sum, the coordinate furthest from its bound makes up for the others, so
    that the rest are limited by their boxes alone.
    """
    batch, size = y.shape
    idle = region.lower >= region.upper
    room = np.where(idle, -1.0, y - region.lower)
    directions = np.zeros((batch, size, size))
    directions.reshape(batch, -1)[:, :: size + 1] = 1
    rows = np.arange(batch)
    for group in np.flatnonzero(np.bincount(region.group.ravel() + 1)[1:]):
        inside = region.group == group
        partner = np.where(inside & (region.weight == 1), room, -np.inf).argmax(axis=1)
        directions[rows, partner] -= inside * region.weight
        idle[rows, partner] |= inside[rows, partner]
    return directions, idle


def newton_step(
    y: Array, score: Array, hessian: Array, region: Region, forced: Array | None = None
) -> Array:
    """Return the step to the top of the quadratic model, on the face that y lies on.

    `forced` moves some coordinates by given amounts, and the others follow.
    """
    directions, held = basis(y, region)
    if forced is not None:
        score = score + np.einsum("bij,bj->bi", hessian, forced)
        held |= forced != 0
    slope = np.einsum("bij,bi->bj", directions, score)
    curvature = -(directions.swapaxes(1, 2) @ hessian @ directions)
    low, high = y <= region.lower, y >= region.upper
    held |= (low & (slope <= 0)) | (high & (slope >= 0))
    # Damping by the room ahead keeps a nearly linear coordinate from leaping.
    room = np.maximum(2 * _room(y, slope, region, 2), 1e-3 * _units(y, region))
    damping = np.abs(slope) / room * (forced is None)
    step = _solve(curvature, damping, slope, held)
    while (blocked := ((low & (step < 0)) | (high & (step > 0))) & ~held).any():
        again = blocked.any(axis=1)
        held |= blocked
        step[again] = _solve(
            curvature[again], damping[again], slope[again], held[again]
        )
    step = np.einsum("bij,bj->bi", directions, step)
    return step if forced is None else step + forced


def _regularised_step(y: Array, score: Array, hessian: Array, region: Region) -> Array:
    """Return a step for many coordinates from -1 to 1, such as a factor's loadings.

    Their products make the Hessian indefinite, even where its diagonal is next to 0. So
    it is not scaled, and all coordinates share a damping that fades with the score.
    """
    outward = np.where(score > 0, y >= region.upper, y <= region.lower)
    free = ~outward & (region.lower < region.upper)
    slope = score * free
    values, vectors = np.linalg.eigh(hessian * free[:, :, None] * free[:, None, :])
    matrix = vectors * np.abs(values)[:, None] @ vectors.swapaxes(1, 2)
    damping = np.linalg.norm(slope, axis=1, keepdims=True) / _RADIUS + 1e-9
    damping = damping + np.abs(slope) / (1 - np.sign(slope) * y).clip(1e-9) + ~free
    matrix += damping[:, :, None] * np.eye(y.shape[1])
    step = np.linalg.solve(matrix, slope[:, :, None])[:, :, 0] * free
    # One coordinate that is close to its limit must not hold back all the others.
    cut = step * _shares(y, step, region, list(range(y.shape[1])))
    rises = (cut * slope).sum(axis=1) > 0.1 * (step * slope).sum(axis=1)
    return np.where(rises[:, None], cut, step)


def _scaled(y: Array, region: Region) -> Array:
    """Flag the coordinates that steps multiply."""
    assert region.floor is not None
    return (region.floor > 0) & (y > 0)


def _units(y: Array, region: Region) -> Array | float:
    """Return the step that is sizeable for each coordinate."""
    return 1.0 if region.floor is None else np.where(_scaled(y, region), y, 1)


def _room(y: Array, direction: Array, region: Region, most: float) -> Array:
    """Return the longest step in a direction; a log changes by at `most` that much."""
    room = np.where(direction > 0, region.upper - y, y - region.lower)
    if region.floor is None:
        return room
    with np.errstate(all="ignore"):
        logs = np.log(np.where(direction > 0, region.upper / y, y / region.lower))
        return np.where(_scaled(y, region), y * np.fmin(logs, most), room)


def _solve(curvature: Array, damping: Array, slope: Array, held: Array) -> Array:
    """Solve for the free coordinates, treating negative curvature as positive."""
    size = slope.shape[1]
    diagonal = np.abs(np.einsum("bii->bi", curvature)) + damping
    scale = ~held / np.sqrt(np.maximum(diagonal, 1e-12))
    matrix = curvature * scale[:, :, None] * scale[:, None, :]
    matrix.reshape(len(matrix), -1)[:, :: size + 1] += held + damping * scale**2 + 1e-13
    target = slope * scale
    step, doubtful = np.empty_like(target), np.ones(len(target), dtype=bool)
    if len(target) >= 12 and size <= 30:
        step, doubtful = _eliminate(matrix, target)
    if doubtful.any():
        values, vectors = np.linalg.eigh(matrix[doubtful])
        along = np.einsum("bij,bi->bj", vectors, target[doubtful])
        along /= np.maximum(np.abs(values), 1e-13)
        step[doubtful] = np.einsum("bij,bj->bi", vectors, along)
    return step * scale


def _eliminate(matrix: Array, target: Array) -> tuple[Array, Array]:
    """Solve many small systems at once, and flag those not positive definite."""
    size = target.shape[1]
    system = np.empty((size, size + 1, len(target)))
    system[:, :size], system[:, size] = matrix.transpose(1, 2, 0), target.T
    doubtful = np.zeros(len(target), dtype=bool)
    for i in range(size):
        doubtful |= system[i, i] < 1e-11
        row = system[i, i + 1 :] * (~doubtful / np.maximum(system[i, i], 1e-11))
        system[:, i + 1 :] -= system[:, i, None] * row
        system[i, i + 1 :] = row
    return system[:, size].T.copy(), doubtful


def _shares(y: Array, step: Array, region: Region, transformed: list[int]) -> Array:
    """Return the largest share of each coordinate's step, up to 1, that it can take."""
    room = _room(y, step, region, _LOG_STEP)
    # Near a limit the likelihood can be flat, so a leap there might never return.
    ahead = 1 - np.sign(step[:, transformed]) * y[:, transformed]
    room[:, transformed] = np.minimum(
        room[:, transformed], _APPROACH * np.minimum(ahead, 0.7)
    )
    size = np.abs(step)
    short = (room < size) & (size > 0)
    return np.where(short, room / np.where(short, size, 1), 1).clip(0)


def advance(y: Array, step: Array, region: Region) -> Array:
    """Take a step, and land exactly on any bound that it reaches."""
    moved, slack = y + step, 1e-12 * np.abs(step)
    if region.floor is not None:
        scaled = _scaled(y, region)
        factor = np.exp(np.minimum(step / _units(y, region), _LOG_STEP) * scaled)
        moved = np.where(scaled, y * factor, moved)
        slack = np.where(scaled, 1e-9 * moved, slack)
    moved = np.where((step < 0) & (moved <= region.lower + slack), region.lower, moved)
    moved = np.where((step > 0) & (moved >= region.upper - slack), region.upper, moved)
    return moved if region.floor is None else restore_sums(y, moved, region)


def restore_sums(y: Array, moved: Array, region: Region) -> Array:
    """Rescale the scaled coordinates, so that each group keeps its sum in y."""
    free = _scaled(moved, region) & (moved > region.lower) & (moved < region.upper)
    for group in np.flatnonzero(np.bincount(region.group[free] + 1)[1:]):
        inside = region.group == group
        excess = ((moved - y) * inside).sum(axis=1, keepdims=True)
        total = (moved * (inside & free)).sum(axis=1, keepdims=True)
        moved = moved * (1 - (inside & free) * excess / np.maximum(total, 1e-300))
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
    referee: Referee | None = None,
) -> SearchState:
    """Climb from each row of y to a local maximum.

    `transformed` lists the deltas, whose limits are -1 and 1. The coordinates flagged
    in `held` move only once the others have converged. A start stays where it is if the
    likelihood is 0 there, or if `running` is given and does not flag it.
    """
    batch, size = y.shape
    start = Evaluation(
        np.full(batch, -np.inf), np.zeros(y.shape), np.zeros((batch, size, size))
    )
    live = np.arange(batch) if running is None else np.flatnonzero(running)
    if len(live):
        for whole_batch, found in zip(start, objective(y[live], live), strict=True):
            whole_batch[live] = found
    converged, iterations = np.zeros(batch, dtype=bool), np.zeros(batch, dtype=int)
    state = SearchState(y.copy(), *start, converged, iterations, start.value.copy())
    live = np.flatnonzero(np.isfinite(state.value))
    trust, whole, region = np.ones(batch), region, region[np.arange(batch)]
    next_step = _regularised_step if len(transformed) == size > 2 else newton_step
    holding: Any = np.zeros(batch, dtype=bool)
    if held is not None:
        region.pin(held, y)
        holding = held.any(axis=1)
    for iteration in range(maxiter + 1):
        if not len(live):
            break
        if iteration > 5 and (stuck := trust < 1e-4).any():
            # On a bound a copula's slope may hold for no real distance: stay there.
            resting = (state.y <= region.lower) | (state.y >= region.upper)
            resting &= stuck[:, None] & (region.lower < region.upper)
            region.pin(resting, state.y)
            trust[resting.any(axis=1)] = 1
        here, bounds = state[live], region[live]
        step = next_step(here.y, here.score, here.hessian, bounds)
        gain = np.einsum("bi,bi->b", step, here.score)
        freed = (gain < _RELEASE) | (trust[live] < 1e-4)
        if referee and holding.any():
            freed |= referee.outclassed(live, here, step)
        if (freed := freed & holding[live]).any():
            runs = live[freed]
            holding[runs], trust[runs] = False, 1
            region.lower[runs], region.upper[runs] = (
                whole.lower[runs],
                whole.upper[runs],
            )
            bounds, part = region[live], here[freed]
            step[freed] = newton_step(part.y, part.score, part.hessian, region[runs])
            gain = np.einsum("bi,bi->b", step, here.score)
        noise = 1e-14 * np.abs(here.value)
        finished, stalled = gain < _TOLERANCE + noise, trust[live] < 1e-6
        state.converged[live] = finished | (stalled & (gain < 1e-4))
        going = ~(finished | stalled)
        if referee:
            going &= holding[live] | ~referee.lost(live, here, step)
        if iteration == maxiter or not going.any():
            break
        stretch = np.maximum(trust[live], 1)
        share = _shares(here.y, step * stretch[:, None], bounds, transformed)
        share = share.min(axis=1) * trust[live]
        trial = advance(here.y, step * share[:, None], bounds)[going]
        live, gain, share = live[going], gain[going], share[going]
        new = objective(trial, live)
        rise = new.value - state.value[live]
        better = rise >= 1e-4 * share * gain - noise[going]
        moved = live[better]
        state.y[moved], state.value[moved] = trial[better], new.value[better]
        state.score[moved], state.hessian[moved] = (
            new.score[better],
            new.hessian[better],
        )
        state.iterations[live] += 1
        trust[live] = np.minimum(np.where(better, 4, 1 / 4) * trust[live], 1)
        # A full step gains half of `gain` on a parabola, and more on the way to an
        # asymptote. There Newton's method crawls, so the next step is stretched.
        crawling = (share == 1) & (gain < 0.01) & (rise > 0.57 * gain)
        trust[live[crawling]] = 5
    return state
