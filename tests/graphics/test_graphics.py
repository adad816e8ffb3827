import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

from bdar_sm import (
    BDAR1Model,
    DARModel,
    backtest,
    plot_kappa,
    plot_states,
    simulation_study,
)

NAMES = ["_cost in $ or $", r"<b>5% \frac"]
STATES = ["$0 to $5", "$_x^{$", "top"]
DATA = (
    punch(design().simulate(80, rng=0), 0.03, seed=0)
    .apply(lambda column: column.map(dict(enumerate(STATES, 1))))
    .astype(pd.CategoricalDtype(STATES, ordered=True))
    .set_axis(NAMES, axis=1)
    .set_axis(pd.period_range("2000Q1", periods=80, freq="Q"))
)


@pytest.fixture(autouse=True)
def _never_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show() was called"))
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def results():
    return fit(BDAR1Model(DATA, variant=3))


def words(fig):
    fig.draw_without_rendering()
    return (
        " ".join(text.get_text() for text in fig.findobj(Text))
        .replace(r"\$", "$")
        .replace("\n", " ")
    )


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda r, **to: plot_states(DATA, **to), [*NAMES, *STATES, "2015"]),
        (lambda r, **to: plot_kappa(DATA, **to), NAMES),
        (
            lambda r, **to: r.forecast(4, method="exact").plot(**to),
            [*NAMES, *STATES, "2020"],
        ),
        (
            lambda r, **to: r.forecast(4, rng=0).plot_joint(**to),
            [*NAMES, *STATES, "2020Q4"],
        ),
        (lambda r, **to: r.process.plot(**to), [*NAMES, *STATES, "keeps"]),
        (lambda r, **to: r.plot_diagnostics(repetitions=20, **to), [*NAMES, *STATES]),
        (
            lambda r, **to: simulation_study(r.process, (50, 99), 9, rng=0).plot(**to),
            ["delta_innovation", "99"],
        ),
    ],
)
def test_figures_carry_the_users_labels_as_text(results, draw, expected):
    pyplot.close("all")
    fig = pyplot.figure(figsize=(9, 13))
    assert draw(results, fig=fig) is fig
    shown = words(fig)
    assert [label for label in expected if label not in shown] == []
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda r, ax: r.profile(f"phi[{NAMES[0]}]").plot(ax=ax), NAMES[0]),
        (lambda r, ax: backtest(r, 70, steps=2).plot(ax=ax), "Markov chain"),
        (lambda r, ax: backtest(r, 70).plot("log", ax=ax), "Log score"),
        (
            lambda r, ax: simulation_study(r.process, 50, 9, rng=0).plot_mae(ax=ax),
            "Mean absolute error",
        ),
    ],
)
def test_single_plots_draw_in_the_given_axes(results, draw, expected):
    fig, ax = pyplot.subplots()
    assert draw(results, ax) is fig
    assert expected in words(fig)


def test_the_forecast_plot_shows_the_probabilities_after_the_history(results):
    forecast = results.forecast(5, method="exact")
    (image,) = forecast.plot(history=12).axes[0].images
    assert_allclose(image.get_array(), forecast.marginals[NAMES[0]].T)
    assert list(image.get_extent()[:2]) == [11.5, 16.5]


@pytest.mark.parametrize("option", ["local", "feedback"])
def test_draws_that_read_the_last_state_show_the_long_run(option):
    process = fit(BDAR1Model(DATA, variant=3, **{option: True})).process
    ax = process.plot().axes[0]
    assert ax.get_title() == "Long-run shares"
    assert_allclose(ax.images[0].get_array(), process.stationary_distribution)


def test_a_constant_series_leaves_the_others_their_kappa():
    assert "still (constant)" in words(plot_kappa(DATA.assign(still=1)))


def test_a_unit_without_a_panel_gives_a_warning(results):
    with pytest.warns(UserWarning, match="unit has no effect"):
        results.get_forecast(2).plot(unit=1)


def test_counts_nominal_series_and_panels():
    counts = fit(
        BDAR1Model(
            np.random.default_rng(0).poisson(40, (60, 2)),
            margins="poisson",
            variant=1,
            groups=np.arange(60) // 30,
        )
    )
    for plot in (counts.get_forecast(2).plot, counts.get_forecast(2).plot_joint):
        assert "y2" in (shown := words(plot(unit=1)))
        assert ": 1" in shown
    with pytest.raises(ValueError, match="unit=0"):
        counts.forecast(2, rng=0).plot()
    assert (
        len(fit(DARModel(list("abbcaacb" * 6))).plot_diagnostics(repetitions=9).axes)
        == 2
    )


@pytest.mark.slow
def test_matplotlib_is_optional():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import bdar_sm;"
        "print(bdar_sm.DARModel([0, 0, 0, 1, 1, 1] * 9).fit().nobs); "
        "bdar_sm.plot_states([0, 1])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert done.stdout == "53\n"
    assert "pip install matplotlib" in done.stderr


COUNTS = pd.Series(np.arange(200) * 3, name="cases")


def test_many_counts_are_plotted_with_their_missing_codes():
    fig = plot_states(COUNTS.replace(3, -9), na_values=-9)
    assert fig.axes[0].get_ylim()[1] > COUNTS.max()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (COUNTS / 7, {}, "continuous values"),
        (COUNTS - 5, {}, "has 200 states"),
        (COUNTS, {"states": list(COUNTS)}, "has 200 states"),
        (COUNTS.to_frame().assign(word="low"), {}, "has 200 states"),
        # These are counts, so the fault that is named is the one in their times.
        (COUNTS, {"time": np.arange(200).clip(1)}, "duplicate dates"),
    ],
)
def test_only_counts_are_read_again_as_counts(data, options, message):
    with pytest.raises(ValueError, match=message):
        plot_states(data, **options)
