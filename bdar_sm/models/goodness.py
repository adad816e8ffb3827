"""The test of a fit against an unrestricted Markov chain."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.diagnostics import patterns
from bdar_sm.estimation import resampling
from bdar_sm.estimation.likelihood import Likelihood
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows
from bdar_sm.models import hypothesis, prediction
from bdar_sm.models.bootstrap import sample_notes
from bdar_sm.models.hypothesis import HypothesisTest


def test(
    results: Any, repetitions: int, rng: Any, n_jobs: int | None, progress: bool | None
) -> HypothesisTest:
    """Run `results.test_goodness_of_fit`."""
    model, sampler = results.model, prediction.sampler(results)
    sample, likelihood = model._sample, model._likelihood
    results._require_maximum("A goodness-of-fit test")
    if sample.covariates.varying:
        raise ValueError(
            "The goodness-of-fit test does not go with covariates (exog), which "
            "a Markov chain ignores. Use pit(), transitions() or dependence()."
        )
    order = max(likelihood.order + getattr(likelihood, "q", 0), 1)
    flagged = patterns.complete_windows(sample.codes, sample.rows, order)
    if not flagged.any():
        raise ValueError(
            "The goodness-of-fit test needs complete transitions, and there are none."
        )
    ratio = partial(_ratio, likelihood, sample.rows, flagged, order)
    statistic = float(
        ratio(sample.codes[None], results._x[None], np.array([results.llf]))[0]
    )
    fits = resampling.replicate(
        sampler,
        [results._candidate],
        repetitions,
        rng=np.random.default_rng(rng),
        n_jobs=n_jobs,
        progress=progress,
        label="goodness of fit",
        statistic=ratio,
    )
    failed, notes = sample_notes(fits, hypothesis.FAILED)
    simulated = np.where(failed, np.nan, fits[0].statistic)
    states = int(np.prod([len(support.seen) for support in likelihood.supports]))
    df = max(states**order * (states - 1) - results.df_model, 0)
    notes.insert(0, "The statistic is the deviance over its expected value.")
    null = f"{results._name} within a Markov chain of order {order}"
    pvalue = hypothesis.bootstrap_pvalue(statistic, simulated)
    return HypothesisTest(
        "Goodness-of-fit test",
        null,
        statistic,
        df,
        pvalue,
        "bootstrap",
        False,
        simulated,
        notes,
    )


def _ratio(
    likelihood: Likelihood,
    rows: Rows,
    flagged: Array,
    order: int,
    codes: Array,
    x: Array,
    llf: Array,
) -> Array:
    """Return each fit's deviance on the flagged rows, over its expected value.

    The deviance itself grows with the number of likely transitions, which estimates at
    a bound understate. Its bootstrap would then reject too often.
    """
    if flagged.sum() < len(rows) - likelihood.order * len(rows.lengths):
        by_sample = (
            likelihood.count_transitions(sample[None], rows) for sample in codes
        )
        llf = np.array(
            [
                likelihood.by_row(own, counts, False)[flagged].sum()
                for own, counts in zip(x, by_sample, strict=True)
            ]
        )
    deviance = 2 * (patterns.markov_loglike(codes, flagged, order) - llf)
    at, expected = np.flatnonzero(flagged), []
    for sample, own in zip(codes, x, strict=True):
        # One row stands for all that follow the same history.
        history = unique_rows(
            [side[at - lag - 1] for lag in range(order) for side in sample.T]
        )[1]
        _, first, visits = np.unique(history, return_index=True, return_counts=True)
        origin = likelihood.filter(
            own, sample, rows, rows.unit[at[first]], rows.depth[at[first]]
        )
        law = likelihood.kernel(own)
        ahead = law.joint(
            origin, Covariates.none(len(first), 1), law.grids(NO_DESIGN, origin.states)
        )
        expected.append(
            patterns.expected_deviance(visits[:, None] * ahead.reshape(len(first), -1))
        )
    return deviance / np.maximum(expected, 1)
