"""The size of tests and the coverage of intervals with feedback, covariates and panels.

Usage: python benchmarks/calibration_options.py [moves] [tests] [intervals] [bound]
[panel]
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import NULLS, SAMPLES, covers, over, rejections
from common import samples, show_tables

from bdar_sm import BDAR1Model, BDAR1Process, DARModel, datasets, discretize, lr_test

INDEPENDENT = NULLS["Application", 1]
MARGINS = [0.143, 0.164, 0.27, 0.423], [0.316, 0.467, 0.217]
TESTS = ["No feedback", "Granger", "No trend"]
# Model 1 with feedback on the paper's states, with both phis held at 0.5.
FEEDBACK = [-5.8, -2.5, 1.9, 2.8, 2.8, 0.1, 3.6, 1.6, 2.2, 0.5, 0.5]
# The thresholds, slopes and phis of a model with one normal covariate.
COVARIATE = [-1.8, -0.8, 0.3, 0.7, -0.8, 1.3, -0.5, 0.8, 0.75]


def percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}"


def nested(test: str, data: pd.DataFrame) -> tuple[Any, Any]:
    """Return the restricted and the full fit of one of the `TESTS`."""
    plain = BDAR1Model(data, variant=1)
    if test == "No trend":
        trend = pd.DataFrame({"trend": np.linspace(0, 1, len(data))})
        return plain.fit(), BDAR1Model(data, trend, variant=1).fit()
    model = BDAR1Model(data, variant=1, feedback=True)
    if test == "Granger":
        return model.fit_constrained({"beta[y1:y2.L1]": 0}), model.fit()
    return plain.fit(), model.fit()


def rejects_by_chi2(
    test: str, data: pd.DataFrame, _: np.random.Generator
) -> dict[str, float]:
    """Say if the test rejects, and give the fewest moves per parameter of a series."""
    restricted, full = nested(test, data)
    free = [name for name in full.params.index if name not in full.fixed_params]
    moves_per_parameter = [
        np.count_nonzero(np.diff(values)) / sum(f"[{series}" in name for name in free)
        for series, values in data.items()
    ]
    return {
        "moves": min(moves_per_parameter),
        "chi2": lr_test(restricted, full).pvalue <= 0.05,
    }


def moves() -> Iterator[list[str]]:
    designs = [
        (104, 0.85),
        (104, 0.6),
        (250, 0.85),
        (104, 0.3),
        (500, 0.85),
        (250, 0.5),
        (800, 0.85),
    ]
    found: dict[str, list[pd.DataFrame]] = {test: [] for test in TESTS}
    for seed, (nobs, phi) in enumerate(designs):
        process = BDAR1Process(*MARGINS, (phi, phi - 0.03))
        data = samples(process, nobs, SAMPLES * 5 // 4, seed)
        for test, tables in found.items():
            tables.append(pd.DataFrame(over(partial(rejects_by_chi2, test), data)))
    for low, high in itertools.pairwise([0, 3, 6, 10, np.inf]):
        rows = [
            pd.concat(tables).query(f"{low} <= moves < {high}")
            for tables in found.values()
        ]
        yield [
            f"{low} to {high}" if high < np.inf else f"{low} or more",
            f"{min(map(len, rows)):,}",
            *(percent(table["chi2"].mean()) for table in rows),
        ]


def rejects(test: str, data: pd.DataFrame, rng: np.random.Generator) -> list[bool]:
    return rejections(*nested(test, data), rng)


def tests() -> Iterator[list[str]]:
    for test in TESTS:
        found = over(partial(rejects, test), samples(INDEPENDENT, 104, SAMPLES, 0))
        yield [test, *map(percent, np.mean(found, axis=0))]


def known(values: list[float], nobs: int, **options: Any) -> Any:
    """Return results that hold the given parameters, to simulate from."""
    first = pd.DataFrame(
        {"y1": np.resize([3, 4, 1, 2], nobs), "y2": np.resize([2, 3, 1], nobs)}
    )
    model = BDAR1Model(first, **options)
    return model.fit_constrained(dict(zip(model.param_names, values, strict=True)))


def intervals() -> Iterator[list[str]]:
    for name, values, nobs, variant in [
        ("Feedback", FEEDBACK, 104, 1),
        ("Feedback", FEEDBACK, 1000, 1),
        ("Covariate", [*COVARIATE, 10, 10], 104, 5),
        ("Covariate", COVARIATE, 500, 1),
    ]:
        options: dict[str, Any] = {"variant": variant, "feedback": name == "Feedback"}
        if name == "Covariate":
            options["exog"] = pd.DataFrame(
                {"x": np.random.default_rng(0).normal(size=nobs)}
            )
        truth, rng = known(values, nobs, **options), np.random.default_rng(0)
        draws = (truth.simulate(rng=rng) for _ in itertools.count())
        # The true parameters are those of a sample with every state.
        data = list(
            itertools.islice((d for d in draws if d.nunique().sum() == 7), SAMPLES)
        )
        slopes = truth.params.filter(like="beta[y1")
        found = pd.concat(over(partial(covers, options, slopes), data))
        for parameter, rows in found.groupby(level=0, sort=False):
            shown = rows[~rows["none"]]
            yield [
                f"{name}, Model {variant}, T = {nobs:,}",
                f"`{parameter}`",
                percent(rows["none"].mean()),
                percent(shown["wald"].mean()),
                percent(rows["profile"].mean()),
                percent(rows["few moves"].mean()),
            ]


def shown_covers(
    truth: pd.Series, data: pd.DataFrame, rng: np.random.Generator
) -> tuple[bool, bool]:
    """Say if the own lag gets a profile interval, and if its interval covers."""
    results, name = DARModel(data, feedback=True).fit(), "beta[gdp:gdp.L1]"
    lower, upper = results.conf_int().loc[name]
    return np.isnan(results.bse[name]), lower <= truth[name] <= upper


def bound() -> Iterator[list[str]]:
    gdp = discretize(datasets.load_us_growth(), quantiles=3)["gdp"]
    for phi in (0, 0.15, 0.3):
        fit = DARModel(gdp, feedback=True).fit_constrained({"phi.L1": phi})
        data = samples(fit.process, len(gdp), SAMPLES, seed=0)
        profiled, covered = np.transpose(over(partial(shown_covers, fit.params), data))
        shares = profiled.mean(), covered[profiled].mean(), covered.mean()
        yield [str(phi), *map(percent, shares)]


def households(units: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a panel of 10 periods in which each unit has its own phis and margins."""
    shape = units, 10, 2
    phi, chance = rng.beta(2, 2, (2, units, 1, 2))
    keep = rng.random(shape) < phi
    keep[:, 0] = False
    draws = pd.DataFrame(
        rng.binomial(2, chance, shape).reshape(-1, 2), columns=["y1", "y2"]
    )
    index = pd.MultiIndex.from_product([range(units), range(10)], names=["unit", "t"])
    return draws.mask(keep.reshape(-1, 2)).ffill().astype(int).set_axis(index)


