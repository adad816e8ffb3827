"""How often fit() misses the highest maximum on random transition tables and panels.

Usage: python benchmarks/search_tables.py [samples for each row] [seed]

No model here is true. Each sample follows a random Markov chain, with from 60 to 5,000
transitions: as a table, in which each unit makes one move, or as a panel whose units
differ. Every fourth sample is a pair. The yardsticks are the same climb from 40 random
starts, and the fits that lack one of the options.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import show
from joblib import Parallel, delayed
from search import best_of_random, quiet_fit

from bdar_sm import BDARModel, DARModel

OPTIONS = "local", "feedback", "absorbing", "shrinkage", "lags"
# The value of each option under which a model is nested in one that has the option.
NESTED = {"local": False, "feedback": False, "order": 1}


def random_chain(size: int, rng: np.random.Generator) -> np.ndarray:
    """Return a transition matrix: unstructured, or with mostly short moves."""
    weights = rng.gamma(rng.choice([0.5, 2, 10]), size=(size, size)) + 0.01
    if rng.random() < 0.7:
        distance = np.subtract.outer(np.arange(size), np.arange(size))
        down, up = rng.uniform(0.1, 1, 2)
        weights *= np.where(distance > 0, down, up) ** np.abs(distance)
        weights[:, -1] *= rng.choice([1, 1, 5])
    stays = rng.uniform(0, 0.9) * rng.uniform(0.5, 1, (size, 1))
    return stays * np.eye(size) + (1 - stays) * weights / weights.sum(1, keepdims=True)


def random_panel(
    seed: int, series: int, order: int, absorbing: bool
) -> tuple[pd.DataFrame, int]:
    """Return a sample in which every state occurs, and the number of its states."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 7 if series == 1 else 5))
    periods = order + int(rng.choice([1, 1, 4, 10]))
    units = int(np.exp(rng.uniform(np.log(60), np.log(5000))) / (periods - order)) + 1
    while True:
        codes = np.empty((units, periods, series), dtype=int)
        shared = rng.random((units, periods)) < rng.uniform(0, 0.8)
        common = rng.random((units, periods))
        for i in range(series):
            chains = np.array([random_chain(size, rng) for _ in range(2)])
            if absorbing:
                chains[:, -1] = np.arange(size) == size - 1
            kind = (rng.random(units) < rng.choice([0, 0.3])) * 1
            u = np.where(shared, common, rng.random(shared.shape))
            shares = rng.dirichlet(np.full(size - absorbing, 2))
            codes[:, 0, i] = rng.choice(len(shares), units, p=shares)
            for t in range(1, periods):
                cdf = chains[kind, codes[:, t - 1, i]].cumsum(axis=1)
                codes[:, t, i] = (cdf[:, :-1] < u[:, t, None]).sum(axis=1)
        if all(len(np.unique(codes[:, order:, i])) == size for i in range(series)):
            index = pd.MultiIndex.from_product([range(units), range(periods)])
            columns = ["a", "b"][:series]
            return pd.DataFrame(codes.reshape(-1, series), index, columns), size


def build(chosen: tuple[str, ...], seed: int, **changes: Any) -> Any:
    series, order = 1 + (seed % 4 == 0), 1 + ("lags" in chosen)
    data, size = random_panel(seed, series, order, "absorbing" in chosen)
    options = {
        "order": order,
        "hold_back": order,
        "local": "local" in chosen,
        "feedback": "feedback" in chosen,
        "absorbing": [size - 1] if "absorbing" in chosen else None,
        "shrinkage": 2 * ("shrinkage" in chosen),
    }
    return (DARModel if series == 1 else BDARModel)(data, **options | changes)


def shortfalls(chosen: tuple[str, ...], seed: int) -> tuple[float, float, bool]:
    """Return a fit's distance below random starts and nested fits; flag a failure."""
    model = build(chosen, seed)
    found = quiet_fit(model)._fit
    random = best_of_random(model, np.random.default_rng(seed))
    nested = [
        quiet_fit(build(chosen, seed, **{name: value}))._fit.objective
        for name, value in NESTED.items()
        # The penalty rules out a lag with no weight, so orders are then not nested.
        if name in chosen
        or (name == "order" and "lags" in chosen and not found.shrinkage)
    ]
    below = max(nested, default=-np.inf) - found.objective
    return random - found.objective, below, not found.converged


def rows(samples: int, seed: int) -> Iterator[list[Any]]:
    sets = [*itertools.combinations(OPTIONS, 2), OPTIONS[:3], OPTIONS]
    for number, chosen in enumerate(sets):
        first = 100_000 * seed + 4000 * number
        found = np.array(
            Parallel(n_jobs=-1)(
                delayed(shortfalls)(chosen, first + i) for i in range(samples)
            )
        )
        counts = (found > [0.01, 1e-4, 0]).sum(axis=0)
        yield [", ".join(chosen), samples, *counts]


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 200
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    header = ["Options", "Fits", "0.01 below random starts", "Below a nested fit"]
    show([*header, "Not converged"], rows(samples, seed))
