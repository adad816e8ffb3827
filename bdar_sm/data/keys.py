"""The second step of reading data: the time and the unit of each row, its keys.

They come from the arguments `time` and `groups`, or else from the index. An index of
two levels is a panel's (unit, time), in either order.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import frames, per_row
from bdar_sm.data.errors import RowLabelError
from bdar_sm.data.time.column_names import is_time_name, is_year_and_cycle, join_parts
from bdar_sm.data.time.periods import Step
from bdar_sm.data.time.time_labels import (
    are_years,
    as_time,
    is_dated,
    subject,
    wrap_row,
)
from bdar_sm.data.types import NameOrColumn


class Keys(NamedTuple):
    """The time and the unit of each row of a table, in the table's order.

    Attributes
    ----------
    labels : Index
        Each row's label as the user gave it, such as the text "1998Q1".
    times : Index or None
        The labels as dates, periods, numbers or ordered labels. None if they only name
        the rows, which then count in the order given.
    units : Index or None
        Each row's unit, in a panel.
    stated : bool
        Whether the user gave `time`.
    table_index : Index or None
        The index of the table, if the rows come from a single one.
    labelled : bool
        Whether that index came from the user.
    """

    labels: pd.Index
    times: pd.Index | None
    units: pd.Index | None = None
    stated: bool = False
    table_index: pd.Index | None = None
    labelled: bool = True

    @property
    def one_row_each(self) -> bool:
        """Whether no unit has a second row."""
        return len(self.labels) == 1 if self.units is None else self.units.is_unique

    def unit_codes(self) -> Array:
        """Return each row's unit as a number; all are 0 if there are no units."""
        if self.units is None:
            return np.zeros(len(self.labels), dtype=int)
        return np.asarray(pd.factorize(self.units)[0])


def split(
    table: pd.DataFrame,
    time: NameOrColumn = None,
    groups: NameOrColumn = None,
    *,
    labelled: bool = True,
    step: Step | None = None,
    read_times: bool = True,
) -> tuple[pd.DataFrame, Keys]:
    """Return a table without the columns that `time` and `groups` name, and its keys.

    `labelled` says that the index came from the user, and `step` is the length of a
    period, if it is known. Without `read_times`, the keys have labels but no times.
    """
    units = None if groups is None else read_key(table, groups, "groups", labelled)
    labels = None if time is None else read_key(table, time, "time", labelled)
    index, must_be_times = table.index, time is not None
    if isinstance(index, pd.MultiIndex) and (units is None or labels is None):
        time_name = None if labels is None else labels.name
        # An index such as (year, quarter) that `time` has used up holds no units.
        if time is None or not set(index.names) <= set(
            columns_of(time_name, index.names)
        ):
            level = unit_level(index, None if units is None else units.name, time_name)
            if not (units is None or same_groups(units, index.get_level_values(level))):
                raise RowLabelError(
                    "groups differs from the units in the index level "
                    f"{index.names[level]!r}. Give the units once, in groups= or in a "
                    "(unit, time) index."
                )
            units = index.get_level_values(level)
            if labels is None:
                labels, must_be_times = index.get_level_values(1 - level), True
                labels = labels.rename("time") if labels.name is None else labels
    elif labels is None:
        index_holds_units = per_row.is_name(groups) and groups not in table
        labels = pd.RangeIndex(len(table)) if index_holds_units else index
    keys = Keys(labels, None, units, time is not None, index, labelled)
    if read_times:
        keys = keys._replace(times=_read_times(keys, must_be_times, step))
    return per_row.without_named(table, time, groups), keys


