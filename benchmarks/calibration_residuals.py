"""The size and the power of the tests for serial correlation.

Usage: python benchmarks/calibration_residuals.py
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import SAMPLES, over
from common import samples, show

from bdar_sm import DARModel, NDARMAProcess

METHODS = {"score": "Score", "ljungbox": "Ljung-Box"}
# Each is fitted as a DAR(1), which is right for the first three.
PROCESSES = {
    "DAR(1), phi = 0.4": NDARMAProcess([0.2, 0.5, 0.3], 0.4),
    "DAR(1), phi = 0.85": NDARMAProcess([0.2, 0.5, 0.3], 0.85),
    "DAR(1), phi = 0.85, a rare state": NDARMAProcess([0.1, 0.9], 0.85),
    "DAR(2), phis 0.4 and 0.2": NDARMAProcess([0.2, 0.5, 0.3], [0.4, 0.2]),
}


def rejects(lags: int, data: pd.DataFrame, _: np.random.Generator) -> list[bool]:
    test = DARModel(data).fit().test_serial_correlation
    return [test(method, lags)["pvalue"].iloc[-1] < 0.05 for method in METHODS]


def rows() -> Iterator[list[Any]]:
    for name, process in PROCESSES.items():
        found = over(partial(rejects, 4), samples(process, 200, SAMPLES, seed=0))
        yield [name, *(f"{share:.1%}" for share in np.mean(found, axis=0))]


if __name__ == "__main__":
    show(["Process", *METHODS.values()], rows())
