"""The coverage of intervals with local moves, and the size of the tests around them.

Usage: python benchmarks/calibration_local.py [intervals] [passage] [note]
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import SAMPLES, covers, over
from common import APPLICATION, DESIGN, LOCAL, samples, show_tables

from bdar_sm import BDAR1Model, DARModel, NDARMAProcess

OPTIONS = {"local": True, "states": range(1, 6)}
KINDS = {"p[": "p", "reach": "reach", "phi": "phi", "delta": "delta"}


def intervals() -> Iterator[list[Any]]:
    for nobs, shrinkage in itertools.product([104, 500], [0, 2]):
        task = partial(covers, {**OPTIONS, "shrinkage": shrinkage}, LOCAL.params)
        data = samples(LOCAL, nobs, SAMPLES, seed=0)
        # Without shrinkage, the true parameters are those of a sample with every state.
        kept = [d for d in data if shrinkage or d.nunique().min() == 5]
        found = pd.concat(over(task, kept))
        shares = found.groupby(level=0)[["wald", "profile"]].mean()
        kinds = [shares["profile"][shares.index.str.startswith(k)] for k in KINDS]
        yield [
            nobs,
            shrinkage,
            len(kept),
            *(f"{coverage.min():.1%}" for coverage in kinds),
            f"{shares['wald'].min():.1%}",
        ]


def passage_covers(
    process: Any, shrinkage: float, data: pd.DataFrame, rng: np.random.Generator
) -> bool:
    # With shrinkage, every declared state has a parameter.
    known = DARModel(data, shrinkage=1, **OPTIONS).fit(process.params, maxiter=0)
    true = known.first_passage([1], 4).iloc[-1, 0]
    results = DARModel(data, shrinkage=shrinkage, **OPTIONS).fit()
    table = results.first_passage([1], 4, alpha=0.05, rng=rng)
    return table["lower"].iloc[-1] <= true <= table["upper"].iloc[-1]


def passage() -> Iterator[list[Any]]:
    for margin in ([0.1, 0.2, 0.3, 0.25, 0.15], [0.005, 0.045, 0.25, 0.4, 0.3]):
        process = NDARMAProcess(margin, 0.6, reach=0.2)
        data = samples(process, 300, SAMPLES // 5, seed=0)
        tasks = (partial(passage_covers, process, s) for s in (0, 2))
        yield [margin[0], *(f"{np.mean(over(task, data)):.1%}" for task in tasks)]


def names_local(data: pd.DataFrame, _: np.random.Generator) -> bool:
    return "far jumps" in BDAR1Model(data).fit().summary().extra_txt


def note() -> Iterator[list[str]]:
    for name, process in [
        ("Design", DESIGN),
        ("Application", APPLICATION),
        ("Local", LOCAL),
    ]:
        found = (over(names_local, samples(process, n, SAMPLES, 0)) for n in (104, 500))
        yield [name, *(f"{np.mean(flags):.1%}" for flags in found)]


TABLES = {
    intervals: ["T", "Shrinkage", "Samples", *KINDS.values(), "Wald, any parameter"],
    passage: ["The event's p", "No shrinkage", "Shrinkage 2"],
    note: ["Process", "T = 104", "T = 500"],
}

if __name__ == "__main__":
    show_tables(TABLES)
