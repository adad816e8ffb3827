"""The fit of a model by maximum likelihood.

The search itself is in `estimation.optimize`. It may stop at a local maximum, and one
that lies below the maximum of a nested model would give a negative likelihood ratio.
So where that can happen, the nested models are fitted too, and their estimates serve as
further starts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data.time.periods import label
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.optimize import statsmodels_methods
from bdar_sm.estimation.optimize.search import Estimate, MultiStart
from bdar_sm.estimation.starts.pair_starts import LONG
from bdar_sm.fitting.bounds import beside_bound
from bdar_sm.fitting.covariance import Covariance
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.options import Options
from bdar_sm.fitting.specification import Specification

# These two only save time. benchmarks/search_tables.py checks that, with them, fits to
# random transition tables and panels still reach the best of 40 random starts.
# A nested fit is a further start if its log-likelihood is at most this far below.
_CLOSE = 3
# The model without local moves is not fitted if Wald's statistic against it is higher.
_DECISIVE = 60


def fit_by_likelihood(
    spec: Specification,
    fixed: Array,
    start: Array | None,
    settings: dict[str, Any],
    callback: Callable[[Array], object] | None = None,
) -> Fit:
    """Maximise the likelihood, after any run of one of statsmodels' optimisers.

    `start` has coordinates. With no iterations, the fit is evaluated there.
    """
    search = MultiStart(spec.likelihood, spec.counts, fixed=fixed)
    maxiter = settings["maxiter"]
    retvals: dict[str, Any] = {}
    if maxiter == 0:
        found = search.at(search.start if start is None else start[None])
    else:
        asked = settings["optimizer"] in statsmodels_methods.METHODS
        if asked and np.isnan(search.fixed).any():
            start, retvals = _run_statsmodels(spec, search, start, settings, callback)
        found = _maximize(spec, search, [] if start is None else [start], maxiter, {})
    if not np.isfinite(found.llf[0]):
        raise ValueError(
            "The data are impossible, or too improbable to compute with, under these "
            "parameter values. Move the fixed or starting values away from their "
            "bounds."
        )
    _check_accuracy(spec, found)
    retvals |= {
        "converged": bool(found.converged[0]),
        "iterations": int(found.iterations[0]),
        "fopt": -float(found.llf[0]) / spec.nobs,
    }
    inverse = invert_information(search, found)
    x, root, fixed = found.x[0], inverse.root[0], search.fixed[0]
    free = np.isnan(fixed)
    return Fit(
        spec=spec,
        params=np.where(free, spec.layout.to_params(x), fixed),
        llf=float(found.llf[0]),
        penalty=float(found.penalty[0]),
        fixed=fixed,
        root=root,
        cov_root=Covariance.of(settings).root(spec, x, root, int(free.sum())),
        at_bound=inverse.at_bound[0],
        flat=inverse.flat[0],
        unidentified=inverse.unidentified[0],
        separated=inverse.separated[0],
        infinite=inverse.infinite[0],
        beside_bound=beside_bound(spec, x, inverse, free),
        kinked=bool(inverse.kinked[0]),
        retvals=retvals,
        settings=settings,
    )


def _run_statsmodels(
    spec: Specification,
    search: MultiStart,
    start: Array | None,
    settings: dict[str, Any],
    callback: Callable[[Array], object] | None,
) -> tuple[Array, dict[str, Any]]:
    """Run the optimiser that the user named; return its end, and its `retvals`."""
    method, options = settings["optimizer"], dict(settings.get("optimizer_options", {}))
    start = search.start[0] if start is None else start
    path, retvals = [spec.layout.to_params(start)], {}

    def record(params: Array) -> object:
        path.append(params)
        return callback and callback(params)

    if options.pop("retall", False):
        retvals["allvecs"] = path
    end, report = statsmodels_methods.optimize(
        search,
        start,
        method,
        settings["maxiter"],
        record if retvals else callback,
        options,
    )
    return end, {**retvals, f"{method}_converged": bool(report["converged"])}


def _maximize(
    spec: Specification,
    search: MultiStart,
    starts: Sequence[Array],
    maxiter: int,
    solved: dict[tuple[object, ...], Estimate],
) -> Estimate:
    """Find the maximum, from any `starts` and from the fits of nested models too.

    `solved` collects the nested models' maxima, since several may nest the same one.
    """
    found = search.solve(np.array(starts)[:, None] if starts else None, maxiter=maxiter)
    worth_trying, further = found.llf + found.penalty - _CLOSE, []
    for options in _nested_options(spec, search, found):
        nested = Specification.build(spec.data, options, spec.likelihood.supports)
        fixed = _fixed_in(nested, spec, search.fixed[0])
        if (key := (*nested.layout.names, fixed.tobytes())) not in solved:
            nested_search = MultiStart(
                nested.likelihood, nested.counts, fixed=nested.likelihood.hold(fixed)
            )
            rough = nested_search.search_default_starts(maxiter)
            far_below = rough.converged and rough.value < worth_trying - _CLOSE
            if far_below and not _may_nest_more(options):
                continue  # the rest of its search would gain too little
            solved[key] = _maximize(nested, nested_search, [], maxiter, solved)
        if solved[key].llf + solved[key].penalty > worth_trying:
            params = nested.layout.to_params(solved[key].x[0])
            params = spec.likelihood.embed(nested.likelihood, params)
            further.append(spec.layout.clip(spec.layout.from_params(params)))
    if not further:
        return found
    points = np.array([*starts, found.x[0], *further])[:, None]
    return search.solve(points, maxiter=maxiter)


def _fixed_in(nested: Specification, spec: Specification, fixed: Array) -> Array:
    """Return a model's fixed values as those of a nested model."""
    aliases = spec.likelihood.nest(nested.likelihood).aliases
    names = (aliases.get(name, name) for name in spec.layout.names)
    by_name = dict(zip(names, fixed, strict=True))
    return np.array([by_name.get(name, np.nan) for name in nested.layout.names])


