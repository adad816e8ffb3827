"""Errors for unknown keywords that say which keyword to use instead.

Every public function and class is decorated with `explains_keywords`. A user who writes
``seed=1``, as in another package, is then told to use ``rng=``. The same decorator
turns a `MemoryError` into an error with a remedy.
"""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])

# Our keywords, and the names that statsmodels, Stata, R and others use for them. Both
# sides are lists separated by spaces. Where a key lists several of our keywords, the
# error suggests the one that comes first in the function's signature.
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
# Keywords of other software for which a new name is not enough. Each entry holds a
# keyword of ours that marks the functions concerned, the foreign keywords, and the
# advice.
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
    """A function was given a keyword that it does not take.

    Parameters
    ----------
    function, keyword : str
        The names of both.
    takes : iterable of str
        The keywords that the function does take, from which one is suggested.
    remedy : str
        Advice to give in place of that suggestion.
    """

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
    """Return advice on an unknown keyword: a synonym, a remedy or a close spelling."""
    spelled = keyword.lower().replace(".", "_")
    for ours, theirs in _OTHER_NAMES.items():
        offered = [name for name in takes if name in ours.split()]
        if offered and spelled in theirs.split():
            return f"Use {offered[0]}=."
    for needed, theirs, advice in _ADVICE:
        if needed in takes and spelled in theirs.split() and spelled not in takes:
            return advice
    all_keywords = f"It takes {', '.join(takes) or 'no keywords'}."
    close = difflib.get_close_matches(spelled, takes, n=1, cutoff=0.7)
    return f"Did you mean {close[0]!r}? {all_keywords}" if close else all_keywords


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
    """Within the block, attribute a callee's unknown keyword to the user's own call.

    `function` is the name of what the user called, and `takes` its named arguments.
    `given` holds the further keywords that it hands to a callee. If that refuses one of
    them, the error names `function`, and suggests the keywords of both.
    """
    try:
        yield
    except UnknownKeywordError as error:
        _, keyword, callee_takes, remedy = error.args
        if keyword in given:
            # A function that takes `variants`, say, sets the callee's `variant` itself.
            callee_takes = [name for name in callee_takes if f"{name}s" not in takes]
            all_keywords = tuple(dict.fromkeys([*takes, *callee_takes]))
            error.args = function, keyword, all_keywords, remedy
        raise


def explains_keywords(public: Public) -> Public:
    """Decorate a function, or a class's public methods, with the errors above."""
    if not inspect.isclass(public):
        return _checked(public)
    for name in dir(public):
        method = inspect.getattr_static(public, name)
        is_public = name == "__init__" or not name.startswith("_")
        # Skip statsmodels' methods, and those that a base class has wrapped already.
        if (
            is_public
            and inspect.isfunction(method)
            and method.__module__.startswith("bdar_sm")
            and not hasattr(method, "explains_keywords")
        ):
            setattr(public, name, _checked(method))
    return public


def _checked(function: Callable[..., Any]) -> Any:
    """Wrap a function so that it explains unknown keywords and a lack of memory."""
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
            with passing_on(name, others, takes):
                return function(*args, **keywords)
        except MemoryError as error:
            raise ValueError(
                f"{name}() needs more memory than this process can get. Use fewer "
                "rows, states, covariates, steps or repetitions, or free some memory."
            ) from error

    checked.explains_keywords = True  # type: ignore[attr-defined]
    return checked
