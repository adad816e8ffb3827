"""The DAR(1) model of many series, and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_alpha, check_bool, refuse_keywords
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    State,
    States,
    TableLike,
)
from bdar_sm.distributions.registry import list_choices
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.fitting.options import ManyOptions, check_series_count, read_shared
from bdar_sm.fitting.specification import Specification
from bdar_sm.graphics import heatmaps
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.models.model import DiscreteModel
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper
from bdar_sm.models.summary import short_report
from bdar_sm.processes.many import ManyProcess
from bdar_sm.processes.process import KnownModel
from bdar_sm.tables.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A summary lists every parameter if there are at most this many.
_LISTED = 50
# The keywords of a pair that have no meaning here, with the value that does no harm.
_PAIR_ONLY = {
    "copula": ("gaussian", "its copulas are Gaussian"),
    "mechanism_copula": ("gaussian", "its copulas are Gaussian"),
    "order": (1, "it has one lag"),
    "hold_back": (1, "it has one lag"),
    "feedback": (False, "each series is estimated alone, from its own past"),
    "equal_phi": (False, "each series is estimated alone, with its own phi"),
}


@explains_keywords
class MDARResults(DiscreteResults):
    """The results of an `MDARModel`.

    They have the members of `BDAR1Results`, apart from those that need a full
    likelihood: ``llf``, ``aic``, ``bic``, profiles, the goodness-of-fit test and the
    chi-squared likelihood ratio test. Those raise a ValueError that says what to use.
    """

    def _matrix(self, which: int) -> pd.DataFrame:
        names = pd.Index(self._fit.spec.data.names, tupleize_cols=False)
        matrices = cast(ManyKernel, self._fit.kernel).matrices
        return pd.DataFrame(matrices[which], names, names, copy=True)

    @property
    def corr_innovation(self) -> pd.DataFrame:
        """The correlation matrix of the innovations' copula, which is always valid."""
        return self._matrix(0)

    @property
    def corr_mechanism(self) -> pd.DataFrame:
        """The correlation matrix of the mechanisms' copula, which is always valid."""
        return self._matrix(1)

    @property
    def process(self) -> ManyProcess:
        """The fitted process; there is none with covariates, which make it vary."""
        return ManyProcess._wrap(KnownModel.of(self._fit))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool | None = None,
    ) -> Report:
        """Return the estimates as tables, with notes on what limits them.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `BDAR1Results.summary`.
        full : bool, optional
            List every parameter, or give a row to each series. By default, up to 50
            parameters are listed.

        Returns
        -------
        Summary
        """
        if full is None:
            full = len(self.params) <= _LISTED
        if check_bool(full, "full") or xname is not None:
            return super().summary(yname, xname, title, alpha)
        return short_report(
            self._wald,
            yname or self.model.endog_names,
            self._title(title),
            check_alpha(alpha),
        )

    def plot_correlations(self, *, fig: Figure | None = None) -> Figure:
        """Plot `corr_innovation` and `corr_mechanism` as heat maps.

        The correlations that the data say nothing about are hatched.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        fit, likelihood = self._fit, cast(ManyLikelihood, self._fit.spec.likelihood)
        unknown, matrices = likelihood.unknown(np.isnan(fit.estimates) | fit.held), {}
        for i, part in enumerate(likelihood.matrices):
            title = f"{part.subject.title()}s"
            if part.least_eigenvalue(fit.x[fit.spec.layout.coordinates[part]]) < 0:
                title += " (nearest valid matrix)"
            matrices[title] = self._matrix(i).mask(unknown[i])
        return heatmaps.correlations(matrices, fig)


@explains_keywords
@list_choices
class MDARModel(DiscreteModel):
    """The DAR(1) model of two or more series.

    Each series keeps its last state or draws a new one. One Gaussian copula ties all
    the mechanisms together, and another all the innovations, so every pair is a
    `BDAR1Model` with Gaussian copulas. This construction is ours.

    `fit` has two stages. It estimates each series alone, and then the correlations from
    the sum of all pairs' log-likelihoods. The standard errors are a sandwich over both
    stages, so the default ``cov_type`` is "HC0". There is no full likelihood.

    Parameters
    ----------
    endog : DataFrame, array_like or list of Series
        Up to 200 series of ordered states or counts. Each has its own scale, and may
        start late, end early, have gaps or never change.
    exog : DataFrame or array_like, optional
        Covariates of every series' margin, without a constant.
    variant : {1, 3, 4, 5}, default 5
        What is tied together: nothing; the innovations; the mechanisms; or both.
    structure : {"factor", "equicorrelated", "unstructured"}
        Each correlation is the product of two series' loadings; or all are equal; or
        each pair, of up to 50 series, has its own.
    states : list, or list or dict of lists, optional
        The labels from lowest to highest, for all series or for each.
    margins : str, or list or dict of str, default "categorical"
        The law of the innovations, from %(margins)s.
    exog_persistence, local, absorbing, shrinkage
        As for `BDAR1Model`, for all series or by series.
    groups, time, freq, na_values, missing
        As for `BDAR1Model`.

    Notes
    -----
    Each series has the parameters that it has in a `BDAR1Model`. Then come
    ``loading_innovation[<series>]``, ``rho_innovation`` or
    ``rho_innovation[<series>:<series>]``, and the same for the mechanisms. The factor
    of just two series has one correlation, ``rho_innovation``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from bdar_sm import MDARModel, discretize
    >>> levels = sm.datasets.macrodata.load_pandas().data
    >>> growth = levels[["realgdp", "realcons", "realinv"]].pct_change().dropna()
    >>> states = discretize(growth, quantiles=3)
    >>> results = MDARModel(states, structure="equicorrelated").fit()
    >>> results.corr_innovation["realgdp"].round(1).tolist()
    [1.0, 0.5, 0.5]
    """

    _results_class = MDARResults

    def __init__(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        variant: int = 5,
        structure: str = "factor",
        states: PerSeries[States] | None = None,
        margins: PerSeries[str] = "categorical",
        exog_persistence: TableLike | None = None,
        local: PerSeries[bool] = False,
        absorbing: PerSeries[State | States] | None = None,
        shrinkage: float = 0.0,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        freq: Frequency | None = None,
        na_values: MissingValues | None = None,
        missing: str = "none",
        **refused: Any,
    ) -> None:
        _refuse(refused)
        table = intake.keyed_table(endog, time, groups, freq)
        count = table.series.shape[1]
        if count <= LIMITS["series"]:  # a far wider table is refused without delay
            intake.refuse_time_columns(table.series)
        check_series_count(count, structure)
        data, shared = read_shared(
            table,
            count,
            margins=margins,
            local=local,
            absorbing=absorbing,
            shrinkage=shrinkage,
            missing=missing,
            states=states,
            na_values=na_values,
            covariates=(exog, exog_persistence),
            time=time,
            groups=groups,
        )
        options = ManyOptions(
            variant=variant, structure=structure, hold_back=1, feedback=False, **shared
        )
        super().__init__(Specification.build(data, options))

    def fit(
        self, *args: Any, cov_type: str = "HC0", **options: Any
    ) -> DiscreteResultsWrapper:
        """Estimate each series alone, and then the correlations.

        Parameters
        ----------
        cov_type : {"HC0", "HAC", "cluster"}
            The kind of sandwich.
        *args, **options
            As for `BDAR1Model.fit`, apart from ``method`` and ``callback``.

        Returns
        -------
        MDARResults
        """
        return super().fit(*args, cov_type=cov_type, **options)

    def fit_constrained(
        self,
        constraints: Mapping[str, float],
        *args: Any,
        cov_type: str = "HC0",
        **options: Any,
    ) -> DiscreteResultsWrapper:
        """Estimate the parameters with some of them held at given values.

        Parameters
        ----------
        constraints : dict
            Values by parameter name.
        cov_type, *args, **options
            As for `fit`.

        Returns
        -------
        MDARResults
        """
        return super().fit_constrained(constraints, *args, cov_type=cov_type, **options)

    @property
    def variant(self) -> int:
        """The number of the variant."""
        return cast(ManyOptions, self._spec.options).variant

    @property
    def structure(self) -> str:
        """The structure of the correlation matrices."""
        return cast(ManyOptions, self._spec.options).structure


def _refuse(keywords: Mapping[str, Any]) -> None:
    """Say why a keyword of the pair's model does not apply."""
    refuse_keywords("MDARModel", (k for k in keywords if k not in _PAIR_ONLY), {})
    for key, value in keywords.items():
        harmless, reason = _PAIR_ONLY[key]
        if value is not None and value != harmless:
            raise ValueError(
                f"MDARModel does not take {key}={value!r}: {reason}. For two series, "
                "BDARModel does."
            )
