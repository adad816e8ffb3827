"""The designs, timers and tables that the benchmarks share."""

import itertools
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bdar_sm import BDAR1Process, BDARProcess, BoundaryWarning, MDARModel

warnings.filterwarnings("ignore", category=BoundaryWarning)

MARGINS = [0.15, 0.6, 0.25], [0.2, 0.3, 0.5]
# The paper's simulation design, and its fitted Model 5.
DESIGN = BDAR1Process(
    *MARGINS, (0.4, 0.25), delta_innovation=2, delta_mechanism=2, copula="gumbel"
)
APPLICATION = BDAR1Process(
    [0.123, 0.145, 0.303, 0.429],
    [0.41, 0.433, 0.157],
    (0.823, 0.752),
    delta_innovation=28.4,
    delta_mechanism=24.719,
)
# Persistent series on five states, which mostly move to a neighbour.
LOCAL = BDAR1Process(
    [0.1, 0.2, 0.3, 0.25, 0.15],
    [0.25, 0.25, 0.2, 0.15, 0.15],
    (0.6, 0.5),
    delta_innovation=5,
    delta_mechanism=4,
    reach=(0.15, 0.3),
)
LAGGED = BDARProcess(
    *MARGINS,
    ([0.3, 0.15, 0.1], [0.2, 0.1, 0.15]),
    delta_innovation=4,
    delta_mechanism=4,
)


def samples(process: Any, nobs: int, count: int, seed: int) -> list[pd.DataFrame]:
    """Draw samples in which every series has at least two states."""
    rng = np.random.default_rng(seed)
    draws = (process.simulate(nobs, rng) for _ in itertools.count())
    varying = (sample for sample in draws if sample.nunique().min() > 1)
    return list(itertools.islice(varying, count))


def many_series(count: int, structure: str = "factor", phi: float = 0.5) -> Any:
    """Return a process of series on three states, with loadings from 0.5 to 0.8."""
    names, steps = [f"y{i + 1}" for i in range(count)], np.arange(count) % 5 / 4
    values = {}
    for subject, order in [("innovation", steps), ("mechanism", 1 - steps)]:
        loadings = dict(zip(names, 0.5 + 0.3 * order, strict=True))
        for name, loading in loadings.items():
            values[f"loading_{subject}[{name}]"] = loading
        values[f"rho_{subject}"] = 0.4
        for a, b in itertools.combinations(names, 2):
            values[f"rho_{subject}[{a}:{b}]"] = loadings[a] * loadings[b]
    for name, step in zip(names, steps, strict=True):
        values |= {f"p[{name}=1]": 0.2 + 0.2 * step, f"p[{name}=2]": 0.35}
        values[f"phi[{name}]"] = 1 - (1 - phi) * (1.2 - 0.4 * step)
    rows = np.random.default_rng(0).integers(1, 4, (200, count))
    model = MDARModel(rows, structure=structure)
    with warnings.catch_warnings(action="ignore"):
        return model.fit_constrained({n: values[n] for n in model.param_names}).process


def neighbours(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw two independent chains on four states that move by one state at most."""
    steps = rng.choice([-1, 0, 1], (nobs - 1, 2), p=[0.2, 0.6, 0.2])
    walk = itertools.accumulate(
        steps, lambda last, step: np.clip(last + step, 1, 4), initial=np.array([2, 3])
    )
    return pd.DataFrame(walk)


def seconds(function: Callable[..., Any], *args: Any, **options: Any) -> float:
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def peak_mb(function: Callable[..., Any], *args: Any, **options: Any) -> float:
    """Return the most memory that a call allocates at once."""
    tracemalloc.start()
    function(*args, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def show(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def show_tables(
    tables: Mapping[Callable[..., Iterable[Sequence[Any]]], Sequence[str]],
    names: Sequence[str] | None = None,
    **options: Any,
) -> None:
    """Print the tables that are named, by default on the command line; or else all.

    `tables` has each table's header under the function that yields its rows. That
    function gives the table its name, and is called with the `options`.
    """
    known = [rows.__name__ for rows in tables]
    names = sys.argv[1:] if names is None else names
    for name in names:
        if name not in known:
            sys.exit(f"There is no table {name!r}. Choose among: {', '.join(known)}.")
    for rows, header in tables.items():
        if rows.__name__ in names or not names:
            show(header, rows(**options))
