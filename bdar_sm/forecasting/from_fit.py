"""What a fit predicts: for each of its own rows, and for the periods after them.

Exact and simulated forecasts take the estimates as known. A bootstrap forecast adds
their uncertainty: it refits the model to bootstrap samples, and simulates an equal
share of the paths from each refit, all starting at the end of the real data.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import warn
from bdar_sm.core.notes import Note, advised
from bdar_sm.data import new_rows
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time import named_times
from bdar_sm.data.time.periods import label
from bdar_sm.data.types import RandomSource, TableLike, TimeLike
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.descriptions import origin_notes
from bdar_sm.fitting.refits import (
    LEFT_OUT,
    refits,
    replicate_notes,
    resampling_notes,
    scheme,
)
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting import predictive
from bdar_sm.forecasting.events import batch_sizes
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.forecasting.predictive import PredictiveDistributions
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.kernel import Kernel
from bdar_sm.kernels.rows import Covariates

# A bootstrap forecast spreads its paths over at most this many refits. It is a
# customary size for a bootstrap, and was not tuned.
_REFITS = 999
# The default number of paths. A probability's standard error is then at most 0.005.
PATHS = 10_000


def predicted_rows(spec: Specification) -> Array:
    """Return the rows of the sample after those that are conditioned on."""
    return np.flatnonzero(spec.sample.rows.depth >= spec.likelihood.order)


def one_step(spec: Specification, x: Array) -> PredictiveDistributions:
    """Return the distribution of each row given the rows before, at coordinates x."""
    sample, rows = spec.sample, predicted_rows(spec)
    return predictive.exact(
        spec.likelihood.kernel(x),
        spec.filter(x, rows),
        sample.covariates.at(rows).reshape(len(rows), 1),
        sample.scales,
        sample.timeline.index(rows),
        cover=sample.codes,
    )


class Horizon(NamedTuple):
    """The periods after each unit, with their covariates.

    A kernel takes the same number of steps from every unit. To reach a date, a unit
    that ends later needs fewer, so its last periods are computed and then dropped.

    Attributes
    ----------
    periods : Index
        The labels of all units * steps periods, unit by unit.
    future : Covariates, shape (units, steps, k)
    counts : ndarray, shape (units,)
        How many of each unit's periods are wanted.
    """

    periods: pd.Index
    future: Covariates
    counts: Array

    @classmethod
    def read(
        cls, sample: Dataset, steps: int | TimeLike, exog: TableLike | None
    ) -> Horizon:
        """Read `steps`, which is a number of periods, or the last time to forecast."""
        timeline = sample.timeline
        if not named_times.is_time(steps):
            count = check_int(steps, "steps")
            counts = np.full(len(timeline.last_spells), count)
            if timeline.timed:
                _warn_if_year(count, timeline.ends)
        elif not (counts := named_times.steps_until(steps, timeline, "steps")).any():
            raise ValueError(
                f"{steps!r} is not after the data, which end at "
                f"{label(timeline.ends.max())}. Name a later time, or use predict()."
            )
        return cls.of(sample, counts, exog)

    @classmethod
    def of(cls, sample: Dataset, counts: Array, exog: TableLike | None) -> Horizon:
        """Return the horizon that has ``counts[i]`` wanted periods after unit i."""
        units, steps = len(counts), check_int(counts.max(), "steps")
        if sample.covariates.varying and counts.min() < steps:
            raise ValueError(
                "The units end at different times, so with covariates they cannot be "
                "forecast to one date. Use forecast() with a number of steps."
            )
        predictive.check_size("exact", 1, units * steps, len(sample.scales))
        index = sample.timeline.future(np.full(units, steps))
        future = new_rows.future_covariates(sample, exog, index, steps)
        return cls(index, future.reshape(units, steps), counts)

    @property
    def remaining(self) -> Array:
        """How many wanted periods follow each one in its unit; below 0 if unwanted."""
        return (self.counts[:, None] - 1 - np.arange(self.counts.max())).ravel()

    @property
    def wanted(self) -> Array:
        """Whether each of the `periods` is wanted."""
        return self.remaining >= 0


def _warn_if_year(steps: int, ends: pd.Index) -> None:
    """Warn if a number of steps looks like a year, up to 30 after the data's end."""
    years = getattr(ends, "year", ends)
    if years.dtype.kind in "iu" and 1000 < years.max() < steps <= years.max() + 30:
        warn(
            f"steps={steps} is a number of periods. To forecast up to that year, give "
            f"it as text: '{steps}'.",
            SpecificationWarning,
        )


def forecast(
    fit: Fit,
    steps: int | TimeLike,
    method: str,
    repetitions: int,
    exog: TableLike | None,
    rng: RandomSource,
    **workers: Any,
) -> Forecast:
    """Return the results' ``forecast``, from the end of each unit.

    `workers` are the options ``n_jobs`` and ``progress`` of the bootstrap's refits.
    """
    repetitions = check_int(repetitions, "repetitions", limit="paths")
    check_choice(method, "method", ("simulation", "exact", "bootstrap"))
    sample = fit.spec.sample
    horizon = Horizon.read(sample, steps, exog)
    index, future = horizon.periods, horizon.future
    predictive.check_size(method, repetitions, len(index), len(sample.scales))
    notes = origin_notes(fit)
    if method == "bootstrap":
        paths, method_notes = _bootstrap_paths(fit, future, repetitions, rng, workers)
        distributions = predictive.from_paths(paths, sample.scales, index)
    else:
        known = "The parameters are taken as known."
        method_notes = [advised(known, "method='bootstrap' adds their uncertainty.")]
        distributions = predictive.from_kernel(
            fit.kernel,
            fit.filtered_state,
            future,
            sample.scales,
            index,
            method,
            repetitions,
            rng,
        )
    if method == "exact" and (repetitions != PATHS or rng is not None):
        method_notes.append(
            Note("This forecast is exact, so repetitions and rng have no effect.")
        )
    wanted = distributions.of_periods(horizon.wanted)
    return Forecast(wanted, method, sample, method_notes + notes)


def kernels_at(fit: Fit, estimates: Array) -> Iterator[tuple[Kernel, FilteredState]]:
    """Yield the kernel and the state at the end of the data, at each row of estimates.

    `estimates` holds coordinates, such as those of bootstrap samples.
    """
    # Unless the last state is certain, its distribution depends on the parameters.
    certain = fit.filtered_state.certain
    for x in estimates:
        filtered = fit.filtered_state if certain else fit.spec.filter(x)
        yield fit.spec.likelihood.kernel(x), filtered


def _bootstrap_paths(
    fit: Fit,
    future: Covariates,
    repetitions: int,
    rng: RandomSource,
    workers: dict[str, Any],
) -> tuple[Array, list[str]]:
    """Simulate paths, spread over bootstrap estimates; return them with notes."""
    generator = np.random.default_rng(rng)
    resample = scheme(fit, None)
    fits = refits(fit, resample, min(repetitions, _REFITS), rng=generator, **workers)
    failed, notes = replicate_notes([fits], LEFT_OUT)
    notes += resampling_notes(fit, resample)
    estimates = fits.x[~failed]
    shares = batch_sizes(repetitions, len(estimates))
    paths = [
        kernel.simulate_ahead(filtered, future, share, generator)
        for (kernel, filtered), share in zip(
            kernels_at(fit, estimates), shares, strict=True
        )
    ]
    used = f"The paths use the estimates of {len(estimates)} bootstrap samples."
    return np.concatenate(paths), [used, *notes]
