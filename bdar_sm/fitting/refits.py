"""The refits of a bootstrap, and the notes on them.

The parametric bootstrap, ``resample="model"``, simulates samples from the fit. The
cluster bootstrap, ``resample="units"``, draws the data's clusters with replacement.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import named, warn
from bdar_sm.core.notes import advised
from bdar_sm.estimation.resampling import cluster_bootstrap
from bdar_sm.estimation.resampling.monte_carlo import Candidate
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.covariance import cluster_numbers
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import FEW_CLUSTERS, robustness_notes

# What becomes of the simulated samples in which a fit failed. The second is for tests,
# and errs on the side of the null.
LEFT_OUT = "are left out of the statistics"
COUNTED_AS_EXTREME = "count as at least as extreme as the data"
# Parametric refits divide the shrinkage by this. The value is a judgement: what remains
# need only keep every estimate finite.
_SHRINKAGE_DIVISOR = 8


def scheme(fit: Fit, resample: str | None) -> str:
    """Return the user's way to resample, or else the one that suits the fit."""
    if resample is None:
        return "units" if fit.clustered else "model"
    return str(check_choice(resample, "resample", ("model", "units")))


def refits(fit: Fit, resample: str, repetitions: int, **options: Any) -> Replicates:
    """Refit the model to bootstrap samples; `Fit.replicate` has the options."""
    if resample == "model":
        candidates = [_with_less_shrinkage(fit)]
        (fits,) = fit.replicate(repetitions, candidates, label="bootstrap", **options)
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
    # A factor has two signs that fit alike. Give each refit that of the estimates.
    return fits._replace(x=fit.spec.likelihood.aligned(fits.x, fit.x, fit.fixed))


def _with_less_shrinkage(fit: Fit) -> Candidate:
    """Return the model to fit to samples that are drawn from a fit.

    Those samples come from estimates that are shrunk already. The same penalty again
    would shrink twice, and the intervals of rare states would then miss the truth.
    """
    spec = fit.spec
    if not fit.shrinkage:
        return fit.candidate
    options = replace(spec.options, shrinkage=fit.shrinkage / _SHRINKAGE_DIVISOR)
    lighter = options.likelihood(spec.data, spec.likelihood.supports)
    return fit.candidate._replace(likelihood=lighter)


def row_clusters(fit: Fit) -> Array:
    """Return the cluster of every row of the sample: by default, its unit."""
    spec = fit.spec
    spec.require_data()
    unit, observed = spec.sample.unit, np.flatnonzero(spec.observed)
    options = fit.covariance.options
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
    if resample == "model":
        notes = robustness_notes([fit], "A bootstrap from the model")
        notes += frozen_notes(fit)
        on_shrinkage = (
            "The samples come from the penalised fit, and are fitted with an eighth of "
            "its shrinkage, so that the penalty's pull does not count twice."
        )
    else:
        count = row_clusters(fit).max() + 1
        notes = [f"The bootstrap draws {count:,} whole clusters, with replacement."]
        if count < FEW_CLUSTERS:
            notes[0] += " With so few, its errors tend to be too small."
        on_shrinkage = (
            "Each sample is fitted with the same shrinkage. So the spread leaves out "
            "the penalty's bias, and is too small for whatever the data say little "
            "about."
        )
    return [*notes, on_shrinkage] if fit.shrinkage else notes


def frozen_notes(fit: Fit) -> list[str]:
    """Name the covariates that simulated samples lack after a unit's absorption."""
    if not (names := fit.spec.continued.frozen):
        return []
    fact = (
        "A unit that is absorbed in the data can go on in a simulated sample. It then "
        f"keeps its last values of {named(names)}, since the later ones are not known, "
        "which can bias the spread of the samples."
    )
    return [advised(fact, "bootstrap(resample='units') needs no such values.")]


def replicate_notes(fits: Sequence[Replicates], fate: str) -> tuple[Array, list[str]]:
    """Flag the simulated samples in which a fit failed, and write notes on odd ones.

    `fits` holds each model's fits to the same samples. A failure gives a warning, which
    ends with `fate`: what becomes of those samples.
    """
    failed = ~np.logical_and.reduce([fit.converged for fit in fits])
    total, notes = len(failed), []
    if lacking := fits[0].lacks_state.sum():
        notes.append(
            f"{lacking} of {total} samples lack a state. They are kept, and give it "
            "probability 0."
        )
    if immobile := fits[0].never_moves.sum():
        notes.append(
            f"In {immobile} of {total} samples a series never moves. They are kept."
        )
    if separated := np.logical_or.reduce([fit.separated for fit in fits]).sum():
        notes.append(
            f"In {separated} of {total} samples a coefficient runs off to infinity "
            "(perfect separation). They are kept."
        )
    if failed.all():
        raise ValueError("No fit to a simulated sample converged. Try a simpler model.")
    if failed.any():
        notes.append(
            f"In {failed.sum()} of {total} samples a fit failed to converge. They "
            f"{fate}."
        )
        warn(notes[-1], ConvergenceWarning)
    return failed, notes
