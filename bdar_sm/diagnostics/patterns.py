"""Runs and transitions in a batch of samples."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special, stats

from bdar_sm.core.arrays import MISSING, Array, unique_rows
from bdar_sm.kernels.rows import Rows


def run_counts(codes: Array, rows: Rows, longest: int) -> Array:
    """Count the runs of each length in (b, rows) codes; longer ones count as `longest`.

    A gap or the end of a unit ends a run.
    """
    begins = (codes != np.roll(codes, 1, axis=1)) | (rows.depth == 0)
    first = np.flatnonzero(begins)
    lengths = np.diff(first, append=codes.size).clip(None, longest)
    real = codes.ravel()[first] != MISSING
    place = (first // len(rows) * longest + lengths - 1)[real]
    return np.bincount(place, minlength=len(codes) * longest).reshape(-1, longest)


def complete_windows(codes: Array, rows: Rows, order: int) -> Array:
    """Flag the complete rows that follow `order` complete rows of their unit."""
    complete = (codes != MISSING).all(axis=1)
    windows = [np.roll(complete, lag) for lag in range(order + 1)]
    return np.logical_and.reduce(windows) & (rows.depth >= order)


def markov_loglike(codes: Array, flagged: Array, order: int) -> Array:
    """Return the maximum for an unrestricted Markov chain on the flagged rows.

    `codes` has shape (b, rows, series).
    """
    at = np.flatnonzero(flagged)
    member = np.repeat(np.arange(len(codes)), len(at))

    def entropy(lags: range) -> Array:
        columns = [
            side[:, at - lag].ravel()
            for lag in lags
            for side in np.moveaxis(codes, 2, 0)
        ]
        (owner, *_), place = unique_rows([member, *columns])
        counts = np.bincount(place)
        return np.bincount(owner, special.xlogy(counts, counts))

    return entropy(range(order + 1)) - entropy(range(1, order + 1))


def expected_deviance(means: Array) -> float:
    """Approximate the mean deviance of a sparse table with these expected counts.

    Each cell counts as a Poisson variable, except the largest of each row, which the
    row's total determines.
    """
    free = np.sort(means, axis=1)[:, :-1]
    logs, values = _poisson_deviances()
    return float(np.interp(np.log(free[free > 0]), logs, values).sum())


@cache
def _poisson_deviances() -> tuple[Array, Array]:
    """Tabulate the mean deviance of a Poisson count by its log mean; it tends to 1."""
    logs, counts = np.linspace(-30, 5, 700), np.arange(300)[:, None]
    mean = np.exp(logs)
    deviance = 2 * special.kl_div(counts, mean)
    return logs, (stats.poisson.pmf(counts, mean) * deviance).sum(axis=0)
