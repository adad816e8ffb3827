"""Summaries of every kind, from fits that draw most kinds of note."""

import functools
import warnings

import many
import numpy as np
import pandas as pd
from helpers import application, design, punch

import bdar_sm
from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    BDARModel,
    DARModel,
    MDARModel,
    NDARMAModel,
)


@functools.cache
def shown():
    """Return objects that have a summary, by name."""
    with warnings.catch_warnings(action="ignore"):
        return _objects()


def _objects():
    short, data = application().simulate(104, rng=3), design().simulate(160, rng=0)
    x = pd.DataFrame({"x": np.sin(np.arange(160))})
    apart = design("frank", -4).simulate(150, rng=0)
    walk = pd.Series(np.abs(np.arange(200) // 2 % 12 - 6) * 2, name="y")
    five = bdar_sm.compare_models(short)
    slopes = BDAR1Model(data, x, variant=3, feedback=True).fit()
    clustered = BDAR1Model(punch(data, 0.1, 0), x, groups=np.arange(160) // 20).fit(
        cov_type="cluster"
    )
    separated = BDAR1Model(data.clip(upper=2), data["y1"].gt(1).rename("x") * 1.0).fit()
    several = many.sample(70).assign(still=1)
    loose = MDARModel(several, structure="unstructured").fit()
    fits = {
        "plain": BDAR1Model(data, variant=1).fit(),
        "slopes": slopes,
        "clustered": clustered,
        "separated": separated,
        "one-sided": BDAR1Model(apart, copula="gumbel").fit(),
        "stopped": BDAR1Model(data, local=True).fit(maxiter=1),
        "lags": BDARModel(data, order=2, shrinkage=2).fit(),
        "far": DARModel(walk).fit(),
        "holes": DARModel(walk.replace(12, 20), local=True).fit(),
        "ndarma": NDARMAModel(data["y1"], (0, 3)).fit(),
        "counts": DARModel(data["y1"], margins="poisson").fit(),
        "factor": MDARModel(several).fit(),
        "loose": loose,
    }
    perfect = BDAR1Process([0.5, 0.5], [0.4, 0.6], 0.3, delta_innovation=np.inf)
    return {
        **fits,
        "infinite": five.results[5],
        "five": five,
        "own": bdar_sm.compare(fits),
        "orders": bdar_sm.select_order(data["y1"], 2, 2),
        "lr": bdar_sm.lr_test(five.results[2], five.results[5], rng=0),
        "granger": slopes.test_causality("y1"),
        "fit": fits["plain"].test_goodness_of_fit(9, rng=0),
        "effects": slopes.get_margeff(),
        "no errors": separated.get_margeff(),
        "forecast": fits["plain"].forecast(70, rng=0),
        "count forecast": fits["counts"].get_forecast(2),
        "many forecasts": loose.get_forecast(2),
        "backtest": (contest := bdar_sm.backtest(slopes, 140, refit_every=None)),
        "mariano": contest.test("model", "persistence"),
        "bootstrap": five.results[5].bootstrap(19, rng=0),
        "clusters": clustered.bootstrap(3, resample="model", rng=0),
        "profile": five.results[5].profile("delta_mechanism", [1, 10, np.inf]),
        "study": bdar_sm.simulation_study(perfect, 60, 6, rng=0),
        "process": perfect,
    }


def summaries():
    found = {name: value.summary() for name, value in shown().items()}
    return found | {
        "second kind": shown()["infinite"].summary2(),
        "short": shown()["factor"].summary(full=False),
    }
