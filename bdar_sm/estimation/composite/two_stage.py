"""Estimation of many series in two stages.

The first stage fits each series k alone, by maximising its log-likelihood l_k. The
second holds those estimates, and maximises in the correlations the pairwise composite
log-likelihood (Lindsay, 1988; Varin, Reid and Firth, 2011)

    sum over pairs j < k of l_jk  =  (K - 1) * sum over k of l_k  +  gain,

where the gain is what the pairs' log-likelihoods add to those under independence. Only
the gain depends on the correlations.

There are two correlation matrices: that of the innovations, and that of the mechanisms.
Their parameters are called rho. Under a factor structure those are loadings, and a
correlation is the product of two.

A *problem* is one maximisation in the search's batch, and each sample usually makes
one. But with unstructured matrices no two pairs share a parameter, so each pair of each
sample is maximised separately, as a problem of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.composite.many import ManyCounts, ManyLikelihood
from bdar_sm.estimation.composite.pairwise import HeldMargins
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.optimize.search import MAXITER, MultiStart
from bdar_sm.estimation.resampling.replicates import Replicates, maximize_all


class SecondStage(NamedTuple):
    """The estimated correlations of b samples, each with r parameters.

    Attributes
    ----------
    rho : ndarray, shape (b, r)
        The correlations or loadings of the innovations, then those of the mechanisms.
    gain, penalty : ndarray, shape (b,)
        The pairs' gain in log-likelihood over independence, and what shrinkage adds.
    converged, iterations : ndarray, shape (b,)
    at_bound, flat, unidentified : ndarray, shape (b, r)
        Flags, as in a `Fit`.
    roots : ndarray, shape (problems, size, size)
        A square root of the inverse information of each problem of the search.
    held : HeldMargins or None
        The pairs' terms at the first stage's estimates; None if r is 0.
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
        """Return the (r, r) root of the inverse information, if there is one sample."""
        problems, size, _ = self.roots.shape
        problem, i, j = np.indices(self.roots.shape).reshape(3, -1)
        # rho lists parameter 0 of every problem, then parameter 1 of every problem, and
        # so on: all pairs' correlations of the innovations precede the mechanisms'.
        place = i * problems + problem, j * problems + problem
        return sparse.csr_array((self.roots.ravel(), place), (size * problems,) * 2)


def second_stage(
    likelihood: ManyLikelihood,
    x: Array,
    counts: ManyCounts,
    fixed: Array,
    start: Array | None = None,
    maxiter: int = MAXITER,
) -> SecondStage:
    """Estimate the correlations, given the (b, k) coordinates from the first stage.

    `fixed` and any `start` have an entry for every parameter of the model.
    """
    samples = len(x)
    if not likelihood.n_correlations:
        empty, no_flags = np.zeros((samples, 0)), np.zeros((samples, 0), dtype=bool)
        zeros, converged = np.zeros(samples), np.ones(samples, dtype=bool)
        return SecondStage(
            empty, zeros, zeros, converged, zeros, no_flags, no_flags, no_flags, empty
        )
    pairwise, place = likelihood.pairwise, likelihood.correlation_parameters
    held = likelihood.held_margins(x, counts)
    fixed_rho = pairwise.by_problem(np.tile(fixed[place], (samples, 1)))
    search = MultiStart(pairwise, held, fixed=fixed_rho)
    given = None if start is None else pairwise.by_problem(start[None, place])
    if maxiter == 0:
        found = search.at(search.start if given is None else given)
    else:
        found = search.solve(None if given is None else given[None], maxiter=maxiter)
    inverse = invert_information(search, found)

    # Where any value fits as well, report independence, which misleads least.
    zeroed = np.where(inverse.flat, 0, found.x)
    with np.errstate(all="ignore"):
        as_good = pairwise.loglike(zeroed, held, search.all) >= found.llf - 1e-5
    rho = pairwise.by_sample(np.where(as_good[:, None], zeroed, found.x))
    if maxiter:
        # A factor's sign is arbitrary. Report the one whose loadings sum to above 0.
        point, place = x.copy(), likelihood.correlation_coordinates
        point[:, place] = rho
        signed = likelihood.aligned(point, np.ones(x.shape[1]), fixed)[:, place]
        inverse.root[pairwise.by_problem(signed != rho)] *= -1
        rho = signed
    return SecondStage(
        rho=rho,
        gain=found.llf.reshape(samples, -1).sum(axis=1),
        penalty=found.penalty.reshape(samples, -1).sum(axis=1),
        converged=found.converged.reshape(samples, -1).min(axis=1),
        iterations=found.iterations.reshape(samples, -1).max(axis=1),
        at_bound=pairwise.by_sample(inverse.at_bound & ~inverse.flat),
        flat=pairwise.by_sample(inverse.flat),
        unidentified=pairwise.by_sample(inverse.unidentified),
        roots=inverse.root,
        held=held,
    )


def over_pairs(by_series: Sequence[Array | float], gain: Array) -> Array:
    """Return the sum over all pairs, from each series' own term and the pairs' gain."""
    return (len(by_series) - 1) * np.sum(np.array(by_series), axis=0) + gain


def refit(
    likelihood: ManyLikelihood, counts: ManyCounts, fixed: Array | None
) -> Replicates:
    """Fit a batch of samples in two stages. The estimates get no standard errors."""
    fixed = likelihood.hold(fixed)
    fits = [
        maximize_all(single, series_counts, fixed[flags])
        for single, series_counts, flags in zip(
            likelihood.singles, counts.series, likelihood.series_parameters, strict=True
        )
    ]
    x = likelihood.joined([fit.x for fit in fits])
    second = second_stage(likelihood, x, counts, fixed)
    x[:, likelihood.correlation_coordinates] = second.rho
    llf = over_pairs([fit.llf for fit in fits], second.gain)
    converged = np.all([fit.converged for fit in fits], axis=0) & second.converged
    moving, in_order = [fits[i] for i in likelihood.moving], likelihood.in_order
    return Replicates(
        x=x,
        llf=llf,
        penalty=over_pairs([fit.penalty for fit in fits], second.penalty),
        converged=converged & ~counts.lacks_series,
        at_bound=in_order([fit.at_bound for fit in fits], second.at_bound),
        infinite=in_order([fit.infinite for fit in fits], np.zeros_like(second.rho)),
        unknown=in_order(
            [fit.unknown for fit in fits], second.flat | second.unidentified
        ),
        separated=np.any([fit.separated for fit in fits], axis=0),
        bse=np.full((len(x), len(fixed)), np.nan),
        lacks_state=np.any([fit.lacks_state for fit in moving], axis=0),
        never_moves=np.any([fit.never_moves for fit in moving], axis=0),
        statistic=llf,
    )
