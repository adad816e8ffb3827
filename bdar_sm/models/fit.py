"""Fitting one model: its estimates, their covariance, and what limits both."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import weights_bartlett
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import BoundaryWarning, listing, warn
from bdar_sm.data import design
from bdar_sm.distributions.parts import Regression
from bdar_sm.estimation import external
from bdar_sm.estimation.information import cluster_meat, hac_meat, invert_information
from bdar_sm.estimation.search import MAXITER, Estimate, MultiStart
from bdar_sm.models import parameters

if TYPE_CHECKING:
    from bdar_sm.models.model import DiscreteModel

_COV_KWDS = {
    "nonrobust": (),
    "HC0": (),
    "HAC": ("maxlags", "use_correction"),
    "cluster": ("groups", "use_correction"),
}
# A standard error of this many logits means that the likelihood has gone flat.
_RUNAWAY = 100


@dataclass
class Fit:
    """Everything that results hold beyond the model; arrays are by parameter.

    `root` times its transpose inverts the information, and `cov_root` does the same for
    the covariance asked for. Both are 0 in the directions that a bound, a kink or a
    fixed value closes off. Roots keep the digits that a far-off covariate costs their
    squares.
    """

    params: Array
    llf: float
    fixed: Array
    root: Array
    cov_root: Array
    at_bound: Array
    flat: Array
    unidentified: Array
    separated: Array
    kinked: bool
    retvals: dict[str, Any]
    settings: dict[str, Any]
    from_other_data: bool = False

    @cached_property
    def cov(self) -> Array:
        """The covariance asked for."""
        return self.cov_root @ self.cov_root.T

    @property
    def undefined(self) -> Array:
        """The estimated parameters that have no standard error."""
        return self.at_bound | self.unidentified | self.separated


def estimate(
    model: DiscreteModel,
    fixed: Array | None = None,
    start_params: Any = None,
    method: str | None = None,
    maxiter: int = MAXITER,
    full_output: bool = True,
    disp: bool = False,
    callback: Callable[[Array], Any] | None = None,
    *,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool = False,
    **options: Any,
) -> Fit:
    """Search for the maximum; the arguments are those of `DiscreteModel.fit`."""
    if unknown := [
        key for key in options if method is None or key not in external.OPTIONS
    ]:
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}.")
    if callback is not None and method is None:
        raise ValueError(
            "callback follows one of statsmodels' optimisers. Give method= too."
        )
    maxiter = check_int(maxiter, "maxiter", 0)
    settings = covariance_settings(model, cov_type, cov_kwds)
    settings |= {
        "optimizer": method or "projected newton",
        "maxiter": maxiter,
        "use_t": bool(use_t),
    }
    problems = MultiStart(model._likelihood, model._counts, fixed=fixed)
    start = (
        None
        if start_params is None
        else parameters.coordinates(model._layout, start_params)
    )
    retvals: dict[str, Any] = {}
    if method is not None:
        check_choice(method, "method", external.METHODS)
    if maxiter == 0:
        found = problems.at(problems.first if start is None else start[None])
    else:
        if method is not None and np.isnan(problems.fixed).any():
            begin = problems.first[0] if start is None else start
            start, own = external.optimize(
                problems, begin, method, maxiter, callback, options
            )
            retvals[f"{method}_converged"] = bool(own["converged"])
        found = problems.solve(
            None if start is None else start[None, None], maxiter=maxiter
        )
    if not np.isfinite(found.llf[0]):
        raise ValueError(
            "The data are impossible, or too improbable to compute with, under these "
            "parameter values. Move the fixed or starting values away from their "
            "bounds."
        )
    retvals |= {
        "converged": bool(found.converged[0]),
        "iterations": int(found.iterations[0]),
        "fopt": -float(found.llf[0]) / model.nobs,
    }
    if disp:
        ending = "Converged" if retvals["converged"] else "Did not converge"
        print(
            f"{ending} after {retvals['iterations']} iterations; log-likelihood "
            f"{found.llf[0]:.4f}."
        )
    return record(model, problems, found, retvals, settings)


def covariance_settings(
    model: DiscreteModel, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Check the choice of covariance before any time is spent on the fit."""
    if str(cov_type).upper() in ("HC1", "HC2", "HC3"):
        raise ValueError(
            f"cov_type {cov_type!r} is defined for linear regression only. Use 'HC0'."
        )
    known = {name.lower(): name for name in _COV_KWDS}
    cov_type = check_choice(
        known.get(str(cov_type).lower(), cov_type), "cov_type", _COV_KWDS
    )
    options = dict(cov_kwds or {})
    if unknown := [key for key in options if key not in _COV_KWDS[cov_type]]:
        raise ValueError(
            f"cov_type {cov_type!r} does not take {listing(unknown)} in cov_kwds. It "
            f"takes {listing(_COV_KWDS[cov_type]) or 'none'}."
        )
    if cov_type == "HAC":
        if "maxlags" not in options:
            raise ValueError(
                "cov_type 'HAC' needs a number of lags: cov_kwds={'maxlags': 4}."
            )
        options["maxlags"] = check_int(options["maxlags"], "maxlags", 0)
        if options["maxlags"] >= model.nobs:
            raise ValueError(
                f"maxlags must be far below the {model.nobs} observations."
            )
    settings = {"cov_type": cov_type, "cov_kwds": options}
    if cov_type == "cluster":
        settings["clusters"] = int(_clusters(model, options).max()) + 1
    return settings


