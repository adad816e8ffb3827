"""The specification checks, the covariances and the list of notes, each on its own."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import sandwich_covariance as sandwich

from bdar_sm import DARModel, compare
from bdar_sm.fitting.covariance import Covariance, covariance_settings
from bdar_sm.fitting.specification_checks import run_checks
from bdar_sm.inference import notes


def walk(length, seed=0):
    """Return a walk on five states that never skips one."""
    steps = np.random.default_rng(seed).choice([-1, 0, 1], length)
    return np.abs(steps.cumsum() % 8 - 4)


def checks_of(results):
    return {
        check.name: check for check in run_checks(results._fit.spec, results._fit.x)
    }


def test_far_jumps_is_the_score_statistic_of_the_reach():
    states = walk(200)
    results = quietly(DARModel(states).fit)
    margin = results.params.filter(like="p[").to_numpy()
    margin = np.append(margin, 1 - margin.sum())
    mean = variance = 0
    for last in states[:-1][np.diff(states) != 0]:
        others = np.delete(np.arange(5), last)
        skips = np.abs(others - last) - 1
        expected = np.average(skips, weights=margin[others])
        mean += expected
        variance += np.average((skips - expected) ** 2, weights=margin[others])
    check = checks_of(results)["far_jumps"]
    assert_allclose(check.statistic, -mean / np.sqrt(variance))
    assert_allclose(check.pvalue, stats.norm.cdf(check.statistic))
    assert check.note in results.summary().notes


def test_a_check_that_passes_has_a_statistic_and_no_finding():
    states = np.random.default_rng(0).integers(5, size=100).repeat(2)
    (check,) = checks_of(quietly(DARModel(states).fit)).values()
    assert (check.name, check.finding) == ("far_jumps", "")
    assert check.pvalue > 0.01


def test_a_state_that_is_never_left_has_its_expected_exits():
    results = quietly(DARModel(np.append(walk(200), [5] * 40)).fit)
    leaving = (1 - results.params["phi.L1"]) * results.params.filter(like="p[").sum()
    check = checks_of(results)["absorbing_states"]
    assert_allclose(check.statistic, 39 * leaving)
    assert "absorbing=[5]" in check.remedy


@pytest.mark.parametrize("cov_type", ["HC0", "HAC", "cluster"])
def test_each_meat_is_statsmodels(cov_type):
    spec = DARModel(walk(60), 0)._spec
    scores = np.random.default_rng(1).normal(size=(60, 3))
    groups = np.arange(60) // 7
    keywords, expected = {
        "HC0": ({}, sandwich.S_white_simple(scores)),
        "HAC": ({"maxlags": 3}, sandwich.S_hac_simple(scores, 3)),
        "cluster": (
            {"groups": groups, "use_correction": False},
            sandwich.S_crosssection(scores, groups),
        ),
    }[cov_type]
    covariance = Covariance.of(covariance_settings(spec, cov_type, keywords))
    assert_allclose(covariance.meat(spec, scores, 3), expected)


def test_a_note_in_the_list_reaches_summaries_and_comparisons(monkeypatch):
    def new_note(fit):
        return ["It has two lags."] if fit.spec.likelihood.order == 2 else []

    monkeypatch.setattr(notes, "NOTES", [*notes.NOTES, notes._everywhere(new_note)])
    states = pd.Series(walk(200))
    fits = {f"p{p}": quietly(DARModel(states, p, hold_back=2).fit) for p in (1, 2)}
    assert "It has two lags." in fits["p2"].summary().notes
    assert "It has two lags." not in fits["p1"].summary().notes
    assert "p2: It has two lags." in compare(fits).summary().notes
