"""What limits a fit, or a batch of refits, said in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import BoundaryWarning, advice, listing, named, option, warn
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.data.time.periods import label
from bdar_sm.estimation.resampling.replicates import Replicates
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.many_caveats import invalid_matrices

# What may become of the simulated samples in which a fit failed. The second, for
# tests, errs on the side of the null.
LEFT_OUT = "are left out of the statistics"
COUNTED_AS_EXTREME = "count as at least as extreme as the data"
FEW_CLUSTERS = 30
_MOST_NAMES = 16
# Measured by benchmarks/calibration.py; see the manual's page on tests and intervals.
_MOVES_PER_PARAMETER = 10


def caveats(fit: Fit) -> dict[type[Warning], str]:
    """Say in words what limits the fit, by the kind of warning that it deserves."""
    declared = fit.spec.layout.parameters

    def which(flags: Array) -> str:
        return named(fit.names(flags), _MOST_NAMES)

    found: dict[type[Warning], str] = {}
    if not fit.converged:
        found[ConvergenceWarning] = advised(
            "The search did not converge, so these are not the maximum likelihood "
            "estimates.",
            _convergence_advice(fit),
        )
    if fit.at_bound.any():
        sentences = [
            f"At a bound, with no standard error: {which(fit.at_bound)}. The other "
            "standard errors take that as given."
        ]
        own = np.any(fit.spec.likelihood.series_parameters, axis=0)
        if (beside := fit.beside_bound & own).any():
            sentences.append(
                f"Those of {which(beside)} would then be far too small, so "
                "they are not shown."
            )
        if beside.any() and fit.converged and not fit.spec.likelihood.staged:
            sentences.append("These estimates have profile likelihood intervals.")
        else:
            sentences.append(interval_advice(fit))
        found[BoundaryWarning] = joined(*sentences, *one_sided_notes(fit))
    if fit.separated.any():
        columns = {declared[i].covariate for i in np.flatnonzero(fit.separated)} - {""}
        margins = fit.spec.likelihood.margins
        own_lag = any(
            m.binary and m.covariates and not m.lagged_series for m in margins
        )
        found[PerfectSeparationWarning] = advised(
            "Perfect "
            f"separation{' by ' * bool(columns)}{listing(sorted(map(str, columns)))}: "
            "the likelihood keeps rising as coefficients run off to infinity, so "
            f"{which(fit.separated)} have no finite estimate and no standard error.",
            "Their values in params only stand in. Drop the covariate, or merge states."
            + " If the covariate is a series' own lag, use feedback=True instead."
            * own_lag,
        )
    if (unknown := fit.unidentified & ~fit.separated).any():
        found[HessianInversionWarning] = Note(
            f"The data do not identify {which(unknown)}: other values fit as well as "
            "those in params, so there is no estimate and no standard error. Fit a "
            "simpler model.",
            f"The data do not identify {which(unknown)}, so there is no estimate.",
        )
    if invalid := _invalid_copulas(fit):
        found[SpecificationWarning] = invalid
    if fit.spec.likelihood.staged and (invalid := joined(*invalid_matrices(fit))):
        remedy = f"A fit with {option('structure', 'factor')} is valid by construction."
        found[SpecificationWarning] = advised(invalid, remedy)
    return found


def _convergence_advice(fit: Fit) -> str:
    remedy = (
        "Raise maxiter, fit a simpler model, or loosen any fixed values that make the "
        "data all but impossible."
    )
    if unpenalised_local(fit):
        remedy += f" With rare states, local moves need {option('shrinkage', 2)}."
    if any(copula.is_numerical for copula in fit.spec.layout.copulas.values()):
        remedy += (
            " A copula of your own has numerical derivatives, which fail far in the "
            "tails, as for outlying counts: compare it with a built-in family."
        )
    return remedy


def unpenalised_local(fit: Fit) -> bool:
    """Say whether a fit has local moves and no shrinkage."""
    return not fit.shrinkage and any(d.local for d in fit.spec.likelihood.draws)


def _invalid_copulas(fit: Fit) -> str:
    """Say if a copula gives negative probabilities at its estimate."""
    notes = (
        advised(
            f"The {copula.name} copula gives negative probabilities at "
            f"{fit.spec.layout.names[i]} = {fit.params[i]:.4g}, so this fit cannot be "
            "trusted.",
            "Narrow its bounds, or write its cdf so that it keeps its digits there.",
        )
        for i, copula in fit.spec.layout.deltas.items()
        if not copula.is_valid(fit.params[i])
    )
    return joined(*notes)


def interval_advice(fit: Fit) -> Note:
    """Name the intervals to use where Wald's fail."""
    if fit.clustered:
        return Note(
            "For intervals that keep to the range and allow for the clustering, use "
            "bootstrap(), which resamples the clusters."
        )
    if fit.spec.likelihood.staged:
        return Note("For intervals that keep to the range, use bootstrap().")
    return Note("For intervals that hold at a bound, use conf_int(method='profile').")


