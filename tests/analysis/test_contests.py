"""Backtests of several models, their regression rivals, and the test between two."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.api import VAR

from bdar_sm import BDAR1Model, DARModel, NDARMAProcess, backtest

QUARTERS = pd.period_range("1980Q1", periods=150, freq="Q")
DATA = design().simulate(150, rng=0).set_axis(QUARTERS)
ONCE = {"refit_every": None}


@pytest.fixture(scope="module")
def contest():
    models = {"plain": BDAR1Model(DATA), "local": BDAR1Model(DATA, local=True)}
    return backtest(models, 100, steps=3, **ONCE)


def rps(table, states):
    return ((np.cumsum(table, axis=1) - (states[:, None] <= [1, 2, 3])) ** 2).sum(
        axis=1
    )


def test_each_model_scores_as_it_does_alone(contest):
    alone = backtest(BDAR1Model(DATA, local=True), 100, steps=3, **ONCE)
    assert_allclose(contest.details.loc["local"], alone.details.loc["model"])
    assert_allclose(contest.scores[2:], alone.scores[1:])


@pytest.mark.parametrize(
    "start", ["2005Q1", "2005-01-01", "2005", 2005, QUARTERS[100], pd.Timestamp("2005")]
)
def test_a_date_is_the_first_period_to_forecast(contest, start):
    details = backtest(BDAR1Model(DATA), start, steps=3, **ONCE).details
    assert details.loc["model"].equals(contest.details.loc["plain"])


def test_a_list_is_named_by_what_differs():
    models = [BDAR1Model(DATA, variant=3, copula=name) for name in ("frank", "joe")]
    names = backtest([*models, fit(DARModel(DATA["y1"]))], 140, **ONCE).scores.index
    assert names[:3].tolist() == ["Model 3, frank", "Model 3, joe", "DAR(1)"]


def test_in_a_panel_with_gaps_all_are_scored_on_the_same_rows():
    index = pd.MultiIndex.from_product([range(15), range(10)], names=["unit", "time"])
    panel = punch(DATA.set_axis(index), 0.15, seed=1).query("unit > 2 or time > 5")
    models = {"pair": BDAR1Model(panel, variant=1), "two": DARModel(panel["y2"], 2)}
    result = backtest(models, 7, **ONCE)
    rows = [result.details.loc[name].index for name in result.scores.index]
    assert all(index.equals(rows[0]) for index in rows)
    assert rows[0].unique("series").tolist() == ["y2"]
    assert np.isfinite(result.details).all(axis=None)
    assert "that every model can make" in result.summary().extra_txt


def test_the_ordered_logit_is_that_of_statsmodels(contest):
    z = DATA.to_numpy()
    logit = OrderedModel(z[1:100, 0], z[:99], distr="logit")
    logit = logit.fit(method="newton", disp=False)
    found = contest.details.loc["ordered_logit"].xs((1, "y1"), level=(1, 2))["rps"]
    assert_allclose(found, rps(logit.predict(z[99:-1]), z[100:, 0]), atol=1e-4)


def test_the_var_is_that_of_statsmodels(contest):
    z = DATA.to_numpy()
    var = VAR(z[:100]).fit(1)
    means = np.array([var.forecast(row[None], 2)[-1, 1] for row in z[99:-2]])
    cdf = stats.norm.cdf([1.5, 2.5, np.inf], means[:, None], var.mse(2)[1, 1, 1] ** 0.5)
    found = contest.details.loc["var"].xs((2, "y2"), level=(1, 2))["rps"]
    assert_allclose(found, rps(np.diff(cdf, prepend=0), z[101:, 1]))


def differences(contest, step):
    scores = contest.details["log"].xs(step, level="step")
    return (scores["plain"] - scores["frequencies"]).groupby("origin").mean().to_numpy()


def test_one_step_ahead_the_test_is_a_paired_t_test(contest):
    test = contest.test("plain", "frequencies", "log", step=1)
    expected = stats.ttest_1samp(differences(contest, 1), 0)
    assert_allclose([test.statistic, test.pvalue], expected)
    mirrored = contest.test("frequencies", "plain", "log", step=1)
    assert mirrored.statistic == -test.statistic


def test_further_ahead_it_is_that_of_harvey_leybourne_and_newbold():
    z = NDARMAProcess([0.3, 0.3, 0.4], 0.8).simulate(300, rng=0)
    contest = backtest({"plain": DARModel(z)}, 100, steps=3, **ONCE)
    d = differences(contest, 3)
    n, gamma = len(d), np.correlate(d - d.mean(), d - d.mean(), "full") / len(d)
    assert gamma[n : n + 2].min() > 0
    statistic = d.mean() / np.sqrt(gamma[n - 3 : n + 2].sum() / n)
    statistic *= np.sqrt((n + 1 - 6 + 6 / n) / n)
    test = contest.test("plain", "frequencies", "log", step=3)
    assert_allclose(test.statistic, statistic)
    assert_allclose(test.pvalue, 2 * stats.t.sf(abs(statistic), n - 1))


def test_differences_that_alternate_still_have_a_variance():
    z = pd.Series([*DATA["y1"][:60], *[1, 1, 1, 2] * 10])
    result = backtest(DARModel(z), 60, steps=2, **ONCE)
    scores = result.details["brier"].xs(2, level="step")
    d = (scores["persistence"] - scores["frequencies"]).to_numpy()
    assert np.corrcoef(d[1:], d[:-1])[0, 1] < -0.5
    assert 0 < result.test("persistence", "frequencies", "brier", step=2).pvalue < 1


def test_equal_scores_have_a_clear_answer():
    result = backtest({"a": DARModel(DATA["y1"]), "b": DARModel(DATA["y1"])}, 140)
    test = result.test("a", "b")
    assert (test.statistic, test.pvalue) == (0, 1)
    assert "same score in every forecast" in str(test)


def test_refusals(contest):
    with pytest.raises(ValueError, match=r"forecaster.*'plain'"):
        contest.test("plane", "local")
    with pytest.raises(ValueError, match="different rows or values"):
        backtest([BDAR1Model(DATA), BDAR1Model(DATA[1:])], 100)
    with pytest.raises(ValueError, match="name of a rival"):
        backtest({"var": BDAR1Model(DATA)}, 100)
    with pytest.raises(ValueError, match="a time such as"):
        backtest(BDAR1Model(DATA), "soon")
    with pytest.raises(ValueError, match="needs more than 2 origins"):
        backtest(BDAR1Model(DATA), 148).test("model", "var")


def test_the_order_of_the_models_does_not_change_the_rivals():
    models = [DARModel(DATA["y1"], 2), BDAR1Model(DATA, variant=1)]
    one, other = (backtest(z, 130, **ONCE).scores for z in (models, models[::-1]))
    assert_allclose(one, other.loc[one.index])


def test_a_series_that_never_moves_gives_no_p_value_however_often_it_is_refitted():
    z = pd.Series([*DATA["y1"][:60], *[2] * 40])
    test = backtest(DARModel(z), 62).test("model", "persistence")
    assert np.isnan(test.pvalue)
    assert "never moves" in str(test)


def test_a_panel_with_common_shocks_is_clustered_by_origin():
    rng, index = (
        np.random.default_rng(0),
        pd.MultiIndex.from_product([range(80), range(30)]),
    )
    shocks = pd.DataFrame(np.tile(rng.normal(size=(30, 2)), (80, 1)), index)
    y = (shocks.sum(axis=1) + rng.logistic(size=2400) > 0) * 1
    models = {i: DARModel(y, 0, exog=shocks[[i]]) for i in (0, 1)}
    result = backtest(models, 22, **ONCE)
    d = (result.details["rps"][0] - result.details["rps"][1]).groupby("origin").mean()
    assert_allclose(result.test(0, 1).pvalue, stats.ttest_1samp(d, 0).pvalue)
