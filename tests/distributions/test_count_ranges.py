"""Tables, simulations and gaps of counts cover the model's own tails."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_derivatives, fit, quietly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import local_draws
from scipy import linalg, stats

from bdar_sm import BDARModel, DARModel, MDARModel

SHAPES = {"poisson": [], "negative_binomial": [0.4], "zero_inflated_poisson": [0.6]}


def pmf(margin, mu, shape, size):
    counts = np.arange(size)
    if margin == "negative_binomial":
        return stats.nbinom.pmf(counts, 1 / shape[0], 1 / (1 + shape[0] * mu))
    inflation = shape[0] if shape else 0
    return inflation * (counts == 0) + (1 - inflation) * stats.poisson.pmf(counts, mu)


def moves(p, reach, phi):
    discounts = reach ** np.maximum(np.arange(len(p)) - 1.0, 0)
    weights = p * linalg.toeplitz(np.where(discounts > 1e-150, discounts, 0))
    totals = weights.sum(axis=1, keepdims=True).clip(1e-300)
    return phi * np.eye(len(p)) + (1 - phi) * weights / totals


def at(model, params):
    return quietly(
        model.fit_constrained, dict(zip(model.param_names, params, strict=True))
    )


def seasonal(n=40, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"x": rng.normal(0, 0.3, n)})
    y = pd.Series(rng.poisson(np.exp(1 + x["x"])), name="y", dtype=float)
    return y.mask((rng.random(n) < 0.3) & (y.index > 0)).ffill(), x


def test_the_quick_reference_is_the_plain_one():
    p = pmf("poisson", 2, [], 12)
    assert_allclose(moves(p, 0.3, 0), local_draws(p, 0.3))


@pytest.mark.parametrize("margin", SHAPES)
@pytest.mark.parametrize("reach", [0.0001, 0.5, 0.99])
def test_local_counts_have_the_right_likelihood_and_derivatives(margin, reach):
    y, x = seasonal()
    model = DARModel(y, exog=x, margins=margin, local=True)
    params, codes = [1, 0.8, *SHAPES[margin], reach, 0.3], y.to_numpy(int)
    expected = [
        moves(pmf(margin, np.exp(1 + 0.8 * value), SHAPES[margin], 150), reach, 0.3)[
            k, j
        ]
        for value, k, j in zip(x["x"][1:], codes, codes[1:], strict=False)
    ]
    assert_allclose(model.loglikeobs(params), np.log(expected), rtol=1e-7)
    if reach > 0.01:
        assert_derivatives(model, params)


@given(
    margin=st.sampled_from(list(SHAPES)),
    reach=st.floats(0.02, 1),
    ahead=st.lists(st.floats(-3, 2.3), min_size=1, max_size=5),
)
def test_a_forecast_covers_every_period_ahead(margin, reach, ahead):
    y, x = seasonal()
    results = at(
        DARModel(y, exog=x, margins=margin, local=True),
        [1, 1, *SHAPES[margin], reach, 0.3],
    )
    law = np.eye(400)[int(y.iloc[-1])]
    forecast = results.get_forecast(len(ahead), exog=pd.DataFrame({"x": ahead}))
    for value, mean in zip(ahead, forecast.predicted_mean["y"], strict=True):
        law = law @ moves(
            pmf(margin, np.exp(1 + value), SHAPES[margin], 400), reach, 0.3
        )
        assert_allclose(mean, law @ np.arange(400), rtol=1e-6)
    assert forecast.omitted["y"].max() < 1e-8


def test_simulations_reach_a_peak_whose_median_is_zero():
    y, x = seasonal()
    x["x"] = np.where(x.index == 30, 3.0, x["x"] / 100)
    model = DARModel(y, exog=x, margins="zero_inflated_poisson", local=True)
    future = x.iloc[28:32].reset_index(drop=True)
    paths = at(model, [1, 1, 0.6, 1, 0]).forecast(4, exog=future, rng=0).paths
    drawn = paths[:, 2][paths[:, 2] > 0]
    assert abs(drawn.mean() - np.exp(4)) < 4 * np.sqrt(np.exp(4) / len(drawn))


@pytest.mark.parametrize("alpha", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_long_tail_is_forecast_from_a_small_count(alpha):
    y = pd.Series([30, 0, 140, 140, 3, 61, 0, 0, 12, 5], name="y")
    plain = at(DARModel(y, margins="negative_binomial"), [20, alpha, 0.3])
    local = at(
        DARModel(y, margins="negative_binomial", local=True), [20, alpha, 1, 0.3]
    )
    assert_allclose(local.llf, plain.llf)
    expected = 20 - 15 * 0.3 ** np.arange(1, 3)
    assert_allclose(local.get_forecast(2).predicted_mean["y"], expected, rtol=1e-6)


def test_a_few_steps_are_forecast_where_the_long_run_is_endless():
    y, x = seasonal()
    model = DARModel(y, exog=x, margins="negative_binomial", local=True)
    results = at(model, [1, 1, 2, 0.5, 0.3])
    law = np.eye(300)[int(y.iloc[-1])]
    law = law @ moves(pmf("negative_binomial", np.exp(13), [2], 300), 0.5, 0.3)
    forecast = results.get_forecast(1, exog=pd.DataFrame({"x": [12.0]}))
    assert_allclose(forecast.predicted_mean["y"], law @ np.arange(300), rtol=1e-6)


def test_a_covariate_far_from_zero_gives_the_same_paths():
    y, x = seasonal()
    x.iloc[0] = np.nan  # the first row is conditioned on, and needs none
    paths = []
    for origin in (0, 2000):
        model = DARModel(y, exog=origin + x, margins="poisson", local=True)
        results = at(model, [1 + 0.5 * origin, -0.5, 0.5, 0.3])
        future = pd.DataFrame({"x": [origin, origin + 1.0]})
        ahead = results.forecast(2, exog=future, repetitions=50, rng=0).paths
        paths.append(np.append(ahead, results.simulate(rng=0)))
    assert_allclose(*paths)


def test_draws_that_are_all_zero_have_a_stationary_law():
    y = pd.Series([3, 3, 0, 0, 0, 0, 0, 0], name="y")
    model = DARModel(y, margins="zero_inflated_poisson", local=True)
    process = at(model, [1e-6, 1 - 1e-10, 1, 0.5]).process
    assert process.stationary_distribution.to_dict() == {0: 1}
    assert (process.simulate(5, rng=0) == 0).all(axis=None)


def with_peaks_in_gaps(peak=3.5):
    y, x = seasonal(120)
    y.iloc[[40, 81]], x.iloc[[40, 81]] = np.nan, peak
    return y, x


@pytest.mark.parametrize("margin", SHAPES)
@pytest.mark.parametrize("reach", [0.6, 1])
@pytest.mark.parametrize("peak", [-6, 3])
def test_a_gap_covers_the_counts_that_are_likely_in_it(margin, reach, peak):
    y = pd.Series([3, 2, np.nan, 4, 4, np.nan, np.nan, 1, 0, 3, 2], name="y")
    x = pd.DataFrame({"x": [0, 0.2, peak, 0, -0.1, 0, peak, 0, 0.3, 0, 0]})
    size, total = 700 if margin == "negative_binomial" else 150, 0.0
    law = np.eye(size)[int(y.iloc[0])]
    for value, count in zip(x["x"].iloc[1:], y.iloc[1:], strict=True):
        law = law @ moves(
            pmf(margin, np.exp(1 + value), SHAPES[margin], size), reach, 0.3
        )
        if count >= 0:
            total, law = total + np.log(law[int(count)]), np.eye(size)[int(count)]
    model = DARModel(y, exog=x, margins=margin, local=True)
    assert_allclose(
        model.loglike([1, 1, *SHAPES[margin], reach, 0.3]), total, atol=1e-7
    )


def test_every_refit_across_a_peak_equals_that_of_the_exact_model():
    y, x = with_peaks_in_gaps()
    exact = DARModel(y, exog=x, margins="poisson").fit()
    listed = DARModel(y, exog=x, margins="poisson", local=True).fit_constrained(
        {"reach[y]": 1}
    )
    names = exact.params.index
    assert_allclose(listed.params[names], exact.params, atol=1e-4)
    assert_allclose(listed.bse[names], exact.bse, rtol=1e-3)
    profiles = [each.profile("beta[y:x]", [1.0]) for each in (listed, exact)]
    assert_allclose(profiles[0].interval, profiles[1].interval, atol=1e-3)
    assert_allclose(listed.llf, exact.llf)


def test_resampled_units_cover_their_gaps_too():
    y, x = with_peaks_in_gaps()
    options = {"exog": x, "margins": "poisson", "groups": np.arange(120) // 15}
    exact = DARModel(y, **options).fit()
    listed = DARModel(y, local=True, **options).fit_constrained({"reach[y]": 1})
    # The first resample does not depend on the size of a batch.
    one, other = (
        each.bootstrap(1, resample="units", rng=0) for each in (exact, listed)
    )
    assert_allclose(other.params[one.params.columns], one.params, atol=1e-4)


def test_a_pair_and_many_series_cover_their_gaps():
    y, x = with_peaks_in_gaps()
    data = pd.DataFrame({"y": y, "w": seasonal(120, seed=1)[0]})
    options = {"exog": x, "margins": "poisson", "variant": 1}
    exact = fit(BDARModel(data, hold_back=2, **options))
    held = {"phi[y.L2]": 0, "phi[w.L2]": 0}
    listed = quietly(BDARModel(data, order=2, **options).fit_constrained, held)
    assert_allclose(listed.llf, exact.llf)
    many = MDARModel(data, local=True, **options).fit_constrained(
        {"reach[y]": 1, "reach[w]": 1}
    )
    alone = DARModel(y, exog=x, margins="poisson").fit()
    assert_allclose(many.params["beta[y:x]"], alone.params["beta[y:x]"], atol=1e-4)


def test_a_gap_with_too_many_likely_counts_is_refused():
    y, x = with_peaks_in_gaps(peak=25)
    with pytest.raises(ValueError, match="missing count of y could take too many"):
        DARModel(y, 2, exog=x, margins="poisson").loglike([1, 1, 0.3, 0.1])
