"""The results' predictions, forecasts and simulations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import refuse_keywords
from bdar_sm.data.types import EventLike, RandomSource, TableLike, TimeLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.forecasting import from_fit, passage, prediction, simulation
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.models.unsupported import SIMULATE_KEYWORDS, take_alias


class Forecasts:
    """The members of results that look ahead."""

    _fit: Fit

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each period's state probabilities given the periods before: `predict()`."""
        return self.predict()

    def predict(
        self,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        dynamic: bool | TimeLike = False,
        *,
        exog: TableLike | None = None,
    ) -> pd.DataFrame:
        """Return state probabilities: one step ahead in the sample, and on beyond it.

        Parameters
        ----------
        start, end : int, str or date, optional
            The first and the last period: a time such as "2000Q1", or a position in
            the data, from 0. A number is a time only if the data's times are numbers
            above any position, such as years; as text, "6" is always a time. By
            default, the sample after the rows that the model conditions on. Periods
            after the data get the exact forecast.
        dynamic : bool, int, str or date, default False
            Use no data from this time on, so that later periods are forecasts of
            several steps. True means `start`, and a number counts from there.
        exog : DataFrame, optional
            The covariates of the periods after the data, as for `forecast`.

        Returns
        -------
        DataFrame
            A row for each period, and a column for each (series, state). Rows that the
            model conditions on are NaN.
        """
        return prediction.predict(self._fit, start, end, dynamic, exog)

    def get_forecast(
        self, steps: int | TimeLike = 1, *, method: str | None = None, **options: Any
    ) -> Forecast:
        """Return a `forecast` that is exact by default, as those of statsmodels are.

        Parameters
        ----------
        steps, method, **options
            As for `forecast`. Given `rng` or `repetitions`, the default is to simulate.

        Returns
        -------
        Forecast
            It has ``summary_frame()``, ``conf_int()`` and ``predicted_mean``.
        """
        random = not {"rng", "repetitions"}.isdisjoint(options)
        method = method or ("simulation" if random else "exact")
        return self.forecast(steps, method=method, **options)

    def forecast(
        self,
        steps: int | TimeLike = 1,
        *,
        method: str = "simulation",
        repetitions: int = from_fit.PATHS,
        exog: TableLike | None = None,
        rng: RandomSource = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Forecast:
        """Forecast the periods after the data; in a panel, for each unit.

        Parameters
        ----------
        steps : int, str or date, default 1
            The number of periods, or the last time to forecast, such as "2011Q1".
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
        event: EventLike,
        steps: int | TimeLike,
        *,
        how: str = "any",
        exog: TableLike | None = None,
        alpha: float | None = None,
        repetitions: int = passage.REPETITIONS,
        paths: int = 20_000,
        rng: RandomSource = None,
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
        steps : int, str or date
            The number of periods, or the last time.
        how : {"any", "all"}
            Whether any of those series must be in its states, or all in one period.
        exog : DataFrame, optional
            The covariates in the periods ahead, as for `forecast`.
        alpha : float, optional
            The level of a bootstrap percentile interval, such as 0.05.
        repetitions, rng, n_jobs, progress
            For that bootstrap, which refits the model 199 times by default; see
            `bootstrap`. A further call with the same seed reuses those refits.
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
        self,
        nobs: int | None = None,
        rng: RandomSource = None,
        *,
        exog: TableLike | None = None,
        repetitions: int | None = None,
        anchor: str | None = None,
        **aliases: Any,
    ) -> pd.DataFrame:
        """Draw a new sample from the fit, or a continuation of the data.

        Parameters
        ----------
        nobs : int, optional
            The length of one new unit, which starts in the stationary law. By default
            the sample has the data's rows, first states, covariates and gaps.
        rng : int or Generator, optional
        exog : DataFrame, optional
            The covariates of the `nobs` rows.
        repetitions : int, optional
            Draw this many samples. The columns are then (series, repetition).
        anchor : {"start", "end"}, optional
            With "end", draw the `nobs` periods that follow the data.
        **aliases
            statsmodels' names ``nsimulations`` for `nobs`, and ``random_state`` for
            `rng`.

        Returns
        -------
        DataFrame
        """
        nobs = take_alias(aliases, "nsimulations", "nobs", nobs)
        rng = take_alias(aliases, "random_state", "rng", rng)
        refuse_keywords("simulate", aliases, SIMULATE_KEYWORDS)
        if isinstance(rng, np.random.RandomState):  # older NumPy takes no such seed
            rng = np.random.default_rng(rng.randint(2**31, size=4))
        return simulation.simulate(self._fit, nobs, rng, exog, repetitions, anchor)
