"""The standard errors that an estimate at a bound makes far too small.

Standard errors take the bounds as known. That is harmless unless a parameter trades off
against the one at the bound, as a series' own lag does against a phi of 0, or one lag
of a DAR against the next. If the true value lies just inside the bound, that parameter
is then biased by several of its standard errors.
"""

from __future__ import annotations

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.information import InverseInformation
from bdar_sm.fitting.specification import Specification

# A standard error is not shown if freeing a bound would multiply it by more than this.
_UNDERSTATED = 1.2
# Outside a regression, the bound must also be able to hide a bias of this many of them.
_BIAS = 0.5


def trading_bounds(spec: Specification, at_bound: Array, infinite: Array) -> Array:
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
    bounded = trading_bounds(spec, inverse.at_bound[0], inverse.infinite[0])
    shown = free & ~(inverse.at_bound | inverse.unidentified | inverse.separated)[0]
    sharing = layout.flags(
        p for p, place in layout.places.items() if bounded[place].any()
    )
    if not (bounded.any() and (shown & (layout.coefficients | sharing)).any()):
        return np.zeros_like(bounded)

    # The Hessian need not be definite across a bound, so this uses the scores'
    # products: along the columns of the root, and then across each bound.
    directions = np.hstack([root, np.eye(len(root))[:, bounded]])
    scores = spec.by_row(x, scores=True) @ (layout.expand @ directions)
    products, inner = scores.T @ scores, list(range(root.shape[1]))
    held, freed = (_errors(products, directions, z) for z in (inner, slice(None)))
    bias = np.zeros(len(root))
    for column, i in enumerate(np.flatnonzero(bounded), len(inner)):
        errors = _errors(products, directions, [*inner, column])
        # How many of its own errors the true value can lie inside the bound.
        inside = min(2, 2 / max(abs(scores[:, column].sum()) * errors[i], 1e-9))
        bias = np.maximum(bias, inside * np.sqrt((errors**2 - held**2).clip(0)))
    biased = sharing & (bias > _BIAS * np.linalg.norm(root, axis=1))
    # A regression's likelihood is too far from a parabola to rely on that estimate.
    return shown & (freed > _UNDERSTATED * held) & (layout.coefficients | biased)


def _errors(products: Array, directions: Array, chosen: list[int] | slice) -> Array:
    """Return the standard errors of parameters that may move in some directions."""
    sizes = np.sqrt(np.diag(products))
    kept = np.arange(len(sizes))[chosen]
    kept = kept[sizes[kept] > 0]
    scaled = products[np.ix_(kept, kept)] / np.outer(sizes[kept], sizes[kept])
    values, vectors = np.linalg.eigh(scaled)
    moves = directions[:, kept] / sizes[kept] @ vectors
    return np.linalg.norm(moves / values.clip(1e-12) ** 0.5, axis=1)
