"""The note that tells a table's reader what the parameters' names mean."""

from __future__ import annotations

import re
from collections.abc import Sequence

from bdar_sm.fitting.fit import Fit

# The names that the field does not know, or that have other meanings there.
_MEANINGS = {
    "p": "the chance of drawing a state",
    "threshold": "a cut point of the draws' ordered logit",
    "beta": "a coefficient of the draws",
    "prob": "the draws' binomial probability",
    "mu": "the draws' mean parameter",
    "alpha": "their overdispersion",
    "inflation": "the chance of an extra 0",
    "phi": "the chance of keeping an earlier state",
    "gamma": "a coefficient of the logit of keeping",
    "share": "a lag's share of keeping",
    "psi": "the chance of taking the draw of a lag",
    "draw": "the chance of a new draw",
    "innovation": "the dependence between the series' draws",
    "mechanism": "the dependence between when they draw",
}


def key_note(fits: Sequence[Fit], implied: bool = False) -> str:
    """Explain the fits' parameters, and perhaps those that they imply."""
    layouts = [fit.spec.layout for fit in fits]
    names = [name for layout in layouts for name in layout.names]
    names += [
        str(part.implied) for layout in layouts for part in layout.parts if implied
    ]
    stems = {re.split(r"[\[.]", name)[0] for name in names}
    entries = (
        f"{stem}: {meaning}"
        for key, meaning in _MEANINGS.items()
        for stem in sorted(stems)
        if stem.rpartition("_")[2] == key
    )
    return "; ".join(entries) + "."
