"""Figures of the data, before any fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bdar_sm.core.arrays import MISSING
from bdar_sm.data import intake
from bdar_sm.diagnostics.dependence import ordinal_kappa
from bdar_sm.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    read = intake.read(
        data, states=states, time=time, freq=freq, na_values=na_values, nominal=True
    )
    if len(read.rows.lengths) > 1:
        raise ValueError("The data are a panel. Plot one unit, such as data.loc[unit].")
    heights = [canvas.panel_height(scale.labels) for scale in read.scales]
    fig = canvas.new_figure(fig, 8, sum(heights))
    axes = fig.subplots(
        len(heights), 1, sharex=True, squeeze=False, height_ratios=heights
    )[:, 0]
    for ax, scale, codes in zip(axes, read.scales, read.codes.T, strict=True):
        places = np.where(codes == MISSING, np.nan, codes)
        ax.stairs(
            places,
            np.arange(len(codes) + 1) - 0.5,
            baseline=None,
            color=canvas.BLUE,
            linewidth=1.5,
        )
        ax.set_title(canvas.text(scale.name, 70), loc="left")
        ax.grid(axis="y", alpha=0.3)
        canvas.state_axis(ax, scale.index(np.arange(len(scale.labels))))
    canvas.label_time(axes[-1], read.timeline.times)
    return fig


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
    fig = canvas.new_figure(fig, 4 * len(names), 3)
    axes = fig.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for i, (ax, name) in enumerate(zip(axes, names, strict=True)):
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
        ax.plot(kappas.index, kappas["kappa"], "o", color=canvas.BLUE)
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        ax.set(title=canvas.text(name), xlabel="Lag")
        ax.locator_params(axis="x", integer=True)
    axes[0].set_ylabel("Ordinal kappa")
    canvas.legend(
        fig,
        {f"{100 * (1 - alpha):g}% band if independent": band},
        loc="outside lower center",
    )
    return fig
