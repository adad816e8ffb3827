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

    `bse` is NaN where there is none. `infinite` is as in a `Fit`, and `unknown` flags
    the estimates that the sample does not identify. `statistic` is `llf` unless another
    is asked for.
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
    failed = ~np.isfinite(estimate.llf)
    estimate.hessian[failed] = 0
    shape = invert_information(search, estimate)
    bse = np.linalg.norm(shape.root, axis=2)
    unknown = shape.unidentified | shape.separated
    bse[shape.at_bound | unknown | ~np.isnan(search.fixed)] = np.nan
    lacks, still = np.zeros((2, len(bse)), dtype=bool)
    for support, series in zip(likelihood.supports, counts.frequencies, strict=True):
        if support.labels and not likelihood.shrinkage:
            lacks |= (series.seen > 0).sum(axis=1) < len(support.seen)
        still |= (series.moved.sum(axis=1) == 0) & (series.stayed.sum(axis=1) > 0)
    return Replicates(
        estimate.x,
        estimate.llf,
        estimate.penalty,
        estimate.converged,
        shape.at_bound,
        shape.infinite,
        unknown & (shape.infinite == 0),
        np.logical_or.reduce(shape.separated, axis=1),
        bse,
        lacks,
        still,
        estimate.llf,
    )
