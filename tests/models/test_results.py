"""Results behave as statsmodels' do, and no inherited member is wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.sandwich_covariance import S_hac_simple
from statsmodels.tools.numdiff import approx_hess

from bdar_sm import BDAR1Model, NDARMAModel


def test_counts_and_criteria_use_one_term_less_than_the_rows(growth_fit):
    assert isinstance(growth_fit.model, GenericLikelihoodModel)
    for results in (growth_fit, growth_fit.model.fit()):
        assert (results.nobs, results.df_model, results.df_resid) == (198, 8, 190)
        penalties = np.array([2, np.log(198), 2 * np.log(np.log(198))])
        assert_allclose(
            [results.aic, results.bic, results.hqic], 8 * penalties - 2 * results.llf
        )


def test_parameters_are_named_in_the_order_of_the_paper(growth):
    assert BDAR1Model(growth.to_numpy(int), variant=2).param_names == [
        "p[y1=1]",
        "p[y1=2]",
        "p[y2=1]",
        "p[y2=2]",
        "phi",
        "delta_innovation",
    ]
    assert BDAR1Model(growth).param_names[4:] == [
        "phi[gdp]",
        "phi[consumption]",
        "delta_innovation",
        "delta_mechanism",
    ]


def test_covariances(growth_fit):
    model, params = growth_fit.model, growth_fit.params.to_numpy()
    inverse, scores = (
        np.linalg.inv(-approx_hess(params, model.loglike)),
        model.score_obs(params),
    )
    hac = model.fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    for found, expected in [
        (growth_fit.cov_params(), inverse),
        (growth_fit.covjac, np.linalg.inv(scores.T @ scores)),
        (growth_fit.covjhj, inverse @ scores.T @ scores @ inverse),
        (model.fit(cov_type="HC0").cov_params(), inverse @ scores.T @ scores @ inverse),
        (hac.cov_params(), inverse @ S_hac_simple(scores, 4) @ inverse),
    ]:
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert_allclose(found / scale, expected / scale, atol=1e-3)
    assert "HAC (4 lags)" in str(hac.summary())


def test_cluster_labels_may_be_by_row_or_by_observation(growth, growth_fit):
    by_row, by_term = (
        growth_fit.model.fit(cov_type="cluster", cov_kwds={"groups": years})
        for years in (growth.index.year, growth.index.year[1:])
    )
    assert_allclose(by_row.bse, by_term.bse)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cov_type": "HC1"}, ValueError, "Use 'HC0'"),
        ({"cov_type": "HAC"}, ValueError, "maxlags"),
        (
            {"cov_type": "HAC", "cov_kwds": {"maxlag": 2}},
            ValueError,
            "does not take 'maxlag'",
        ),
        ({"cov_type": "cluster"}, ValueError, "groups="),
        ({"cov_tpye": "HC0"}, TypeError, "cov_tpye"),
        ({"method": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
        ({"start_params": [0.1]}, ValueError, "8 parameters, and 1 were given"),
        (
            {"start_params": [0.7, 0.7, 0.3, 0.3, 0.5, 0.5, 1, 1]},
            ValueError,
            "sum to 1.4",
        ),
    ],
)
def test_bad_fit_options_are_refused(growth_fit, options, error, message):
    with pytest.raises(error, match=message):
        growth_fit.model.fit(**options)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"phi[gpd]": 0.5}, r"Did you mean 'phi\[gdp\]'"),
        ({"phi[gdp]": 1.5}, "out of range"),
        ({"p[gdp=1]": 0.6, "p[gdp=2]": 0.6}, "sum to at most 1"),
        ({"p[gdp=1]": 0}, "impossible"),
    ],
)
def test_bad_constraints_are_refused(growth_fit, constraints, message):
    with pytest.raises(ValueError, match=message):
        growth_fit.model.fit_constrained(constraints)


def test_wald_tests_take_strings(growth_fit):
    contrast = np.array([0, 0, 0, 0, 1, -1, 0, 0])
    z = (
        contrast
        @ growth_fit.params
        / np.sqrt(contrast @ growth_fit.cov_params() @ contrast)
    )
    assert_allclose(growth_fit.t_test("phi[gdp] = phi[consumption]").tvalue, z)
    assert_allclose(growth_fit.f_test("phi[gdp] = phi[consumption]").fvalue, z**2)
    wald = growth_fit.wald_test("p[gdp=1] = 0.3, p[gdp=2] = 0.3")
    assert np.ndim(wald.statistic) == 0
    assert_allclose(wald.pvalue, stats.chi2.sf(wald.statistic, 2))
    reach = 1.959964 * growth_fit.bse
    assert_allclose(
        growth_fit.conf_int(),
        np.transpose([growth_fit.params - reach, growth_fit.params + reach]),
        rtol=1e-5,
    )


def test_a_fixed_or_bounded_parameter_leaves_tests_of_the_others_alone(growth_fit):
    bounded = fit(
        BDAR1Model(design("frank", -3).simulate(400, rng=0), copula="clayton")
    )
    fixed = growth_fit.model.fit_constrained({"delta_mechanism": 2})
    for results in (bounded, fixed):
        name = results.params.index[4]
        assert_allclose(results.t_test(f"{name} = 0").sd, results.bse[name])
        assert np.isfinite(results.wald_test(f"{name} = 0.5").pvalue)
        assert np.isnan(results.t_test("delta_mechanism = 1").pvalue)
        assert results.bsejhj.isna().equals(results.bse.isna())
        with pytest.raises(ValueError, match="lr_test"):
            results.wald_test("delta_mechanism = 1")


def test_a_gumbel_delta_is_tested_against_1(growth):
    results = BDAR1Model(growth, variant=2, copula="gumbel").fit()
    assert_allclose(
        results.tvalues.iloc[-1], (results.params.iloc[-1] - 1) / results.bse.iloc[-1]
    )


def test_the_summary_says_what_was_fitted(growth, growth_fit):
    text = str(growth_fit.summary())
    for words in [
        "gdp, consumption",
        "variant 5",
        "frank",
        "1960Q1 to 2009Q3",
        "Converged",
        "nonrobust",
        "p[gdp=3] (implied)",
        f"{growth_fit.aic:.3f}",
    ]:
        assert words in text
    gumbel = BDAR1Model(growth, variant=2, copula="gumbel").fit()
    assert (
        gumbel.summary().tables[1].data[-1][-1]
        == f"{1 - 1 / gumbel.params.iloc[-1]:.3f}"
    )
    assert repr(growth_fit) == text
    assert (
        growth_fit.summary2().tables[1]["Coef."].tolist() == growth_fit.params.tolist()
    )
    assert "Log-Likelihood" in str(growth_fit.summary2())
    assert "delta_innovation" in growth_fit.summary().as_csv()


def test_summary_col(growth, growth_fit):
    text = str(
        summary_col([BDAR1Model(growth, variant=2).fit(), growth_fit], stars=True)
    )
    assert f"({growth_fit.bse['delta_mechanism']:.4f})" in text


def test_labels_stay_text_in_html_and_latex(growth):
    data = growth.set_axis(["<b>a</b>", "5% of $x_1$"], axis=1)
    results = BDAR1Model(data).fit()
    for summary in (
        results.summary(),
        results.summary2(),
        results.forecast(2, method="exact").summary(),
    ):
        assert "<b>" not in summary.as_html()
        assert "&lt;b&gt;a" in summary.as_html()
        assert r"5\% of \$x\_1\$" in summary.as_latex()
    assert "<b>" not in results._repr_html_()


@pytest.mark.parametrize(
    "name", ["get_prediction", "t_test_pairwise", "wald_test_terms"]
)
def test_inherited_members_that_do_not_apply_say_so(growth_fit, name):
    with pytest.raises(NotImplementedError, match="Use"):
        getattr(growth_fit, name)()


def test_predict_gives_the_one_step_probabilities(growth, growth_fit):
    predicted = growth_fit.predict()
    assert predicted.index.equals(growth.index[1:])
    rows = growth_fit.process.transition_matrix().loc[
        list(map(tuple, growth.to_numpy()[:-1]))
    ]
    assert_allclose(predicted["gdp"], rows.to_numpy().reshape(-1, 3, 3).sum(axis=2))


def test_apply_and_append(growth, growth_fit):
    early = BDAR1Model(growth.iloc[:150], variant=3).fit(cov_type="HC0")
    whole = BDAR1Model(growth, variant=3)
    for longer in (
        early.append(growth.iloc[150:]),
        early.append(growth.iloc[150:].to_numpy()),
        early.apply(growth[["consumption", "gdp"]]),
    ):
        assert longer.params.equals(early.params)
        assert longer.bse.equals(early.bse)
        assert_allclose(longer.llf, whole.loglike(early.params))
        assert str(longer.forecast(1, method="exact").index[0]) == "2009Q4"
        assert "other data" in str(longer.summary())
    refitted = early.append(growth.iloc[150:], refit=True)
    assert_allclose(refitted.bse, whole.fit(cov_type="HC0").bse)
    with pytest.raises(ValueError, match="does not come after"):
        early.append(growth.iloc[140:])
    with pytest.raises(ValueError, match="refit=True"):
        growth_fit.compare_lr_test(early.apply(growth))


def test_append_after_skipped_periods_leaves_a_gap(growth):
    early = BDAR1Model(growth.iloc[:150], variant=3).fit()
    gapped = BDAR1Model(growth.drop(growth.index[150:153]), variant=3)
    assert_allclose(early.append(growth.iloc[153:]).llf, gapped.loglike(early.params))


def test_a_new_state_needs_a_refit():
    data = design().simulate(100, rng=0)
    new = pd.DataFrame({"y1": [4, 1], "y2": [1, 1]})
    with pytest.raises(ValueError, match=r"'y1' holds 4.*refit=True"):
        fit(BDAR1Model(data)).append(new)
    with pytest.raises(ValueError, match=r"'y1' holds 4.*refit=True"):
        fit(BDAR1Model(data, states=[1, 2, 3, 4])).append(new)
    assert "p[y1=3]" in quietly(fit(BDAR1Model(data)).append, new, refit=True).params


def test_simulate(growth, growth_fit):
    assert growth_fit.simulate(30, rng=1).equals(growth_fit.process.simulate(30, rng=1))
    like = growth_fit.simulate(rng=1)
    assert like.index.equals(growth.index)
    assert like.iloc[0].tolist() == growth.iloc[0].tolist()


def test_one_or_two_new_rows_are_rows():
    data = design().simulate(100, rng=0)
    results = fit(BDAR1Model(data))
    assert results.append([[1, 2], [3, 3]]).model.endog[-2:].tolist() == [
        [0, 1],
        [2, 2],
    ]
    for row in ([[1, 2]], (1, 2), pd.Series({"y2": 2, "y1": 1})):
        assert results.append(row).model.endog[100:].tolist() == [[0, 1]]


def test_robust_covariances_that_cannot_be_trusted_are_refused(growth, growth_fit):
    model, halves = growth_fit.model, pd.Series(np.arange(199) // 100, growth.index)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": halves})
    assert clustered.bse.equals(
        model.fit(cov_type="cluster", cov_kwds={"groups": halves.iloc[::-1]}).bse
    )
    with pytest.raises(ValueError, match="more than that many clusters"):
        clustered.wald_test("phi[gdp] = 0.5, phi[consumption] = 0.5")
    with pytest.raises(ValueError, match="old rows only"):
        clustered.append([[1, 1]], refit=True)
    with pytest.raises(ValueError, match="below the 198"):
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 500})
    with pytest.raises(ValueError, match="other data"):
        _ = growth_fit.apply(growth.iloc[:30]).bsejhj


def test_what_a_kink_holds_equal_has_no_wald_test():
    states = np.repeat(np.random.default_rng(0).integers(0, 3, 100), 3)
    results = fit(BDAR1Model((states, states)))
    assert np.isnan(results.t_test("phi[y1] = phi[y2]").pvalue)
    assert np.isfinite(results.t_test("phi[y1] = 0.5").pvalue)


def test_weights_that_are_labelled_by_parameter_go_by_their_labels(growth_fit):
    weights = pd.Series({"phi[consumption]": -1.0, "phi[gdp]": 1.0})
    expected = growth_fit.t_test("phi[gdp] - phi[consumption]")
    for given in (weights, weights.to_frame().T, (weights, [0])):
        assert_allclose(growth_fit.t_test(given).tvalue, expected.tvalue)
        assert_allclose(growth_fit.wald_test(given).statistic, expected.tvalue**2)
    assert_allclose(growth_fit.cov_params(weights), expected.sd**2)
    with pytest.raises(ValueError, match="name phi, but"):
        growth_fit.t_test(weights.rename({"phi[gdp]": "phi"}))


def test_a_list_of_series_holds_the_columns_of_the_covariates(growth):
    table = pd.DataFrame(np.cos(np.outer(range(len(growth)), [1, 2])), growth.index)
    table.columns = ["one", "two"]
    columns = [table["one"], table["two"][::-1]]
    listed, joined = (BDAR1Model(growth, x, variant=1).fit() for x in (columns, table))
    assert listed.params.equals(joined.params)


def test_scores_that_vanish_give_no_outer_product_error():
    # psi and 1 - psi give the same law, so at a half every row's score is 0.
    values = np.repeat(np.random.default_rng(0).integers(0, 3, 30), 2)
    results = NDARMAModel(values, (0, 1)).fit()
    assert results.params["psi.L1"] == pytest.approx(0.5)
    assert results.bsejac.isna().tolist() == [False, False, True]
