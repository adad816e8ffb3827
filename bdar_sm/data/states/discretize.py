"""Measurements into ordered states, at given cut points or at quantiles.

With the cuts c_1 < ... < c_m, a value x gets the state k for which c_(k-1) < x <= c_k,
where c_0 and c_(m+1) are infinite. Quantiles are NumPy's default, which interpolates
linearly between the sorted values.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import advice, listing, option, warn
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data import frames, keys
from bdar_sm.data.intake import as_frame
from bdar_sm.data.per_series import per_series
from bdar_sm.data.states import missing_codes
from bdar_sm.data.states.scale import states_by_series
from bdar_sm.data.types import MissingValues, NameOrColumn, PerSeries, States, TableLike

# The relative error by which a value may miss a cut, in double and in single precision.
# A difference of two levels keeps their rounding error, which can be far larger than
# its own. So these are about 10^5 and 10^2 times the machine epsilon. They were not
# tuned.
_ROUNDING, _SINGLE_ROUNDING = 1e-10, 1e-5


@explains_keywords
def discretize(
    data: TableLike,
    *,
    cuts: PerSeries[float | Sequence[float] | Array] | None = None,
    quantiles: int | Sequence[float] | None = None,
    pooled: bool = False,
    labels: PerSeries[States | None] = None,
    time: NameOrColumn = None,
    groups: NameOrColumn = None,
    na_values: MissingValues = None,
) -> pd.DataFrame | pd.Series:
    """Turn measurements into ordered states.

    Intervals are closed on the right, and the outer two are open-ended: the cuts
    ``[5.9, 7.7]`` give state 1 up to and including 5.9, and state 3 above 7.7. A
    value within rounding error of a cut is on it, as ``5.9 - 5.8`` is on 0.1.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        Numbers. Missing values stay missing.
    cuts : sequence of float or dict, optional
        Increasing cut points for all columns, a list of them for each, or a dict of
        them by column.
    quantiles : int or sequence of float, optional
        The number of equally filled states, or the probabilities to cut at. Give
        either this or `cuts`. Where equal values would leave a state empty, the cuts
        move to the nearest values that fill every state.
    pooled : bool, default False
        Take the quantiles of all columns together, as the paper does, so that a
        state means the same in each.
    labels : sequence or dict, optional
        Names for the states, lowest first. The default is 1, 2, and so on.
    time, groups : str, optional
        Columns that tell the time and the unit. They become the index of the result.
    na_values : scalar, list or dict, optional
        Codes that mean missing, as for `BDAR1Model`.

    Returns
    -------
    DataFrame or Series
        Ordered Categoricals. ``.attrs["cuts"]`` holds the cuts by column; pass it as
        `cuts` to give new data the same states.

    Examples
    --------
    >>> from bdar_sm import datasets, discretize
    >>> growth = datasets.load_us_growth()
    >>> states = discretize(growth.loc[:"1999"], quantiles=3)
    >>> [round(cut, 2) for cut in states.attrs["cuts"]["gdp"]]
    [2.8, 4.45]
    >>> discretize(growth.loc["2000":], cuts=states.attrs["cuts"])["gdp"].tolist()[:4]
    [2, 3, 2, 2]
    """
    if (cuts is None) == (quantiles is None):
        raise ValueError("Give either cuts=[...] or quantiles=N, such as quantiles=3.")
    converted, labelled = frames.convert(data)
    frame = _indexed(as_frame(converted), time, groups, labelled)
    names = list(frame.columns)
    if not frame.columns.is_unique:
        raise ValueError(f"The columns {listing(names)} must have different names.")
    codes = missing_codes.by_series(na_values, names)
    columns = {
        name: _measurements(frame.iloc[:, i], name, codes[i])
        for i, name in enumerate(names)
    }
    missing_codes.warn_of_unmatched(
        na_values, {name: [column] for name, column in frame.items()}
    )
    errors = {name: _relative_error(column) for name, column in frame.items()}
    if check_bool(pooled, "pooled") and cuts is not None:
        raise ValueError(
            "pooled=True applies to quantiles only. Leave it out with cuts=."
        )
    if quantiles is not None:
        together = np.concatenate(list(columns.values())) if pooled else None
        cuts = {
            name: _quantiles(
                values if together is None else together, quantiles, name, errors[name]
            )
            for name, values in columns.items()
        }
    states, cuts_used = {}, {}
    for name, given, edges in zip(
        names,
        states_by_series(labels, names),
        _cuts_by_column(cuts, names),
        strict=True,
    ):
        if given is not None and len(given) != len(edges) + 1:
            raise ValueError(
                f"Column {name!r} has {len(edges) + 1} states and {len(given)} labels. "
                "Give one label more than there are cuts."
            )
        values = columns[name]
        positions = np.where(
            np.isnan(values), -1, _interval_of(values, edges, errors[name])
        )
        categories = list(given or range(1, len(edges) + 2))
        states[name] = pd.Categorical.from_codes(positions, categories, ordered=True)
        cuts_used[name] = edges.tolist()
    result = pd.DataFrame(states, index=frame.index)
    if (
        len(names) == 1
        and not isinstance(converted, Mapping)
        and np.ndim(converted) == 1
    ):
        result = result[names[0]].rename(getattr(converted, "name", None))
    result.attrs["cuts"] = cuts_used
    return result


def _indexed(
    frame: pd.DataFrame, time: NameOrColumn, groups: NameOrColumn, labelled: bool
) -> pd.DataFrame:
    """Move any columns of times and units into the index."""
    if time is None and groups is None:
        return frame
    frame, row_keys = keys.split(
        frame, time, groups, labelled=labelled, read_times=False
    )
    if row_keys.units is None:
        return frame.set_axis(row_keys.labels.rename(row_keys.labels.name or "time"))
    if time is None and frames.is_default(row_keys.labels):
        return frame.set_axis(row_keys.units)
    return frame.set_axis(pd.MultiIndex.from_arrays([row_keys.units, row_keys.labels]))


def _measurements(
    column: pd.Series, name: Hashable, na_values: tuple[Any, ...]
) -> Array:
    """Return a column as floats, with NaN for missing values, or refuse it."""
    if _relative_error(column) > _ROUNDING:
        # As a float32, 5.9 lies above the cut 5.9; its printed value does not.
        column = column.astype(str).where(column.notna(), "nan").astype(float)
    if column.dtype.kind == "O":
        stata = np.array(list(map(missing_codes.is_stata_text, column)), dtype=bool)
        if na_values or stata.any():
            read = map(missing_codes.as_number, column)
            column = pd.Series(np.where(stata, np.nan, np.fromiter(read, object)))
            column = column.astype(object)
    if na_values:
        column = column.mask(column.isin(map(missing_codes.as_number, na_values)))
    if (values := frames.floats(column)) is None:
        seen = missing_codes.distinct_values(column.astype(object))
        texts = [
            value for value in seen if isinstance(missing_codes.as_number(value), str)
        ]
        raise ValueError(
            f"Column {name!r} holds {listing(texts or seen, 3)}, not "
            "numbers. "
            + advice(
                "Select the numeric columns, name the time with time=, or list", "List"
            )
            + f" codes for missing values in {option('na_values')}."
        )
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} holds an infinite value. Correct it, or make it missing."
        )
    if len(values) >= missing_codes.FEWEST_ROWS:
        missing_codes.warn_of_usual(values, name, missing_codes.looks_ordinal(values))
    return values


def _relative_error(column: pd.Series) -> float:
    """Return the rounding that arithmetic, such as a difference, may have left."""
    single = column.dtype.kind == "f" and column.dtype.itemsize < 8
    return _SINGLE_ROUNDING if single else _ROUNDING


def _tolerance(values: Array, edges: Array, error: float) -> Array:
    """Return how far above each cut a value may lie by rounding alone.

    It is `error` times the size of the cut or of the larger values, and 0 for whole
    numbers, which are exact.
    """
    known = values[~np.isnan(values)]
    if not (known % 1).any():
        return np.zeros(len(edges))
    size = np.maximum(np.abs(edges), np.quantile(np.abs(known), 0.9))
    # Values that are large and close together, such as timestamps, differ for real by
    # small amounts. So stay below 1e-4 of their range, as far as rounding itself
    # allows.
    spread = np.ptp(np.append(known, edges))
    return np.minimum(error * size, np.maximum(1e-4 * spread, error / 100 * size))


def _interval_of(values: Array, edges: Array, error: float) -> Array:
    """Return the number of the interval, from 0, in which each value lies."""
    return np.searchsorted(edges + _tolerance(values, edges, error), values)


def _check_length(given: Any, what: str) -> None:
    if pd.api.types.is_list_like(given):
        check_int(len(given), f"The number of {what}", 0, limit="quantiles")


def _quantiles(values: Array, quantiles: Any, name: Hashable, error: float) -> Array:
    """Return the cuts at some quantiles, moved if ties would leave a state empty."""
    if not pd.api.types.is_list_like(quantiles):
        count = check_int(quantiles, "quantiles", 2)
        shares = np.arange(1, count) / count
    else:
        _check_length(quantiles, "quantiles")
        shares = np.asarray(quantiles, dtype=float)
        shares = shares[(shares != 0) & (shares != 1)]
        if not (len(shares) and (np.diff([0, *shares, 1]) > 0).all()):
            raise ValueError(
                f"quantiles must increase between 0 and 1, not {quantiles!r}."
            )
    values = values[~np.isnan(values)]
    if not len(values):
        raise ValueError(f"Column {name!r} has no values. Choose another column.")
    edges = np.quantile(values, shares)
    if np.bincount(_interval_of(values, edges, error), minlength=len(edges) + 1).all():
        return edges
    return _between_ties(np.sort(values), shares, name, error)


def _between_ties(values: Array, shares: Array, name: Hashable, error: float) -> Array:
    """Return the cuts that leave no state empty and come nearest to some quantiles.

    `values` is sorted, and `shares` holds the quantiles' probabilities. A cut can lie
    only at the end of a run of equal values. Warn if a state's share of the values is
    then off by more than a quarter of what was asked for.
    """
    run_ends = np.flatnonzero(np.diff(values) > _tolerance(values, values[:-1], error))
    count = len(shares)
    if len(run_ends) < count:
        raise ValueError(
            f"Column {name!r} has too many equal values for {count + 1} states: only "
            f"{len(run_ends) + 1} different ones. Ask for fewer quantiles, or give "
            "cuts."
        )
    below, order = (run_ends + 1) / len(values), np.arange(count)
    nearest = np.searchsorted((below[1:] + below[:-1]) / 2, shares)
    # Move cuts that chose the same run apart: upwards, and back where runs run out.
    chosen = (
        np.minimum(np.maximum.accumulate(nearest - order), len(run_ends) - count)
        + order
    )
    filled = np.diff(below[chosen], prepend=0, append=1)
    wanted = np.diff(shares, prepend=0, append=1)
    if (np.abs(filled - wanted) > wanted / 4).any():
        warn(
            f"Column {name!r} has many equal values, so its states hold "
            f"{', '.join(f'{share:.0%}' for share in filled[:12])} of them. At the "
            "quantiles themselves a state would be empty. To choose the states, give "
            f"{option('cuts')}.",
            ValueWarning,
        )
    return values[run_ends[chosen]]


def _cuts_by_column(cuts: Any, names: list[Hashable]) -> list[Array]:
    """Return the cut points of each column."""
    cuts = frames.to_pandas(cuts)
    if isinstance(cuts, pd.Series) and isinstance(named := frames.by_name(cuts), dict):
        # Its labels may be the columns' names, or those of quantiles, such as "25%".
        cuts = named if any(name in named for name in names) else cuts.tolist()
    if isinstance(cuts, Mapping | pd.DataFrame):
        if absent := [name for name in names if name not in cuts]:
            raise ValueError(
                f"cuts has no entry for column {absent[0]!r}. It has {listing(cuts)}."
            )
        # The cuts of a wider table serve for any of its columns.
        cuts = {name: cuts[name] for name in names}
    return list(map(_checked_cuts, per_series(cuts, names, "cuts", lists=True), names))


def _checked_cuts(cuts: Any, name: Hashable) -> Array:
    """Return one column's cut points, which must be finite and increasing."""
    if isinstance(cuts, pd.Series):
        cuts = cuts.tolist()
    _check_length(cuts, "cuts")
    edges = np.atleast_1d(np.asarray(cuts, dtype=float))
    if not (
        edges.ndim == 1
        and len(edges)
        and np.isfinite(edges).all()
        and (np.diff(edges) > 0).all()
    ):
        raise ValueError(
            f"The cuts of column {name!r} must be finite and increasing, not {cuts!r}. "
            "Give the inner cuts only: the outer intervals are open-ended."
        )
    return edges
