"""No later row changes an earlier forecast of a backtest."""

import numpy as np
import pandas as pd
import pytest
from helpers import application, design, fit, words
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, DARModel, NDARMAModel, backtest
from bdar_sm.analysis.backtest.leaks import refuse_leaks

DATA = design().simulate(120, rng=0)
COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(20, (150, 2)), columns=["y1", "y2"]
)
STICKY = application().simulate(150, rng=3)
T = np.arange(120)
STATES = [1, 2, 3, 4]
MODELS = [
    lambda y, x: BDAR1Model(y, states=STATES),
    lambda y, x: BDAR1Model(y, x, variant=3, states=STATES),
    lambda y, x: BDAR1Model(y, variant=1, exog_persistence=x[["step"]], states=STATES),
    lambda y, x: BDAR1Model(y, x[["step"]], variant=1, feedback=True, states=STATES),
    lambda y, x: BDAR1Model(y, x, variant=1, margins="poisson"),
    lambda y, x: NDARMAModel(y["y1"], states=STATES),
]


@pytest.mark.slow
@pytest.mark.parametrize("build", MODELS)
@settings(max_examples=2)
@given(st.integers(0, 1000), st.integers(95, 105))
def test_later_rows_change_no_earlier_forecast(build, seed, switch):
    exog = pd.DataFrame({"wave": np.sin(T), "step": (switch <= T) * 1.0})
    rng = np.random.default_rng(seed)
    other, other_exog = DATA.copy(), exog.copy()
    other.iloc[108:] = rng.choice(STATES, (12, 2))
    other_exog.iloc[108:] = rng.normal(2, 2, (12, 2))
    first, second = (
        backtest(build(y, x), 94, steps=2, refit_every=9).details.query("origin < 106")
        for y, x in [(DATA, exog), (other, other_exog)]
    )
    assert_allclose(first, second, atol=1e-7)


def test_a_covariate_that_has_not_varied_yet_is_left_out():
    exog = pd.DataFrame({"event": (T == 100) * 1.0})
    with_event, without = (
        backtest(BDAR1Model(DATA, x, variant=3), 90, refit_every=None)
        for x in (exog, None)
    )
    assert_allclose(with_event.details, without.details, atol=1e-5)
    assert "held at 0: 'event'" in words(with_event)
    assert "taken as known" in words(with_event)
    highest = DATA.copy()
    highest.iloc[100] = 3
    later = backtest(BDAR1Model(highest, exog, variant=1), 100, refit_every=10)
    assert "In 1 of 2 refits a coefficient ran off" in words(later)


def spell(series):
    return series.groupby((series != series.shift()).cumsum()).cumcount()


FUNCTIONS = {
    "lag": lambda d: d["y1"],
    "log": lambda d: np.log1p(d["y2"]).round(3),
    "dummy": lambda d: (d["y1"] > d["y1"].median() - 0.5) * 1.0,
    "product": lambda d: d["y1"] * d["y2"] * 1.0,
    "difference": lambda d: d["y1"].diff(),
    "moving average": lambda d: d["y1"].rolling(12).mean(),
    "smoothed": lambda d: d["y2"].ewm(alpha=0.3, adjust=False).mean(),
    "rounded log of a mean": lambda d: np.log1p(d["y1"].rolling(3).mean()).round(2),
    "volatility": lambda d: d["y1"].rolling(6).std().round(6),
    "rate": lambda d: d["y2"] / (50 + np.arange(len(d)) / 100),
    "spell": lambda d: spell(d["y1"]),
}


RECURSIONS = {
    "log of smoothed": lambda y: np.log(y.ewm(span=3).mean()),
    "smoothed dummy": lambda y: (y == 3).ewm(span=6).mean(),
    "rolling share": lambda y: (y == 2).rolling(8, min_periods=8).mean().bfill(),
    "running count": lambda y: (y == 2).cumsum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECURSIONS)
def test_recursions_and_counts_of_states_are_refused(growth, name):
    states = growth.astype(int)
    x = RECURSIONS[name](states["gdp"])
    for lag, steps in [(0, 1), (1, 4)]:
        spec = BDAR1Model(states, x.shift(lag).bfill().to_frame("x"), variant=1)._spec
        with pytest.raises(ValueError, match="see the future"):
            refuse_leaks(spec.sample, spec.observed, steps)
    refuse_leaks(spec.sample, spec.observed, 1)


