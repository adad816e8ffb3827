"""What a fit predicts: for each of its own rows, and for the periods after them."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.notes import Note, advised
from bdar_sm.fitting.caveats import LEFT_OUT, replicate_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.many_caveats import origin_notes
from bdar_sm.fitting.refits import refits, resampling_notes, scheme
from bdar_sm.fitting.specification import Specification
from bdar_sm.forecasting import from_kernel
from bdar_sm.forecasting.forecast import Forecast
from bdar_sm.forecasting.horizon import Horizon
from bdar_sm.forecasting.predictive import PredictiveDistributions
from bdar_sm.kernels.rows import Covariates

# A bootstrap forecast spreads its paths over at most this many refits.
_REFITS = 999
PATHS = 10_000


def predicted_rows(spec: Specification) -> Array:
    """Return the rows of the sample after those that are conditioned on."""
    return np.flatnonzero(spec.sample.rows.depth >= spec.likelihood.order)


def one_step(spec: Specification, x: Array) -> PredictiveDistributions:
    """Return the distribution of each row given the rows before, at coordinates x."""
    sample, rows = spec.sample, predicted_rows(spec)
    return from_kernel.exact(
        spec.likelihood.kernel(x),
        spec.filter(x, rows),
        sample.covariates.at(rows).reshape(len(rows), 1),
        sample.scales,
        sample.timeline.index(rows),
        cover=sample.codes,
    )[0]


def forecast(
    fit: Fit,
    steps: Any,
    method: str,
    repetitions: int,
    exog: Any,
    rng: Any,
    **workers: Any,
) -> Forecast:
    """Forecast from the end of each unit; see `DiscreteResults.forecast`."""
    repetitions = check_int(repetitions, "repetitions", limit="paths")
    check_choice(method, "method", ("simulation", "exact", "bootstrap"))
    sample = fit.spec.sample
    horizon = Horizon.read(sample, steps, exog)
    index, future = horizon.periods, horizon.future
    from_kernel.check_size(method, repetitions, len(index), len(sample.scales))
    notes = origin_notes(fit) if fit.spec.likelihood.staged else []
    parts: from_kernel.Parts
    if method == "bootstrap":
        paths, said = _bootstrap_paths(fit, future, repetitions, rng, workers)
        parts = from_kernel.simulated(paths, sample.scales, index)
    else:
        known = "The parameters are taken as known."
        said = [advised(known, "method='bootstrap' adds their uncertainty.")]
        parts = from_kernel.predictive(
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
        said.append(
            Note("This forecast is exact, so repetitions and rng have no effect.")
        )
    distributions, joint, codes = from_kernel.some_periods(*parts, horizon.wanted)
    return Forecast(distributions, method, joint, codes, sample, said + notes)


def _bootstrap_paths(
    fit: Fit, future: Covariates, repetitions: int, rng: Any, workers: dict[str, Any]
) -> tuple[Array, list[str]]:
    """Simulate paths, spread over bootstrap estimates; return them with notes."""
    spec, generator = fit.spec, np.random.default_rng(rng)
    resample = scheme(fit, None)
    fits = refits(fit, resample, min(repetitions, _REFITS), rng=generator, **workers)
    failed, notes = replicate_notes([fits], LEFT_OUT)
    notes += resampling_notes(fit, resample)
    draws = fits.x[~failed]
    shares = np.diff(np.linspace(0, repetitions, len(draws) + 1).round().astype(int))
    # Unless the last state is certain, each draw of the parameters sees it differently.
    certain = fit.filtered_state.certain
    paths = [
        spec.likelihood.kernel(x).simulate_ahead(
            fit.filtered_state if certain else spec.filter(x), future, share, generator
        )
        for x, share in zip(draws, shares, strict=True)
    ]
    used = f"The paths use the estimates of {len(draws)} bootstrap samples."
    return np.concatenate(paths), [used, *notes]