def _clusters(model: DiscreteModel, options: Mapping[str, Any]) -> Array:
    """Return the cluster of each observation, numbered from 0."""
    if "groups" not in options:
        groups = model._sample.rows.unit[model._counted]
    else:
        groups = options["groups"]
        if isinstance(groups, pd.Series) and not design.is_default(groups.index):
            groups = design.aligned(
                groups,
                model._sample.timeline.index(model._counted),
                "cov_kwds['groups']",
            )
        groups = np.asarray(groups)
        if groups.shape != (model.nobs,):
            if groups.shape != (model._data.sources().max() + 1,):
                raise ValueError(
                    "cov_kwds['groups'] needs a label for each row of the data, or "
                    f"for each of the {model.nobs} observations."
                )
            groups = groups[model._sample.sources()[model._counted]]
    clusters = pd.factorize(groups)[0]
    if clusters.min() < 0 or clusters.max() < 1:
        raise ValueError(
            "cov_type 'cluster' needs every row in one of several clusters. Give the "
            "model groups=, or use cov_type='HAC' for a single series."
        )
    return clusters


def whitened_scores(model: DiscreteModel, x: Array, root: Array) -> Array:
    """Return each row's score along the columns of a root of the covariance."""
    return model._likelihood.by_row(x, model._counts, True) @ (
        model._layout.expand @ root
    )


def _sandwich(
    model: DiscreteModel,
    x: Array,
    root: Array,
    settings: Mapping[str, Any],
    free: int,
) -> Array:
    cov_type, options = settings["cov_type"], settings["cov_kwds"]
    if cov_type == "nonrobust":
        return root
    # Rows with nothing observed have no score, but they keep the lags right.
    scores = whitened_scores(model, x, root)
    n = model.nobs
    if cov_type == "cluster":
        clusters = _clusters(model, options)
        meat = cluster_meat(scores[model._counted], clusters)
        if options.get("use_correction", True):
            meat *= (clusters.max() + 1) / clusters.max() * (n - 1) / (n - free)
    else:
        weights = weights_bartlett(options.get("maxlags", 0))
        meat = hac_meat(scores, weights, model._sample.rows.unit)
        if options.get("use_correction", False):
            meat *= n / (n - free)
    values, vectors = np.linalg.eigh(meat)
    return root @ (vectors * np.sqrt(values.clip(0)))


