"""The further keywords of `fit`, which statsmodels' models have."""

from __future__ import annotations

from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import refuse_keywords
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.unknown_keywords import passing_on
from bdar_sm.estimation.optimize import statsmodels_methods

_SHARED = ("method", "maxiter", "disp", "callback", "cov_type", "cov_kwds", "use_t")
# Values that ask for nothing but what happens anyway.
_IDLE = {"skip_hessian": False, "retall": False, "fargs": (), "transformed": True}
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


def optimiser_options(method: str | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that go to an optimiser, and refuse those that do nothing."""
    given = {
        key: value
        for key, value in keywords.items()
        if not (key in _IDLE and value == _IDLE[key])
    }
    tuning = {"retall"}.union(*statsmodels_methods.OPTIONS.values())
    remedies = _REMEDIES | dict.fromkeys(tuning, _NEEDS_METHOD)
    taken = ("retall", *statsmodels_methods.OPTIONS.get(str(method), ()))
    refused = [key for key in given if not (method and key in tuning)]
    with passing_on("fit", refused, [*_SHARED, *taken] if method else _SHARED):
        refuse_keywords("fit", refused, remedies)
    if unused := [key for key in given if key not in taken]:
        warn(
            f"method={method!r} has no use for {listing(unused)}. It takes "
            f"{listing(taken, 10)}.",
            SpecificationWarning,
        )
    return {key: value for key, value in given.items() if key in taken}
