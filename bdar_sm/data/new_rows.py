"""New rows for a fitted model: in place of its data, after them, or to forecast."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import frames, intake, keys
from bdar_sm.data.covariates import design, matching
from bdar_sm.data.covariates.design import Design
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.errors import OutsideError
from bdar_sm.data.formula import responses
from bdar_sm.data.formula.factors import NewLevelError
from bdar_sm.data.keys import Keys
from bdar_sm.data.states.scale import Scale, encode
from bdar_sm.data.time import new_times
from bdar_sm.data.time.timeline import warn_of_ignored_time
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels.rows import Covariates


def future_covariates(
    data: Dataset, exog: Any, index: pd.Index, steps: int
) -> Covariates:
    """Return the covariates of a forecast, whose rows have that index."""
    table = design.new_table(data.designs, exog, len(index))
    if table is not None:
        table = matching.ahead(_with_levels(table), index, steps, data.timeline.step)
    covariates = design.new_covariates(data.designs, table, len(index))
    design.check_all_finite(data.designs, covariates, index)
    return covariates


def _with_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Copy named index levels into columns, where a formula may read them."""
    names = [
        name
        for name in table.index.names
        if isinstance(name, str) and name not in table
    ]
    return table.assign(**{name: table.index.get_level_values(name) for name in names})


def extend(
    old: Dataset,
    endog: Any,
    exog: Any,
    groups: Any,
    time: Any,
    *,
    margins: Sequence[type[Margin]],
    missing: str,
    order: int,
    append: bool,
    refit: bool,
) -> Dataset:
    """Read new rows as the old ones were read.

    For a `refit`, a series whose states were not declared may gain some. A model
    of some `order` above 0 needs no covariates if each unit has just one row.
    """
    whole = _with_series(_as_rows(endog, old), old)
    labelled = frames.has_labels(endog)
    frame, found = _split(whole, old, time, groups, labelled, append)
    needed = {name for side in old.designs for name in side.needed}
    table: pd.DataFrame | None
    if (
        exog is None
        and new_times.one_row_each(found)
        and order
        and not (append or needed <= set(_with_levels(whole)))
    ):
        table = None
    # One table may hold everything, as for a formula.
    elif (
        exog is None
        and old.covariates.varying
        and (whole.shape[1] > len(old.names) or not needed)
    ):
        table = _with_levels(whole)
    elif (table := design.new_table(old.designs, exog, len(frame))) is not None:
        labelled &= frames.has_labels(exog)
        table = matching.beside(
            _with_levels(table), frame.index, found, "exog", labelled, old.timeline.step
        )
    designs, covariates = zip(
        *(
            _new_side(old, kind, table, len(frame), append, refit)
            for kind in range(len(old.designs))
        ),
        strict=True,
    )
    columns = [
        column.reset_index(drop=True) for _, column in _same_columns(frame, old).items()
    ]
    clock, dropped = new_times.clock_for(old.timeline, found, append, refit), None
    if append:
        found = new_times.joined(old.timeline, found)
        earlier = [column.astype(object) for _, column in old.frame().items()]
        columns = [
            pd.concat([before, after.astype(object)], ignore_index=True)
            for before, after in zip(earlier, columns, strict=True)
        ]
        if old.breaks is not None:
            dropped = np.isin(np.arange(len(found.labels)), old.breaks)
    scales, codes = zip(
        *map(partial(_encode, refit), old.scales, columns, margins), strict=True
    )
    data = intake.assemble(
        scales,
        np.column_stack(codes),
        found,
        clock,
        Covariates(*covariates),
        designs,
        missing,
        dropped,
    )
    if not append:
        warn_of_ignored_time(whole, data.timeline, data.source)
    return data


