"""The test of equal mean scores, against regressions on cosines and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import words
from numpy.testing import assert_allclose
from scipy import signal, stats

from bdar_sm import DARModel, NDARMAProcess, backtest
from bdar_sm.analysis.backtest import diebold_mariano


def run(values, persistence=0.0, horizon=1):
    """Test a (units, origins) table of differences."""
    values = np.atleast_2d(values)
    unit, period = np.divmod(np.arange(values.size), values.shape[1])
    ones = np.ones(values.size)
    differences = diebold_mariano.Differences(
        values.ravel(), ones, period, unit, ones > 0, horizon, persistence
    )
    return diebold_mariano.test(differences, "")


def cosine_variance(values, count):
    """Return the sum of squares that a regression on cosines explains, for each."""
    times = (np.arange(len(values)) + 0.5) / len(values)
    cosines = np.cos(np.pi * np.outer(times, np.arange(count + 1)))
    return sm.OLS(values, cosines).fit().ess / count


def test_the_statistic_is_the_mean_over_its_cosine_error():
    series = NDARMAProcess([0.3, 0.3, 0.4], 0.8).simulate(300, rng=0)
    contest = backtest(DARModel(series), 100, steps=3, refit_every=None)
    scores = contest.details["log"].xs(3, level="step")
    values = (scores["model"] - scores["frequencies"]).to_numpy()
    test = contest.test("model", "frequencies", "log", step=3)
    rho = max(series["y"].autocorr(), sm.tsa.acf(values)[1])
    assert test.df == int(1.27 * (198 * (1 - rho) / (1 + rho)) ** (2 / 3))
    statistic = values.mean() / np.sqrt(cosine_variance(values, test.df) / 198)
    assert_allclose(test.statistic, statistic)
    assert_allclose(test.pvalue, 2 * stats.t.sf(abs(statistic), test.df))
    assert "equal-weighted cosine estimate (Lazarus" in words(test)
    mirrored = contest.test("frequencies", "model", "log", step=3)
    assert_allclose(mirrored.statistic, -statistic)


def test_at_an_autocorrelation_of_0_7_the_cosines_follow_the_published_rule():
    values = np.random.default_rng(0).normal(size=500)
    assert run(values, 0.7).df == int(0.4 * 500 ** (2 / 3))
    assert run(values, 0.95).df < run(values, horizon=12).df < run(values, 0.7).df
    assert run(signal.lfilter([1], [1, -0.95], values)).df < run(values, 0.9).df


@pytest.mark.parametrize("ordered", [True, False])
def test_the_autocorrelation_of_a_dar_is_its_phi(ordered):
    codes = NDARMAProcess([0.3, 0.3, 0.4], 0.8).simulate(20_000, rng=0)["y"].to_numpy()
    # Units of two rows, in shuffled order, so that only neighbours within them agree.
    codes = np.random.default_rng(0).permutation(codes.reshape(-1, 2)).ravel()
    found = diebold_mariano.autocorrelation(codes, np.arange(20_000) // 2, ordered)
    assert found == pytest.approx(0.8, abs=0.02)


def test_a_note_says_when_the_origins_are_too_few_for_the_persistence():
    values = np.random.default_rng(0).normal(size=60)
    assert "size may not hold" in words(run(values, 0.95))
    assert "size may not hold" not in words(run(values, 0.5))


def test_a_panel_is_pooled_by_origin_and_scaled_up_for_unit_effects():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 20)) + rng.normal(size=(400, 1))
    test = run(values)
    separate = sum(20 * cosine_variance(row, test.df) for row in values)
    clustered = 400 * values.sum(axis=1).var(ddof=1)
    assert clustered > 10 * separate
    pooled = 20 * cosine_variance(values.sum(axis=0), test.df)
    expected = values.sum() / np.sqrt(pooled * clustered / separate)
    assert_allclose(test.statistic, expected)
    assert "With 20 origins, the test's size does not hold if" in words(test)


def test_with_too_few_origins_a_panel_gets_a_t_test_of_its_units():
    values = np.random.default_rng(0).normal(size=(40, 2))
    test, expected = run(values), stats.ttest_1samp(values.mean(axis=1), 0)
    assert_allclose([test.statistic, test.pvalue], expected)
    assert "clustered by unit" in words(test)


def test_common_shocks_are_not_mistaken_for_many_observations():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(80), range(60)])
    shocks = pd.DataFrame(np.tile(rng.normal(size=(60, 2)), (80, 1)), index)
    y = (shocks.sum(axis=1) + rng.logistic(size=4800) > 0) * 1
    models = {i: DARModel(y, 0, exog=shocks[[i]]) for i in (0, 1)}
    result = backtest(models, 22, refit_every=None)
    values = result.details["rps"][0] - result.details["rps"][1]
    means, test = values.groupby("origin").mean().to_numpy(), result.test(0, 1)
    expected = means.mean() / np.sqrt(cosine_variance(means, test.df) / 38)
    assert 0.9 < test.statistic / expected < 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("origins", [50, 300])
def test_the_size_on_a_random_walk(origins):
    # On this walk a DAR(1) with phi = 0.6 and persistence have the same expected rps.
    rng, codes = np.random.default_rng(0), np.full((1000, origins + 101), 2)
    for t in range(1, codes.shape[1]):
        moves = rng.choice([-1, 0, 1], 1000, p=[0.2, 0.6, 0.2])
        codes[:, t] = np.clip(codes[:, t - 1] + moves, 0, 4)
    reached = codes[:, 100:, None] <= np.arange(5)
    now, later = reached[:, :-1], reached[:, 1:]
    cdf = 0.6 * now + 0.4 * np.arange(1, 6) / 5
    differences = ((cdf - later) ** 2 - (now != later)).sum(axis=2)
    rejected = [
        run(values, diebold_mariano.autocorrelation(path, 0 * path, True)).pvalue < 0.05
        for values, path in zip(differences, codes, strict=True)
    ]
    assert 0.03 <= np.mean(rejected) <= 0.08
