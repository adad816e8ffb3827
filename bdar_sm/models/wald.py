"""Standard errors and Wald tests that respect bounds and fixed parameters."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import patsy
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults

from bdar_sm.core.arrays import Array
from bdar_sm.models.fit import Fit, whitened_scores

if TYPE_CHECKING:
    from bdar_sm.models.model import DiscreteModel


class WaldResults(GenericLikelihoodModelResults):
    """The members of statsmodels' results that rest on the covariance."""

    model: DiscreteModel
    _fit: Fit
    _x: Array

    def _masked(self, cov: Array) -> Array:
        """Return a covariance with NaN for the parameters that have none."""
        known = ~self._fit.undefined & np.isnan(self._fit.fixed)
        return np.where(np.outer(known, known), cov, np.nan)

    def _critical(self, alpha: float) -> float:
        law = stats.t(self.df_resid_inference) if self.use_t else stats.norm
        return float(law.isf(alpha / 2))

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t and F tests: any clusters, less one."""
        return int(self._fit.settings.get("clusters", self.df_resid + 1)) - 1

    @cached_property
    def bse(self) -> Array:
        """The standard errors; NaN for a parameter that is fixed or at a bound."""
        return np.sqrt(np.diag(self.cov_params_default))

    @cached_property
    def tvalues(self) -> Array:
        """The z statistics: against independence for a delta, otherwise against 0."""
        layout = self.model._layout
        null = np.zeros(layout.size)
        for i, copula in layout.copulas.items():
            null[i] = copula.independence
        return (self.params - layout.to_params(null)) / np.where(
            self.bse > 0, self.bse, np.nan
        )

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
        root, sides = self._fit.cov_root, []
        for side in (r_matrix, r_matrix if other is None else other):
            side = np.asarray(side, dtype=float)
            spread = side @ root
            # The second test finds what a kink holds, such as a difference of two phis.
            size = np.linalg.norm(np.abs(side) @ np.abs(root), axis=-1)
            void = side[..., self._fit.undefined].any(axis=-1) | (
                np.linalg.norm(spread, axis=-1) <= 1e-10 * size
            )
            sides.append(np.where(void[..., None], np.nan, spread))
        return sides[0] @ sides[1].T

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        """Read restrictions with patsy, which copes with brackets in names."""
        names = self.model.param_names
        try:
            read = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the restriction: {error.message}. The parameters are "
                f"{', '.join(names)}."
            ) from error
        return read.coefs, read.constants

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear restrictions one by one, such as ``"phi[a] = phi[b]"``.

        The arguments are statsmodels'. A restriction on a parameter at a bound gives
        NaN.
        """
        return super().t_test(self._restrictions(r_matrix), cov_p=cov_p, use_t=use_t)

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
        restrictions = self._restrictions(r_matrix)
        if (
            cov_p is None
            and invcov is None
            and np.isnan(self.cov_params(restrictions[0])).any()
        ):
            raise ValueError(
                "The restriction involves a parameter that is fixed or at a bound, "
                "so it has no Wald test. Use lr_test with fit_constrained, or "
                "conf_int(method='profile')."
            )
        rank = np.linalg.matrix_rank(restrictions[0])
        if cov_p is None and invcov is None and rank > self.df_resid_inference:
            raise ValueError(
                f"A test of {rank} restrictions needs more than that many clusters. "
                "Test fewer at once, or use lr_test."
            )
        return super().wald_test(
            restrictions,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def _own_scores(self) -> Array:
        if self._fit.from_other_data:
            raise ValueError(
                "The parameters were estimated on other data. Use bse, or refit=True."
            )
        return whitened_scores(self.model, self._x, self._fit.root)

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        scores, root = self._own_scores(), self._fit.root
        return self._masked(root @ np.linalg.pinv(scores.T @ scores) @ root.T)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, which is that of ``cov_type="HC0"``."""
        shifts = self._own_scores() @ self._fit.root.T
        return self._masked(shifts.T @ shifts)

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
