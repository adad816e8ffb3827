"""`apply` to no more rows than the model conditions on."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import fit, words
from many import calmly
from numpy.testing import assert_allclose
from panels import KEYS, panel

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel, load

DATA = panel()
MODELS = {
    "dar": (DARModel, "a", {}),
    "held back": (DARModel, "a", {"hold_back": 3}),
    "counts": (DARModel, "a", {"margins": "poisson"}),
    "pair": (BDAR1Model, "ab", {"variant": 3, "local": True}),
    "lags": (BDARModel, "ab", {"variant": 1, "order": 2}),
    "many": (MDARModel, "abc", {"variant": 3, "structure": "equicorrelated"}),
}


def last_rows(names, count=1):
    return DATA.loc[DATA["year"] > 2004 - count, ["id", "year", *names]]


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    """A fit, and the same applied to the last rows of its data."""
    model, names, options = MODELS[request.param]
    results = calmly(model(last_rows(names, 5), **KEYS, **options).fit, use_t=True)
    return results, results.apply(last_rows(names, options.get("order", 1)))


def test_forecasts_are_those_from_the_whole_data(pair):
    results, applied = pair
    expected, copies = results.get_forecast(2).marginals["a"], [applied]
    for remove_data in (False, True):
        applied.save(file := io.BytesIO(), remove_data=remove_data)
        copies.append(load(io.BytesIO(file.getvalue())))
    for same in copies:
        pd.testing.assert_frame_equal(same.get_forecast(2).marginals["a"], expected)
        assert_allclose(same.conf_int(), results.conf_int())
        assert "No. Observations: 0" in words(same)
        assert "Log-Likelihood" not in words(same)
    assert applied.simulate(2, rng=0, anchor="end").equals(
        results.simulate(2, rng=0, anchor="end")
    )


def test_what_needs_observations_is_refused(pair):
    _, applied = pair
    for name in ["llf", "aic", "resid", "fittedvalues"]:
        with pytest.raises(ValueError, match=r"needs (observations|a full likelihood)"):
            getattr(applied, name)
    for call in [applied.pit, applied.transitions, applied.simulate, applied.model.fit]:
        with pytest.raises(ValueError, match="needs observations"):
            call()


def test_one_row_of_one_series_and_then_another():
    series = DATA["a"].set_axis(pd.period_range("1950Q1", periods=350, freq="Q"))
    results = fit(DARModel(series))
    phi, (p0, p1) = results.params.iloc[-1], results.params.iloc[:2]
    expected = (1 - phi) * np.array([p0, p1, 1 - p0 - p1]) + [0, phi, 0]
    applied = results.apply(pd.Series([1], series.index[[7]], name="a"))
    forecast = applied.get_forecast(1).marginals["a"]
    assert list(forecast.index) == [series.index[8]]
    assert_allclose(forecast.iloc[0], expected)
    assert_allclose(results.apply([1]).get_forecast(1).marginals["a"].iloc[0], expected)
    assert_allclose(applied.append([2]).llf, np.log(expected[2]))


def test_past_innovations_are_inferred_from_the_one_row():
    results = fit(NDARMAModel(last_rows("a", 5), (1, 1), **KEYS))
    applied = results.apply(last_rows("a")[:1])
    llfs = [
        applied.append(last_rows("a")[:1].assign(year=2005, a=state)).llf
        for state in range(3)
    ]
    assert_allclose(applied.get_forecast(1).marginals["a"].iloc[0], np.exp(llfs))


def test_the_one_row_needs_no_covariates():
    results = fit(DARModel.from_formula("a ~ x + g", DATA, **KEYS))
    future = {"x": 1.0, "g": "u"}
    for rows in (last_rows("a"), last_rows("axg")):
        assert_allclose(
            results.apply(rows).get_forecast(1, exog=future).joint,
            results.get_forecast(1, exog=future).joint,
        )
    with pytest.raises(ValueError, match="exog lacks"):
        results.apply(last_rows("a", 2))


def test_too_few_rows_even_for_a_forecast():
    results = fit(DARModel(last_rows("a", 5), 2, **KEYS))
    with pytest.raises(ValueError, match="needs 2 consecutive rows"):
        results.apply(last_rows("a"))
    with pytest.warns(UserWarning, match="units 0 have too few complete rows"):
        assert len(results.apply(last_rows("a", 2)[1:]).get_forecast(1).index) == 69
    with pytest.raises(ValueError, match="too few rows"):
        results.apply(last_rows("a", 2), refit=True)


def test_no_frequency_is_guessed_from_one_date():
    days = pd.bdate_range("2020", periods=353).delete([9, 50, 99])
    with pytest.warns(UserWarning, match="trading days"):
        trading = fit(DARModel(DATA["a"].set_axis(days)))
    row = pd.Series([1], days[-1:], name="a")
    for results in (trading, fit(DARModel(DATA["a"]))):
        assert list(results.apply(row).get_forecast(2).index) == [1, 2]
