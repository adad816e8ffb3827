"""The size of the tests and the coverage of the intervals, by simulation.

Usage: python benchmarks/calibration.py [tests] [intervals] [fit] [study]

Each sample goes through the calls that a user would make, on all cores. A table of
bootstrap tests needs several hundred thousand fits, so it takes many minutes.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import APPLICATION, DESIGN, MARGINS, neighbours, samples, show_tables
from joblib import Parallel, delayed
from scipy import stats

from bdar_sm import BDAR1Model, BDAR1Process, lr_test, simulation_study

SAMPLES = 1000
# The samples of each bootstrap test. With 99, a p-value can be exactly 5%.
REPETITIONS = 99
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
    """Return ``task(sample, rng)`` of each sample, with warnings off."""

    def quietly(sample: pd.DataFrame, seed: int) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return task(sample, np.random.default_rng([seed, 1]))

    return Parallel(n_jobs=-1, batch_size=20)(
        delayed(quietly)(sample, seed) for seed, sample in enumerate(data)
    )


def rejections(restricted: Any, full: Any, rng: np.random.Generator) -> list[bool]:
    """Say if the chi-squared and the bootstrap likelihood ratio tests reject at 5%."""
    bootstrap = lr_test(
        restricted,
        full,
        method="bootstrap",
        repetitions=REPETITIONS,
        rng=rng,
        progress=False,
    )
    return [lr_test(restricted, full).pvalue <= 0.05, bootstrap.pvalue <= 0.05]


def rejects_variant(
    copula: str, null: int, data: pd.DataFrame, rng: np.random.Generator
) -> list[bool]:
    """Test the variant `null` against variant 5."""
    restricted = BDAR1Model(data, variant=null, copula=copula).fit()
    return rejections(restricted, BDAR1Model(data, copula=copula).fit(), rng)


def tests() -> Iterator[list[str]]:
    for (name, null), process in NULLS.items():
        data = samples(process, 104, SAMPLES, seed=0)
        sizes = np.mean(
            over(partial(rejects_variant, COPULA[name], null), data), axis=0
        )
        yield [
            name,
            f"Model {null} against Model 5",
            *(f"{size:.1%}" for size in sizes),
        ]


def covers(
    options: dict[str, Any],
    truth: pd.Series,
    data: pd.DataFrame,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Say which intervals hold the truth; a parameter that the fit lacks has none."""
    model = BDAR1Model(data, **options)
    results = model.fit()
    # conf_int would give profile intervals beside a bound.
    half_width = (stats.norm.isf(0.025) * results.bse).reindex(truth.index)
    error = results.params.reindex(truth.index) - truth
    table = pd.DataFrame(
        {
            "none": half_width.isna(),
            "wald": error.abs() <= half_width,
            "profile": False,
            "few moves": False,
        }
    )
    for name in truth.index.intersection(results.params.index):
        # A profile interval holds a value if the test of that value does not reject.
        test = lr_test(model.fit_constrained({name: truth[name]}), results)
        table.loc[name, "profile"] = test.pvalue >= 0.05
        table["few moves"] = any("Few moves" in note for note in test.notes)
    return table


def intervals() -> Iterator[list[str]]:
    for name, process in [("Design", DESIGN), ("Application", APPLICATION)]:
        found = pd.concat(
            over(
                partial(covers, {"copula": COPULA[name]}, process.params),
                samples(process, 104, SAMPLES, seed=0),
            )
        )
        for parameter, rows in found.groupby(level=0, sort=False):
            shares = (
                rows["none"].mean(),
                rows["wald"].mean(),
                rows["wald"][~rows["none"]].mean(),
                rows["profile"].mean(),
            )
            yield [name, f"`{parameter}`", *(f"{share:.1%}" for share in shares)]


def rejects_fit(copula: str, data: pd.DataFrame, rng: np.random.Generator) -> bool:
    results = BDAR1Model(data, copula=copula).fit()
    test = results.test_goodness_of_fit(REPETITIONS, rng=rng, progress=False)
    return test.pvalue <= 0.05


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
        rejected = over(partial(rejects_fit, copula), data)
        yield [name, f"{len(data):,}", f"{np.mean(rejected):.1%}"]


def study() -> Iterator[list[str]]:
    table = simulation_study(DESIGN, repetitions=5000, rng=0, progress=False).table
    for name, true in DESIGN.params.items():
        rows = table.xs(name, level="parameter")
        yield [
            f"`{name}`",
            f"{true:g}",
            *rows["median"].map("{:.3f}".format),
            ", ".join(rows["at_bound"].map("{:.0%}".format)),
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
    show_tables(TABLES)
