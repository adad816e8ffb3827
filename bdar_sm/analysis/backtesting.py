"""The backtest that users ask for, and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bdar_sm.analysis import rolling_origin
from bdar_sm.analysis.rolling_origin import FORECASTERS
from bdar_sm.core.arguments import check_choice
from bdar_sm.data.scale import Scale
from bdar_sm.diagnostics import scoring
from bdar_sm.graphics import inference as figures
from bdar_sm.models.base import SpecifiedModel, specification
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper, unwrap
from bdar_sm.tables import Displayed, Report, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Backtest(Displayed):
    """The scores of a model's forecasts, and of three rivals'.

    Attributes
    ----------
    scores : DataFrame
        Each forecaster's mean "rps", "log", "brier" and "hit_rate", over all origins,
        steps and series. "rps" is NaN for a nominal series.
    by_step, by_series : DataFrame
        The same by (forecaster, step), and by (forecaster, series).
    details : DataFrame
        Every score, by (forecaster, origin, step, series); in a panel the unit precedes
        the origin. An origin is the last period that its forecasts know.
    n_failed : int
        The number of refits that did not converge; their forecasts are scored too.
    """

    def __init__(self, scores: rolling_origin.Scores, scales: Sequence[Scale]) -> None:
        details = self.details = scores.details
        self.n_failed, self._notes, self._scales = scores.n_failed, scores.notes, scales
        self.scores, self.by_step, self.by_series = (
            details.groupby(level=levels, sort=False).mean()
            for levels in (
                "forecaster",
                ["forecaster", "step"],
                ["forecaster", "series"],
            )
        )
        self.by_step = self.by_step.sort_index(level="step").loc[list(FORECASTERS)]

    def _by_step(self, score: str) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.by_step.loc[name, score] for name in FORECASTERS}
        )

    def summary(self) -> Report:
        """Return the scores as tables.

        Returns
        -------
        Summary
        """
        tables = [Table.of(self.scores.dropna(axis=1))]
        score = "rps" if self._scales[0].ordered else "brier"
        if len(steps := self._by_step(score)) > 1:
            tables.append(Table.of(steps, f"{score} by step"))
        notes = [
            "Lower is better, except for hit_rate. The log score counts a probability "
            f"below {scoring.FLOOR:g} as that."
        ]
        if not self._scales[0].ordered:
            notes.append(
                "The ranked probability score needs ordered states, and this series "
                "is nominal."
            )
        return Report(
            f"Backtest ({self.details.index.unique('origin').size:,} origins)",
            tables,
            notes + self._notes,
        )

    def plot(self, score: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot one score of each forecaster by step.

        Parameters
        ----------
        score : {"rps", "log", "brier", "hit_rate"}, optional
            By default "rps", or "brier" for a nominal series.
        ax : Axes, optional
            The axes to draw in.

        Returns
        -------
        Figure
        """
        score = check_choice(
            score or ("rps" if self._scales[0].ordered else "brier"),
            "score",
            scoring.SCORES,
        )
        if score == "rps":
            self._scales[0].require_order("The ranked probability score")
        return figures.backtest(self._by_step(score), score, ax)


def backtest(
    model: Any,
    start: int,
    *,
    steps: int = 1,
    refit_every: int | None = 1,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from every origin after the first rows, and score the forecasts.

    Nothing after an origin reaches its fit, but for the list of states, which sets a
    binomial's trials and the codes under feedback. A state that the training rows lack
    gets probability 0; if it then occurs, the log score counts that as 1e-6.

    Covariates take their actual later values, so one that is a function of the series'
    last `steps` periods is refused, where the data show that it is. A covariate that is
    still constant in the training rows has its coefficients held at 0.

    The rivals are trained on the same rows as the model: persistence repeats the last
    state, the frequencies are those of the training rows, and the Markov chain on the
    joint states adds one transition, spread as the frequencies are, to each row of
    counts.

    Parameters
    ----------
    model : model or results
        A model of the whole data. Results lend their model and their fixed parameters.
    start : int
        The number of rows in the first training sample; in a panel, of periods.
    steps : int, default 1
        Forecasts are for 1 to this many periods ahead.
    refit_every : int or None, default 1
        The number of origins between fits. None fits once.
    n_jobs, progress
        As for `lr_test`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> from bdar_sm import BDAR1Model, backtest, datasets, discretize
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> result = backtest(BDAR1Model(states), 139, refit_every=None)
    >>> float(result.scores.loc["model", "rps"].round(2))
    0.25
    """
    if isinstance(model, DiscreteResults | DiscreteResultsWrapper):
        fit = unwrap(model)
        spec, constraints = fit.spec, fit.constraints
    elif isinstance(model, SpecifiedModel):
        spec, constraints = specification(model), {}
    else:
        raise TypeError(
            "backtest needs a model, such as BDAR1Model(data), not "
            f"{type(model).__name__}."
        )
    scores = rolling_origin.evaluate(
        spec, constraints, start, steps, refit_every, n_jobs=n_jobs, progress=progress
    )
    return Backtest(scores, spec.data.scales)
