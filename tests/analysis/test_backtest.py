import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel, backtest

DATA = design().simulate(90, rng=0)
X = pd.DataFrame({"x": np.sin(np.arange(90))})


def scores(probabilities, state):
    errors = probabilities - (probabilities.index == state)
    return [
        np.sum(errors.cumsum() ** 2),
        -np.log(max(probabilities[state], 1e-6)),
        np.sum(errors**2),
        probabilities.idxmax() == state,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "exog"),
    [
        (lambda n: BDAR1Model(DATA.iloc[:n]), None),
        (lambda n: BDAR1Model(punch(DATA, 0.15, seed=3).iloc[:n], variant=3), None),
        (lambda n: BDAR1Model(DATA.iloc[:n], X.iloc[:n], variant=2, feedback=True), X),
        (lambda n: BDAR1Model(DATA.iloc[:n], variant=3, margins="poisson"), None),
        (lambda n: NDARMAModel(DATA["y1"].iloc[:n]), None),
        (lambda n: DARModel(punch(DATA, 0.15, seed=3)["y1"].iloc[:n], 2), None),
        (lambda n: DARModel(DATA["y1"].iloc[:n], margins="poisson", local=True), None),
        (lambda n: BDARModel(DATA.iloc[:n], order=2, variant=3, local=True), None),
        (lambda n: MDARModel(punch(DATA, 0.15, seed=3).iloc[:n], X.iloc[:n]), X),
    ],
)
def test_scores_are_those_of_a_fit_that_ends_at_the_origin(build, exog):
    result, actual = backtest(build(90), 80, steps=2), build(90)._spec.data.frame()
    for end in (80, 84, 88):
        forecast = fit(build(end)).forecast(
            2, method="exact", exog=None if exog is None else exog.iloc[end : end + 2]
        )
        for name, table in forecast.marginals.items():
            for step in (1, 2):
                if pd.notna(state := actual[name].iloc[end + step - 1]):
                    found = result.details.loc[("model", end - 1, step, name)]
                    assert_allclose(
                        found, scores(table.iloc[step - 1], state), atol=2e-4
                    )


def test_the_rivals_by_hand():
    series = DATA["y1"]
    details = backtest(DARModel(series), 80, steps=2, refit_every=None).details.xs(
        (84, 2, "y1"), level=(1, 2, 3)
    )
    shares = series.iloc[:80].value_counts(normalize=True).sort_index()
    counts = pd.crosstab(series.to_numpy()[:79], series.to_numpy()[1:80])
    chain = (counts + shares).div(counts.sum(axis=1) + 1, axis=0)
    assert_allclose(
        details.loc["persistence"],
        scores(0 * shares + (shares.index == series[84]), series[86]),
    )
    assert_allclose(details.loc["frequencies"], scores(shares, series[86]))
    assert_allclose(
        details.loc["markov_chain"], scores((chain @ chain).loc[series[84]], series[86])
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"feedback": True}])
@pytest.mark.parametrize("new", [0, 4])
def test_nothing_after_an_origin_reaches_its_fit_and_a_new_state_is_scored(
    options, new
):
    changed = DATA.copy()
    changed.loc[85:, "y1"] = new
    plain, other = (
        backtest(BDAR1Model(data, variant=3, **options), 80).details
        for data in (DATA, changed)
    )
    early = plain.index.get_level_values("origin") < 84
    assert_allclose(other[early], plain[early], atol=1e-4)
    assert other.loc[("model", 84, 1, "y1"), "log"] == pytest.approx(-np.log(1e-6))
    assert np.isfinite(other).all(axis=None)


