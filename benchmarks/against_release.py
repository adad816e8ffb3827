"""The speed of the checkout, as a ratio to that of an earlier revision.

Usage: python benchmarks/against_release.py REVISION [workload ...] [--rounds N]

The revision is unpacked with ``git archive`` into a temporary folder. In each round,
each of the two versions gets a new process on the same core, and they take turns at
every workload, one call at a time. A workload runs if its name contains one of those
given.

Times are the least processor time of a call, and a ratio above 1 says that the checkout
is slower. A shared machine has quick and slow spells, and one version may be lucky. So
the table also has the median ratio of calls made one after the other, and marks a
workload only if both ratios are high.

Only the public interface is used, so any revision that has `MDARModel` will do. Each
version simulates the samples itself, which gives the same ones, since seeded runs keep
their numbers.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import APPLICATION, DESIGN, LAGGED, LOCAL, many_series, samples, show

import bdar_sm
from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel

ROOT = Path(__file__).resolve().parents[1]
# In a round, the versions take turns at a workload until each has made this many calls,
# and both together have used this many seconds. All rounds take about three minutes.
LEAST_CALLS, LEAST_SECONDS = 3, 0.8
# The table marks ratios above this.
SLOWER = 1.1

Call = Callable[[], object]
# Each of these prepares its data, and returns the call to time.
WORKLOADS: dict[str, Callable[[], Call]] = {}


def workload(prepare: Callable[[], Call]) -> Callable[[], Call]:
    """Add a workload to `WORKLOADS`, under the name of its function."""
    WORKLOADS[prepare.__name__] = prepare
    return prepare


def growth(classes: int = 3) -> pd.DataFrame:
    """Return the built-in US series, cut into equally common states."""
    return bdar_sm.discretize(bdar_sm.datasets.load_us_growth(), quantiles=classes)


def covariates(nobs: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(nobs, count))


def with_gaps(data: pd.DataFrame) -> pd.DataFrame:
    """Remove a tenth of the values, at random."""
    return data.mask(np.random.default_rng(0).random(data.shape) < 0.1)


def counts(nobs: int) -> pd.DataFrame:
    """Draw two overdispersed series of counts, which often repeat their last value."""
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.negative_binomial(4, 0.4, (nobs, 2)), columns=["a", "b"])
    return draws.mask(rng.random((nobs, 2)) < 0.4).ffill().dropna()


@workload
def construct_dated() -> Call:
    states = growth()
    return lambda: BDAR1Model(states)


@workload
def construct_long() -> Call:
    data = DESIGN.simulate(500_000, rng=0)
    return lambda: BDAR1Model(data)


@workload
def construct_formula() -> Call:
    table = growth().assign(x=covariates(199, 1), season=np.arange(199) % 4)
    formula = "gdp + consumption ~ center(x) + C(season)"
    return lambda: BDAR1Model.from_formula(formula, table)


@workload
def fit_short() -> Call:
    data = DESIGN.simulate(1000, rng=0)
    return lambda: BDAR1Model(data, copula="gumbel").fit()


@workload
def fit_long() -> Call:
    data = DESIGN.simulate(500_000, rng=0)
    return lambda: BDAR1Model(data, copula="gumbel").fit()


@workload
def fit_hard() -> Call:
    """Fit short, persistent samples, whose likelihoods have several maxima."""
    hard = samples(APPLICATION, 104, 4, seed=0)
    return lambda: [BDAR1Model(data).fit() for data in hard]


@workload
def fit_covariates() -> Call:
    data, exog = DESIGN.simulate(10_000, rng=0), covariates(10_000, 5)
    return lambda: BDAR1Model(data, exog).fit()


@workload
def fit_gaps() -> Call:
    data = with_gaps(DESIGN.simulate(10_000, rng=0))
    return lambda: BDAR1Model(data).fit()


@workload
def fit_gaps_local() -> Call:
    data = with_gaps(LOCAL.simulate(500, rng=0))
    return lambda: BDAR1Model(data, local=True).fit()


@workload
def fit_lags() -> Call:
    data = LAGGED.simulate(100_000, rng=0)
    return lambda: BDARModel(data, order=3).fit()


@workload
def fit_local() -> Call:
    states = growth(5)
    return lambda: BDAR1Model(states, local=True, shrinkage=2).fit()


@workload
def fit_feedback() -> Call:
    states = growth()
    return lambda: BDAR1Model(states, variant=3, feedback=True).fit()


@workload
def fit_counts() -> Call:
    data = counts(1000)
    return lambda: BDAR1Model(data, margins="negative_binomial").fit()


@workload
def fit_counts_local() -> Call:
    series = counts(300)["a"]
    return lambda: DARModel(series, margins="negative_binomial", local=True).fit()


@workload
def fit_panel() -> Call:
    data = DESIGN.simulate(50_000, rng=0)
    return lambda: BDAR1Model(data, groups=data.index // 5).fit(cov_type="cluster")


@workload
def fit_dar() -> Call:
    process = bdar_sm.NDARMAProcess([0.2, 0.5, 0.3], [0.4, 0.2, 0.1])
    series = process.simulate(500_000, rng=0)
    return lambda: DARModel(series, 3).fit()


@workload
def fit_dar_short() -> Call:
    series = growth()["gdp"]
    return lambda: DARModel(series).fit()


@workload
def fit_ndarma() -> Call:
    series = bdar_sm.NDARMAProcess([0.2, 0.5, 0.3], [0.4], [0.15]).simulate(3000, rng=0)
    return lambda: NDARMAModel(series).fit()


@workload
def fit_mdar() -> Call:
    data = many_series(10).simulate(1000, rng=0)
    return lambda: MDARModel(data).fit()


@workload
def summary() -> Call:
    """Fit too, since results keep what an earlier summary has computed."""
    model = BDAR1Model(growth())
    return lambda: str(model.fit().summary())


@workload
def forecast_exact() -> Call:
    results = BDAR1Model(growth(5), local=True).fit()
    return lambda: results.get_forecast(24).summary_frame()


@workload
def forecast_simulated() -> Call:
    results = BDAR1Model(growth()).fit()
    return lambda: results.forecast(24, rng=0).summary_frame()


@workload
def passage() -> Call:
    results = BDAR1Model(growth(5), local=True).fit()
    return lambda: results.first_passage({"gdp": [5], "consumption": [5]}, 40)


@workload
def simulate() -> Call:
    return lambda: DESIGN.simulate(200_000, rng=0)


@workload
def simulate_local() -> Call:
    results = BDAR1Model(growth(5), local=True).fit()
    return lambda: results.simulate(rng=0)


@workload
def simulation_study() -> Call:
    return lambda: bdar_sm.simulation_study(DESIGN, repetitions=100, rng=0)


@workload
def bootstrap() -> Call:
    results = BDAR1Model(growth()).fit()
    return lambda: results.bootstrap(199, rng=0).conf_int()


@workload
def bootstrap_test() -> Call:
    (data,) = samples(APPLICATION, 104, 1, seed=0)
    fits = [BDAR1Model(data, variant=variant).fit() for variant in (2, 5)]
    return lambda: bdar_sm.lr_test(*fits, method="bootstrap", repetitions=99, rng=0)


@workload
def bootstrap_covariates() -> Call:
    results = BDAR1Model(growth(), covariates(199, 2), variant=3).fit()
    return lambda: results.bootstrap(29, rng=0).conf_int()


@workload
def profile() -> Call:
    model = BDAR1Model(growth())
    return lambda: model.fit().conf_int(method="profile")


@workload
def compare_models() -> Call:
    states = growth()
    return lambda: str(bdar_sm.compare_models(states))


@workload
def backtest() -> Call:
    model = BDAR1Model(growth(), variant=2)
    return lambda: bdar_sm.backtest(model, "2002Q1", steps=4).scores


@workload
def read_series_columns() -> Call:
    days = pd.date_range("1970-01-01", periods=8000, name="date")
    table = pd.DataFrame(covariates(8000, 11).round(2), days).add_prefix("S")
    table.to_csv("columns.csv")
    return lambda: bdar_sm.read_series("columns.csv", ["S1", "S2"])


@workload
def read_series_long() -> Call:
    months = pd.period_range("1990-01", periods=400, freq="M", name="TIME_PERIOD")
    table = pd.DataFrame(covariates(400, 50).round(2), months).add_prefix("S")
    rows = table.melt(var_name="geo", value_name="OBS_VALUE", ignore_index=False)
    rows.to_csv("long.csv")
    return lambda: bdar_sm.read_series("long.csv", ["S1", "S2"])


def serve() -> None:
    """Answer each workload's name on standard input with the time of one call."""
    if not Path(bdar_sm.__file__).is_relative_to(os.environ["PYTHONPATH"]):
        sys.exit(f"The wrong copy of the package was imported: {bdar_sm.__file__}")
    warnings.simplefilter("ignore")
    # The collection before each call then skips the many objects of the imports.
    gc.freeze()
    calls: dict[str, Call] = {}
    for name in map(str.strip, sys.stdin):
        if name not in calls:
            calls = {name: WORKLOADS[name]()}
        gc.collect()
        start = time.process_time()
        calls[name]()
        print(time.process_time() - start, flush=True)


