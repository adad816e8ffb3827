"""Pairs of real series from the folder in BDAR_TEST_DATA."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm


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


def macro(bins: int) -> pd.DataFrame:
    """Return US series in classes from 1, cut at the quantiles of the first 70%."""
    data = sm.datasets.macrodata.load_pandas().data
    growth = np.log(data[["realgdp", "realcons", "realinv", "realdpi"]]).diff(4)
    table = growth.join(data[["unemp", "infl", "tbilrate"]]).dropna()
    shares = np.arange(1, bins) / bins
    return table.reset_index(drop=True).apply(
        lambda z: 1 + np.searchsorted(z[: int(0.7 * len(z))].quantile(shares), z)
    )


def declared_pairs(seed: int) -> Iterator[tuple[str, pd.DataFrame, range]]:
    """Yield pairs with their whole scales; the seed chooses among those of each file.

    Each series moves in its first 70%, and the pair moves in the rest.
    """
    rng = np.random.default_rng(seed)
    for name, table, states, count in [
        ("Unemployment", read("paper_states").iloc[:, 1:], range(1, 5), 1),
        ("US, 3 classes", macro(3), range(1, 4), 3),
        ("US, 5 classes", macro(5), range(1, 6), 3),
        ("Drinks", read("softdrink_sales").iloc[:, 1:], range(1, 7), 3),
        ("Ratings", read("credit_ratings_eu").iloc[:, 1:], range(23), 6),
        ("Recessions", recessions().dropna(), range(2), 5),
        ("Air", read("air_china_cities").filter(like="_level"), range(1, 7), 5),
        ("Air", read("air_beijing_stations").filter(like="_level"), range(1, 7), 2),
    ]:
        table, start = table.reset_index(drop=True), int(0.7 * len(table))
        every = [
            pair
            for pair in itertools.combinations(
                table.columns[table[:start].nunique() > 1], 2
            )
            if table[list(pair)][start - 1 :].nunique().max() > 1
        ]
        for i in sorted(rng.choice(len(every), count, replace=False)):
            label = ", ".join(every[i]).replace("_level", "")
            yield f"{name}: {label}", table[list(every[i])], states
