"""What users of statsmodels may try that these models lack, and what to use instead."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

_FIXED = "fit_constrained({name: value})"
_SCORES = "backtest(), whose scores suit discrete series"
MODEL_MEMBERS = {
    "fit_regularized": "the model's option shrinkage=",
    "fix_params": _FIXED,
    "filter": "fit(params, maxiter=0)",
    "smooth": "fit(params, maxiter=0)",
    "select_order": "bdar_sm.select_order()",
    "simulate": "fit(params, maxiter=0).simulate(), or a process such as BDAR1Process",
}
RESULTS_MEMBERS = {
    "test_normality": "pit() or test_goodness_of_fit()",
    "test_heteroskedasticity": "test_goodness_of_fit()",
    "test_whiteness": "test_serial_correlation()",
    "diagnostic_summary": "plot_diagnostics() or test_goodness_of_fit()",
    "plot_predict": "forecast().plot()",
    "plot_forecast": "forecast().plot()",
    "forecast_interval": "forecast().conf_int()",
    "impulse_responses": "process.forecast(), from each of two states",
    "irf": "process.forecast(), from each of two states",
    "llf_obs": "model.loglikeobs(results.params)",
    "aicc": "aic, bic or hqic",
    "prsquared": "lr_test() against a smaller model",
    "pred_table": "transitions()",
    "mse": _SCORES,
    "mae": _SCORES,
    **dict.fromkeys(
        [
            "resid_pearson",
            "resid_prob",
            "resid_response",
            "forecasts_error",
            "standardized_forecasts_error",
        ],
        "resid",
    ),
}
SIMULATE_KEYWORDS = {
    "seed": "Use rng=.",
    "initial_state": "To start from given states, use process.forecast(states).paths.",
    **dict.fromkeys(
        ["measurement_shocks", "state_shocks"], "These models have no shocks to set."
    ),
}


def take_alias(keywords: dict[str, Any], alias: str, name: str, value: Any) -> Any:
    """Return an argument, which may be among the keywords under another name."""
    if alias in keywords and value is not None:
        raise TypeError(f"{alias} is another name for {name}. Give only one of them.")
    return keywords.pop(alias, value)


def not_offered(name: str, remedy: str) -> NoReturn:
    """Refuse a method that statsmodels' base classes have."""
    raise NotImplementedError(f"{name} does not apply to these models. Use {remedy}.")


def missing_attribute(owner: object, name: str, remedies: Mapping[str, str]) -> Any:
    """Raise the error for a missing attribute, with a remedy if there is one."""
    if name in remedies:
        raise AttributeError(f"These models have no {name}. Use {remedies[name]}.")
    return object.__getattribute__(owner, name)
