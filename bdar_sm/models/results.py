"""The results of a fit."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.openfile import get_file_obj

from bdar_sm.core.arguments import check_alpha, check_bool, check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.data import new_rows
from bdar_sm.data.dataset import Dataset
from bdar_sm.estimation import resampling
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.models import nesting, prediction, profile, summary
from bdar_sm.models.bootstrap import Bootstrap
from bdar_sm.models.checks import Checks
from bdar_sm.models.fit import Fit
from bdar_sm.models.forecast import Forecast
from bdar_sm.models.wald import WaldResults
from bdar_sm.tables import Report

if TYPE_CHECKING:
    from bdar_sm.models.model import DiscreteModel


class DiscreteResults(Checks, WaldResults):
    """What the results of all models share."""

    def __init__(self, model: DiscreteModel, fit: Fit) -> None:
        # The parent's constructor would count the rows that are conditioned on.
        LikelihoodModelResults.__init__(self, model, fit.params.copy())
        self._fit = fit
        self._cache: dict[str, Any] = {}
        self._x = model._layout.from_params(fit.params).clip(*model._layout.box)
        self.endog, self.exog, self.nobs = model.endog, model.exog, model.nobs
        self.df_model = int(np.isnan(fit.fixed).sum())
        self.df_resid = self.nobs - self.df_model
        self.normalized_cov_params = self._masked(fit.root @ fit.root.T)
        self.cov_params_default = self._masked(fit.cov)
        self.mle_retvals, self.mle_settings = fit.retvals, fit.settings
        self.cov_type, self.cov_kwds = (
            fit.settings["cov_type"],
            fit.settings["cov_kwds"],
        )
        self.use_t = fit.settings["use_t"]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def __reduce__(self) -> tuple[Any, ...]:
        from bdar_sm.models import storage

        return storage.reduced(self)

    @cached_property
    def _kernel(self) -> Kernel:
        return self.model._likelihood.kernel(self._x)

    @cached_property
    def _origin(self) -> FilteredState:
        return prediction.origins(self.model, self._x)

    @property
    def _candidate(self) -> resampling.Candidate:
        return resampling.Candidate(self.model._likelihood, self._fit.fixed)

    @property
    def _name(self) -> str:
        fixed = (f"{name} = {value:g}" for name, value in self.fixed_params.items())
        return ", ".join([*self.model._options.name(self.model._data), *fixed])

    def _explanations(self) -> Iterator[str]:
        """Yield the notes that explain the model under its summary."""
        yield from ()

    def _require_maximum(self, what: str) -> None:
        if self._fit.from_other_data or not self.mle_retvals["converged"]:
            raise ValueError(
                f"{what} needs estimates at the maximum for their own data. Use "
                "refit=True with apply or append, and a fit that converged."
            )

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn information criterion."""
        return float(
            -2 * self.llf + 2 * self.df_model * np.log(np.log(max(self.nobs, 2)))
        )

    @property
    def at_bound(self) -> list[str]:
        """The names of the parameters estimated at the edge of their range."""
        return [self.model.param_names[i] for i in np.flatnonzero(self._fit.at_bound)]

    @property
    def fixed_params(self) -> dict[str, float]:
        """The values that `fit_constrained` held, by name."""
        pairs = zip(self.model.param_names, self._fit.fixed.tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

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
        return summary.report(self, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return the summary with data frames as its ``tables``; see `summary`."""
        return summary.Summary2(
            self, self.summary(yname, xname, title, alpha), xname, alpha, float_format
        )

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"wald", "profile"}
            Wald intervals use the standard errors, and are NaN at a bound. Profile
            intervals hold the values that a likelihood ratio test does not reject. They
            take the model to be right, whatever the `cov_type`.

        Returns
        -------
        DataFrame
            The ends are in the columns 0 and 1. Where the data set no limit, the end
            is that of the parameter's range, which may be ``inf``.
        """
        if check_choice(method, "method", ("wald", "profile")) == "profile":
            return profile.intervals(self, check_alpha(alpha))
        return self.params[:, None] + np.outer(self.bse, [-1, 1]) * self._critical(
            check_alpha(alpha)
        )

    def profile(
        self, name: str, values: Any = None, *, alpha: float = 0.05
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
        return profile.Profile(self, name, values, alpha)

    def bootstrap(
        self,
        nrep: int = 999,
        *,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model to samples that are simulated from this fit.

        The samples have the data's length, first states, covariates and gaps.

        Parameters
        ----------
        nrep : int, default 999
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
        if self._fit.from_other_data:
            self._require_maximum("A bootstrap")
        (replicates,) = resampling.replicate(
            prediction.sampler(self),
            [self._candidate],
            check_int(nrep, "nrep"),
            rng=np.random.default_rng(rng),
            n_jobs=n_jobs,
            progress=progress,
            label="bootstrap",
        )
        return Bootstrap(self.model._layout, self.params, replicates)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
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
        test = nesting.chi2_test(restricted, self)
        return test.statistic, test.pvalue, test.df

    def predict(self) -> pd.DataFrame:
        """Return each period's state probabilities, given the periods before.

        Returns
        -------
        DataFrame
            A row for each period after those conditioned on, and a column for each
            (series, state).
        """
        return self.model.predict(self._fit.params)

    def forecast(
        self,
        steps: int = 1,
        *,
        method: str = "simulation",
        repetitions: int = 10_000,
        exog: Any = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Forecast:
        """Forecast the periods after the data; in a panel, for each unit.

        Parameters
        ----------
        steps : int, default 1
        method : {"simulation", "exact", "bootstrap"}
            Count simulated paths, as the paper does; compute the distribution with no
            Monte Carlo error; or spread the paths over the estimates of up to 999
            bootstrap samples, which adds their uncertainty.
        repetitions : int, default 10,000
            The number of paths.
        exog : DataFrame, optional
            All covariates, of the margins and of persistence, in the periods ahead. In
            a panel, give `steps` rows for all units, or for each with its unit in the
            index or in a column.
        rng : int or Generator, optional
        n_jobs, progress
            For the bootstrap; see `bootstrap`.

        Returns
        -------
        Forecast
        """
        return prediction.forecast(
            self,
            steps,
            method,
            repetitions,
            exog,
            rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def simulate(
        self, nobs: int | None = None, rng: Any = None, *, exog: Any = None
    ) -> pd.DataFrame:
        """Draw a new sample from the fit.

        Parameters
        ----------
        nobs : int, optional
            The length of one new unit, which starts in the stationary law. By default
            the sample has the data's rows, first states, covariates and gaps.
        rng : int or Generator, optional
        exog : DataFrame, optional
            The covariates of the `nobs` rows.

        Returns
        -------
        DataFrame
        """
        return prediction.simulate(self, nobs, rng, exog)

    def apply(
        self, endog: Any, exog: Any = None, *, groups: Any = None, refit: bool = False
    ) -> DiscreteResultsWrapper:
        """Apply the fitted parameters to other data.

        Parameters
        ----------
        endog : DataFrame or array_like
        exog : DataFrame, optional
            All covariates of the new rows, unless `endog` has them as columns.
        groups : array_like or str, optional
            Their units, unless the index or a column of `endog` has them.
        refit : bool, default False
            Estimate again, with the same options and fixed values. Otherwise the
            parameters keep their standard errors.

        Returns
        -------
        results
        """
        return self._extend(
            endog, exog, groups, check_bool(refit, "refit"), append=False
        )

    def append(
        self, endog: Any, exog: Any = None, *, groups: Any = None, refit: bool = False
    ) -> DiscreteResultsWrapper:
        """Add later rows to the data; the arguments are those of `apply`.

        Rows with no index of their own follow on directly.

        Returns
        -------
        results
        """
        self.model._require_data()
        return self._extend(
            endog, exog, groups, check_bool(refit, "refit"), append=True
        )

    def _extend(
        self, endog: Any, exog: Any, groups: Any, refit: bool, append: bool
    ) -> DiscreteResultsWrapper:
        old, options = self.model, self.model._options
        data = new_rows.extend(
            old._data,
            endog,
            exog,
            groups,
            margins=options.margins,
            missing=options.missing,
            append=append,
            new_states=refit,
        )
        if refit and "groups" in self.cov_kwds:
            raise ValueError(
                "cov_kwds['groups'] labels the old rows only. Build a model of the "
                "new data, and fit it with labels for those."
            )
        if refit:
            settings = {
                key: self.mle_settings[key] for key in ("cov_type", "cov_kwds", "use_t")
            }
            return old._on(data, options).fit_constrained(self.fixed_params, **settings)
        self._check_seen(data)
        model = old._on(data, options, old._likelihood.supports)
        return model._results(
            replace(
                self._fit, llf=model.loglike(self._fit.params), from_other_data=True
            )
        )

    def _check_seen(self, data: Dataset) -> None:
        for i, (scale, support) in enumerate(
            zip(data.scales, self.model._likelihood.supports, strict=True)
        ):
            if self.model._options.margins[i] == "categorical":
                new = np.setdiff1d(data.seen(i), support.seen)
                new_rows.check_known(scale.index(new).tolist(), scale)

    def remove_data(self) -> None:
        """Drop the data, and keep what summaries, tests and forecasts need."""
        lean = self._without_data()
        self.__dict__.clear()
        self.__dict__.update(vars(lean))

    def _without_data(self) -> DiscreteResults:
        lean = type(self)(self.model._without_data(), self._fit)
        lean.__dict__["_origin"] = self._origin
        return lean

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that later releases can open.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Leave the data out of the file. These results keep theirs.
        """
        content = pickle.dumps(
            self._without_data() if remove_data else self, protocol=4
        )
        with get_file_obj(fname, "wb") as file:
            file.write(content)


class DiscreteResultsWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays with the names of the parameters."""

    _wrap_attrs: ClassVar = {
        **LikelihoodResultsWrapper._wrap_attrs,
        "bsejac": "columns",
        "bsejhj": "columns",
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple(self._results.__reduce__())

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the estimates, or of linear combinations of them."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov.copy(), "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that later releases can open."""
        self._results.save(fname, remove_data)


wrapper.populate_wrapper(DiscreteResultsWrapper, DiscreteResults)
