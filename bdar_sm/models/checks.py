"""The results' checks of a fit against its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int, refuse_keywords
from bdar_sm.data.states.events import read_series_names
from bdar_sm.data.types import RandomSource, SeriesKey
from bdar_sm.fitting.fit import Fit
from bdar_sm.graphics import checks as figures
from bdar_sm.inference.checks import (
    calibration,
    goodness_of_fit,
    serial_correlation,
    simulated_statistics,
)
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.unsupported import take_alias

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Checks:
    """The members of results that check the fit against its data."""

    _fit: Fit

    def _chosen(self, series: SeriesKey | list[SeriesKey] | None) -> list[int]:
        """Return the places of the series that a user names; by default, of all."""
        scales = self._fit.spec.data.scales
        if series is None:
            return list(range(len(scales)))
        return read_series_names(series, scales)

    def dependence(
        self,
        nlags: int = 10,
        *,
        series: SeriesKey | list[SeriesKey] | None = None,
        repetitions: int = 499,
        alpha: float = 0.05,
        rng: RandomSource = None,
    ) -> pd.DataFrame:
        """Compare the sample's dependence with that of samples from the fit.

        Parameters
        ----------
        nlags : int, default 10
        series : label or list, optional
            The series to check; by default, all.
        repetitions : int, default 499
            The number of simulated samples.
        alpha : float, default 0.05
            The level of the band.
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            Rows by (measure, lag): each series' ordinal kappa, and the correlation of
            each pair's first series with its second some periods before. The columns
            are the "sample" value, the simulated mean ("model"), and the band's "lower"
            and "upper".
        """
        chosen = self._chosen(series)
        return simulated_statistics.dependence(
            self._fit, nlags, chosen, repetitions, alpha, rng
        )

    def run_lengths(
        self,
        longest: int = 10,
        *,
        repetitions: int = 499,
        alpha: float = 0.05,
        rng: RandomSource = None,
    ) -> pd.DataFrame:
        """Compare the runs of each length with those in samples from the fit.

        Parameters
        ----------
        longest : int, default 10
            Longer runs count as this long.
        repetitions, alpha, rng
            As for `dependence`.

        Returns
        -------
        DataFrame
            Rows by (series, length), and the columns of `dependence`.
        """
        return simulated_statistics.run_lengths(
            self._fit, longest, repetitions, alpha, rng
        )

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """Return the non-randomised PIT histogram of the one-step predictions.

        Parameters
        ----------
        bins : int, default 10

        Returns
        -------
        DataFrame
            Each series' density in each bin; it is 1 for a calibrated model.
        """
        return calibration.pit(self._fit, bins)

    def marginal_calibration(self) -> pd.DataFrame:
        """Compare each state's frequency with its mean one-step probability.

        Returns
        -------
        DataFrame
            Rows by (series, state), with "observed", "predicted" and, for ordered
            states, the "cumulative" predicted less the cumulative observed.
        """
        return calibration.marginal_calibration(self._fit)

    def quantile_residuals(self, rng: RandomSource = None) -> pd.DataFrame:
        """Return randomised quantile residuals, standard normal if the model is right.

        Parameters
        ----------
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            A column for each series; NaN where it is missing.
        """
        return calibration.quantile_residuals(self._fit, np.random.default_rng(rng))

    @property
    def resid(self) -> pd.DataFrame:
        """The `quantile_residuals`, with random numbers that are fixed for each period.

        States have an order but no distances, so a state less a fitted mean has no
        meaning. These residuals use only the order. If the model is right they are
        independent and standard normal, so the usual plots and tests apply to them.
        """
        return calibration.quantile_residuals(self._fit, None)

    def test_serial_correlation(
        self, method: str | None = None, lags: int | None = None, **others: Any
    ) -> pd.DataFrame:
        """Test that each series' residuals have no autocorrelation up to each lag.

        Parameters
        ----------
        method : {"score", "ljungbox", "boxpierce"}, optional
            The default, "score", tests the probability-scale residuals, with the
            variances that the model gives them. The other two are the usual tests of
            `resid`, whose random noise costs them power.
        lags : int, optional
            The highest lag; by default 10, or fewer in short series.
        **others
            Refused, with a remedy.

        Returns
        -------
        DataFrame
            Rows by (series, lag), with the "statistic", "df" and "pvalue" of the joint
            test up to that lag. The tests take the parameters as known, so they reject
            too seldom at the lags that the model has fitted.
        """
        adjust = "The degrees of freedom are the lags; for a test of the order, use "
        remedies = {"df_adjust": adjust + "select_order().", "nlags": "Use lags=."}
        refuse_keywords("test_serial_correlation", others, remedies)
        return serial_correlation.test(self._fit, method, lags)

    def transitions(self) -> pd.DataFrame:
        """Count each series' transitions, and those expected from the same states.

        Returns
        -------
        DataFrame
            Rows by (series, from, to), with "observed" and "expected".
        """
        return calibration.transitions(self._fit)

    def test_goodness_of_fit(
        self,
        repetitions: int = 999,
        *,
        rng: RandomSource = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the model against an unrestricted Markov chain.

        The deviance is twice the chain's gain in log-likelihood on the complete
        transitions. The table of transitions is sparse, so the statistic is the
        deviance over its expected value, and its p-value comes from the parametric
        bootstrap. For one series the chain has the order p + q.

        Parameters
        ----------
        repetitions : int, default 999
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        HypothesisTest
        """
        return goodness_of_fit.test(
            self._fit, check_int(repetitions, "repetitions"), rng, n_jobs, progress
        )

    def plot_diagnostics(
        self,
        nlags: int = 10,
        *,
        series: SeriesKey | list[SeriesKey] | None = None,
        repetitions: int = 499,
        rng: RandomSource = 0,
        fig: Figure | None = None,
        figsize: tuple[float, float] | None = None,
        **aliases: Any,
    ) -> Figure:
        """Plot the checks of the fit, with a column for each series.

        The rows show kappa, the PIT histogram, the quantile residuals, marginal
        calibration and run lengths; then the cross-correlation. A nominal series gets
        those that need no order.

        Parameters
        ----------
        nlags : int, default 10
        series : label or list, optional
            One or two series to show; by default, the first two.
        repetitions : int, default 499
            The number of simulated samples behind the 95% bands.
        rng : int or Generator, default 0
        fig : Figure, optional
            The figure to draw in.
        figsize : tuple, optional
            Its width and height in inches.
        **aliases
            statsmodels' names ``lags`` for `nlags`, and ``variable`` for a series, by
            name or by place.

        Returns
        -------
        Figure
        """
        nlags = take_alias(aliases, "lags", "nlags", None if nlags == 10 else nlags)
        names, variable = self._fit.spec.data.names, aliases.get("variable")
        if variable not in names and variable in range(len(names)):
            aliases["variable"] = names[aliases["variable"]]
        series = take_alias(aliases, "variable", "series", series)
        refuse_keywords("plot_diagnostics", aliases, {})
        chosen = self._chosen(None)[:2] if series is None else self._chosen(series)
        nlags = 10 if nlags is None else nlags
        tables = _diagnostic_tables(self._fit, nlags, chosen, repetitions, rng)
        figure = figures.diagnostics([names[i] for i in chosen], tables, fig)
        if figsize is not None:
            figure.set_size_inches(figsize)
        return figure


def _diagnostic_tables(
    fit: Fit, nlags: int, chosen: Sequence[int], repetitions: int, rng: RandomSource
) -> dict[str, pd.DataFrame]:
    """Run the checks that the series' scales allow, for the figure of some series."""
    if len(chosen) > 2:
        raise ValueError("The figure has room for two series. Name them in series=.")
    generator, sample = np.random.default_rng(rng), fit.spec.sample
    bands = repetitions, 0.05, generator
    tables = {
        "calibration": calibration.marginal_calibration(fit),
        "runs": simulated_statistics.run_lengths(fit, 10, *bands),
    }
    if all(scale.ordered for scale in sample.scales):
        nlags = min(check_int(nlags, "nlags"), sample.rows.lengths.max() - 1)
        tables["dependence"] = simulated_statistics.dependence(
            fit, nlags, chosen, *bands
        )
        tables["pit"] = calibration.pit(fit, 10)
        tables["residuals"] = calibration.quantile_residuals(fit, generator)
    return tables
