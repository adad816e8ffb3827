"""Where the search starts for a series' margin, its reach and its phi."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.local import skipped
from bdar_sm.estimation.likelihood.counting import Frequencies, TransitionCounts
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.restarts import Progress, Restarter, Restarts

# Further starts, as each one's reach and its share of the best phi so far.
_OTHERS = [(1.0, 1.0), (0.5, 0.3), (0.05, 0.3), (0.05, 1.0), (3.0, 1.0)]
# With this many moves for each parameter, a regular maximum is the only one.
_AMPLE = 4
# Further starts under feedback, as each one's slope of the own lag, its reach and its
# share of the first phi. They were chosen on benchmarks/search_tables.py.
_ALONG_OWN_LAG = [
    (-2.5, 0.1, 1.0),
    (-2.5, 0.1, 1.5),
    (-1.0, 0.05, 0.3),
    (0.0, 1.0, 1.0),
    (4.0, 50.0, 0.1),
]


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
    starts = _from_first(progress, layout, [own, keeping], len(_OTHERS))
    for start, (value, share) in zip(starts, _OTHERS, strict=True):
        start[:, reach] = np.minimum(value, draws.upper)
        if not layout.linear[keeping].any():
            start[:, keeping.start] *= share
    held = np.zeros((len(starts), layout.size), dtype=bool)
    held[:, reach] = True
    moves = progress.counts.frequencies[i].moved.sum(axis=1)[progress.samples]
    wanted = ~progress.best.converged | (moves < _AMPLE * (draws.margin.size + 2))
    wanted &= progress.free[:, reach.start]
    return Restarts(starts, held, wanted, np.full(len(wanted), np.inf))


def own_lag_restarts(
    draws: Draws, keeping: slice, layout: Layout, i: int, progress: Progress
) -> Restarts:
    """Return the best points so far, with other pairs of series i's reach and own lag.

    A low reach and a positive own lag both keep draws near the last state, and each can
    undo an excess of the other. So the likelihood has a long ridge, which can hold
    several maxima however many moves there are. These starts spread along it.
    """
    margin, reach = layout.coordinates[draws.margin], layout.coordinates[draws].start
    name = draws.margin.own_lag_parameters(i)[-1]
    lag = margin.start + [p.name for p in draws.margin.parameters].index(name)
    starts = _from_first(progress, layout, [margin, keeping], len(_ALONG_OWN_LAG))
    held = np.zeros((len(starts), layout.size), dtype=bool)
    for start, holds, choice in zip(starts, held, _ALONG_OWN_LAG, strict=True):
        start[:, lag], start[:, reach], share = choice
        if not layout.linear[keeping].any():
            phi = start[:, keeping.start]
            start[:, keeping.start] = np.minimum(share * phi, (1 + phi) / 2)
        # A phi above the first would fall back before the margin has made room for it.
        holds[lag], holds[keeping] = True, share > 1
    wanted = progress.free[:, reach] & progress.free[:, lag]
    return Restarts(starts, held, wanted, np.full(len(wanted), np.inf))


def _from_first(
    progress: Progress, layout: Layout, places: Sequence[slice], count: int
) -> Array:
    """Return copies of the best points, with some parts and the deltas as at first."""
    base = progress.x.copy()
    for place in [*places, *layout.copulas]:
        base[:, place] = progress.first[:, place]
    return np.tile(base, (count, 1, 1))


def restarters(draws: Draws, keeping: slice, layout: Layout, i: int) -> list[Restarter]:
    """Return the sources of further starts that any local moves of series i need."""
    sources = [restarts] if draws.local else []
    if draws.local and i in draws.margin.lagged_series:
        sources.append(own_lag_restarts)
    return [partial(source, draws, keeping, layout, i) for source in sources]
