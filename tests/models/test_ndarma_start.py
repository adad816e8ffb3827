"""NDARMA conditions exactly on each unit's first values."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import assert_derivatives, fit, quietly, words
from numpy.testing import assert_allclose

from bdar_sm import NDARMAModel, NDARMAProcess, lr_test, select_order

PMF = [0.2, 0.5, 0.3]
WEIGHTS = [
    ([0.4], [0.25]),
    ([0.2, 0.3], [0.15]),
    ([0.3, 0.1], [0.2, 0.15]),
    ([0.2, 0.1, 0.3], [0.2]),
]


def short_panel(phi, psi, units, length):
    process = NDARMAProcess(PMF, phi, psi, states=[0, 1, 2])
    long = process.simulate(25 * units, rng=0).to_numpy(dtype=float, copy=True)
    return long.reshape(units, 25)[:, :length]


def model_of(values, phi, psi, **options):
    groups = np.arange(values.size) // values.shape[1]
    series = pd.Series(values.ravel(), name="y")
    return NDARMAModel(series, (len(phi), len(psi)), groups=groups, **options)


@pytest.mark.parametrize(("phi", "psi"), WEIGHTS)
def test_a_panel_with_gaps_has_the_stationary_likelihood(phi, psi):
    p = len(phi)
    values = short_panel(phi, psi, 14, p + 3)
    values[::3, 0] = values[1::3, p + 1] = np.nan
    expected = sum(
        np.log(
            reference.ndarma_likelihood(unit[int(np.isnan(unit[0])) :], PMF, phi, psi)
        )
        for unit in values
    )
    model, params = model_of(values, phi, psi), [*PMF[:2], *phi, *psi]
    assert_allclose(model.loglike(params), expected, rtol=1e-9)
    assert_derivatives(model, params)


def test_derivatives_with_counts_and_a_far_outlier():
    values = np.random.default_rng(0).poisson(2, (12, 5)).astype(float)
    values[3, :2], values[4, 3] = 30, 25
    model = model_of(values, [0, 0], [0], margins="poisson")
    assert_derivatives(model, [2.5, 0.2, 0.1, 0.25], rtol=1e-4)


@pytest.mark.parametrize(("phi", "psi"), WEIGHTS)
def test_a_forecast_from_the_first_values_alone(phi, psi):
    last = [1, 1, 0][: len(phi)]
    process = NDARMAProcess(PMF, phi, psi, states=[0, 1, 2])
    expected = [
        reference.ndarma_likelihood([*last, z], PMF, phi, psi) for z in range(3)
    ]
    assert_allclose(
        process.forecast(last, method="exact").marginals["y"].iloc[0], expected
    )
    simulated = process.forecast(last, repetitions=40_000, rng=0).marginals["y"]
    assert_allclose(simulated.iloc[0], expected, atol=0.01)


@pytest.mark.slow
def test_short_panels_are_consistent_and_simulate_their_own_law():
    values = short_panel([0.3], [0.2], 8_000, 4)
    results = fit(model_of(values, [0.3], [0.2]))
    assert (np.abs(results.params - [0.2, 0.5, 0.3, 0.2]) < 3.5 * results.bse).all()
    again = results.simulate(rng=0).to_numpy(dtype=float).reshape(values.shape)
    stays = [np.mean(z[:, 0] == z[:, 1]) for z in (values, again)]
    assert_allclose(*stays, atol=0.02)


def test_an_order_too_high_to_condition_on_is_refused_in_a_panel():
    values = short_panel([0.3], [0.2], 10, 20)
    with pytest.raises(ValueError, match="too high for a panel"):
        model_of(values, [0] * 7, [0])
    single = fit(NDARMAModel(values.ravel(), (7, 1)))
    assert "taken as independent" in words(single.summary())


def test_a_test_of_p_says_that_orders_with_innovations_are_only_nearly_nested():
    series = NDARMAProcess([0.2, 0.5, 0.3], [0.3, 0.2], [0.15]).simulate(600, rng=0)
    comparison = quietly(select_order, series, 2, 1)

    def says_so(report):
        return any("only nearly nested" in note for note in report.notes)

    fits = comparison.results
    assert says_so(comparison.summary())
    assert says_so(lr_test(fits[1, 1], fits[2, 1]))
    assert not says_so(lr_test(fits[1, 0], fits[2, 1]))
    assert not says_so(lr_test(fits[2, 0], fits[2, 1]))
