"""Backtests of several models, their regression rivals, and the test between two."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.api import VAR

from bdar_sm import BDAR1Model, DARModel, backtest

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


@pytest.mark.parametrize(
    ("index", "start", "by_rows", "by_period"),
    [
        (pd.Index(range(100, 250), name="t"), 120, 219, 119),
        (pd.RangeIndex(1, 151), 120, 120, 119),
        (pd.Index(np.arange(150) / 2 + 40, name="t"), 100, 89.5, 99.5),
        (
            pd.period_range("2000", periods=2400, freq="D"),
            2006,
            "2005-06-28",
            "2005-12-31",
        ),
    ],
)
def test_a_number_that_could_be_rows_or_a_period_is_not_guessed_in_silence(
    index, start, by_rows, by_period
):
    model = DARModel(design().simulate(len(index), rng=0)["y1"].set_axis(index))

    def first_origin(start, **options):
        details = backtest(model, start, **ONCE, **options).details
        return str(details.index.get_level_values("origin")[0])

    with pytest.warns(SpecificationWarning, match="start_is='rows' or start_is="):
        assert first_origin(start) == str(by_rows)
    assert first_origin(start, start_is="rows") == str(by_rows)
    assert first_origin(start, start_is="period") == str(by_period)
    assert first_origin(str(start)) == str(by_period)


def test_a_number_with_one_reading_needs_no_word():
    model = DARModel(DATA["y1"].set_axis(pd.Index(range(100, 250), name="t")))
    for start, origin in [(90, 189), (200, 199)]:
        assert backtest(model, start, **ONCE).details.index[0][1] == origin
    with pytest.raises(ValueError, match=r"none to forecast.*start_is='period'"):
        backtest(model, 150)
    with pytest.raises(ValueError, match="none to forecast"):
        backtest(model, 200, start_is="rows")
    with pytest.raises(ValueError, match="start must be a whole number"):
        backtest(model, "200", start_is="rows")
    with pytest.raises(ValueError, match="Unknown start_is"):
        backtest(model, 200, start_is="date")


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
    values = DATA.to_numpy()
    logit = OrderedModel(values[1:100, 0], values[:99], distr="logit")
    logit = logit.fit(method="newton", disp=False)
    found = contest.details.loc["ordered_logit"].xs((1, "y1"), level=(1, 2))["rps"]
    assert_allclose(
        found, rps(logit.predict(values[99:-1]), values[100:, 0]), atol=1e-4
    )


def test_the_var_is_that_of_statsmodels(contest):
    values = DATA.to_numpy()
    var = VAR(values[:100]).fit(1)
    means = np.array([var.forecast(row[None], 2)[-1, 1] for row in values[99:-2]])
    cdf = stats.norm.cdf([1.5, 2.5, np.inf], means[:, None], var.mse(2)[1, 1, 1] ** 0.5)
    found = contest.details.loc["var"].xs((2, "y2"), level=(1, 2))["rps"]
    assert_allclose(found, rps(np.diff(cdf, prepend=0), values[101:, 1]))


def test_differences_that_alternate_still_have_a_variance():
    values = pd.Series([*DATA["y1"][:60], *[1, 1, 1, 2] * 10])
    result = backtest(DARModel(values), 60, steps=2, **ONCE)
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
    one, other = (
        backtest(order, 130, **ONCE).scores for order in (models, models[::-1])
    )
    assert_allclose(one, other.loc[one.index])


def test_a_series_that_never_moves_gives_no_p_value_however_often_it_is_refitted():
    values = pd.Series([*DATA["y1"][:60], *[2] * 40])
    test = backtest(DARModel(values), 62).test("model", "persistence")
    assert np.isnan(test.pvalue)
    assert "never moves" in str(test)


def test_after_a_gap_the_rivals_forecast_from_the_last_value(contest):
    holed = DATA.mask(np.isin(np.arange(150), [120, 121])[:, None].repeat(2, axis=1))
    details = backtest(BDAR1Model(holed), 100, **ONCE).details
    found = details.xs((QUARTERS[121], 1), level=(1, 2))
    expected = contest.details.xs((QUARTERS[119], 3), level=(1, 2))
    assert_allclose(found[2:], expected[4:])
