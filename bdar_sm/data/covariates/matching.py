"""The rows of a table of covariates that belong to given times and units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.data import frames, keys
from bdar_sm.data.keys import Keys
from bdar_sm.data.time.periods import Step
from bdar_sm.data.time.time_labels import (
    as_time,
    comparable,
    holds_dates,
    is_dated,
    is_time_name,
)


def time_columns(
    table: pd.DataFrame, times: pd.Index | None, step: Step | None
) -> list[Any]:
    """Return the columns in which a table has times like these."""
    if times is None or is_dated(table.index):
        return []
    names = keys.columns_of(times.name, table)
    if not is_dated(times):
        return names
    if len(names) == 1 and table[names[0]].dtype.kind in "iuf":
        # A column "quarter" of 1 to 4 is a covariate.
        found = as_time(pd.Index(table[names[0]]), sure=True, step=step)
        return names if found is not None and is_dated(found) else []
    dated = [c for c, z in table.items() if is_time_name(c) and holds_dates(z)]
    return names or dated * (
        len(dated) == 1 and table.index.name is None and table.index.nlevels == 1
    )


def key_columns(
    table: pd.DataFrame, wanted: Keys, step: Step | None
) -> tuple[list[Any], list[Any]]:
    """Return the table's columns that hold the time, and those that hold the units."""
    time = time_columns(table, wanted.times, step)
    if not wanted.stated and all(table[name].dtype.kind in "iuf" for name in time):
        time = []
    return time, keys.columns_of(
        None if wanted.units is None else wanted.units.name, table
    )


def _own_keys(table: pd.DataFrame, wanted: Keys, step: Step | None) -> Keys:
    """Return the times and the units that a table has, in its columns or its index."""
    time, unit = key_columns(table, wanted, step)
    index, sure = table.index, bool(time)
    name = None if wanted.times is None else wanted.times.name
    units = keys.column(table, unit, "groups") if unit else None
    if isinstance(index, pd.MultiIndex) and not (
        time and (unit or wanted.units is None)
    ):
        if len(parts := keys.columns_of(name, index.names)) > 1:
            time = parts
        if wanted.units is not None and wanted.units.name in index.names and time:
            units = index.get_level_values(wanted.units.name)
        elif wanted.units is not None and index.nlevels == 2:
            level = keys.unit_level(index, wanted.units.name, name)
            units, index = (index.get_level_values(i) for i in (level, 1 - level))
            sure = True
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
    labels = keys.column(table, time, "time") if time else index
    if isinstance(wanted.times, pd.CategoricalIndex):
        named = sure or labels.name == name or labels.isin(wanted.times).any()
        return Keys(labels, labels.astype(object) if named else None, units)
    # Unnamed numbers are what slicing leaves behind, unless they are the very ones.
    very = (
        labels.dtype == wanted.times.dtype
        and not frames.is_default(labels)
        and wanted.times.isin(labels).all()
    )
    times = as_time(
        labels,
        panel=True,
        sure=sure or very or labels.name == name is not None,
        step=step,
    )
    if times is not None and is_dated(wanted.times) and not (is_dated(times) or sure):
        times = None
    return Keys(labels, times, units)


def _by_keys(table: pd.DataFrame, own: Keys, wanted: Keys, what: str) -> pd.DataFrame:
    """Match by time, and by unit too if the table has units."""
    times, target = own.times, wanted.times
    assert times is not None
    assert target is not None
    if isinstance(times, pd.PeriodIndex):
        periods = comparable(target, times)
        target = periods if periods.nunique() == target.nunique() else target
    elif isinstance(target, pd.CategoricalIndex):
        target = target.astype(object)
    else:
        times = comparable(times, target)
    if own.units is not None and wanted.units is not None:
        times = pd.MultiIndex.from_arrays([own.units, times], names=[None, None])
        target = pd.MultiIndex.from_arrays([wanted.units, target], names=[None, None])
    return keys.by_label(table.set_axis(times), target, what)


def beside(
    table: pd.DataFrame,
    index: pd.Index,
    wanted: Keys,
    what: str,
    labelled: bool,
    step: Step | None = None,
) -> pd.DataFrame:
    """Return the rows that go with those of the series, which have that `index`.

    `labelled` says that the user gave both tables an index.
    """
    time, _ = key_columns(table, wanted, step)
    # An index that is named after the time or the units is no numbering of the rows.
    named = [key.name for key in (wanted.times, wanted.units) if key is not None]
    keyed = table.index.name in {*named} - {None, index.name}
    if table.index.equals(index) and not (keyed or (time and frames.is_default(index))):
        return table
    units = wanted.units
    if keyed and not time and units is not None and table.index.name == units.name:
        return table if table.index.equals(units) else keys.by_label(table, units, what)
    if wanted.times is not None and (
        wanted.stated or not frames.is_default(wanted.times)
    ):
        own = _own_keys(table, wanted, step)
        by_index = (
            not (time or keyed)
            and len(table) == len(index)
            and table.index.dtype == index.dtype
            and index.isin(table.index).all()
        )
        if own.times is not None and not (by_index and index.nlevels == 1):
            if own.units is not None or own.times.is_unique or wanted.units is None:
                return _by_keys(table, own, wanted, what)
            # With no units to match by, the rows must at least agree in time.
            table = keys.aligned(table, index, what, labelled)
            found = _own_keys(table, wanted, step).times
            if found is None or not comparable(found, wanted.times).equals(
                wanted.times
            ):
                raise ValueError(
                    f"{what} has other times than the series, row by row, and no "
                    f"units to match them by. Add the column {wanted.units.name!r}."
                )
    return keys.aligned(table, index, what, labelled)


def ahead(
    table: pd.DataFrame, index: pd.Index, steps: int, step: Step | None
) -> pd.DataFrame:
    """Return the rows of a forecast: by unit and time where the table names them.

    In a panel, a table of `steps` rows with no units serves every unit.
    """
    times = index.get_level_values(-1)
    units = index.get_level_values(0) if index.nlevels > 1 else None
    wanted = Keys(times, None if times.name == "step" else times, units, stated=True)
    own = _own_keys(table, wanted, step)
    if own.times is None:
        if own.units is None:
            rows = len(index) if len(table) == len(index) else steps
            table = keys.aligned(table, index[:rows], "exog", False)
            return table.iloc[np.arange(len(index)) % rows]
        count = pd.Series(0, own.units).groupby(own.units.to_numpy()).cumcount()
        own = own._replace(times=pd.Index(count.to_numpy() + 1))
        wanted = wanted._replace(times=pd.Index(np.arange(len(index)) % steps + 1))
    return _by_keys(table, own, wanted, "exog")
