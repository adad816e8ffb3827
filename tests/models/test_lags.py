"""BDAR(p), against a model that enumerates sources, draws and missing values."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import (
    COPULAS,
    application,
    assert_derivatives,
    assert_recovers,
    fit,
    punch,
    quietly,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import bdar_sm
from bdar_sm import (
    BDAR1Model,
    BDARModel,
    BDARProcess,
    DARModel,
    compare_models,
    lr_test,
    select_order,
)

P1, P2, REACH = [0.2, 0.5, 0.3], [0.25, 0.4, 0.35], (0.3, 1.5)
PHI = np.array([[0.3, 0.2, 0.1], [0.2, 0.1, 0.25]])
NAN = np.nan
SHORT = pd.DataFrame(
    {
        "y1": list("0110.10.01100101101100010022."),
        "y2": list("20112.2.001211002122010012100"),
    }
).apply(pd.to_numeric, errors="coerce")
X, Z = np.random.default_rng(0).normal(size=(2, len(SHORT) + 3))


def process(order=2, **options):
    options = {"delta_innovation": 3, "delta_mechanism": 4, **options}
    return BDARProcess(P1, P2, PHI[:, :order], states=range(3), **options)


@pytest.fixture(scope="module")
def data():
    return process().simulate(500, rng=0)


def results_at(model, params):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(params, maxiter=0)


def weighted_paths(codes, order, law):
    """Return each way to fill in the gaps, with its probability."""
    return [
        (
            z,
            np.prod(
                [
                    law(t, tuple(map(tuple, z[t - order : t])))[tuple(z[t])]
                    for t in range(order, len(z))
                ]
            ),
        )
        for z in reference.completions(codes, (3, 3))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(
    ("variant", "name"),
    [*((v, "frank") for v in range(1, 5)), *((5, c) for c in COPULAS)],
)
def test_the_likelihood_of_every_variant_and_copula(order, variant, name):
    phi = PHI[: 1 if variant == 2 else 2, :order]
    deltas = [COPULAS[name] if variant in v else None for v in ((2, 3, 5), (4, 5))]
    params = [*P1[:2], *P2[:2], *phi.ravel(), *filter(None, deltas)]
    law = functools.cache(
        lambda past: reference.lagged_law(past, P1, P2, phi, *deltas, name)
    )
    paths = weighted_paths(SHORT.to_numpy(), order, lambda t, past: law(past))
    model = BDARModel(SHORT, order=order, variant=variant, copula=name)
    assert_allclose(model.loglike(params), np.log(sum(w for _, w in paths)), rtol=1e-10)
    assert_derivatives(model, params)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(
    "chosen",
    [
        "",
        "local",
        "absorbing",
        "exog persistence",
        "exog local",
        "feedback",
        "exog feedback local absorbing persistence",
    ],
)
def test_likelihood_forecast_and_passage_under_the_options(order, chosen):
    on, n = set(chosen.split()).__contains__, len(SHORT)
    model = BDARModel(
        SHORT,
        pd.DataFrame({"x": X[:n]}) if on("exog") else None,
        order=order,
        exog_persistence=pd.DataFrame({"z": Z[:n]}) if on("persistence") else None,
        feedback=on("feedback"),
        local=on("local"),
        absorbing={"y1": [2] * on("absorbing")},
    )
    slopes = np.array([[0.5, 0.3, -0.4], [-0.6, 0.2, 0.7]])
    used = np.array([on("exog"), on("feedback"), on("feedback")])
    phi, params = PHI[:, :order], []
    for p, own, reach in zip((P1, P2), slopes, REACH, strict=True):
        params += (
            [*special.logit(np.cumsum(p)[:2]), *own[used]] if used.any() else p[:2]
        )
        params += [reach] * on("local")
    shares = phi / phi.sum(axis=1, keepdims=True)
    for own, share in zip(phi, shares, strict=True):
        params += [0.2, 0.8, *share[:-1]] if on("persistence") else list(own)
    params += [3, 4]

    @functools.cache
    def law(t, past):
        draws, covariates = [], np.array([X[t], *np.subtract(past[-1], 1)]) * used
        for p, own, reach, last in zip((P1, P2), slopes, REACH, past[-1], strict=True):
            cdf = special.expit(special.logit(np.cumsum(p)[:2]) - own @ covariates)
            table = reference.local_draws(np.diff([0, *cdf, 1]), reach ** on("local"))
            draws.append(table[last])
        weights = special.expit(0.2 + 0.8 * Z[t]) * shares if on("persistence") else phi
        stuck = [(0, 2)] * on("absorbing")
        return reference.lagged_law(past, *draws, weights, 3, 4, absorbing=stuck)

    paths = weighted_paths(SHORT.to_numpy(), order, law)
    total = sum(w for _, w in paths)
    assert_allclose(model.loglike(params), np.log(total), rtol=1e-10)
    assert_derivatives(model, params)

    start = {}
    for z, weight in paths:
        last = tuple(map(tuple, z[-order:]))
        start[last] = start.get(last, 0) + weight / total
    joint, either, second = np.zeros((3, 3, 3)), np.zeros(3), np.zeros(3)
    for (last, weight), ahead in itertools.product(
        start.items(), itertools.product(np.ndindex(3, 3), repeat=3)
    ):
        z = last + ahead
        chance = weight * np.prod(
            [law(n + h, z[h : h + order])[ahead[h]] for h in range(3)]
        )
        joint[range(3), *np.transpose(ahead)] += chance
        either += chance * np.maximum.accumulate([i == 0 or j == 2 for i, j in ahead])
        second += chance * np.maximum.accumulate([j == 1 for _, j in ahead])
    results = results_at(model, params)
    future = pd.DataFrame({"x": X[n:], "z": Z[n:]})[
        ["x"] * on("exog") + ["z"] * on("persistence")
    ]
    exog = {"exog": future if future.size else None}
    forecast = results.forecast(3, method="exact", **exog)
    assert_allclose(forecast.joint, joint.reshape(3, 9), atol=1e-12)
    assert_allclose(forecast.marginals["y1"], joint.sum(axis=2), atol=1e-12)
    assert_allclose(forecast.marginals["y2"], joint.sum(axis=1), atol=1e-12)
    for event, expected in [({"y1": 0, "y2": 2}, either), ({"y2": 1}, second)]:
        found = results.first_passage(event, 3, **exog)["probability"]
        assert_allclose(found, expected, atol=1e-12)
    simulated = results.forecast(3, repetitions=40_000, rng=0, **exog).joint
    assert (
        np.abs(simulated - forecast.joint) <= 4 * np.sqrt(forecast.joint / 40_000)
    ).all(axis=None)


def test_counts_with_a_gap():
    short = SHORT.fillna(1)
    short.iloc[9, 0] = NAN
    model = BDARModel(short, order=2, margins=("poisson", "binomial"))
    q1, q2 = stats.poisson.pmf(range(22), 0.9), stats.binom.pmf(range(3), 2, 0.4)
    law = functools.cache(
        lambda past: reference.lagged_law(past, q1, q2, PHI[:, :2], 3, 4)
    )
    expected = sum(
        np.prod(
            [
                law((tuple(z[t - 2]), tuple(z[t - 1])))[tuple(z[t])]
                for t in range(2, len(z))
            ]
        )
        for z in reference.completions(short.to_numpy(), (22, 3))
    )
    params = [0.9, 0.4, *PHI[:, :2].ravel(), 3, 4]
    assert_allclose(model.loglike(params), np.log(expected), rtol=1e-10)
    results = results_at(model, params)
    joint = results.forecast(2, method="exact").joint.iloc[-1].unstack()
    last = tuple(short.iloc[-1].astype(int))
    first = law((tuple(short.iloc[-2].astype(int)), last))
    expected = sum(first[pair] * law((last, pair)) for pair in np.ndindex(first.shape))
    assert_allclose(joint.iloc[:8], expected[:8], atol=1e-9)
    assert_allclose(
        results.process.stationary_distribution.sum(axis=1)[:8], q1[:8], atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("reach", [None, REACH])
@pytest.mark.parametrize("order", [2, 3])
def test_the_process_against_its_whole_chain(order, reach):
    q1, q2 = map(reference.local_draws, (P1, P2), reach or (1, 1))
    pasts = list(itertools.product(np.ndindex(3, 3), repeat=order))
    rows = np.array(
        [
            reference.lagged_law(
                z, q1[z[-1][0]], q2[z[-1][1]], PHI[:, :order], 3, 4
            ).ravel()
            for z in pasts
        ]
    )
    matrix, n = np.zeros((len(pasts),) * 2), np.arange(len(pasts))[:, None]
    matrix[n, n * 9 % len(pasts) + np.arange(9)] = rows
    law, values = np.linalg.matrix_power(matrix, 512)[0], np.array(pasts)[:, -1].T
    known, centred = process(order, reach=reach), values - (values @ law)[:, None]
    assert_allclose(known.transition_matrix(), rows, atol=1e-12)
    assert_allclose(known.transition_matrix(2), matrix @ rows, atol=1e-12)
    assert_allclose(known.stationary_distribution, law.reshape(-1, 3, 3).sum(axis=0))
    for lag, found in enumerate(known.acov(5)):
        power = np.linalg.matrix_power(matrix, lag)
        assert_allclose(found, centred @ (centred * law @ power).T)
    for event, how, inside in [
        ({"y1": 0, "y2": 2}, "all", (values[0] == 0) & (values[1] == 2)),
        ({"y2": 1}, "any", values[1] == 1),
    ]:
        waits = np.linalg.solve(np.eye(len(law)) - matrix * ~inside, np.ones(len(law)))
        assert_allclose(known.mean_first_passage(event, how=how), waits)
    inside = values[1] == 1
    spell = law @ inside / ((law * inside) @ matrix @ ~inside)
    assert_allclose(known.expected_durations["y2", 1], spell)
    ahead = known.forecast(pasts[5], 2, method="exact").joint.iloc[-1]
    assert_allclose(ahead, (matrix @ rows)[5])
    assert_allclose(known.mechanism_pmf.sum(axis=1)[1:], PHI[0, :order])
    firsts = known._known.kernel.stationary_paths(
        bdar_sm.kernels.rows.Rows.single(1), 20_000, np.random.default_rng(0)
    )
    shares = np.bincount(firsts[:, 0] @ [3, 1]) / 20_000
    assert_allclose(shares, law.reshape(-1, 9).sum(axis=0), atol=0.012)


@pytest.mark.slow
def test_the_process_under_feedback_agrees_with_a_long_sample(data):
    known = fit(BDARModel(data, order=2, feedback=True)).process
    sample = known.simulate(40_000, rng=0)
    shares = pd.crosstab(sample["y1"], sample["y2"], normalize=True)
    assert_allclose(known.stationary_distribution, shares, atol=0.012)
    lagged = sample["y1"].corr(sample["y2"].shift(2))
    assert_allclose(known.acorr(2)[2, 0, 1], lagged, atol=0.03)
    assert known.expected_durations.between(1, 5).all()


@pytest.mark.parametrize("options", [{}, {"variant": 2, "local": True, "shrinkage": 2}])
def test_order_one_is_the_papers_model(data, options):
    ours, theirs = (fit(model(data, **options)) for model in (BDARModel, BDAR1Model))
    assert ours.params.equals(theirs.params)
    assert ours.bse.equals(theirs.bse)
    assert ours.simulate(rng=0).equals(theirs.simulate(rng=0))
    later = fit(BDARModel(data, hold_back=3, **options))
    assert later.params.equals(fit(BDAR1Model(data[2:], **options)).params)


def test_names(data):
    def names(**options):
        return BDARModel(data, order=2, **options).param_names[4:]

    assert names(variant=1) == ["phi[y1.L1]", "phi[y1.L2]", "phi[y2.L1]", "phi[y2.L2]"]
    assert names(variant=2) == ["phi.L1", "phi.L2", "delta_innovation"]
    assert names(variant=1, equal_phi=True) == ["phi.L1", "phi.L2"]
    assert names(variant=1, exog_persistence=np.arange(500))[2::3] == [
        "share[y1.L1]",
        "share[y2.L1]",
    ]


@pytest.mark.parametrize(
    "options",
    [{}, {"local": True, "shrinkage": 2}, {"exog_persistence": np.sin(range(500))}],
)
def test_variant_one_is_two_single_fits(data, options):
    gaps = punch(data, 0.02, seed=4)
    pair = fit(BDARModel(gaps, order=2, variant=1, **options))
    singles = [fit(DARModel(gaps[name], 2, **options)) for name in gaps]
    assert_allclose(pair.llf, sum(z.llf for z in singles), atol=1e-4)
    for found, expected in [(pair.params, "params"), (pair.bse, "bse")]:
        both = np.concatenate([getattr(z, expected) for z in singles])
        assert_allclose(np.sort(found), np.sort(both), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [None, REACH])
def test_parameters_are_recovered(reach):
    known = process(3, reach=reach)
    model = BDARModel(known.simulate(20_000, rng=1), order=3, local=reach is not None)
    assert_recovers(model.fit(), known.params)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_higher_order_never_ends_below_a_lower(seed):
    sample = application().simulate(104, rng=seed)
    with warnings.catch_warnings(action="ignore"):
        llf = [BDARModel(sample, order=p, hold_back=3).fit().llf for p in (1, 2, 3)]
    assert np.diff(llf).min() > -1e-6


def test_orders_are_selected_and_tested_on_the_same_rows(data):
    comparison = quietly(select_order, data.assign(t=range(500)), 3, time="t")
    assert comparison.best("bic").model.order == 2
    assert {z.nobs for z in comparison.results.values()} == {497}
    test = lr_test(comparison.results[1], comparison.results[2])
    assert (test.df, test.on_boundary) == (2, True)
    test = lr_test(
        *map(comparison.results.get, (1, 2)), method="bootstrap", repetitions=19, rng=0
    )
    assert test.pvalue == 0.05
    assert 0 < np.median(test.simulated) < 3
    with pytest.raises(ValueError, match=r"hold_back=2. For a pair, use BDARModel"):
        lr_test(fit(BDAR1Model(data)), fit(BDARModel(data, order=2)))
    common = fit(BDARModel(data, variant=2, hold_back=3))
    assert lr_test(common, comparison.results[3]).df == 6
    assert len(quietly(compare_models, data, order=2).lr_tests) == 6


def test_two_states_hold_the_weights_that_the_margin_already_gives(data):
    two = data // 2
    results = fit(BDARModel(two, order=2, feedback=True))
    assert results.fixed_params == {"phi[y1.L1]": 0, "phi[y2.L1]": 0}
    assert np.isfinite(results.bse.filter(regex="beta|L2")).all()
    panel = two.assign(
        y1=two["y1"].where(two.index % 10 > 1, 0).groupby(two.index // 10).cummax()
    )
    model = BDARModel(panel, order=2, absorbing={"y1": [1]}, groups=two.index // 10)
    assert list(fit(model).fixed_params) == [
        "phi[y1.L1]",
        "phi[y1.L2]",
        "delta_mechanism",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.03])
def test_the_methods_of_a_panel_fit(data, gaps, tmp_path):
    index = pd.MultiIndex.from_product([range(50), range(10)], names=["unit", "t"])
    panel = punch(data, gaps, seed=0).set_axis(index)
    results = BDARModel(panel, order=2, variant=3).fit(cov_type="cluster")
    for resample in ("model", "units"):
        ratio = results.bootstrap(40, resample=resample, rng=0).bse / results.bse
        assert ratio.between(0.6, 1.6).all()
    results.save(tmp_path / "lean", remove_data=True)
    lean = bdar_sm.load(tmp_path / "lean")
    assert type(lean.model) is BDARModel
    assert_allclose(*(z.forecast(3, method="exact").joint for z in (lean, results)))
    first = BDARModel(panel.query("t < 9"), order=2, variant=3).fit()
    again = first.append(panel.query("t == 9"), refit=True)
    assert_allclose(again.params, results.params, atol=1e-5)
    lower, upper = again.profile("phi[y1.L2]").interval
    held = again.model.fit_constrained({"phi[y1.L2]": upper})
    assert_allclose(2 * (again.llf - held.llf), 3.8415, atol=2e-3)
    assert lower < again.params["phi[y1.L2]"]
    assert again.test_goodness_of_fit(19, rng=0).pvalue > 0.05
    assert again.pit().stack().between(0.7, 1.3).all()
    scores = bdar_sm.backtest([again, BDAR1Model(panel, variant=3)], 6).scores["rps"]
    assert scores.index[:2].tolist() == ["Model 3, order 2", "Model 3"]
    assert scores.iloc[0] < scores.iloc[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 0}, "order must be a whole number of at least 1"),
        ({"order": (1, 1)}, "order must be a whole number"),
        ({"order": 10**9}, "limit for a pair is 12"),
        ({"order": 3, "hold_back": 2}, "hold_back must be .* at least 3"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        BDARModel(data, **options)
