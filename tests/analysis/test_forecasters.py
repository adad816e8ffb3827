"""Models and rivals pass through one interface, and get the same rows."""

from collections import defaultdict

import numpy as np
import pandas as pd
from helpers import design, punch
from numpy.testing import assert_allclose

from bdar_sm import DARModel, backtest
from bdar_sm.analysis.backtest.model_forecaster import ModelForecaster
from bdar_sm.analysis.backtest.rivals import RIVALS, Rival

INDEX = pd.MultiIndex.from_product([range(10), range(12)], names=["unit", "time"])
# A panel with gaps, in which three units enter late.
PANEL = punch(design().simulate(120, rng=0).set_axis(INDEX), 0.15, seed=1).query(
    "unit > 2 or time > 4"
)["y1"]


def test_all_forecasters_get_the_same_training_rows_and_origins(monkeypatch):
    calls = defaultdict(list)

    def spy_on(forecaster):
        train, forecast = forecaster.train, forecaster.forecast

        def spied_train(self, refit):
            calls[type(self)].append((refit.end, refit.training.tolist()))
            train(self, refit)

        def spied_forecast(self, origins):
            calls[type(self)].append(origins.tolist())
            return forecast(self, origins)

        monkeypatch.setattr(forecaster, "train", spied_train)
        monkeypatch.setattr(forecaster, "forecast", spied_forecast)

    forecasters = [ModelForecaster, *RIVALS.values()]
    for forecaster in forecasters:
        spy_on(forecaster)
    backtest(DARModel(PANEL), 6, steps=2, refit_every=2)

    assert list(calls) == forecasters
    assert all(rows == calls[ModelForecaster] for rows in calls.values())
    assert [end for end, _ in calls[ModelForecaster][::2]] == [6, 8, 10]


def test_a_model_learns_from_exactly_the_rows_that_a_rival_does():
    # The estimates of a DAR(0) are the frequencies, to the precision of the search.
    # One row more or less would move the scores by about 0.01.
    details = backtest(DARModel(PANEL, 0), 6, steps=2, refit_every=2).details
    smooth = details[["rps", "log", "brier"]]
    assert_allclose(smooth.loc["model"], smooth.loc["frequencies"], atol=1e-4)


def test_a_new_rival_is_one_class_and_one_line(monkeypatch):
    class Uniform(Rival):
        title = "All states alike"

        def train(self, refit):
            pass

        def probabilities(self, origins):
            return [np.full(len(grid), 1 / len(grid)) for grid in self.data.grids]

    monkeypatch.setitem(RIVALS, "uniform", Uniform)
    result = backtest(DARModel(PANEL), 6, steps=2, refit_every=None)
    assert result.details.loc["uniform"].index.equals(result.details.loc["model"].index)
    assert_allclose(result.details.loc["uniform", "log"], np.log(3))
    assert result.test("model", "uniform").statistic < 0
