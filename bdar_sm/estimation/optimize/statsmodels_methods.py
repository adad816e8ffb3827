"""Fits by statsmodels' optimisers, for ``fit(method=...)``.

Most of those optimisers are unconstrained minimisers. So they work on `offsets` from
the start, along directions that keep the fixed sums, and bounds are imposed by an
exterior penalty. At a point y whose nearest allowed point is P(y), they minimise::

    -loglike(P(y)) / nobs + |y - P(y)|**2

This is the package's only use of statsmodels' private ``Optimizer._fit``. Its public
caller, ``LikelihoodModel.fit``, would rescale the function, invert its Hessian and
issue warnings about it. `tests/estimation/test_search.py` fails if its signature
changes.
"""

from __future__ import annotations

from collections.abc import Callable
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
        "niter",
        "niter_success",
        "T",
        "stepsize",
        "interval",
        "minimizer",
        "seed",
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
    callback: Callable[[Array], object] | None,
    options: dict[str, Any],
) -> tuple[Array, dict[str, Any]]:
    """Run one of the `METHODS` on a single problem, from the coordinates `start`.

    Return the coordinates at which it ends, and its ``mle_retvals``. Any `callback` is
    called with the parameters after each iteration.
    """
    layout, region = search.layout, search.region
    origin = layout.untransform(search.project(start[None, None], search.all)[0])
    directions, unused = basis(origin, region)
    directions = directions[0][:, ~unused[0]]
    lower, upper = region.lower[0].copy(), region.upper[0].copy()
    # The likelihood has kinks at a delta's limits, which these optimisers cannot
    # handle.
    for ends in (lower, upper):
        ends[search.transformed] = ends[search.transformed].clip(-0.999, 0.999)
    nobs = search.counts.lengths[0]

    def nearest_allowed(offsets: Array) -> Array:
        y = np.clip(origin + directions @ np.nan_to_num(offsets), lower, upper)
        return search.project(layout.transform(y)[0][None], search.all)[0]

    def evaluate(offsets: Array) -> Evaluation:
        y = layout.untransform(nearest_allowed(offsets))
        value, score, hessian = search.objective(y, search.all)
        outside = (origin + directions @ offsets - y)[0]
        if not np.isfinite(value[0]):
            # The likelihood is 0 here. Give a high value, and a slope towards the
            # start.
            return Evaluation(
                1e6 + offsets @ offsets, 2 * offsets, 2 * np.eye(len(offsets))
            )
        inside = np.abs(outside) < 1e-12
        curvature = (
            np.diag(2.0 * ~inside + 1e-9) - hessian[0] * np.outer(inside, inside) / nobs
        )
        slope = 2 * outside - score[0] * inside / nobs
        return Evaluation(
            outside @ outside - value[0] / nobs,
            directions.T @ slope,
            directions.T @ curvature @ directions,
        )

    def report(offsets: Array, *_: object) -> object:
        assert callback is not None
        return callback(layout.to_params(nearest_allowed(offsets)[0]))

    if method == "basinhopping":  # a fit must be repeatable, and not take 100 hops
        options = {"seed": 0, "niter": 5, **options}
    with silenced():  # any warnings are about trial points
        offsets, retvals, _ = Optimizer()._fit(
            lambda offsets: evaluate(offsets).value,
            lambda offsets: evaluate(offsets).score,
            np.zeros(directions.shape[1]),
            (),
            dict(options),
            hessian=lambda offsets: evaluate(offsets).hessian,
            method=method,
            maxiter=maxiter,
            disp=False,
            callback=None if callback is None else report,
        )
    return nearest_allowed(np.atleast_1d(offsets))[0], retvals
