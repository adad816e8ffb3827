"""The recovery of parameters, and the coverage of intervals, with more series or lags.

Usage: python benchmarks/calibration_many.py [many] [lags] [orders]
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import SAMPLES, over, rejections
from common import DESIGN, LAGGED, many_series, samples, show_tables

from bdar_sm import BDARModel, MDARModel


def estimates(model: Any, data: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    results = model(data).fit()
    return pd.DataFrame({"estimate": results.params, "error": results.bse})


def span(values: pd.Series) -> str:
    if len(values) == 1:
        return f"{values.item():.1f}"
    return f"{values.min():.1f} to {values.max():.1f}"


def figures(process: Any, model: Any, nobs: int, kinds: list[str]) -> list[str]:
    """Return the range of each kind's coverage, the intervals lacking, and the bias."""
    found = pd.concat(
        over(partial(estimates, model), samples(process, nobs, SAMPLES, 0))
    )
    miss = found["estimate"] - process.params[found.index]
    shown = found["error"].notna()
    covered = (miss.abs() < 1.96 * found["error"])[shown].groupby(level=0).mean()
    shares = [100 * covered[covered.index.str.contains(kind)] for kind in kinds]
    return [
        *map(span, shares),
        f"{(~shown).groupby(level=0).mean().max():.1%}",
        f"{miss.groupby(level=0).median().abs().max():.3f}",
    ]


def many() -> Iterator[list[Any]]:
    cases = [
        (structure, nobs, 0.5)
        for nobs in (1000, 200)
        for structure in ("equicorrelated", "factor", "unstructured")
    ]
    for structure, nobs, phi in [
        *cases,
        ("equicorrelated", 200, 0.9),
        ("factor", 200, 0.9),
    ]:
        process, model = (
            many_series(5, structure, phi),
            partial(MDARModel, structure=structure),
        )
        yield [structure, f"{nobs:,}", phi, *figures(process, model, nobs, KINDS)]


def lags() -> Iterator[list[Any]]:
    for nobs in (1000, 200):
        yield [f"{nobs:,}", *figures(LAGGED, partial(BDARModel, order=3), nobs, KINDS)]


def rejects(data: pd.DataFrame, rng: np.random.Generator) -> list[bool]:
    fits = [BDARModel(data, order=p, hold_back=2, variant=3).fit() for p in (1, 2)]
    return rejections(*fits, rng)


def orders() -> Iterator[list[Any]]:
    process = BDARModel(DESIGN.simulate(10_000, rng=0), variant=3).fit().process
    found = over(rejects, samples(process, 200, SAMPLES // 2, seed=0))
    yield [
        "Order 1 within order 2",
        *(f"{size:.1%}" for size in np.mean(found, axis=0)),
    ]


KINDS = [r"^p\[", "^phi", "innovation", "mechanism"]
COLUMNS = ["p", "phi", "Innovation", "Mechanism", "No interval", "Median bias"]
TABLES = {
    many: ["Structure", "T", "Mean phi", *COLUMNS],
    lags: ["T", *COLUMNS],
    orders: ["Test", "Chi-squared", "Bootstrap"],
}

if __name__ == "__main__":
    show_tables(TABLES)
