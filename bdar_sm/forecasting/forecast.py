"""The `Forecast` that users get: its tables, point forecasts and figures."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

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
from bdar_sm.data.time.periods import label
from bdar_sm.data.types import EventLike, SeriesKey
from bdar_sm.forecasting.events import Chance, batch_sizes, needs_paths
from bdar_sm.forecasting.predictive import PredictiveDistributions
from bdar_sm.graphics import forecasts as figures
from bdar_sm.graphics import heatmaps
from bdar_sm.tables.report import Displayed, Report
from bdar_sm.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These limits keep a summary and a figure readable, and were not tuned.
# A summary has a table for each series if there are at most this many.
_MOST_TABLES = 4
# Such a table lists the probability of each state if there are at most this many.
_MOST_LISTED_STATES = 10
# A figure has a panel for each of at most this many series.
_MOST_PANELS = 30
# A cumulative probability that misses a quantile's level by rounding still reaches it.
_ROUNDING = 1e-12


@explains_keywords
class Forecast(Displayed):
    """The distribution of the periods ahead.

    The ``forecast`` methods of results and of processes return one.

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
        history: Dataset | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._distributions, self._history, self._notes = distributions, history, notes
        self._scales, self._codes = distributions.scales, distributions.paths
        self.index, self.method = distributions.index, method
        self.marginals = distributions.tables()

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
        values = self._distributions.joint([0, 1])
        columns = pd.MultiIndex.from_product([table.columns for table in tables])
        return pd.DataFrame(values, self.index, columns, copy=False)

    def select(self, series: SeriesKey | Sequence[SeriesKey]) -> Forecast:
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
        distributions = self._distributions.of_series(chosen)
        return Forecast(distributions, self.method, self._history, self._notes)

    def probability(self, event: EventLike, *, how: str = "any") -> pd.DataFrame:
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
        coded = events.read_event(event, how, self._scales)
        if self._codes is not None:
            sizes = batch_sizes(len(self._codes))
            batches = np.split(coded.holds(self._codes), sizes.cumsum()[:-1])
            hits = np.array([batch.sum(axis=0) for batch in batches])
            # After a missing last value, the paths may start from shared particles.
            last = self._history.latest(1).codes if self._history else np.zeros(1)
            return Chance.of_batches(hits, sizes, MISSING in last).frame(self.index)
        if needs_paths(coded):
            raise ValueError(
                "An event on more than two series has no exact forecast. Use "
                "forecast(method='simulation')."
            )
        series = list(coded.codes)
        table = self.select([self._scales[i].name for i in series]).joint
        flags = coded.of(series).table([self._distributions.grids[i] for i in series])
        return (table @ flags.ravel()).clip(0, 1).to_frame("probability")

    @property
    def mode(self) -> pd.DataFrame:
        """The most probable state of each series; the lowest, if several tie."""
        tables = self._distributions.probabilities
        return self._distributions.labels([table.argmax(axis=1) for table in tables])

    @property
    def joint_mode(self) -> pd.DataFrame:
        """The most probable pair of states, which need not be the pair of modes."""
        cell = self.joint.to_numpy().argmax(axis=1)
        shape = [len(grid) for grid in self._distributions.grids]
        return self._distributions.labels(np.unravel_index(cell, shape))

    @property
    def median(self) -> pd.DataFrame:
        """The lowest state of each series whose cumulative probability reaches 1/2."""
        places = self._quantile_places(0.5 - _ROUNDING, "A median")
        return self._distributions.labels(places)

    @property
    def omitted(self) -> pd.DataFrame:
        """The probability that each table leaves out; 0 except for exact counts."""
        omitted = {
            scale.name: 0.0 if scale.labels else (1 - table.sum(axis=1)).clip(lower=0)
            for scale, table in zip(self._scales, self.marginals.values(), strict=True)
        }
        return pd.DataFrame(omitted, self.index)

    @cached_property
    def paths(self) -> Array | None:
        """The simulated labels, shape (repetitions, periods, series); None if exact."""
        if self._codes is None:
            return None
        labels = [
            self._scales[i].index(grid).to_numpy()[self._codes[:, :, i] - grid[0]]
            for i, grid in enumerate(self._distributions.grids)
        ]
        same_type = len({series.dtype for series in labels}) == 1
        return np.stack(labels, axis=-1, dtype=None if same_type else object)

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
        lower, upper = map(self._distributions.labels, self._interval_places(alpha))
        ends = {
            (name, end): table[name]
            for name in lower
            for end, table in [("lower", lower), ("upper", upper)]
        }
        return pd.DataFrame(ends)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `interval`, under the name that statsmodels' forecasts have for it.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
        """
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
        tables = list(self.marginals.values())
        labels = [state for table in tables for state in table.columns.tolist()]
        dtype = None if len(set(map(type, labels))) == 1 else object
        states = pd.Index(labels, dtype, tupleize_cols=False)
        names = pd.Index(list(self.marginals), tupleize_cols=False)
        series = names.repeat([table.shape[1] for table in tables])
        # Read the series' tables, set side by side, row by row.
        row, column = np.divmod(np.arange(len(self.index) * len(states)), len(states))
        keys = ["unit", "date"][-self.index.nlevels :]
        tidy = {key: self.index.get_level_values(i)[row] for i, key in enumerate(keys)}
        tidy |= {"series": series[column], "state": states[column]}
        tidy["probability"] = np.hstack(tables).ravel()
        if alpha is not None:
            inside = []
            for table, lower, upper in zip(
                tables, *self._interval_places(alpha), strict=True
            ):
                places = np.arange(table.shape[1])
                inside.append((lower[:, None] <= places) & (places <= upper[:, None]))
            tidy["in_interval"] = np.hstack(inside).ravel()
        return pd.DataFrame(tidy)

    def _quantile_places(self, level: float, what: str) -> list[Array]:
        """Return each series' quantile in each period, as a position in its grid."""
        for scale in self._scales:
            scale.require_order(what)
        return [
            (table.cumsum(axis=1)[:, :-1] < level).sum(axis=1)
            for table in self._distributions.probabilities
        ]

    def _interval_places(self, alpha: float) -> list[list[Array]]:
        """Return the `_quantile_places` of the lower and upper ends of `interval`."""
        tail = check_alpha(alpha) / 2
        levels = tail + _ROUNDING, 1 - tail - _ROUNDING
        return [self._quantile_places(level, "An interval") for level in levels]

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
        if len(self._scales) <= _MOST_TABLES:
            tables = self._tables_by_series(points)
        else:
            tables = self._tables_by_period(points)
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

    def _tables_by_series(self, points: Mapping[str, pd.DataFrame]) -> list[Table]:
        """Return a table for each series, of its probabilities and point forecasts."""
        tables = []
        for scale, table in zip(self._scales, self.marginals.values(), strict=True):
            too_wide = table.shape[1] > _MOST_LISTED_STATES
            possible = table.loc[:, table.any()] if too_wide else table
            if not scale.labels:
                shown = (table @ table.columns.to_numpy()).to_frame("mean")
            elif possible.shape[1] > _MOST_LISTED_STATES:
                shown = table.max(axis=1).to_frame("P(mode)")
            else:
                shown = possible.rename(columns=lambda state: f"P({state})")
            states = {
                key: point[scale.name].astype(str) for key, point in points.items()
            }
            tables.append(Table.of(shown.assign(**states), str(scale.name)))
        return tables

    def _tables_by_period(self, points: Mapping[str, pd.DataFrame]) -> list[Table]:
        """Return a table of all series for the first period, and one for the last."""
        tables, names = [], pd.Index(list(self.marginals), tupleize_cols=False)
        for row in sorted({0, len(self.index) - 1}):
            highest = [table.iloc[row].max() for table in self.marginals.values()]
            states = {
                key: [str(series.iloc[row]) for _, series in point.items()]
                for key, point in points.items()
            }
            shown = pd.DataFrame({"P(mode)": highest, **states}, names)
            tables.append(Table.of(shown, label(self.index[row]), most=len(names)))
        return tables

    def plot(
        self, *, history: int = 40, unit: Hashable = None, fig: Figure | None = None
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
        if len(self._scales) > _MOST_PANELS:
            raise ValueError(
                f"A figure holds {_MOST_PANELS} series. Choose some with select()."
            )
        tables = {name: _of_unit(table, unit) for name, table in self.marginals.items()}
        past = None
        if self._history is not None and history > 0:
            past = _of_unit(self._history.latest(history).frame(), unit)
        return self._titled(figures.forecast(tables, past, fig), unit)

    def plot_joint(self, *, unit: Hashable = None, fig: Figure | None = None) -> Figure:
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
        drawn = heatmaps.joint_forecast(_of_unit(self.joint, unit), rows, columns, fig)
        return self._titled(drawn, unit)

    def _titled(self, fig: Figure, unit: Hashable) -> Figure:
        """Name the unit that a figure shows."""
        if self.index.nlevels > 1:
            figures.name_unit(fig, self.index.names[0] or "Unit", unit)
        elif unit is not None:
            warn("unit has no effect, since this is no panel.", SpecificationWarning)
        return fig


def _of_unit(table: pd.DataFrame, unit: Hashable) -> pd.DataFrame:
    """Return one unit's rows of a panel's table, and any other table as it is."""
    if table.index.nlevels == 1:
        return table
    units = table.index.get_level_values(0)
    if unit not in units:
        raise ValueError(
            "The forecast is of a panel. Choose a unit, such as "
            f"unit={units.tolist()[0]!r}."
        )
    return table.xs(unit)
