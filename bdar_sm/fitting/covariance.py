"""The covariance of the estimates, with one class for each ``cov_type``.

Let R R' be the inverse of the information, and s_t the score of row t. Every robust
covariance is a sandwich R (R' M R) R', and the kinds differ only in the meat M:

=========  ==============================================  =====================
HC0        sum of s_t s_t'                                 White (1982)
HAC        the same, plus weighted products across lags    Newey and West (1987)
cluster    sum over clusters g of S_g S_g', S_g their sum  Liang and Zeger (1986)
=========  ==============================================  =====================

The scores are multiplied by R first. Such *whitened* scores R' s_t have about unit
variance in every direction, so that no digits are lost to a covariate's scale.

A fit keeps its choice as plain `settings`, which are saved and shown as
``mle_settings``. `Covariance.of` turns those into an object.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import weights_bartlett

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import listing
from bdar_sm.data import clusters
from bdar_sm.data.time.periods import label
from bdar_sm.fitting.specification import Specification

# What to say of the kinds that statsmodels' other models have.
_NOT_OFFERED = {
    **dict.fromkeys(
        ["hc1", "hc2", "hc3"], "is defined for linear regression only. Use 'HC0'."
    ),
    **dict.fromkeys(["robust", "robust_oim", "robust_approx"], "is named 'HC0' here."),
    **dict.fromkeys(["oim", "approx"], "is named 'nonrobust' here, and is exact."),
    "opg": "is not offered in the fit. Use the results' covjac and bsejac.",
    "hac-panel": "is named 'HAC' here, whose lags stay within each unit.",
}


@dataclass(frozen=True)
class Covariance(ABC):
    """One kind of covariance, with the `settings` of a fit that asked for it."""

    # The user's ``cov_type``, and the keys that ``cov_kwds`` may have.
    name: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]] = ()
    # Whether the covariance holds even if the model is wrong in some way.
    robust: ClassVar[bool] = True

    settings: Mapping[str, Any]

    @staticmethod
    def of(settings: Mapping[str, Any]) -> Covariance:
        """Return the covariance that a fit's settings describe."""
        return _KINDS[settings["cov_type"]](settings)

    @classmethod
    def read(cls, spec: Specification, options: dict[str, Any]) -> dict[str, Any]:
        """Check a user's ``cov_kwds``, and return the settings that a fit keeps."""
        if unknown := [key for key in options if key not in cls.keywords]:
            raise ValueError(
                f"cov_type {cls.name!r} does not take {listing(unknown)} in cov_kwds. "
                f"It takes {listing(cls.keywords) or 'none'}."
            )
        return {"cov_type": cls.name, "cov_kwds": options}

    @property
    def options(self) -> Mapping[str, Any]:
        """The user's ``cov_kwds``."""
        return self.settings["cov_kwds"]

    @property
    def clusters(self) -> int | None:
        """The number of clusters, if the covariance has any."""
        return None

    @property
    def label(self) -> str:
        """The name in the header of a summary."""
        return self.name

    @property
    def description(self) -> str:
        """The words after "The standard errors are", if the covariance is `robust`."""
        return f"robust ({self.name})"

    def options_for(self, spec: Specification) -> dict[str, Any]:
        """Return the ``cov_kwds`` that ask for this covariance on other data."""
        return dict(self.options)

    @abstractmethod
    def root(
        self, spec: Specification, x: Array, root: Array, parameters: int
    ) -> Array:
        """Return a square root of this covariance, from the inverse information's.

        `parameters` is the number of estimated ones, for small-sample corrections.
        """


class Nonrobust(Covariance):
    """The inverse of the observed information, which takes the model to be right."""

    name, robust = "nonrobust", False

    @classmethod
    def read(cls, spec: Specification, options: dict[str, Any]) -> dict[str, Any]:
        spec.require_likelihood("cov_type='nonrobust'", "Use the default, 'HC0'.")
        return super().read(spec, options)

    def root(
        self, spec: Specification, x: Array, root: Array, parameters: int
    ) -> Array:
        return root


class Sandwich(Covariance):
    """A robust covariance. A new kind needs only its `meat`, and a line in `_KINDS`."""

    @abstractmethod
    def meat(self, spec: Specification, scores: Array, parameters: int) -> Array:
        """Return the (k, k) meat from the (rows, k) scores of the whole sample.

        A row that is no observation has a score of 0.
        """

    def root(
        self, spec: Specification, x: Array, root: Array, parameters: int
    ) -> Array:
        meat = self.meat(spec, whitened_scores(spec, x, root), parameters)
        pseudo = pseudo_scores(spec, x, root)
        values, vectors = np.linalg.eigh(meat + pseudo.T @ pseudo)
        return root @ (vectors * np.sqrt(values.clip(0)))


class White(Sandwich):
    """White's sandwich, which needs only that the rows' scores are uncorrelated."""

    name = "HC0"

    def meat(self, spec: Specification, scores: Array, parameters: int) -> Array:
        return scores.T @ scores


