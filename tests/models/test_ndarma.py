import numpy as np
import pandas as pd
import pytest
import reference
from helpers import assert_derivatives, assert_recovers, fit, punch, quietly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel

from bdar_sm import (
    BDAR1Model,
    DARModel,
    NDARMAModel,
    NDARMAProcess,
    backtest,
    lr_test,
    ordinal_kappa,
    select_order,
    simulation_study,
)

PMF = [0.2, 0.5, 0.3]
ORDERS = [
    ([0.5], []),
    ([0.3, 0.2], []),
    ([], [0.3]),
    ([0.4], [0.25]),
    ([0.2, 0.3], [0.15]),
    ([0.3], [0.2, 0.25]),
    ([], [0.2, 0.1, 0.3]),
]
LONG = NDARMAProcess(PMF, [0.4], [0.25], states=[0, 1, 2]).simulate(60, rng=0)


def on_short_series(values, phi, psi):
    """Return results at known parameters, for a series too short to estimate on."""
    model = NDARMAModel(LONG, (len(phi), len(psi)))
    known = model.fit_constrained(
        dict(zip(model.param_names, [*PMF[:-1], *phi, *psi], strict=True))
    )
    return known.apply(pd.Series(values, dtype=float))


@pytest.mark.slow
@given(
    st.sampled_from(ORDERS),
    st.lists(st.sampled_from([0, 1, 2, np.nan]), min_size=4, max_size=4),
)
def test_likelihood_and_forecast_equal_sums_over_innovations(weights, tail):
    phi, psi = weights
    values = [*[1, 0][: len(phi)], 1, *tail]
    results = on_short_series(values, phi, psi)
    chance = reference.ndarma_likelihood(values, PMF, phi, psi)
    assert_allclose(np.exp(results.llf), chance)
    ahead = [
        reference.ndarma_likelihood([*values, np.nan, state], PMF, phi, psi) / chance
        for state in range(3)
    ]
    assert_allclose(results.forecast(2, method="exact").marginals["y"].iloc[1], ahead)


@pytest.mark.parametrize(("phi", "psi"), ORDERS)
def test_simulated_forecasts_and_predictions_match_exact_ones(phi, psi):
    results = on_short_series([1, 0, 2, 2, np.nan, 0], phi, psi)
    exact = results.forecast(4, method="exact")
    assert_allclose(
        results.forecast(4, repetitions=40_000, rng=0).marginals["y"],
        exact.marginals["y"],
        atol=0.01,
    )
    predicted = results.predict()["y"]
    assert_allclose(
        np.log(predicted.iloc[-1, 0]), results.model.loglikeobs(results.params)[-1]
    )
    process = NDARMAProcess(PMF, phi, psi, states=[0, 1, 2])
    assert_allclose(
        process.forecast([1, 0, 2, 2, np.nan, 0], 4, method="exact").joint, exact.joint
    )


@pytest.mark.parametrize(("phi", "psi"), ORDERS)
@pytest.mark.parametrize("margin", ["categorical", "negative_binomial"])
def test_derivatives_with_gaps_and_units(phi, psi, margin):
    model = NDARMAModel(
        punch(LONG, 0.1, seed=0),
        (len(phi), len(psi)),
        margins=margin,
        groups=np.arange(60) // 20,
    )
    assert_derivatives(model, [0.25, 0.4, *phi, *psi], rtol=1e-4)


@pytest.mark.parametrize(("phi", "psi"), ORDERS)
def test_sample_kappa_matches_the_theory(phi, psi):
    process = NDARMAProcess(PMF, phi, psi)
    assert_allclose(
        ordinal_kappa(process.simulate(300_000, rng=0), 5)["y", "kappa"],
        process.acorr(5)[1:],
        atol=0.008,
    )


def test_moving_average_terms_reuse_past_innovations():
    assert_allclose(NDARMAProcess(PMF, psi=0.3).acorr(2), [1, 0.3 * 0.7, 0])
    assert_allclose(NDARMAProcess(PMF, psi=0.3).acov(0), 0.49)


@pytest.mark.parametrize(("phi", "psi"), ORDERS[:5])
def test_parameters_are_recovered(phi, psi):
    process = NDARMAProcess(PMF, phi, psi)
    results = NDARMAModel(process.simulate(4000, rng=1), (len(phi), len(psi))).fit()
    assert_recovers(results, process.params)
    assert_allclose(results.process.params, results.params)


def test_variant_1_is_two_dar_fits(growth):
    for data in (growth, punch(growth, 0.1, seed=0)):
        pair, alone = (
            BDAR1Model(data, variant=1).fit(),
            [DARModel(data[name]).fit() for name in data],
        )
        assert_allclose(pair.llf, sum(results.llf for results in alone))
        assert_allclose(
            pair.params.iloc[[0, 1, 4, 2, 3, 5]],
            np.hstack([results.params for results in alone]),
            atol=1e-5,
        )


def test_ndarma_without_moving_average_is_dar(growth):
    dar, ndarma = DARModel(growth["gdp"], 2), NDARMAModel(growth["gdp"], (2, 0))
    assert isinstance(dar, GenericLikelihoodModel)
    assert dar.param_names == ["p[gdp=1]", "p[gdp=2]", "phi.L1", "phi.L2"]
    assert_allclose(fit(dar).params, fit(ndarma).params)
    # The filter with no weight on the past innovation agrees with the counts.
    assert_allclose(
        NDARMAModel(growth["gdp"], (2, 1)).loglike([*fit(dar).params, 0]), fit(dar).llf
    )


def test_infant_sleep(real_data):
    results = DARModel(real_data("weiss_infant_sleep")["state"]).fit()
    assert results.params["phi.L1"] == pytest.approx(0.72823, abs=1e-5)
    assert results.llf == pytest.approx(-84.2055, abs=1e-4)


