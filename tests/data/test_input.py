import copy

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, datasets, discretize

CLEAN = design().simulate(120, rng=0).set_axis(["a", "b"], axis=1)
DATED = CLEAN.set_axis(pd.period_range("1990Q1", periods=120, freq="Q"))
WORDS = ["low", "mid", "high"]
TEXT = CLEAN.apply(lambda column: column.map(dict(enumerate(WORDS, 1))))


def changed(frame, value):
    frame = frame.astype(object)
    frame.iloc[5, 1] = value
    return frame


@pytest.mark.parametrize(
    ("endog", "options"),
    [
        (CLEAN.astype(float), {}),
        (CLEAN.astype("Int64"), {}),
        (CLEAN.astype(object), {}),
        (CLEAN.astype("category"), {}),
        (CLEAN / 2, {}),
        (CLEAN.to_numpy(), {}),
        (CLEAN.to_numpy().tolist(), {}),
        (CLEAN.to_dict("list"), {}),
        ((CLEAN["a"], CLEAN["b"]), {}),
        ((DATED["a"], DATED["b"].iloc[::-1]), {}),
        ((CLEAN["a"], CLEAN["b"].rename("a")), {}),
        (TEXT.astype(pd.CategoricalDtype(WORDS, ordered=True)), {}),
        (TEXT, {"states": WORDS}),
        (TEXT.astype("string"), {"states": [WORDS, WORDS]}),
        (TEXT.assign(a=CLEAN["a"]), {"states": {"b": WORDS}}),
        (TEXT, {"states": ["none", "low", "mid", "upper", "high", "top"]}),
        (CLEAN.set_axis(["míra nezaměstnanosti", "Česko (%)"], axis=1), {}),
        (DATED.iloc[::-1], {}),
        (DATED.to_timestamp().iloc[::-1], {}),
        (DATED.set_axis(DATED.index.astype(str)).iloc[::-1], {}),
        (CLEAN.set_axis(range(1900, 2020)).iloc[::-1], {}),
        (DATED.sample(frac=1, random_state=0), {}),
    ],
)
def test_ordinary_input_gives_the_result_of_clean_integers(endog, options):
    assert_allclose(
        fit(BDAR1Model(endog, **options)).params, fit(BDAR1Model(CLEAN)).params
    )


def test_booleans_and_formulas():
    expected = fit(BDAR1Model((CLEAN > 2).astype(int))).params
    assert_allclose(fit(BDAR1Model(CLEAN > 2)).params, expected)
    assert_allclose(
        fit(BDAR1Model.from_formula("a + b ~ 1", CLEAN > 2)).params, expected
    )
    assert fit(BDAR1Model(CLEAN > 2)).forecast(1, rng=0).paths.dtype == bool


def test_a_declared_state_that_never_occurs_keeps_its_column():
    results = fit(BDAR1Model(CLEAN, states=[1, 2, 2.5, 3, 4]))
    assert results.model.param_names[:2] == ["p[a=1]", "p[a=2]"]
    for table in (
        results.predict()["a"],
        results.forecast(2, rng=0).marginals["a"],
        results.process.innovation_pmf,
    ):
        assert table.columns.tolist() == [1, 2, 2.5, 3, 4]
        assert (table[[2.5, 4]] == 0).all(axis=None)


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", " "])
def test_a_missing_value_is_never_a_state_and_never_joins_its_neighbours(blank):
    results = fit(BDAR1Model(changed(TEXT, blank), states=WORDS))
    assert (results.nobs, len(results.params)) == (119, 8)
    assert_allclose(results.llf, fit(BDAR1Model(changed(CLEAN, np.nan))).llf)


