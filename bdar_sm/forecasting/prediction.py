"""The results' ``predict``: probabilities for a range of periods, as in statsmodels.

Inside the sample, a prediction is for one step, given the rows before. Beyond the
sample, and from the period that ``dynamic`` names, it is an exact forecast of several
steps. A range may have both kinds, whose tables are then joined.
"""

from __future__ import annotations

import numbers
from dataclasses import replace

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time import named_times
from bdar_sm.data.time.periods import label
from bdar_sm.data.types import TableLike, TimeLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting import predictive
from bdar_sm.forecasting.from_fit import Horizon, one_step, predicted_rows
from bdar_sm.kernels.rows import Covariates


def in_sample(spec: Specification, x: Array) -> pd.DataFrame:
    """Return the one-step probabilities of the rows after those conditioned on.

    A series gets NaN in the rows before it has begun.
    """
    predicted, begun = one_step(spec, x), spec.begun[predicted_rows(spec)]
    widths = list(map(len, predicted.grids))
    return predicted.frame().where(begun.repeat(widths, axis=1))


def predict(
    fit: Fit,
    start: int | TimeLike | None,
    end: int | TimeLike | None,
    dynamic: bool | int | TimeLike,
    exog: TableLike | None,
) -> pd.DataFrame:
    """Return the table of the results' ``predict``."""
    spec, data = fit.spec, fit.spec.data
    spec.require_data()
    axis = _TimeAxis(data)
    first, last = axis.range(start, end)
    horizon = axis.horizon(spec.sample, last, exog)
    dynamic_row = _first_dynamic_row(spec, axis, first, last, dynamic)

    # For now, the predictions in the sample are labelled by their row in the data.
    rows = np.arange(len(data.codes))[spec.sample.place][predicted_rows(spec)]
    inside, beyond = in_sample(spec, fit.x).set_axis(rows), None
    if horizon or dynamic_row is not None:
        inside, forecasts = _same_columns(inside, _multistep(fit, dynamic_row, horizon))
        replaced = 0 if dynamic_row is None else len(spec.sample.codes) - dynamic_row
        inside.iloc[len(inside) - replaced :] = forecasts.iloc[:replaced].to_numpy()
        beyond = forecasts.iloc[replaced:]

    # With a `start`, rows that have no prediction are shown too, as NaN.
    shown = rows if start is None else np.arange(len(data.codes))
    shown = shown[(first <= axis.period[shown]) & (axis.period[shown] <= last)]
    table = inside.reindex(shown).set_axis(data.timeline.index(shown))
    if horizon is None or beyond is None:
        return table
    wanted = horizon.wanted & (horizon.remaining <= last - first)
    return _followed_by(table, beyond.set_axis(horizon.periods)[wanted], data)


class _TimeAxis:
    """The data's periods, numbered from 0 as in statsmodels, and on past their end.

    Attributes
    ----------
    period : ndarray
        The number of each row's period. The units of a panel share these numbers.
    size : int
        The number of periods in the data.
    times : Index
        The label of each period.
    as_one_unit : Timeline
        Those periods as a single unit, which can be continued.
    """

    def __init__(self, data: Dataset) -> None:
        self.timeline, self.period = data.timeline, data.periods(slice(None))
        self.size = int(self.period.max()) + 1
        self.times = data.timeline.times[np.unique(self.period, return_index=True)[1]]
        self.as_one_unit = replace(
            self.timeline,
            times=self.times,
            offsets=np.array([0, self.size]),
            units=None,
        )

    def range(
        self, start: int | TimeLike | None, end: int | TimeLike | None
    ) -> tuple[int, int]:
        """Return the numbers of the first and the last period to predict."""
        first = 0 if start is None else self.read(start, "start")[0]
        last = max(self.size - 1, first) if end is None else self.read(end, "end")[1]
        if first > last:
            raise ValueError(
                f"There is no period from start={start!r} to end={end!r}. The data run "
                f"from {label(self.times[0])} to {label(self.times[-1])}."
            )
        return first, last

    def read(self, value: int | TimeLike, name: str) -> tuple[int, int]:
        """Return the numbers of the first and the last period within an argument.

        They differ for a time that spans several periods, such as a year of quarters.
        """
        if pd.api.types.is_list_like(value):
            raise TypeError(
                f"{name} must be a period, not a table. For the covariates of periods "
                "ahead use exog=, and for other data, apply(data).predict()."
            )
        if not self.is_time(value):
            position = check_int(value, name, -self.size)
            period = position + self.size if position < 0 else position
            return period, period
        named_times.require_times(self.timeline, value, name)
        # The numbers of periods before that time, and up to its end.
        before, through = named_times.locate(value, self.times, name)
        if through == self.size and (self.timeline.continues or before == self.size):
            # The time may reach beyond the data, so count the future periods too.
            count = named_times.steps_until(value, self.as_one_unit, name)
            ahead = named_times.locate(value, self.as_one_unit.future(count + 1), name)
            before, through = before + ahead[0], through + ahead[1]
        return before, through - 1

    def is_time(self, value: int | TimeLike) -> bool:
        """Say whether a value is a time, and not a position.

        A whole number is a time only if the times are numbers above any position, as
        years are.
        """
        numbered = self.timeline.timed and self.times.dtype.kind in "if"
        if numbered and isinstance(value, numbers.Real):
            return bool(value >= self.times[0] > self.size or float(value) % 1)
        return named_times.is_time(value)

    def horizon(
        self, sample: Dataset, last: int, exog: TableLike | None
    ) -> Horizon | None:
        """Return the periods after each unit up to `last`, if it is after the data."""
        if last < self.size:
            if exog is None:
                return None
            raise ValueError(
                "exog is for periods after the data, and there are none up to this "
                "end. For other covariates in the sample, use apply()."
            )
        steps, timeline = check_int(last + 1 - self.size, "steps"), sample.timeline
        if timeline.continues:
            final = self.as_one_unit.future(np.array([steps]))[-1]
            counts = named_times.steps_until(final, timeline, "end")
        else:
            counts = last - self.period[sample.place][timeline.last_rows]
        return Horizon.of(sample, counts, exog)


