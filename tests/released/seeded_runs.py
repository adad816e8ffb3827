"""A seeded run of each kind of model and analysis.

``seeded_runs.json`` holds the numbers that the release gave. Run this file with the
names of new runs to add theirs. An existing run is recorded again only when its old
numbers were wrong, and the manual's upgrade page then says so.

Results that the release got wrong are left out: Diebold-Mariano tests, simulations that
start from an absorbed unit, and bootstraps and backtests of panels with withdrawals.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import design, punch, quietly
from scipy import stats

import bdar_sm
from bdar_sm import (
    BDAR1Model,
    BDARModel,
    BDARProcess,
    DARModel,
    MDARModel,
    NDARMAModel,
    NDARMAProcess,
)

RECORD = Path(__file__).with_suffix(".json")
RUNS = {}
GRADES = ["A", "B", "C", "D"]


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


def walks(nobs=300, series=2, states=5):
    """Return series that mostly move to a neighbouring state, and often together."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(nobs, 1, 2)) + rng.normal(size=(nobs, series, 2))
    moves = np.where(shocks[..., 0] > 0, np.round(shocks[..., 1]), 0).astype(int)
    codes = np.full((nobs, series), states // 2)
    for t in range(1, nobs):
        codes[t] = np.clip(codes[t - 1] + moves[t], 0, states - 1)
    return pd.DataFrame(codes, columns=list("abcdef")[:series])


def local_counts(nobs=200):
    """Return two series of overdispersed counts whose draws favour nearby values."""
    rng, grid = np.random.default_rng(0), np.arange(40)
    codes = np.full((nobs, 2), 4)
    for t in range(1, nobs):
        skipped = np.maximum(np.abs(grid - codes[t - 1, :, None]) - 1, 0)
        cdf = (stats.nbinom.pmf(grid, 4, 0.5) * 0.7**skipped).cumsum(axis=1)
        draws = (cdf / cdf[:, -1:] < rng.random((2, 1))).sum(axis=1)
        codes[t] = np.where(rng.random(2) < 0.3, codes[t - 1], draws)
    return pd.DataFrame(codes, columns=["a", "b"])


def ratings(series=1, stop=False):
    """Return 60 firms that start alive, and are followed for 8 years or to default."""
    rng = np.random.default_rng(1)
    shape = 60, 8, series
    shocks = rng.normal(size=(60, 8, 1, 2)) + rng.normal(size=(*shape, 2))
    moves = np.where(shocks[..., 0] > 0, np.round(0.8 * shocks[..., 1]), 0).astype(int)
    codes = rng.integers(0, 3, shape)
    for t in range(1, 8):
        moved = np.clip(codes[:, t - 1] + moves[:, t], 0, 3)
        codes[:, t] = np.where(codes[:, t - 1] == 3, 3, moved)
    index = pd.MultiIndex.from_product(
        [range(60), range(2010, 2018)], names=["firm", "year"]
    )
    table = pd.DataFrame(
        np.array(GRADES)[codes.reshape(-1, series)], index, list("abc")[:series]
    ).astype(pd.CategoricalDtype(GRADES, ordered=True))
    over = (table == "D").all(axis=1).groupby("firm").shift(fill_value=False)
    return table[~over.astype(bool)] if stop else table


def lagged_pair(nobs=400):
    phi = [0.3, 0.2], [0.2, 0.3]
    process = BDARProcess(
        [0.3, 0.3, 0.4], [0.4, 0.6], phi, delta_innovation=4, delta_mechanism=3
    )
    return process.simulate(nobs, rng=0)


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


def estimated(results, **future):
    """Return estimates, and each series' exact forecast of its first six states."""
    forecast = results.get_forecast(3, **future)
    return {
        "params": results.params,
        "bse": results.bse,
        "predict": results.predict().iloc[-2:, :6],
        **{
            f"exact {name}": table.iloc[-6:, :6]
            for name, table in forecast.marginals.items()
        },
    }


def simulated(results, **future):
    """Return simulated forecasts, samples and a bootstrap of every parameter."""
    paths = results.forecast(3, repetitions=50, rng=1, **future).paths
    return {
        "paths": paths[:8, -3:],
        "simulate": results.simulate(rng=2).iloc[-12:],
        "continued": results.simulate(3, rng=4, anchor="end", **future).iloc[-6:],
        "bootstrap": results.bootstrap(3, rng=3).params,
    }


def in_full(results, **future):
    """Return `estimated` and `simulated` of a model with a full likelihood."""
    return {
        **estimated(results, **future),
        "criteria": [results.llf, results.aic, results.bic, results.nobs],
        **simulated(results, **future),
    }


def scored(contest):
    """Return a backtest's mean scores, and its first forecaster's last ones."""
    first = contest.scores.index[0]
    # A hit rate jumps where two states tie, which rounding decides.
    smooth = ["rps", "log", "brier"]
    return {
        "by_step": contest.by_step[smooth],
        "by_series": contest.by_series["brier"],
        "details": contest.details.loc[first].iloc[-4:],
        "counts": [len(contest.details), contest.n_failed],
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


@run
def local_series():
    results = DARModel(walks()["a"], local=True).fit()
    return {
        **in_full(results),
        "stationary": results.process.stationary_distribution,
        "acorr": results.process.acorr(3),
    }


@run
def local_pair():
    results = BDAR1Model(walks(), local=True).fit()
    return {
        **in_full(results),
        "joint": results.get_forecast(2).joint,
        "transitions": results.process.transition_matrix().iloc[12],
        "durations": results.process.expected_durations,
    }


@run
def local_in_one_series_with_gaps():
    data = punch(walks(states=4), 0.1, seed=0)
    model = BDAR1Model(data, variant=3, local={"a": True, "b": False})
    return in_full(model.fit(cov_type="HC0"))


@run
def local_with_covariates():
    x = waves()
    model = DARModel(walks()["a"], exog=x[["x"]], exog_persistence=x[["z"]], local=True)
    results = model.fit()
    future = waves(303)[300:]
    return {**in_full(results, exog=future), "effects": results.get_margeff().margeff}


@run
def local_with_feedback():
    return in_full(BDAR1Model(growth(), variant=3, local=True, feedback=True).fit())


for _margin in ("poisson", "negative_binomial"):
    RUNS[f"local_{_margin}"] = lambda m=_margin: in_full(
        DARModel(local_counts()["a"], margins=m, local=True).fit()
    )


@run
def local_pair_of_counts():
    model = BDAR1Model(local_counts(), variant=3, margins="poisson", local=True)
    return in_full(model.fit())


def of_absorbing(model):
    """Return the results of a panel in which no firm is withdrawn."""
    results = model.fit()
    event = {name: ["D"] for name in results.get_forecast().marginals}
    return {
        **estimated(results),
        "clustered": model.fit(cov_type="cluster").bse,
        "criteria": [results.llf, results.aic, results.nobs],
        "passage": results.first_passage(event, 3).iloc[:12],
        "bootstrap": results.bootstrap(3, rng=3).params,
        "units": results.bootstrap(3, rng=3, resample="units").params,
    }


@run
def absorbing_series():
    model = DARModel(ratings(), local=True, absorbing=["D"])
    alive = model.fit().apply(ratings().loc[0].iloc[:1].reindex([2010, 2011]).ffill())
    paths = alive.forecast(6, repetitions=20, rng=0).paths
    sample = model.fit().simulate(rng=2)["a"]
    return {
        **of_absorbing(model),
        "paths": paths == "D",
        "simulate": sample.cat.codes.iloc[:40],
    }


@run
def absorbing_rows_that_stop():
    return of_absorbing(DARModel(ratings(stop=True), absorbing=["D"]))


@run
def absorbing_pair():
    return of_absorbing(BDAR1Model(ratings(2), local=True, absorbing=["D"]))


@run
def absorbing_with_two_lags():
    results = DARModel(ratings(), 2, absorbing=["D"], shrinkage=1).fit()
    return {**estimated(results), "llf": [results.llf]}


@run
def absorbing_process():
    single = NDARMAProcess([0.3, 0.4, 0.2, 0.1], 0.6, reach=0.3, absorbing=[4])
    both = bdar_sm.BDAR1Process(
        [0.5, 0.4, 0.1],
        [0.6, 0.3, 0.1],
        (0.5, 0.4),
        delta_innovation=3,
        delta_mechanism=2,
        reach=(0.5, 0.8),
        absorbing=[3],
    )
    return {
        "paths": single.forecast([2], 8, repetitions=10, rng=0).paths,
        "exact": single.forecast([2], 3, method="exact").joint,
        "waiting": single.mean_first_passage([4]),
        "pair paths": both.forecast([1, 2], 6, repetitions=6, rng=0).paths,
        "pair transitions": both.transition_matrix(2),
        "pair waiting": both.mean_first_passage({"y1": [3], "y2": [3]}, how="all"),
    }


@run
def shrinkage_series():
    return in_full(DARModel(one_series()[:60], states=[1, 2, 3, 4], shrinkage=2).fit())


@run
def shrinkage_pair():
    return in_full(BDAR1Model(growth()[:80], shrinkage=2).fit())


@run
def shrinkage_with_local_moves():
    model = BDAR1Model(walks(100), variant=2, local=True, shrinkage=2, states=range(6))
    return in_full(model.fit())


@run
def shrinkage_with_covariates():
    model = DARModel(pair(100)["y1"], exog=waves(100), shrinkage=1)
    return in_full(model.fit(), exog=waves(103)[100:])


@run
def lags_pair():
    results = BDARModel(lagged_pair(), order=2).fit()
    return {
        **in_full(results),
        "joint": results.get_forecast(3).joint,
        "acorr": results.process.acorr(3),
    }


@run
def lags_with_one_mechanism_and_gaps():
    data = punch(lagged_pair(200), 0.05, seed=1)
    return in_full(BDARModel(data, order=2, variant=2).fit())


@run
def lags_with_feedback():
    data = walks(states=3)
    return in_full(BDARModel(data, order=2, variant=1, feedback=True).fit())


@run
def lags_with_local_moves():
    return in_full(DARModel(lagged_pair()["y1"], 3, local=True, hold_back=4).fit())


@run
def lags_with_covariates():
    model = DARModel(lagged_pair()["y1"], 2, exog_persistence=waves(400)[["x"]])
    return in_full(model.fit(), exog=waves(403)[400:])


@run
def lags_compared():
    small, large = (
        BDARModel(lagged_pair(), order=order, hold_back=2, variant=3).fit()
        for order in (1, 2)
    )
    comparison = bdar_sm.compare({"one": small, "two": large})
    return {
        "orders": bdar_sm.select_order(lagged_pair(), 2, variant=3).table,
        "table": comparison.table,
        "tests": comparison.lr_tests[["statistic", "df", "pvalue"]],
    }


def of_many(results, **future):
    return {
        **estimated(results, **future),
        "innovation": results.corr_innovation,
        "mechanism": results.corr_mechanism,
        **simulated(results, **future),
    }


for _structure in ("factor", "equicorrelated", "unstructured"):
    RUNS[f"many_{_structure}"] = lambda s=_structure: of_many(
        MDARModel(walks(400, 3, 3), structure=s).fit()
    )


@run
def many_with_local_moves_and_gaps():
    data = punch(walks(200, 4, 4), 0.05, seed=0)
    model = MDARModel(data, structure="equicorrelated", local=True, shrinkage=1)
    return of_many(model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}))


