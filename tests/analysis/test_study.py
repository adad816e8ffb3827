import numpy as np
from helpers import design
from numpy.testing import assert_allclose

from bdar_sm import (
    NDARMAProcess,
    simulation_study,
)


def test_the_papers_study_is_centred_and_its_errors_shrink():
    study = simulation_study(design(), rng=0)
    table = study.table
    assert study.estimates.shape == (1500, 8)
    assert study.n_failed == 0
    assert_allclose(table.loc[1000, "median"], study.true, rtol=0.03)
    # At T = 100 the mechanism's delta is often infinite, which lifts its median too.
    assert_allclose(table.loc[100, "median"].iloc[:-1], study.true.iloc[:-1], rtol=0.1)
    assert (table.loc[100, "mae"] > table.loc[500, "mae"]).all()
    assert (table.loc[500, "mae"] > table.loc[1000, "mae"]).all()
    assert_allclose(table.loc[1000, "coverage"], 0.95, atol=0.04)
    errors = study.estimates.loc[500, "phi[y1]"] - 0.4
    assert_allclose(
        table.loc[(500, "phi[y1]"), ["bias", "rmse"]],
        [errors.mean(), np.sqrt(np.mean(errors**2))],
    )
    assert table.loc[(100, "delta_mechanism"), "at_bound"] > 0.1
    assert "Judge it by its median" in study.summary().extra_txt


def test_a_study_of_one_series():
    study = simulation_study(
        NDARMAProcess([0.4, 0.6], 0.5, 0.2), nobs=600, repetitions=30, rng=0
    )
    assert_allclose(study.table["median"], study.true, atol=0.06)
