"""Counts of runs and of transitions, for checking a model's goodness of fit.

Several functions take a batch of samples that share their rows, such as the data and
simulations from a fit.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special, stats

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.kernels.rows import Rows


def run_counts(codes: Array, rows: Rows, longest: int) -> Array:
    """Count the runs of equal states in (samples, rows) codes, by their length.

    The result has shape (samples, longest), and its last column includes all longer
    runs. A gap or the end of a unit ends a run.
    """
    begins_run = (codes != np.roll(codes, 1, axis=1)) | (rows.depth == 0)
    starts = np.flatnonzero(begins_run)  # positions in the flattened codes
    lengths = np.diff(starts, append=codes.size).clip(None, longest)
    not_gap = codes.ravel()[starts] != MISSING
    cell = (starts // len(rows) * longest + lengths - 1)[not_gap]
    return np.bincount(cell, minlength=len(codes) * longest).reshape(-1, longest)


def complete_windows(codes: Array, rows: Rows, order: int) -> Array:
    """Flag the complete rows that follow `order` complete rows of their unit.

    `codes` has shape (rows, series), and a row is complete if no value is missing.
    """
    complete = (codes != MISSING).all(axis=1)
    windows = [np.roll(complete, lag) for lag in range(order + 1)]
    return np.logical_and.reduce(windows) & (rows.depth >= order)


def markov_loglike(codes: Array, flagged: Array, order: int) -> Array:
    """Return each sample's maximum log-likelihood as an unrestricted Markov chain.

    With n(h, s) transitions from the history h of `order` joint states to the state s,
    and n(h) from h in all, the maximum is (Anderson and Goodman, 1957)

        sum of n(h, s) log n(h, s) - sum of n(h) log n(h).

    `codes` has shape (samples, rows, series). Only the transitions into the `flagged`
    rows count, and those must be `complete_windows`.
    """
    rows = np.flatnonzero(flagged)
    sample = np.repeat(np.arange(len(codes)), len(rows))

    def sum_n_log_n(lags: range) -> Array:
        columns = [
            series[:, rows - lag].ravel()
            for lag in lags
            for series in np.moveaxis(codes, 2, 0)
        ]
        (sample_of_cell, *_), cell = unique_rows([sample, *columns])
        counts = np.bincount(cell)
        return np.bincount(sample_of_cell, special.xlogy(counts, counts))

    return sum_n_log_n(range(order + 1)) - sum_n_log_n(range(1, order + 1))


def expected_deviance(means: Array) -> float:
    """Approximate the mean deviance of a table of (histories, states) expected counts.

    In a sparse table that is far from the usual degrees of freedom. Each cell adds the
    mean deviance of a Poisson count, which tends to 1 as the mean grows. The largest
    cell of each row is left out, since the row's total determines it.
    """
    free = np.sort(means, axis=1)[:, :-1]
    log_means, deviances = _poisson_deviances()
    return float(np.interp(np.log(free[free > 0]), log_means, deviances).sum())


@cache
def _poisson_deviances() -> tuple[Array, Array]:
    """Tabulate E 2 (N log(N / m) - N + m) for N ~ Poisson(m), on a grid of log m.

    Beyond the grid, the value is close to 0 at one end, and to 1 at the other.
    """
    log_means, counts = np.linspace(-30, 5, 700), np.arange(300)[:, None]
    mean = np.exp(log_means)
    deviance = 2 * special.kl_div(counts, mean)
    return log_means, (stats.poisson.pmf(counts, mean) * deviance).sum(axis=0)
