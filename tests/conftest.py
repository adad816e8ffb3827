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


def data_folder():
    if not (folder := os.environ.get("BDAR_TEST_DATA")):
        pytest.skip("BDAR_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def real_data():
    """Read a file from the folder in BDAR_TEST_DATA, or skip the test."""
    return lambda name, **options: pd.read_csv(data_folder() / f"{name}.csv", **options)


@pytest.fixture(scope="session")
def exports():
    return data_folder() / "exports"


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
