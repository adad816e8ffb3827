"""Inverse probability of censoring weights for the scores of a backtest.

They keep the scores proper when units that are not absorbed ("live" units) are
withdrawn or have gaps.

An absorbed unit's later outcomes are known for sure, and a live unit's only if it is
still observed. Plain means would hold too many absorbed outcomes, and so favour a
forecaster that overstates absorption. So an outcome in period u of a unit that was
first seen absorbed in period s gets the weight

    R(s, u) = P(seen in u | seen in s) = sum over t of F(s, t) R(t, u),

where F(s, t) is the share of the live units seen in s that are next seen in t. Without
gaps R is the Kaplan-Meier estimate of still being followed. The weights are then those
of the inverse probability of censoring (Graf, Schmoor, Sauerbrei and Schumacher, 1999)
times the chance of being followed from the origin to u, so that none exceeds 1.

F is estimated among the units that entered in the same period, since withdrawal may go
by the calendar or by the time since entry. If none of those is left, all units serve.

`data.absorption.still_followed` also estimates how long an absorbed unit would have
been observed, but it answers another question, and the two are not interchangeable.

- It gives one time of withdrawal for a whole unit, so that a bootstrap can simulate
  panels of the observed shape. It pools all cohorts by the time since entry, ignores
  gaps, and takes the rows that a table does record after absorption as followed.
- The weights here are for one series or event. They allow for gaps, and for cohorts
  that leave at different rates. They ignore which rows were recorded after absorption,
  since a table that repeats the state must score the same as one that stops.

They agree for one series whose units enter together, have no gaps, and stop on arrival.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.kernels.rows import Rows


def score_weights(seen: Array, absorbed: Array, rows: Rows, entry: Array) -> Array:
    """Return the weight of one series' outcome in each row.

    Parameters
    ----------
    seen : ndarray of bool, shape (rows,)
        Flags the rows with a value.
    absorbed : ndarray of bool, shape (rows,)
        Flags each unit's rows from its first absorbing value on.
    rows : Rows
        The units, with the absorbed ones continued to the end of the panel.
    entry : ndarray of int, shape (units,)
        Each unit's first period.
    """
    weights = np.ones(len(seen))
    after_arrival = absorbed & np.roll(absorbed, 1) & (rows.depth > 0)
    if not after_arrival.any():
        return weights
    period = entry[rows.unit] + rows.depth
    arrivals = np.flatnonzero(absorbed & ~after_arrival)
    period = period - period[arrivals].min()  # nothing before the first arrival matters
    final = period.max()

    # A visit is a row in which a unit is seen, up to its arrival in an absorbing state.
    visits = np.flatnonzero(seen & ~after_arrival)
    now, unit = period[visits], rows.unit[visits]
    # For a unit that is never seen again, put the next visit after the final period.
    next_visit = np.where(np.diff(unit, append=-1) == 0, np.roll(now, -1), final + 1)
    live = ~absorbed[visits] & (now >= 0) & (now < final)
    if (next_visit == now + 1)[live].all():
        return weights

    # The units of a group share their cohort and their period of arrival, and so R.
    cohort = np.unique(entry, return_inverse=True)[1]
    absorbed_units = rows.unit[arrivals]
    (group_cohort, group_arrival), group = unique_rows(
        [cohort[absorbed_units], period[arrivals]]
    )
    check_memory(
        8.0 * len(group_arrival) * (final + 2),
        "The table of the absorbed units' follow-up",
        "Use fewer periods.",
    )
    chance_seen = np.zeros((len(group_arrival), final + 2))
    chance_seen[np.arange(len(group_arrival)), group_arrival] = 1
    _propagate(
        chance_seen, group_cohort, cohort[unit[live]], now[live], next_visit[live]
    )
    row_group = group[np.searchsorted(absorbed_units, rows.unit[after_arrival])]
    weights[after_arrival] = chance_seen[row_group, period[after_arrival]]
    return weights


def _propagate(
    chance_seen: Array,
    group_cohort: Array,
    cohort: Array,
    now: Array,
    next_visit: Array,
) -> None:
    """Fill in R, forwards in time: R(s, u) = sum over t of R(s, t) F(t, u).

    `chance_seen`, shape (groups, periods), starts with a 1 at each group's arrival s.
    `cohort`, `now` and `next_visit` have an entry for each visit of a live unit: its
    cohort, the visit's period, and the period in which the unit was next seen.
    """
    order = np.argsort(now, kind="stable")
    bounds = np.searchsorted(now[order], np.arange(chance_seen.shape[1]))
    n_cohorts = max(group_cohort.max(), cohort.max()) + 1
    for period in range(chance_seen.shape[1] - 1):
        visits = order[bounds[period] : bounds[period + 1]]
        if not len(visits):  # no live unit is left to show a withdrawal, so assume none
            chance_seen[:, period + 1] += chance_seen[:, period]
            continue
        at_risk = np.bincount(cohort[visits], minlength=n_cohorts)[group_cohort]
        for target in np.unique(next_visit[visits]):
            returning = visits[next_visit[visits] == target]
            counts = np.bincount(cohort[returning], minlength=n_cohorts)[group_cohort]
            # This is F(period, target): in each group's cohort, or else in all units.
            share = np.where(
                at_risk > 0, counts / at_risk.clip(1), len(returning) / len(visits)
            )
            chance_seen[:, target] += share * chance_seen[:, period]
