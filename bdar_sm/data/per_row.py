"""Arguments that have one value for each row of the user's table.

Such an argument, like `time` or `groups`, is the name of a column or an index level, or
else the values themselves. `read_column` reads either, and matches values to the rows:
by label if both sides have labels, and otherwise by position.

`RowColumns` carries further columns of that kind, such as weights, from the user's
table into a `Dataset` and through all that is done to its rows. To add one, give it to
`intake.read` and `new_rows.extend` in `row_columns`, and list it in `ROW_OPTIONS`.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.api.extensions import take
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.data import frames
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import is_dated
from bdar_sm.data.types import NameOrColumn

#: The keywords of a model that have a value for each row. `from_formula` looks their
#: names up in its data, and applies its subset to them.
ROW_OPTIONS = ("time", "groups")
# A longer list of text holds labels, and not the names of columns. A time is joined
# from at most five columns.
_MOST_NAMES = 6

_Table = TypeVar("_Table", pd.Series, pd.DataFrame)


class RowColumns(dict[str, Array]):
    """Columns that go with the rows of the series, by keyword; each has shape (rows,).

    They are neither series nor covariates. A skipped period holds NaN.
    """

    @classmethod
    def read(
        cls, table: pd.DataFrame, given: Mapping[str, NameOrColumn], labelled: bool
    ) -> RowColumns:
        """Copy the columns that some keywords give, in the table's order of rows."""
        return cls(
            (option, np.array(read_column(table, column, option, labelled)))
            for option, column in given.items()
            if column is not None
        )

    def at(self, rows: Array | slice) -> RowColumns:
        """Return some rows, in the order given. The row -1 is a skipped period."""
        return RowColumns(
            (option, values[rows])
            if isinstance(rows, slice)
            else (option, take(values, rows, allow_fill=True))
            for option, values in self.items()
        )

    def followed_by(self, later: RowColumns) -> RowColumns:
        """Return these rows and then later ones, which must have the same columns."""
        return RowColumns(
            (option, np.concatenate([values, later[option]]))
            for option, values in self.items()
        )


def read_column(
    table: pd.DataFrame, given: NameOrColumn, option: str, labelled: bool = True
) -> pd.Index:
    """Return an argument's value in each row of a table.

    Parameters
    ----------
    table : DataFrame
    given : label or array_like
        The name of a column or an index level of the table, or the values.
    option : str
        The name of the argument, for messages.
    labelled : bool, default True
        Whether the table's index came from the user.
    """
    if len(names := column_names(given, table)) == 1:
        known = [*table, *filter(None, table.index.names)]
        name = check_choice(names[0], option, known)
        if list(table).count(name) > 1:
            raise ValueError(f"Two columns are named {name!r}. Drop or rename one.")
        if name in table:
            return pd.Index(table[name], tupleize_cols=False)
        return table.index.get_level_values(name)
    values, has_labels = frames.convert(given)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ndim(values) != 1:
        raise ValueError(
            f"{option} must hold one label for each row, or name a column."
        )
    rows = aligned_with_table(
        frames.as_series(values), table, option, labelled and has_labels
    )
    return pd.Index(rows, tupleize_cols=False)


def is_name(given: NameOrColumn) -> bool:
    """Say whether an argument is a single name, and not a list or None."""
    return given is not None and not pd.api.types.is_list_like(given)


def column_names(given: NameOrColumn, table: pd.DataFrame) -> list[Any]:
    """Return the columns or levels that an argument names; none if it holds values."""
    if is_name(given):
        return [given]
    if not isinstance(given, list | tuple):
        return []
    known = [*table, *table.index.names]
    if isinstance(given, tuple) and given in known:
        return [given]
    if 0 < len(given) <= _MOST_NAMES and all(isinstance(name, str) for name in given):
        # In a table of very few rows, these may be the rows' labels after all.
        return list(given) if len(given) != len(table) or given[0] in known else []
    return []


def without_named(table: pd.DataFrame, *arguments: NameOrColumn) -> pd.DataFrame:
    """Return a table without the columns that some arguments name."""
    used: list[Hashable] = [
        name
        for given in arguments
        for name in column_names(given, table)
        if name in table
    ]
    return table.drop(columns=used) if used else table


def aligned_with_table(
    values: _Table, table: pd.DataFrame, what: str, labelled: bool = True
) -> _Table:
    """Return the values that go with a table's rows.

    If the index of the values is named after columns of the table, they are looked up
    by those columns: one value for each firm, say. Otherwise they are `aligned`.
    """
    names, known = values.index.names, [*table, *table.index.names]
    if names != table.index.names and all(
        name is not None and known.count(name) == 1 for name in names
    ):
        levels = [read_column(table, name, what) for name in names]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        if index.isin(values.index).any():
            return (
                values if values.index.equals(index) else by_label(values, index, what)
            )
    return aligned(values, table.index, what, labelled)


def aligned(table: _Table, index: pd.Index, what: str, labelled: bool = True) -> _Table:
    """Return a table's rows in the order of `index`; `what` names it in messages.

    Rows are matched by label if the user `labelled` both sides, and otherwise by
    position. An index that is just 0, 1, 2, ... may or may not be meant as labels. It
    is taken as labels if all of them match. If not, the rows go by position, with a
    warning if the other side looks sorted or filtered.
    """
    given = table.index
    if given.equals(index):
        return table
    if labelled and not (frames.is_default(given) or frames.is_default(index)):
        return by_label(table, index, what)
    same_levels = labelled and index.nlevels == given.nlevels
    numbered = (
        same_levels and frames.are_row_numbers(index) and frames.are_row_numbers(given)
    )
    # Rows that are numbered from 0 may have been numbered anew after a filter, so they
    # do not tell which rows of a longer table they were.
    filtered = numbered and len(given) > len(index) and not frames.is_default(index)
    if (
        same_levels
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


def by_label(table: _Table, index: pd.Index, what: str) -> _Table:
    """Return the table's row for each label in `index`, or refuse if it has not one."""
    given: pd.Index = table.index
    if given.nlevels != index.nlevels:
        raise ValueError(
            f"The index of {what} has the levels {list(given.names)}, and the rows "
            f"that it belongs to have {list(index.names)}. Give it the same labels, or "
            "none to match rows by position."
        )
    if (
        given.nlevels > 1
        and given.names != index.names
        and {*given.names} == {*index.names}
    ):
        given = given.reorder_levels(index.names)
    # Labels that are not asked for may repeat.
    if (twice := given[given.duplicated() & given.isin(index)]).size:
        raise ValueError(
            f"{what} has no single row for {label(twice[0])}, but several. Keep one."
        )
    is_first = ~given.duplicated()
    positions = given[is_first].get_indexer(index)
    if (positions >= 0).all():
        return table.iloc[np.flatnonzero(is_first)[positions]]
    shown = given.sort_values() if is_dated(given) else given
    extent = (
        f"runs from {label(shown[0])} to {label(shown[-1])}"
        if len(given)
        else "is empty"
    )
    if given.dtype.kind != index.dtype.kind:
        extent += f", as {given.dtype} and not {index.dtype}"
    raise ValueError(
        f"{what} has no single row for {label(index[positions < 0][0])}: it "
        f"{extent}. Add the rows that it lacks, or give it no labels to match "
        "rows by position."
    )


def check_same_order(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments with labels in different orders, if the series have none.

    All are then matched to the series by position, so one of them would be wrong.
    """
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
