"""Predictions over a range, forecasts to a date, and the tidy table."""

import datetime

import many
import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel, load

QUARTERS = pd.period_range("1990Q1", periods=120, freq="Q", name="quarter")
DATA = design().simulate(120, rng=0).set_axis(QUARTERS)
X = pd.DataFrame(
    {"x": np.sin(np.arange(130))}, pd.period_range("1990Q1", periods=130, freq="Q")
)
GAPS = punch(DATA, 0.1, 0)
GAPS.iloc[98:100] = DATA.iloc[98:100]
MODELS = {
    "plain": lambda n: BDAR1Model(DATA[:n]),
    "gaps": lambda n: BDARModel(GAPS[:n], order=2, variant=3, local=True),
    "covariates": lambda n: BDAR1Model(DATA[:n], X[:n], variant=2, feedback=True),
    "counts": lambda n: BDAR1Model(DATA[:n], X[:n], margins=("poisson", "categorical")),
    "no lag": lambda n: DARModel(DATA["y1"][:n], 0),
    "ndarma": lambda n: NDARMAModel(GAPS["y1"][:n], (1, 1)),
    "many": lambda n: MDARModel(many.sample(120).set_axis(QUARTERS)[:n]),
}


def exog_for(results, rows):
    return {} if results.model.exog is None else {"exog": X.iloc[rows]}


def exact(results, steps, **options):
    tables = results.forecast(steps, method="exact", **options).marginals
    return pd.concat(tables, axis=1)


def assert_same_probabilities(found, expected):
    assert found.index.equals(expected.index)
    assert_allclose(
        found, expected.reindex(columns=found.columns, fill_value=0), atol=1e-8
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_range_joins_one_step_predictions_and_the_forecast(name):
    results = many.calmly(MODELS[name](120).fit)
    ahead = exog_for(results, slice(120, 124))
    found = results.predict("2019Q1", "2020Q4", **ahead)
    assert_same_probabilities(found[:4], results.fittedvalues[-4:])
    assert_same_probabilities(found[4:], exact(results, 4, **ahead))
    assert_frame_equal(results.predict(-4, 123, **ahead), found)
    assert_frame_equal(results.predict(122, 123, **ahead), found[-2:])


@pytest.mark.parametrize("name", MODELS)
def test_dynamic_predictions_are_forecasts_from_the_earlier_rows(name):
    results = many.calmly(MODELS[name](120).fit)
    data = {"gaps": GAPS, "ndarma": GAPS["y1"], "no lag": DATA["y1"]}.get(name, DATA)
    if name == "many":
        data = many.sample(120).set_axis(QUARTERS)
    earlier = results.apply(data[:110], **exog_for(results, slice(110)))
    expected = exact(earlier, 12, **exog_for(results, slice(110, 122)))
    ahead = exog_for(results, slice(120, 122))
    for start, dynamic in [(110, True), (105, 5), (105, "2017Q3")]:
        found = results.predict(start, 121, dynamic, **ahead)
        assert_same_probabilities(found[-12:], expected)
        assert_same_probabilities(found[:-12], results.fittedvalues[start - 120 : -10])
    assert_same_probabilities(results.predict(110, 112, True), expected[:3])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ndarma"])
def test_extend_is_append_on_the_new_rows_alone(name, tmp_path):
    results = many.calmly(MODELS[name](100).fit)
    data = {"gaps": GAPS, "no lag": DATA["y1"]}.get(name, DATA)
    if name == "many":
        data = many.sample(120).set_axis(QUARTERS)
    new, ahead = exog_for(results, slice(100, 120)), exog_for(results, slice(120, 122))
    later, whole = results.extend(data[100:], **new), results.append(data[100:], **new)
    later.save(tmp_path / "later")
    for found in (later, load(tmp_path / "later")):
        assert found.nobs == whole.nobs - results.nobs
        assert_same_probabilities(found.fittedvalues, whole.fittedvalues[-20:])
        assert_same_probabilities(exact(found, 2, **ahead), exact(whole, 2, **ahead))
    if name != "many":
        assert_allclose(results.llf + later.llf, whole.llf)


def test_extend_refuses_what_depends_on_earlier_rows():
    with pytest.raises(ValueError, match=r"q above 0.*append"):
        fit(MODELS["ndarma"](100)).extend(DATA["y1"][100:])
    ending = DATA[:100].astype(float)
    ending.iloc[-1, 0] = np.nan
    with pytest.raises(ValueError, match=r"end in complete rows.*append"):
        fit(BDAR1Model(ending)).extend(DATA[100:])


def test_the_rows_that_are_conditioned_on_are_blank():
    results = fit(BDARModel(DATA, order=2, variant=1))
    assert results.predict(0, 3).isna().all(axis=1).tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert results.predict(end="1990").index.tolist() == list(QUARTERS[2:4])
    assert results.predict(start=125).index.tolist() == [QUARTERS[-1] + 6]


@pytest.mark.parametrize(
    ("index", "time", "steps"),
    [
        (QUARTERS, "2021Q2", 6),
        (QUARTERS, "2021", 8),
        (QUARTERS, pd.Period("2020-05", "M"), 2),
        (QUARTERS, datetime.date(2020, 8, 15), 3),
        (pd.period_range("1990Q1", periods=120, freq="Q-MAR"), "2021Q2", 6),
        (QUARTERS.to_timestamp(), "2021-Q2", 6),
        (QUARTERS.to_timestamp(), np.datetime64("2020-04-01"), 2),
        (QUARTERS.to_timestamp(how="end").normalize(), "2020-06", 2),
        (pd.date_range("2000-01-01", periods=120, freq="MS"), "2030Q1", 243),
        (
            pd.date_range("2021-03-23", periods=120, freq="h", tz="CET"),
            "2021-03-28",
            23,
        ),
        (pd.bdate_range(end="2024-01-05", periods=120), "2024-01-14", 5),
        (pd.Index(range(1900, 2020), name="year"), "2023", 4),
    ],
)
def test_a_forecast_runs_to_the_end_of_a_time(index, time, steps):
    results = fit(DARModel(DATA["y1"].set_axis(index)))
    expected = exact(results, steps)
    assert_frame_equal(exact(results, time), expected)
    assert_same_probabilities(results.predict(120, time), expected)
    assert results.first_passage([1], time).index.equals(expected.index)


def test_years_are_labels_and_small_numbers_are_places():
    results = fit(
        DARModel(DATA["y1"].set_axis(pd.Index(range(1900, 2020), name="year")))
    )
    assert results.predict(2018, 2021).index.tolist() == [2018, 2019, 2020, 2021]
    assert results.predict(118, 121).index.tolist() == [2018, 2019, 2020, 2021]


def test_rows_with_no_times_go_on_in_steps():
    results = fit(
        DARModel(DATA["y1"].set_axis(range(0, 120)), groups=np.arange(120) // 60)
    )
    found = results.predict(59, 61)
    assert_allclose(found.iloc[[1, 2, 4, 5]], exact(results, 2))
    with pytest.raises(ValueError, match="no times"):
        results.forecast("2020Q1")


def test_each_unit_of_a_panel_is_forecast_from_its_own_end():
    panel = pd.concat(
        {"a": DATA[:100], "b": DATA[:97].iloc[::-1].set_axis(QUARTERS[:97])}
    )
    results = fit(BDAR1Model(panel, variant=3))
    whole = results.get_forecast(5)
    kept = whole.index.get_level_values(1) <= "2015Q2"
    found = results.get_forecast("2015Q2")
    assert kept.sum() == 7
    assert_frame_equal(found.joint, whole.joint[kept])
    assert results.forecast("2015Q2", repetitions=9).paths.shape == (9, 7, 2)
    across = results.predict("2014Q1", "2015Q2")
    assert across.index.tolist() == [(u, t) for u in "ab" for t in QUARTERS[96:102]]
    assert_allclose(across.loc[found.index], exact(results, 5)[kept])
    later = results.extend(pd.concat({"a": DATA[100:105], "c": DATA[:4]}))
    assert later.fittedvalues.groupby(level=0).size().to_dict() == {"a": 5, "c": 3}
    with pytest.raises(ValueError, match="dynamic needs one unbroken series"):
        results.predict(dynamic=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.forecast("2019Q4"), "not after the data, which end at 2019Q4"),
        (lambda r: r.forecast("soon"), "or a time such as"),
        (lambda r: r.forecast(pd.NaT), "or a time such as"),
        (lambda r: r.predict("2010", "2000"), "There is no period from"),
        (lambda r: r.predict(end="1980"), "There is no period from"),
        (lambda r: r.predict(2.5), "start must be a whole number"),
        (lambda r: r.predict(0, 10**9), "steps is too large"),
        (lambda r: r.predict(exog=X), "exog is for periods after the data"),
        (lambda r: r.predict(X), "not a table"),
    ],
)
def test_a_bad_period_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit(BDAR1Model(DATA, variant=1)))


