"""The `Forecast` that users get: its tables, point forecasts and figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_alpha
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import warn
from bdar_sm.core.notes import Note
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.states import events
from bdar_sm.data.states.scale import decode
from bdar_sm.forecasting import forecast_tables
from bdar_sm.forecasting.events import Chance, batches, needs_paths
from bdar_sm.forecasting.predictive import PredictiveDistributions
from bdar_sm.graphics import forecasts as figures
from bdar_sm.graphics import joint as joint_figures
from bdar_sm.tables.report import Displayed, Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Returns the joint table of two series, given their numbers in the model.
Joint = Callable[[Sequence[int]], Array]
# A summary has a table for each of this many series, and a figure a panel for each.
_TABLES, _PANELS = 4, 30


@explains_keywords
class Forecast(Displayed):
    """The distribution of the periods ahead.

    Attributes
    ----------
    index : Index
        The periods, which continue the data's. In a panel, (unit, time).
    marginals : dict of DataFrame
        For each series, the probability of each state in each period.
    method : str
        "exact", "simulation" or "bootstrap".
    """

    def __init__(
        self,
        distributions: PredictiveDistributions,
        method: str,
        joint: Joint,
        codes: Array | None = None,
        history: Dataset | None = None,
        notes: Sequence[str] = (),
        numbers: Sequence[int] | None = None,
    ) -> None:
        self._numbers = numbers or range(len(distributions.scales))
        self._distributions, self._joint, self._codes = distributions, joint, codes
        self._scales, self._history, self._notes = distributions.scales, history, notes
        self.index, self.marginals, self.method = (
            distributions.index,
            distributions.tables(),
            method,
        )

    @cached_property
    def joint(self) -> pd.DataFrame:
        """The probability of each pair of states; the first series is outermost."""
        tables = list(self.marginals.values())
        if len(tables) > 2:
            raise ValueError(
                f"The joint table of {len(tables)} series is never built. For two, use "
                "select([a, b]).joint, and for an event on many, probability()."
            )
        if len(tables) == 1:
            return tables[0].copy()
        values = self._joint(self._numbers).reshape(len(self.index), -1)
        columns = pd.MultiIndex.from_product([table.columns for table in tables])
        return pd.DataFrame(values, self.index, columns, copy=False)

    def select(self, series: Any) -> Forecast:
        """Return the forecast of some of the series.

        Parameters
        ----------
        series : label or list
            With two, the result has their `joint` table.

        Returns
        -------
        Forecast
        """
        chosen = events.read_series_names(series, self._scales)
        return Forecast(
            self._distributions.of(chosen),
            self.method,
            self._joint,
            None if self._codes is None else self._codes[:, :, chosen],
            self._history,
            self._notes,
            [self._numbers[i] for i in chosen],
        )

    def probability(self, event: Any, *, how: str = "any") -> pd.DataFrame:
        """Return the chance that an event holds in each period.

        For the chance that it has held by then, see the results' ``first_passage``.

        Parameters
        ----------
        event : dict
            Lists of states by series. More than two series need a simulated forecast.
        how : {"any", "all"}
            Whether any of those series must be in its states, or all.

        Returns
        -------
        DataFrame
            The column "probability", and for simulated paths its standard error,
            "mc_error".
        """
        read = events.read_event(event, how, self._scales)
        if self._codes is not None:
            sizes = batches(len(self._codes))
            parts = np.split(read.holds(self._codes), sizes.cumsum()[:-1])
            last = self._history.latest(1).codes if self._history else np.zeros(1)
            hits = np.array([z.sum(axis=0) for z in parts])
            return Chance.of_batches(hits, sizes, MISSING in last).frame(self.index)
        if needs_paths(read):
            raise ValueError(
                "An event on more than two series has no exact forecast. Use "
                "forecast(method='simulation')."
            )
        series = list(read.codes)
        table = self.select([self._scales[i].name for i in series]).joint
        flags = read.of(series).table([self._distributions.grids[i] for i in series])
        return (table @ flags.ravel()).clip(0, 1).to_frame("probability")

    @property
    def mode(self) -> pd.DataFrame:
        """The most probable state of each series; the lowest, if several tie."""
        return self._distributions.pick(lambda p: p.argmax(axis=1))

    @property
    def joint_mode(self) -> pd.DataFrame:
        """The most probable pair of states, which need not be the pair of modes."""
        grids = self._distributions.grids
        places = np.unravel_index(
            self.joint.to_numpy().argmax(axis=1), [len(g) for g in grids]
        )
        codes = [grid[place] for grid, place in zip(grids, places, strict=True)]
        return decode(self._scales, np.column_stack(codes), self.index)

    @property
    def median(self) -> pd.DataFrame:
        """The lowest state of each series whose cumulative probability reaches 1/2."""
        return self._quantile(0.5 - 1e-12, "A median")

    @property
    def omitted(self) -> pd.DataFrame:
        """The probability that each table leaves out; 0 except for exact counts."""
        left = {
            scale.name: (1 - table.sum(axis=1)).clip(lower=0) * (not scale.labels)
            for scale, table in zip(self._scales, self.marginals.values(), strict=True)
        }
        return pd.DataFrame(left)

    @cached_property
    def paths(self) -> Array | None:
        """The simulated labels, shape (repetitions, periods, series); None if exact."""
        if self._codes is None:
            return None
        sides = [
            scale.index(grid).to_numpy()[self._codes[:, :, i] - grid[0]]
            for i, (scale, grid) in enumerate(
                zip(self._scales, self._distributions.grids, strict=True)
            )
        ]
        alike = len({side.dtype for side in sides}) == 1
        return np.stack(sides, axis=-1, dtype=None if alike else object)

    def interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a range of states with a probability of at least ``1 - alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            Each tail outside the range holds at most half of this.

        Returns
        -------
        DataFrame
            The columns are (series, "lower") and (series, "upper").
        """
        tail = check_alpha(alpha) / 2
        lower, upper = (
            self._quantile(q, "An interval") for q in (tail + 1e-12, 1 - tail - 1e-12)
        )
        ends = {
            (name, end): table[name]
            for name in lower
            for end, table in [("lower", lower), ("upper", upper)]
        }
        return pd.DataFrame(ends)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `interval`, under the name that statsmodels' forecasts have for it."""
        return self.interval(alpha)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The mean of each series, if its states are numbers or counts."""
        means = {}
        for name, table in self.marginals.items():
            if pd.Index(table.columns.tolist()).dtype.kind not in "biuf":
                raise ValueError(
                    f"The states of {name!r} are not numbers, so they have no mean. "
                    "Use median, mode or summary_frame()."
                )
            means[name] = table.to_numpy() @ np.array(table.columns.tolist(), float)
        return pd.DataFrame(means, self.index)

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Return all probabilities as one tidy table.

        Parameters
        ----------
        alpha : float, optional
            Add the column "in_interval", which flags the states within `interval`.

        Returns
        -------
        DataFrame
            The columns "date", "series", "state" and "probability"; in a panel, "unit"
            comes first. "date" holds the labels in `index`.
        """
        return forecast_tables.tidy(
            self.marginals, None if alpha is None else self.interval(alpha)
        )

    def _quantile(self, share: float, what: str) -> pd.DataFrame:
        for scale in self._scales:
            scale.require_order(what)
        return self._distributions.pick(
            lambda p: (p.cumsum(axis=1)[:, :-1] < share).sum(axis=1)
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """Return each series' probabilities and point forecasts as tables.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the intervals.

        Returns
        -------
        Summary
        """
        ordered = all(scale.ordered for scale in self._scales)
        points = {"mode": self.mode}
        if ordered:
            ends = self.interval(alpha)
            points["median"] = self.median
            points |= {end: ends.xs(end, axis=1, level=1) for end in ("lower", "upper")}
        finite = all(scale.labels for scale in self._scales)
        if len(self._scales) == 2 and finite:
            points["joint mode"] = self.joint_mode
        notes = list(self._notes)
        if len(self._scales) <= _TABLES:
            tables = list(
                forecast_tables.by_series(self._scales, self.marginals, points)
            )
        else:
            tables = list(forecast_tables.by_period(self.marginals, points))
            notes.append(Note("For all periods of some series, use select()."))
        if ordered:
            notes.append(
                f"The states from lower to upper hold at least {100 * (1 - alpha):g}% "
                "of the probability."
            )
        if not finite and self._codes is not None:
            notes.append(
                "The tables of counts leave out the values that no path reached."
            )
        elif not finite:
            notes.append(
                "The tables of counts leave out a probability of at most "
                f"{self.omitted.max(axis=None):.1e}."
            )
        how = (
            "exact" if self._codes is None else f"{len(self._codes):,} simulated paths"
        )
        return Report(f"Forecast ({how})", tables, notes)

    def plot(
        self, *, history: int = 40, unit: Any = None, fig: Figure | None = None
    ) -> Figure:
        """Plot each series' recent states, followed by its forecast probabilities.

        Parameters
        ----------
        history : int, default 40
            The number of past periods to show.
        unit : label, optional
            The unit to show, in a panel.
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        if len(self._scales) > _PANELS:
            raise ValueError(
                f"A figure holds {_PANELS} series. Choose some with select()."
            )
        tables = {name: _of_unit(table, unit) for name, table in self.marginals.items()}
        past = None
        if self._history is not None and history > 0:
            past = _of_unit(self._history.latest(history).frame(), unit)
        return self._titled(figures.forecast(tables, past, fig), unit)

    def plot_joint(self, *, unit: Any = None, fig: Figure | None = None) -> Figure:
        """Plot the joint probabilities, with one panel for each of up to 12 steps.

        Parameters
        ----------
        unit : label, optional
            The unit to show, in a panel.
        fig : Figure, optional
            The figure to draw in.

        Returns
        -------
        Figure
        """
        if len(self._scales) != 2:
            raise ValueError(
                "A joint plot needs two series. Use plot(), or select() two."
            )
        rows, columns = (table.columns for table in self.marginals.values())
        drawn = joint_figures.forecast(_of_unit(self.joint, unit), rows, columns, fig)
        return self._titled(drawn, unit)

    def _titled(self, fig: Figure, unit: Any) -> Figure:
        """Name the unit that a figure shows."""
        if self.index.nlevels > 1:
            figures.name_unit(fig, self.index.names[0] or "Unit", unit)
        elif unit is not None:
            warn("unit has no effect, since this is no panel.", SpecificationWarning)
        return fig


def _of_unit(table: pd.DataFrame, unit: Any) -> pd.DataFrame:
    if table.index.nlevels == 1:
        return table
    units = table.index.get_level_values(0)
    if unit not in units:
        raise ValueError(
            "The forecast is of a panel. Choose a unit, such as "
            f"unit={units.tolist()[0]!r}."
        )
    return table.xs(unit)
