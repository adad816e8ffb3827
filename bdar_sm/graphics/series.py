"""Figures of the data, before any fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import intake
from bdar_sm.data.errors import ContinuousError
from bdar_sm.data.states import missing_codes
from bdar_sm.data.states.scale import Scale, states_by_series
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    States,
    TableLike,
)
from bdar_sm.diagnostics.dependence import ordinal_kappa
from bdar_sm.distributions.registry import get_margin
from bdar_sm.graphics import canvas, labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@explains_keywords
def plot_states(
    data: TableLike,
    *,
    states: PerSeries[States] | None = None,
    time: NameOrColumn | None = None,
    freq: Frequency | None = None,
    na_values: MissingValues | None = None,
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
    table = intake.keyed_table(data, time=time, freq=freq)
    options: dict[str, Any] = {"states": states, "time": time, "na_values": na_values}
    try:
        dataset = intake.read(table, nominal=True, **options)
    except ContinuousError:
        # Only counts may have more values than a scale has states.
        if not _are_counts(table.series, states, na_values):
            raise
        dataset = intake.read(table, margins=[get_margin("poisson")], **options)
    if len(dataset.rows.lengths) > 1:
        raise ValueError("The data are a panel. Plot one unit, such as data.loc[unit].")
    shown = list(map(_vertical_axis, dataset.scales, dataset.codes.T))
    heights = [labels.panel_height(index) for index, _ in shown]
    grid = canvas.panels(fig, heights, canvas.columns_for(len(shown)), sharex=True)
    label_length = 22 // grid.columns + 2
    width = grid.width - max(
        labels.space_beside(index, label_length) for index, _ in shown
    )
    edges = np.arange(len(dataset.codes) + 1) - 0.5
    # The more periods there are to an inch, the thinner the line.
    linewidth = float(np.clip(60 * width / len(edges), 0.4, 1.2))
    for ax, height, (index, places) in zip(grid.axes, grid.heights, shown, strict=True):
        ax.stairs(places, edges, baseline=None, color=canvas.BLUE, linewidth=linewidth)
        ax.grid(axis="y", alpha=0.3)
        labels.title(ax, index.name, width, loc="left")
        labels.states_on_y(ax, index, height - 0.4, label_length)
    labels.periods_on_x(grid.axes[-1], dataset.timeline.times, width)
    return grid.figure


def _are_counts(
    series: pd.DataFrame, states: PerSeries[States] | None, na_values: MissingValues
) -> bool:
    """Say whether all values are whole numbers from 0, and no states are declared."""
    names = intake.series_names(series, None)
    na_codes = missing_codes.by_series(na_values, names)
    values = [
        value
        for (_, column), codes in zip(series.items(), na_codes, strict=True)
        for value in column.dropna().unique().tolist()
        if str(value).strip()
        and not missing_codes.is_code(value, codes)
        and not missing_codes.is_stata_text(value)
    ]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    is_count = (numbers >= 0) & (numbers % 1 == 0)
    return bool(is_count.all()) and not any(states_by_series(states, names))


def _vertical_axis(scale: Scale, codes: Array) -> tuple[pd.Index, Array]:
    """Return the states to show, and the place of each row among them."""
    places = np.where(codes == MISSING, np.nan, codes)
    if scale.labels:
        return scale.index(np.arange(len(scale.labels))), places
    low, high = int(np.nanmin(places)), int(np.nanmax(places))
    padding = (high - low) // 20
    counts = pd.RangeIndex(max(low - padding, 0), high + padding + 1, name=scale.name)
    return counts, places - counts[0]


@explains_keywords
def plot_kappa(
    data: TableLike,
    nlags: int = 10,
    *,
    alpha: float = 0.05,
    states: PerSeries[States] | None = None,
    groups: NameOrColumn | None = None,
    time: NameOrColumn | None = None,
    freq: Frequency | None = None,
    na_values: MissingValues | None = None,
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
    # Up to three columns, or a square for four series and for sixteen or more.
    columns = 2 if len(names) == 4 else max(min(len(names), 3), math.isqrt(len(names)))
    heights = [2.4 if len(names) <= 2 else 1.7] * len(names)
    grid = canvas.panels(
        fig, heights, columns, width=0.6 + 3 * columns, sharex=True, sharey=True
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
        markersize = float(np.clip(20 * grid.width / len(kappas), 1, 4))
        ax.plot(
            kappas.index, kappas["kappa"], "o", color=canvas.BLUE, markersize=markersize
        )
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        is_constant = kappas["lower"].isna().all()
        title = f"{name} (constant)" if is_constant else str(name)
        labels.title(ax, title, grid.width - 0.4)
        ax.set_xlabel("Lag" if i + columns >= len(names) else "")
        ax.locator_params(axis="x", integer=True)
    grid.figure.supylabel("Ordinal kappa", fontsize="small")
    entries = {f"{100 * (1 - alpha):g}% band if independent": band}
    canvas.legend(grid.figure, entries, loc="outside lower center")
    return grid.figure
