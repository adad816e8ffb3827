"""Arguments that name series or their states: `event`, `series`, `local`, `absorbing`.

They can be read only once the scales are known, since their labels become codes.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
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
from bdar_sm.data.types import EventLike, PerSeries, State, States
from bdar_sm.kernels.event import Event

# An event such as range(10, 10**12) is cut to this many counts. Not tuned: it only has
# to exceed the number of counts that a forecast can list.
_LONGEST_RANGE = 10**7


def _listed(states: Any) -> Sequence[Any]:
    """Return one state, or several, as a sequence; a range is not expanded."""
    if isinstance(states, range):
        return states[:_LONGEST_RANGE]
    states = frames.to_pandas(states)
    return list(states) if pd.api.types.is_list_like(states) else [states]


def _is_state(scale: Scale, state: Any) -> bool:
    """Say whether a value is on a scale. True and False fit only the scale 0, 1."""
    if isinstance(state, bool | np.bool_) and not (
        scale.labels and set(scale.labels) <= {0, 1}
    ):
        return False
    if scale.labels:
        return not pd.api.types.is_list_like(state) and state in scale.labels
    return (
        isinstance(state, numbers.Real) and 0 <= float(state) < 2**62 and state % 1 == 0
    )


def _refuse_state(state: State, scales: Sequence[Scale], what: str) -> None:
    """Refuse a value of the argument `what` that is on none of the scales."""
    known = "; ".join(
        f"{scale.name!r} has " + (listing(scale.labels, 25) or "counts from 0")
        for scale in scales
    )
    remedy = "Correct it"
    if any(scale.labels and not scale.declared for scale in scales):
        remedy += ", or declare the whole scale with states="
    raise ValueError(f"{what} has {state!r}, which is no state: {known}. {remedy}.")


def codes_of(scale: Scale, states: State | States, what: str) -> Array:
    """Return the codes of one state, or of a list of them."""
    states = _listed(states)
    if (
        isinstance(states, range)
        and not scale.labels
        and min(states[:1], default=0) >= 0
    ):
        return np.arange(states.start, states.stop, states.step).clip(0)
    for state in states:
        if not _is_state(scale, state):
            _refuse_state(state, [scale], what)
    codes = map(scale.labels.index if scale.labels else int, states)
    return np.unique(np.array(list(codes), dtype=int))


def read_series_names(
    given: Hashable | Sequence[Hashable], scales: Sequence[Scale]
) -> list[int]:
    """Return the position of one named series, or of each in a list of them."""
    names = [scale.name for scale in scales]
    listed = [given] if isinstance(given, tuple) and given in names else _listed(given)
    check_series_names(dict.fromkeys(listed), names, "series")
    if not 0 < len(set(listed)) == len(listed):
        raise ValueError(f"Name one or more series, each once, and not {given!r}.")
    return list(map(names.index, listed))


def read_local(given: PerSeries[bool], scales: Sequence[Scale]) -> tuple[bool, ...]:
    """Return whether each series has local moves."""
    names = [scale.name for scale in scales]
    if not isinstance(given, bool | Mapping) and (
        named := [
            name for name in _listed(given) if isinstance(name, str) and name in names
        ]
    ):
        raise ValueError(
            f"local takes True or False. For some series alone, write "
            f"local={dict.fromkeys(named, True)}."
        )
    return tuple(
        check_bool(flag, "local") for flag in per_series(given, names, "local", False)
    )


def read_event(event: EventLike, how: str, scales: Sequence[Scale]) -> Event:
    """Read an event: a dict of states by series, or for one series just its states.

    `how` says whether "any" or "all" of the named series must be in their states.
    """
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


def read_absorbing(
    given: PerSeries[State | States], scales: Sequence[Scale]
) -> tuple[tuple[Any, ...], ...]:
    """Return the labels of each series' absorbing states.

    One list for all series gives each series those of the states that it has.
    """
    if given is None:
        return ((),) * len(scales)
    if isinstance(given, Mapping):
        given = {name: states for name, states in given.items() if states is not None}
    elif not is_list_of_lists(given):
        given = _shared_absorbing(_listed(given), scales)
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
        if not any(_is_state(scale, state) for scale in scales):
            _refuse_state(state, scales, "absorbing")
    return [[state for state in states if _is_state(scale, state)] for scale in scales]


def check_absorbed(data: Dataset, series: int, absorbing: Array) -> None:
    """Refuse data in which a series leaves an `absorbing` code, even after a gap."""
    known = np.flatnonzero(data.codes[:, series] != MISSING)
    codes, scale = data.codes[known, series], data.scales[series]
    leaves = np.isin(codes[:-1], absorbing) & (np.diff(codes) != 0)
    if (leaves := leaves & (np.diff(data.unit[known]) == 0)).any():
        i = leaves.argmax()
        old, new = scale.index(codes[i : i + 2]).tolist()
        when = data.timeline.index(known[i + 1 : i + 2])[0]
        raise ValueError(
            f"Column {scale.name!r} leaves the absorbing state {old!r}, for {new!r} at "
            f"{label(when)}. Take that state out of absorbing=, drop the later rows, "
            "or make them a unit of their own in groups=."
        )
