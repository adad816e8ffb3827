"""Likelihood ratio tests: of one pair of results, and of all nested pairs of fits.

The statistic and its null distributions are in `inference.likelihood_ratio`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.notes import advised
from bdar_sm.core.unknown_keywords import explains_keywords
from bdar_sm.data.types import RandomSource
from bdar_sm.distributions.nesting import NotNestedError
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference import likelihood_ratio
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.nested_fits import nest
from bdar_sm.models.results import DiscreteResults, DiscreteResultsWrapper, unwrap

#: What the ``fit()`` of any of the models returns.
Results: TypeAlias = DiscreteResults | DiscreteResultsWrapper
#: The keys of a restricted fit, and of a full fit that contains it.
NestedPair: TypeAlias = tuple[Hashable, Hashable]


@explains_keywords
def lr_test(
    restricted: Results,
    full: Results,
    *,
    method: str = "chi2",
    repetitions: int = 999,
    rng: RandomSource = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a fitted model against a larger one that contains it.

    Parameters
    ----------
    restricted, full : results
        Two fits to the same data. A pair that is not nested is refused.
    method : {"chi2", "bootstrap"}
        The chi-squared distribution is only an approximation on a boundary and in
        short, persistent samples. The bootstrap refits both models to samples from the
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


def nested_pairs(fits: Mapping[Hashable, Fit]) -> list[NestedPair]:
    """Find every pair of fits to the same rows in which one contains the other."""
    pairs = []
    for restricted, full in itertools.permutations(fits, 2):
        if fits[restricted].spec.info.digest == fits[full].spec.info.digest:
            with contextlib.suppress(NotNestedError):
                nest(fits[restricted], fits[full])
                pairs.append((restricted, full))
    return pairs


def run_tests(
    fits: Mapping[Hashable, Fit],
    pairs: Sequence[NestedPair],
    method: str = "chi2",
    repetitions: int = likelihood_ratio.REPETITIONS,
    rng: RandomSource = None,
    **workers: Any,
) -> tuple[dict[NestedPair, HypothesisTest], list[str]]:
    """Test the pairs that can be tested, and return notes on those that cannot.

    The other arguments are those of `lr_test`. The bootstraps of all pairs draw from
    one generator, in the order of `pairs`.
    """
    notes: list[str] = []
    sides = {
        pair: (fits[pair[0]], fits[pair[1]])
        for pair in pairs
        if all(fits[key].converged and not fits[key].from_other_data for key in pair)
    }
    if len(sides) < len(pairs):
        notes.append("A fit that is not at the maximum for its data is not tested.")
    if check_choice(method, "method", likelihood_ratio.METHODS) == "bootstrap":
        generator = np.random.default_rng(rng)
        tests = {
            pair: likelihood_ratio.bootstrap_test(
                restricted, full, repetitions, rng=generator, **workers
            )
            for pair, (restricted, full) in sides.items()
        }
        return tests, notes
    tests = {
        pair: likelihood_ratio.chi2_test(restricted, full)
        for pair, (restricted, full) in sides.items()
        if likelihood_ratio.has_chi2_test(restricted, full)
    }
    untested = (full for pair, (_, full) in sides.items() if pair not in tests)
    for cause in dict.fromkeys(
        fit.spec.estimator.wording.no_chi2_cause for fit in untested
    ):
        fact = f"{cause} no chi-squared test, so such pairs are left out."
        notes.append(advised(fact, "method='bootstrap' tests them."))
    return tests, notes + likelihood_ratio.unused_notes(repetitions, rng)
