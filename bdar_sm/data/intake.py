"""A user's series in any usual form, checked, copied and turned into a dataset."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import listing, silenced, warn
from bdar_sm.data import frames, keys
from bdar_sm.data.covariates import design, matching
from bdar_sm.data.covariates.design import Design, Evaluated
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.keys import Keys
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states import missing_codes
from bdar_sm.data.states.scale import Scale, encode, states_by_series
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import holds_dates, is_dated, is_time_name
from bdar_sm.data.time.timeline import Clock, arrange
from bdar_sm.distributions.margins.categorical import Categorical
from bdar_sm.distributions.margins.margin import Margin
from bdar_sm.kernels.rows import Covariates

# Where a table of series from a formula keeps, in its attrs, the terms that made them.
FORMULAS = "bdar_sm.formulas"
_SIDES = ("exog", "exog_persistence")
_STACK = (
    "If they are several units' series, join them end to end and name each row's "
    "unit with groups=."
)


def as_frame(endog: Any) -> pd.DataFrame:
    """Return series in any usual form as the columns of a table."""
    endog = frames.to_pandas(endog)
    if isinstance(endog, pd.DataFrame):
        return endog
    if isinstance(endog, pd.Series):
        return endog.to_frame(0 if endog.name is None else endog.name)
    if isinstance(endog, Mapping):
        if not any(isinstance(z, pd.Series) for z in endog.values()):
            return frames.from_mapping(endog)
        return _side_by_side(list(endog.values()), list(endog))
    if isinstance(endog, list | tuple) and 0 < len(endog) <= 2:
        columns = [frames.to_pandas(z) for z in endog]
        if all(frames.dimensions(z) == 1 for z in columns):
            return _side_by_side(endog, [getattr(z, "name", None) for z in columns])
    if isinstance(endog, list | tuple) and all(
        isinstance(z, pd.Series) and len(z) > len(endog) for z in endog or [None]
    ):
        return _side_by_side(endog, [z.name for z in endog])
    if isinstance(endog, np.ma.MaskedArray):
        return pd.DataFrame(np.ma.filled(endog.astype(object), np.nan))
    if (axes := frames.dimensions(endog)) is None:
        raise ValueError(f"The rows of endog have different lengths. {_STACK}")
    if not pd.api.types.is_list_like(endog) or axes > 2:
        raise ValueError(
            "endog must be a table with a row for each period, not "
            f"{type(endog).__name__} of shape {np.shape(endog)}."
            + " To read a file, use read_series()."
            * isinstance(endog, str | os.PathLike)
        )
    return frames.with_gaps(pd.DataFrame(endog))


def _side_by_side(series: Sequence[Any], names: Sequence[Hashable]) -> pd.DataFrame:
    columns = [frames.to_pandas(pd.Series(frames.to_pandas(z))) for z in series]
    names = [i if name is None else name for i, name in enumerate(names)]
    # The plain numbering gives way to other labels, but not to a shuffle of itself.
    index, other = columns[0].index, columns[-1].index
    if frames.is_default(index) and not (
        other.nlevels == 1 and other.isin(index).all()
    ):
        index = other
    elif frames.is_default(other) and index.nlevels == 1 and index.isin(other).all():
        index = index if not isinstance(series[-1], pd.Series) else other
    if all(
        is_dated(c.index) and c.index.is_unique and c.index.dtype == index.dtype
        for c in columns
    ):
        # Series that cover different dates leave gaps in each other.
        for column in columns:
            index = index if index.equals(column.index) else index.union(column.index)
        columns = [column.reindex(index) for column in columns]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(
            f"The series {listing(names)} have {listing(map(len, columns))} rows. "
            f"Give them the same length, or dates to match them by. {_STACK}"
        )
    values = {
        i: keys.aligned(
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


def series_names(frame: pd.DataFrame, count: int | None) -> list[Hashable]:
    """Check the number of columns, and name those that have no name of their own."""
    names = list(frame.columns)
    if len(names) != (count or len(names) or 1):
        wanted = {
            1: "one column, such as data['a']",
            2: "two columns, such as data[['a', 'b']]",
        }.get(count or 1, f"{count} columns")
        times = [n for n, z in frame.items() if holds_dates(z) or is_time_name(n)]
        raise ValueError(
            f"The model takes {wanted}, with a row for each period. It was given "
            f"{len(names)}: {listing(names)}."
            + "".join(f" Name the time with time={name!r}." for name in times[:1])
            + " Name a panel's units with groups=."
            * (len(names) - len(times) > (count or 1))
            + " For three or more series, use MDARModel."
            * (len(names) - len(times) > 2 >= (count or 1))
        )
    for i, name in enumerate(names):
        if isinstance(name, int) and name == i:
            names[i] = "y" if len(names) == 1 else f"y{i + 1}"
        elif str(name) in map(str, names[:i]):
            names[i] = f"{name}.{i}"
    return names


def _split(
    endog: Any, time: Any, groups: Any, clock: Clock
) -> tuple[pd.DataFrame, Keys]:
    """Return the series as a table, apart from their times and units."""
    labelled = frames.has_labels(endog)
    return keys.split(as_frame(endog), time, groups, labelled=labelled, step=clock.step)


def series_table(endog: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    """Return the columns that a model with these keywords would read as series."""
    with silenced():  # reading them will warn
        clock = Clock.read(options.get("freq"))
        return _split(endog, options.get("time"), options.get("groups"), clock)[0]


def many_series(endog: Any, options: Mapping[str, Any]) -> list[Hashable]:
    """Name the series of a model that takes any number, so that no count guards it."""
    frame = series_table(endog, options)
    if frame.shape[1] > LIMITS["series"]:
        return list(frame)
    for name in (n for n, z in frame.items() if holds_dates(z) or is_time_name(n)):
        raise ValueError(
            f"Column {name!r} seems to tell the time, and would be modelled as a "
            f"series. Name it with time={name!r}, drop it, or rename it."
        )
    return series_names(frame, None) if frame.shape[1] else []


for_each_series = per_series


def read_margins(
    given: Any, endog: Any, count: int, options: Mapping[str, Any]
) -> tuple[Any, ...]:
    """Read the `margins` of a model of `count` series, with these other keywords."""
    if not isinstance(given := frames.by_name(given), Mapping):
        return tuple(given) if pd.api.types.is_list_like(given) else (given,) * count
    names = series_names(series_table(endog, options), count)
    return per_series(given, names, "margins", Categorical.name)


def read(
    endog: Any,
    *,
    count: int | None = None,
    states: Any = None,
    margins: Sequence[type[Margin]] | None = None,
    groups: Any = None,
    time: Any = None,
    freq: Any = None,
    na_values: Any = None,
    missing: str = "none",
    covariates: Sequence[Any] = (None, None),
    nominal: bool = False,
) -> Dataset:
    """Check and encode a user's data; `count` is the number of series wanted."""
    clock, labelled = Clock.read(freq), frames.has_labels(endog)
    formulas = getattr(endog, "attrs", {}).get(FORMULAS, {})
    frame, found = _split(endog, time, groups, clock)
    if not labelled:
        beside = zip(
            ("groups", "time", *_SIDES), (groups, time, *covariates), strict=True
        )
        keys.check_same_order(dict(beside))
    names = series_names(frame, count)
    if not len(frame):
        raise ValueError(f"There are too few rows: {listing(names)} have none.")
    declared = states_by_series(states, names)
    margins = list(margins or [Categorical])
    margins *= len(names) if len(margins) == 1 else 1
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
        encode(column, name, labels, margin, nominal, codes)
        for (_, column), name, labels, margin, codes in zip(
            frame.items(),
            names,
            declared,
            margins,
            missing_codes.by_series(na_values, names),
            strict=True,
        )
    ]
    values = ([column] for _, column in frame.items())
    missing_codes.warn_of_unmatched(na_values, dict(zip(names, values, strict=True)))
    sides = [
        _covariates(exog, what, frame.index, found, labelled, clock)
        for exog, what in zip(covariates, _SIDES, strict=True)
    ]
    missing_codes.warn_of_covariates(_variables(sides))
    return assemble(
        tuple(replace(z, formula=formulas.get(z.name)) for z, _ in encoded),
        np.array([codes for _, codes in encoded]).T,
        found,
        clock,
        Covariates(*(side.values for side in sides)),
        tuple(side.design for side in sides),
        missing,
        np.zeros(len(frame), dtype=bool)
        if any(side.subset for side in sides)
        else None,
    )


