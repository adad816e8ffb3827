"""Forecasts of many series, against the transition table of three by brute force."""

import copy

import many
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import punch, words
from many import calmly
from matplotlib import pyplot
from numpy.testing import assert_allclose

import bdar_sm
from bdar_sm import BDAR1Model, DARModel, MDARModel, backtest
from bdar_sm.kernels.rows import Rows

DATA = many.sample(300)
LAST = tuple(DATA.iloc[-1])
EVENT = {"a": [2], "b": [1], "c": [0, 3]}
SHAPE = (3, 2, 4)


@pytest.fixture(scope="module", params=[{}, {"local": True, "absorbing": {"c": [4]}}])
def known(request):
    """Return results at known values, and their table from state to state."""
    options, margins = request.param, list(many.MARGINS[:3])
    data, reach = DATA, [1, 1, 1]
    if options:
        margins[2], reach = [0.2, 0.3, 0.25, 0.2, 0.05], [0.3, 1, 0.5]
        data = pd.concat([DATA[:2].assign(c=[3, 4]), DATA], ignore_index=True)
        options = options | {"groups": data.index >= 2}
    values = {}
    for i, name in enumerate(DATA):
        values |= {f"p[{name}={j}]": p for j, p in enumerate(margins[i])}
        values |= {f"phi[{name}]": many.PHI[i], f"reach[{name}]": reach[i]}
        values[f"loading_innovation[{name}]"] = many.INNOVATION[i]
        values[f"loading_mechanism[{name}]"] = many.MECHANISM[i]
    model = MDARModel(data, **options)
    results = calmly(model.fit_constrained, {n: values[n] for n in model.param_names})
    draws = [
        reference.local_draws(p, r, [4]) for p, r in zip(margins, reach, strict=True)
    ]
    table = many.transitions(
        draws, many.PHI[:3], many.INNOVATION[:3], many.MECHANISM[:3]
    )
    return results.apply(DATA), table


def laws(table, steps, stop=False):
    """Return the joint law in each period ahead, of the paths that `stop` leaves."""
    law, found = np.zeros(table.shape[:3]), []
    law[LAST] = 1
    for _ in range(steps):
        found.append(np.tensordot(law, table, 3))
        law = found[-1] * ~np.asarray(stop)
    return np.array(found)


def flags(event, how, shape):
    sides = dict(zip("abc", np.indices(shape), strict=True))
    return getattr(np, how)([np.isin(sides[k], v) for k, v in event.items()], axis=0)


@pytest.mark.slow
def test_exact_forecasts_of_each_series_and_each_pair(known):
    results, table = known
    forecast, expected = results.forecast(4, method="exact"), laws(table, 4)
    assert_allclose(forecast.marginals["c"], expected.sum(axis=(1, 2)), atol=1e-9)
    ac = expected.sum(axis=2)
    assert_allclose(forecast.select(["a", "c"]).joint, ac.reshape(4, -1), atol=1e-9)
    backwards = forecast.select(["c", "b", "a"]).select(["c", "a"]).joint
    assert_allclose(backwards, ac.swapaxes(1, 2).reshape(4, -1), atol=1e-9)
    event = {"c": [0, 3], "a": [2]}
    assert_allclose(
        forecast.probability(event, how="all")["probability"],
        ac[:, 2, [0, 3]].sum(axis=1),
    )
    for call in (lambda: forecast.joint, lambda: forecast.probability(EVENT)):
        with pytest.raises(ValueError, match=r"select|simulation"):
            call()


def test_simulated_paths_follow_the_table_of_all_three(known):
    results, table = known
    forecast, expected = results.forecast(3, repetitions=200_000, rng=0), laws(table, 3)
    for h in range(3):
        cells = np.ravel_multi_index(tuple(forecast.paths[:, h].T), table.shape[:3])
        counts, means = (
            np.bincount(cells, minlength=expected[h].size),
            2e5 * expected[h].ravel(),
        )
        assert (np.abs(counts - means) < 4.5 * np.sqrt(means) + 1).all()
    found = forecast.probability(EVENT, how="all")
    chance = (expected * flags(EVENT, "all", table.shape[:3])).sum(axis=(1, 2, 3))
    assert (np.abs(found["probability"] - chance) < 4 * found["mc_error"]).all()
    assert_allclose(found["mc_error"], np.sqrt(chance * (1 - chance) / 2e5), rtol=0.03)


@pytest.mark.parametrize("how", ["any", "all"])
@pytest.mark.parametrize("names", ["c", "ca", "abc"])
def test_first_passages(known, how, names):
    results, table = known
    event = {name: EVENT[name] for name in names}
    inside = flags(event, how, table.shape[:3])
    expected = (laws(table, 5, inside) * inside).sum(axis=(1, 2, 3)).cumsum()
    found = results.first_passage(event, 5, how=how, rng=0)
    assert ("mc_error" in found) == (len(names) == 3)
    assert (
        np.abs(found["probability"] - expected) < 4 * found.get("mc_error", 1e-9)
    ).all()


