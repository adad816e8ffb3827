"""Local moves and absorbing states of a pair, against brute force."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import COPULAS, assert_derivatives, assert_recovers, fit, punch, quietly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bdar_sm
from bdar_sm import BDAR1Model, BDAR1Process, lr_test

P1, P2 = [0.2, 0.3, 0.1, 0.4], [0.25, 0.4, 0.35]


def process(reach=(0.3, 0.5), **options):
    options = {"delta_innovation": 3, "delta_mechanism": 2, **options}
    return BDAR1Process(
        P1, P2, (0.4, 0.3), reach=reach, states=[range(4), range(3)], **options
    )


@pytest.fixture(scope="module")
def data():
    return process().simulate(400, rng=0)


def ignoring(model, params):
    """Results at values that are no maximum, which is all that they warn of."""
    with pytest.warns(Warning, match="converge|bound|identify"):
        return model.fit(start_params=params, maxiter=0)


def table(reach, phi=(0.4, 0.3), deltas=(3, 2), name="frank", absorbing=((), ())):
    q1, q2 = map(reference.local_draws, (P1, P2), reach, absorbing)
    return reference.local_transitions(
        lambda k, m: q1[k], lambda k, m: q2[m], phi, *deltas, name
    )


def brute(data, table_at):
    return np.log(reference.pair_likelihood(data.to_numpy(float), table_at))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "name"),
    [*((v, "frank") for v in range(1, 5)), *((5, c) for c in COPULAS)],
)
def test_the_likelihood_of_every_variant_and_copula(data, variant, name):
    short = data.iloc[:40].astype(float)
    short.iloc[[5, 6], 0] = short.iloc[[6, 20, 39], 1] = np.nan
    phi = 0.4 if variant == 2 else (0.4, 0.3)
    deltas = [COPULAS[name] if variant in v else None for v in ((2, 3, 5), (4, 5))]
    params = [*P1[:-1], 0.3, *P2[:-1], 1.7, *np.ravel(phi), *filter(None, deltas)]
    model = BDAR1Model(short, variant=variant, copula=name, local=True)
    expected = table((0.3, 1.7), phi, deltas, name)
    assert_allclose(model.loglike(params), brute(short, lambda t: expected), rtol=1e-10)
    assert_derivatives(model, params)


def test_names_and_a_reach_for_each_series_that_asks(data):
    assert BDAR1Model(data, variant=1, local={"y2": True}).param_names == [
        *("p[y1=0]", "p[y1=1]", "p[y1=2]", "p[y2=0]", "p[y2=1]", "reach[y2]"),
        *("phi[y1]", "phi[y2]"),
    ]
    two = data.assign(y1=data["y1"] // 2)
    results = BDAR1Model(two, local=True).fit()
    assert "reach[y1]" not in results.params
    assert "With two states, there is no reach: y1." in results.summary().notes


@pytest.mark.parametrize("margins", ["categorical", "binomial", "poisson"])
def test_a_reach_of_one_is_the_plain_model(data, margins):
    gaps = punch(data, 0.01, seed=1)
    plain = BDAR1Model(gaps, margins=margins).fit()
    local = BDAR1Model(gaps, margins=margins, local=True)
    held = local.fit_constrained({"reach[y1]": 1, "reach[y2]": 1})
    assert_allclose(held.llf, plain.llf, atol=1e-7)
    assert_allclose(held.params[plain.params.index], plain.params, atol=1e-4)
    assert_allclose(held.bse[plain.params.index], plain.bse, rtol=1e-3)
    ours, theirs = (z.forecast(2, method="exact").joint for z in (held, plain))
    assert_allclose(ours[theirs.columns], theirs, atol=1e-5)
    test = lr_test(plain, fit(local))
    assert (test.df, test.on_boundary) == (2, margins == "poisson")


def test_covariates_feedback_and_gaps(data):
    short = data.iloc[:30].astype(float)
    short.iloc[[5, 6], 0] = short.iloc[6, 1] = np.nan
    x, z = np.random.default_rng(0).normal(size=(2, 30))
    model = BDAR1Model(
        short,
        x,
        exog_persistence=z,
        feedback=True,
        local=True,
        margins=("categorical", "binomial"),
    )
    params = [-1, 0, 1, 0.5, 0.2, -0.3, 0.4, 0.1, -0.4, 0.3, 0.2, 0.6]
    params += [-0.5, 0.4, -1, -0.2, 3, 2]

    def table_at(t):
        def q1(k, m):
            index = 0.5 * x[t] + 0.2 * (k - 1.5) - 0.3 * (m - 1)
            p = np.diff([0, *special.expit(np.array([-1, 0, 1]) - index), 1])
            return reference.local_draws(p, 0.4)[k]

        def q2(k, m):
            prob = special.expit(0.1 - 0.4 * x[t] + 0.3 * (k - 1.5) + 0.2 * (m - 1))
            return reference.local_draws(stats.binom.pmf(range(3), 2, prob), 0.6)[m]

        phi = special.expit([-0.5 + 0.4 * z[t], -1 - 0.2 * z[t]])
        return reference.local_transitions(q1, q2, phi, 3, 2)

    assert_allclose(model.loglike(params), brute(short, table_at), rtol=1e-10)
    assert_derivatives(model, params)


def test_a_gap_may_hide_a_binomial_state_that_was_never_seen(data):
    short = data.iloc[:25].clip(upper=2).astype(float)
    short.iloc[7, 0] = np.nan
    model = BDAR1Model(
        short, variant=1, feedback=True, margins="binomial", states=range(4)
    )

    def law(const):
        return lambda k, m: stats.binom.pmf(
            range(4), 3, special.expit(const + 0.3 * (k - 1.5) + 0.2 * (m - 1.5))
        )

    expected = reference.local_transitions(law(0.5), law(-0.2), (0.4, 0.3))
    assert_allclose(
        model.loglike([0.5, 0.3, 0.2, -0.2, 0.3, 0.2, 0.4, 0.3]),
        brute(short, lambda t: expected),
    )


@pytest.mark.slow
def test_counts_with_gaps(data):
    short = data.iloc[:20].astype(float)
    short.iloc[5] = short.iloc[11, 0] = np.nan
    model = BDAR1Model(short, margins=("negative_binomial", "poisson"), local=True)
    params = [1.5, 0.1, 0.6, 1.2, 0.3, 0.4, 0.3, 3, 2]
    q1 = reference.local_draws(stats.nbinom.pmf(range(24), 10, 1 / 1.15), 0.6)
    q2 = reference.local_draws(stats.poisson.pmf(range(20), 1.2), 0.3)
    moves = reference.local_transitions(
        lambda k, m: q1[k], lambda k, m: q2[m], (0.4, 0.3), 3, 2
    )
    assert_allclose(model.loglike(params), brute(short, lambda t: moves), rtol=1e-10)
    assert_derivatives(model, params, rtol=2e-4)
    joint = ignoring(model, params).forecast(2, method="exact").joint.iloc[-1].unstack()
    expected = np.tensordot(moves[tuple(short.iloc[-1].astype(int))], moves, 2)
    assert_allclose(joint.iloc[:9, :9], expected[:9, :9], atol=1e-12)


def test_a_jump_far_too_improbable_for_plain_arithmetic():
    walk = np.abs(np.arange(60) % 22 - 11)
    walk[30:] = np.abs(np.arange(30) % 6 - 3) + 17
    pair = pd.DataFrame({"a": walk, "b": np.arange(60) // 3 % 3})
    model = BDAR1Model(pair, variant=3, local=[True, False], margins="binomial")
    q = reference.local_draws(stats.binom.pmf(range(21), 20, 0.5), 1e-4)
    p = stats.binom.pmf(range(3), 2, 0.4)
    one = 0.2 * (np.diff(walk) == 0) + 0.8 * q[walk[:-1], walk[1:]]
    two = 0.3 * (pair["b"].diff()[1:] == 0) + 0.7 * p[pair["b"][1:]]
    assert one.min() < 1e-60
    params = [0.5, 1e-4, 0.4, 0.2, 0.3, 0]
    assert_allclose(model.loglikeobs(params), np.log(one * two), rtol=1e-8)
    assert model.loglike([0.5, 0, 0.4, 0.2, 0.3, 0]) == -np.inf
    with pytest.raises(ValueError, match="impossible"):
        model.fit_constrained({"reach[a]": 0})


@given(st.floats(0, 5), st.floats(0, 5), st.booleans())
def test_the_process_and_its_forecasts(first, second, absorbs):
    absorbing = ((3,) * absorbs, ())
    known = process((first, second), absorbing={"y1": list(absorbing[0])})
    matrix = table((first, second), absorbing=absorbing).reshape(12, 12)
    assert_allclose(known.transition_matrix(), matrix, atol=1e-12)
    forecast = known.forecast([1, 2], 3, method="exact")
    expected = np.linalg.matrix_power(matrix, 3)[5]
    assert_allclose(forecast.joint.iloc[-1], expected, atol=1e-12)
    assert_allclose(
        forecast.marginals["y1"].iloc[-1],
        expected.reshape(4, 3).sum(axis=1),
        atol=1e-12,
    )


def test_the_stationary_law_is_the_margin_times_its_total_weight():
    skips = np.maximum(np.abs(np.subtract.outer(range(4), range(4))) - 1, 0)
    expected = P1 * (0.3**skips @ P1)
    law = process().stationary_distribution.sum(axis=1)
    assert_allclose(law, expected / expected.sum())
    assert BDAR1Process(P1, P1, (0, 0), reach=20).acorr(1)[1, 0, 0] < -0.5


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["categorical", "poisson"])
@pytest.mark.parametrize("repetitions", [40, 20_000])
def test_simulated_forecasts_agree_with_exact_ones(data, margins, repetitions):
    x = np.sin(np.arange(400))
    results = fit(BDAR1Model(data, x, local=True, margins=margins))
    exog = pd.DataFrame({"x1": [2.0, -1.0]}).set_axis(
        results.model._spec.data.covariate_names, axis=1
    )
    exact = results.forecast(2, method="exact", exog=exog).joint
    runs = [
        results.forecast(2, repetitions=repetitions, exog=exog, rng=seed).joint
        for seed in range(50 if repetitions < 100 else 1)
    ]
    mean = sum(z.reindex(columns=exact.columns, fill_value=0) for z in runs) / len(runs)
    error = np.sqrt((exact + 1e-3) / repetitions / len(runs))
    assert ((mean - exact).abs() < 4 * error).all(axis=None)


def test_parameters_are_recovered():
    results = BDAR1Model(process().simulate(20_000, rng=1), local=True).fit()
    assert_recovers(results, process().params)
    assert results.model._spec.counts.weights.shape[0] <= 12**2


@pytest.mark.slow
def test_neighbours_only_put_the_reach_at_its_bound():
    sample = process((0, 0.5)).simulate(500, rng=2)
    with pytest.warns(bdar_sm.BoundaryWarning, match=r"reach\[y1\]"):
        results = BDAR1Model(sample, local=True).fit()
    assert results.params["reach[y1]"] == 0
    lower, upper = results.profile("reach[y1]").interval
    assert lower == 0 < upper < 0.1
    held = results.model.fit_constrained({"reach[y1]": upper})
    assert_allclose(2 * (results.llf - held.llf), 3.8415, atol=2e-3)


@pytest.mark.parametrize("falls", [False, True])
def test_a_series_that_moves_one_way_comes_as_close_to_the_supremum_as_it_can(falls):
    """Each state must be infinitely less likely than the next, which has no maximum."""
    rise = np.repeat(range(6), [10, 10, 10, 10, 10, 1])
    pair = pd.DataFrame(
        {"a": 5 - rise if falls else rise, "b": np.resize([0, 0, 0, 1, 1], 51)}
    )
    with pytest.warns(Warning, match="do not identify .*phi.a.|At a bound"):
        results = BDAR1Model(pair, variant=1, local=True).fit()
    supremum = reachable = 45 * np.log(0.9) + 5 * np.log(0.1)

    def deviance(z):
        # The last probability is 1 less the others, so a search keeps it above 1e-12.
        p = np.append(special.softmax(np.append(0, z[1:])), 1e-12)
        moves = z[0] * np.eye(6) + (1 - z[0]) * reference.local_draws(p, 0.0)
        return -np.log(moves[pair["a"][:-1], pair["a"][1:]]).sum()

    if falls:
        start, options = [0.9, -5, -10, -15, -20], {"maxfev": 9999, "maxiter": 9999}
        reachable = -optimize.minimize(
            deviance, start, method="Nelder-Mead", tol=1e-10, options=options
        ).fun
    assert results.mle_retvals["converged"]
    own = results.llf - fit(bdar_sm.DARModel(pair["b"])).llf
    assert reachable - 1e-6 < own < supremum + 1e-9
    assert_allclose(results.model.loglike(results.params), results.llf, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_a_panel_with_many_hidden_states(cov_type):
    known = BDAR1Process(
        [0.2] * 5, [0.2] * 5, (0.4, 0.3), delta_innovation=3, reach=0.4
    )
    sample = punch(known.simulate(600, rng=0), 0.15, seed=0)
    model = BDAR1Model(sample, variant=3, local=True, groups=np.arange(600) // 15)
    assert type(model._spec.counts.chain).__name__ == "Lattices"
    assert_derivatives(model, known.params)
    results = model.fit(cov_type=cov_type)
    assert_recovers(results, known.params)
    ratio = results.bootstrap(30, rng=0).bse / results.bse
    assert ratio.between(0.55, 1.7).all()


def absorbed(rng, units=150):
    known = process(absorbing={"y1": [3]})
    paths = known.forecast([0, 1], 8, repetitions=units, rng=rng).paths
    index = pd.MultiIndex.from_product([range(units), range(2001, 2009)])
    return known, pd.DataFrame(paths.reshape(-1, 2), index, ["y1", "y2"])


@pytest.mark.slow
@pytest.mark.parametrize("local", [False, True])
def test_the_likelihood_with_an_absorbing_state(local):
    short = pd.DataFrame(
        {
            "y1": [0, 1, np.nan, 2, 2, 1, 0, np.nan, np.nan, 3, 3, np.nan, 3, 3],
            "y2": [0, 1, 1, 2, 0, 0, 1, 1, np.nan, 0, 2, 2, 1, 1],
        }
    )
    reach = [0.3, 0.5] if local else [1, 1]
    params = [*P1[:-1], *reach[:local], *P2[:-1], *reach[1 : 2 * local], 0.4, 0.3, 3, 2]
    model = BDAR1Model(short, local=local, absorbing=[3])
    expected = table(reach, absorbing=((3,), ()))
    assert_allclose(model.loglike(params), brute(short, lambda t: expected), rtol=1e-10)
    assert_derivatives(model, params)


def test_an_absorbing_state_is_recovered_and_never_left():
    known, panel = absorbed(0, 1500)
    results = BDAR1Model(panel, local=True, absorbing={"y1": [3]}).fit()
    assert_recovers(results, known.params)
    ahead = results.process.forecast([3, 0], 5, method="exact").marginals["y1"]
    assert ahead.to_numpy().tolist() == [[0, 0, 0, 1]] * 5
    again = results.simulate(rng=0)["y1"]
    assert (again[again.groupby(level=0).shift() == 3] == 3).all()
    for ask in (
        lambda p: p.stationary_distribution,
        lambda p: p.acov(),
        lambda p: p.simulate(9),
    ):
        with pytest.raises(ValueError, match="absorbing states"):
            ask(results.process)


@pytest.mark.parametrize("stop", [False, True])
def test_a_note_names_absorbing(stop):
    _, panel = absorbed(1)
    panel = panel[(panel["y1"].groupby(level=0).shift() != 3) | (not stop)]
    before, after = (
        fit(BDAR1Model(panel, absorbing=states)).summary().extra_txt
        for states in (None, [3])
    )
    assert "y1 never leaves 3" in before
    assert "absorbing=[3]" in before
    assert "never leaves" not in after


def test_a_note_names_local_moves_only_where_they_are_needed(data, tmp_path):
    plain = BDAR1Model(data).fit()
    assert "Try local=True" in plain.summary().extra_txt
    plain.save(tmp_path / "lean", remove_data=True)
    assert bdar_sm.load(tmp_path / "lean").summary().notes == plain.summary().notes
    assert "far jumps" not in BDAR1Model(data, local=True).fit().summary().extra_txt
    for seed in range(20):
        sample = process(None).simulate(300, rng=seed)
        assert "far jumps" not in fit(BDAR1Model(sample)).summary().extra_txt


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"local": ["y1"]}, "local={'y1': True}"),
        ({"local": "yes"}, "local must be True or False"),
        ({"local": [True] * 3}, "one for each of the 2 series"),
        ({"local": {"z": True}}, "local names 'z'"),
        ({"absorbing": [7]}, "absorbing has 7, which is no state"),
        ({"absorbing": {"y2": [3]}}, "absorbing has 3, which is no state"),
        ({"absorbing": True}, "absorbing lists states"),
        ({"absorbing": [3]}, "'y1' leaves the absorbing state 3"),
        ({"shrinkage": -1}, "pseudo-observations"),
        ({"shrinkage": True}, "pseudo-observations"),
        ({"shrinkage": np.nan}, "pseudo-observations"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        BDAR1Model(data, **options)


def test_limits_and_pairs_that_are_not_nested(data):
    with pytest.raises(ValueError, match="limit with local=True is 2,000"):
        BDAR1Model(data * 1000, margins="poisson", local=True)
    gaps = (data * 30).astype(float)
    gaps.iloc[10:14] = np.nan
    with pytest.raises(ValueError, match="every way to fill in the gaps"):
        BDAR1Model(gaps, margins="poisson", local=True).fit()
    _, panel = absorbed(2)
    small = fit(BDAR1Model(panel, variant=1, absorbing=[3]))
    with pytest.raises(ValueError, match="different absorbing states"):
        lr_test(small, fit(BDAR1Model(panel)))
    with pytest.raises(ValueError, match="only the restricted one has local moves"):
        lr_test(fit(BDAR1Model(data, variant=1, local=[1, 0])), fit(BDAR1Model(data)))
    with pytest.raises(ValueError, match="leaves the absorbing state"):
        small.apply(data)


def test_one_far_jump_among_hundreds_of_steps_on_a_long_scale():
    walk = np.abs(np.arange(400) % 16 - 8)
    walk[200:] += 14
    pair = pd.DataFrame({"a": walk, "b": np.arange(400) // 3 % 3})
    options = {"variant": 1, "local": [True, False]}
    assert "never between 8 and 14" in str(fit(BDAR1Model(pair, **options)).summary())
    results = fit(BDAR1Model(pair, states={"a": range(23)}, **options))
    assert "never between" not in results.summary().extra_txt
    p = results.params.filter(like="p[a").to_numpy()
    seen, table = np.unique(walk), np.zeros(23)
    table[seen] = np.append(p, 1 - p.sum())
    q = reference.local_draws(table, results.params["reach[a]"])
    alone = np.log(q[walk[:-1], walk[1:]]).sum()
    assert results.mle_retvals["converged"]
    assert results.params["phi[a]"] == 0
    assert_allclose(results.llf - fit(bdar_sm.DARModel(pair["b"])).llf, alone)


def test_perfect_dependence_is_found_though_some_moves_cross():
    known = BDAR1Process(
        [0.1, 0.2, 0.3, 0.25, 0.15],
        [0.25, 0.25, 0.2, 0.15, 0.15],
        (0.6, 0.5),
        delta_innovation=5,
        delta_mechanism=4,
        reach=(0.15, 0.3),
    )
    rng = np.random.default_rng(7)
    model = BDAR1Model([known.simulate(104, rng) for _ in range(35)][-1], local=True)
    inner = quietly(model.fit_constrained, {"delta_innovation": 6.8})
    assert fit(model).llf > inner.llf + 0.3


@pytest.mark.parametrize("after", ["stop", "missing"])
def test_rows_that_stop_on_arrival_are_scored_and_simulated_as_if_they_went_on(after):
    whole = absorbed(3)[1]["y1"]
    repeats = whole.groupby(level=0).shift() == 3
    short = whole[~repeats] if after == "stop" else whole.mask(repeats)
    ours, theirs = (
        bdar_sm.DARModel(z, local=True, absorbing=[3]).fit() for z in (short, whole)
    )
    assert_allclose(ours.dependence(3, rng=0), theirs.dependence(3, rng=0), atol=1e-3)
    assert_allclose(*(z.run_lengths(rng=0) for z in (ours, theirs)), atol=1)
    assert_allclose(*(z.bootstrap(9, rng=0).bse for z in (ours, theirs)), rtol=0.01)
    assert ours.simulate(rng=0).index.equals(short.index)
    found, expected = (
        bdar_sm.backtest(z, 2005, steps=3, refit_every=None).details.loc["model"]
        for z in (ours, theirs)
    )
    alive = (whole[expected.index.droplevel([2, 3])] != 3).to_numpy()
    assert_allclose(found.loc[expected.index[alive]], expected[alive], atol=1e-4)
