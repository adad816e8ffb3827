"""The one list of the notes under a fit's estimates, and where each is shown.

To add a note, write a function that yields its text, and give it a line in `NOTES`.
Summaries and comparisons then both show it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from bdar_sm.core.messages import BoundaryWarning
from bdar_sm.core.notes import about, advised
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes import caveats, descriptions
from bdar_sm.fitting.notes.outdated import outdated_notes
from bdar_sm.inference.beside_bound import profiled
from bdar_sm.inference.wald import Wald

FitNotes = Callable[[Fit], Iterable[str]]
ComparisonNotes = Callable[[Mapping[str, Fit]], Iterable[str]]


class NoteKind(NamedTuple):
    """One kind of note.

    Attributes
    ----------
    in_summary : callable
        Gives the notes of one fit, from its `Wald` inference and the intervals' alpha.
    in_comparison : callable or None
        Gives the notes of several fits, by their headings, if a comparison has them.
    """

    in_summary: Callable[[Wald, float], Iterable[str]]
    in_comparison: ComparisonNotes | None = None


def by_model(fits: Mapping[str, Fit], write: FitNotes) -> list[str]:
    """Give each of several fits' notes once. Unless all have it, name those that do."""
    holders = defaultdict(list)
    for heading, fit in fits.items():
        for note in write(fit):
            holders[note].append(heading)
    return [
        note if len(headings) == len(fits) else about(" and ".join(headings), note)
        for note, headings in holders.items()
    ]


def _once(write: FitNotes) -> ComparisonNotes:
    """Gather the notes of several fits, each once and with no fit's name."""
    return lambda fits: dict.fromkeys(n for fit in fits.values() for n in write(fit))


def _of_fit(write: FitNotes, in_comparison: ComparisonNotes | None = None) -> NoteKind:
    """Return a kind of note that does not depend on the intervals."""
    return NoteKind(lambda wald, alpha: write(wald.fit), in_comparison)


def _everywhere(write: FitNotes) -> NoteKind:
    """Return a kind of note that a comparison shows too, with the fits' names."""
    return _of_fit(write, partial(by_model, write=write))


def _warnings_but_bounds(fit: Fit) -> Iterator[str]:
    """Yield a fit's warnings; a comparison's cells show the bounds."""
    for category, message in caveats.caveats(fit).items():
        if category is not BoundaryWarning:
            yield message


def _profile_notes(wald: Wald, alpha: float) -> list[str]:
    """Name the method of the intervals and tests beside a bound."""
    if not profiled(wald.fit).any():
        return []
    if missing := wald.missing_profiles(alpha):
        return missing
    note = (
        "profile: the interval is from the profile likelihood, which holds beside a "
        "bound, and any test is the likelihood ratio test."
    )
    if wald.fit.covariance.robust:
        note += " Both are widened as much as the sandwich widens the standard error."
    return [note]


def _range_notes(wald: Wald, alpha: float) -> Iterator[str]:
    """Say if a Wald interval holds values that its parameter cannot have."""
    fit, (lower, upper) = wald.fit, wald.conf_int(alpha).T
    lowest, highest = fit.spec.layout.bounds
    if not fit.at_bound.any() and ((lower < lowest) | (upper > highest)).any():
        fact = "An interval passes the end of its parameter's range."
        yield advised(fact, caveats.interval_advice(fit))


# In the order in which they are shown.
NOTES = [
    _of_fit(lambda fit: fit.spec.options.notes()),
    _everywhere(descriptions.other_data_notes),
    _of_fit(
        lambda fit: [descriptions.key_note([fit], implied=True)],
        lambda fits: [descriptions.key_note(list(fits.values()))],
    ),
    _of_fit(lambda fit: [descriptions.TAU] if fit.spec.layout.copulas else []),
    _of_fit(lambda fit: fit.misfits),
    _everywhere(lambda fit: outdated_notes([fit])),
    _everywhere(descriptions.data_notes),
    _of_fit(descriptions.unseen_notes),
    _of_fit(descriptions.local_notes, _once(descriptions.local_notes)),
    _everywhere(descriptions.shrinkage_notes),
    _of_fit(descriptions.held_notes, _once(descriptions.held_reasons)),
    _everywhere(caveats.correlation_notes),
    _of_fit(
        lambda fit: caveats.caveats(fit).values(),
        partial(by_model, write=_warnings_but_bounds),
    ),
    # A summary has this note already, inside its warning of the bounds.
    _of_fit(lambda fit: [], _once(caveats.one_sided_notes)),
    NoteKind(_profile_notes),
    _of_fit(caveats.few_moves_notes),
    _of_fit(
        lambda fit: descriptions.delta_notes([fit]),
        lambda fits: descriptions.delta_notes(list(fits.values())),
    ),
    _of_fit(descriptions.kink_notes),
    NoteKind(_range_notes),
    _of_fit(caveats.few_clusters_notes),
]


def summary_notes(wald: Wald, alpha: float) -> list[str]:
    """Return the notes under the summary of one fit."""
    return [note for kind in NOTES for note in kind.in_summary(wald, alpha)]


def comparison_notes(fits: Mapping[str, Fit]) -> list[str]:
    """Return the notes under the estimates of several fits, given by their headings."""
    writers = (kind.in_comparison for kind in NOTES if kind.in_comparison)
    return [note for write in writers for note in write(fits)]