def test_the_tidy_table_and_statsmodels_names():
    words = DATA.assign(y2=DATA["y2"].map({1: "low", 2: "mid", 3: "high"}))
    results = fit(BDAR1Model(words, states={"y2": ["low", "mid", "high"]}))
    forecast = results.get_forecast(3)
    table = forecast.summary_frame()
    assert forecast.method == "exact"
    assert list(table) == ["date", "series", "state", "probability"]
    assert len(table) == 18
    for date, series, state, probability in table.itertuples(index=False):
        assert forecast.marginals[series].loc[date, state] == probability
    inside = forecast.summary_frame(0.7).query("in_interval and series == 'y2'")
    ends = inside.groupby("date")["state"].agg(["first", "last"])
    assert ends.to_numpy().tolist() == forecast.conf_int(0.7)["y2"].to_numpy().tolist()
    mean = forecast.select("y1").predicted_mean["y1"]
    assert_allclose(mean, forecast.marginals["y1"] @ [1, 2, 3])
    with pytest.raises(ValueError, match="'y2' are not numbers"):
        _ = forecast.predicted_mean
    assert (
        results.get_forecast(2, rng=0).paths == results.forecast(2, rng=0).paths
    ).all()


def test_steps_that_look_like_a_year_give_a_warning():
    results = DARModel(pd.Series([0, 0, 1, 1, 1] * 12, range(1961, 2021))).fit()
    with pytest.warns(UserWarning, match="as text: '2023'"):
        assert len(results.get_forecast(2023).index) == 2023
    assert len(results.get_forecast("2023").index) == 3
    assert len(results.get_forecast(2000).index) == 2000
