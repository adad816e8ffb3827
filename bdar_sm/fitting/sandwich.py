"""Robust covariances: against misspecification, serial dependence and clustering."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import weights_bartlett

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data import clusters
from bdar_sm.data.time.periods import label
from bdar_sm.fitting.specification import Specification

_COV_KWDS = {
    "nonrobust": (),
    "HC0": (),
    "HAC": ("maxlags", "use_correction"),
    "cluster": ("groups", "use_correction"),
}
# The kinds that statsmodels' other models have.
_ELSEWHERE = {
    **dict.fromkeys(
        ["hc1", "hc2", "hc3"], "is defined for linear regression only. Use 'HC0'."
    ),
    **dict.fromkeys(["robust", "robust_oim", "robust_approx"], "is named 'HC0' here."),
    **dict.fromkeys(["oim", "approx"], "is named 'nonrobust' here, and is exact."),
    "opg": "is not offered in the fit. Use the results' covjac and bsejac.",
    "hac-panel": "is named 'HAC' here, whose lags stay within each unit.",
}


def covariance_settings(
    spec: Specification, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Check the choice of covariance before any time is spent on the fit."""
    if remedy := _ELSEWHERE.get(str(cov_type).lower()):
        raise ValueError(f"cov_type {cov_type!r} {remedy}")
    known = {name.lower(): name for name in _COV_KWDS}
    cov_type = check_choice(
        known.get(str(cov_type).lower(), cov_type), "cov_type", _COV_KWDS
    )
    if cov_type == "nonrobust":
        spec.require_likelihood("cov_type='nonrobust'", "Use the default, 'HC0'.")
    options = dict(cov_kwds or {})
    for key in ("kernel", "weights_func") * (cov_type == "HAC"):
        if options.pop(key, "bartlett") not in ("bartlett", weights_bartlett):
            raise ValueError(
                f"cov_type 'HAC' has only Bartlett's kernel, since others can give a "
                f"negative variance. Leave {key!r} out of cov_kwds."
            )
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
        if options["maxlags"] >= spec.nobs:
            raise ValueError(f"maxlags must be far below the {spec.nobs} observations.")
    settings: dict[str, Any] = {"cov_type": cov_type, "cov_kwds": options}
    if cov_type == "cluster":
        if options.get("groups") is None:
            options.pop("groups", None)
        else:
            labels = _labels(spec, options["groups"])
            options["groups"] = labels
            settings["cluster_pattern"] = clusters.pattern(labels, spec.data)
        settings["clusters"] = int(cluster_numbers(spec, options).max()) + 1
    return settings


class _Matched(NamedTuple):
    """Cluster labels that are known to be in the order of the data's rows."""

    labels: Array


def _observed_rows(spec: Specification) -> Array:
    """Return the place of each observation in the user's table."""
    return spec.sample.sources()[spec.observed]


def _labels(spec: Specification, given: Any) -> Array:
    if isinstance(given, _Matched):
        return given.labels
    return clusters.read(given, spec.data, _observed_rows(spec))


def keywords_for_new_data(
    settings: Mapping[str, Any], spec: Specification
) -> dict[str, Any]:
    """Return the `cov_kwds` that ask for a fit's covariance on other data."""
    options = dict(settings["cov_kwds"])
    if "groups" in options:
        known = settings.get("cluster_pattern")
        labels = clusters.of_new_rows(known, spec.data, _observed_rows(spec))
        options["groups"] = _Matched(labels)
    return options


def cluster_numbers(spec: Specification, options: Mapping[str, Any]) -> Array:
    """Return the cluster of each observation, numbered from 0."""
    if (labels := options.get("groups")) is None:
        groups = spec.sample.unit[spec.observed]
    else:
        rows = spec.data.sources().max() + 1
        if not (isinstance(labels, np.ndarray) and labels.shape == (rows,)):
            labels = _labels(
                spec, labels
            )  # files of 0.1.0 hold them as they were given
        groups = labels[_observed_rows(spec)]
    numbers = pd.factorize(groups)[0]
    if numbers.min() < 0:
        row = spec.sample.timeline.index(spec.observed)[numbers.argmin()]
        raise ValueError(
            "cov_type 'cluster' needs every row in one of several clusters, and "
            f"cov_kwds['groups'] is missing at {label(row)}. Fill it in."
        )
    if numbers.max() < 1:
        raise ValueError(
            "cov_type 'cluster' needs every row in one of several clusters. Give the "
            "model groups=, or use cov_type='HAC' for a single series."
        )
    return numbers


def inward_directions(spec: Specification, x: Array, root: Array) -> Array:
    """Return the columns of a root of the covariance as changes of the coordinates."""
    directions = spec.layout.expand @ root
    # Rounding must not move a probability of 0, whose score can be huge.
    directions[(spec.layout.floor > 0) & (x <= spec.layout.floor)] = 0
    return directions


def whitened_scores(spec: Specification, x: Array, root: Array) -> Array:
    """Return each row's score along the columns of a root of the covariance."""
    return spec.by_row(x, scores=True) @ inward_directions(spec, x, root)


def pseudo_scores(spec: Specification, x: Array, root: Array) -> Array:
    """Return rows of `whitened_scores` that stand for shrinkage's pseudo-observations.

    Without them, a sandwich would take as certain whatever the data say nothing about.
    """
    if not spec.options.shrinkage:
        return np.zeros((0, root.shape[1]))
    directions = spec.layout.expand @ root
    curvature = directions.T @ spec.likelihood.penalty(x[None]).hessian[0] @ directions
    values, vectors = np.linalg.eigh(-curvature)
    return (vectors * np.sqrt(values.clip(0))).T


def covariance_root(
    spec: Specification,
    x: Array,
    root: Array,
    settings: Mapping[str, Any],
    free: int,
) -> Array:
    """Return a root of the covariance asked for, from one of the inverse information.

    `free` is the number of estimated parameters.
    """
    if settings["cov_type"] == "nonrobust":
        return root
    products = meat(spec, whitened_scores(spec, x, root), settings, free)
    pseudo = pseudo_scores(spec, x, root)
    values, vectors = np.linalg.eigh(products + pseudo.T @ pseudo)
    return root @ (vectors * np.sqrt(values.clip(0)))


def meat(
    spec: Specification, scores: Array, settings: Mapping[str, Any], free: int
) -> Array:
    """Return the products of the rows' scores that the kind of covariance asks for."""
    options, n = settings["cov_kwds"], spec.nobs
    if settings["cov_type"] == "cluster":
        numbers = cluster_numbers(spec, options)
        products = _cluster_meat(scores[spec.observed], numbers)
        if options.get("use_correction", True):
            products *= (numbers.max() + 1) / numbers.max() * (n - 1) / (n - free)
        return products
    # Rows with nothing observed have no score, but they keep the lags right.
    weights = weights_bartlett(options.get("maxlags", 0))
    products = _hac_meat(scores, weights, spec.sample.unit)
    return products * n / (n - free) if options.get("use_correction") else products


def _hac_meat(scores: Array, weights: Array, unit: Array) -> Array:
    """Sum the scores' weighted products over all lags, within units."""
    total = weights[0] * (scores.T @ scores)
    for lag in range(1, min(len(weights), len(scores))):
        same = unit[lag:] == unit[:-lag]
        product = (scores[lag:] * same[:, None]).T @ scores[:-lag]
        total += weights[lag] * (product + product.T)
    return total


def _cluster_meat(scores: Array, cluster: Array) -> Array:
    """Sum the products of the clusters' total scores."""
    totals = np.array([np.bincount(cluster, column) for column in scores.T])
    return totals @ totals.T
