"""Users' labels on axes: as typed, and as many and as long as there is room for."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.data.time.periods import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The inches that a character and a line of small type take.
CHARACTER, LINE = 0.075, 0.128
# A scale with more states is shown as an axis of numbers, where its states are such.
LONG = 25
# The round numbers of months between the labels of a time axis.
_MONTHS = (1, 3, 6, *(12 * years for years in (1, 2, 5, 10, 20, 50, 100)))


def text(value: Any, width: int = 30, lines: int = 2) -> str:
    """Write a user's label so that it fits, and is not read as mathematics."""
    wrapped = textwrap.wrap(label(value), width)
    if len(wrapped) > lines:
        # Keep the end, which often is what tells long labels apart.
        rest = " ".join(wrapped[lines - 1 :])
        wrapped[lines - 1 :] = [f"{rest[: width // 2]}…{rest[1 - width // 2 :]}"]
    return "\n".join(wrapped).replace("$", r"\$")


def title(ax: Axes, value: Any, inches: float, **options: Any) -> None:
    """Name a panel that is so wide."""
    font, width = ("medium", 0.085) if inches > 3.5 else ("small", CHARACTER)
    ax.set_title(text(value, max(int(inches / width), 8), 3), fontsize=font, **options)


def longest(states: Sequence[Any] | pd.Index) -> int:
    """Return the length of the longest label."""
    ends = states if len(states) <= 100 else [states[0], states[-1]]
    return max(len(label(state)) for state in ends)


def _ticks(
    axis: Any, states: Sequence[Any] | pd.Index, most: int, width: int, lines: int
) -> None:
    """Name the positions 0, 1, ..., or evenly spread ones that reach the last."""
    most, count = max(most, 2), len(states)
    places = range(count - 1, -1, count // -most)[::-1]
    if count > most and is_range(states):
        from matplotlib.ticker import MaxNLocator

        locator = MaxNLocator(min(most - 1, 7), steps=[1, 2, 5, 10], integer=True)
        rounded = locator.tick_values(states[0], states[-1]) - states[0]
        if len(inside := [int(z) for z in rounded if 0 <= z < count]) > 1:
            places = range(inside[0], inside[-1] + 1, inside[1] - inside[0])
    axis.set_ticks(places, [text(states[i], width, lines) for i in places])


def is_range(states: Sequence[Any] | pd.Index) -> bool:
    """Say whether the labels are consecutive whole numbers."""
    if isinstance(states, pd.RangeIndex):
        return states.step == 1
    values = pd.Index(states, tupleize_cols=False)
    return values.dtype.kind in "iu" and bool((np.diff(values) == 1).all())


def upwards(ax: Axes, states: pd.Index, inches: float, width: int = 22) -> None:
    """Name states on a vertical axis of that length, lowest at the bottom."""
    room = int(inches / LINE)
    lines = min(max(room // len(states), 1), 3)
    _ticks(
        ax.yaxis,
        states,
        room // 2 if len(states) > LONG and is_range(states) else room,
        width,
        lines,
    )
    ax.set_ylim(-0.5, len(states) - 0.5)


def across(ax: Axes, states: pd.Index, inches: float) -> None:
    """Name states on a horizontal axis: level if their words fit, or else upright."""
    length, room = longest(states), int(inches / CHARACTER)
    if is_range(states):
        _ticks(ax.xaxis, states, room // (length + 1), length, 1)
    elif _fits_level(states, width := room // len(states) - 1):
        _ticks(ax.xaxis, states, len(states), width, 4)
    else:
        most = int(inches / LINE)
        _ticks(ax.xaxis, states, most, 18, min(max(most // len(states), 1), 3))
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_xlim(-0.5, len(states) - 0.5)


def _fits_level(states: pd.Index, width: int) -> bool:
    wrapped = (
        textwrap.wrap(label(state), max(width, 1), break_long_words=False)
        for state in states
    )
    return all(len(z) <= 4 and max(map(len, z), default=0) <= width for z in wrapped)


def times(ax: Axes, index: Sequence[Any] | pd.Index, inches: float) -> None:
    """Name the positions 0, 1, ... on a horizontal axis by their periods.

    A long run of dates is named where its years or its months begin.
    """
    index, room = pd.Index(index, tupleize_cols=False), inches / CHARACTER
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        months = np.asarray(12 * index.year + index.month - 1)
        for step in _MONTHS:
            length, places = (
                7 if step < 12 else 4,
                np.flatnonzero(np.diff(months // step)),
            )
            if (
                1 < len(places) <= min(room / (length + 3), 8)
                and len(places) < len(index) / 2
            ):
                starts = months[places + 1]
                names = [f"{z // 12}-{z % 12 + 1:02}"[:length] for z in starts]
                ax.set_xticks(places + 1, names)
                return
    length = min(max(len(label(index[i])) for i in (0, -1)), 26)
    _ticks(ax.xaxis, index, min(int(room / (length + 3)), 10), length, 1)


def margin(states: pd.Index, width: int = 22) -> float:
    """Return the inches that the states' names take beside a vertical axis."""
    return 0.2 + CHARACTER * min(longest(states), width)


def panel_height(states: pd.Index) -> float:
    """Return the inches that a titled panel would like, to name each state."""
    lines = min(math.ceil(longest(states) / 20), 3) if len(states) <= 10 else 1
    return max(
        1.6, 0.6 + LINE * 1.1 * lines * (len(states) if len(states) <= LONG else 10)
    )


def positions(column: pd.Series, states: pd.Index) -> Any:
    """Return the place of each label among the states, and NaN where it is missing."""
    places = states.get_indexer(column.astype(object))
    return np.where(places < 0, np.nan, places)
