"""Codes for missing values, and cuts at rounding errors and ties."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from bdar_sm import BDAR1Model, DARModel, discretize

DATA = design().simulate(80, rng=0).set_axis(["a", "b"], axis=1)
HOLES = np.arange(80)[:, None] % 20 == [7, 13]


@pytest.mark.parametrize(
    ("coded", "na_values"),
    [
        (DATA.mask(HOLES, -9), -9),
        (DATA.mask(HOLES, np.tile([99, -99.99], (80, 1))), [99, "-99.99"]),
        (DATA.mask(HOLES, -99.9).astype("float32"), -99.9),
        (DATA.astype(str).mask(HOLES, "NR"), "NR"),
        (DATA.mask(HOLES, np.tile([0, 9], (80, 1))), {"a": 0, "b": [9]}),
        (DATA.mask(HOLES, 9).astype(pd.CategoricalDtype([1, 2, 3, 9], True)), 9),
    ],
)
@pytest.mark.parametrize("margins", ["categorical", "binomial", "poisson"])
def test_stated_codes_are_missing_in_new_rows_too(coded, na_values, margins):
    results, expected = (
        fit(BDAR1Model(data[:60], variant=1, margins=margins, **options)).append(
            data[60:]
        )
        for data, options in [(coded, {"na_values": na_values}), (DATA.mask(HOLES), {})]
    )
    assert results.llf == expected.llf


@pytest.mark.parametrize("code", [-1, -9, 9, 99, -999, 9999])
def test_a_usual_code_far_off_the_scale_warns_unless_it_is_declared(code):
    coded = DATA["a"].mask(HOLES[:, 0], code)
    with pytest.warns(ValueWarning, match=rf"'a' holds {code}, .*na_values=\[{code}\]"):
        DARModel(coded)
    DARModel(coded, states=sorted(set(coded)))
    with pytest.raises(ValueError, match="both states= and na_values="):
        DARModel(coded, states=sorted(set(coded)), na_values=code)


@pytest.mark.parametrize(
    "scale",
    [
        range(1, 10),
        range(-9, 10),
        [-1, 0, 1],
        [-1, 1],
        [1, 5, 9],
        [0, 25, 50, 75, 99],
        range(90, 100),
    ],
)
def test_real_scales_do_not_warn(scale):
    assert DARModel(np.repeat(scale, 9)).states == {"y": list(scale)}


@given(st.integers(0, 10**5), st.sampled_from([1, 2]), st.sampled_from([1e-9, 1, 1e9]))
def test_changes_fall_as_their_printed_values_do(level, digits, unit):
    ticks = level + np.cumsum(np.random.default_rng(level).integers(-2, 3, 60))
    changes = np.diff(ticks / 10**digits) * unit
    for options, exact in [
        ({"cuts": np.array([-1, 0, 1]) / 10**digits * unit}, {"cuts": [-1, 0, 1]}),
        ({"quantiles": 2}, {"quantiles": 2}),
    ]:
        assert discretize(changes, **options).equals(
            discretize(np.diff(ticks), **exact)
        )


def test_real_differences_stay():
    assert discretize([0.1, 0.1 + 1e-9], cuts=[0.1]).tolist() == [1, 2]
    assert discretize([1e9, 1e9 + 0.01], cuts=[1e9]).tolist() == [1, 2]
    assert discretize([Decimal("1.5"), Decimal("2.5")], cuts=[2]).tolist() == [1, 2]
    assert discretize(
        ["1.5", "NR", 3], cuts=[2], na_values="NR"
    ).cat.codes.tolist() == [0, -1, 1]


def test_ties_leave_no_state_empty():
    rate = np.repeat([0.25, 1.0, 2.5], [60, 25, 5])
    with pytest.warns(ValueWarning, match="67%, 28%, 6%"):
        states = discretize(rate, quantiles=3)
    assert states.value_counts(sort=False).tolist() == [60, 25, 5]
    halves = discretize(np.repeat([0, 1], [40, 45]), quantiles=2)
    assert halves.value_counts(sort=False).tolist() == [40, 45]
