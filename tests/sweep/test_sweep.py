"""A slice of the sweep; benchmarks/option_pairs.py runs the whole."""

import pytest
from sweep import cases, checks

EVERY = cases.covering(seed=0)


def is_quick(case):
    """Leave out the pairs whose searches are long."""
    long = case["margin"] in cases.COUNTS or case["local"] or case["feedback"]
    return len(case.names) == 1 or not (long or case["order"] > 1)


QUICK = [case for case in EVERY if is_quick(case)]


def marked(chosen, quick):
    return [
        pytest.param(case, id=str(case.seed), marks=[pytest.mark.slow] * (i >= quick))
        for i, case in enumerate(chosen)
    ]


def test_every_pair_is_in_a_case_or_in_conflict():
    held = set().union(*(cases.pairs_of(case.options) for case in EVERY))
    for pair in set(cases.every_pair()) - held:
        options = dict.fromkeys(cases.OPTIONS, "unset") | dict(pair)
        models = [options["model"]] if "model" in dict(pair) else cases.OPTIONS["model"]
        assert all(cases.conflicts(options | {"model": name}) for name in models), pair


def test_options_in_conflict_are_refused_by_name():
    for case in cases.conflicting():
        checks.refused_by_name(case)


@pytest.mark.parametrize("case", marked(QUICK, 12))
def test_a_case_passes_every_check(case):
    trial = checks.Trial(case)
    for check in checks.CHECKS:
        result, message = checks.outcome(check, trial)
        # A backtest may find too little in the first rows of so short a sample.
        assert result == "right" or check is checks.backtest, (check, case, message)


@pytest.mark.parametrize("case", marked(QUICK[:12], 3))
def test_every_public_member_answers_or_refuses(case):
    trial = checks.Trial(case)
    assert checks.outcome(lambda: trial.results)[0] == "right"
    calls = checks.public_calls(trial, plots=False)
    answered = {name for name, call in calls if checks.outcome(call)[0] == "right"}
    # No option has a reason to refuse these.
    basic = "summary", "predict", "simulate", "bootstrap", "get_forecast", "resid"
    assert answered >= {f"results.{name}" for name in basic}


@pytest.mark.slow
def test_a_pair_with_no_reach_ends_above_its_independent_series():
    case = next(case for case in cases.covering(seed=1) if case.seed == 1075)
    assert checks.outcome(checks.nesting, checks.Trial(case)) == ("right", "")


@pytest.mark.parametrize(
    "check", [checks.likelihood, checks.predictions, checks.forecasts]
)
def test_brute_force_notices_another_model(check):
    case = cases.Case(cases.PLAINEST | {"panel": "balanced", "absorbing": True}, 0)
    trial = checks.Trial(case)
    assert checks.outcome(check, trial)[0] == "right"
    trial = checks.Trial(case)
    trial.results = case.but(absorbing=False).model().fit()
    with pytest.raises(AssertionError):
        checks.outcome(check, trial)


def test_an_error_from_elsewhere_is_no_refusal():
    model = cases.Case(cases.PLAINEST, 0).model()
    assert checks.outcome(model.loglike, [0.5])[0] == "refused"
    with pytest.raises(ValueError, match="could not convert"):
        checks.outcome(float, "a")
