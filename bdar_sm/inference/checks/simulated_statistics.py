"""Checks that set statistics of the data beside those of samples from the fit.

The band of each statistic is a pair of its quantiles among the simulated samples (Tsay,
1992). The samples are not refitted, so the bands are somewhat too wide for whatever the
fit has matched.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bdar_sm.core import parallel
from bdar_sm.core.arguments import check_alpha, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.limits import check_memory
from bdar_sm.data.types import RandomSource
from bdar_sm.diagnostics import dependence as measures
from bdar_sm.diagnostics import patterns
from bdar_sm.fitting.fit import Fit


def dependence(
    fit: Fit,
    nlags: int,
    chosen: Sequence[int],
    repetitions: int,
    alpha: float,
    rng: RandomSource,
) -> pd.DataFrame:
    """Compare the chosen series' kappas, and their cross-correlations, by lag."""
    fit.spec.require_data()
    sample, names = fit.spec.sample, fit.spec.sample.names
    for scale in sample.scales:
        scale.require_order("Ordinal kappa")
    nlags = measures.check_lags(nlags, sample.rows, 1)
    labels = [(f"kappa[{names[i]}]", lag + 1) for i in chosen for lag in range(nlags)]
    pairs = list(itertools.combinations(chosen, 2))
    for i, j in pairs:
        measure = "cross-correlation"
        if len(pairs) > 1:
            measure += f"[{names[i]}:{names[j]}]"
        labels += [(measure, lag) for lag in range(-nlags, nlags + 1)]

    def statistic(codes: Array) -> Array:
        series, rows = np.moveaxis(codes, 2, 0), fit.spec.continued.rows
        kappas = [measures.kappas(series[i], rows, nlags) for i in chosen]
        correlations = [
            measures.cross_correlations(series[i], series[j], rows, nlags)
            for i, j in pairs
        ]
        return np.hstack([*kappas, *correlations])

    index = pd.MultiIndex.from_tuples(labels, names=["measure", "lag"])
    return _against_fit(fit, statistic, index, repetitions, alpha, rng)


def run_lengths(
    fit: Fit, longest: int, repetitions: int, alpha: float, rng: RandomSource
) -> pd.DataFrame:
    """Compare the number of runs of each length."""
    sample, longest = fit.spec.sample, check_int(longest, "longest")

    def statistic(codes: Array) -> Array:
        series, rows = np.moveaxis(codes, 2, 0), fit.spec.continued.rows
        return np.hstack([patterns.run_counts(one, rows, longest) for one in series])

    index = pd.MultiIndex.from_product(
        [sample.names, range(1, longest + 1)], names=["series", "length"]
    )
    return _against_fit(fit, statistic, index, repetitions, alpha, rng)


def _against_fit(
    fit: Fit,
    statistic: Callable[[Array], Array],
    index: pd.Index,
    repetitions: int,
    alpha: float,
    rng: RandomSource,
) -> pd.DataFrame:
    """Set a statistic of (b, rows, series) codes beside its simulated distribution."""
    sampler, tail = fit.sampler(), check_alpha(alpha) / 2
    repetitions = check_int(repetitions, "repetitions")
    check_memory(
        32.0 * repetitions * len(index), "The simulation", "Ask for fewer repetitions."
    )
    batch_size = max(500_000 // len(sampler.rows), 1)
    batches = parallel.split(repetitions, batch_size, np.random.default_rng(rng))
    samples = (sampler.draw(n, np.random.default_rng(seed)) for n, seed in batches)
    draws = pd.DataFrame(np.vstack(list(map(statistic, samples))))
    columns = {
        "sample": statistic(fit.spec.continued.codes[None])[0],
        "model": draws.mean(),
        "lower": draws.quantile(tail),
        "upper": draws.quantile(1 - tail),
    }
    return pd.DataFrame(columns).set_axis(index)
