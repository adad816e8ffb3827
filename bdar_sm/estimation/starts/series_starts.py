"""Further starts for one series of a model with feedback or covariates.

A series can stay in a state because it keeps it, or because its margin draws it again.
Each account of the stays can have a maximum of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.distributions.mechanism import LagWeights, Persistence
from bdar_sm.estimation.likelihood.layout import Layout
from bdar_sm.estimation.optimize.restarts import Progress, Restarter, Restarts

# Each start's phi as a share of the moment estimate, and its slopes of the series' own
# lag and of the other covariates, in their standardised units.
_ACCOUNTS = [
    (0.02, 2, 0),
    (0.6, 2, 0),
    (0.85, 4, 0),
    (1, 0, 0),
    (1, -3, 0),
    (0.9, 1, 3),
    (0.9, 1, -3),
]
# With this many moves for each parameter, only a series' own lag still gives a regular
# maximum a rival. Two of the starts find that: a high phi, or a high own lag.
_AMPLE = 8
_OPPOSITE_ACCOUNTS = [(0.02, 2, 0), (1, -3, 0)]
# A standardised slope of this size suggests that the maximum lies at infinity.
_STEEP = 5


def restarters(
    margin: Margin, phis: Sequence[Persistence | LagWeights], layout: Layout, i: int
) -> list[Restarter]:
    """Return the sources of further starts for series i.

    `phis` holds the part that sets each series' chance of keeping a value.
    """
    kinds = [False, True] if i in margin.lagged_series else [False]
    return [partial(_restarts, margin, phis, layout, i, regular) for regular in kinds]


def _restarts(
    margin: Margin,
    phis: Sequence[Persistence | LagWeights],
    layout: Layout,
    i: int,
    regular: bool,
    progress: Progress,
) -> Restarts:
    """Return the best points so far, with other starts for series i.

    They are for the problems whose maximum is `regular`, or else for the others.
    """
    phi = phis[i]
    own, keeping = layout.coordinates[margin], layout.coordinates[phi]
    base = progress.x.copy()
    # The best deltas may be so strong that they rule out any other start.
    for place in [own, keeping, *layout.copulas]:
        base[:, place] = progress.first[:, place]
    moment = phi.phi_at_centre(base[:, keeping]).clip(1e-6, 1 - 1e-6)
    is_own = np.array([c.lag_of == i for c in margin.covariates], dtype=bool)
    slopes = own.start + np.flatnonzero([bool(p.covariate) for p in margin.parameters])

    def start(values: Array, own_lag: float, others: float) -> Array:
        x = base.copy()
        x[:, keeping], x[:, slopes] = values, np.where(is_own, own_lag, others)
        return x

    accounts = dict.fromkeys(
        (share, lag if is_own.any() else 0, 0 if is_own.all() else others)
        for share, lag, others in (_OPPOSITE_ACCOUNTS if regular else _ACCOUNTS)
    )
    starts = [start(phi.start(share * moment), *rest) for share, *rest in accounts]
    starts += [
        start(gamma, own_lag, 0)
        for gamma, own_lag in _varying_phis(phis, i, progress, phi.start(moment))
    ]
    held = np.zeros((len(starts), layout.size), dtype=bool)
    held[:, keeping] = True

    moves = progress.counts.frequencies[i].moved.sum(axis=1)[progress.samples]
    few = moves < _AMPLE * (margin.size + phi.size)
    steep = (np.abs(progress.x[:, slopes]) > _STEEP).any(axis=1)
    wanted = ~progress.best.converged | steep
    if not phi.constant:
        wanted[:] = True
    elif is_own.any() or not layout.copulas:
        wanted |= few
    if regular:
        wanted = ~wanted
    # Without a phi to share the stays with, the margin is a plain regression.
    wanted &= progress.free[:, keeping].any(axis=1) | (
        progress.x[:, keeping.start] != 0
    )
    return Restarts(np.array(starts), held, wanted, np.full(len(base), np.inf))


def _varying_phis(
    phis: Sequence[Any], i: int, progress: Progress, constant: Array
) -> Iterator[tuple[Array, float]]:
    """Yield coordinates at which phi rises or falls with a covariate, and own lags.

    Among them is a step: where a series never moves beyond some value of the covariate,
    phi may be 1 there and 0 elsewhere.
    """
    phi, cells = phis[i], progress.counts.cells
    if phi.constant:
        return
    sharing = [j for j, part in enumerate(phis) if part is phi]
    present = progress.counts.weights[:, progress.samples] > 0
    moved = present & ~cells.kept(sharing)[:, None]
    columns = phi.columns(cells.contexts.covariates.persistence)[
        1:, cells.contexts.place
    ]
    for j, column in enumerate(columns, start=1):
        for sign in (1, -1):
            values = sign * column[:, None]
            last = np.where(moved, values, values.min()).max(axis=0)
            beyond = np.where(present & (values > last), values, np.inf).min(axis=0)
            gap = np.clip(beyond - last, 1e-4, 1)
            step, ramp = np.zeros_like(constant), np.zeros_like(constant)
            step[:, 0], step[:, j] = -8 * (last / gap + 0.5), 8 * sign / gap
            ramp[:, 0], ramp[:, j] = -3 * last, 3 * sign
            yield from [(step, 2), (ramp, 2)]
