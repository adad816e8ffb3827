"""What statsmodels asks of a likelihood model, answered from a `Specification`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from bdar_sm.core.arrays import Array
from bdar_sm.data.types import Parameters, State
from bdar_sm.fitting.parameters import coordinates
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.prediction import in_sample
from bdar_sm.models.unsupported import MODEL_MEMBERS, missing_attribute, not_offered


class SpecifiedModel(GenericLikelihoodModel):
    """A model's names, likelihood and derivatives, on the natural scale.

    A subclass reads its arguments into a `Specification`, and passes that on.
    """

    def __init__(self, spec: Specification) -> None:
        self._spec, data, names = spec, spec.data, spec.layout.names
        super().__init__(
            pd.DataFrame(data.codes, index=data.timeline.times, copy=False)
        )
        self.data.xnames, self.data.ynames = list(names), spec.series_label
        self.exog = data.covariates.exog if data.designs[0].names else None
        self.nobs = spec.nobs
        self.nparams = len(names)
        free = np.isnan(spec.likelihood.hold())
        self.df_model = int(free.sum())
        self.df_resid = spec.df_resid(free)
        if spec.removed:
            self.endog = self.exog = self.data.endog = self.data.orig_endog = None

    @classmethod
    def _from_spec(cls, spec: Specification) -> Self:
        """Return a model whose arguments have been read already."""
        model = cls.__new__(cls)
        SpecifiedModel.__init__(model, spec)
        return model

    def _coordinates(self, params: Parameters) -> Array:
        return coordinates(self._spec.layout, params)

    def __repr__(self) -> str:
        description = "; ".join(value for _, value in self._spec.describe())
        return f"<{type(self).__name__} of {self.endog_names}: {description}>"

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in order."""
        return list(self._spec.layout.names)

    @property
    def states(self) -> dict[Hashable, list[State]]:
        """The states of each series in order; none for counts."""
        return {scale.name: list(scale.labels) for scale in self._spec.data.scales}

    @property
    def start_params(self) -> Array:
        """Moment estimates, from which the search starts."""
        spec = self._spec
        return spec.layout.to_params(spec.estimator.start(spec.counts))

    def loglike(self, params: Parameters) -> float:
        """Return the log-likelihood, conditional on the first rows.

        Parameters
        ----------
        params : array_like, Series or dict
            In the order of `param_names`, or by name.

        Returns
        -------
        float
        """
        self._spec.require_likelihood("loglike")
        return self._spec.loglike(self._coordinates(params))

    def loglikeobs(self, params: Parameters) -> Array:
        """Return the log probability of each observation given its past.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (nobs,)
        """
        return self._spec.by_row(self._coordinates(params))[self._spec.observed]

    def nloglikeobs(self, params: Parameters) -> Array:
        """Return the negative of `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Parameters) -> Array:
        """Return the analytic gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (k,)
        """
        return self._spec.derivatives(self._coordinates(params))[0]

    def score_obs(self, params: Parameters) -> Array:
        """Return the analytic gradient of `loglikeobs`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (nobs, k)
        """
        scores = self._spec.by_row(self._coordinates(params), scores=True)
        return scores[self._spec.observed] @ self._spec.layout.expand

    def hessian(self, params: Parameters) -> Array:
        """Return the analytic Hessian of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        ndarray, shape (k, k)
        """
        return self._spec.derivatives(self._coordinates(params))[1]

    def information(self, params: Parameters) -> Array:
        """Return the observed information: the negative of `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Parameters) -> pd.DataFrame:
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
        return in_sample(self._spec, self._coordinates(params))

    def initialize(self) -> None:
        """Do nothing: a model is ready once it is built."""

    def hessian_factor(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: the Hessian has no such factors. Use `hessian`."""
        not_offered("hessian_factor", "hessian()")

    def expandparams(self, params: Parameters) -> NoReturn:
        """Not offered: use `fit_constrained`, whose results list all parameters."""
        not_offered("expandparams", "fit_constrained(), whose params has them all")

    def reduceparams(self, params: Parameters) -> NoReturn:
        """Not offered: use `fit_constrained`, whose results list all parameters."""
        not_offered("reduceparams", "fit_constrained(), whose params has them all")

    def __getattr__(self, name: str) -> Any:
        return missing_attribute(self, name, MODEL_MEMBERS)


def specification(model: SpecifiedModel) -> Specification:
    """Return what a user's model specifies."""
    return model._spec
