"""The model of many series: its speed, its search, and its forecasts of joint events.

Usage: python benchmarks/many_series.py [fits] [loop] [growth] [search] [events]

All tables but `growth` need real series; `real_pairs.py` says which, and where.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import real_pairs
from common import many_series, peak_mb, samples, seconds, show_tables

from bdar_sm import BDAR1Model, MDARModel, backtest
from bdar_sm.estimation.optimize.search import MultiStart

warnings.simplefilter("ignore")
STRUCTURES = ("equicorrelated", "factor", "unstructured")


def real() -> dict[str, pd.DataFrame]:
    cities = real_pairs.read("air_china_cities").filter(like="_level")
    return {
        "Six cities": cities.rename(columns=lambda name: name.removesuffix("_level")),
        "13 economies": real_pairs.recessions(),
        "28 ratings": real_pairs.read("credit_ratings_eu").iloc[:, 1:],
    }


def fit(data: pd.DataFrame, structure: str) -> Any:
    return MDARModel(data, structure=structure).fit()


def fit_pair(data: pd.DataFrame) -> Any:
    return BDAR1Model(data, copula="gaussian").fit()


def fits() -> Iterator[list[Any]]:
    for name, data in real().items():
        equal, factor, free = (fit(data, structure) for structure in STRUCTURES)
        cells, above = [], np.triu_indices(data.shape[1], 1)
        for subject in ("innovation", "mechanism"):
            rho = f"rho_{subject}"
            cells.append(f"{equal.params[rho]:.2f} ({equal.bse[rho]:.2f})")
        values = factor.corr_innovation.to_numpy()[above]
        valid = "no" if "nearest valid" in free.summary().extra_txt else "yes"
        yield [name, *cells, f"{values.min():.2f} to {values.max():.2f}", valid]


def loop() -> Iterator[list[Any]]:
    """Time one fit against a loop over the pairs of series that vary."""
    for name, data in [
        ("Simulated, T = 1,000", many_series(28).simulate(1000, rng=0)),
        ("Simulated, T = 200", many_series(28).simulate(200, rng=0)),
        ("Ratings, T = 216", real()["28 ratings"]),
    ]:
        pairs = list(itertools.combinations(data.columns[data.nunique() > 1], 2))
        whole = sum(seconds(fit_pair, data[list(pair)]) for pair in pairs)
        times = (seconds(fit, data, structure) for structure in STRUCTURES)
        yield [
            name,
            len(pairs),
            f"{whole:.1f} s",
            *(f"{took:.2f} s: 1/{whole / took:.0f}" for took in times),
        ]


def growth() -> Iterator[list[Any]]:
    for count in (10, 30, 50, 100):
        data, cells = many_series(count).simulate(1000, rng=0), []
        for structure in STRUCTURES[: 3 if count <= 50 else 2]:
            took = min(seconds(fit, data, structure) for _ in range(2))
            cells.append(f"{took:.2f} s, {peak_mb(fit, data, structure):.0f} MB")
        if count > 50:
            cells.append("refused")
        yield [count, f"{count * (count - 1) // 2:,}", *cells]


def shortfall(data: pd.DataFrame, structure: str, starts: int, **options: Any) -> Any:
    """Return how far each problem of the second stage ends below random starts."""
    found = MDARModel(data, structure=structure, **options).fit()._fit
    likelihood, x = found.spec.likelihood, found.x[None]
    pairwise, held = likelihood.pairwise, likelihood.held_margins(x, found.spec.counts)
    fixed = pairwise.by_problem(found.fixed[None, likelihood.correlation_parameters])
    search = MultiStart(pairwise, held, fixed=fixed)
    ours = search.at(pairwise.by_problem(x[:, likelihood.correlation_coordinates]))
    points = np.random.default_rng(0).uniform(-0.95, 0.95, (starts, *fixed.shape))
    best = search._maximize(search.project(points, search.all), search.all, 200).value
    return best - ours.llf - ours.penalty


def search() -> Iterator[list[Any]]:
    groups = {name: [data] for name, data in real().items()}
    for phi in (0.5, 0.9):
        groups[f"K = 5, T = 200, phi near {phi}"] = samples(
            many_series(5, phi=phi), 200, 50, 0
        )
    rng = np.random.default_rng(0)
    groups["K = 8, T = 200, independent"] = [
        pd.DataFrame(rng.integers(3, size=(200, 8)))
        .mask(rng.random((200, 8)) < 0.5)
        .ffill()
        .bfill()
        for _ in range(20)
    ]
    for name, group in groups.items():
        cells = []
        for structure in STRUCTURES:
            gaps = np.concatenate([shortfall(data, structure, 20) for data in group])
            worst = max(gaps.max(), 0)
            cells.append(f"{(gaps > 0.01).sum()} of {len(gaps)} ({worst:.2f})")
        yield [name, *cells]


def events() -> Iterator[list[Any]]:
    """Score the chance of joint events, with the series tied and with each alone."""
    cities, economies, ratings = real().values()
    start = int(0.7 * len(ratings))
    below = {name: range(rating) for name, rating in ratings.iloc[start - 1].items()}
    six, scale = (
        {"states": range(1, 7), "local": True},
        {"states": range(23), "local": True},
    )
    for name, data, options, event, how, steps in [
        (
            "All six cities at level 1 or 2",
            cities,
            six,
            dict.fromkeys(cities, (1, 2)),
            "all",
            1,
        ),
        (
            "Any city above level 3",
            cities,
            six,
            dict.fromkeys(cities, (4, 5, 6)),
            "any",
            1,
        ),
        (
            "All three northern cities above level 3",
            cities,
            six,
            dict.fromkeys(cities.columns[:3], (4, 5, 6)),
            "all",
            1,
        ),
        (
            "All 13 economies in recession",
            economies,
            {},
            dict.fromkeys(economies, (1,)),
            "all",
            12,
        ),
        (
            "Any economy in recession",
            economies,
            {},
            dict.fromkeys(economies, (1,)),
            "any",
            12,
        ),
        (
            "DE, FR and IT all in recession",
            economies,
            {},
            dict.fromkeys(["DEU", "FRA", "ITA"], (1,)),
            "all",
            12,
        ),
        (
            "Any of PL, CZ, SK, HU, RO below its rating at the start",
            ratings,
            scale,
            {n: below[n] for n in ["PL", "CZ", "SK", "HU", "RO"]},
            "any",
            12,
        ),
        (
            "ES, IT and PT all below their ratings at the start",
            ratings,
            scale,
            {n: below[n] for n in ["ES", "IT", "PT"]},
            "all",
            12,
        ),
    ]:
        models = {v: MDARModel(data, variant=v, shrinkage=2, **options) for v in (1, 5)}
        contest = backtest(
            models,
            int(0.7 * len(data)),
            start_is="rows",
            steps=steps,
            refit_every=None,
            event=event,
            how=how,
            rng=0,
        )
        brier = contest.scores["rps"]
        rival = brier.iloc[2:].idxmin()
        yield [
            name,
            steps,
            *(f"{brier[v]:.4f}" for v in (1, 5)),
            f"{contest.test(5, 1).pvalue:.3f}",
            f"{brier[rival]:.4f}, {rival}",
        ]


TITLES = [name.title() for name in STRUCTURES]
TABLES = {
    fits: ["Data", "Innovations", "Mechanisms", "Factor", "Unstructured is valid"],
    loop: ["28 series", "Pairs", "Loop", *TITLES],
    growth: ["Series", "Pairs", *TITLES],
    search: ["Data", *TITLES],
    events: ["Event", "Steps", "Independent", "Tied", "p-value", "Best rival"],
}

if __name__ == "__main__":
    show_tables(TABLES)