@pytest.mark.parametrize(
    ("endog", "options", "message"),
    [
        (TEXT, {}, "'a' holds text with no order.*states="),
        (TEXT.astype("category"), {}, "'a' holds text with no order"),
        (CLEAN.astype(str), {}, "to_numeric"),
        (
            changed(TEXT, "Low"),
            {"states": WORDS},
            "'b' holds .*'Low'.* differ only in case or spaces",
        ),
        (
            changed(TEXT, "mid ").assign(a=CLEAN["a"]),
            {},
            "'b' holds .* differ only in case or spaces",
        ),
        (CLEAN + 0.1, {}, "'a' holds continuous values.*discretize"),
        (changed(CLEAN, np.inf), {}, "'b' holds an infinite value"),
        (CLEAN.assign(b=7), {}, "'b' is always 7"),
        (CLEAN.assign(b=np.nan), {}, "'b' has no values"),
        (changed(CLEAN, 9), {"states": [1, 2, 3]}, "'b' holds 9, outside its states"),
        (CLEAN, {"states": {1, 2, 3}}, "from lowest to highest"),
        (CLEAN, {"states": [1, 2, 2, 3]}, "different labels"),
        (DATED.iloc[[*range(100), 99]], {}, "duplicate dates: 2014Q4"),
        (CLEAN.iloc[:0], {}, "too few rows"),
        (CLEAN.iloc[:2], {}, "too few rows"),
        (
            pd.DataFrame({"a": [1, 2, 1, 2], "b": [1, 2, 2, 1]}),
            {},
            "too few rows.*6 parameters",
        ),
        (CLEAN["a"], {}, "two columns"),
        (CLEAN.assign(c=1), {}, "two columns.*'a', 'b', 'c'"),
        ((CLEAN["a"], CLEAN["b"].iloc[:50]), {}, "120, 50 rows"),
        (CLEAN.assign(a=np.arange(120)), {}, "'a' has 120 states.*discretize"),
        (CLEAN.assign(a=pd.date_range("2000", periods=120)), {}, r"set_index\('a'\)"),
        (changed(DATED, np.nan), {"missing": "raise"}, "'b' is missing at 1991Q2"),
        (DATED.drop(DATED.index[3]), {"missing": "raise"}, "missing at 1990Q4"),
        (CLEAN, {"missing": "skip"}, "Unknown missing"),
        (CLEAN, {"variant": 6}, "Unknown variant"),
        (CLEAN, {"copula": "plackett"}, "Unknown copula"),
        (CLEAN, {"margins": "poison"}, "Did you mean 'poisson'"),
        (
            CLEAN,
            {"margins": "poisson", "feedback": True},
            "feedback=True does not go with a poisson",
        ),
        (CLEAN - 2, {"margins": "poisson"}, "'a' holds -1.*counts"),
        (CLEAN, {"margins": "poisson", "states": [1, 2, 3]}, "takes no states"),
        (CLEAN, {"groups": [1, 2]}, "groups has 2 rows"),
        ("data.csv", {}, "must be a table"),
    ],
)
def test_bad_input_names_the_column_and_the_remedy(endog, options, message):
    with pytest.raises(ValueError, match=message):
        BDAR1Model(endog, **options)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="copla"):
        BDAR1Model(CLEAN, copla="gumbel")


def test_the_callers_data_and_the_model_do_not_share_memory():
    values, exog = CLEAN.to_numpy(float, copy=True), np.linspace(0, 1, 120)
    values[4, 0] = np.nan
    before = values.copy()
    model = BDAR1Model(values, exog, missing="drop", variant=1)
    np.testing.assert_array_equal(values, before)
    values[:], exog[:] = 1, 0
    assert_allclose(
        fit(model).llf,
        fit(BDAR1Model(before, np.linspace(0, 1, 120), missing="drop", variant=1)).llf,
    )


def test_discretize_closes_intervals_on_the_right():
    values = pd.Series([-9, 5.9, 5.91, np.nan, 7.7, 99], name="rate")
    for given in (values, values.astype("float32"), values.astype("Float64")):
        states = discretize(given, cuts=[5.9, 7.7], labels=WORDS)
        assert states.cat.codes.tolist() == [0, 0, 1, -1, 1, 2]
    assert (states.name, states.cat.ordered, list(states.cat.categories)) == (
        "rate",
        True,
        WORDS,
    )


