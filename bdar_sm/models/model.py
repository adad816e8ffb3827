"""The methods with which every model is fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

from patsy import EvalEnvironment

from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import keywords_of, passing_on
from bdar_sm.data.formula import reading
from bdar_sm.data.types import ColumnLike, Parameters, TableLike
from bdar_sm.estimation.optimize.search import MAXITER
from bdar_sm.fitting.estimate import estimate
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import warn_about
from bdar_sm.models.base import SpecifiedModel
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper


class DiscreteModel(SpecifiedModel):
    """A model of discrete series that can be fitted."""

    _results_class: ClassVar[type[DiscreteResults]]
    _takes_covariates: ClassVar[bool] = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        persistence_formula: str | None = None,
        *,
        subset: ColumnLike | None = None,
        drop_cols: str | Sequence[str] | None = None,
        eval_env: int | Mapping[str, Any] | EvalEnvironment | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The series and the covariates of their margins, such as
            ``"a + b ~ x + C(season)"`` or ``"y ~ x"``; use ``~ 1`` for none.
        data : DataFrame or dict
        persistence_formula : str, optional
            The covariates of persistence, such as ``"~ crisis"``.
        subset : array_like, optional
            The rows to use, as flags or as labels. The periods left out are gaps.
        drop_cols : list of str, optional
            Covariates to leave out, named as patsy names them.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where to find names that are not in `data`: by default in the caller, with 1
            in its caller, and with -1 nowhere.
        **options
            The model's keywords; `time` and `groups` may name columns of
            `data`.

        Returns
        -------
        model
        """
        namespace = reading.environment(eval_env)
        found = reading.read(
            formula, persistence_formula, data, namespace, subset, drop_cols, options
        )
        sides = {"exog": found.exog, "exog_persistence": found.exog_persistence}
        covariates = {key: side for key, side in sides.items() if side is not None}
        if covariates and not cls._takes_covariates:
            raise ValueError(
                f"{cls.__name__} takes no covariates. Write the formula as 'y ~ 1', or "
                "use DARModel."
            )
        # A decorator would put a frame between this method and the formula's names.
        with passing_on("from_formula", options, keywords_of(cls.from_formula)):
            model = cls(found.endog, **covariates, **found.options)
        found.check_order(model._spec.data)
        return model

    def fit(
        self,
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
    ) -> DiscreteResultsWrapper:
        """Estimate the parameters by maximum likelihood, penalised by any shrinkage.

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
            ``mle_retvals`` costs nothing, so it is there with either value.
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
            Tolerances for `method`, as in statsmodels, and ``retall=True`` to keep its
            path in ``mle_retvals["allvecs"]``.

        Returns
        -------
        BDAR1Results, MDARResults or NDARMAResults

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
        start_params: Parameters | None = None,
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
        BDAR1Results, MDARResults or NDARMAResults
            Fixed parameters have no standard error, and do not count in the
            information criteria.
        """
        fixed = self._spec.fixed(constraints)
        fit = estimate(self._spec, fixed, start_params, *args, **fit_kwds)
        warn_about(fit)
        return DiscreteResultsWrapper(self._results_class(self, fit))


def wrap(model_class: type[DiscreteModel], fit: Fit) -> DiscreteResultsWrapper:
    """Return a fit as the results of a model of that class."""
    model = model_class._from_spec(fit.spec)
    return DiscreteResultsWrapper(model_class._results_class(model, fit))
