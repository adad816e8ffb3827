"""The test of a fit against an unrestricted Markov chain, by the parametric bootstrap.

The deviance is that of Anderson and Goodman (1957): twice the gain in log-likelihood
when each history gets free transition probabilities. Most cells of that table are
empty, so the deviance is far from chi-squared. The statistic is the deviance divided by
its expected value under the fit, and simulated samples give its distribution.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from bdar_sm.core.arrays import Array, unique_rows
from bdar_sm.data.types import RandomSource
from bdar_sm.diagnostics import patterns
from bdar_sm.estimation.likelihood.base import Likelihood
from bdar_sm.fitting.fit import Fit
from bdar_sm.fitting.notes.caveats import robustness_notes
from bdar_sm.fitting.refits import COUNTED_AS_EXTREME, replicate_notes
from bdar_sm.inference.hypothesis import HypothesisTest, bootstrap_pvalue
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows


def test(
    fit: Fit,
    repetitions: int,
    rng: RandomSource,
    n_jobs: int | None,
    progress: bool | None,
) -> HypothesisTest:
    """Test a fit by the bootstrap; see `Checks.test_goodness_of_fit`."""
    sample, likelihood = fit.spec.continued, fit.spec.likelihood
    fit.spec.require_likelihood(
        "The goodness-of-fit test", "Use transitions(), dependence() or backtest()."
    )
    fit.require_maximum("A goodness-of-fit test")
    if sample.rows.covariates.varying:
        raise ValueError(
            "The goodness-of-fit test does not go with covariates (exog), which "
            "a Markov chain ignores. Use pit(), transitions() or dependence()."
        )
    order = max(likelihood.lags, 1)
    complete = patterns.complete_windows(sample.codes, sample.rows, order)
    if not complete.any():
        raise ValueError(
            "The goodness-of-fit test needs complete transitions, and there are none."
        )
    ratio = partial(_relative_deviance, likelihood, sample.rows, complete, order)
    statistic = float(ratio(sample.codes[None], fit.x[None], np.array([fit.llf]))[0])
    fits = fit.replicate(
        repetitions,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        label="goodness of fit",
        statistic=ratio,
    )
    failed, notes = replicate_notes(fits, COUNTED_AS_EXTREME)
    simulated = np.where(failed, np.nan, fits[0].statistic)
    states = int(np.prod([len(support.seen) for support in likelihood.supports]))
    df = max(states**order * (states - 1) - fit.df_model, 0)
    notes.insert(0, "The statistic is the deviance over its expected value.")
    if fit.clustered:
        notes += robustness_notes([fit], "This test")
    null = f"{fit.label} within a Markov chain of order {order}"
    pvalue = bootstrap_pvalue(statistic, simulated)
    return HypothesisTest(
        "Goodness-of-fit test",
        null,
        statistic,
        df,
        pvalue,
        method="bootstrap",
        simulated=simulated,
        notes=notes,
    )


def _relative_deviance(
    likelihood: Likelihood,
    rows: Rows,
    complete: Array,
    order: int,
    codes: Array,
    x: Array,
    llf: Array,
) -> Array:
    """Return each fit's deviance on the `complete` rows, over its expected value.

    The deviance itself grows with the number of likely transitions, which estimates at
    a bound understate. Its bootstrap would then reject too often.
    """
    # With gaps, the fit's own log-likelihood has terms that the chain leaves out.
    if complete.sum() < len(rows) - likelihood.order * len(rows.lengths):
        by_sample = (likelihood.count(sample[None], rows) for sample in codes)
        llf = np.array(
            [
                likelihood.by_row(estimate, counts, False)[complete].sum()
                for estimate, counts in zip(x, by_sample, strict=True)
            ]
        )
    deviance = 2 * (patterns.markov_loglike(codes, complete, order) - llf)
    places, expected = np.flatnonzero(complete), []
    for sample, estimate in zip(codes, x, strict=True):
        # One row stands for all that follow the same history.
        history = unique_rows(
            [series[places - lag - 1] for lag in range(order) for series in sample.T]
        )[1]
        _, first, visits = np.unique(history, return_index=True, return_counts=True)
        filtered = likelihood.filter(
            estimate, sample, rows, rows.unit[places[first]], rows.depth[places[first]]
        )
        kernel = likelihood.kernel(estimate)
        next_state = kernel.joint(
            filtered,
            Covariates.none(len(first), 1),
            kernel.grids(NO_DESIGN, filtered.states),
        )
        expected.append(
            patterns.expected_deviance(
                visits[:, None] * next_state.reshape(len(first), -1)
            )
        )
    return deviance / np.maximum(expected, 1)
