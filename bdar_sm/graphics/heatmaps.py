"""Heat maps of probabilities and of correlations.

A long scale, such as that of a count, is first cut down to the states that are likely.
If it is still too long for single states to be seen, they are summed in blocks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.states.scale import MAX_STATES
from bdar_sm.data.time.periods import label
from bdar_sm.graphics import canvas, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

# A scale of up to this many states is shown whole.
_SHORT_SCALE = 10
# A longer one loses the tails that hold less than this probability each.
_TAIL = 0.002
# The most steps of a joint forecast that get a panel: four rows of three fill a page.
_MOST_STEPS = 12
# Its lightness falls all the way from -1 to 1, so the sign survives printing in grey.
_CORRELATION_COLOURS = "cividis_r"


def likely_states(pmfs: Array, seen: Sequence[int] | Array = ()) -> slice:
    """Return the range of states to show for (n, states) probabilities.

    It covers the positions that were `seen`, and all but each distribution's tails.
    """
    count = pmfs.shape[1]
    if count <= _SHORT_SCALE:
        return slice(0, count)
    cdf = pmfs.cumsum(axis=1)
    central = (cdf > _TAIL) & (cdf[:, -1:] - cdf + pmfs > _TAIL)
    places = np.append(np.flatnonzero(central.any(axis=0)), seen).astype(int)
    padding = max(np.ptp(places) // 20, 1)
    return slice(max(places.min() - padding, 0), min(places.max() + padding + 1, count))


def block_size(count: int) -> int:
    """Return how many neighbours to sum, on an axis with that many states."""
    # Only counts can have more than MAX_STATES, so named states are never summed.
    return 1 if count <= MAX_STATES else math.ceil(count / labels.LONG)


def in_blocks(values: Array) -> Array:
    """Sum the states of each long axis in blocks."""
    for axis, count in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, count, block_size(count)), axis)
    return values


def colour_scale(highest: float, n_states: int) -> Normalize:
    """Shade by probability, or by its root on a long scale, where most are small."""
    from matplotlib.colors import PowerNorm

    return PowerNorm(1 if n_states <= _SHORT_SCALE else 0.5, 0, highest)


def shade(
    ax: Axes, values: Array, norm: Normalize, extent: tuple[float, float, float, float]
) -> AxesImage:
    """Draw probabilities, first axis upwards, in (left, right, bottom, top)."""
    return ax.imshow(
        values,
        "Blues",
        norm,
        origin="lower",
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )


def _write_values(ax: Axes, values: Array, dark: Array, cell_width: float) -> None:
    """Write each value in its cell if there is room, in white on the `dark` cells."""
    font = "small" if cell_width > 0.4 else "x-small"
    for i, j in np.argwhere(np.isfinite(values) & (cell_width > 0.27)):
        text = f"{values[i, j]:.2f}".replace("-0.", "\N{MINUS SIGN}.")
        colour = "white" if dark[i, j] else "black"
        ax.text(j, i, text, color=colour, ha="center", va="center", fontsize=font)


def _joint_pmf(
    ax: Axes, pmf: pd.DataFrame, norm: Normalize, width: float, height: float
) -> AxesImage:
    """Draw a joint pmf in axes of that size, with the first series upwards."""
    values = in_blocks(pmf.to_numpy())
    top, right = np.multiply(values.shape, list(map(block_size, pmf.shape))) - 0.5
    image = shade(ax, values, norm, (-0.5, right, -0.5, top))
    labels.states_on_y(ax, pmf.index, height, 18)
    labels.states_on_x(ax, pmf.columns, width)
    if max(pmf.shape) <= _SHORT_SCALE and height / len(pmf) > labels.LINE:
        _write_values(ax, values, norm(values) > 0.6, width / pmf.shape[1])
    return image


def _likely_tables(
    pmfs: Array, first: pd.Index, second: pd.Index
) -> list[pd.DataFrame]:
    """Cut (n, first, second) probabilities down to the states that are likely."""
    rows, columns = likely_states(pmfs.sum(axis=2)), likely_states(pmfs.sum(axis=1))
    return [
        pd.DataFrame(pmf[rows, columns], first[rows], second[columns]) for pmf in pmfs
    ]


def _highest_block(pmf: pd.DataFrame) -> float:
    """Return the probability that gets the darkest shade."""
    return float(in_blocks(pmf.to_numpy()).max())


def _colorbar_label(pmf: pd.DataFrame) -> str:
    """Say what the shades of a joint pmf stand for."""
    rows, columns = map(block_size, pmf.shape)
    if rows == columns == 1:
        return "Probability"
    return f"Probability per {rows:,} by {columns:,} counts"


def _name_series(fig: Figure, first: pd.Index, second: pd.Index) -> None:
    """Write the first series' name beside a figure, and the second's below it."""
    width, height = canvas.size(fig)
    fig.supylabel(labels.text(first.name, int(height / 0.09)), fontsize="small")
    fig.supxlabel(labels.text(second.name, int(width / 0.09)), fontsize="small")


def joint_forecast(
    table: pd.DataFrame, first: pd.Index, second: pd.Index, fig: Figure | None
) -> Figure:
    """Draw a pair's joint forecast at up to 12 evenly spread steps.

    `table` has a row for each step, and a column for each combination of the states
    `first` and `second`.
    """
    steps = np.unique(np.linspace(0, len(table) - 1, _MOST_STEPS).round().astype(int))
    values = table.to_numpy()[steps].reshape(len(steps), len(first), -1)
    pmfs = _likely_tables(values, first, second)
    columns = 2 if len(steps) == 4 else min(len(steps), 3)
    beside = 1.2 + labels.space_beside(first, 18)
    below = 0.5 + min(
        labels.space_beside(second, 18), 0.15 * labels.longest_label(second)
    )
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
    norm = colour_scale(max(map(_highest_block, pmfs)), max(values.shape[1:]))
    width = grid.width - beside / columns - 0.1
    for ax, pmf, step in zip(grid.axes, pmfs, table.index[steps], strict=True):
        image = _joint_pmf(ax, pmf, norm, width, grid.heights[0] - 0.35)
        labels.title(ax, f"Step {step}" if table.index.name == "step" else step, width)
    # Name the states only under the last row, even if that row is not full.
    for ax in grid.axes[: (len(steps) - 1) // columns * columns]:
        ax.tick_params(labelbottom=False)
    _name_series(grid.figure, first, second)
    height = canvas.size(grid.figure)[1]
    canvas.shared_colorbar(grid, image, _colorbar_label(pmfs[0]), height)
    return grid.figure


def joint_distributions(
    title: str, states: pd.DataFrame, mechanisms: pd.DataFrame, fig: Figure | None
) -> Figure:
    """Draw a pair's joint pmf of `states` under a title, and that of its mechanisms."""
    first, second = states.axes
    (likely,) = _likely_tables(states.to_numpy()[None], first, second)
    wanted_height = max(labels.panel_height(likely.index) + 0.9, 3.2)
    fig = canvas.new_figure(fig, canvas.WIDTH, wanted_height)
    shares = (0.7, 0.3) if len(mechanisms) == 2 else (0.58, 0.42)
    grid = fig.add_gridspec(1, 2, width_ratios=shares)
    fig_width, fig_height = canvas.size(fig)
    total_width = fig_width - 1.3 - labels.space_beside(first, 18)
    for i, (name, pmf) in enumerate([(title, likely), ("Mechanisms", mechanisms)]):
        ax = canvas.add_axes(fig, grid[i])
        # A large table has no room for its values, and needs some for a colour bar.
        width = shares[i] * total_width - (0.5 if max(pmf.shape) > 6 else 0)
        norm = colour_scale(_highest_block(pmf), max(pmf.shape))
        image = _joint_pmf(ax, pmf, norm, width, fig_height - 1.2)
        ax.set_title(name, fontsize="medium")
        if not ax.texts:
            canvas.colorbar(fig, image, ax, _colorbar_label(pmf), aspect=30)
    _name_series(fig, first, second)
    return fig


