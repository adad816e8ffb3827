"""Figures of two series' joint probabilities: a forecast's, and a process's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.graphics import canvas, labels, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 12


def _windows(pmfs: Array, first: pd.Index, second: pd.Index) -> list[pd.DataFrame]:
    """Cut (n, first, second) probabilities down to the states that are likely."""
    rows, columns = (shades.likely(pmfs.sum(axis=axis)) for axis in (2, 1))
    return [pd.DataFrame(z[rows, columns], first[rows], second[columns]) for z in pmfs]


def _darkest(pmf: pd.DataFrame) -> float:
    return float(shades.in_blocks(pmf.to_numpy()).max())


def _legend(pmf: pd.DataFrame) -> str:
    rows, columns = map(shades.block_size, pmf.shape)
    return "Probability" + f" per {rows:,} by {columns:,} counts" * (rows * columns > 1)


def forecast(
    table: pd.DataFrame, first: pd.Index, second: pd.Index, fig: Figure | None
) -> Figure:
    """Draw the joint forecast at up to 12 evenly spread steps."""
    steps = np.unique(np.linspace(0, len(table) - 1, _PANELS).round().astype(int))
    values = table.to_numpy()[steps].reshape(len(steps), len(first), -1)
    pmfs = _windows(values, first, second)
    columns = 2 if len(steps) == 4 else min(len(steps), 3)
    beside = 1.2 + labels.margin(first, 18)
    below = 0.5 + min(labels.margin(second, 18), 0.15 * labels.longest(second))
    side = 1.6 if columns == 3 else 2.1
    grid = canvas.panels(
        fig,
        [side] * len(steps),
        columns,
        width=beside + side * columns,
        spare=below,
        sharex=True,
        sharey=True,
    )
    norm = shades.scale(max(map(_darkest, pmfs)), max(values.shape[1:]))
    width = grid.width - beside / columns - 0.1
    for ax, pmf, step in zip(grid.axes, pmfs, table.index[steps], strict=True):
        image = shades.heat_map(ax, pmf, norm, width, grid.heights[0] - 0.35)
        labels.title(ax, f"Step {step}" if table.index.name == "step" else step, width)
    for ax in grid.axes[: (len(steps) - 1) // columns * columns]:
        ax.tick_params(labelbottom=False)
    across, down = canvas.size(grid.figure)
    for name, inches, write in [
        (first.name, down, grid.figure.supylabel),
        (second.name, across, grid.figure.supxlabel),
    ]:
        write(labels.text(name, int(inches / 0.09)), fontsize="small")
    share = min(3 / down, 1)
    canvas.colorbar(
        grid.figure, image, grid.axes, _legend(pmfs[0]), aspect=25, shrink=share
    )
    return grid.figure


def laws(
    name: str, states: pd.DataFrame, mechanisms: pd.DataFrame, fig: Figure | None
) -> Figure:
    """Draw the joint pmfs of the states, under a name, and of the mechanisms."""
    first, second = states.axes
    (likely,) = _windows(states.to_numpy()[None], first, second)
    tall = max(labels.panel_height(likely.index) + 0.9, 3.2)
    fig = canvas.new_figure(fig, canvas.WIDTH, tall)
    shares = (0.7, 0.3) if len(mechanisms) == 2 else (0.58, 0.42)
    grid, (across, down) = fig.add_gridspec(1, 2, width_ratios=shares), canvas.size(fig)
    inches = across - 1.3 - labels.margin(first, 18)
    for i, (title, pmf) in enumerate({name: likely, "Mechanisms": mechanisms}.items()):
        ax = canvas.add_axes(fig, grid[i])
        width = shares[i] * inches
        norm = shades.scale(_darkest(pmf), max(pmf.shape))
        image = shades.heat_map(
            ax, pmf, norm, width - 0.5 * (max(pmf.shape) > 6), down - 1.2
        )
        ax.set_title(title, fontsize="medium")
        if not ax.texts:
            canvas.colorbar(fig, image, ax, _legend(pmf), aspect=30)
    fig.supylabel(labels.text(first.name, int(down / 0.09)), fontsize="small")
    fig.supxlabel(labels.text(second.name, int(across / 0.09)), fontsize="small")
    return fig
