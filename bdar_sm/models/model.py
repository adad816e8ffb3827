"""What all models share: the likelihood on the natural scale, and fitting."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design
from bdar_sm.data.dataset import Dataset
from bdar_sm.distributions.margins import Support
from bdar_sm.estimation.counts import TransitionCounts
from bdar_sm.estimation.layout import Layout
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.estimation.search import MAXITER, MultiStart
from bdar_sm.models import fit as fits
from bdar_sm.models import parameters, prediction
from bdar_sm.models.facts import SampleInfo
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper

_FIRST = np.zeros(1, dtype=int)


class DiscreteModel(GenericLikelihoodModel):
    """A model of discrete series; subclasses supply the structure of the likelihood.

    `_data` holds all rows, and `_sample` those from each unit's first usable row on.
    """

    _results_class: ClassVar[type[DiscreteResults]]
    _options: Any
    _likelihood: Likelihood

    def _structure(self, supports: Sequence[Support]) -> Likelihood:
        """Return the likelihood that the options describe."""
        raise NotImplementedError

    def _description(self) -> list[tuple[str, str]]:
        """Return the lines that name the model in a summary."""
        raise NotImplementedError

    @property
    def _layout(self) -> Layout:
        return self._likelihood.layout

    def _attach(
        self,
        data: Dataset,
        options: Any,
        supports: Sequence[Support] | None = None,
        facts: SampleInfo | None = None,
    ) -> Self:
        """Set the model up on checked data.

        With `supports`, the parameters are those of an earlier fit. With `facts`, the
        data are only the last rows of some that were removed.
        """
        estimable = supports is None
        if estimable and len(data.codes) < 3:
            raise ValueError(
                f"There are too few rows: {listing(data.names)} have "
                f"{len(data.codes)}. Use a longer sample."
            )
        self._options, self._data, self._removed = options, data, facts is not None
        self._likelihood = self._structure(supports or data.supports())
        order = self._likelihood.order
        self._sample = data if facts else data.usable(order, options.hold_back)
        names = self._layout.names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"Two parameters would be named {twice!r}. Rename a series or a "
                "covariate."
            )
        if facts:
            self.__dict__["_facts"] = facts
        self.nobs = facts.nobs if facts else int(self._counted.sum())
        if self.nobs <= len(names) * estimable:
            raise ValueError(
                f"There are too few rows: {listing(data.names)} give {self.nobs} "
                f"observations after the first {options.hold_back} complete, for "
                f"{len(names)} parameters. Use a longer sample, fewer states or a "
                "simpler model."
            )
        if data.covariates.varying and not facts:
            self._check_covariates(estimable)

        super().__init__(
            pd.DataFrame(data.codes, index=data.timeline.times, copy=False)
        )
        self.data.xnames, self.data.ynames = (
            list(names),
            ", ".join(map(str, data.names)),
        )
        self.exog = data.covariates.exog if data.designs[0].names else None
        self.nparams = self.df_model = len(names)
        self.df_resid = self.nobs - len(names)
        if facts:
            self.endog = self.exog = self.data.endog = self.data.orig_endog = None
        return self

    @classmethod
    def _on(
        cls,
        data: Dataset,
        options: Any,
        supports: Sequence[Support] | None = None,
        facts: SampleInfo | None = None,
    ) -> Self:
        """Return a model of data that have been read already."""
        return cls.__new__(cls)._attach(data, options, supports, facts)

    def _with(self, **changes: Any) -> Self:
        """Return a model of the same data with other options."""
        self._require_data()
        return self._on(self._data, replace(self._options, **changes))

    def _without_data(self) -> Self:
        """Return the model with only the last row of each unit."""
        ends = self._sample.timeline.offsets[1:]
        last = copy.deepcopy(self._sample.between(ends - 1, ends))
        return self._on(last, self._options, self._likelihood.supports, self._facts)

    def _require_data(self) -> None:
        if self._removed:
            raise ValueError(
                "This needs the data, which remove_data() has removed. Use "
                "apply(data) to get results that have them again."
            )

    def _check_covariates(self, estimable: bool) -> None:
        sample = self._sample
        later = sample.rows.depth >= self._likelihood.order
        for own, values in zip(sample.designs, sample.covariates, strict=True):
            if not np.isfinite(values[later]).all():
                design.check_finite(
                    values[later], own.names, sample.timeline.index()[later]
                )
            if own.names and estimable:
                design.check_rank(values[self._counted], own.names)
        # The rows that are conditioned on need none, so a lagged covariate is fine.
        finite = type(sample.covariates)(*map(np.nan_to_num, sample.covariates))
        self._sample = replace(sample, covariates=finite)

    @cached_property
    def _counted(self) -> Array:
        """Flags the rows of the sample that make an observation."""
        self._require_data()
        counted = np.logical_or.reduce(
            [codes != MISSING for codes in self._sample.codes.T]
        )
        counted[self._sample.rows.heads(self._likelihood.order)] = False
        return counted

    @cached_property
    def _counts(self) -> TransitionCounts:
        self._require_data()
        return self._likelihood.count_transitions(
            self._sample.codes[None], self._sample.rows
        )

    @cached_property
    def _facts(self) -> SampleInfo:
        return SampleInfo.of(
            self._data, self._sample, self.nobs, self._options.hold_back
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_counts"}

    def __repr__(self) -> str:
        facts = "; ".join(value for _, value in self._description())
        return f"<{type(self).__name__} of {self.endog_names}: {facts}>"

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order."""
        return list(self._layout.names)

    @property
    def states(self) -> dict[Any, list[Any]]:
        """The states of each series in order; none for counts."""
        return {scale.name: list(scale.labels) for scale in self._data.scales}

    @property
    def start_params(self) -> Array:
        """Moment estimates, from which the search starts."""
        return self._layout.to_params(
            MultiStart(self._likelihood, self._counts).first[0]
        )

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood, conditional on the first rows.

        Parameters
        ----------
        params : array_like, Series or dict
            In the order of `param_names`, or by name.

        Returns
        -------
        float
        """
        x = parameters.coordinates(self._layout, params)
        return float(
            self._likelihood.loglike(x[None], self._counts, _FIRST, precise=True)[0]
        )

    def loglikeobs(self, params: Any) -> Array:
        """Return the log probability of each observation given its past.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (nobs,)
        """
        x = parameters.coordinates(self._layout, params)
        return self._likelihood.by_row(x, self._counts, False)[self._counted]

    def nloglikeobs(self, params: Any) -> Array:
        """Return the negative of `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Array:
        """Return the analytic gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (k,)
        """
        x = parameters.coordinates(self._layout, params)
        return (
            self._likelihood.evaluate(
                x[None], self._counts, _FIRST, precise=True
            ).score[0]
            @ self._layout.expand
        )

    def score_obs(self, params: Any) -> Array:
        """Return the analytic gradient of `loglikeobs`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (nobs, k)
        """
        x = parameters.coordinates(self._layout, params)
        return (
            self._likelihood.by_row(x, self._counts, True)[self._counted]
            @ self._layout.expand
        )

    def hessian(self, params: Any) -> Array:
        """Return the analytic Hessian of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (k, k)
        """
        x, expand = parameters.coordinates(self._layout, params), self._layout.expand
        return (
            expand.T
            @ self._likelihood.evaluate(
                x[None], self._counts, _FIRST, precise=True
            ).hessian[0]
            @ expand
        )

    def information(self, params: Any) -> Array:
        """Return the observed information: the negative of `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Any) -> pd.DataFrame:
        """Return each period's state probabilities, given the periods before.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        DataFrame
            A row for each period after those conditioned on, and a column for each
            (series, state).
        """
        return prediction.one_step(
            self, parameters.coordinates(self._layout, params)
        ).frame()

    def fit(
        self,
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
    ) -> DiscreteResultsWrapper:
        """Estimate the parameters by maximum likelihood.

        The search uses Newton's method inside the parameter space, from several starts
        where the likelihood may have several maxima. It has no random part.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            A further start. With ``maxiter=0`` the results are evaluated at it.
        method : str, optional
            One of statsmodels' optimisers, such as "bfgs" or "nm", to run first. Its
            end is a further start, since it cannot find a bound by itself.
        maxiter : int, default 200
            The most iterations from each start.
        full_output : bool
            Accepted as in statsmodels; ``mle_retvals`` is always there.
        disp : bool, default False
            Print one line on how the search ended.
        callback : callable, optional
            Called with the parameters after each iteration of `method`.
        cov_type : {"nonrobust", "HC0", "HAC", "cluster"}
            The inverse Hessian, or a sandwich. "cluster" clusters by unit.
        cov_kwds : dict, optional
            For "HAC", ``maxlags`` of the Bartlett kernel and perhaps
            ``use_correction``; for "cluster", perhaps ``groups`` and
            ``use_correction``.
        use_t : bool, default False
            Use Student's t in place of the normal distribution.
        **options
            Tolerances for `method`, as in statsmodels.

        Returns
        -------
        BDAR1Results or NDARMAResults

        Warns
        -----
        BoundaryWarning
            If estimates lie at the edge of their range.
        """
        return self.fit_constrained(
            {},
            start_params,
            method,
            maxiter,
            full_output,
            disp,
            callback,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            **options,
        )

    def fit_constrained(
        self,
        constraints: Mapping[str, float],
        start_params: Any = None,
        *args: Any,
        **fit_kwds: Any,
    ) -> DiscreteResultsWrapper:
        """Estimate the parameters with some of them held at given values.

        Parameters
        ----------
        constraints : dict
            Values by parameter name, such as ``{"phi[gdp]": 0.5}``.
        start_params : array_like, Series or dict, optional
            A further start, with all parameters.
        *args, **fit_kwds
            As for `fit`.

        Returns
        -------
        BDAR1Results or NDARMAResults
            Fixed parameters have no standard error, and do not count in the
            information criteria.
        """
        fit = fits.estimate(
            self,
            parameters.fixed(self._layout, constraints),
            start_params,
            *args,
            **fit_kwds,
        )
        fits.warn_about(self, fit)
        return self._results(fit)

    def _results(self, fit: fits.Fit) -> DiscreteResultsWrapper:
        return DiscreteResultsWrapper(self._results_class(self, fit))
