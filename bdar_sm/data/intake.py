"""From a user's series, in any usual form, to a `Dataset`.

`read` takes the data once through each of these steps:

====================  =================================================================
to pandas             `as_frame`, after `frames.convert`
keys                  `keys.split` finds each row's time and unit
states                `scale.encode` turns each series' labels into codes from 0
covariates            `design.read` matches their rows to those of the series
order and gaps        `timeline.arrange` sorts the rows and puts skipped periods back
dataset               `assemble` puts every column in that order
====================  =================================================================

The rows are sorted last, when all columns are arrays. Formulas (`formula.reading`) come
before these steps. New rows for a fitted model (`new_rows`) and `discretize` call the
same steps with settings of their own.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design, frames, keys, per_row
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design, Evaluated
from bdar_sm.data.formula.terms import Formula
from bdar_sm.data.keys import Keys
from bdar_sm.data.per_row import RowColumns
from bdar_sm.data.states import missing_codes
from bdar_sm.data.states.scale import Scale, encode, states_by_series
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import is_dated, time_like_columns
from bdar_sm.data.time.timeline import Clock, arrange
from bdar_sm.data.types import (
    Frequency,
    MissingValues,
    NameOrColumn,
    PerSeries,
    States,
    TableLike,
)
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels.rows import Covariates

#: The key in ``endog.attrs`` under which `from_formula` passes on, by the series' name,
#: the formulas that computed series such as ``I(x > 0)``.
FORMULAS = "bdar_sm.formulas"
_COVARIATE_OPTIONS = ("exog", "exog_persistence")
_PANEL_ADVICE = (
    "If they are several units' series, join them end to end and name each row's "
    "unit with groups=."
)


class MissingValueError(MissingDataError, ValueError):
    """A gap under ``missing="raise"``; statsmodels' own error is no ValueError."""


class KeyedTable(NamedTuple):
    """A user's series after the first two steps: in pandas, and with their keys.

    `series` has only the columns that are modelled, in the user's order of rows.
    """

    series: pd.DataFrame
    keys: Keys
    clock: Clock
    row_columns: RowColumns
    formulas: Mapping[Hashable, Formula]


def read(
    endog: TableLike | KeyedTable,
    *,
    count: int | None = None,
    states: PerSeries[States | None] = None,
    margins: Sequence[type[Margin]] | None = None,
    groups: NameOrColumn = None,
    time: NameOrColumn = None,
    freq: Frequency | None = None,
    na_values: MissingValues = None,
    missing: str = "none",
    covariates: Sequence[TableLike | Evaluated | None] = (None, None),
    row_columns: Mapping[str, NameOrColumn] | None = None,
    nominal: bool = False,
) -> Dataset:
    """Check and copy a user's data, and return them as codes in order of unit and time.

    Parameters
    ----------
    endog : table or KeyedTable
        The series. A caller that needed their names first passes its `keyed_table`.
    count : int, optional
        The number of series that the model takes. By default, any.
    states, groups, time, freq, na_values, missing
        As for `BDAR1Model`.
    margins : sequence of Margin classes, optional
        One for each series, or one for all. They tell counts from states.
    covariates : pair
        The user's `exog` and `exog_persistence`.
    row_columns : dict, optional
        Further arguments with a value for each row, by keyword. See `per_row`.
    nominal : bool, default False
        Whether a series may be text with no order.
    """
    # To pandas, and keys.
    table = keyed_table(endog, time, groups, freq, row_columns)
    if not table.keys.labelled:
        by_position = {"groups": groups, "time": time, **(row_columns or {})}
        by_position.update(zip(_COVARIATE_OPTIONS, covariates, strict=True))
        per_row.check_same_order(by_position)
    names = series_names(table.series, count)
    if not len(table.series):
        raise ValueError(f"There are too few rows: {listing(names)} have none.")

    # States.
    scales, codes = _encode_series(table, names, states, margins, na_values, nominal)

    # Covariates.
    sides = [
        design.read(exog, option, table.series.index, table.keys, table.clock.step)
        for exog, option in zip(covariates, _COVARIATE_OPTIONS, strict=True)
    ]
    missing_codes.warn_of_covariates(design.variables_of(sides))
    is_subset = any(side.subset for side in sides)

    # Order and gaps, and the dataset.
    return assemble(
        scales,
        codes,
        table.keys,
        table.clock,
        Covariates(*(side.values for side in sides)),
        tuple(side.design for side in sides),
        table.row_columns,
        missing,
        np.zeros(len(codes), dtype=bool) if is_subset else None,
    )


