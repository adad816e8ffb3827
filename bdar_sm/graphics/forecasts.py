"""The figure of each series' past, followed by its forecast."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.graphics import canvas, heatmaps, labels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more counts than this on its axis, single states are too thin to shade, and a
# forecast is drawn as a fan of intervals.
_MOST_SHADED = 40
# The coverage of each interval of the fan, with its opacity.
_BANDS = {0.95: 0.2, 0.8: 0.4, 0.5: 0.7}


def forecast(
    marginals: Mapping[Hashable, pd.DataFrame],
    history: pd.DataFrame | None,
    fig: Figure | None,
) -> Figure:
    """Draw each series' past states, and then its forecast as a heat map or a fan.

    `marginals` has a (steps, states) table of probabilities for each series, and
    `history` a column of past states.
    """
    past = pd.DataFrame(columns=list(marginals)) if history is None else history
    tables = {
        name: _states_to_show(table, past[name]) for name, table in marginals.items()
    }
    shaded = [
        name
        for name, table in tables.items()
        if table.shape[1] <= _MOST_SHADED or not labels.is_range(table.columns)
    ]
    # All heat maps share one colour scale.
    norm = heatmaps.colour_scale(
        max((marginals[name].to_numpy().max() for name in shaded), default=1),
        max((marginals[name].shape[1] for name in shaded), default=0),
    )
    heights = [labels.panel_height(table.columns) for table in tables.values()]
    grid = canvas.panels(
        fig, heights, canvas.columns_for(len(heights)), spare=0.5, sharex=True
    )
    label_length = 22 // grid.columns + 2
    width = grid.width - 0.9 / grid.columns
    width -= max(
        labels.space_beside(table.columns, label_length) for table in tables.values()
    )
    entries: dict[str, Artist] = {}
    for ax, height, (name, table) in zip(
        grid.axes, grid.heights, tables.items(), strict=True
    ):
        entries |= _draw_history(ax, labels.positions(past[name], table.columns))
        extent = (
            len(past) - 0.5,
            len(past) + len(table) - 0.5,
            -0.5,
            table.shape[1] - 0.5,
        )
        if name in shaded:
            image = heatmaps.shade(ax, table.to_numpy().T, norm, extent)
        else:
            entries |= _draw_fan(ax, marginals[name], table.columns, len(past))
        entries |= _draw_modes(ax, table, len(past), width)
        ax.set_xlim(-0.5, extent[1])
        labels.title(ax, name, width, loc="left")
        labels.states_on_y(ax, table.columns, height - 0.45, label_length)
    numbered = table.index.name == "step"
    ahead = [f"+{step}" if numbered else step for step in table.index]
    labels.periods_on_x(grid.axes[-1], [*past.index, *ahead], width)
    if shaded:
        total_height = sum(grid.heights[:: grid.columns])
        canvas.shared_colorbar(grid, image, "Probability", total_height)
    canvas.legend(
        grid.figure, entries, loc="outside lower center", ncols=5, handlelength=1.3
    )
    return grid.figure


def name_unit(fig: Figure, kind: Hashable, unit: Hashable) -> None:
    """Name the unit of panel data that a figure shows, such as "firm: 12"."""
    fig.suptitle(
        f"{labels.text(kind, 20, 1)}: {labels.text(unit, 50, 1)}", fontsize="medium"
    )


def _states_to_show(table: pd.DataFrame, past: pd.Series) -> pd.DataFrame:
    """Keep the states that occurred in the past or are likely in the forecast.

    A past count may lie outside the forecast's table, which is then widened with zeros.
    """
    seen = past.dropna()
    if not seen.isin(table.columns).all():
        ends = [*table.columns[[0, -1]], seen.min(), seen.max()]
        check_memory(
            100.0 * len(table) * (max(ends) - min(ends)),
            "A plot of these counts",
            "Use a shorter history, or rescale them.",
        )
        counts = pd.RangeIndex(min(ends), max(ends) + 1, name=table.columns.name)
        table = table.reindex(columns=counts, fill_value=0.0)
    places = labels.positions(seen, table.columns)
    return table.iloc[:, heatmaps.likely_states(table.to_numpy(), places)]


def _draw_history(ax: Axes, places: Array) -> dict[str, Artist]:
    """Draw the past states as a step line, and return its legend entry."""
    if not len(places):
        return {}
    ax.axvline(len(places) - 0.5, color=canvas.GREY, linewidth=0.8, linestyle=":")
    edges = np.arange(len(places) + 1) - 0.5
    return {"Observed": ax.stairs(places, edges, baseline=None, color="black", lw=1.2)}


def _draw_fan(
    ax: Axes, table: pd.DataFrame, shown: pd.Index, n_past: int
) -> dict[str, Artist]:
    """Draw equal-tailed intervals, and return their legend entries.

    `table` has all states, and `shown` those on the axis. As the states are discrete,
    each interval has at least its nominal coverage.
    """
    entries: dict[str, Artist] = {}
    cdf = table.to_numpy().cumsum(axis=1)
    edges = n_past + np.arange(len(table) + 1) - 0.5
    for coverage, opacity in _BANDS.items():
        lower, upper = (
            shown.get_indexer(table.columns[(cdf >= level).argmax(axis=1)])
            for level in ((1 - coverage) / 2, (1 + coverage) / 2)
        )
        entries[f"{coverage:.0%} interval"] = ax.stairs(
            upper + 0.5,
            edges,
            baseline=lower - 0.5,
            fill=True,
            color=canvas.BLUE,
            alpha=opacity,
            linewidth=0,
        )
    return entries


def _draw_modes(
    ax: Axes, table: pd.DataFrame, n_past: int, width: float
) -> dict[str, Artist]:
    """Mark each step's most probable state, skipping marks that would overlap."""
    (dots,) = ax.plot(
        n_past + np.arange(len(table)),
        table.to_numpy().argmax(axis=1),
        "o",
        color="white",
        markeredgecolor="black",
        markeredgewidth=0.7,
        markersize=3.5,
        markevery=int(0.055 * (n_past + len(table)) / max(width, 0.5)) + 1,
    )
    return {"Most probable": dots}