def _covariates(
    exog: Any, what: str, index: pd.Index, found: Keys, labelled: bool, clock: Clock
) -> Evaluated:
    """Return covariates with a row for each row of the series."""
    if isinstance(exog, Evaluated):
        return exog
    if exog is None:
        return Evaluated(Design(), np.empty((len(index), 0)), False)
    if (
        isinstance(exog, list | tuple)
        and len(exog) != len(index)
        and exog
        and all(isinstance(column, pd.Series) for column in exog)
    ):
        exog = pd.concat(exog, axis=1)
    table = design.as_table(exog, "x" if what == "exog" else "z")
    time, unit = matching.key_columns(table, found, clock.step)
    table = matching.beside(
        table, index, found, what, labelled and frames.has_labels(exog), clock.step
    )
    numeric = [name for name in [*time, *unit] if table[name].dtype.kind in "iuf"]
    # Alone, a column of years can only be meant as a trend.
    kept = numeric if not time or table.shape[1] == len(time) else []
    if trends := [
        name
        for name in time
        if name in numeric and name not in kept and not is_dated(found.times)
    ]:
        warn(
            f"The column {trends[0]!r} of {what} tells the time, so it is no "
            "covariate. For a trend, add a copy under another name.",
            ValueWarning,
        )
    table = table.drop(columns=[name for name in [*time, *unit] if name not in kept])
    return Evaluated(Design(tuple(map(str, table))), design.numbers(table), False)


