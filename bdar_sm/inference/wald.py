"""Wald tests and intervals that respect bounds and fixed parameters.

An estimate at a bound is not normal, and a fixed one has no error. So a linear
combination that involves either has no Wald statistic, and gets NaN or a refusal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import named, warn
from bdar_sm.core.notes import advised
from bdar_sm.data.types import TableLike
from bdar_sm.fitting.covariance import pseudo_scores, whitened_scores
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import unpenalised_local, warn_if_few_moves
from bdar_sm.inference import beside_bound

#: Linear restrictions on the parameters, as statsmodels takes them: text such as
#: "phi[a] = phi[b]", a matrix of weights, or a pair of a matrix and its target values.
Restrictions: TypeAlias = str | TableLike


@dataclass(frozen=True)
class Wald:
    """Wald inference on a fit, with Student's t or the normal distribution."""

    fit: Fit
    use_t: bool = False

    @classmethod
    def of(cls, fit: Fit) -> Wald:
        """Return the inference with the distribution that the user asked of the fit."""
        return cls(fit, fit.settings["use_t"])

    @property
    def df(self) -> int:
        """The degrees of freedom of t and F tests: any clusters, less one."""
        clusters = self.fit.covariance.clusters
        return int(self.fit.df_resid if clusters is None else clusters - 1)

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df) if self.use_t else stats.norm

    @property
    def tvalues(self) -> Array:
        """The z statistics: against independence for a delta, otherwise against 0."""
        fit, null = self.fit, np.zeros(len(self.fit.params))
        for i, copula in fit.spec.layout.deltas.items():
            null[i] = copula.independence
        return (fit.params - null) / np.where(fit.bse > 0, fit.bse, np.nan)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        return 2 * self._distribution.sf(np.abs(self.tvalues))

    @property
    def shown_tvalues(self) -> Array:
        """The z statistics that tables show: those whose null is inside its range.

        Beside a bound, they are the signed roots of likelihood ratios.
        """
        fit = self.fit
        nulls = [p.null for p in fit.spec.layout.parameters]
        usual = np.where(np.isnan(nulls), np.nan, self.tvalues)
        return np.where(fit.beside_bound, beside_bound.signed_roots(fit), usual)

    @property
    def shown_pvalues(self) -> Array:
        """The two-sided p-values of `shown_tvalues`."""
        return 2 * self._distribution.sf(np.abs(self.shown_tvalues))

    def critical_value(self, alpha: float) -> float:
        """Return the number of standard errors that an interval reaches each way."""
        return float(self._distribution.isf(alpha / 2))

    def conf_int(self, alpha: float) -> Array:
        """Return the (k, 2) ends of the intervals; beside a bound, of profile ones."""
        fit, critical_value = self.fit, self.critical_value(alpha)
        ends = fit.params[:, None] + np.outer(fit.bse, [-1, 1]) * critical_value
        flags = beside_bound.profiled(fit)
        ends[flags] = beside_bound.intervals(fit, critical_value)[flags]
        return ends

    def store_profiles(self) -> None:
        """Compute what the usual summary needs of the data, before those are lost."""
        beside_bound.intervals(self.fit, self.critical_value(0.05))
        beside_bound.signed_roots(self.fit)

    def covariance(self, left: Restrictions, right: Restrictions) -> Array:
        """Return the covariance of two sets of linear combinations of the estimates.

        It is NaN for a combination that involves a parameter with no standard error,
        and for one that is held at a value.
        """
        root, sides = self.fit.cov_root, []
        for side in (left, right):
            side = np.asarray(self.in_order(side), dtype=float)
            spread = side @ root
            # The second test finds what a kink holds, such as a difference of two phis.
            size = np.linalg.norm(np.abs(side) @ np.abs(root), axis=-1)
            undefined = side[..., self.fit.undefined].any(axis=-1) | (
                np.linalg.norm(spread, axis=-1) <= 1e-10 * size
            )
            sides.append(np.where(undefined[..., None], np.nan, spread))
        return sides[0] @ sides[1].T

    def errors(self, matrix: Array) -> Array:
        """Return the standard errors of linear combinations of the estimates."""
        return np.sqrt(np.diag(self.covariance(matrix, matrix)))

    def in_order(self, weights: Restrictions) -> Restrictions:
        """Put weights that are labelled by parameter in order; any left out are 0."""
        if not isinstance(weights, pd.Series | pd.DataFrame):
            return weights
        labels, names = weights.keys(), self.fit.spec.layout.names
        if not labels.isin(names).any():
            return weights
        if len(unknown := labels[~labels.isin(names)]):
            raise ValueError(
                f"The weights name {named(map(str, unknown))}, but the parameters are "
                f"{named(names, 40)}."
            )
        return weights.reindex(names, axis=weights.ndim - 1, fill_value=0).to_numpy()

    def restrictions(self, r_matrix: Restrictions) -> tuple[Array, Array]:
        """Read restrictions with patsy, which copes with brackets in names."""
        names = self.fit.spec.layout.names
        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            r_matrix = self.in_order(r_matrix[0]), r_matrix[1]
        try:
            read = patsy.DesignInfo(names).linear_constraint(self.in_order(r_matrix))
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the restriction: {error.message}. The parameters are "
                f"{named(names, 40)}."
            ) from error
        return read.coefs, read.constants

    def require_testable(self, matrix: Array) -> None:
        """Refuse restrictions that have no joint Wald test."""
        if np.isnan(self.covariance(matrix, matrix)).any():
            remedy = self.fit.spec.estimator.wording.boundary_tests
            if self.fit.clustered:
                remedy = "the intervals of bootstrap(), which allow for the clustering"
            raise ValueError(
                "The restriction involves a parameter that is fixed or at a bound, or "
                "has no standard error for a reason that the summary gives. So it has "
                f"no Wald test. Use {remedy}."
            )
        rank = np.linalg.matrix_rank(matrix * self.fit.spec.layout.units)
        if rank > self.df:
            raise ValueError(
                f"A test of {rank} restrictions needs more than that many clusters. "
                "Test fewer at once, or use lr_test."
            )

    def missing_profiles(self, alpha: float) -> list[str]:
        """Say if the intervals beside a bound need data that are gone."""
        flags = beside_bound.profiled(self.fit)
        if not (flags.any() and np.isnan(self.conf_int(alpha)[flags]).all()):
            return []
        fact = "The profile intervals at this level need the data of the fit."
        return [advised(fact, "Fit the model again to get them.")]

    def warn_if_narrow(self) -> None:
        """Warn of few moves, under the options with which intervals then fail."""
        if unpenalised_local(self.fit):
            warn_if_few_moves(self.fit)
        elif self.fit.spec.likelihood.feedback:
            self.warn_if_oversized(np.eye(len(self.fit.params)))

    def warn_if_oversized(self, matrix: Array) -> None:
        """Warn of few moves, if a restriction involves a parameter that needs many."""
        tested, spec = matrix[np.isfinite(self.errors(matrix))], self.fit.spec
        if tested[:, spec.estimator.needs_many_moves].any():
            warn_if_few_moves(self.fit)

    def warn_if_crowded(self, matrix: Array) -> None:
        """Warn of a joint test of more restrictions than the covariance supports."""
        if len(matrix) > self.fit.spec.estimator.max_restrictions(self.df):
            warn(
                f"With {len(matrix)} restrictions and {self.df} degrees of freedom for "
                "the sandwich, this test rejects too often. Use lr_test with "
                "method='bootstrap'.",
                SpecificationWarning,
            )

    def _scores(self) -> Array:
        """Return the whitened scores of all rows and pseudo-observations."""
        self.fit.spec.require_likelihood("This covariance", "Use cov_params() or bse.")
        if self.fit.from_other_data:
            raise ValueError(
                "The parameters were estimated on other data. Use bse, or refit=True."
            )
        point = self.fit.spec, self.fit.x, self.fit.root
        return np.vstack([whitened_scores(*point), pseudo_scores(*point)])

    def outer_product_covariance(self) -> Array:
        """Return the inverse of the outer product of the scores."""
        scores, root = self._scores(), self.fit.root
        values, vectors = np.linalg.eigh(scores.T @ scores)
        axes, informed = root @ vectors, values > 1e-12
        inverse = axes[:, informed] / np.sqrt(values[informed])
        # Where the scores vanish in some direction, they give no variance at all.
        uninformed = np.linalg.norm(axes[:, ~informed], axis=1)
        inverse[uninformed > 1e-6 * np.linalg.norm(root, axis=1)] = np.nan
        return self.fit.masked(inverse @ inverse.T)

    def sandwich_covariance(self) -> Array:
        """Return the sandwich of the Hessian and that outer product."""
        influence = self._scores() @ self.fit.root.T
        return self.fit.masked(influence.T @ influence)
