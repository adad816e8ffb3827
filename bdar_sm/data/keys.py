"""The time and the unit of each row: from `time` and `groups`, or from the index."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import frames
from bdar_sm.data.time.date_parts import join_parts
from bdar_sm.data.time.periods import Step, label
from bdar_sm.data.time.time_labels import (
    CYCLES,
    are_years,
    as_time,
    is_dated,
    is_time_name,
    subject,
    wrap_row,
)


class Keys(NamedTuple):
    """Each row's label, its time if the labels tell time, and its unit in a panel.

    `stated` says that the user named the time. `table_index` is the index of the table
    that the rows come from, if one, and `labelled` says that the user gave it.
    """

    labels: pd.Index
    times: pd.Index | None
    units: pd.Index | None = None
    stated: bool = False
    table_index: pd.Index | None = None
    labelled: bool = True


def split(
    frame: pd.DataFrame,
    time: Any = None,
    groups: Any = None,
    *,
    labelled: bool = True,
    step: Step | None = None,
    read: bool = True,
) -> tuple[pd.DataFrame, Keys]:
    """Return a table without the columns that `time` and `groups` name, and its keys.

    `labelled` says that the index is the user's own, and `step` is the length of a
    period, if known. Without `read`, the labels are not read as times.
    """
    units = None if groups is None else column(frame, groups, "groups", labelled)
    labels = None if time is None else column(frame, time, "time", labelled)
    index, sure = frame.index, time is not None
    if isinstance(index, pd.MultiIndex) and (units is None or labels is None):
        named = None if labels is None else labels.name
        if not (sure and set(index.names) <= set(columns_of(named, index.names))):
            level = unit_level(index, None if units is None else units.name, named)
            _check_same_units(units, units := index.get_level_values(level))
            if labels is None:
                labels, sure = index.get_level_values(1 - level), True
                labels = labels.rename("time") if labels.name is None else labels
    elif labels is None:
        is_unit = _is_name(groups) and groups not in frame
        labels = pd.RangeIndex(len(frame)) if is_unit else index
    assert labels is not None
    times = None
    if read:
        counted = (
            bool(step and step.number)
            and units is None
            and not frames.is_default(labels)
        )
        times = as_time(
            labels, panel=units is not None, sure=sure or counted, step=step
        )
        if isinstance(times, pd.CategoricalIndex) and not getattr(
            labels, "ordered", False
        ):
            # Labels such as W52, W1 are no counter, so their numbers give no order.
            unit = (
                np.zeros(len(times), dtype=int)
                if units is None
                else pd.factorize(units)[0]
            )
            times = times if wrap_row(times, unit) is None else None
        if times is None and len(labels) and (sure or is_time_name(labels.name)):
            _unreadable(labels, stated=time is not None)
    used = [
        name for key in (time, groups) for name in _names(key, frame) if name in frame
    ]
    found = Keys(labels, times, units, time is not None, index, labelled)
    return frame.drop(columns=used) if used else frame, found


def _is_name(key: Any) -> bool:
    return key is not None and not pd.api.types.is_list_like(key)


def _names(key: Any, frame: pd.DataFrame) -> list[Any]:
    """Return the columns or levels that an argument names, or none if it has values."""
    if _is_name(key):
        return [key]
    known = [*frame, *frame.index.names]
    if isinstance(key, tuple) and key in known:
        return [key]
    few = isinstance(key, list | tuple) and 0 < len(key) <= 6
    if few and all(isinstance(name, str) for name in key):
        return list(key) if len(key) != len(frame) or key[0] in known else []
    return []


def columns_of(name: Any, known: Any) -> list[Any]:
    """Return the `known` columns that hold a time, which may have been joined."""
    if name is None or name in list(known):
        return [name] * (name is not None)
    parts = str(name).split("/")
    return parts if all(part in list(known) for part in parts) else []


def column(frame: pd.DataFrame, key: Any, what: str, labelled: bool = True) -> pd.Index:
    """Return the labels that `time` or `groups` gives: by name, or one for each row."""
    if names := _names(key, frame):
        known = [*frame, *filter(None, frame.index.names)]
        names = [check_choice(name, what, known) for name in names]
        if twice := [name for name in names if list(frame).count(name) > 1]:
            raise ValueError(f"Two columns are named {twice[0]!r}. Drop or rename one.")
        parts = [
            pd.Index(frame[name], tupleize_cols=False)
            if name in frame
            else frame.index.get_level_values(name)
            for name in names
        ]
        if len(parts) == 1:
            return parts[0]
        if what == "groups":
            return (
                pd.MultiIndex.from_arrays(parts).to_flat_index().rename("/".join(names))
            )
        return join_parts(parts)
    values = frames.to_pandas(key)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ndim(values) != 1:
        raise ValueError(f"{what} must hold one label for each row, or name a column.")
    series = frames.to_pandas(pd.Series(values))
    rows = beside(series, frame, what, labelled and frames.has_labels(key))
    return pd.Index(rows, tupleize_cols=False)


def same_groups(first: Any, second: Any) -> bool:
    """Say whether two lists of labels divide the rows in the same way."""
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def _check_same_units(groups: pd.Index | None, units: pd.Index) -> None:
    if groups is not None and not same_groups(groups, units):
        raise ValueError(
            f"groups differs from the units in the index level {units.name!r}. "
            "Give the units once, in groups= or in a (unit, time) index."
        )


def _unreadable(labels: pd.Index, stated: bool) -> None:
    if labels.hasnans:
        raise ValueError(
            f"{subject(labels)} is missing in row {labels.isna().argmax()}. Fill it "
            "in, or drop that row."
        )
    problem = (
        f"{subject(labels)} holds {listing(labels.unique(), 3)}, which are not dates "
        "or numbers"
    )
    remedy = "Convert them to dates, or give their order with an ordered Categorical."
    if stated:
        raise ValueError(f"{problem}. {remedy}")
    warn(f"{problem}, so the rows count in the order given. {remedy}", ValueWarning)


def unit_level(index: pd.MultiIndex, unit: Any = None, time: Any = None) -> int:
    """Return which of two levels holds the units, given any known names."""
    names = [str(level).lower() for level in index.names]
    if index.nlevels == 2 and unit is not None and unit in index.names:
        return int(index.names.index(unit))
    if index.nlevels != 2 or (
        names[0] == "year" and names[1] in CYCLES and time is None
    ):
        raise ValueError(
            f"The index has the levels {list(index.names)}, and two levels are read as "
            "a panel, (unit, time). Name the units with groups= and the time with "
            "time=, such as time=['year', 'quarter']."
        )
    if time is not None and time in index.names:
        return 1 - int(index.names.index(time))
    first, second = (
        is_time_name(name)
        or is_dated(level)
        or (level.dtype.kind not in "iuf" and _tells_time(level))
        for name, level in zip(names, index.levels, strict=True)
    )
    if (
        not (first or second)
        and are_years(index.levels[0])
        and not are_years(index.levels[1])
    ):
        raise ValueError(
            f"The index has the levels {list(index.names)}, and the first looks like "
            "years. Put the units first with swaplevel(), or name the levels with "
            "groups= and time=."
        )
    return int(first and not second)


def _tells_time(level: pd.Index) -> bool:
    with silenced():  # any doubt is told when the times are read
        times = as_time(level.rename(None), panel=True)
    return times is not None and (is_dated(times) or are_years(times))


def are_row_numbers(index: pd.Index) -> bool:
    """Say whether labels look like pandas' numbering, perhaps sorted or filtered."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def beside(values: Any, table: pd.DataFrame, what: str, labelled: bool = True) -> Any:
    """Return the values that go with a table's rows, as `aligned` does.

    Values whose index is named after columns of the table are matched by those.
    """
    names, known = values.index.names, [*table, *table.index.names]
    if names != table.index.names and all(
        name is not None and known.count(name) == 1 for name in names
    ):
        parts = [column(table, name, what) for name in names]
        index = pd.MultiIndex.from_arrays(parts) if parts[1:] else parts[0]
        if index.isin(values.index).any():
            return (
                values if values.index.equals(index) else by_label(values, index, what)
            )
    return aligned(values, table.index, what, labelled)


