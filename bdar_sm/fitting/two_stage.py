"""The second stage of a fit of many series, and the covariance of both stages.

The estimates solve stacked estimating equations: each series' score in its own
parameters theta, and the pairwise composite score in the correlations rho. Their
covariance is Godambe's (1960) sandwich, in the form that Murphy and Topel (1985) give
for two steps. It is the sum of the products of each row's influence on the estimates:

    influence on theta = I^-1 s_t
    influence on rho   = H^-1 (u_t + C I^-1 s_t)

Here s_t and u_t are the row's scores in the two stages, I and H are their information
matrices, and C is the derivative of the second stage's score by theta. Each series'
theta is measured along the columns of a root of its I^-1, which makes I the identity.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg, sparse

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.estimation.composite.many import ManyCounts, ManyLikelihood
from bdar_sm.estimation.composite.pairwise import HeldMargins
from bdar_sm.estimation.composite.two_stage import SecondStage, over_pairs, second_stage
from bdar_sm.fitting.covariance import (
    Covariance,
    Sandwich,
    White,
    pseudo_scores,
    root_directions,
    whitened_scores,
)
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification

# With few moves every score can be close to 0, and a sandwich then claims certainty. So
# no variance falls below this share of the inverse information. The share is a
# judgement; benchmarks/calibration_many.py measures the coverage that results.
_MIN_VARIANCE = 0.5
# The step, in standard errors, of the forward differences that give C.
_STEP = 1e-5


def fit_correlations(
    spec: Specification,
    series: Sequence[Fit],
    fixed: Array,
    start: Array | None,
    settings: dict[str, Any],
) -> Fit:
    """Estimate the correlations with the series' fits held; `start` has parameters."""
    likelihood = cast(ManyLikelihood, spec.likelihood)
    x = likelihood.joined([fit.x[None] for fit in series])
    counts = cast(ManyCounts, spec.counts)
    second = second_stage(likelihood, x, counts, fixed, start, settings["maxiter"])
    if not np.isfinite(second.gain[0]):
        raise ValueError(
            "The data are impossible under these correlations. Move the fixed or "
            "starting values away from -1 and 1."
        )
    x[:, likelihood.correlation_coordinates] = second.rho
    covariance = cast(Sandwich, Covariance.of(settings))
    root = _sandwich_root(spec, likelihood, series, second, covariance)

    none = near_bound = np.zeros(likelihood.n_correlations, dtype=bool)
    if second.held:
        pairwise = likelihood.pairwise
        errors = np.linalg.norm(root[likelihood.correlation_parameters], axis=1)[None]
        errors[second.at_bound | second.flat | second.unidentified] = 0
        rho, errors = map(pairwise.by_problem, (second.rho, errors))
        with np.errstate(all="ignore"):
            misleading = pairwise.misleading(rho, errors, second.held)
        near_bound = pairwise.by_sample(misleading)[0]

    def flags(name: str, of_correlations: Array) -> Array:
        by_series = [getattr(fit, name) for fit in series]
        return likelihood.in_order(by_series, of_correlations)

    converged = bool(second.converged[0]) and all(fit.converged for fit in series)
    iterations = [second.iterations[0], *(fit.retvals["iterations"] for fit in series)]
    return Fit(
        spec=spec,
        params=np.where(np.isnan(fixed), spec.layout.to_params(x[0]), fixed),
        llf=float(over_pairs([fit.llf for fit in series], second.gain[0])),
        penalty=float(over_pairs([fit.penalty for fit in series], second.penalty[0])),
        fixed=fixed,
        root=root,  # the inverse information alone would be too small
        cov_root=root,
        at_bound=flags("at_bound", second.at_bound[0]),
        flat=flags("flat", second.flat[0]),
        unidentified=flags("unidentified", second.unidentified[0]),
        separated=flags("separated", none),
        infinite=flags("infinite", none),
        beside_bound=flags("beside_bound", near_bound),
        kinked=False,
        retvals={"converged": converged, "iterations": int(max(iterations))},
        settings=settings,
    )


def _sandwich_root(
    spec: Specification,
    likelihood: ManyLikelihood,
    series: Sequence[Fit],
    second: SecondStage,
    covariance: Sandwich,
) -> Array:
    """Return a square root of the covariance of all parameters."""
    rows = len(spec.sample.codes)
    check_memory(
        32.0 * rows * likelihood.layout.size,
        f"The sandwich of {rows:,} rows and {len(spec.layout.names):,} parameters",
        "Use fewer series, or structure='factor'.",
    )
    roots = [fit.root[:, fit.root.any(axis=0)] for fit in series]
    scores, added = zip(
        *map(_first_stage_scores, series, roots, itertools.repeat(rows)), strict=True
    )
    # The influence of each row of the data, and of each pseudo-observation.
    influence, pseudo = np.hstack(scores), linalg.block_diag(*added)
    if held := second.held:
        pairwise, second_root = likelihood.pairwise, second.root()
        inverse = second_root @ second_root.T
        x = pairwise.by_problem(second.rho)
        rho, jacobian = pairwise.correlations(x), pairwise.jacobian(x)
        by_pair = _cross_derivatives(likelihood, series, roots, held, rho)
        cross = (jacobian.T @ by_pair).toarray()
        direct = _second_stage_scores(held, rho, jacobian)
        influence = np.hstack([influence, (direct + influence @ cross.T) @ inverse])
        pseudo = np.hstack([pseudo, pseudo @ cross.T @ inverse])

    # For White's meat the rows are a root already, and may be the smaller one.
    if not isinstance(covariance, White) or rows > influence.shape[1]:
        parameters = max(fit.df_model for fit in series)
        influence = _square_root(covariance.meat(spec, influence, parameters))
    influence = np.vstack([influence, pseudo])
    if held:
        curvature = -np.einsum("bii->bi", pairwise.penalty(x).hessian)
        influence = _with_floor(influence, pairwise.by_sample(curvature)[0], inverse)
    sizes = [root.shape[1] for root in roots]
    *whitened, on_rho = np.split(influence, np.cumsum(sizes), axis=1)
    on_theta = [block @ root.T for block, root in zip(whitened, roots, strict=True)]
    return likelihood.in_order(on_theta, on_rho).T


