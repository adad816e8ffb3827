"""Data take each step of reading once, and further columns stay with their rows."""

import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import design, fit
from numpy.testing import assert_array_equal

from bdar_sm import BDAR1Model, discretize
from bdar_sm.data import frames, intake, keys, new_rows
from bdar_sm.data.states import scale
from bdar_sm.data.time import timeline
from bdar_sm.distributions.margins.categorical import Categorical

SERIES = design().simulate(120, rng=0)
DATA = SERIES.assign(year=range(1900, 2020), x=np.sin(np.arange(120)))
STEPS = {
    step.__code__: step.__name__
    for step in (
        intake.as_frame,
        keys.split,
        scale.encode,
        timeline.arrange,
        intake.assemble,
    )
}
EACH_ONCE = {"as_frame": 1, "split": 1, "encode": 2, "arrange": 1, "assemble": 1}


def steps_taken(action, table):
    """Count the calls of each step, and how often the user's `table` is converted."""
    calls = Counter()

    def record(frame, event, _):
        if event == "call" and frame.f_code in STEPS:
            calls[STEPS[frame.f_code]] += 1
        elif event == "call" and frame.f_code is frames.to_pandas.__code__:
            calls["to_pandas"] += frame.f_locals["data"] is table

    previous = sys.getprofile()
    sys.setprofile(record)
    try:
        action(table)
    finally:
        sys.setprofile(previous)
    return dict(calls)


@pytest.mark.parametrize(
    ("action", "table"),
    [
        (BDAR1Model, SERIES),
        (BDAR1Model, SERIES.to_numpy()),
        (lambda table: BDAR1Model(table, DATA[["x"]], time="year"), DATA.iloc[:, :3]),
        (
            lambda table: BDAR1Model.from_formula("y1 + y2 ~ x", table, time="year"),
            DATA,
        ),
        (
            lambda table: intake.read(intake.keyed_table(table, "year")),
            DATA.iloc[:, :3],
        ),
    ],
    ids=["frame", "array", "time and exog", "formula", "keys first"],
)
def test_a_model_takes_each_step_once(action, table):
    assert steps_taken(action, table) == {"to_pandas": 1, **EACH_ONCE}


@pytest.mark.parametrize("method", ["append", "apply"])
def test_new_rows_take_each_step_once(method):
    results = fit(BDAR1Model(SERIES[:80], variant=1))
    found = steps_taken(getattr(results, method), SERIES[80:])
    assert found == {"to_pandas": 1, **EACH_ONCE}


def test_discretize_takes_the_first_two_steps_once():
    found = steps_taken(
        lambda table: discretize(table, quantiles=3, time="year"), DATA[["x", "year"]]
    )
    assert found == {"to_pandas": 1, "as_frame": 1, "split": 1}


# The rows are out of order, and firm "a" skips 2002.
PANEL = pd.DataFrame(
    {
        "firm": list("babaab"),
        "year": [2001, 2003, 2000, 2000, 2001, 2002],
        "y": [1, 2, 2, 1, 1, 2],
        "size": [21, 13, 20, 10, 11, 22],
    }
)
SIZES = [10, 11, np.nan, 13, 20, 21, 22]


def read_panel(table=PANEL, weights="size"):
    return intake.read(
        table, groups="firm", time="year", freq=1, row_columns={"weights": weights}
    )


@pytest.mark.parametrize("weights", [PANEL["size"].to_numpy(), PANEL["size"][::-1]])
def test_a_row_column_is_given_by_name_or_by_values_and_follows_its_rows(weights):
    for data in (read_panel(), read_panel(PANEL.drop(columns="size"), weights)):
        assert data.names == ["y"]
        assert_array_equal(data.row_columns["weights"], SIZES)


def test_a_row_column_stays_with_rows_that_are_taken_or_appended():
    data = read_panel()
    assert_array_equal(data.latest(1).row_columns["weights"], [13, 22])
    first_firm = data.between(np.array([1, 7]), np.array([4, 7]))
    assert_array_equal(first_firm.row_columns["weights"], [11, np.nan, 13])
    longer = new_rows.extend(
        data,
        pd.DataFrame({"firm": ["a"], "year": [2005], "y": [1], "size": [15]}),
        None,
        None,
        None,
        margins=[Categorical],
        missing="none",
        order=1,
        append=True,
        refit=False,
        row_columns={"weights": "size"},
    )
    assert_array_equal(
        longer.row_columns["weights"], [*SIZES[:4], np.nan, 15, *SIZES[4:]]
    )
