"""The first start of a search: rough moment estimates for each of b samples.

In a DAR(1) with the margin p, a value repeats the last one with probability
``phi + (1 - phi) * sum(p ** 2)``. So phi is estimated by Cohen's kappa at lag 1::

    phi = (share of repeats - sum(p ** 2)) / (1 - sum(p ** 2))

More lags come from the Yule-Walker equations, which kappa obeys in a DAR(p) (Weiss and
Gob, 2008). A copula starts from a damped correlation, and every slope from 0.

The small constants here keep a start finite and inside its range in any sample. They
affect how the search begins, not the likelihood, and no tuning of them is on record.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.estimation.likelihood.cells import ANY, Moves
from bdar_sm.estimation.likelihood.counting import Frequencies, TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.likelihood.pair_cells import PairParts


def series_moments(
    draws: Draws, counts: TransitionCounts, i: int, shrinkage: float
) -> tuple[Array, Array]:
    """Return series i's phi, (b,), and the coordinates of its margin and its reach."""
    margin, codes = draws.margin, counts.frequencies[i].codes
    if draws.local:
        phi, drawn, reach = _local_moments(counts, i)
        reach = np.minimum(reach[:, None], 0.9 if margin.for_counts else np.inf)
    else:
        phi, drawn = _dar_moments(counts.frequencies[i])
        reach = np.empty((len(phi), 0))
    if shrinkage and not margin.parametric:  # the penalty's pseudo-observations
        codes = np.append(codes, margin.codes)
        drawn = np.hstack([drawn, np.full((len(phi), len(margin.codes)), shrinkage)])
    return phi, np.hstack([margin.start(codes, drawn), reach])


def _repeats_by_chance(seen: Array) -> Array:
    """Return ``sum(p ** 2)`` for (b, codes) counts, held below 1."""
    shares = seen / seen.sum(axis=1, keepdims=True)
    return np.minimum((shares**2).sum(axis=1), 0.999)


def _dar_moments(frequencies: Frequencies) -> tuple[Array, Array]:
    """Estimate a DAR(1)'s phi, (b,), and how often each code was drawn, (b, codes)."""
    _, seen, stayed, moved = frequencies
    transitions = np.maximum((stayed + moved).sum(axis=1, keepdims=True), 1)
    # Every move is a draw. Rows with no known predecessor count in part, and every code
    # that is seen counts a little.
    surely_drawn = moved + 0.3 * (seen - stayed - moved) + 0.1 * (seen > 0)
    chance = _repeats_by_chance(seen)[:, None]
    excess = stayed.sum(axis=1, keepdims=True) / transitions - chance
    phi, drawn = np.maximum(excess / (1 - chance), 0.02), seen
    # Two steps of the EM algorithm split the repeats into kept values and draws.
    for _ in range(2):
        drawn_again = (1 - phi) * drawn / drawn.sum(axis=1, keepdims=True)
        kept = stayed * phi / np.maximum(phi + drawn_again, 1e-300)
        phi = kept.sum(axis=1, keepdims=True) / transitions
        drawn = surely_drawn + stayed - kept
    return np.clip(phi[:, 0], 0.02, 1 - 0.5 / (transitions[:, 0] + 1)), drawn


def _local_moments(counts: TransitionCounts, i: int) -> tuple[Array, Array, Array]:
    """Do the same under local moves, and also estimate series i's reach, (b,).

    The counts are those of draws from the margin, as if the reach were 1.
    """
    codes, seen, stayed, moved = counts.frequencies[i]
    last, value = counts.cells.moves.last[i], counts.cells.moves.value[i]
    # The mean number of states that a move skips: as observed, and at a reach of 1.
    skips = skipped(codes[:, None], codes)
    moves = counts.weights * ((last != value) & (value != ANY))[:, None]
    observed = (skipped(last, value) @ moves + 0.3) / (moves.sum(axis=0) + 1)
    shares = seen / seen.sum(axis=1, keepdims=True)
    expected = np.einsum("bi,ij,bj->b", shares, skips, shares) + 0.01
    expected /= np.maximum(1 - (shares**2).sum(axis=1), 0.01)
    # Skips that are geometric with the ratio r have the mean r / (1 - r). The reach is
    # the quotient of the two ratios.
    reach = np.clip(observed / (1 + observed) * (1 + expected) / expected, 0.02, 2)
    # The long-run shares are the margin p at a reach of 1, and about its square at 0.
    p = shares ** (0.5 + 0.5 * np.minimum(reach, 1)[:, None])
    p /= p.sum(axis=1, keepdims=True)
    # Kappa again, with the probability that a local draw repeats the last state.
    powers = skips.clip(0, 100)
    totals = np.array([r**powers @ pmf for r, pmf in zip(reach, p, strict=True)])
    chance = np.minimum((shares * p / np.maximum(totals, 1e-300)).sum(axis=1), 0.999)
    transitions = np.maximum((stayed + moved).sum(axis=1), 1)
    phi = (stayed.sum(axis=1) / transitions - chance) / (1 - chance)
    phi = np.clip(phi, 0.02, 1 - 0.5 / (transitions + 1))
    return phi, p * (transitions * (1 - phi))[:, None], reach


