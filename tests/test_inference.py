"""Comparisons, tests, profiles, the bootstrap and simulation studies."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import application, design, fit, punch, quietly
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    BoundaryWarning,
    NDARMAProcess,
    compare_copulas,
    compare_models,
    lr_test,
    simulation_study,
)
from bdar_sm.core import parallel
from bdar_sm.estimation import resampling
from bdar_sm.models.nesting import embedding


def test_the_comparison_tests_every_nested_pair(growth, growth_fit):
    comparison = compare_models(growth)
    assert comparison.table["n_params"].to_dict() == {1: 6, 2: 6, 3: 7, 4: 7, 5: 8}
    assert comparison.lr_tests["df"].to_dict() == {
        (1, 3): 1,
        (1, 4): 1,
        (1, 5): 2,
        (2, 5): 2,
        (3, 5): 1,
        (4, 5): 1,
    }
    assert comparison.lr_tests.index[comparison.lr_tests["on_boundary"]].tolist() == [
        (2, 5)
    ]
    assert comparison.best("bic") is comparison.results[2]
    assert f"({growth_fit.bse.iloc[0]:.3f})" in str(comparison)
    statistic = 2 * (growth_fit.llf - comparison.results[1].llf)
    assert_allclose(
        growth_fit.compare_lr_test(comparison.results[1]),
        [statistic, stats.chi2.sf(statistic, 2), 2],
    )


@pytest.mark.parametrize("variant", [1, 2, 3, 4])
def test_a_nested_fit_is_a_point_of_the_full_model(growth, growth_fit, variant):
    restricted = BDAR1Model(growth, variant=variant).fit()
    assert_allclose(
        growth_fit.model.loglike(embedding(restricted, growth_fit.model)),
        restricted.llf,
    )


def test_a_comparison_warns_once_of_its_bounds():
    with pytest.warns(BoundaryWarning, match="Model 3.*Model 5") as caught:
        comparison = compare_models(
            design("frank", -3).simulate(300, rng=0), copula="gumbel"
        )
    assert len(caught) == 1
    assert comparison.lr_tests["on_boundary"].all()
    assert "(at bound)" in str(comparison)


def test_compare_copulas_finds_the_family():
    comparison = compare_copulas(design("clayton", 3).simulate(5000, rng=0), variant=3)
    assert comparison.best("aic") is comparison.results["clayton"]
    assert comparison.lr_tests.empty
    assert "gaussian" in comparison.summary().as_latex()


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        ({"variant": 2}, {"equal_phi": True}, 1),
        ({"variant": 3, "equal_phi": True}, {}, 2),
        ({"variant": 3}, {"mechanism_copula": "gumbel"}, 1),
        ({"variant": 1, "copula": "clayton"}, {}, 2),
        ({"margins": "binomial"}, {}, 2),
        ({}, {"feedback": True}, 4),
        ({}, {"exog_persistence": np.arange(199)}, 2),
        ({}, {"variant": 1}, None),
        ({"variant": 2}, {"variant": 3}, None),
        ({"variant": 2}, {"variant": 4}, None),
        ({"variant": 3}, {"copula": "gumbel"}, None),
        ({"variant": 1}, {"equal_phi": True}, None),
        ({"variant": 1, "exog": np.arange(199)}, {"exog": np.arange(199) % 7}, None),
        ({"variant": 1, "margins": "poisson"}, {}, None),
    ],
)
def test_which_pairs_are_nested(growth, restricted, full, df):
    fits = [fit(BDAR1Model(growth, **options)) for options in (restricted, full)]
    if df is None:
        with pytest.raises(ValueError, match="not nested"):
            lr_test(*fits)
    else:
        assert lr_test(*fits).df == df


def test_fixed_parameters_and_nesting(growth, growth_fit):
    model = growth_fit.model
    assert not lr_test(
        quietly(model.fit_constrained, {"phi[gdp]": 0.4}), growth_fit
    ).on_boundary
    assert lr_test(
        quietly(model.fit_constrained, {"phi[gdp]": 0}), growth_fit
    ).on_boundary
    independent = fit(BDAR1Model(growth, variant=1))
    assert lr_test(independent, model.fit_constrained({"delta_mechanism": 0})).df == 1
    with pytest.raises(ValueError, match="only the full one fixes"):
        lr_test(independent, model.fit_constrained({"delta_mechanism": 2}))


def test_fits_to_other_data_are_refused(growth, growth_fit):
    for other in (growth.iloc[1:], growth.iloc[::-1].set_axis(growth.index)):
        with pytest.raises(ValueError, match="same data"):
            lr_test(fit(BDAR1Model(other, variant=1)), growth_fit)


@pytest.mark.parametrize("copula", ["frank", "gumbel", "gaussian"])
def test_profile_ends_are_where_the_test_turns_significant(copula):
    results = fit(BDAR1Model(application().simulate(104, rng=2), copula=copula))
    ends = results.conf_int(0.1, method="profile")
    assert ((ends[0] <= results.params) & (results.params <= ends[1])).all()
    for declared in results.model._layout.parameters:
        for end in ends.loc[declared.name]:
            statistic = 2 * (
                results.llf
                - quietly(results.model.fit_constrained, {declared.name: end}).llf
            )
            if declared.lower < end < declared.upper:
                assert statistic == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
            else:
                assert statistic < stats.chi2.ppf(0.9, 1)


def test_the_profile_curve(growth_fit):
    profile = growth_fit.profile("phi[gdp]", [0.3, 0.6])
    assert_allclose(
        profile.table["llf"],
        [
            quietly(growth_fit.model.fit_constrained, {"phi[gdp]": v}).llf
            for v in (0.3, 0.6)
        ],
    )
    wide = growth_fit.profile("delta_mechanism")
    assert wide.interval[1] == np.inf
    assert wide.table.index[0] < wide.interval[0]
    assert "to inf" in str(wide)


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


def test_the_bootstrap_works_with_every_option():
    data = punch(design().simulate(120, rng=0), 0.05, seed=0)
    options = {
        "groups": np.arange(120) // 40,
        "variant": 3,
        "margins": ("categorical", "binomial"),
    }
    small = fit(BDAR1Model(data, **options))
    large = fit(BDAR1Model(data, np.sin(np.arange(120)), feedback=True, **options))
    test = lr_test(small, large, method="bootstrap", repetitions=30, rng=0)
    assert test.simulated.mean() == pytest.approx(test.df, abs=2.5)
    assert large.forecast(
        2, method="bootstrap", repetitions=8, exog=[0.0, 1.0], rng=0
    ).paths.shape == (8, 6, 2)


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


def test_the_papers_study_is_centred_and_its_errors_shrink():
    study = simulation_study(design(), rng=0)
    table = study.table
    assert study.estimates.shape == (1500, 8)
    assert study.n_failed == 0
    assert_allclose(table.loc[1000, "median"], study.true, rtol=0.03)
    # At T = 100 the mechanism's delta is often infinite, which lifts its median too.
    assert_allclose(table.loc[100, "median"].iloc[:-1], study.true.iloc[:-1], rtol=0.1)
    assert (table.loc[100, "mae"] > table.loc[500, "mae"]).all()
    assert (table.loc[500, "mae"] > table.loc[1000, "mae"]).all()
    assert_allclose(table.loc[1000, "coverage"], 0.95, atol=0.04)
    errors = study.estimates.loc[500, "phi[y1]"] - 0.4
    assert_allclose(
        table.loc[(500, "phi[y1]"), ["bias", "rmse"]],
        [errors.mean(), np.sqrt(np.mean(errors**2))],
    )
    assert table.loc[(100, "delta_mechanism"), "at_bound"] > 0.1
    assert "Judge it by its median" in study.summary().extra_txt


def test_a_study_of_one_series():
    study = simulation_study(
        NDARMAProcess([0.4, 0.6], 0.5, 0.2), nobs=600, repetitions=30, rng=0
    )
    assert_allclose(study.table["median"], study.true, atol=0.06)


def test_one_seed_gives_the_same_numbers_on_any_back_end(growth):
    from dask.distributed import Client, LocalCluster

    results = BDAR1Model(growth, variant=3).fit()
    alone = results.bootstrap(600, rng=7).params
    pd.testing.assert_frame_equal(
        results.bootstrap(600, rng=7, n_jobs=2).params, alone, check_exact=True
    )
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(
            results.bootstrap(600, rng=7).params, alone, check_exact=True
        )
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            >= 3
        )


def test_the_progress_bar_shows_only_when_wanted(growth_fit, capsys):
    growth_fit.bootstrap(5, rng=0)
    assert capsys.readouterr().err == ""
    growth_fit.bootstrap(5, rng=0, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_ctrl_c_stops_the_remaining_chunks():
    done = []

    def task(size):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(size)

    with pytest.raises(KeyboardInterrupt):
        parallel.run(task, [(1,)] * 9, n_jobs=1, progress=False, label="")
    assert len(done) == 2


def test_profile_intervals_do_not_depend_on_the_covariance(growth):
    model = BDAR1Model(growth, variant=2)
    # Two equal clusters have scores that cancel, so their errors are all but 0.
    twice = BDAR1Model(pd.concat({"a": growth, "b": growth}), variant=2)
    ends = [
        twice.fit(cov_type=kind).conf_int(method="profile")
        for kind in ("nonrobust", "cluster")
    ]
    assert_allclose(*ends, atol=1e-3)
    assert (ends[0][0] > model.fit().conf_int(method="profile")[0]).all()
