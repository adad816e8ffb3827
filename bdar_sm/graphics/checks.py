"""The figure that sets a fit beside its data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bdar_sm.graphics import canvas, labels, shades

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def diagnostics(
    names: Sequence[Hashable], tables: Mapping[str, pd.DataFrame], fig: Figure | None
) -> Figure:
    """Draw the tables of `results.plot_diagnostics`, with a column for each series."""
    ordered, pair = "pit" in tables, len(names) == 2
    rows = 2 + 3 * ordered
    # One series spreads its panels over two columns.
    height = rows + 1 if pair else -(-rows // 2)
    fig = canvas.new_figure(fig, canvas.WIDTH, 1.9 * height + 0.6)
    inches = canvas.size(fig)[0] / 2 - 0.7
    grid = fig.add_gridspec(height, 2)
    for column, name in enumerate(names):
        places = [(row, column) if pair else divmod(row, 2) for row in range(rows)]
        axes = [canvas.add_axes(fig, grid[place]) for place in places]
        if ordered:
            _against_model(
                axes[0],
                _part(tables["dependence"], f"kappa[{name}]"),
                "Lag",
                "Ordinal kappa",
            )
            _pit(axes[1], tables["pit"][name])
            _residuals(axes[2], tables["residuals"][name].dropna())
        _calibration(axes[-2], _part(tables["calibration"], name), inches)
        runs = _part(tables["runs"], name)
        entries = _against_model(
            axes[-1], runs, f"Length of run, up to {len(runs)} or more", "Runs"
        )
        if pair:
            labels.title(axes[0], name, inches)
        else:
            fig.suptitle(labels.text(name, 70), fontsize="medium")
    if pair:
        lagged = f"Lag of {labels.text(names[1], 70, 1)}"
        _against_model(
            canvas.add_axes(fig, grid[-1, :]),
            _part(tables["dependence"], "cross-correlation"),
            lagged,
            "Correlation",
        )
    canvas.legend(fig, entries, loc="outside lower center", ncols=3)
    return fig


def _part(table: pd.DataFrame, key: Hashable) -> pd.DataFrame:
    return table[table.index.get_level_values(0) == key].droplevel(0)


def _against_model(
    ax: Axes, table: pd.DataFrame, xlabel: str, ylabel: str
) -> dict[str, Any]:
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


def _pit(ax: Axes, heights: pd.Series) -> None:
    ax.bar(heights.index.mid, heights, 0.92 / len(heights), color="0.7")
    ax.axhline(1, color=canvas.BLUE)
    ax.set(xlabel="Probability integral transform", ylabel="Density", xlim=(0, 1))


def _residuals(ax: Axes, residuals: pd.Series) -> None:
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(
        normal,
        np.sort(residuals),
        ".",
        color="black",
        markersize=2.5,
        rasterized=len(normal) > 5000,
    )
    ax.axline((0, 0), slope=1, color=canvas.BLUE)
    ax.set(xlabel="Normal quantile", ylabel="Residual")


def _calibration(ax: Axes, table: pd.DataFrame, inches: float) -> None:
    table = table.iloc[shades.likely(table[["observed", "predicted"]].to_numpy().T)]
    observed, predicted = (
        shades.in_blocks(table[name].to_numpy()) for name in ("observed", "predicted")
    )
    size = shades.block_size(len(table))
    edges = size * np.arange(len(observed) + 1) - 0.5
    ax.stairs(predicted, edges, color=canvas.BLUE, linewidth=1.5)
    ax.plot(edges[1:] - size / 2, observed, "o", color="black", markersize=3)
    labels.across(ax, table.index, inches)
    blocks = f", in blocks of {size:,}" * (size > 1)
    ax.set(xlabel=f"State{blocks}", ylabel="Frequency")
    ax.set_ylim(top=1.15 * max(observed.max(), predicted.max()))
