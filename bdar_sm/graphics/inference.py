"""Figures of profiles, simulation studies and backtests."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.graphics import canvas, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCORE_NAMES = {
    "rps": "Ranked probability score (lower is better)",
    "log": "Log score (lower is better)",
    "brier": "Brier score (lower is better)",
    "hit_rate": "Hit rate (higher is better)",
}
# These cycles have coprime lengths, so no two lines look alike, even in grey.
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
    """Draw a profile log-likelihood, and the `interval` where it exceeds the `cutoff`.

    `llf` is indexed by the parameter's values. Infinite values are left out.
    """
    fig, ax = canvas.new_axes(ax)
    if (finite := np.abs(llf.index) < LIMIT).any():
        llf = llf[finite]
    low, high = llf.index[0], llf.index[-1]
    # The shading stops at the edge of the figure, so the legend gives the true ends.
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


def _box_plots(ax: Axes, values: pd.Series, logarithmic: bool) -> bool:
    """Draw a box for each sample size, which is the first level of the index.

    Infinite estimates would flatten the boxes, so they are left off the axis, and their
    share is written under the sample size. Return whether that was done.
    """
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
    # A mean over parameters is below LIMIT even if one of them is infinite.
    infinite = values.abs() > LIMIT / 1e4
    names = [str(size) for size in groups]
    if off_scale := bool(infinite.any() and not infinite.all()):
        low, high = values[~infinite].min(), values[~infinite].max()
        ax.set_ylim(
            (low / 1.2, high * 1.2) if ax.get_yscale() == "log" else (low - 1, high + 1)
        )
        names = [
            f"{size}\n({math.ceil(100 * share)}%)" if share else str(size)
            for size, share in infinite.groupby(level=0).mean().items()
        ]
    if ax.get_yscale() == "log":
        # A short logarithmic axis may hold no power of ten, so label more of its ticks.
        low, high = ax.get_ylim()
        ax.yaxis.set_minor_formatter("{x:g}" if high < 3 * low else "")
        if 3 * low <= high < 300 * low:
            ax.locator_params(axis="y", subs=(1, 2, 5))
    ax.set_xticks(range(len(groups)), names, rotation=90 if len(groups) > 4 else 0)
    return off_scale


def _sample_size_label(off_scale: bool) -> str:
    """Return the label of the horizontal axis of `_box_plots`."""
    remark = " (and the share that is off the scale)" if off_scale else ""
    return f"Sample size{remark}"


def study(
    estimates: pd.DataFrame,
    truth: pd.Series,
    deltas: Collection[str],
    fig: Figure | None,
) -> Figure:
    """Draw each parameter's estimates by sample size, with its true value.

    The copula parameters, which `deltas` names, are skewed and get logarithmic axes.
    """
    columns = min(len(truth), 3 if len(truth) <= 12 else 4)
    grid = canvas.panels(fig, [1.9] * len(truth), columns, width=0.3 + 2.4 * columns)
    off_scale = False
    for ax, (name, value) in zip(grid.axes, truth.items(), strict=True):
        off_scale |= _box_plots(ax, estimates[name], logarithmic=name in deltas)
        if abs(value) < LIMIT:
            ax.axhline(value, color=canvas.RED, linestyle="--", linewidth=1)
        labels.title(ax, name, grid.width - 0.4)
    caption = f"{_sample_size_label(off_scale)}.\nThe dashed line is the true value."
    grid.figure.supxlabel(caption, fontsize="small")
    return grid.figure


def mean_absolute_errors(mae: pd.Series, ax: Axes | None) -> Figure:
    """Draw the samples' mean absolute errors by sample size."""
    fig, ax = canvas.new_axes(ax)
    off_scale = _box_plots(ax, mae, logarithmic=True)
    ax.set(xlabel=_sample_size_label(off_scale), ylabel="Mean absolute error")
    return fig


def backtest(
    scores: pd.DataFrame, score: str, rivals: Mapping[str, str], ax: Axes | None
) -> Figure:
    """Draw a (steps, forecasters) table of one score: as lines, or one step as bars.

    `rivals` has the title of each forecaster that is not one of the user's models.
    """
    titles = {"model": "Model", **rivals}
    names = [labels.text(titles.get(name, name), 28, 3) for name in scores]
    text_lines = len(names) * max(name.count("\n") + 1 for name in names)
    # In axes that the user gave, a legend outside them could cover other panels.
    legend_place = {} if ax else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    fig, ax = canvas.new_axes(ax, max(3.2, 0.9 + 0.16 * text_lines))
    if len(scores) == 1:
        colours = ["0.75" if name in rivals else canvas.BLUE for name in scores]
        bars = ax.barh(range(len(names)), scores.iloc[0], color=colours)
        ax.bar_label(bars, fmt=" %.3f", fontsize="small")
        ax.set_yticks(range(len(names)), names)
        ax.invert_yaxis()
        ax.margins(x=0.2)
    else:
        styles = map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES))
        lines = {
            name: ax.plot(column, color=colour, marker=marker, ls=dash, ms=4, lw=1.1)[0]
            for name, (_, column), colour, marker, dash in zip(
                names, scores.items(), *styles, strict=False
            )
        }
        canvas.legend(ax, lines, handlelength=3, **legend_place)
        if scores.max(axis=None) > 10 * scores.min(axis=None) > 0:
            ax.set_yscale("log")  # or one bad rival would hide all other differences
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set_xlabel("Steps ahead")
        ax.locator_params(axis="x", integer=True)
    ax.set_title(_SCORE_NAMES[score], fontsize="small")
    return fig