class Version:
    """A process that times workloads with the package in one folder."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        environment = os.environ | {
            "PYTHONPATH": str(folder),
            "PYTHONHASHSEED": "0",
            "OPENBLAS_NUM_THREADS": "1",
        }
        self.options: dict[str, Any] = {"env": environment, "cwd": scratch}
        self.worker = subprocess.Popen(
            [sys.executable, Path(__file__).resolve(), "--serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            **self.options,
        )

    def time(self, name: str) -> float:
        """Return the processor time of one call of a workload."""
        if name == "import":
            script = "import time, bdar_sm; print(time.process_time())"
            command = [sys.executable, "-c", script]
            return float(subprocess.check_output(command, **self.options))
        print(name, file=self.worker.stdin, flush=True)
        answer = self.worker.stdout.readline()
        if not answer:
            sys.exit(f"{name} failed in {self.options['env']['PYTHONPATH']}.")
        return float(answer)


def measure(
    names: list[str], earlier: Path, scratch: Path, rounds: int
) -> dict[str, list[tuple[float, float]]]:
    """Return each workload's pairs of times: the revision's, and the checkout's."""
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for number in range(1, rounds + 1):
        print(f"Round {number} of {rounds}", file=sys.stderr)
        revision, checkout = Version(earlier, scratch), Version(ROOT, scratch)
        for name in names:
            pairs: list[tuple[float, float]] = []
            least = 1 if name == "import" else LEAST_CALLS
            while len(pairs) < least or np.sum(pairs) < LEAST_SECONDS:
                pairs.append((revision.time(name), checkout.time(name)))
            times[name] += pairs
        revision.worker.communicate()
        checkout.worker.communicate()
    return times


