"""How well the models forecast real series, beside the rivals that a user would try.

Usage: python benchmarks/skill.py [pairs] [counts] [--seed N]

Each forecaster is fitted once to the first 70% of the rows, and scored one step ahead
on the rest.

This needs seven files of real series, which are not shipped with the package. Put them
in one folder, and name it in the environment variable BDAR_TEST_DATA. `FILES` in
`real_pairs.py` gives each file's name, columns and source, and so does this script when
it cannot find them.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import real_pairs
from common import show_tables
from scipy import optimize, stats

from bdar_sm import BDAR1Model, BDARModel, DARModel, backtest, compare
from bdar_sm.analysis.backtest.rivals import OrderedLogit
from bdar_sm.diagnostics.scoring import scores

MODELS: dict[str, dict[str, Any]] = {
    "Model 5": {},
    "Feedback": {"feedback": True},
    "Local": {"local": True},
    "Local, shrinkage 2": {"local": True, "shrinkage": 2},
}
# The rule chooses among these by AIC, on the training rows.
CANDIDATES = [
    {
        "order": order,
        "feedback": feedback,
        "hold_back": 2,
        "local": True,
        "shrinkage": 2,
    }
    for order in (1, 2)
    for feedback in (False, True)
]
FIT_ONCE: dict[str, Any] = {"start_is": "rows", "refit_every": None}
RULE = "Lags and feedback by AIC"
RIVALS = {
    "persistence": "persistence",
    "markov_chain": "chain of the pair",
    "ordered_logit": "logit, one lag",
    "var": "VAR",
}


def chain_score(data: pd.DataFrame, states: range, start: int) -> float:
    """Score a Markov chain for each series: the rival in a backtest of it alone."""
    contests = (
        backtest(DARModel(series, states=states), start, **FIT_ONCE)
        for _, series in data.items()
    )
    details = pd.concat(contest.details for contest in contests)
    return details.xs("markov_chain")["rps"].mean()


def two_lag_logit_score(codes: np.ndarray, size: int, start: int) -> float:
    """Score the ordered logit of `backtest` on two lags, where that has only one.

    `codes` has the (periods, series) positions on a scale of `size` states, or NaN.
    """
    filled = pd.DataFrame(codes).ffill().bfill().to_numpy(int)
    lags = np.hstack([np.roll(filled, 1, axis=0), np.roll(filled, 2, axis=0)])
    rows, found = np.arange(len(codes)), []
    complete = pd.Series(~np.isnan(codes).any(axis=1)).rolling(3).sum().eq(3).to_numpy()
    train = rows[complete & (rows < start)]
    for values, known in zip(filled.T, ~np.isnan(codes.T), strict=True):
        test = rows[known & (rows >= start)]
        logit = OrderedLogit(values[train], lags[train])
        table = np.zeros((len(test), size))
        table[:, logit.seen] = logit.pmf(lags[test])
        found.append(scores(table, values[test])[:, 0])
    return np.concatenate(found).mean()


def chosen_options(training: pd.DataFrame, states: range) -> dict[str, Any]:
    fits = [
        BDARModel(training, states=states, **options).fit() for options in CANDIDATES
    ]
    return CANDIDATES[fits.index(compare(fits).best("aic"))]


def pairs(seed: int) -> Iterator[list[Any]]:
    ratios = []
    for name, data, states in real_pairs.declared_pairs(seed):
        start = int(0.7 * len(data))
        models = {k: BDAR1Model(data, states=states, **v) for k, v in MODELS.items()}
        chosen = chosen_options(data[:start], states)
        models[RULE] = BDARModel(data, states=states, **chosen)
        rps = backtest(models, start, **FIT_ONCE).scores["rps"]
        rivals = {label: rps[key] for key, label in RIVALS.items()}
        rivals["chain of each"] = chain_score(data, states, start)
        codes = data.to_numpy(float) - states[0]
        rivals["logit, two lags"] = two_lag_logit_score(codes, len(states), start)
        best = min(rivals, key=rivals.get)
        ratios.append([rps[key] / rivals[best] for key in models])
        figures = (f"{ratio:.2f}" for ratio in ratios[-1])
        yield [name, f"{len(data):,}", best, f"{rivals[best]:.3f}", *figures]
    means, worst = stats.gmean(ratios), np.max(ratios, axis=0)
    yield [
        f"**Geometric mean of {len(ratios)}**",
        "",
        "",
        "",
        *(f"**{mean:.3f}**" for mean in means),
    ]
    yield ["**Worst**", "", "", "", *(f"**{ratio:.2f}**" for ratio in worst)]


def inarch_score(y: np.ndarray, start: int) -> float:
    """Fit a negative binomial INARCH(1), whose mean is linear in the last count."""

    def law(logs: np.ndarray, last: np.ndarray) -> Any:
        const, slope, size = np.exp(logs)
        return stats.nbinom(size, size / (size + const + slope * last))

    found = optimize.minimize(
        lambda logs: -law(logs, y[: start - 1]).logpmf(y[1:start]).sum(),
        np.log([y[:start].mean() / 2, 0.5, 5]),
    )
    table = law(found.x, y[start - 1 : -1, None]).pmf(np.arange(20 * y.max()))
    return float(scores(table, y[start:])[:, 0].mean())


def counts(seed: int) -> Iterator[list[Any]]:
    ratios = []
    for name, series in real_pairs.read("counts_meningo_france").iloc[:, 1:].items():
        start = int(0.7 * len(series))
        models = {
            key: DARModel(series, margins="negative_binomial", **options)
            for key, options in MODELS.items()
            if "feedback" not in options
        }
        rps = backtest(models, start, **FIT_ONCE).scores["rps"]
        rival = inarch_score(series.to_numpy(), start)
        ratios.append([rps[key] / rival for key in models])
        yield [name, f"{rival:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1])]
    yield [
        "**Geometric mean**",
        "",
        *(f"**{mean:.3f}**" for mean in stats.gmean(ratios)),
    ]


TABLES = {
    pairs: ["Pair", "Rows", "Best rival", "Its score", *MODELS, RULE],
    counts: ["Age group", "INARCH(1)'s score", "DAR(1)", *list(MODELS)[2:4]],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--seed", type=int, default=0, help="chooses the pairs")
    chosen = parser.parse_args()
    counts_file = "counts_meningo_france"
    needed = {
        "pairs": [name for name in real_pairs.FILES if name != counts_file],
        "counts": [counts_file],
    }
    real_pairs.require(
        *(name for table in chosen.tables or needed for name in needed.get(table, []))
    )
    show_tables(TABLES, chosen.tables, seed=chosen.seed)
