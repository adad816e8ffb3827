"""The figure of `plot_diagnostics`, which compares a fit with its data."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bdar_sm.graphics import canvas, heatmaps, labels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def diagnostics(
    names: Sequence[Hashable], tables: Mapping[str, pd.DataFrame], fig: Figure | None
) -> Figure:
    """Draw the checks of one series or of a pair.

    A pair has a column of panels for each series, above their cross-correlations. One
    series spreads its panels over two columns.

    `tables` always has "calibration" and "runs". For ordered states, it also has
    "dependence", "pit" and "residuals".
    """
    ordered, pair = "pit" in tables, len(names) == 2
    n_panels = 5 if ordered else 2
    n_rows = n_panels + 1 if pair else math.ceil(n_panels / 2)
    fig = canvas.new_figure(fig, canvas.WIDTH, 1.9 * n_rows + 0.6)
    panel_width = canvas.size(fig)[0] / 2 - 0.7
    grid = fig.add_gridspec(n_rows, 2)
    for column, name in enumerate(names):
        places = [(i, column) if pair else divmod(i, 2) for i in range(n_panels)]
        axes = [canvas.add_axes(fig, grid[place]) for place in places]
        if ordered:
            _sample_and_model(
                axes[0],
                _rows_of(tables["dependence"], f"kappa[{name}]"),
                "Lag",
                "Ordinal kappa",
            )
            _pit_histogram(axes[1], tables["pit"][name])
            _normal_qq_plot(axes[2], tables["residuals"][name].dropna())
        _state_frequencies(axes[-2], _rows_of(tables["calibration"], name), panel_width)
        runs = _rows_of(tables["runs"], name)
        entries = _sample_and_model(
            axes[-1], runs, f"Length of run, up to {len(runs)} or more", "Runs"
        )
        if pair:
            labels.title(axes[0], name, panel_width)
        else:
            fig.suptitle(labels.text(name, 70), fontsize="medium")
    if pair:
        _sample_and_model(
            canvas.add_axes(fig, grid[-1, :]),
            _rows_of(tables["dependence"], "cross-correlation"),
            f"Lag of {labels.text(names[1], 70, 1)}",
            "Correlation",
        )
    canvas.legend(fig, entries, loc="outside lower center", ncols=3)
    return fig


def _rows_of(table: pd.DataFrame, key: Hashable) -> pd.DataFrame:
    """Select the rows with one key in the first level of the index."""
    return table[table.index.get_level_values(0) == key].droplevel(0)


def _sample_and_model(
    ax: Axes, table: pd.DataFrame, xlabel: str, ylabel: str
) -> dict[str, Artist]:
    """Draw a statistic of the sample, the model's, and its band. Return the legend."""
    band = ax.fill_between(
        table.index,
        table["lower"],
        table["upper"],
        color=canvas.BLUE,
        alpha=0.2,
        linewidth=0,
    )
    (model,) = ax.plot(table.index, table["model"], color=canvas.BLUE)
    (sample,) = ax.plot(table.index, table["sample"], "o", color="black", markersize=3)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    return {"Sample": sample, "Model": model, "95% of samples from the model": band}


def _pit_histogram(ax: Axes, heights: pd.Series) -> None:
    """Draw the probability integral transform's histogram, which should be flat."""
    ax.bar(heights.index.mid, heights, 0.92 / len(heights), color="0.7")
    ax.axhline(1, color=canvas.BLUE)
    ax.set(xlabel="Probability integral transform", ylabel="Density", xlim=(0, 1))


def _normal_qq_plot(ax: Axes, residuals: pd.Series) -> None:
    """Draw the sorted quantile residuals against normal quantiles."""
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(
        normal,
        np.sort(residuals),
        ".",
        color="black",
        markersize=2.5,
        rasterized=len(normal) > 5000,  # keeps a vector file small
    )
    ax.axline((0, 0), slope=1, color=canvas.BLUE)
    ax.set(xlabel="Normal quantile", ylabel="Residual")


def _state_frequencies(ax: Axes, table: pd.DataFrame, width: float) -> None:
    """Draw each state's observed frequency, and its mean predicted probability."""
    frequencies = table[["observed", "predicted"]].to_numpy().T
    shown = heatmaps.likely_states(frequencies)
    observed, predicted = map(heatmaps.in_blocks, frequencies[:, shown])
    states = table.index[shown]
    size = heatmaps.block_size(len(states))
    edges = size * np.arange(len(observed) + 1) - 0.5
    ax.stairs(predicted, edges, color=canvas.BLUE, linewidth=1.5)
    ax.plot(edges[1:] - size / 2, observed, "o", color="black", markersize=3)
    labels.states_on_x(ax, states, width)
    xlabel = f"State, in blocks of {size:,}" if size > 1 else "State"
    ax.set(xlabel=xlabel, ylabel="Frequency")
    ax.set_ylim(top=1.15 * max(observed.max(), predicted.max()))
