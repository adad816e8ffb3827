"""Speed as a ratio to the textbook subclass, and how time and memory grow.

Usage: python benchmarks/speed.py [memory] [fits] [local] [lags] [batches] [growth]

Both sides of a ratio run in turn on the same samples, from raw data to standard errors.
With BDAR_TEST_DATA set, the hard samples and the paper's states are read from there.
Without it they are simulated, and the table of local moves is skipped.
"""

import os
import resource
import subprocess
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import real_pairs
from common import APPLICATION, DESIGN, LAGGED, peak_mb, samples, seconds, show_tables
from textbook import Numerical, TextbookBDAR, TextbookDAR

from bdar_sm import (
    BDAR1Model,
    BDARModel,
    DARModel,
    NDARMAModel,
    NDARMAProcess,
    lr_test,
    simulation_study,
)

DATA = os.environ.get("BDAR_TEST_DATA")


def against_textbook(
    name: str, data: Sequence[Any], ours: Callable[..., Any], theirs: Callable[..., Any]
) -> list[str]:
    """Time both on each sample, and count where the textbook ends lower."""
    ours(data[0])
    times, maxima = np.zeros(2), []
    for sample in data:
        for i, fit in enumerate([ours, theirs]):
            times[i] += seconds(
                lambda fit=fit, sample=sample: maxima.append(fit(sample).llf)
            )
    gaps = np.subtract(maxima[::2], maxima[1::2])
    assert not (gaps < -0.01).any(), "the textbook found a higher maximum"
    milliseconds = [f"{1000 * total / len(data):,.1f}" for total in times]
    return [
        name,
        *milliseconds,
        f"{times[1] / times[0]:.0f}",
        f"{np.sum(~(gaps < 0.01))} of {len(data)}",
    ]


def hard_samples() -> list[Any]:
    if not DATA:
        return samples(APPLICATION, 104, 60, seed=0)
    table = pd.read_csv(Path(DATA) / "hard_samples.csv", dtype=str)
    return [np.array([list(a), list(b)], dtype=int).T for a, b, _ in table.to_numpy()]