def _variables(sides: Sequence[Evaluated]) -> pd.DataFrame:
    """Return the columns that the user gave for the covariates, each once."""
    columns: dict[Hashable, pd.Series] = {}
    for side in sides:
        table = side.design.variables
        if table is None:
            table = pd.DataFrame(side.values, columns=side.design.names, copy=False)
        columns |= dict(table.items())
    return pd.DataFrame(columns, copy=False)


def assemble(
    scales: tuple[Scale, ...],
    codes: Array,
    found: Keys,
    clock: Clock,
    covariates: Covariates,
    designs: tuple[Design, ...],
    missing: str,
    dropped: Array | None = None,
) -> Dataset:
    """Put encoded rows in order, and apply the rule for missing values.

    If `dropped` is given, the rows that it flags and all skipped periods may lack
    covariates. With ``missing="drop"``, any row may.
    """
    check_choice(missing, "missing", ("none", "drop", "raise"))
    timeline, source = arrange(found, clock)
    if source is not None:
        codes, covariates = codes[source], covariates.at(source)
        codes[source < 0] = MISSING
        for values in covariates:
            values[source < 0] = np.nan
        dropped = None if dropped is None else dropped[source] | (source < 0)
    breaks = None
    if covariates.varying and (missing == "drop" or dropped is not None):
        lacking = np.isnan(np.hstack(covariates)).any(axis=1)
        lacking[timeline.offsets[:-1]] = False
        rows = np.flatnonzero(lacking if missing == "drop" else lacking & dropped)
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
    return Dataset(scales, codes, timeline, covariates, designs, source, breaks)


class MissingValueError(MissingDataError, ValueError):
    """A gap under ``missing="raise"``; statsmodels' own error is no ValueError."""
