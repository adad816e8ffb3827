"""The results of a fit, and the wrapper that labels their arrays.

This is the only module that uses private members of statsmodels' results: ``_cache``,
and the wrapper's ``_results``, ``_wrap_attrs`` and ``_wrap_methods``. Its own models
extend them in the same way. ``tests/models/test_wrapper_members.py`` fails if one
of them moves.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha, check_bool, check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.core.notes import Note
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import ColumnLike, FileLike, RandomSource
from bdar_sm.fitting import refits
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import (
    unpenalised_local,
    warn_if_clustered,
    warn_if_few_moves,
)
from bdar_sm.inference import profile
from bdar_sm.inference.bootstrap import Bootstrap
from bdar_sm.inference.effects import MarginalEffects
from bdar_sm.inference.likelihood_ratio import chi2_test
from bdar_sm.models import summary
from bdar_sm.models.base import SpecifiedModel
from bdar_sm.models.checks import Checks
from bdar_sm.models.forecasts import Forecasts
from bdar_sm.models.new_data import NewData
from bdar_sm.models.saving import Saving
from bdar_sm.models.unsupported import RESULTS_MEMBERS, missing_attribute
from bdar_sm.models.wald import WaldResults
from bdar_sm.tables.report import Report, Summary2


@explains_keywords
class DiscreteResults(Checks, Forecasts, NewData, Saving, WaldResults):
    """What the results of all models share.

    Each base class holds one group of the members, and all of those delegate to the
    `Fit`. `serialization.storage` tells pickle how to save them.
    """

    def __init__(self, model: SpecifiedModel, fit: Fit) -> None:
        # The parent's constructor would count the rows that are conditioned on.
        LikelihoodModelResults.__init__(self, model, fit.params.copy())
        self._fit = fit
        self._cache: dict[str, Any] = {}
        self.endog, self.exog, self.nobs = model.endog, model.exog, model.nobs
        self.df_model = fit.df_model
        self.df_resid = fit.df_resid
        self.normalized_cov_params = fit.masked(fit.root @ fit.root.T)
        self.cov_params_default = fit.masked(fit.cov)
        self.mle_retvals, self.mle_settings = fit.retvals, fit.settings
        self.cov_type = fit.settings["cov_type"]
        self.cov_kwds = fit.settings["cov_kwds"]
        self.use_t = fit.settings["use_t"]

    def _with_fit(self, fit: Fit) -> Self:
        return type(self)(self.model._from_spec(fit.spec), fit)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self), _cache={})
        return twin

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        self._fit.spec.require_likelihood("The log-likelihood, like AIC and BIC,")
        return self._fit.llf

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn information criterion."""
        return self._fit.criteria["hqic"]

    @property
    def at_bound(self) -> list[str]:
        """The names of the parameters estimated at the edge of their range."""
        return self._fit.names(self._fit.at_bound)

    @property
    def fixed_params(self) -> dict[str, float]:
        """The values that `fit_constrained`, or the model itself, held; by name."""
        return self._fit.fixed_params

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Return the estimates as a table, with notes on what limits them.

        Parameters
        ----------
        yname : str, optional
            A name for the series.
        xname : list of str, optional
            Names for the parameters.
        title : str, optional
        alpha : float, default 0.05
            The level of the Wald intervals.

        Returns
        -------
        Summary
            It has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        return summary.report(
            self._wald,
            yname or self.model.endog_names,
            xname,
            self._title(title),
            alpha,
        )

    def _title(self, title: str | None) -> str:
        # The default is a `Note` with no exported text, so a caption replaces it.
        return title or Note(f"{type(self.model).__name__} Results")

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Return the summary with data frames as its ``tables``; see `summary`."""
        report = self.summary(yname, xname, title, alpha)
        return summary.with_frames(self._wald, report, xname, alpha, float_format)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the summary's table of estimates, unrounded.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the Wald intervals.

        Returns
        -------
        DataFrame
            An infinite estimate is ``inf``, and what the summary leaves blank is NaN.
        """
        self._wald.warn_if_narrow()
        return summary.frame(self._wald, check_alpha(alpha))

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"wald", "profile"}
            Wald intervals use the standard errors, and are NaN where there is none, as
            at a bound. Where a bound would make standard errors far too small, those
            estimates and a phi at the bound get profile intervals with either method,
            as in the summary. Profile intervals hold the values that a likelihood ratio
            test does not reject. With "profile" they take the model to be right,
            whatever the `cov_type`, so a clustered fit gives a warning. If a series
            moves too seldom for them to cover, so do Wald intervals under feedback, and
            both kinds with local moves and no shrinkage.

        Returns
        -------
        DataFrame
            The ends are in the columns 0 and 1. Where the data set no limit, the end
            is that of the parameter's range, which may be ``inf``.
        """
        if check_choice(method, "method", ("wald", "profile")) == "profile":
            warn_if_clustered(self._fit, "A profile interval")
            if unpenalised_local(self._fit):
                warn_if_few_moves(self._fit)
            return profile.intervals(self._fit, check_alpha(alpha))
        self._wald.warn_if_narrow()
        for note in self._wald.missing_profiles(check_alpha(alpha)):
            warn(note, SpecificationWarning)
        return self._wald.conf_int(alpha)

    def profile(
        self,
        name: str,
        values: float | ColumnLike | None = None,
        *,
        alpha: float = 0.05,
    ) -> profile.Profile:
        """Trace the profile likelihood of one parameter.

        Parameters
        ----------
        name : str
        values : array_like, optional
            Where to evaluate it; by default, somewhat beyond its interval.
        alpha : float, default 0.05
            The level of that interval.

        Returns
        -------
        Profile
        """
        return profile.Profile(self._fit, name, values, alpha)

    def bootstrap(
        self,
        nrep: int = 999,
        *,
        resample: str | None = None,
        rng: RandomSource = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model to samples that are simulated from this fit, or resampled.

        Parameters
        ----------
        nrep : int, default 999
        resample : {"model", "units"}, optional
            "model" simulates samples with the data's length, first states, covariates
            and gaps. "units" draws a panel's units with replacement, which does not
            take the model to be right. It is the default for a fit with
            ``cov_type="cluster"``, whose clusters it then draws.
        rng : int or Generator, optional
            One seed gives the same numbers for any `n_jobs` and back end.
        n_jobs : int, default 1
            The number of joblib workers, unless ``joblib.parallel_config`` sets it.
        progress : bool, optional
            Show a bar; by default, on long runs in a terminal or a notebook.

        Returns
        -------
        Bootstrap
        """
        fit, nrep = self._fit, check_int(nrep, "nrep")
        resample = refits.scheme(fit, resample)
        replicates = refits.refits(
            fit, resample, nrep, rng=rng, n_jobs=n_jobs, progress=progress
        )
        return Bootstrap(fit, replicates, resample)

    def compare_lr_test(
        self, restricted: DiscreteResults | DiscreteResultsWrapper
    ) -> tuple[float, float, int]:
        """Test a nested model against this one, with a chi-squared p-value.

        `lr_test` also says whether the null lies on a boundary, where that p-value
        is only an approximation, and offers the bootstrap.

        Parameters
        ----------
        restricted : results

        Returns
        -------
        statistic, pvalue, df
        """
        test = chi2_test(unwrap(restricted), self._fit)
        warn_if_clustered(self._fit, "A likelihood ratio test")
        warn_if_few_moves(self._fit)
        return test.statistic, test.pvalue, test.df

    def get_margeff(self, *, of: str = "state", dummy: bool = False) -> MarginalEffects:
        """Return the covariates' average marginal effects on the state probabilities.

        With a formula, a variable's effect runs through all of its terms, such as
        ``x + I(x**2)``, interactions and splines. A factor's effects are the changes
        from its reference level to each other level.

        Parameters
        ----------
        of : {"state", "innovation"}
            The probabilities: those of the next state given the past, which count both
            the margins and persistence, or those of a new draw alone.
        dummy : bool, default False
            For a covariate that is 0 or 1, give the change from 0 to 1 in place of the
            derivative.

        Returns
        -------
        MarginalEffects
        """
        return MarginalEffects(
            self._fit,
            check_choice(of, "of", ("state", "innovation")),
            check_bool(dummy, "dummy"),
        )

    def _wrapped(self, fit: Fit) -> DiscreteResultsWrapper:
        return DiscreteResultsWrapper(self._with_fit(fit))

    def __getattr__(self, name: str) -> Any:
        return missing_attribute(self, name, RESULTS_MEMBERS)


