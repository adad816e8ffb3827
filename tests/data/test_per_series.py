"""The three forms of an option that may differ between series."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import design

from bdar_sm import BDAR1Model, discretize
from bdar_sm.data.per_series import per_series

NAMES = ["a", "b"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("poisson", ("poisson", "poisson")),
        ([1, 2], (1, 2)),
        (np.array([1, 2]), (1, 2)),
        (pd.Series([1, 2]), (1, 2)),
        ({"b": 2}, (0, 2)),
        (pd.Series({"b": 2, "a": 1}), (1, 2)),
    ],
)
def test_single_values(given, expected):
    assert per_series(given, NAMES, "option", 0) == expected


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([1, 2], [[1, 2], [1, 2]]),
        ([], [[], []]),
        (iter([1, 2]), [[1, 2], [1, 2]]),
        (pd.Series({"a": 1, "b": 2}), [[1, 2], [1, 2]]),
        ([[1, 2], None], [[1, 2], None]),
        ({"b": [3]}, [None, [3]]),
        (pd.Series({"b": [3]}), [None, [3]]),
        (pd.DataFrame({"b": [3, None], "a": [1, 2]}), [[1, 2], [3]]),
    ],
)
def test_values_that_are_lists(given, expected):
    found = per_series(given, NAMES, "option", lists=True)
    assert [None if value is None else list(value) for value in found] == expected


def test_a_wrong_number_or_name_is_refused():
    with pytest.raises(ValueError, match="one value, or one for each of the 2 series"):
        per_series([1, 2, 3], NAMES, "option")
    with pytest.raises(ValueError, match="one list, or one for each of the 2 series"):
        per_series([[1, 2]], NAMES, "option", lists=True)
    with pytest.raises(ValueError, match="option names 'c', but the series are 'a'"):
        per_series({"c": 1}, NAMES, "option")


def test_an_endless_list_of_states_is_refused():
    with pytest.raises(ValueError, match="too long"):
        BDAR1Model(design().simulate(50, rng=0), states=itertools.count())


def test_lists_in_order_mean_the_same_as_lists_by_name():
    data = pd.DataFrame({"a": [1, 2, 2] * 8 + [3, 3], "b": [1, 2] * 12 + [3, 1]})
    for build in (
        lambda **options: BDAR1Model(data, **options),
        lambda **options: BDAR1Model.from_formula("a + b ~ 1", data, **options),
    ):
        assert (build(na_values=[None, [3]]).endog == -1).sum(axis=0).tolist() == [0, 1]
        in_order, by_name = build(absorbing=[[3], []]), build(absorbing={"a": 3})
        assert in_order.param_names == by_name.param_names
        assert in_order.loglike(by_name.start_params) == by_name.loglike(
            by_name.start_params
        )
    assert discretize(data, cuts=[[1], [1, 2]]).attrs["cuts"] == {"a": [1], "b": [1, 2]}
