"""The two stages of a model of many series: each alone, and then the correlations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.composite.many import ManyCounts, ManyLikelihood
from bdar_sm.estimation.composite.pairwise_terms import HeldMargins
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.optimize.search import MAXITER, MultiStart
from bdar_sm.estimation.resampling.replicates import Replicates, maximize_all


class SecondStage(NamedTuple):
    """The correlations of b samples; the flags are as in a `Fit`.

    `gain` is the pairs' gain in log-likelihood over independence, and `roots` holds a
    root of each problem's inverse information. `held` is None if there are no
    correlations.
    """

    rho: Array
    gain: Array
    penalty: Array
    converged: Array
    iterations: Array
    at_bound: Array
    flat: Array
    unidentified: Array
    roots: Array
    held: HeldMargins | None = None

    def root(self) -> sparse.csr_array:
        """Return a root of one sample's inverse information, over all its problems."""
        split, size, _ = self.roots.shape
        problem, i, j = np.indices(self.roots.shape).reshape(3, -1)
        place = i * split + problem, j * split + problem
        return sparse.csr_array((self.roots.ravel(), place), (size * split,) * 2)


def second_stage(
    likelihood: ManyLikelihood,
    x: Array,
    counts: ManyCounts,
    fixed: Array,
    start: Array | None = None,
    maxiter: int = MAXITER,
) -> SecondStage:
    """Estimate the correlations, given each sample's coordinates from the first stage.

    `fixed` and any `start` have all the parameters.
    """
    count = len(x)
    if not likelihood.ties:
        none, flags = np.zeros((count, 0)), np.zeros((count, 0), dtype=bool)
        zeros, done = np.zeros(count), np.ones(count, dtype=bool)
        return SecondStage(none, zeros, zeros, done, zeros, flags, flags, flags, none)
    pairwise, ties = likelihood.pairwise, likelihood.tie_parameters
    held = likelihood.held_margins(x, counts)
    values = pairwise.by_problem(np.tile(fixed[ties], (count, 1)))
    search = MultiStart(pairwise, held, fixed=values)
    first = None if start is None else pairwise.by_problem(start[None, ties])
    if maxiter == 0:
        found = search.at(search.start if first is None else first)
    else:
        found = search.solve(None if first is None else first[None], maxiter=maxiter)
    found.hessian[~np.isfinite(found.llf)] = 0
    inverse = invert_information(search, found)
    # Where any value fits as well, independence is the one that misleads least.
    zeroed = np.where(inverse.flat, 0, found.x)
    with np.errstate(all="ignore"):
        same = pairwise.loglike(zeroed, held, search.all) >= found.llf - 1e-5
    rho = pairwise.by_sample(np.where(same[:, None], zeroed, found.x))
    if maxiter:
        # Of a factor's two signs, that is reported whose loadings have a positive sum.
        whole, place = x.copy(), likelihood.tie_coordinates
        whole[:, place] = rho
        turned = likelihood.aligned(whole, np.ones(x.shape[1]), fixed)[:, place]
        inverse.root[pairwise.by_problem(turned != rho)] *= -1
        rho = turned
    return SecondStage(
        rho,
        found.llf.reshape(count, -1).sum(axis=1),
        found.penalty.reshape(count, -1).sum(axis=1),
        found.converged.reshape(count, -1).min(axis=1),
        found.iterations.reshape(count, -1).max(axis=1),
        pairwise.by_sample(inverse.at_bound & ~inverse.flat),
        pairwise.by_sample(inverse.flat),
        pairwise.by_sample(inverse.unidentified),
        inverse.root,
        held,
    )


def refit(
    likelihood: ManyLikelihood, counts: ManyCounts, fixed: Array | None
) -> Replicates:
    """Fit a batch of samples. The estimates get no standard errors."""
    fixed, owns = likelihood.hold(fixed), likelihood.series_parameters
    fits = [
        maximize_all(single, own_counts, fixed[own])
        for single, own_counts, own in zip(
            likelihood.singles, counts.series, owns, strict=True
        )
    ]
    x = likelihood.joined([fit.x for fit in fits])
    second = second_stage(likelihood, x, counts, fixed)
    x[:, likelihood.tie_coordinates] = second.rho
    llf = (len(fits) - 1) * np.sum([fit.llf for fit in fits], axis=0) + second.gain
    moving = [fits[i] for i in likelihood.moving]
    return Replicates(
        x=x,
        llf=llf,
        penalty=(len(fits) - 1) * np.sum([z.penalty for z in fits], axis=0)
        + second.penalty,
        converged=np.all([z.converged for z in fits], axis=0)
        & second.converged
        & ~counts.void,
        at_bound=gathered(owns, [z.at_bound for z in fits], second.at_bound),
        infinite=gathered(owns, [z.infinite for z in fits], 0 * second.rho),
        unknown=gathered(
            owns, [z.unknown for z in fits], second.flat | second.unidentified
        ),
        separated=np.any([z.separated for z in fits], axis=0),
        bse=np.full((len(x), len(fixed)), np.nan),
        lacks_state=np.any([z.lacks_state for z in moving], axis=0),
        never_moves=np.any([z.never_moves for z in moving], axis=0),
        statistic=llf,
    )


def gathered(owns: list[Array], series: list[Array], ties: Array) -> Array:
    """Lay the series' values, and the correlations', in the order of the parameters."""
    values = np.concatenate([*series, ties], axis=-1)
    order = np.concatenate([*map(np.flatnonzero, [*owns, ~np.any(owns, axis=0)])])
    return values[..., np.argsort(order)]
