"""Further starts for the copulas of a pair, and when a search may do without them.

The likelihood can have several maxima in the two deltas, above all in a short sample in
which the series seldom move together. A *strength* is a delta on the scale of the
search, from -1 to 1, where 0 is independence.

`benchmarks/search.py` counts how often a fit still ends below the best of 40 random
starts, on simulated and on real pairs. The starts and thresholds here are rules of
thumb that it checks; no tuning of them is on record.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.likelihood.pair_cells import PairParts
from bdar_sm.estimation.optimize.newton import SearchState
from bdar_sm.estimation.optimize.objective import Progress, Restarter, Restarts
from bdar_sm.estimation.starts.moments import draw_scores
from bdar_sm.estimation.starts.series_starts import (
    reach_restarters,
    regression_restarters,
)

# Further starts, as the strengths of the innovations' and of the mechanisms' copula.
_STRENGTHS = np.array(
    [(-0.7, 0), (0.7, 0), (0.998, 0), (0, 0.85), (0.97, 0.85)]
    + [(strength, -0.8) for strength in (-0.97, 0, 0.9)]
)
# In a sample this long, a sharp maximum near the moment estimates is taken to be the
# highest. One with fewer rows than _SHORT always gets further starts.
LONG, _SHORT = 5000, 80
# So does one in which both series surely drew fewer times than this. Local moves that
# are discordant can still be perfectly dependent, so it takes more to rule that out.
_JOINT_MOVES, _JOINT_LOCAL_MOVES = 12, 30


def pair_restarters(
    parts: PairParts, layout: Layout, feedback: bool
) -> list[Restarter]:
    """Return all sources of further starts for a pair: each series, then the deltas."""
    phis, regression = parts.mechanism.persistence, layout.coefficients.any()
    found: list[Restarter] = []
    for i, draws in enumerate(parts.draws):
        found += reach_restarters(draws, phis[i], layout, i)
    if not (found or regression):
        return [partial(_from_moments, parts, layout)]
    if regression:
        for i, draws in enumerate(parts.draws):
            found += regression_restarters(draws.margin, phis, layout, i)
    if layout.copulas:
        # These two options have the most maxima.
        patient = feedback or not all(phi.constant for phi in phis)
        found.append(partial(_from_best, parts, layout, patient))
        if patient:
            found.append(partial(_from_moments, parts, layout))
    return found


def _from_moments(parts: PairParts, layout: Layout, progress: Progress) -> Restarts:
    """Return the first starts with other strengths of the copulas."""
    best = progress.best
    # These starts share the errors of the moment estimates. So they may begin as far
    # behind as the first search had to climb.
    with np.errstate(invalid="ignore"):
        climb = np.nan_to_num(best.value - best.start_value, nan=np.inf)
    allowance = _allowance(best) + np.maximum(climb - 8, 6)
    starts, held = _with_strengths(parts, layout, progress.first, _STRENGTHS)
    # If the model fits badly, the moments are far off, and a start's early values say
    # nothing about its end. Then none is given up early.
    fits_badly = (climb > 30) & ~layout.coefficients.any()
    wanted = ~_surely_global(parts, layout, progress)
    return Restarts(starts, wanted, held, allowance, fits_badly)


def _from_best(
    parts: PairParts, layout: Layout, patient: bool, progress: Progress
) -> Restarts:
    """Return the best points so far with other strengths of the copulas.

    This suits a regression, whose first start has no slopes and so has far to go. A
    `patient` search follows every start, however far behind it begins.
    """
    best, strengths = progress.best, np.vstack([_STRENGTHS, (-0.93, 0)])
    x = np.where(np.isfinite(best.value)[:, None], progress.x, progress.first)
    starts, held = _with_strengths(parts, layout, x, strengths)
    allowance = np.where(patient, np.inf, _allowance(best))
    return Restarts(starts, ~_surely_global(parts, layout, progress), held, allowance)


def _allowance(best: SearchState) -> Array:
    """Return how much log-likelihood other deltas may cost at their start."""
    return 4 + 0.02 * np.abs(best.value)


def _with_strengths(
    parts: PairParts, layout: Layout, x: Array, strengths: Array
) -> tuple[Array, Array]:
    """Return copies of (b, k) points with other deltas, and the coordinates to hold.

    A start with independent innovations holds that delta at first, and so climbs within
    a smaller variant. A last start does the same with one common mechanism.
    """
    place, mechanism = layout.coordinates, parts.mechanism.coupling
    signs = [each.copula.signs if each.copula else (0, 0) for each in parts.couplings]
    strengths = np.unique(strengths.clip(*np.transpose(signs)), axis=0)
    starts = np.tile(x, (len(strengths), 1, 1))
    for coupling, strength in zip(parts.couplings, strengths.T, strict=True):
        if coupling.copula:
            delta = coupling.copula.transform(strength)[0]
            starts[:, :, place[coupling].start] = delta[:, None]
    held = np.zeros((len(starts), layout.size), dtype=bool)
    held[:, place[parts.innovation]] = strengths[:, :1] == 0
    if not mechanism.copula:
        return starts, held
    # Equal phis under almost perfect dependence are one common mechanism.
    common, held_common = x.copy(), np.zeros(layout.size, dtype=bool)
    phis = [place[part] for part in parts.mechanism.persistence]
    for phi in phis:
        common[:, phi] = np.mean([x[:, i] for i in phis], axis=0)
        held_common[phi] = True
    common[:, place[mechanism]] = mechanism.copula.transform(np.array(0.9999))[0]
    held_common[place[mechanism]] = True
    return np.concatenate([starts, common[None]]), np.vstack([held, held_common])


def _surely_global(parts: PairParts, layout: Layout, progress: Progress) -> Array:
    """Flag the searches that converged, and show no sign of a second maximum."""
    counts, samples, best = progress.counts, progress.samples, progress.best
    if not layout.copulas:
        return best.converged
    moves, lengths = counts.cells.moves, counts.lengths[samples]
    both_drew = (moves.keep == 0).all(axis=0)
    joint_moves = counts.weights[both_drew][:, samples]
    local = any(draws.local for draws in parts.draws)
    # With several lags few values are surely draws, but in a long sample the others
    # are informative enough.
    ample = (lengths >= LONG) & (parts.mechanism.p > 1)
    enough = joint_moves.sum(axis=0) >= (_JOINT_LOCAL_MOVES if local else _JOINT_MOVES)
    sure = best.converged & (lengths >= _SHORT) & (ample | enough)
    # A probability or a phi of 0 can leave a delta without effect.
    for draws, phi in zip(parts.draws, parts.mechanism.persistence, strict=True):
        sure &= (best.y[:, layout.coordinates[draws.margin]] != 0).all(axis=1)
        sure &= best.y[:, layout.coordinates[phi].start] != 0
    # Moment estimates far from the maximum suggest that the model fits badly.
    if not (local or counts.cells.covariates.varying) and counts.chain is None:
        sure &= best.value < best.start_value + 10 + lengths / 250
    if parts.innovation.copula:
        sure &= _sharp(best, layout.coordinates[parts.innovation].start)
        # Unless the joint moves have both a discordant and a concordant pair, perfect
        # dependence may be a second maximum.
        first, second = draw_scores(parts, moves, moves.value)[:, both_drew]
        for sign in (1, -1):
            sure &= ample | _has_discordant_pair(first, sign * second, joint_moves > 0)
    if parts.mechanism.coupling.copula:
        delta = layout.coordinates[parts.mechanism.coupling].start
        strength = best.y[:, delta]
        # At order 1 the likelihood is concave in the mechanisms' joint probabilities.
        # So there is no maximum further back from a strength of -1, 0 or 1, or from one
        # whose score still points at the limit.
        outward = (best.score[:, delta] * strength > 0) | (strength % 1 == 0)
        sure &= _sharp(best, delta) | (outward & (parts.mechanism.p == 1))
    return sure


def _sharp(state: SearchState, i: int) -> Array:
    """Say whether strength i is clear of the flat stretch before its limit.

    It is if its distance from the limit is over 0.7 conditional standard errors.
    """
    return -state.hessian[:, i, i] * (1 - np.abs(state.y[:, i])) ** 2 > 0.5


def _has_discordant_pair(first: Array, second: Array, present: Array) -> Array:
    """Say for each sample if one cell exceeds another in `first`, but not in `second`.

    The scores have shape (cells,), and the flags of the `present` cells (cells, b).
    Ties are not discordant.
    """
    order = np.lexsort([second, first])
    values = np.where(present[order], second[order, None], np.nan)
    return np.logical_or.reduce(values < np.fmax.accumulate(values, axis=0))
