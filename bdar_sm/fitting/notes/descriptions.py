"""Notes that explain a model, its parameters and the data that it used."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from bdar_sm.core.arrays import MISSING
from bdar_sm.core.messages import advice, named
from bdar_sm.core.notes import advised
from bdar_sm.data.time.periods import label
from bdar_sm.distributions.copulas.family import LIMIT
from bdar_sm.fitting.fit import Fit

TAU = (
    "tau is Kendall's tau of the copula. A delta's z, where shown, tests independence."
)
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
    if implied:
        names += [str(part.implied) for layout in layouts for part in layout.parts]
    stems = {re.split(r"[\[.]", name)[0] for name in names}
    entries = (
        f"{stem}: {meaning}"
        for key, meaning in _MEANINGS.items()
        for stem in sorted(stems)
        if stem.rpartition("_")[2] == key
    )
    return "; ".join(entries) + "."


def held_reasons(fit: Fit) -> list[str]:
    """Explain why the model holds parameters of series with two states."""
    likelihood = fit.spec.likelihood
    one_way = any(draws.one_way for draws in likelihood.draws)
    if not fit.held.any():
        return []
    if one_way:
        return [
            "A series with two states, of which one absorbs, has just one chance of a "
            "move. Its phi says the same as its margin, so it always draws."
        ]
    if not likelihood.feedback:  # a constant series, which has a note of its own
        return []
    return [
        "With feedback, the phi of a series with two states says the same as its own "
        "lag. Such a series always draws, from a dynamic logit."
    ]


def held_notes(fit: Fit) -> list[str]:
    """Add to `held_reasons` the values that the model holds."""
    values = named(f"{n} at {fit.fixed_params[n]:g}" for n in fit.names(fit.held))
    return [f"{reason} So the model holds {values}." for reason in held_reasons(fit)]


def other_data_notes(fit: Fit) -> Iterator[str]:
    """Say if the estimates were applied to these data, and not fitted to them."""
    if fit.from_other_data:
        yield "The parameters and their standard errors were estimated on other data."


def unseen_notes(fit: Fit) -> list[str]:
    """Name the declared states to which the fit gives no chance."""
    likelihood, found = fit.spec.likelihood, []
    for scale, margin, support in zip(
        fit.spec.sample.scales, likelihood.margins, likelihood.supports, strict=True
    ):
        unseen = [
            state for i, state in enumerate(scale.labels) if i not in support.seen
        ]
        if unseen and not (margin.parametric or fit.shrinkage):
            found.append(f"{named(map(label, unseen), 4)} in {scale.name}")
    if not found:
        return []
    if len(found) > 3:
        found[3:] = ["and more"]
    fact = (
        "States that never occur get the probability 0, with no standard error: "
        f"{'; '.join(found)}."
    )
    remedy = f"{advice('shrinkage=2', '--shrinkage 2')} gives them a chance."
    return [advised(fact, remedy)]


def local_notes(fit: Fit) -> Iterator[str]:
    """Explain the reach, its absence with two states, and any doubtful distance."""
    spec = fit.spec
    if any(draws.local for draws in spec.likelihood.draws):
        yield (
            "Each state that a draw skips multiplies its weight by reach; at 1, draws "
            "ignore the last state. The margins are these weights, not long-run shares."
        )
    binary, with_holes = [], []
    for scale, asked, draws in zip(
        spec.sample.scales, spec.options.local, spec.likelihood.draws, strict=True
    ):
        if asked and draws.margin.binary:
            binary.append(str(scale.name))
        if draws.local and scale.holes:
            holes = [f"{low} and {high}" for low, high in scale.holes]
            if len(holes) > 5:
                holes[5:] = ["..."]
            with_holes.append(f"{scale.name} is never between {'; '.join(holes)}")
    if binary:
        yield f"With two states, there is no reach: {named(binary)}."
    if with_holes:
        yield advised(
            f"{named(with_holes, 3)}, so these count as neighbours.",
            "If the scale has states between them, declare it with "
            f"{advice('states=', '--states')}.",
        )


def shrinkage_notes(fit: Fit) -> list[str]:
    """Say what the figures of a penalised fit mean."""
    note = (
        "The fit is penalised (shrinkage), which pulls the estimates towards the "
        "middle of their ranges. Standard errors come from the penalised likelihood, "
        "and leave out that bias."
    )
    if fit.spec.estimator.has_likelihood:
        note += (
            " The log-likelihood has no penalty, and is below its maximum. AIC and BIC "
            "count every parameter in full, so compare them only among fits with the "
            "same shrinkage and states."
        )
    return [note] if fit.shrinkage else []


def data_notes(fit: Fit) -> Iterator[str]:
    """Say what was missing from the data, and what could not be used."""
    spec, info, wording = fit.spec, fit.spec.info, fit.spec.estimator.wording
    if any(info.missing):
        counts = named(
            f"{count:,} in {name}"
            for count, name in zip(info.missing, spec.data.names, strict=True)
            if count or len(info.missing) <= 2
        )
        rule = wording.gaps_if_rows_unused if info.unused_rows else wording.gaps
        if spec.options.missing == "drop":
            rule = f"Incomplete rows count as unobserved. {rule}"
        yield f"Missing values in the {info.rows:,} rows: {counts}. {rule}"
    if info.dropped_rows:
        yield (
            f"Periods that lack a covariate: {info.dropped_rows:,}. They are left out "
            "of the likelihood, which is conditional on the next complete row of "
            "states."
        )
    if info.unused_rows:
        unused = f"{info.unused_rows:,}"
        if info.unused_units:
            unused += f", among them all of {info.unused_units:,} units"
        yield (
            "The model must start from rows with no missing value, so earlier rows are "
            f"left out: {unused}."
        )
    unused_levels: dict[str, Sequence[object]] = {}
    for design in spec.data.designs:
        unused_levels |= design.formula.unused_levels if design.formula else {}
    for factor, levels in unused_levels.items():
        yield (
            f"{factor} is coded without {named(map(label, levels))}, which the fit met "
            "in no row after those that it conditions on."
        )


def kink_notes(fit: Fit) -> Iterator[str]:
    """Say if the maximum lies on a kink of the likelihood."""
    if fit.kinked:
        yield (
            "Perfect dependence also holds some probabilities of the two series "
            "equal, which counts as a bound."
        )


def delta_notes(fits: Sequence[Fit]) -> list[str]:
    """Explain the deltas that are infinite, and those that the data say nothing of."""
    notes: list[str] = []
    infinite: set[str] = set()
    deltas: set[str] = set()
    for fit in fits:
        infinite.update(fit.names((np.abs(fit.params) == LIMIT) & ~fit.flat))
        deltas.update(fit.spec.layout.names[i] for i in fit.spec.layout.deltas)
    stand_in = f"In params, {LIMIT:.0e} stands for infinity."
    if infinite - deltas:
        fact = "An infinite reach means that every move is as far as it can be."
        notes.append(advised(fact, stand_in))
    if infinite & deltas:
        fact = (
            "An infinite delta means that perfect dependence, of its sign, fits at "
            "least as well as any other value."
        )
        notes.append(advised(fact, stand_in))
    flat = {name for fit in fits for name in fit.names(fit.flat)} & deltas
    if flat:
        notes.append(
            f"flat: the likelihood is the same for any {', '.join(sorted(flat))}, so "
            "the data say nothing about that dependence."
        )
    return notes


def origin_notes(fit: Fit) -> list[str]:
    """Say which of many series a forecast starts from without their last state."""
    spec = fit.spec
    unknown = (spec.sample.latest(1).codes == MISSING).any(axis=0)
    if not (spec.series and unknown.any()):
        return []
    names = named(
        str(n) for n, flag in zip(spec.data.names, unknown, strict=True) if flag
    )
    return [
        f"The last state is missing for {names}. The exact forecast of a series or a "
        "pair infers it from that series or pair alone, and simulated paths from all "
        "series. So they can differ."
    ]