class NeweyWest(Sandwich):
    """Newey and West's sandwich, with Bartlett's weights and lags within units."""

    name, keywords = "HAC", ("maxlags", "use_correction")

    @classmethod
    def read(cls, spec: Specification, options: dict[str, Any]) -> dict[str, Any]:
        for key in ("kernel", "weights_func"):
            if options.pop(key, "bartlett") not in ("bartlett", weights_bartlett):
                raise ValueError(
                    "cov_type 'HAC' has only Bartlett's kernel, since others can give "
                    f"a negative variance. Leave {key!r} out of cov_kwds."
                )
        settings = super().read(spec, options)
        if "maxlags" not in options:
            raise ValueError(
                "cov_type 'HAC' needs a number of lags: cov_kwds={'maxlags': 4}."
            )
        options["maxlags"] = check_int(options["maxlags"], "maxlags", 0)
        if options["maxlags"] >= spec.nobs:
            raise ValueError(f"maxlags must be far below the {spec.nobs} observations.")
        return settings

    @property
    def label(self) -> str:
        return f"HAC ({self.options['maxlags']} lags)"

    @property
    def description(self) -> str:
        return f"robust (HAC, {self.options['maxlags']} lags)"

    def meat(self, spec: Specification, scores: Array, parameters: int) -> Array:
        weights, unit = weights_bartlett(self.options["maxlags"]), spec.sample.unit
        meat = scores.T @ scores
        for lag in range(1, min(len(weights), len(scores))):
            same_unit = unit[lag:] == unit[:-lag]
            product = (scores[lag:] * same_unit[:, None]).T @ scores[:-lag]
            meat += weights[lag] * (product + product.T)
        if self.options.get("use_correction"):
            return meat * spec.nobs / (spec.nobs - parameters)
        return meat


class _LabelsInOrder(NamedTuple):
    """Cluster labels that are known to be in the order of the data's rows."""

    labels: Array


class Clustered(Sandwich):
    """The cluster-robust sandwich: by unit, unless ``groups`` labels each row."""

    name, keywords = "cluster", ("groups", "use_correction")

    @classmethod
    def read(cls, spec: Specification, options: dict[str, Any]) -> dict[str, Any]:
        settings = super().read(spec, options)
        if options.get("groups") is None:
            options.pop("groups", None)
        else:
            options["groups"] = _read_labels(spec, options["groups"])
            settings["cluster_pattern"] = clusters.pattern(options["groups"], spec.data)
        settings["clusters"] = int(cluster_numbers(spec, options).max()) + 1
        return settings

    @property
    def clusters(self) -> int:
        return self.settings["clusters"]

    @property
    def description(self) -> str:
        return f"clustered, in {self.clusters:,} clusters"

    def options_for(self, spec: Specification) -> dict[str, Any]:
        options = dict(self.options)
        if "groups" in options:
            pattern = self.settings.get("cluster_pattern")
            labels = clusters.of_new_rows(pattern, spec.data, _observed_rows(spec))
            options["groups"] = _LabelsInOrder(labels)
        return options

    def meat(self, spec: Specification, scores: Array, parameters: int) -> Array:
        cluster = cluster_numbers(spec, self.options)
        totals = np.array([np.bincount(cluster, s) for s in scores[spec.observed].T])
        meat = totals @ totals.T
        if self.options.get("use_correction", True):  # as in statsmodels and Stata
            count, nobs = cluster.max() + 1, spec.nobs
            meat *= count / (count - 1) * (nobs - 1) / (nobs - parameters)
        return meat


_KINDS: dict[str, type[Covariance]] = {
    kind.name: kind for kind in (Nonrobust, White, NeweyWest, Clustered)
}


def covariance_settings(
    spec: Specification, cov_type: str, cov_kwds: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Check the user's choice of covariance, before any time is spent on the fit."""
    typed = str(cov_type).lower()
    if remedy := _NOT_OFFERED.get(typed):
        raise ValueError(f"cov_type {cov_type!r} {remedy}")
    name = next((name for name in _KINDS if name.lower() == typed), cov_type)
    return _KINDS[check_choice(name, "cov_type", _KINDS)].read(
        spec, dict(cov_kwds or {})
    )


def _observed_rows(spec: Specification) -> Array:
    """Return the place of each observation in the user's table."""
    return spec.sample.sources()[spec.observed]


def _read_labels(spec: Specification, given: object) -> Array:
    """Return a cluster label for each row of the user's table."""
    if isinstance(given, _LabelsInOrder):
        return given.labels
    return clusters.read(given, spec.data, _observed_rows(spec))


def cluster_numbers(spec: Specification, options: Mapping[str, Any]) -> Array:
    """Return the cluster of each observation, numbered from 0; by default, its unit."""
    if (labels := options.get("groups")) is None:
        groups = spec.sample.unit[spec.observed]
    else:
        rows = spec.data.sources().max() + 1
        # Files of version 0.1.0 hold the labels as the user gave them.
        if not (isinstance(labels, np.ndarray) and labels.shape == (rows,)):
            labels = _read_labels(spec, labels)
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


def root_directions(spec: Specification, x: Array, root: Array) -> Array:
    """Return the columns of a root of the covariance as changes of the coordinates."""
    directions = spec.layout.expand @ root
    # Rounding must not move a probability of 0, whose score can be huge.
    directions[(spec.layout.floor > 0) & (x <= spec.layout.floor)] = 0
    return directions


def whitened_scores(spec: Specification, x: Array, root: Array) -> Array:
    """Return each row's score along the columns of a root of the covariance."""
    return spec.by_row(x, scores=True) @ root_directions(spec, x, root)


def pseudo_scores(spec: Specification, x: Array, root: Array) -> Array:
    """Return further `whitened_scores`, for the pseudo-observations of shrinkage.

    Their products sum to the curvature of the penalty. Without them, a sandwich would
    give a variance of 0 to whatever the data say nothing about.
    """
    if not spec.options.shrinkage:
        return np.zeros((0, root.shape[1]))
    directions = spec.layout.expand @ root
    curvature = directions.T @ spec.likelihood.penalty(x[None]).hessian[0] @ directions
    values, vectors = np.linalg.eigh(-curvature)
    return (vectors * np.sqrt(values.clip(0))).T
