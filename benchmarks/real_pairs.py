"""The real series that the benchmarks use, and pairs drawn from them.

Their terms do not allow us to ship them. `FILES` says what each file holds and where it
comes from. Put the files in one folder, and name it in the environment variable
BDAR_TEST_DATA. Each is a CSV file with a header, in which an empty cell is missing.
"""

import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

FILES = {
    "paper_states": "the quarter, then the states 1 to 4 of slovakia and czechia; "
    "notebooks/2-paper-application.ipynb makes them from Eurostat's rates",
    "softdrink_sales": "the period, then five products' sales at the levels 1 to 6; "
    "from the R package markovchain",
    "credit_ratings_eu": "the month, then 28 countries' ratings from 0 (D) to 22 "
    "(AAA); from the R package otsfeatures",
    "recessions_oecd": "the columns country, month and recession (0 or 1); from the R "
    "package EWS",
    "air_china_cities": "a column <city>_level for each of six cities, with daily "
    "PM2.5 in 2014-15 cut at 35, 75, 115, 150 and 250; from the R package SpTe2M",
    "air_beijing_stations": "the same for three stations in 2013-17; from UCI data "
    "set 501",
    "counts_meningo_france": "the month, then the cases in four age groups; from the R "
    "package surveillance",
}


def require(*names: str) -> Path:
    """Return the folder of the data, or exit with a list of the files that it lacks."""
    folder = os.environ.get("BDAR_TEST_DATA", "")
    lacking = [
        f"  {name}.csv: {FILES[name]}"
        for name in names
        if not (folder and Path(folder, f"{name}.csv").is_file())
    ]
    if lacking:
        setting = f"is {folder!r}" if folder else "is not set"
        first = "This benchmark needs real series that are not shipped with bdar_sm:"
        last = f"Put them in a folder, and name it in BDAR_TEST_DATA, which {setting}."
        sys.exit("\n".join([first, *lacking, last]))
    return Path(folder)


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(require(name) / f"{name}.csv")


def recessions() -> pd.DataFrame:
    """Return the indicators of recession, with a column for each country."""
    long = read("recessions_oecd")
    return long.pivot(index="month", columns="country", values="recession")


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
    cuts = table[: int(0.7 * len(table))].quantile(shares)
    return table.reset_index(drop=True).apply(
        lambda series: 1 + np.searchsorted(cuts[series.name], series)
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
