"""The inverse of the information, given that some estimates may lie on a bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.newton import basis
from bdar_sm.estimation.search import Estimate, MultiStart

# Eigenvalues of the information, scaled to a unit diagonal, that count as 0.
_SINGULAR = 1e-12


@dataclass
class InverseInformation:
    """What the Hessians of b fits say about their k parameters.

    Attributes
    ----------
    root : ndarray, shape (b, k, coordinates)
        Times its transpose, the covariance of the estimates when every active bound is
        taken as given. It is 0 in the directions that would leave such a bound.
    at_bound, unidentified, flat : ndarray, shape (b, k)
        Flag the estimates on a bound; those that other values would serve as well; and
        the deltas that fit as well at both ends of their range.
    kinked : ndarray, shape (b,)
        Whether perfect dependence also holds two probabilities equal.
    """

    root: Array
    at_bound: Array
    unidentified: Array
    flat: Array
    kinked: Array


def invert_information(search: MultiStart, estimate: Estimate) -> InverseInformation:
    """Invert the information at each estimate, holding the active bounds."""
    layout, x, space = search.layout, estimate.x, search.space
    y = layout.untransform(x)
    active = (x <= space.lower) | (x >= space.upper)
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
        for tied, normals in search.counts.cells.kinks(layout.blocks(x[rows], True)):
            across += nodes.gram(normals * tied, normals).transpose(2, 0, 1)
        across = directions[rows].swapaxes(1, 2) @ across @ directions[rows]
        values, vectors = np.linalg.eigh(across)
        crossing = values > np.maximum(1e-11 * values[:, -1:], 1e-18)
        face[rows] -= (vectors * crossing[:, None, :]) @ vectors.swapaxes(1, 2)
        kinked[rows] = crossing.any(axis=1)
    values, vectors = np.linalg.eigh(face @ information @ face + identity - face)
    singular = values < _SINGULAR
    # Each eigenvector, as a change of the parameters.
    moves = (
        (layout.reduce * layout.transform(y)[1][:, None, :])
        @ directions
        @ face
        @ vectors
    )
    root = moves * np.where(singular, 0, values.clip(_SINGULAR) ** -0.5)[:, None]
    squares = moves**2
    unidentified = (squares * singular[:, None]).sum(axis=2) > 1e-6 * squares.sum(
        axis=2
    )

    fixed = ~np.isnan(search.fixed)
    at_bound = layout.at_bound(active, fixed)
    flat = layout.at_bound(estimate.flat, fixed)
    return InverseInformation(
        root, at_bound, unidentified & ~at_bound & ~fixed, flat, kinked
    )
