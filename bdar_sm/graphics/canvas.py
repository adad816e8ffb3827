"""What all figures share: matplotlib on first use, colours, and users' labels."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.data.periods import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
SHADES = "Blues"


def new_figure(fig: Figure | None, width: float, height: float) -> Figure:
    """Return the given figure, or a new one of that size in inches."""
    if fig is not None:
        return fig
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is the extra 'plot' of bdar_sm. Install it "
            "with: pip install matplotlib"
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def new_axes(ax: Axes | None) -> tuple[Any, Axes]:
    """Return the given axes, or new ones, with their figure."""
    ax = new_figure(None, 6.4, 3.8).subplots() if ax is None else ax
    return ax.figure, ax


def text(value: Any, width: int = 30, lines: int = 2) -> str:
    """Write a user's label so that it fits, and is not read as mathematics."""
    wrapped = textwrap.wrap(label(value), width)
    if len(wrapped) > lines:
        # Keep the end, which often is what tells long labels apart.
        rest = " ".join(wrapped[lines - 1 :])
        wrapped[lines - 1 :] = [f"{rest[: width // 2]}…{rest[1 - width // 2 :]}"]
    return "\n".join(wrapped).replace("$", r"\$")


def label_axis(
    axis: Any,
    labels: Sequence[Any] | pd.Index,
    most: int,
    width: int = 24,
    lines: int = 1,
) -> None:
    """Name the positions 0, 1, ... on an axis, or an even selection up to the last."""
    places = range(len(labels) - 1, -1, len(labels) // -most)[::-1]
    axis.set_ticks(places, [text(labels[i], width, lines) for i in places])


def label_states_across(ax: Axes, states: pd.Index, most: int) -> None:
    """Name states on the horizontal axis, upright if they would otherwise collide."""
    label_axis(ax.xaxis, states, most, 18)
    shown = [len(tick.get_text()) for tick in ax.get_xticklabels()]
    if len(shown) * max(shown) > 3 * most:
        ax.tick_params(axis="x", labelrotation=90, labelsize="small")


def label_time(ax: Axes, index: Sequence[Any] | pd.Index) -> None:
    """Name the positions 0, 1, ... on the horizontal axis by their periods."""
    length = max(len(label(index[i])) for i in (0, -1))
    label_axis(ax.xaxis, index, int(np.clip(50 // (length + 1), 2, 10)))


def positions(column: pd.Series, states: pd.Index) -> Any:
    """Return the place of each label among the states, and NaN where it is missing."""
    places = states.get_indexer(column.astype(object))
    return np.where(places < 0, np.nan, places)


def _lines(states: Sequence[Any] | pd.Index) -> int:
    """Return the lines of text that each state gets on a vertical axis."""
    return 1 + (len(states) <= 10 and max(len(label(state)) for state in states) > 24)


def panel_height(states: Sequence[Any] | pd.Index) -> float:
    """Return the inches that a panel needs to name each state."""
    return (
        1.3 + 0.15 * (len(states) if len(states) <= 25 else 8) * _lines(states) ** 1.3
    )


def state_axis(ax: Axes, states: pd.Index) -> None:
    """Put the states on the vertical axis, lowest at the bottom."""
    label_axis(ax.yaxis, states, 25 if len(states) <= 25 else 8, lines=_lines(states))
    ax.set_ylim(-0.5, len(states) - 0.5)


def legend(target: Any, entries: dict[str, Any], **options: Any) -> None:
    """Add a legend; naming the entries keeps labels that start with an underscore."""
    target.legend(
        list(entries.values()),
        list(entries),
        frameon=False,
        fontsize="small",
        **options,
    )