def aligned(table: Any, index: pd.Index, what: str, labelled: bool = True) -> Any:
    """Return a table's rows in the order of `index`.

    Rows go by position unless both sides were `labelled` by the user. They also do if
    one side is numbered from 0 and the labels do not match, with a warning if the
    other side may have been sorted or filtered.
    """
    given = table.index
    if given.equals(index):
        return table
    if labelled and not (frames.is_default(given) or frames.is_default(index)):
        return by_label(table, index, what)
    alike = labelled and index.nlevels == given.nlevels
    numbered = alike and are_row_numbers(index) and are_row_numbers(given)
    # Rows that are numbered from 0 may have been numbered anew after a filter, so they
    # do not tell which rows of a longer table they were.
    filtered = numbered and len(given) > len(index) and not frames.is_default(index)
    if (
        alike
        and (filtered or len(given) == len(index))
        and index.is_unique
        and index.isin(given).all()
    ):
        return by_label(table, index, what)
    if len(given) != len(index):
        raise ValueError(
            f"{what} has {len(given):,} rows, and {len(index):,} are needed. Take it "
            "from the same rows as the series."
        )
    other = given if frames.is_default(index) else index
    if labelled and (
        _may_be_reordered(other) or (numbered and index.isin(given).any())
    ):
        warn(
            f"The index of {what} differs from that of the series, as after "
            "set_index() or reset_index() on one of them, so the rows are matched by "
            "position. That is wrong if one has been sorted since. Give both the same "
            "index, or confirm the order with to_numpy().",
            ValueWarning,
        )
    return table


