"""The results of a fit, and the wrapper that labels their arrays.

This is the only module that uses private members of statsmodels' results: ``_cache``,
and the wrapper's ``_results``, ``_wrap_attrs`` and ``_wrap_methods``. Its own models
extend them in the same way. ``tests/models/test_wrapper_members.py`` fails if one
of them moves.
"""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bdar_sm.core.arguments import check_alpha, check_bool, check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.files import write_whole
from bdar_sm.core.messages import listing, warn
from bdar_sm.core.notes import Note
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import new_rows
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.types import (
    ColumnLike,
    FileLike,
    NameOrColumn,
    RandomSource,
    TableLike,
)
from bdar_sm.fitting import refits
from bdar_sm.fitting.estimate import estimate_again
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import (
    unpenalised_local,
    warn_about,
    warn_if_clustered,
    warn_if_few_moves,
)
from bdar_sm.fitting.specification import Specification
from bdar_sm.inference import profile
from bdar_sm.inference.bootstrap import Bootstrap
from bdar_sm.inference.effects import MarginalEffects
from bdar_sm.inference.likelihood_ratio import chi2_test
from bdar_sm.inference.wald import Wald
from bdar_sm.models import summary
from bdar_sm.models.base import SpecifiedModel
from bdar_sm.models.checks import Checks
from bdar_sm.models.forecasts import Forecasts
from bdar_sm.models.serialization import container
from bdar_sm.models.serialization.saved_format import check_opens
from bdar_sm.models.unsupported import RESULTS_MEMBERS, missing_attribute
from bdar_sm.models.wald import WaldResults
from bdar_sm.tables.report import Report, Summary2


@explains_keywords
class DiscreteResults(Checks, Forecasts, WaldResults):
    """What the results of all models share.

    The base classes hold the checks, the forecasts and the Wald tests. All members
    delegate to the `Fit`. `serialization.storage` tells pickle how to save them.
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

    def apply(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        refit: bool = False,
    ) -> DiscreteResultsWrapper:
        """Apply the fitted parameters to other data.

        To forecast, the rows that the model conditions on are enough: at order 1, one
        row for each unit. Such results have no likelihood, predictions or checks.

        Parameters
        ----------
        endog : DataFrame or array_like
        exog : DataFrame, optional
            All covariates of the new rows, unless `endog` has them as columns.
        groups, time : array_like or str, optional
            Their units and times, unless the index of `endog` has them, or columns that
            are named as in the model's data. The periods keep the model's length.
        refit : bool, default False
            Estimate again, with the same options and fixed values. Otherwise the
            parameters keep their standard errors.

        Returns
        -------
        results
        """
        data = self._read(endog, exog, groups, time, refit, append=False)
        return self._with_data(data, refit)

    def append(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        refit: bool = False,
    ) -> DiscreteResultsWrapper:
        """Add later rows to the data; the arguments are those of `apply`.

        Rows with no index of their own follow on directly.

        Returns
        -------
        results
        """
        data = self._read(endog, exog, groups, time, refit, append=True)
        return self._with_data(data, refit)

    def extend(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
    ) -> DiscreteResultsWrapper:
        """Return results for later rows alone, given the data before them.

        The arguments are those of `append`, whose forecasts these results share. But
        their ``nobs``, ``llf``, `fittedvalues` and `resid` cover only the new rows.

        Returns
        -------
        results
        """
        spec = self._fit.spec
        if spec.likelihood.lags > spec.likelihood.order:
            raise ValueError(
                "extend does not go with q above 0, since past innovations tie the new "
                "rows to all earlier ones. Use append()."
            )
        data = self._read(endog, exog, groups, time, False, append=True)
        later = new_rows.only_new(data, len(spec.data.codes), spec.options.hold_back)
        return self._with_data(later, False)

    def _read(
        self,
        endog: TableLike,
        exog: Any,
        groups: NameOrColumn | None,
        time: NameOrColumn | None,
        refit: bool,
        append: bool,
    ) -> Dataset:
        spec = self._fit.spec
        if append:
            spec.require_rows()
        return new_rows.extend(
            spec.data,
            endog,
            exog,
            groups,
            time,
            margins=spec.options.margin_types,
            missing=spec.options.missing,
            order=spec.likelihood.order,
            append=append,
            refit=check_bool(refit, "refit"),
        )

    def _with_data(self, data: Dataset, refit: bool) -> DiscreteResultsWrapper:
        if refit:
            fit = estimate_again(self._fit, data)
            warn_about(fit)
        else:
            fit = self._fit.applied_to(data)
            _warn_of_lost_units(fit.spec)
        return DiscreteResultsWrapper(self._with_fit(fit))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = self._with_fit(copy.deepcopy(self._fit, memo))
        added = {k: v for k, v in vars(self).items() if k not in vars(twin)}
        twin.__dict__.update(copy.deepcopy(added, memo))
        return twin

    def _without_data(self) -> Self:
        Wald.of(self._fit).store_profiles()
        return self._with_fit(self._fit.without_data())

    @classmethod
    def load(cls, fname: FileLike) -> Any:
        """Open results that `save` wrote, as ``bdar_sm.load`` does."""
        return container.read(fname)

    def remove_data(self) -> None:
        """Drop the data, and keep what summaries, tests and forecasts need."""
        lean = self._without_data()
        self.__dict__.clear()
        self.__dict__.update(vars(lean))

    def save(self, fname: FileLike, remove_data: bool = False) -> None:
        """Save the results in a form that later releases can open.

        Results that would not open as they are give an error, and an existing file
        then stays as it was.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Leave the data out of the file. These results keep theirs.
        """
        saved = self._without_data() if remove_data else self
        content = pickle.dumps(saved, protocol=4)
        check_opens(content, saved._fit)
        if isinstance(fname, str | os.PathLike):
            write_whole(fname, lambda draft: _write(draft, content))
        else:
            _write(fname, content)

    def __getattr__(self, name: str) -> Any:
        return missing_attribute(self, name, RESULTS_MEMBERS)


def _warn_of_lost_units(spec: Specification) -> None:
    """Name the units that get no forecast, in data that serve for nothing else."""
    given, kept = spec.data.timeline.units, spec.sample.timeline.units
    if spec.nobs or given is None or not len(lost := given[~given.isin(kept)]):
        return
    warn(
        f"The units {listing(lost.tolist())} have too few complete rows to start from, "
        "so they get no forecast. Add earlier rows, or fill in the missing values.",
        ValueWarning,
    )


def _write(target: FileLike, content: bytes) -> None:
    with get_file_obj(target, "wb") as file:
        file.write(content)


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
