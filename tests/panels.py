"""A small panel that several test files share."""

import numpy as np
import pandas as pd

KEYS = {"groups": "id", "time": "year"}


def panel(units=70, years=5):
    """Three persistent series a, b and c from the year 2000, and covariates x and g."""
    rng, size = np.random.default_rng(3), units * years
    data = pd.DataFrame(
        {
            "id": np.repeat(range(units), years),
            "year": np.tile(range(2000, 2000 + years), units),
            "x": rng.normal(size=size),
            "g": rng.choice(list("uv"), size),
        }
    )
    for name in "abc":
        stays = (rng.random(size) < 0.4) & (data["year"] > 2000)
        data[name] = pd.Series(rng.integers(0, 3, size)).mask(stays).ffill().astype(int)
    return data
