"""The layout that all figures share: their size, panels, legends and colours."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec
    from matplotlib.image import AxesImage

# From the palette of Okabe and Ito, which colour-blind readers can tell apart. No
# figure relies on colour alone, since many journals print in grey.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
# The largest figure, in inches: the text area of a page, less room for a caption. So a
# figure goes into a paper without being scaled down.
WIDTH, HEIGHT = 6.5, 8.6


class Panels(NamedTuple):
    """A grid of axes, listed row by row.

    `width` and `heights` are the inches that each panel has, including its labels.
    """

    figure: Figure
    axes: list[Axes]
    columns: int
    width: float
    heights: list[float]


def new_figure(fig: Figure | None, width: float, height: float) -> Figure:
    """Return the given figure, or a new one of that size, but at most a page."""
    if fig is not None:
        return fig
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is the extra 'plot' of bdar_sm. Install it "
            "with: pip install matplotlib"
        ) from error
    size = min(width, WIDTH), min(height, HEIGHT)
    return pyplot.figure(figsize=size, layout="constrained")


def size(fig: Figure) -> tuple[float, float]:
    """Return the width and the height of a figure or a subfigure, in inches."""
    return fig.bbox.width / fig.dpi, fig.bbox.height / fig.dpi


def add_axes(fig: Figure, *place: SubplotSpec, **options: Any) -> Axes:
    """Add axes whose labels have the size of a paper's footnotes."""
    ax: Axes = fig.add_subplot(*place, **options)
    ax.tick_params(which="both", labelsize="small")
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_fontsize("small")
    return ax


def new_axes(ax: Axes | None, height: float = 3.4) -> tuple[Any, Axes]:
    """Return the figure and the axes: those given, or new ones of that height."""
    ax = add_axes(new_figure(None, 5.5, height)) if ax is None else ax
    return ax.figure, ax


def panels(
    fig: Figure | None,
    heights: list[float],
    columns: int,
    *,
    width: float = WIDTH,
    spare: float = 0.3,
    sharex: bool = False,
    sharey: bool = False,
) -> Panels:
    """Lay out panels with these preferred heights, and `spare` inches for a legend.

    The panels shrink in proportion if they do not fit the figure. On a shared axis,
    only the outer panels have tick labels.
    """
    rows = [max(heights[i : i + columns]) for i in range(0, len(heights), columns)]
    fig = new_figure(fig, width, sum(rows) + spare)
    grid = fig.add_gridspec(len(rows), columns, height_ratios=rows)
    axes: list[Axes] = []
    for i in range(len(heights)):
        ax = add_axes(
            fig,
            grid[divmod(i, columns)],
            sharex=axes[0] if sharex and axes else None,
            sharey=axes[0] if sharey and axes else None,
        )
        if sharex and i + columns < len(heights):
            ax.tick_params(labelbottom=False)
        if sharey and i % columns:
            ax.tick_params(labelleft=False)
        axes.append(ax)
    fig_width, fig_height = size(fig)
    scale = (fig_height - spare) / sum(rows)
    actual_heights = [scale * rows[i // columns] for i in range(len(heights))]
    return Panels(fig, axes, columns, fig_width / columns, actual_heights)


def columns_for(count: int) -> int:
    """Return the columns for that many time series: about 3.5 rows to a column."""
    return 1 if count <= 4 else math.ceil(math.sqrt(count / 3.5))


def colorbar(
    fig: Figure, image: AxesImage, axes: Axes | list[Axes], label: str, **options: Any
) -> None:
    """Add a slim colour bar for an image, beside some axes."""
    bar = fig.colorbar(image, ax=axes, pad=0.02, **options)
    bar.set_label(label, fontsize="small")
    bar.ax.tick_params(labelsize="small")


def shared_colorbar(grid: Panels, image: AxesImage, label: str, height: float) -> None:
    """Add one colour bar of at most 3 inches, beside a grid of that height."""
    colorbar(grid.figure, image, grid.axes, label, aspect=25, shrink=min(3 / height, 1))


def legend(
    target: Figure | Axes, entries: Mapping[str, Artist], **options: Any
) -> None:
    """Add a legend with these labels and artists."""
    # Labels that are passed by name are kept even if they start with an underscore.
    defaults: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "columnspacing": 1.0,
    }
    target.legend(list(entries.values()), list(entries), **defaults | options)
