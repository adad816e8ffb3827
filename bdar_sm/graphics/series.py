"""Figures of the data, before any fit."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.errors import ContinuousError
from bdar_sm.data.states.scale import Scale
from bdar_sm.diagnostics.dependence import ordinal_kappa
from bdar_sm.distributions.registry import get_margin
from bdar_sm.graphics import canvas, labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@explains_keywords
def plot_states(
    data: Any,
    *,
    states: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
    fig: Figure | None = None,
) -> Figure:
    """Plot each series' states over time.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        One or more series of one unit.
    states, time, freq, na_values
        As for `BDAR1Model`.
    fig : Figure, optional
        The figure to draw in.

    Returns
    -------
    Figure
    """
    read = _read(data, states=states, time=time, freq=freq, na_values=na_values)
    if len(read.rows.lengths) > 1:
        raise ValueError("The data are a panel. Plot one unit, such as data.loc[unit].")
    shown = [_axis(*pair) for pair in zip(read.scales, read.codes.T, strict=True)]
    heights = [labels.panel_height(states) for states, _ in shown]
    grid = canvas.panels(fig, heights, canvas.columns_for(len(shown)), sharex=True)
    letters = 22 // grid.columns + 2
    inches = grid.width - max(labels.margin(states, letters) for states, _ in shown)
    edges = np.arange(len(read.codes) + 1) - 0.5
    stroke = float(np.clip(60 * inches / len(edges), 0.4, 1.2))
    for ax, height, (states, places) in zip(
        grid.axes, grid.heights, shown, strict=True
    ):
        ax.stairs(places, edges, baseline=None, color=canvas.BLUE, linewidth=stroke)
        ax.grid(axis="y", alpha=0.3)
        labels.title(ax, states.name, inches, loc="left")
        labels.upwards(ax, states, height - 0.4, letters)
    labels.times(grid.axes[-1], read.timeline.times, inches)
    return grid.figure


def _read(data: Any, **options: Any) -> Dataset:
    """Read the data as states, or as counts if they have too many values for that."""
    try:
        return intake.read(data, nominal=True, **options)
    except ContinuousError:
        with contextlib.suppress(ValueError):
            return intake.read(data, margins=[get_margin("poisson")], **options)
        raise


def _axis(scale: Scale, codes: Array) -> tuple[pd.Index, Array]:
    """Return the states to show, and the place of each row among them."""
    places = np.where(codes == MISSING, np.nan, codes)
    if scale.labels:
        return scale.index(np.arange(len(scale.labels))), places
    low, high = int(np.nanmin(places)), int(np.nanmax(places))
    spare = (high - low) // 20
    counts = pd.RangeIndex(max(low - spare, 0), high + spare + 1, name=scale.name)
    return counts, places - counts[0]


@explains_keywords
def plot_kappa(
    data: Any,
    nlags: int = 10,
    *,
    alpha: float = 0.05,
    states: Any = None,
    groups: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
    fig: Figure | None = None,
) -> Figure:
    """Plot ordinal Cohen's kappa by lag, with the band of an i.i.d. series.

    Parameters
    ----------
    data, nlags, alpha, states, groups, time, freq, na_values
        As for `ordinal_kappa`.
    fig : Figure, optional
        The figure to draw in.

    Returns
    -------
    Figure
    """
    table = ordinal_kappa(
        data,
        nlags,
        alpha=alpha,
        states=states,
        groups=groups,
        time=time,
        freq=freq,
        na_values=na_values,
    )
    names = table.columns.unique(0)
    columns = max(min(len(names), 3 - (len(names) == 4)), math.isqrt(len(names)))
    tall = [2.4 if len(names) <= 2 else 1.7] * len(names)
    grid = canvas.panels(
        fig, tall, columns, width=0.6 + 3 * columns, sharex=True, sharey=True
    )
    for i, (ax, name) in enumerate(zip(grid.axes, names, strict=True)):
        kappas = table.iloc[:, 3 * i : 3 * i + 3].droplevel(0, axis=1)
        band = ax.fill_between(
            kappas.index,
            kappas["lower"],
            kappas["upper"],
            color=canvas.GREY,
            alpha=0.2,
            linewidth=0,
        )
        ax.vlines(kappas.index, 0, kappas["kappa"], color=canvas.BLUE)
        size = float(np.clip(20 * grid.width / len(kappas), 1, 4))
        ax.plot(kappas.index, kappas["kappa"], "o", color=canvas.BLUE, markersize=size)
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        still = " (constant)" * bool(kappas["lower"].isna().all())
        labels.title(ax, f"{name}{still}", grid.width - 0.4)
        ax.set_xlabel("Lag" * (i + columns >= len(names)))
        ax.locator_params(axis="x", integer=True)
    grid.figure.supylabel("Ordinal kappa", fontsize="small")
    entries = {f"{100 * (1 - alpha):g}% band if independent": band}
    canvas.legend(grid.figure, entries, loc="outside lower center")
    return grid.figure
