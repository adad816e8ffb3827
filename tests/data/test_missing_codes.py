"""Missing values as Stata, SPSS and surveys write them: gaps, or a warning."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly
from numpy.testing import assert_array_equal
from pandas.io.stata import StataMissingValue
from statsmodels.tools.sm_exceptions import ValueWarning

import bdar_sm
from bdar_sm import BDARModel, DARModel, MDARModel, NDARMAModel, discretize, read_series

DATA = design().simulate(80, rng=0).set_axis(["a", "b"], axis=1)
HOLES = np.arange(80) % 20 == 7
CODES = np.where(HOLES, -1, DATA["a"] - 1)
X = pd.Series(np.sin(np.arange(80)), name="x")


def holding(column, value):
    values = [value if hole else old for hole, old in zip(HOLES, column, strict=True)]
    return pd.Series(values, name=column.name)


GAPS = [
    StataMissingValue(101),
    StataMissingValue(32742),
    ".",
    ".a",
    ".z",
    2.0**127,
    2.0**1023,
    8.988e307,
    -np.finfo(float).max,
]


@pytest.mark.parametrize("gap", GAPS, ids=str)
def test_what_can_only_be_missing_is_a_gap(gap):
    column = holding(DATA["a"], gap)
    table = DATA.assign(a=column)
    for model in (
        DARModel(column),
        NDARMAModel(column.tolist()),
        BDARModel(table),
        BDARModel([column.tolist(), DATA["b"].tolist()]),
        MDARModel(table),
        DARModel.from_formula("a ~ 1", table),
        fit(DARModel(DATA["a"][:7], states=[1, 2, 3], shrinkage=1))
        .append(column[7:])
        .model,
    ):
        assert_array_equal(model.endog.reshape(80, -1)[:, 0], CODES)
    states = discretize(holding(X, gap), cuts=[0])
    assert_array_equal(states.cat.codes, np.where(HOLES, -1, X > 0))


@pytest.mark.parametrize("gap", [StataMissingValue(102), 2.0**1023], ids=str)
def test_such_a_gap_in_a_covariate(gap):
    table = DATA.assign(x=holding(X, gap))
    expected = fit(DARModel(DATA["a"], exog=X.mask(HOLES), missing="drop")).llf
    for model in (
        DARModel(DATA["a"], exog=table["x"], missing="drop"),
        DARModel.from_formula("a ~ x", table, missing="drop"),
    ):
        assert fit(model).llf == expected
    with pytest.raises(ValueError, match="'x' is missing"):
        DARModel(DATA["a"], exog=table["x"])


def test_statas_text_in_a_file_and_among_digits():
    column = holding(DATA["a"].astype(str), ".b")
    assert_array_equal(DARModel(column).endog, CODES)
    file = io.StringIO(DATA.assign(a=column).to_csv(index=False))
    assert_array_equal(read_series(file)["a"].isna(), HOLES)


@pytest.mark.parametrize("code", [101, 102, 32741, 2147483621, -99, 98, 9998])
def test_codes_that_may_be_data_are_named(code):
    named = rf"holds {code}, .*\[{code}\]"
    column, amounts = holding(DATA["a"], code), holding((5 * X).round(), code)
    for read in (
        lambda: DARModel(column),
        lambda: DARModel(column, margins="poisson") if code > 0 else DARModel(column),
        lambda: DARModel(column.astype(pd.CategoricalDtype(ordered=True))),
        lambda: discretize(amounts, quantiles=2),
        lambda: DARModel(DATA["a"], exog=amounts),
        lambda: DARModel.from_formula("a ~ I(x / 10)", DATA.assign(x=amounts)),
    ):
        with pytest.warns(ValueWarning, match=named):
            read()
    assert_array_equal(DARModel(column, na_values=code).endog, CODES)


def test_a_single_digit_counts_if_a_measurement_has_a_short_scale():
    answers = holding(DATA["b"], 9)
    with pytest.warns(ValueWarning, match="covariate 'b' holds 9"):
        DARModel(DATA["a"], exog=answers)
    with pytest.warns(ValueWarning, match=r"na_values=\[9\]"):
        discretize(answers, cuts=[1])
    DARModel(DATA["a"], exog=DATA["b"].mask(DATA.index == 7, 9))  # as in a count


def test_small_negative_codes_below_a_scale_from_one():
    with pytest.warns(ValueWarning, match=r"na_values=\[-3, -2, -1\]"):
        DARModel(np.repeat([-3, -2, -1, 1, 2, 3, 4, 5], 9))


@pytest.mark.parametrize(
    "label",
    [
        "Don't know",
        "DON\u2019T KNOW/NO ANSWER",
        "Refused",
        "Refusal",
        "Not applicable",
        "No answer",
        "99. DK",
        "-8. Don't know (VOL)",
        "[-1] keine Angabe",
        "N/A",
        "IAP",
        "Prefer not to say",
        ".a",
    ],
)
def test_labels_are_named(label):
    scale = ["bad", "fair", "good"]
    text = holding(DATA["a"].map(dict(enumerate(scale, 1))), label)
    ordered = text.astype(pd.CategoricalDtype([*scale, label], ordered=True))
    table, remedy = DATA.assign(a=ordered), re.escape(f"na_values={[label]}")
    for read in (
        lambda: DARModel(text),
        lambda: NDARMAModel(ordered),
        lambda: BDARModel(table),
        lambda: MDARModel(table),
        lambda: DARModel.from_formula("I(a == 'good') ~ 1", table),
    ):
        with pytest.warns(ValueWarning, match=remedy):
            read()
    with pytest.raises(ValueError, match=remedy):
        BDARModel(DATA.assign(a=text))
    with pytest.warns(ValueWarning, match="The covariate 'a' holds"):
        DARModel.from_formula("b ~ a", table)
    assert_array_equal(DARModel(ordered, na_values=label).endog, CODES)
    assert DARModel(ordered, states=[*scale, label]).states["a"][-1] == label


@pytest.mark.parametrize(
    ("scale", "ordered"),
    [
        (["Disagree", "No opinion", "Agree"], True),
        (["Declined", "Unchanged", "Improved"], True),
        (["None", "Some", "All"], True),
        (["No", "Yes"], True),
        (["AAA", "BB", "D", "NR"], True),
        (["trifft nicht zu", "teils", "trifft zu"], True),
        (["DE", "DK", "FR", "NA"], False),
        (["Approved", "Pending", "Refused"], False),
        (["Missing teeth", "No pain", "Refuse collection"], False),
        ([-2, -1, 1, 2], True),
        ([-3, -2, -1, 1, 2, 3], True),
        ([-2, -1, 0, 1, 2, 3, 4], True),
        ([80, 90, 100, 110, 120], True),
        ([101, 102, 103, 201, 202], True),
        ([0, 33, 66, 100], True),
        ([12, 24, 48, 96], True),
    ],
)
def test_ordinary_scales_pass_in_silence(scale, ordered):
    column = pd.Series(pd.Categorical(scale * 12, scale, ordered))
    assert sorted(DARModel(column).states["y"]) == sorted(scale)


def test_an_entry_that_matches_nothing_is_named_once():
    table = DATA.assign(a=holding(DATA["a"], -9))
    options = {"na_values": [-9, -8]}
    for read in (
        lambda: MDARModel(table, **options),
        lambda: BDARModel.from_formula("I(a > 1) + b ~ 1", table, **options),
        lambda: BDARModel.from_formula("a + b ~ 1", table, **options),
        lambda: BDARModel(table, na_values={"a": -9, "b": -8}),
        lambda: discretize(table, cuts=[1.5], **options),
        lambda: read_series(io.StringIO(table.to_csv(index=False)), **options),
        lambda: quietly(bdar_sm.compare_models, table, variants=[1, 3], **options),
    ):
        with pytest.warns(ValueWarning, match="has -8, which matches no") as caught:
            read()
        assert len(caught) == 1
    results = fit(BDARModel(table, variant=1, na_values=range(-9, 0)))
    quietly(results.apply, DATA, refit=True).append(DATA[:5].reset_index(drop=True))
    quietly(bdar_sm.backtest, results, 77)


def test_codes_for_labelled_values_point_to_the_labels():
    text = holding(DATA["a"].astype(str) + " stars", "Refused")
    with pytest.warns(ValueWarning) as caught:
        DARModel(text, na_values=99)
    assert "as the data have them, such as 'Refused'" in str(caught[-1].message)
