"""The schedule of a backtest: where it starts, and the rows of each refit.

An *origin* is the last row that a forecast knows. Its *targets* are the rows 1 to
`steps` periods later. Periods are numbered from 0, in calendar order across all units.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence

import numpy as np

from bdar_sm.analysis.backtest.forecaster import Refit
from bdar_sm.analysis.backtest.outcomes import Outcomes
from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.data.time.named_times import locate, periods_before, require_times
from bdar_sm.data.time.periods import label
from bdar_sm.data.time.time_labels import is_dated
from bdar_sm.data.time.timeline import Timeline
from bdar_sm.data.types import TimeLike
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting.events import needs_paths

_REMEDY = "Say which with start_is='rows' or start_is='period'."


class Origins:
    """The origins in one model's sample, grouped by the refit that serves them.

    Parameters
    ----------
    outcomes : Outcomes
        The model and its sample. All rows here are rows of ``outcomes.sample``.
    ends : ndarray of int, shape (refits,)
        Refit i is trained on the periods before ``ends[i]``. It forecasts from the last
        of those, and from each later period until the next refit takes over.
    steps : int
        The number of periods ahead to forecast.
    """

    def __init__(self, outcomes: Outcomes, ends: Array, steps: int) -> None:
        self.outcomes, self.ends, self.steps = outcomes, ends, steps
        spec, event = outcomes.spec, outcomes.event
        period, depth = spec.periods, spec.sample.rows.depth
        has_lags = depth + 1 >= spec.likelihood.order
        has_next_row = np.roll(depth > 0, -1)
        rows = np.flatnonzero(has_lags & has_next_row & (period + 1 >= ends[0]))
        # Skip the origins that have nothing to score. Not so for simulated events,
        # where that would change the random numbers that the other origins get.
        if not (event and needs_paths(event)):
            rows = rows[self._count_outcomes(outcomes.place[rows]) > 0]
        # The origins, and the number of the refit that serves each.
        self._rows = outcomes.place[rows]
        self._refit = np.searchsorted(ends, period[rows] + 1, side="right") - 1

    def refits(self) -> Iterator[Refit]:
        """Yield the refits that have any origin, in order of time."""
        for i in np.unique(self._refit):
            training = self.outcomes.period < self.ends[i]
            yield Refit(self.ends[i], training, self._rows[self._refit == i])

    def targets(self, origins: Array) -> tuple[Array, Array]:
        """Return the (origins, steps) target rows, and flag those that exist.

        Past the end of its unit, a target is given as the unit's last row.
        """
        rows = self.outcomes.sample.rows
        targets = origins[:, None] + 1 + np.arange(self.steps)
        last_row = rows.offsets[rows.unit[origins] + 1, None] - 1
        return np.minimum(targets, last_row), targets <= last_row

    def count_forecasts(self) -> int:
        """Return the number of forecasts to score, over origins, steps and series."""
        return int(self._count_outcomes(self._rows).sum())

    def _count_outcomes(self, origins: Array) -> Array:
        """Count the known values of the scored series among each origin's targets."""
        scored = self.outcomes.scored
        codes = scored.codes[:, [series.column for series in self.outcomes.series]]
        so_far = (codes != MISSING).sum(axis=1).cumsum()
        last_row = scored.rows.offsets[scored.rows.unit[origins] + 1] - 1
        return so_far[np.minimum(origins + self.steps, last_row)] - so_far[origins]


def read_start(
    start: TimeLike, start_is: str | None, specs: Sequence[Specification]
) -> tuple[int, str]:
    """Read the user's `start`, which is a number of periods or the name of a period.

    Returns
    -------
    first : int
        The number of periods in the first training sample.
    warning : str
        Empty, unless `start` could have been read in both ways.
    """
    timeline = specs[0].data.timeline
    if start_is is None:
        first = periods_before(start, timeline)
    elif check_choice(start_is, "start_is", ("rows", "period")) == "rows":
        first = check_int(start, "With start_is='rows', start")
    else:
        first = _before_period(start, timeline)
    ambiguous = start_is is None and _is_ambiguous(start, timeline)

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


def _before_period(start: TimeLike, timeline: Timeline) -> int:
    """Count the periods before the one named. Among dates, an integer names a year."""
    require_times(timeline, start, "start")
    times = timeline.times.unique().sort_values()
    if isinstance(start, numbers.Integral) and is_dated(times):
        start = str(start)
    return locate(start, times, "start")[0]


def _is_ambiguous(start: TimeLike, timeline: Timeline) -> bool:
    """Say whether `start` is valid as a count, and also names a different period."""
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
    """Return the fewest periods that hold more observations than there are parameters.

    Where the series are estimated one by one, that must hold for each of them.
    """
    lengths = []
    for model in spec.series or [spec]:
        periods = spec.periods if model is spec else spec.periods[model.sample.place]
        needed = np.sort(periods[model.observed])[: len(model.layout.names) + 1]
        lengths.append(int(needed[-1]) + 1)
    return max(lengths)
