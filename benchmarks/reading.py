"""The time and memory that reading takes, at a large real size and ten times it.

Usage: python benchmarks/reading.py
"""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_mb, seconds, show

from bdar_sm import read_series

MONTHS = pd.period_range("1990-01", periods=400, freq="M").astype(str)


def rates(rows: int, series: int) -> pd.DataFrame:
    values = np.random.default_rng(0).uniform(0, 20, (rows, series)).round(2)
    return pd.DataFrame(values).add_prefix("S")


def columns(path: Path, scale: int) -> None:
    """A column for each series: 16,000 days of 11 series."""
    days = pd.date_range("1700-01-01", periods=16_000 * scale, name="date")
    rates(len(days), 11).set_axis(days).to_csv(path)


def wide(path: Path, scale: int) -> None:
    """A row for each series: 2,000 series of 400 months."""
    table = rates(400, 2000 * scale).set_axis(MONTHS).T
    table.rename(index="M,PC,{}".format).to_csv(
        path, sep="\t", index_label="freq,unit,geo"
    )


def long(path: Path, scale: int) -> None:
    """A row for each value: 100,000 rows."""
    table = rates(400, 250 * scale).set_axis(MONTHS).rename_axis("TIME_PERIOD")
    rows = table.melt(var_name="geo", value_name="OBS_VALUE", ignore_index=False)
    rows.assign(DATAFLOW="ESTAT:UNE_RT_M(1.0)", freq="M", unit="PC_ACT").to_csv(path)


def workbook(path: Path, scale: int) -> None:
    """A workbook: 400 months of 35 series."""
    with path.open("wb") as file:
        rates(400, 35 * scale).set_axis(MONTHS).to_excel(file, index_label="TIME")


def rows(folder: Path) -> Iterator[list[str]]:
    for write in (columns, wide, long, workbook):
        path, found = folder / write.__name__, []
        for scale in (1, 10):
            write(path, scale)
            time = min(seconds(read_series, path, ["S1", "S2"]) for _ in range(2))
            found.append(
                [
                    path.stat().st_size / 1e6,
                    time,
                    peak_mb(read_series, path, ["S1", "S2"]),
                ]
            )
        (size, time, peak), factors = found[0], np.divide(*found[::-1])
        yield [
            str(write.__doc__).rstrip("."),
            f"{size:.1f} MB",
            f"{time:.2f} s",
            f"{factors[1]:.1f}",
            f"{peak:.0f} MB",
            f"{factors[2]:.1f}",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        show(
            [
                "File",
                "Size",
                "Time",
                "Factor at ten times the size",
                "Peak memory",
                "Factor",
            ],
            rows(Path(scratch)),
        )
