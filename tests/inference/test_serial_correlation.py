"""The residuals, and the tests of their serial correlation."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from bdar_sm import BDAR1Model, DARModel, NDARMAProcess


def test_the_residuals_of_a_true_model_are_normal_whatever_the_seed_of_the_data():
    results = fit(BDAR1Model(design().simulate(3000, rng=0), copula="gumbel"))
    assert results.resid.equals(results.resid)
    assert results.resid.index.equals(results.fittedvalues.index)
    assert (stats.kstest(results.resid, "norm").pvalue > 0.01).all()


def test_the_usual_tests_are_statsmodels_own_on_the_residuals(growth_fit):
    for name, residuals in growth_fit.resid.items():
        theirs = acorr_ljungbox(residuals, 6, boxpierce=True)
        for method, prefix in [("ljungbox", "lb"), ("boxpierce", "bp")]:
            ours = growth_fit.test_serial_correlation(method, 6).loc[name]
            assert_allclose(ours[["statistic", "pvalue"]], theirs.filter(like=prefix))


def test_the_score_test_equals_a_loop_over_units_and_gaps():
    data = punch(design().simulate(150, rng=0), 0.1, 0)["y1"]
    results = fit(DARModel(data, groups=np.arange(150) // 30))
    sums, cov, seen = np.zeros(3), np.zeros((3, 3)), {}
    for (unit, t), p in results.fittedvalues["y1"].iterrows():
        if not np.isnan(data[t]):
            own = pd.Series(
                {y: p[p.index < y].sum() - p[p.index > y].sum() for y in p.index}
            )
            earlier = np.array([seen.get((unit, t - k), 0) for k in (1, 2, 3)])
            seen[unit, t] = own[data[t]]
            sums += seen[unit, t] * earlier
            cov += (p @ own**2) * np.outer(earlier, earlier)
    found = results.test_serial_correlation(lags=3).iloc[-1]
    statistic = sums @ np.linalg.solve(cov, sums)
    assert_allclose(found, [statistic, 3, stats.chi2.sf(statistic, 3)])


def test_rare_lasting_states_are_not_taken_for_correlation_and_a_second_lag_is():
    def rejected(process, count):
        fits = (fit(DARModel(process.simulate(1000, rng=i))) for i in range(count))
        return np.mean(
            [z.test_serial_correlation()["pvalue"].iloc[-1] < 0.05 for z in fits]
        )

    assert rejected(NDARMAProcess([0.9, 0.1], 0.8), 60) < 0.12
    assert rejected(NDARMAProcess([0.3, 0.4, 0.3], [0.3, 0.3]), 5) == 1


def test_what_has_no_test_is_refused(growth_fit):
    nominal = fit(DARModel(pd.Series(list("abcabbcacbbacca") * 5)))
    for call in (nominal.test_serial_correlation, lambda: nominal.resid):
        with pytest.raises(ValueError, match="needs ordered states"):
            call()
    with pytest.raises(ValueError, match="more than 197 periods apart"):
        growth_fit.test_serial_correlation(lags=198)
    with pytest.raises(TypeError, match="select_order"):
        growth_fit.test_serial_correlation(df_adjust=True)


@pytest.mark.parametrize("index", ["numbers", "days", "none"])
def test_residuals_one_row_at_a_time_are_those_of_the_whole(index):
    data = NDARMAProcess([0.5, 0.5], 0.3).simulate(130, rng=1)
    if index == "days":
        data.index = pd.date_range("2020-01-01", periods=130)
    rows = data.to_numpy() if index == "none" else data
    first = results = DARModel(rows[:100]).fit()
    found = [
        (results := results.extend(rows[i : i + 1])).resid for i in range(100, 130)
    ]
    assert_allclose(pd.concat(found), first.append(rows[100:]).resid[-30:])
    assert pd.concat(found).iloc[:, 0].nunique() == 30


def test_the_fixed_noise_is_independent_over_periods_series_and_units():
    index = pd.MultiIndex.from_product([range(100), range(201)])
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (20100, 2)), index)
    resid = (
        BDAR1Model(data, variant=1).fit_constrained({"phi[y1]": 0, "phi[y2]": 0}).resid
    )
    cube, error = resid.to_numpy().reshape(100, 200, 2), 20000**-0.5
    assert stats.kstest(cube.ravel(), "norm").pvalue > 0.01
    for axis in range(3):
        assert abs(np.mean(cube * np.roll(cube, 1, axis))) < 3.5 * error


def test_without_the_data_the_test_says_so():
    results = DARModel([0, 0, 1, 1, 1] * 9).fit()
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        results.test_serial_correlation()
