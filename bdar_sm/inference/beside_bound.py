"""Profile intervals and tests for the estimates that lie beside a bound.

Their standard errors would be far too small; see `fitting.bounds`. So their intervals
invert the likelihood ratio test, which lets the bounded parameter move, and does not
need a quadratic log-likelihood. Their z statistic is the ratio's signed root.

With a robust covariance, that root is first divided by the factor by which the sandwich
widens the standard error, if it does (Stafford, 1996).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from bdar_sm.core.arrays import Array
from bdar_sm.fitting.bounds import influential_bounds
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.profiler import Profiler

# With up to this many kinds of transition, a fit takes a fraction of a second.
_FEW_CELLS = 150


def profiled(fit: Fit) -> Array:
    """Flag the estimates beside a bound, and those at it, if the model has profiles."""
    if not (fit.beside_bound.any() and fit.has_profiles):
        return np.zeros_like(fit.beside_bound)
    # The profile of a reach or a dispersion may have no end, and would take long.
    probabilities = np.array([p.upper <= 1 for p in fit.spec.layout.parameters])
    bounded = influential_bounds(fit.spec, fit.at_bound, fit.infinite)
    return fit.beside_bound | (bounded & probabilities)


def _is_cheap(fit: Fit) -> bool:
    """Say whether a summary can afford a whole search at each end of each interval.

    If not, its profiles only follow the fit's own maximum, and look for no other.
    """
    likelihood, counts = fit.spec.likelihood, fit.spec.counts
    few_starts = len(likelihood.draws) == 1 or not (
        likelihood.order > 1 or any(draws.local for draws in likelihood.draws)
    )
    plain = counts.chain is None and not likelihood.thin_tails
    return few_starts and plain and len(counts.weights) <= _FEW_CELLS


def intervals(fit: Fit, critical_value: float) -> Array:
    """Return the (k, 2) ends of the `profiled` estimates' intervals, and else NaN."""

    def compute(source: Fit, which: Array) -> Array:
        alphas = 2 * stats.norm.sf(critical_value * _widening(source)[which])
        alphas = np.maximum(alphas, 1e-300)
        ends = Profiler(source, quick=True).intervals(which, alphas)
        if _is_cheap(source):
            ends = Profiler(source).intervals(which, alphas, ends)
        return ends

    return _cached(fit, f"{critical_value:.9g}", profiled(fit), (2,), compute)


def signed_roots(fit: Fit) -> Array:
    """Return the signed roots of the likelihood ratios of the `profiled` estimates.

    They are NaN for the others, and for parameters that tables do not test.
    """
    nulls = np.array([p.null for p in fit.spec.layout.parameters])

    def compute(source: Fit, which: Array) -> Array:
        profiler = Profiler(source, quick=not _is_cheap(source))
        llf, _, failed = profiler.curve(which, nulls[which])
        ratios = 2 * np.maximum(profiler.llf - llf, 0)
        roots = np.sqrt(ratios) / _widening(source)[which]
        return np.where(failed, np.nan, roots * np.sign(source.params - nulls)[which])

    return _cached(fit, "z", profiled(fit) & ~np.isnan(nulls), (), compute)


def _widening(fit: Fit) -> Array:
    """Return the factor by which a sandwich widens each standard error, at least 1.

    An estimate at a bound has no such error, and takes the largest factor beside it.
    """
    robust, plain = (np.linalg.norm(root, axis=1) for root in (fit.cov_root, fit.root))
    factors = np.maximum(robust / np.where(plain > 0, plain, np.inf), 1)
    return np.where(fit.at_bound, factors[fit.beside_bound].max(), factors)


def _cached(
    fit: Fit,
    key: str,
    flags: Array,
    shape: tuple[int, ...],
    compute: Callable[[Fit, Array], Array],
) -> Array:
    """Compute the flagged rows of a table once, from the data of the estimates.

    It is NaN if those data are gone, and it was not computed while they were there.
    """
    if key in fit.stored_profiles:
        return fit.stored_profiles[key].copy()
    table, source = np.full((len(flags), *shape), np.nan), fit.applied_from or fit
    if flags.any() and not (source.spec.removed or source.from_other_data):
        table[flags] = compute(source, np.flatnonzero(flags))
        fit.stored_profiles[key] = table.copy()
    return table