def _first_dynamic_row(
    spec: Specification,
    axis: _TimeAxis,
    first: int,
    last: int,
    dynamic: bool | int | TimeLike,
) -> int | None:
    """Return the row of the sample from which the data are no longer used, if any."""
    if isinstance(dynamic, bool | np.bool_) or dynamic is None:
        if not dynamic:
            return None
        dynamic = 0
    if len(spec.sample.rows.lengths) > 1:
        raise ValueError(
            "dynamic needs one unbroken series, not a panel or rows dropped for lack "
            "of covariates. Use apply() on the earlier rows, and then forecast()."
        )
    if axis.is_time(dynamic):
        period = axis.read(dynamic, "dynamic")[0]
    else:
        period = first + check_int(dynamic, "dynamic", 0)
    if period > min(last, axis.size - 1):
        return None
    row = int(np.searchsorted(axis.period[spec.sample.place], period))
    return max(row, spec.likelihood.order)


def _multistep(
    fit: Fit, dynamic_row: int | None, horizon: Horizon | None
) -> pd.DataFrame:
    """Forecast the sample's rows from any `dynamic_row` on, and then any horizon."""
    sample, state = fit.spec.sample, fit.filtered_state
    pieces = [horizon.future] if horizon else []
    if dynamic_row is not None:
        state = fit.spec.filter(fit.x, np.array([dynamic_row]))
        later = sample.covariates.at(slice(dynamic_row, None))
        pieces.insert(0, later.reshape(1, len(sample.codes) - dynamic_row))
    future = Covariates(*(np.hstack(side) for side in zip(*pieces, strict=True)))
    index = pd.RangeIndex(np.prod(future.exog.shape[:2]))
    return predictive.exact(fit.kernel, state, future, sample.scales, index).frame()


def _same_columns(first: pd.DataFrame, second: pd.DataFrame) -> list[pd.DataFrame]:
    """Give two tables the same (series, state) columns, with 0 in those that are added.

    Only tables of counts can differ, as each covers its own likely values.
    """
    if first.columns.equals(second.columns):
        return [first, second]
    columns = first.columns.append(second.columns).unique()
    series = pd.factorize(columns.get_level_values(0))[0]
    in_both = columns.isin(first.columns) & columns.isin(second.columns)
    # Sort the counts of the series that differ. Other series keep their states' order.
    differs = np.isin(series, series[~in_both])
    counts = np.where(differs, columns.get_level_values(1).astype(object), 0).astype(
        int
    )
    columns = columns[np.lexsort([counts, series])]
    return [table.reindex(columns=columns, fill_value=0.0) for table in (first, second)]


def _followed_by(
    table: pd.DataFrame, ahead: pd.DataFrame, data: Dataset
) -> pd.DataFrame:
    """Put each unit's forecasts after its predictions in the sample."""
    if not len(table):
        return ahead
    if not data.timeline.continues:  # write "+1", since 1 may be a row's label
        ahead = ahead.rename(index="+{}".format, level=ahead.index.nlevels - 1)
    both = pd.concat([table, ahead])
    if (units := data.timeline.units) is None:
        return both
    order = units.unique().get_indexer(both.index.get_level_values(0))
    return both.iloc[np.argsort(order, kind="stable")]
