"""Every kernel's advance, condition and paths, against an enumeration of all moves."""

import functools
import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from bdar_sm import BDARProcess, NDARMAProcess
from bdar_sm.core.arrays import MISSING
from bdar_sm.distributions.mechanism import series_mechanism
from bdar_sm.kernels.event import Event
from bdar_sm.kernels.filtered_state import FilteredState, StateList
from bdar_sm.kernels.many import ManyKernel
from bdar_sm.kernels.passage import passage_probabilities
from bdar_sm.kernels.rows import NO_DESIGN, Covariates, Rows

PMFS = np.array([0.2, 0.5, 0.3]), np.array([0.6, 0.4])
NOW = Covariates.none(2)


class Case(NamedTuple):
    """A kernel, two states to start from, and its moves by their definition.

    `moves(state)` yields (the new row, the next state, the probability).
    """

    kernel: object
    starts: list
    moves: object


def draw_pmf(pmf, last, reach=None, absorbing=()):
    if last in absorbing:
        return np.eye(len(pmf))[last]
    skipped = np.maximum(np.abs(np.arange(len(pmf)) - last) - 1, 0)
    weights = pmf * (reach or 1.0) ** skipped
    return weights / weights.sum()


def ndarma(phi, psi, starts):
    p, q, weights = len(phi), len(psi), [*phi, *psi, 1 - sum(phi) - sum(psi)]

    def moves(state):
        for source, new in np.ndindex(len(weights), 3):
            value = (*state, new)[source]
            after = (value, *state)[:p] + (new, *state[p:])[:q]
            yield (value,), after, weights[source] * PMFS[0][new]

    return Case(NDARMAProcess(PMFS[0], phi, psi)._known.kernel, starts, moves)


def dar(phi, starts, reach=None, absorbing=()):
    def moves(state):
        pmf = draw_pmf(PMFS[0], state[0], reach, absorbing)
        for source, new in np.ndindex(len(phi) + 1, 3):
            value = new if state[0] in absorbing else (*state, new)[source]
            yield (
                (value,),
                (value, *state[:-1]),
                [*phi, 1 - sum(phi)][source] * pmf[new],
            )

    process = NDARMAProcess(
        PMFS[0], phi, states=range(3), reach=reach, absorbing=list(absorbing)
    )
    return Case(process._known.kernel, starts, moves)


def pair(phi, starts, reach=None, absorbing=(), copula="frank", deltas=(3.0, 2.0)):
    """The options apply to the first series."""
    # The mechanisms' copula orders the sources as draw, lag p, ..., lag 1.
    p, sources = len(phi[0]), [[1 - sum(lags), *lags[::-1]] for lags in phi]
    mechanism = reference.joint_pmf(copula, *sources, deltas[1])

    @functools.cache
    def innovations(last):
        first = draw_pmf(PMFS[0], last, reach, absorbing)
        return reference.joint_pmf(copula, first, PMFS[1], deltas[0])

    def moves(state):
        for a, b, i, j in np.ndindex(p + 1, p + 1, 3, 2):
            first = i if state[0] in absorbing else (i, *state[0::2][::-1])[a]
            row = first, (j, *state[1::2][::-1])[b]
            yield row, row + state[:-2], mechanism[a, b] * innovations(state[0])[i, j]

    process = BDARProcess(
        *PMFS,
        phi,
        delta_innovation=deltas[0],
        delta_mechanism=deltas[1],
        copula=copula,
        states=[range(3), range(2)],
        reach=(reach, None),
        absorbing={"y1": list(absorbing)},
    )
    return Case(process._known.kernel, starts, moves)


def many(count):
    """Equal correlations tie `count` series, of which the case describes two."""
    case = pair([[0.3], [0.6]], [(0, 1), (2, 0)], copula="gaussian", deltas=(0.5, 0.3))
    draws = [*case.kernel.draws, case.kernel.draws[0]][:count]
    mechanisms = [series_mechanism(str(i), 1, ()) for i in range(count)]
    x = dict(case.kernel.x)
    for mechanism, phi in zip(mechanisms, (0.3, 0.6, 0.5), strict=False):
        x[mechanism.persistence] = np.array([phi])
    matrices = np.array([rho + (1 - rho) * np.eye(count) for rho in (0.5, 0.3)])
    return case._replace(kernel=ManyKernel(draws, x, mechanisms, lambda: matrices))


