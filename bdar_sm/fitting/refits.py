"""The refits of a bootstrap: to simulated samples, or to resampled units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.estimation.resampling import cluster_bootstrap
from bdar_sm.estimation.resampling.monte_carlo import Candidate
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.caveats import FEW_CLUSTERS, frozen_notes, robustness_notes
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.sandwich import cluster_numbers

# Enough shrinkage remains to keep every estimate finite.
_LIGHTER = 8


def scheme(fit: Fit, resample: str | None) -> str:
    """Return the user's way to resample, or else the one that suits the fit."""
    if resample is None:
        return "units" if fit.clustered else "model"
    return str(check_choice(resample, "resample", ("model", "units")))


def refits(fit: Fit, resample: str, repetitions: int, **options: Any) -> Replicates:
    """Refit the model to bootstrap samples; `Fit.replicate` has the options."""
    if resample == "model":
        own = _lightly_penalised(fit)
        (fits,) = fit.replicate(repetitions, own=own, label="bootstrap", **options)
    else:
        if fit.from_other_data:
            fit.require_maximum("A bootstrap")
        fits = cluster_bootstrap.replicate(
            fit.candidate,
            fit.spec.sample.codes,
            fit.spec.sample.rows,
            row_clusters(fit),
            repetitions,
            label="bootstrap",
            **options,
        )
    return fits._replace(x=fit.spec.likelihood.aligned(fits.x, fit.x, fit.fixed))


def _lightly_penalised(fit: Fit) -> Candidate:
    """Return the model to fit to samples that are drawn from a fit.

    Those samples carry the penalty's pull already. The same penalty again would double
    it, and move the intervals of rare states clear of the truth.
    """
    spec = fit.spec
    if not fit.shrinkage:
        return fit.candidate
    options = replace(spec.options, shrinkage=fit.shrinkage / _LIGHTER)
    lighter = options.likelihood(spec.data, spec.likelihood.supports)
    return fit.candidate._replace(likelihood=lighter)


def row_clusters(fit: Fit) -> Array:
    """Return the cluster of every row of the sample: by default, its unit."""
    spec = fit.spec
    spec.require_data()
    unit, observed = spec.sample.unit, np.flatnonzero(spec.observed)
    options = fit.settings["cov_kwds"] if fit.clustered else {}
    if "groups" not in options and len(np.unique(unit[observed])) < 2:
        raise ValueError(
            "resample='units' needs a panel of several units. Give the model groups=, "
            "or use resample='model'."
        )
    numbers = cluster_numbers(spec, options)
    within = np.diff(unit[observed]) == 0
    if spec.counts.chain is not None and np.diff(numbers)[within].any():
        raise ValueError(
            "The clusters in cov_kwds['groups'] cut across units, and gaps or past "
            "innovations tie a unit's rows together. So they cannot be resampled. "
            "Cluster by unit, or use bootstrap(resample='model'), which ignores them."
        )
    # A row that is no observation goes with the next one that is, within its unit.
    following = np.searchsorted(observed, np.arange(len(unit))).clip(
        max=len(observed) - 1
    )
    elsewhere = unit[observed[following]] != unit
    return numbers[np.where(elsewhere, (following - 1).clip(0), following)]


def resampling_notes(fit: Fit, resample: str) -> list[str]:
    """Say what the bootstrap allows for, where the standard errors allow for more."""
    penalised = [
        "The samples come from the penalised fit, and are fitted with an eighth of its "
        "shrinkage, so that the penalty's pull does not count twice."
        if resample == "model"
        else "Each sample is fitted with the same shrinkage. So the spread leaves out "
        "the penalty's bias, and is too small for whatever the data say little about."
    ] * bool(fit.shrinkage)
    if resample == "model":
        robustness = robustness_notes([fit], "A bootstrap from the model")
        return robustness + frozen_notes(fit) + penalised
    count = row_clusters(fit).max() + 1
    few = " With so few, its errors tend to be too small." * int(count < FEW_CLUSTERS)
    return [
        f"The bootstrap draws {count:,} whole clusters, with replacement.{few}",
        *penalised,
    ]