def one_sided_notes(fit: Fit) -> list[str]:
    """Say where a copula stopped at independence because its family ends there."""
    notes: list[str] = []
    for part, place in fit.spec.layout.places.items():
        i, copula = place.start, part.copula
        if copula is None or all(copula.signs) or fit.flat[i] or not fit.free[i]:
            continue
        if fit.params[i] == copula.independence:
            lacking = "negative" if copula.signs[1] else "positive"
            fact = (
                f"The {copula.name} copula cannot express {lacking} dependence, so "
                f"{part.parameters[0].name} at independence does not show that there "
                "is none."
            )
            notes.append(advised(fact, part.two_sided_remedy))
    return notes


def held_reasons(fit: Fit) -> list[str]:
    """Explain why the model holds parameters of series with two states."""
    likelihood = fit.spec.likelihood
    one_way = any(draws.one_way for draws in likelihood.draws)
    if not fit.held.any() or (likelihood.staged and not one_way):
        return []
    if one_way:
        return [
            "A series with two states, of which one absorbs, has just one chance of a "
            "move. Its phi says the same as its margin, so it always draws."
        ]
    return [
        "With feedback, the phi of a series with two states says the same as its own "
        "lag. Such a series always draws, from a dynamic logit."
    ]


def held_notes(fit: Fit) -> list[str]:
    """Add to `held_reasons` the values that the model holds."""
    values = named(f"{n} at {fit.fixed_params[n]:g}" for n in fit.names(fit.held))
    return [f"{reason} So the model holds {values}." for reason in held_reasons(fit)]


def other_data_notes(fit: Fit) -> list[str]:
    """Say if the estimates were applied to these data, and not fitted to them."""
    return [
        "The parameters and their standard errors were estimated on other data."
    ] * fit.from_other_data


def few_clusters_notes(fit: Fit) -> list[str]:
    """Say if there are too few clusters for the sandwich."""
    count = fit.settings.get("clusters", FEW_CLUSTERS)
    return [
        f"With only {count} clusters, these standard errors tend to be too small."
    ] * (count < FEW_CLUSTERS)


def bootstrap_advice(fits: Sequence[Fit]) -> str:
    """Recommend the bootstrap test, unless it would ignore the fits' clustering."""
    return "" if any(fit.clustered for fit in fits) else "Use method='bootstrap'."


def unseen_notes(fit: Fit) -> list[str]:
    """Name the declared states to which the fit gives no chance."""
    likelihood, found = fit.spec.likelihood, []
    for scale, margin, support in zip(
        fit.spec.sample.scales, likelihood.margins, likelihood.supports, strict=True
    ):
        unseen = [z for i, z in enumerate(scale.labels) if i not in support.seen]
        if unseen and not (margin.parametric or fit.shrinkage):
            found.append(f"{named(map(label, unseen), 4)} in {scale.name}")
    fact = (
        "States that never occur get the probability 0, with no standard error: "
        f"{'; '.join(found[:3])}{'; and more' * (len(found) > 3)}."
    )
    remedy = f"{advice('shrinkage=2', '--shrinkage 2')} gives them a chance."
    return [advised(fact, remedy)] * bool(found)


