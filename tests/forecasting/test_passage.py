"""First passages and spell lengths, against sums over paths and exact arithmetic."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import design, fit, punch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bdar_sm import BDAR1Model, BDAR1Process, DARModel, NDARMAModel, NDARMAProcess
from bdar_sm.forecasting import passage

P1, P2, PHI = [0.2, 0.5, 0.3], [0.25, 0.4, 0.35], (0.4, 0.3)
DATA = design().simulate(60, rng=0) - 1
EVENTS = [
    ({"y1": [0]}, "any", lambda i, j: i == 0),
    ({"y2": [0, 2]}, "all", lambda i, j: j != 1),
    ({"y1": [0], "y2": [2]}, "any", lambda i, j: (i == 0) | (j == 2)),
    ({"y1": [0, 1], "y2": 2}, "all", lambda i, j: (i < 2) & (j == 2)),
]


def held(model, values):
    return model.fit_constrained(dict(zip(model.param_names, values, strict=True)))


def table(reach=(1, 1), absorbing=((), ()), p1=P1):
    q1, q2 = map(reference.local_draws, (p1, P2), reach, absorbing)
    return reference.local_transitions(
        lambda k, m: q1[k], lambda k, m: q2[m], PHI, 3, 2
    )


def over_paths(start, tables, holds):
    """Add up every path of pairs on which the event holds at some time."""
    states, chances = list(np.ndindex(start.shape)), []
    for steps in range(1, len(tables) + 1):
        chances.append(
            sum(
                start[path[0]]
                * np.prod([tables[h][path[h] + path[h + 1]] for h in range(steps)])
                for path in itertools.product(states, repeat=steps + 1)
                if start[path[0]] and any(holds(*pair) for pair in path[1:])
            )
        )
    return chances


@pytest.mark.parametrize(("event", "how", "holds"), EVENTS)
@pytest.mark.parametrize("local", [False, True])
def test_a_pair_after_a_gap(event, how, holds, local):
    data = DATA.astype(float)
    data.iloc[-1, 0] = np.nan
    reach = (0.3, 0.5) if local else (1, 1)
    values = [*P1[:2], *reach[:local], *P2[:2], *reach[1 : 2 * local], *PHI, 3, 2]
    moves = table(reach)
    start = moves[tuple(DATA.iloc[-2])] * (np.arange(3) == DATA.iloc[-1, 1])
    found = held(BDAR1Model(data, local=local), values).first_passage(event, 3, how=how)
    expected = over_paths(start / start.sum(), [moves] * 3, holds)
    assert_allclose(found["probability"], expected)
    assert found.index.tolist() == [60, 61, 62]


@pytest.mark.parametrize(("event", "how", "holds"), EVENTS)
def test_covariates_and_feedback(event, how, holds):
    model = BDAR1Model(DATA, pd.DataFrame({"x": np.sin(np.arange(60))}), feedback=True)
    margins = [-1, 1, 0.5, 0.2, -0.6], [-0.5, 0.5, -0.4, 0.7, 0.1]

    def law(c0, c1, slope, first, second, x):
        return lambda k, m: np.diff(
            special.expit(
                np.array([-np.inf, c0, c1, np.inf])
                - (slope * x + first * (k - 1) + second * (m - 1))
            )
        )

    ahead = [2.0, -1.0]
    tables = [
        reference.local_transitions(law(*margins[0], x), law(*margins[1], x), PHI, 3, 2)
        for x in ahead
    ]
    start = np.zeros((3, 3))
    start[tuple(DATA.iloc[-1])] = 1
    found = held(model, [*margins[0], *margins[1], *PHI, 3, 2]).first_passage(
        event, 2, how=how, exog=pd.DataFrame({"x": ahead})
    )
    assert_allclose(found["probability"], over_paths(start, tables, holds))


def test_ndarma_by_the_likelihood_of_every_path():
    values, phi, psi = [0, 1, 1, 2, 0, 1], [0.3], [0.25]
    results = held(NDARMAModel(values), [*P1[:2], *phi, *psi])
    misses = [
        sum(
            reference.ndarma_likelihood([*values, *path], P1, phi, psi)
            for path in itertools.product([0, 1], repeat=steps)
        )
        for steps in range(3)
    ]
    found = results.first_passage([2], 2)["probability"]
    assert_allclose(found, 1 - np.array(misses[1:]) / misses[0])


def test_the_tail_of_counts_has_a_closed_form():
    model = BDAR1Model(DATA, variant=3, margins="poisson")
    results, event = held(model, [1.2, 2, *PHI, 3]), {"y1": range(4, 10**9)}
    hazard = (1 - PHI[0]) * stats.poisson.sf(3, 1.2)
    found = results.first_passage(event, 30)["probability"]
    assert_allclose(found, 1 - (1 - hazard) ** np.arange(1, 31), rtol=1e-7)
    assert_allclose(results.process.mean_first_passage(event)[0], 1 / hazard, rtol=1e-7)


def test_each_unit_of_a_panel_starts_from_its_own_state():
    values, event = [*P1[:2], *P2[:2], *PHI, 3, 2], {"y1": [0], "y2": [0]}
    data = punch(DATA, 0.1, seed=0)
    found = held(BDAR1Model(data, groups=np.arange(60) // 30), values).first_passage(
        event, 4
    )
    for unit, rows in enumerate([data[:30], data[30:]]):
        alone = held(BDAR1Model(rows), values).first_passage(event, 4)
        assert_allclose(found.loc[unit], alone)


def test_the_interval_is_that_of_the_bootstraps_estimates():
    results = DARModel(DATA["y2"]).fit()
    assert DATA["y2"].iloc[-1] != 0
    found = results.first_passage([0], 5, alpha=0.1, repetitions=41, rng=0).iloc[-1]
    draws = results.bootstrap(41, rng=0).params
    chances = 1 - (1 - (1 - draws["phi.L1"]) * draws["p[y2=0]"]) ** 5
    assert_allclose(found[["lower", "upper"]], np.quantile(chances, [0.05, 0.95]))


def test_a_certain_event_with_local_moves_and_covariates():
    # No probability is left after the first step, so there is nothing to move on.
    x = np.sin(np.arange(len(DATA) + 3))
    model = BDAR1Model(DATA, x[:-3], variant=1, local=True)
    found = fit(model).first_passage({"y1": model.states["y1"]}, 3, exog=x[-3:])
    assert_allclose(found["probability"], 1)


def test_events_with_one_seed_share_their_refits(monkeypatch):
    calls, refits = [], passage.refits
    monkeypatch.setattr(
        passage, "refits", lambda *args, **kw: calls.append(args) or refits(*args, **kw)
    )

    def ask(results, state, seed, repetitions=19):
        rng = np.random.default_rng(seed)
        table = results.first_passage(
            [state], 3, alpha=0.1, repetitions=repetitions, rng=rng
        )
        return *table.iloc[-1], rng.random()

    shared = DARModel(DATA["y2"]).fit()
    questions = [(0, 0), (1, 0), (1, 1), (1, 1, 21)]
    answers = [ask(shared, *question) for question in questions]
    assert len(calls) == 3
    assert answers == [
        ask(DARModel(DATA["y2"]).fit(), *question) for question in questions
    ]


def test_the_summary_names_the_states_without_a_chance():
    plain, shrunk = (
        fit(DARModel(DATA["y1"], states=range(5), shrinkage=s)) for s in (0, 2)
    )
    assert "no standard error: 3, 4 in y1. shrinkage=2" in plain.summary().extra_txt
    assert "never occur" not in shrunk.summary().extra_txt
    plain.remove_data()
    assert "3, 4 in y1" in plain.summary().extra_txt


def test_an_unseen_state_has_no_chance_without_shrinkage_and_its_interval_warns():
    plain, shrunk = (
        fit(DARModel(DATA["y1"], states=range(4), shrinkage=s)) for s in (0, 2)
    )
    with pytest.warns(SpecificationWarning, match="never in 3.*shrinkage="):
        assert not plain.first_passage([3], 4, alpha=0.1, repetitions=19).any(axis=None)
    assert np.isinf(plain.process.mean_first_passage([3])).all()
    table = shrunk.first_passage([3], 4, alpha=0.1, repetitions=19, rng=0)
    assert (table["probability"] > 0.005).all()
    assert (table["lower"] == 0).all()
    with pytest.warns(SpecificationWarning, match="too few.*at least 39"):
        shrunk.first_passage([0], 1, alpha=0.05, repetitions=38)


def pair(phi=PHI, **options):
    options = {"delta_innovation": 3, "delta_mechanism": 2, **options}
    return BDAR1Process(P1, P2, phi, states=range(3), **options)


def waits(moves, holds):
    """Solve w = 1 + Q w, where Q lacks the moves into the event."""
    outside = ~holds(*np.indices((3, 3))).ravel()
    return np.linalg.solve(np.eye(9) - moves.reshape(9, 9) * outside, np.ones(9))


@given(st.floats(0, 3), st.floats(0, 3), st.sampled_from(EVENTS))
def test_mean_waits_and_spells(first, second, case):
    event, how, holds = case
    known, moves = pair(reach=(first, second)), table((first, second))
    assert_allclose(known.mean_first_passage(event, how=how), waits(moves, holds))
    stays = np.einsum("kkj->k", moves[:, 0]), np.einsum("mim->m", moves[0])
    assert_allclose(known.expected_durations, 1 / (1 - np.concatenate(stays)))


def test_the_wait_to_return_is_one_over_the_stationary_probability():
    known = NDARMAProcess(P1, [0.5], reach=0.2)
    for state, share in known.stationary_distribution.items():
        assert_allclose(known.mean_first_passage([state])[state], 1 / share)


@pytest.mark.slow
def test_spells_of_a_longer_memory_agree_with_a_long_sample():
    for known in (
        NDARMAProcess(P1, [0.3, 0.3], reach=0.3),
        NDARMAProcess(P1, 0.3, 0.3),
    ):
        path = known.simulate(200_000, rng=0)["y"]
        spells = (
            path.groupby([path, path.diff().ne(0).cumsum()]).size().groupby(level=0)
        )
        gap = known.expected_durations.to_numpy() - spells.mean()
        assert (gap.abs() < 4 * spells.sem()).all()


def test_an_absorbing_state_can_make_a_wait_endless():
    known = pair(reach=(0.3, 0.5), absorbing={"y1": [2]})
    assert np.isinf(known.mean_first_passage({"y1": [0]})).all()
    assert known.expected_durations["y1"].map(np.isinf).tolist() == [False, False, True]
    moves = table((0.3, 0.5), ((2,), ()))
    assert_allclose(
        known.mean_first_passage({"y1": [2]}), waits(moves, lambda i, j: i == 2)
    )


@pytest.mark.parametrize("gap", [1e-6, 1e-13])
def test_a_chain_that_almost_never_moves_keeps_its_digits(gap):
    p, phi = [0.3, 0.3, 1e-9, 0.2, 0.2 - 1e-9], 1 - gap
    with mp.workdps(60):
        moves = mp.matrix(5, 5)
        for k in range(5):
            row = [mp.mpf(p[j]) * (abs(j - k) < 2) for j in range(5)]
            for j in range(4):
                moves[k, j] = (1 - mp.mpf(phi)) * row[j] / sum(row) + phi * (j == k)
        expected = [
            float(wait) for wait in mp.lu_solve(mp.eye(5) - moves, mp.ones(5, 1))
        ]
    found = NDARMAProcess(p, [phi], reach=0).mean_first_passage([5])
    assert_allclose(found[:4], expected[:4], rtol=1e-6)


def test_chances_rise_and_stay_within_one():
    results = held(BDAR1Model(DATA), [*P1[:2], *P2[:2], 1 - 1e-12, 0.01, 3, 2])
    for event in ({"y1": [0, 1, 2]}, {"y1": [0], "y2": [1]}, {"y1": [2]}):
        chances = results.first_passage(event, 500)["probability"]
        assert chances.is_monotonic_increasing
        assert chances.between(0, 1).all()


@pytest.mark.parametrize(
    ("event", "options", "words"),
    [
        ([0], {}, "must map series to lists"),
        ({"z": [0]}, {}, "names 'z'"),
        ({"y1": [True]}, {}, "True, which is no state"),
        ({"y1": [7]}, {}, "7, which is no state"),
        ({"y1": [0]}, {"how": "both"}, "how"),
        ({"y1": [0]}, {"alpha": 5}, "alpha"),
    ],
)
def test_refusals(event, options, words):
    with pytest.raises(ValueError, match=words):
        fit(BDAR1Model(DATA, variant=1)).first_passage(event, 3, **options)
