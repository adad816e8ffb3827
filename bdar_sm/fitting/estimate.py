"""From a `Specification` and the arguments of `fit` to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_choice, check_int, refuse_keywords
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.unknown_keywords import passing_on
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.types import Parameters
from bdar_sm.estimation.estimator import MaximumLikelihood, TwoStage
from bdar_sm.estimation.optimize import statsmodels_methods
from bdar_sm.estimation.optimize.search import MAXITER
from bdar_sm.fitting import parameters
from bdar_sm.fitting.covariance import covariance_settings
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.maximum_likelihood import fit_by_likelihood
from bdar_sm.fitting.specification import Specification
from bdar_sm.fitting.two_stage import fit_correlations

_KEYWORDS = ("method", "maxiter", "disp", "callback", "cov_type", "cov_kwds", "use_t")
# Keywords of statsmodels' models, with the values that ask for what happens anyway.
_HARMLESS = {"skip_hessian": False, "retall": False, "fargs": (), "transformed": True}
_NEEDS_METHOD = (
    "It goes to one of statsmodels' optimisers, so give method= too, such as 'newton' "
    "or 'bfgs'. The default search needs no tuning: it runs until the log-likelihood "
    "is within about 1e-9 of its maximum."
)
_REMEDIES = {
    "skip_hessian": "Leave it out: the search needs the Hessian, so it costs nothing.",
    "fargs": "The likelihood takes no further arguments.",
    "transformed": "start_params are always on the scale of params.",
    "return_params": "Use fit().params.",
    "low_memory": "Use the results' remove_data().",
    "includes_fixed": "Use fit_constrained(), whose start_params include fixed ones.",
    "method_kwargs": "Give the optimiser's options as keywords of their own.",
    "warn_convergence": "To hide that warning, filter ConvergenceWarning.",
    "groups": "Give groups= to the model, or in cov_kwds.",
    "maxlags": "Give it as cov_kwds={'maxlags': ...}, with cov_type='HAC'.",
}


def estimate(
    spec: Specification,
    fixed: Array | None = None,
    start_params: Parameters | None = None,
    method: str | None = None,
    maxiter: int = MAXITER,
    full_output: bool = True,
    disp: bool = False,
    callback: Callable[[Array], object] | None = None,
    *,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model; the arguments are those of `DiscreteModel.fit`.

    `fixed` is as `Specification.fixed` returns it.
    """
    if method is not None:
        check_choice(method, "method", statsmodels_methods.METHODS)
    options = _optimizer_options(method, options)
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
    start = None
    if start_params is not None:
        start = parameters.coordinates(spec.layout, start_params)
    held = spec.likelihood.hold()
    fixed = held if fixed is None else fixed
    if maxiter == 0 and start is not None:
        # Results at given values have those values, even where a fit would hold others.
        differs = (fixed == held) & (spec.layout.to_params(start) != held)
        fixed = np.where(differs, np.nan, fixed)
    fit = _PROCEDURES[type(spec.estimator)](spec, fixed, start, settings, callback)
    if disp:
        ending = "Converged" if fit.converged else "Did not converge"
        value = f"; log-likelihood {fit.llf:.4f}" if spec.has_likelihood else ""
        print(f"{ending} after {fit.retvals['iterations']} iterations{value}.")
    return fit


def _fit_in_two_stages(
    spec: Specification,
    fixed: Array,
    start: Array | None,
    settings: dict[str, Any],
    callback: Callable[[Array], object] | None,
) -> Fit:
    """Fit each series alone, and then their correlations."""
    if settings["optimizer"] in statsmodels_methods.METHODS:  # and so any callback
        spec.require_likelihood(f"method={settings['optimizer']!r}", "Leave it out.")
    params = None if start is None else spec.layout.to_params(start)
    series = [
        estimate(
            model,
            fixed[flags],
            None if params is None else params[flags],
            maxiter=settings["maxiter"],
        )
        for model, flags in zip(
            spec.series, spec.likelihood.series_parameters, strict=True
        )
    ]
    return fit_correlations(spec, series, fixed, params, settings)


_PROCEDURES: dict[type, Callable[..., Fit]] = {
    MaximumLikelihood: fit_by_likelihood,
    TwoStage: _fit_in_two_stages,
}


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
        cov_kwds=fit.covariance.options_for(spec),
        use_t=settings["use_t"],
        **settings.get("optimizer_options", {}),
    )


def _optimizer_options(method: str | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that go to an optimiser, and refuse those that do nothing."""
    given = {
        key: value
        for key, value in keywords.items()
        if not (key in _HARMLESS and value == _HARMLESS[key])
    }
    tuning = {"retall"}.union(*statsmodels_methods.OPTIONS.values())
    remedies = _REMEDIES | dict.fromkeys(tuning, _NEEDS_METHOD)
    taken = ("retall", *statsmodels_methods.OPTIONS.get(str(method), ()))
    refused = [key for key in given if not (method and key in tuning)]
    with passing_on("fit", refused, [*_KEYWORDS, *taken] if method else _KEYWORDS):
        refuse_keywords("fit", refused, remedies)
    if unused := [key for key in given if key not in taken]:
        warn(
            f"method={method!r} has no use for {listing(unused)}. It takes "
            f"{listing(taken, 10)}.",
            SpecificationWarning,
        )
    return {key: value for key, value in given.items() if key in taken}
