"""Standard errors that are far too small because another estimate is at a bound.

Standard errors take the bounds as known. That is harmless unless a parameter trades off
against the one at the bound, as a series' own lag does against a phi of 0, or one lag
of a DAR against the next. If the true value lies just inside the bound, that parameter
is then biased by several of its standard errors.

Such an estimate is *beside a bound*. To find it, its standard error is computed twice:
with the bounded parameters held, and with them free.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.information import InverseInformation
from bdar_sm.fitting.specification import Specification

# At either limit, a 95% interval would cover only 90% to 92% of the time.
# A standard error is not shown if freeing the bounds multiplies it by more than this.
_UNDERSTATED = 1.2
# Outside a regression, a bound must also be able to hide a bias of so many errors.
_BIAS = 0.5


def influential_bounds(spec: Specification, at_bound: Array, infinite: Array) -> Array:
    """Flag the estimates at a bound that other parameters may trade off against."""
    bounded = at_bound & (infinite == 0)
    bounded[list(spec.layout.deltas)] = False
    # A state that is never drawn has a probability too close to 0 to matter.
    margins = spec.likelihood.margins
    return bounded & ~spec.layout.flags(m for m in margins if not m.parametric)


def beside_bound(
    spec: Specification, x: Array, inverse: InverseInformation, free: Array
) -> Array:
    """Flag the estimates at x whose standard errors should not be shown."""
    layout, root = spec.layout, inverse.root[0]
    bounded = influential_bounds(spec, inverse.at_bound[0], inverse.infinite[0])
    has_error = free & ~(inverse.at_bound | inverse.unidentified | inverse.separated)[0]
    same_part = layout.flags(
        part for part, place in layout.places.items() if bounded[place].any()
    )
    if not (bounded.any() and (has_error & (layout.coefficients | same_part)).any()):
        return np.zeros_like(bounded)

    # The Hessian need not be definite across a bound, so the information here is the
    # outer product of the scores: along the columns of the root, then over each bound.
    directions = np.hstack([root, np.eye(len(root))[:, bounded]])
    scores = spec.by_row(x, scores=True) @ (layout.expand @ directions)
    information, interior = scores.T @ scores, list(range(root.shape[1]))
    if_held = _errors(information, directions, interior)
    if_freed = _errors(information, directions, list(range(len(information))))
    bias = np.zeros(len(root))
    for column, i in enumerate(np.flatnonzero(bounded), len(interior)):
        errors = _errors(information, directions, [*interior, column])
        # How many of its own errors the true value can lie inside the bound: 2, or
        # fewer if the log-likelihood falls by 2 before that.
        inside = min(2, 2 / max(abs(scores[:, column].sum()) * errors[i], 1e-9))
        bias = np.maximum(bias, inside * np.sqrt((errors**2 - if_held**2).clip(0)))
    biased = same_part & (bias > _BIAS * np.linalg.norm(root, axis=1))
    # A regression's log-likelihood is too far from quadratic to rely on that estimate.
    understated = if_freed > _UNDERSTATED * if_held
    return has_error & understated & (layout.coefficients | biased)


def _errors(information: Array, directions: Array, chosen: list[int]) -> Array:
    """Return the standard errors if the parameters move only in some directions."""
    scales = np.sqrt(np.diag(information))
    kept = np.array([j for j in chosen if scales[j] > 0], dtype=int)
    scaled = information[np.ix_(kept, kept)] / np.outer(scales[kept], scales[kept])
    values, vectors = np.linalg.eigh(scaled)
    axes = directions[:, kept] / scales[kept] @ vectors
    return np.linalg.norm(axes / values.clip(1e-12) ** 0.5, axis=1)
