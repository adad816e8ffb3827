"""The speed of the bootstrap, as a ratio to that of an earlier commit.

Usage: python benchmarks/resampling.py [COMMIT]

Both versions run in turn, each in a new process on one core, on the same seeds. This
needs git, and the real series in BDAR_TEST_DATA.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import real_pairs

from bdar_sm import BDAR1Model, lr_test

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "357acec"


def lr(numbers: list[float]) -> float:
    """Test of Model 2 in Model 5 on the paper's states, 999 samples."""
    states = real_pairs.read("paper_states").iloc[:, 1:]
    pair = [BDAR1Model(states, variant=variant).fit() for variant in (2, 5)]
    start = time.perf_counter()
    numbers.extend(lr_test(*pair, method="bootstrap", rng=0).simulated)
    return time.perf_counter() - start


def covariates(numbers: list[float]) -> float:
    """Bootstrap of Model 5 with two covariates, 99 samples."""
    pair = ["DEU", "FRA"]
    spreads = real_pairs.recessions("yield_spread")[pair].shift(12).dropna()
    states = real_pairs.recessions().loc[spreads.index, pair]
    results = BDAR1Model(states, spreads.add_prefix("spread_")).fit()
    start = time.perf_counter()
    numbers.extend(results.bootstrap(99, rng=0).params["phi[DEU]"])
    return time.perf_counter() - start


TASKS = {task.__name__: task for task in (lr, covariates)}


def run(task: str, package: Path | str) -> tuple[float, list[float]]:
    """Run a task with the package in that folder; return its time and its numbers."""
    environment = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--task", task]
    return tuple(json.loads(subprocess.check_output(command, env=environment)))


def rows(earlier: str) -> Iterator[list[str]]:
    for name, task in TASKS.items():
        runs = [[run(name, package) for package in (earlier, ROOT)] for _ in range(2)]
        before, now = np.mean([[took for took, _ in pair] for pair in runs], axis=0)
        differences = np.abs(np.subtract(*(numbers for _, numbers in runs[0])))
        yield [
            str(task.__doc__).rstrip("."),
            f"{before:.1f} s",
            f"{now:.1f} s",
            f"{before / now:.1f}",
            f"{np.sum(~(differences < 1e-3))}",
        ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        warnings.simplefilter("ignore")
        found: list[float] = []
        print(json.dumps([TASKS[sys.argv[2]](found), found]))
    else:
        # The tasks also run on the first release, which lacks what common.py imports.
        from common import show

        commit = sys.argv[1] if sys.argv[1:] else FIRST_RELEASE
        with tempfile.TemporaryDirectory() as folder:
            files = subprocess.check_output(
                ["git", "archive", commit, "bdar_sm"], cwd=ROOT
            )
            subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
            show(
                ["Task", commit, "Now", "Ratio", "Samples that differ by 0.001"],
                rows(folder),
            )
