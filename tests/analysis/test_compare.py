"""The comparison of a user's own fits."""

import many
import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly, words
from numpy.testing import assert_allclose
from scipy import stats

from bdar_sm import (
    BDAR1Model,
    BDARModel,
    DARModel,
    MDARModel,
    compare,
    compare_models,
    load,
    lr_test,
)


@pytest.fixture(scope="module")
def data():
    return design("frank", 4).simulate(300, rng=1)


@pytest.fixture(scope="module")
def fits(data):
    x = pd.DataFrame({"x": np.sin(np.arange(300))})
    return {
        "Apart": fit(BDAR1Model(data, variant=1)),
        "Tied": fit(BDAR1Model(data, variant=3)),
        "Gumbel": fit(BDAR1Model(data, variant=3, copula="gumbel")),
        "With x": fit(
            BDAR1Model(data, x, variant=3), cov_type="HAC", cov_kwds={"maxlags": 2}
        ),
    }


def test_only_the_nested_pairs_are_tested(fits):
    comparison = compare(fits)
    assert comparison.lr_tests["df"].to_dict() == {
        ("Apart", "Tied"): 1,
        ("Apart", "Gumbel"): 1,
        ("Apart", "With x"): 3,
        ("Tied", "With x"): 2,
    }
    gain = 2 * (fits["With x"].llf - fits["Tied"].llf)
    assert_allclose(
        comparison.lr_tests.loc[("Tied", "With x"), ["statistic", "pvalue"]].tolist(),
        [gain, stats.chi2.sf(gain, 2)],
    )
    assert comparison.best("aic") is min(fits.values(), key=lambda results: results.aic)
    for said in [
        "Gumbel: The copula is Gumbel",
        "With x: Model 3, 1 covariate",
        "With x: The standard errors are robust (HAC, 2 lags)",
    ]:
        assert said in words(comparison)


def test_the_frame_has_each_fits_own_numbers(fits):
    table = compare(fits).summary_frame()
    for name, results in fits.items():
        column = table[name].dropna(how="all")
        assert column.index.tolist() == results.params.index.tolist()
        assert_allclose(column[["coef", "std err"]].T, [results.params, results.bse])


def test_a_list_is_named_for_its_models(fits):
    assert list(compare([*fits.values(), fits["Apart"]]).results) == [
        "Model 1 (1)",
        "Model 3, frank",
        "Model 3, gumbel",
        "Model 3, 1 covariate",
        "Model 1 (2)",
    ]


def test_bootstrap_tests_are_those_of_lr_test_and_compare_models(data, fits):
    options = {"method": "bootstrap", "repetitions": 19, "rng": 0}
    common, full = (fit(BDAR1Model(data, variant=v)) for v in (2, 5))
    mine = compare({2: common, 5: full}, **options)
    assert mine.lr_tests["pvalue"].item() == lr_test(common, full, **options).pvalue
    theirs = quietly(compare_models, data, variants=(2, 5), **options)
    assert mine.lr_tests.equals(theirs.lr_tests)
    assert "bootstrap, 19 samples" in mine.summary().as_latex()
    assert "have no effect" in words(compare(fits, repetitions=19))
    assert "have no effect" in words(lr_test(common, full, rng=0))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda d: fit(BDAR1Model(d[1:], variant=3)), "not to the same rows"),
        (
            lambda d: fit(BDAR1Model(d[::-1].reset_index(drop=True))),
            "not to the same rows",
        ),
        (lambda d: fit(DARModel(d["y1"])), "not to the same rows"),
        (lambda d: fit(BDARModel(d, order=2)), "Give both hold_back=2"),
        (lambda d: fit(BDAR1Model(d, shrinkage=2)), "different penalties"),
        (lambda d: fit(BDAR1Model(d[:200])).apply(d), "from other data"),
        (lambda d: many.calmly(MDARModel(d, structure="unstructured").fit), "no full"),
    ],
)
def test_criteria_that_cannot_be_compared_mark_no_best(data, fits, other, cause):
    comparison = compare({"a": fits["Apart"], "b": other(data)})
    summary = comparison.summary()
    assert comparison.lr_tests.empty
    assert cause in words(summary)
    assert "*" not in str(summary)
    assert "prefers" not in summary.as_latex()
    assert "<b>" not in summary.as_html()
    with pytest.raises(ValueError, match=cause):
        comparison.best()


def test_pairs_on_the_same_rows_are_tested_among_others(data, fits):
    orders = {p: fit(BDARModel(data, order=p, hold_back=2, variant=3)) for p in (1, 2)}
    comparison = compare({**orders, "all rows": fits["Tied"]})
    assert comparison.lr_tests.index.tolist() == [(1, 2)]
    row = comparison.summary_frame().xs("coef", axis=1, level=1).loc["phi[y1.L1]"]
    assert row.tolist()[::2] == [
        orders[1].params["phi[y1]"],
        fits["Tied"].params["phi[y1]"],
    ]


def test_many_series_are_tested_by_the_bootstrap_alone():
    data = many.sample(150)
    fits = [
        many.calmly(MDARModel(data, variant=v, structure="equicorrelated").fit)
        for v in (1, 3)
    ]
    assert "no chi-squared test" in words(compare(fits))
    assert "Log-likelihood" not in str(compare(fits))
    assert len(compare(fits, method="bootstrap", repetitions=3, rng=0).lr_tests) == 1


def test_saved_fits_without_data_compare_alike(fits, tmp_path):
    for name, results in fits.items():
        results.save(tmp_path / name, remove_data=True)
    assert str(compare({name: load(tmp_path / name) for name in fits})) == str(
        compare(fits)
    )


def test_many_fits_keep_their_estimates(fits):
    assert "delta_innovation" in str(compare(list(fits.values()) * 3))


def test_what_is_no_collection_of_fits_is_refused(data, fits):
    for given, error, message in [
        (fits["Tied"], TypeError, r"compare\(\[a, b\]\)"),
        ([BDAR1Model(data)], TypeError, r"not BDAR1Model\. Give each model's fit"),
        (data, TypeError, "compare_models"),
        ([], ValueError, "nothing to compare"),
        ({1: fits["Tied"], "1": fits["Apart"]}, ValueError, "print alike"),
    ]:
        with pytest.raises(error, match=message):
            compare(given)
