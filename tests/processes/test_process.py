import numpy as np
import pandas as pd
import pytest
import reference
from helpers import COPULAS, design
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, BDAR1Process, NDARMAProcess

P1, P2 = [0.15, 0.6, 0.25], [0.7, 0.3]
pmfs = st.lists(st.floats(0.01, 1), min_size=2, max_size=4).map(
    lambda p: np.divide(p, sum(p))
)
phis = st.floats(0, 0.99)


@pytest.mark.parametrize(("name", "delta"), COPULAS.items())
@pytest.mark.parametrize("phi", [(0.4, 0.7), 0.6])
def test_transitions_and_likelihood_follow_the_definition(name, delta, phi):
    mechanism = delta if np.ndim(phi) else None
    process = BDAR1Process(
        P1, P2, phi, delta_innovation=delta, delta_mechanism=mechanism, copula=name
    )
    table = reference.transitions(P1, P2, phi, delta, mechanism, name)
    assert_allclose(process.transition_matrix(), table.reshape(6, 6), atol=1e-13)
    assert_allclose(
        process.innovation_pmf, reference.joint_pmf(name, P1, P2, delta), atol=1e-13
    )
    data = process.simulate(50, rng=0)
    codes = data.to_numpy() - 1
    model = BDAR1Model(data, variant=5 if mechanism else 2, copula=name)
    assert_allclose(
        model.loglikeobs(process.params), np.log(table[(*codes[:-1].T, *codes[1:].T)])
    )


@given(pmfs, pmfs, phis | st.tuples(phis, phis), st.floats(-50, 50), st.integers(0, 30))
def test_closed_forms_match_matrix_powers(p1, p2, phi, delta, steps):
    process = BDAR1Process(
        p1,
        p2,
        phi,
        delta_innovation=delta,
        delta_mechanism=-delta if np.ndim(phi) else None,
    )
    matrix, law = (
        process.transition_matrix().to_numpy(),
        process.stationary_distribution.to_numpy(),
    )
    power = np.linalg.matrix_power(matrix, steps)
    assert_allclose(matrix.sum(axis=1), 1)
    assert_allclose(process.transition_matrix(steps), power, atol=1e-12)
    assert_allclose(law.ravel() @ matrix, law.ravel(), atol=1e-12)
    assert_allclose(law.sum(axis=1), p1)
    values = np.indices(law.shape).reshape(2, -1).astype(float)
    values -= values @ law.reshape(-1, 1)
    assert_allclose(
        process.acov(steps)[steps],
        values @ (law.reshape(-1, 1) * power).T @ values.T,
        atol=1e-12,
    )
    if steps:
        assert_allclose(
            process.forecast((2, 1), steps, method="exact").joint.iloc[-1],
            power[len(p2)],
            atol=1e-12,
        )


def test_a_long_simulation_matches_the_theory():
    process = design()
    codes = process.simulate(400_000, rng=0).to_numpy() - 1
    cells = 3 * codes[:, 0] + codes[:, 1]
    assert_allclose(
        pd.crosstab(cells[:-1], cells[1:], normalize="index"),
        process.transition_matrix(),
        atol=0.015,
    )
    assert_allclose(
        np.bincount(cells) / len(codes),
        process.stationary_distribution.to_numpy().ravel(),
        atol=0.004,
    )
    assert_allclose(
        np.corrcoef(codes[1:].T, codes[:-1].T)[:2, 2:], process.acorr(1)[1], atol=0.007
    )


@pytest.mark.slow
def test_simulation_starts_in_the_stationary_law():
    process = BDAR1Process([0.5, 0.5], [0.5, 0.5], (0.9, 0.6), delta_innovation=20)
    rng = np.random.default_rng(0)
    agree = np.mean(
        [np.ptp(process.simulate(1, rng).to_numpy()) == 0 for _ in range(1500)]
    )
    assert agree == pytest.approx(np.trace(process.stationary_distribution), abs=0.04)


def test_labels_and_a_state_of_probability_zero():
    process = BDAR1Process(
        [0.5, 0, 0.5], [0.2, 0.8, 0], (0.3, 0.8), states=["low", "mid", "high"]
    )
    assert process.stationary_distribution.loc["mid"].sum() == 0
    assert process.mechanism_pmf.loc[1, 0] == pytest.approx(0.3 * 0.2)
    sample = process.simulate(200, rng=0)
    assert set(sample["y1"]) == {"low", "high"}
    assert BDAR1Model(sample).states["y2"] == ["low", "mid", "high"]
    assert process.forecast(("mid", "low"), 1, method="exact").marginals["y1"].loc[
        1, "mid"
    ] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p1": [0.5, 0.6]}, "'y1' are out of range"),
        ({"p2": [-0.1, 1.1]}, "'y2' are out of range"),
        ({"phi": 1.0}, "phi = 1 is out of range.*below 1"),
        ({"phi": (0.5, np.nan)}, r"phi\[y2\] = nan"),
        ({"phi": (0.1, 0.2, 0.3)}, "one number or a pair"),
        ({"phi": {"y1": 0.2}}, "one number or a pair"),
        ({"delta_mechanism": 2}, r"pass phi=\(0.5, 0.5\)"),
        ({"delta_innovation": 0.5, "copula": "gumbel"}, "from 1 to inf"),
        ({"states": [1, 2]}, "3 probabilities and 2 states"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        BDAR1Process(**{"p1": P1, "p2": P2, "phi": 0.5, **changes})


def test_a_simulation_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"too large.*fewer"):
        design().simulate(10**11)
    with pytest.raises(ValueError, match=r"too large.*method='exact'"):
        design().forecast((1, 1), 10_000, repetitions=10**7)


def test_a_forecast_from_no_known_value_is_the_margin():
    process = NDARMAProcess([0.2, 0.8], psi=[0.3])
    forecast = process.forecast([None], 2, method="exact")
    assert_allclose(forecast.marginals["y"], [[0.2, 0.8]] * 2)
