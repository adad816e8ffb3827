"""Warnings of labels and columns that belie the order in which rows are taken."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import option, warn
from bdar_sm.data.time.periods import IRREGULAR, label
from bdar_sm.data.time.time_labels import (
    CYCLES,
    numbered,
    sortable,
    subject,
    wrap_row,
)


def warn_if_cyclic(times: pd.Index, unit: Array) -> None:
    """Warn of months or weeks, say, that run on into the next year."""
    if str(times.name).lower() not in CYCLES or times.dtype.kind != "i":
        return
    if times.max() <= 366 and (row := wrap_row(times, unit)) is not None:
        warn(
            f"{subject(times)} starts again at {times[row]}, "
            "but the rows are sorted by it. If it runs into another year or day, add "
            f"that column, as in {option('time', ['year', times.name])}.",
            ValueWarning,
        )


def check_untimed(labels: pd.Index, unit: Array, order: Array, stated: bool) -> None:
    """Warn of labels that belie the order of rows that have no times."""
    if unit.any() and _rows_were_dropped(labels, unit) and not stated:
        warn(
            "The index skips numbers within a unit, as after dropna(), but the rows "
            "count as consecutive periods. To keep the gaps, name the time with time= "
            "or keep the rows as NaN. To confirm this reading, use "
            f"freq={IRREGULAR!r}.",
            ValueWarning,
        )
    elif labels.inferred_type == "string" and not stated:
        ordered = numbered(labels)
        if (
            ordered is not None
            and not ordered.hasnans
            and wrap_row(ordered, unit) is None
        ):
            warn_if_belied(ordered, unit, order, gaps=False)


def warn_if_belied(times: pd.Index, unit: Array, order: Array, gaps: bool) -> None:
    """Warn of times that are out of the rows' order, or that have `gaps`."""
    steps = np.diff(sortable(times)[order].astype(float)) * (np.diff(unit[order]) == 0)
    forward = steps[steps > 0]
    if (steps < 0).any():
        what, row = "is out of order", np.argmax(steps < 0)
    elif gaps and len(forward) and (long := steps > 1.5 * np.median(forward)).any():
        what, row = "skips periods", long.argmax()
    else:
        return
    remedy = f"time={times.name!r}" if gaps else "time=data.index"
    warn(
        f"{subject(times)} {what}, as from {label(times[order[row]])} to "
        f"{label(times[order[row + 1]])}, but the rows count as consecutive periods in "
        f"the order given. To follow it, use {remedy}; to confirm this reading, use "
        f"freq={IRREGULAR!r}.",
        ValueWarning,
    )


def _rows_were_dropped(index: pd.Index, unit: Array) -> bool:
    """Say whether row numbers have holes inside units that each form one block."""
    if index.dtype.kind != "i" or isinstance(index, pd.RangeIndex):
        return False
    steps, within = np.diff(index), np.diff(unit) == 0
    return bool(
        (~within).sum() == unit.max()
        and (steps > 0).all()
        and 1 in steps[within]
        and (steps[within] > 1).any()
    )
