"""Warnings and notes that tell a user not to trust some of a fit's numbers.

They put into words the flags of a `Fit`, whose docstring defines them. A *move* is a
change of state. The *reach* is the parameter of local moves: the factor by which a draw
becomes less likely with each state that it skips.

A `Note` has two wordings, one for the screen and one for an exported table.
`advised(fact, remedy)` makes one whose remedy is left out of exports.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from bdar_sm.core.arrays import Array
from bdar_sm.core.messages import BoundaryWarning, listing, named, option, warn
from bdar_sm.core.notes import Note, advised, joined
from bdar_sm.fitting.fit import Fit

# The usual rule of thumb for when clustered standard errors tend to be too small.
FEW_CLUSTERS = 30
# Below this, tests lose their size in benchmarks/calibration_options.py.
_MOVES_PER_PARAMETER = 10
# A factor needs at least three non-zero loadings to be identified.
_CLEAR_LOADINGS = 3


def caveats(fit: Fit) -> dict[type[Warning], str]:
    """Return the message of each warning that a fit deserves, by its category."""
    messages = {
        ConvergenceWarning: _no_convergence(fit),
        BoundaryWarning: _at_bound(fit),
        PerfectSeparationWarning: _separation(fit),
        HessianInversionWarning: _not_identified(fit),
        SpecificationWarning: _invalid_matrices(fit) or _invalid_copulas(fit),
    }
    return {category: message for category, message in messages.items() if message}


def warn_about(fit: Fit) -> None:
    """Give the warnings that a fit deserves."""
    for category, message in caveats(fit).items():
        warn(message, category)


def _names(fit: Fit, flags: Array) -> str:
    return named(fit.names(flags), 16)


def _at_bound(fit: Fit) -> str:
    if not fit.at_bound.any():
        return ""
    sentences = [
        f"At a bound, with no standard error: {_names(fit, fit.at_bound)}. The other "
        "standard errors take that as given."
    ]
    # These are not at a bound themselves. Their errors are spoilt by one that is.
    beside = fit.beside_bound & np.any(fit.spec.likelihood.series_parameters, axis=0)
    if beside.any():
        sentences.append(
            f"Those of {_names(fit, beside)} would then be far too small, so they are "
            "not shown."
        )
    if beside.any() and fit.has_profiles:
        sentences.append("These estimates have profile likelihood intervals.")
    else:
        sentences.append(interval_advice(fit))
    return joined(*sentences, *one_sided_notes(fit))


def _separation(fit: Fit) -> str:
    if not fit.separated.any():
        return ""
    parameters = itertools.compress(fit.spec.layout.parameters, fit.separated)
    covariates = {parameter.covariate for parameter in parameters} - {""}
    cause = f" by {listing(sorted(map(str, covariates)))}" if covariates else ""
    remedy = (
        "Their values in params only stand in. Drop the covariate, or merge states."
    )
    margins = fit.spec.likelihood.margins
    if any(m.binary and m.covariates and not m.lagged_series for m in margins):
        remedy += " If the covariate is a series' own lag, use feedback=True instead."
    fact = (
        f"Perfect separation{cause}: the likelihood keeps rising as coefficients run "
        f"off to infinity, so {_names(fit, fit.separated)} have no finite estimate and "
        "no standard error."
    )
    return advised(fact, remedy)


def _not_identified(fit: Fit) -> str:
    if not (names := _names(fit, fit.unidentified & ~fit.separated)):
        return ""
    return Note(
        f"The data do not identify {names}: other values fit as well as those in "
        "params, so there is no estimate and no standard error. Fit a simpler model.",
        f"The data do not identify {names}, so there is no estimate.",
    )


def _invalid_matrices(fit: Fit) -> str:
    """Say if correlations that were estimated pair by pair form no valid matrix."""
    notes: list[str] = []
    for matrix in fit.spec.estimator.correlation_matrices:
        x = fit.x[fit.spec.layout.coordinates[matrix]]
        if (least := matrix.least_eigenvalue(x)) < 0:
            notes += [
                f"The estimates of rho_{matrix.subject} do not form a valid "
                f"correlation matrix: its least eigenvalue is {least:.2g}.",
                Note(
                    f"So corr_{matrix.subject} and all forecasts use the nearest valid "
                    "one, while params keeps the estimates.",
                    "Forecasts use the nearest valid one.",
                ),
            ]
    remedy = f"A fit with {option('structure', 'factor')} is valid by construction."
    return advised(joined(*notes), remedy) if notes else ""


def _no_convergence(fit: Fit) -> str:
    if fit.converged:
        return ""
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
    fact = (
        "The search did not converge, so these are not the maximum likelihood "
        "estimates."
    )
    return advised(fact, remedy)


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
    return Note(fit.spec.estimator.wording.interval_advice)


def one_sided_notes(fit: Fit) -> list[str]:
    """Say where a copula stopped at independence because its family ends there."""
    notes: list[str] = []
    for part, place in fit.spec.layout.places.items():
        i, copula = place.start, part.copula
        # `signs` is 0 for a sign of dependence that the family cannot express.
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


def few_clusters_notes(fit: Fit) -> list[str]:
    """Say if there are too few clusters for the sandwich."""
    count = fit.covariance.clusters
    if count is None or count >= FEW_CLUSTERS:
        return []
    return [f"With only {count} clusters, these standard errors tend to be too small."]


def bootstrap_advice(fits: Sequence[Fit]) -> str:
    """Recommend the bootstrap test, unless it would ignore the fits' clustering."""
    return "" if any(fit.clustered for fit in fits) else "Use method='bootstrap'."


