"""Further starts for the parameters of one series, alone or in a pair.

A series can repeat its state because it keeps it (a high phi), or because it draws that
state again (a low reach, a strong own lag, or a persistent covariate). Each explanation
can be a local maximum of the likelihood, so the search starts from each.

A `Restarter` is given the search's progress, and returns its starts with flags of the
problems that need them. `benchmarks/search.py` and `benchmarks/search_tables.py` count
how often a fit still ends below the best of 40 random starts. Unless a comment says
otherwise, the values here are checked by those, and no tuning of them is on record.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.draws import Draws
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import LagWeights, Persistence, SeriesMechanism
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.objective import Progress, Restarter, Restarts

# The part that sets a series' probability of repeating a value.
Phi = Persistence | LagWeights

# Starts for local moves: the reach, and phi as a share of its moment estimate.
_REACH_STARTS = [(1.0, 1.0), (0.5, 0.3), (0.05, 0.3), (0.05, 1.0), (3.0, 1.0)]
# They are skipped if the search converged, and has this many moves for each parameter.
_AMPLE_FOR_REACH = 4
# Starts for local moves with feedback: the own lag's slope, the reach, and phi as a
# share of its moment estimate. They were chosen on benchmarks/search_tables.py.
_RIDGE_STARTS = [
    (-2.5, 0.1, 1.0),
    (-2.5, 0.1, 1.5),
    (-1.0, 0.05, 0.3),
    (0.0, 1.0, 1.0),
    (4.0, 50.0, 0.1),
]
# Starts for a regression: phi as a share of its moment estimate, the own lag's slope,
# and the other covariates' slopes. The slopes are in standardised units.
_REGRESSION_STARTS = [
    (0.02, 2, 0),
    (0.6, 2, 0),
    (0.85, 4, 0),
    (1, 0, 0),
    (1, -3, 0),
    (0.9, 1, 3),
    (0.9, 1, -3),
]
# With this many moves for each parameter, a maximum that has converged can have a rival
# only through the own lag. Two starts look for that: a high own lag, and a high phi.
_AMPLE_FOR_REGRESSION = 8
_OWN_LAG_STARTS = [(0.02, 2, 0), (1, -3, 0)]
# A standardised slope of this size suggests that the maximum lies at infinity.
_STEEP = 5


def single_restarters(
    draws: Draws, mechanism: SeriesMechanism, layout: Layout
) -> list[Restarter]:
    """Return all sources of further starts for a model of one series."""
    phi = cast(Phi, mechanism.parts[0])
    found = reach_restarters(draws, phi, layout, 0)
    if layout.coefficients.any() and mechanism.p:
        found += regression_restarters(draws.margin, [phi], layout, 0)
    if mechanism.constant:
        found.append(partial(_other_lag_weights, mechanism))
    return found


def reach_restarters(draws: Draws, phi: Phi, layout: Layout, i: int) -> list[Restarter]:
    """Return the sources of further starts that any local moves of series i need."""
    if not draws.local:
        return []
    sources = [_other_reaches]
    if i in draws.margin.lagged_series:
        sources.append(_along_ridge)
    return [
        partial(source, draws, layout.coordinates[phi], layout, i) for source in sources
    ]


def regression_restarters(
    margin: Margin, phis: Sequence[Phi], layout: Layout, i: int
) -> list[Restarter]:
    """Return the sources of further starts for series i's slopes and its phi."""
    regular = (False, True) if i in margin.lagged_series else (False,)
    return [partial(_other_slopes, margin, phis, layout, i, flag) for flag in regular]


def _reset(
    progress: Progress, layout: Layout, places: Sequence[slice], copies: int
) -> tuple[Array, Array]:
    """Return copies of the best points, with some coordinates as at the first start.

    The deltas are reset too, since the best ones may be so strong that they rule out
    any other start. The results are (copies, b, k) starts, and blank flags for `held`.
    """
    x = progress.x.copy()
    for place in [*places, *layout.copulas]:
        x[:, place] = progress.first[:, place]
    return np.tile(x, (copies, 1, 1)), np.zeros((copies, layout.size), dtype=bool)


def _moves(progress: Progress, i: int) -> Array:
    """Return how often series i changes its state in each problem's sample."""
    return progress.counts.frequencies[i].moved.sum(axis=1)[progress.samples]


def _other_lag_weights(mechanism: SeriesMechanism, progress: Progress) -> Restarts:
    """Start from equal weights, and then with most weight on each source in turn."""
    size = mechanism.size
    weights = np.vstack([np.full(size, 1 / size), 0.7 * np.eye(size) + 0.3 / size])
    starts = np.tile(progress.first, (len(weights), 1, 1))
    starts[:, :, -size:] = weights[:, None]
    # A DAR's likelihood is concave in phi and the products psi_0 * p, so it has one
    # maximum. That of an NDARMA can have several.
    return Restarts(starts, ~progress.best.converged | (mechanism.q > 0))


def _other_reaches(
    draws: Draws, phi: slice, layout: Layout, i: int, progress: Progress
) -> Restarts:
    """Start series i from other reaches; `phi` is the place of its persistence."""
    margin, reach = layout.coordinates[draws.margin], layout.coordinates[draws].start
    starts, held = _reset(progress, layout, [margin, phi], len(_REACH_STARTS))
    for start, (value, share) in zip(starts, _REACH_STARTS, strict=True):
        start[:, reach] = min(value, draws.upper[0])
        if not layout.linear[phi].any():
            start[:, phi.start] *= share
    held[:, reach] = True
    # The parameters are those of the margin, the reach and phi.
    few = _moves(progress, i) < _AMPLE_FOR_REACH * (draws.margin.size + 2)
    wanted = (~progress.best.converged | few) & progress.free[:, reach]
    return Restarts(starts, wanted, held)


