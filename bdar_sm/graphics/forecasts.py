"""The figure of each series' past, followed by its forecast."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.limits import check_memory
from bdar_sm.graphics import canvas, labels, shades

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more numbers than this on its axis, single states are too thin to shade.
_SHADED = 40
_BANDS = {0.95: 0.2, 0.8: 0.4, 0.5: 0.7}


def forecast(
    marginals: Mapping[Hashable, pd.DataFrame],
    history: pd.DataFrame | None,
    fig: Figure | None,
) -> Figure:
    """Draw each series' past states, and then its probabilities as shades or bands."""
    past = pd.DataFrame(columns=list(marginals)) if history is None else history
    tables = {name: _window(table, past[name]) for name, table in marginals.items()}
    shaded = [
        name
        for name, table in tables.items()
        if table.shape[1] <= _SHADED or not labels.is_range(table.columns)
    ]
    norm = shades.scale(
        max((marginals[name].to_numpy().max() for name in shaded), default=1),
        max((marginals[name].shape[1] for name in shaded), default=0),
    )
    heights = [labels.panel_height(table.columns) for table in tables.values()]
    grid = canvas.panels(
        fig, heights, canvas.columns_for(len(heights)), spare=0.5, sharex=True
    )
    letters = 22 // grid.columns + 2
    inches = grid.width - 0.9 / grid.columns
    inches -= max(labels.margin(table.columns, letters) for table in tables.values())
    entries: dict[str, Any] = {}
    for ax, height, (name, table) in zip(
        grid.axes, grid.heights, tables.items(), strict=True
    ):
        entries |= _history(ax, labels.positions(past[name], table.columns))
        box = len(past) - 0.5, len(past) + len(table) - 0.5, -0.5, table.shape[1] - 0.5
        if name in shaded:
            image = shades.image(ax, table.to_numpy().T, norm, box)
        else:
            entries |= _bands(ax, marginals[name], table.columns, len(past))
        entries |= _modes(ax, table, len(past), inches)
        ax.set_xlim(-0.5, box[1])
        labels.title(ax, name, inches, loc="left")
        labels.upwards(ax, table.columns, height - 0.45, letters)
    numbered = table.index.name == "step"
    ahead = [f"+{step}" if numbered else step for step in table.index]
    labels.times(grid.axes[-1], [*past.index, *ahead], inches)
    if shaded:
        share = min(3 / sum(grid.heights[:: grid.columns]), 1)
        canvas.colorbar(
            grid.figure, image, grid.axes, "Probability", aspect=25, shrink=share
        )
    canvas.legend(
        grid.figure, entries, loc="outside lower center", ncols=5, handlelength=1.3
    )
    return grid.figure


def name_unit(fig: Figure, kind: Hashable, unit: Hashable) -> None:
    """Put a panel's unit above a figure."""
    fig.suptitle(
        f"{labels.text(kind, 20, 1)}: {labels.text(unit, 50, 1)}", fontsize="medium"
    )


def _window(table: pd.DataFrame, past: pd.Series) -> pd.DataFrame:
    """Keep the states that were seen or are likely; counts may need more of them."""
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
    return table.iloc[:, shades.likely(table.to_numpy(), places)]


def _history(ax: Axes, places: Any) -> dict[str, Any]:
    if not len(places):
        return {}
    ax.axvline(len(places) - 0.5, color=canvas.GREY, linewidth=0.8, linestyle=":")
    edges = np.arange(len(places) + 1) - 0.5
    return {"Observed": ax.stairs(places, edges, baseline=None, color="black", lw=1.2)}


def _bands(ax: Axes, table: pd.DataFrame, shown: pd.Index, past: int) -> dict[str, Any]:
    """Draw central intervals, each of which holds at least its share."""
    below, entries = table.to_numpy().cumsum(axis=1), {}
    edges = past + np.arange(len(table) + 1) - 0.5
    for share, darkness in _BANDS.items():
        lower, upper = (
            shown.get_indexer(table.columns[(below >= level).argmax(axis=1)])
            for level in ((1 - share) / 2, (1 + share) / 2)
        )
        entries[f"{share:.0%} interval"] = ax.stairs(
            upper + 0.5,
            edges,
            baseline=lower - 0.5,
            fill=True,
            color=canvas.BLUE,
            alpha=darkness,
            linewidth=0,
        )
    return entries


def _modes(ax: Axes, table: pd.DataFrame, past: int, inches: float) -> dict[str, Any]:
    (dots,) = ax.plot(
        past + np.arange(len(table)),
        table.to_numpy().argmax(axis=1),
        "o",
        color="white",
        markeredgecolor="black",
        markeredgewidth=0.7,
        markersize=3.5,
        markevery=int(0.055 * (past + len(table)) / max(inches, 0.5)) + 1,
    )
    return {"Most probable": dots}