def _first_stage_scores(fit: Fit, root: Array, rows: int) -> tuple[Array, Array]:
    """Return one series' whitened scores: those of the rows, and further ones.

    The further ones stand for any shrinkage, and raise the variance to its floor.
    """
    scores = np.zeros((rows, root.shape[1]))
    scores[fit.spec.sample.place] = whitened_scores(fit.spec, fit.x, root)
    pseudo = pseudo_scores(fit.spec, fit.x, root)
    values, vectors = np.linalg.eigh(scores.T @ scores + pseudo.T @ pseudo)
    shortfall = vectors * np.sqrt((_MIN_VARIANCE - values).clip(0))
    return scores, np.vstack([pseudo, shortfall.T[values < _MIN_VARIANCE]])


def _with_floor(influence: Array, curvature: Array, inverse: sparse.csr_array) -> Array:
    """Add rows for the correlations' penalty, and for the floor of their variances.

    The correlations are the last columns. `inverse` is their inverse information, and
    `curvature` the diagonal of their penalty's.
    """
    first = influence.shape[1] - len(curvature)
    pseudo = np.sqrt(curvature.clip(0))[:, None] * inverse.toarray()
    variances = (influence[:, first:] ** 2).sum(axis=0) + (pseudo**2).sum(axis=0)
    shortfall = np.sqrt((_MIN_VARIANCE * inverse.diagonal() - variances).clip(0))
    added = np.vstack([pseudo[curvature > 0], np.diag(shortfall)[shortfall > 0]])
    return np.vstack([influence, np.pad(added, ((0, 0), (first, 0)))])


def _square_root(matrix: Array) -> Array:
    """Return A with A' A = matrix; scaling first keeps the digits of small columns."""
    scales = np.sqrt(np.diag(matrix).clip(1e-300))
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    return (vectors * np.sqrt(values.clip(0))).T * scales * (scales > 1e-150)


def _second_stage_scores(
    held: HeldMargins, rho: Array, jacobian: sparse.csr_array
) -> Array:
    """Return each row's composite score u_t, by the parameters of the correlations.

    `jacobian` has the derivatives of the pairs' correlations by those parameters: first
    the innovations' correlation of every pair, then the mechanisms'.
    """
    cells, pairs = held.cells, np.arange(held.cells.pairs)
    by_cell = np.hstack(
        [held.by_cell(rho[:, part], pairs[part])[0][1:3] for part in held.chunks(pairs)]
    )
    scores, count = np.zeros((jacobian.shape[1], cells.rows)), len(cells.series)
    # The pairs of one series at a time, since those of all would fill the memory.
    done = 0
    for a in range(count - 1):
        partners = count - 1 - a
        block = np.zeros((2, partners, cells.rows))
        for b in range(a + 1, count):
            rows, cell = cells.of_rows(a, b)
            block[:, b - a - 1, rows] = by_cell[:, cell]
        its_pairs = done + np.arange(partners)
        slopes = jacobian[np.append(its_pairs, its_pairs + cells.pairs)].T.tocsr()
        affected = np.flatnonzero(np.diff(slopes.indptr))
        scores[affected] += slopes[affected] @ block.reshape(-1, cells.rows)
        done += partners
    return scores.T


def _cross_derivatives(
    likelihood: ManyLikelihood,
    series: Sequence[Fit],
    roots: Sequence[Array],
    held: HeldMargins,
    rho: Array,
) -> sparse.csr_array:
    """Return the derivatives of the pairs' scores along the columns of the roots.

    A pair depends on two series only. So one evaluation gives the derivatives along
    column j of every root, if it moves only the first series of each pair, or only the
    second.
    """
    pairs = np.arange(held.cells.pairs)
    sizes = np.array([root.shape[1] for root in roots])
    # Each series' estimates, and then a step along each of its columns.
    points = []
    for fit, root in zip(series, roots, strict=True):
        steps = _STEP * root_directions(fit.spec, fit.x, root).T
        points.append(fit.x + np.pad(steps, ((1, sizes.max() - len(steps)), (0, 0))))
    at_estimates, *after_steps = (
        held.cells.chances(likelihood.layout.blocks(x[None], False))
        for x in likelihood.joined(points)
    )
    held = replace(held, left=at_estimates, right=at_estimates)
    base = held.by_pair(rho, pairs)[1:3]
    cross = sparse.csr_array((2 * len(pairs), sizes.sum()))
    left, right = np.array(likelihood.moving)[likelihood.matrices[0].pairs]
    for j, chances in enumerate(after_steps):
        for stepped, members in (
            (replace(held, left=chances), left),
            (replace(held, right=chances), right),
        ):
            moved = pairs[sizes[members] > j]
            scores = stepped.by_pair(rho[:, moved], moved)[1:3]
            column = (sizes.cumsum() - sizes)[members[moved]] + j
            place = np.append(moved, moved + len(pairs)), np.tile(column, 2)
            slopes = (scores - base[:, moved]).ravel() / _STEP
            cross += sparse.csr_array((slopes, place), cross.shape)
    return cross
