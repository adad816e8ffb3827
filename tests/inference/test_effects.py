"""Marginal effects through a formula, and results that are free of units."""

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit, punch, words
from numpy.testing import assert_allclose
from saved_cases import FOLDER

from bdar_sm import BDAR1Model, load, lr_test

RNG = np.random.default_rng(0)
DATA = (
    design()
    .simulate(300, rng=0)
    .assign(
        x=RNG.uniform(1, 4, 300),
        z=RNG.normal(size=300),
        flag=RNG.integers(0, 2, 300),
        season=RNG.choice(list("uvw"), 300),
    )
)
DATA = DATA.assign(**punch(DATA[["y1", "y2"]], 0.03, seed=0))
COMPLETE = DATA.ffill()


def averaged(results, data, **changes):
    return results.apply(data.assign(**changes)).predict().mean().to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margins", "persistence"),
    [
        ("x + I(x**2)", None),
        ("np.log(x) * z", "~ x"),
        ("x * C(season)", None),
        ("bs(x, knots=[2.5], lower_bound=0, upper_bound=5)", "~ z"),
        ("center(x) + I(x > 2)", None),
    ],
)
def test_a_variable_acts_through_all_of_its_terms(margins, persistence):
    model = BDAR1Model.from_formula(
        f"y1 + y2 ~ {margins}", COMPLETE, persistence, variant=3
    )
    results, x = fit(model), COMPLETE["x"]
    low, high = (averaged(results, COMPLETE, x=x + step) for step in (-1e-6, 1e-6))
    assert_allclose(results.get_margeff().margeff["x"], (high - low) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_factors_and_dummies_change_from_level_to_level():
    formula = "y1 + y2 ~ C(season, Treatment('v')) * x + flag:z + flag"
    results = fit(BDAR1Model.from_formula(formula, COMPLETE, "~ season", variant=1))
    effects = results.get_margeff(dummy=True)
    for name, variable, ends in [
        ("C(season, Treatment('v'))[T.u]", "season", "vu"),
        ("C(season, Treatment('v'))[T.w]", "season", "vw"),
        ("flag", "flag", (0, 1)),
    ]:
        low, high = (averaged(results, COMPLETE, **{variable: end}) for end in ends)
        assert_allclose(effects.margeff[name], high - low, atol=1e-10)
    assert set(effects.margeff.columns[2:]) == {"flag", "x", "z", "flag:z"}
    assert "flag:z" not in str(effects)
    assert (effects.margeff_se > 0).all(axis=None)


def test_a_factor_computed_from_a_number_is_that_factor():
    data = DATA.assign(high=DATA["x"] > 2)
    computed, given = (
        fit(
            BDAR1Model.from_formula(f"y1 + y2 ~ {term} * z", data, variant=1)
        ).get_margeff()
        for term in ("I(x > 2)", "high")
    )
    assert list(computed.margeff) == ["I(x > 2)[T.True]", "z"]
    assert_allclose(computed.summary_frame(), given.summary_frame(), atol=1e-8)


def test_the_log_of_a_skewed_variable_and_a_root_of_zero():
    data = COMPLETE.assign(
        size=np.exp(4 * COMPLETE["z"]), x=(COMPLETE["x"] - 2).clip(0)
    )
    results = fit(
        BDAR1Model.from_formula("y1 + y2 ~ np.log(size) + np.sqrt(x)", data, variant=1)
    )
    effects = results.get_margeff()
    low, high = (
        results.apply(data.assign(size=data["size"] * (1 + h))).predict()
        for h in (-1e-6, 1e-6)
    )
    expected = ((high - low).div(2e-6 * data["size"][1:], axis=0)).mean()
    assert_allclose(effects.margeff["size"], expected, rtol=1e-3)
    assert effects.margeff["x"].isna().all()
    assert effects.margeff["np.sqrt(x)"].notna().all()
    assert "x has no average effect" in words(effects)


@pytest.mark.parametrize(
    "term",
    [
        "C(n % 3)",
        "pd.cut(x, [0, 2, 3, 5])",
        "C(np.digitize(x, [2, 3]))",
        "I(season == 'u') + I(season == 'w')",
    ],
)
def test_three_computed_levels_give_the_effects_of_a_factor(term):
    data = COMPLETE.assign(n=np.digitize(COMPLETE["x"], [2, 3]))
    data["season"] = data["n"].map(dict(enumerate("vuw")))
    computed, given = (
        fit(BDAR1Model.from_formula(f"y1 + y2 ~ {text}", data, variant=1)).get_margeff()
        for text in (term, "C(n)")
    )
    assert_allclose(computed.margeff.iloc[:, :2], given.margeff, atol=1e-6)
    assert len(computed.summary().tables[0].data) == len(given.summary().tables[0].data)


def test_effects_follow_shuffled_appended_and_saved_rows(tmp_path):
    data = DATA.set_axis(pd.period_range("1950", periods=300, freq="Q"))
    formula = "y1 + y2 ~ I(z**2) + C(season)"
    expected = (
        fit(BDAR1Model.from_formula(formula, data, variant=1)).get_margeff().margeff
    )
    shuffled = BDAR1Model.from_formula(
        formula, data[:200].sample(frac=1, random_state=0), variant=1
    )
    fit(shuffled).append(data[200:], refit=True).save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").get_margeff().margeff, expected, atol=1e-5)
    old = load(FOLDER / "format1-formula.pickle")
    table = old.get_margeff().margeff
    assert {"x", "center(np.log(x))", "C(season)[T.v]"} <= set(table)


@pytest.mark.slow
def test_nothing_depends_on_a_covariates_unit_or_origin():
    def numbers(unit, origin):
        exog = DATA[["x", "z"]].assign(x=unit * (DATA["x"] + origin))
        results = fit(
            BDAR1Model(
                COMPLETE[["y1", "y2"]], exog, variant=1, exog_persistence=exog[["x"]]
            )
        )
        name = "beta[y1:x]"
        return [
            *results.pvalues.filter(regex=":[xz]"),
            results.wald_test(f"{name} = 0, beta[y1:z] = 0").statistic,
            lr_test(
                fit(BDAR1Model(COMPLETE[["y1", "y2"]], exog[["z"]], variant=1)), results
            ).pvalue,
            *sorted(unit * np.array(results.profile(name, [0]).interval)),
            *sorted(unit * results.bootstrap(3, rng=0).conf_int().loc[name]),
            *unit * results.get_margeff().margeff["x"],
            *results.forecast(2, method="exact", exog=exog[:2]).joint.iloc[-1],
        ]

    expected = numbers(1, 0)
    for unit, origin in [(1e-9, 0), (-1e11, 2e4)]:
        assert_allclose(numbers(unit, origin), expected, rtol=1e-3, atol=1e-6)
