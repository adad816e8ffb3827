"""Backtests of panels with an absorbing state: blanks, rows that stop, withdrawals."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, words
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, DARModel, MDARModel, backtest
from bdar_sm.analysis.backtest.outcomes import Outcomes, shared_series
from bdar_sm.data.absorption import still_followed

OPTIONS = {"steps": 3, "refit_every": None}
MOVES = np.array([[0.75, 0.15, 0.1], [0.15, 0.7, 0.15], [0, 0, 1]])


def histories(units, series=1, seed=0):
    """Return (units, 8, series) codes of chains that start alive; 2 is default."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 2, (units, 8, series))
    for t in range(1, 8):
        edges = MOVES.cumsum(axis=1)[codes[:, t - 1], :2]
        codes[:, t] = (rng.random((units, series, 1)) > edges).sum(axis=2)
    return codes


def table(codes, keep=True):
    index = pd.MultiIndex.from_product(map(range, codes.shape[:2]), names=["id", "t"])
    names = list("abc")[: codes.shape[2]]
    frame = pd.DataFrame(codes.reshape(len(index), -1), index, names)
    return frame[np.broadcast_to(keep, codes.shape[:2]).ravel()]


def after_default(codes):
    return np.pad(codes[:, :-1] == 2, [(0, 0), (1, 0), (0, 0)])


@pytest.mark.parametrize(
    ("model", "series"), [(DARModel, 1), (BDAR1Model, 2), (MDARModel, 3)]
)
def test_filled_blank_and_stopped_rows_give_every_forecaster_the_same_scores(
    model, series
):
    codes = histories(60, series)
    over = after_default(codes)
    blank = np.where(over, np.nan, codes)
    filled, blanked, stopped = (
        backtest(
            {"knows": model(data, absorbing=[2]), "plain": model(data)}, 5, **OPTIONS
        ).details
        for data in (table(codes), table(blank), table(blank, ~over.all(axis=2)))
    )
    assert_frame_equal(blanked, filled)
    assert len(stopped) < len(filled)  # it has no origin after the last default
    smooth = ["rps", "log", "brier"]
    assert_allclose(stopped[smooth], filled.loc[stopped.index, smooth], atol=1e-5)


def test_covariates_may_stop_at_default():
    codes = histories(60)
    over = after_default(codes)[..., 0]
    x = np.where(over, np.nan, np.random.default_rng(1).normal(size=over.shape))
    with pytest.warns(SpecificationWarning, match="'xa' are not known after"):
        whole, stopped = (
            backtest(
                DARModel(
                    table(codes, keep),
                    exog=table(x[..., None], keep).add_prefix("x"),
                    absorbing=[2],
                    missing="drop",
                ),
                5,
                **OPTIONS,
            ).details
            for keep in (True, ~over)
        )
    assert_frame_equal(whole, stopped)


def fixed_models(data):
    """Return two fixed models, which differ in their chance of default."""
    model = DARModel(data, absorbing=[2])
    return {
        name: model.fit_constrained({"p[a=0]": p, "p[a=1]": p, "phi.L1": 0.5})
        for name, p in [("mild", 0.4), ("gloomy", 0.3)]
    }


def test_the_weights_are_kaplan_and_meiers_and_enter_every_mean_and_test():
    codes = histories(300)
    leaves = np.random.default_rng(1).geometric(0.2, 300)
    keep = (np.arange(8) <= leaves[:, None]) & ~after_default(codes)[..., 0]
    contest = backtest(fixed_models(table(codes, keep)), 2, steps=5, refit_every=None)

    last = keep.sum(axis=1) - 1
    defaulted = codes[np.arange(300), last, 0] == 2
    # A unit that defaults in t was last at risk of withdrawal in t - 1.
    estimate = SurvfuncRight(last - defaulted, ~defaulted & (last < 7))
    followed = np.append([1, 1], estimate.surv_prob)
    rows = contest.details.reset_index()
    target, seen_until = rows["origin"] + rows["step"], last[rows["id"]]
    expected = followed[target] / followed[np.minimum(target, seen_until)]
    assert_allclose(rows["weight"], expected)
    assert expected.min() < 0.5

    def mean(part):
        return np.average(part["rps"], weights=part["weight"])

    mild, gloomy = (rows[rows["forecaster"] == name] for name in ("mild", "gloomy"))
    assert_allclose(contest.scores.loc["mild", "rps"], mean(mild))
    assert_allclose(contest.by_series.loc[("mild", "a"), "rps"], mean(mild))
    mild, gloomy = (part[part["step"] == 5] for part in (mild, gloomy))
    assert_allclose(contest.by_step.loc[("mild", 5), "rps"], mean(mild))

    difference = mean(mild) - mean(gloomy)
    centred = mild["weight"] * (mild["rps"] - gloomy["rps"].to_numpy() - difference)
    error = stats.sem(centred.groupby(mild["id"]).sum()) * mild["id"].nunique()
    test = contest.test("mild", "gloomy", step=5)
    assert_allclose(test.statistic, difference * mild["weight"].sum() / error)
    for shown in (test, contest):
        assert "assumes that withdrawals and gaps are unrelated" in words(shown)