@run
def many_with_covariates():
    model = MDARModel(walks(300, 3, 3), waves()[["x"]], variant=3)
    return of_many(model.fit(), exog=waves(303)[300:])


@run
def many_absorbing():
    model = MDARModel(ratings(3), structure="equicorrelated", absorbing=["D"])
    return estimated(model.fit(cov_type="cluster"))


@run
def passages():
    single = DARModel(walks()["a"], 2, local=True).fit()
    both = BDAR1Model(walks(), variant=3, local=True).fit()
    event = {"a": [0, 1], "b": [0]}
    interval = {"alpha": 0.2, "repetitions": 9, "rng": 0}
    return {
        "series": single.first_passage([0], 4, **interval),
        "any": both.first_passage(event, 4, **interval),
        "all": both.first_passage(event, 4, how="all"),
        "in a period": both.get_forecast(3).probability(event, how="all"),
        "mean": both.process.mean_first_passage(event).iloc[-6:],
        "ndarma": NDARMAModel(one_series()).fit().first_passage([1], 3),
        "counts": DARModel(counts()["a"], margins="poisson")
        .fit()
        .first_passage([0, 1], 3),
    }


@run
def passages_of_many():
    results = MDARModel(walks(400, 3, 3), structure="equicorrelated").fit()
    event = {"a": [0], "b": [0], "c": [0]}
    return {
        "simulated": results.first_passage(event, 3, how="all", paths=500, rng=0),
        "exact": results.first_passage({"a": [0], "c": [2]}, 3),
        "pair": results.process.pair("a", "c").stationary_distribution,
    }


