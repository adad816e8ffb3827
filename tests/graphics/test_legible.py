"""Every figure can go into a paper as it is."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, quietly
from matplotlib import colormaps, pyplot
from matplotlib.patches import StepPatch
from matplotlib.text import Text
from numpy.testing import assert_allclose

from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    DARModel,
    MDARModel,
    backtest,
    plot_kappa,
    plot_states,
    simulation_study,
)

GRADES = [
    f"{letter * n}{sign}" for letter in "CBA" for n in (1, 2, 3) for sign in "- +"
]
GRADES = [grade.strip() for grade in GRADES[:23]]
WORDS = ["well below the long-run average of the area", "near it", "well above that"]
DAYS = pd.date_range("2020-01-01", periods=150)


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@functools.cache
def fitted(kind):
    rng = np.random.default_rng(0)
    if kind == "ratings":
        flat = np.full(23, 1 / 23)
        data = BDAR1Process(flat, flat, 0.7, states=GRADES).simulate(150, rng=0)
        model = BDAR1Model(data.set_axis(DAYS.to_period()), variant=1, shrinkage=2)
    elif kind == "long labels":
        data = design().simulate(150, rng=0).replace(dict(enumerate(WORDS, 1)))
        data = data.astype(pd.CategoricalDtype(WORDS, ordered=True))
        data.columns = [
            f"Growth of real {sign} per head, year on year" for sign in "$x"
        ]
        model = BDAR1Model(data, variant=3)
    elif kind == "counts":
        data = pd.DataFrame(rng.poisson([25_000, 900], (150, 2)), DAYS)
        data = data.mask(rng.random((150, 2)) < 0.3).ffill().bfill().astype(int)
        model = BDAR1Model(data, margins="poisson", variant=1)
    else:
        data = pd.DataFrame(rng.integers(1, 4, (75, kind)).repeat(2, axis=0), DAYS)
        data = data.add_prefix("the economy number " if kind < 10 else "E")
        model = MDARModel(data, structure="equicorrelated")
    return data, fit(model)


def boxes(texts):
    shown = [text for text in texts if text.get_visible() and text.get_text()]
    return [(text.get_text(), text.get_window_extent()) for text in shown]


def check(fig):
    """Check the size of the page and of the type, and that no text is cut or hidden."""
    fig.draw_without_rendering()
    assert (fig.get_size_inches() <= [6.5, 8.6]).all()
    assert min(text.get_fontsize() for text in fig.findobj(Text)) > 6.9
    texts = [*fig.texts, *(text for legend in fig.legends for text in legend.texts)]
    for ax in fig.axes:
        texts += [ax.title, ax._left_title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        texts += ax.get_legend().texts if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [
                tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high
            ]
            texts += [
                tick.label2 if tick.label2.get_visible() else tick.label1
                for tick in ticks
            ]
    found = boxes(texts)
    page = fig.bbox.padded(1)
    for words, box in found:
        assert page.contains(*box.p0), words
        assert page.contains(*box.p1), words
    for (a, first), (b, second) in itertools.combinations(found, 2):
        assert not first.padded(-1.5).overlaps(second.padded(-1.5)), (a, b)


FIGURES = {
    "states": lambda data, results: plot_states(data),
    "forecast": lambda data, results: results.get_forecast(8).plot(),
    "far forecast": lambda data, results: results.get_forecast(90).plot(history=0),
    "joint": lambda data, results: results.get_forecast(5).plot_joint(),
    "checks": lambda data, results: results.plot_diagnostics(repetitions=9),
    "process": lambda data, results: results.process.plot(),
    "kappa": lambda data, results: plot_kappa(data),
    "correlations": lambda data, results: results.plot_correlations(),
}
CASES = [
    *itertools.product(["ratings", "long labels"], list(FIGURES)[:7]),
    *itertools.product(["counts"], list(FIGURES)[:5]),
    *itertools.product([3, 6, 28], ["states", "forecast", "kappa", "correlations"]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "figure"), CASES)
def test_no_label_is_cut_off_or_covered(kind, figure):
    check(quietly(FIGURES[figure], *fitted(kind)))


@pytest.mark.slow
def test_figures_of_inference_are_legible():
    _, results = fitted("long labels")
    check(results.profile(results.params.index[0]).plot())
    study = simulation_study(results.process, (50, 100, 1000), 20, rng=0)
    check(study.plot())
    check(study.plot_mae())
    for steps in (1, 3):
        named = {
            "The model of the paper, with a Frank copula and from $5 to $6": results
        }
        check(backtest(named, 140, steps=steps, refit_every=None).plot())


def test_the_check_sees_labels_that_collide():
    fig, ax = pyplot.subplots(figsize=(3, 3))
    ax.set_xticks(range(23), GRADES)
    with pytest.raises(AssertionError):
        check(fig)


def test_large_counts_get_the_forecasts_own_intervals():
    forecast = fitted("counts")[1].get_forecast(3)
    ax = forecast.plot().axes[0]
    lowest = int(ax.get_yticklabels()[0].get_text()) - ax.get_yticks()[0]
    widest = next(step for step in ax.findobj(StepPatch) if step.get_fill()).get_data()
    drawn = np.transpose([widest.baseline + 0.5, widest.values - 0.5]) + lowest
    assert_allclose(drawn, forecast.interval(0.05).iloc[:, :2])


def test_blocks_of_counts_keep_the_probability():
    (image,) = fitted("counts")[1].get_forecast(1).plot_joint().axes[0].images
    assert max(image.get_array().shape) <= 25
    assert 0.99 < image.get_array().sum() <= 1


def test_a_correlations_sign_shows_in_grey():
    (image,) = fitted(3)[1].plot_correlations().axes[0].images
    greys = colormaps[image.cmap.name](np.linspace(0, 1, 9))[:, :3] @ [0.3, 0.59, 0.11]
    assert (np.diff(greys) < -0.05).all()


def test_years_are_named_where_they_begin():
    quarters = pd.period_range("2001Q3", periods=40, freq="Q")
    ax = plot_states(pd.Series(np.arange(40) % 3, quarters)).axes[0]
    named = [f"{tick.get_text()}Q1" for tick in ax.get_xticklabels()]
    assert named == quarters[ax.get_xticks()].astype(str).tolist()
    assert len(named) > 2


def test_an_open_end_of_a_profile_is_said(growth_fit):
    fig = growth_fit.profile("delta_mechanism", [3, 9, 30, np.inf]).plot()
    assert fig.axes[0].get_xlim() == (3, 30)
    assert fig.axes[0].get_legend().texts[1].get_text().endswith("to \N{INFINITY}")


def test_simulated_counts_are_drawn_on_an_even_scale():
    data = fitted("counts")[0][1]
    results = fit(DARModel(data, margins="poisson"))
    ax = results.forecast(2, repetitions=20, rng=0).plot(history=0).axes[0]
    names = [int(tick.get_text()) for tick in ax.get_yticklabels()]
    assert_allclose(np.diff(names), np.diff(ax.get_yticks()))
