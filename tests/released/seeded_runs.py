"""A seeded run of each kind of model and analysis.

``seeded_runs.json`` holds the numbers that the release gave. Run this file with the
names of new runs to add theirs. An existing run is recorded again only when its old
numbers were wrong, and the manual's upgrade page then says so.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import design, punch, quietly

import bdar_sm
from bdar_sm import BDAR1Model, DARModel, NDARMAModel, NDARMAProcess

RECORD = Path(__file__).with_suffix(".json")
RUNS = {}


def run(function):
    RUNS[function.__name__] = function
    return function


def growth():
    return bdar_sm.discretize(bdar_sm.datasets.load_us_growth(), quantiles=3)


def pair(nobs=300):
    return design("frank", 3).simulate(nobs, rng=0)


def waves(nobs=300):
    return pd.DataFrame({"x": np.sin(np.arange(nobs) / 5), "z": np.arange(nobs) % 2})


def counts():
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.negative_binomial(4, 0.5, (200, 2)), columns=["a", "b"])
    return draws.mask(rng.random((200, 2)) < 0.3).ffill().dropna().astype(int)


def one_series():
    return NDARMAProcess([0.2, 0.5, 0.3], [0.4], [0.15]).simulate(600, rng=0)


def fitted(results, **future):
    """Return what every fit offers: estimates, forecasts, samples and a bootstrap."""
    return {
        "params": results.params,
        "bse": results.bse,
        "criteria": [results.llf, results.aic, results.bic, results.hqic, results.nobs],
        "predict": results.predict().iloc[-2:, :6],
        "exact": results.forecast(2, method="exact", **future).joint.iloc[-2:, :6],
        "paths": results.forecast(2, repetitions=200, rng=1, **future).paths[:8, -2:],
        "simulate": results.simulate(rng=2).iloc[-12:],
        "bootstrap": results.bootstrap(4, rng=3).params.filter(like="phi"),
    }


def of_test(test):
    simulated = [] if test.simulated is None else test.simulated
    return [test.statistic, test.df, test.pvalue, test.on_boundary, *simulated]


for _variant in range(1, 6):
    RUNS[f"variant_{_variant}"] = lambda v=_variant: fitted(
        BDAR1Model(growth(), variant=v).fit()
    )
for _copula in ("gumbel", "clayton", "gaussian"):
    RUNS[_copula] = lambda c=_copula: fitted(BDAR1Model(pair(), copula=c).fit())
for _margin in ("poisson", "negative_binomial"):
    RUNS[_margin] = lambda m=_margin: fitted(
        BDAR1Model(counts(), variant=3, margins=m).fit()
    )


@run
def binomial_with_equal_phi():
    return fitted(BDAR1Model(pair(), margins="binomial", equal_phi=True).fit())


@run
def own_copula():
    class FGM(bdar_sm.Copula):
        name, bounds = "fgm", (-1.0, 1.0)

        def cdf(self, u, v, delta):
            return u * v * (1 + delta * (1 - u) * (1 - v))

    data = design("frank", 1).simulate(600, rng=0)
    return fitted(BDAR1Model(data, variant=3, copula=FGM()).fit())


@run
def gaps():
    model = BDAR1Model(punch(pair(), 0.1, seed=0))
    return fitted(model.fit(cov_type="HAC", cov_kwds={"maxlags": 3}))


@run
def panel():
    model = BDAR1Model(pair(), variant=3, groups=np.arange(300) // 6)
    clustered = model.fit(cov_type="cluster")
    return {**fitted(model.fit()), "clustered": clustered.bse}


@run
def covariates():
    x = waves()
    results = BDAR1Model(pair(), x[["x"]], exog_persistence=x[["z"]], variant=3).fit()
    effects = results.get_margeff(dummy=True)
    return {
        **fitted(results, exog=x[:2]),
        "effects": effects.margeff,
        "effects_se": effects.margeff_se,
    }


@run
def formula():
    data = pair().join(waves())
    model = BDAR1Model.from_formula("y1 + y2 ~ center(x) + C(z)", data, variant=2)
    return fitted(model.fit(cov_type="HC0"), exog=waves(2))


@run
def feedback():
    results = BDAR1Model(pair(), variant=3, feedback=True).fit()
    return {
        **fitted(results),
        "causality": of_test(results.test_causality("y1")),
        "stationary": results.process.stationary_distribution,
    }


@run
def constrained():
    return fitted(BDAR1Model(growth()).fit_constrained({"delta_mechanism": 5}))


@run
def dar():
    return fitted(DARModel(one_series(), 2).fit())


@run
def ndarma():
    return fitted(NDARMAModel(one_series()).fit())


@run
def new_data():
    data = growth()
    results = BDAR1Model(data[:150], variant=2).fit()
    return {
        "applied": [results.apply(data[150:]).llf, results.append(data[150:]).llf],
        "refitted": results.append(data[150:], refit=True).params,
    }


@run
def comparisons():
    models = bdar_sm.compare_models(growth())
    return {
        "models": models.table,
        "tests": models.lr_tests,
        "copulas": bdar_sm.compare_copulas(growth(), variant=2).table,
        "orders": bdar_sm.select_order(one_series(), 3).table,
    }


@run
def tests():
    small, large = (BDAR1Model(growth(), variant=v).fit() for v in (2, 5))
    options = {"repetitions": 19, "rng": 0}
    wald = large.t_test("phi[gdp] = phi[consumption]")
    return {
        "chi2": of_test(bdar_sm.lr_test(small, large)),
        "lr": of_test(bdar_sm.lr_test(small, large, method="bootstrap", **options)),
        "goodness": of_test(small.test_goodness_of_fit(**options)),
        "wald": [float(np.squeeze(z)) for z in (wald.tvalue, wald.pvalue)],
    }


@run
def intervals():
    results = BDAR1Model(growth(), variant=2).fit()
    bootstrap = results.bootstrap(39, rng=0)
    forecast = results.forecast(2, method="bootstrap", repetitions=50, rng=0)
    return {
        "wald": results.conf_int(),
        "profile": results.conf_int(method="profile").round(3),
        "curve": results.profile("phi", [0.3, 0.5]).table,
        "bootstrap": bootstrap.conf_int(),
        "bootstrap_se": bootstrap.bse,
        "forecast": forecast.marginals["gdp"],
    }


@run
def checks():
    results = BDAR1Model(growth(), variant=2).fit()
    return {
        "dependence": results.dependence(2, repetitions=20, rng=0),
        "runs": results.run_lengths(3, repetitions=20, rng=0),
        "pit": results.pit(4),
        "calibration": results.marginal_calibration(),
        "residuals": results.quantile_residuals(0).iloc[:5],
        "transitions": results.transitions(),
    }


@run
def backtest():
    model = BDAR1Model(growth(), variant=2)
    scores = bdar_sm.backtest(model, 160, steps=2, refit_every=10).by_step
    return {"scores": scores.iloc[:8]}  # later rivals follow these


@run
def processes():
    process, single = design(), NDARMAProcess([0.2, 0.5, 0.3], [0.4], [0.15])
    study = bdar_sm.simulation_study(process, 1000, 10, rng=0)
    return {
        "sample": process.simulate(12, rng=0),
        "stationary": process.stationary_distribution,
        "transitions": process.transition_matrix(2).iloc[:2],
        "acorr": process.acorr(2),
        "forecast": process.forecast([1, 3], 2, repetitions=100, rng=0).joint,
        "study": study.table,
        "single": single.acov(3),
    }


@run
def descriptions():
    data = growth()
    return {
        "states": data.iloc[:10],
        "kappa": bdar_sm.ordinal_kappa(data, 2),
        "moments": bdar_sm.ordinal_moments(data),
    }


def plain(table):
    """Return a table's labels as text, and its numbers to nine digits."""
    axes = getattr(table, "axes", [])
    values = pd.DataFrame(table).astype(float) if axes else table
    return {
        "labels": [
            " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            for axis in axes
            for label in axis
        ],
        "numbers": [float(f"{z:.9g}") for z in np.asarray(values, dtype=float).ravel()],
    }


def numbers(name):
    return {key: plain(table) for key, table in quietly(RUNS[name]).items()}


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    record |= {name: numbers(name) for name in sys.argv[1:]}
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in record.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