def observed(pattern, units):
    """Flag the (units, 8) rows that are observed, whatever the states are."""
    rng, t = np.random.default_rng(2), np.arange(8)
    entry = rng.integers(0, 4, (units, 1))
    return {
        "withdrawals": t <= rng.geometric(0.3, (units, 1)),
        "rotation": (t >= entry) & (t < entry + 5),
        "a cull": (t >= entry) & ((t < 5) | (rng.random((units, 1)) < 0.3)),
        "gaps": rng.random((units, 8)) < 0.6,
        "a skipped wave": np.tile(t != 5, (units, 1)),
    }[pattern]


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern", ["withdrawals", "rotation", "a cull", "gaps", "a skipped wave"]
)
def test_the_weighted_share_of_defaults_is_that_of_the_rows_that_would_be_seen(pattern):
    codes, seen = histories(8000), observed(pattern, 8000)
    recorded = seen & (np.cumsum(seen & (codes[..., 0] == 2), axis=1) <= 1)
    # Without `absorbing`, a table that goes on after default has no selection to undo.
    ours, theirs = (
        backtest(model, 3, **OPTIONS).details.loc["persistence"].reset_index()
        for model in (
            DARModel(table(codes, recorded), absorbing=[2], freq=1),
            DARModel(table(codes, seen), freq=1),
        )
    )

    def defaults(rows):
        rows = rows[(rows["step"] == 3) & (codes[rows["id"], rows["origin"], 0] < 2)]
        outcome = codes[rows["id"], rows["origin"] + 3, 0] == 2
        return np.average(outcome, weights=rows.get("weight"))

    assert defaults(ours) == pytest.approx(defaults(theirs), abs=0.01)


def test_each_series_of_a_pair_is_weighted_as_it_is_alone():
    codes = histories(100, 2)
    keep = observed("withdrawals", 100) & ~after_default(codes).all(axis=2)
    data = table(codes, keep)
    both = backtest(BDAR1Model(data, absorbing=[2]), 3, **OPTIONS).details
    for name in "ab":
        alone = backtest(DARModel(data[name], absorbing=[2]), 3, **OPTIONS).details
        assert_allclose(both.loc[alone.index, "weight"], alone["weight"])


def test_a_default_that_ends_both_series_still_counts_for_the_event():
    codes = histories(100, 2)
    codes[..., 1] = np.random.default_rng(1).integers(0, 2, (100, 8))
    live, event = ~after_default(codes)[..., 0], {"a": [2], "b": [1]}
    models = [
        fit(BDAR1Model(table(codes, keep), variant=1, absorbing={"a": [2]}))
        for keep in (True, live)
    ]
    whole, stopped = (
        backtest(model, 4, event=event, **OPTIONS).details.loc["persistence"]
        for model in models
    )
    unit, origin = (whole.index.get_level_values(i) for i in (0, 1))
    assert_frame_equal(stopped, whole[codes[unit, origin, 0] < 2])

    contest = backtest(models[1], 4, **OPTIONS)
    assert "No value of 'b' is observed once another series" in words(contest)
    alone = backtest(DARModel(table(codes, live)["a"], absorbing=[2]), 4, **OPTIONS)
    key = "markov_chain", "a"
    assert_allclose(contest.by_series.loc[key], alone.by_series.loc[key])


def test_in_the_plainest_panel_the_weights_are_the_bootstraps_chances_of_follow_up():
    codes = histories(200)
    keep = observed("withdrawals", 200) & ~after_default(codes)[..., 0]
    spec = DARModel(table(codes, keep), absorbing=[2])._spec
    outcomes = Outcomes(spec, shared_series([spec])[0], {"a": [2]}, None)
    chances = still_followed(spec.sample, [np.array([2])], spec.periods)
    assert chances.min() < 0.5
    assert_allclose(outcomes.weights[:, 0], chances)