@explains_keywords
class DiscreteResultsWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays with the names of the parameters."""

    _wrap_attrs: ClassVar = {
        **{
            name: how
            for name, how in LikelihoodResultsWrapper._wrap_attrs.items()
            if how != "rows"  # fittedvalues and resid have their labels already
        },
        "bsejac": "columns",
        "bsejhj": "columns",
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    def __repr__(self) -> str:
        return repr(self._results)

    def __copy__(self) -> Self:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(copy.deepcopy(self._results, memo))

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the estimates, or of linear combinations of them."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov.copy(), "cov")

    @classmethod
    @explains_keywords
    def load(cls, fname: FileLike) -> Any:
        """Open results that `save` wrote, as ``bdar_sm.load`` does."""
        return DiscreteResults.load(fname)

    def save(self, fname: FileLike, remove_data: bool = False) -> None:
        """Save the results in a form that later releases can open."""
        self._results.save(fname, remove_data)


wrapper.populate_wrapper(DiscreteResultsWrapper, DiscreteResults)


def is_results(value: object) -> bool:
    """Say whether a user's argument is the results of one of these models."""
    return isinstance(value, DiscreteResults | DiscreteResultsWrapper)


def unwrap(results: Any) -> Fit:
    """Return the fit behind a user's results."""
    if not is_results(results):
        raise TypeError(
            f"The test compares two results of fit(), not {type(results).__name__}."
        )
    return results._fit
