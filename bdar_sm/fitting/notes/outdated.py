"""Notes on saved fits whose numbers an earlier release may have got wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from bdar_sm.core.notes import advised
from bdar_sm.fitting.fit import Fit


def _mended_faults(fit: Fit) -> Iterator[str]:
    """Yield each fault that may have touched a fit, as a clause after "in which".

    A fault that release n was the last to have goes under ``fit.release <= n``.
    """
    data = fit.spec.data
    # A refit of a loaded model keeps its covariates, so ask those of any release.
    formulas = [design.formula for design in data.designs]
    if fit.release <= 2:
        formulas += [scale.formula for scale in data.scales]
    if any(formula and formula.miscomputed for formula in formulas):
        yield "a formula's terms could overflow or round in a column's own type"
    if fit.release > 2:
        return
    likelihood = fit.spec.likelihood
    if likelihood.feedback and any(draws.local for draws in likelihood.draws):
        yield "local moves with feedback could end below the maximum"
    gaps = zip(likelihood.margins, fit.spec.info.missing, strict=True)
    missing_counts = any(margin.for_counts and count for margin, count in gaps)
    if missing_counts and likelihood.lists_gaps and fit.spec.data.designs[0].names:
        yield "the sum over a missing count could stop too low"
    if isinstance(fit.settings["cov_kwds"].get("groups"), pd.Series):
        yield "a Series of cluster labels could be matched to the rows by position"


def _first_release_could_err(fit: Fit) -> bool:
    """Say whether a fit is of a kind that the release with format 1 could get wrong."""
    likelihood = fit.spec.likelihood
    lagged = likelihood.lags > 1 and (
        likelihood.lags > likelihood.order or fit.at_bound.any()
    )
    numerical = any(
        copula.is_numerical for copula in likelihood.layout.copulas.values()
    )
    huge = any(support.seen[-1] > 10**6 for support in likelihood.supports)
    regression = likelihood.layout.coefficients.any()
    return fit.release == 1 and bool(regression or lagged or numerical or huge)


def outdated_notes(fits: Sequence[Fit]) -> list[str]:
    """Say if some fits may be wrong because an earlier release computed them."""
    notes: list[str] = []
    if any(map(_first_release_could_err, fits)):
        fact = (
            "The first release of bdar_sm computed these estimates, and it could get "
            "this kind of model wrong."
        )
        remedy = (
            "Fit it again, as with results.model.fit(); the manual's upgrade page says "
            "what changed."
        )
        notes.append(advised(fact, remedy))
    faults = dict.fromkeys(fault for fit in fits for fault in _mended_faults(fit))
    if faults:
        fact = (
            "These estimates may be wrong. They rest on an earlier release of bdar_sm, "
            f"in which {'; and '.join(faults)}."
        )
        remedy = (
            "Build the model again from the data, and fit it; the manual's upgrade "
            "page says what changed."
        )
        notes.append(advised(fact, remedy))
    return notes