def with_covariates(nobs: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw five covariates, and a sample that they move."""
    exog = np.random.default_rng(0).normal(size=(nobs, 5))
    model = BDAR1Model(DESIGN.simulate(nobs, rng=0), exog)
    beta = [0.5, -0.3, 0.2, 0.0, 0.4]
    truth = [-1.5, 1, *beta, -1.2, 0, *beta[::-1], 0.4, 0.25, 4, 4]
    known = model.fit_constrained(dict(zip(model.param_names, truth, strict=True)))
    return known.simulate(rng=1), exog


def fits() -> Iterator[list[str]]:
    for nobs, count in [(1000, 100), (100_000, 20)]:
        yield against_textbook(
            f"Model 5, T = {nobs:,}",
            samples(DESIGN, nobs, count, seed=0),
            lambda data: BDAR1Model(data, copula="gumbel").fit(),
            lambda data: TextbookBDAR(data, "gumbel").run(),
        )
    yield against_textbook(
        "Model 5, hard samples, T = 104",
        hard_samples(),
        lambda data: BDAR1Model(data).fit(),
        lambda data: TextbookBDAR(data, "frank").run(),
    )
    yield against_textbook(
        "Five covariates, T = 10,000",
        [with_covariates(10_000)],
        lambda data: BDAR1Model(*data).fit(),
        lambda data: Numerical(BDAR1Model(*data)).run(),
    )
    yield against_textbook(
        "DAR(3), T = 1,000,000",
        samples(NDARMAProcess([0.2, 0.5, 0.3], [0.4, 0.2, 0.1]), 10**6, 2, seed=0),
        lambda data: DARModel(data, 3).fit(),
        lambda data: TextbookDAR(data, 3).run(),
    )


def batches() -> Iterator[list[str]]:
    simulation_study(DESIGN, repetitions=10)
    yardstick = [
        s for nobs in (100, 500, 1000) for s in samples(DESIGN, nobs, 15, seed=1)
    ]
    ours, theirs = 0.0, 0.0
    for turn in range(3):
        ours += seconds(simulation_study, DESIGN, rng=turn, progress=False) / 3
        theirs += sum(
            seconds(TextbookBDAR(s, "gumbel").run) for s in yardstick[turn::3]
        ) / len(yardstick)
    yield ["The paper's study: 1,500 fits", f"{ours:.2f} s"]
    yield [
        "Its time per fit, against the textbook's",
        f"{ours / 1.5:.2f} ms against {1000 * theirs:.0f} ms: "
        f"1/{1500 * theirs / ours:.0f}",
    ]
    states = (
        pd.read_csv(Path(DATA) / "paper_states.csv", index_col=0)
        if DATA
        else APPLICATION.simulate(104, rng=0)
    )
    pair = [BDAR1Model(states, variant=variant).fit() for variant in (2, 5)]
    options = {"method": "bootstrap", "rng": 0, "progress": False}
    one, cold, warm = (
        seconds(lr_test, *pair, n_jobs=jobs, **options) for jobs in (1, 2, 2)
    )
    yield ["Bootstrap test of Model 2 in 5, 999 samples, one worker", f"{one:.1f} s"]
    yield [
        "Two workers, with their start-up",
        f"{cold:.1f} s: {one / cold:.1f} times as fast",
    ]
    yield [
        "Two workers that are running already",
        f"{warm:.1f} s: {one / warm:.1f} times as fast",
    ]


def growth() -> Iterator[list[str]]:
    def gaps(nobs: int) -> pd.DataFrame:
        return DESIGN.simulate(nobs, rng=0).mask(
            np.random.default_rng(0).random((nobs, 2)) < 0.1
        )

    ndarma = NDARMAProcess([0.2, 0.5, 0.3], [0.4], [0.15])
    cases: list[tuple[str, int, Callable[..., Any], Callable[..., Any]]] = [
        (
            "The paper's study, replicates",
            500,
            int,
            lambda n: simulation_study(DESIGN, repetitions=n, rng=0, progress=False),
        ),
        (
            "Five covariates, T",
            10_000,
            with_covariates,
            lambda data: BDAR1Model(*data).fit(),
        ),
        (
            "A tenth of the values missing, T",
            10_000,
            gaps,
            lambda data: BDAR1Model(data).fit(),
        ),
        (
            "Panel, units of 5 rows",
            10_000,
            lambda n: DESIGN.simulate(5 * n, rng=0),
            lambda data: BDAR1Model(data, groups=data.index // 5).fit(
                cov_type="cluster"
            ),
        ),
        (
            "NDARMA(1, 1), T",
            10_000,
            lambda n: ndarma.simulate(n, rng=0),
            lambda data: NDARMAModel(data).fit(),
        ),
    ]
    for name, size, make, run in cases:
        inputs = make(size), make(10 * size)
        small, large = np.min(
            [[seconds(run, data) for data in inputs] for _ in range(2)], axis=0
        )
        lean, full = (peak_mb(run, data) for data in inputs)
        yield [
            f"{name} = {size:,}",
            f"{small:.2f} s",
            f"{large / small:.1f}",
            f"{lean:.0f} MB",
            f"{full / lean:.1f}",
        ]


def local() -> Iterator[list[str]]:
    """Time Model 5 with and without local moves, on real pairs."""
    if not DATA:
        print("Skipped: this table needs the files in real_pairs.py.", file=sys.stderr)
        return
    options: list[dict[str, Any]] = [
        {},
        {"local": True},
        {"local": True, "shrinkage": 2},
    ]
    times = defaultdict(list)
    for name, data, states in real_pairs.declared_pairs(0):
        kind = f"{name.split(':')[0]}, {len(states)} states"
        if len(states) >= 6:
            models = [
                partial(BDAR1Model, data, states=states, **chosen) for chosen in options
            ]
            with warnings.catch_warnings(action="ignore"):
                runs = [
                    [seconds(lambda make=make: make().fit()) for make in models]
                    for _ in range(3)
                ]
            times[kind].append(np.min(runs, axis=0))
    for kind, found in times.items():
        table = np.array(found)
        ratios = table[:, 1:] / table[:, :1]
        yield [
            kind,
            *(f"{1000 * mean:,.0f}" for mean in table.mean(axis=0)),
            *(f"{np.median(column):.1f} ({column.max():.1f})" for column in ratios.T),
        ]


def lags() -> Iterator[list[str]]:
    """Time Model 5 at orders 1 and 3, on samples of both orders."""
    for order, process in [(3, LAGGED), (1, DESIGN)]:
        one, three = np.mean(
            [
                [
                    min(
                        seconds(lambda p=p, data=data: BDARModel(data, order=p).fit())
                        for _ in range(3)
                    )
                    for p in (1, 3)
                ]
                for data in samples(process, 100_000, 10, seed=0)
            ],
            axis=0,
        )
        figures = (f"{value:.1f}" for value in (1000 * one, 1000 * three, three / one))
        yield [str(order), *figures]


def memory() -> Iterator[list[str]]:
    """Fit in a process of its own, so that its peak includes Python and the data."""
    script = (
        "import time, pandas as pd; from common import *; from bdar_sm import *\n"
        "data = pd.concat([DESIGN.simulate(10**6, rng=i) for i in range(10)], "
        "ignore_index=True)\nprint(seconds(lambda: BDAR1Model(data, "
        "copula='gumbel').fit().summary()))"
    )
    took = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parent
    )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    yield [
        "Model 5 and its summary, T = 10,000,000",
        f"{float(took):.1f} s",
        f"{peak / 1e6:.0f} MB",
    ]


TABLES = {
    memory: ["Fit", "Time", "Peak memory of the process"],
    fits: [
        "Fit",
        "bdar_sm, ms",
        "Textbook, ms",
        "Ratio",
        "Textbook fails or ends 0.01 lower",
    ],
    local: [
        "Pairs",
        "Plain, ms",
        "Local, ms",
        "With shrinkage, ms",
        "Local over plain",
        "With shrinkage, over plain",
    ],
    lags: ["Order of the process", "BDAR(1), ms", "BDAR(3), ms", "Ratio"],
    batches: ["Task", "Time"],
    growth: ["Task", "Time", "Factor at ten times the size", "Peak memory", "Factor"],
}

if __name__ == "__main__":
    show_tables(TABLES)
