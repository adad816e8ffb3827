"""The likelihood ratio test between two nested fits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bdar_sm.core.arguments import check_int
from bdar_sm.core.messages import warn
from bdar_sm.core.notes import Note, advised
from bdar_sm.estimation.resampling.monte_carlo import Template
from bdar_sm.fitting.caveats import (
    COUNTED_AS_EXTREME,
    bootstrap_advice,
    few_moves_notes,
    frozen_notes,
    one_sided_notes,
    replicate_notes,
    robustness_notes,
)
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.outdated import outdated_notes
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
    """Say whether two nested fits maximise one function, with and without the null."""
    nesting = nest(restricted, full)
    other = full.shrinkage and (nesting.on_boundary or nesting.other_family)
    return not (other or full.spec.likelihood.staged)


def _test(restricted: Fit, full: Fit) -> HypothesisTest:
    for fit in (restricted, full):
        fit.require_maximum("A likelihood ratio test")
    edge = nest(restricted, full).on_boundary
    gain, df = (
        2 * (full.objective - restricted.objective),
        full.df_model - restricted.df_model,
    )
    notes: list[str] = []
    if edge or restricted.at_bound.any() or full.at_bound.any():
        cause = (
            "The null lies on the boundary of the full model"
            if edge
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
        "Likelihood ratio test",
        null,
        statistic,
        df,
        float(stats.chi2.sf(statistic, df)),
        "chi2",
        edge,
        None,
        notes,
    )


def unused_notes(repetitions: int, rng: Any) -> list[str]:
    """Say that a test with no bootstrap was given the arguments of one."""
    note = Note(
        "This is no bootstrap, so repetitions and rng have no effect. For one, add "
        "method='bootstrap'."
    )
    return [note] * (repetitions != REPETITIONS or rng is not None)


def _shared_notes(restricted: Fit, full: Fit) -> list[str]:
    """Say what limits the test, however its p-value is found."""
    fits = [restricted, full]
    return [
        *outdated_notes(fits),
        *one_sided_notes(full),
        *["The statistic compares the penalised likelihoods."] * bool(full.shrinkage),
        *["The statistic compares the sums of all pairs' log-likelihoods."]
        * full.spec.likelihood.staged,
        *robustness_notes(fits, "This test"),
    ]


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
    # A longer lag starts each unit earlier, on rows that stay as they were observed.
    lead = full.spec.likelihood.order - restricted.spec.likelihood.order
    rows, codes, *_ = full.spec.continued
    template = Template(rows, codes, rows.depth >= lead)
    fits = restricted.replicate(
        check_int(repetitions, "repetitions"),
        full.candidate._replace(template=template),
        label="bootstrap test",
        **options,
    )
    failed, notes = replicate_notes(fits, COUNTED_AS_EXTREME)
    low, high = (z.llf + z.penalty for z in fits)
    simulated = np.where(failed, np.nan, 2 * (high - low).clip(0))
    if test.on_boundary:
        notes.insert(
            0,
            "The null lies on the boundary of the full model, which the bootstrap "
            "allows for.",
        )
    notes[:0] = _shared_notes(restricted, full) + frozen_notes(full)
    pvalue = bootstrap_pvalue(test.statistic, simulated)
    if full.spec.likelihood.staged:
        test = replace(test, title="Pairwise likelihood ratio test")
    return replace(
        test, pvalue=pvalue, method="bootstrap", simulated=simulated, notes=notes
    )
