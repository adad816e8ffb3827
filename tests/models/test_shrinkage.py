"""The penalised fit, against the penalty as the manual writes it."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import COPULAS, application, design, fit, punch, quietly
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from bdar_sm import (
    BDAR1Model,
    DARModel,
    NDARMAModel,
    compare_models,
    lr_test,
    select_order,
)

DATA = design().simulate(80, rng=0)
X = pd.DataFrame({"x": 5 + 3 * np.sin(np.arange(80))})
S = 2


def middle(u):
    return S / 4 * np.log(4 * u * (1 - u))


def simplex(first, weight):
    p = np.append(first, 1 - np.sum(first))
    return weight * np.log(len(p) * p).sum()


def local_terms(params):
    """The log-likelihood's terms and the penalty of a local DAR(1) on 1 to 4."""
    *p, reach, phi = params
    q = reference.local_draws(np.append(p, 1 - sum(p)), reach)
    z = DATA["y1"].to_numpy() - 1
    terms = np.log((phi * np.eye(4) + (1 - phi) * q)[z[:-1], z[1:]])
    return terms, simplex(p, S) + middle(reach / (1 + reach)) + middle(phi)


def local_objective(params):
    terms, penalty = local_terms(params)
    return terms.sum() + penalty


@pytest.fixture(scope="module")
def local():
    return DARModel(DATA["y1"], states=range(1, 5), local=True, shrinkage=S)


def highest(objective, start):
    def deviance(params):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-objective(params), nan=np.inf)

    options = {"maxfev": 9999, "maxiter": 9999}
    return optimize.minimize(
        deviance, start, method="Nelder-Mead", tol=1e-9, options=options
    )


def test_the_estimate_its_errors_and_its_criteria(local):
    results = local.fit()
    found = highest(local_objective, [0.25, 0.25, 0.25, 1, 0.5])
    assert_allclose(results.params, found.x, atol=2e-5)
    assert_allclose(results.llf, local_terms(results.params)[0].sum())
    assert_allclose(results.aic, -2 * results.llf + 2 * 5)
    expected = np.linalg.inv(-approx_hess(found.x, local_objective))
    assert_allclose(results.cov_params(), expected, rtol=2e-3, atol=1e-6)
    assert "penalised" in results.summary().extra_txt
    assert results.forecast(method="exact").marginals["y1"][4].item() > 0.005


def test_a_sandwich_counts_the_penalty_as_data(local):
    results = local.fit(cov_type="HC0")
    params = results.params.to_numpy()
    scores = approx_fprime(params, lambda z: local_terms(z)[0], centered=True)
    bread = np.linalg.inv(-approx_hess(params, local_objective))
    naive = np.sqrt(np.diag(bread @ np.cov(scores.T, ddof=0) * 79 @ bread))
    assert (results.bse >= naive * 0.999).all()
    assert_allclose(results.bse, local.fit().bse, rtol=0.25)


def test_a_profile_is_that_of_the_penalised_likelihood(local):
    results = local.fit()
    start = results.params.to_numpy()
    for end in results.profile("phi.L1").interval:
        found = highest(lambda z, end=end: local_objective([*z, end]), start[:-1])
        assert_allclose(2 * (local_objective(start) + found.fun), 3.8415, atol=2e-3)


