"""The paper's application, on a reconstruction of its data."""

import numpy as np
import pytest
from helpers import fit, quietly
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, compare_models, discretize, kendall_tau, lr_test

PRINTED = {
    1: [0.143, 0.164, 0.270, 0.316, 0.467, 0.857, 0.824],
    2: [0.133, 0.159, 0.266, 0.386, 0.431, 0.830, 26.730],
    3: [0.140, 0.165, 0.271, 0.393, 0.428, 0.851, 0.809, 27.335],
    4: [0.141, 0.158, 0.276, 0.319, 0.471, 0.855, 0.823, 2.367],
    5: [0.123, 0.145, 0.303, 0.410, 0.433, 0.823, 0.752, 28.4, 24.719],
}


@pytest.mark.parametrize(
    ("variant", "llf", "params", "at_bound"),
    [
        (1, -87.654, PRINTED[1], []),
        (2, -84.532, [0.088, 0.108, 0.326, 0.398, 0.436, 0.762], []),
        (
            3,
            -85.659,
            [0.142, 0.167, 0.269, 0.389, 0.432, 0.851, 0.809],
            ["delta_innovation"],
        ),
        (4, -87.198, PRINTED[4], []),
        (
            5,
            -82.168,
            [0.123, 0.145, 0.302, 0.409, 0.435, 0.822, 0.748],
            ["delta_innovation", "delta_mechanism"],
        ),
    ],
)
def test_maxima(paper_fits, variant, llf, params, at_bound):
    results = paper_fits[variant]
    assert results.llf == pytest.approx(llf, abs=6e-4)
    assert_allclose(results.params.iloc[: len(params)], params, atol=1e-3)
    assert results.at_bound == at_bound
    assert results.bse.index[results.bse.isna()].tolist() == at_bound
    assert np.isfinite(results.params).all()


def test_printed_standard_errors_and_criteria(paper_fits):
    assert_allclose(
        paper_fits[1].bse, [0.097, 0.109, 0.136, 0.141, 0.142, 0.045, 0.048], atol=1e-3
    )
    assert_allclose(
        paper_fits[4].bse,
        [0.096, 0.106, 0.138, 0.142, 0.142, 0.045, 0.049, 2.807],
        atol=1e-3,
    )
    assert_allclose([paper_fits[1].bic, paper_fits[4].bic], [207.75, 211.47], atol=6e-3)
    assert_allclose([paper_fits[1].aic, paper_fits[4].aic], [189.31, 190.40], atol=6e-3)
    assert paper_fits[2].params["delta_innovation"] == pytest.approx(10.08, abs=6e-3)


@pytest.mark.parametrize(
    ("variant", "llf"),
    [(1, -87.65), (2, -89.57), (3, -85.67), (4, -87.20), (5, -82.22)],
)
def test_likelihood_at_the_printed_estimates(paper_fits, variant, llf):
    assert paper_fits[variant].model.loglike(PRINTED[variant]) == pytest.approx(
        llf, abs=6e-3
    )


def test_the_column_model_2_is_variant_3_with_equal_phi(paper):
    model = BDAR1Model(paper, variant=3, equal_phi=True)
    assert model.loglike(PRINTED[2]) == pytest.approx(-85.86, abs=6e-3)
    results = fit(model)
    assert results.llf == pytest.approx(-85.844, abs=6e-4)
    assert_allclose(
        results.params.iloc[:6], [0.134, 0.160, 0.264, 0.383, 0.433, 0.830], atol=1e-3
    )
    assert results.at_bound == ["delta_innovation"]


def test_order_and_curvature_of_the_printed_deltas(paper_fits):
    model = paper_fits[5].model
    swapped = [*PRINTED[5][:7], 24.719, 28.4]
    assert_allclose(
        [model.loglike(PRINTED[5]), model.loglike(swapped)],
        [-82.222, -82.224],
        atol=6e-4,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(model.information(PRINTED[5]))))[-2:]
    assert ((errors > 35) & (errors < 70)).all()


def test_model_2_within_5(paper_fits):
    test = lr_test(paper_fits[2], paper_fits[5])
    assert (round(test.statistic, 2), test.df, round(test.pvalue, 3)) == (
        4.73,
        2,
        0.094,
    )
    assert test.on_boundary
    assert "boundary" in str(test)


def test_profile_interval_is_open_ended(paper_fits):
    lower, upper = paper_fits[5].conf_int(method="profile").loc["delta_innovation"]
    assert (round(lower, 1), upper) == (5.7, np.inf)


def test_forecast_tables(paper):
    forecast = fit(BDAR1Model(paper.iloc[:92])).forecast(12, method="exact")
    slovakia = [
        [0.012, 0.830, 0.065, 0.093],
        [0.045, 0.366, 0.243, 0.346],
        [0.058, 0.195, 0.308, 0.439],
    ]
    czechia = [[0.824, 0.129, 0.047], [0.452, 0.402, 0.146], [0.372, 0.461, 0.168]]
    assert_allclose(
        forecast.marginals["slovakia"].iloc[[0, 5, 11]], slovakia, atol=1e-3
    )
    assert_allclose(forecast.marginals["czechia"].iloc[[0, 5, 11]], czechia, atol=1e-3)
    assert forecast.mode["slovakia"].tolist() == [2] * 6 + [4] * 6
    assert forecast.mode["czechia"].tolist() == [1] * 7 + [2] * 5
    assert forecast.joint_mode.to_numpy().tolist() == [[2, 1]] * 7 + [[4, 2]] * 5
    assert list(map(str, forecast.index[[0, -1]])) == ["2021Q1", "2023Q4"]


def test_the_rates_as_published(real_data):
    states = discretize(
        real_data("unemployment_rates", index_col=0), cuts=[5.9, 7.7, 12.75]
    )
    table = quietly(compare_models, states).table
    assert_allclose(
        table["llf"], [-84.757, -83.980, -83.744, -84.757, -81.507], atol=6e-4
    )


def test_kendall_tau(paper):
    tau = kendall_tau(paper)
    found = (
        tau.loc[0, ("slovakia", "czechia")],
        tau.loc[1, ("slovakia", "slovakia")],
        tau.loc[1, ("czechia", "czechia")],
    )
    assert_allclose(found, [0.755, 0.915, 0.883], atol=6e-4)
