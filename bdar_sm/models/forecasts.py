"""The results' predictions, forecasts and simulations."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting import from_fit, passage, simulation
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.models.base import SpecifiedModel


class Forecasts:
    """The members of results that look ahead."""

    _fit: Fit
    model: SpecifiedModel

    def predict(self) -> pd.DataFrame:
        """Return each period's state probabilities, given the periods before.

        Returns
        -------
        DataFrame
            A row for each period after those conditioned on, and a column for each
            (series, state).
        """
        return self.model.predict(self._fit.params)

    def forecast(
        self,
        steps: int = 1,
        *,
        method: str = "simulation",
        repetitions: int = 10_000,
        exog: Any = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Forecast:
        """Forecast the periods after the data; in a panel, for each unit.

        Parameters
        ----------
        steps : int, default 1
        method : {"simulation", "exact", "bootstrap"}
            Count simulated paths, as the paper does; compute the distribution with no
            Monte Carlo error; or spread the paths over the estimates of up to 999
            bootstrap samples, which adds their uncertainty.
        repetitions : int, default 10,000
            The number of paths.
        exog : DataFrame, optional
            All covariates, of the margins and of persistence, in the periods ahead. In
            a panel, give `steps` rows for all units, or for each with its unit in the
            index or in a column.
        rng : int or Generator, optional
        n_jobs, progress
            For the bootstrap; see `bootstrap`.

        Returns
        -------
        Forecast
        """
        return from_fit.forecast(
            self._fit,
            steps,
            method,
            repetitions,
            exog,
            rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def first_passage(
        self,
        event: Any,
        steps: int,
        *,
        how: str = "any",
        exog: Any = None,
        alpha: float | None = None,
        repetitions: int = 199,
        paths: int = 20_000,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the chance that an event has happened by each period ahead.

        Only the periods after the data count. So a series that is in one of the event's
        states now must stay there, or come back. The chance is exact for an event on
        one or two series, and is simulated for more.

        Parameters
        ----------
        event : dict
            Lists of states by series, such as ``{"ES": ["BB", "B"]}``. For a model of
            one series, the list alone will do.
        steps : int
        how : {"any", "all"}
            Whether any of those series must be in its states, or all in one period.
        exog : DataFrame, optional
            The covariates in the periods ahead, as for `forecast`.
        alpha : float, optional
            The level of a bootstrap percentile interval, such as 0.05.
        repetitions, rng, n_jobs, progress
            For that bootstrap, which refits the model 199 times by default; see
            `bootstrap`.
        paths : int, default 20,000
            The number of paths for an event on more than two series; `rng` seeds them.
            Each bootstrap sample gets a tenth as many.

        Returns
        -------
        DataFrame
            The column "probability" by period, and in a panel by unit. If it is
            simulated, "mc_error" is its standard error. With `alpha`, also "lower" and
            "upper".
        """
        return passage.first_passage(
            self._fit,
            event,
            steps,
            how,
            exog,
            alpha,
            repetitions,
            paths,
            rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def simulate(
        self, nobs: int | None = None, rng: Any = None, *, exog: Any = None
    ) -> pd.DataFrame:
        """Draw a new sample from the fit.

        Parameters
        ----------
        nobs : int, optional
            The length of one new unit, which starts in the stationary law. By default
            the sample has the data's rows, first states, covariates and gaps.
        rng : int or Generator, optional
        exog : DataFrame, optional
            The covariates of the `nobs` rows.

        Returns
        -------
        DataFrame
        """
        return simulation.simulate(self._fit, nobs, rng, exog)
