"""How often fit() misses the highest maximum, on fresh samples that are hard for it.

Usage: python benchmarks/search.py

The yardstick is the same search from 40 more starts, drawn at random.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import APPLICATION, samples, show
from joblib import Parallel, delayed

from bdar_sm import BDAR1Model
from bdar_sm.estimation.search import MultiStart

NESTED = [(1, 3), (1, 4), (2, 5), (3, 5), (4, 5)]


def shortfalls(data: pd.DataFrame, copula: str, seed: int) -> tuple[float, float]:
    """Return how far Model 5 ends below random starts, and any model below a nested."""
    with warnings.catch_warnings(action="ignore"):
        llf = {
            v: BDAR1Model(data, variant=v, copula=copula).fit().llf for v in range(1, 6)
        }
    model, rng = BDAR1Model(data, copula=copula), np.random.default_rng(seed)
    layout = model._spec.layout
    starts = rng.uniform(0.05, 0.95, (40, layout.size))
    starts[:, -2:] = np.sin(rng.uniform(-1.4 * (copula == "frank"), 1.4, (40, 2)))
    best = (
        MultiStart(model._spec.likelihood, model._spec.counts)
        .solve(layout.transform(starts)[0][:, None])
        .llf[0]
    )
    return best - llf[5], max(llf[small] - llf[large] for small, large in NESTED)


def rows() -> Iterator[list[str]]:
    for copula in ("frank", "gumbel"):
        data = samples(APPLICATION, 104, 300, seed=2024)
        found = np.array(
            Parallel(n_jobs=-1)(
                delayed(shortfalls)(d, copula, i) for i, d in enumerate(data)
            )
        )
        yield [
            copula,
            len(data),
            np.sum(found[:, 0] > 0.01),
            np.sum(found[:, 1] > 0.001),
        ]


if __name__ == "__main__":
    show(
        [
            "Copula",
            "Samples",
            "0.01 below the best of 40 random starts",
            "0.001 below a nested variant",
        ],
        rows(),
    )
