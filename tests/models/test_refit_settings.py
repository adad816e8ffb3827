"""A refit by append or apply is the fit that the same call gives on all the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly
from numpy.testing import assert_allclose

from bdar_sm import BDARModel, DARModel, MDARModel, NDARMAModel

PANEL = (
    design()
    .simulate(400, rng=3)
    .assign(firm=np.arange(400) // 10, year=2000 + np.arange(400) % 10)
)
PANEL = PANEL.sample(frac=1, random_state=0)
EARLY, LATE = PANEL[PANEL["year"] < 2008], PANEL[PANEL["year"] >= 2008]
KEYS = {"groups": "firm", "time": "year"}
MODELS = {
    "dar": lambda table: DARModel(table.drop(columns="y2"), **KEYS),
    "ndarma": lambda table: NDARMAModel(table.drop(columns="y2"), **KEYS),
    "pair": lambda table: BDARModel(table, variant=3, **KEYS),
    "many": lambda table: MDARModel(table, variant=3, **KEYS),
}


def clustered(model, labels):
    return fit(model, cov_type="cluster", cov_kwds={"groups": labels}, use_t=True)


@pytest.mark.parametrize("name", MODELS)
def test_units_keep_their_clusters(name):
    build = MODELS[name]
    early = clustered(build(EARLY), EARLY["firm"] % 7)
    whole = clustered(build(PANEL), (PANEL["firm"] % 7).to_numpy())
    first, second = LATE[LATE["year"] == 2008], LATE[LATE["year"] == 2009]
    for again in (
        quietly(early.append, LATE, refit=True),
        quietly(early.append(first).append, second, refit=True),
        quietly(pickle.loads(pickle.dumps(early)).apply, PANEL, refit=True),
    ):
        assert_allclose(again.bse, whole.bse, rtol=1e-6)
        assert_allclose(again.pvalues, whole.pvalues, rtol=1e-4)


@pytest.mark.parametrize("key", ["firm", "year"])
def test_new_units_or_periods_are_new_clusters_if_the_old_ones_were(key):
    old = (PANEL["firm"] < 30) & (PANEL["year"] < 2008)
    early = clustered(MODELS["dar"](PANEL[old]), PANEL.loc[old, key])
    whole = clustered(MODELS["dar"](PANEL), PANEL[key])
    assert_allclose(quietly(early.append, PANEL[~old], refit=True).bse, whole.bse)


def test_clusters_that_cannot_be_known_are_refused():
    old = PANEL[PANEL["firm"] < 39]
    by_industry = clustered(MODELS["dar"](old), old["firm"] % 7)
    with pytest.raises(ValueError, match="cluster of the unit 39 is not known"):
        by_industry.append(PANEL[PANEL["firm"] == 39], refit=True)
    mixed = clustered(MODELS["dar"](EARLY), (EARLY["firm"] + EARLY["year"]) % 7)
    with pytest.raises(ValueError, match="neither the units nor the times"):
        mixed.append(LATE, refit=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"maxiter": 1},
        {"method": "nm", "xtol": 0.5, "ftol": 0.5, "maxiter": 150, "retall": True},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}, "use_t": True},
    ],
)
@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_the_search_and_the_covariance_are_kept(settings):
    early, whole = (
        quietly(MODELS["pair"](table).fit_constrained, {"phi[y1]": 0.4}, **settings)
        for table in (EARLY, PANEL)
    )
    again = quietly(early.append, LATE, refit=True)
    assert again.mle_settings == whole.mle_settings
    np.testing.assert_equal(again.mle_retvals, whole.mle_retvals)
    pd.testing.assert_frame_equal(again.summary_frame(), whole.summary_frame())


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_results_at_given_values_are_estimated_by_a_refit():
    given = fit(MODELS["dar"](EARLY), maxiter=0)
    again = quietly(given.append, LATE, refit=True)
    assert_allclose(again.params, fit(MODELS["dar"](PANEL)).params)
