"""statsmodels' own optimisers, kept inside the parameter space."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.base.optimizer import Optimizer

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import silenced
from bdar_sm.estimation.optimize.newton import Evaluation, basis
from bdar_sm.estimation.optimize.search import MultiStart

# The optimisers, with the options that each reads.
OPTIONS = {
    "newton": ("tol", "ridge_factor"),
    "nm": ("xtol", "ftol", "maxfun"),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun", "start_direc"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "basinhopping": (
        *("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    ),
    "minimize": (
        "min_method",
        "niter",
        "tol",
        "xtol",
        "ftol",
        "gtol",
        "maxfun",
        "norm",
    ),
}
METHODS = tuple(OPTIONS)


def optimize(
    search: MultiStart,
    start: Array,
    method: str,
    maxiter: int,
    callback: Any,
    options: dict[str, Any],
) -> tuple[Array, dict[str, Any]]:
    """Run an optimiser on one problem; return its end and what it reports.

    Most of these optimisers know no bounds. So they see the likelihood at the nearest
    allowed point, less the squared distance to it.
    """
    layout, region = search.layout, search.region
    origin = layout.untransform(search.project(start[None, None], search.all)[0])
    directions, idle = basis(origin, region)
    directions = directions[0][:, ~idle[0]]
    lower, upper = region.lower[0].copy(), region.upper[0].copy()
    for ends in (lower, upper):
        ends[search.transformed] = ends[search.transformed].clip(-0.999, 0.999)
    size = search.counts.lengths[0]

    def allowed(z: Array) -> Array:
        y = np.clip(origin + directions @ np.nan_to_num(z), lower, upper)
        return search.project(layout.transform(y)[0][None], search.all)[0]

    def evaluate(z: Array) -> Evaluation:
        y = layout.untransform(allowed(z))
        value, score, hessian = search.objective(y, search.all)
        outside = (origin + directions @ z - y)[0]
        if not np.isfinite(value[0]):
            return Evaluation(1e6 + z @ z, 2 * z, 2 * np.eye(len(z)))
        inside = np.abs(outside) < 1e-12
        curvature = (
            np.diag(2.0 * ~inside + 1e-9) - hessian[0] * np.outer(inside, inside) / size
        )
        slope = 2 * outside - score[0] * inside / size
        return Evaluation(
            outside @ outside - value[0] / size,
            directions.T @ slope,
            directions.T @ curvature @ directions,
        )

    if method == "basinhopping":
        options = {"seed": 0, "niter": 5, **options}
    report = (
        None
        if callback is None
        else lambda z, *_: callback(layout.to_params(allowed(z)[0]))
    )
    with silenced():  # about points that are then left
        z, retvals, _ = Optimizer()._fit(
            lambda z: evaluate(z).value,
            lambda z: evaluate(z).score,
            np.zeros(directions.shape[1]),
            (),
            dict(options),
            hessian=lambda z: evaluate(z).hessian,
            method=method,
            maxiter=maxiter,
            disp=False,
            callback=report,
        )
    return allowed(np.atleast_1d(z))[0], retvals
