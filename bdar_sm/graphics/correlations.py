"""Heat maps of correlation matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from bdar_sm.data.time.periods import label
from bdar_sm.graphics import canvas, labels, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Its lightness falls all the way from -1 to 1, so the sign survives printing in grey.
_COLOURS = "cividis_r"


def heat_maps(matrices: Mapping[str, pd.DataFrame], fig: Figure | None) -> Figure:
    """Draw some matrices of the same series, on one scale from -1 to 1."""
    rows = across = next(iter(matrices.values())).index
    if labels.longest(rows) > 4:
        # As in a journal's table, the columns go by the rows' numbers.
        across = pd.RangeIndex(1, len(rows) + 1)
        rows = pd.Index(
            [f"{label(z)} ({i})" for z, i in zip(rows, across, strict=True)]
        )
    beside = 0.9 + labels.margin(rows, 28)
    abreast = beside + len(matrices) * 0.33 * len(rows) < canvas.WIDTH
    columns = len(matrices) if abreast else 1
    side = min(max(0.42 * len(rows), 2.2), (canvas.WIDTH - beside) / columns, 4.4)
    grid = canvas.panels(
        fig,
        [side + 0.55] * len(matrices),
        columns,
        width=beside + side * columns,
        spare=0.2,
        sharey=True,
    )
    width, height = grid.width - beside / columns, grid.heights[0] - 0.55
    for ax, (title, matrix) in zip(grid.axes, matrices.items(), strict=True):
        values = matrix.to_numpy()
        image = ax.imshow(
            values, _COLOURS, vmin=-1, vmax=1, aspect="auto", interpolation="nearest"
        )
        labels.upwards(ax, rows, height, 28)
        labels.across(ax, across, width)
        ax.invert_yaxis()
        ax.tick_params(length=0)
        ax.patch.set(hatch="////", edgecolor="0.6")
        labels.title(ax, title, width)
        if height / len(rows) > labels.LINE:
            shades.write_values(ax, values, values > -0.1, width / len(rows))
    if any(matrix.isna().any(axis=None) for matrix in matrices.values()):
        grid.figure.supxlabel(
            "Hatched: the data say nothing about this correlation.", fontsize="small"
        )
    share = min(3 / canvas.size(grid.figure)[1], 1)
    canvas.colorbar(
        grid.figure, image, grid.axes, "Correlation", aspect=25, shrink=share
    )
    return grid.figure