def keyed_table(
    endog: TableLike | KeyedTable,
    time: NameOrColumn = None,
    groups: NameOrColumn = None,
    freq: Frequency | None = None,
    row_columns: Mapping[str, NameOrColumn] | None = None,
) -> KeyedTable:
    """Take the first two steps of `read`, unless `endog` has been through them."""
    if isinstance(endog, KeyedTable):
        return endog
    clock, row_columns = Clock.read(freq), row_columns or {}
    data, labelled = frames.convert(endog)
    whole = as_frame(data)
    rest, row_keys = keys.split(whole, time, groups, labelled=labelled, step=clock.step)
    return KeyedTable(
        per_row.without_named(rest, *row_columns.values()),
        row_keys,
        clock,
        RowColumns.read(whole, row_columns, labelled),
        getattr(endog, "attrs", {}).get(FORMULAS, {}),
    )


def as_frame(endog: Any) -> pd.DataFrame:
    """Return series that have been through `frames.convert` as columns of a table."""
    if isinstance(endog, pd.DataFrame):
        return endog
    if isinstance(endog, pd.Series):
        return endog.to_frame(0 if endog.name is None else endog.name)
    if isinstance(endog, Mapping):
        if not any(isinstance(column, pd.Series) for column in endog.values()):
            return frames.from_mapping(endog)
        columns = list(map(frames.to_pandas, endog.values()))
        return _side_by_side(endog.values(), columns, list(endog))
    # A list holds rows, unless it is one or two columns, or several long Series.
    if isinstance(endog, list | tuple) and (
        0 < len(endog) <= 2
        or all(
            isinstance(entry, pd.Series) and len(entry) > len(endog) for entry in endog
        )
    ):
        columns = list(map(frames.to_pandas, endog))
        if columns and all(frames.dimensions(column) == 1 for column in columns):
            names = [getattr(column, "name", None) for column in columns]
            return _side_by_side(endog, columns, names)
    if isinstance(endog, np.ma.MaskedArray):
        return pd.DataFrame(np.ma.filled(endog.astype(object), np.nan))
    if (axes := frames.dimensions(endog)) is None:
        raise ValueError(f"The rows of endog have different lengths. {_PANEL_ADVICE}")
    if not pd.api.types.is_list_like(endog) or axes > 2:
        is_path = isinstance(endog, str | os.PathLike)
        raise ValueError(
            "endog must be a table with a row for each period, not "
            f"{type(endog).__name__} of shape {np.shape(endog)}."
            + (" To read a file, use read_series()." if is_path else "")
        )
    return frames.with_gaps(pd.DataFrame(endog))


def _side_by_side(
    given: Iterable[Any], converted: Sequence[Any], names: Sequence[Hashable]
) -> pd.DataFrame:
    """Join separate columns, as `given` and as `converted` to pandas, into a table.

    Rows are matched by label if all were given as Series, and otherwise by position.
    """
    columns = list(map(frames.as_series, converted))
    is_series = [isinstance(column, pd.Series) for column in given]
    names = [i if name is None else name for i, name in enumerate(names)]
    # The table takes the index of the first or the last column. Labels are preferred to
    # the numbers 0, 1, 2, ..., unless they are only those numbers in another order.
    index, last = columns[0].index, columns[-1].index
    if frames.is_default(index) and not (last.nlevels == 1 and last.isin(index).all()):
        index = last
    elif frames.is_default(last) and index.nlevels == 1 and index.isin(last).all():
        index = last if is_series[-1] else index
    if all(
        is_dated(column.index)
        and column.index.is_unique
        and column.index.dtype == index.dtype
        for column in columns
    ):
        # Series that cover different dates leave gaps in each other.
        for column in columns:
            index = index if index.equals(column.index) else index.union(column.index)
        columns = [column.reindex(index) for column in columns]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(
            f"The series {listing(names)} have {listing(map(len, columns))} rows. "
            f"Give them the same length, or dates to match them by. {_PANEL_ADVICE}"
        )
    values = {
        i: per_row.aligned(column, index, f"series {names[i]!r}", all(is_series)).array
        for i, column in enumerate(columns)
    }
    return pd.DataFrame(values, index=index).set_axis(
        pd.Index(names, tupleize_cols=False), axis=1
    )


def series_names(series: pd.DataFrame, count: int | None) -> list[Hashable]:
    """Check that a table has `count` columns, and return a distinct name for each.

    Numbered columns become "y", or "y1", "y2" and so on.
    """
    names = list(series.columns)
    if not names or len(names) != (count or len(names)):
        raise _wrong_number_of_series(series, count or 1)
    for i, name in enumerate(names):
        if isinstance(name, int) and name == i:
            names[i] = "y" if len(names) == 1 else f"y{i + 1}"
        elif str(name) in map(str, names[:i]):
            names[i] = f"{name}.{i}"
    return names


