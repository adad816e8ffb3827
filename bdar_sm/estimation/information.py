"""The inverse of the observed information, where estimates may lie on a bound.

The constraints that are active at the estimate are treated as known: fixed parameters,
fixed sums, bounds that were reached, and kinks of perfect dependence. If the columns of
Z span the directions that keep them all, and H is the Hessian of the log-likelihood,
the covariance of the estimates is that of constrained maximum likelihood (Aitchison and
Silvey, 1958)::

    Z (-Z'HZ)^+ Z'

The pseudo-inverse ``^+`` comes from an eigendecomposition. A direction with no
curvature is left out of it, and each parameter that changes along such a direction is
flagged as not identified. If one of those is a large regression coefficient, the cause
is taken to be perfect separation (Albert and Anderson, 1984).

The thresholds here separate cases that are usually many orders of magnitude apart.
There is no record that they were tuned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.optimize.newton import basis
from bdar_sm.estimation.optimize.search import Estimate, MultiStart

# Eigenvalues below this count as 0, after scaling the information to a unit diagonal.
_SINGULAR = 1e-12
# A parameter is not identified if its standard error is this many times its natural
# size. For a coefficient that size is the change that moves the linear index by about
# 1.
_FLAT = 100
# An unidentified coefficient of more than this many natural sizes is taken to diverge.
_FAR = 3


@dataclass
class InverseInformation:
    """What the Hessians of b fits say about their k parameters.

    Attributes
    ----------
    root : ndarray, shape (b, k, coordinates)
        A square root of the covariance, which is ``root @ root.T``. There is no
        variance in the directions that would leave an active constraint.
    at_bound : ndarray of bool, shape (b, k)
        The estimates on a bound of their range.
    unidentified : ndarray of bool, shape (b, k)
        The estimates for which other values would fit as well.
    flat : ndarray of bool, shape (b, k)
        The deltas that fit equally well at both ends of their range.
    separated : ndarray of bool, shape (b, k)
        The coefficients that perfect separation leaves without a finite estimate.
    infinite : ndarray, shape (b, k)
        The sign of each estimate that stands for infinity, and 0 for the others.
    kinked : ndarray of bool, shape (b,)
        Whether perfect dependence also holds two cumulative probabilities equal.
    """

    root: Array
    at_bound: Array
    unidentified: Array
    flat: Array
    separated: Array
    infinite: Array
    kinked: Array


def invert_information(search: MultiStart, estimate: Estimate) -> InverseInformation:
    """Invert the information at each estimate, and flag the irregular parameters."""
    layout, x, space = search.layout, estimate.x, search.space
    active = (x <= space.lower) | (x >= space.upper)
    if (floor := search.region.floor) is not None:
        active |= (floor > 0) & (x <= floor)
    # The derivative of each coordinate by its search coordinate.
    slopes = layout.transform(layout.untransform(x))[1]
    eigenvalues, eigenvectors, kinked = _decompose(search, estimate, active, slopes)
    singular = eigenvalues < _SINGULAR
    deviations = np.where(singular, 0, eigenvalues.clip(_SINGULAR) ** -0.5)
    root = eigenvectors * deviations[:, None]
    squares = eigenvectors**2
    along_singular = (squares * singular[:, None]).sum(axis=2)
    unidentified = along_singular > 1e-6 * squares.sum(axis=2)

    fixed = ~np.isnan(search.fixed)
    at_bound = layout.at_bound(active, fixed)
    flat = layout.at_bound(estimate.flat, fixed)
    params = layout.to_params(x)
    # Scaling to a unit diagonal hides a single parameter with almost no curvature. So
    # also compare each standard error with the parameter's natural size.
    units = np.where(
        layout.coefficients, layout.collinear_units, np.abs(params).clip(1)
    )
    units[:, list(layout.deltas)] = slopes[:, list(layout.copulas)]
    unidentified |= np.linalg.norm(root, axis=2) > _FLAT * units
    unidentified &= ~fixed & ~flat & (layout.infinite(x) == 0)
    if floor is not None and not search.likelihood.shrinkage:
        # With local moves, the likelihood can rise as a probability tends to 0, and yet
        # fall at exactly 0. So a tiny, poorly determined one counts as on its bound.
        errors = np.linalg.norm(layout.expand @ root, axis=2)
        imprecise = (errors > 10 * x) | (unidentified @ np.abs(layout.expand.T) > 0)
        vanishing = (floor > 0) & (x < 1e-6) & imprecise
        vanishing = layout.at_bound(vanishing | active, fixed) & ~at_bound
        at_bound, unidentified = at_bound | vanishing, unidentified & ~vanishing
    # A bound that ties an estimate to others says nothing if those are not identified.
    at_bound &= ~unidentified

    # If one coefficient diverges, so may any unidentified one of the same regression.
    loose_coefficients = unidentified & layout.coefficients
    diverging = loose_coefficients & (np.abs(params) > _FAR * layout.units)
    separated = loose_coefficients.copy()
    for place in layout.places.values():
        separated[:, place] &= diverging[:, place].any(axis=1, keepdims=True)
    infinite = np.where(diverging, np.sign(params), layout.infinite(x)) * ~flat * ~fixed
    return InverseInformation(
        root, at_bound, unidentified & ~separated, flat, separated, infinite, kinked
    )


def _decompose(
    search: MultiStart, estimate: Estimate, active: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """Diagonalise the information in the directions that keep the active constraints.

    Returns
    -------
    eigenvalues : ndarray, shape (b, coordinates)
        Those of the information, scaled to a unit diagonal.
    eigenvectors : ndarray, shape (b, k, coordinates)
        Each as a change of the k parameters. One that would leave a constraint is 0,
        and has the eigenvalue 1.
    kinked : ndarray of bool, shape (b,)
        Whether a kink is among the constraints.
    """
    layout, x = search.layout, estimate.x
    directions, held = basis(x, search.space)
    held |= active
    # A fit that failed has no information.
    hessian = np.where(np.isfinite(estimate.llf)[:, None, None], estimate.hessian, 0)
    information = -(directions.swapaxes(1, 2) @ hessian @ directions)
    diagonal = np.abs(np.einsum("bii->bi", information))
    scale = ~held / np.sqrt(np.maximum(diagonal, 1e-14))
    information *= scale[:, :, None] * scale[:, None, :]
    directions *= scale[:, None, :]

    identity = np.eye(layout.size)
    # The orthogonal projection onto the directions that keep the constraints.
    projection = identity * ~held[:, None, :]
    kinked = np.zeros(len(x), dtype=bool)
    at_limit = np.abs(layout.untransform(x)[:, search.transformed]) == 1
    if (fits := np.flatnonzero(at_limit.any(axis=1))).size:
        # On a kink two cumulative probabilities are equal, which is one more
        # constraint. Remove the span of those constraints' gradients.
        outer = np.zeros((len(fits), *identity.shape))
        for tied, gradients in search.likelihood.kinks(x[fits], search.counts):
            outer += nodes.gram(gradients * tied, gradients).transpose(2, 0, 1)
        outer = directions[fits].swapaxes(1, 2) @ outer @ directions[fits]
        values, vectors = np.linalg.eigh(outer)
        in_span = values > np.maximum(1e-11 * values[:, -1:], 1e-18)
        projection[fits] -= (vectors * in_span[:, None, :]) @ vectors.swapaxes(1, 2)
        kinked[fits] = in_span.any(axis=1)
    values, vectors = np.linalg.eigh(
        projection @ information @ projection + identity - projection
    )
    to_params = layout.reduce * slopes[:, None, :]
    return values, to_params @ directions @ projection @ vectors, kinked
