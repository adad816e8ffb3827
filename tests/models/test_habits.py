"""What users of statsmodels try either works, or points to what does."""

import numpy as np
import pytest
from helpers import words
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, NDARMAModel


@pytest.fixture(scope="module")
def model(growth):
    return BDAR1Model(growth, variant=3)


@pytest.mark.parametrize(
    ("call", "pointer"),
    [
        (lambda m, r: m.fit(tol=1e-8), "give method= too"),
        (lambda m, r: m.fit(retall=True), "give method= too"),
        (lambda m, r: m.fit(skip_hessian=True), "Leave it out"),
        (lambda m, r: m.fit(return_params=True), r"fit\(\)\.params"),
        (lambda m, r: m.fit(cov_type="robust"), "'HC0'"),
        (lambda m, r: m.fit(cov_type="opg"), "covjac"),
        (
            lambda m, r: m.fit(
                cov_type="HAC", cov_kwds={"maxlags": 1, "kernel": "uniform"}
            ),
            "only Bartlett's",
        ),
        (lambda m, r: m.hessian_factor(r.params), r"hessian\(\)"),
        (lambda m, r: m.expandparams(r.params), "fit_constrained"),
        (lambda m, r: m.fit_regularized(), "shrinkage="),
        (lambda m, r: r.get_prediction(), r"predict\(start, end\)"),
        (lambda m, r: r.test_normality("jarquebera"), r"pit\(\)"),
        (lambda m, r: r.resid_pearson, "Use resid"),
        (lambda m, r: r.no_such_thing, "has no attribute 'no_such_thing'"),
        (lambda m, r: r.simulate(5, initial_state=[1, 1]), "process.forecast"),
        (lambda m, r: r.simulate(5, anchor="2000Q1"), r"apply\(\)"),
        (lambda m, r: r.simulate(5, 1, random_state=1), "only one of them"),
        (lambda m, r: r.plot_diagnostics(figsise=(1, 1)), "'figsise'"),
        (lambda m, r: r.cov_params(np.eye(8), column=1), "without other arguments"),
    ],
)
def test_a_pointer(model, growth_fit, call, pointer):
    errors = TypeError, ValueError, NotImplementedError, AttributeError
    with pytest.raises(errors, match=pointer):
        call(model, growth_fit)


def test_the_keywords_of_fit(model):
    plain, seen = model.fit(skip_hessian=False, fargs=()), []
    path = model.fit(method="bfgs", retall=True, callback=seen.append).mle_retvals[
        "allvecs"
    ]
    assert_allclose(path, [model.start_params, *seen])
    assert_allclose(path[-1], plain.params, atol=0.05)
    named, unnamed = (
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 3, **kernel})
        for kernel in ({"kernel": "bartlett"}, {})
    )
    assert named.bse.equals(unnamed.bse)
    with pytest.warns(SpecificationWarning, match="'bfgs' has no use for 'xtol'"):
        model.fit(method="bfgs", xtol=1e-3)
    model.initialize()
    assert (model.df_model, model.df_resid) == (7, 191)


def test_the_keywords_of_cov_params(growth_fit):
    cov, r = growth_fit.cov_params().to_numpy(), np.eye(8)[:2] - np.eye(8)[2:4]
    for options, expected in [
        ({}, cov),
        ({"r_matrix": r}, r @ cov @ r.T),
        ({"r_matrix": r, "other": np.eye(8)}, r @ cov),
        ({"column": [1, 4]}, cov[np.ix_([1, 4], [1, 4])]),
        ({"column": "phi[gdp]"}, cov[4, 4]),
        (
            {"column": ["phi[gdp]"], "cov_p": 2 * growth_fit.cov_params()},
            [[2 * cov[4, 4]]],
        ),
    ]:
        assert_allclose(
            growth_fit.cov_params(scale=4, **options), 4 * np.array(expected)
        )


def test_the_keywords_of_simulate(growth_fit):
    one = growth_fit.simulate(10, rng=0)
    assert growth_fit.simulate(nsimulations=10, random_state=0, anchor="start").equals(
        one
    )
    legacy = [
        growth_fit.simulate(50, random_state=np.random.RandomState(1)) for _ in "ab"
    ]
    assert legacy[0].equals(legacy[1])
    several = growth_fit.simulate(10, rng=0, repetitions=3)
    assert several.xs(0, axis=1, level="repetition").to_dict() == one.to_dict()
    assert several["gdp"].T.drop_duplicates().shape == (3, 10)
    onward = growth_fit.simulate(2, rng=0, repetitions=1000, anchor="end")["gdp"]
    expected = growth_fit.get_forecast(2).marginals["gdp"][1]
    assert onward.index.equals(expected.index)
    assert_allclose(onward.eq(1).mean(axis=1), expected, atol=0.05)


def test_the_keywords_of_plot_diagnostics(growth_fit):
    figure = growth_fit.plot_diagnostics(
        variable=1, lags=3, figsize=(5, 7), repetitions=9
    )
    assert figure.get_size_inches().tolist() == [5, 7]
    assert figure.get_suptitle() == "consumption"
    assert figure.axes[0].lines[0].get_xdata().tolist() == [1, 2, 3]
    pyplot.close(figure)


def test_an_argument_with_no_effect_is_pointed_out(growth_fit):
    assert "have no effect" in words(growth_fit.forecast(method="exact", repetitions=9))
    assert "no effect" not in words(growth_fit.get_forecast())
    with pytest.warns(SpecificationWarning, match="Add alpha="):
        growth_fit.first_passage({"gdp": [3]}, 2, repetitions=99)


def test_covariates_of_a_moving_average_point_to_the_model_that_has_them():
    with pytest.raises(TypeError, match=r"'exog'. Covariates .* Use DARModel"):
        NDARMAModel([0, 1, 1] * 9, exog=range(27))


def test_the_options_of_more_lags_point_to_their_model(growth):
    with pytest.raises(TypeError, match=r"'hold_back'. Use BDARModel"):
        BDAR1Model(growth, hold_back=2)
