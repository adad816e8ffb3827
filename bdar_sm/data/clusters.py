"""The labels for clustered standard errors, ``cov_kwds={"groups": labels}``.

They are given at the fit, when the model has already sorted its rows and filled in
skipped periods. So `read` matches them to the rows of the user's original table. For
new data, `pattern` notes whether the unit or the time decides the cluster, and
`of_new_rows` labels the new rows in the same way.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.data import frames, keys, matching
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.keys import Keys
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import comparable
from bdar_sm.data.types import ColumnLike

_OPTION = "cov_kwds['groups']"
_SERIES_WITH_KEYS = (
    "a Series whose index has the rows' times, and in a panel (unit, time)"
)


def read(given: ColumnLike, data: Dataset, observed: Array) -> Array:
    """Return a copy of the labels, with one for each row of the user's table.

    The user may give a label for each row of the table, or for each observation, or a
    Series that is indexed by the rows' keys.

    `observed` has the observations' positions in that table, in the model's order.
    Other rows need no label, and get None if they have none.
    """
    converted, labelled = frames.convert(given)
    values = _as_series(converted)
    rows = np.flatnonzero(_dataset_rows(data) >= 0)
    if _rows_are_forgotten(values.index, labelled, data):
        labelled &= not frames.is_default(values.index)
        warn(
            f"{_OPTION} may be matched to the wrong rows: after load, append or "
            "extend, a model no longer knows its rows' places in your table. Give "
            f"{_SERIES_WITH_KEYS}, or build the model from the whole table.",
            ValueWarning,
        )
    if len(values) == len(observed) < len(rows):
        rows = np.sort(observed)
        if not labelled or frames.is_default(values.index):
            return _by_observation(values, observed, data)
    elif not labelled and len(values) != len(rows):
        raise ValueError(
            f"{_OPTION} needs a label for each row of the data, or for each of the "
            f"{len(observed)} observations. It has {len(values)}, for {len(rows)} rows."
        )
    if labelled:
        index, wanted = _keys_of(rows, data)
        table = matching.rows_for_series(
            values.to_frame(_OPTION),
            index,
            wanted,
            _OPTION,
            wanted.labelled,
            data.timeline.step,
        )
        values = table[_OPTION]
    return _in_table_order(values, rows, data)


def _as_series(values: Any) -> pd.Series:
    """Check that the labels are one column, and return it."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, str):
        raise ValueError(
            f"{_OPTION} takes the labels themselves, such as data[{values!r}], and not "
            "the name of a column."
        )
    if frames.dimensions(values) != 1:
        raise ValueError(
            f"{_OPTION} needs a label for each row of the data, as one column. Two-way "
            "clustering is not offered."
        )
    return pd.Series(values)


def _dataset_rows(data: Dataset) -> Array:
    """Return the dataset's row for each row of the user's table, or -1 for none."""
    sources = data.sources()
    places = np.full(sources.max() + 1, -1)
    places[sources[sources >= 0]] = np.flatnonzero(sources >= 0)
    return places


def _in_table_order(values: pd.Series, rows: Array, data: Dataset) -> Array:
    """Put labels at their `rows` of the user's table, and None in the other rows."""
    are_numbers = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    count = data.sources().max() + 1
    if are_numbers and len(rows) == count:
        labels = np.empty(count, dtype=values.dtype)
    else:
        labels, values = np.full(count, None), values.astype(object)
    labels[rows] = values.to_numpy()
    return labels


def _by_observation(values: pd.Series, observed: Array, data: Dataset) -> Array:
    """Read unlabelled values, one for each observation, in the model's order.

    They might also be in the table's order, so warn if that gives other clusters.
    """
    labels = _in_table_order(values, observed, data)
    other_reading = _in_table_order(values, np.sort(observed), data)
    if not keys.same_groups(labels[observed], other_reading[observed]):
        warn(
            f"{_OPTION} has a label for each observation, so it is read in the model's "
            "order, by unit and time. The rows of the data are in another order. To be "
            f"sure, give a label for each row of the data, or {_SERIES_WITH_KEYS}.",
            ValueWarning,
        )
    return labels


