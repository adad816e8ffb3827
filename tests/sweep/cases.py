"""Cases that together hold every pair of options, each with a short, persistent sample.

A new option joins the sweep as an entry of `OPTIONS`. `Case.model` then passes it on,
`brute_force.py` says what it means, and `CONFLICTS` lists what refuses to go with it.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

import bdar_sm

COUNTS = ("poisson", "negative_binomial", "zero_inflated_poisson", "mixed")
# The first value of each option is the plainest. None leaves a keyword out.
OPTIONS = {
    "model": ["DARModel", "NDARMAModel", "BDAR1Model", "BDARModel", "MDARModel"],
    "order": [1, 0, 2, 3],
    "variant": [None, 1, 2, 3, 4, 5],
    "copula": [None, "frank", "gumbel", "clayton", "gaussian", "joe"],
    "equal_phi": [False, True],
    "structure": [None, "equicorrelated", "factor", "unstructured"],
    "margin": ["categorical", "two states", "binomial", *COUNTS],
    "local": [False, True],
    "absorbing": [False, True],
    "shrinkage": [0, 2],
    "feedback": [False, True],
    "covariates": [None, "margins", "persistence", "both"],
    "formula": [False, True],
    "gaps": [None, "inside", "at the end", "dropped"],
    "panel": [None, "balanced", "withdrawals"],
    "fixed": [None, "first", "last"],
    "covariance": [None, "HC0", "HAC", "cluster"],
}
_ONE = ["DARModel", "NDARMAModel"]
# Values of two options that are refused together, and a word that the refusal has.
CONFLICTS = [
    ("model", _ONE, "variant", [1, 2, 3, 4, 5], "variant"),
    (
        "model",
        [*_ONE, "MDARModel"],
        "copula",
        ["frank", "gumbel", "clayton", "joe"],
        "copula",
    ),
    ("model", _ONE, "copula", ["gaussian"], "copula"),
    ("model", [*_ONE, "MDARModel"], "equal_phi", [True], "equal_phi"),
    ("model", OPTIONS["model"][:4], "structure", OPTIONS["structure"][1:], "structure"),
    ("model", ["BDAR1Model", "MDARModel"], "order", [0, 2, 3], "order"),
    ("model", ["BDARModel"], "order", [0], "order"),
    ("model", ["MDARModel"], "variant", [2], "variant 2"),
    ("model", ["MDARModel", "NDARMAModel"], "feedback", [True], "feedback"),
    ("model", ["NDARMAModel"], "local", [True], "local"),
    ("model", ["NDARMAModel"], "absorbing", [True], "absorbing"),
    ("model", ["NDARMAModel"], "covariates", OPTIONS["covariates"][1:], "exog"),
    ("margin", COUNTS, "feedback", [True], "feedback"),
    ("order", [0], "covariates", ["persistence", "both"], "exog_persistence"),
    ("panel", [None], "covariance", ["cluster"], "cluster"),
]
PLAINEST = {name: values[0] for name, values in OPTIONS.items()}
STEPS = 2


def conflicts(options):
    """Return the words that a refusal of these options may have."""
    return [
        word
        for one, values, other, others, word in CONFLICTS
        if options[one] in values and options[other] in others
    ]


def pairs_of(options):
    return set(itertools.combinations(options.items(), 2))


def _random_options(rng, given):
    """Complete some options at random, without a conflict; None if none was found."""
    for _ in range(30):
        options = dict(given)
        for name in ["model", *rng.permutation(list(OPTIONS)[1:])]:
            unset = dict.fromkeys(OPTIONS, "unset")
            values = [
                value
                for value in ([given[name]] if name in given else OPTIONS[name])
                if not conflicts(unset | options | {name: value})
            ]
            if not values:
                break
            options[name] = values[rng.integers(len(values))]
        else:
            return {name: options[name] for name in OPTIONS}
    return None


def every_pair():
    items = [(name, value) for name, values in OPTIONS.items() for value in values]
    return [(a, b) for a, b in itertools.combinations(items, 2) if a[0] != b[0]]


def covering(seed):
    """Return cases that hold every pair of values that some model accepts.

    Each case is the best of a few random ones around a pair that is still missing.
    """
    rng, cases, held = np.random.default_rng(seed), [], set()
    wanted = every_pair()
    for pair in (wanted[i] for i in rng.permutation(len(wanted))):
        if pair not in held and (first := _random_options(rng, dict(pair))):
            tries = [
                first,
                *(_random_options(rng, dict(pair)) or first for _ in range(9)),
            ]
            best = max(tries, key=lambda options: len(pairs_of(options) - held))
            held |= pairs_of(best)
            cases.append(Case(best, 1000 * seed + len(cases)))
    return cases


def conflicting():
    """Return a plain case for each pair of values that is refused."""
    found = []
    for one, values, other, others, _ in CONFLICTS:
        for value, second in itertools.product(values, others):
            found.append(Case(PLAINEST | {one: value, other: second}, 0))
    return found


@dataclass
class Case:
    """Options, and the seed of their data; `changes` alters the model but not those."""

    options: dict
    seed: int
    changes: dict = field(default_factory=dict)

    def __getitem__(self, name):
        return self.changes.get(name, self.options[name])

    def __str__(self):
        chosen = (f"{k}={v}" for k, v in self.options.items() if v != PLAINEST[k])
        return f"{self.seed}: {', '.join(chosen)}"

    def but(self, **changes):
        return Case(self.options, self.seed, self.changes | changes)

    @property
    def names(self):
        count = {"BDAR1Model": 2, "BDARModel": 2, "MDARModel": 3}.get(self["model"], 1)
        return list("abc"[:count])

    def margin(self, name):
        if self["margin"] == "mixed":
            return "poisson" if name == "a" else "categorical"
        return "categorical" if self["margin"] == "two states" else self["margin"]

    def size(self, name):
        """Return the number of a series' states, or 0 for counts."""
        if self.margin(name) in COUNTS:
            return 0
        return 2 if self["margin"] == "two states" else 3 + (name == "a")

    def absorbing(self, name):
        """Return a series' absorbing states: the first series has its highest, or 0."""
        return [max(self.size(name) - 1, 0)] * (self["absorbing"] and name == "a")

    @property
    def hold_back(self):
        reads_last = any(self.options[k] for k in ("local", "absorbing", "feedback"))
        return max(self.options["order"], int(reads_last))

    @property
    def covariates(self):
        """The names of the margins' covariates, and of those of persistence."""
        return (
            ["x"] * (self["covariates"] in ("margins", "both")),
            ["w"] * (self["covariates"] in ("persistence", "both")),
        )

    @cached_property
    def table(self):
        """The series and the covariates x and w, by unit and period."""
        rng = np.random.default_rng(self.seed)
        while True:
            units = [self._unit(rng) for _ in range(12 if self["panel"] else 1)]
            table = pd.concat(dict(enumerate(units)), names=["unit", "period"])
            if (table[self.names].nunique() > 1).all():
                return table.sort_index() if self["panel"] else table.droplevel(0)

    @cached_property
    def table_as_used(self):
        """The table with any incomplete rows dropped, as ``missing="drop"`` asks."""
        table = self.table.copy()
        if self["gaps"] == "dropped":
            table.loc[table[self.names].isna().any(axis=1), self.names] = np.nan
        return table

    def _unit(self, rng):
        length = 8 if self["panel"] else int(rng.integers(45, 80))
        if self["panel"] == "withdrawals":
            length = int(rng.integers(5, 10))
        table = pd.DataFrame(rng.normal(size=(length, 2)).round(2), columns=["x", "w"])
        shared = rng.random(length)
        for name in self.names:
            table[name] = self._series(name, table["x"].to_numpy(), shared, rng)
        gaps, middle = self["gaps"], length // 2 + 1
        if gaps:
            for i, name in enumerate(self.names):
                rows = [middle + 5 * i + 15, middle - 9 * i] if length > 9 else [middle]
                if length > 9 or rng.random() < 0.3 / len(self.names) ** 0.5:
                    table.loc[[row for row in rows if row < length - 1], name] = np.nan
        if gaps == "at the end" and rng.random() < (0.3 if self["panel"] else 1):
            table.loc[length - 1, self.names[-1]] = np.nan
        if gaps == "dropped" and rng.random() < (0.4 if self["panel"] else 1):
            table.loc[length // 3 + 1, ["x", "w"]] = np.nan
        if self["panel"] == "withdrawals" and self.options["absorbing"]:
            arrived = table["a"].isin(self.absorbing("a")).cumsum().shift(fill_value=0)
            table = table[(arrived == 0) | (table.index < 4)]
        return table

    def _series(self, name, x, shared, rng):
        """Return a walk that mostly stays, and moves with the others and with x."""
        highest, absorbing = (self.size(name) or 5) - 1, self.absorbing(name)
        states = [state for state in range(highest + 1) if state not in absorbing]
        values, moving = [rng.choice(states[:3])], rng.uniform(0.2, 0.5)
        for t in range(1, len(x)):
            value = values[-1]
            if value not in absorbing and (shared[t] + rng.random()) / 2 < moving:
                step = rng.choice([1, 1, 1, 2]) * np.sign(x[t] / 2 + rng.normal())
                value = int(np.clip(value + step, 0, highest))
                # A lone series that is absorbed early would leave no sample.
                if value in absorbing and not self["panel"]:
                    value = rng.choice(states)
            values.append(value)
        if absorbing and not self["panel"] and (len(states) == 1 or rng.random() < 0.5):
            values[-3:] = absorbing * 3
        return np.array(values, dtype=float)

    @cached_property
    def future(self):
        """The covariates of the periods ahead, the same for all units."""
        values = np.random.default_rng(self.seed).normal(size=(STEPS, 2)).round(2)
        return pd.DataFrame(values, columns=["x", "w"])

    @property
    def ahead(self):
        """The keywords that give a forecast its covariates."""
        used = [name for names in self.covariates for name in names]
        return {"exog": self.future[used]} if used else {}

    def model(self, table=None, names=None):
        """Build the model, by default of the case's own table and series."""
        table, names = self.table if table is None else table, names or self.names
        keywords = {
            name: self[name]
            for name in ("variant", "copula", "equal_phi", "structure", "local")
            if self[name]
        }
        keywords |= {
            name: self[name] for name in ("shrinkage", "feedback") if self[name]
        }
        margins = {name: self.margin(name) for name in names}
        keywords["margins"] = margins if len(names) > 1 else margins["a"]
        if states := {
            name: range(self.size(name)) for name in names if self.size(name)
        }:
            keywords["states"] = states
        if self["absorbing"]:
            keywords["absorbing"] = {"a": self.absorbing("a")}
        if self["gaps"] == "dropped":
            keywords["missing"] = "drop"
        if self["model"] in ("DARModel", "NDARMAModel", "BDARModel"):
            keywords |= {"order": self["order"], "hold_back": self.hold_back}
        elif self["order"] != 1:
            keywords["order"] = self["order"]
        if self["model"] == "NDARMAModel":
            keywords["order"] = self["order"], self.changes.get("innovations", 1)
        model, (exog, persistence) = getattr(bdar_sm, self["model"]), self.covariates
        if self["formula"]:
            formula = f"{' + '.join(names)} ~ {' + '.join(exog) or 1}"
            second = "~ w" if persistence else None
            return model.from_formula(formula, table, second, **keywords)
        for keyword, columns in [("exog", exog), ("exog_persistence", persistence)]:
            keywords |= {keyword: table[columns]} if columns else {}
        return model(table[names], **keywords)

    def constraints(self, model):
        """Fix the first or the last parameter, at a value that its range always has."""
        if not self["fixed"]:
            return {}
        name = model.param_names[0 if self["fixed"] == "first" else -1]
        copula_from_one = self["copula"] in ("gumbel", "joe") and "delta" in name
        return {name: 1.5 if copula_from_one else 0.3}

    def fit(self, model=None, constraints=None):
        model = model or self.model()
        keywords = {"cov_type": self["covariance"]} if self["covariance"] else {}
        if self["covariance"] == "HAC":
            keywords["cov_kwds"] = {"maxlags": 2}
        if constraints is None:
            constraints = self.constraints(model)
        return model.fit_constrained(constraints, **keywords)
