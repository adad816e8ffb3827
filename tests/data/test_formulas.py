"""Formulas behave as in statsmodels, and new rows go through them as fitted."""

import copy
import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import design, fit, quietly, words
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, DARModel, backtest, load

RNG = np.random.default_rng(0)
DATA = design().simulate(120, rng=0).set_axis(["a", "b"], axis=1)
DATA = DATA.assign(
    x=RNG.normal(size=120),
    calm=RNG.random(120) < 0.5,
    g=RNG.choice(list("uvw"), 120),
    u=1.0,
    df=np.nan,
)
DATA["m"] = DATA["x"].mask(DATA["x"] > 1)
Z, OTHER, C = RNG.normal(size=(120, 2)), pd.DataFrame({"w": RNG.normal(size=120)}), 1.0


def halved(values):
    return values / 2


def demeaned(values):
    return values - values.mean()


def model(right, data=DATA, **options):
    return BDAR1Model.from_formula(f"a + b ~ {right}", data, variant=1, **options)


def ahead(results, exog):
    return results.forecast(len(exog), method="exact", exog=exog).joint.to_numpy()


@pytest.mark.filterwarnings("ignore:EvalEnvironment is deprecated")
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("I(~calm)", {}),
        ("m.fillna(0) + m.isna()", {}),
        ("Z + OTHER.w + halved(x)", {}),
        ("bs(x, df=4)", {}),
        ("C(g, Treatment('u'))", {"eval_env": -1}),
        ("x", {"subset": DATA.index < 100}),
        ("x", {"subset": range(20, 120)}),
        ("x + g", {"drop_cols": ["g[T.v]"]}),
        ("f(x)", {"eval_env": patsy.EvalEnvironment([{"f": np.exp}])}),
    ],
)
def test_the_covariates_are_statsmodels(right, options):
    expected = smf.ols(f"a ~ {right}", DATA, **options)
    found = model(right, **options)
    assert_allclose(found.exog, expected.exog[:, 1:])
    assert [
        n[7:-1] for n in found.param_names if n.startswith("beta[a:")
    ] == expected.exog_names[1:]


def test_the_callers_names():
    def wrapper(**options):
        return BDAR1Model.from_formula("a + b ~ local + C(g)", DATA, **options)

    local = Z[:, 0]
    assert_allclose(wrapper(eval_env=1).exog[:, -1], local)
    with pytest.raises(ValueError, match="'local' is not defined"):
        wrapper()
    with pytest.raises(ValueError, match="drop_cols names 'y'"):
        model("x", drop_cols=["y"])
    reordered = BDAR1Model.from_formula("C(a, levels=[3, 2, 1]) + b ~ 1", DATA)
    assert reordered.states["a"] == [3, 2, 1]


def test_a_matrix_is_given_again_for_a_forecast():
    results, plain = fit(model("Z")), fit(BDAR1Model(DATA[["a", "b"]], Z, variant=1))
    assert_allclose(ahead(results, {"Z": Z[:1]}), ahead(plain, Z[:1]))


@pytest.mark.parametrize(
    ("term", "fixed"),
    [
        ("I(x - x.mean())", "center(x)"),
        ("I((x - np.mean(x)) / x.std())", "x"),
        ("I(x > x.median())", f"I(x > {DATA['x'].median()})"),
        ("np.minimum(x, x.quantile(0.8))", f"np.minimum(x, {DATA['x'].quantile(0.8)})"),
    ],
)
def test_statistics_keep_their_training_values(term, fixed):
    future, file = pd.DataFrame({"x": [3.0, -1.0]}), io.BytesIO()
    results = fit(model(term))
    results.save(file)
    for same in (results, load(io.BytesIO(file.getvalue()))):
        assert_allclose(
            ahead(same, future), ahead(fit(model(fixed)), future), atol=1e-6
        )


@pytest.mark.parametrize(
    "term", ["x.rank()", "demeaned(x)", "pd.qcut(x, 2, labels=False)"]
)
def test_other_terms_that_read_the_sample_are_refused_for_new_rows(term):
    results = fit(model(term))
    for call in (lambda: ahead(results, DATA[:2]), lambda: results.apply(DATA[:50])):
        with pytest.raises(ValueError, match="depends on the whole sample"):
            call()


def test_a_function_that_has_changed_is_noticed():
    scale = [1.0]

    def scaled(values):
        return values * scale[0]

    results = fit(BDAR1Model.from_formula("a + b ~ scaled(x)", DATA, variant=1))
    scale[0] = 2.0
    with pytest.raises(ValueError, match="no longer gives"):
        results.forecast(1, exog={"x": 1.0})


