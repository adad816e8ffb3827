"""Fits to samples that are made of the data's own clusters, drawn with replacement.

Such a sample has the data's cells with other counts, so no rows need to be copied.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.resampling.monte_carlo import (
    Candidate,
    batch_size,
    refit_counts,
)
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.kernels.rows import Rows


def replicate(
    candidate: Candidate,
    codes: Array,
    rows: Rows,
    clusters: Array,
    repetitions: int,
    *,
    rng: Any,
    label: str,
    **workers: Any,
) -> Replicates:
    """Refit a model to resamples of (rows, series) codes; `clusters` numbers each row.

    The rows of a gap, and those around it, must belong to one cluster.
    """
    counts = candidate.count_transitions(codes[None], rows)
    entries = max(len(rows), 0 if counts.chain is None else counts.chain.size)
    size = min(250, 100_000 // candidate.likelihood.layout.size**2, 500_000 // entries)
    if candidate.likelihood.staged:
        size = batch_size(counts, rows, candidate.likelihood)
    chunks = parallel.split(repetitions, max(size, 1), np.random.default_rng(rng))
    task = partial(_resample_and_fit, candidate, codes, rows, clusters)
    return Replicates.join(parallel.run(task, chunks, label=label, **workers))


def _resample_and_fit(
    candidate: Candidate,
    codes: Array,
    rows: Rows,
    clusters: Array,
    size: int,
    seed: np.random.SeedSequence,
) -> Replicates:
    count = clusters.max() + 1
    times = np.random.default_rng(seed).multinomial(
        count, np.full(count, 1 / count), size
    )
    counts = candidate.count_transitions(codes[None], rows)
    return refit_counts(candidate, counts.repeated(codes, rows, times[:, clusters]))
