"""The results' members that take other data."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_bool
from bdar_sm.core.messages import listing, warn
from bdar_sm.data import new_rows
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.types import NameOrColumn, TableLike
from bdar_sm.fitting.estimate import estimate_again
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import warn_about
from bdar_sm.fitting.specification import Specification


class NewData:
    """The members of results that carry a fit over to other rows."""

    _fit: Fit

    @abstractmethod
    def _wrapped(self, fit: Fit) -> Any:
        """Return the results that users get for another fit of this model."""

    def apply(
        self,
        endog: TableLike,
        exog: TableLike | None = None,
        *,
        groups: NameOrColumn | None = None,
        time: NameOrColumn | None = None,
        refit: bool = False,
    ) -> Any:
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
    ) -> Any:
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
    ) -> Any:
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

    def _with_data(self, data: Dataset, refit: bool) -> Any:
        if not refit:
            fit = self._fit.applied_to(data)
            _warn_of_lost_units(fit.spec)
            return self._wrapped(fit)
        fit = estimate_again(self._fit, data)
        warn_about(fit)
        return self._wrapped(fit)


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
