"""The times of new rows, on the clock of a model's data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdar_sm.core.messages import listing
from bdar_sm.data import frames
from bdar_sm.data.keys import Keys
from bdar_sm.data.time.periods import Step, label, read_step
from bdar_sm.data.time.time_labels import are_years, comparable, is_dated, numbered
from bdar_sm.data.time.timeline import Clock, Timeline


def one_row_each(new: Keys) -> bool:
    """Say whether no unit has a second row."""
    return len(new.labels) == 1 if new.units is None else bool(new.units.is_unique)


def clock_for(old: Timeline, new: Keys, append: bool, refit: bool) -> Clock:
    """Return the old rows' clock, unless the new rows' times are of another kind."""
    if append or (old.stated and old.step is None):
        return old.clock
    if new.times is None or not len(new.times):
        return Clock()
    if not old.timed:
        alike = False
    elif is_dated(old.times) or is_dated(new.times):
        alike = is_dated(old.times) and is_dated(new.times)
    else:
        years = are_years(old.times) and are_years(new.times)
        alike = old.times.dtype == new.times.dtype and (
            years or (old.times.name is not None and old.times.name == new.times.name)
        )
    # One row for each unit shows no frequency, so none may be inferred from it.
    if one_row_each(new) and (alike or isinstance(new.times, pd.DatetimeIndex)):
        return old.clock if alike else Clock(consecutive=True)
    # A refit to other data owes nothing to a frequency that was only inferred.
    return (
        old.clock
        if alike and (old.stated or not (refit or old.consecutive))
        else Clock()
    )


def joined(old: Timeline, new: Keys) -> Keys:
    """Return the keys of the old rows followed by the new."""
    if (new.units is None) != (old.units is None):
        raise ValueError(
            "The new rows need units (groups=, or a (unit, time) index) if the model's "
            "data have them, and only then."
        )
    place, units = np.zeros(len(new.labels), dtype=int), None
    if new.units is not None and old.units is not None:
        place = old.units.get_indexer(new.units)
        fresh = new.units[place < 0]
        if (twins := fresh[fresh.astype(str).isin(old.units.astype(str))]).size:
            raise ValueError(
                f"The unit {twins[0]!r} is of another type than the model's, such as "
                f"{old.units.tolist()[0]!r}. Convert the new rows' units."
            )
        units = (
            old.units.repeat(np.diff(old.offsets))
            .append(new.units)
            .rename(old.units.name)
        )
    if not old.timed:
        numbers = pd.RangeIndex(len(old.times) + len(place))
        return Keys(numbers, numbers if units is None else None, units)
    earlier, times = _on_one_scale(old, new)
    last = earlier[old.offsets[1:] - 1]
    if (early := np.flatnonzero((times <= last[place]) & (place >= 0))).size:
        raise ValueError(
            f"The new row at {label(times[early[0]])} does not come after the data, "
            f"which end at {label(last[place[early[0]]])}. Append only later rows, or "
            "use apply()."
        )
    times = earlier.append(times).rename(old.times.name)
    return Keys(times, times, units)


def _on_one_scale(old: Timeline, new: Keys) -> tuple[pd.Index, pd.Index]:
    """Return the old times and the new, in one type."""
    earlier = old.times
    if isinstance(earlier, pd.CategoricalIndex):
        return _in_one_order(earlier, new.labels)
    if new.times is None or (frames.is_default(new.labels) and not new.stated):
        if old.period is None or new.units is not None:
            raise ValueError(
                "The new rows need times, as the model's data have: give them an index "
                "of times, or name their column with time=."
            )
        return earlier, old.future(np.array([len(new.labels)]))
    if isinstance(earlier, pd.DatetimeIndex) and isinstance(new.times, pd.PeriodIndex):
        own, theirs = old.step or Step(), read_step(new.times.freq)
        if (own.months, own.days) == (theirs.months, theirs.days) != (0, 0):
            return comparable(earlier, new.times), new.times
    times = comparable(new.times, earlier)
    numbers = {earlier.dtype.kind, times.dtype.kind} <= {"i", "f"}
    if not numbers and (
        type(times) is not type(earlier)
        or (isinstance(times, pd.PeriodIndex) and times.dtype != earlier.dtype)
    ):
        raise ValueError(
            f"The new rows have an index of {times.dtype}, and the model's data one of "
            f"{earlier.dtype}. Convert it, or pass values with no index to follow on "
            "directly."
        )
    return earlier, times


def _in_one_order(old: pd.CategoricalIndex, new: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Give ordered labels and new ones the same categories."""
    known = order = old.categories
    if not new.isin(known).all():
        if isinstance(new, pd.CategoricalIndex) and new.ordered:
            order = known.append(new.categories[~new.categories.isin(known)])
            order = new.categories if known.isin(new.categories).all() else order
        elif (found := numbered(known.append(pd.Index(list(new))))) is not None:
            order = found.categories
    if not (new.isin(order).all() and (np.diff(order.get_indexer(known)) == 1).all()):
        raise ValueError(
            f"The new rows' times, {listing(new.unique(), 3)}, have no place after the "
            f"model's, which end with {known[-1]!r}. Give them as an ordered "
            "Categorical."
        )
    earlier, later = (
        pd.CategoricalIndex(list(z), order, ordered=True) for z in (old, new)
    )
    return earlier, later
