"""Figures of probability tables: forecasts, and the laws of a process."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.limits import check_memory
from bdar_sm.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = 12


def forecast(
    marginals: Mapping[Hashable, pd.DataFrame],
    history: pd.DataFrame | None,
    fig: Figure | None,
) -> Figure:
    """Draw each series' past states, followed by its probabilities as shades."""
    past = 0 if history is None else len(history)
    heights = [canvas.panel_height(table.columns) for table in marginals.values()]
    fig = canvas.new_figure(fig, 8, sum(heights) + 0.4)
    axes = fig.subplots(
        len(heights), 1, sharex=True, squeeze=False, height_ratios=heights
    )[:, 0]
    darkest = max(table.to_numpy().max() for table in marginals.values())
    entries: dict[str, Any] = {}
    for ax, (name, table) in zip(axes, marginals.items(), strict=True):
        if history is not None:
            table = _reaching(table, history[name])
            places = canvas.positions(history[name], table.columns)
            entries["Observed"] = ax.stairs(
                places,
                np.arange(past + 1) - 0.5,
                baseline=None,
                color="black",
                linewidth=1.5,
            )
            ax.axvline(past - 0.5, color=canvas.GREY, linewidth=0.8, linestyle=":")
        box = past - 0.5, past + len(table) - 0.5, -0.5, table.shape[1] - 0.5
        image = ax.imshow(
            table.to_numpy().T,
            canvas.SHADES,
            vmin=0,
            vmax=darkest,
            origin="lower",
            extent=box,
            aspect="auto",
            interpolation="nearest",
        )
        (entries["Most probable"],) = ax.plot(
            past + np.arange(len(table)),
            table.to_numpy().argmax(axis=1),
            "o",
            color=canvas.ORANGE,
            markeredgecolor="black",
            markersize=5,
        )
        ax.set_title(canvas.text(name, 70), loc="left")
        ax.set_xlim(-0.5, box[1])
        canvas.state_axis(ax, table.columns)
    ahead = (
        [f"+{step}" for step in table.index]
        if table.index.name == "step"
        else list(table.index)
    )
    canvas.label_time(axes[-1], ahead if history is None else [*history.index, *ahead])
    fig.colorbar(image, ax=list(axes), label="Probability", aspect=30, pad=0.02)
    canvas.legend(fig, entries, loc="outside lower center", ncols=2)
    return fig


def _reaching(table: pd.DataFrame, past: pd.Series) -> pd.DataFrame:
    """Widen a table of counts to the values in the history."""
    seen = past.dropna()
    if seen.isin(table.columns).all():
        return table
    ends = [*table.columns[[0, -1]], seen.min(), seen.max()]
    check_memory(
        100.0 * len(table) * (max(ends) - min(ends)),
        "A plot of these counts",
        "Use a shorter history, or rescale them.",
    )
    return table.reindex(columns=range(min(ends), max(ends) + 1), fill_value=0.0)


def _heatmap(ax: Axes, table: pd.DataFrame, darkest: float, most: int) -> Any:
    """Draw a joint pmf with the first series upwards, and its values if they fit."""
    image = ax.imshow(
        table.to_numpy(),
        canvas.SHADES,
        vmin=0,
        vmax=darkest,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    canvas.label_axis(ax.yaxis, table.index, most, width=18)
    canvas.label_states_across(ax, table.columns, most)
    if max(table.shape) <= most // 2 + 1:
        for (i, j), value in np.ndenumerate(table.to_numpy()):
            colour = "white" if value > 0.6 * darkest else "black"
            ax.text(
                j,
                i,
                f"{value:.2f}",
                color=colour,
                ha="center",
                va="center",
                fontsize="small",
            )
    return image


def joint(
    table: pd.DataFrame, first: pd.Index, second: pd.Index, fig: Figure | None
) -> Figure:
    """Draw the joint forecast at up to 12 evenly spread steps."""
    steps = np.unique(np.linspace(0, len(table) - 1, _PANELS).round().astype(int))
    columns = min(len(steps), 4 if len(steps) not in (5, 6, 9) else 3)
    rows = -(-len(steps) // columns)
    fig = canvas.new_figure(fig, 2.1 * columns + 2.2, 1.9 * rows + 1.3)
    axes = [fig.add_subplot(rows, columns, i + 1) for i in range(len(steps))]
    for i, (ax, step) in enumerate(zip(axes, steps, strict=True)):
        pmf = pd.DataFrame(
            table.iloc[step].to_numpy().reshape(len(first), -1), first, second
        )
        image = _heatmap(ax, pmf, table.to_numpy().max(), 7)
        ax.set_title(
            ("Step " if table.index.name == "step" else "")
            + canvas.text(table.index[step]),
            fontsize="medium",
        )
        ax.tick_params(
            labelleft=i % columns == 0, labelbottom=i + columns >= len(steps)
        )
    fig.supylabel(canvas.text(first.name, 14 * rows + 16), fontsize="medium")
    fig.supxlabel(canvas.text(second.name, 60), fontsize="medium")
    fig.colorbar(image, ax=axes, label="Probability", aspect=10 * rows + 5, pad=0.02)
    return fig


def laws(
    innovations: pd.DataFrame, mechanisms: pd.DataFrame, fig: Figure | None
) -> Figure:
    """Draw the joint pmfs of the innovations and of the mechanisms."""
    fig = canvas.new_figure(fig, 10, 4.4)
    axes = fig.subplots(1, 2, width_ratios=[3, 2])
    for ax, table, title in zip(
        axes, (innovations, mechanisms), ("Innovations", "Mechanisms"), strict=True
    ):
        image = _heatmap(ax, table, table.to_numpy().max(), 12)
        ax.set(
            title=title,
            ylabel=canvas.text(table.index.name),
            xlabel=canvas.text(table.columns.name),
        )
        if not ax.texts:
            fig.colorbar(image, ax=ax, label="Probability")
    return fig
