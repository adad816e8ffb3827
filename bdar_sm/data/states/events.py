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
from bdar_sm.data.per_series import check_series_names, is_list_of_lists, per_series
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


def read_series_names(given: Any, scales: Sequence[Scale]) -> list[int]:
    """Return the numbers of one named series, or of a list of different ones."""
    names = [scale.name for scale in scales]
    listed = [given] if isinstance(given, tuple) and given in names else _listed(given)
    check_series_names(dict.fromkeys(listed), names, "series")
    if not 0 < len(set(listed)) == len(listed):
        raise ValueError(f"Name one or more series, each once, and not {given!r}.")
    return list(map(names.index, listed))


def for_each(given: Any, scales: Sequence[Scale], what: str, default: Any) -> list[Any]:
    """Apply `per_series` to the series that have these scales."""
    return list(per_series(given, [scale.name for scale in scales], what, default))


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
    flags = per_series(given, names, "local", False)
    return tuple(check_bool(flag, "local") for flag in flags)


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
    check_series_names(event, [scale.name for scale in scales], "event")
    codes = {
        i: codes_of(scale, event[scale.name], "event")
        for i, scale in enumerate(scales)
        if scale.name in event
    }
    return Event(codes, every)


def read_absorbing(given: Any, scales: Sequence[Scale]) -> tuple[tuple[Any, ...], ...]:
    """Return the labels of each series' absorbing states.

    One list for all series gives each series those of the states that it has.
    """
    if isinstance(given, Mapping):
        given = {name: states for name, states in given.items() if states is not None}
    elif not is_list_of_lists(given):
        given = _shared_absorbing([] if given is None else _listed(given), scales)
    names = [scale.name for scale in scales]
    by_series = per_series(given, names, "absorbing", lists=True)
    return tuple(
        ()
        if states is None
        else tuple(scale.index(codes_of(scale, states, "absorbing")).tolist())
        for scale, states in zip(scales, by_series, strict=True)
    )


def _shared_absorbing(
    states: Sequence[Any], scales: Sequence[Scale]
) -> list[list[Any]]:
    """Return for each series those of the absorbing states that are on its scale."""
    has_flags = any(isinstance(name, bool) for scale in scales for name in scale.labels)
    for state in states:
        if isinstance(state, bool | np.bool_) and not has_flags:
            raise ValueError(
                f"absorbing lists states, such as ['default'], and not {state!r}."
            )
        if not any(_has(scale, state) for scale in scales):
            _refuse(state, scales, "absorbing")
    return [[state for state in states if _has(scale, state)] for scale in scales]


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