def test_discretize_by_quantiles_and_again_with_its_cuts():
    growth = datasets.load_us_growth()
    states = discretize(growth, quantiles=4)
    assert (
        states["gdp"].tolist() == (pd.qcut(growth["gdp"], 4, labels=False) + 1).tolist()
    )
    assert discretize(growth.iloc[:9], cuts=states.attrs["cuts"]).equals(
        states.iloc[:9]
    )
    pooled = discretize(growth, quantiles=[0.5], pooled=True).attrs["cuts"]
    assert pooled["gdp"] == pooled["consumption"] == [pytest.approx(np.median(growth))]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN, {}, "either cuts"),
        (CLEAN, {"cuts": [1], "quantiles": 2}, "either cuts"),
        (CLEAN, {"cuts": [2, 1]}, "increasing"),
        (CLEAN, {"cuts": {"a": [1]}}, "no entry for column 'b'"),
        (CLEAN, {"quantiles": 8}, "'a' has too many equal values"),
        (CLEAN, {"cuts": [1], "labels": WORDS}, "2 states and 3 labels"),
        (TEXT, {"quantiles": 2}, "'a' holds .* not numbers"),
    ],
)
def test_discretize_refuses(data, options, message):
    with pytest.raises(ValueError, match=message):
        discretize(data, **options)


def test_us_growth_is_on_the_year_before():
    first = datasets.load_us_growth().iloc[0]
    assert str(first.name) == "1960Q1"
    assert_allclose(
        first, [100 * (2847.699 / 2710.349 - 1), 100 * (1770.5 / 1707.4 - 1)]
    )


def test_pandas_rows_go_by_label_and_arrays_by_position():
    x = pd.Series(np.sin(np.arange(120)), name="x")
    expected = fit(BDAR1Model(CLEAN, x, variant=1)).llf
    shuffled = x.sample(frac=1, random_state=0)
    assert_allclose(fit(BDAR1Model(CLEAN, shuffled, variant=1)).llf, expected)
    relabelled = CLEAN.set_axis(shuffled.index)
    assert_allclose(fit(BDAR1Model(relabelled, x.to_numpy(), variant=1)).llf, expected)
    assert_allclose(
        fit(BDAR1Model(CLEAN.to_numpy(), x.set_axis(shuffled.index), variant=1)).llf,
        expected,
    )
    units = pd.Series(np.arange(120) // 60)
    interleaved = CLEAN.iloc[np.arange(120).reshape(2, 60).T.ravel()]
    assert_allclose(
        *(fit(BDAR1Model(data, groups=units)).llf for data in (interleaved, CLEAN))
    )
    assert_allclose(
        fit(BDAR1Model((CLEAN["a"], CLEAN["b"].loc[shuffled.index]))).llf,
        fit(BDAR1Model(CLEAN)).llf,
    )


def test_time_may_be_the_first_level_of_a_panel():
    expected = fit(BDAR1Model(CLEAN, groups=np.arange(120) % 2)).llf
    months = pd.period_range("2000-01", periods=60, freq="M").astype(str)
    assert_allclose(
        fit(
            BDAR1Model(CLEAN.set_axis(pd.MultiIndex.from_product([months, ["x", "y"]])))
        ).llf,
        expected,
    )
    yearly = CLEAN.set_axis(
        pd.MultiIndex.from_product([range(1950, 2010), [1, 2]], names=["yr", "id"])
    )
    assert_allclose(fit(BDAR1Model(yearly, groups="id")).llf, expected)
    with pytest.raises(ValueError, match=r"looks like years.*swaplevel"):
        BDAR1Model(yearly)


@pytest.mark.parametrize(
    "index",
    [
        1990 + np.arange(120) / 4,
        (1990 + np.arange(120) / 12).round(3),
        pd.to_timedelta(np.arange(120), "h"),
        pd.date_range("2015-06-01", periods=120, freq="7D").strftime("%G-W%V"),
        pd.date_range("2015-06-01", periods=120, freq="7D").strftime("%G-%V"),
        pd.date_range("2015-06-01", periods=120, freq="7D")
        .strftime("%G%V")
        .astype(int),
    ],
)
def test_other_kinds_of_time_are_ordered_and_have_gaps(index):
    results = fit(BDAR1Model(CLEAN.set_axis(index).drop(index[9]).iloc[::-1]))
    assert_allclose(results.llf, fit(BDAR1Model(CLEAN.drop(9))).llf)
    assert copy.copy(results).forecast(2, method="exact").index.is_monotonic_increasing
