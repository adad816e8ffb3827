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

    Attributes
    ----------
    nobs, rows : int
        The number of terms in the log-likelihood, and of the user's rows.
    span : str
        The first and the last time, in words.
    missing : list of int
        The number of missing values of each series.
    moves : list of int or None
        How often each series changes its value. None if there is no observation, and in
        some files of format 1.
    units : int
        The number of units in a panel, and 0 for a single time series.
    unused_rows, unused_units : int
        The rows before a unit's first complete ones, and the units that have no others.
    dropped_rows : int
        The rows that lack a covariate, after which the likelihood starts again.
    frequency : str
        The length of a period, in words.
    digest : str
        A hash of the observations. Two fits may be tested against each other only if it
        is equal. Results saved without their data hold it, so the way to compute it
        must not change.
    """

    nobs: int
    rows: int
    span: str
    missing: list[int]
    moves: list[int] | None
    units: int
    unused_rows: int
    unused_units: int
    dropped_rows: int
    frequency: str
    digest: str

    @classmethod
    def of(
        cls, data: Dataset, sample: Dataset, nobs: int, hold_back: int, ragged: bool
    ) -> SampleInfo:
        """Describe data of which `sample` is the part that the likelihood uses."""
        times, panel = sample.timeline.times, sample.timeline.units is not None
        if not panel:
            span = f"{label(times[0])} to {label(times[-1])}"
        elif sample.timeline.timed:
            span = f"{label(times.min())} to {label(times.max())}"
        else:
            span = ""
        # These rows are the same for models of any order with this `hold_back`.
        shared = data.usable(hold_back, hold_back, ragged) if nobs else sample
        units = len(sample.timeline.last_spells)
        moves = [_moves(codes, sample.rows) for codes in sample.codes.T]
        return cls(
            nobs=nobs,
            rows=len(data.codes),
            span=span,
            missing=[int((codes == MISSING).sum()) for codes in data.codes.T],
            moves=moves if nobs else None,
            units=units if panel else 0,
            unused_rows=len(data.codes) - len(shared.codes),
            unused_units=len(data.rows.lengths) - units,
            dropped_rows=0 if data.breaks is None else len(data.breaks),
            frequency=data.timeline.describe(),
            digest=_digest(shared, hold_back),
        )


def _digest(sample: Dataset, hold_back: int) -> str:
    """Hash a sample's units, its states that occur, and the state in each row."""
    units = np.append(sample.timeline.offsets, hold_back)
    digest = hashlib.sha256(units.astype("<i8").tobytes())
    for i, codes in enumerate(sample.codes.T):
        states = sample.scales[i].index(sample.seen(i)).tolist()
        digest.update(repr(list(map(str, states))).encode())
        # Ranks, since the same values have other codes under other margins.
        ranks = np.searchsorted(sample.seen(i), codes, side="right")
        digest.update(ranks.astype("<i4").tobytes())
    return digest.hexdigest()


def _moves(codes: Array, rows: Rows) -> int:
    """Count the changes between one series' successive known values, within units."""
    known = codes != MISSING
    values = codes[known]
    changes = values[1:] != values[:-1]
    if len(rows.lengths) > 1:
        changes &= np.diff(rows.unit[known]) == 0
    return int(changes.sum())