def pair_moments(
    parts: PairParts, layout: Layout, counts: TransitionCounts, shrinkage: float
) -> Array:
    """Return (b, k) coordinates from each series alone, and from rough correlations."""
    x, place = np.zeros((counts.weights.shape[1], layout.size)), layout.coordinates
    moves, lag_weights, odds_ratios, ranks = counts.cells.moves, [], [], []
    for i, draws in enumerate(parts.draws):
        margin_and_reach = slice(place[draws.margin].start, place[draws].stop)
        phi, x[:, margin_and_reach] = series_moments(draws, counts, i, shrinkage)
        lag_weights.append(_lag_weights(parts, counts, i, phi))
        codes, _, stayed, moved = counts.frequencies[i]
        ranks.append(np.searchsorted(codes, moves.value[i]))
        # The odds of a repeat, over the odds of keeping the state.
        odds = (stayed.sum(axis=1) + 1) / (moved.sum(axis=1) + 1)
        odds_ratios.append(odds * (1 - phi) / phi)

    # The innovations' correlation shows where neither value could be a copy.
    both_drew = counts.weights * (moves.keep.max(axis=0) == 0)[:, None]
    of_draws = 0.7 * _correlation(draw_scores(parts, moves, np.array(ranks)), both_drew)
    # That of the mechanisms shows in the repeats, but draws that repeat the state
    # attenuate it.
    attenuation = np.minimum(np.sqrt(np.prod(odds_ratios, axis=0)), 2.5)
    of_repeats = 0.85 * attenuation * _correlation(moves.keep & 1, counts.weights)
    for coupling, strength in zip(parts.couplings, (of_draws, of_repeats), strict=True):
        if copula := coupling.copula:
            moderate = np.clip(strength, *np.multiply(0.7, copula.signs))
            x[:, place[coupling].start] = copula.transform(moderate)[0]

    series = parts.mechanism.series
    for mechanism in dict.fromkeys(series):
        sharing = [
            lag_weights[i] for i, other in enumerate(series) if other is mechanism
        ]
        phis = slice(place[mechanism.parts[0]].start, place[mechanism.parts[-1]].stop)
        x[:, phis] = mechanism.with_weights(np.mean(sharing, axis=0))
    return x


def draw_scores(parts: PairParts, moves: Moves, values: Array) -> Array:
    """Return (series, cells) scores that rise with each series' draw.

    They are the given `values`, but the signed step for a series with local moves.
    """
    local = np.array([[draws.local] for draws in parts.draws])
    return np.where(local, moves.value - moves.last, values)


def _lag_weights(
    parts: PairParts, counts: TransitionCounts, i: int, phi: Array
) -> Array:
    """Return series i's (b, p) weights of the lags, from the Yule-Walker equations.

    `phi` is the estimate at order 1.
    """
    if (p := parts.mechanism.p) == 1:
        return phi[:, None]
    lags, chance = np.arange(p), _repeats_by_chance(counts.frequencies[i].seen)
    matches = (counts.cells.moves.keep[i] >> lags[:, None] & 1) @ counts.weights
    kappa = ((matches / (counts.weights.sum(axis=0) + 1) - chance) / (1 - chance)).T
    kappa = kappa.clip(0, 0.999)
    toeplitz = np.insert(kappa, 0, 1, axis=1)[:, np.abs(lags - lags[:, None])]
    weights = (np.linalg.pinv(toeplitz) @ kappa[:, :, None])[:, :, 0]
    if parts.draws[i].local:  # such draws repeat the last state more than by chance
        weights[:, 0] -= kappa[:, 0] - phi
    # Every lag gets some weight, and their sum leaves some to the draw.
    weights = weights.clip(np.minimum(0.02, 0.2 * (1 - phi[:, None])) / p)
    most = np.maximum(phi, 0.95)[:, None]
    return weights * np.minimum(most / weights.sum(axis=1, keepdims=True), 1)


def _correlation(scores: Array, weights: Array) -> Array:
    """Return the correlation of (2, cells) scores under (cells, b) counts.

    It is shrunk towards 0 by five pseudo-observations.
    """
    u, v = scores.astype(float)
    n = weights.sum(axis=0)
    means = np.array([u, v, u * u, v * v, u * v]) @ weights / np.maximum(n, 1)
    mean_u, mean_v, mean_uu, mean_vv, mean_uv = means
    variances = (mean_uu - mean_u**2) * (mean_vv - mean_v**2)
    spread = np.sqrt(np.maximum(variances, 1e-12))
    return (mean_uv - mean_u * mean_v) / spread * n / (n + 5)
