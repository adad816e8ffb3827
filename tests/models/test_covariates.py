"""Covariates, formulas and feedback."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_derivatives, assert_recovers, design, fit, quietly
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from bdar_sm import BDAR1Model, backtest, lr_test

MEMORYLESS = {"phi[a]": 0, "phi[b]": 0}


def sample(nobs, feedback=0.0, seed=0):
    """Simulate by the definition: logistic latent draws with a Gaussian copula."""
    rng = np.random.default_rng(seed)
    x, crisis = rng.normal(size=nobs), (np.arange(nobs) // 25) % 2
    noise = special.logit(
        special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], nobs))
    )
    keep = rng.random((nobs, 2)) < special.expit(-0.5 + np.outer(crisis, [1.0, 0.0]))
    z = np.ones((nobs, 2), dtype=int)
    for t in range(1, nobs):
        latent = (
            noise[t] + x[t] * np.array([0.8, -0.4]) + [feedback * (z[t - 1, 1] - 1), 0]
        )
        z[t] = np.where(keep[t], z[t - 1], np.searchsorted([-1.0, 0.5], latent))
    columns = {
        "a": z[:, 0],
        "b": z[:, 1],
        "x": x,
        "crisis": crisis,
        "season": np.resize(list("wxyz"), nobs),
    }
    return pd.DataFrame(columns, pd.period_range("1900-01", periods=nobs, freq="M"))


DATA = sample(300)
FUTURE = pd.DataFrame({"x": [2.0, -1.0], "crisis": [1, 0], "season": ["w", "x"]})


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [0.0, 0.7])
def test_parameters_are_recovered(feedback):
    model = BDAR1Model.from_formula(
        "a + b ~ x",
        sample(5000, feedback),
        "~ crisis",
        variant=3,
        copula="gaussian",
        feedback=bool(feedback),
    )
    margins = [
        -1,
        0.5,
        0.8,
        *[0, feedback] * bool(feedback),
        -1,
        0.5,
        -0.4,
        *[0, 0] * bool(feedback),
    ]
    assert_recovers(model.fit(), [*margins, -0.5, 1, -0.5, 0, 0.5])


@pytest.mark.parametrize(
    "options",
    [{"variant": 2}, {"equal_phi": True}, {"feedback": True, "margins": "binomial"}],
)
def test_derivatives(options):
    model = BDAR1Model.from_formula("a + b ~ x", DATA.iloc[:80], "~ crisis", **options)
    assert_derivatives(model, model.start_params + 0.1)


@pytest.fixture(scope="module")
def ordered():
    exog = DATA[["x", "crisis"]]
    peers = [
        OrderedModel(DATA[n].iloc[1:], exog.iloc[1:], distr="logit").fit(
            method="newton", disp=0
        )
        for n in "ab"
    ]
    return BDAR1Model(DATA[["a", "b"]], exog, variant=1).fit_constrained(
        MEMORYLESS
    ), peers


def test_without_memory_it_is_ordered_model(ordered):
    results, peers = ordered
    assert_allclose(results.llf, sum(peer.llf for peer in peers), rtol=1e-9)
    for name, peer in zip("ab", peers, strict=True):
        own = [f"beta[{name}:x]", f"beta[{name}:crisis]", f"threshold[{name}=0]"]
        assert_allclose(results.params[own], peer.params.iloc[:3], atol=1e-5)
        assert_allclose(results.bse[own], peer.bse.iloc[:3], rtol=1e-4)
        assert_allclose(
            results.params[f"threshold[{name}=1]"],
            peer.model.transform_threshold_params(peer.params)[2],
            atol=1e-5,
        )
        assert_allclose(results.predict()[name], peer.predict(), atol=1e-5)


def test_marginal_effects_match_those_of_a_logit():
    import statsmodels.api as sm

    binary, exog = (DATA[["a", "b"]] > 1).astype(int), DATA[["x", "crisis"]]
    results = BDAR1Model(binary, exog, variant=1).fit_constrained(MEMORYLESS)
    logit = sm.Logit(binary["a"].iloc[1:], sm.add_constant(exog).iloc[1:]).fit(disp=0)
    for dummy in (False, True):
        found, expected = (
            results.get_margeff(dummy=dummy),
            logit.get_margeff(dummy=dummy),
        )
        assert_allclose(found.margeff.loc["a", 1], expected.margeff, rtol=1e-4)
        assert_allclose(found.margeff_se.loc["a", 1], expected.margeff_se, rtol=1e-3)
    assert "dy/dx" in str(found)


def test_persistence_scales_the_marginal_effects():
    results = fit(BDAR1Model.from_formula("a + b ~ x", DATA, feedback=True))
    state, draw = (
        results.get_margeff().margeff,
        results.get_margeff(of="innovation").margeff,
    )
    assert_allclose(
        state.loc["a"], (1 - results.params["phi[a]"]) * draw.loc["a"], rtol=1e-6
    )
    assert_allclose(state.loc["b"].sum(), 0, atol=1e-10)


@pytest.mark.parametrize("margins", ["categorical", "binomial"])
def test_the_origin_of_a_covariate_does_not_matter(margins):
    near, far = (
        fit(BDAR1Model(DATA[["a", "b"]], x, exog_persistence=x, margins=margins))
        for x in (DATA["x"], 1e6 + 10 * DATA["x"])
    )
    assert_allclose(far.llf, near.llf, atol=1e-6)
    assert_allclose(10 * far.bse["beta[a:x]"], near.bse["beta[a:x]"], rtol=1e-3)
    assert far.bse.isna().equals(near.bse.isna())


def test_a_cubic_in_the_calendar_year():
    year = 1960 + np.arange(300) / 6
    raw, centred = (
        fit(
            BDAR1Model.from_formula(
                "a + b ~ t + I(t**2) + I(t**3)", DATA.assign(t=t), variant=3
            )
        )
        for t in (year, year - 1985)
    )
    assert_allclose(raw.llf, centred.llf, atol=1e-5)
    assert_allclose(
        raw.pvalues["beta[a:I(t ** 3)]"],
        centred.pvalues["beta[a:I(t ** 3)]"],
        rtol=1e-2,
    )
    ends = raw.summary().tables[1].data[5][5:7]
    assert_allclose(list(map(float, ends)), raw.conf_int().iloc[4], rtol=1e-2)


@pytest.mark.parametrize(
    "fixed",
    [
        {"threshold[a=0]": 1.0, "threshold[a=1]": 2.0},
        {"beta[b:const]": 0.5, "gamma[a:const]": 0.3},
    ],
)
def test_fixed_constants_refer_to_covariates_of_zero(fixed):
    x = DATA["x"] + 3
    model = BDAR1Model(
        DATA[["a", "b"]],
        x,
        exog_persistence=x,
        variant=1,
        margins=("categorical", "binomial"),
    )
    results = model.fit_constrained(fixed)
    assert_allclose(model.loglike(results.params), results.llf)
    free = results.bse.notna().to_numpy()
    assert_allclose(model.score(results.params)[free], 0, atol=1e-3)
    inverse = np.linalg.inv(model.information(results.params)[np.ix_(free, free)])
    assert_allclose(results.bse[free], np.sqrt(np.diag(inverse)), rtol=1e-6)


def test_formulas_read_nullable_types_unused_levels_and_outside_arrays():
    trend = np.arange(300) / 100
    text = "a + b ~ x + crisis + season + trend"
    expected = fit(BDAR1Model.from_formula(text, DATA.assign(trend=trend)))
    unused = DATA.assign(season=pd.Categorical(DATA["season"], list("vwxyz")))
    future = FUTURE.assign(trend=3.0)
    for data in (DATA.convert_dtypes(), unused):
        results = fit(BDAR1Model.from_formula(text, data))
        assert_allclose(results.params, expected.params)
        for exog in (future.convert_dtypes(), future.astype({"season": "category"})):
            assert_allclose(
                results.forecast(2, method="exact", exog=exog).joint,
                expected.forecast(2, method="exact", exog=future).joint,
            )


def test_formulas_keep_stateful_transforms_and_the_callers_names():
    def double(values):
        return 2 * values

    results = fit(
        BDAR1Model.from_formula(
            "a + b ~ center(double(x)) + C(season)", DATA, "~ crisis"
        )
    )

    def by_hand(frame):
        dummies = {season: frame["season"] == season for season in "xyz"}
        return pd.DataFrame(
            {
                **dummies,
                "c": 2 * (frame["x"] - DATA["x"].mean()),
                "crisis": frame["crisis"],
            }
        )

    columns = by_hand(DATA)
    plain = fit(
        BDAR1Model(
            DATA[["a", "b"]], columns.iloc[:, :4], exog_persistence=columns["crisis"]
        )
    )
    assert_allclose(results.params, plain.params, rtol=1e-6)
    exact = results.forecast(2, method="exact", exog=FUTURE)
    assert_allclose(
        exact.joint,
        plain.forecast(2, method="exact", exog=by_hand(FUTURE)).joint,
        atol=1e-8,
    )
    assert_allclose(
        results.forecast(2, exog=FUTURE, repetitions=40_000, rng=0).joint,
        exact.joint,
        atol=0.01,
    )


@pytest.mark.parametrize("feedback", [False, True])
def test_forecasts_agree_with_predictions_and_simulations(feedback):
    results = fit(
        BDAR1Model.from_formula(
            "a + b ~ x", DATA.iloc[:-2], "~ crisis", feedback=feedback
        )
    )
    forecast = results.forecast(2, method="exact", exog=DATA)
    hidden = DATA.iloc[-2:][["a", "b"]] * np.nan
    assert_allclose(
        results.append(hidden, DATA).predict()["a"].iloc[-2:], forecast.marginals["a"]
    )
    assert_allclose(
        results.forecast(2, exog=DATA, repetitions=40_000, rng=0).joint,
        forecast.joint,
        atol=0.01,
    )
    assert results.simulate(2, rng=0, exog=FUTURE).shape == (2, 2)


def test_future_covariates_of_a_panel():
    panel = DATA.reset_index(drop=True).assign(firm=np.repeat(["p", "q"], 150))
    results = fit(BDAR1Model.from_formula("a + b ~ x", panel, groups="firm"))
    shared = results.forecast(2, method="exact", exog=FUTURE).joint
    by_column = pd.concat([FUTURE.assign(firm="q"), FUTURE.assign(firm="p", x=0.0)])
    own = results.forecast(2, method="exact", exog=by_column).joint
    assert_allclose(own.loc["q"], shared.loc["q"])
    assert not np.allclose(own.loc["p"], shared.loc["p"])


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (None, "covariates 'x', 'crisis'"),
        (FUTURE[["x"]], "lacks 'crisis'"),
        (FUTURE.iloc[:1], "1 rows, and 2 are needed"),
        (FUTURE.assign(x=[1, np.nan]), "'x' is missing or infinite at 1925-02"),
        (DATA.iloc[:2], "no single row for 1925-01"),
    ],
)
def test_bad_future_covariates_are_named(exog, message):
    with pytest.raises(ValueError, match=message):
        fit(BDAR1Model.from_formula("a + b ~ x", DATA, "~ crisis")).forecast(
            2, exog=exog
        )


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("a + b ~ x + one", DATA.assign(one=1.0), "'one' is constant"),
        (
            "a + b ~ x + crisis + w",
            DATA.assign(w=2 * DATA["x"] + 1),
            "'w' is collinear with 'x' and",
        ),
        ("a + b ~ 0 + C(season)", DATA, r"'C\(season\)\[z\]' is collinear"),
        (
            "a + b ~ crisis + center(x)",
            DATA.assign(x=DATA["x"].mask(DATA.index == "1900-09")),
            r"'center\(x\)' is missing or infinite at 1900-09",
        ),
        (
            "a + b ~ x",
            DATA.drop(DATA.index[5]),
            "'x' is missing or infinite at 1900-06",
        ),
        ("a + b ~ x.shift(1)", DATA, "depends on the order of the rows"),
        ("a + c ~ x", DATA, "names 'c'"),
        ("a + b ~ nothing", DATA, "nothing"),
        ("a ~ x", DATA, "two columns"),
    ],
)
def test_bad_covariates_are_named(formula, data, message):
    with pytest.raises(ValueError, match=message):
        BDAR1Model.from_formula(formula, data)


def test_a_lagged_covariate_needs_no_first_value():
    assert fit(BDAR1Model(DATA[["a", "b"]], DATA["x"].shift())).nobs == 299


@pytest.mark.parametrize(
    ("formula", "persistence"), [("a + b ~ x + flag", None), ("a + b ~ x", "~ flag")]
)
def test_perfect_separation_names_the_column(formula, persistence):
    flag = DATA["a"] == (DATA["a"].shift() if persistence else 2)
    with pytest.warns(PerfectSeparationWarning, match="by 'flag'"):
        results = fit(
            BDAR1Model.from_formula(
                formula, DATA.assign(flag=flag * 1), persistence, variant=1
            )
        )
    assert results.bse.filter(like="a:flag").isna().all()
    assert results.bse.filter(like="[b").notna().all()


@pytest.mark.parametrize("state", [-1, 0.5, 5])
def test_a_state_seen_only_in_the_first_row_puts_a_threshold_on_its_bound(state):
    data = DATA.assign(a=DATA["a"].astype(float).mask(DATA.index == "1900-01", state))
    data.iloc[1, 0] = 2
    results = fit(BDAR1Model.from_formula("a + b ~ x", data, variant=1))
    assert len(results.at_bound) == 1
    assert results.bse.isna().sum() == 1
    assert results.predict()["a", state].iloc[1:].max() < 1e-9


@pytest.mark.slow
def test_fixed_thresholds_and_their_profiles():
    results = BDAR1Model.from_formula("a + b ~ x", sample(1500), variant=1).fit()
    fixed = results.model.fit_constrained({"threshold[a=1]": 0.0})
    assert fixed.params["threshold[a=1]"] == 0
    assert_allclose(np.delete(results.model.score(fixed.params), 1), 0, atol=1e-3)
    assert_allclose(results.conf_int(method="profile"), results.conf_int(), atol=0.01)


def test_covariates_have_no_stationary_process():
    with pytest.raises(ValueError, match=r"'x'.*no stationary law"):
        _ = fit(BDAR1Model.from_formula("a + b ~ x", DATA)).process


@pytest.mark.slow
def test_feedback_has_a_chain_of_its_own():
    results = fit(BDAR1Model(sample(2000, 0.9)[["a", "b"]], feedback=True))
    process = results.process
    matrix, law = (
        process.transition_matrix().to_numpy(),
        process.stationary_distribution.to_numpy().ravel(),
    )
    assert_allclose(law @ matrix, law)
    assert_allclose(
        process.forecast((2, 0), 3, method="exact").joint.iloc[-1],
        process.transition_matrix(3).loc[(2, 0)],
    )
    z = process.simulate(40_000, rng=0).to_numpy()
    assert_allclose(
        np.corrcoef(z[2:].T, z[:-2].T)[:2, 2:], process.acorr(2)[2], atol=0.02
    )
    assert (
        process.acorr(1)[1, 0, 1]
        > process.acorr(0)[0, 0, 1] * results.params["phi[a]"] + 0.1
    )
    with pytest.raises(ValueError, match="no single pmf"):
        _ = process.innovation_pmf


def test_the_granger_test_finds_the_direction():
    model = BDAR1Model(sample(2000, 0.9)[["a", "b"]], feedback=True, variant=3)
    results = model.fit()
    assert results.test_causality("a").pvalue < 1e-6
    assert results.test_causality("b").pvalue > 0.01
    ratio = lr_test(model.fit_constrained({"beta[b:a.L1]": 0}), results)
    assert_allclose(results.test_causality("b").statistic, ratio.statistic, rtol=0.02)
    with pytest.raises(ValueError, match="feedback=True"):
        fit(BDAR1Model(design().simulate(50, rng=0))).test_causality("y1")


def test_feedback_forecasts_us_growth_better(growth):
    plain, feedback = (
        quietly(
            backtest, BDAR1Model(growth, feedback=flag), 139, refit_every=None
        ).scores.loc["model", "rps"]
        for flag in (False, True)
    )
    assert plain == pytest.approx(0.250, abs=1e-3)
    assert feedback < 0.203


def test_dated_future_covariates_go_by_their_dates():
    months = pd.period_range("2000-01", periods=152, freq="M", name="month")
    panel = DATA.set_axis(
        pd.MultiIndex.from_product([["p", "q"], months[:150]], names=["firm", "month"])
    )
    results, future = (
        fit(BDAR1Model.from_formula("a + b ~ x", panel)),
        FUTURE.set_axis(months[150:]),
    )
    long = pd.concat({"q": future, "p": future}, names=["firm"]).iloc[::-1]
    expected = results.forecast(2, method="exact", exog=FUTURE).joint
    for exog in (
        future.iloc[::-1],
        long,
        long.swaplevel(),
        long.reset_index(),
        long.reset_index("firm"),
    ):
        assert_allclose(results.forecast(2, method="exact", exog=exog).joint, expected)
    with pytest.raises(ValueError, match="no single row for 2012-07"):
        results.forecast(2, exog=future.set_axis(months[:2]))
    yearly = fit(BDAR1Model.from_formula("a + b ~ x", DATA.set_axis(range(1710, 2010))))
    with pytest.raises(ValueError, match="no single row for 2011"):
        yearly.forecast(2, exog=FUTURE.set_axis([2009, 2010]))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_robust_errors_and_effects_do_not_depend_on_the_origin(cov_type):
    near, far = (
        BDAR1Model(DATA[["a", "b"]], DATA["x"] + shift, variant=2).fit(
            cov_type=cov_type
        )
        for shift in (0, 1.7e9)
    )
    slopes = ~near.params.index.str.startswith("threshold")
    for errors in ("bse", "bsejhj", "bsejac"):
        assert_allclose(
            getattr(far, errors)[slopes], getattr(near, errors)[slopes], rtol=1e-4
        )
    assert_allclose(
        far.get_margeff().margeff_se, near.get_margeff().margeff_se, rtol=2e-3
    )


def test_future_covariates_with_the_row_numbers_ahead_go_by_them():
    results = fit(BDAR1Model.from_formula("a + b ~ x", DATA.reset_index(drop=True)))
    forecasts = (
        results.forecast(2, method="exact", exog=exog).joint
        for exog in (FUTURE, FUTURE.set_axis([300, 301]).iloc[::-1])
    )
    assert_allclose(*forecasts)


def test_one_table_serves_to_append_to_a_formula_panel():
    panel = DATA.reset_index(drop=True).assign(firm=np.arange(300) % 2)
    early, whole = (
        fit(BDAR1Model.from_formula("a + b ~ x", rows, groups="firm", variant=3))
        for rows in (panel.iloc[:280], panel)
    )
    assert_allclose(early.append(panel.iloc[280:], refit=True).llf, whole.llf)
