"""Tables of probabilities as shades, on short scales and on long ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.data.states.scale import MAX_STATES
from bdar_sm.graphics import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A scale with more states is cut down to those that have any chance worth showing.
SHORT = 10
_TAIL = 0.002


def likely(pmfs: Array, seen: Sequence[int] | Array = ()) -> slice:
    """Return the states to show for (n, states) probabilities, with those `seen`."""
    count = pmfs.shape[1]
    if count <= SHORT:
        return slice(0, count)
    below = pmfs.cumsum(axis=1)
    inside = (below > _TAIL) & (below[:, -1:] - below + pmfs > _TAIL)
    places = np.append(np.flatnonzero(inside.any(axis=0)), seen).astype(int)
    spare = max(np.ptp(places) // 20, 1)
    return slice(max(places.min() - spare, 0), min(places.max() + spare + 1, count))


def block_size(count: int) -> int:
    """Return how many neighbouring states must share a shade for it to be seen."""
    # Only counts have more states than a declared scale may.
    return 1 if count <= MAX_STATES else -(-count // labels.LONG)


def in_blocks(values: Array) -> Array:
    """Sum the states of each long axis in blocks."""
    for axis, count in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, count, block_size(count)), axis)
    return values


def scale(darkest: float, states: int) -> Any:
    """Map probabilities to shades; on a long scale by roots, since most are small."""
    from matplotlib.colors import PowerNorm

    return PowerNorm(1 if states <= SHORT else 0.5, 0, darkest)


def image(ax: Axes, values: Array, norm: Any, box: Sequence[float]) -> Any:
    """Draw values with their first axis upwards, in the given extent."""
    left, right, bottom, top = box
    return ax.imshow(
        values,
        "Blues",
        norm,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="nearest",
    )


def write_values(ax: Axes, values: Array, dark: Array, inches: float) -> None:
    """Write each value in its cell, if cells of that width have room."""
    font = "small" if inches > 0.4 else "x-small"
    for i, j in np.argwhere(np.isfinite(values) & (inches > 0.27)):
        words = f"{values[i, j]:.2f}".replace("-0.", "\N{MINUS SIGN}.")
        colour = "white" if dark[i, j] else "black"
        ax.text(j, i, words, color=colour, ha="center", va="center", fontsize=font)


def heat_map(
    ax: Axes, pmf: pd.DataFrame, norm: Any, width: float, height: float
) -> Any:
    """Draw a joint pmf in axes of that size, with the first series upwards."""
    values = in_blocks(pmf.to_numpy())
    top, right = np.multiply(values.shape, list(map(block_size, pmf.shape))) - 0.5
    drawn = image(ax, values, norm, (-0.5, right, -0.5, top))
    labels.upwards(ax, pmf.index, height, 18)
    labels.across(ax, pmf.columns, width)
    if max(pmf.shape) <= SHORT and height / len(pmf) > labels.LINE:
        write_values(ax, values, norm(values) > 0.6, width / pmf.shape[1])
    return drawn