def local_notes(fit: Fit) -> list[str]:
    """Explain the reach, its absence with two states, and any doubtful distance."""
    spec, notes = fit.spec, []
    if any(draws.local for draws in spec.likelihood.draws):
        notes.append(
            "Each state that a draw skips multiplies its weight by reach; at 1, draws "
            "ignore the last state. The margins are these weights, not long-run shares."
        )
    pairs = zip(spec.data.names, spec.options.local, spec.likelihood.draws, strict=True)
    if short := [str(name) for name, asked, d in pairs if asked and d.margin.binary]:
        notes.append(f"With two states, there is no reach: {named(short)}.")
    gaps = [
        f"{scale.name} is never between "
        + "; ".join(f"{low} and {high}" for low, high in scale.holes[:5])
        + "; ..." * (len(scale.holes) > 5)
        for scale, draws in zip(spec.sample.scales, spec.likelihood.draws, strict=True)
        if draws.local and scale.holes
    ]
    if gaps:
        notes.append(
            advised(
                f"{named(gaps, 3)}, so these count as neighbours.",
                "If the scale has states between them, declare it with "
                f"{advice('states=', '--states')}.",
            )
        )
    return notes


def shrinkage_notes(fits: Sequence[Fit]) -> list[str]:
    """Say what the figures of a penalised fit mean."""
    criteria = (
        " The log-likelihood has no penalty, and is below its maximum. AIC and BIC "
        "count every parameter in full, so compare them only among fits with the same "
        "shrinkage and states."
    ) * (not any(fit.spec.likelihood.staged for fit in fits))
    return [
        "The fit is penalised (shrinkage), which pulls the estimates towards the "
        "middle of their ranges. Standard errors come from the penalised likelihood, "
        f"and leave out that bias.{criteria}"
    ] * any(fit.shrinkage for fit in fits)


def few_moves_notes(fit: Fit) -> list[str]:
    """Say if a series changes state too seldom for its coefficients or its reach."""
    spec, moves, staged = fit.spec, fit.spec.info.moves, fit.spec.likelihood.staged
    if moves is None or not (
        staged or spec.layout.coefficients.any() or unpenalised_local(fit)
    ):
        return []
    sizes = [int(fit.free[own].sum()) for own in spec.likelihood.series_parameters]
    # Among many series, each one's moves must also pay for its two loadings.
    sizes = [size + 2 * (staged and size > 0) for size in sizes]
    short = [
        f"{name} moves {count} time{'s' * (count != 1)} for {size} parameters"
        for name, count, size in zip(spec.data.names, moves, sizes, strict=True)
        if count < _MOVES_PER_PARAMETER * size
    ]
    if not short:
        return []
    more = f"; and {len(short) - 3} more series" * (len(short) > 3)
    effect, remedy = (
        (
            "the standard errors can be too small, so Wald tests reject too often",
            "Use bootstrap(), and test with method='bootstrap'.",
        )
        if staged
        else (
            "chi-squared tests reject too often, and Wald and profile intervals can "
            "be too narrow",
            "Test with method='bootstrap'.",
        )
    )
    fact = (
        f"Few moves: {'; '.join(short[:3])}{more}. With fewer than "
        f"{_MOVES_PER_PARAMETER} moves for each parameter, {effect}."
    )
    return [advised(fact, remedy)]


def warn_if_few_moves(fit: Fit) -> None:
    """Give `few_moves_notes` as a warning, for a result that can hold no notes."""
    for note in few_moves_notes(fit):
        where = (
            "lr_test offers"
            if fit.spec.likelihood.staged
            else "lr_test and test_causality offer"
        )
        warn(f"{note} {where} it.", SpecificationWarning)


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


def robustness_notes(fits: Sequence[Fit], what: str) -> list[str]:
    """Say that `what` takes the model to be right, if the standard errors do not."""
    if any(fit.clustered for fit in fits):
        return [
            advised(
                f"{what} ignores the clustering: it takes all rows of a cluster to "
                "follow the model.",
                "To allow for it, use the clustered Wald tests, or "
                "bootstrap(resample='units').",
            )
        ]
    plain = "HC0" if fits[0].spec.likelihood.staged else "nonrobust"
    if any(fit.settings["cov_type"] != plain for fit in fits):
        return [
            f"Unlike the robust standard errors, {what.lower()} takes the model to be "
            "right."
        ]
    return []


def warn_if_clustered(fit: Fit, what: str) -> None:
    """Give `robustness_notes` as a warning, for a result that can hold no notes."""
    if fit.clustered:
        warn(robustness_notes([fit], what)[0], SpecificationWarning)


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