def test_tables_and_refits():
    model = BDAR1Model(DATA, variant=1)
    result = backtest(model, 60, steps=3, refit_every=10)
    assert result.scores.index.tolist() == [
        "model",
        "persistence",
        "frequencies",
        "markov_chain",
        "ordered_logit",
        "var",
    ]
    assert result.scores.columns.tolist() == ["rps", "log", "brier", "hit_rate"]
    assert len(result.details) == 6 * 2 * (30 + 29 + 28)
    assert_allclose(
        result.by_step.loc[("model", 2)],
        result.details.loc["model"].xs(2, level="step").mean(),
    )
    always = backtest(model, 60, steps=3).details
    assert_allclose(
        result.details.xs(69, level="origin"), always.xs(69, level="origin"), atol=1e-6
    )
    assert not np.allclose(
        result.details.xs(68, level="origin"), always.xs(68, level="origin")
    )
    assert "rps by step" in str(result)


def test_a_panel_is_cut_by_time():
    panel = pd.concat(
        {"a": DATA.iloc[:50], "b": DATA.iloc[50:].set_axis(range(20, 60))},
        names=["unit", "time"],
    )
    details = backtest(BDAR1Model(panel, variant=1), 45, refit_every=None).details
    training = fit(BDAR1Model(panel.query("time < 45"), variant=1))
    table = training.forecast(1, method="exact").marginals["y2"]
    assert_allclose(
        details.loc[("model", "b", 44, 1, "y2")],
        scores(table.loc[("b", 45)], panel.loc[("b", 45), "y2"]),
        atol=1e-5,
    )


@pytest.mark.parametrize("start", [3, 90])
def test_start_must_leave_rows_on_both_sides(start):
    with pytest.raises(ValueError, match="from 10 to 89"):
        backtest(BDAR1Model(DATA), start)


def test_a_scale_that_rests_on_later_rows_is_pointed_out():
    changed = DATA.assign(y1=DATA["y1"].mask(DATA.index == 89, 5))
    for states, noted in [(None, True), (range(1, 6), False)]:
        model = BDAR1Model(changed, variant=1, margins="binomial", states=states)
        assert (
            "states of 'y1' as known" in backtest(model, 85).summary().extra_txt
        ) == noted


def test_the_penalty_is_that_of_a_fit_to_the_training_rows():
    # The first row is no observation, but its covariate counts in the penalty's scale.
    x = X.assign(x=X["x"].mask(X.index == 0, 30))
    series, options = DATA["y1"], {"shrinkage": 5, "states": [1, 2, 3]}
    result = backtest(DARModel(series, exog=x, **options), 40, refit_every=None)
    trained = fit(DARModel(series[:40], exog=x[:40], **options))
    table = trained.get_forecast(exog=x[40:41]).marginals["y1"]
    found = result.details.loc[("model", 39, 1, "y1")]
    assert_allclose(found, scores(table.iloc[0], series[40]), atol=1e-5)


def test_an_early_trend_is_not_carried_to_rows_that_its_fit_never_forecasts():
    means = np.append(np.exp(np.arange(12) / 2), np.full(88, 200))
    counts = pd.Series(np.random.default_rng(0).poisson(means), name="y")
    trend = pd.DataFrame({"t": np.arange(100)})
    model = DARModel(counts, 0, exog=trend, margins="poisson")
    found = backtest(model, 10, refit_every=5).details.loc[("model", 9, 1, "y")]
    trained = fit(DARModel(counts[:10], 0, exog=trend[:10], margins="poisson"))
    table = trained.get_forecast(exog=trend[10:11]).marginals["y"]
    assert_allclose(found, scores(table.iloc[0], counts[10]), atol=1e-3)


def test_too_large_a_backtest_is_refused_before_any_fit():
    long = DARModel(design().simulate(20_000, rng=0)["y1"])
    with pytest.raises(ValueError, match=r"scores is too large.*fewer steps"):
        backtest(long, 100, steps=10_000)
    wide = DARModel(DATA["y1"] * 10**11, margins="negative_binomial")
    with pytest.raises(ValueError, match=r"counts of 'y1' is too large"):
        backtest(wide, 80)
