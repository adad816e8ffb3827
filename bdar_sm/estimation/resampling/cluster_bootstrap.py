"""The cluster bootstrap: fits to the data's own clusters, drawn with replacement.

Each resample has as many clusters as the data (Field and Welsh, 2007). It has the
data's transitions with other frequencies, so it is fitted by weighting the rows, and
none is copied.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core import parallel
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.resampling.monte_carlo import Candidate, refit_counts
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
    size = candidate.estimator.resample_size(counts, rows)
    chunks = parallel.split(repetitions, size, np.random.default_rng(rng))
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
    # How often each of the `size` resamples has each cluster.
    times = np.random.default_rng(seed).multinomial(
        count, np.full(count, 1 / count), size
    )
    counts = candidate.likelihood.count(codes[None], rows, times[:, clusters])
    return refit_counts(candidate, counts)
