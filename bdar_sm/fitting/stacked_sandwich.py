"""The covariance of estimates that come from two stages.

Each row of the data shifts the estimates by a small amount, and the covariance is the
sum of those shifts' products. A row shifts the correlations directly, through the
pairs' scores, and also through its shift of each series' own parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.estimation.composite.pairwise_terms import HeldMargins
from bdar_sm.estimation.composite.two_stage import SecondStage, gathered
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.sandwich import (
    inward_directions,
    meat,
    pseudo_scores,
    whitened_scores,
)
from bdar_sm.fitting.specification import Specification

# With few moves every score can be close to 0, which would make a sandwich claim
# certainty. So no variance falls below this share of the inverse information.
_LEAST = 0.5
# The step, in standard errors, by which the series' parameters are differenced.
_STEP = 1e-5


def stacked_root(
    spec: Specification,
    likelihood: ManyLikelihood,
    series: Sequence[Fit],
    second: SecondStage,
    settings: dict[str, object],
) -> Array:
    """Return a root of the covariance of all parameters."""
    rows, width = len(spec.sample.codes), likelihood.layout.size
    check_memory(
        32.0 * rows * width,
        f"The sandwich of {rows:,} rows and {len(spec.layout.names):,} parameters",
        "Use fewer series, or structure='factor'.",
    )
    roots = [fit.root[:, fit.root.any(axis=0)] for fit in series]
    scores, added = zip(
        *map(_first_stage, series, roots, [rows] * len(roots)), strict=True
    )
    shifts, pseudo = np.hstack(scores), linalg.block_diag(*added)
    if held := second.held:
        inverse = second.root()
        pairwise, information = likelihood.pairwise, inverse @ inverse.T
        x = pairwise.by_problem(second.rho)
        rho, jacobian = pairwise.correlations(x), pairwise.jacobian(x)
        by_pair = _cross_derivatives(likelihood, series, roots, held, rho)
        cross = (jacobian.T @ by_pair).toarray()
        direct = _pair_scores(held, rho, jacobian)
        shifts = np.hstack([shifts, (direct + shifts @ cross.T) @ information])
        pseudo = np.hstack([pseudo, pseudo @ cross.T @ information])

    if settings["cov_type"] != "HC0" or rows > shifts.shape[1]:
        most = max(fit.df_model for fit in series)
        shifts = _root_rows(meat(spec, shifts, settings, most))
    stacked = np.vstack([shifts, pseudo])
    if held:
        curvature = -np.einsum("bii->bi", pairwise.penalty(x).hessian)
        stacked = _widened(stacked, pairwise.by_sample(curvature)[0], information)
    *own, tied = np.split(stacked, np.cumsum([z.shape[1] for z in roots]), axis=1)
    moved = [z @ root.T for z, root in zip(own, roots, strict=True)]
    return gathered(likelihood.series_parameters, moved, tied).T


def _first_stage(fit: Fit, root: Array, rows: int) -> tuple[Array, Array]:
    """Return one series' scores along its root: those of the rows, and further ones."""
    scores = np.zeros((rows, root.shape[1]))
    scores[fit.spec.sample.place] = whitened_scores(fit.spec, fit.x, root)
    pseudo = pseudo_scores(fit.spec, fit.x, root)
    values, vectors = np.linalg.eigh(scores.T @ scores + pseudo.T @ pseudo)
    lacking = vectors * np.sqrt((_LEAST - values).clip(0))
    return scores, np.vstack([pseudo, lacking.T[values < _LEAST]])


def _widened(rows: Array, curvature: Array, information: sparse.csr_array) -> Array:
    """Add rows for the correlations' penalty, and for any variance that is too small.

    The correlations are the last columns, and `information` is the inverse of theirs.
    """
    first = rows.shape[1] - len(curvature)
    pseudo = np.sqrt(curvature.clip(0))[:, None] * information.toarray()
    variances = (rows[:, first:] ** 2).sum(axis=0) + (pseudo**2).sum(axis=0)
    lacking = np.sqrt((_LEAST * information.diagonal() - variances).clip(0))
    more = np.vstack([pseudo[curvature > 0], np.diag(lacking)[lacking > 0]])
    return np.vstack([rows, np.pad(more, ((0, 0), (first, 0)))])


def _root_rows(products: Array) -> Array:
    """Return rows that have these products; each column keeps its own digits."""
    sizes = np.sqrt(np.diag(products).clip(1e-300))
    values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    return (vectors * np.sqrt(values.clip(0))).T * sizes * (sizes > 1e-150)


def _pair_scores(held: HeldMargins, rho: Array, jacobian: sparse.csr_array) -> Array:
    """Return each row's score by the parameters of the correlations."""
    cells, pairs = held.cells, np.arange(held.cells.pairs)
    by_cell = np.hstack(
        [held.by_cell(rho[:, part], pairs[part])[0][1:3] for part in held.chunks(pairs)]
    )
    scores, count, done = (
        np.zeros((jacobian.shape[1], cells.rows)),
        len(cells.series),
        0,
    )
    for a in range(count - 1):
        block = np.zeros((2, count - 1 - a, cells.rows))
        for b in range(a + 1, count):
            rows, cell = cells.of_rows(a, b)
            block[:, b - a - 1, rows] = by_cell[:, cell]
        own, done = done + np.arange(count - 1 - a), done + count - 1 - a
        slopes = jacobian[np.append(own, own + cells.pairs)].T.tocsr()
        moved = np.flatnonzero(np.diff(slopes.indptr))
        scores[moved] += slopes[moved] @ block.reshape(-1, cells.rows)
    return scores.T


def _cross_derivatives(
    likelihood: ManyLikelihood,
    series: Sequence[Fit],
    roots: Sequence[Array],
    held: HeldMargins,
    rho: Array,
) -> sparse.csr_array:
    """Return the derivatives of the pairs' scores along the columns of the roots.

    A pair depends on two series only. So one evaluation serves one column of every
    series, if it moves just the first series of each pair, or just the second.
    """
    pairs, sizes = np.arange(held.cells.pairs), np.array([z.shape[1] for z in roots])
    steps = [
        np.pad(
            _STEP * inward_directions(fit.spec, fit.x, root).T,
            ((1, sizes.max() - size), (0, 0)),
        )
        for fit, root, size in zip(series, roots, sizes, strict=True)
    ]
    points = likelihood.joined(
        [fit.x + z for fit, z in zip(series, steps, strict=True)]
    )
    here, *moved = (
        held.cells.chances(likelihood.layout.blocks(x[None], False)) for x in points
    )
    held = replace(held, left=here, right=here)
    base = held.by_pair(rho, pairs)[1:3]
    cross = sparse.csr_array((2 * len(pairs), sizes.sum()))
    sides = np.array(likelihood.moving)[likelihood.matrices[0].pairs]
    members = dict(zip(("left", "right"), sides, strict=True))
    for (j, chances), side in itertools.product(enumerate(moved), members):
        own = pairs[sizes[members[side]] > j]
        found = replace(held, **{side: chances}).by_pair(rho[:, own], own)[1:3]
        column = (sizes.cumsum() - sizes)[members[side][own]] + j
        place = np.append(own, own + len(pairs)), np.tile(column, 2)
        slopes = (found - base[:, own]).ravel() / _STEP
        cross += sparse.csr_array((slopes, place), cross.shape)
    return cross
