"""Arrays and pandas objects as built-in values, for files that must stay readable.

A pickle of a pandas object may not open under another version of pandas. Here each
becomes a tuple of a tag and built-in values.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd


def pack(value: Any) -> Any:
    """Return a value as built-ins. Objects of other types are left as they are."""
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        return value.item()
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    tagged = _tagged(value)
    return value if tagged is None else tuple(pack(list(tagged)))


def _tagged(value: Any) -> tuple[Any, ...] | None:
    match value:
        case tuple():
            return "tuple", list(value)
        case np.datetime64():
            return "datetime64", str(value)
        case np.timedelta64():
            return "first", np.array([value])
        case np.ndarray() if value.dtype.kind in "biufMm":
            return "array", value.dtype.str, list(value.shape), value.tobytes()
        case np.ndarray():
            return "objects", value.tolist()
        case pd.DataFrame():
            return (
                "frame",
                list(value.columns),
                [pd.Index(c) for _, c in value.items()],
                len(value),
            )
        case pd.Series():
            return "series", pd.Index(value), value.index
        case pd.Index():
            return _tagged_index(value)
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.Timestamp() | pd.Period():
            return "first", pd.Index([value])
        case pd.offsets.BaseOffset():
            options = {k: v for k, v in value.kwds.items() if k != "calendar"}
            return "offset", type(value).__name__, value.n, options
    return ("na",) if value is pd.NA else None


def _tagged_index(index: pd.Index) -> tuple[Any, ...]:
    match index:
        case pd.RangeIndex():
            return "range", index.start, index.stop, index.step, index.name
        case pd.PeriodIndex():
            return "periods", index.asi8, index.freq, index.name
        case pd.DatetimeIndex():
            zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
            if index.tz is not None and zone is None:
                zone = index[0].utcoffset().total_seconds()
            return (
                "dates",
                index.to_numpy(f"datetime64[{index.unit}]"),
                zone,
                index.freq,
                index.name,
            )
        case pd.CategoricalIndex():
            return (
                "categories",
                index.codes,
                index.categories,
                index.ordered,
                index.name,
            )
    return "index", index.to_numpy(), index.name


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if isinstance(value, dict):
        return {key: unpack(item) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, *parts = unpack(list(value))
    return _BUILDERS[tag](*parts)


def _dates(instants: Any, zone: str | float | None, freq: Any, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(instants, name=name)
    if zone is not None:
        fixed = not isinstance(zone, str)
        tz = (
            datetime.timezone(datetime.timedelta(seconds=float(zone)))
            if fixed
            else zone
        )
        index = index.tz_localize("UTC").tz_convert(tz)
    return pd.DatetimeIndex(index, freq=freq)


_BUILDERS: dict[str, Any] = {
    "tuple": tuple,
    "na": lambda: pd.NA,
    "datetime64": np.datetime64,
    "array": lambda dtype, shape, data: (
        np.frombuffer(data, dtype).reshape(shape).copy()
    ),
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "frame": lambda names, columns, n: pd.DataFrame(
        dict(zip(names, columns, strict=True)), index=range(n)
    ),
    "series": lambda values, index: pd.Series(values.array, index, name=values.name),
    "interval": pd.Interval,
    "first": lambda index: index[0],
    "offset": lambda kind, n, options: getattr(pd.offsets, kind)(n=n, **options),
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=name
    ),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex(
        pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(freq)), name=name
    ),
    "dates": _dates,
    "categories": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
}
