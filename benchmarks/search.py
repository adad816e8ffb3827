"""How often fit() misses the highest maximum, on samples that are hard for it.

Usage: python benchmarks/search.py [simulated] [real] [local] [lags]

The yardstick is the same climb from 40 starts that are drawn at random, each followed
to its end. No public call starts from so many points at once, so this uses the private
search. All tables but `simulated` need real series; `real_pairs.py` says which.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import real_pairs
from common import APPLICATION, LAGGED, LOCAL, samples, show_tables
from joblib import Parallel, delayed

from bdar_sm import BDAR1Model, BDARModel
from bdar_sm.estimation.optimize.search import MultiStart

NESTED = [(1, 3), (1, 4), (2, 5), (3, 5), (4, 5)]


def best_of_random(model: BDAR1Model, rng: np.random.Generator) -> float:
    """Return the highest of the maxima that 40 random starts lead to."""
    spec, count = model._spec, 40
    layout, samples = spec.layout, np.zeros(count, dtype=int)
    search = MultiStart(spec.likelihood, spec.counts, samples, spec.likelihood.hold())
    y = rng.uniform(0.03, 0.97, search.start.shape)
    y[:, search.transformed] = np.sin(
        rng.uniform(-1.4, 1.4, (count, len(layout.copulas)))
    )
    for part, _ in spec.likelihood.regressions:
        if part.covariates:
            coefficients = y[:, layout.coordinates[part]]
            coefficients[:, 0] = search.start[:, layout.coordinates[part].start].clip(
                -5, 5
            )
            coefficients[:, 0] += rng.normal(0, 1.5, count)
            coefficients[:, 1:] *= 2
            coefficients[:, part.slopes] = rng.normal(
                size=(count, len(part.covariates))
            )
    for draws in spec.likelihood.draws:
        reach = layout.coordinates[draws]
        y[:, reach] = np.exp(rng.uniform(-4, 1, y[:, reach].shape))
        if draws.margin.for_counts and not draws.margin.covariates:
            margin = layout.coordinates[draws.margin]
            y[:, margin] *= 2 * search.start[:, margin]
    starts = search.project(layout.transform(y)[0][None], search.all)
    return float(search._maximize(starts, search.all, 200).value.max())


def quiet_fit(model: BDAR1Model) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return model.fit()


def shortfalls(data: pd.DataFrame, copula: str, seed: int) -> tuple[float, float]:
    """Return how far Model 5 ends below random starts, and any model below a nested."""
    models = {v: BDAR1Model(data, variant=v, copula=copula) for v in range(1, 6)}
    llf = {v: quiet_fit(model).llf for v, model in models.items()}
    best = best_of_random(models[5], np.random.default_rng(seed))
    return best - llf[5], max(llf[small] - llf[large] for small, large in NESTED)


def simulated() -> Iterator[list[str]]:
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


def misses(data: pd.DataFrame, options: list[str], seed: int) -> int:
    """Count the variants that end below random starts; a covariate is a trend."""
    trend = pd.DataFrame({"trend": np.arange(len(data)) / len(data)})
    chosen = {key: True if key == "feedback" else trend for key in options}
    rng = np.random.default_rng(seed)
    models = [BDAR1Model(data, variant=v, **chosen) for v in range(1, 6)]
    return sum(best_of_random(m, rng) > quiet_fit(m).llf + 0.01 for m in models)


def real() -> Iterator[list[Any]]:
    pairs = [data for _, data in real_pairs.pairs(seed=2)]
    for options in (
        ["feedback"],
        ["exog_persistence"],
        ["exog", "exog_persistence"],
        ["feedback", "exog_persistence"],
    ):
        found = Parallel(n_jobs=-1)(
            delayed(misses)(data, options, i) for i, data in enumerate(pairs)
        )
        yield [", ".join(f"`{key}`" for key in options), 5 * len(pairs), sum(found)]


def local_misses(data: pd.DataFrame, options: dict[str, Any], seed: int) -> list[bool]:
    """Say if a local fit ends below random starts or the plain fit, or fails."""
    model = BDAR1Model(data, local=True, **options)
    found, plain = (quiet_fit(m)._fit for m in (model, BDAR1Model(data, **options)))
    best = best_of_random(model, np.random.default_rng(seed))
    return [
        best > found.objective + 0.01,
        plain.objective > found.objective + 1e-6,
        not found.converged,
    ]


def local() -> Iterator[list[Any]]:
    pairs = [
        (data, {"states": states, "variant": variant})
        for _, data, states in real_pairs.declared_pairs(SEED)
        for variant in range(1, 6)
    ]
    short = [
        (data, {"states": range(1, 6), "copula": copula})
        for copula in ("frank", "gumbel")
        for data in samples(LOCAL, 104, 50, seed=SEED)
    ]
    for name, cases in [("Real pairs, all variants", pairs), ("Simulated", short)]:
        for shrinkage in (0, 2):
            found = Parallel(n_jobs=-1)(
                delayed(local_misses)(data, {**options, "shrinkage": shrinkage}, i)
                for i, (data, options) in enumerate(cases)
            )
            yield [name, shrinkage, len(cases), *np.sum(found, axis=0)]


def lag_misses(data: pd.DataFrame, options: dict[str, Any], seed: int) -> list[int]:
    """Count the orders that end below random starts or a lower order, or fail."""
    models = [BDARModel(data, order=p, hold_back=3, **options) for p in (1, 2, 3)]
    fits, rng = [quiet_fit(model)._fit for model in models], np.random.default_rng(seed)
    found = np.array([fit.objective for fit in fits])
    return [
        np.sum([best_of_random(m, rng) for m in models[1:]] > found[1:] + 0.01),
        np.sum(np.diff(found) < -1e-6),
        sum(not fit.converged for fit in fits[1:]),
    ]


def lags() -> Iterator[list[Any]]:
    pairs = [
        (data, {"variant": variant})
        for _, data, _ in real_pairs.declared_pairs(SEED)
        for variant in (2, 5)
    ]
    short = [
        (data, {})
        for process in (LAGGED, APPLICATION)
        for data in samples(process, 104, 25, SEED)
    ]
    for name, cases in [("Real pairs, Models 2 and 5", pairs), ("Simulated", short)]:
        found = Parallel(n_jobs=-1)(
            delayed(lag_misses)(*case, i) for i, case in enumerate(cases)
        )
        yield [name, 2 * len(cases), *np.sum(found, axis=0)]


SEED = 8
BELOW = "0.01 below the best of 40 random starts"
TABLES = {
    simulated: ["Copula", "Samples", BELOW, "0.001 below a nested variant"],
    lags: ["Samples", "Fits", BELOW, "Below a lower order", "Not converged"],
    real: ["Options", "Fits", BELOW],
    local: [
        "Samples",
        "Shrinkage",
        "Fits",
        BELOW,
        "Below the plain fit",
        "Not converged",
    ],
}

if __name__ == "__main__":
    show_tables(TABLES)
