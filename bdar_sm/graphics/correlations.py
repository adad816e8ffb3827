"""Heat maps of correlation matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Up to this many series are all named, and up to the second have their values written.
_NAMED, _WRITTEN = 40, 8


def heat_maps(matrices: Mapping[str, pd.DataFrame], fig: Figure | None) -> Figure:
    """Draw some matrices of the same series side by side, on one scale from -1 to 1."""
    count = len(next(iter(matrices.values())))
    side = float(np.clip(2.5 + 0.13 * count, 4, 7.5))
    fig = canvas.new_figure(fig, len(matrices) * side + 1, side)
    axes = fig.subplots(1, len(matrices), squeeze=False)[0]
    for ax, (title, matrix) in zip(axes, matrices.items(), strict=True):
        image = ax.imshow(matrix, "RdBu", vmin=-1, vmax=1, interpolation="nearest")
        for axis in (ax.xaxis, ax.yaxis):
            canvas.label_axis(axis, matrix.index, _NAMED, 18)
        ax.tick_params(labelsize="small", length=0)
        ax.tick_params(axis="x", labelrotation=90)
        ax.set(title=title, facecolor="0.6")
        values = matrix.to_numpy()
        for i, j in np.argwhere(np.isfinite(values) & (count <= _WRITTEN)):
            value = values[i, j]
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(
                j,
                i,
                f"{value:.2f}",
                color=colour,
                ha="center",
                va="center",
                fontsize="small",
            )
    if any(matrix.isna().any(axis=None) for matrix in matrices.values()):
        fig.supxlabel(
            "Grey: the data say nothing about this correlation.", fontsize="small"
        )
    fig.colorbar(image, ax=list(axes), label="Correlation", shrink=0.8)
    return fig
