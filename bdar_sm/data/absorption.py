"""Units whose rows stop on arrival in an absorbing state, carried on to the end.

How long such a unit is observed depends on what it does. A simulation that kept those
lengths, or a score of only the rows that exist, would select on the outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.dataset import Dataset
from bdar_sm.kernels.rows import Rows


class Continued(NamedTuple):
    """Longer rows with their codes, and the `place` of each original row among them."""

    rows: Rows
    codes: Array
    place: Array

    @property
    def added(self) -> int:
        """The number of rows that the data lack."""
        return len(self.codes) - len(self.place)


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
        64.0 * times.sum(),
        "The panel, with absorbed units carried on to its end,",
        "Use fewer periods.",
    )
    source, firsts = everything.repeat(times), np.append(0, times.cumsum())
    longer = stuck[source]
    longer[firsts[:-1]] = np.maximum(codes, stuck)
    return Continued(
        Rows(firsts[rows.offsets], rows.covariates.at(source)), longer, firsts[:-1]
    )
