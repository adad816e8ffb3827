"""The `Profile` of one parameter that users get, and profile intervals for all."""

from __future__ import annotations

from collections.abc import Sized
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from bdar_sm.core.arguments import check_alpha, check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import ColumnLike
from bdar_sm.distributions.copulas.family import with_infinity
from bdar_sm.fitting import parameters
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import (
    few_moves_notes,
    one_sided_notes,
    robustness_notes,
)
from bdar_sm.fitting.notes.descriptions import held_notes
from bdar_sm.graphics import inference as figures
from bdar_sm.inference.profiler import Profiler
from bdar_sm.tables.content import number
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def intervals(fit: Fit, alpha: float) -> Array:
    """Return every free parameter's profile interval, and NaN for the fixed ones."""
    ends = np.full((len(fit.params), 2), np.nan)
    free = np.flatnonzero(fit.free)
    ends[free] = Profiler(fit).intervals(free, alpha)
    return ends


@explains_keywords
class Profile(Displayed):
    """The highest log-likelihood at each value of one parameter.

    Attributes
    ----------
    name : str
        The parameter.
    table : DataFrame
        By value of the parameter, ``llf`` and the likelihood ratio ``statistic``;
        NaN where the search failed.
    interval : tuple of float
        The values at which the statistic turns significant.
    """

    def __init__(
        self, fit: Fit, name: str, values: float | ColumnLike | None, alpha: float
    ) -> None:
        layout = fit.spec.layout
        i = layout.names.index(check_choice(name, "parameter", layout.names))
        if name in fit.fixed_params:
            raise ValueError(
                f"{name} is fixed in this fit. Profile it in a fit that frees it."
                if name in fit.constraints
                else f"{name} has no profile. {held_notes(fit)[0]}"
            )
        profiler, which = Profiler(fit), np.array([i])
        self.name, self._alpha = name, check_alpha(alpha)
        self._estimate = float(fit.params[i])
        lower, upper = profiler.intervals(which, alpha)[0]
        self.interval = float(lower), float(upper)
        if values is None:
            values = _grid(profiler, i, alpha)
        elif isinstance(values, Sized) and pd.api.types.is_list_like(values):
            check_int(len(values), "The number of values", limit="profile values")
        # Check each value as a constraint, which also turns infinity into its stand-in.
        values = np.sort(np.atleast_1d(np.asarray(values, dtype=float)))
        known = fit.fixed_params
        values = np.array(
            [parameters.fixed(layout, {**known, name: value})[i] for value in values]
        )
        llf, _, failed = profiler.curve(which.repeat(len(values)), values)
        llf[failed & (llf < profiler.llf - 1e-4)] = np.nan
        statistic = 2 * np.maximum(profiler.llf - llf, 0)
        self._notes = [*robustness_notes([fit], "A profile"), *few_moves_notes(fit)]
        if i in layout.deltas:
            self._notes += one_sided_notes(fit)
        if fit.shrinkage:
            self._notes.append(
                "The log-likelihood here includes the penalty of shrinkage."
            )
        if np.isnan(llf).any():
            self._notes.append("The search failed at the values whose row is blank.")
        self.table = pd.DataFrame(
            {"llf": llf, "statistic": statistic}, pd.Index(values, name=name)
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of `table`, in which an infinite delta is ``inf``."""
        values = with_infinity(self.table.index.to_numpy())
        return self.table.set_axis(pd.Index(values, name=self.name))

    def summary(self) -> Report:
        """Return the curve and its interval.

        Returns
        -------
        Summary
        """
        lower, upper = (number(end).replace("inf", "infinity") for end in self.interval)
        note = (
            f"The {100 * (1 - self._alpha):g}% interval runs from {lower} to {upper}."
        )
        values = list(map(number, self.summary_frame().index))
        index = pd.Index(values, object, name=self.name)
        table = Table.of(self.table.set_axis(index), most=30)
        return Report(
            f"Profile likelihood of {self.name}", [table], [note, *self._notes]
        )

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
        best = self.table.iloc[self.table["statistic"].argmin()]
        critical_value = stats.chi2.isf(self._alpha, 1)
        cutoff = best["llf"] + (best["statistic"] - critical_value) / 2
        return figures.profile(
            self.table["llf"],
            cutoff,
            self.interval,
            self._estimate,
            1 - self._alpha,
            ax,
        )


def _grid(profiler: Profiler, i: int, alpha: float) -> Array:
    """Return 41 values of parameter i that span its interval at a tenth of alpha."""
    which = np.array([i, i])
    ends = profiler.intervals(which[:1], alpha / 10)[0]
    low, high = profiler.to_search_scale(which, ends.clip(*profiler.ranges()[i]))
    # Beyond 0.93 on its search scale a delta is huge, and its profile as good as flat.
    if i in profiler.copulas:
        low, high = (
            max(low, min(-0.93, (high - 1) / 2)),
            min(high, max(0.93, (low + 1) / 2)),
        )
    # An open end is cut off ten units beyond the estimate, or beyond the other end.
    finite = [end for end in (low, high) if np.isfinite(end)]
    anchor = finite[0] if finite and profiler.fit.infinite[i] else profiler.params[i]
    span = 10 * profiler.layout.units[i]
    low, high = np.nan_to_num([low, high], posinf=anchor + span, neginf=anchor - span)
    return profiler.from_search_scale(np.full(41, i), np.linspace(low, high, 41))