def correlations(matrices: Mapping[str, pd.DataFrame], fig: Figure | None) -> Figure:
    """Draw correlation matrices of the same series, by title, on a scale of -1 to 1."""
    row_names = column_names = next(iter(matrices.values())).index
    size = len(row_names)
    if labels.longest_label(row_names) > 4:
        # As in a journal's table, number the rows, and head the columns by number.
        column_names = pd.RangeIndex(1, size + 1)
        row_names = pd.Index(
            [f"{label(name)} ({i})" for i, name in enumerate(row_names, 1)]
        )
    beside = 0.9 + labels.space_beside(row_names, 28)
    side_by_side = beside + len(matrices) * 0.33 * size < canvas.WIDTH
    columns = len(matrices) if side_by_side else 1
    side = min(max(0.42 * size, 2.2), (canvas.WIDTH - beside) / columns, 4.4)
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
            values,
            _CORRELATION_COLOURS,
            vmin=-1,
            vmax=1,
            aspect="auto",
            interpolation="nearest",
        )
        labels.states_on_y(ax, row_names, height, 28)
        labels.states_on_x(ax, column_names, width)
        ax.invert_yaxis()
        ax.tick_params(length=0)
        ax.patch.set(hatch="////", edgecolor="0.6")  # shows through where there is NaN
        labels.title(ax, title, width)
        if height / size > labels.LINE:
            _write_values(ax, values, values > -0.1, width / size)
    if any(matrix.isna().any(axis=None) for matrix in matrices.values()):
        grid.figure.supxlabel(
            "Hatched: the data say nothing about this correlation.", fontsize="small"
        )
    canvas.shared_colorbar(grid, image, "Correlation", canvas.size(grid.figure)[1])
    return grid.figure
