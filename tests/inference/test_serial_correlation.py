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
