"""The results' standard errors and Wald tests, under statsmodels' names."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.data.types import TableLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference.wald import Restrictions, Wald
from bdar_sm.models.unsupported import not_offered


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
        r_matrix: TableLike | None = None,
        column: int | str | Sequence[int | str] | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: TableLike | None = None,
    ) -> Array:
        """Return the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give the covariance of ``r_matrix @ params`` with ``other @ params``, or
            with itself. It is NaN for a combination that involves a parameter at a
            bound, or that is held at a value.
        column : int, str or list, optional
            Give only these parameters, by place or by name.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        DataFrame or ndarray
            With any argument, it has no labels.
        """
        if column is not None and np.asarray(column).dtype.kind in "OU":
            names = self._fit.spec.layout.names
            chosen = [check_choice(name, "column", names) for name in np.ravel(column)]
            column = np.reshape(
                list(map(names.index, chosen)), np.shape(column)
            ).tolist()
        if r_matrix is None or cov_p is not None or column is not None:
            given = cov_p if cov_p is None or column is None else np.asarray(cov_p)
            cov = super().cov_params(r_matrix, column, None, given, other)
        else:
            cov = self._wald.covariance(r_matrix, r_matrix if other is None else other)
        return cov if scale is None else scale * cov

    def t_test(
        self,
        r_matrix: Restrictions,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        """Test linear restrictions one by one, such as ``"phi[a] = phi[b]"``.

        The arguments are statsmodels'. A restriction on a parameter at a bound gives
        NaN.
        """
        restrictions = self._wald.restrictions(r_matrix)
        self._wald.warn_if_oversized(restrictions[0])
        return super().t_test(restrictions, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Restrictions,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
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

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `predict` or `get_forecast`."""
        not_offered("get_prediction", "predict(start, end) or get_forecast()")

    def get_nlfun(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: apply the function to the ``params`` of `bootstrap`."""
        not_offered("get_nlfun", "the function on each row of bootstrap().params")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `t_test`."""
        not_offered("t_test_pairwise", "t_test() with the parameters' names")

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: use `wald_test`."""
        not_offered("wald_test_terms", "wald_test() with the parameters' names")
