"""Tests of many samples at once.

This is what `lr_test` and `test_goodness_of_fit` compute, sample by sample. Fitting the
samples that have the same states in one batch is about five times as fast.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from bdar_sm.diagnostics.patterns import complete_windows
from bdar_sm.estimation.resampling import monte_carlo
from bdar_sm.inference.goodness_of_fit import _relative_deviance

# A bootstrap test has 99 samples, so it rejects at 5% if fewer than 5 are as extreme.
# They are drawn in these rounds, until a test can no longer reject.
ROUNDS, EXTREME = (6, 6, 12, 25, 50), 5
# Returns the results for a sample: a restricted and a full fit, or one fit to check.
Fitter = Callable[[pd.DataFrame], Sequence[Any]]


def statistics(fits: Sequence[Any], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's statistic, NaN if a fit failed, and its null estimates."""
    spec = fits[-1].spec
    rows = spec.sample.rows
    size = 2 * monte_carlo.group_size(spec.counts, rows, spec.likelihood)
    found = [
        monte_carlo.Replicates.join(
            monte_carlo.refit(fit.candidate, codes[i : i + size], rows)
            for i in range(0, len(codes), size)
        )
        for fit in fits
    ]
    null = found[0]
    if len(fits) == 2:
        values = 2 * (found[1].llf - null.llf).clip(0)
    else:
        flagged = complete_windows(codes[0], rows, 1)
        values = _relative_deviance(
            spec.likelihood, rows, flagged, 1, codes, null.x, null.llf
        )
    return np.where(null.converged & found[-1].converged, values, np.nan), null.x


def _test(
    fitter: Fitter, data: list[pd.DataFrame], seed: int, bootstrap: bool
) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        fits = [results._fit for results in fitter(data[0])]
    spec, rng = fits[-1].spec, np.random.default_rng([seed, 1])
    codes = np.array(
        [
            np.column_stack([np.unique(d[y], return_inverse=True)[1] for y in d])
            for d in data
        ]
    )
    observed, x = statistics(fits, codes)
    sizes = [fits[-1].free[own].sum() for own in spec.likelihood.series_parameters]
    df = fits[-1].df_model - fits[0].df_model
    columns = {
        "moves": ((np.diff(codes, axis=1) != 0).sum(axis=1) / sizes).min(axis=1),
        "chi2": stats.chi2.sf(observed, df) <= 0.05,
    }
    extreme, kernel = np.zeros(len(data)), fits[0].spec.likelihood.kernel
    for size in ROUNDS * bootstrap:
        if (live := np.flatnonzero(extreme < EXTREME)).size:
            samplers = (
                monte_carlo.Sampler(kernel(x[i]), spec.sample.rows, codes[i])
                for i in live
            )
            drawn = np.concatenate([sampler.draw(size, rng) for sampler in samplers])
            simulated = statistics(fits, drawn)[0].reshape(len(live), size)
            extreme[live] += (~(simulated < observed[live, None] - 1e-5)).sum(axis=1)
    return pd.DataFrame(columns | {"bootstrap": extreme < EXTREME})


def _alike(data: list[pd.DataFrame]) -> Iterator[list[pd.DataFrame]]:
    groups = defaultdict(list)
    for sample in data:
        groups[tuple(sample.nunique())].append(sample)
    for group in groups.values():
        yield from (group[i : i + 250] for i in range(0, len(group), 250))


def rejections(
    fitter: Fitter, data: list[pd.DataFrame], bootstrap: bool = True
) -> pd.DataFrame:
    """Say which samples each test rejects at 5%, with their moves per parameter."""
    tasks = (
        delayed(_test)(fitter, group, seed, bootstrap)
        for seed, group in enumerate(_alike(data))
    )
    return pd.concat(Parallel(n_jobs=-1)(tasks))