def _wrong_number_of_series(series: pd.DataFrame, count: int) -> ValueError:
    """Return the error, with advice on what any further columns may be."""
    wanted = {
        1: "one column, such as data['a']",
        2: "two columns, such as data[['a', 'b']]",
    }.get(count, f"{count} columns")
    message = (
        f"The model takes {wanted}, with a row for each period. It was given "
        f"{series.shape[1]}: {listing(series)}."
    )
    if times := [column.name for column in time_like_columns(series)]:
        message += f" Name the time with time={times[0]!r}."
    if (others := series.shape[1] - len(times)) > count:
        message += " Name a panel's units with groups=."
    if others > 2 >= count:
        message += " For three or more series, use MDARModel."
    return ValueError(message)


def _encode_series(
    table: KeyedTable,
    names: list[Hashable],
    states: PerSeries[States | None],
    margins: Sequence[type[Margin]] | None,
    na_values: MissingValues,
    nominal: bool,
) -> tuple[tuple[Scale, ...], Array]:
    """Return the scale of each series, and the codes with shape (rows, series)."""
    declared = states_by_series(states, names)
    margins = list(margins or [Categorical])
    if len(margins) == 1:
        margins *= len(names)
    if (
        isinstance(states, list | tuple)
        and len(set(declared)) == 1
        and not all(margin.parametric for margin in margins)
    ):
        # One list of states for all series is not meant for those that are counts.
        declared = [
            None if margin.for_counts else labels
            for labels, margin in zip(declared, margins, strict=True)
        ]
    columns = [column for _, column in table.series.items()]
    missing = missing_codes.by_series(na_values, names)
    encoded = [
        encode(columns[i], name, declared[i], margins[i], nominal, missing[i])
        for i, name in enumerate(names)
    ]
    missing_codes.warn_of_unmatched(
        na_values, {name: [columns[i]] for i, name in enumerate(names)}
    )
    scales = tuple(
        replace(scale, formula=table.formulas.get(scale.name)) for scale, _ in encoded
    )
    return scales, np.array([codes for _, codes in encoded]).T


def assemble(
    scales: tuple[Scale, ...],
    codes: Array,
    row_keys: Keys,
    clock: Clock,
    covariates: Covariates,
    designs: tuple[Design, ...],
    row_columns: RowColumns,
    missing: str,
    droppable: Array | None = None,
) -> Dataset:
    """Sort all columns by unit and time, insert skipped periods, and apply `missing`.

    `codes` has the shape (rows, series), and all arguments have the user's order of
    rows. A row that lacks a covariate is an error later on, unless it becomes one of
    the dataset's `breaks`. With ``missing="drop"`` any row can. Otherwise only the rows
    that `droppable` flags and the skipped periods can, and none if that is None.
    """
    check_choice(missing, "missing", ("none", "drop", "raise"))
    timeline, source = arrange(row_keys, clock)
    if source is not None:
        skipped = source < 0
        codes, covariates = codes[source], covariates.at(source)
        codes[skipped] = MISSING
        for values in covariates:
            values[skipped] = np.nan
        row_columns = row_columns.at(source)
        droppable = None if droppable is None else droppable[source] | skipped
    breaks = None
    if covariates.varying and (missing == "drop" or droppable is not None):
        lacking = np.isnan(np.hstack(covariates)).any(axis=1)
        lacking[timeline.offsets[:-1]] = False  # a unit's first row needs no covariates
        rows = np.flatnonzero(lacking if missing == "drop" else lacking & droppable)
        breaks = rows if len(rows) else None
    if missing != "none" and codes.min() == MISSING:
        if missing == "raise":
            row, column = np.argwhere(codes == MISSING)[0]
            raise MissingValueError(
                f"Column {scales[column].name!r} is missing at "
                f"{label(timeline.index()[row])}. Fill it in, or use missing='none' "
                "for the exact likelihood with gaps."
            )
        codes[(codes == MISSING).any(axis=1)] = MISSING
    return Dataset(
        scales,
        codes,
        timeline,
        covariates,
        designs,
        source,
        breaks,
        row_columns=row_columns,
    )


def refuse_time_columns(series: pd.DataFrame) -> None:
    """Refuse a column of times, for a model that would take it as one more series."""
    if times := [column.name for column in time_like_columns(series)]:
        raise ValueError(
            f"Column {times[0]!r} seems to tell the time, and would be modelled as a "
            f"series. Name it with time={times[0]!r}, drop it, or rename it."
        )
