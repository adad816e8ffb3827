"""The inverse of the information, given that some estimates may lie on a bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.optimize.newton import basis
from bdar_sm.estimation.optimize.search import Estimate, MultiStart

# Eigenvalues of the information, scaled to a unit diagonal, that count as 0.
_SINGULAR = 1e-12
# A standard error of this many of a parameter's units shows a flat likelihood.
_FLAT = 100
# A flat coefficient that is this many units from 0 has run off towards infinity.
_FAR = 3


@dataclass
class InverseInformation:
    """What the Hessians of b fits say about their k parameters.

    Attributes
    ----------
    root : ndarray, shape (b, k, coordinates)
        Times its transpose, the covariance of the estimates when every active bound is
        taken as given. It is 0 in the directions that would leave such a bound.
    at_bound, unidentified, flat, separated : ndarray, shape (b, k)
        Flag the estimates on a bound; those that other values would serve as well; the
        deltas that fit as well at both ends of their range; and the coefficients that
        perfect separation leaves without a finite estimate.
    infinite : ndarray, shape (b, k)
        The sign of each estimate that stands for infinity, and 0 for the others.
    kinked : ndarray, shape (b,)
        Whether perfect dependence also holds two probabilities equal.
    """

    root: Array
    at_bound: Array
    unidentified: Array
    flat: Array
    separated: Array
    infinite: Array
    kinked: Array


def invert_information(search: MultiStart, estimate: Estimate) -> InverseInformation:
    """Invert the information at each estimate, holding the active bounds."""
    layout, x, space = search.layout, estimate.x, search.space
    y = layout.untransform(x)
    active = (x <= space.lower) | (x >= space.upper)
    if search.region.floor is not None:
        active |= (search.region.floor > 0) & (x <= search.region.floor)
    directions, held = basis(x, space)
    held |= active
    information = -(directions.swapaxes(1, 2) @ estimate.hessian @ directions)
    diagonal = np.abs(np.einsum("bii->bi", information))
    scale = ~held / np.sqrt(np.maximum(diagonal, 1e-14))
    information *= scale[:, :, None] * scale[:, None, :]
    directions *= scale[:, None, :]

    identity = np.eye(layout.size)
    face = identity * ~held[:, None, :]
    kinked = np.zeros(len(x), dtype=bool)
    if (
        rows := np.flatnonzero((np.abs(y[:, search.transformed]) == 1).any(axis=1))
    ).size:
        # On a kink two cumulative probabilities are equal, which is one more bound.
        across = np.zeros((len(rows), *identity.shape))
        for tied, normals in search.likelihood.kinks(x[rows], search.counts):
            across += nodes.gram(normals * tied, normals).transpose(2, 0, 1)
        across = directions[rows].swapaxes(1, 2) @ across @ directions[rows]
        values, vectors = np.linalg.eigh(across)
        crossing = values > np.maximum(1e-11 * values[:, -1:], 1e-18)
        face[rows] -= (vectors * crossing[:, None, :]) @ vectors.swapaxes(1, 2)
        kinked[rows] = crossing.any(axis=1)
    values, vectors = np.linalg.eigh(face @ information @ face + identity - face)
    singular = values < _SINGULAR
    # Each eigenvector, as a change of the parameters.
    slopes = layout.transform(y)[1]
    moves = (layout.reduce * slopes[:, None, :]) @ directions @ face @ vectors
    root = moves * np.where(singular, 0, values.clip(_SINGULAR) ** -0.5)[:, None]
    squares = moves**2
    unidentified = (squares * singular[:, None]).sum(axis=2) > 1e-6 * squares.sum(
        axis=2
    )

    fixed = ~np.isnan(search.fixed)
    at_bound = layout.at_bound(active, fixed)
    flat = layout.at_bound(estimate.flat, fixed)
    params = layout.to_params(x)
    # The test above is blind to scale, so it misses a direction with no curvature.
    units = np.where(
        layout.coefficients, layout.collinear_units, np.abs(params).clip(1)
    )
    units[:, list(layout.deltas)] = slopes[:, list(layout.copulas)]
    unidentified |= np.linalg.norm(root, axis=2) > _FLAT * units
    # A bound that ties an estimate to others says nothing if those are not identified.
    unidentified &= ~fixed & ~flat & (layout.infinite(x) == 0)
    if search.region.floor is not None and not search.likelihood.shrinkage:
        # Local moves can need a probability above 0, and yet as small as can be.
        errors = np.linalg.norm(layout.expand @ root, axis=2)
        vague = (errors > 10 * x) | (unidentified @ np.abs(layout.expand.T) > 0)
        vanishing = (search.region.floor > 0) & (x < 1e-6) & vague
        vanishing = layout.at_bound(vanishing | active, fixed) & ~at_bound
        at_bound, unidentified = at_bound | vanishing, unidentified & ~vanishing
    at_bound &= ~unidentified
    runaway = (
        unidentified & layout.coefficients & (np.abs(params) > _FAR * layout.units)
    )
    separated = np.zeros_like(runaway)
    for place in layout.places.values():
        separated[:, place] = runaway[:, place].any(axis=1, keepdims=True)
    separated &= unidentified & layout.coefficients
    infinite = np.where(runaway, np.sign(params), layout.infinite(x)) * ~flat * ~fixed
    return InverseInformation(
        root, at_bound, unidentified & ~separated, flat, separated, infinite, kinked
    )
