"""Weights that keep a backtest's scores proper when live units are not always seen.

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
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.core.limits import check_memory
from bdar_sm.kernels.rows import Rows


def score_weights(seen: Array, absorbed: Array, rows: Rows, entry: Array) -> Array:
    """Return the weight of one series' outcome in each row.

    `seen` flags the rows with a value, and `absorbed` those from the first absorbing
    value on. `entry` is each unit's first period.
    """
    weights = np.ones(len(seen))
    carried = absorbed & np.roll(absorbed, 1) & (rows.depth > 0)
    if not carried.any():
        return weights
    period = entry[rows.unit] + rows.depth
    arrivals = np.flatnonzero(absorbed & ~carried)
    first, final = period[arrivals].min(), period.max()

    visits = np.flatnonzero(seen & ~carried)
    now, unit = period[visits], rows.unit[visits]
    # A unit that is never seen again comes next in the period after the final one.
    following = np.where(np.diff(unit, append=-1) == 0, np.roll(now, -1), final + 1)
    live = ~absorbed[visits] & (now >= first) & (now < final)
    if (following == now + 1)[live].all():
        return weights

    cohort = np.unique(entry, return_inverse=True)[1]
    absorbed_units = rows.unit[arrivals]
    (cohorts, starts), group = unique_rows([cohort[absorbed_units], period[arrivals]])
    check_memory(
        8.0 * len(starts) * (final - first + 2),
        "The table of the absorbed units' follow-up",
        "Use fewer periods.",
    )
    chances = np.zeros((len(starts), final - first + 2))
    chances[np.arange(len(starts)), starts - first] = 1
    _propagate(
        chances, cohorts, cohort[unit[live]], now[live] - first, following[live] - first
    )
    of_unit = group[np.searchsorted(absorbed_units, rows.unit[carried])]
    weights[carried] = chances[of_unit, period[carried] - first]
    return weights


def _propagate(
    chances: Array, cohorts: Array, cohort: Array, now: Array, following: Array
) -> None:
    """Run the recursion for R forwards, in a (groups, periods) table.

    `cohorts` has each group's cohort. The other arrays describe each time that a live
    unit was seen: its cohort, the period, and the period in which it was next seen.
    """
    order = np.argsort(now, kind="stable")
    bounds = np.searchsorted(now[order], np.arange(chances.shape[1]))
    size = max(cohorts.max(), cohort.max()) + 1
    for period in range(chances.shape[1] - 1):
        visits = order[bounds[period] : bounds[period + 1]]
        if not len(visits):  # with no live unit, nothing speaks for a withdrawal
            chances[:, period + 1] += chances[:, period]
            continue
        at_risk = np.bincount(cohort[visits], minlength=size)[cohorts]
        for target in np.unique(following[visits]):
            arriving = visits[following[visits] == target]
            peers = np.bincount(cohort[arriving], minlength=size)[cohorts]
            share = np.where(
                at_risk > 0, peers / at_risk.clip(1), len(arriving) / len(visits)
            )
            chances[:, target] += share * chances[:, period]