def _read_times(keys: Keys, must_be_times: bool, step: Step | None) -> pd.Index | None:
    """Return the labels as times, or None; complain if they should have been times."""
    labels, is_panel = keys.labels, keys.units is not None
    # A numeric freq= says that the numbers in a single series' index count periods.
    counts_periods = (
        bool(step and step.number) and not is_panel and not frames.is_default(labels)
    )
    times = as_time(
        labels, panel=is_panel, sure=must_be_times or counts_periods, step=step
    )
    if (
        isinstance(times, pd.CategoricalIndex)
        and not getattr(labels, "ordered", False)
        and wrap_row(times, keys.unit_codes()) is not None
    ):
        times = None  # the numbers in labels such as W51, W52, W1 give no order
    if times is None and len(labels) and (must_be_times or is_time_name(labels.name)):
        _report_unreadable(labels, keys.stated)
    return times


def read_key(
    table: pd.DataFrame, given: NameOrColumn, option: str, labelled: bool = True
) -> pd.Index:
    """Apply `per_row.read_column` to `time` or `groups`, which may name several.

    Several columns are joined into one label, under a name such as "year/quarter".
    """
    if len(names := per_row.column_names(given, table)) < 2:
        return per_row.read_column(table, given, option, labelled)
    parts = [per_row.read_column(table, name, option) for name in names]
    if option == "time":
        return join_parts(parts)
    return pd.MultiIndex.from_arrays(parts).to_flat_index().rename("/".join(names))


def columns_of(name: Hashable, columns: Iterable[Hashable]) -> list[Any]:
    """Return those `columns` from which a key of this name was read, or none.

    They are the column of that name, or else all the parts of a name such as
    "year/quarter".
    """
    if name is None:
        return []
    known = list(columns)
    parts = [name] if name in known else str(name).split("/")
    return list(parts) if all(part in known for part in parts) else []


def same_groups(first: pd.Index | Array, second: pd.Index | Array) -> bool:
    """Say whether two lists of labels divide the rows in the same way."""
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def _report_unreadable(labels: pd.Index, stated: bool) -> None:
    """Refuse labels that are no times if the user `stated` them, and otherwise warn."""
    if labels.hasnans:
        raise RowLabelError(
            f"{subject(labels)} is missing in row {labels.isna().argmax()}. Fill it "
            "in, or drop that row."
        )
    problem = (
        f"{subject(labels)} holds {listing(labels.unique(), 3)}, which are not dates "
        "or numbers"
    )
    remedy = "Convert them to dates, or give their order with an ordered Categorical."
    if stated:
        raise RowLabelError(f"{problem}. {remedy}")
    warn(f"{problem}, so the rows count in the order given. {remedy}", ValueWarning)


def unit_level(
    index: pd.MultiIndex, unit: Hashable = None, time: Hashable = None
) -> int:
    """Return which of a panel's two index levels holds the units.

    The name of the `unit` or of the `time` decides, if it is known. Otherwise the units
    come first, unless only the first level looks like time.
    """
    if index.nlevels == 2 and unit is not None and unit in index.names:
        return int(index.names.index(unit))
    if index.nlevels != 2 or (is_year_and_cycle(*index.names) and time is None):
        raise RowLabelError(
            f"The index has the levels {list(index.names)}, and two levels are read as "
            "a panel, (unit, time). Name the units with groups= and the time with "
            "time=, such as time=['year', 'quarter']."
        )
    if time is not None and time in index.names:
        return 1 - int(index.names.index(time))
    first_is_time, second_is_time = map(_looks_like_time, index.levels)
    if (
        not (first_is_time or second_is_time)
        and are_years(index.levels[0])
        and not are_years(index.levels[1])
    ):
        raise RowLabelError(
            f"The index has the levels {list(index.names)}, and the first looks like "
            "years. Put the units first with swaplevel(), or name the levels with "
            "groups= and time=."
        )
    return int(first_is_time and not second_is_time)


def _looks_like_time(level: pd.Index) -> bool:
    """Say whether an index level has the name of a time, or dates or years as labels.

    Plain numbers do not tell, since units are numbered too.
    """
    if is_time_name(str(level.name).lower()) or is_dated(level):
        return True
    if level.dtype.kind in "iuf":
        return False
    with silenced():  # reading the times will warn of any doubt
        times = as_time(level.rename(None), panel=True)
    return times is not None and (is_dated(times) or are_years(times))