@run
def backtest_of_several_models():
    data = walks(120, states=4)
    models = {
        "local": BDAR1Model(data, variant=3, local=True, shrinkage=2),
        "lags": DARModel(data["a"], 2),
        "fixed": DARModel(data["a"]).fit_constrained({"phi.L1": 0.5}),
    }
    return scored(bdar_sm.backtest(models, 100, steps=3, refit_every=7))


@run
def backtest_from_a_date():
    return scored(bdar_sm.backtest(NDARMAModel(growth()["gdp"]), "2008Q1"))


@run
def backtest_with_gaps_and_covariates():
    data = punch(pair(150), 0.1, seed=0)
    model = BDAR1Model(data, waves(150)[["x"]], variant=3, feedback=True)
    return scored(bdar_sm.backtest(model, 130, steps=2, refit_every=10))


@run
def backtest_of_counts():
    model = DARModel(local_counts()["a"], margins="poisson", local=True)
    return scored(bdar_sm.backtest(model, 180, steps=2, refit_every=10))


@run
def backtest_of_a_panel():
    model = DARModel(ratings(), local=True, absorbing=["D"])
    return scored(bdar_sm.backtest(model, "2015", steps=2))


@run
def backtest_of_an_event():
    model = BDAR1Model(walks(150, states=3), variant=3)
    options = {"event": {"a": [0], "b": [0]}, "how": "all", "refit_every": None}
    return scored(bdar_sm.backtest(model, 120, steps=2, **options))


@run
def backtest_of_many():
    model = MDARModel(walks(150, 3, 3), structure="equicorrelated")
    event = {"a": [0], "b": [0], "c": [0]}
    joint = bdar_sm.backtest(model, 145, refit_every=None, event=event, rng=0)
    return {
        **scored(bdar_sm.backtest(model, 130, steps=2, refit_every=10)),
        "event": joint.scores.loc["model"],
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
