"""MDAR's estimates and their errors, against pairs, single series and differences."""

import itertools

import many
import numpy as np
import pandas as pd
import pytest
from helpers import assert_recovers, punch, words
from hypothesis import given, settings
from hypothesis import strategies as st
from many import calmly
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.stats.correlation_tools import corr_nearest
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, DARModel, MDARModel, compare_models, lr_test
from bdar_sm.distributions.copulas.correlation import nearest_correlation
from bdar_sm.estimation.resampling.monte_carlo import refit

DATA = many.sample(400)
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=400)})
ABSORBED = DATA.assign(c=DATA["c"].where(DATA.index < 360, 4))
COUNTS = DATA.assign(
    a=DATA["a"] * 3 + DATA["b"], c=DATA["c"].mask(DATA.index == 99, 45)
)
CASES = {
    "plain": (DATA, {}),
    "covariates": (DATA, {"exog": X, "exog_persistence": X.rename(columns={"x": "z"})}),
    "local": (DATA, {"local": True}),
    "shrinkage": (DATA, {"shrinkage": 2, "local": True, "states": range(4)}),
    "absorbing": (ABSORBED, {"absorbing": {"c": [4]}}),
    "panel": (DATA, {"groups": DATA.index // 8}),
    "counts": (COUNTS, {"margins": "poisson"}),
    "binomial": (DATA, {"margins": "binomial", "exog": X}),
}


def only(options, names):
    """Return the options of a model of some of the series."""
    absorbing = {k: v for k, v in options.get("absorbing", {}).items() if k in names}
    return options | {"absorbing": absorbing}


def held_pair(results, data, options, a, b):
    """Fit the Gaussian pair, with each series' parameters as the results have them."""
    model = BDAR1Model(data[[a, b]], copula="gaussian", **only(options, [a, b]))
    return calmly(model.fit_constrained, results.params[model.param_names[:-2]])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_stages_are_the_series_alone_and_the_pairs_with_those_held(case):
    data, options = CASES[case]
    results = calmly(MDARModel(data, structure="unstructured", **options).fit)
    for name in data:
        alone = calmly(DARModel(data[name], **only(options, [name])).fit).params
        alone = alone.rename({"phi.L1": f"phi[{name}]"})
        assert_allclose(results.params[alone.index], alone, atol=1e-6)
    total = 0
    for a, b in itertools.combinations(data, 2):
        pair = held_pair(results, data, options, a, b)
        names = [f"rho_{z}[{a}:{b}]" for z in ("innovation", "mechanism")]
        assert_allclose(results.params[names], pair.params.iloc[-2:], atol=2e-4)
        total += pair.llf
    assert_allclose(results._fit.llf, total, atol=1e-4)


def pair_models(data, **options):
    return {
        pair: BDAR1Model(data[list(pair)], copula="gaussian", **options)
        for pair in itertools.combinations(data, 2)
    }


def pair_rows(models, params):
    """Sum the pairs' log-likelihoods in each row, under any structure."""

    def rho(subject, a, b):
        if f"rho_{subject}" in params:
            return params[f"rho_{subject}"]
        if f"rho_{subject}[{a}:{b}]" in params:
            return params[f"rho_{subject}[{a}:{b}]"]
        return params.get(f"loading_{subject}[{a}]", 0) * params.get(
            f"loading_{subject}[{b}]", 0
        )

    return sum(
        model.loglikeobs(
            [
                *params[model.param_names[:-2]],
                rho("innovation", *pair),
                rho("mechanism", *pair),
            ]
        )
        for pair, model in models.items()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "variant", "options"),
    [
        ("factor", 5, {}),
        ("equicorrelated", 5, {"exog": X}),
        ("unstructured", 3, {"local": True}),
        ("factor", 4, {"exog_persistence": X}),
    ],
)
def test_the_sandwich_is_that_of_the_stacked_scores(structure, variant, options):
    model = MDARModel(DATA, structure=structure, variant=variant, **options)
    results, pairs = model.fit(), pair_models(DATA, **options)
    names = results.params.index
    ties = names.str.contains("rho|loading")
    singles = {name: DARModel(DATA[name], **options) for name in DATA}

    def scores(values):
        params, table = pd.Series(values, names), pd.DataFrame(0.0, range(399), names)
        for name, single in singles.items():
            own = [f"phi[{name}]" if n == "phi.L1" else n for n in single.param_names]
            table[own] = single.score_obs(params[own].to_numpy())
        table.loc[:, ties] = approx_fprime(
            values[ties],
            lambda rho: pair_rows(
                pairs, params.mask(ties, pd.Series(rho, names[ties]))
            ),
            epsilon=2e-4,
            centered=True,
        ).reshape(399, -1)
        return table.to_numpy()

    rows = scores(results.params.to_numpy())
    assert np.abs(rows.sum(axis=0)).max() < 2e-3
    slopes = approx_fprime(
        results.params.to_numpy(), lambda z: scores(z).sum(axis=0), epsilon=1e-5
    )
    shifts = pd.DataFrame(rows @ np.linalg.inv(slopes).T)
    lagged = shifts.to_numpy()[1:].T @ shifts.to_numpy()[:-1]
    clusters = np.arange(399) // 7
    totals = shifts.groupby(clusters).sum()
    for kind, expected in [
        ({}, shifts.T @ shifts),
        (
            {"cov_type": "HAC", "cov_kwds": {"maxlags": 1}},
            shifts.T @ shifts + (lagged + lagged.T) / 2,
        ),
        (
            {
                "cov_type": "cluster",
                "cov_kwds": {"groups": clusters, "use_correction": False},
            },
            totals.T @ totals,
        ),
    ]:
        found, scale = model.fit(**kind).cov_params(), np.sqrt(np.diag(expected))
        assert_allclose(
            (found.to_numpy() - expected) / np.outer(scale, scale), 0, atol=3e-3
        )
    assert results.cov_type == "HC0"
    assert_allclose(results.normalized_cov_params, results.cov_params())


@pytest.mark.parametrize("structure", ["factor", "equicorrelated"])
def test_no_other_optimiser_finds_a_higher_sum_over_the_pairs(structure):
    results, pairs = MDARModel(DATA, structure=structure).fit(), pair_models(DATA)
    params = results.params
    ties = params.index[params.index.str.contains("rho|loading")]
    found = optimize.minimize(
        lambda rho: (
            -pair_rows(
                pairs, pd.Series({**params, **dict(zip(ties, rho, strict=True))})
            ).sum()
        ),
        np.full(len(ties), 0.3),
        bounds=[(-0.45, 0.99)] * len(ties),
    )
    assert_allclose(found.x, params[ties], atol=2e-3)
    assert_allclose(results._fit.llf, -found.fun, atol=1e-4)


def test_parameters_are_recovered():
    data = many.sample(20_000, 5)
    results = MDARModel(data).fit()
    assert_recovers(results, many.truth(5))
    assert_allclose(
        results.corr_innovation, many.factor_matrix(many.INNOVATION), atol=0.04
    )
    assert list(results.corr_mechanism.columns) == list(data)
    free = MDARModel(data, structure="unstructured").fit()
    assert_allclose(free.corr_mechanism, many.factor_matrix(many.MECHANISM), atol=0.07)


def test_two_series_have_one_correlation_under_every_structure():
    fits = [
        MDARModel(DATA[["a", "c"]], structure=z).fit()
        for z in ("factor", "equicorrelated", "unstructured")
    ]
    assert fits[0].params.index[-1] == "rho_mechanism"
    for other in fits[1:]:
        assert_allclose(other.params, fits[0].params)
        assert_allclose(other.bse, fits[0].bse)


@pytest.mark.parametrize("structure", ["factor", "equicorrelated", "unstructured"])
def test_the_order_of_the_columns_does_not_matter(structure):
    data = punch(many.sample(300, 4), 0.05, seed=0)
    one, two = (
        calmly(MDARModel(z, structure=structure).fit)
        for z in (data, data[list("cadb")])
    )
    for name in ("corr_innovation", "corr_mechanism"):
        assert_allclose(
            getattr(two, name).loc[list(data), list(data)],
            getattr(one, name),
            atol=1e-4,
        )
    assert_allclose(np.sort(one.bse), np.sort(two.bse), rtol=2e-3)


def test_series_that_start_late_end_early_and_have_gaps():
    data = punch(DATA, 0.05, seed=1)
    data.loc[:99, "a"], data.loc[300:, "b"] = np.nan, np.nan
    results = MDARModel(data, structure="unstructured").fit()
    for name in data:
        alone = DARModel(data[name]).fit(cov_type="HC0")
        own = alone.params.rename({"phi.L1": f"phi[{name}]"}).index
        assert_allclose(results.params[own], alone.params, atol=1e-6)
        assert_allclose(results.bse[own], alone.bse, rtol=1e-5)
    # The pair's complete transitions, each as a unit of two rows.
    both = data[["a", "b"]]
    rows = np.flatnonzero((both.notna() & both.shift().notna()).all(axis=1))
    moves = both.iloc[np.ravel([rows - 1, rows], order="F")].reset_index(drop=True)
    pair = held_pair(results, moves, {"groups": moves.index // 2}, "a", "b")
    assert_allclose(
        results.params.filter(like="[a:b]"), pair.params.iloc[-2:], atol=1e-4
    )
    assert "from its own first value on" in words(results)
    first = data["a"].first_valid_index()
    assert results.predict()["a"].first_valid_index() == first + 1
    assert results.quantile_residuals(0)["a"].first_valid_index() > first
    new = results.simulate(rng=0)
    assert new.isna().equals(data.isna())
    assert all(
        results.simulate(rng=i).loc[first, "a"] == data.loc[first, "a"]
        for i in range(8)
    )


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["factor", "equicorrelated", "unstructured"])
@pytest.mark.parametrize("case", ["plain", "covariates", "local", "counts"])
def test_a_constant_series_is_named_and_changes_nothing(structure, case):
    data, options = CASES[case]
    without, results = (
        calmly(MDARModel(z, structure=structure, **options).fit)
        for z in (data, data.assign(still=2)[["a", "still", "b", "c"]])
    )
    assert_allclose(results.params[without.params.index], without.params, atol=1e-5)
    assert_allclose(results.bse[without.params.index], without.bse, rtol=1e-3)
    assert "Never moves: still." in words(results)
    exog = X[:2].assign(z=0.0) if "exog" in options else None
    for method in ("exact", "simulation"):
        forecast = results.forecast(2, method=method, exog=exog, repetitions=50)
        assert_allclose(forecast.marginals["still"][2], 1)


def test_a_pair_that_never_moves_together_is_named_and_spoils_nothing():
    data = many.sample(800, 4)
    apart = data["b"].where(data["a"].diff() == 0).bfill().ffill()
    data["b"] = apart.where(data["a"].diff() == 0).ffill().bfill().astype(int)
    assert not ((data["a"].diff() != 0) & (data["b"].diff() != 0))[1:].any()
    results = calmly(MDARModel(data, structure="unstructured").fit)
    assert "never move in the same period: a:b." in words(results)
    assert "nearest valid" in words(results)
    for a, b in ["ac", "ad", "cd"]:
        assert_allclose(
            results.corr_mechanism.loc[a, b],
            results.params[f"rho_mechanism[{a}:{b}]"],
            atol=0.02,
        )


def test_an_invalid_estimate_gives_the_nearest_valid_matrix_and_says_so():
    values = {"a:b": 0.9, "a:c": 0.9, "b:c": -0.6}
    model = MDARModel(DATA, structure="unstructured", variant=3)
    with pytest.warns(SpecificationWarning, match="nearest valid"):
        results = model.fit_constrained(
            {f"rho_innovation[{k}]": v for k, v in values.items()}
        )
    raw = np.array([[1, 0.9, 0.9], [0.9, 1, -0.6], [0.9, -0.6, 1]])
    assert_allclose(
        results.corr_innovation, calmly(corr_nearest, raw, n_fact=300), atol=1e-6
    )
    assert results.params["rho_innovation[b:c]"] == -0.6


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_matrix_is_valid_whatever_the_target(seed):
    rng = np.random.default_rng(seed)
    target, weights = (
        np.triu(rng.choice(z, (20, 20)), 1) for z in ([-1, 0, 1], [1e-3, 1])
    )
    found = nearest_correlation(target + target.T + np.eye(20), weights + weights.T)
    assert np.linalg.eigvalsh(found)[0] > -1e-12
    assert (found == found.T).all()
    assert (np.diag(found) == 1).all()


def test_equal_correlations_stop_at_the_lowest_valid_value():
    turns = np.random.default_rng(0).integers(3, size=300)
    data = pd.DataFrame(np.eye(3, dtype=int)[turns])
    results = calmly(MDARModel(data, structure="equicorrelated", variant=3).fit)
    assert results.params["rho_innovation"] == -0.5
    assert "rho_innovation" in results.at_bound
    with pytest.raises(ValueError, match=r"from -0.333333 to 1\.$"):
        MDARModel(many.sample(99, 4), structure="equicorrelated").fit_constrained(
            {"rho_innovation": -0.8}
        )


@pytest.mark.parametrize("structure", ["factor", "equicorrelated"])
def test_constant_series_leave_two_others_their_one_correlation(structure):
    data = DATA[["a", "b"]].assign(b=1 - DATA["b"])
    pair, results = (
        MDARModel(z, structure=structure, shrinkage=1).fit()
        for z in (data, data.assign(j=1, k=1))
    )
    assert pair.params["rho_innovation"] < -0.5
    assert_allclose(results.params[pair.params.index], pair.params)
    lone = MDARModel(data.assign(b=0), structure=structure).fit()
    assert (lone.corr_mechanism == np.eye(2)).all(axis=None)
    assert lone.bootstrap(3, rng=0).n_failed == 0


@pytest.mark.parametrize("structure", ["factor", "equicorrelated", "unstructured"])
@pytest.mark.parametrize("shrinkage", [0, 2])
def test_series_that_never_overlap_are_not_correlated(structure, shrinkage):
    data = DATA.where(np.arange(400)[:, None] // 134 == np.arange(3))
    results = calmly(MDARModel(data, structure=structure, shrinkage=shrinkage).fit)
    assert_allclose(results.corr_innovation, np.eye(3), atol=1e-6)
    assert_allclose(
        results.forecast(method="exact").select(["a", "b"]).joint.sum(axis=1), 1
    )
    assert results.forecast(repetitions=10, rng=0).paths.shape == (10, 1, 3)


def test_the_heat_maps_leave_out_what_the_data_say_nothing_about():
    data = DATA.assign(
        k=1, d=DATA["b"].where(DATA.index < 200), a=DATA["a"].where(DATA.index > 200)
    )
    figure = calmly(MDARModel(data, structure="unstructured").fit).plot_correlations()
    grey = figure.axes[0].images[0].get_array().mask
    assert np.argwhere(np.triu(grey)).tolist() == [
        [0, 3],
        [0, 4],
        [1, 3],
        [2, 3],
        [3, 4],
    ]
    assert "nearest valid" in figure.axes[0].get_title()
    pyplot.close(figure)


def test_a_copy_of_a_series_is_perfectly_correlated_with_it():
    results = calmly(MDARModel(DATA.assign(d=DATA["a"]), structure="unstructured").fit)
    assert results.params.filter(like="[a:d]").tolist() == [1, 1]
    paths = results.forecast(5, repetitions=200, rng=0).paths
    assert (paths[..., 0] == paths[..., 3]).all()


def test_one_move_does_not_make_the_sandwich_claim_certainty():
    data = DATA.assign(d=(DATA.index >= 150) * 1 + (DATA.index >= 250) * 1)
    results = calmly(MDARModel(data, structure="equicorrelated").fit)
    alone = calmly(DARModel(data["d"]).fit)
    assert results.bse["p[d=1]"] > 0.7 * alone.bse["p[d=1]"]
    assert "d moves 2 times" in words(results)
    with pytest.warns(SpecificationWarning, match="Few moves"):
        results.t_test("rho_mechanism = 0")


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda r, name=name: getattr(r, name)
            for name in ("aic", "bic", "hqic", "llf")
        ),
        lambda r: lr_test(MDARModel(DATA, variant=1).fit(), r),
        lambda r: r.compare_lr_test(MDARModel(DATA, variant=1).fit()),
        lambda r: compare_models(r.model),
        lambda r: r.model.loglike(r.params),
        lambda r: r.model.loglikeobs(r.params),
        lambda r: r.model.hessian(r.params),
    ],
)
def test_what_needs_a_likelihood_says_what_to_use(call):
    with pytest.raises(ValueError, match=r"full likelihood.*Wald.*bootstrap.*backtest"):
        call(MDARModel(DATA).fit())


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.conf_int(method="profile"),
        lambda r: r.profile("phi[a]"),
        lambda r: r.test_goodness_of_fit(),
        lambda r: r.bsejac,
        lambda r: r.model.fit(cov_type="nonrobust"),
        lambda r: r.model.fit(method="bfgs"),
    ],
)
def test_other_uses_of_a_likelihood_are_refused(call):
    with pytest.raises(ValueError, match="full likelihood"):
        call(MDARModel(DATA).fit())