PHI1, PHI2 = [[0.3], [0.6]], [[0.3, 0.2], [0.1, 0.4]]
CASES = {
    "NDARMAKernel": lambda: ndarma([0.3, 0.1], [0.2], [(0, 1, 2), (2, 2, 0)]),
    "NDARMAKernel-no-lagged-values": lambda: ndarma([], [0.2, 0.3], [(0, 1), (2, 2)]),
    "DARKernel-local": lambda: dar([0.4], [(0,), (2,)], reach=0.3),
    "DARKernel-absorbing": lambda: dar([0.3, 0.2], [(0, 1), (1, 0)], absorbing=[2]),
    "PairKernel": lambda: pair(PHI1, [(0, 1), (2, 0)]),
    "PairChain-local": lambda: pair(PHI1, [(0, 1), (2, 0)], reach=0.3),
    "PairChain-absorbing": lambda: pair(PHI1, [(0, 1), (1, 0)], absorbing=[2]),
    "LaggedPairKernel": lambda: pair(PHI2, [(0, 1, 2, 0), (2, 0, 1, 0)]),
    "LaggedPairKernel-absorbing": lambda: pair(
        PHI2, [(0, 1, 1, 0), (1, 0, 0, 0)], reach=0.3, absorbing=[2]
    ),
    "ManyKernel": lambda: many(2),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    case = CASES[request.param]()
    assert type(case.kernel).__name__ == request.param.split("-")[0]
    return case


def futures(case, start, steps):
    """Return the probability of each (sequence of new rows, final state)."""
    found = {((), start): 1.0}
    for _ in range(steps):
        earlier, found = found, Counter()
        for (rows, state), weight in earlier.items():
            for row, after, chance in case.moves(state):
                found[(*rows, row), after] += weight * chance
    return found


def start_of(case):
    filtered = FilteredState.known(np.array(case.starts))
    return filtered, case.kernel.grids(NO_DESIGN)


def assert_states(case, distribution, steps, counts=lambda origin, rows: True):
    """Compare with the futures that count, and return the probability of those."""
    totals = []
    for origin, start in enumerate(case.starts):
        difference = Counter()
        for (rows, state), weight in futures(case, start, steps).items():
            difference[state] += weight * counts(origin, rows)
        totals.append(sum(difference.values()))
        _, states, weights = distribution.listed(np.array([origin]))
        for state, weight in zip(states.tolist(), weights, strict=True):
            difference[tuple(state)] -= weight * totals[-1]
        assert_allclose(list(difference.values()), 0, atol=1e-12)
    return totals


def two_steps(case):
    distribution = case.kernel.distribution(*start_of(case))
    return case.kernel.advance(case.kernel.advance(distribution, NOW), NOW)


def test_advance(case):
    distribution = two_steps(case)
    assert_allclose(assert_states(case, distribution, 2), 1)
    expected = np.zeros(distribution.table().shape)
    for origin, start in enumerate(case.starts):
        for (rows, _), weight in futures(case, start, 2).items():
            expected[origin][rows[-1]] += weight
    assert_allclose(distribution.table(), expected, atol=1e-12)


@pytest.mark.parametrize(
    "codes", [[[1, 0], [2, MISSING]], [[MISSING, 1], [MISSING] * 2]]
)
def test_condition_on_an_observation(case, codes):
    codes = np.array(codes)[:, : len(case.kernel.draws)]
    given, probability = case.kernel.condition(two_steps(case), observed=codes)

    def agrees(origin, rows):
        return ((codes[origin] == rows[-1]) | (codes[origin] == MISSING)).all()

    assert_allclose(probability, assert_states(case, given, 2, agrees))


@pytest.mark.parametrize("every", [False, True])
def test_condition_on_an_event(case, every):
    states = [[0, 2], [1]][: len(case.kernel.draws)]
    event, before = Event(dict(enumerate(states)), every), two_steps(case)
    given, probability = case.kernel.condition(before, event=event.table(before.grids))

    def holds(origin, rows):
        return (all if every else any)(map(list.__contains__, states, rows[-1]))

    assert_allclose(probability, assert_states(case, given, 2, holds))
    assert_allclose(probability, before.probability(event.table(before.grids)))


def test_an_impossible_event_leaves_no_probability(case):
    before = two_steps(case)
    nothing = np.zeros(before.table().shape[1:], dtype=bool)
    given, probability = case.kernel.condition(before, event=nothing)
    assert probability.tolist() == given.probability(~nothing).tolist() == [0, 0]


@pytest.mark.parametrize("phi", [PHI1, PHI2])
def test_an_impossible_observation_says_nothing_of_the_other_series(phi):
    case = pair(phi, [(2, 0) * len(phi[0])] * 2, absorbing=[2])
    before, codes = two_steps(case), np.array([[0, MISSING], [2, MISSING]])
    given, probability = case.kernel.condition(before, observed=codes)
    assert_allclose(probability, [0, 1], atol=1e-14)
    assert_allclose(given.table()[0, 0], before.table()[0, 2])
    assert_allclose(given.table()[1], before.table()[1], atol=1e-14)


@pytest.mark.parametrize("series", [[0], [-1], [0, -1]])
def test_lumping_states_for_an_event_keeps_its_passage(case, series):
    series = {i % len(case.kernel.draws) for i in series}
    filtered, grids = start_of(case)
    event = Event({i: np.array([1]) for i in series})
    found = passage_probabilities(
        case.kernel, filtered, Covariates.none(2, 3), grids, event
    )
    expected = np.zeros((2, 3))
    for origin, start in enumerate(case.starts):
        for (rows, _), weight in futures(case, start, 3).items():
            holds = [any(row[i] == 1 for i in series) for row in rows]
            expected[origin] += weight * np.logical_or.accumulate(holds)
    assert_allclose(found, expected)


def assert_paths(case, starts, repetitions=20_000):
    """Each two-row future must be within 4.5 standard errors of its probability."""
    order, width = case.kernel.order, min(len(case.kernel.draws), 2)
    rows = Rows((order + 2) * np.arange(3), Covariates.none(2 * (order + 2)))
    start = np.tile(starts, (repetitions, 1, 1))
    paths = case.kernel.paths(start, rows, np.random.default_rng(0))[:, :, :width]
    for state, unit in zip(case.starts, np.split(paths, 2, axis=1), strict=True):
        heads = unit[:, :order][:, ::-1].reshape(repetitions, order * width)
        assert (heads == state[: order * width]).all()
        expected, found = np.zeros((2, *[3, 2][:width] * 2))
        for (future, _), weight in futures(case, state, 2).items():
            expected[tuple(itertools.chain(*future))] += weight
        np.add.at(found, tuple(unit[:, order:].reshape(repetitions, -1).T), 1)
        error = np.sqrt(expected.clip(0) / repetitions)
        assert (np.abs(found / repetitions - expected) <= 4.5 * error + 1e-12).all()


def test_paths(case):
    assert_paths(case, case.starts)


def test_three_series_have_paths_and_no_exact_step():
    case = many(3)
    starts = [(*start, 0) for start in case.starts]
    assert_paths(case, starts)
    with pytest.raises(ValueError, match="more than two series needs paths"):
        case.kernel.distribution(*start_of(case._replace(starts=starts)))


def test_ndarma_gives_copies_of_an_unseen_draw_one_value():
    kernel = ndarma([0.3], [0.2], []).kernel
    unseen = FilteredState.known(np.array([[-1, -1]]))
    distribution = kernel.distribution(unseen, kernel.grids(NO_DESIGN))
    _, states, weights = distribution.listed(np.array([0]))
    assert states.tolist() == [[0, 0], [1, 1], [2, 2]]
    assert_allclose(weights, PMFS[0])


def test_a_list_of_states_in_any_order_gives_a_table_of_all_origins():
    # A step lists the repeats of all origins first, and then the draws. An origin whose
    # phi is 1 has no draws, so the last row need not belong to the last origin.
    state = FilteredState(
        np.array([0, 1, 0]), np.array([[0], [1], [1]]), np.array([0.25, 1, 0.75])
    )
    table = StateList(state, 2, [np.arange(2)]).table()
    assert table.tolist() == [[0.25, 0.75], [0, 1]]