def test_the_process_against_the_table(known):
    results, table = known
    process, moves = results.process, table[:, 0].sum(axis=3)
    size = moves.shape[0] * moves.shape[1]
    pair = process.pair("a", "c")
    assert_allclose(pair.transition_matrix(), moves.reshape(size, size), atol=1e-9)
    event = {"a": [2], "c": [0]}
    pd.testing.assert_series_equal(
        process.mean_first_passage(event), pair.mean_first_passage(event)
    )
    assert_allclose(process.expected_durations["a"], pair.expected_durations["a"])
    assert_allclose(
        process.mean_first_passage({"b": [1]})[0], 1 / table[0, 0, 0, :, 1].sum()
    )
    assert_allclose(
        process.forecast(LAST, 2, method="exact").marginals["b"],
        laws(table, 2).sum(axis=(1, 3)),
    )


@pytest.mark.slow
def test_a_new_sample_starts_in_the_stationary_law():
    results = calmly(MDARModel(DATA).fit, many.truth(), maxiter=0)
    draws = [reference.local_draws(p) for p in many.MARGINS[:3]]
    table = many.transitions(
        draws, many.PHI[:3], many.INNOVATION[:3], many.MECHANISM[:3]
    )
    first = results._fit.kernel.stationary_paths(
        Rows.single(1), 50_000, np.random.default_rng(0)
    )
    counts = np.bincount(np.ravel_multi_index(tuple(first[:, 0].T), SHAPE))
    means = 50_000 * laws(table, 60)[-1].ravel()
    assert (np.abs(counts - means) < 4.5 * np.sqrt(means)).all()
    assert results.simulate(40, rng=0).shape == (40, 3)


def test_a_ragged_end_is_filtered_from_the_series_that_a_forecast_is_about(known):
    results, table = known
    data = DATA.astype(float)
    data.loc[296:, "c"] = data.loc[298:, "a"] = data.loc[294, "b"] = np.nan

    def law(names):
        """Return the joint law in the next period, given the past of some series."""
        law = np.zeros(table.shape[:3])
        law[tuple(DATA.loc[293])] = 1
        for _, row in data.loc[294:, list(names)].iterrows():
            law = np.tensordot(law, table, 3)
            law *= flags(row.dropna().to_dict(), "all", law.shape)
        return np.tensordot(law / law.sum(), table, 3)

    ragged = results.apply(data)
    exact = ragged.forecast(method="exact")
    assert "last state is missing for a, c" in words(exact)
    assert_allclose(exact.marginals["c"].iloc[0], law("c").sum(axis=(0, 1)), atol=1e-9)
    for names, axis in [("ac", 1), ("ab", 2)]:
        found = exact.select(list(names)).joint.iloc[0]
        assert_allclose(found, law(names).sum(axis=axis).ravel(), atol=1e-9)
    paths = ragged.forecast(repetitions=200_000, rng=0).paths[:, 0]
    cells = np.ravel_multi_index(tuple(paths.T), table.shape[:3])
    assert_allclose(np.bincount(cells) / 2e5, law("abc").ravel(), atol=0.003)
    event = {"a": [0, 1], "b": [0, 1], "c": [0, 1]}
    found = ragged.first_passage(event, 1, how="all", rng=0).iloc[0]
    assert (
        abs(found["probability"] - law("abc")[:2, :2, :2].sum()) < 4 * found["mc_error"]
    )


