"""The results' standard errors and Wald tests, under statsmodels' names."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

from statsmodels.base.model import GenericLikelihoodModelResults

from bdar_sm.core.arrays import Array
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.wald import Wald


class WaldResults(GenericLikelihoodModelResults):
    """The members of statsmodels' results that rest on the covariance."""

    _fit: Fit

    @property
    def _wald(self) -> Wald:
        return Wald(self._fit, self.use_t)

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t and F tests: any clusters, less one."""
        return self._wald.df

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN where there is none, and `summary` says why."""
        return self._fit.bse.copy()

    @cached_property
    def tvalues(self) -> Array:
        """The z statistics: against independence for a delta, otherwise against 0."""
        return self._wald.tvalues

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """Return the covariance of the estimates, or of linear combinations of them.

        The arguments are statsmodels'. A combination has no variance, and gives NaN,
        only if it involves a parameter at a bound or is held at a value.
        """
        if r_matrix is None or cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        return self._wald.covariance(r_matrix, r_matrix if other is None else other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear restrictions one by one, such as ``"phi[a] = phi[b]"``.

        The arguments are statsmodels'. A restriction on a parameter at a bound gives
        NaN.
        """
        restrictions = self._wald.restrictions(r_matrix)
        self._wald.warn_if_oversized(restrictions[0])
        return super().t_test(restrictions, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly.

        The arguments are statsmodels'. A restriction on a parameter at a bound is
        refused: use `lr_test` with `fit_constrained`.
        """
        restrictions = self._wald.restrictions(r_matrix)
        if cov_p is None and invcov is None:
            self._wald.require_testable(restrictions[0])
            self._wald.warn_if_oversized(restrictions[0])
            self._wald.warn_if_crowded(restrictions[0])
            # statsmodels' inverse would drop a restriction on a far smaller scale.
            errors = self._wald.errors(restrictions[0])[:, None]
            restrictions = restrictions[0] / errors, restrictions[1] / errors
        return super().wald_test(
            restrictions,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        return self._wald.outer_product_covariance()

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, which is that of ``cov_type="HC0"``."""
        return self._wald.sandwich_covariance()

    def _not_offered(self, name: str, remedy: str) -> NoReturn:
        raise NotImplementedError(
            f"{name} does not apply to these models. Use {remedy}."
        )

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `predict` or `forecast`."""
        self._not_offered("get_prediction", "predict() or forecast()")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `t_test`."""
        self._not_offered("t_test_pairwise", "t_test() with the parameters' names")

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `wald_test`."""
        self._not_offered("wald_test_terms", "wald_test() with the parameters' names")
