import pytest
from helpers import design
from numpy.testing import assert_allclose
from scipy import stats

from bdar_sm import (
    BoundaryWarning,
    compare_copulas,
    compare_models,
)


def test_the_comparison_tests_every_nested_pair(growth, growth_fit):
    comparison = compare_models(growth)
    assert comparison.table["n_params"].to_dict() == {1: 6, 2: 6, 3: 7, 4: 7, 5: 8}
    assert comparison.lr_tests["df"].to_dict() == {
        (1, 3): 1,
        (1, 4): 1,
        (1, 5): 2,
        (2, 5): 2,
        (3, 5): 1,
        (4, 5): 1,
    }
    assert comparison.lr_tests.index[comparison.lr_tests["on_boundary"]].tolist() == [
        (2, 5)
    ]
    assert comparison.best("bic") is comparison.results[2]
    assert f"({growth_fit.bse.iloc[0]:.3f})" in str(comparison)
    statistic = 2 * (growth_fit.llf - comparison.results[1].llf)
    assert_allclose(
        growth_fit.compare_lr_test(comparison.results[1]),
        [statistic, stats.chi2.sf(statistic, 2), 2],
    )


def test_a_comparison_warns_once_of_its_bounds():
    with pytest.warns(BoundaryWarning, match="Model 3.*Model 5") as caught:
        comparison = compare_models(
            design("frank", -3).simulate(300, rng=0), copula="gumbel"
        )
    assert len(caught) == 1
    assert comparison.lr_tests["on_boundary"].all()
    assert "(at bound)" in str(comparison)


def test_compare_copulas_finds_the_family():
    comparison = compare_copulas(design("clayton", 3).simulate(5000, rng=0), variant=3)
    assert comparison.best("aic") is comparison.results["clayton"]
    assert comparison.lr_tests.empty
    assert "gaussian" in comparison.summary().as_latex()
