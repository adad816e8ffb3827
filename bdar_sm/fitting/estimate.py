"""From a `Specification` to a `Fit`: the search, the covariance and the flags."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time.periods import label
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.optimize import statsmodels_methods
from bdar_sm.estimation.optimize.search import MAXITER, Estimate, MultiStart
from bdar_sm.fitting import parameters
from bdar_sm.fitting.bounds import beside_bound
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.keywords import optimiser_options
from bdar_sm.fitting.nested_starts import solve
from bdar_sm.fitting.sandwich import (
    covariance_root,
    covariance_settings,
    keywords_for_new_data,
)
from bdar_sm.fitting.specification import Specification
from bdar_sm.fitting.stages import tie_together


def estimate(
    spec: Specification,
    fixed: Array | None = None,
    start_params: Any = None,
    method: str | None = None,
    maxiter: int = MAXITER,
    full_output: bool = True,
    disp: bool = False,
    callback: Callable[[Array], Any] | None = None,
    *,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool = False,
    **options: Any,
) -> Fit:
    """Search for the maximum; the arguments are those of `DiscreteModel.fit`.

    `fixed` is as `Specification.fixed` returns it.
    """
    if method is not None:
        check_choice(method, "method", statsmodels_methods.METHODS)
    options = optimiser_options(method, options)
    if callback is not None and method is None:
        raise ValueError(
            "callback follows one of statsmodels' optimisers. Give method= too."
        )
    maxiter = check_int(maxiter, "maxiter", 0)
    settings = covariance_settings(spec, cov_type, cov_kwds)
    settings |= {
        "optimizer": method or "projected newton",
        "maxiter": maxiter,
        "use_t": bool(use_t),
    }
    if options:
        settings["optimizer_options"] = dict(options)
    start = (
        None
        if start_params is None
        else parameters.coordinates(spec.layout, start_params)
    )
    held = spec.likelihood.hold()
    fixed = held if fixed is None else fixed
    if maxiter == 0 and start is not None:
        # Results at given values have those values, even where a fit would hold others.
        differs = (fixed == held) & (spec.layout.to_params(start) != held)
        fixed = np.where(differs, np.nan, fixed)
    if spec.likelihood.staged:
        fit = _in_stages(spec, fixed, start, settings)
    else:
        fit = _at_once(spec, fixed, start, settings, method, callback, options)
    if disp:
        ending = "Converged" if fit.converged else "Did not converge"
        value = f"; log-likelihood {fit.llf:.4f}" * (not spec.likelihood.staged)
        print(f"{ending} after {fit.retvals['iterations']} iterations{value}.")
    return fit


def _in_stages(
    spec: Specification, fixed: Array, start: Array | None, settings: dict[str, Any]
) -> Fit:
    """Fit each series alone, and then their correlations."""
    if settings["optimizer"] in statsmodels_methods.METHODS:
        spec.require_likelihood(f"method={settings['optimizer']!r}", "Leave it out.")
    params = None if start is None else spec.layout.to_params(start)
    series = [
        estimate(
            own,
            fixed[flags],
            None if params is None else params[flags],
            maxiter=settings["maxiter"],
        )
        for own, flags in zip(
            spec.series, spec.likelihood.series_parameters, strict=True
        )
    ]
    return tie_together(spec, series, fixed, params, settings)


def _at_once(
    spec: Specification,
    fixed: Array,
    start: Array | None,
    settings: dict[str, Any],
    method: str | None,
    callback: Callable[[Array], Any] | None,
    options: dict[str, Any],
) -> Fit:
    """Maximise the likelihood, after any run of one of statsmodels' optimisers."""
    search = MultiStart(spec.likelihood, spec.counts, fixed=fixed)
    maxiter = settings["maxiter"]
    retvals: dict[str, Any] = {}
    if maxiter == 0:
        found = search.at(search.start if start is None else start[None])
    else:
        if method is not None and np.isnan(search.fixed).any():
            begin = search.start[0] if start is None else start
            if options.pop("retall", False):
                retvals["allvecs"] = [spec.layout.to_params(begin)]
                callback = partial(_record, retvals["allvecs"], callback)
            start, report = statsmodels_methods.optimize(
                search, begin, method, maxiter, callback, options
            )
            retvals[f"{method}_converged"] = bool(report["converged"])
        found = solve(spec, search, [] if start is None else [start], maxiter)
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
    return _complete(spec, search, found, retvals, settings)


def _record(
    path: list[Array], callback: Callable[[Array], Any] | None, params: Array
) -> Any:
    path.append(params)
    return callback and callback(params)


def _check_accuracy(spec: Specification, found: Estimate) -> None:
    """Refuse a fit under which a row is too improbable to compute with."""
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


def estimate_again(fit: Fit, data: Dataset) -> Fit:
    """Fit the same model to other data, with the same fixed values and settings."""
    spec, settings = fit.spec.with_data(data), fit.settings
    optimizer = settings["optimizer"]
    return estimate(
        spec,
        spec.fixed(fit.constraints),
        method=optimizer if optimizer in statsmodels_methods.METHODS else None,
        # maxiter=0 asked for results at given values, and a refit asks for estimates.
        maxiter=settings["maxiter"] or MAXITER,
        cov_type=settings["cov_type"],
        cov_kwds=keywords_for_new_data(settings, spec),
        use_t=settings["use_t"],
        **settings.get("optimizer_options", {}),
    )


def _complete(
    spec: Specification,
    search: MultiStart,
    estimate: Estimate,
    retvals: dict[str, Any],
    settings: dict[str, Any],
) -> Fit:
    """Add its covariance and its flags to the estimate of a search."""
    inverse = invert_information(search, estimate)
    x, root, fixed = estimate.x[0], inverse.root[0], search.fixed[0]
    free = np.isnan(fixed)
    return Fit(
        spec=spec,
        params=np.where(free, spec.layout.to_params(x), fixed),
        llf=float(estimate.llf[0]),
        penalty=float(estimate.penalty[0]),
        fixed=fixed,
        root=root,
        cov_root=covariance_root(spec, x, root, settings, int(free.sum())),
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
