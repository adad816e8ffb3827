"""A fit of many series, from the fits of each series alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bdar_sm.core.arrays import Array
from bdar_sm.estimation.composite.many import ManyCounts, ManyLikelihood
from bdar_sm.estimation.composite.two_stage import gathered, second_stage
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.specification import Specification
from bdar_sm.fitting.stacked_sandwich import stacked_root


def tie_together(
    spec: Specification,
    series: Sequence[Fit],
    fixed: Array,
    start: Array | None,
    settings: dict[str, Any],
) -> Fit:
    """Estimate the correlations with the series' fits held; `start` has parameters."""
    likelihood = cast(ManyLikelihood, spec.likelihood)
    x = likelihood.joined([fit.x[None] for fit in series])
    counts = cast(ManyCounts, spec.counts)
    second = second_stage(likelihood, x, counts, fixed, start, settings["maxiter"])
    if not np.isfinite(second.gain[0]):
        raise ValueError(
            "The data are impossible under these correlations. Move the fixed or "
            "starting values away from -1 and 1."
        )
    x[:, likelihood.tie_coordinates] = second.rho
    owns, none = likelihood.series_parameters, np.zeros(likelihood.ties, dtype=bool)

    def flags(name: str, ties: Array = none) -> Array:
        return gathered(owns, [getattr(fit, name) for fit in series], ties)

    root = stacked_root(spec, likelihood, series, second, settings)
    beside = none
    if held := second.held:
        pairwise = likelihood.pairwise
        errors = np.linalg.norm(root[likelihood.tie_parameters], axis=1)[None]
        errors[second.at_bound | second.flat | second.unidentified] = 0
        rho, errors = map(pairwise.by_problem, (second.rho, errors))
        with np.errstate(all="ignore"):
            beside = pairwise.by_sample(pairwise.misleading(rho, errors, held))[0]
    llf = (len(series) - 1) * sum(fit.llf for fit in series) + second.gain[0]
    penalty = (len(series) - 1) * sum(fit.penalty for fit in series) + second.penalty[0]
    iterations = [second.iterations[0], *(fit.retvals["iterations"] for fit in series)]
    return Fit(
        spec=spec,
        params=np.where(np.isnan(fixed), spec.layout.to_params(x[0]), fixed),
        llf=float(llf),
        penalty=float(penalty),
        fixed=fixed,
        root=root,  # the inverse information alone would be too small
        cov_root=root,
        at_bound=flags("at_bound", second.at_bound[0]),
        flat=flags("flat", second.flat[0]),
        unidentified=flags("unidentified", second.unidentified[0]),
        separated=flags("separated"),
        infinite=flags("infinite"),
        beside_bound=flags("beside_bound", beside),
        kinked=False,
        retvals={
            "converged": bool(second.converged[0]) and all(z.converged for z in series),
            "iterations": int(max(iterations)),
        },
        settings=settings,
    )
