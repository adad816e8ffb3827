"""Measurements into ordered states."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_bool, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data.intake import as_frame
from bdar_sm.data.scale import states_by_series


def discretize(
    data: Any,
    *,
    cuts: Any = None,
    quantiles: Any = None,
    pooled: bool = False,
    labels: Any = None,
) -> pd.DataFrame | pd.Series:
    """Turn measurements into ordered states.

    Intervals are closed on the right, and the outer two are open-ended: the cuts
    ``[5.9, 7.7]`` give state 1 up to and including 5.9, and state 3 above 7.7.

    Parameters
    ----------
    data : DataFrame, Series or array_like
        Numbers. Missing values stay missing.
    cuts : sequence of float or dict, optional
        Increasing cut points for all columns, or a dict of them by column.
    quantiles : int or sequence of float, optional
        The number of equally filled states, or the probabilities to cut at. Give
        either this or `cuts`.
    pooled : bool, default False
        Take the quantiles of all columns together, as the paper does, so that a
        state means the same in each.
    labels : sequence or dict, optional
        Names for the states, lowest first. The default is 1, 2, and so on.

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
    frame = as_frame(data)
    names = list(frame.columns)
    if not frame.columns.is_unique:
        raise ValueError(f"The columns {listing(names)} must have different names.")
    columns = {name: _measurements(column, name) for name, column in frame.items()}
    if check_bool(pooled, "pooled") and cuts is not None:
        raise ValueError(
            "pooled=True applies to quantiles only. Leave it out with cuts=."
        )
    if quantiles is not None:
        together = np.concatenate(list(columns.values())) if pooled else None
        cuts = {
            n: _quantiles(v if together is None else together, quantiles, n)
            for n, v in columns.items()
        }
    states, used = {}, {}
    for name, given in zip(names, states_by_series(labels, names), strict=True):
        edges = _cuts(cuts, name)
        if given is not None and len(given) != len(edges) + 1:
            raise ValueError(
                f"Column {name!r} has {len(edges) + 1} states and {len(given)} labels. "
                "Give one label more than there are cuts."
            )
        codes = np.where(
            np.isnan(columns[name]), -1, np.searchsorted(edges, columns[name])
        )
        categories = list(given or range(1, len(edges) + 2))
        states[name] = pd.Categorical.from_codes(codes, categories, ordered=True)
        used[name] = edges.tolist()
    result = pd.DataFrame(states, index=frame.index)
    if len(names) == 1 and not isinstance(data, Mapping) and np.ndim(data) == 1:
        result = result[names[0]].rename(getattr(data, "name", None))
    result.attrs["cuts"] = used
    return result


def _measurements(column: pd.Series, name: Hashable) -> Array:
    column = column.infer_objects()
    if column.dtype.kind not in "biuf":
        raise ValueError(
            f"Column {name!r} holds {listing(column.dropna().unique().tolist()[:3])}, "
            "not numbers. Select the numeric columns, or make dates the index."
        )
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        # As a float32, 5.9 lies above the cut 5.9; its printed value does not.
        column = column.astype(str).where(column.notna(), "nan")
    values = column.astype(float).to_numpy()
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} holds an infinite value. Correct it, or make it NaN."
        )
    return values


def _quantiles(values: Array, quantiles: Any, name: Hashable) -> Array:
    if np.ndim(quantiles) == 0:
        count = check_int(quantiles, "quantiles", 2)
        shares = np.arange(1, count) / count
    else:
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
    if (np.diff(np.append(edges, values.max())) <= 0).any():
        raise ValueError(
            f"Column {name!r} has too many equal values for {len(edges) + 1} states: "
            f"its quantiles are {listing(edges.round(6).tolist())}. Ask for fewer "
            "quantiles, or give cuts."
        )
    return edges


def _cuts(cuts: Any, name: Hashable) -> Array:
    if isinstance(cuts, Mapping):
        if name not in cuts:
            raise ValueError(
                f"cuts has no entry for column {name!r}. It has {listing(cuts)}."
            )
        cuts = cuts[name]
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