def test_smoothing_of_later_values_is_refused(growth):
    x = growth["gdp"].astype(int)[::-1].ewm(span=3).mean()[::-1].to_frame("x")
    with pytest.raises(ValueError, match="same period or later"):
        backtest(BDAR1Model(growth, x, variant=1), 150)


def lagged(data, name, lag):
    x = FUNCTIONS[name](data).shift(lag).dropna().to_frame("x")
    margins = "poisson" if data is COUNTS else "categorical"
    return BDAR1Model(data.loc[x.index], x, variant=1, margins=margins)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("data", [COUNTS, STICKY], ids=["counts", "states"])
def test_a_function_of_the_recent_past_is_refused(data, name):
    for lag in (1, 3) if name in ("lag", "spell") else (1,):
        with pytest.raises(ValueError, match=r"'x' is a function .* steps=1"):
            backtest(lagged(data, name, lag), 90, steps=lag + 1, refit_every=None)
        spec = lagged(data, name, lag)._spec
        refuse_leaks(spec.sample, spec.observed, steps=lag)


@pytest.mark.parametrize(
    ("name", "lag"), [("dummy", 0), ("lag", -1), ("moving average", -5)]
)
def test_the_present_and_the_future_are_refused_even_one_step_ahead(name, lag):
    with pytest.raises(ValueError, match="same period or later"):
        backtest(lagged(DATA, name, lag), 90)


def test_a_lag_within_an_interaction_is_refused():
    data = COUNTS.assign(
        lag=COUNTS["y1"].shift(), t=np.arange(150), winter=np.arange(150) % 12 < 6
    )
    for model in (
        BDAR1Model.from_formula("y1 + y2 ~ lag:t", data, variant=1, margins="poisson"),
        BDAR1Model(COUNTS, data["lag"] * data["winter"], variant=1, margins="poisson"),
    ):
        with pytest.raises(ValueError, match="recent past"):
            backtest(model, 100, steps=2)


def test_a_season_is_no_leak_even_if_the_series_follows_it_exactly():
    data = COUNTS.assign(month=np.arange(150) % 12)
    data["y1"] += 30 * data["month"]
    model = BDAR1Model.from_formula(
        "y1 + y2 ~ bs(month, df=4)", data, variant=1, margins="poisson"
    )
    assert backtest(model, 140, steps=3, refit_every=None).n_failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA, STICKY[:120]])
def test_calendar_covariates_are_no_leak(data):
    exog = pd.DataFrame(
        {
            "trend": T,
            "square": T**2,
            "wave": np.sin(T / 2),
            "step": T > 40,
            "season": T % 4 == 0,
        }
    )
    assert (
        backtest(
            BDAR1Model(data, exog, variant=1), 100, steps=8, refit_every=None
        ).n_failed
        == 0
    )


def test_a_term_that_later_rows_shape_is_refused():
    data = DATA.assign(t=T)
    with pytest.raises(ValueError, match=r"bs\(t, df=4\).*knots="):
        backtest(BDAR1Model.from_formula("y1 + y2 ~ bs(t, df=4)", data, variant=1), 100)
    scores = [
        backtest(
            fit(BDAR1Model.from_formula(f"y1 + y2 ~ {term}", data, variant=1)), 115
        ).scores
        for term in ("t", "standardize(t)")
    ]
    assert_allclose(*scores, atol=1e-8)


@pytest.mark.parametrize("term", ["lag", "bs(t, df=4)"])
def test_the_error_names_the_way_past_the_check(term):
    data = DATA.assign(t=T, lag=DATA["y1"].shift(fill_value=2))
    model, options = DARModel.from_formula(f"y1 ~ {term}", data), {"steps": 2}
    with pytest.raises(ValueError, match="check_leaks=False"):
        backtest(model, 117, **options)
    result = backtest(model, 117, check_leaks=False, **options)
    assert len(result.details.loc["model"]) == 3 + 2
    assert "not checked for values from the future" in words(result)
