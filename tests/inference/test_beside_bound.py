"""Where a bound spoils standard errors, tables show profile intervals and say so."""

import io

import numpy as np
import pytest
from helpers import fit, punch, quietly, words
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, DARModel, compare, load, lr_test

LAG = "beta[gdp:gdp.L1]"


@pytest.fixture
def model(growth):
    return DARModel(growth["gdp"], feedback=True)


def ratio(model, results, name, value):
    return 2 * (results.llf - quietly(model.fit_constrained, {name: value}).llf)


@pytest.mark.parametrize("alpha", [0.05, 0.1])
def test_each_end_is_where_the_likelihood_ratio_turns_significant(model, alpha):
    results = fit(model)
    assert results.bse.isna().all()
    ends = results.conf_int(alpha)
    assert ends.loc["phi.L1", 0] == 0
    for name, value in ends.stack().drop(("phi.L1", 0)).items():
        found = ratio(model, results, name[0], value)
        assert_allclose(found, stats.chi2.isf(alpha, 1), atol=1e-3)
    assert_allclose(results.summary_frame(alpha).iloc[:, -2:], ends)


def test_following_one_maximum_gives_the_intervals_of_whole_searches(growth):
    results = fit(DARModel(punch(growth["gdp"], 0.05, seed=1), feedback=True))
    assert results.bse.isna().all()
    assert_allclose(results.conf_int(), results.conf_int(method="profile"), atol=1e-3)


def test_the_summary_names_the_method_and_tests_by_the_likelihood_ratio(model):
    results = fit(model)
    text = words(results.summary())
    assert "see note" not in text
    assert "profile: the interval is from the profile likelihood" in text
    assert "profile likelihood" in results.summary().as_latex()
    test = lr_test(quietly(model.fit_constrained, {LAG: 0}), results)
    row = results.summary_frame().loc[LAG]
    assert_allclose([row["z"] ** 2, row["P>|z|"]], [test.statistic, test.pvalue], 1e-5)


def test_a_comparison_has_the_interval_in_brackets(model, growth):
    results = fit(model)
    text = words(compare({"lag": results, "plain": DARModel(growth["gdp"]).fit()}))
    assert "[{:.3f}, {:.3f}]".format(*results.conf_int().loc[LAG]) in text
    assert "brackets hold the 95% profile likelihood interval" in text


def test_clusters_that_repeat_their_rows_widen_the_interval(growth):
    copies = np.tile(growth["gdp"].astype(int), 4)
    model = DARModel(copies, feedback=True, groups=np.arange(4).repeat(len(growth)))
    clusters = {"groups": np.tile(np.arange(len(growth)), 4)}
    results = fit(model, cov_type="cluster", cov_kwds=clusters)
    once = fit(DARModel(growth["gdp"], feedback=True))
    assert_allclose(results.conf_int(), once.conf_int(), atol=0.1)
    assert "widened as much as the sandwich" in words(results.summary())


def test_the_intervals_outlive_the_data(model, growth):
    expected = fit(model).conf_int()
    for results in (fit(model), fit(model).apply(growth["gdp"][:50])):
        for remove_data in (False, True):
            file = io.BytesIO()
            results.save(file, remove_data)
            assert_allclose(load(io.BytesIO(file.getvalue())).conf_int(), expected)
    results.remove_data()
    with pytest.warns(SpecificationWarning, match="need the data"):
        assert results.conf_int(0.2).isna().all(axis=None)
    assert "need the data of the fit" in words(results.summary(alpha=0.2))


@pytest.mark.parametrize(
    ("copula", "delta"),
    [("frank", np.inf), ("frank", -np.inf), ("gumbel", np.inf), ("gaussian", 1)],
)
def test_a_row_that_perfect_dependence_rules_out_is_impossible(growth, copula, delta):
    model = BDAR1Model(growth, variant=3, copula=copula)
    terms = model.loglikeobs([0.3, 0.4, 0.3, 0.4, 0.5, 0.5, delta])
    codes = growth.astype(int).to_numpy()
    both_move = (codes[1:] != codes[:-1]).all(axis=1)
    on_diagonal = codes[1:, 0] == (codes[1:, 1] if delta > 0 else 4 - codes[1:, 1])
    assert np.isneginf(terms).tolist() == (both_move & ~on_diagonal).tolist()


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({}, [0, 0.5, 0.5]),
        ({"local": True}, [0, 0.5, 0.5, 0.5]),
        ({"local": True}, [0.3, 0.3, 0, 0.5]),
        ({"feedback": True}, [0, 0, 1, 0.5]),
    ],
)
def test_a_move_with_no_probability_is_impossible(growth, options, params):
    assert DARModel(growth["gdp"], **options).loglike(params) == -np.inf
