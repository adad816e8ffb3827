"""The likelihood ratio test between two nested fits.

The statistic is twice the difference of the maxima, which include any penalty. Its
p-value is chi-squared (Wilks, 1938), or comes from the parametric bootstrap: both
models are refitted to samples from the restricted fit. The bootstrap also serves where
the null lies on the boundary of the full model, and for a composite likelihood.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.messages import warn
from bdar_sm.core.notes import Note, advised
from bdar_sm.data.types import RandomSource
from bdar_sm.estimation.resampling.monte_carlo import Template
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import (
    bootstrap_advice,
    few_moves_notes,
    one_sided_notes,
    robustness_notes,
)
from bdar_sm.fitting.notes.outdated import outdated_notes
from bdar_sm.fitting.refits import COUNTED_AS_EXTREME, frozen_notes, replicate_notes
from bdar_sm.inference.hypothesis import HypothesisTest, bootstrap_pvalue
from bdar_sm.inference.nested_fits import nest

METHODS = ("chi2", "bootstrap")
REPETITIONS = 999


def chi2_test(restricted: Fit, full: Fit) -> HypothesisTest:
    """Return the likelihood ratio test with its chi-squared p-value."""
    for fit in (restricted, full):
        fit.spec.require_likelihood("The chi-squared likelihood ratio test")
    test = _test(restricted, full)
    if not has_chi2_test(restricted, full):
        raise ValueError(
            f"With shrinkage, {restricted.label} within {full.label} has no "
            "chi-squared test: the penalty keeps the full model away from a null on "
            "its boundary, or differs between the two margins. Use "
            "method='bootstrap', or fit both with shrinkage=0."
        )
    return test


def has_chi2_test(restricted: Fit, full: Fit) -> bool:
    """Say whether the likelihood ratio of two nested fits has a chi-squared limit."""
    nesting = nest(restricted, full)
    if full.shrinkage and (nesting.on_boundary or nesting.other_family):
        return False
    return full.spec.estimator.has_likelihood


def _test(restricted: Fit, full: Fit) -> HypothesisTest:
    """Return the test with a chi-squared p-value, whether or not that is valid."""
    for fit in (restricted, full):
        fit.require_maximum("A likelihood ratio test")
    on_boundary = nest(restricted, full).on_boundary
    gain = 2 * (full.objective - restricted.objective)
    df = full.df_model - restricted.df_model
    notes: list[str] = []
    if on_boundary or restricted.at_bound.any() or full.at_bound.any():
        cause = (
            "The null lies on the boundary of the full model"
            if on_boundary
            else "Some estimates lie at a bound"
        )
        fact = f"{cause}, so the chi-squared p-value is only an approximation."
        notes.append(advised(fact, bootstrap_advice([restricted, full])))
    notes += [*few_moves_notes(full), *_shared_notes(restricted, full)]
    if gain < -2e-3 and has_chi2_test(restricted, full):
        warn(
            "The full model fits worse than the restricted one, so it is not at its "
            "maximum. Fit it again with start_params near the restricted estimates.",
            ConvergenceWarning,
        )
    statistic = max(gain, 0.0)
    null = f"{restricted.label} within {full.label}"
    return HypothesisTest(
        full.spec.estimator.wording.ratio_title,
        null,
        statistic,
        df,
        float(stats.chi2.sf(statistic, df)),
        on_boundary=on_boundary,
        notes=notes,
    )


def unused_notes(repetitions: int, rng: RandomSource) -> list[str]:
    """Say that a test with no bootstrap was given the arguments of one."""
    note = Note(
        "This is no bootstrap, so repetitions and rng have no effect. For one, add "
        "method='bootstrap'."
    )
    return [note] if repetitions != REPETITIONS or rng is not None else []


def start_notes(restricted: Fit, full: Fit) -> list[str]:
    """Say if two NDARMA fits learn of their first innovations from different rows."""
    small, large = restricted.spec.likelihood, full.spec.likelihood
    if small.lags == small.order or small.order == large.order:
        return []
    fact = (
        "With q above 0, each p infers a unit's first innovations from its own p first "
        "values. So different p are only nearly nested, which can distort a test or a "
        "criterion in a panel of short units."
    )
    return [
        advised(fact, "For an exact test, fix the further phi with fit_constrained.")
    ]


def _shared_notes(restricted: Fit, full: Fit) -> list[str]:
    """Say what limits the test, however its p-value is found."""
    fits = [restricted, full]
    notes = [*outdated_notes(fits), *one_sided_notes(full)]
    if full.shrinkage:
        notes.append("The statistic compares the penalised likelihoods.")
    notes += [*full.spec.estimator.wording.ratio_notes, *start_notes(restricted, full)]
    return notes + robustness_notes(fits, "This test")


def bootstrap_test(
    restricted: Fit, full: Fit, repetitions: int = REPETITIONS, **options: Any
) -> HypothesisTest:
    """Return the test with a p-value from samples of the restricted fit.

    The options are `rng`, `n_jobs` and `progress`.
    """
    test = _test(restricted, full)
    full.spec.require_data()
    small, large = restricted.spec.sample, full.spec.sample
    if [s.labels for s in small.scales] != [s.labels for s in large.scales]:
        raise ValueError(
            "A bootstrap test needs both models to have the same states. Give them "
            "the same states=."
        )
    # With more lags, the full model starts each unit earlier. Those further rows stay
    # as they were observed.
    lead = full.spec.likelihood.order - restricted.spec.likelihood.order
    rows, codes, *_ = full.spec.continued
    template = Template(rows, codes, rows.depth >= lead)
    fits = restricted.replicate(
        check_int(repetitions, "repetitions"),
        [restricted.candidate, full.candidate._replace(template=template)],
        label="bootstrap test",
        **options,
    )
    failed, notes = replicate_notes(fits, COUNTED_AS_EXTREME)
    low, high = (refits.llf + refits.penalty for refits in fits)
    simulated = np.where(failed, np.nan, 2 * (high - low).clip(0))
    if test.on_boundary:
        notes.insert(
            0,
            "The null lies on the boundary of the full model, which the bootstrap "
            "allows for.",
        )
    notes[:0] = _shared_notes(restricted, full) + frozen_notes(full)
    pvalue = bootstrap_pvalue(test.statistic, simulated)
    return replace(
        test, pvalue=pvalue, method="bootstrap", simulated=simulated, notes=notes
    )
