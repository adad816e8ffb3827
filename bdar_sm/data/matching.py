"""The rows of a second table, such as the covariates, that go with rows of the series.

If the second table has times, in its index or in a column, its rows are looked up by
time, and by unit too if it has units. So it may be longer than the series or in another
order, and one row for each year may serve all units of a panel. A table that has only
units gives each unit's rows one value. Any other is left to `per_row.aligned`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.data import frames, keys, per_row
from bdar_sm.data.keys import Keys
from bdar_sm.data.time.column_names import is_time_name
from bdar_sm.data.time.periods import Step
from bdar_sm.data.time.time_labels import as_time, comparable, holds_dates, is_dated


def rows_for_series(
    table: pd.DataFrame,
    index: pd.Index,
    wanted: Keys,
    what: str,
    labelled: bool,
    step: Step | None = None,
) -> pd.DataFrame:
    """Return a row of `table` for each row of the series.

    Parameters
    ----------
    table : DataFrame
    index : Index
        The index of the table that holds the series.
    wanted : Keys
        The times and units of the series' rows.
    what : str
        The name of the argument, for messages.
    labelled : bool
        Whether the user gave both tables an index.
    step : Step, optional
        The length of a period, if it is known.
    """
    time, _ = key_columns(table, wanted, step)
    # An index that is named after the time or the units is no numbering of the rows.
    key_names = {key.name for key in (wanted.times, wanted.units) if key is not None}
    index_is_key = table.index.name in key_names - {None, index.name}
    if table.index.equals(index) and not (
        index_is_key or (time and frames.is_default(index))
    ):
        return table
    units = wanted.units
    if (
        index_is_key
        and not time
        and units is not None
        and table.index.name == units.name
    ):
        return (
            table if table.index.equals(units) else per_row.by_label(table, units, what)
        )
    if wanted.times is not None and (
        wanted.stated or not frames.is_default(wanted.times)
    ):
        offered = _keys_of(table, wanted, step)
        is_reordering = (
            not (time or index_is_key)
            and len(table) == len(index)
            and table.index.dtype == index.dtype
            and index.isin(table.index).all()
        )
        if offered.times is not None and not (is_reordering and index.nlevels == 1):
            if offered.units is not None or offered.times.is_unique or units is None:
                return _look_up(table, offered, wanted, what)
            # With no units to match by, the rows must at least agree in time.
            table = per_row.aligned(table, index, what, labelled)
            times = _keys_of(table, wanted, step).times
            if times is None or not comparable(times, wanted.times).equals(
                wanted.times
            ):
                raise ValueError(
                    f"{what} has other times than the series, row by row, and no "
                    f"units to match them by. Add the column {units.name!r}."
                )
    return per_row.aligned(table, index, what, labelled)


def rows_for_forecast(
    table: pd.DataFrame, index: pd.Index, steps: int, step: Step | None
) -> pd.DataFrame:
    """Return a row of `table` for each label in the `index` of a forecast.

    A table without times lists each unit's `steps` periods in order. In a panel, a
    table of `steps` rows with no units serves every unit.
    """
    times = index.get_level_values(-1)
    units = index.get_level_values(0) if index.nlevels > 1 else None
    wanted = Keys(times, None if times.name == "step" else times, units, stated=True)
    offered = _keys_of(table, wanted, step)
    if offered.times is None:
        if offered.units is None:
            rows = len(index) if len(table) == len(index) else steps
            table = per_row.aligned(table, index[:rows], "exog", False)
            return table.iloc[np.arange(len(index)) % rows]
        # Number each unit's rows from 1 on both sides, and match by those numbers.
        earlier = (
            pd.Series(0, offered.units).groupby(offered.units.to_numpy()).cumcount()
        )
        offered = offered._replace(times=pd.Index(earlier.to_numpy() + 1))
        wanted = wanted._replace(times=pd.Index(np.arange(len(index)) % steps + 1))
    return _look_up(table, offered, wanted, "exog")


def time_columns(
    table: pd.DataFrame, times: pd.Index | None, step: Step | None
) -> list[Any]:
    """Return the columns of a table that hold the same kind of time as `times`.

    They are the columns after which `times` is named. For dates, a single column of
    dates with the name of a time serves too.
    """
    if times is None or is_dated(table.index):
        return []
    names = keys.columns_of(times.name, table)
    if not is_dated(times):
        return names
    if len(names) == 1 and table[names[0]].dtype.kind in "iuf":
        # Numbers such as 19981 are dates, but a column "quarter" of 1 to 4 is a
        # covariate.
        read = as_time(pd.Index(table[names[0]]), sure=True, step=step)
        return names if read is not None and is_dated(read) else []
    if names or table.index.names != [None]:
        return names
    dated = [
        name
        for name, column in table.items()
        if is_time_name(name) and holds_dates(column)
    ]
    return dated if len(dated) == 1 else []


def key_columns(
    table: pd.DataFrame, wanted: Keys, step: Step | None
) -> tuple[list[Any], list[Any]]:
    """Return the table's columns that hold the time, and those that hold the units.

    Columns of numbers count as the time only if the user gave the series a `time`.
    """
    time = time_columns(table, wanted.times, step)
    if not wanted.stated and all(table[name].dtype.kind in "iuf" for name in time):
        time = []
    unit_name = None if wanted.units is None else wanted.units.name
    return time, keys.columns_of(unit_name, table)


def _keys_of(table: pd.DataFrame, wanted: Keys, step: Step | None) -> Keys:
    """Return a table's times and units, found in its columns or its index.

    Either is None if the table has none that can be compared with the `wanted` ones.
    """
    time, unit = key_columns(table, wanted, step)
    index, must_be_times = table.index, bool(time)
    time_name = None if wanted.times is None else wanted.times.name
    units = keys.read_key(table, unit, "groups") if unit else None
    columns_suffice = time and (unit or wanted.units is None)
    if isinstance(index, pd.MultiIndex) and not columns_suffice:
        if len(parts := keys.columns_of(time_name, index.names)) > 1:
            time = parts
        if wanted.units is not None and wanted.units.name in index.names and time:
            units = index.get_level_values(wanted.units.name)
        elif wanted.units is not None and index.nlevels == 2:
            level = keys.unit_level(index, wanted.units.name, time_name)
            units, index = (
                index.get_level_values(level),
                index.get_level_values(1 - level),
            )
            must_be_times = True
        else:
            index = index.get_level_values(-1)
    elif (
        wanted.units is not None
        and index.name is not None
        and index.name == wanted.units.name
    ):
        units, index = index, pd.RangeIndex(len(table))
    if wanted.times is None:
        return Keys(index, None, units)

    labels = keys.read_key(table, time, "time") if time else index
    if isinstance(wanted.times, pd.CategoricalIndex):
        are_times = (
            must_be_times or labels.name == time_name or labels.isin(wanted.times).any()
        )
        return Keys(labels, labels.astype(object) if are_times else None, units)
    # An unnamed integer index is usually old row numbers. Treat it as time only if it
    # contains all the model's times.
    has_all_times = (
        labels.dtype == wanted.times.dtype
        and not frames.is_default(labels)
        and wanted.times.isin(labels).all()
    )
    same_name = time_name is not None and labels.name == time_name
    times = as_time(
        labels, panel=True, sure=must_be_times or has_all_times or same_name, step=step
    )
    if (
        times is not None
        and is_dated(wanted.times)
        and not (is_dated(times) or must_be_times)
    ):
        times = None
    return Keys(labels, times, units)


def _look_up(
    table: pd.DataFrame, offered: Keys, wanted: Keys, what: str
) -> pd.DataFrame:
    """Return the table's row for each wanted time, and unit too if it has units.

    `offered` holds the keys of the table. Both sides must have times.
    """
    times: pd.Index = offered.times
    target: pd.Index = wanted.times
    if isinstance(times, pd.PeriodIndex):
        # Dates are looked up by the period that they lie in, unless two share one.
        periods = comparable(target, times)
        target = periods if periods.nunique() == target.nunique() else target
    elif isinstance(target, pd.CategoricalIndex):
        target = target.astype(object)
    else:
        times = comparable(times, target)
    if offered.units is not None and wanted.units is not None:
        times = pd.MultiIndex.from_arrays([offered.units, times], names=[None, None])
        target = pd.MultiIndex.from_arrays([wanted.units, target], names=[None, None])
    return per_row.by_label(table.set_axis(times), target, what)
