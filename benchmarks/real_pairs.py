"""Pairs of real series from the folder in BDAR_TEST_DATA."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BDAR_TEST_DATA"]) / f"{name}.csv")


def recessions(values: str = "recession") -> pd.DataFrame:
    """Return the indicators, or the yield spreads, with a column for each country."""
    long = read("recessions_oecd")
    return long.pivot(index="month", columns="country", values=values)


def pairs(seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield pairs from each file; the seed chooses among those of the large ones."""
    rng = np.random.default_rng(seed)
    for name, table, count in [
        ("unemployment", read("paper_states").iloc[:, 1:], 1),
        ("drinks", read("softdrink_sales").iloc[:, 1:], 6),
        ("ratings", read("credit_ratings_eu").iloc[:, 1:], 10),
        ("recessions", recessions(), 6),
        ("cities", read("air_china_cities").filter(like="_level"), 2),
        ("stations", read("air_beijing_stations").filter(like="_level"), 1),
    ]:
        varying = table.loc[:, table.nunique() > 1].reset_index(drop=True)
        every = list(itertools.combinations(varying, 2))
        for i in rng.choice(len(every), count, replace=False):
            yield f"{name} {' '.join(every[i])}", varying[list(every[i])]
