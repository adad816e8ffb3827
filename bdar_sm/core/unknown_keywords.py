"""The error for a keyword that a public function does not take, with what to use."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

from bdar_sm.core.limits import out_of_memory

Public = TypeVar("Public", bound=Callable[..., Any])

# Our keywords, with the names that statsmodels, Stata, R and others have for them. A
# function suggests the first of its arguments that is among ours.
_OTHER_NAMES = {
    "endog data": "endog data y df series",
    "exog": "x xreg newxreg newdata covariates regressors exogenous",
    "exog_persistence persistence_formula": "exog_infl exog_tvtp z persistence",
    "groups": "group id ids entity unit units panel panelvar by i",
    "time": "dates date index t timevar period",
    "freq": "frequency delta",
    "order nlags lags max_p": "order p ar lag lags nlags maxlag maxlags max_lag "
    "lag_max max_ar max_order",
    "max_q": "q ma max_ma",
    "margins": "family distr dist distribution marginal",
    "copula copulas": "family families",
    "states labels": "levels categories labels states",
    "missing": "na_action na_rm dropna nan_policy",
    "na_values": "na na_strings missing_values missing",
    "shrinkage": "penalty prior alpha lambda_ lam regularization",
    "variant variants": "model models",
    "rng": "seed random_state random_seed set_seed",
    "repetitions nrep": "repetitions nrep reps nsim nsims n_sim nboot n_boot b r "
    "replications n_resamples simulations",
    "steps nobs": "steps h horizon n_ahead nsteps periods fh n size length",
    "refit_every refit": "refit reestimate",
    "n_jobs": "cores ncpus workers processes parallel",
    "disp progress": "disp verbose trace",
    "maxiter": "iterate maxit",
    "start_params": "init x0 from_ start",
    "method": "optimizer solver technique",
    "cuts": "bins breaks at thresholds",
    "quantiles": "q nq n n_bins probs",
    "columns": "usecols",
    "delimiter": "sep",
    "sheet": "sheet_name",
    "path fname": "file filename filepath path fname",
    "ax fig": "ax axes fig figure",
}
# Habits that need more than a name: the keyword that the function must take, and why.
_ADVICE = [
    (
        "alpha",
        "level conf_level confidence coverage ci signif",
        "Use alpha=, which is 0.05 for a 95% interval.",
    ),
    (
        "cov_type",
        "vce robust cluster clusters vcov se cov cov_config",
        "Use cov_type='HC0', 'HAC' or 'cluster', with any settings in cov_kwds=.",
    ),
    (
        "na_values",
        "cov_type cov_kwds vce robust cluster clusters vcov maxiter start_params",
        "The search and the covariance are chosen in a model's fit(), as in "
        "fit(cov_type='cluster').",
    ),
    ("cov_type", "constraints fixed", "Use fit_constrained({name: value})."),
    ("margins", "formula subset drop_cols", "Use the model's from_formula()."),
    (
        "margins",
        "weights freq_weights var_weights fweight pweight sample_weight",
        "These models take no weights. For frequencies, repeat the units.",
    ),
    (
        "margins",
        "offset exposure",
        "These models take no offset. Give it as a covariate, and hold its coefficient "
        "at 1 with fit_constrained().",
    ),
    (
        "margins",
        "trend seasonal const constant intercept hasconst noconstant fit_intercept",
        "Every margin has its own constants. Give a trend or seasons as covariates.",
    ),
]


class UnknownKeywordError(TypeError):
    """A keyword that a function does not take; it `takes` those others."""

    def __init__(
        self, function: str, keyword: str, takes: Iterable[str] = (), remedy: str = ""
    ) -> None:
        super().__init__(function, keyword, tuple(dict.fromkeys(takes)), remedy)

    def __str__(self) -> str:
        function, keyword, takes, remedy = self.args
        return (
            f"{function}() got an unexpected keyword argument {keyword!r}. "
            f"{remedy or _what_to_use(keyword, takes)}"
        )


def _what_to_use(keyword: str, takes: Collection[str]) -> str:
    spelled = keyword.lower().replace(".", "_")
    for ours, theirs in _OTHER_NAMES.items():
        offered = [name for name in takes if name in ours.split()]
        if offered and spelled in theirs.split():
            return f"Use {offered[0]}=."
    for needed, theirs, advice in _ADVICE:
        if needed in takes and spelled in theirs.split() and spelled not in takes:
            return advice
    every = f"It takes {', '.join(takes) or 'no keywords'}."
    close = difflib.get_close_matches(spelled, takes, 1, 0.7)
    return f"Did you mean {close[0]!r}? {every}" if close else every


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of the arguments that can be given by keyword."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and name not in ("self", "cls")
    ]


@contextlib.contextmanager
def passing_on(
    function: str, given: Collection[str], takes: Collection[str]
) -> Iterator[None]:
    """If a callee refuses one of the `given` keywords, name the user's own call."""
    try:
        yield
    except UnknownKeywordError as error:
        _, keyword, inner, remedy = error.args
        if keyword in given:
            # A function that takes several variants, say, sets the callee's variant.
            inner = [name for name in inner if f"{name}s" not in takes]
            every = tuple(dict.fromkeys([*takes, *inner]))
            error.args = function, keyword, every, remedy
        raise


def explains_keywords(public: Public) -> Public:
    """Make a function, or a class's methods, say what to use for an unknown keyword."""
    if not inspect.isclass(public):
        return _checked(public)
    for name in dir(public):
        method = inspect.getattr_static(public, name)
        is_public = name == "__init__" or not name.startswith("_")
        if is_public and inspect.isfunction(method) and _needs_check(method):
            setattr(public, name, _checked(method))
    return public


def _needs_check(method: Any) -> bool:
    """Say whether a method is this package's, and has no check from a base class."""
    ours = method.__module__.startswith("bdar_sm")
    return bool(ours and not hasattr(method, "explains_keywords"))


def _checked(function: Any) -> Any:
    takes = keywords_of(function)
    passes_on = inspect.getfullargspec(function).varkw is not None

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        others = [keyword for keyword in keywords if keyword not in takes]
        name = function.__name__
        name = type(args[0]).__name__ if name == "__init__" else name
        if others and not passes_on:
            raise UnknownKeywordError(name, others[0], takes)
        try:
            if not others:
                return function(*args, **keywords)
            with passing_on(name, others, takes):
                return function(*args, **keywords)
        except MemoryError as error:
            raise out_of_memory(name) from error

    checked.explains_keywords = True  # type: ignore[attr-defined]
    return checked
