"""Predictions for a range of periods, which may cross the end of the sample."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time import named_times
from bdar_sm.data.time.periods import label
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting import from_kernel
from bdar_sm.forecasting.from_fit import one_step, predicted_rows
from bdar_sm.forecasting.horizon import Horizon
from bdar_sm.kernels.rows import Covariates


def in_sample(spec: Specification, x: Array) -> pd.DataFrame:
    """Return the one-step probabilities of the rows after those conditioned on."""
    predicted, begun = one_step(spec, x), spec.begun[predicted_rows(spec)]
    widths = list(map(len, predicted.grids))
    return predicted.frame().where(begun.repeat(widths, axis=1))


def predict(fit: Fit, start: Any, end: Any, dynamic: Any, exog: Any) -> pd.DataFrame:
    """Return the table of `results.predict`."""
    spec, data = fit.spec, fit.spec.data
    spec.require_data()
    axis = _Axis(data)
    first, last = axis.range(start, end)
    horizon = axis.horizon(spec.sample, last, exog)
    origin = _origin(spec, axis, first, last, dynamic)
    # Until the end, the rows of these tables are labelled by their place in the data.
    rows = np.arange(len(data.codes))[spec.sample.place][predicted_rows(spec)]
    known, further = in_sample(spec, fit.x).set_axis(rows), None
    if horizon or origin is not None:
        known, further = _aligned([known, _multistep(fit, origin, horizon)])
        replaced = 0 if origin is None else len(spec.sample.codes) - origin
        known.iloc[len(known) - replaced :] = further.iloc[:replaced].to_numpy()
        further = further.iloc[replaced:]
    shown = np.arange(len(data.codes)) if start is not None else rows
    shown = shown[(first <= axis.places[shown]) & (axis.places[shown] <= last)]
    table = known.reindex(shown).set_axis(data.timeline.index(shown))
    if horizon is None or further is None:
        return table
    wanted = horizon.wanted & (horizon.spare <= last - first)
    return _followed_by(table, further.set_axis(horizon.periods)[wanted], data)


class _Axis:
    """The data's periods, numbered from 0 as in statsmodels, and on past their end."""

    def __init__(self, data: Dataset) -> None:
        self.timeline, self.places = data.timeline, data.periods(slice(None))
        self.size = int(self.places.max()) + 1
        self.times = data.timeline.times[np.unique(self.places, return_index=True)[1]]
        self.whole = replace(
            self.timeline,
            times=self.times,
            offsets=np.array([0, self.size]),
            units=None,
        )

    def range(self, start: Any, end: Any) -> tuple[int, int]:
        """Return the numbers of the first and the last period to predict."""
        first = 0 if start is None else self.read(start, "start")[0]
        last = max(self.size - 1, first) if end is None else self.read(end, "end")[1]
        if first > last:
            raise ValueError(
                f"There is no period from start={start!r} to end={end!r}. The data run "
                f"from {label(self.times[0])} to {label(self.times[-1])}."
            )
        return first, last

    def read(self, value: Any, name: str) -> tuple[int, int]:
        """Return the numbers of the first and the last period within an argument."""
        if pd.api.types.is_list_like(value):
            raise TypeError(
                f"{name} must be a period, not a table. For the covariates of periods "
                "ahead use exog=, and for other data, apply(data).predict()."
            )
        if not self.is_time(value):
            place = check_int(value, name, -self.size)
            return (place + self.size * (place < 0),) * 2
        named_times.require_times(self.timeline, value, name)
        before, through = named_times.locate(value, self.times, name)
        if through == self.size and (self.timeline.continues or before == self.size):
            count = named_times.steps_until(value, self.whole, name)
            ahead = named_times.locate(value, self.whole.future(count + 1), name)
            before, through = before + ahead[0], through + ahead[1]
        return before, through - 1

    def is_time(self, value: Any) -> bool:
        """Say whether a value is a time. A number is one only if it is like a year."""
        numbered = self.timeline.timed and self.times.dtype.kind in "if"
        if numbered and isinstance(value, numbers.Real):
            return bool(value >= self.times[0] > self.size or float(value) % 1)
        return named_times.is_time(value)

    def horizon(self, sample: Dataset, last: int, exog: Any) -> Horizon | None:
        """Return the periods after each unit up to one, if that is beyond the data."""
        if last < self.size:
            if exog is None:
                return None
            raise ValueError(
                "exog is for periods after the data, and there are none up to this "
                "end. For other covariates in the sample, use apply()."
            )
        steps, timeline = check_int(last + 1 - self.size, "steps"), sample.timeline
        if timeline.continues:
            final = self.whole.future(np.array([steps]))[-1]
            counts = named_times.steps_until(final, timeline, "end")
        else:
            counts = last - self.places[sample.place][timeline.last_rows]
        return Horizon.of(sample, counts, exog)


def _origin(
    spec: Specification, axis: _Axis, first: int, last: int, dynamic: Any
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
    place = (
        axis.read(dynamic, "dynamic")[0]
        if axis.is_time(dynamic)
        else first + check_int(dynamic, "dynamic", 0)
    )
    row = int(np.searchsorted(axis.places[spec.sample.place], place))
    return (
        max(row, spec.likelihood.order) if place <= min(last, axis.size - 1) else None
    )


def _multistep(fit: Fit, origin: int | None, horizon: Horizon | None) -> pd.DataFrame:
    """Forecast the sample's rows from any origin on, and then any horizon."""
    sample, parts = fit.spec.sample, [horizon.future] if horizon else []
    state = fit.filtered_state
    if origin is not None:
        state = fit.spec.filter(fit.x, np.array([origin]))
        later = sample.covariates.at(slice(origin, None))
        parts.insert(0, later.reshape(1, len(sample.codes) - origin))
    future = Covariates(*(np.hstack(side) for side in zip(*parts, strict=True)))
    index = pd.RangeIndex(np.prod(future.exog.shape[:2]))
    return from_kernel.exact(fit.kernel, state, future, sample.scales, index)[0].frame()


def _aligned(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give tables the same columns; those of counts may list different values."""
    one, other = (table.columns for table in tables)
    if one.equals(other):
        return list(tables)
    columns = one.append(other).unique()
    series = pd.factorize(columns.get_level_values(0))[0]
    extra = np.isin(series, series[~(columns.isin(one) & columns.isin(other))])
    values = np.where(extra, columns.get_level_values(1).astype(object), 0).astype(int)
    columns = columns[np.lexsort([values, series])]
    return [table.reindex(columns=columns, fill_value=0.0) for table in tables]


def _followed_by(
    table: pd.DataFrame, ahead: pd.DataFrame, data: Dataset
) -> pd.DataFrame:
    """Put each unit's forecasts after its predictions in the sample."""
    if not len(table):
        return ahead
    if not data.timeline.continues:  # a bare step could be taken for a row's label
        ahead = ahead.rename(index="+{}".format, level=ahead.index.nlevels - 1)
    both = pd.concat([table, ahead])
    if (units := data.timeline.units) is None:
        return both
    order = units.unique().get_indexer(both.index.get_level_values(0))
    return both.iloc[np.argsort(order, kind="stable")]