def test_missing_and_new_levels():
    term = "C(g.map({'u': 'one', 'v': 'two'}))"
    with pytest.raises(ValueError, match=r"g\.map.* is missing.*missing='drop'"):
        model(term)
    assert model(term, missing="drop").nobs == (DATA["g"][1:] != "w").sum()
    with pytest.raises(ValueError, match=r"g is 'z' in the new data.*'u', 'v', 'w'"):
        fit(model("g")).forecast(1, exog={"g": "z"})


def pieces_llf(params, pieces):
    return sum(
        BDAR1Model(
            DATA.loc[rows, ["a", "b"]], DATA.loc[rows, ["x"]], variant=1
        ).loglike(params)
        for rows in pieces
    )


def test_a_row_that_lacks_a_covariate_costs_its_own_term():
    holed = DATA.assign(x=DATA["x"].mask(DATA.index.isin([50, 51])))
    results = fit(model("x", holed, missing="drop"))
    assert results.nobs == 117
    assert_allclose(
        results.llf, pieces_llf(results.params, [range(50), range(51, 120)])
    )
    assert "Periods that lack a covariate: 2" in words(results)
    first = fit(model("x", holed[:100], missing="drop"))
    assert_allclose(first.append(holed[100:], refit=True).llf, results.llf)


def test_a_subset_does_not_join_its_parts():
    rows = (DATA.index < 40) | (DATA.index >= 60)
    results = fit(model("x", subset=rows))
    assert_allclose(
        results.llf, pieces_llf(results.params, [range(40), range(60, 120)])
    )
    assert results.append({"a": 1, "b": 1, "x": 0.0}).nobs == results.nobs + 1
    gaps = BDAR1Model(DATA[["a", "b"]].where(pd.Series(rows), axis=0), variant=1)
    assert_allclose(fit(model("1", subset=rows)).llf, fit(gaps).llf)


