"""The size of the tests and the coverage of the intervals, by simulation.

Usage: python benchmarks/calibration.py [tests] [intervals] [fit] [study]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import APPLICATION, DESIGN, MARGINS, neighbours, samples, show
from joblib import Parallel, delayed
from pooled import rejections
from scipy import stats

from bdar_sm import BDAR1Model, BDAR1Process, simulation_study
from bdar_sm.fitting.caveats import few_moves_notes
from bdar_sm.inference.profiler import Profiler

SAMPLES = 1000
# Models 1 and 2 as fitted to the paper's states; for its design, the mean phi.
NULLS = {
    ("Design", 1): BDAR1Process(*MARGINS, (0.4, 0.25)),
    ("Design", 2): BDAR1Process(*MARGINS, 0.325, delta_innovation=2, copula="gumbel"),
    ("Application", 1): BDAR1Process(
        [0.143, 0.164, 0.27, 0.423], [0.316, 0.467, 0.217], (0.857, 0.824)
    ),
    ("Application", 2): BDAR1Process(
        [0.088, 0.108, 0.326, 0.478],
        [0.398, 0.436, 0.166],
        0.762,
        delta_innovation=10.08,
    ),
}
COPULA = {"Design": "gumbel", "Application": "frank"}


def over(task: Callable[..., Any], data: list[pd.DataFrame]) -> list[Any]:
    def quietly(sample: pd.DataFrame, seed: int) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return task(sample, np.random.default_rng([seed, 1]))

    return Parallel(n_jobs=-1, batch_size=20)(
        delayed(quietly)(sample, seed) for seed, sample in enumerate(data)
    )


def variants(copula: str, numbers: tuple[int, ...], data: pd.DataFrame) -> list[Any]:
    return [BDAR1Model(data, variant=v, copula=copula).fit() for v in numbers]


def tests() -> Iterator[list[str]]:
    for (name, null), process in NULLS.items():
        data = samples(process, 104, SAMPLES, seed=0)
        found = rejections(partial(variants, COPULA[name], (null, 5)), data).mean()
        yield [
            name,
            f"Model {null} against Model 5",
            *(f"{found[k]:.1%}" for k in ("chi2", "bootstrap")),
        ]


def covers(
    options: dict[str, Any],
    truth: pd.Series,
    data: pd.DataFrame,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Say which intervals hold the truth; a parameter that the fit lacks has none."""
    results = BDAR1Model(data, **options).fit()
    # conf_int would give profile intervals beside a bound.
    margin = stats.norm.isf(0.025) * results.bse
    lower, upper = (
        (results.params + side * margin).reindex(truth.index) for side in (-1, 1)
    )
    # A profile interval holds a value if the test of that value does not reject.
    names = [name for name in truth.index if name in results.params]
    which = results.params.index.get_indexer(names)
    llf = Profiler(results._fit).curve(which, truth[names].to_numpy())[0]
    inside = pd.Series(
        2 * (results._fit.objective - llf) <= stats.chi2.isf(0.05, 1), names
    )
    columns = {
        "none": np.isnan(lower),
        "wald": (lower <= truth) & (truth <= upper),
        "profile": inside.reindex(truth.index, fill_value=False),
        "few moves": bool(few_moves_notes(results._fit)),
    }
    return pd.DataFrame(columns)


def intervals() -> Iterator[list[str]]:
    for name, process in [("Design", DESIGN), ("Application", APPLICATION)]:
        found = pd.concat(
            over(
                partial(covers, {"copula": COPULA[name]}, process.params),
                samples(process, 104, SAMPLES, seed=0),
            )
        )
        for parameter, own in found.groupby(level=0, sort=False):
            shares = (
                own["none"].mean(),
                own["wald"].mean(),
                own["wald"][~own["none"]].mean(),
                own["profile"].mean(),
            )
            yield [name, f"`{parameter}`", *(f"{share:.1%}" for share in shares)]


def fit() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for name, copula, data in [
        ("Design", "gumbel", samples(DESIGN, 104, SAMPLES, seed=0)),
        ("Application", "frank", samples(APPLICATION, 104, SAMPLES, seed=0)),
        (
            "Moves to neighbouring states only",
            "frank",
            [neighbours(104, rng) for _ in range(SAMPLES)],
        ),
    ]:
        found = rejections(partial(variants, copula, (5,)), data)
        yield [name, f"{len(data):,}", f"{found['bootstrap'].mean():.1%}"]


def study() -> Iterator[list[str]]:
    table = simulation_study(DESIGN, repetitions=5000, rng=0, progress=False).table
    for name, true in DESIGN.params.items():
        own = table.xs(name, level="parameter")
        yield [
            f"`{name}`",
            f"{true:g}",
            *own["median"].map("{:.3f}".format),
            ", ".join(own["at_bound"].map("{:.0%}".format)),
        ]


TABLES = {
    study: [
        "Parameter",
        "True",
        "Median, T = 100",
        "T = 500",
        "T = 1,000",
        "At a bound",
    ],
    tests: ["Process", "Test", "Chi-squared", "Bootstrap"],
    intervals: [
        "Process",
        "Parameter",
        "No Wald interval",
        "Wald",
        "Wald, where there is one",
        "Profile",
    ],
    fit: ["Process", "Samples", "Rejected at 5%"],
}

if __name__ == "__main__":
    for table, header in TABLES.items():
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            show(header, table())
