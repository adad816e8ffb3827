"""Panels in which a unit's rows stop when it reaches an absorbing state.

A bond that defaults usually leaves the data. How long such a unit is observed then
depends on what it does. A simulation that kept those lengths, or a score of only the
rows that exist, would select on the outcome. So `continued` carries each absorbed unit
on to the end of the panel.

Had it not been absorbed, though, the unit might have been withdrawn as others were. Its
follow-up time is censored, and the product-limit estimate of Kaplan and Meier (1958)
gives the probability that it would still be followed at an age a (periods since entry),
given that it was followed at the age s:

    S(a | s) = product over u = s, ..., a - 1 of (1 - h_u)

Here h_u is the share of the unabsorbed units at age u whose rows stop there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.dataset import Dataset
from bdar_sm.kernels.rows import Covariates, Rows

# Its multiples, modulo 1, spread evenly from 0 to 1 over any run of units.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# An allowance, not a measurement: twenty 8-byte numbers for each row of the longer
# panel.
_BYTES_PER_ROW = 160.0
# Keeps divisors and the arguments of logarithms off 0.
_TINY = 1e-300


class Continued(NamedTuple):
    """A panel with rows added after each absorbed unit's last.

    Attributes
    ----------
    rows : Rows
        The spells and covariates of the longer panel.
    codes : ndarray, shape (longer rows, series)
    place : ndarray, shape (original rows,)
        The position of each original row in the longer panel.
    frozen : tuple of str
        The covariates whose values in the added rows are not known, and stay as they
        last were. `with_covariates` sets it.
    """

    rows: Rows
    codes: Array
    place: Array
    frozen: tuple[str, ...] = ()

    @property
    def added(self) -> int:
        """The number of rows that were added."""
        return len(self.codes) - len(self.place)

    @property
    def source(self) -> Array:
        """Each row's original row; for an added row, its unit's last original row."""
        return np.searchsorted(self.place, np.arange(len(self.codes)), "right") - 1

    @property
    def periods_beyond(self) -> Array:
        """How many periods each row lies after its `source`; 0 for an original row."""
        return np.arange(len(self.codes)) - self.place[self.source]


def continued(sample: Dataset, absorbing: Sequence[Array], period: Array) -> Continued:
    """Carry each absorbed unit on to the last period of the panel.

    `absorbing` holds each series' absorbing codes, and `period` numbers the period of
    each row. In the added rows an absorbed series keeps its state, other series are
    missing, and covariates stay as they last were.
    """
    rows, codes = sample.rows, sample.codes
    position = np.arange(len(codes))
    if not any(map(len, absorbing)):
        return Continued(rows, codes, position)
    # The absorbing state that each series has reached by each row, or else MISSING.
    reached = np.full(codes.shape, MISSING, dtype=codes.dtype)
    for i, states in enumerate(absorbing):
        latest = np.maximum.accumulate(
            np.where(np.isin(codes[:, i], states), position, -1)
        )
        in_same_spell = latest >= rows.offsets[rows.unit]
        reached[:, i] = np.where(in_same_spell, codes[latest, i], MISSING)
    repeats = np.ones(len(codes), dtype=int)
    ends = sample.timeline.last_rows
    absorbed_ends = ends[(reached[ends] != MISSING).any(axis=1)]
    repeats[absorbed_ends] += period.max() - period[absorbed_ends]
    check_memory(
        _BYTES_PER_ROW * repeats.sum(),
        "The panel, with absorbed units carried on to its end,",
        "Use fewer periods.",
    )
    source, place = position.repeat(repeats), np.append(0, repeats.cumsum())
    longer = reached[source]
    longer[place[:-1]] = np.maximum(codes, reached)
    return Continued(
        Rows(place[rows.offsets], rows.covariates.at(source)), longer, place[:-1]
    )


def still_followed(sample: Dataset, absorbing: Sequence[Array], period: Array) -> Array:
    """Return the probability that each row of `continued` would have been observed.

    It is below 1 only after the last value of an absorbed unit, in a panel that other
    units leave early. Withdrawal is taken to depend only on the time since entry.
    """
    longer = continued(sample, absorbing, period)
    probabilities = np.ones(len(longer.codes))
    if not any(map(len, absorbing)):
        return probabilities
    # All arrays in this block have an entry for each row of the longer panel.
    source, beyond = longer.source, longer.periods_beyond
    unit, period = sample.unit[source], period[source] + beyond
    seen = (sample.codes != MISSING).any(axis=1)[source] & (beyond == 0)
    absorbed = np.any(
        [np.isin(longer.codes[:, i], states) for i, states in enumerate(absorbing)],
        axis=0,
    )
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    age, age_count = period - period[starts][unit], period.max() + 1
    last_age = np.maximum.reduceat(np.where(seen, age, 0), starts)[unit]
    absorbed_at = np.where(absorbed, age, age_count)
    absorption_age = np.minimum.reduceat(absorbed_at, starts)[unit]
    # The end of the whole panel is no withdrawal.
    at_risk, stops = (age <= last_age) & (period < period[seen].max()), age == last_age

    # The hazard of withdrawal at each age, from the units that are not yet absorbed.
    live = at_risk & ~absorbed
    hazard = _ratio_of_sums(age[live], stops[live], live[live], age_count)
    # Some panels go on recording absorbed units, so that their rows stop only when they
    # are withdrawn. `dropped` is the probability of a stop for absorption alone, by the
    # time since absorption. In a panel that records no later row, it is 1 at time 0.
    recorded = at_risk & absorbed
    since = age[recorded] - absorption_age[recorded]
    kept = _ratio_of_sums(since, ~stops[recorded], 1 - hazard[age[recorded]], age_count)
    dropped = (1 - kept).clip(0)

    # By Bayes' rule, the probability that a unit's rows stopped for absorption, and not
    # by a withdrawal in that very period. From then on it meets the usual hazard.
    later = absorbed & (age > last_age)
    age, last_age, absorption_age = age[later], last_age[later], absorption_age[later]
    withdrawn = hazard[last_age]
    stopped = withdrawn + (1 - withdrawn) * dropped[last_age - absorption_age]
    not_withdrawn = 1 - withdrawn / np.maximum(stopped, _TINY)
    log_survival = np.log(np.maximum(1 - hazard, _TINY)).cumsum()
    probabilities[later] = not_withdrawn * np.exp(
        log_survival[age - 1] - log_survival[last_age]
    )
    return probabilities


def _ratio_of_sums(group: Array, top: Array, bottom: Array, groups: int) -> Array:
    """Divide two sums within each group; an empty group gives 0."""
    divisors = np.maximum(np.bincount(group, bottom, groups), _TINY)
    return np.bincount(group, top, groups) / divisors


def as_followed(
    sample: Dataset, absorbing: Sequence[Array], period: Array
) -> Continued:
    """Return `continued`, with no values after each absorbed unit's follow-up ends.

    Each unit's end is a quantile of the distribution that `still_followed` gives. The
    quantiles' levels are not random, but spread evenly over the units. So all samples
    of a bootstrap have the same rows, just as they have the same covariates.
    """
    longer = continued(sample, absorbing, period)
    if not any(map(len, absorbing)):
        return longer
    level = (sample.unit[longer.source] + 1) * _GOLDEN_RATIO % 1
    followed = still_followed(sample, absorbing, period) > level
    return longer._replace(codes=np.where(followed[:, None], longer.codes, MISSING))


def with_covariates(
    longer: Continued, sample: Dataset, period: Array, order: int
) -> Continued:
    """Fill in the covariates of the rows that `continued` added to a sample.

    The other units often tell what they would have been. A covariate that is the same
    for all units in each period, such as an interest rate, takes that value. So does
    one that is the same at each time since entry. One that changes by the same amount
    for all units, such as age, goes on doing so. Any other stays as it last was.

    The result names as `frozen` those that could only stay as they last were. `period`
    numbers the period of each of the sample's rows. A unit's first `order` rows need no
    covariates, so whatever they hold is not relied on.
    """
    if not longer.added or not sample.covariates.varying:
        return longer
    rows, source, beyond = sample.rows, longer.source, longer.periods_beyond
    added, modelled = beyond > 0, rows.depth >= order
    # For each added row: its unit's last original row, and the periods since then.
    last, beyond = source[added], beyond[added]
    age = period - period[np.searchsorted(sample.unit, sample.unit)]
    has_previous = rows.depth > order

    def carried(column: Array) -> Array | None:
        """Return a covariate's values in the added rows, or None if nothing tells."""
        for clock in (period, age):
            levels = shared_values(column[modelled], clock[modelled])
            if levels is not None:
                # A time with no value gets the one before, or else the first.
                filled = pd.Series(levels).ffill().bfill().to_numpy()
                return filled[np.minimum(clock[last] + beyond, len(levels) - 1)]
        changes = shared_values(
            np.diff(column, prepend=0)[has_previous], period[has_previous]
        )
        if changes is None:
            return None
        # After the last period in which any unit shows a change, there is none.
        total = np.pad(np.nan_to_num(changes), (0, period.max() + 1)).cumsum()
        return column[last] + total[period[last] + beyond] - total[period[last]]

    tables, frozen = [], []
    for design, table in zip(sample.designs, sample.covariates, strict=True):
        tables.append(table[source])
        for i, name in enumerate(design.names):
            if (values := carried(table[:, i])) is None:
                frozen.append(name)
            else:
                tables[-1][added, i] = values
    return longer._replace(
        rows=Rows(longer.rows.offsets, Covariates(*tables)),
        frozen=tuple(dict.fromkeys(frozen)),
    )


def shared_values(values: Array, clock: Array) -> Array | None:
    """Return the value that all rows have at each time, or None if they differ.

    `clock` numbers each row's time from 0. The result is NaN at a time with no row.
    Values count as equal to nine digits, which allows for rounding and was not tuned.
    """
    if not len(values):
        return None
    levels = np.full(clock.max() + 1, np.nan)
    levels[clock] = values
    same = np.abs(levels[clock] - values) <= 1e-9 * np.abs(values).max()
    return levels if same.all() else None