def test_dropped_rows_in_a_panel_work_through_the_results():
    panel = DATA.assign(id=np.arange(120) // 12, year=2000 + np.arange(120) % 12)
    options = {"groups": "id", "time": "year", "missing": "drop"}
    results = fit(model("m", panel, **options), cov_type="cluster")
    # The same terms, with each spell as a unit and the firms as clusters.
    spells = (panel["m"].isna() | (panel["year"] == 2000)).cumsum()
    split = BDAR1Model(panel[["a", "b"]], panel[["m"]], groups=spells, variant=1)
    expected = fit(
        split, cov_type="cluster", cov_kwds={"groups": panel["id"].to_numpy()}
    )
    assert_allclose(results.bse, expected.bse)
    assert "Units: 10" in words(results)
    assert "draws 10 whole clusters" in words(results.bootstrap(3, rng=0))
    last = ~spells.duplicated(keep="last")
    theirs = expected.forecast(1, method="exact", exog={"m": 0.5}).joint[
        (panel["year"] == 2011)[last].to_numpy()
    ]
    lean, file = copy.deepcopy(results), io.BytesIO()
    lean.remove_data()
    results.save(file)
    for same in (results, lean, load(io.BytesIO(file.getvalue()))):
        forecast = same.forecast(1, method="exact", exog={"m": 0.5})
        assert list(forecast.index) == [(unit, 2012) for unit in range(10)]
        assert_allclose(forecast.joint, theirs)
    assert len(results.predict()) == results.nobs
    assert np.isfinite(results.get_margeff().margeff).all(axis=None)
    scored = quietly(backtest, results.model, 10).details.loc["model"]
    assert len(scored) == 2 * panel.query("year >= 2010")["m"].notna().sum()


def test_a_subset_that_joins_neighbours_warns():
    dated = DATA.set_axis(pd.period_range("2000-01", periods=120, freq="M"))
    for data, rows in [
        (dated, DATA.index % 2 == 0),
        (DATA.rename("{0}x{0}".format), DATA.index != 7),
    ]:
        with pytest.warns(UserWarning, match="subset leaves out rows between"):
            model("1", data, subset=rows)
    assert len(model("1", dated, subset=DATA.index % 2 == 0, freq="M").endog) == 119
    countries = DATA.assign(year=1900 + DATA.index // 2)
    assert model("1", countries, subset=DATA.index % 2 == 0, time="year").nobs == 59


def test_terms_on_the_left_have_gaps_and_take_new_rows():
    coded, m = DATA.assign(m=DATA["m"].fillna(-9)), DATA["m"]
    formula = "I(m > m.median()) + np.minimum(b, 2) ~ calm"
    states = pd.DataFrame(
        {"a": ((m > m.median()) * 1.0).mask(m.isna()), "b": DATA["b"].clip(1, 2)}
    )
    expected = fit(BDAR1Model(states, DATA[["calm"]], variant=1))
    results, file = (
        fit(BDAR1Model.from_formula(formula, coded, variant=1, na_values=-9)),
        io.BytesIO(),
    )
    assert_allclose(results.llf, expected.llf)
    results.save(file)
    applied = load(io.BytesIO(file.getvalue())).apply(coded[60:])
    assert_allclose(applied.llf, expected.apply(states[60:], DATA[60:]).llf)


def test_a_difference_on_the_left_needs_consecutive_rows():
    formula, table = "I(x.diff() > 0) + b ~ 1", DATA.assign(t=DATA.index)
    assert (
        BDAR1Model.from_formula(formula, table).nobs == 118
    )  # row 0 has no difference
    for data, options in [
        (table[::-1], {"time": "t"}),
        (table, {"groups": DATA.index // 60}),
    ]:
        with pytest.raises(ValueError, match="depends on the order of the rows"):
            BDAR1Model.from_formula(formula, data, **options)


@pytest.mark.parametrize("dtype", [float, "Float64"])
@pytest.mark.parametrize(
    ("term", "missing"),
    [
        ("I(x.diff() > 0)", [0, 9, 10]),
        ("I(x.diff().gt(0))", [0, 9, 10]),
        ("I((x.diff() > 0) & (x.diff() < 1))", [0, 9, 10]),
        ("I(1 * (x.diff() > 0) - 1 * (x.diff() < 0))", [0, 9, 10]),
        ("I((x > 0).shift(1, fill_value=False))", [10]),
        ("I(x.rolling(3, center=True).max() > 0.5)", [0, 8, 9, 10, 119]),
        ("I(x.transform(lambda s: s.diff() > 0))", [0, 9, 10]),
        ("np.digitize(x.diff().astype(float), [-0.5, 0.5])", [0, 9, 10]),
        ("I(x.diff().astype(float).round().isin([0]))", [0, 9, 10]),
        ("I(x.diff().fillna(0) > 0)", []),
        ("I((x.diff() > 0).fillna(False))", []),
        ("I((x.diff().astype(float) > 0).cumsum() % 2)", []),
        ("pd.cut(x.diff(), [-99, 0, 99])", [0, 9, 10]),
    ],
)
def test_a_comparison_with_a_missing_difference_is_a_gap(term, missing, dtype):
    table = DATA.assign(x=DATA["x"].mask(DATA.index == 9).astype(dtype))
    codes = DARModel.from_formula(f"{term} ~ 1", table).endog
    assert np.flatnonzero(codes == -1).tolist() == missing


def test_a_centred_window_on_the_left_must_not_cross_units():
    formula = "I(x.rolling(3, center=True).max() > 0.5) ~ 1"
    with pytest.raises(ValueError, match="depends on the order of the rows"):
        DARModel.from_formula(formula, DATA, groups=DATA.index // 60)


def test_an_outside_table_is_not_replaced_by_a_column_of_the_same_name():
    other = DATA[["x"]] ** 2
    results = fit(BDAR1Model.from_formula("a + b ~ x + other.x", DATA, variant=1))
    with pytest.raises(ValueError, match=r"lacks 'other\[x\]'"):
        results.apply(DATA)
    assert_allclose(
        results.apply(DATA, {"x": DATA["x"], "other": other}).llf, results.llf
    )


def test_new_values_of_another_type():
    results = fit(model("k", DATA.assign(k=DATA["calm"] * 1)))
    assert_allclose(
        *(ahead(results, pd.DataFrame({"k": flag})) for flag in ([True], [1]))
    )
    with pytest.raises(
        ValueError, match="'k' holds 'n/a', and in the fit it held numbers"
    ):
        results.forecast(1, exog={"k": "n/a"})


@pytest.mark.parametrize("right", ["I(g == 'u')", "np.log(x + 1)"])
def test_effects_of_a_dummy_from_text_and_of_a_term_with_no_value(right):
    effects = fit(model(right, missing="drop")).get_margeff().margeff
    assert np.isfinite(effects).all(axis=None)


def test_codes_within_a_term_on_the_left():
    coded, formula = (
        DATA.assign(a=DATA["a"].mask(DATA.index == 9, -9)),
        "I(a > 1) + b ~ 1",
    )
    with pytest.warns(UserWarning, match="'a' holds -9"):
        BDAR1Model.from_formula(formula, coded)
    assert (
        BDAR1Model.from_formula(formula, coded, na_values={"a": -9}).endog[9, 0] == -1
    )


def test_wave_dummies_keep_the_reference_that_drop_cols_gives_them():
    panel = DATA.assign(id=DATA.index // 3, t=DATA.index % 3)
    found = model("C(t)", panel, groups="id", time="t", drop_cols=["C(t)[T.2]"])
    assert "beta[a:C(t)[T.1]]" in found.param_names
    assert_allclose(found.exog[:, 0], panel["t"] == 1)
