"""Where the search for a bivariate model's maximum starts, and when it may stop."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.likelihood.pair_cells import PairCells, PairParts
from bdar_sm.estimation.optimize.newton import SearchState
from bdar_sm.estimation.optimize.restarts import Progress, Restarts
from bdar_sm.estimation.starts.local_starts import series_moments

# Further starts, as search coordinates of the innovations' and the mechanisms' copula.
_STRENGTHS = np.array(
    [(-0.7, 0), (0.7, 0), (0.998, 0), (0, 0.85), (0.97, 0.85)]
    + [(t, -0.8) for t in (-0.97, 0, 0.9)]
)
# In a sample this long, a sharp maximum near the moment estimates is the highest.
LONG = 5000


def moments(
    parts: PairParts, layout: Layout, counts: TransitionCounts, shrinkage: float
) -> Array:
    """Return coordinates from each series alone and from their rough correlations."""
    x = np.zeros((counts.weights.shape[1], layout.size))
    phis, odds = [], []
    for i, draws in enumerate(parts.draws):
        place = slice(
            layout.coordinates[draws.margin].start, layout.coordinates[draws].stop
        )
        phi, x[:, place] = series_moments(draws, counts, i, shrinkage)
        phis.append(phi)
        _, _, stayed, moved = counts.frequencies[i]
        odds.append(
            (stayed.sum(axis=1) + 1) / (moved.sum(axis=1) + 1) * (1 - phi) / phi
        )
    assert isinstance(counts.cells, PairCells)
    codes, keep = counts.cells.moves.value, counts.cells.moves.lags & 1 > 0
    ranks = np.array(
        [
            np.searchsorted(f.codes, values)
            for f, values in zip(counts.frequencies, codes, strict=True)
        ]
    )
    ranks = _directions(parts, counts.cells, ranks)
    # Draws that repeat the state hide some of the mechanisms' dependence.
    hidden = np.minimum(np.sqrt(np.prod(odds, axis=0)), 2.5)
    for coupling, scores, weights, factor in [
        (
            parts.innovation,
            ranks,
            counts.weights * (counts.cells.moves.lags.max(axis=0) == 0)[:, None],
            0.7,
        ),
        (parts.mechanism.coupling, keep, counts.weights, 0.85 * hidden),
    ]:
        if coupling.copula:
            t = np.clip(
                factor * _correlation(scores, weights),
                *np.multiply(0.7, coupling.copula.signs),
            )
            x[:, layout.coordinates[coupling].start] = coupling.copula.transform(t)[0]
    series = parts.mechanism.series
    lags = [_lag_weights(parts, counts, i, phi) for i, phi in enumerate(phis)]
    for own in dict.fromkeys(series):
        sharing = [w for w, z in zip(lags, series, strict=True) if z is own]
        first, last = (layout.coordinates[own.parts[i]] for i in (0, -1))
        x[:, first.start : last.stop] = own.with_weights(np.mean(sharing, axis=0))
    return x


def _lag_weights(
    parts: PairParts, counts: TransitionCounts, i: int, phi: Array
) -> Array:
    """Return series i's (b, p) weights, from Yule and Walker's equations for kappa.

    `phi` is the estimate at order 1.
    """
    if (p := parts.mechanism.p) == 1:
        return phi[:, None]
    assert isinstance(counts.cells, PairCells)
    lags, seen = np.arange(p), counts.frequencies[i].seen
    chance = ((seen / seen.sum(axis=1, keepdims=True)) ** 2).sum(axis=1).clip(0, 0.999)
    matches = (counts.cells.moves.lags[i] >> lags[:, None] & 1) @ counts.weights
    kappa = ((matches / (counts.weights.sum(axis=0) + 1) - chance) / (1 - chance)).T
    kappa = kappa.clip(0, 0.999)
    toeplitz = np.insert(kappa, 0, 1, axis=1)[:, np.abs(lags - lags[:, None])]
    weights = (np.linalg.pinv(toeplitz) @ kappa[:, :, None])[:, :, 0]
    if parts.draws[i].local:  # whose draws repeat the last state more than by chance
        weights[:, 0] -= kappa[:, 0] - phi
    weights = weights.clip(np.minimum(0.02, 0.2 * (1 - phi[:, None])) / p)
    most = np.maximum(phi, 0.95)[:, None]
    return weights * np.minimum(most / weights.sum(axis=1, keepdims=True), 1)


def _directions(parts: PairParts, cells: PairCells, values: Array) -> Array:
    """Return scores that rise with each series' draw: for local ones, the step."""
    local = np.array([[draws.local] for draws in parts.draws])
    return np.where(local, cells.moves.value - cells.contexts.last, values)


def _correlation(scores: Array, weights: Array) -> Array:
    """Return the weighted correlation of two scores, shrunk in small samples."""
    a, b = scores.astype(float)
    n = weights.sum(axis=0)
    ma, mb, aa, bb, ab = (
        np.array([a, b, a * a, b * b, a * b]) @ weights / np.maximum(n, 1)
    )
    spread = np.sqrt(np.maximum((aa - ma * ma) * (bb - mb * mb), 1e-12))
    return (ab - ma * mb) / spread * n / (n + 5)


def from_moments(parts: PairParts, layout: Layout, progress: Progress) -> Restarts:
    """Return the first starts with other strengths of the copulas."""
    best = progress.best
    with np.errstate(invalid="ignore"):
        climb = np.nan_to_num(best.value - best.start_value, nan=np.inf)
    allowance = _allowance(best) + np.maximum(climb - 8, 6)
    starts, held = _with_strengths(parts, layout, progress.first, _STRENGTHS)
    # Where the model does not suit, the moments are far off and no start can be judged.
    unsuited = (climb > 30) & ~layout.coefficients.any()
    return Restarts(
        starts, held, _in_doubt(parts, layout, progress), allowance, unsuited
    )


