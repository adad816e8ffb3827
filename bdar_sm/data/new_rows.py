"""New rows for a fitted model: in place of its data, after them, or to forecast.

New rows take the steps of `intake.read`, but each step is set by the model's data. The
keys are looked for in the same columns, the periods are counted in the same way, the
states keep their codes, and formulas keep what they learned in the fit.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design, frames, intake, keys, matching, per_row
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design
from bdar_sm.data.errors import NewLevelError, UnknownStateError
from bdar_sm.data.formula import responses
from bdar_sm.data.keys import Keys
from bdar_sm.data.per_row import RowColumns
from bdar_sm.data.states.scale import Scale, encode
from bdar_sm.data.time.periods import Step, label, read_step
from bdar_sm.data.time.time_labels import are_years, comparable, is_dated, numbered
from bdar_sm.data.time.timeline import Clock, Timeline, warn_of_ignored_time
from bdar_sm.data.types import NameOrColumn, TableLike
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels.rows import Covariates


def extend(
    old: Dataset,
    endog: TableLike,
    exog: TableLike | None,
    groups: NameOrColumn,
    time: NameOrColumn,
    *,
    margins: Sequence[type[Margin]],
    missing: str,
    order: int,
    append: bool,
    refit: bool,
    row_columns: Mapping[str, NameOrColumn] | None = None,
) -> Dataset:
    """Read new rows as the `old` ones were read.

    Parameters
    ----------
    old : Dataset
        The model's data.
    endog, exog, groups, time
        The user's arguments. `endog` may hold the covariates and the keys too.
    margins, missing, order
        The model's margins, rule for missing values and number of lags.
    append : bool
        Return the old rows followed by the new, and not the new rows alone.
    refit : bool
        The model will be estimated again. So a series whose states were not declared
        may gain states, and a factor of a formula may gain levels.
    row_columns : dict, optional
        As for `intake.read`.
    """
    # To pandas, and keys.
    given, labelled = frames.convert(endog)
    whole = _with_computed_series(_as_frame(given, old), old)
    row_columns = row_columns or {}
    rest, new_keys = _split_keys(whole, old, time, groups, labelled, append)
    rest = per_row.without_named(rest, *row_columns.values())
    carried = RowColumns.read(whole, row_columns, labelled)

    # Covariates. A unit's only row is conditioned on by a model with lags, and needs
    # none.
    optional = bool(order) and new_keys.one_row_each and not append
    table = _covariate_table(old, exog, whole, new_keys, optional)
    designs, covariates = zip(
        *(
            _new_covariates(old, kind, table, len(rest), append, refit)
            for kind in range(len(old.designs))
        ),
        strict=True,
    )

    columns = [
        column.reset_index(drop=True)
        for _, column in _series_columns(rest, old).items()
    ]
    clock, droppable = _clock_for(old.timeline, new_keys, append, refit), None
    if append:
        new_keys = _joined_keys(old.timeline, new_keys)
        carried = old.row_columns.followed_by(carried)
        columns = [
            pd.concat([before.astype(object), after.astype(object)], ignore_index=True)
            for (_, before), after in zip(old.frame().items(), columns, strict=True)
        ]
        if old.breaks is not None:
            droppable = np.isin(np.arange(len(new_keys.labels)), old.breaks)

    # States.
    scales, codes = zip(
        *map(partial(_encode, refit), old.scales, columns, margins), strict=True
    )

    # Order and gaps, and the dataset.
    data = intake.assemble(
        scales,
        np.column_stack(codes),
        new_keys,
        clock,
        Covariates(*covariates),
        designs,
        carried,
        missing,
        droppable,
    )
    if not append:
        warn_of_ignored_time(whole, data.timeline, data.source)
    return data


def only_new(joined: Dataset, old: int, lags: int) -> Dataset:
    """Keep the appended rows of a dataset, and each unit's `lags` rows before them.

    `old` is the number of rows that the dataset had before.
    """
    sources, offsets = joined.sources(), joined.timeline.offsets
    starts, ends = offsets[:-1], offsets[1:]
    old_rows = np.where((sources >= 0) & (sources < old), np.arange(len(sources)), -1)
    first_new = np.maximum(np.maximum.reduceat(old_rows, starts) + 1, starts)
    # A unit with no new rows keeps none.
    begin = np.where(first_new < ends, np.maximum(first_new - lags, starts), first_new)
    gaps_before = np.append(0, (joined.codes == MISSING).any(axis=1).cumsum())
    if (gaps_before[first_new] > gaps_before[begin]).any():
        raise ValueError(
            "extend needs the old data to end in complete rows, since otherwise the "
            "new rows depend on earlier ones. Use append()."
        )
    later, breaks = joined.between(begin, ends), None
    if joined.breaks is not None:
        kept = np.arange(len(sources))[later.place]
        breaks = np.flatnonzero(np.isin(kept, joined.breaks))
    return replace(later, place=slice(None), breaks=breaks)


def future_covariates(
    data: Dataset, exog: TableLike | None, index: pd.Index, steps: int
) -> Covariates:
    """Return the covariates of a forecast of `steps` periods, with this row `index`."""
    table = design.new_table(data.designs, exog, len(index))
    if table is not None:
        table = matching.rows_for_forecast(
            _with_levels(table), index, steps, data.timeline.step
        )
    covariates = design.new_covariates(data.designs, table, len(index))
    design.check_all_finite(data.designs, covariates, index)
    return covariates


# The series


def _as_frame(given: Any, old: Dataset) -> pd.DataFrame:
    """Apply `intake.as_frame` to new data, which may be as short as one or two rows.

    So a flat list is one row, and a list of two lists is two rows and not two columns.
    """
    count = len(old.names)
    if (row := frames.one_row(given, old.names)) is not None:
        return row
    if count == 1 and np.isscalar(given):
        return pd.DataFrame([given])
    if (
        count > 1
        and isinstance(given, list | tuple | np.ndarray)
        and frames.dimensions(given)
    ):
        holds_columns = any(
            isinstance(frames.to_pandas(entry), pd.Series) for entry in given[:2]
        )
        shape = np.shape(given)
        holds_rows = shape == (count,) or (
            isinstance(given, list) and shape[1:] == (count,)
        )
        if holds_rows and not holds_columns:
            return pd.DataFrame(np.array(given, dtype=object).reshape(-1, count))
    return intake.as_frame(given)


def _with_computed_series(table: pd.DataFrame, old: Dataset) -> pd.DataFrame:
    """Add the series that a formula's left side computes from the table's columns."""
    if not any(isinstance(name, str) for name in table):
        return table
    for scale in old.scales:
        if scale.name not in table and scale.formula is not None:
            variables = responses.without_codes(
                table, list(scale.formula.training), scale.na_values
            )
            table = table.assign(**{str(scale.name): scale.formula.response(variables)})
        elif scale.name not in table and responses.is_term(scale.name):
            raise ValueError(
                f"The series {scale.name!r} reads other rows than its own, so it "
                "cannot be computed for new ones. Give the new data the columns "
                f"{listing(old.names)}."
            )
    return table


def _series_columns(frame: pd.DataFrame, old: Dataset) -> pd.DataFrame:
    """Return the columns that hold the model's series, in the model's order.

    They are matched by name, or by position if one side has no names.
    """
    if frame.columns.is_unique and all(name in frame for name in old.names):
        frame = frame[old.names]
    elif set(frame.columns) == set(range(frame.shape[1])):
        frame = frame.sort_index(axis=1)
    elif frame.columns.is_unique and (
        frame.shape[1] > len(old.names) or 2 < len(old.names) != frame.shape[1]
    ):
        raise ValueError(
            f"The new data lack "
            f"{listing(name for name in old.names if name not in frame)}. "
            f"They have {listing(frame, 12)}."
        )
    check_names(intake.series_names(frame, len(old.names)), old.names)
    if not len(frame):
        raise ValueError("The new data have no rows.")
    return frame


def check_names(given: list[Hashable], names: list[Hashable]) -> None:
    """Refuse to match several series by position, unless one side has no names."""
    unnamed = [f"y{i + 1}" for i in range(len(names))]
    if (
        len(names) > 1
        and given != names
        and (unnamed not in (given, names) or {*given} & {*names})
    ):
        raise ValueError(
            f"The new data have the columns {listing(given)}, and the model has "
            f"{listing(names)}. Rename them to match, as with set_axis({names!r}, "
            "axis=1)."
        )


def _encode(
    refit: bool, scale: Scale, column: pd.Series, margin: type[Margin]
) -> tuple[Scale, Array]:
    """Return a series' scale and codes. Only a `refit` may widen the scale."""
    infer_states = not scale.labels or (refit and not scale.declared)
    try:
        new_scale, codes = encode(
            column,
            scale.name,
            None if infer_states else scale.labels,
            margin,
            not scale.ordered,
            scale.na_values,
        )
    except UnknownStateError as error:
        # Declared states must be mended by the user, whereas a refit adds to others.
        check_known([] if scale.declared else error.values, scale)
        raise
    return replace(new_scale, formula=scale.formula) if infer_states else scale, codes