def panel_covers(
    truth: pd.Series, data: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    results = BDAR1Model(data, variant=1).fit(cov_type="cluster")
    bootstrap = partial(results.bootstrap, 199, rng=rng, progress=False)
    ends = {
        "Clustered Wald": results.conf_int(),
        "Bootstrap of units": bootstrap().conf_int(),
        "Bootstrap from the model": bootstrap(resample="model").conf_int(),
        "Profile": results.conf_int(method="profile"),
    }
    return pd.DataFrame({k: (e[0] <= truth) & (truth <= e[1]) for k, e in ends.items()})


def panel() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    # The model is wrong, so its true values are those that it tends to.
    truth = BDAR1Model(households(500_000, rng), variant=1).fit().params
    found = over(
        partial(panel_covers, truth), [households(100, rng) for _ in range(SAMPLES)]
    )
    for name in ("p[y1=0]", "phi[y1]"):
        yield [f"`{name}`", *map(percent, pd.concat(found).loc[name].mean())]


TABLES = {
    moves: ["Moves per parameter", "Samples, at least", *TESTS],
    tests: ["Null hypothesis", "Chi-squared", "Bootstrap"],
    intervals: [
        "Process",
        "Parameter",
        "No Wald interval",
        "Wald, where there is one",
        "Profile",
        "Note on few moves",
    ],
    bound: ["True phi", "Profile interval", "Coverage of those", "Coverage of all"],
    panel: [
        "Parameter",
        "Clustered Wald",
        "Bootstrap of units",
        "Bootstrap from the model",
        "Profile",
    ],
}

if __name__ == "__main__":
    show_tables(TABLES)
