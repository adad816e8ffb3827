"""One series with covariates, feedback, local moves and absorbing states."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from helpers import assert_derivatives, assert_recovers, punch
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bdar_sm import (
    BDAR1Model,
    DARModel,
    NDARMAModel,
    NDARMAProcess,
    lr_test,
    select_order,
)

P = [0.2, 0.3, 0.1, 0.4]
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 2)), columns=["x", "z"])
Y = NDARMAProcess(P, [0.3, 0.15], reach=0.4, states=range(4)).simulate(600, rng=0)["y"]
NAN = np.nan
SHORT = [0, 1, 1, NAN, 2, 0, NAN, NAN, 1, 2, 2, 1, 0, 0, 2, 1, NAN, 3, 3, NAN]


def results_at(model, params):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(params, maxiter=0)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize(
    "chosen",
    [
        "exog",
        "local",
        "absorbing",
        "exog persistence",
        "exog feedback local absorbing persistence",
    ],
)
def test_likelihood_forecast_and_passage_equal_brute_force(order, chosen):
    n = len(SHORT)
    on = {name: name in chosen for name in ("exog", "feedback", "local", "absorbing")}
    varying = "persistence" in chosen and order > 0
    model = DARModel(
        SHORT,
        order,
        exog=X[["x"]][:n] if on["exog"] else None,
        exog_persistence=X[["z"]][:n] if varying else None,
        feedback=on["feedback"],
        local=on["local"],
        absorbing=[3] * on["absorbing"],
    )
    shares = np.array([0.5, 0.3, 0.2][:order])
    shares = shares / (shares.sum() or 1)
    params = [-1, 0, 1, 0.5] if on["exog"] else P[:-1]
    params += [0.3] * on["feedback"] + [0.4] * on["local"]
    params += [0.2, -0.6, *shares[:-1]] if varying else list(0.6 * shares)

    def law(t, past):
        return law_after(t, tuple(past[-3:]))

    @functools.cache
    def law_after(t, past):
        p, last = P, past[-1] if len(past) else 0
        if on["exog"]:
            index = 0.5 * X["x"][t] + 0.3 * (last - 1.5) * on["feedback"]
            p = np.diff([0, *special.expit(np.array([-1, 0, 1]) - index), 1])
        draws = reference.local_draws(p, 0.4 if on["local"] else 1)[last]
        phi = special.expit(0.2 - 0.6 * X["z"][t]) if varying else 0.6
        return reference.dar_law(past, phi * shares, draws, [3] * on["absorbing"])

    first = n - model.nobs - int(np.isnan(SHORT).sum())
    assert first == max(order, on["local"] or on["absorbing"])
    expected = reference.dar_likelihood(SHORT, 4, first, law)
    assert_allclose(model.loglike(params), np.log(expected), rtol=1e-10)
    assert_derivatives(model, params)

    # From within a gap, where the state is not known.
    past, ahead = SHORT[:8], X[8:11][["x"] * on["exog"] + ["z"] * varying]
    exog = {"exog": ahead.reset_index(drop=True)} if ahead.shape[1] else {}
    results = results_at(model, params).apply(
        past, X[:8][list(ahead)] if exog else None
    )
    futures = list(itertools.product(range(4), repeat=3))
    chances = np.array(
        [reference.dar_likelihood([*past, *z], 4, first, law) for z in futures]
    )
    chances, futures = chances / chances.sum(), np.array(futures)
    third = np.bincount(futures[:, 2], chances)
    forecast = results.forecast(3, method="exact", **exog).marginals["y"]
    assert_allclose(forecast.iloc[-1], third, atol=1e-12)
    simulated = results.forecast(3, rng=0, **exog).marginals["y"]
    assert_allclose(simulated.iloc[-1], third, atol=0.02)
    passage = results.first_passage([0, 2], 3, **exog)["probability"]
    reached = np.logical_or.accumulate(np.isin(futures, [0, 2]), axis=1)
    assert_allclose(passage, chances @ reached, atol=1e-12)


@pytest.mark.slow
def test_local_counts_with_a_gap():
    values = [2, 3, 3, NAN, 5, 1, 0, NAN, NAN, 2, 4, 4, 6, 3]
    model = DARModel(values, margins="negative_binomial", local=True)
    q = reference.local_draws(stats.nbinom.pmf(range(70), 5, 1 / 1.6), 0.7)
    matrix = 0.2 * np.eye(70) + 0.8 * q
    seen = pd.Series(values).dropna().astype(int)
    expected = sum(
        np.log(np.linalg.matrix_power(matrix, t - s)[a, b])
        for (s, a), (t, b) in itertools.pairwise(seen.items())
    )
    assert_allclose(model.loglike([3, 0.2, 0.7, 0.2]), expected, rtol=1e-10)
    process = results_at(model, [3, 0.2, 0.7, 0.2]).process
    law = process.stationary_distribution
    assert_allclose(law[:15], np.linalg.matrix_power(matrix, 512)[0, :15], atol=1e-9)
    sample = process.simulate(20_000, rng=0)
    refit = DARModel(sample, margins="negative_binomial", local=True).fit()
    assert_recovers(refit, [3, 0.2, 0.7, 0.2])


def test_order_zero_is_the_regression_of_statsmodels():
    ours = DARModel(Y, 0, exog=X).fit()
    theirs = OrderedModel(Y, X, distr="logit").fit(method="newton", disp=False)
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(ours.bse[["beta[y:x]", "beta[y:z]"]], theirs.bse[:2], rtol=1e-4)
    ours = DARModel(Y, 0, exog=X, margins="poisson").fit()
    theirs = sm.Poisson(Y, sm.add_constant(X)).fit(disp=False)
    assert_allclose([*ours.params, *ours.bse], [*theirs.params, *theirs.bse], atol=1e-6)


def test_two_states_under_feedback_are_a_dynamic_logit():
    y = Y // 2
    ours = DARModel(y, exog=X, feedback=True).fit()
    theirs = sm.Logit(y[1:], sm.add_constant(X.assign(lag=y.shift())[1:])).fit(
        disp=False
    )
    assert ours.fixed_params == {"phi.L1": 0}
    assert_allclose([ours.llf, ours.df_model], [theirs.llf, 4])
    assert lr_test(DARModel(y).fit(), ours).df == 2


def test_two_states_of_which_one_absorbs_are_a_hazard():
    spells = np.random.default_rng(0).geometric(0.2, 100)
    y = np.concatenate([[0] * n + [1, 1] for n in spells])
    results = DARModel(y, absorbing=1, groups=np.repeat(range(100), spells + 2)).fit()
    assert results.fixed_params == {"phi.L1": 0}
    assert_allclose(results.params["p[y=0]"], 1 - 100 / spells.sum(), atol=1e-6)
    assert "of which one absorbs" in results.summary().extra_txt


@pytest.mark.slow
def test_variant_one_is_two_single_fits():
    pair = punch(pd.DataFrame({"y": Y, "w": Y[::-1].to_numpy()}), 0.05, seed=0)
    options = {"exog": X[["x"]], "exog_persistence": X[["z"]], "local": True}
    both = BDAR1Model(pair, variant=1, **options).fit()
    singles = [DARModel(pair[name], **options).fit() for name in pair]
    assert_allclose(both.llf, sum(z.llf for z in singles))
    params = pd.concat([z.params for z in singles])
    assert_allclose(both.params, params[both.params.index], atol=1e-4)
    # The pair averages over other rows: those in which either series is known.
    both = both.apply(pair.ffill(), X)
    effects = [
        z.apply(pair.ffill()[n], X).get_margeff()
        for z, n in zip(singles, pair, strict=True)
    ]
    assert_allclose(
        both.get_margeff().margeff, pd.concat([z.margeff for z in effects]), atol=1e-5
    )


def test_a_formula_and_nested_orders():
    table = X.assign(y=Y)
    full = DARModel.from_formula("y ~ x", table, "~ z", order=2, local=True).fit()
    assert list(full.params.index)[3:] == [
        *("beta[y:x]", "reach[y]", "gamma[y:const]", "gamma[y:z]", "share.L1")
    ]
    assert lr_test(DARModel(Y, 2).fit(), full).df == 3
    lower = DARModel(Y, hold_back=2, exog_persistence=X[["z"]]).fit()
    assert lr_test(lower, full).on_boundary
    with pytest.warns(Warning, match="At a bound"):
        assert select_order(Y, 3, local=True).table["bic"].idxmin() == 2


@pytest.mark.slow
def test_the_moments_of_a_local_dar_agree_with_a_long_sample():
    process = NDARMAProcess(P, [0.3, 0.15], reach=0.2)
    y = process.simulate(60_000, rng=0)["y"]
    assert_allclose(process.acorr(3), sm.tsa.acf(y, nlags=3), atol=0.015)
    shares = y.value_counts(normalize=True).sort_index()
    assert_allclose(process.stationary_distribution, shares, atol=0.015)
    spells = y.groupby(y.diff().ne(0).cumsum()).agg(["first", "size"])
    lengths = spells.groupby("first")["size"].mean()
    assert_allclose(process.expected_durations["y"], lengths, rtol=0.04)
    assert_recovers(DARModel(y, 2, local=True).fit(), process.params)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: NDARMAModel(Y, local=True), "local=True does not go with q above 0"),
        (lambda: DARModel(Y.astype(str) + "a", local=True), "local=True needs ordered"),
        (lambda: DARModel(Y.astype(str) + "a", feedback=True), "needs ordered"),
        (lambda: DARModel(Y, feedback=True, margins="poisson"), "could explode"),
        (lambda: DARModel(Y, 0, exog_persistence=X), "order of at least 1"),
        (lambda: DARModel(Y, X), r"exog=\.\.\."),
        (lambda: NDARMAModel.from_formula("y ~ x", X.assign(y=Y)), "use DARModel"),
        (lambda: NDARMAProcess(P, 0.2, 0.1, reach=0.5), "DAR only"),
        (lambda: NDARMAProcess([0.5, 0.5], 0.2, reach=0.5), "no reach"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_covariates_of_the_margin_need_an_order_among_three_states():
    words = Y.map(dict(enumerate(["bus", "car", "train", "bike"]))).astype(str)
    with pytest.raises(ValueError, match=r"ordered logit that exog gives.*nominal"):
        DARModel(words, exog=X)
    assert DARModel(words, exog_persistence=X).fit().mle_retvals["converged"]
