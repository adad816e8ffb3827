"""The size and the power of the Diebold-Mariano test, by simulation.

Usage: python benchmarks/calibration_forecasts.py [series] [panels] [backtests]

The first two tables test differences of ranked probability scores directly, less their
exact mean, so that the null holds. No public call takes such differences, so they use
the private function behind `Backtest.test`. The last table goes through `backtest`.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import show_tables
from numpy.linalg import matrix_power

from bdar_sm import DARModel, backtest
from bdar_sm.analysis.backtest import diebold_mariano
from bdar_sm.diagnostics.scoring import SCORES, scores

SAMPLES, TRAINING = 1000, 100
# A test that knew the variance would find a mean of this many errors 80% of the time.
SHIFT = 2.8


def dar(margin: list[float], phi: float) -> np.ndarray:
    return phi * np.eye(len(margin)) + (1 - phi) * np.array([margin])


def walk(states: int, stay: float) -> tuple[np.ndarray, ...]:
    """Return the matrices of a random walk, its best DAR(1), and persistence."""
    moves = (1 - stay) / 2 * (np.eye(states, k=1) + np.eye(states, k=-1))
    truth = moves + np.diag(1 - moves.sum(axis=1))
    phi = (np.trace(truth) - 1) / (states - 1)
    return truth, dar([1 / states] * states, phi), np.eye(states)


def opposite(phi: float) -> tuple[np.ndarray, ...]:
    """Return a DAR(1)'s matrix, and two that err by as much in opposite directions."""
    margins = [0.35, 0.3, 0.35], [0.2, 0.3, 0.5], [0.5, 0.3, 0.2]
    return tuple(dar(margin, phi) for margin in margins)


DESIGNS = {
    "DAR, phi 0": opposite(0),
    "DAR, phi 0.6": opposite(0.6),
    "DAR, phi 0.9": opposite(0.9),
    "Walk, 5 states, stays 60%": walk(5, 0.6),
    "Walk, 5 states, stays 90%": walk(5, 0.9),
    "Walk, 9 states, stays 40%": walk(9, 0.4),
}


def long_run(matrix: np.ndarray) -> np.ndarray:
    law = matrix_power(matrix, 4096)[0]
    return law / law.sum()


def paths(matrix: np.ndarray, units: int, periods: int, ties: str = "") -> np.ndarray:
    """Draw (samples, units, periods) codes; `ties` is a row of the panels' table."""
    rng, shape = np.random.default_rng(0), (SAMPLES, units)
    codes = np.empty((*shape, periods), dtype=np.int8)
    codes[..., 0] = rng.choice(len(matrix), shape, p=long_run(matrix))
    edges, tilt = matrix.cumsum(axis=1)[:, :-1], np.zeros((1, 1))
    if ties == "unit effects":
        tilt = rng.choice([-0.08, 0.08], shape)
    elif ties == "persistent common shocks":
        tilt = rng.choice([-0.04, 0.04], (SAMPLES, 1))
    for t in range(1, periods):
        uniform = rng.random(shape)
        if ties == "common shocks":
            common = rng.random((SAMPLES, 1))
            uniform = np.where(rng.random(shape) < 0.5, common, uniform)
        elif ties == "persistent common shocks":
            tilt = np.where(rng.random((SAMPLES, 1)) < 0.15, -tilt, tilt)
        below = edges[codes[..., t - 1]] < (uniform + tilt)[..., None]
        codes[..., t] = below.sum(axis=2)
    return codes


def rps(matrix: np.ndarray) -> np.ndarray:
    """Return the score of each (state at the origin, outcome)."""
    origin, outcome = np.indices(matrix.shape).reshape(2, -1)
    return scores(matrix[origin], outcome)[:, SCORES.index("rps")].reshape(matrix.shape)


