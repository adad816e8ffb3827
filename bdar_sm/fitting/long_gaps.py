"""The refusal of a gap that dwarfs its unit's data, as a mistyped time makes."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import MISSING
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time.periods import label
from bdar_sm.estimation.gaps.listed import edges_per_period
from bdar_sm.estimation.likelihood.base import Likelihood

# A gap dwarfs the data if it has this many periods, and so many for each row of values.
_LONG, _TIMES_THE_DATA = 500, 10
# The sum over such a gap may have this many terms, which take up to ten seconds to fit.
_MOST_TERMS = 250_000


def check_long_gaps(sample: Dataset, likelihood: Likelihood) -> None:
    """Refuse such a gap, if the sum over it would keep a small fit busy for minutes."""
    if not likelihood.lists_gaps or sample.codes.min() != MISSING:
        return
    seen = np.flatnonzero((sample.codes != MISSING).any(axis=1))
    unit, lengths = sample.rows.unit[seen], np.diff(seen) - 1
    shortest = np.maximum(_LONG, _TIMES_THE_DATA * np.bincount(unit)[unit[1:]])
    lengths = lengths * ((np.diff(unit) == 0) & (lengths >= shortest))
    if not lengths.any():
        return
    i = int(lengths.argmax())
    each = edges_per_period(likelihood.margins, sample.codes, likelihood.order)
    if lengths[i] * each > _MOST_TERMS:
        before, after = map(label, sample.timeline.index(seen[i : i + 2]))
        raise ValueError(
            f"The gap from {before} to {after} has {lengths[i]:,} periods, over "
            f"{_TIMES_THE_DATA} times as many as have values. With these options the "
            f"likelihood sums over every way to fill it in: {lengths[i] * each:.2g} "
            f"terms, where the limit for such a gap is {_MOST_TERMS:,}. Check the "
            "times for a typing error, or give the rows after the gap their own unit "
            "in groups=."
        )
