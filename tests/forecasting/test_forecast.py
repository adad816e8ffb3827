import copy

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm import BDAR1Model, BDAR1Process

DATA = design().simulate(60, rng=0)


def test_simulated_paths_match_the_exact_joint_law(growth_fit):
    exact = growth_fit.forecast(np.int64(4), method="exact")
    simulated = growth_fit.forecast(4, repetitions=100_000, rng=0)
    assert_allclose(simulated.joint, exact.joint, atol=0.005)
    assert_allclose(
        exact.joint.to_numpy().reshape(4, 3, 3).sum(axis=2), exact.marginals["gdp"]
    )
    assert simulated.paths.shape == (100_000, 4, 2)
    assert_allclose(
        (simulated.paths[:, :, 1] == 3).mean(axis=0),
        simulated.marginals["consumption"][3],
    )
    assert exact.paths is None
    assert growth_fit.forecast(2, rng=3).joint.equals(
        growth_fit.forecast(2, rng=3).joint
    )


def test_point_forecasts_and_intervals_carry_the_labels():
    pmf = [0.04, 0.40, 0.26, 0.30]
    forecast = BDAR1Process(pmf, pmf, 0.0, states=list("dcba")).forecast(
        ("a", "a"), 1, method="exact"
    )
    assert forecast.mode.loc[1].tolist() == ["c", "c"]
    assert forecast.median.loc[1].tolist() == ["b", "b"]
    assert forecast.interval(0.1).loc[1, "y1"].tolist() == ["c", "a"]
    assert forecast.interval(0.05).loc[1, "y1"].tolist() == ["d", "a"]
    assert forecast.joint.columns[1] == ("d", "c")
    assert "P(d)" in repr(forecast)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(62),
        pd.Index(np.arange(1950, 2012)),
        pd.Index(np.arange(1700, 2010, 5), name="year"),
        pd.period_range("2000-01", periods=62, freq="M"),
        pd.date_range("2000-01-01", periods=62, freq="QS"),
        pd.date_range("2000-01-31", periods=62, freq=pd.offsets.MonthEnd()),
        pd.date_range("2000-01-15", periods=62, freq=pd.DateOffset(months=1)),
        pd.date_range("2000-01-01", periods=62, freq="W"),
        pd.date_range("2021-03-01", periods=62, tz="Europe/Prague"),
        pd.date_range("2000-01-01", periods=62, freq="30min"),
    ],
    ids=lambda index: str(index[1]),
)
@pytest.mark.parametrize("skipped", [[], [7, 30, 31]])
def test_the_index_continues_and_skipped_periods_are_gaps(index, skipped):
    kept = np.delete(np.arange(60), skipped)
    model = BDAR1Model(DATA.iloc[kept].set_axis(index[kept]), variant=1)
    results = fit(model)
    assert results.forecast(2, method="exact").index.tolist() == index[60:].tolist()
    assert_allclose(
        results.llf, fit(BDAR1Model(DATA.iloc[kept].reindex(range(60)), variant=1)).llf
    )


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m"])
def test_months_as_text_or_digits_are_time(form):
    labels = pd.period_range("2000-01", periods=60, freq="M").strftime(form)
    results = fit(
        BDAR1Model(
            DATA.set_axis(labels if "-" in form else labels.astype(int)), variant=1
        )
    )
    assert str(results.forecast(1, method="exact").index[0]) == "2005-01"
    assert_allclose(results.llf, fit(BDAR1Model(DATA, variant=1)).llf)


def test_trading_days_count_as_consecutive_with_a_warning():
    days = pd.bdate_range("2021-01-04", periods=62).delete([10, 33])
    with pytest.warns(ValueWarning, match="irregular"):
        results = fit(BDAR1Model(DATA.set_axis(days), variant=1))
    assert_allclose(results.llf, fit(BDAR1Model(DATA, variant=1)).llf)
    assert results.forecast(1, method="exact").index[0] == days[-1] + pd.offsets.BDay()


def test_row_labels_left_by_sorting_do_not_reorder_the_rows():
    results = fit(BDAR1Model(DATA.set_axis(np.arange(60)[::-1]), variant=1))
    assert_allclose(results.llf, fit(BDAR1Model(DATA, variant=1)).llf)
    assert results.forecast(2, method="exact").index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"steps": 1.5}, "steps must be"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"repetitions": 10**12}, "too large"),
        ({"steps": 10**10, "method": "exact"}, "too large"),
        ({"exog": [1.0]}, "no covariates"),
    ],
)
def test_bad_arguments_are_refused(growth_fit, options, message):
    with pytest.raises(ValueError, match=message):
        growth_fit.forecast(**options)


@pytest.mark.parametrize(
    "week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat"]
)
def test_a_working_week_has_no_gaps(week):
    days = pd.DatetimeIndex(
        pd.bdate_range("2021-01-04", periods=67, freq="C", weekmask=week).tolist()
    )
    results = copy.copy(fit(BDAR1Model(DATA.set_axis(days[:60]), variant=1)))
    assert_allclose(results.llf, fit(BDAR1Model(DATA, variant=1)).llf)
    assert results.forecast(7, method="exact").index.tolist() == days[60:].tolist()


def test_named_last_states_go_by_name():
    named = design().forecast(pd.Series({"y2": 3, "y1": 1}), method="exact")
    assert named.joint.equals(design().forecast((1, 3), method="exact").joint)
