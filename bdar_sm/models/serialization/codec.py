"""Arrays and pandas objects as built-in values, for files that must stay readable.

A pickle of a pandas object may not open under another version of pandas. Here each
becomes a tuple of a tag and built-in values.
"""

from __future__ import annotations

import contextlib
import datetime
import inspect
import io
import os
import pickle
import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_PYTHON = sys.implementation.cache_tag
# Modules whose values every release of Python can open.
_STANDARD = ("builtins", "datetime", "decimal", "fractions", "uuid")


def pack(value: Any) -> Any:
    """Return a value as built-ins."""
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        return value.item()
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {str(key): pack(item) for key, item in value.items()}
        return "mapping", pack(list(value)), pack(list(value.values()))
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
            return (
                ("objects", value.tolist())
                if value.ndim == 1
                else ("reshaped", value.ravel(), list(value.shape))
            )
        case pd.DataFrame():
            return (
                "frame",
                list(value.columns),
                [pd.Index(c, tupleize_cols=False) for _, c in value.items()],
                len(value),
            )
        case pd.Series():
            return "series", pd.Index(value), value.index
        case pd.Index():
            return _tagged_index(value)
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.Timestamp() | pd.Period() | pd.Timedelta():
            return "first", pd.Index([value])
        case pd.offsets.BaseOffset():
            return _tagged_offset(value)
    if value is pd.NA or value is pd.NaT:
        return ("na",) if value is pd.NA else ("datetime64", "NaT")
    if type(value).__module__ in _STANDARD and not callable(value):
        return None
    return _tagged_object(value)


def _tagged_offset(offset: Any) -> tuple[Any, ...]:
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        mask = "".join("01"[int(day)] for day in calendar.weekmask)
        options |= {"weekmask": mask, "holidays": list(calendar.holidays)}
    if offset.normalize:
        options["normalize"] = True
    return "offset", type(offset).__name__, offset.n, options


def _needs_main(content: bytes) -> bool:
    """Say whether a pickle only names something that the user's program defined."""

    class Opener(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if module == "__main__":
                raise LookupError(name)
            return super().find_class(module, name)

    try:
        Opener(io.BytesIO(content)).load()
    except LookupError:
        return True
    return False


def _tagged_object(value: Any) -> tuple[Any, ...]:
    """Keep a user's own object by its class's name, and with its code if it has none.

    Code opens only in the Python that wrote it. A class is best found by name, so that
    it is the user's current one; a function, as it was in the fit.
    """
    import cloudpickle

    ways: list[list[Any]] = []
    for dumps, python in ((pickle.dumps, None), (cloudpickle.dumps, _PYTHON)):
        with contextlib.suppress(Exception):
            ways.append([python, dumps(value, protocol=4)])
    if not ways or (ways[-1][0] and _needs_main(ways[-1][1])):
        raise ValueError(
            f"The results cannot be saved, because they hold {value!r}, which cannot "
            "be pickled. If a formula uses it, make that term a column of the data."
        )
    return "object", repr(value), ways[:: -1 if inspect.isfunction(value) else 1]


class Lost(NamedTuple):
    """Stands for a user's object that cannot be rebuilt here."""

    description: str


def _object(description: str, ways: list[Any]) -> Any:
    for python, content in ways:
        if python in (None, _PYTHON):
            with contextlib.suppress(Exception):
                return pickle.loads(content)
    return Lost(description)


def _zone(zone: Any) -> str | float | None:
    """Return a time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    # dateutil 2 knows a zone only by its file.
    name = name or str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    if name and not os.path.isabs(name):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(
            f"The results cannot be saved, because the time zone {zone!r} has no name. "
            "Convert the data's times, as with tz_convert('Europe/Berlin'), and fit "
            "again."
        )
    return float(offset.total_seconds())


def _tagged_index(index: pd.Index) -> tuple[Any, ...]:
    match index:
        case pd.RangeIndex():
            return "range", index.start, index.stop, index.step, index.name
        case pd.PeriodIndex():
            return "periods", index.asi8, index.freq, index.name
        case pd.DatetimeIndex():
            return (
                "dates",
                index.to_numpy(f"datetime64[{index.unit}]"),
                _zone(index.tz),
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
    if isinstance(index.dtype, np.dtype):
        return "index", index.to_numpy(), index.name
    return "typed", index.to_numpy(dtype=object), str(index.dtype), index.name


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


def _typed(values: Any, dtype: str, name: Any) -> pd.Index:
    """Rebuild an index of a nullable type; text is left to pandas' own default."""
    kind = None if dtype.startswith("str") else dtype
    return pd.Index(values, dtype=kind, name=name, tupleize_cols=False)


_BUILDERS: dict[str, Any] = {
    "tuple": tuple,
    "object": _object,
    "mapping": lambda keys, items: dict(zip(keys, items, strict=True)),
    "na": lambda: pd.NA,
    "datetime64": np.datetime64,
    "array": lambda dtype, shape, data: (
        np.frombuffer(data, dtype).reshape(shape).copy()
    ),
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "reshaped": np.reshape,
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
    "typed": _typed,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
}
