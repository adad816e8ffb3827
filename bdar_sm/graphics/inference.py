"""Figures of profiles, simulation studies and backtests."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING

import pandas as pd

from bdar_sm.distributions.family import LIMIT
from bdar_sm.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORECASTERS = {
    "model": "Model",
    "persistence": "Persistence",
    "frequencies": "Frequencies",
    "markov_chain": "Markov chain",
    "ordered_logit": "Ordered logit",
    "var": "VAR",
}
_SCORE_NAMES = {
    "rps": "Ranked probability score (lower is better)",
    "log": "Log score (lower is better)",
    "brier": "Brier score (lower is better)",
    "hit_rate": "Hit rate (higher is better)",
}


def profile(
    llf: pd.Series,
    cutoff: float,
    interval: tuple[float, float],
    estimate: float,
    coverage: float,
    ax: Axes | None,
) -> Figure:
    """Draw a profile likelihood and the interval in which it passes the cutoff."""
    fig, ax = canvas.new_axes(ax)
    low, high = llf.index[0], llf.index[-1]
    entries = {
        "Profile": ax.plot(llf.index, llf, color=canvas.BLUE)[0],
        f"{100 * coverage:g}% interval": ax.axvspan(
            max(interval[0], low),
            min(interval[1], high),
            color=canvas.BLUE,
            alpha=0.12,
            linewidth=0,
        ),
        "Cut-off": ax.axhline(cutoff, color=canvas.GREY, linestyle="--", linewidth=1),
    }
    if low <= estimate <= high:
        entries["Estimate"] = ax.axvline(estimate, color=canvas.RED, linestyle=":")
    ax.set(xlabel=canvas.text(llf.index.name, 60), ylabel="Log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(ax, entries)
    return fig


def _boxes(ax: Axes, values: pd.Series, logarithmic: bool) -> None:
    """Draw a box for each sample size, and count the values that are off the scale."""
    values = values.clip(-LIMIT, LIMIT)
    groups = {size: group.dropna() for size, group in values.groupby(level=0)}
    ax.boxplot(
        list(groups.values()),
        positions=range(len(groups)),
        widths=0.55,
        medianprops={"color": canvas.BLUE, "linewidth": 1.5},
        flierprops={"markersize": 2, "markeredgecolor": canvas.GREY},
    )
    if logarithmic and values.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    far = values.abs() > LIMIT / 1e4
    labels = [str(size) for size in groups]
    if far.any() and not far.all():
        low, high = values[~far].min(), values[~far].max()
        ax.set_ylim(
            (low / 1.2, high * 1.2) if ax.get_yscale() == "log" else (low - 1, high + 1)
        )
        shares = far.groupby(level=0).mean()
        labels = [
            f"{size}\n{share:.1%} off\nthe scale" if share else str(size)
            for size, share in shares.items()
        ]
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        ax.yaxis.set_minor_formatter("{x:g}" if high < 8 * low else "")
    ax.set_xticks(range(len(groups)), labels, fontsize="small")


def study(
    estimates: pd.DataFrame,
    truth: pd.Series,
    deltas: Collection[str],
    fig: Figure | None,
) -> Figure:
    """Draw each parameter's estimates by sample size, with its true value."""
    columns = min(len(truth), 4 if len(truth) != 9 else 3)
    rows = -(-len(truth) // columns)
    fig = canvas.new_figure(fig, 2.6 * columns + 0.3, 2.4 * rows + 0.4)
    for i, (name, value) in enumerate(truth.items()):
        ax = fig.add_subplot(rows, columns, i + 1)
        _boxes(ax, estimates[name], name in deltas)
        if abs(value) < LIMIT:
            ax.axhline(value, color=canvas.RED, linestyle="--", linewidth=1)
        ax.set_title(canvas.text(name, 24), fontsize="medium")
    fig.supxlabel("Sample size; the dashed line is the true value", fontsize="medium")
    return fig


def errors(mae: pd.Series, ax: Axes | None) -> Figure:
    """Draw the samples' mean absolute errors by sample size."""
    fig, ax = canvas.new_axes(ax)
    _boxes(ax, mae, logarithmic=True)
    ax.set(xlabel="Sample size", ylabel="Mean absolute error")
    return fig


def backtest(scores: pd.DataFrame, score: str, ax: Axes | None) -> Figure:
    """Draw one score of each forecaster, given in the columns, by horizon."""
    fig, ax = canvas.new_axes(ax)
    colours = canvas.BLUE, canvas.RED, canvas.GREEN, canvas.ORANGE, "purple", "grey"
    names = [_FORECASTERS.get(name, str(name)) for name in scores]
    if len(scores) == 1:
        bars = ax.barh(range(len(names)), scores.iloc[0], color=colours)
        ax.bar_label(bars, fmt=" %.3f")
        ax.set_yticks(range(len(names)), names)
        ax.invert_yaxis()
        ax.margins(x=0.15)
    else:
        styles = zip(itertools.cycle(colours), itertools.cycle("os^DvPX"))
        lines = [
            ax.plot(column.index, column, marker=marker, color=colour)[0]
            for (_, column), (colour, marker) in zip(
                scores.items(), styles, strict=False
            )
        ]
        canvas.legend(ax, dict(zip(names, lines, strict=True)))
        ax.set_xlabel("Steps ahead")
        ax.locator_params(axis="x", integer=True)
    ax.set_title(_SCORE_NAMES[score], fontsize="medium")
    return fig