def test_the_bootstrap_test_of_independence():
    tied, alone = (
        MDARModel(DATA, variant=v, structure="equicorrelated") for v in (5, 1)
    )
    test = lr_test(alone.fit(), tied.fit(), method="bootstrap", repetitions=39, rng=0)
    assert test.pvalue == 1 / 40
    assert np.nanmax(test.simulated) < 20 < test.statistic
    with pytest.raises(ValueError, match="not nested"):
        lr_test(MDARModel(DATA).fit(), tied.fit(), method="bootstrap")
    with pytest.raises(ValueError, match="only against another"):
        lr_test(
            BDAR1Model(DATA[["a", "b"]], variant=1).fit(),
            MDARModel(DATA[["a", "b"]]).fit(),
            method="bootstrap",
        )


@pytest.mark.parametrize("resample", ["model", "units"])
def test_the_bootstrap_agrees_with_the_sandwich(resample):
    # The loadings sum to about 0, so the factor's sign would flip between samples.
    data = many.sample(2000, 4).assign(c=lambda d: -d["c"])
    results = MDARModel(data, variant=3, groups=data.index // 20).fit()
    drawn = results.bootstrap(100, resample=resample, rng=0)
    assert drawn.n_failed == 0
    assert_allclose(drawn.bse, results.bse, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("structure", ["factor", "unstructured"])
def test_a_batch_of_samples_is_fitted_as_each_would_be_alone(case, structure):
    data, options = CASES[case]
    model = MDARModel(punch(data, 0.03, seed=0), structure=structure, **options)
    fit = calmly(model.fit)._fit
    sampler = fit.sampler()
    codes = sampler.draw(2, np.random.default_rng(0))
    codes[1] = fit.spec.continued.codes
    batch = refit(fit.candidate, codes, sampler.rows)
    assert_allclose(batch.llf[1], fit.llf, atol=1e-4)
    assert_allclose(
        batch.llf[0], refit(fit.candidate, codes[:1], sampler.rows).llf, atol=1e-4
    )


def test_a_resample_that_lacks_a_series_counts_as_failed():
    data = DATA.assign(c=DATA["c"].where(DATA.index < 100))
    results = calmly(MDARModel(data, variant=3, groups=data.index // 100).fit)
    drawn = calmly(results.bootstrap, 40, resample="units", rng=0)
    # The one unit that has the series is left out with the chance 0.75 ** 4.
    assert 5 < drawn.n_failed < 21
    assert drawn.params.isna().all(axis=1).sum() == drawn.n_failed


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["factor", "equicorrelated", "unstructured"]),
    st.sampled_from([0, 0.15]),
)
def test_short_persistent_samples_give_valid_matrices_and_forecasts(
    seed, structure, gaps
):
    rng = np.random.default_rng(seed)
    stays = rng.random((60, 3)) < [0.4, 0.8, 0.97]
    data = pd.DataFrame(rng.integers(3, size=(60, 3))).mask(stays).ffill().fillna(0)
    results = calmly(MDARModel(punch(data, gaps, seed), structure=structure).fit)
    for matrix in (results.corr_innovation, results.corr_mechanism):
        assert np.linalg.eigvalsh(matrix)[0] > -1e-10
    assert (results.bse.dropna() > 0).all()
    joint = results.forecast(2, method="exact").select(["y3", "y1"]).joint
    assert_allclose(joint.sum(axis=1), 1)


def test_fixed_values_and_results_at_given_values():
    model = MDARModel(DATA)
    results = model.fit_constrained({"loading_innovation[a]": -0.8, "phi[b]": 0.2})
    assert (results.params.filter(like="loading_innovation") < 0).all()
    assert results.bse[list(results.fixed_params)].isna().all()
    known = calmly(model.fit, many.truth(), maxiter=0)
    assert_allclose(known.params, many.truth())
    assert_allclose(model.fit(many.truth()).params, model.fit().params, atol=1e-4)


@pytest.mark.parametrize(
    ("endog", "options", "message"),
    [
        (DATA[["a"]], {}, "DARModel"),
        (DATA, {"variant": 2}, "no variant 2"),
        (DATA, {"structure": "toeplitz"}, "'factor'"),
        (DATA, {"feedback": True}, "feedback=True"),
        (DATA, {"order": 2}, "one lag"),
        (DATA, {"copula": "frank"}, "Gaussian"),
        (DATA, {"margins": ["poisson"] * 2}, "each of the 3 series"),
        (DATA.assign(year=DATA.index + 1600), {}, "time='year'"),
        (DATA.assign(d=np.nan), {}, "'d'"),
        (DATA.assign(d=pd.Series([0, 1, 2], [397, 398, 399])), {}, "too few rows: 'd'"),
        (DATA * 0, {}, "ever changes"),
        (np.zeros((30, 201)), {}, "limit is 200"),
        (np.zeros((30, 51)), {"structure": "unstructured"}, "is 50"),
    ],
)
def test_refusals(endog, options, message):
    with pytest.raises(ValueError, match=message):
        MDARModel(endog, **options)


def test_the_pair_points_here():
    with pytest.raises(ValueError, match="MDARModel"):
        BDAR1Model(DATA)


def test_other_forms_of_the_data_give_the_same_numbers():
    expected = MDARModel(DATA, X).fit().params
    table = DATA.assign(x=X["x"], t=DATA.index).sample(frac=1, random_state=0)
    for model in [
        MDARModel([DATA[name] for name in DATA], X),
        MDARModel(DATA.to_numpy(), X.to_numpy()),
        MDARModel(DATA.to_dict("list"), X),
        MDARModel.from_formula("a + b + c ~ x", table, time="t"),
    ]:
        assert_allclose(model.fit().params, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["factor", "equicorrelated", "unstructured"])
def test_the_ratings_fit_in_one_call_and_their_summary_is_short(real_data, structure):
    data = real_data("credit_ratings_eu", index_col=0)
    results = calmly(MDARModel(data, structure=structure).fit)
    assert results.mle_retvals["converged"]
    for matrix in (results.corr_innovation, results.corr_mechanism):
        assert np.linalg.eigvalsh(matrix)[0] > -1e-10
    lines = str(results.summary()).splitlines()
    assert len(lines) < 90
    assert max(map(len, lines)) <= 80
    assert "Never moves: DE, LU." in words(results)
    assert len(results.summary(full=True).tables[1]) > len(results.params)


def test_an_estimate_beside_its_limit_gets_no_tiny_error(real_data):
    long = real_data("recessions_oecd")
    results = calmly(
        MDARModel(long.pivot(index="month", columns="country", values="recession")).fit
    )
    assert results.bse.filter(like="loading").min() > 0.05
    assert "far too small: loading_innovation[" in words(results)