@pytest.mark.parametrize("phi", [[], [0.3]])
def test_one_past_innovation_can_swap_its_weight_with_the_new_one(phi):
    small, large = 0.1, 0.9 - sum(phi)
    model = NDARMAModel(
        NDARMAProcess(PMF, phi, large).simulate(3000, rng=0), (len(phi), 1)
    )
    assert_allclose(*(model.loglike([0.2, 0.5, *phi, psi]) for psi in (small, large)))
    assert_recovers(
        model.fit(start_params=[0.2, 0.5, *phi, large]), [0.2, 0.5, *phi, small]
    )


def test_a_weight_at_zero_is_a_bound():
    results = fit(DARModel(np.tile([0, 0, 0, 1, 1, 1, 2, 2, 2], 20), 3))
    assert results.at_bound == ["phi.L2", "phi.L3"]
    assert np.isfinite(results.bse["phi.L1"])


def test_counts_and_panels():
    rng = np.random.default_rng(0)
    counts = (
        pd.Series(rng.poisson(2000, 900)).mask(rng.random(900) < 0.4).ffill().bfill()
    )
    assert_recovers(DARModel(counts, margins="poisson").fit(), [2000, 0.4])
    params, parts = [2000, 0.3, 0.2], [counts.iloc[:400], counts.iloc[400:]]
    panel = NDARMAModel(counts, margins="poisson", groups=counts.index >= 400)
    assert_allclose(
        panel.loglike(params),
        sum(NDARMAModel(part, margins="poisson").loglike(params) for part in parts),
    )
    independent = DARModel([*counts, 9000], 0, margins="poisson")
    assert_allclose(
        independent.loglike([2000]), stats.poisson(2000).logpmf([*counts, 9000]).sum()
    )


def test_a_nominal_series_refuses_what_needs_an_order():
    results = DARModel(LONG["y"].map(dict(enumerate("tca")))).fit()
    forecast, scores = results.forecast(2, method="exact"), backtest(results.model, 40)
    assert set(forecast.mode["y"]) <= set("tca")
    assert "median" not in str(forecast)
    assert scores.scores["rps"].isna().all()
    assert "nominal" in str(scores)
    for refused in (
        lambda: forecast.median,
        forecast.interval,
        results.dependence,
        results.pit,
        lambda: scores.plot("rps"),
    ):
        with pytest.raises(ValueError, match="needs ordered states"):
            refused()


def test_order_selection_uses_a_common_sample():
    series = NDARMAProcess(PMF, [0.3, 0.3]).simulate(1500, rng=0)
    selection = quietly(select_order, series, 3)
    assert {results.nobs for results in selection.results.values()} == {1497}
    assert selection.best("bic") is selection.results[2]
    assert_allclose(selection.results[1].llf, DARModel(series.iloc[2:]).fit().llf)
    assert selection.lr_tests.loc[(1, 2), "on_boundary"]
    mixed = quietly(select_order, series.iloc[:300], 1, 1)
    assert len(mixed.lr_tests) == 5
    assert "NDARMA(1, 1)" in str(mixed)


def test_lr_tests_between_orders(growth):
    with pytest.raises(ValueError, match="hold_back=2"):
        lr_test(*(fit(DARModel(growth["gdp"], p)) for p in (1, 2)))
    test = lr_test(
        *(fit(DARModel(growth["gdp"], p, hold_back=2)) for p in (1, 2)),
        method="bootstrap",
        repetitions=400,
        rng=0,
    )
    # On this boundary the statistic is 0 in about half of the samples.
    assert 0.4 < np.mean(test.simulated < 1e-6) < 0.65
    assert np.quantile(test.simulated, 0.95) == pytest.approx(
        stats.chi2.ppf(0.9, 1), abs=0.9
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NDARMAModel(LONG, (1, 6)), "limit"),
        (lambda: NDARMAModel(np.arange(10**5) % 7, (1, 5)), "limit"),
        (
            lambda: DARModel(
                pd.Series(np.arange(60) % 9).mask(np.arange(60) // 6 == 5), 8
            ),
            "limit is 256",
        ),
        (lambda: NDARMAModel(LONG, 1), "pair"),
        (lambda: DARModel(LONG, -1), "order must be"),
        (lambda: DARModel(LONG, 2, hold_back=1), "hold_back must be"),
        (lambda: DARModel(LONG.assign(z=1)), "one column"),
        (lambda: DARModel(list("abcab" * 9), margins="binomial"), "no order"),
        (lambda: NDARMAModel.from_formula("y ~ z", LONG.assign(z=1)), "no covariates"),
        (lambda: NDARMAProcess(PMF, [0.6], [0.6]), "sum to 1.2"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_oldest_of_two_past_innovations_can_swap_its_weight_too():
    process = NDARMAProcess(PMF, psi=[0.1, 0.6])
    model = NDARMAModel(process.simulate(3000, rng=0), (0, 2))
    assert_allclose(model.loglike(process.params), model.loglike([0.2, 0.5, 0.1, 0.3]))
    results = model.fit(start_params=process.params)
    assert_recovers(results, [0.2, 0.5, 0.1, 0.3])
    assert "psi.L2 is the smaller" in str(results)
    assert_allclose(simulation_study(process, 100, 2, rng=0).true, [0.2, 0.5, 0.1, 0.3])


def test_counts_with_the_same_ranks_are_other_data():
    with pytest.raises(ValueError, match="same data"):
        lr_test(
            fit(DARModel(3 * LONG, margins="poisson")),
            fit(DARModel(LONG, margins="negative_binomial")),
        )
