"""The profile likelihood of one parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha, check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.profile import Profiler
from bdar_sm.graphics import inference as figures
from bdar_sm.models import parameters
from bdar_sm.tables import Displayed, Report, Table, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bdar_sm.models.results import DiscreteResults


def profiler(results: DiscreteResults) -> Profiler:
    """Return the profiler of a fit that is a maximum on its own data."""
    results._require_maximum("A profile likelihood")
    model = results.model
    return Profiler(
        model._likelihood, model._counts, results._x, results.llf, results._fit.fixed
    )


def intervals(results: DiscreteResults, alpha: float) -> Array:
    """Return every free parameter's profile interval, and NaN for the fixed ones."""
    ends = np.full((len(results.params), 2), np.nan)
    free = np.flatnonzero(np.isnan(results._fit.fixed))
    ends[free] = profiler(results).intervals(free, alpha, results.bse)
    return ends


class Profile(Displayed):
    """The highest log-likelihood at each value of one parameter.

    Attributes
    ----------
    name : str
        The parameter.
    table : DataFrame
        By value of the parameter, ``llf`` and the likelihood ratio ``statistic``.
    interval : tuple of float
        The values at which the statistic turns significant.
    """

    def __init__(
        self, results: DiscreteResults, name: str, values: Any, alpha: float
    ) -> None:
        layout = results.model._layout
        i = layout.names.index(check_choice(name, "parameter", layout.names))
        if name in results.fixed_params:
            raise ValueError(
                f"{name} is fixed in this fit. Profile it in a fit that frees it."
            )
        tracer, which = profiler(results), np.array([i])
        self.name, self._alpha, self._estimate = (
            name,
            check_alpha(alpha),
            float(results.params[i]),
        )
        lower, upper = tracer.intervals(which, alpha, results.bse)[0]
        self.interval = float(lower), float(upper)
        if values is None:
            values = _grid(tracer, i, alpha, results.bse)
        values = np.sort(np.atleast_1d(np.asarray(values, dtype=float)))
        known = results.fixed_params
        values = np.array(
            [parameters.fixed(layout, {**known, name: value})[i] for value in values]
        )
        llf = tracer.curve(which.repeat(len(values)), values)[0]
        statistic = 2 * np.maximum(results.llf - llf, 0)
        self.table = pd.DataFrame(
            {"llf": llf, "statistic": statistic}, pd.Index(values, name=name)
        )

    def summary(self) -> Report:
        """Return the curve and its interval.

        Returns
        -------
        Summary
        """
        lower, upper = map(number, self.interval)
        note = (
            f"The {100 * (1 - self._alpha):g}% interval runs from {lower} to {upper}."
        )
        table = Table.of(self.table.rename(index=number), most=30)
        return Report(f"Profile likelihood of {self.name}", [table], [note])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the curve, with the level that bounds the interval.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in.

        Returns
        -------
        Figure
        """
        first = self.table.iloc[self.table["statistic"].argmin()]
        cutoff = (
            first["llf"] + (first["statistic"] - stats.chi2.isf(self._alpha, 1)) / 2
        )
        return figures.profile(
            self.table["llf"],
            cutoff,
            self.interval,
            self._estimate,
            1 - self._alpha,
            ax,
        )


def _grid(tracer: Profiler, i: int, alpha: float, bse: Array) -> Array:
    """Return values that reach somewhat beyond the interval."""
    which = np.array([i, i])
    ends = tracer.intervals(which[:1], alpha / 10, bse)[0]
    low, high = tracer.traced(which, ends.clip(*tracer.ranges()[i]))
    if i in tracer.copulas:  # the last stretch to a limit is as good as flat
        low, high = (
            max(low, min(-0.93, (high - 1) / 2)),
            min(high, max(0.93, (low + 1) / 2)),
        )
    low, high = np.nan_to_num(
        [low, high], posinf=tracer.params[i] + 10, neginf=tracer.params[i] - 10
    )
    return tracer.untraced(np.full(41, i), np.linspace(low, high, 41))
