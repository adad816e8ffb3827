"""What limits a fit, or a batch of refits, said in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
)

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import BoundaryWarning, listing, warn
from bdar_sm.estimation.resampling import Replicates
from bdar_sm.fitting.fit import Fit

# What may become of the simulated samples in which a fit failed. The second, for
# tests, errs on the side of the null.
LEFT_OUT = "are left out of the statistics"
COUNTED_AS_EXTREME = "count as at least as extreme as the data"


def caveats(fit: Fit) -> dict[type[Warning], str]:
    """Say in words what limits the fit, by the kind of warning that it deserves."""
    declared = fit.spec.layout.parameters

    def named(flags: Array) -> str:
        return ", ".join(declared[i].name for i in np.flatnonzero(flags))

    found: dict[type[Warning], str] = {}
    if not fit.converged:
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


def warn_about(fit: Fit) -> None:
    """Give one warning of each kind that the fit deserves."""
    for category, message in caveats(fit).items():
        warn(message, category)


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
    if still := fits[0].never_moves.sum():
        notes.append(
            f"In {still} of {total} samples a series never moves. They are kept."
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
