"""The likelihood ratio test of two results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.inference import likelihood_ratio
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.models.results import unwrap


@explains_keywords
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
    check_choice(method, "method", likelihood_ratio.METHODS)
    small, large = unwrap(restricted), unwrap(full)
    if method == "chi2":
        test = likelihood_ratio.chi2_test(small, large)
        unused = likelihood_ratio.unused_notes(repetitions, rng)
        return replace(test, notes=[*test.notes, *unused])
    return likelihood_ratio.bootstrap_test(
        small, large, repetitions, rng=rng, n_jobs=n_jobs, progress=progress
    )
