"""The whole sweep: every pair of options, through every check and public member.

Usage: python benchmarks/option_pairs.py [seed ...]

Each seed gives other cases and other samples. tests/sweep holds the cases and the
checks, and `make test` runs a slice of them. The exit status is 1 if any is faulty.
"""

import collections
import signal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import matplotlib
from common import show
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from sweep import cases, checks

OUTCOMES = "right", "refused", "faulty", "unfinished"
# The seconds of processor time after which a call counts as unfinished.
PATIENCE = 20
# Figures are slow to draw, so one case in this many draws them.
PLOTS = 5


def give_up(*_: Any) -> NoReturn:
    raise TimeoutError


def attempt(function: Callable[..., Any], *arguments: Any) -> tuple[str, str]:
    """Return the outcome of one call, with its message."""
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        return checks.outcome(function, *arguments)
    except TimeoutError:
        return "unfinished", f"no answer in {PATIENCE} s"
    except Exception:
        return "faulty", traceback.format_exc(limit=-3)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def run(case: cases.Case) -> list[tuple[str, str, str]]:
    """Return the name, the outcome and the message of each of a case's calls."""
    matplotlib.use("Agg")
    trial = checks.Trial(case)
    found = [("fit", *attempt(lambda: trial.results))]
    if found[0][1] == "right":
        found += [(check.__name__, *attempt(check, trial)) for check in checks.CHECKS]
        calls = checks.public_calls(trial, plots=case.seed % PLOTS == 0)
        found += [(name, *attempt(call)) for name, call in calls]
    for name, result, message in found:
        if result in OUTCOMES[2:]:
            print(f"{result.upper()} {name} in {case}\n{message}", flush=True)
    return found


if __name__ == "__main__":
    every = [case for seed in sys.argv[1:] or [0] for case in cases.covering(int(seed))]
    found = [
        call
        for calls in Parallel(n_jobs=-1)(map(delayed(run), every))
        for call in calls
    ]
    found += [
        ("options in conflict", *attempt(checks.refused_by_name, case))
        for case in cases.conflicting()
    ]
    refusals = collections.Counter(
        " ".join(message.split()[:12])
        for _, result, message in found
        if result == "refused"
    )
    show(["Refusal", "Times"], refusals.most_common())
    counts = collections.defaultdict(collections.Counter)
    for name, result, _ in found:
        for row in ("public members" if "." in name else name, "all"):
            counts[row][result] += 1
    counts["all"] = counts.pop("all")
    show(
        [f"Check, in {len(every)} cases", "tried", *OUTCOMES],
        (
            [row, n.total(), *(n[result] for result in OUTCOMES)]
            for row, n in counts.items()
        ),
    )
    sys.exit(int(counts["all"]["faulty"] > 0))
