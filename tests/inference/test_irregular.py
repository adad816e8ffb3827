"""Estimates that are held, infinite, unidentified or beside a bound."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import design, fit, quietly, words
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    Copula,
    DARModel,
    NDARMAProcess,
    compare_models,
    load,
    lr_test,
)
from bdar_sm.distributions.registry import get_copula
from bdar_sm.inference.profiler import Profiler


@pytest.fixture(scope="module")
def binary(growth):
    return (growth > 1).astype(int)


def logits(data):
    lags = sm.add_constant(data.to_numpy()[:-1])
    return [sm.Logit(data[name].to_numpy()[1:], lags).fit(disp=0) for name in data]


@pytest.mark.parametrize("options", [{}, {"equal_phi": True}, {"margins": "binomial"}])
def test_two_states_with_feedback_are_two_logits(binary, options):
    model = BDAR1Model(binary, variant=1, feedback=True, **options)
    results, expected = model.fit(), logits(binary)
    assert_allclose(results.llf, sum(logit.llf for logit in expected))
    assert results.df_model == model.df_model == 6
    for ours, theirs in [(results.params, "params"), (results.bse, "bse")]:
        slopes = [getattr(logit, theirs)[1:] for logit in expected]
        assert_allclose(ours.filter(like=".L1"), np.ravel(slopes), rtol=1e-4)
    assert (results.params.filter(like="phi") == 0).all()
    assert "the model holds phi" in words(results.summary())
    assert_allclose(results.test_causality("gdp").pvalue, expected[0].pvalues[2], 1e-3)
    assert (results.bootstrap(20, rng=0).params.filter(like="phi") == 0).all(axis=None)


def test_what_is_held_follows_the_states_and_the_user(binary, growth):
    mixed = growth.assign(gdp=binary["gdp"])
    model = BDAR1Model(mixed, feedback=True)
    assert fit(model).fixed_params == {"phi[gdp]": 0, "delta_mechanism": 0}
    assert quietly(model.fit_constrained, {"phi[gdp]": 0.3}).fixed_params == {
        "phi[gdp]": 0.3
    }
    # A shared phi is identified by the series with three states.
    assert fit(BDAR1Model(mixed, variant=2, feedback=True)).fixed_params == {}
    assert quietly(fit(model).apply, growth, refit=True).fixed_params == {}


def test_only_independent_binary_series_lie_within_the_dynamic_logit(binary):
    full = fit(BDAR1Model(binary, variant=3, feedback=True))
    assert lr_test(BDAR1Model(binary, variant=1).fit(), full).df == 3
    with pytest.raises(ValueError, match="feedback on two states"):
        lr_test(fit(BDAR1Model(binary, variant=3)), full)


def test_an_own_lag_fixed_at_zero_leaves_the_stays_to_phi(binary):
    model = BDAR1Model(binary, variant=1, feedback=True)
    plain, full = BDAR1Model(binary, variant=1).fit(), model.fit()
    no_lags = model.fit_constrained({n: 0 for n in model.param_names if ".L1" in n})
    assert_allclose(no_lags.llf, plain.llf)
    assert_allclose(lr_test(no_lags, full).table, lr_test(plain, full).table)
    values = [*full.params[:-2], 0.5, 0.4]
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(model.fit(values, maxiter=0).llf, model.loglike(values))
    assert "phi[gdp] 0.0000 fixed" in words(full.bootstrap(5, rng=0))


def test_lag_weights_of_a_series_that_never_moves_are_not_estimates():
    units = np.arange(60) // 6
    with pytest.warns(HessianInversionWarning, match="phi.L1, phi.L2"):
        results = fit(DARModel(units % 3, 2, groups=units))
    assert results.summary2().tables[1].iloc[:, 0].isna().all()


def test_a_phi_of_zero_hides_the_own_lags_error_and_turns_the_test_to_lr(growth):
    model = BDAR1Model(growth, variant=1, feedback=True)
    results, own = fit(model), "beta[gdp:gdp.L1]"
    assert "phi[gdp]" in results.at_bound
    assert np.isnan(results.bse[own])
    assert "far too small" in words(results.summary())
    with pytest.raises(ValueError, match="no Wald test"):
        results.wald_test(f"{own} = 0")
    test = results.test_causality("gdp", "consumption")
    restricted = quietly(model.fit_constrained, {"beta[gdp:consumption.L1]": 0})
    assert test.method == "lr"
    assert "likelihood ratio" in test.title
    assert_allclose(test.statistic, 2 * (results.llf - restricted.llf))
    bootstrap = results.test_causality("gdp", method="bootstrap", repetitions=19, rng=0)
    assert (bootstrap.method, bootstrap.pvalue) == ("bootstrap", 0.05)
    with pytest.raises(ValueError, match="Unknown causing"):
        results.test_causality("gdp", "gdp")


@pytest.mark.slow
def test_the_first_lag_of_a_dar_covers_or_has_no_interval_when_the_second_is_at_zero():
    process, covered = NDARMAProcess([0.2, 0.5, 0.3], [0.75, 0.1]), []
    for seed in range(150):
        series = process.simulate(104, rng=seed)
        if series["y"].nunique() > 1:
            low, high = fit(DARModel(series, 2)).conf_int().loc["phi.L1"]
            covered += [] if np.isnan(low) else [low <= 0.75 <= high]
    assert len(covered) > 75
    assert np.mean(covered) > 0.9


@pytest.fixture(scope="module")
def separated(growth):
    crisis = pd.DataFrame({"crisis": growth.index.year >= 2008}, growth.index)
    with pytest.warns(PerfectSeparationWarning, match="'crisis'"):
        return BDAR1Model(growth, crisis, variant=3).fit()


@pytest.mark.slow
def test_a_runaway_coefficient_is_infinite_everywhere(separated):
    name = "beta[gdp:crisis]"
    low, high = separated.profile(name, [0]).interval
    assert low == -np.inf
    at_end = quietly(
        separated.model.fit_constrained, {name: high, "beta[consumption:crisis]": -40}
    )
    assert_allclose(
        2 * (separated.llf - at_end.llf), stats.chi2.isf(0.05, 1), atol=1e-3
    )
    assert f"{name} -inf none" in words(separated.summary())
    assert separated.summary2().tables[1].iloc[:, 0][name] == -np.inf
    bootstrap = separated.bootstrap(30, rng=0)
    assert bootstrap.bse[name] == np.inf
    assert bootstrap.conf_int().loc[name, 0] == -np.inf
    assert np.isfinite(bootstrap.bse["phi[gdp]"])
    file = io.BytesIO()
    separated.save(file, remove_data=True)
    assert str(load(io.BytesIO(file.getvalue())).summary()) == str(separated.summary())


def test_a_coefficient_can_be_fixed_far_out(growth):
    x = pd.DataFrame(
        {"x": np.where(growth.index.year >= 2008, 1.0, 0.0) + 1e-9 * np.arange(199)}
    )
    fixed = {"beta[gdp:x]": -300, "beta[consumption:x]": -300}
    far = BDAR1Model(growth, x, variant=3).fit_constrained(fixed)
    assert_allclose(far.llf, -308.406, atol=1e-3)


@pytest.mark.slow
def test_a_failed_search_is_no_rejection(growth, monkeypatch):
    results = BDAR1Model(growth, np.sin(np.arange(199)), variant=1).fit()
    curve, name = Profiler.curve, "beta[gdp:x1]"

    def failing(self, which, values, starts=None):
        llf, x, failed = curve(self, which, values, starts)
        lost = values > results.params[name] + 0.1
        return np.where(lost, -np.inf, llf), x, failed | lost

    expected = results.profile(name, [0]).interval[0]
    monkeypatch.setattr(Profiler, "curve", failing)
    with pytest.warns(ConvergenceWarning, match="may be too wide"):
        profile = results.profile(name, [-1, 5])
    assert profile.interval == (pytest.approx(expected), np.inf)
    assert profile.table["statistic"].isna().tolist() == [False, True]


def test_samples_that_lack_a_state_give_infinite_thresholds():
    data = BDAR1Process([0.04, 0.46, 0.5], [0.5, 0.5], (0.6, 0.5)).simulate(80, rng=1)
    results = fit(BDAR1Model(data, np.sin(np.arange(80)), variant=1))
    bootstrap = results.bootstrap(60, rng=0)
    draws = bootstrap.params["threshold[y1=1]"]
    assert (draws == -np.inf).sum() >= bootstrap.n_lacking_state > 1
    assert draws[np.isfinite(draws)].abs().max() < 50
    assert bootstrap.bse["threshold[y1=1]"] == np.inf


@pytest.mark.parametrize("options", [{}, {"feedback": True}, {"margins": "poisson"}])
def test_a_series_that_never_moves_has_no_margin_and_no_long_run(options):
    data = (
        design()
        .simulate(240, rng=0)
        .assign(y1=np.repeat([1] * 24 + [2] * 4 + [3] * 2, 8))
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = BDAR1Model(data, groups=data.index // 8, variant=1, **options).fit()
    kinds = {warning.category for warning in caught}
    assert kinds & {HessianInversionWarning, PerfectSeparationWarning}
    margin = results.params.filter(regex=r"^(p|mu|threshold|beta)\[y1").index
    assert results.bse[margin].isna().all()
    assert not np.isfinite(results.summary2().tables[1].iloc[:, 0][margin]).any()
    for long_run in (
        lambda: results.process.stationary_distribution,
        lambda: results.simulate(9),
    ):
        with pytest.raises(ValueError, match="never leaves"):
            long_run()
    assert (
        results.forecast(method="exact").mode["y1"].tolist() == data["y1"][::8].tolist()
    )


def test_few_moves_are_noted_wherever_they_matter(growth):
    trend = np.arange(199.0)
    short = [fit(BDAR1Model(growth[:60], x, variant=1)) for x in (None, trend[:60])]
    for shown in (
        short[1].summary(),
        lr_test(*short),
        short[1].profile("phi[gdp]", [0.5]),
    ):
        assert "Few moves: gdp moves" in words(shown)
    for call in (
        lambda: short[1].compare_lr_test(short[0]),
        lambda: short[1].t_test("beta[gdp:x1] = 0"),
        lambda: short[1].wald_test("beta[gdp:x1] = 0"),
        fit(BDAR1Model(growth[:100], variant=1, feedback=True)).conf_int,
    ):
        with pytest.warns(UserWarning, match="Few moves"):
            call()
    # These hold their level, so a warning would fail the test.
    short[1].t_test("phi[gdp] = 0.5")
    short[1].conf_int()
    assert "Few moves" not in words(short[0].summary())
    assert "Few moves" not in words(
        BDAR1Model(growth, trend, variant=1).fit().summary()
    )


@pytest.mark.parametrize("copula", ["gumbel", "clayton", "joe"])
def test_a_one_sided_family_says_what_it_cannot_express(copula):
    data = BDAR1Process(
        [0.3, 0.7], [0.6, 0.4], (0.5, 0.4), delta_innovation=-8
    ).simulate(300, rng=0)
    comparison = quietly(compare_models, data, variants=(1, 3), copula=copula)
    small, large = comparison.results.values()
    for shown in (comparison, large.summary(), lr_test(small, large)):
        assert "cannot express negative dependence" in words(shown)
        assert "copula='frank'" in words(shown)


class Textbook(Copula):
    def __init__(self, name):
        self.name = name
        self.independence = float(name in ("joe", "gumbel"))
        self.bounds = (-np.inf if name == "frank" else self.independence, np.inf)

    def cdf(self, u, v, d):
        a, b = (1 - u) ** d, (1 - v) ** d
        return {
            "joe": 1 - (a + b - a * b) ** (1 / d),
            "clayton": (u**-d + v**-d - 1) ** (-1 / d),
            "gumbel": np.exp(-(((-np.log(u)) ** d + (-np.log(v)) ** d) ** (1 / d))),
            "frank": -np.log1p(np.expm1(-d * u) * np.expm1(-d * v) / np.expm1(-d)) / d,
        }[self.name]


@pytest.mark.parametrize("name", ["joe", "clayton", "gumbel"])
def test_a_textbook_copula_reaches_the_built_in_ones_maximum(paper, name):
    ours, theirs = (fit(BDAR1Model(paper, copula=c)) for c in (name, Textbook(name)))
    assert_allclose(theirs.llf, ours.llf, atol=2e-3)


@pytest.mark.parametrize("name", ["joe", "clayton", "gumbel", "frank"])
@pytest.mark.parametrize("delta", [40, 900, 1e6])
def test_a_textbook_copula_never_gives_a_probability_above_one(growth, name, delta):
    model = BDAR1Model(growth, copula=Textbook(name))
    assert (
        model.loglikeobs([0.3, 0.4, 0.31, 0.42, 0.5, 0.45, delta, delta]) <= 0
    ).all()
    process = BDAR1Process(
        [0.3, 0.7], [0.6, 0.4], 0.5, delta_innovation=delta, copula=Textbook(name)
    )
    assert_allclose(process.innovation_pmf, [[0.3, 0], [0.3, 0.4]], atol=1e-5)


@pytest.mark.parametrize("name", ["joe", "clayton", "gumbel", "frank"])
@pytest.mark.parametrize("delta", [3, 40, 1000, 1e12])
def test_a_textbook_copula_has_the_built_in_ones_tau(name, delta):
    ours, theirs = (get_copula(c).kendall_tau(delta) for c in (name, Textbook(name)))
    assert_allclose(theirs, ours, atol=5e-3 if delta != 40 else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [3e4, 1e6])
def test_a_textbook_copula_has_the_built_in_ones_errors_for_large_counts(mean):
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 60)
    counts = pd.DataFrame((mean + noise * mean**0.5).round())
    counts = counts.mask(rng.random((60, 2)) < 0.3).ffill().dropna()
    ours, theirs = (
        fit(BDAR1Model(counts, variant=3, margins="poisson", copula=copula))
        for copula in ("frank", Textbook("frank"))
    )
    assert_allclose(theirs.bse, ours.bse, rtol=0.01)


def test_bounds_that_are_too_wide_are_named(growth):
    class FGM(Copula):
        def cdf(self, u, v, delta):
            return u * v * (1 + delta * (1 - u) * (1 - v))

    with pytest.warns(UserWarning, match="negative probabilities.*Narrow its bounds"):
        fit(BDAR1Model(growth, variant=2, copula=FGM()))


def test_a_cdf_that_is_no_copula_at_the_estimate_is_named():
    class Wavy(Copula):
        bounds = (-1.0, 1.0)

        def cdf(self, u, v, delta):
            return u * v + delta * np.sin(5 * np.pi * u) * np.sin(5 * np.pi * v) / 5

    data = BDAR1Process(
        [0.5, 0.5], [0.5, 0.5], (0.3, 0.3), delta_innovation=5
    ).simulate(900, rng=0)
    with pytest.warns(UserWarning, match="negative probabilities"):
        fit(BDAR1Model(data, variant=3, copula=Wavy()))


@pytest.mark.slow
def test_a_far_outlier_leaves_the_other_errors_alone_or_is_refused():
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(5, (200, 2)), columns=["a", "b"]
    )

    def errors(outlier):
        counts.iloc[100, 0] = outlier
        results = fit(BDAR1Model(counts, margins="poisson", variant=3))
        return results.bse[["mu[b]", "delta_innovation"]]

    assert_allclose(errors(3 * 10**6), errors(3 * 10**4), rtol=2e-3)
    with pytest.raises(ValueError, match=r"1000000000, 5 .* rounding would spoil"):
        errors(10**9)
    with pytest.raises(ValueError, match="must be below"):
        errors(2**50)


@pytest.mark.parametrize("mean", [1e6, 1e10, 1e14])
def test_huge_counts_with_a_copula_have_the_normal_laws_errors(mean):
    noise = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, 0.6], [0.6, 1]], 60
    )
    counts = np.rint(mean + np.sqrt(mean) * noise).astype(int)
    model = BDAR1Model(counts, margins="poisson", variant=3, copula="gaussian")
    results = model.fit_constrained({"phi[y1]": 0, "phi[y2]": 0})
    mu, rho = results.params.iloc[:2].to_numpy(), results.params.iloc[-1]
    normal = stats.multivariate_normal(mu, mean * np.array([[1, rho], [rho, 1]]))
    assert_allclose(results.llf, normal.logpdf(counts[1:]).sum(), atol=0.05)
    assert_allclose(results.bse.iloc[:2], np.sqrt(mean / 59), rtol=0.02)