def test_independent_draws_get_the_pseudo_observations():
    results = DARModel(DATA["y1"], 0, states=range(1, 6), shrinkage=S).fit()
    counts = np.bincount(DATA["y1"], minlength=6)[1:] + S
    assert_allclose(results.params, (counts / counts.sum())[:-1], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "penalty"),
    [
        (
            BDAR1Model(punch(DATA, 0.1, 0), variant=1, shrinkage=S),
            lambda z: simplex(z[:2], S) + simplex(z[2:4], S) + middle(z[4:]).sum(),
        ),
        (
            BDAR1Model(DATA, variant=1, equal_phi=True, shrinkage=S),
            lambda z: simplex(z[:2], S) + simplex(z[2:4], S) + 2 * middle(z[4]),
        ),
        (
            NDARMAModel(DATA["y1"], (1, 1), shrinkage=S),
            lambda z: simplex(z[:2], S) + simplex(z[2:], S / 4),
        ),
        (
            DARModel(DATA["y1"], exog=X, shrinkage=S),
            lambda z: (
                simplex(
                    np.diff(special.expit(z[:2] - z[2] * X["x"].mean()), prepend=0), S
                )
                - 0.04 * S * (z[2] * X["x"].std(ddof=0)) ** 2
                + middle(z[3])
            ),
        ),
    ],
)
def test_the_penalty_balances_the_score(model, penalty):
    params = model.fit().params.to_numpy()
    pull = approx_fprime(params, penalty, centered=True)
    assert_allclose(model.score(params), -pull, atol=0.01)
    assert np.abs(pull).max() > 0.2


def test_no_shrinkage_is_the_plain_fit():
    plain, zero = (fit(BDAR1Model(DATA, **z)) for z in ({}, {"shrinkage": 0}))
    assert zero.params.equals(plain.params)
    assert "penalised" not in zero.summary().extra_txt


def test_the_penalty_does_not_grow_with_the_sample():
    long = design().simulate(50_000, rng=0)
    plain, shrunk = (BDAR1Model(long, shrinkage=s).fit() for s in (0, S))
    assert ((shrunk.params - plain.params).abs() < 0.1 * plain.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"copula": name} for name in COPULAS),
        *({"variant": variant, "local": True} for variant in range(1, 6)),
        {"feedback": True},
        {"exog_persistence": np.arange(40)},
        {"margins": "binomial"},
        {"margins": "negative_binomial", "states": None},
    ],
    ids=lambda options: " ".join(options),
)
def test_no_estimate_is_at_a_bound_and_every_error_is_finite(options):
    for seed in range(3):
        sample = application().simulate(40, rng=seed)
        if sample.nunique().min() > 1:
            model = BDAR1Model(sample, shrinkage=S, **{"states": range(6), **options})
            results = model.fit()
            assert results.mle_retvals["converged"]
            assert results.at_bound == []
            assert results.bse.between(0, 1e3, "neither").all()


def test_likelihood_ratio_tests(local):
    plain = DARModel(DATA["y1"], states=range(1, 5), shrinkage=S).fit()
    full, start = local.fit(), plain.params.to_numpy()
    test = lr_test(plain, full)
    gain = local_objective(full.params) - local_objective(np.insert(start, 3, 1))
    assert_allclose(
        [test.statistic, test.pvalue], [2 * gain, stats.chi2.sf(2 * gain, 1)]
    )
    with pytest.raises(ValueError, match="shrinkage"):
        lr_test(DARModel(DATA["y1"], states=range(1, 5)).fit(), full)
    common, free = (BDAR1Model(DATA, variant=v, shrinkage=S).fit() for v in (2, 5))
    with pytest.raises(ValueError, match=r"no chi-squared test.*method='bootstrap'"):
        lr_test(common, free)
    test = lr_test(common, free, method="bootstrap", repetitions=39, rng=0)
    assert np.isfinite(test.simulated).all()


@pytest.mark.slow
def test_comparisons_pass_the_options_on():
    options = {"local": True, "shrinkage": S}
    comparison = compare_models(DATA, **options)
    for variant, results in comparison.results.items():
        alone = BDAR1Model(DATA, variant=variant, **options).fit()
        assert_allclose(results.params, alone.params, atol=1e-3)
    assert "nan" not in str(comparison)
    chosen = quietly(select_order, DATA["y1"], 2, **options)
    assert all("reach[y1]" in results.params for results in chosen.results.values())


def test_a_bootstrap_does_not_shrink_twice():
    results = DARModel(DATA["y1"], 0, states=range(5), shrinkage=8).fit()
    drawn = results.bootstrap(2000, rng=0).params["p[y1=0]"]
    # The state is drawn 80 times with the chance 8 / 120, and gets one more draw.
    assert_allclose(drawn.mean(), (80 * 8 / 120 + 1) / 85, atol=3 * drawn.sem())
