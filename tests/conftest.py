import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from helpers import fit
from hypothesis import settings

from bdar_sm import BDAR1Model, datasets, discretize

matplotlib.use("Agg")
settings.register_profile(
    "ci", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("ci")


@pytest.fixture(scope="session")
def real_data():
    """Read a file from the folder in BDAR_TEST_DATA, or skip the test."""

    def read(name, **options):
        folder = os.environ.get("BDAR_TEST_DATA")
        if not folder:
            pytest.skip("BDAR_TEST_DATA is not set")
        return pd.read_csv(Path(folder) / f"{name}.csv", **options)

    return read


@pytest.fixture(scope="session")
def paper(real_data):
    return real_data("paper_states", index_col=0)


@pytest.fixture(scope="session")
def paper_fits(paper):
    return {variant: fit(BDAR1Model(paper, variant=variant)) for variant in range(1, 6)}


@pytest.fixture(scope="session")
def growth():
    return discretize(datasets.load_us_growth(), quantiles=3)


@pytest.fixture(scope="session")
def growth_fit(growth):
    return BDAR1Model(growth).fit()
