"""Binomial, Poisson and negative binomial margins."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from helpers import COPULAS, assert_derivatives, assert_recovers, fit, punch, quietly
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

from bdar_sm import BDAR1Model, DARModel, lr_test

MEMORYLESS = {"phi[y1]": 0, "phi[y2]": 0}


def sample(laws, nobs, phi=(0.4, 0.3), rho=0.6, seed=0):
    """Simulate with a Gaussian copula and independent mechanisms, by the definition."""
    rng = np.random.default_rng(seed)
    u = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], nobs))
    draws = pd.DataFrame({f"y{i + 1}": law.ppf(u[:, i]) for i, law in enumerate(laws)})
    keep = rng.random((nobs, 2)) < phi
    keep[0] = False
    return draws.mask(keep).ffill().astype(int)


def negative_binomial(mu, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mu))


@pytest.mark.parametrize(
    ("margins", "laws", "truth"),
    [
        ("poisson", [stats.poisson(3), stats.poisson(2500)], [3, 2500]),
        (
            ("negative_binomial", "binomial"),
            [negative_binomial(8, 0.5), stats.binom(4, 0.3)],
            [8, 0.5, 0.3],
        ),
        (
            ("categorical", "poisson"),
            [stats.bernoulli(0.3), stats.poisson(0.7)],
            [0.7, 0.7],
        ),
        (
            "negative_binomial",
            [negative_binomial(3000, 0.1), negative_binomial(40, 1.5)],
            [3000, 0.1, 40, 1.5],
        ),
    ],
)
def test_parameters_are_recovered(margins, laws, truth):
    results = BDAR1Model(
        sample(laws, 1000), margins=margins, variant=3, copula="gaussian"
    ).fit()
    assert_recovers(results, [*truth, 0.4, 0.3, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "margins",
    [
        ("poisson", "negative_binomial"),
        ("binomial", "poisson"),
        ("negative_binomial", "categorical"),
    ],
)
@pytest.mark.parametrize("covariates", [False, True])
def test_derivatives_with_gaps_and_an_outlier(margins, covariates):
    data = punch(sample([stats.poisson(3), stats.binom(3, 0.5)], 50), 0.1, seed=0)
    data.iloc[20] = 22, 1
    x = np.sin(np.arange(50)) if covariates else None
    model = BDAR1Model(data, x, exog_persistence=x, margins=margins, copula="gumbel")
    params = model.start_params + 0.02
    params[-2:] = 1.5
    assert_derivatives(model, params, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "delta"),
    [("frank", 4.0), ("frank", -4.0), ("gumbel", 1.8), ("clayton", 1.5), ("joe", 2.3)],
)
def test_the_likelihood_is_accurate_far_in_the_tails(name, delta):
    pairs = [(3, 999), (60, 1001), (4, 3000), (0, 5), (70, 1400), (2, 700), (45, 650)]
    data = np.array([(2, 1000), *pairs])

    def cdf(k, mu):
        return mp.gammainc(k + 1, mu, regularized=True) if k >= 0 else 0

    expected = []
    with mp.workdps(1600):
        for i, j in pairs:
            corners = [
                reference.copula(name, cdf(i - a, 3), cdf(j - b, 1000), delta)
                for a, b in np.ndindex(2, 2)
            ]
            expected.append(
                float(mp.log(0.6 * (corners[0] - corners[1] - corners[2] + corners[3])))
            )
    model = BDAR1Model(data, margins="poisson", variant=2, copula=name)
    assert_allclose(model.loglikeobs([3, 1000, 0.4, delta]), expected, rtol=1e-8)


def test_gaussian_tails_match_an_integral():
    data = np.array([(2, 3), (40, 2), (1, 3), (45, 50), (0, 1), (2, 2)])
    found = BDAR1Model(
        data, margins="poisson", variant=2, copula="gaussian"
    ).loglikeobs([3, 3, 0, 0.5])
    for row in (1, 3):
        (a0, a1), (b0, b1) = (
            stats.norm.isf(stats.poisson(3).sf([k - 1, k])) for k in data[row]
        )

        def density(score, b0=b0, b1=b1):
            return mp.npdf(score) * (
                mp.ncdf((0.5 * score - b0) / 0.75**0.5)
                - mp.ncdf((0.5 * score - b1) / 0.75**0.5)
            )

        with mp.workdps(60):
            assert_allclose(
                found[row - 1], float(mp.log(mp.quad(density, [a0, a1]))), rtol=1e-8
            )


def test_an_outlier_after_a_gap_does_not_underflow():
    data = np.array([(2, 3), (1, 2), (np.nan, 1), (400, 2), (1, 3), (0, 1), (2, 2)])
    found = BDAR1Model(data, margins="poisson", variant=1).loglikeobs([3, 2, 0.5, 0])[2]
    assert_allclose(
        found,
        np.log(1 - 0.5**2) + stats.poisson(3).logpmf(400) + stats.poisson(2).logpmf(2),
    )


def test_count_gaps_equal_the_sum_over_values():
    head = [(2, 1), (0, 3), (1, 1), (1, 2), (3, 0), (2, 2), (0, 0), (1, 0)]
    pmfs = [stats.poisson(mu).pmf(np.arange(14)) for mu in (0.6, 0.4)]
    table = reference.transitions(*pmfs, (0.5, 0.3), 3.0, 2.0)
    piece = np.array([(1, 0), (np.nan, 1), (np.nan, np.nan), (1, 1)])
    terms = BDAR1Model(np.vstack([head, piece[1:]]), margins="poisson").loglikeobs(
        [0.6, 0.4, 0.5, 0.3, 3, 2]
    )
    assert_allclose(
        np.exp(terms[-2:].sum()),
        reference.pair_likelihood(piece, lambda t: table),
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("margin", "peer"),
    [("poisson", sm.Poisson), ("negative_binomial", sm.NegativeBinomial)],
)
@pytest.mark.parametrize("level", [1.0, 7.0])
def test_without_memory_counts_reproduce_statsmodels(margin, peer, level):
    x = np.random.default_rng(1).normal(size=(300, 2))
    data = sample(
        [negative_binomial(np.exp(level + x @ [0.3, -0.2]), 0.3)] * 2, 300, phi=(0, 0)
    )
    results = BDAR1Model(data, x, margins=margin, variant=1).fit_constrained(MEMORYLESS)
    size = len(results.params) // 2 - 1
    peers = [
        peer(data[name].to_numpy()[1:], sm.add_constant(x)[1:]).fit(
            [level, 0.3, -0.2, 0.3][:size], method="newton", disp=0
        )
        for name in data
    ]
    assert_allclose(results.llf, sum(peer_fit.llf for peer_fit in peers), rtol=1e-9)
    assert_allclose(
        results.params.iloc[:-2],
        np.hstack([peer_fit.params for peer_fit in peers]),
        rtol=1e-5,
    )
    assert_allclose(
        results.bse.iloc[:-2],
        np.hstack([peer_fit.bse for peer_fit in peers]),
        rtol=1e-4,
    )


def test_underdispersed_counts_put_alpha_on_its_bound():
    data = sample([stats.binom(6, 0.5)] * 2, 300)
    poisson, wider = (
        fit(BDAR1Model(data, margins=m, variant=1))
        for m in ("poisson", "negative_binomial")
    )
    assert wider.at_bound == ["alpha[y1]", "alpha[y2]"]
    assert_allclose(wider.llf, poisson.llf)
    assert lr_test(poisson, wider).on_boundary


def test_a_binomial_scale_counts_the_states_that_are_skipped():
    data = sample([stats.binom(3, 0.5)] * 2, 200).replace({3: 4}) + 1
    results = quietly(
        BDAR1Model(data, margins="binomial", variant=1).fit_constrained, MEMORYLESS
    )
    assert_allclose(results.params.iloc[:2], (data.iloc[1:].mean() - 1) / 4, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("copula", COPULAS)
def test_count_forecasts_state_the_mass_that_they_leave_out(copula):
    data = sample([stats.poisson(3), negative_binomial(5, 0.5)], 300)
    results = fit(
        BDAR1Model(data, margins=("poisson", "negative_binomial"), copula=copula)
    )
    exact, simulated = (
        results.forecast(2, method="exact"),
        results.forecast(2, repetitions=30_000, rng=0),
    )
    table, (mu, phi) = exact.marginals["y1"], results.params[["mu[y1]", "phi[y1]"]]
    assert_allclose(
        table.iloc[0],
        phi * (table.columns == data.iloc[-1, 0])
        + (1 - phi) * stats.poisson(mu).pmf(table.columns),
        atol=1e-14,
    )
    assert_allclose(
        exact.omitted["y1"].iloc[0],
        (1 - phi) * stats.poisson(mu).sf(table.columns[-1]),
        rtol=1e-4,
    )
    assert "leave out" in str(exact)
    assert_allclose(
        simulated.joint.reindex(columns=exact.joint.columns, fill_value=0),
        exact.joint,
        atol=0.008,
    )
    assert results.process.acorr(1)[1, 0, 0] == pytest.approx(phi)


@pytest.mark.parametrize(
    ("name", "delta"), [("frank", 9.0), ("gumbel", 3.0), ("clayton", 4.0), ("joe", 3.0)]
)
def test_the_thin_rectangles_of_large_counts_are_accurate(name, delta):
    data = np.random.default_rng(0).integers(5000, 30_000, (9, 2))
    law = negative_binomial(15_000, 0.25)
    with mp.workdps(40):
        corners = [
            [
                reference.copula(name, law.cdf(i - a), law.cdf(j - b), delta)
                * (-1) ** (a + b)
                for a, b in np.ndindex(2, 2)
            ]
            for i, j in data[1:]
        ]
        expected = [float(mp.log(sum(terms))) for terms in corners]
    model = BDAR1Model(data, margins="negative_binomial", variant=2, copula=name)
    assert_allclose(
        model.loglikeobs([15_000, 0.25, 15_000, 0.25, 0, delta]), expected, rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frank", "gumbel", "clayton", "gaussian", "joe"])
def test_the_derivatives_of_very_thin_rectangles_are_accurate(name):
    data = np.random.default_rng(0).integers(10**6, 4 * 10**6, (30, 2))
    model = BDAR1Model(data, margins="negative_binomial", variant=2, copula=name)
    params = np.array([2e6, 0.25, 3e6, 0.2, 0.1, COPULAS[name]])
    numerical = approx_hess(
        np.ones(6), lambda factors: model.loglike(factors * params), 2e-3
    )
    analytic = model.hessian(params) * np.outer(params, params)
    assert_allclose(analytic, numerical, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("alpha", [None, 0, 1e-13, 1e-6, 0.3, 40])
@pytest.mark.parametrize("mu", [0.01, 7, 3e4, 2e9, 1e13])
def test_log_probabilities_of_counts_match_mpmath(mu, alpha):
    spread = np.sqrt(mu + (alpha or 0) * mu**2)
    counts = np.rint([0, 1, 2, mu / 3, mu, mu + spread, mu + 4 * spread]).clip(0, 2e14)

    def exact(k, m):
        if not alpha:
            return k * mp.log(m) - m - mp.loggamma(k + 1)
        r = 1 / mp.mpf(alpha)
        ways = mp.loggamma(k + r) - mp.loggamma(r) - mp.loggamma(k + 1)
        return ways + r * mp.log(r / (r + m)) + k * mp.log(m / (r + m))

    with mp.workdps(60):
        expected = [float(exact(mp.mpf(k), mp.mpf(mu))) for k in counts]
    margin = "poisson" if alpha is None else "negative_binomial"
    model = DARModel(np.append(5, counts).astype(int), margins=margin)
    params = [mu, 0] if alpha is None else [mu, alpha, 0]
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-8, atol=1e-6)
