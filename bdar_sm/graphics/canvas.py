"""What all figures share: matplotlib on first use, the page's size, and colours."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the palette of Okabe and Ito, which colour-blind readers can tell apart. No
# figure relies on colour alone, since many journals print in grey.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
# The inches of a page's text, less a caption, so that no figure need be scaled down.
WIDTH, HEIGHT = 6.5, 8.6


class Panels(NamedTuple):
    """Axes in rows, with the inches that each has, its labels included."""

    figure: Figure
    axes: list[Axes]
    columns: int
    width: float
    heights: list[float]


def new_figure(fig: Figure | None, width: float, height: float) -> Figure:
    """Return the given figure, or a new one of that size in inches or a page's."""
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


def size(fig: Any) -> tuple[float, float]:
    """Return the width and the height of a figure or a subfigure, in inches."""
    return fig.bbox.width / fig.dpi, fig.bbox.height / fig.dpi


def add_axes(fig: Figure, *place: Any, **options: Any) -> Axes:
    """Add axes whose labels have the size of a paper's footnotes."""
    ax: Axes = fig.add_subplot(*place, **options)
    ax.tick_params(which="both", labelsize="small")
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_fontsize("small")
    return ax


def new_axes(ax: Axes | None, height: float = 3.4) -> tuple[Any, Axes]:
    """Return the given axes, or new ones, with their figure."""
    ax = add_axes(new_figure(None, 5.5, height)) if ax is None else ax
    return ax.figure, ax


def panels(
    fig: Figure | None,
    heights: list[float],
    columns: int,
    *,
    width: float = WIDTH,
    spare: float = 0.3,
    **shared: bool,
) -> Panels:
    """Lay out panels that would like these heights, with `spare` inches for a legend.

    `shared` may hold ``sharex`` and ``sharey``.
    """
    rows = [max(heights[i : i + columns]) for i in range(0, len(heights), columns)]
    fig = new_figure(fig, width, sum(rows) + spare)
    grid = fig.add_gridspec(len(rows), columns, height_ratios=rows)
    axes: list[Axes] = []
    for i in range(len(heights)):
        links = {key: axes[0] for key, wanted in shared.items() if wanted and axes}
        axes.append(add_axes(fig, grid[divmod(i, columns)], **links))
        if shared.get("sharex") and i + columns < len(heights):
            axes[-1].tick_params(labelbottom=False)
        if shared.get("sharey") and i % columns:
            axes[-1].tick_params(labelleft=False)
    across, down = size(fig)
    scale = (down - spare) / sum(rows)
    found = [scale * rows[i // columns] for i in range(len(heights))]
    return Panels(fig, axes, columns, across / columns, found)


def columns_for(count: int) -> int:
    """Return the number of columns in which that many time series fill a page best."""
    return 1 if count <= 4 else math.ceil(math.sqrt(count / 3.5))


def colorbar(fig: Figure, image: Any, axes: Any, label: str, **options: Any) -> None:
    """Add a slim bar that explains an image's shades."""
    bar = fig.colorbar(image, ax=axes, pad=0.02, **options)
    bar.set_label(label, fontsize="small")
    bar.ax.tick_params(labelsize="small")


def legend(target: Any, entries: dict[str, Any], **options: Any) -> None:
    """Add a legend; naming the entries keeps labels that start with an underscore."""
    usual = {"frameon": False, "fontsize": "small", "columnspacing": 1.0}
    target.legend(list(entries.values()), list(entries), **usual | options)
