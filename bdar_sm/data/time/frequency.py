"""The periods between a sample's times: by a stated frequency, or by the usual step."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import LIMITS
from bdar_sm.core.messages import advice, option, warn
from bdar_sm.data.time import grids
from bdar_sm.data.time.periods import IRREGULAR, Step, label, read_step, wall_clock
from bdar_sm.data.time.time_labels import is_dated, subject


class Spacing(NamedTuple):
    """Sorted times, the periods from each to the next, and what leads one period on.

    Irregular times have no `steps`, but may have a `period` with which to go on.
    """

    times: pd.Index
    steps: Array | None
    period: Any


def step_of(times: pd.Index, period: Any) -> Step:
    """Return the length of the `period` that leads from each time to the next."""
    return read_step(
        times.freq * period if isinstance(times, pd.PeriodIndex) else period
    )


def irregular(times: pd.Index) -> Spacing:
    """Take the rows as consecutive periods, whatever their times."""
    week = grids.trading_week(times) if isinstance(times, pd.DatetimeIndex) else None
    return Spacing(times, None, week)


def stated(times: pd.Index, within: Array, step: Step, kept: bool = False) -> Spacing:
    """Count the periods of a stated length, which may be `kept` from a model's data.

    `within` flags the neighbouring times that belong to the same unit.
    """
    if (found := grids.stated_grid(times, step, within)) is None:
        return stated(times.to_timestamp(), within, step, kept)
    grid, size = found
    if (row := _odd_row(grid, size, within)) is not None:
        if step.span is not None:
            periods = (
                times.asfreq(step.span)
                if isinstance(times, pd.PeriodIndex)
                else wall_clock(times).to_period(step.span)
                if isinstance(times, pd.DatetimeIndex)
                else None
            )
            if periods is not None:
                for twice in np.flatnonzero(within & (np.diff(periods.asi8) == 0))[:1]:
                    raise ValueError(
                        f"{subject(times)} holds {label(times[twice])} and "
                        f"{label(times[twice + 1])}, so it is not {step}. "
                        f"{option('freq')} states the data's own frequency, and does "
                        "not aggregate them."
                    )
                return stated(periods, within, step._replace(span=None), kept)
        whose, remedy = (
            ("model's", f"Correct it, or build a new model with {option('freq')}.")
            if kept
            else (
                "stated",
                f"Correct it, or change {option('freq')}.{_span_hint(times, step)}",
            )
        )
        raise ValueError(
            f"{subject(times)} holds {label(times[row])}, which is off the {whose} "
            f"frequency, {step}. {remedy}"
        )
    steps = np.where(within, np.diff(grid.ticks) // size, 1)
    if (skipped := steps.sum(dtype=float) - len(steps)) > LIMITS["skipped periods"]:
        raise ValueError(
            f"{subject(times)} skips {skipped:,.0f} periods, as "
            f"{_between(times, steps.argmax())}, and the limit is "
            f"{LIMITS['skipped periods']:,}. Correct the times or {option('freq')}."
        )
    return Spacing(times, steps, grid.tick * size)


def _span_hint(times: pd.Index, step: Step) -> str:
    """Name the frequency under which a date may lie anywhere in its period."""
    span = {1: "M", 3: "Q", 12: "Y"}.get(step.months) or {1: "D", 7: "W"}.get(step.days)
    if not (span and is_dated(times)) or step.span is not None:
        return ""
    return (
        f" With {option('freq', span)}, a date stands for the period that it lies in."
    )


def _between(times: pd.Index, row: Any) -> str:
    return f"from {label(times[row])} to {label(times[row + 1])}"


def _odd_row(grid: grids.Grid, size: int, within: Array) -> int | None:
    """Return the first row that is off a grid with periods of that many ticks."""
    if np.any(grid.stray):
        return int(np.argmax(grid.stray))
    steps = np.diff(grid.ticks)
    off = within & ((steps % size != 0) | (steps == 0))
    if not off.any():
        return None
    i = int(off.argmax())
    # An odd first step is the fault of its start, if the rows after it keep the grid.
    first = i == 0 or not within[i - 1]
    return i + int(not (first and (within & ~off)[i + 1 : i + 2].any()))


def inferred(times: pd.Index, within: Array) -> Spacing:
    """Count the periods of the usual step, and refuse or warn where that is unsafe."""
    grid = grids.own_grid(times, within)
    steps = np.diff(grid.ticks)
    if not within.any():
        return Spacing(times, np.ones_like(steps), grid.tick)
    sizes, counts = np.unique(steps[within], return_counts=True)
    if len(sizes) > 1 and grids.trading_week(times):
        holidays = f"To make holidays gaps, use {option('freq', 'B')}."
        return _consecutive(
            irregular(times), "irregular, as trading days are", holidays
        )
    usual, share = max(int(sizes[counts.argmax()]), 1), counts.max() / counts.sum()
    if isinstance(times, pd.CategoricalIndex):
        usual = 1
    if (row := _odd_row(grid, usual, within)) is not None:
        if not grid.calendar or np.any(grid.stray) or share > 0.5:
            return _off_grid(times, within, grid, usual, row, share)
        usual = int(np.gcd.reduce(sizes))
    # Any set of dates is a daily series with enough gaps, so dates need a majority.
    sparse = isinstance(times, pd.DatetimeIndex) and not grid.calendar and share < 0.5
    # A slip in one date must not turn into millions of rows.
    if sparse or sizes.astype(float) @ counts / usual > max(100 * len(times), 20_000):
        return _consecutive(Spacing(times, None, None), "irregular")
    spacing = Spacing(times, np.where(within, steps // usual, 1), grid.tick * usual)
    if sizes[-1] > usual:
        _warn_of_gaps(spacing, grid.ticks // usual, within)
    return spacing


def _consecutive(spacing: Spacing, why: str, gaps: str = "") -> Spacing:
    gaps = (
        gaps
        or f"To make skipped periods gaps, state their length with {option('freq')}."
    )
    warn(
        f"{subject(spacing.times)} is {why}, so the rows count as consecutive periods. "
        f"{gaps} To confirm this reading, use {option('freq', IRREGULAR)}.",
        ValueWarning,
    )
    return spacing


def _off_grid(
    times: pd.Index, within: Array, grid: grids.Grid, usual: int, row: int, share: float
) -> Spacing:
    """Refuse a date that is off the usual step, unless no period is skipped."""
    if share <= 0.5 or (share < 0.75 and not grid.calendar):
        return _consecutive(Spacing(times, None, None), "irregular")
    period = grid.tick * usual
    step = step_of(times, period)
    why = f"{step} but for {label(times[row])}"
    if not is_dated(times):
        return _consecutive(
            Spacing(times, None, None), f"in {why}".replace("in every", "every")
        )
    lengths = np.diff(times.asi8)[within]
    if (np.any(grid.stray) or not grid.calendar) and (
        np.abs(lengths / np.median(lengths) - 1) < 0.5
    ).all():
        odd = grid.stray | np.append(False, within & (np.diff(grid.ticks) != usual))
        period = None if (odd & np.append(~within, True)).any() else period
        return _consecutive(Spacing(times, None, period), why)
    raise ValueError(
        f"{subject(times)} is {why}. Correct that date or drop its row, or state the "
        f"length of a period with {option('freq')}.{_span_hint(times, step)} With "
        f"{option('freq', IRREGULAR)}, the rows count as consecutive periods."
    )


def _warn_of_gaps(spacing: Spacing, places: Array, within: Array) -> None:
    """Warn of gaps that look less like missing rows than like another kind of time."""
    times, steps, period = spacing
    assert steps is not None
    gaps, shared = np.flatnonzero(steps > 1), np.diff(np.unique(places))
    unit = np.cumsum(~within)[gaps]
    again = np.diff(unit) == 0
    # Each gap's length and its distance from the one before; once for all units.
    rhythm = np.column_stack([steps[gaps][1:], np.diff(gaps), places[gaps][1:]])[again]
    beats = Counter(map(tuple, np.unique(rhythm, axis=0)[:, :2].tolist()))
    (size, distance), count = beats.most_common(1)[0] if beats else ((0, 0), 0)
    row = gaps[0]
    if (
        3 * count >= 2 * beats.total()
        and count >= (2 if size > 2 else 6)
        and (size > 2 or distance == 1)
    ):
        what, row = "skips periods at regular intervals", np.argmax(steps == size)
    elif max(np.mean(steps[within] == 1), np.mean(shared == 1)) <= 0.5:
        what = "is unevenly spaced"
    elif steps.max() > max(len(shared), 20):
        what, row = "has a gap that is longer than the data", steps.argmax()
    else:
        return
    dates = advice(" If the numbers stand for dates, convert them.") * (
        not is_dated(times)
    )
    warn(
        f"{subject(times)} {what}, as {_between(times, row)}. Its frequency is read as "
        f"{str(step_of(times, period))!r}, and the periods between count as gaps. To "
        f"confirm or change that, use {option('freq')}; with "
        f"{option('freq', IRREGULAR)}, the rows count as consecutive periods.{dates}",
        ValueWarning,
    )
