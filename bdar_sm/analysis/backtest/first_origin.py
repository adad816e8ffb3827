"""The reading of a backtest's `start`: a number of rows, or a period."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.data.time.named_times import locate, periods_before, require_times
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import is_dated
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.fitting.specification import Specification

_REMEDY = "Say which with start_is='rows' or start_is='period'."


def read_start(
    start: Any, start_is: str | None, specs: Sequence[Specification]
) -> tuple[int, str]:
    """Return the first training sample's length, and a warning if that is a guess."""
    timeline = specs[0].data.timeline
    ambiguous = False
    if start_is is None:
        first = periods_before(start, timeline)
        ambiguous = _is_ambiguous(start, timeline)
    elif check_choice(start_is, "start_is", ("rows", "period")) == "rows":
        first = check_int(start, "With start_is='rows', start")
    else:
        first = _before_period(start, timeline)

    earliest = max(map(_shortest_training, specs))
    latest = min(spec.periods[spec.observed].max() for spec in specs)
    doubt = f"start={start} could be a number of rows or a period"
    if not earliest <= first <= latest:
        message = (
            f"start = {start} leaves too few rows to fit or none to forecast. Choose "
            f"it from {earliest} to {latest} periods into the data."
        )
        raise ValueError(f"{message} Here {doubt}. {_REMEDY}" if ambiguous else message)
    if not ambiguous:
        return first, ""
    period = label(timeline.times.unique().sort_values()[first])
    return first, (
        f"{doubt}. It is read as rows, so the first period to forecast is {period}. "
        f"{_REMEDY}"
    )


def _before_period(start: Any, timeline: Timeline) -> int:
    """Count the periods before the one that `start` names; with dates, a year."""
    require_times(timeline, start, "start")
    times = timeline.times.unique().sort_values()
    if isinstance(start, numbers.Integral) and is_dated(times):
        start = str(start)
    return locate(start, times, "start")[0]


def _is_ambiguous(start: Any, timeline: Timeline) -> bool:
    """Say whether a number fits the data both as rows and as another period."""
    if not (isinstance(start, numbers.Integral) and timeline.timed):
        return False
    number, times = int(start), timeline.times.unique().sort_values()
    if number > len(times):
        return False
    if is_dated(times):
        is_period = times[0].year <= number <= times[-1].year
    else:
        is_period = number in times.tolist() or (
            times.dtype.kind in "iuf" and times[0] < number < times[-1]
        )
    return bool(is_period) and _before_period(number, timeline) not in (0, number)


def _shortest_training(spec: Specification) -> int:
    """Return the number of periods that give more observations than parameters."""
    found = []
    for model in spec.series if spec.likelihood.staged else [spec]:
        periods = spec.periods if model is spec else spec.periods[model.sample.place]
        enough = np.sort(periods[model.observed])[: len(model.layout.names) + 1]
        found.append(int(enough[-1]) + 1)
    return max(found)