def from_best(
    parts: PairParts, layout: Layout, patient: bool, progress: Progress
) -> Restarts:
    """Return the best points with other strengths of the copulas.

    This suits a regression, whose first start has no slopes and so has far to go. A
    `patient` search follows every start, however far behind it begins.
    """
    best = progress.best
    base = np.where(np.isfinite(best.value)[:, None], progress.x, progress.first)
    starts, held = _with_strengths(
        parts, layout, base, np.vstack([_STRENGTHS, (-0.93, 0)])
    )
    allowance = np.where(patient, np.inf, _allowance(best))
    return Restarts(starts, held, _in_doubt(parts, layout, progress), allowance)


def _allowance(best: SearchState) -> Array:
    """Return how much other deltas may cost at first, on the way to a maximum."""
    return 4 + 0.02 * np.abs(best.value)


def _in_doubt(parts: PairParts, layout: Layout, progress: Progress) -> Array:
    return ~(progress.best.converged & _is_global(parts, layout, progress))


def _with_strengths(
    parts: PairParts, layout: Layout, first: Array, strengths: Array
) -> tuple[Array, Array]:
    """Return copies of some starts with other deltas, and the coordinates to hold.

    Those with independent innovations or a common mechanism climb within that
    smaller variant first.
    """
    signs = np.array([c.copula.signs if c.copula else (0, 0) for c in parts.couplings])
    strengths = np.unique(strengths.clip(*signs.T), axis=0)
    starts = np.tile(first, (len(strengths), 1, 1))
    for coupling, t in zip(parts.couplings, strengths.T, strict=True):
        if coupling.copula:
            place = layout.coordinates[coupling].start
            starts[:, :, place] = coupling.copula.transform(t)[0][:, None]
    held = np.zeros((len(starts) + 1, layout.size), dtype=bool)
    held[:-1, layout.coordinates[parts.innovation]] = strengths[:, :1] == 0
    coupling = parts.mechanism.coupling
    if not coupling.copula:
        return starts, held[:-1]
    common, place = first.copy(), layout.coordinates[coupling].start
    phis = [layout.coordinates[part] for part in parts.mechanism.persistence]
    for phi in phis:
        common[:, phi] = np.mean([first[:, other] for other in phis], axis=0)
        held[-1, phi] = True
    common[:, place] = coupling.copula.transform(np.array(0.9999))[0]
    held[-1, place] = True
    return np.concatenate([starts, common[None]]), held


def _is_global(parts: PairParts, layout: Layout, progress: Progress) -> Array:
    """Rule out the cases in which the deltas tend to have several maxima."""
    counts, samples, state = progress.counts, progress.samples, progress.best
    if not layout.copulas:
        return np.ones(len(samples), dtype=bool)
    assert isinstance(counts.cells, PairCells)
    values, keep = counts.cells.moves.value, counts.cells.moves.keep
    both = ~np.logical_or.reduce(keep)
    moves = counts.weights[both][:, samples]
    # The sample is short, or the series seldom move together. Local moves that cross
    # can still be perfectly dependent, so it takes more of them to rule that out.
    local = any(draws.local for draws in parts.draws)
    sure = counts.lengths[samples] >= 80
    # With many lags few moves are surely draws, but in a long sample the others tell.
    ample = (counts.lengths[samples] >= LONG) & (parts.mechanism.p > 1)
    sure &= ample | (moves.sum(axis=0) >= (30 if local else 12))
    # A probability or a phi of 0 can hide a delta.
    for part in parts.margins:
        sure &= (state.y[:, layout.coordinates[part]] != 0).all(axis=1)
    for part in parts.mechanism.persistence:
        sure &= state.y[:, layout.coordinates[part].start] != 0
    # Moment estimates far from the maximum suggest that the model does not suit.
    if not (local or counts.cells.contexts.covariates.varying) and counts.chain is None:
        sure &= state.value < state.start_value + 10 + counts.lengths[samples] / 250
    if parts.innovation.copula:
        sure &= _sharp(state, layout.coordinates[parts.innovation].start)
        # If no two joint moves cross, perfect dependence may be a second maximum.
        first, second = _directions(parts, counts.cells, values)[:, both]
        for sign in (1, -1):
            sure &= ample | _some_cross(first, sign * second, moves > 0)
    if parts.mechanism.coupling.copula:
        i = layout.coordinates[parts.mechanism.coupling].start
        t = state.y[:, i]
        # At order 1 the likelihood is concave in the mechanism's table, so a slope that
        # still points at the limit leaves nothing to find further back.
        onward = (state.score[:, i] * t > 0) | (t % 1 == 0)
        sure &= _sharp(state, i) | (onward & (parts.mechanism.p == 1))
    return sure


def _sharp(state: SearchState, i: int) -> Array:
    """Say whether a delta is clear of the flat stretch before its limit."""
    return -state.hessian[:, i, i] * (1 - np.abs(state.y[:, i])) ** 2 > 0.5


def _some_cross(first: Array, second: Array, present: Array) -> Array:
    """Say for each sample if a pair is higher in `first` but lower in `second`."""
    order = np.lexsort([second, first])
    values = np.where(present[order], second[order, None], np.nan)
    return np.logical_or.reduce(values < np.fmax.accumulate(values, axis=0))
