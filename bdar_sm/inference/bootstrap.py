"""The `Bootstrap` that users get: standard errors and Efron's percentile intervals.

`fitting.refits` draws and fits the samples.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.notes import advised
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.distributions.copulas.family import with_infinity
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.fit import Fit, as_estimates
from bdar_sm.fitting.notes.caveats import few_moves_notes
from bdar_sm.fitting.refits import LEFT_OUT, replicate_notes, resampling_notes
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table


@explains_keywords
class Bootstrap(Displayed):
    """Estimates from samples that were simulated from a fit, or resampled from a panel.

    Attributes
    ----------
    params : DataFrame
        A row of estimates for each sample; NaN where the fit failed. A coefficient that
        runs off to infinity is ``inf`` or ``-inf``. An infinite delta is 1e12 or -1e12,
        as in the results' ``params``.
    at_bound : DataFrame
        Whether each of those lies at a bound.
    n_failed : int
        The number of fits that did not converge.
    n_lacking_state, n_never_moving : int
        The number of samples that lack a state, and in which a series never moves.
        They are kept: a lacking state gets probability 0, and phi goes to its bound.
    """

    def __init__(self, fit: Fit, fits: Replicates, resample: str) -> None:
        layout = fit.spec.layout
        self._estimates = pd.Series(fit.estimates, layout.names)
        self._resample = resample
        failed, self._notes = replicate_notes([fits], LEFT_OUT)
        self._notes += resampling_notes(fit, resample) + few_moves_notes(fit)
        # Profile intervals would ignore any clusters.
        advice = fit.spec.estimator.wording.percentile_advice
        self._remedy = "" if fit.clustered else advice
        values = np.where(fit.free, layout.to_params(fits.x), fit.fixed)
        # The estimates of the fits that converged: infinite, or NaN if not identified.
        self._draws = as_estimates(values, fits.infinite, fits.unknown)[~failed]
        infinite_coefficients = np.where(layout.coefficients, fits.infinite, 0)
        values = as_estimates(
            values, infinite_coefficients, np.zeros_like(fits.unknown)
        )
        values[failed] = np.nan
        self.params = pd.DataFrame(values, columns=layout.names).rename_axis(
            "repetition"
        )
        self.at_bound = pd.DataFrame(fits.at_bound, self.params.index, layout.names)
        self.n_failed = int(failed.sum())
        self.n_lacking_state = int(fits.lacks_state.sum())
        self.n_never_moving = int(fits.never_moves.sum())
        self._fixed = fit.fixed_params
        # No resampling can tell what the data themselves leave open.
        self._unknown = np.isnan(fit.estimates)
        self._range = with_infinity(layout.bounds)

    def _extremes(self) -> list[pd.DataFrame]:
        """Return the draws, with the unidentified at their lowest, then highest."""
        unknown = np.isnan(self._draws) | self._unknown
        return [
            pd.DataFrame(
                np.where(unknown, end, self._draws), columns=self.params.columns
            )
            for end in self._range
        ]

    @property
    def bse(self) -> pd.Series:
        """The estimates' standard deviation; ``inf`` if any of them is infinite."""
        infinite = np.isinf(self._extremes()).any(axis=(0, 1))
        draws = pd.DataFrame(
            np.where(infinite, 0, self._draws), columns=self.params.columns
        )
        return draws.std().mask(infinite, np.inf).mask(self._unknown)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals.

        An estimate that a sample does not identify counts against both ends.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The ends are in the columns 0 and 1, and may be ``-inf`` and ``inf``.
        """
        # Each end is an order statistic: there is nothing to interpolate at infinity.
        skipped = int(check_alpha(alpha) / 2 * (len(self._draws) - 1) + 1e-9)
        lowest, highest = (np.sort(draws, axis=0) for draws in self._extremes())
        ends = {0: lowest[skipped], 1: highest[-1 - skipped]}
        return pd.DataFrame(ends, self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their bootstrap errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The last column is the share of samples with the estimate at a bound.
        """
        ends = self.conf_int(alpha)
        columns = {
            "coef": self._estimates,
            "std err": self.bse,
            f"[{alpha / 2:g}": ends[0],
            f"{1 - alpha / 2:g}]": ends[1],
            "at bound": self.at_bound.mean(),
        }
        return pd.DataFrame(columns)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return `summary_frame`, with notes on what limits it.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Summary
        """
        table = self.summary_frame(alpha)
        ends = table.iloc[:, 2:4].copy()
        table["at bound"] = table["at bound"].map("{:.1%}".format)
        if self._fixed:
            table = table.astype(object)
            table.loc[list(self._fixed), table.columns[1:]] = ""
            table.loc[list(self._fixed), "std err"] = "fixed"
        notes = list(self._notes)
        if np.isinf(self.bse).any():
            fact = (
                "An infinite standard error means that the estimate is infinite, or "
                "has no limit, in some samples."
            )
            notes.append(advised(fact, "Use the interval."))
        if (len(self._draws) + 1) * alpha < 2 - 1e-9:
            notes.append("With so few samples, these intervals are too narrow.")
        if self._unknown.any():
            notes.append("The data do not identify the estimates that are blank.")
        if self.at_bound.mean().max() > alpha / 2 or np.isinf(ends).any(axis=None):
            fact = (
                "Where many estimates lie at a bound or at infinity, percentile "
                "intervals are unreliable."
            )
            notes.append(advised(fact, self._remedy))
        kind = (
            "Parametric bootstrap"
            if self._resample == "model"
            else "Bootstrap of clusters"
        )
        title = f"{kind} ({len(self.params):,} samples)"
        return Report(title, [Table.of(table, digits=4, most=1000)], notes)
