"""Fits that cover everything a saved file can hold.

When the format number rises, run this file once to add its files to ``saved/``. The
files of earlier formats stay as they are. Those in ``saved/faults/`` were written by
version 0.1.0, of ``y ~ I(age**2)`` and ``y ~ age`` on int8, and of ``y ~ expit(x)``.
"""

import json
from pathlib import Path

import many
import numpy as np
import pandas as pd
from helpers import design, fit, punch, quietly

from bdar_sm import BDAR1Model, BDARModel, DARModel, MDARModel, NDARMAModel
from bdar_sm.models.serialization.saved_format import FORMAT

FOLDER = Path(__file__).parent / "saved"
FUTURE = pd.DataFrame({"x": [0.5, 2.0], "season": ["u", "w"]})


def cases():
    data = design().simulate(90, rng=0).set_axis(["a", "b"], axis=1)
    gaps = punch(data, 0.08, seed=0)
    gaps.iloc[-1, 0] = np.nan
    words = pd.CategoricalDtype(["low", "mid", "high", "unseen"], ordered=True)
    text = data.apply(lambda column: pd.Categorical.from_codes(column - 1, dtype=words))
    days = pd.date_range("2021-03-01", periods=30, tz="Europe/Prague", name="day")
    panel = gaps.set_axis(
        pd.MultiIndex.from_product([list("pqr"), days], names=["firm", "day"])
    )
    panel = panel.assign(
        x=1.5 + np.sin(np.arange(90)), season=np.resize(list("uvw"), 90)
    )
    formula = BDAR1Model.from_formula(
        "a + b ~ center(np.log(x))", panel, "~ C(season)", variant=2, feedback=True
    )
    counts = BDAR1Model(
        gaps.assign(a=pd.cut(gaps["a"], [0, 1, 3])),
        margins=("categorical", "negative_binomial"),
        variant=3,
    )
    ending = gaps.assign(b=gaps["b"].where(gaps.index < 85, 4))
    local = BDAR1Model(
        ending,
        states=range(1, 6),
        local=[True, False],
        absorbing={"b": [4]},
        shrinkage=2,
    )
    ragged = many.sample(90).assign(a=gaps["a"].where(gaps.index > 5), still=1)
    return {
        "local": fit(local),
        "lags": fit(BDARModel(gaps, order=2, hold_back=3, variant=3)),
        "many": many.calmly(MDARModel(ragged, local={"c": True}).fit),
        "dar": fit(
            DARModel.from_formula("a ~ x", panel, "~ C(season)", order=2, local=True)
        ),
        "levels": fit(
            DARModel.from_formula(
                "a ~ I(x**2) + C(season)",
                panel.assign(
                    season=panel["season"].mask(panel.index.isin(days[:1], 1), "t")
                ),
            )
        ),
        "start": fit(BDAR1Model(panel[["a", "b"]], variant=3)).apply(
            panel[["a", "b"]].dropna().groupby("firm").tail(1)
        ),
        "plain": fit(
            BDAR1Model(
                text.set_axis(pd.period_range("1930", periods=90, freq="Y")),
                copula="gumbel",
            ),
            cov_type="HAC",
            cov_kwds={"maxlags": 2},
        ),
        "formula": fit(formula, cov_type="cluster"),
        "counts": quietly(counts.fit_constrained, {"delta_innovation": 2}),
        "ndarma": fit(
            NDARMAModel(
                text["a"]
                .astype(object)
                .set_axis(
                    pd.date_range("2000-01-31", periods=90, freq=pd.offsets.MonthEnd())
                ),
                hold_back=2,
            )
        ),
    }


def fingerprint(results):
    """Return numbers and labels that the results must give, once loaded."""
    exog = FUTURE if results.model._spec.data.designs[0].names else None
    forecast = results.forecast(2, method="exact", exog=exog)
    joint = forecast.select(list(forecast.marginals)[:2]).joint
    if isinstance(results.model, MDARModel):
        overall = results.corr_mechanism.iloc[0]
    else:
        overall = [results.llf, results.bic] if results.nobs else [results.df_resid]
    numbers = [
        *overall,
        *results.params,
        *results.bse.fillna(-1),
        *joint.to_numpy()[:, :6].ravel(),
    ]
    labels = [
        *results.params.index,
        *results.at_bound,
        results.cov_type,
        *joint.index,
        *joint.columns[:6],
    ]
    return {
        "numbers": numbers,
        "labels": [
            " ".join(map(str, z)) if isinstance(z, tuple) else str(z) for z in labels
        ],
    }


if __name__ == "__main__":
    for name, results in cases().items():
        stem = FOLDER / f"format{FORMAT}-{name}"
        results.save(f"{stem}.pickle")
        results.save(f"{stem}-lean.pickle", remove_data=True)
        stem.with_suffix(".json").write_text(json.dumps(fingerprint(results)) + "\n")
