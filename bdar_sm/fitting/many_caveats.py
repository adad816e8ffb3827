"""What limits a fit of many series, said in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from bdar_sm.core.arrays import MISSING
from bdar_sm.core.messages import named, option
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.estimation.composite.many import ManyLikelihood
from bdar_sm.fitting.fit import Fit

# A factor needs this many clear loadings to be identified.
_CLEAR_LOADINGS = 3


def invalid_matrices(fit: Fit) -> Iterator[str]:
    """Say where the estimates had to be turned into a valid matrix."""
    for matrix in cast(ManyLikelihood, fit.spec.likelihood).matrices:
        x = fit.x[fit.spec.layout.coordinates[matrix]]
        if (least := matrix.least_eigenvalue(x)) < 0:
            yield joined(
                f"The estimates of rho_{matrix.subject} do not form a valid "
                f"correlation matrix: its least eigenvalue is {least:.2g}.",
                Note(
                    f"So corr_{matrix.subject} and all forecasts use the nearest valid "
                    "one, while params keeps the estimates.",
                    "Forecasts use the nearest valid one.",
                ),
            )


def estimate_notes(fit: Fit) -> Iterator[str]:
    """Say where a factor is too weak to trust, or the data say nothing at all."""
    likelihood, layout = cast(ManyLikelihood, fit.spec.likelihood), fit.spec.layout
    for matrix in likelihood.matrices:
        x, place = fit.x[layout.coordinates[matrix]], layout.places[matrix]
        if len(matrix.factors) > 1 and fit.free[place].any():
            errors = np.where(fit.free & ~fit.at_bound, fit.bse, 0)[place]
            if (np.abs(x) > 2 * errors).sum() < _CLEAR_LOADINGS:
                yield advised(
                    f"Fewer than {_CLEAR_LOADINGS} series load clearly on the "
                    f"{matrix.subject}s' factor, so its loadings are barely "
                    "identified, and their tests and intervals are unreliable.",
                    f"Use {option('structure', 'equicorrelated')}.",
                )
    if (
        close := fit.beside_bound & ~np.any(likelihood.series_parameters, axis=0)
    ).any():
        yield advised(
            f"So close to -1 or 1 that a standard error would be far too small: "
            f"{named(fit.names(close))}.",
            "Use bootstrap().",
        )
    if fit.flat.any():
        yield advised(
            f"flat: the data say nothing about {named(fit.names(fit.flat))}.",
            "In params, 0 stands for those.",
        )


def origin_notes(fit: Fit) -> list[str]:
    """Say which series a forecast starts from without knowing their last state."""
    spec = fit.spec
    unknown = (spec.sample.latest(1).codes == MISSING).any(axis=0)
    if not unknown.any():
        return []
    names = named(
        str(n) for n, flag in zip(spec.data.names, unknown, strict=True) if flag
    )
    return [
        f"The last state is missing for {names}. The exact forecast of a series or a "
        "pair infers it from that series or pair alone, and simulated paths from all "
        "series. So they can differ."
    ]
