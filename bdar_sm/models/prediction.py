"""What a fitted model says of its own rows, of later ones, and of new samples."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.memory import check_memory
from bdar_sm.data import design
from bdar_sm.data.scale import decode
from bdar_sm.estimation.resampling import Sampler
from bdar_sm.kernels.filtered_state import FilteredState
from bdar_sm.kernels.rows import Covariates, Rows
from bdar_sm.models import forecasting
from bdar_sm.models.forecast import Distributions, Forecast

if TYPE_CHECKING:
    from bdar_sm.models.model import DiscreteModel
    from bdar_sm.models.results import DiscreteResults

# A bootstrap forecast spreads its paths over at most this many refits.
_REFITS = 999


def origins(model: DiscreteModel, x: Array, rows: Array | None = None) -> FilteredState:
    """Return what is known just before some rows; by default, after each unit."""
    model._require_data()
    sample = model._sample
    if rows is None:
        units, lengths = np.arange(len(sample.rows.lengths)), sample.rows.lengths
    else:
        units, lengths = sample.rows.unit[rows], sample.rows.depth[rows]
    return model._likelihood.filter(x, sample.codes, sample.rows, units, lengths)


def predicted_rows(model: DiscreteModel) -> Array:
    """Return the rows of the sample after those that are conditioned on."""
    return np.flatnonzero(model._sample.rows.depth >= model._likelihood.order)


def one_step(model: DiscreteModel, x: Array) -> Distributions:
    """Return the distribution of each row given the rows before."""
    sample, rows = model._sample, predicted_rows(model)
    origin, now = (
        origins(model, x, rows),
        sample.covariates.at(rows).reshape(len(rows), 1),
    )
    law, index = model._likelihood.kernel(x), sample.timeline.index(rows)
    return forecasting.exact(law, origin, now, sample.scales, index, sample.codes)[0]


def forecast(
    results: DiscreteResults,
    steps: int,
    method: str,
    repetitions: int,
    exog: Any,
    rng: Any,
    **workers: Any,
) -> Forecast:
    """Forecast from the end of each unit."""
    model = results.model
    sample, steps, repetitions = (
        model._sample,
        check_int(steps, "steps"),
        check_int(repetitions, "repetitions"),
    )
    check_choice(method, "method", ("simulation", "exact", "bootstrap"))
    units = len(sample.rows.lengths)
    forecasting.check_size(method, repetitions, units * steps, len(sample.scales))
    index = sample.timeline.future(np.full(units, steps))
    future = design.new_covariates(sample.designs, exog, index, steps)
    for own, values in zip(sample.designs, future, strict=True):
        design.check_finite(values, own.names, index)
    future = future.reshape(units, steps)
    if method != "bootstrap":
        note = (
            "The parameters are taken as known. "
            "method='bootstrap' adds their uncertainty."
        )
        return forecasting.make(
            results._kernel,
            results._origin,
            future,
            sample.scales,
            index,
            method,
            repetitions,
            rng,
            sample,
            [note],
        )

    generator = np.random.default_rng(rng)
    bootstrap = results.bootstrap(min(repetitions, _REFITS), rng=generator, **workers)
    draws = bootstrap._fits.x[bootstrap._fits.converged]
    shares = np.diff(np.linspace(0, repetitions, len(draws) + 1).round().astype(int))
    # Unless the last state is certain, each draw sees it differently.
    certain = len(results._origin.owner) == units
    paths = [
        model._likelihood.kernel(x).simulate_ahead(
            results._origin if certain else origins(model, x), future, share, generator
        )
        for x, share in zip(draws, shares, strict=True)
    ]
    distributions, joint, codes = forecasting.simulated(
        np.concatenate(paths), sample.scales, index
    )
    notes = [
        f"The paths use the estimates of {len(draws)} bootstrap samples.",
        *bootstrap._notes,
    ]
    return Forecast(distributions, method, joint, codes, sample, notes)


def check_sample_size(nobs: Any) -> int:
    """Check the length of a sample that is to be simulated."""
    nobs = check_int(nobs, "nobs")
    check_memory(64.0 * nobs, f"A simulation of {nobs:,} periods", "Ask for fewer.")
    return nobs


def sampler(results: Any) -> Sampler:
    """Return a source of samples with the data's rows, first states and gaps."""
    results.model._require_data()
    sample = results.model._sample
    return Sampler(results._kernel, sample.rows, sample.codes)


def simulate(
    results: DiscreteResults, nobs: int | None, rng: Any, exog: Any
) -> pd.DataFrame:
    """Draw one new sample."""
    sample, generator = results.model._sample, np.random.default_rng(rng)
    if nobs is None and exog is None:
        return sample.frame(sampler(results).draw(1, generator)[0])
    index = pd.RangeIndex(check_sample_size(len(exog) if nobs is None else nobs))
    covariates: Covariates = sample.covariates
    if exog is not None or not covariates.varying or len(index) != len(sample.codes):
        covariates = design.new_covariates(sample.designs, exog, index, labelled=False)
        if isinstance(exog, pd.DataFrame | pd.Series):
            index = exog.index
        for own, values in zip(sample.designs, covariates, strict=True):
            design.check_finite(values, own.names, index)
    codes = results._kernel.sample(Rows.single(len(index), covariates), 1, generator)[0]
    return decode(sample.scales, codes, index)
