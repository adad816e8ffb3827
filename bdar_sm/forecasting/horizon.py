"""The periods that a forecast covers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.data import new_rows
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time import named_times
from bdar_sm.data.time.periods import label
from bdar_sm.forecasting import from_kernel
from bdar_sm.kernels.rows import Covariates


class Horizon(NamedTuple):
    """The same number of periods after each unit, with their (units, steps) covariates.

    `counts` says how many of them are wanted: a unit that ends later needs fewer to
    reach a date.
    """

    periods: pd.Index
    future: Covariates
    counts: Array

    @classmethod
    def read(cls, sample: Dataset, steps: Any, exog: Any) -> Horizon:
        """Read a number of steps, or the last time to forecast."""
        timeline = sample.timeline
        if not named_times.is_time(steps):
            counts = np.full(len(timeline.last_spells), check_int(steps, "steps"))
            if timeline.timed:
                _warn_if_year(int(steps), timeline.ends)
        elif not (counts := named_times.steps_until(steps, timeline, "steps")).any():
            raise ValueError(
                f"{steps!r} is not after the data, which end at "
                f"{label(timeline.ends.max())}. Name a later time, or use predict()."
            )
        return cls.of(sample, counts, exog)

    @classmethod
    def of(cls, sample: Dataset, counts: Array, exog: Any) -> Horizon:
        """Return that many periods after each unit."""
        units, steps = len(counts), check_int(counts.max(), "steps")
        if sample.covariates.varying and counts.min() < steps:
            raise ValueError(
                "The units end at different times, so with covariates they cannot be "
                "forecast to one date. Use forecast() with a number of steps."
            )
        from_kernel.check_size("exact", 1, units * steps, len(sample.scales))
        index = sample.timeline.future(np.full(units, steps))
        future = new_rows.future_covariates(sample, exog, index, steps)
        return cls(index, future.reshape(units, steps), counts)

    @property
    def spare(self) -> Array:
        """How many wanted periods follow each one in its unit; below 0 if unwanted."""
        return (self.counts[:, None] - 1 - np.arange(self.counts.max())).ravel()

    @property
    def wanted(self) -> Array:
        """Flags the wanted periods."""
        return self.spare >= 0


def _warn_if_year(steps: int, ends: pd.Index) -> None:
    """Warn if a number of steps looks like a year soon after the data."""
    years = getattr(ends, "year", ends)
    if years.dtype.kind in "iu" and 1000 < years.max() < steps <= years.max() + 30:
        warn(
            f"steps={steps} is a number of periods. To forecast up to that year, give "
            f"it as text: '{steps}'.",
            SpecificationWarning,
        )
