"""Gaps and panels."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import assert_derivatives, assert_recovers, design, fit, punch, quietly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm import BDAR1Model

P1, P2, PHI = [0.2, 0.5, 0.3], [0.6, 0.4], (0.6, 0.3)
PARAMS = [0.2, 0.5, 0.6, *PHI, 3.0, 2.0]
TABLE = reference.transitions(P1, P2, PHI, 3.0, 2.0)
# Enough complete rows for a model, ending in the pair (0, 0).
HEAD = np.array(
    [[0, 0], [1, 1], [2, 0], [2, 1], [1, 0], [0, 1]] * 3 + [[0, 0]], dtype=float
)
tails = st.lists(
    st.tuples(st.sampled_from([0, 1, 2, np.nan]), st.sampled_from([0, 1, np.nan])),
    min_size=1,
    max_size=4,
)


def after_head(tail):
    return np.vstack([HEAD, tail]), np.vstack([HEAD[-1:], tail])


@given(tails)
def test_the_likelihood_is_the_sum_over_the_missing_values(tail):
    data, piece = after_head(tail)
    model = BDAR1Model(data)
    gain = model.loglike(PARAMS) - BDAR1Model(HEAD).loglike(PARAMS)
    assert_allclose(np.exp(gain), reference.pair_likelihood(piece, lambda t: TABLE))
    seen = ~np.isnan(tail).all(axis=1)
    assert model.nobs == len(HEAD) - 1 + seen.sum()
    so_far = [
        reference.pair_likelihood(piece[: t + 2], lambda t: TABLE)
        for t in np.flatnonzero(seen)
    ]
    assert_allclose(np.exp(model.loglikeobs(PARAMS)[len(HEAD) - 1 :].cumsum()), so_far)


@pytest.mark.slow
@given(tails)
def test_a_forecast_starts_from_the_filtered_distribution(tail):
    data, piece = after_head(tail)
    results = fit(
        BDAR1Model(design().simulate(99, rng=0).clip(upper=[3, 2]) - 1, variant=3)
    ).apply(data)
    table = results.process.transition_matrix().to_numpy().reshape(3, 2, 3, 2)
    chances = [
        reference.pair_likelihood(np.vstack([piece, pair]), lambda t: table)
        for pair in np.ndindex(3, 2)
    ]
    assert_allclose(
        results.forecast(1, method="exact").joint.iloc[0],
        np.divide(chances, sum(chances)),
        atol=1e-9,
    )


@given(tails, st.booleans())
def test_gaps_with_covariates_and_feedback(tail, feedback):
    data, piece = after_head(tail)
    x = np.cos(np.arange(len(data)))
    lags = [0.4, -0.3] if feedback else []
    params = [
        -1,
        0.7,
        0.5,
        *lags,
        0.2,
        -0.8,
        *lags[::-1],
        0.1,
        0.6,
        -0.4,
        0.3,
        3.0,
        2.0,
    ]

    def table_at(t):
        now, table = x[len(HEAD) - 1 + t], np.empty((3, 2, 3, 2))
        phi = special.expit([0.1 + 0.6 * now, -0.4 + 0.3 * now])
        for k, m in np.ndindex(3, 2):
            centred = np.array([k - 1, m - 0.5]) * feedback
            p1 = np.diff(
                special.expit(
                    np.array([-np.inf, -1, 0.7, np.inf])
                    - 0.5 * now
                    - centred @ [0.4, -0.3]
                )
            )
            p2 = np.diff(
                special.expit(
                    np.array([-np.inf, 0.2, np.inf]) + 0.8 * now - centred @ [-0.3, 0.4]
                )
            )
            table[k, m] = reference.transitions(p1, p2, phi, 3.0, 2.0)[k, m]
        return table

    model = BDAR1Model(data, x, exog_persistence=x, feedback=feedback)
    assert_allclose(
        np.exp(model.loglikeobs(params)[len(HEAD) - 1 :].sum()),
        reference.pair_likelihood(piece, table_at),
    )


@pytest.mark.parametrize("feedback", [False, True])
def test_derivatives_across_gaps(feedback):
    data = punch(design().simulate(70, rng=0), 0.3, seed=1)
    model = BDAR1Model(data, np.sin(np.arange(70)), feedback=feedback)
    assert_derivatives(model, model.start_params + 0.05)


def test_parameters_are_recovered_and_the_summary_counts_the_gaps():
    data = punch(design().simulate(4000, rng=0), 0.25, seed=0)
    results = BDAR1Model(data, copula="gumbel").fit()
    assert_recovers(results, design().params)
    assert f"{data['y1'].isna().sum():,} in y1" in str(results.summary())
    assert results.simulate(rng=0).isna().equals(data.isna())
    assert_allclose(results.predict()["y1"].sum(axis=1), 1)


def test_drop_hides_incomplete_rows_while_time_passes():
    data = punch(design().simulate(200, rng=0), 0.1, seed=0)
    hidden = data.mask(data.isna().any(axis=1))
    dropped = fit(BDAR1Model(data, missing="drop"))
    assert dropped.nobs == len(data.dropna()) - 1
    for same in (hidden, data.dropna()):
        assert_allclose(fit(BDAR1Model(same)).llf, dropped.llf)


def test_rows_before_the_first_complete_one_are_reported():
    data = design().simulate(100, rng=0).astype(float)
    data.iloc[:2, 0] = np.nan
    results = fit(BDAR1Model(data))
    assert_allclose(results.llf, fit(BDAR1Model(data.iloc[2:])).llf)
    assert "left out: 2" in results.summary().extra_txt


@pytest.fixture(scope="module")
def units():
    return {
        name: punch(design().simulate(n, rng=n), 0.1, n)
        for name, n in [("a", 60), ("b", 45), ("c", 80)]
    }


def test_a_panel_is_the_sum_of_its_units(units):
    panel, params = pd.concat(units, names=["unit", "time"]), design().params
    interleaved = panel.sort_index(level="time").reset_index()
    expected = sum(BDAR1Model(unit).loglike(params) for unit in units.values())
    for model in [
        BDAR1Model(panel),
        BDAR1Model(panel.swaplevel().sample(frac=1, random_state=0)),
        BDAR1Model(interleaved[["y1", "y2"]], groups=interleaved["unit"]),
        BDAR1Model(interleaved.set_index("time"), groups="unit"),
        BDAR1Model.from_formula("y1 + y2 ~ 1", interleaved, groups="unit"),
    ]:
        assert_allclose(model.loglike(params), expected)


def test_panel_forecasts_are_by_unit(units):
    results = fit(BDAR1Model(pd.concat(units)))
    forecast = results.forecast(2, method="exact")
    for name, unit in units.items():
        alone = results.apply(unit).forecast(2, method="exact")
        assert forecast.joint.loc[name].index.tolist() == alone.index.tolist()
        assert_allclose(forecast.joint.loc[name], alone.joint)
    assert_allclose(
        results.forecast(2, repetitions=40_000, rng=0).joint, forecast.joint, atol=0.01
    )


def test_panels_append_and_cluster(units):
    panel = pd.concat(units)
    early = panel.index.get_level_values(1) < 40
    whole = fit(BDAR1Model(panel, variant=3), cov_type="cluster")
    assert_allclose(
        quietly(
            fit(BDAR1Model(panel[early], variant=3)).append, panel[~early], refit=True
        ).llf,
        whole.llf,
    )
    totals = np.array(
        [BDAR1Model(unit, variant=3).score(whole.params) for unit in units.values()]
    )
    inverse, n = np.linalg.inv(whole.model.hessian(whole.params)), whole.nobs
    assert_allclose(
        whole.cov_params(),
        inverse @ totals.T @ totals @ inverse * 1.5 * (n - 1) / (n - 7),
        rtol=1e-3,
    )
    assert "only 3 clusters" in str(whole.summary())


def test_many_short_units_recover_their_parameters():
    data = design().simulate(300_000, rng=0)
    results = BDAR1Model(data, groups=np.arange(300_000) // 3, copula="gumbel").fit(
        cov_type="cluster"
    )
    assert results.nobs == 200_000
    assert_recovers(results, design().params)
    assert len(results.forecast(1, method="exact").mode) == 100_000


def test_real_data_with_gaps_and_units(real_data):
    air = real_data("air_beijing_stations", index_col=0)[
        ["dingling_level", "guanyuan_level"]
    ]
    sydney = real_data("panel_sydney_coliform", index_col=[0, 1])[["depth0", "depth20"]]
    psid = real_data("panel_psid_binary", index_col=[0, 1])[["birth", "employed"]]
    for data in (air, sydney, psid):
        independent, full = (fit(BDAR1Model(data, variant=v)) for v in (1, 5))
        assert full.mle_retvals["converged"]
        assert full.llf > independent.llf
        assert_allclose(full.forecast(2, method="exact").joint.sum(axis=1), 1)
    assert full.nobs == 1446 * 6


def test_rows_dropped_from_a_panel_without_times_are_pointed_out():
    data = punch(design().simulate(90, rng=0), 0.05, seed=0).dropna()
    with pytest.warns(ValueWarning, match="dropna"):
        BDAR1Model(data, groups=data.index // 30)