def _new_side(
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
    side = before.with_variables(table)
    if append:
        side = _after(old.sources(), before, side)
    try:
        values = (
            np.full((rows, len(before.names)), np.nan)
            if table is None
            else before.select(table, predicted=False)
        )
    except NewLevelError:
        if not refit or side.formula is None or side.variables is None:
            raise
        formula = side.formula.with_levels_of(side.variables)
        terms = formula.evaluate_new(side.variables)
        return Design(tuple(terms), formula, side.variables), design.numbers(terms)
    return side, np.vstack([old.covariates[kind], values]) if append else values


def only_new(joined: Dataset, old: int, lags: int) -> Dataset:
    """Keep the rows that follow a table's `old` first, and the `lags` before them."""
    sources, offsets = joined.sources(), joined.timeline.offsets
    was_there = np.where((sources >= 0) & (sources < old), np.arange(len(sources)), -1)
    after = np.maximum(np.maximum.reduceat(was_there, offsets[:-1]) + 1, offsets[:-1])
    begin = np.where(after < offsets[1:], np.maximum(after - lags, offsets[:-1]), after)
    gaps = np.append(0, (joined.codes == MISSING).any(axis=1).cumsum())
    if (gaps[after] > gaps[begin]).any():
        raise ValueError(
            "extend needs the old data to end in complete rows, since otherwise the "
            "new rows depend on earlier ones. Use append()."
        )
    later = joined.between(begin, offsets[1:])
    breaks = None
    if joined.breaks is not None:
        kept = np.arange(len(sources))[later.place]
        breaks = np.flatnonzero(np.isin(kept, joined.breaks))
    return replace(later, place=slice(None), breaks=breaks)


def _with_series(table: pd.DataFrame, old: Dataset) -> pd.DataFrame:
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


def _split(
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
        name = timeline.units.name
        groups = keys.columns_of(name, [*others, *table.index.names]) or None
    if time is None and timeline.timed:
        parts = keys.columns_of(timeline.times.name, table.index.names)
        time = matching.time_columns(others, timeline.times, timeline.step) or (
            parts if len(parts) > 1 else None
        )
    if append and isinstance(timeline.times, pd.CategoricalIndex):
        return keys.split(table, time, groups, labelled=labelled, read=False)
    step = timeline.step if append or timeline.stated else None
    return keys.split(table, time, groups, labelled=labelled, step=step)


def _encode(
    refit: bool, scale: Scale, column: pd.Series, margin: type[Margin]
) -> tuple[Scale, Array]:
    anew = not scale.labels or (refit and not scale.declared)
    try:
        found, codes = encode(
            column,
            scale.name,
            None if anew else scale.labels,
            margin,
            not scale.ordered,
            scale.na_values,
        )
    except OutsideError as error:
        check_known([] if scale.declared else error.values, scale)
        raise
    return replace(found, formula=scale.formula) if anew else scale, codes


def _after(sources: Array, old: Design, new: Design) -> Design:
    """Return the design of the old rows, from these sources, followed by the new."""
    if old.variables is None or new.variables is None:
        return old.with_variables(None)
    return old.with_variables(
        pd.concat([old.variables.reindex(sources), new.variables])
    )


def check_known(new: Collection[Any], scale: Scale) -> None:
    """Refuse labels for which a fit has no probability."""
    if len(new):
        raise ValueError(
            f"Column {scale.name!r} holds {listing(new)}, to which the fit gives "
            "probability 0 because it never occurred. Use refit=True."
        ) from None


def _as_rows(endog: Any, old: Dataset) -> pd.DataFrame:
    """Read new data, which unlike a model's own may be just one or two rows."""
    given, count = frames.to_pandas(endog), len(old.names)
    if (row := frames.one_row(given, old.names)) is not None:
        return row
    if count == 1 and np.isscalar(given):
        return pd.DataFrame([given])
    if (
        count > 1
        and isinstance(given, list | tuple | np.ndarray)
        and frames.dimensions(given)
    ):
        named = any(isinstance(frames.to_pandas(z), pd.Series) for z in given[:2])
        shape = np.shape(given)
        if not named and (
            shape == (count,) or (isinstance(given, list) and shape[1:] == (count,))
        ):
            return pd.DataFrame(np.array(given, dtype=object).reshape(-1, count))
    return intake.as_frame(endog)


def _same_columns(frame: pd.DataFrame, old: Dataset) -> pd.DataFrame:
    """Match columns by name, or by position if one side has no names."""
    if frame.columns.is_unique and all(name in frame for name in old.names):
        frame = frame[old.names]
    elif set(frame.columns) == set(range(frame.shape[1])):
        frame = frame.sort_index(axis=1)
    elif frame.columns.is_unique and (
        frame.shape[1] > len(old.names) or 2 < len(old.names) != frame.shape[1]
    ):
        raise ValueError(
            f"The new data lack {listing(n for n in old.names if n not in frame)}. "
            f"They have {listing(frame, 12)}."
        )
    check_names(intake.series_names(frame, len(old.names)), old.names)
    if not len(frame):
        raise ValueError("The new data have no rows.")
    return frame


def check_names(given: list[Any], names: list[Any]) -> None:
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