def check_known(new: Collection[Any], scale: Scale) -> None:
    """Refuse `new` labels, if there are any: the fit gives them probability 0."""
    if len(new):
        raise ValueError(
            f"Column {scale.name!r} holds {listing(new)}, to which the fit gives "
            "probability 0 because it never occurred. Use refit=True."
        ) from None


# The covariates


def _covariate_table(
    old: Dataset,
    exog: TableLike | None,
    whole: pd.DataFrame,
    new_keys: Keys,
    optional: bool,
) -> pd.DataFrame | None:
    """Return the table that holds the new rows' covariates, or None if none does.

    Without `exog` that is the `whole` table of the new series, as for a formula. If
    the covariates are `optional`, that table may lack them.
    """
    needed = {name for side in old.designs for name in side.needed}
    if exog is None and optional and not needed <= set(_with_levels(whole)):
        return None
    has_more_columns = whole.shape[1] > len(old.names)
    if exog is None and old.covariates.varying and (has_more_columns or not needed):
        return _with_levels(whole)
    given = frames.convert(exog)
    if (table := design.new_table(old.designs, given, len(whole))) is None:
        return None
    return matching.rows_for_series(
        _with_levels(table),
        whole.index,
        new_keys,
        "exog",
        given.labelled and new_keys.labelled,
        old.timeline.step,
    )


