"""Factors with levels that occur only in rows which the model conditions on."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import fit, words
from numpy.testing import assert_allclose, assert_array_equal
from panels import KEYS, panel

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, load, lr_test

DATA = panel()


def dummies(data, first):
    years = range(first, data["year"].max() + 1)
    return pd.DataFrame({f"d{year}": data["year"] == year for year in years}) * 1.0


def modelled(model, first=2001):
    return model.exog[DATA["year"] >= first]


@pytest.fixture(scope="module")
def results():
    return fit(DARModel.from_formula("a ~ C(year)", DATA, **KEYS))


@pytest.fixture(scope="module")
def by_hand():
    return fit(DARModel(DATA[["id", "year", "a"]], exog=dummies(DATA, 2002), **KEYS))


@pytest.mark.parametrize(
    ("model", "left", "options", "reference"),
    [
        (DARModel, "a", {"order": 2}, 2002),
        (DARModel, "a", {"hold_back": 2, "missing": "drop"}, 2002),
        (BDAR1Model, "a + b", {}, 2001),
        (BDARModel, "a + b", {"order": 2}, 2002),
        (MDARModel, "a + b + c", {}, 2001),
    ],
)
def test_the_first_modelled_year_is_the_reference(model, left, options, reference):
    shuffled = DATA.sample(frac=1, random_state=0)
    found = model.from_formula(
        f"{left} ~ C(year)", shuffled, "~ C(year)", **KEYS, **options
    )
    rows = DATA["year"] >= reference
    assert found.nobs == rows.sum()
    for values in found._spec.data.covariates:
        assert_array_equal(values[rows], dummies(DATA, reference + 1)[rows])
    assert f"beta[a:C(year)[T.{reference + 1}]]" in found.param_names


@pytest.mark.parametrize(
    "right",
    [
        "C(year) * g",
        "x:C(year)",
        "C(year, Sum)",
        "C(year, Poly)",
        "C(year, Treatment(2003))",
        "C(year - 1999, Treatment(3))",
    ],
)
def test_the_coding_is_that_of_the_later_rows_alone(right):
    expected = patsy.dmatrix(right, DATA[DATA["year"] > 2000].astype({"g": object}))
    found = DARModel.from_formula(f"a ~ {right}", DATA, **KEYS)
    assert_allclose(modelled(found), expected[:, 1:], atol=1e-14)


def test_a_reference_by_position_stays_that_level():
    found = DARModel.from_formula("a ~ C(year, Treatment(2))", DATA, **KEYS)
    assert [name[-6:-2] for name in found.param_names if "beta" in name] == [
        "2001",
        "2003",
        "2004",
    ]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("C(year, Treatment(2000))", "reference 2000, which occurs only"),
        ("C(year - 2000, Treatment(0))", "reference 0, which occurs only"),
        ("C(year, np.eye(5)[:, 1:])", "do not fit the levels that are left"),
        ("I(year > 2000)", "is constant"),
    ],
)
def test_what_cannot_be_coded_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        DARModel.from_formula(f"a ~ {right}", DATA, **KEYS)


def test_everything_after_the_fit(results, by_hand):
    file = io.BytesIO()
    results.save(file)
    early = DATA[DATA["year"] <= 2002]
    start = by_hand.apply(
        early[["id", "year", "a"]], dummies(DATA, 2002).loc[early.index]
    )
    for same in (results, load(io.BytesIO(file.getvalue()))):
        assert_allclose(same.params, by_hand.params, atol=1e-8)
        assert "C(year) is coded without 2000," in words(same)
        applied = same.apply(early)
        assert_allclose(applied.llf, start.llf)
        assert_allclose(
            applied.get_forecast(1, exog={"year": 2003}).joint,
            start.get_forecast(1, exog=[0, 1, 0]).joint,
        )
        effects = same.get_margeff(of="innovation").margeff
        assert list(effects) == [f"C(year)[T.{year}]" for year in (2002, 2003, 2004)]
        lowest = 1 / (1 + np.exp(same.params.iloc[2] - same.params.iloc[0]))
        base = 1 / (1 + np.exp(-same.params.iloc[0]))
        assert_allclose(effects.iloc[0, 0], lowest - base)
    assert lr_test(fit(DARModel.from_formula("a ~ 1", DATA, **KEYS)), results).df == 3


def test_a_level_with_no_coefficient_is_refused_where_it_would_count():
    data = DATA.assign(g=DATA["g"].mask(DATA["year"] == 2000, "first"))
    results = fit(DARModel.from_formula("a ~ g", data, **KEYS, missing="drop"))
    later = data[data["year"] == 2004].assign(year=2005)
    later.loc[later.index[::2], "g"] = "first"
    for call in (
        lambda: results.forecast(1, exog={"g": "first"}),
        lambda: results.append(later),
        lambda: results.apply(pd.concat([data, later])),
    ):
        with pytest.raises(ValueError, match=r"g is 'first'.*no coefficient"):
            call()
    anew = DARModel.from_formula("a ~ g", pd.concat([data, later]), **KEYS)
    assert_allclose(results.append(later, refit=True).params, fit(anew).params)


def test_a_refit_gains_and_loses_years(results):
    early = fit(DARModel.from_formula("a ~ C(year)", DATA[DATA["year"] < 2004], **KEYS))
    last = DATA[DATA["year"] == 2004]
    pd.testing.assert_series_equal(
        early.append(last, refit=True).params, results.params
    )
    with pytest.raises(ValueError, match="is 2004 in the new data"):
        early.append(last)
    late = DATA[DATA["year"] >= 2002]
    expected = fit(
        DARModel(late[["id", "year", "a"]], exog=dummies(late, 2004), **KEYS)
    )
    assert_allclose(results.apply(late, refit=True).params, expected.params, atol=1e-8)


YEARS = pd.to_datetime(DATA["year"].astype(str))


@pytest.mark.parametrize(
    "years",
    [
        DATA["year"].astype("category"),
        DATA["year"].astype("UInt16"),
        YEARS.dt.to_period("Y"),
        YEARS.dt.tz_localize("Europe/Prague"),
    ],
    ids=["categories", "nullable", "periods", "zoned"],
)
def test_years_of_any_type(years, by_hand):
    data, last = DATA.assign(wave=years), DATA["year"] == 2004
    early = fit(DARModel.from_formula("a ~ C(wave)", data[~last], **KEYS))
    early.append(data[last], refit=True).save(file := io.BytesIO())
    results = load(io.BytesIO(file.getvalue()))
    assert_allclose(results.params, by_hand.params, atol=1e-8)
    assert_allclose(results.apply(data).llf, by_hand.llf)


def test_a_refit_does_not_guess_the_place_of_an_ordered_category():
    data = DATA.assign(wave=pd.Categorical(DATA["year"], ordered=True))
    early = fit(DARModel.from_formula("a ~ wave", data[data["year"] < 2004], **KEYS))
    with pytest.raises(ValueError, match="'wave' holds 2004, with no place"):
        early.append(data[data["year"] == 2004], refit=True)
