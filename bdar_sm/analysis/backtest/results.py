"""The public `backtest` function, and the tables, test and plot of its result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bdar_sm.analysis.backtest import diebold_mariano, rolling_origin
from bdar_sm.analysis.backtest.rivals import RIVALS
from bdar_sm.analysis.comparison import ConstrainedModel, distinct_labels
from bdar_sm.analysis.lr_tests import Results
from bdar_sm.core.arguments import check_choice
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import EventLike, RandomSource, TimeLike
from bdar_sm.diagnostics import scoring
from bdar_sm.graphics import inference as figures
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.base import SpecifiedModel, specification
from bdar_sm.models.results import is_results, unwrap
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A model, or the results of its fit.
ModelOrResults: TypeAlias = SpecifiedModel | Results


@explains_keywords
class Backtest(Displayed):
    """The scores of some models' forecasts, and of their rivals'.

    Attributes
    ----------
    scores : DataFrame
        Each forecaster's mean "rps", "log", "brier" and "hit_rate", over all origins,
        steps and series. "rps" is NaN for a nominal series.
    by_step, by_series : DataFrame
        The same by (forecaster, step), and by (forecaster, series).
    details : DataFrame
        Every score, by (forecaster, origin, step, series); in a panel the unit precedes
        the origin. An origin is the last period that its forecasts know. If some units
        are absorbed and others withdrawn, a column "weight" has each score's weight in
        all means and tests.
    n_failed : int
        The number of refits that did not converge; their forecasts are scored too.
    """

    def __init__(self, evaluation: rolling_origin.Evaluation) -> None:
        self.details, self.n_failed = evaluation.details, evaluation.n_failed
        self._period, self._persistence = evaluation.period, evaluation.persistence
        self._ordered = evaluation.ordered
        self._notes, self._assumptions = evaluation.notes, evaluation.assumptions
        self.scores = self._means(["forecaster"])
        self.by_series = self._means(["forecaster", "series"])
        steps = self.details.index.unique("step").sort_values()
        self.by_step = self._means(["forecaster", "step"]).reindex(
            pd.MultiIndex.from_product([self.scores.index, steps])
        )

    def _weights(self) -> pd.Series:
        """Return the weight of each row of `details`."""
        return self.details.get("weight", pd.Series(1.0, self.details.index))

    def _means(self, levels: list[str]) -> pd.DataFrame:
        """Return the weighted mean scores by some levels of `details`."""
        weights = self._weights()
        weighted = self.details[list(scoring.SCORES)].mul(weights.to_numpy(), axis=0)
        sums = weighted.groupby(level=levels, sort=False).sum(min_count=1)
        totals = weights.groupby(level=levels, sort=False).sum()
        return sums.div(totals.to_numpy(), axis=0)

    def _by_step(self, score: str) -> pd.DataFrame:
        """Return one score's means, as a table of steps by forecasters."""
        values = self.by_step[score].to_numpy().reshape(len(self.scores), -1)
        steps = self.by_step.index.unique("step")
        return pd.DataFrame(values.T, steps, self.scores.index.rename(None))

    def _check_score(self, score: str | None) -> str:
        """Check a score's name. The default is "rps", or "brier" without an order."""
        default = "rps" if self._ordered else "brier"
        score = check_choice(score or default, "score", scoring.SCORES)
        if score == "rps" and not self._ordered:
            raise ValueError(
                "The ranked probability score needs ordered states, and this series is "
                "nominal. Use 'brier' or 'log', or give an order with states=[...]."
            )
        return str(score)

    def test(
        self,
        a: Hashable,
        b: Hashable,
        score: str | None = None,
        *,
        step: int | None = None,
        series: Hashable | None = None,
    ) -> HypothesisTest:
        """Test that two forecasters have the same mean score (Diebold and Mariano).

        The long-run variance is the equal-weighted cosine estimate of Lazarus, Lewis,
        Stock and Watson (2018). The more persistent the states or the scores are, the
        fewer cosines it has. The p-value is two-sided, from Student's t with that many
        degrees of freedom. In a panel, the scores are pooled by origin, and the
        variance is scaled up for persistence within units. A note says where the
        origins are too few for the test to keep its size.

        Parameters
        ----------
        a, b : label
            Two rows of `scores`. The statistic is negative if a's score is the lower.
        score : {"rps", "log", "brier", "hit_rate"}, optional
            By default "rps", or "brier" for a nominal series.
        step : int, optional
        series : label, optional
            Test only the forecasts of that step, or of that series; by default, all.

        Returns
        -------
        HypothesisTest
            If the scores are equal throughout, its statistic is 0 and its p-value 1.
        """
        names, score = list(self.scores.index), self._check_score(score)
        first, second = (
            names.index(
                name if name in names else check_choice(name, "forecaster", names)
            )
            for name in (a, b)
        )
        # Every forecaster has the same forecasts in the same order, so a column of
        # `details` can be reshaped to (forecasters, forecasts).
        values, hits, weights = (
            column.to_numpy().reshape(len(names), -1)
            for column in (
                self.details[score],
                self.details["hit_rate"],
                self._weights(),
            )
        )
        index = self.details.index[: values.shape[1]].droplevel(0)
        chosen = np.ones(len(index), dtype=bool)
        null = f"{a} and {b} have the same mean {score}"
        for level, wanted in [("step", step), ("series", series)]:
            if wanted is not None:
                labels = index.get_level_values(level)
                offered = labels[chosen].unique()
                chosen &= labels.isin([check_choice(wanted, level, offered)])
                null += f", {level} {wanted}"
        index, unit = index[chosen], np.zeros(chosen.sum(), dtype=int)
        if index.nlevels > 3:  # a panel: the unit precedes origin, step and series
            unit = pd.factorize(index.codes[0])[0]
        differences = diebold_mariano.Differences(
            values=(values[first] - values[second])[chosen],
            weights=weights[0, chosen],
            period=self._period[chosen],
            unit=unit,
            # The series has moved wherever repeating its last state was wrong.
            moved=hits[names.index("persistence"), chosen] == 0,
            horizon=int(index.unique("step").max()),
            persistence=max(self._persistence[name] for name in index.unique("series")),
        )
        test = diebold_mariano.test(differences, null)
        return replace(test, notes=[*test.notes, *self._assumptions])

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of `scores`."""
        return self.scores.copy()

    def summary(self) -> Report:
        """Return the scores as tables.

        Returns
        -------
        Summary
        """
        tables = [Table.of(self.scores.dropna(axis=1))]
        score = self._check_score(None)
        if len(steps := self._by_step(score)) > 1:
            tables.append(Table.of(steps, f"{score} by step"))
        notes = [
            "Lower is better, except for hit_rate. The log score counts a "
            f"probability below {scoring.FLOOR:f} as that."
        ]
        if self._ordered:
            notes[0] = f"rps is the ranked probability score. {notes[0]}"
        else:
            notes.append(
                "The ranked probability score needs ordered states, and this series "
                "is nominal."
            )
        return Report(
            f"Backtest ({self.details.index.unique('origin').size:,} origins)",
            tables,
            notes + self._notes + self._assumptions,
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
        score = self._check_score(score)
        titles = {name: rival.title for name, rival in RIVALS.items()}
        return figures.backtest(self._by_step(score), score, titles, ax)


@explains_keywords
def backtest(
    model: ModelOrResults | Sequence[ModelOrResults] | Mapping[Any, ModelOrResults],
    start: int | TimeLike,
    *,
    start_is: str | None = None,
    steps: int = 1,
    refit_every: int | None = 1,
    event: EventLike | None = None,
    how: str = "any",
    check_leaks: bool = True,
    rng: RandomSource = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from every origin after the first rows, and score the forecasts.

    Each fit uses only the rows up to its origin. The exception is the list of states,
    which comes from all rows unless you declare it with ``states=``. Without shrinkage,
    a state that the training rows lack gets probability 0; if it then occurs, the log
    score counts that as 1e-6.

    Covariates take their actual later values, so one that is a function of the series'
    last `steps` periods is refused, where the data show that it is. That check is a
    guess. It sees only the states, and not the raw series behind `discretize`, so it
    passes a covariate that is made from those. A covariate that is still constant in
    the training rows has its coefficients held at 0.

    A unit that reaches a state which any model takes as absorbing stays there for every
    forecaster, even if its later cells are blank or its rows stop. If live units are
    withdrawn or have gaps, its later scores are weighted by the chance that it would
    still have been observed. That assumes withdrawals that are unrelated to the states.

    Five rivals are trained on the same rows, with all the series that any one model
    has; with more than two, on each series alone. "persistence" repeats the last state,
    and "frequencies" are those of the training rows. "markov_chain" is on the joint
    states, and adds one transition, spread as the frequencies are, to each row of
    counts. "ordered_logit" regresses each series on the last codes of all. "var" is a
    Gaussian VAR(1) of the codes, rounded to states.

    Parameters
    ----------
    model : model or results, or a list or dict of them
        Models of the same whole data; the keys of a dict name them. Of results, only
        the model and any fixed parameters are used. All are scored on the series that
        they share, and on the rows that each of them can forecast.
    start : int or date
        The number of periods in the first training sample, or the first period to
        forecast, such as "1995Q1" or "150". A number that could be either is read as
        the former, with a warning.
    start_is : {"rows", "period"}, optional
        Which of the two a number is.
    steps : int, default 1
        Forecasts are for 1 to this many periods ahead.
    refit_every : int or None, default 1
        The number of origins between fits, of the rivals too. None fits once.
    event : dict, optional
        Lists of states by series. The scores are then of the chance that this event
        holds in each period, so they also judge the dependence between the series.
    how : {"any", "all"}
        Whether any of the event's series must be in its states, or all.
    check_leaks : bool, default True
        With False, no covariate is refused for seeing the future. Use it if you know
        that a refused one was known at each origin.
    rng : int or Generator, optional
        Seeds the 10,000 paths that an event on more than two series needs.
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
    models = _named_models(model)
    schedules, notes = rolling_origin.prepare(
        [spec for spec, _ in models.values()],
        start=start,
        start_is=start_is,
        steps=steps,
        refit_every=refit_every,
        event=event,
        how=how,
        check_leaks=check_leaks,
    )
    return Backtest(
        rolling_origin.evaluate(
            models, schedules, notes, rng, n_jobs=n_jobs, progress=progress
        )
    )


def _named_models(given: object) -> dict[Hashable, ConstrainedModel]:
    """Read one model, a list of them, or a dict by name."""
    if isinstance(given, Mapping):
        models = {name: _read_model(model) for name, model in given.items()}
    elif isinstance(given, list | tuple):
        listed = list(map(_read_model, given))
        models = dict(zip(distinct_labels(listed), listed, strict=True))
    else:
        models = {"model": _read_model(given)}
    if not models:
        raise ValueError("There is nothing to backtest. Give at least one model.")
    if taken := [name for name in models if name in RIVALS]:
        raise ValueError(f"{taken[0]!r} is the name of a rival. Choose another name.")
    return models


def _read_model(model: object) -> ConstrainedModel:
    """Read a model, or results with the parameters that they hold fixed."""
    if is_results(model):
        fit = unwrap(model)
        fit.spec.require_data()
        return ConstrainedModel(fit.spec, fit.constraints)
    if isinstance(model, SpecifiedModel):
        return ConstrainedModel(specification(model), {})
    raise TypeError(
        "backtest needs a model, such as BDAR1Model(data), or a list or a dict of "
        f"models, not {type(model).__name__}."
    )