def _with_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Copy named index levels into columns, where a formula may read them."""
    names = [
        name
        for name in table.index.names
        if isinstance(name, str) and name not in table
    ]
    return table.assign(**{name: table.index.get_level_values(name) for name in names})


def _new_covariates(
    old: Dataset,
    kind: int,
    table: pd.DataFrame | None,
    rows: int,
    append: bool,
    refit: bool,
) -> tuple[Design, Array]:
    """Return the design and the covariates of the margins (0) or of persistence (1).

    With `append` they cover the old rows too. For a `refit`, factors may gain levels.
    """
    before = old.designs[kind]
    after = before.with_variables(table)
    if append:
        variables = None
        if before.variables is not None and after.variables is not None:
            earlier = before.variables.reindex(old.sources())
            variables = pd.concat([earlier, after.variables])
        after = before.with_variables(variables)
    try:
        values = (
            np.full((rows, len(before.names)), np.nan)
            if table is None
            else before.select(table, predicted=False)
        )
    except NewLevelError:
        if not refit or after.formula is None or after.variables is None:
            raise
        formula = after.formula.with_levels_of(after.variables)
        terms = formula.evaluate_new(after.variables)
        return Design(tuple(terms), formula, after.variables), design.numbers(terms)
    return after, np.vstack([old.covariates[kind], values]) if append else values


# The times and units


def _split_keys(
    table: pd.DataFrame,
    old: Dataset,
    time: Any,
    groups: Any,
    labelled: bool,
    append: bool,
) -> tuple[pd.DataFrame, Keys]:
    """Find the new rows' keys, by default in the columns that held the old rows'."""
    timeline, others = old.timeline, table.drop(columns=old.names, errors="ignore")
    if groups is None and timeline.units is not None:
        groups = (
            keys.columns_of(timeline.units.name, [*others, *table.index.names]) or None
        )
    if time is None and timeline.timed:
        parts = keys.columns_of(timeline.times.name, table.index.names)
        time = matching.time_columns(others, timeline.times, timeline.step) or (
            parts if len(parts) > 1 else None
        )
    if append and isinstance(timeline.times, pd.CategoricalIndex):
        # Labels such as "wave 9" get their order when they are joined to the old ones.
        return keys.split(table, time, groups, labelled=labelled, read_times=False)
    step = timeline.step if append or timeline.stated else None
    return keys.split(table, time, groups, labelled=labelled, step=step)


def _clock_for(old: Timeline, new: Keys, append: bool, refit: bool) -> Clock:
    """Return how to count the periods between the new rows.

    That is the way of the old rows, unless the new rows' times are of another kind.
    """
    if append or (old.stated and old.step is None):
        return old.clock
    if new.times is None or not len(new.times):
        return Clock()
    same_kind = old.timed and _are_same_kind(old.times, new.times)
    # One row for each unit shows no frequency, so none may be inferred from it.
    if new.one_row_each and (same_kind or isinstance(new.times, pd.DatetimeIndex)):
        return old.clock if same_kind else Clock(consecutive=True)
    # A frequency that the user stated is kept. One that was only inferred is inferred
    # anew for a refit, and where the old times were irregular.
    is_kept = old.stated or not (refit or old.consecutive)
    return old.clock if same_kind and is_kept else Clock()


def _are_same_kind(old: pd.Index, new: pd.Index) -> bool:
    """Say whether both are dates, or both years, or have the same type and name."""
    if is_dated(old) or is_dated(new):
        return is_dated(old) and is_dated(new)
    same_name = old.name is not None and old.name == new.name
    return old.dtype == new.dtype and (same_name or (are_years(old) and are_years(new)))


def _joined_keys(old: Timeline, new: Keys) -> Keys:
    """Return the keys of the old rows followed by the new, which must be later."""
    if (new.units is None) != (old.units is None):
        raise ValueError(
            "The new rows need units (groups=, or a (unit, time) index) if the model's "
            "data have them, and only then."
        )
    # The number of each new row's unit among the old units, or -1 for a new unit.
    old_unit, units = np.zeros(len(new.labels), dtype=int), None
    if new.units is not None and old.units is not None:
        old_unit = old.units.get_indexer(new.units)
        unknown = new.units[old_unit < 0]
        # The unit "7" beside the model's 7 is a slip, and not a new unit.
        if (mistyped := unknown[unknown.astype(str).isin(old.units.astype(str))]).size:
            raise ValueError(
                f"The unit {mistyped[0]!r} is of another type than the model's, such "
                f"as {old.units.tolist()[0]!r}. Convert the new rows' units."
            )
        units = (
            old.units.repeat(np.diff(old.offsets))
            .append(new.units)
            .rename(old.units.name)
        )
    if not old.timed:
        numbers = pd.RangeIndex(len(old.times) + len(old_unit))
        return Keys(numbers, numbers if units is None else None, units)
    earlier, times = _on_one_scale(old, new)
    last = earlier[old.offsets[1:] - 1]
    if (early := np.flatnonzero((times <= last[old_unit]) & (old_unit >= 0))).size:
        raise ValueError(
            f"The new row at {label(times[early[0]])} does not come after the data, "
            f"which end at {label(last[old_unit[early[0]]])}. Append only later "
            "rows, or use apply()."
        )
    times = earlier.append(times).rename(old.times.name)
    return Keys(times, times, units)


def _on_one_scale(old: Timeline, new: Keys) -> tuple[pd.Index, pd.Index]:
    """Return the old times and the new, in types that can be joined.

    New rows that have no times follow on directly from the old.
    """
    earlier = old.times
    if isinstance(earlier, pd.CategoricalIndex):
        return _in_one_order(earlier, new.labels)
    if new.times is None or (frames.is_default(new.labels) and not new.stated):
        if old.period is None or new.units is not None:
            raise ValueError(
                "The new rows need times, as the model's data have: give them an index "
                "of times, or name their column with time=."
            )
        return earlier, old.future(np.array([len(new.labels)]))
    if isinstance(earlier, pd.DatetimeIndex) and isinstance(new.times, pd.PeriodIndex):
        old_step, new_step = old.step or Step(), read_step(new.times.freq)
        if (
            (old_step.months, old_step.days)
            == (new_step.months, new_step.days)
            != (0, 0)
        ):
            return comparable(earlier, new.times), new.times
    times = comparable(new.times, earlier)
    both_numbers = {earlier.dtype.kind, times.dtype.kind} <= {"i", "f"}
    if not both_numbers and (
        type(times) is not type(earlier)
        or (isinstance(times, pd.PeriodIndex) and times.dtype != earlier.dtype)
    ):
        raise ValueError(
            f"The new rows have an index of {times.dtype}, and the model's data one of "
            f"{earlier.dtype}. Convert it, or pass values with no index to follow on "
            "directly."
        )
    return earlier, times


def _in_one_order(old: pd.CategoricalIndex, new: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return ordered labels and new ones with the same categories.

    Labels that the old categories lack get their place from the new labels' own order,
    or else from the number in them, as in "wave 9".
    """
    known = order = old.categories
    if not new.isin(known).all():
        if isinstance(new, pd.CategoricalIndex) and new.ordered:
            order = known.append(new.categories[~new.categories.isin(known)])
            order = new.categories if known.isin(new.categories).all() else order
        elif (by_number := numbered(known.append(pd.Index(list(new))))) is not None:
            order = by_number.categories
    if not (new.isin(order).all() and (np.diff(order.get_indexer(known)) == 1).all()):
        raise ValueError(
            f"The new rows' times, {listing(new.unique(), 3)}, have no place after the "
            f"model's, which end with {known[-1]!r}. Give them as an ordered "
            "Categorical."
        )
    earlier, later = (
        pd.CategoricalIndex(list(labels), order, ordered=True) for labels in (old, new)
    )
    return earlier, later