def few_moves_notes(fit: Fit) -> list[str]:
    """Say if a series changes state too seldom for its coefficients or its reach."""
    estimator, moves = fit.spec.estimator, fit.spec.info.moves
    if moves is None or not (
        estimator.needs_many_moves.any() or unpenalised_local(fit)
    ):
        return []
    sizes = estimator.parameters_per_series(fit.free)
    short = [
        f"{name} moves {count} {'time' if count == 1 else 'times'} "
        f"for {size} parameters"
        for name, count, size in zip(fit.spec.data.names, moves, sizes, strict=True)
        if count < _MOVES_PER_PARAMETER * size
    ]
    if not short:
        return []
    if len(short) > 3:
        short[3:] = [f"and {len(short) - 3} more series"]
    fact = (
        f"Few moves: {'; '.join(short)}. With fewer than {_MOVES_PER_PARAMETER} moves "
        f"for each parameter, {estimator.wording.few_moves_effect}."
    )
    return [advised(fact, estimator.wording.few_moves_remedy)]


def warn_if_few_moves(fit: Fit) -> None:
    """Give `few_moves_notes` as a warning, for a result that can hold no notes."""
    for note in few_moves_notes(fit):
        warn(
            f"{note} {fit.spec.estimator.wording.bootstrap_tests} it.",
            SpecificationWarning,
        )


def correlation_notes(fit: Fit) -> Iterator[str]:
    """Say which correlations of many series the data hardly identify."""
    layout, matrices = fit.spec.layout, fit.spec.estimator.correlation_matrices
    if not matrices:
        return
    for matrix in matrices:
        loadings, place = fit.x[layout.coordinates[matrix]], layout.places[matrix]
        if len(matrix.factors) > 1 and fit.free[place].any():
            errors = np.where(fit.free & ~fit.at_bound, fit.bse, 0)[place]
            if (np.abs(loadings) > 2 * errors).sum() < _CLEAR_LOADINGS:
                yield advised(
                    f"Fewer than {_CLEAR_LOADINGS} series load clearly on the "
                    f"{matrix.subject}s' factor, so its loadings are barely "
                    "identified, and their tests and intervals are unreliable.",
                    f"Use {option('structure', 'equicorrelated')}.",
                )
    # For a correlation, `beside_bound` means that it is itself close to -1 or 1.
    if near_bound := fit.names(fit.beside_bound & layout.flags(matrices)):
        yield advised(
            f"So close to -1 or 1 that a standard error would be far too small: "
            f"{named(near_bound)}.",
            "Use bootstrap().",
        )
    if fit.flat.any():
        yield advised(
            f"flat: the data say nothing about {named(fit.names(fit.flat))}.",
            "In params, 0 stands for those.",
        )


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
    default = fits[0].spec.estimator.default_cov_type
    if any(fit.covariance.name != default for fit in fits):
        return [
            f"Unlike the robust standard errors, {what.lower()} takes the model to be "
            "right."
        ]
    return []


def warn_if_clustered(fit: Fit, what: str) -> None:
    """Give `robustness_notes` as a warning, for a result that can hold no notes."""
    if fit.clustered:
        warn(robustness_notes([fit], what)[0], SpecificationWarning)
