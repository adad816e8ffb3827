"""Units whose rows stop on arrival in an absorbing state, carried on as if followed.

How long such a unit is observed depends on what it does. A simulation that kept those
lengths, or a score of only the rows that exist, would select on the outcome. But had it
not been absorbed, the unit might have been withdrawn as others were. So its follow-up
time is censored, and Kaplan and Meier's (1958) estimate gives the law of the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.dataset import Dataset
from bdar_sm.kernels.rows import Rows

# Its multiples, modulo 1, spread evenly from 0 to 1 over any run of units.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Continued(NamedTuple):
    """Longer rows with their codes, and the `place` of each original row among them.

    `frozen` names the covariates that are not known in the added rows, once
    `carried_covariates` has looked.
    """

    rows: Rows
    codes: Array
    place: Array
    frozen: tuple[str, ...] = ()

    @property
    def added(self) -> int:
        """The number of rows that the data lack."""
        return len(self.codes) - len(self.place)

    @property
    def source(self) -> Array:
        """The original row that each row is, or else the last one before it."""
        return np.searchsorted(self.place, np.arange(len(self.codes)), "right") - 1


def continued(sample: Dataset, absorbing: Sequence[Array], period: Array) -> Continued:
    """Repeat each series' `absorbing` codes up to the last `period` of any unit.

    In the rows that this adds, other series are missing, and covariates stay as they
    last were.
    """
    rows, codes = sample.rows, sample.codes
    everything = np.arange(len(codes))
    if not any(map(len, absorbing)):
        return Continued(rows, codes, everything)
    stuck = np.full(codes.shape, MISSING, dtype=codes.dtype)
    for i, states in enumerate(absorbing):
        latest = np.maximum.accumulate(
            np.where(np.isin(codes[:, i], states), everything, -1)
        )
        stuck[:, i] = np.where(
            latest >= rows.offsets[rows.unit], codes[latest, i], MISSING
        )
    times = np.ones(len(codes), dtype=int)
    ends = sample.timeline.last_rows
    times[ends] += (period.max() - period[ends]) * (stuck[ends] != MISSING).any(axis=1)
    check_memory(
        160.0 * times.sum(),
        "The panel, with absorbed units carried on to its end,",
        "Use fewer periods.",
    )
    source, firsts = everything.repeat(times), np.append(0, times.cumsum())
    longer = stuck[source]
    longer[firsts[:-1]] = np.maximum(codes, stuck)
    return Continued(
        Rows(firsts[rows.offsets], rows.covariates.at(source)), longer, firsts[:-1]
    )


def still_followed(sample: Dataset, absorbing: Sequence[Array], period: Array) -> Array:
    """Return the chance that each row of `continued` would have been observed.

    It is below 1 only after the last value of an absorbed unit, in a panel that other
    units leave early. Withdrawal is taken to depend only on the time since entry.
    """
    longer = continued(sample, absorbing, period)
    chances = np.ones(len(longer.codes))
    if not any(map(len, absorbing)):
        return chances
    source = longer.source
    unit, added = sample.unit[source], np.arange(len(source)) - longer.place[source]
    period = period[source] + added
    seen = (sample.codes != MISSING).any(axis=1)[source] & (added == 0)
    absorbed = np.any(
        [np.isin(longer.codes[:, i], states) for i, states in enumerate(absorbing)],
        axis=0,
    )
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    age, never = period - period[starts][unit], period.max() + 1
    last_age = np.maximum.reduceat(age * seen, starts)[unit]
    arrival = np.minimum.reduceat(np.where(absorbed, age, never), starts)[unit]
    # The end of the whole panel is no withdrawal.
    at_risk, stops = (age <= last_age) & (period < period[seen].max()), age == last_age

    live = at_risk & ~absorbed
    hazard = _ratio(age[live], stops[live], live[live], never)
    # Some panels go on recording absorbed units, so that their rows stop only when they
    # are withdrawn. `dropped` is the chance of a stop for absorption alone, by the time
    # since arrival: it is 1 at 0 in a panel that records no later row.
    kept = at_risk & absorbed
    since = age[kept] - arrival[kept]
    dropped = (1 - _ratio(since, ~stops[kept], 1 - hazard[age[kept]], never)).clip(0)

    later = absorbed & (age > last_age)
    age, last_age, arrival = age[later], last_age[later], arrival[later]
    withdrawn = hazard[last_age]
    stopped = withdrawn + (1 - withdrawn) * dropped[last_age - arrival]
    goes_on = 1 - withdrawn / np.maximum(stopped, 1e-300)
    log_survival = np.log(np.maximum(1 - hazard, 1e-300)).cumsum()
    chances[later] = goes_on * np.exp(log_survival[age - 1] - log_survival[last_age])
    return chances


def _ratio(group: Array, top: Array, bottom: Array, groups: int) -> Array:
    """Divide two sums within each group; an empty group gives 0."""
    sums = [np.bincount(group, values, groups) for values in (top, bottom)]
    return sums[0] / np.maximum(sums[1], 1e-300)


def as_followed(
    sample: Dataset, absorbing: Sequence[Array], period: Array
) -> Continued:
    """Return `continued`, with no values after each absorbed unit's follow-up ends.

    The ends are quantiles of `still_followed`, at levels that spread evenly over the
    units. So all samples of a bootstrap share one design, as they share the covariates.
    """
    longer = continued(sample, absorbing, period)
    if not any(map(len, absorbing)):
        return longer
    level = (sample.unit[longer.source] + 1) * _GOLDEN_RATIO % 1
    followed = still_followed(sample, absorbing, period) > level
    return longer._replace(codes=np.where(followed[:, None], longer.codes, MISSING))
