"""The covariates of the rows that are added after a unit's absorption.

The other units often tell what those would have been. A covariate that is the same for
all units in each period, such as a year's dummy or an interest rate, takes that value.
So does one that is the same at each time since entry. One that changes by the same
amount for all units, such as age, goes on doing so. Any other stays as it last was.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.data.absorption import Continued
from bdar_sm.data.dataset import Dataset
from bdar_sm.kernels.rows import Covariates, Rows


def with_covariates(
    longer: Continued, sample: Dataset, period: Array, order: int
) -> Continued:
    """Fill in the covariates of the rows that `continued` added to a sample.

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
                return _filled_forward(levels)[
                    np.minimum(clock[last] + beyond, len(levels) - 1)
                ]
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


def _filled_forward(levels: Array) -> Array:
    """Give each time that has no value the one before, or else the first."""
    known = np.flatnonzero(~np.isnan(levels))
    before = np.searchsorted(known, np.arange(len(levels)), "right") - 1
    return levels[known[before.clip(0)]]
