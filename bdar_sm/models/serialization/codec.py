"""Arrays and pandas objects as built-in values, for files that must stay readable.

A pickle of a pandas object may not open under another version of pandas. So `pack`
turns each into a tuple of a tag and built-in values, and `unpack` hands those values to
the tag's entry in `_BUILDERS`. For example, ``pd.RangeIndex(3)`` is saved as
``("range", 0, 3, 1, None)``.

Every tuple in a packed value starts with a tag, so a plain tuple gets one too. Saved
files hold the tags and their values in this order. A tag may be added, but none may be
changed or removed.
"""

from __future__ import annotations

import contextlib
import datetime
import inspect
import io
import os
import pickle
import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# This interpreter and its release, such as "cpython-311".
_PYTHON = sys.implementation.cache_tag
# Modules whose values every release of Python can open.
_STANDARD_MODULES = ("builtins", "datetime", "decimal", "fractions", "uuid")


def pack(value: Any) -> Any:
    """Return a value, and all that it holds, as built-in values."""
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
    """Return a value's tag and its parts, which are not yet packed; None if built-in.

    The tag "first" saves a single value as an array or an index that holds only it.
    """
    match value:
        case tuple():
            return "tuple", list(value)
        case np.datetime64():
            return "datetime64", str(value)
        case np.timedelta64():
            return "first", np.array([value])
        case np.ndarray() if value.dtype.kind in "biufMm":
            return "array", value.dtype.str, list(value.shape), value.tobytes()
        case np.ndarray() if value.ndim == 1:
            return "objects", value.tolist()
        case np.ndarray():
            return "reshaped", value.ravel(), list(value.shape)
        case pd.DataFrame():
            return (
                "frame",
                list(value.columns),
                [pd.Index(column, tupleize_cols=False) for _, column in value.items()],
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
    if type(value).__module__ in _STANDARD_MODULES and not callable(value):
        return None
    return _tagged_object(value)


def _tagged_offset(offset: pd.offsets.BaseOffset) -> tuple[Any, ...]:
    """Save a frequency by its class and arguments, since pandas renames their texts."""
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        # numpy's calendar of business days cannot be pickled, so save what defines it.
        mask = "".join("01"[int(day)] for day in calendar.weekmask)
        options |= {"weekmask": mask, "holidays": list(calendar.holidays)}
    if offset.normalize:
        options["normalize"] = True
    return "offset", type(offset).__name__, offset.n, options


def _needs_main(content: bytes) -> bool:
    """Say whether a pickle names something in ``__main__``, which others will lack."""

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
    """Save a user's object, such as a function in a formula, in up to two pickles.

    The standard pickle refers to functions and classes by name. cloudpickle's holds
    their code if they cannot be imported, but opens only in the release of Python that
    wrote it. Each is saved with the release that it needs, in the order to try them. A
    class is best found by name, so that it is the user's current one. A function is
    best rebuilt from its code, so that it is as it was in the fit.
    """
    import cloudpickle

    pickles: list[list[Any]] = []
    for dumps, python in ((pickle.dumps, None), (cloudpickle.dumps, _PYTHON)):
        with contextlib.suppress(Exception):
            pickles.append([python, dumps(value, protocol=4)])
    last_python, last_content = pickles[-1] if pickles else (None, b"")
    if not pickles or (last_python and _needs_main(last_content)):
        raise ValueError(
            f"The results cannot be saved, because they hold {value!r}, which cannot "
            "be pickled. If a formula uses it, make that term a column of the data."
        )
    return (
        "object",
        repr(value),
        pickles[::-1] if inspect.isfunction(value) else pickles,
    )


class Lost(NamedTuple):
    """Stands for a user's object that cannot be rebuilt here."""

    description: str


def _build_object(description: str, pickles: list[Any]) -> Any:
    """Return the object in the first pickle that opens here, or else `Lost`."""
    for python, content in pickles:
        if python in (None, _PYTHON):
            with contextlib.suppress(Exception):
                return pickle.loads(content)
    return Lost(description)


def _zone_name(zone: datetime.tzinfo | None) -> str | float | None:
    """Return a time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    # zoneinfo calls the name "key", and pytz calls it "zone".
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
    """Return an index's tag and parts. Dates with a time zone are saved in UTC."""
    match index:
        case pd.RangeIndex():
            return "range", index.start, index.stop, index.step, index.name
        case pd.PeriodIndex():
            return "periods", index.asi8, index.freq, index.name
        case pd.DatetimeIndex():
            return (
                "dates",
                index.to_numpy(f"datetime64[{index.unit}]"),
                _zone_name(index.tz),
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


def _build_dates(
    instants: np.ndarray, zone: Any, freq: pd.offsets.BaseOffset | None, name: Hashable
) -> pd.Index:
    """Rebuild dates; `zone` is None, a name, or an offset from UTC in seconds."""
    index = pd.DatetimeIndex(instants, name=name)
    if zone is not None:
        if not isinstance(zone, str):
            zone = datetime.timezone(datetime.timedelta(seconds=float(zone)))
        index = index.tz_localize("UTC").tz_convert(zone)
    return pd.DatetimeIndex(index, freq=freq)


def _build_nullable_index(values: np.ndarray, dtype: str, name: Hashable) -> pd.Index:
    """Rebuild an index of a nullable type; text is left to pandas' own default."""
    kind = None if dtype.startswith("str") else dtype
    return pd.Index(values, dtype=kind, name=name, tupleize_cols=False)


# For each tag, the function that rebuilds a value from its unpacked parts.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": tuple,
    "object": _build_object,
    "mapping": lambda keys, items: dict(zip(keys, items, strict=True)),
    "na": lambda: pd.NA,
    "datetime64": np.datetime64,
    "array": lambda dtype, shape, data: (
        np.frombuffer(data, dtype).reshape(shape).copy()
    ),
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "reshaped": np.reshape,
    "frame": lambda names, columns, n_rows: pd.DataFrame(
        dict(zip(names, columns, strict=True)), index=range(n_rows)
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
    "dates": _build_dates,
    "categories": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "typed": _build_nullable_index,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
}
