"""Sums that show whether a formula's functions still give the covariates of the fit."""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array


def checksums(values: Array) -> Array:
    """Return three sums of each covariate, with shape (3, covariates).

    They are the sum of the absolute values, a weighted sum of the values, and the sum
    of the weights of the rows that are not finite. Each row has another weight, so the
    sums change if values change their sign or their row. A hash would also change with
    the last digit of a logarithm, which differs between machines.

    Saved files hold these sums, so the way to compute them must not change.
    """
    # RandomState's numbers are the same in every release of NumPy.
    weights = np.random.RandomState(0).uniform(0.5, 1.5, len(values))
    finite = np.isfinite(values)
    known = np.where(finite, values, 0)
    return np.array([np.abs(known).sum(axis=0), weights @ known, weights @ ~finite])


def match(values: Array, stored: Array) -> bool:
    """Say whether covariates have the `checksums` that were stored, to nine digits."""
    if values.shape[1] != stored.shape[-1]:
        return False
    if stored.ndim == 1:  # formats 1 and 2 hold only the sums of absolute values
        return bool(np.allclose(np.nansum(np.abs(values), axis=0), stored, rtol=1e-9))
    sizes, _, gaps = stored
    tolerance = 1e-9 * np.array([sizes, sizes, gaps])
    return bool((np.abs(checksums(values) - stored) <= tolerance).all())