def rates(
    design: str, origins: int, step: int, units: int = 1, ties: str = ""
) -> tuple[float, float, float]:
    """Return the size, the power, and the share of tests whose notes doubt the size."""
    truth, first, second = (matrix_power(matrix, step) for matrix in DESIGNS[design])
    table = rps(first) - rps(second)
    table -= long_run(truth) @ (truth * table).sum(axis=1)
    codes = paths(DESIGNS[design][0], units, TRAINING + origins + step, ties)
    now, later = codes[..., TRAINING:-step], codes[..., TRAINING + step :]
    values = table[now, later]
    shift = SHIFT * values.mean(axis=(1, 2)).std()
    unit, period = np.divmod(np.arange(units * origins), origins)
    owner, found = np.arange(units).repeat(codes.shape[2]), []
    for sample, differences, moved in zip(codes, values, now != later, strict=True):
        rho = diebold_mariano.autocorrelation(sample.ravel(), owner, True)
        rest = np.ones(len(unit)), period, unit, moved.ravel(), step, rho
        null, shifted = (
            diebold_mariano.test(
                diebold_mariano.Differences(differences.ravel() + mean, *rest), ""
            )
            for mean in (0, shift)
        )
        doubted = any("rough" in note or "too low" in note for note in null.notes)
        found.append([null.pvalue < 0.05, shifted.pvalue < 0.05, doubted])
    return tuple(np.mean(found, axis=0))


def cell(size: float, power: float, doubted: float) -> str:
    """Show the size and the power; a star says that most of the tests have a note."""
    return f"{100 * size:.1f}{'*' if doubted > 0.5 else ''} ({100 * power:.0f})"


def series() -> Iterator[list[Any]]:
    for design, step in itertools.product(DESIGNS, (1, 4)):
        found = (rates(design, origins, step) for origins in (30, 60, 100, 300))
        yield [design, step, *itertools.starmap(cell, found)]


def panels() -> Iterator[list[Any]]:
    for design, ties in [
        ("DAR, phi 0.6", "independent"),
        ("Walk, 5 states, stays 60%", "independent"),
        ("DAR, phi 0.6", "unit effects"),
        ("DAR, phi 0.6", "common shocks"),
        ("DAR, phi 0.6", "persistent common shocks"),
    ]:
        shapes = [(5, 1, 50), (10, 1, 50), (30, 4, 50), (60, 1, 12), (60, 1, 5)]
        found = (rates(design, *shape, ties) for shape in shapes)
        yield [design, ties, *itertools.starmap(cell, found)]


def rejects_persistence(codes: np.ndarray, origins: int) -> list[bool]:
    """Test a fitted DAR(1) against persistence, which on the walk is as good."""
    contest = backtest(DARModel(codes[0]), codes.shape[1] - origins, refit_every=None)
    return [contest.test("model", "persistence").pvalue < 0.05]


def rejects_opposite(codes: np.ndarray, origins: int) -> list[bool]:
    """Test the two fixed forecasters that err in opposite directions."""
    index = pd.MultiIndex.from_product(map(range, codes.shape), names=["unit", "time"])
    model = DARModel(pd.Series(codes.ravel(), index, name="y"), states=[0, 1, 2])
    fits = {
        low: model.fit_constrained({"p[y=0]": low, "p[y=1]": 0.3, "phi.L1": 0.6})
        for low in (0.2, 0.5)
    }
    contest = backtest(fits, codes.shape[1] - origins, steps=4, refit_every=None)
    return [contest.test(0.2, 0.5, step=step).pvalue < 0.05 for step in (1, 4, None)]


def backtests() -> Iterator[list[Any]]:
    for design, rejects, training, units, origins in [
        ("Walk, 5 states, stays 60%", rejects_persistence, 2000, 1, 300),
        ("Walk, 5 states, stays 60%", rejects_persistence, 2000, 1, 50),
        ("DAR, phi 0.6", rejects_opposite, TRAINING, 1, 30),
        ("DAR, phi 0.6", rejects_opposite, 5, 30, 15),
    ]:
        samples = paths(DESIGNS[design][0], units, training + origins)
        with warnings.catch_warnings(action="ignore"):
            sizes = np.mean([rejects(codes, origins) for codes in samples], axis=0)
        cells = [f"{100 * size:.1f}" for size in sizes]
        yield [design, units, origins, *cells, *[""] * (3 - len(cells))]


TABLES = {
    series: ["Process", "Step", "30 origins", "60", "100", "300"],
    panels: [
        "Process",
        "Units",
        "50 x 5",
        "50 x 10",
        "50 x 30, step 4",
        "12 x 60",
        "5 x 60",
    ],
    backtests: ["Process", "Units", "Origins", "Step 1", "Step 4", "Steps 1 to 4"],
}

if __name__ == "__main__":
    show_tables(TABLES)
