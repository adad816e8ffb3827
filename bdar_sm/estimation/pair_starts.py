"""Where the search for a bivariate model's maximum starts, and when it may stop."""

from __future__ import annotations

import numpy as np

from bdar_sm.distributions.coupling import Dependent
from bdar_sm.distributions.derivatives import Array
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.newton import Climb
from bdar_sm.estimation.pair_cells import PairCells, PairParts
from bdar_sm.estimation.tally import Tally

# Further starts, as search coordinates of the innovations' and the mechanisms' copula.
_STRENGTHS = np.array(
    [
        [-0.97, -0.8],
        [-0.7, 0],
        [0, -0.8],
        [0, 0.85],
        [0.7, 0],
        [0.9, -0.8],
        [0.97, 0.85],
    ]
)


def moments(parts: PairParts, layout: Layout, tally: Tally) -> Array:
    """Return coordinates from each series alone and from their rough correlations."""
    y = np.zeros((tally.weights.shape[1], layout.size))
    phis = []
    for margin, frequencies in zip(parts.margins, tally.frequencies, strict=True):
        phi, draws = frequencies.dar_moments()
        y[:, layout.coordinates[margin]] = margin.start(frequencies.codes, draws)
        phis.append(phi)
    if parts.persistence[0] is parts.persistence[1]:
        phis = [(phis[0] + phis[1]) / 2] * 2
    for part, phi in zip(parts.persistence, phis, strict=True):
        y[:, layout.coordinates[part]] = part.start(phi)
    assert isinstance(tally.cells, PairCells)
    value, keep, _ = tally.cells.moves
    for coupling, scores, weights in [
        (parts.innovation, value, tally.weights * ~keep.any(axis=0)[:, None]),
        (parts.mechanism, keep, tally.weights),
    ]:
        if isinstance(coupling, Dependent):
            t = np.clip(_correlation(scores, weights), *_reach(coupling, 0.7))
            y[:, layout.coordinates[coupling]] = t[:, None]
    return layout.warp(y)[0]


def _correlation(scores: Array, weights: Array) -> Array:
    """Return the weighted correlation of two scores, shrunk in small samples."""
    a, b = scores.astype(float)
    n = weights.sum(axis=0)
    ma, mb, aa, bb, ab = (
        np.array([a, b, a * a, b * b, a * b]) @ weights / np.maximum(n, 1)
    )
    spread = np.sqrt(np.maximum((aa - ma * ma) * (bb - mb * mb), 1e-12))
    return 0.85 * (ab - ma * mb) / spread * n / (n + 5)


def _reach(coupling: Dependent, t: float) -> tuple[float, float]:
    """Return -t and t, each replaced by 0 if the family has no such dependence."""
    copula = coupling.copula
    return -t * (copula.bounds[0] < copula.independence), t * (
        copula.bounds[1] > copula.independence
    )


def restarts(parts: PairParts, layout: Layout, first: Array) -> Array:
    """Return copies of the first starts, with other strengths of both copulas."""
    couplings = [parts.innovation, parts.mechanism]
    reach = np.array(
        [_reach(c, 1) if isinstance(c, Dependent) else (0, 0) for c in couplings]
    )
    strengths = np.unique(_STRENGTHS.clip(*reach.T), axis=0)
    starts = np.tile(first, (len(strengths), 1, 1))
    for coupling, t in zip(couplings, strengths.T, strict=True):
        if isinstance(coupling, Dependent):
            starts[:, :, layout.coordinates[coupling]] = coupling.copula._warp(t)[0][
                :, None, None
            ]
    return starts


def settled(
    parts: PairParts, layout: Layout, tally: Tally, members: Array, climb: Climb
) -> Array:
    """Rule out the cases in which the likelihood tends to have several maxima.

    They are: few periods in which both series move, a delta on the flat stretch
    before its limit, and a phi of 0, which hides the mechanism's delta.
    """
    sure = np.ones(len(members), dtype=bool)
    if not layout.copulas:
        return sure
    assert isinstance(tally.cells, PairCells)
    sure &= (~tally.cells.moves.keep.any(axis=0) @ tally.weights)[members] >= 12
    for coupling in (parts.innovation, parts.mechanism):
        if isinstance(coupling, Dependent):
            i = layout.coordinates[coupling].start
            t = climb.y[:, i]
            sharp = -climb.hessian[:, i, i] * (1 - np.abs(t)) ** 2 > 0.5
            if coupling is parts.mechanism:
                # The likelihood is concave in the mechanism's table, so a slope that
                # still points at the limit leaves nothing to find further back.
                sharp |= (climb.score[:, i] * t > 0) | (np.abs(t) == 1) | (t == 0)
                for part in parts.persistence:
                    sharp &= climb.y[:, layout.coordinates[part].start] != 0
            sure &= sharp
    return sure
