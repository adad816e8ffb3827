"""Figures of profiles, simulation studies and backtests."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.graphics import canvas, labels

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
# These repeat after different numbers, so no two lines look alike, even in grey.
_COLOURS = canvas.BLUE, canvas.RED, canvas.GREEN, "black", "purple"
_MARKERS, _DASHES = "os^DvPX", ("-", "--", ":", "-.")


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
    if (finite := np.abs(llf.index) < LIMIT).any():
        llf = llf[finite]
    low, high = llf.index[0], llf.index[-1]
    # Shading that reaches the figure's edge must not pass for the interval's end.
    ends = " to ".join(f"{end:.3g}" for end in interval).replace("inf", "\N{INFINITY}")
    entries = {
        "Profile": ax.plot(llf.index, llf, color=canvas.BLUE)[0],
        f"{100 * coverage:g}% interval: {ends}": ax.axvspan(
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
    ax.set(xlabel=labels.text(llf.index.name, 60), ylabel="Log-likelihood")
    ax.margins(x=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(ax, entries, frameon=True, framealpha=1)
    return fig


def _boxes(ax: Axes, values: pd.Series, logarithmic: bool) -> bool:
    """Draw a box for each sample size, and say whether any value is off the scale."""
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
    names = [str(size) for size in groups]
    if far.any() and not far.all():
        low, high = values[~far].min(), values[~far].max()
        ax.set_ylim(
            (low / 1.2, high * 1.2) if ax.get_yscale() == "log" else (low - 1, high + 1)
        )
        shares = far.groupby(level=0).mean()
        names = [
            f"{size}\n({math.ceil(100 * share)}%)" if share else str(size)
            for size, share in shares.items()
        ]
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        ax.yaxis.set_minor_formatter("{x:g}" if high < 3 * low else "")
        if 3 * low <= high < 300 * low:
            ax.locator_params(axis="y", subs=(1, 2, 5))
    ax.set_xticks(range(len(groups)), names, rotation=90 * (len(groups) > 4))
    return bool(far.any() and not far.all())


def study(
    estimates: pd.DataFrame,
    truth: pd.Series,
    deltas: Collection[str],
    fig: Figure | None,
) -> Figure:
    """Draw each parameter's estimates by sample size, with its true value."""
    columns = min(len(truth), 3 if len(truth) <= 12 else 4)
    grid = canvas.panels(fig, [1.9] * len(truth), columns, width=0.3 + 2.4 * columns)
    off = False
    for ax, (name, value) in zip(grid.axes, truth.items(), strict=True):
        off |= _boxes(ax, estimates[name], name in deltas)
        if abs(value) < LIMIT:
            ax.axhline(value, color=canvas.RED, linestyle="--", linewidth=1)
        labels.title(ax, name, grid.width - 0.4)
    words = _sizes(off) + ".\nThe dashed line is the true value."
    grid.figure.supxlabel(words, fontsize="small")
    return grid.figure


def _sizes(off: bool) -> str:
    return "Sample size" + " (and the share that is off the scale)" * off


def errors(mae: pd.Series, ax: Axes | None) -> Figure:
    """Draw the samples' mean absolute errors by sample size."""
    fig, ax = canvas.new_axes(ax)
    off = _boxes(ax, mae, logarithmic=True)
    ax.set(xlabel=_sizes(off), ylabel="Mean absolute error")
    return fig


@explains_keywords
def backtest(scores: pd.DataFrame, score: str, ax: Axes | None) -> Figure:
    """Draw one score of each forecaster, given in the columns, by horizon."""
    names = [labels.text(_FORECASTERS.get(name, name), 28, 3) for name in scores]
    lines = len(names) * max(name.count("\n") + 1 for name in names)
    beside = {} if ax else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    fig, ax = canvas.new_axes(ax, max(3.2, 0.9 + 0.16 * lines))
    if len(scores) == 1:
        # The user's models stand out from the rivals.
        own = [name == "model" or name not in _FORECASTERS for name in scores]
        colours = [canvas.BLUE if z else "0.75" for z in own]
        bars = ax.barh(range(len(names)), scores.iloc[0], color=colours)
        ax.bar_label(bars, fmt=" %.3f", fontsize="small")
        ax.set_yticks(range(len(names)), names)
        ax.invert_yaxis()
        ax.margins(x=0.2)
    else:
        styles = zip(*map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False)
        drawn = [
            ax.plot(column, color=colour, marker=marker, ls=dashes, ms=4, lw=1.1)[0]
            for (_, column), (colour, marker, dashes) in zip(
                scores.items(), styles, strict=False
            )
        ]
        canvas.legend(
            ax, dict(zip(names, drawn, strict=True)), handlelength=3, **beside
        )
        if scores.max(axis=None) > 10 * scores.min(axis=None) > 0:
            ax.set_yscale("log")  # or one bad rival would hide all other differences
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set_xlabel("Steps ahead")
        ax.locator_params(axis="x", integer=True)
    ax.set_title(_SCORE_NAMES[score], fontsize="small")
    return fig
