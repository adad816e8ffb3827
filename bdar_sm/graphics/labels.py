"""Titles and tick labels from the user's names, states and times.

States and periods are drawn at the positions 0, 1, ... of an axis. Their labels are
wrapped, shortened, turned or thinned out to fit. The room is estimated from the number
of characters, so that the figure need not be rendered first.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.time.periods import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# The width of a character and the height of a line of small type, in inches.
CHARACTER, LINE = 0.075, 0.128
# With more states than this, a panel is not made tall enough to name each of them.
LONG = 25
# The round numbers of months between the labels of a time axis.
_MONTHS = (1, 3, 6, *(12 * years for years in (1, 2, 5, 10, 20, 50, 100)))


def text(value: Hashable, width: int = 30, lines: int = 2) -> str:
    """Wrap a label to `width` characters and `lines` lines, and escape its dollars.

    Matplotlib would read text between two dollar signs as mathematics.
    """
    wrapped = textwrap.wrap(label(value), width)
    if len(wrapped) > lines:
        # Keep the end, which often is what tells long labels apart.
        rest = " ".join(wrapped[lines - 1 :])
        wrapped[lines - 1 :] = [f"{rest[: width // 2]}…{rest[1 - width // 2 :]}"]
    return "\n".join(wrapped).replace("$", r"\$")


def title(ax: Axes, value: Hashable, inches: float, **options: Any) -> None:
    """Set the title of a panel that is `inches` wide."""
    font, width = ("medium", 0.085) if inches > 3.5 else ("small", CHARACTER)
    ax.set_title(text(value, max(int(inches / width), 8), 3), fontsize=font, **options)


def longest_label(states: pd.Index) -> int:
    """Return the length of the longest label; of a long range, check only the ends."""
    checked = states if len(states) <= 100 else [states[0], states[-1]]
    return max(len(label(state)) for state in checked)


def _ticks(axis: Axis, states: pd.Index, most: int, width: int, lines: int) -> None:
    """Label up to `most` states, each wrapped to `width` characters and `lines`.

    If there are more, label round numbers, or else evenly spaced states up to the last.
    """
    most, count = max(most, 2), len(states)
    places = range(count - 1, -1, -math.ceil(count / most))[::-1]
    if count > most and is_range(states):
        from matplotlib.ticker import MaxNLocator

        locator = MaxNLocator(min(most - 1, 7), steps=[1, 2, 5, 10], integer=True)
        rounded = locator.tick_values(states[0], states[-1]) - states[0]
        if len(inside := [int(tick) for tick in rounded if 0 <= tick < count]) > 1:
            places = range(inside[0], inside[-1] + 1, inside[1] - inside[0])
    axis.set_ticks(places, [text(states[i], width, lines) for i in places])


def is_range(states: pd.Index) -> bool:
    """Say whether the labels are consecutive whole numbers."""
    if isinstance(states, pd.RangeIndex):
        return bool(states.step == 1)
    return states.dtype.kind in "iu" and bool((np.diff(states) == 1).all())


def states_on_y(ax: Axes, states: pd.Index, inches: float, width: int = 22) -> None:
    """Name states on a vertical axis of that length, lowest at the bottom."""
    room = int(inches / LINE)
    lines = min(max(room // len(states), 1), 3)
    most = room // 2 if len(states) > LONG and is_range(states) else room
    _ticks(ax.yaxis, states, most, width, lines)
    ax.set_ylim(-0.5, len(states) - 0.5)


def states_on_x(ax: Axes, states: pd.Index, inches: float) -> None:
    """Name states on a horizontal axis, turned upright if they would not fit."""
    length, room = longest_label(states), int(inches / CHARACTER)
    if is_range(states):
        _ticks(ax.xaxis, states, room // (length + 1), length, 1)
    elif _fit_unturned(states, width := room // len(states) - 1):
        _ticks(ax.xaxis, states, len(states), width, 4)
    else:
        most = int(inches / LINE)
        _ticks(ax.xaxis, states, most, 18, min(max(most // len(states), 1), 3))
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_xlim(-0.5, len(states) - 0.5)


def _fit_unturned(states: pd.Index, width: int) -> bool:
    """Say whether each label wraps to four lines of `width`, with no broken word."""
    wrapped = (
        textwrap.wrap(label(state), max(width, 1), break_long_words=False)
        for state in states
    )
    return all(
        len(lines) <= 4 and max(map(len, lines), default=0) <= width
        for lines in wrapped
    )


def periods_on_x(ax: Axes, periods: list[Hashable] | pd.Index, inches: float) -> None:
    """Name the positions 0, 1, ... on a horizontal axis by their periods.

    A long run of dates is named where its years or its months begin.
    """
    index, room = pd.Index(periods, tupleize_cols=False), inches / CHARACTER
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        months = np.asarray(12 * index.year + index.month - 1)
        for step in _MONTHS:
            length = len("2000-01") if step < 12 else len("2000")
            places = np.flatnonzero(np.diff(months // step)) + 1
            fits = len(places) <= min(room / (length + 3), 8)
            if fits and 1 < len(places) < len(index) / 2:
                names = [
                    f"{month // 12}-{month % 12 + 1:02}" for month in months[places]
                ]
                ax.set_xticks(places, [name[:length] for name in names])
                return
    length = min(max(len(label(index[i])) for i in (0, -1)), 26)
    _ticks(ax.xaxis, index, min(int(room / (length + 3)), 10), length, 1)


def space_beside(states: pd.Index, width: int = 22) -> float:
    """Return the inches that the states' names take beside a vertical axis."""
    return 0.2 + CHARACTER * min(longest_label(states), width)


def panel_height(states: pd.Index) -> float:
    """Return the inches that a titled panel needs, to name its states."""
    lines = min(math.ceil(longest_label(states) / 20), 3) if len(states) <= 10 else 1
    n_labels = len(states) if len(states) <= LONG else 10
    return max(1.6, 0.6 + LINE * 1.1 * lines * n_labels)


def positions(column: pd.Series, states: pd.Index) -> Array:
    """Return the place of each label among the states, and NaN where it is missing."""
    places = states.get_indexer(column.astype(object))
    return np.where(places < 0, np.nan, places)
