"""Simulated panels keep absorbed units absorbed, and the data's follow-up times."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDARModel, DARModel, MDARModel, NDARMAProcess, backtest
from bdar_sm.data.absorption import continued, still_followed

PROCESS = NDARMAProcess([0.3, 0.3, 0.2, 0.2], 0.4, reach=0.5, absorbing=[4])
UNITS, PERIODS = 3000, 10


def panel(after, withdrawal=0.2, staggered=False):
    """Return ratings, whose rows `after` default stop, are blank or go on."""
    rng = np.random.default_rng(0)
    y = PROCESS.forecast([2], PERIODS, repetitions=UNITS, rng=rng).paths[:, :, 0]
    y = np.insert(y[:, :-1], 0, 2, axis=1)
    entry = rng.integers(0, 4, (UNITS, 1)) * staggered
    age = np.arange(PERIODS)
    ends = rng.geometric(withdrawal, (UNITS, 1)) if withdrawal else PERIODS
    followed = (age <= ends) & (entry + age < PERIODS)
    live = np.pad(y[:, :-1] != 4, [(0, 0), (1, 0)], constant_values=True)
    index = pd.MultiIndex.from_arrays(
        [np.arange(UNITS).repeat(PERIODS), (entry + age).ravel()], names=["firm", "t"]
    )
    seen = followed & (live | (after == "go on"))
    rating = pd.Series(y.ravel(), index, name="y").where(seen.ravel())
    rating = rating[(entry + age < PERIODS).ravel()]
    return rating if after == "blank" else rating.dropna(), followed


def test_the_chance_of_being_followed_is_kaplan_and_meiers():
    rating, _ = panel("stop")
    spec = DARModel(rating, absorbing=[4])._spec
    arguments = spec.sample, [np.array([3])], spec.periods
    chances, rows = still_followed(*arguments), continued(*arguments).rows
    ends = rating.reset_index().groupby("firm").last()
    alive = (ends["y"] != 4) & (ends["t"] < PERIODS - 1)
    # A unit is at risk of withdrawal after each of its live rows.
    curve = SurvfuncRight(ends["t"] - ~alive, alive)
    survival = np.append(1, curve.surv_prob)  # beyond the periods 0, 1, ...
    assert curve.surv_times.tolist() == list(range(1, PERIODS - 1))
    unit = ends.index[(ends["y"] == 4) & (ends["t"] == 3)][0]
    expected = np.append(np.ones(4), survival[3:] / survival[2])
    assert_allclose(chances[rows.unit == unit], expected)


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("after", ["stop", "blank", "go on"])
def test_samples_are_followed_for_as_long_as_the_data(after, staggered):
    rating, followed = panel(after, staggered=staggered)
    results = DARModel(rating, local=True, absorbing=[4]).fit()
    sampler = results._fit.sampler()
    sample = sampler.draw(1, np.random.default_rng(0))[0, :, 0]
    by_age = np.bincount(sampler.rows.depth[sample >= 0]) / UNITS
    assert_allclose(by_age, followed.mean(axis=0), atol=0.015)


def test_without_withdrawals_absorbed_units_go_on_to_the_end():
    rating, _ = panel("stop", withdrawal=0)
    codes = DARModel(rating, absorbing=[4])._spec.continued.codes
    assert (codes >= 0).sum() == UNITS * PERIODS


def test_the_bootstraps_errors_are_walds_in_a_large_panel():
    results = DARModel(panel("stop")[0], local=True, absorbing=[4]).fit()
    ratio = results.bootstrap(300, rng=0).bse / results.bse
    assert_allclose(ratio.mean(), 1, atol=0.06)


def test_simulated_checks_accept_the_true_model_despite_withdrawals():
    results = DARModel(panel("stop")[0], local=True, absorbing=[4]).fit()
    runs = results.run_lengths(5, repetitions=99, alpha=0.02, rng=0)
    assert runs["sample"].between(runs["lower"], runs["upper"]).all()


@pytest.mark.parametrize(
    ("model", "names", "options"),
    [
        (DARModel, ["a"], {}),
        (DARModel, ["a"], {"order": 2, "local": True}),
        (BDARModel, ["a", "b"], {"variant": 3, "feedback": True}),
        (MDARModel, ["a", "b", "c"], {"variant": 1}),
    ],
)
def test_a_break_for_a_missing_covariate_revives_no_unit(model, names, options):
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([range(60), range(12)], names=["firm", "t"])
    data = pd.DataFrame(
        {
            name: PROCESS.forecast([1], 12, repetitions=60, rng=rng).paths.ravel()
            for name in names
        },
        index,
    )
    x = pd.DataFrame({"x": rng.normal(size=len(index))}, index)
    x.loc[(slice(None), [4, 8]), :] = np.nan
    results = fit(model(data, exog=x, absorbing=[4], missing="drop", **options))
    absorbed = results.simulate(rng=0, repetitions=5) == 4
    assert 0.2 < absorbed.mean(axis=None) < 0.9
    assert absorbed.equals(absorbed.groupby("firm").cummax())


def firms():
    """Return a staggered panel that goes on after default, and one that stops."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(300), range(9)], names=["firm", "t"])
    table = table.to_frame(index=False).query("t >= firm % 3")
    table = table.assign(
        rate=np.sin(2.0 * table["t"]),
        tenure=table["t"] - table["firm"] % 3,
        age=table["t"] + table["firm"] % 17,
        size=table["firm"] % 5,
        leverage=rng.normal(size=len(table)),
    )
    defaults = (rng.random(len(table)) < 0.15 + table["rate"] / 10) & (
        table["tenure"] > 0
    )
    table["y"] = defaults.astype(int).groupby(table["firm"]).cummax()
    return table, table[table.groupby("firm")["y"].shift() != 1]


def hazard(terms, table):
    options = {"groups": "firm", "time": "t", "absorbing": [1]}
    return DARModel.from_formula(f"y ~ {terms}", table, **options)


@pytest.mark.parametrize("terms", ["C(t) + size", "rate + age", "np.log1p(tenure)"])
def test_covariates_that_other_units_tell_go_on_after_absorption(terms):
    full, stopped = (hazard(terms, table).fit() for table in firms())
    samples = [results.bootstrap(5, rng=0) for results in (full, stopped)]
    assert_allclose(samples[1].params, samples[0].params, atol=1e-4)
    assert "last values" not in str(samples[1].summary())


def test_a_backtest_scores_the_same_whether_rows_stop_or_go_on():
    full, stopped = (
        backtest(hazard("rate + age", table), "5", steps=3, refit_every=None).details
        for table in firms()
    )
    scores = stopped.loc["model", "rps"]
    assert_allclose(scores, full.loc["model", "rps"][scores.index], atol=1e-6)


def test_a_covariate_that_no_other_unit_tells_is_named():
    model = hazard("rate + leverage", firms()[1])
    notes = " ".join(model.fit().bootstrap(5, rng=0).summary().notes)
    assert "keeps its last values of leverage," in notes
    backtest(model, "5", refit_every=None)
    with pytest.warns(SpecificationWarning, match="'leverage' are not known"):
        backtest(model, "5", steps=2, refit_every=None)


def test_year_dummies_pass_the_check_for_leaks_quietly():
    contest = backtest(hazard("C(t)", firms()[1]), "7")
    assert np.isfinite(contest.scores["rps"]).all()
