"""Sums that show whether a formula's functions still give the same covariates.

A hash would also change with the last digit of a logarithm, which differs between
machines. Weighted sums can be compared up to rounding.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array


def checksums(values: Array) -> Array:
    """Return (3, covariates) sums: of sizes, of weighted values, and of weighted gaps.

    Each row has another weight, so the sums depend on its place and its sign. Saved
    files hold them, so the way to compute them must not change.
    """
    # RandomState's numbers are the same in every release of NumPy.
    weights = np.random.RandomState(0).uniform(0.5, 1.5, len(values))
    finite = np.isfinite(values)
    known = np.where(finite, values, 0)
    return np.array([np.abs(known).sum(axis=0), weights @ known, weights @ ~finite])


def match(values: Array, stored: Array) -> bool:
    """Say whether covariates have the `checksums` that were stored."""
    if values.shape[1] != stored.shape[-1]:
        return False
    if stored.ndim == 1:  # formats 1 and 2 hold only the sizes
        return bool(np.allclose(np.nansum(np.abs(values), axis=0), stored, rtol=1e-9))
    sizes, _, gaps = stored
    tolerance = 1e-9 * np.array([sizes, sizes, gaps])
    return bool((np.abs(checksums(values) - stored) <= tolerance).all())