def _keys_of(rows: Array, data: Dataset) -> tuple[pd.Index, Keys]:
    """Return the index that some rows had in the user's table, and their keys."""
    timeline, given = data.timeline, data.timeline.given
    places = _dataset_rows(data)[rows]
    times = timeline.times[places]
    wanted = Keys(times, times if timeline.timed else None, _units(data, places))
    if given is None or given.table_index is None:
        index = timeline.index(places) if timeline.timed else times
        return index, wanted._replace(stated=True)
    index = (
        given.table_index
        if len(rows) == len(given.table_index)
        else given.table_index[rows]
    )
    return index, wanted._replace(stated=given.stated, labelled=given.labelled)


def _units(data: Dataset, rows: Array | slice) -> pd.Index | None:
    units = data.timeline.units
    return None if units is None else units[data.rows.unit[rows]]


def _rows_are_forgotten(index: pd.Index, labelled: bool, data: Dataset) -> bool:
    """Say whether the labels go by position in a table that is no longer known.

    A model forgets its table when it is saved, and when rows are appended.
    """
    timeline, given = data.timeline, data.timeline.given
    if not frames.are_row_numbers(index):
        return False
    if given is not None:
        return given.table_index is None
    # If the data have no times, the timeline holds the table's index in their place.
    has_keys = timeline.units is not None or bool(timeline.describe())
    return labelled and timeline.timed and has_keys


def _named_keys(data: Dataset) -> dict[str, pd.Index]:
    """Return the unit and the time of every row, if the data name them."""
    found = {"unit": _units(data, slice(None))}
    if data.timeline.describe():
        found["time"] = data.timeline.times
    return {kind: key for kind, key in found.items() if key is not None}


def pattern(labels: Array, data: Dataset) -> tuple[str, pd.Series] | None:
    """Find whether the unit, or else the time, decides each row's cluster.

    Return "unit" or "time" with the cluster of each unit or time; or None if neither.
    """
    sources = data.sources()
    rows = np.flatnonzero((sources >= 0) & pd.notna(labels[sources]))
    labels = labels[sources[rows]]
    clusters = pd.factorize(labels)[0]
    for kind, key in _named_keys(data).items():
        key_codes = pd.factorize(key[rows])[0]
        first = np.flatnonzero(~key[rows].duplicated())  # each key's first row
        if np.array_equal(clusters, clusters[first][key_codes]):
            return kind, pd.Series(labels[first], key[rows[first]])
    return None


def of_new_rows(
    known: tuple[str, pd.Series] | None, data: Dataset, observed: Array
) -> Array:
    """Return what `read` would for new data, from the `pattern` of the old labels."""
    reason = "neither the units nor the times are known to decide them"
    if known is not None and known[0] in (candidates := _named_keys(data)):
        kind, cluster_of = known
        rows = np.flatnonzero(data.sources() >= 0)
        key, sources = candidates[kind][rows], data.sources()[rows]
        if cluster_of.is_unique:  # each unit, or each period, is a cluster
            return _in_table_order(pd.Series(key), sources, data)
        old = cluster_of.index
        positions = (comparable(old, key) if kind == "time" else old).get_indexer(key)
        unknown = key[(positions < 0) & np.isin(sources, observed)]
        if not len(unknown):
            return _in_table_order(
                cluster_of.iloc[positions[positions >= 0]],
                sources[positions >= 0],
                data,
            )
        reason = f"the cluster of the {kind} {label(unknown[0])} is not known"
    elif known is not None:
        reason = f"the new rows have no {known[0]}s"
    raise ValueError(
        f"{_OPTION} labels the old rows only, and {reason}. Build a model of the new "
        "data, and fit it with labels for those."
    )