def _may_be_reordered(index: pd.Index) -> bool:
    """Say whether labels are a panel's, or numbers or dates that are out of order."""
    if index.nlevels > 1:
        return True
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return not in_order and (is_dated(index) or index.dtype.kind in "iuf")


def check_same_order(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments that go by position, if their labels are in different orders."""
    indexes = {
        what: values.index
        for what, values in arguments.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    }
    for (what, first), (other, second) in itertools.combinations(indexes.items(), 2):
        alike = first.nlevels == second.nlevels and len(first) == len(second)
        if alike and not first.equals(second) and first.isin(second).all():
            raise ValueError(
                f"{what} and {other} have the same labels in different orders, and the "
                "series have none to match them by. Give the series those labels too."
            )


def by_label(table: Any, index: pd.Index, what: str) -> Any:
    """Return the table's one row for each label."""
    own = table.index
    if own.nlevels != index.nlevels:
        raise ValueError(
            f"The index of {what} has the levels {list(own.names)}, and the rows that "
            f"it belongs to have {list(index.names)}. Give it the same labels, or none "
            "to match rows by position."
        )
    if own.nlevels > 1 and own.names != index.names and {*own.names} == {*index.names}:
        own = own.reorder_levels(index.names)
    if (twice := own[own.duplicated() & own.isin(index)]).size:
        raise ValueError(
            f"{what} has no single row for {label(twice[0])}, but several. Keep one."
        )
    single = ~own.duplicated()
    place = own[single].get_indexer(index)
    if (place >= 0).all():
        return table.iloc[np.flatnonzero(single)[place]]
    ends = own.sort_values() if is_dated(own) else own
    covers = (
        f"runs from {label(ends[0])} to {label(ends[-1])}" if len(own) else "is empty"
    )
    kinds = f", as {own.dtype} and not {index.dtype}" * (
        own.dtype.kind != index.dtype.kind
    )
    raise ValueError(
        f"{what} has no single row for {label(index[place < 0][0])}: it "
        f"{covers}{kinds}. Add the rows that it lacks, or give it no labels to match "
        "rows by position."
    )
