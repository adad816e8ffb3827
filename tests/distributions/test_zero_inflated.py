"""The zero-inflated Poisson margin."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from helpers import assert_derivatives, assert_recovers, fit, punch
from numpy.testing import assert_allclose
from scipy import stats

from bdar_sm import BDAR1Model, DARModel, NDARMAModel, lr_test

ZIP = "zero_inflated_poisson"


def sample(mu, inflation, nobs, phi=0.0, rho=0.0, seed=0):
    """Simulate two series with a Gaussian copula, by the definition."""
    rng = np.random.default_rng(seed)
    u = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], nobs))
    draws = stats.poisson.ppf(((u - inflation) / (1 - inflation)).clip(0), mu).clip(0)
    keep = rng.random((nobs, 2)) < phi
    keep[0] = False
    return pd.DataFrame(draws, columns=["a", "b"]).mask(keep).ffill().astype(int)


@pytest.mark.parametrize("mu", [1.5, 6, 900])
def test_parameters_are_recovered(mu):
    data = sample(mu, 0.3, 800, phi=0.4, rho=0.6)
    results = BDAR1Model(data, margins=ZIP, variant=3, copula="gaussian").fit()
    assert_recovers(results, [mu, 0.3, mu, 0.3, 0.4, 0.4, 0.6])


@pytest.mark.parametrize("level", [0.8, 5.0])
def test_without_memory_it_reproduces_statsmodels(level):
    x = np.random.default_rng(1).normal(size=(400, 1))
    data = sample(np.exp(level + 0.3 * x), 0.25, 400)
    results = BDAR1Model(data, x, margins=ZIP, variant=1).fit_constrained(
        {"phi[a]": 0, "phi[b]": 0}
    )
    peers = [
        sm.ZeroInflatedPoisson(data[name].to_numpy()[1:], sm.add_constant(x)[1:]).fit(
            [-1, level, 0.3], method="newton", disp=0
        )
        for name in data
    ]
    assert_allclose(results.llf, sum(peer.llf for peer in peers), rtol=1e-9)
    logit, *beta = peers[0].params
    inflation = 1 / (1 + np.exp(-logit))
    assert_allclose(results.params.iloc[:3], [*beta, inflation], rtol=1e-5)
    # statsmodels' own Hessian leaves out the cross terms, so difference its score.
    hessian = sm.tools.numdiff.approx_fprime(
        peers[0].params, peers[0].model.score, 1e-6
    )
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    errors[0] *= inflation * (1 - inflation)
    assert_allclose(results.bse.iloc[:3], np.roll(errors, -1), rtol=1e-3)


@pytest.mark.parametrize(("name", "delta"), [("frank", -4.0), ("joe", 2.3)])
def test_the_likelihood_matches_mpmath_far_in_the_tails(name, delta):
    pairs = [(0, 0), (3, 200), (40, 0), (0, 90), (2, 30), (50, 400), (1, 1)]

    def cdf(k, mu, inflation):
        if k < 0:
            return 0
        inflation = mp.mpf(inflation)
        return inflation + (1 - inflation) * mp.gammainc(k + 1, mu, regularized=True)

    with mp.workdps(300):
        expected = [
            mp.fsum(
                (-1) ** (a + b)
                * reference.copula(
                    name, cdf(i - a, 3, 0.2), cdf(j - b, 200, 0.4), delta
                )
                for a, b in np.ndindex(2, 2)
            )
            for i, j in pairs
        ]
        expected = [float(mp.log(chance)) for chance in expected]
    model = BDAR1Model([(9, 9), *pairs], margins=ZIP, variant=2, copula=name)
    assert_allclose(model.loglikeobs([3, 0.2, 200, 0.4, 0, delta]), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [False, True])
def test_derivatives_with_gaps_and_an_outlier(covariates):
    data = punch(sample(3, 0.3, 50, phi=0.3), 0.1, seed=0)
    data.iloc[20] = 22, 0
    x = np.sin(np.arange(50)) if covariates else None
    model = BDAR1Model(data, x, margins=ZIP, copula="joe")
    params = model.start_params + 0.02
    params[-2:] = 1.5
    assert_derivatives(model, params, rtol=2e-3)


def test_poisson_lies_on_its_boundary():
    data = sample(2, 0.0, 300, seed=3)["a"].clip(lower=1)
    poisson, wider = (fit(DARModel(data, margins=m)) for m in ("poisson", ZIP))
    assert "inflation[a]" in wider.at_bound
    assert_allclose(wider.llf, poisson.llf)
    assert lr_test(poisson, wider).on_boundary


def test_forecasts_of_one_series_mix_the_zeros_in():
    results = fit(NDARMAModel(sample(4, 0.3, 300, phi=0.4)["a"], margins=ZIP))
    mu, inflation = results.params.iloc[:2]
    far = results.forecast(60, method="exact").marginals["a"].iloc[-1]
    law = (1 - inflation) * stats.poisson(mu).pmf(far.index) + inflation * (
        far.index == 0
    )
    assert_allclose(far, law, atol=1e-12)
