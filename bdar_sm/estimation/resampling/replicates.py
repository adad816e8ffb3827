"""One model's maximum likelihood fits to a batch of samples."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.information import invert_information
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.estimation.likelihood.counting import TransitionCounts
from bdar_sm.estimation.optimize.search import MultiStart


class Replicates(NamedTuple):
    """One model's fits to n samples.

    Attributes
    ----------
    x : ndarray, shape (n, coordinates)
    llf, penalty, converged : ndarray, shape (n,)
    at_bound, infinite : ndarray, shape (n, parameters)
        As in a `Fit`.
    unknown : ndarray, shape (n, parameters)
        Flags the estimates that the sample does not identify.
    bse : ndarray, shape (n, parameters)
        The standard errors, and NaN where there is none.
    separated, lacks_state, never_moves : ndarray, shape (n,)
        Flag the samples with perfect separation, those that lack one of the model's
        states, and those in which a series never changes.
    statistic : ndarray, shape (n,)
        The statistic that was asked for; by default the same as `llf`.
    """

    x: Array
    llf: Array
    penalty: Array
    converged: Array
    at_bound: Array
    infinite: Array
    unknown: Array
    separated: Array
    bse: Array
    lacks_state: Array
    never_moves: Array
    statistic: Array

    @classmethod
    def join(cls, batches: Iterable[Replicates]) -> Replicates:
        """Lay the fits of several batches end to end."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


def maximize_all(
    likelihood: Likelihood,
    counts: TransitionCounts,
    fixed: Array | None,
    start: Array | None = None,
) -> Replicates:
    """Fit a batch of samples that have been counted; `start` replaces the moments."""
    search = MultiStart(likelihood, counts, fixed=fixed)
    search.first_start = start
    estimate = search.solve()
    inverse = invert_information(search, estimate)
    bse = np.linalg.norm(inverse.root, axis=2)
    unknown = inverse.unidentified | inverse.separated
    bse[inverse.at_bound | unknown | ~np.isnan(search.fixed)] = np.nan
    lacks_state, never_moves = np.zeros((2, len(bse)), dtype=bool)
    for support, series in zip(likelihood.supports, counts.frequencies, strict=True):
        if support.labels and not likelihood.shrinkage:
            lacks_state |= (series.seen > 0).sum(axis=1) < len(support.seen)
        never_moves |= (series.moved.sum(axis=1) == 0) & (series.stayed.sum(axis=1) > 0)
    return Replicates(
        x=estimate.x,
        llf=estimate.llf,
        penalty=estimate.penalty,
        converged=estimate.converged,
        at_bound=inverse.at_bound,
        infinite=inverse.infinite,
        unknown=unknown & (inverse.infinite == 0),
        separated=np.logical_or.reduce(inverse.separated, axis=1),
        bse=bse,
        lacks_state=lacks_state,
        never_moves=never_moves,
        statistic=estimate.llf,
    )
