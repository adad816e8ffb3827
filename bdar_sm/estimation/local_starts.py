"""Where the search starts for a series' margin, its reach and its phi."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.draws import Draws
from bdar_sm.distributions.local import skipped
from bdar_sm.estimation.counts import Frequencies, TransitionCounts
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.restarts import Progress, Restarts

# Further starts, as each one's reach and its share of the best phi so far.
_OTHERS = [(1.0, 1.0), (0.5, 0.3), (0.05, 0.3), (0.05, 1.0), (3.0, 1.0)]
# With this many moves for each parameter, a regular maximum is the only one.
_AMPLE = 4


def series_moments(
    draws: Draws, counts: TransitionCounts, i: int, shrinkage: float
) -> tuple[Array, Array]:
    """Return series i's phi, (b,), and the coordinates of its margin and its reach."""
    margin, frequencies = draws.margin, counts.frequencies[i]
    codes, (phi, drawn) = frequencies.codes, frequencies.dar_moments()
    reach = np.empty((len(phi), 0))
    if draws.local:
        phi, drawn, reach = _local_moments(
            frequencies, *counts.cells.moves_of(i), counts
        )
        reach = np.minimum(reach[:, None], 0.9 if margin.for_counts else np.inf)
    if shrinkage and not margin.parametric:
        codes = np.append(codes, margin.codes)
        drawn = np.hstack([drawn, np.full((len(phi), len(margin.codes)), shrinkage)])
    return phi, np.hstack([margin.start(codes, drawn), reach])


def _local_moments(
    frequencies: Frequencies, last: Array, value: Array, counts: TransitionCounts
) -> tuple[Array, Array, Array]:
    """Estimate roughly phi, how often each code would be drawn from afar, and reach."""
    codes, seen, stayed, moved = frequencies
    skips = skipped(codes[:, None], codes)
    moves = counts.weights * ((last != value) & (value >= 0))[:, None]
    observed = (skipped(last, value) @ moves + 0.3) / (moves.sum(axis=0) + 1)
    shares = seen / seen.sum(axis=1, keepdims=True)
    expected = np.einsum("bi,ij,bj->b", shares, skips, shares) + 0.01
    expected /= np.maximum(1 - (shares**2).sum(axis=1), 0.01)
    # Skips that are geometric with the ratio r have the mean r / (1 - r).
    reach = np.clip(observed / (1 + observed) * (1 + expected) / expected, 0.02, 2)
    # The long-run shares are p itself at a reach of 1, and about its square at 0.
    p = shares ** (0.5 + 0.5 * np.minimum(reach, 1)[:, None])
    p /= p.sum(axis=1, keepdims=True)
    totals = np.array(
        [r ** skips.clip(0, 100) @ z for r, z in zip(reach, p, strict=True)]
    )
    again = np.minimum((shares * p / np.maximum(totals, 1e-300)).sum(axis=1), 0.999)
    pairs = np.maximum((stayed + moved).sum(axis=1), 1)
    phi = (stayed.sum(axis=1) / pairs - again) / (1 - again)
    phi = np.clip(phi, 0.02, 1 - 0.5 / (pairs + 1))
    return phi, p * (pairs * (1 - phi))[:, None], reach


def restarts(
    draws: Draws, keeping: slice, layout: Layout, i: int, progress: Progress
) -> Restarts:
    """Return the best points so far, with other reaches for series i.

    `keeping` is the place of the coordinates that set its phi.
    """
    own, reach = layout.coordinates[draws.margin], layout.coordinates[draws]
    base = progress.x.copy()
    for place in [own, keeping, *layout.copulas]:
        base[:, place] = progress.first[:, place]
    starts = np.tile(base, (len(_OTHERS), 1, 1))
    for start, (value, share) in zip(starts, _OTHERS, strict=True):
        start[:, reach] = np.minimum(value, draws.upper)
        if not layout.linear[keeping].any():
            start[:, keeping.start] *= share
    held = np.zeros((len(starts), layout.size), dtype=bool)
    held[:, reach] = True
    moves = progress.counts.frequencies[i].moved.sum(axis=1)[progress.samples]
    wanted = ~progress.best.converged | (moves < _AMPLE * (draws.margin.size + 2))
    wanted &= progress.free[:, reach.start]
    return Restarts(starts, held, wanted, np.full(len(base), np.inf))
