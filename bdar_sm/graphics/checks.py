"""The figure that sets a fit beside its data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bdar_sm.graphics import canvas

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
    fig = canvas.new_figure(fig, 9, 2.2 * height + 0.6)
    grid = fig.add_gridspec(height, 2)
    for column, name in enumerate(names):
        places = [(row, column) if pair else divmod(row, 2) for row in range(rows)]
        axes = [fig.add_subplot(grid[place]) for place in places]
        if ordered:
            _against_model(
                axes[0],
                _part(tables["dependence"], f"kappa[{name}]"),
                "Lag",
                "Ordinal kappa",
            )
            _pit(axes[1], tables["pit"][name])
            _residuals(axes[2], tables["residuals"][name].dropna())
        _calibration(axes[-2], _part(tables["calibration"], name))
        runs = _part(tables["runs"], name)
        entries = _against_model(
            axes[-1], runs, f"Length of run ({len(runs)} or more at the right)", "Runs"
        )
        if pair:
            axes[0].set_title(canvas.text(name, 40))
        else:
            fig.suptitle(canvas.text(name, 80))
    if pair:
        lagged = f"Lag of {canvas.text(names[1], 70, 1)}"
        _against_model(
            fig.add_subplot(grid[-1, :]),
            _part(tables["dependence"], "cross-correlation"),
            lagged,
            "Cross-correlation",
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
    (sample,) = ax.plot(
        table.index, table["sample"], "o", color=canvas.RED, markersize=4
    )
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    return {"Sample": sample, "Model": model, "95% of samples from the model": band}


def _pit(ax: Axes, heights: pd.Series) -> None:
    ax.bar(heights.index.mid, heights, 0.92 / len(heights), color=canvas.RED, alpha=0.7)
    ax.axhline(1, color=canvas.BLUE)
    ax.set(xlabel="Probability integral transform", ylabel="Density", xlim=(0, 1))


def _residuals(ax: Axes, residuals: pd.Series) -> None:
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(
        normal,
        np.sort(residuals),
        ".",
        color=canvas.RED,
        markersize=4,
        rasterized=len(normal) > 5000,
    )
    ax.axline((0, 0), slope=1, color=canvas.BLUE)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")


def _calibration(ax: Axes, table: pd.DataFrame) -> None:
    places = np.arange(len(table))
    ax.stairs(
        table["predicted"],
        np.append(places, len(table)) - 0.5,
        color=canvas.BLUE,
        linewidth=1.5,
    )
    ax.plot(
        places,
        table["observed"],
        "o",
        color=canvas.RED,
        markersize=4 if len(table) < 50 else 2,
    )
    canvas.label_states_across(ax, table.index, 12)
    ax.set(xlabel="State", ylabel="Frequency")
