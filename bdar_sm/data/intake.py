"""A user's series in any usual form, checked, copied and turned into a dataset."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import design, frequency
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.design import Design
from bdar_sm.data.scale import Scale, encode, states_by_series
from bdar_sm.data.timeline import arrange, label
from bdar_sm.distributions.categorical import Categorical
from bdar_sm.distributions.margin import Margin
from bdar_sm.kernels.rows import Covariates


def as_frame(endog: Any) -> pd.DataFrame:
    """Return series in any usual form as the columns of a table."""
    if isinstance(endog, pd.Series):
        endog = endog.to_frame(0 if endog.name is None else endog.name)
    elif isinstance(endog, Mapping):
        endog = _side_by_side(list(endog.values()), list(endog))
    elif (
        isinstance(endog, list | tuple)
        and 0 < len(endog) <= 2
        and all(np.ndim(z) == 1 for z in endog)
    ):
        endog = _side_by_side(endog, [getattr(z, "name", None) for z in endog])
    elif isinstance(endog, np.ma.MaskedArray):
        endog = pd.DataFrame(np.ma.filled(endog.astype(object), np.nan))
    elif not isinstance(endog, pd.DataFrame):
        if not pd.api.types.is_list_like(endog) or np.ndim(endog) > 2:
            raise ValueError(
                "endog must be a table with a row for each period, not "
                f"{type(endog).__name__} of shape {np.shape(endog)}."
            )
        endog = pd.DataFrame(endog)
    return endog


def _side_by_side(series: Sequence[Any], names: Sequence[Hashable]) -> pd.DataFrame:
    columns = [pd.Series(z) for z in series]
    names = [i if name is None else name for i, name in enumerate(names)]
    # The plain numbering gives way to other labels, but not to a shuffle of itself.
    index, other = columns[0].index, columns[-1].index
    if design.is_default(index) and not (
        other.nlevels == 1 and other.isin(index).all()
    ):
        index = other
    elif design.is_default(other) and index.nlevels == 1 and index.isin(other).all():
        index = index if not isinstance(series[-1], pd.Series) else other
    if all(
        frequency.is_dated(c.index)
        and c.index.is_unique
        and c.index.dtype == index.dtype
        for c in columns
    ):
        # Series that cover different dates leave gaps in each other.
        for column in columns:
            index = index if index.equals(column.index) else index.union(column.index)
        columns = [column.reindex(index) for column in columns]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(
            f"The series {listing(names)} have {listing(map(len, columns))} rows. "
            "Give them the same length, or dates to match them by."
        )
    values = {
        i: design.aligned(
            column,
            index,
            f"series {names[i]!r}",
            all(isinstance(z, pd.Series) for z in series),
        ).array
        for i, column in enumerate(columns)
    }
    return pd.DataFrame(values, index=index).set_axis(
        pd.Index(names, tupleize_cols=False), axis=1
    )


def split_groups(
    frame: pd.DataFrame, groups: Any, labelled: bool = True
) -> tuple[pd.DataFrame, pd.Index | None]:
    """Return the table without its column of units, if it has one, and the units."""
    if groups is None:
        return frame, None
    if not pd.api.types.is_list_like(groups):
        groups = check_choice(
            groups, "groups", [*frame, *filter(None, frame.index.names)]
        )
        if groups in frame:
            return frame.drop(columns=groups), pd.Index(frame[groups])
        units = frame.index.get_level_values(groups)
        return (
            frame if frame.index.nlevels > 1 else frame.reset_index(drop=True)
        ), units
    if np.ndim(groups) != 1:
        raise ValueError("groups must hold one label for each row, or name a column.")
    return frame, pd.Index(
        design.aligned(
            pd.Series(groups),
            frame.index,
            "groups",
            labelled and design.has_labels(groups),
        )
    )


def series_names(frame: pd.DataFrame, count: int | None) -> list[Hashable]:
    """Check the number of columns, and name those that have no name of their own."""
    names = list(frame.columns)
    if len(names) != (count or len(names) or 1):
        wanted = (
            "two columns, such as data[['a', 'b']]"
            if count == 2
            else "one column, such as data['a']"
        )
        raise ValueError(
            f"The model takes {wanted}, with a row for each period. It was given "
            f"{len(names)}: {listing(names)}."
        )
    for i, name in enumerate(names):
        if isinstance(name, int) and name == i:
            names[i] = "y" if len(names) == 1 else f"y{i + 1}"
        elif str(name) in map(str, names[:i]):
            names[i] = f"{name}.{i}"
    return names


def read(
    endog: Any,
    *,
    count: int | None = None,
    states: Any = None,
    margins: Sequence[type[Margin]] | None = None,
    groups: Any = None,
    missing: str = "none",
    covariates: Sequence[Any] = (None, None),
    nominal: bool = False,
) -> Dataset:
    """Check and encode a user's data; `count` is the number of series wanted."""
    frame, units = split_groups(
        as_frame(endog), groups, labelled := design.has_labels(endog)
    )
    names = series_names(frame, count)
    if not len(frame):
        raise ValueError(f"There are too few rows: {listing(names)} have none.")
    declared = states_by_series(states, names)
    margins = margins or [Categorical] * len(names)
    if (
        isinstance(states, list | tuple)
        and len(set(declared)) == 1
        and not all(margin.parametric for margin in margins)
    ):
        # One list of states is not meant for a series of counts beside it.
        declared = [
            None if m.for_counts else s for s, m in zip(declared, margins, strict=True)
        ]
    encoded = [
        encode(column, name, labels, margin, nominal)
        for (_, column), name, labels, margin in zip(
            frame.items(), names, declared, margins, strict=True
        )
    ]
    designs, values = [], []
    for exog, prefix, what in zip(
        covariates, "xz", ("exog", "exog_persistence"), strict=True
    ):
        if exog is None:
            designs.append(Design())
            values.append(np.empty((len(frame), 0)))
        else:
            table = design.aligned(
                design.as_table(exog, prefix),
                frame.index,
                what,
                labelled and design.has_labels(exog),
            )
            designs.append(Design(tuple(map(str, table))))
            values.append(design.numbers(table))
    codes = np.array([codes for _, codes in encoded]).T
    scales = tuple(scale for scale, _ in encoded)
    return assemble(
        scales, codes, frame.index, units, Covariates(*values), tuple(designs), missing
    )


def assemble(
    scales: tuple[Scale, ...],
    codes: Array,
    index: pd.Index,
    units: pd.Index | None,
    covariates: Covariates,
    designs: tuple[Design, ...],
    missing: str,
) -> Dataset:
    """Put encoded rows in order, and apply the rule for missing values."""
    check_choice(missing, "missing", ("none", "drop", "raise"))
    timeline, source = arrange(index, units)
    if source is not None:
        codes, covariates = codes[source], covariates.at(source)
        codes[source < 0] = MISSING
        for values in covariates:
            values[source < 0] = np.nan
    if missing != "none" and codes.min() == MISSING:
        if missing == "raise":
            row, column = np.argwhere(codes == MISSING)[0]
            raise MissingValueError(
                f"Column {scales[column].name!r} is missing at "
                f"{label(timeline.index()[row])}. Fill it in, or use missing='none' "
                "for the exact likelihood with gaps."
            )
        codes[(codes == MISSING).any(axis=1)] = MISSING
    return Dataset(scales, codes, timeline, covariates, designs, source)


class MissingValueError(MissingDataError, ValueError):
    """A gap under ``missing="raise"``; statsmodels' own error is no ValueError."""