def record(
    model: DiscreteModel,
    problems: MultiStart,
    estimate: Estimate,
    retvals: dict[str, Any],
    settings: dict[str, Any],
) -> Fit:
    """Complete the estimate of one problem with its covariance and its flags."""
    shape = invert_information(problems, estimate)
    x, root, fixed = estimate.x[0], shape.root[0], problems.fixed[0]
    free = np.isnan(fixed)
    return Fit(
        params=np.where(free, model._layout.to_params(x), fixed),
        llf=float(estimate.llf[0]),
        fixed=fixed,
        root=root,
        cov_root=_sandwich(model, x, root, settings, int(free.sum())),
        at_bound=shape.at_bound[0],
        flat=shape.flat[0],
        unidentified=shape.unidentified[0],
        separated=_separated(model, root, shape.unidentified[0]),
        kinked=bool(shape.kinked[0]),
        retvals=retvals,
        settings=settings,
    )


def _separated(model: DiscreteModel, root: Array, unidentified: Array) -> Array:
    """Flag the regression parameters that have run off towards infinity."""
    declared = model._layout.parameters
    flags = np.zeros(len(declared), dtype=bool)
    if all(p.covariate is None for p in declared):
        return flags
    # Each coefficient is measured in units of its covariate's own variation.
    spread: dict[str, float] = {}
    counted = model._sample.covariates.at(model._counted)
    for own, values in zip(model._sample.designs, counted, strict=True):
        if own.names:
            sizes = values.std(axis=0)
            precision = np.linalg.pinv(
                np.atleast_2d(np.corrcoef(values.T)), rcond=1e-15
            )
            spread.update(
                zip(own.names, sizes / np.sqrt(np.diag(precision)), strict=True)
            )
    for part, place in model._layout.places.items():
        if isinstance(part, Regression) and len(part.centre):
            errors = np.linalg.norm([root[place], part.centred @ root[place]], axis=2)
            units = [spread.get(p.covariate or "", 1.0) for p in part.parameters]
            # A constant that is known at the centre, or at 0, has not run off.
            least = np.where(unidentified[place], np.inf, errors.min(axis=0))
            flags[place] = (least * units > _RUNAWAY) & [
                p.covariate is not None for p in part.parameters
            ]
    return flags


def cautions(model: DiscreteModel, fit: Fit) -> dict[type[Warning], str]:
    """Say in words what limits the fit, by the kind of warning that it deserves."""
    declared = model._layout.parameters

    def named(flags: Array) -> str:
        return ", ".join(declared[i].name for i in np.flatnonzero(flags))

    found: dict[type[Warning], str] = {}
    if not fit.retvals["converged"]:
        found[ConvergenceWarning] = (
            "The search did not converge, so these are not the maximum likelihood "
            "estimates. Raise maxiter, or fit a simpler model."
        )
    if fit.at_bound.any():
        found[BoundaryWarning] = (
            f"At a bound, with no standard error: {named(fit.at_bound)}. The other "
            "standard errors take that as given. For intervals that hold at a bound, "
            "use conf_int(method='profile')."
        )
    if fit.separated.any():
        columns = {declared[i].covariate for i in np.flatnonzero(fit.separated)} - {""}
        found[PerfectSeparationWarning] = (
            "Perfect "
            f"separation{' by ' * bool(columns)}{listing(sorted(map(str, columns)))}: "
            f"the likelihood keeps rising as {named(fit.separated)} run off to "
            "infinity, so their values mean nothing and they have no standard error. "
            "Drop the covariate, or merge states."
        )
    if (unknown := fit.unidentified & ~fit.separated).any():
        found[HessianInversionWarning] = (
            f"The data do not identify {named(unknown)}: other values fit as well, so "
            "there is no standard error. Fit a simpler model."
        )
    return found


def warn_about(model: DiscreteModel, fit: Fit) -> None:
    """Give one warning of each kind that the fit deserves."""
    for category, message in cautions(model, fit).items():
        warn(message, category)