def rows(times: dict[str, list[tuple[float, float]]]) -> Iterator[list[str]]:
    every_ratio = []
    for name, pairs in times.items():
        before, now = np.transpose(pairs)
        ratios = [now.min() / before.min(), np.median(now / before)]
        every_ratio.append(ratios)
        yield [
            name,
            f"{1000 * before.min():,.1f}",
            f"{1000 * now.min():,.1f}",
            *(f"{ratio:.2f}" for ratio in ratios),
            "slower" if min(ratios) > SLOWER else "",
        ]
    means = np.exp(np.log(every_ratio).mean(axis=0))
    yield ["Geometric mean", "", "", *(f"{mean:.2f}" for mean in means), ""]


def main() -> None:
    every = ["import", *WORKLOADS]
    parser = argparse.ArgumentParser(epilog=f"Workloads: {', '.join(every)}.")
    parser.add_argument("revision", help="a commit, tag or branch")
    parser.add_argument("workloads", nargs="*", help="names, or parts of names")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    for part in arguments.workloads:
        if not any(part in name for name in every):
            parser.error(f"no workload has {part!r} in its name; see --help")
    parts = arguments.workloads or every
    names = [name for name in every if any(part in name for part in parts)]

    archive = subprocess.run(
        ["git", "archive", arguments.revision, "bdar_sm"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        parser.error(f"git cannot unpack that revision: {archive.stderr.decode()}")
    if hasattr(os, "sched_setaffinity"):
        # The processes that this one starts inherit its core.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary).resolve()
        earlier = scratch / "earlier"
        earlier.mkdir()
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        # Otherwise the time of an import could include compiling the modules.
        packages = [earlier / "bdar_sm", ROOT / "bdar_sm"]
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", *packages], check=True
        )
        times = measure(names, earlier, scratch, arguments.rounds)
    header = [f"{arguments.revision}, ms", "Checkout, ms", "Ratio", "Median ratio"]
    show(["Workload", *header, "Verdict"], rows(times))


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        main()
