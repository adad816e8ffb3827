"""What summaries and tests need to know of a sample, even once it is removed."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from bdar_sm.core.arrays import MISSING, Array
from bdar_sm.data.dataset import Dataset
from bdar_sm.data.time.periods import label
from bdar_sm.kernels.rows import Rows


@dataclass(frozen=True)
class SampleInfo:
    """The size and span of a sample, what it lacks, and a hash of its observations.

    Two fits may be tested against each other only if their `digest` is equal. Results
    saved without their data hold it, so the way to compute it must not change.
    """

    nobs: int
    rows: int
    span: str
    missing: list[int]
    # How often each series changes its value. None if there is no observation, and in
    # some files of format 1.
    moves: list[int] | None
    units: int
    unused_rows: int
    unused_units: int
    # The rows that lack a covariate, after which the likelihood starts again.
    dropped_rows: int
    frequency: str
    digest: str

    @classmethod
    def of(
        cls, data: Dataset, sample: Dataset, nobs: int, hold_back: int, ragged: bool
    ) -> SampleInfo:
        """Describe data of which `sample` is the part that the likelihood uses."""
        times, panel = sample.timeline.times, sample.timeline.units is not None
        span = f"{label(times[0])} to {label(times[-1])}"
        if panel:
            span = (
                f"{label(times.min())} to {label(times.max())}"
                if sample.timeline.timed
                else ""
            )
        shared = data.usable(hold_back, hold_back, ragged) if nobs else sample
        digest = hashlib.sha256(
            np.append(shared.timeline.offsets, hold_back).astype("<i8").tobytes()
        )
        for i, codes in enumerate(shared.codes.T):
            states = shared.scales[i].index(shared.seen(i)).tolist()
            digest.update(repr(list(map(str, states))).encode())
            # Ranks, since the same values have other codes under other margins.
            digest.update(
                np.searchsorted(shared.seen(i), codes, side="right")
                .astype("<i4")
                .tobytes()
            )
        units = len(sample.timeline.last_spells)
        moves = [_moves(codes, sample.rows) for codes in sample.codes.T]
        return cls(
            nobs=nobs,
            rows=len(data.codes),
            span=span,
            missing=[int((codes == MISSING).sum()) for codes in data.codes.T],
            moves=moves if nobs else None,
            units=units * panel,
            unused_rows=len(data.codes) - len(shared.codes),
            unused_units=len(data.rows.lengths) - units,
            dropped_rows=0 if data.breaks is None else len(data.breaks),
            frequency=data.timeline.describe(),
            digest=digest.hexdigest(),
        )


def _moves(codes: Array, rows: Rows) -> int:
    """Count the changes between one series' successive known values, within units."""
    known = codes != MISSING
    values = codes[known]
    changes = values[1:] != values[:-1]
    if len(rows.lengths) > 1:
        changes &= np.diff(rows.unit[known]) == 0
    return int(changes.sum())
