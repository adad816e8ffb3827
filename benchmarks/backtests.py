"""Where the model forecasts well, and where it loses.

Usage: python benchmarks/backtests.py

With BDAR_TEST_DATA set, the real series in that folder are included.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import DESIGN, neighbours, show

from bdar_sm import BDAR1Model, backtest, datasets, discretize


def cases() -> Iterator[tuple[str, pd.DataFrame]]:
    yield "Simulated: the paper's design", DESIGN.simulate(300, rng=0)
    yield (
        "Simulated: moves to neighbouring states",
        neighbours(300, np.random.default_rng(0)),
    )
    yield "US growth, tertiles", discretize(datasets.load_us_growth(), quantiles=3)
    if folder := os.environ.get("BDAR_TEST_DATA"):

        def read(name: str) -> pd.DataFrame:
            return pd.read_csv(Path(folder) / f"{name}.csv", index_col=0)

        yield (
            "Unemployment, Slovakia and Czechia",
            discretize(read("unemployment_rates"), cuts=[5.9, 7.7, 12.75]),
        )
        recessions = (
            read("recessions_oecd").pivot(columns="month", values="recession").T
        )
        yield "Recessions, US and Canada", recessions[["USA", "CAN"]]
        yield (
            "Credit ratings, Spain and Portugal",
            read("credit_ratings_eu")[["ES", "PT"]],
        )
        yield "Soft-drink sales, two products", read("softdrink_sales")[["A", "B"]]
        yield (
            "Air quality, two Beijing stations",
            read("air_beijing_stations")[["dingling_level", "guanyuan_level"]],
        )


def rows() -> Iterator[list[str]]:
    for name, data in cases():
        plain, feedback = (
            backtest(
                BDAR1Model(data, feedback=flag), int(0.7 * len(data)), refit_every=None
            ).scores["rps"]
            for flag in (False, True)
        )
        scores = [plain["model"], feedback["model"], *plain.iloc[1:]]
        best = f"{min(scores):.3f}"
        cells = [
            f"**{best}**" if f"{score:.3f}" == best else f"{score:.3f}"
            for score in scores
        ]
        yield [name, f"{len(data):,}", *cells]


if __name__ == "__main__":
    show(
        [
            "Data",
            "Rows",
            "Model 5",
            "With feedback",
            "Persistence",
            "Frequencies",
            "Markov chain",
        ],
        rows(),
    )
