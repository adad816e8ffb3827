import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch, quietly
from numpy.testing import assert_allclose
from scipy import special, stats

from bdar_sm import (
    BDAR1Model,
    DARModel,
    NDARMAModel,
    kendall_tau,
    ordinal_kappa,
    ordinal_moments,
)


def neighbours(nobs, seed):
    """A pair of chains on four states that only ever move by one state."""
    steps = np.random.default_rng(seed).choice([-1, 0, 1], (nobs, 2), p=[0.2, 0.6, 0.2])
    return pd.DataFrame(
        list(
            itertools.accumulate(
                steps, lambda z, step: np.clip(z + step, 0, 3), initial=np.array([1, 2])
            )
        )
    )


@pytest.fixture(scope="module")
def right():
    return BDAR1Model(
        punch(design().simulate(3000, rng=0), 0.02, seed=0), copula="gumbel"
    ).fit()


def test_kappa_and_moments_by_hand():
    z = np.array([0, 0, 1, 2, 2, 1, 0, 0, 2, 1])
    f = np.array([0.4, 0.7])
    dispersion = 2 * np.sum(f * (1 - f))
    assert_allclose(
        ordinal_kappa(z, 2)["y", "kappa"],
        [1 - np.abs(z[k:] - z[:-k]).mean() / dispersion for k in (1, 2)],
    )
    assert_allclose(ordinal_moments(z).loc["y"], [1, dispersion, 0.1])
    assert_allclose(
        kendall_tau(np.c_[z, z[::-1]]).loc[1, ("y1", "y2")],
        stats.kendalltau(z[1:], z[::-1][:-1]).statistic,
    )


def test_lags_cross_neither_gaps_nor_units():
    z = pd.Series([0, 0, np.nan, 1, 1, 0, 0])
    assert ordinal_kappa(z, 1, groups=[1, 1, 1, 1, 1, 2, 2]).loc[1, ("y", "kappa")] == 1


def test_the_band_holds_independent_series():
    table = ordinal_kappa(
        np.random.default_rng(0).choice(4, (300, 200), p=[0.1, 0.2, 0.4, 0.3]), 10
    )
    kappa, lower, upper = (
        table.xs(name, axis=1, level=1) for name in ("kappa", "lower", "upper")
    )
    assert ((lower < kappa) & (kappa < upper)).mean(axis=None) == pytest.approx(
        0.95, abs=0.015
    )
    assert_allclose((lower + upper) / 2, -1 / 300)


def test_implied_dependence_is_the_theory(right):
    table = right.dependence(3, repetitions=200, rng=0)
    assert_allclose(
        table.loc["kappa[y1]", "model"],
        right.params["phi[y1]"] ** np.arange(1, 4),
        atol=0.005,
    )
    acorr = right.process.acorr(3)
    assert_allclose(
        table.loc["cross-correlation", "model"],
        [*acorr[:0:-1, 1, 0], *acorr[:, 0, 1]],
        atol=0.005,
    )
    assert table["sample"].between(table["lower"], table["upper"]).mean() > 0.8


def test_a_right_model_is_calibrated(right):
    assert_allclose(right.pit(), 1, atol=0.08)
    assert right.marginal_calibration()["cumulative"].abs().max() < 0.01
    residuals = right.quantile_residuals(rng=0)
    assert stats.kstest(residuals["y2"].dropna(), "norm").pvalue > 0.05
    assert residuals.isna().sum().tolist() == right.model._spec.info.missing


def test_pit_by_hand():
    results = DARModel([0, 1, 1, 1] * 5, 0).fit_constrained({"p[y=0]": 0.5})
    assert_allclose(results.pit(4)["y"], [0.5, 0.5, 1.5, 1.5])


def test_transitions_and_runs_by_hand():
    z = [0, 0, 0, 1, 1, 0, 1, 1, 1, 1]
    results = DARModel(z).fit_constrained({"p[y=0]": 0.5, "phi.L1": 0.5})
    table = results.transitions().loc["y"]
    assert table["observed"].tolist() == [2, 2, 1, 4]
    assert_allclose(table["expected"], [3, 1, 1.25, 3.75])
    runs = results.run_lengths(3, repetitions=4000, rng=0).loc["y"]
    assert runs["sample"].tolist() == [1, 1, 2]
    assert runs["model"].sum() == pytest.approx(1 + 9 * 0.25, abs=0.06)


def test_the_goodness_of_fit_statistic_is_the_relative_deviance(growth, growth_fit):
    pair = (3 * growth["gdp"].cat.codes + growth["consumption"].cat.codes).to_numpy()
    counts = np.zeros((9, 9))
    np.add.at(counts, (pair[:-1], pair[1:]), 1)
    means = (
        counts.sum(axis=1, keepdims=True)
        * growth_fit.process.transition_matrix().to_numpy()
    )
    deviance = 2 * special.kl_div(counts, means).sum()
    free = np.sort(means)[:, :-1].ravel()
    draws = np.random.default_rng(0).poisson(free, (20_000, len(free)))
    test = growth_fit.test_goodness_of_fit(19, rng=0)
    assert_allclose(
        test.statistic,
        deviance / (2 * special.kl_div(draws, free).sum(axis=1).mean()),
        rtol=5e-3,
    )
    assert test.df == 72 - 8


def test_goodness_of_fit_of_counts():
    counts = np.random.default_rng(0).poisson(2, (150, 2))
    assert (
        fit(BDAR1Model(counts, variant=1, margins="poisson"))
        .test_goodness_of_fit(19, rng=0)
        .pvalue
        > 0.05
    )


@pytest.mark.slow
def test_goodness_of_fit_accepts_the_truth_and_rejects_moves_to_neighbours(right):
    assert right.test_goodness_of_fit(19, rng=0).pvalue > 0.05
    wrong = neighbours(200, seed=0)
    for model in (BDAR1Model(wrong), DARModel(wrong[0]), NDARMAModel(wrong[0])):
        assert fit(model).test_goodness_of_fit(39, rng=0).pvalue == 1 / 40


def test_goodness_of_fit_refuses_covariates(growth):
    with pytest.raises(ValueError, match="covariates"):
        quietly(BDAR1Model(growth, np.arange(199)).fit).test_goodness_of_fit()
