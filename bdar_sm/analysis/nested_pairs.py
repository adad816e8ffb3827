"""The likelihood ratio tests of all nested pairs among some fits."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bdar_sm.core.arguments import check_choice
from bdar_sm.core.notes import advised
from bdar_sm.distributions.nesting import NotNestedError
from bdar_sm.fitting.fit import Fit
from bdar_sm.inference import likelihood_ratio
from bdar_sm.inference.hypothesis import HypothesisTest
from bdar_sm.inference.nested_fits import nest

Pair = tuple[Any, Any]


def find(fits: Mapping[Any, Fit]) -> list[Pair]:
    """Return the keys of every restricted fit and full fit that contains it."""
    pairs = []
    for small, large in itertools.permutations(fits, 2):
        if fits[small].spec.info.digest == fits[large].spec.info.digest:
            with contextlib.suppress(NotNestedError):
                nest(fits[small], fits[large])
                pairs.append((small, large))
    return pairs


def run_tests(
    fits: Mapping[Any, Fit],
    pairs: Sequence[Pair],
    method: str = "chi2",
    repetitions: int = likelihood_ratio.REPETITIONS,
    rng: Any = None,
    **workers: Any,
) -> tuple[dict[Pair, HypothesisTest], list[str]]:
    """Test the pairs that have a test, and write notes on those that have none."""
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
                *both, repetitions, rng=generator, **workers
            )
            for pair, both in sides.items()
        }
        return tests, notes
    tests = {
        pair: likelihood_ratio.chi2_test(*both)
        for pair, both in sides.items()
        if likelihood_ratio.has_chi2_test(*both)
    }
    for staged in {
        z[1].spec.likelihood.staged for k, z in sides.items() if k not in tests
    }:
        cause = (
            "Models of many series have"
            if staged
            else "With shrinkage, a null on the boundary has"
        )
        fact = f"{cause} no chi-squared test, so such pairs are left out."
        notes.append(advised(fact, "method='bootstrap' tests them."))
    return tests, notes + likelihood_ratio.unused_notes(repetitions, rng)