def _may_nest_more(options: Options) -> bool:
    """Say whether `_nested_options` can yield anything for a model."""
    return bool(options.lower_order() or options.feedback or any(options.local))


def _nested_options(
    spec: Specification, search: MultiStart, found: Estimate
) -> Iterator[Options]:
    """Yield the options of the nested models that may lead to a higher maximum."""
    options, layout = spec.options, spec.layout
    several_maxima_likely = search.restarted or spec.nobs < LONG
    if several_maxima_likely and (lower_order := options.lower_order()):
        yield lower_order
    if options.feedback:
        yield replace(options, feedback=False)

    reach, params = layout.flags(spec.likelihood.draws), layout.to_params(found.x[0])
    free_reach = reach & np.isnan(search.fixed[0])
    if not free_reach.any():
        return
    if layout.coefficients.any():
        # At a reach of 0, few moves inform the coefficients. The highest maximum may
        # separate those moves perfectly, and a copula can hide the way to it.
        if (params[free_reach] == 0).any() and (independent := options.independent()):
            yield independent
    elif found.converged[0]:
        # Wald's statistic for log(reach) = 0, taking the series as independent.
        errors = np.linalg.norm(invert_information(search, found).root[0], axis=1)
        tested = reach & (errors > 0) & (params > 0)
        ratios = np.log(params[tested]) * params[tested] / errors[tested]
        if ratios @ ratios > _DECISIVE:
            return
    yield replace(options, local=(False,) * len(options.local))


def _check_accuracy(spec: Specification, found: Estimate) -> None:
    """Refuse a fit under which a row is too improbable to compute with.

    Its probability, or the sum over a gap before it, would have lost all its digits.
    """
    lowest, counts = spec.likelihood.lowest_log_probability, spec.counts_at(found.x[0])
    if counts.chained is not None and counts.cells.rough_gaps:
        logs = np.where(counts.chained[0], spec.by_row(found.x[0]), 0)
        if logs.min() < np.log(1e-10):
            raise ValueError(
                "The move across the gap that ends at "
                f"{label(spec.sample.timeline.index()[logs.argmin()])} is too "
                "improbable to compute with among so many hidden states. Check it for "
                "an error, or give the rows after the gap their own unit in groups=."
            )
    if found.llf[0] < lowest and (logs := spec.by_row(found.x[0])).min() < lowest:
        row = spec.sample.frame().iloc[logs.argmin()]
        raise ValueError(
            f"The values {listing(row.tolist())} of {spec.series_label} at "
            f"{label(row.name)} have a log probability of {logs.min():.2g}, and below "
            f"{lowest:.0g} rounding would spoil the fit. Check them for an error, use "
            "margins='negative_binomial' or discretize(), or free any fixed values "
            "that rule them out."
        )
