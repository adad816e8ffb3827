"""The likelihood ratio test."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice, check_int
from bdar_sm.estimation import resampling
from bdar_sm.models import hypothesis, nesting, prediction
from bdar_sm.models.bootstrap import sample_notes
from bdar_sm.models.hypothesis import HypothesisTest

METHODS = ("chi2", "bootstrap")


def lr_test(
    restricted: Any,
    full: Any,
    *,
    method: str = "chi2",
    repetitions: int = 999,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a fitted model against a larger one that contains it.

    Parameters
    ----------
    restricted, full : results
        Two fits to the same data. A pair that is not nested is refused.
    method : {"chi2", "bootstrap"}
        The chi-squared law is only an approximation on a boundary and in short,
        persistent samples. The bootstrap refits both models to samples from the
        restricted fit.
    repetitions : int, default 999
        The number of bootstrap samples.
    rng : int or Generator, optional
        One seed gives the same numbers for any `n_jobs` and back end.
    n_jobs : int, default 1
        The number of joblib workers, unless ``joblib.parallel_config`` sets it.
    progress : bool, optional
        Show a bar; by default, on long runs in a terminal or a notebook.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from bdar_sm import BDAR1Model, datasets, discretize, lr_test
    >>> states = discretize(datasets.load_us_growth(), quantiles=3)
    >>> independent, tied = (BDAR1Model(states, variant=v).fit() for v in (1, 3))
    >>> test = lr_test(independent, tied)
    >>> test.df, round(test.pvalue, 4)
    (1, 0.0011)
    """
    check_choice(method, "method", METHODS)
    test = nesting.chi2_test(restricted, full)
    if method == "chi2":
        return test
    full.model._require_data()
    small, large = restricted.model._sample, full.model._sample
    if [scale.labels for scale in small.scales] != [
        scale.labels for scale in large.scales
    ]:
        raise ValueError(
            "A bootstrap test needs both models to have the same states. Give them "
            "the same states=."
        )
    # A longer lag starts each unit earlier, on rows that stay as they were observed.
    lead = full.model._likelihood.order - restricted.model._likelihood.order
    sampler = prediction.sampler(restricted)
    candidates = [
        restricted._candidate,
        full._candidate._replace(
            template=resampling.Template(
                large.rows, large.codes, large.rows.depth >= lead
            )
        ),
    ]
    fits = resampling.replicate(
        sampler,
        candidates,
        check_int(repetitions, "repetitions"),
        rng=np.random.default_rng(rng),
        n_jobs=n_jobs,
        progress=progress,
        label="bootstrap test",
    )
    failed, notes = sample_notes(fits, hypothesis.FAILED)
    simulated = np.where(failed, np.nan, 2 * (fits[1].llf - fits[0].llf).clip(0))
    if test.on_boundary:
        notes.insert(
            0,
            "The null lies on the boundary of the full model, which the bootstrap "
            "allows for.",
        )
    pvalue = hypothesis.bootstrap_pvalue(test.statistic, simulated)
    return replace(test, pvalue=pvalue, method=method, simulated=simulated, notes=notes)