def test_empty_last_rows_are_as_further_steps():
    results = calmly(MDARModel(DATA).fit)
    event, empty = {"a": [2], "c": [3]}, results.apply(DATA.reindex(range(303)))
    assert_allclose(
        empty.forecast(method="exact").probability(event, how="all"),
        results.forecast(4, method="exact").probability(event, how="all")[-1:],
    )
    with pytest.raises(ValueError, match="'c' has no values"):
        results.apply(DATA.assign(c=np.nan))
    with pytest.raises(ValueError, match="lack 'c'"):
        results.apply(DATA[["a", "b"]])


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["factor", "unstructured"])
def test_every_method_of_a_ragged_panel_with_covariates(structure, tmp_path):
    data = punch(many.sample(600, 5), 0.04, seed=0).assign(f=1)
    data.loc[:59, "b"] = data.loc[100:129, "a"] = data.loc[580:, "d"] = np.nan
    data.index = pd.MultiIndex.from_product(
        [range(12), range(1970, 2020)], names=["unit", "year"]
    )
    exog = pd.DataFrame({"x": np.sin(np.arange(600))}, data.index)
    model = MDARModel(
        data,
        exog,
        structure=structure,
        margins={"c": "poisson"},
        local={"a": True},
        shrinkage=1,
    )
    results = calmly(model.fit, cov_type="cluster")
    future = pd.DataFrame({"x": [0.0, 1.0]})
    exact = results.forecast(2, method="exact", exog=future)
    drawn = results.forecast(2, exog=future, rng=0)
    complete = data.xs(2019, level=1).notna().all(axis=1).to_numpy().repeat(2)
    for name in "abdf":
        found, expected = (
            forecast.marginals[name][complete] for forecast in (drawn, exact)
        )
        assert_allclose(found, expected, atol=0.025)
    assert "P(mode)" in words(exact)
    assert (
        len(
            results.forecast(
                2, method="bootstrap", repetitions=6, exog=future, rng=0
            ).index
        )
        == 24
    )
    event = {"a": [2], "b": [1], "c": range(3, 99)}
    table = results.first_passage(
        event, 2, exog=future, alpha=0.2, repetitions=9, rng=0
    )
    assert (table["lower"] <= table["upper"]).all()
    assert results.pit().notna().all(axis=None)
    assert_allclose(*results.transitions().sum(), rtol=1e-6)
    assert results.marginal_calibration().index.unique(0).tolist() == list(data)
    assert len(results.dependence(2, repetitions=9, rng=0)) == 6 * 2 + 15 * 5
    assert len(results.run_lengths(3, repetitions=9, rng=0)) == 6 * 3
    assert results.summary2().as_text()
    assert results.summary(full=False).as_latex().count("toprule") == 3
    alone = (
        DARModel(data["a"], exog=exog, local=True, shrinkage=1)
        .fit()
        .get_margeff(of="innovation")
    )
    assert_allclose(
        results.get_margeff(of="innovation").margeff.loc["a"],
        alone.margeff.loc["a"],
        atol=2e-3,
    )
    for figure in (
        results.plot_correlations(),
        results.plot_diagnostics(3, series=["c", "e"], repetitions=9),
        exact.select(["a", "e"]).plot_joint(unit=3),
    ):
        pyplot.close(figure)
    for remove_data in (False, True):
        results.save(tmp_path / "fit", remove_data)
        loaded = bdar_sm.load(tmp_path / "fit")
        assert str(loaded) == str(results) == str(copy.deepcopy(results))
        again = loaded.forecast(2, exog=future, rng=0)
        assert (again.paths == drawn.paths).all()
        assert str(again) == str(drawn)


def test_append_and_apply():
    results = calmly(MDARModel(DATA[:250]).fit)
    longer = results.append(DATA[250:])
    assert_allclose(longer.params, results.params)
    assert_allclose(longer.predict(), results.apply(DATA).predict())
    refitted = calmly(results.append, DATA[250:], refit=True)
    assert_allclose(refitted.params, calmly(MDARModel(DATA).fit).params)


def test_a_backtest_scores_each_series_as_its_own_model_would():
    data = punch(DATA, 0.03, seed=0).assign(d=(DATA.index >= 285) * 1, e=1)
    data.loc[:49, "b"] = np.nan
    found = backtest(MDARModel(data), 270, steps=2, refit_every=10)
    for name in "bd":
        alone = backtest(DARModel(data[name]), 270, steps=2, refit_every=10)
        assert_allclose(
            found.by_series.xs(name, level="series"), alone.scores, atol=1e-6
        )
    with pytest.raises(ValueError, match="from 54 to"):
        backtest(MDARModel(data), 40)


@pytest.mark.slow
@pytest.mark.parametrize("names", ["a", "ac", "abc"])
def test_a_backtest_of_an_event_scores_its_chance_in_each_period(names):
    event = {name: EVENT[name] for name in names}
    exog = pd.DataFrame({"x": np.cos(np.arange(300))})
    contest = backtest(
        MDARModel(DATA, exog),
        294,
        steps=2,
        refit_every=None,
        event=event,
        how="all",
        rng=0,
    )
    trained = calmly(MDARModel(DATA[:294], exog[:294]).fit)
    for origin in (293, 296):
        results = trained.apply(DATA[: origin + 1], exog[: origin + 1])
        forecast = results.forecast(
            2, exog=exog[origin + 1 : origin + 3], repetitions=10**5, rng=0
        )
        chance = forecast.probability(event, how="all")["probability"]
        held = DATA[list(names)].isin(event).all(axis=1)[chance.index]
        assert_allclose(
            np.sqrt(contest.details.loc[("model", origin), "rps"]),
            (chance - held).abs(),
            atol=0.02,
        )


@pytest.mark.slow
def test_tied_series_forecast_a_joint_event_better_than_independent_ones():
    data = many.sample(1500)
    models = {v: MDARModel(data, variant=v) for v in (1, 5)}
    event = {"a": [2], "b": [1], "c": [2, 3]}
    contest = backtest(models, 900, refit_every=None, event=event, how="all", rng=0)
    test = contest.test(5, 1, "log")
    assert test.statistic < -3
    pair = BDAR1Model(data[["a", "b"]])
    with pytest.raises(ValueError, match="event names 'c'"):
        backtest([pair, models[5]], 900, event=event)
