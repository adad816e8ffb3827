"""New rows for a fitted model: in place of its data, or after them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design, frequency, intake
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design
from bdar_sm.data.scale import Scale, encode
from bdar_sm.data.timeline import label
from bdar_sm.distributions.margin import Margin
from bdar_sm.kernels.rows import Covariates


def extend(
    old: Dataset,
    endog: Any,
    exog: Any,
    groups: Any,
    *,
    margins: Sequence[type[Margin]],
    missing: str,
    append: bool,
    new_states: bool,
) -> Dataset:
    """Read new rows as the old ones were read.

    With `new_states`, a series whose states were not declared may gain some.
    """
    labelled = design.has_labels(endog)
    if isinstance(endog, pd.DataFrame):
        # One table may hold everything, as for a formula.
        if (
            groups is None
            and old.timeline.units is not None
            and old.timeline.units.name in endog
        ):
            groups = old.timeline.units.name
        if exog is None and old.covariates.varying and endog.shape[1] > len(old.names):
            exog = endog
    frame, units = intake.split_groups(_as_rows(endog, old), groups, labelled)
    frame = _same_columns(frame, old)
    index = frame.index
    table = design.new_table(old.designs, exog, index, labelled=labelled)
    covariates = Covariates(*(side.select(table) for side in old.designs))
    designs = [side.with_variables(table) for side in old.designs]
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    if append:
        index, units = _joined_labels(old, index, units)
        earlier = [column.astype(object) for _, column in old.frame().items()]
        columns = [
            pd.concat([before, after.astype(object)], ignore_index=True)
            for before, after in zip(earlier, columns, strict=True)
        ]
        covariates = Covariates(
            *map(np.vstack, zip(old.covariates, covariates, strict=True))
        )
        designs = list(map(partial(_after, old.sources()), old.designs, designs))
    scales, codes = [], []
    for scale, column, margin in zip(old.scales, columns, margins, strict=True):
        anew = not scale.labels or (new_states and not scale.declared)
        if not (anew or scale.declared):
            check_known(set(column.dropna()) - {"", *scale.labels}, scale)
        found, series_codes = encode(
            column,
            scale.name,
            None if anew else scale.labels,
            margin,
            not scale.ordered,
        )
        scales.append(found if anew else scale)
        codes.append(series_codes)
    return intake.assemble(
        tuple(scales),
        np.column_stack(codes),
        index,
        units,
        covariates,
        tuple(designs),
        missing,
    )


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
        )


def _as_rows(endog: Any, old: Dataset) -> pd.DataFrame:
    """Read new data, which unlike a model's own may be just one or two rows."""
    pair = len(old.names) == 2
    if pair and isinstance(endog, pd.Series) and set(old.names) <= set(endog.index):
        return pd.DataFrame(
            [endog.to_dict()], None if endog.name is None else [endog.name]
        )
    if (
        pair
        and isinstance(endog, list | tuple | np.ndarray)
        and not design.has_labels(endog)
    ):
        shape = np.shape(endog)
        if shape == (2,) or (isinstance(endog, list) and shape[1:] == (2,)):
            return pd.DataFrame(np.array(endog, dtype=object).reshape(-1, 2))
    return intake.as_frame(endog)


def _same_columns(frame: pd.DataFrame, old: Dataset) -> pd.DataFrame:
    """Match columns by name, or by position if they have none."""
    if frame.columns.is_unique and all(name in frame for name in old.names):
        frame = frame[old.names]
    names = intake.series_names(frame, len(old.names))
    if names != old.names and set(names) & set(old.names):
        raise ValueError(
            f"The new data have the columns {listing(names)}, and the model has "
            f"{listing(old.names)}. Rename them to match."
        )
    if not len(frame):
        raise ValueError("The new data have no rows.")
    return frame


def _joined_labels(
    old: Dataset, index: pd.Index, units: pd.Index | None
) -> tuple[pd.Index, pd.Index | None]:
    """Return the times and units of the old rows followed by the new."""
    timeline = old.timeline
    if isinstance(index, pd.MultiIndex):
        level = frequency.unit_level(
            index, None if timeline.units is None else timeline.units.name
        )
        units, index = index.get_level_values(level), index.get_level_values(1 - level)
        index = index.rename("time")
    if (units is None) != (timeline.units is None):
        raise ValueError(
            "The new rows need units (groups=, or a (unit, time) index) if the model's "
            "data have them, and only then."
        )
    place = np.zeros(len(index), dtype=int)
    if units is not None and timeline.units is not None:
        place = timeline.units.get_indexer(units)
        units = (
            timeline.units.repeat(np.diff(timeline.offsets))
            .append(units)
            .rename(timeline.units.name)
        )
    if not timeline.timed:
        return pd.RangeIndex(len(old.codes) + len(index)), units
    last = timeline.times[timeline.offsets[1:] - 1]
    times = (
        None
        if design.is_default(index)
        else frequency.as_time(index, panel=units is not None)
    )
    if times is None:
        if timeline.period is None or units is not None:
            raise ValueError(
                "The new rows need an index of times, as the model's data have."
            )
        times = timeline.future(np.array([len(index)]))
    elif frequency.is_dated(times) != frequency.is_dated(last) or (
        (isinstance(times, pd.PeriodIndex) or isinstance(last, pd.PeriodIndex))
        and times.dtype != last.dtype
    ):
        raise ValueError(
            f"The new rows have an index of {times.dtype}, and the model's data one of "
            f"{last.dtype}. Convert it, or pass values with no index to follow on "
            "directly."
        )
    if (early := np.flatnonzero((times <= last[place]) & (place >= 0))).size:
        raise ValueError(
            f"The new row at {label(times[early[0]])} does not come after the data, "
            f"which end at {label(last[place[early[0]]])}. Append only later rows, or "
            "use apply()."
        )
    return timeline.times.append(times).rename(timeline.times.name), units
