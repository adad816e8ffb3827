"""Notes on saved fits whose numbers an earlier release may have got wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bdar_sm.core.notes import advised
from bdar_sm.fitting import caveats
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


def outdated_notes(fits: Sequence[Fit]) -> list[str]:
    """Say if some fits may be wrong because an earlier release computed them."""
    notes = caveats.outdated_notes(fits)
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
