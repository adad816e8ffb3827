import numpy as np
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    compare_models,
    lr_test,
)
from bdar_sm.estimation.resampling import monte_carlo as resampling


def test_the_bootstrap_agrees_with_the_hessian_in_a_long_sample():
    process = BDAR1Process(
        [0.2, 0.5, 0.3], [0.3, 0.3, 0.4], (0.4, 0.3), delta_innovation=4
    )
    results = BDAR1Model(process.simulate(5000, rng=0), variant=3).fit()
    bootstrap = results.bootstrap(400, rng=0)
    assert_allclose(bootstrap.bse, results.bse, rtol=0.12)
    assert (
        np.abs(bootstrap.conf_int() - results.conf_int()).max(axis=1)
        < 0.6 * results.bse
    ).all()
    assert bootstrap.params.shape == (400, 7)


def test_odd_samples_are_kept_and_counted():
    process = BDAR1Process([0.1, 0.45, 0.45], [0.5, 0.5], (0.7, 0.9))
    results = fit(BDAR1Model(process.simulate(30, rng=4)))
    bootstrap = results.bootstrap(200, rng=0)
    assert min(bootstrap.n_lacking_state, bootstrap.n_never_moving) > 0
    assert bootstrap.n_failed == 0
    assert bootstrap.params.notna().all(axis=None)
    assert f"{bootstrap.n_lacking_state} of 200 samples lack a state" in str(bootstrap)
    assert bootstrap.conf_int().loc["delta_innovation", 1] == np.inf


def test_failed_fits_are_counted_and_reported(growth, growth_fit, monkeypatch):
    refit = resampling.refit

    def failing(*args):
        fits = refit(*args)
        fits.converged[:3] = False
        return fits

    monkeypatch.setattr(resampling, "refit", failing)
    with pytest.warns(ConvergenceWarning, match="3 of 19"):
        bootstrap = growth_fit.bootstrap(19, rng=0)
    assert bootstrap.n_failed == bootstrap.params.isna().all(axis=1).sum() == 3
    with pytest.warns(ConvergenceWarning, match="3 of 19"):
        test = lr_test(
            fit(BDAR1Model(growth, variant=1)),
            growth_fit,
            method="bootstrap",
            repetitions=19,
            rng=0,
        )
    assert (test.n_failed, test.pvalue) == (3, 4 / 20)


def test_the_bootstrap_statistic_is_chi_squared_in_a_regular_case():
    data = BDAR1Process([0.3, 0.7], [0.2, 0.4, 0.4], (0.4, 0.3)).simulate(1500, rng=0)
    comparison = compare_models(
        data, variants=(1, 3), method="bootstrap", repetitions=400, rng=0
    )
    test = lr_test(
        *comparison.results.values(), method="bootstrap", repetitions=400, rng=0
    )
    assert stats.kstest(test.simulated, "chi2", [1]).pvalue > 0.01
    assert (
        test.pvalue
        == comparison.lr_tests["pvalue"].item()
        == (1 + np.sum(test.simulated >= test.statistic)) / 401
    )


@pytest.mark.slow
def test_the_bootstrap_works_with_every_option():
    data = punch(design().simulate(120, rng=0), 0.05, seed=0)
    options = {
        "groups": np.arange(120) // 40,
        "variant": 3,
        "margins": ("categorical", "binomial"),
    }
    small = fit(BDAR1Model(data, **options))
    large = fit(BDAR1Model(data, np.sin(np.arange(120)), feedback=True, **options))
    test = lr_test(small, large, method="bootstrap", repetitions=12, rng=0)
    assert test.simulated.mean() == pytest.approx(test.df, abs=2.5)
    assert large.forecast(
        2, method="bootstrap", repetitions=8, exog=[0.0, 1.0], rng=0
    ).paths.shape == (8, 6, 2)


@pytest.mark.slow
def test_a_bootstrap_forecast_adds_the_uncertainty_of_the_estimates():
    results = fit(BDAR1Model(design().simulate(25, rng=1), variant=1))
    # Paths that share a draw of the parameters agree more often far apart in time.
    known, unknown = (
        results.forecast(30, method=method, repetitions=20_000, rng=0)
        .paths[:, 15:, 1]
        .mean(axis=1)
        .var()
        for method in ("simulation", "bootstrap")
    )
    assert unknown > 1.2 * known
