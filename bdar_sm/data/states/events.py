"""What users say of each series' states: local moves, absorbing states, and events."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_bool, check_choice
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.messages import listing
from bdar_sm.data import frames
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.states.scale import Scale
from bdar_sm.data.time.periods import label
from bdar_sm.kernels.event import Event

# A range of counts is cut to this length; no table of counts is as long.
_LONGEST_RANGE = 10**7


def _listed(states: Any) -> Sequence[Any]:
    if isinstance(states, range):
        return states[:_LONGEST_RANGE]
    states = frames.to_pandas(states)
    return list(states) if pd.api.types.is_list_like(states) else [states]


def _has(scale: Scale, state: Any) -> bool:
    if isinstance(state, bool | np.bool_) and not set(scale.labels or [2]) <= {0, 1}:
        return False
    if scale.labels:
        return not pd.api.types.is_list_like(state) and state in scale.labels
    return (
        isinstance(state, numbers.Real) and 0 <= float(state) < 2**62 and state % 1 == 0
    )


def _refuse(state: Any, scales: Sequence[Scale], what: str) -> None:
    known = "; ".join(
        f"{s.name!r} has " + (listing(s.labels, 25) or "counts from 0") for s in scales
    )
    declare = any(s.labels and not s.declared for s in scales)
    raise ValueError(
        f"{what} has {state!r}, which is no state: {known}. Correct it"
        f"{', or declare the whole scale with states=' * declare}."
    )


def codes_of(scale: Scale, states: Any, what: str) -> Array:
    """Return the codes of one state, or of a list of them."""
    states = _listed(states)
    if (
        isinstance(states, range)
        and not scale.labels
        and min(states[:1], default=0) >= 0
    ):
        return np.arange(states.start, states.stop, states.step).clip(0)
    for state in states:
        if not _has(scale, state):
            _refuse(state, [scale], what)
    codes = map(scale.labels.index if scale.labels else int, states)
    return np.unique(np.array(list(codes), dtype=int))


def _check_names(given: Mapping[Any, Any], scales: Sequence[Scale], what: str) -> None:
    names = [scale.name for scale in scales]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{what} names {listing(unknown)}, but the series are {listing(names)}."
        )


def read_series_names(given: Any, scales: Sequence[Scale]) -> list[int]:
    """Return the numbers of one named series, or of a list of different ones."""
    names = [scale.name for scale in scales]
    listed = [given] if isinstance(given, tuple) and given in names else _listed(given)
    _check_names(dict.fromkeys(listed), scales, "series")
    if not 0 < len(set(listed)) == len(listed):
        raise ValueError(f"Name one or more series, each once, and not {given!r}.")
    return list(map(names.index, listed))


def for_each(given: Any, scales: Sequence[Scale], what: str, default: Any) -> list[Any]:
    """Read one value for all series, a list of one for each, or a dict by name."""
    if isinstance(given := frames.by_name(given), Mapping):
        _check_names(given, scales, what)
        return [given.get(scale.name, default) for scale in scales]
    values = list(given) if pd.api.types.is_list_like(given) else [given] * len(scales)
    if len(values) != len(scales):
        raise ValueError(
            f"{what} needs one value, or one for each of the {len(scales)} series, not "
            f"{given!r}."
        )
    return values


def read_local(given: Any, scales: Sequence[Scale]) -> tuple[bool, ...]:
    """Return whether each series has local moves."""
    names = [scale.name for scale in scales]
    if not isinstance(given, Mapping) and (
        named := [z for z in _listed(given) if isinstance(z, str) and z in names]
    ):
        raise ValueError(
            f"local takes True or False. For some series alone, write "
            f"local={dict.fromkeys(named, True)}."
        )
    return tuple(
        check_bool(z, "local") for z in for_each(given, scales, "local", False)
    )


def _by_series(
    given: Mapping[Any, Any], scales: Sequence[Scale], what: str
) -> dict[int, Array]:
    _check_names(given, scales, what)
    return {
        i: codes_of(scale, given[scale.name], what)
        for i, scale in enumerate(scales)
        if scale.name in given
    }


def read_event(event: Any, how: str, scales: Sequence[Scale]) -> Event:
    """Read an event: states by series, or for one series just its states."""
    every = check_choice(how, "how", ("any", "all")) == "all"
    if not isinstance(event, Mapping) and len(scales) == 1:
        event = {scales[0].name: event}
    if not isinstance(event, Mapping) or not event:
        example = {scales[0].name: list(scales[0].labels[:2] or [0, 1])}
        raise ValueError(
            f"event must map series to lists of states, such as {example}, not "
            f"{event!r}."
        )
    return Event(_by_series(event, scales, "event"), every)


def read_absorbing(given: Any, scales: Sequence[Scale]) -> tuple[tuple[Any, ...], ...]:
    """Return the labels of each series' absorbing states.

    One list serves every series that has those states.
    """
    if not isinstance(given, Mapping):
        states = [] if given is None else _listed(given)
        for state in states:
            if isinstance(state, bool | np.bool_) and not any(
                isinstance(z, bool) for scale in scales for z in scale.labels
            ):
                raise ValueError(
                    f"absorbing lists states, such as ['default'], and not {state!r}."
                )
            if not any(_has(scale, state) for scale in scales):
                _refuse(state, scales, "absorbing")
        given = {s.name: [z for z in states if _has(s, z)] for s in scales}
    found = _by_series(
        {k: v for k, v in given.items() if v is not None}, scales, "absorbing"
    )
    return tuple(
        tuple(scale.index(found.get(i, np.zeros(0, dtype=int))).tolist())
        for i, scale in enumerate(scales)
    )


def check_absorbed(data: Dataset, series: int, absorbing: Array) -> None:
    """Refuse data in which a series leaves an absorbing state."""
    known = np.flatnonzero(data.codes[:, series] != MISSING)
    codes, scale = data.codes[known, series], data.scales[series]
    leaves = np.isin(codes[:-1], absorbing) & (np.diff(codes) != 0)
    for i in np.flatnonzero(leaves & (np.diff(data.unit[known]) == 0))[:1]:
        old, new = scale.index(codes[i : i + 2]).tolist()
        when = data.timeline.index(known[i + 1 : i + 2])[0]
        raise ValueError(
            f"Column {scale.name!r} leaves the absorbing state {old!r}, for {new!r} at "
            f"{label(when)}. Take that state out of absorbing=, drop the later rows, "
            "or make them a unit of their own in groups=."
        )
