"""How well the models forecast real series, beside the rivals that a user would try.

Usage: python benchmarks/skill.py [pairs] [counts] [--seed N]

Each forecaster is fitted once to the first 70% of the rows, and scored one step ahead
on the rest. The real series are in the folder that BDAR_TEST_DATA names.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import real_pairs
from common import show
from scipy import optimize, stats

from bdar_sm import BDAR1Model, BDARModel, DARModel, backtest, compare
from bdar_sm.analysis.backtest.regression_rivals import OrderedLogit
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
RULE = "Lags and feedback by AIC"
RIVALS = {
    "persistence": "persistence",
    "markov_chain": "chain of the pair",
    "ordered_logit": "logit, one lag",
    "var": "VAR",
}


def further_rivals(codes: np.ndarray, size: int, start: int) -> dict[str, float]:
    """Score a Markov chain for each series, and an ordered logit on two lags."""
    filled = pd.DataFrame(codes).ffill().bfill().to_numpy(int)
    lags = np.hstack([np.roll(filled, 1, axis=0), np.roll(filled, 2, axis=0)])
    rows, chains, logits = np.arange(len(codes)), [], []
    complete = pd.Series(~np.isnan(codes).any(axis=1)).rolling(3).sum().eq(3).to_numpy()
    for values, known in zip(filled.T, ~np.isnan(codes.T), strict=True):
        test = rows[known & (rows >= start)]
        train = rows[1:start][known[1:start] & known[: start - 1]]
        moves = np.zeros((size, size))
        np.add.at(moves, (values[train - 1], values[train]), 1)
        moves += moves.sum(axis=0) / moves.sum()
        table = (moves / moves.sum(axis=1, keepdims=True))[values[test - 1]]
        chains.append(scores(table, values[test])[:, 0])
        train = rows[complete & (rows < start)]
        logit, table = OrderedLogit(values[train], lags[train]), 0 * table
        table[:, logit.seen] = logit.pmf(lags[test])
        logits.append(scores(table, values[test])[:, 0])
    return {
        "chain of each": np.concatenate(chains).mean(),
        "logit, two lags": np.concatenate(logits).mean(),
    }


def chosen_options(training: pd.DataFrame, states: range) -> dict[str, Any]:
    fits = [BDARModel(training, states=states, **z).fit() for z in CANDIDATES]
    return CANDIDATES[fits.index(compare(fits).best("aic"))]


def pairs(seed: int) -> Iterator[list[Any]]:
    ratios = []
    for name, data, states in real_pairs.declared_pairs(seed):
        start = int(0.7 * len(data))
        models = {k: BDAR1Model(data, states=states, **v) for k, v in MODELS.items()}
        chosen = chosen_options(data[:start], states)
        models[RULE] = BDARModel(data, states=states, **chosen)
        rps = backtest(models, start, refit_every=None).scores["rps"]
        rivals = {label: rps[key] for key, label in RIVALS.items()}
        rivals |= further_rivals(data.to_numpy(float) - states[0], len(states), start)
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
        *(f"**{z:.3f}**" for z in means),
    ]
    yield ["**Worst**", "", "", "", *(f"**{z:.2f}**" for z in worst)]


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
        rps = backtest(models, start, refit_every=None).scores["rps"]
        rival = inarch_score(series.to_numpy(), start)
        ratios.append([rps[key] / rival for key in models])
        yield [name, f"{rival:.3f}", *(f"{ratio:.2f}" for ratio in ratios[-1])]
    yield ["**Geometric mean**", "", *(f"**{z:.3f}**" for z in stats.gmean(ratios))]


TABLES = {
    pairs: ["Pair", "Rows", "Best rival", "Its score", *MODELS, RULE],
    counts: ["Age group", "INARCH(1)'s score", "DAR(1)", *list(MODELS)[2:4]],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--seed", type=int, default=0, help="chooses the pairs")
    chosen = parser.parse_args()
    for table, header in TABLES.items():
        if table.__name__ in chosen.tables or not chosen.tables:
            show(header, table(chosen.seed))