def _along_ridge(
    draws: Draws, phi: slice, layout: Layout, i: int, progress: Progress
) -> Restarts:
    """Start series i from other pairs of its reach and its own lag's slope.

    A low reach and a positive own lag both keep draws near the last state, and each can
    undo an excess of the other. So the likelihood has a long ridge, which can hold
    several maxima however many moves there are. These starts spread along it.
    """
    margin, reach = layout.coordinates[draws.margin], layout.coordinates[draws].start
    names = [parameter.name for parameter in draws.margin.parameters]
    lag = margin.start + names.index(draws.margin.own_lag_parameters(i)[-1])
    starts, held = _reset(progress, layout, [margin, phi], len(_RIDGE_STARTS))
    for start, holds, values in zip(starts, held, _RIDGE_STARTS, strict=True):
        start[:, lag], start[:, reach], share = values
        if not layout.linear[phi].any():
            first = start[:, phi.start]
            start[:, phi.start] = np.minimum(share * first, (1 + first) / 2)
        # A phi above the first would fall back before the margin has made room for it.
        holds[lag], holds[phi] = True, share > 1
    return Restarts(starts, progress.free[:, reach] & progress.free[:, lag], held)


def _other_slopes(
    margin: Margin,
    phis: Sequence[Phi],
    layout: Layout,
    i: int,
    regular: bool,
    progress: Progress,
) -> Restarts:
    """Start series i from other ways to share its repeats between phi and the slopes.

    If `regular`, these are the two starts for the problems whose best point raises no
    doubt. Otherwise they are all the starts, for the other problems.
    """
    phi = phis[i]
    margin_place, phi_place = layout.coordinates[margin], layout.coordinates[phi]
    moment = phi.phi_at_centre(progress.first[:, phi_place]).clip(1e-6, 1 - 1e-6)
    is_own_lag = np.array([c.lag_of == i for c in margin.covariates], dtype=bool)
    is_slope = [bool(parameter.covariate) for parameter in margin.parameters]
    slopes = margin_place.start + np.flatnonzero(is_slope)

    # Starts that differ only in slopes which this margin lacks are the same start.
    distinct = dict.fromkeys(
        (share, own_lag if is_own_lag.any() else 0, 0 if is_own_lag.all() else others)
        for share, own_lag, others in (
            _OWN_LAG_STARTS if regular else _REGRESSION_STARTS
        )
    )
    choices = [
        (phi.start(share * moment), own_lag, others)
        for share, own_lag, others in distinct
    ]
    if not phi.constant:
        choices += [(gamma, 2, 0) for gamma in _varying_phis(phis, i, progress)]
    starts, held = _reset(progress, layout, [margin_place], len(choices))
    for start, (persistence, own_lag, others) in zip(starts, choices, strict=True):
        start[:, phi_place] = persistence
        start[:, slopes] = np.where(is_own_lag, own_lag, others)
    held[:, phi_place] = True

    steep = (np.abs(progress.x[:, slopes]) > _STEEP).any(axis=1)
    doubtful = ~progress.best.converged | steep | (not phi.constant)
    if is_own_lag.any() or not layout.copulas:
        doubtful |= _moves(progress, i) < _AMPLE_FOR_REGRESSION * (
            margin.size + phi.size
        )
    # With phi held at 0, the margin is a plain regression and has no such rival.
    has_phi = progress.free[:, phi_place].any(axis=1)
    has_phi |= progress.x[:, phi_place.start] != 0
    return Restarts(starts, (~doubtful if regular else doubtful) & has_phi, held)


def _varying_phis(phis: Sequence[Phi], i: int, progress: Progress) -> Iterator[Array]:
    """Yield (b, k) coefficients at which series i's phi rises or falls in a covariate.

    If a series never moves beyond some value of a covariate, the supremum may have phi
    at 1 there and at 0 elsewhere, as under separation in a logit. So each covariate and
    sign gives a steep step just beyond the last move, and a gentle ramp centred on it.
    """
    phi, cells = cast(Persistence, phis[i]), progress.counts.cells
    sharing = [j for j, other in enumerate(phis) if other is phi]
    present = progress.counts.weights[:, progress.samples] > 0
    moved = present & (cells.moves.keep[sharing] == 0).any(axis=0)[:, None]
    columns = phi.columns(cells.covariates.persistence)[1:, cells.context]
    for j, column in enumerate(columns, start=1):
        for sign in (1, -1):
            values = sign * column[:, None]
            last = np.where(moved, values, values.min()).max(axis=0)
            beyond = np.where(present & (values > last), values, np.inf).min(axis=0)
            width = np.clip(beyond - last, 1e-4, 1)
            # The step's logit is -4 at the last move, and 4 one `width` further.
            step, ramp = np.zeros((2, len(last), phi.size))
            step[:, 0], step[:, j] = -8 * (last / width + 0.5), 8 * sign / width
            ramp[:, 0], ramp[:, j] = -3 * last, 3 * sign
            yield from (step, ramp)
