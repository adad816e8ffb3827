"""The forward algorithm, on matrices and on lattices, against a sum over all paths."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bdar_sm.estimation.gaps.forward import NEVER, Chain
from bdar_sm.estimation.gaps.lattice import Lattice, Lattices

# The numbers of hidden states before and after each step. There are three runs, and
# the second ends with its state unknown, as at the end of a unit.
BEFORE = np.array([1, 3, 2, 1, 2, 1, 3])
AFTER = np.array([3, 2, 1, 2, 3, 3, 1])
RUNS = [range(3), range(3, 5), range(5, 7)]
# One edge is left out, so that a step is not a full matrix.
EDGES = np.array(
    [
        (step, source, target)
        for step in range(len(BEFORE))
        for target in range(AFTER[step])
        for source in range(BEFORE[step])
        if (step, source, target) != (1, 2, 0)
    ]
)
CELLS, SIZE = 9, 3
_rng = np.random.default_rng(0)
CELL = _rng.integers(CELLS - 1, size=len(EDGES))
# The last cell is the only way out of the first run.
CELL[EDGES[:, 0] == 2] = CELLS - 1
# The cells' log probabilities are LOGS + SLOPES @ theta, and theta is 0.
LOGS, SLOPES = -_rng.uniform(0.5, 3, CELLS), _rng.normal(size=(CELLS, SIZE))
FIRST = np.zeros(1, dtype=int)


def as_chain():
    steps = np.full((len(BEFORE), 3, 3), NEVER)
    steps[tuple(EDGES.T)] = CELL
    steps[BEFORE == 1] = steps[BEFORE == 1, :1]
    return Chain.of_steps(steps, np.ones((1, len(BEFORE)), dtype=bool), readout=3)


def as_lattice():
    return Lattices([Lattice(BEFORE, AFTER, *EDGES.T, CELL)], size=0)


both_forms = pytest.mark.parametrize("build", [as_chain, as_lattice])


def enumerated(steps, logs=LOGS):
    """Return the log-likelihood, expected counts, score and Hessian of some steps."""
    cell_of = dict(zip(map(tuple, EDGES), CELL, strict=True))
    counts = []
    for states in itertools.product(*(range(AFTER[step]) for step in steps)):
        path = list(zip(steps, (0, *states), states, strict=False))
        if all(edge in cell_of for edge in path):
            counts.append(np.bincount([cell_of[edge] for edge in path], None, CELLS))
    counts = np.array(counts)
    posterior, scores = special.softmax(counts @ logs), counts @ SLOPES
    # The logs are linear in theta, so the Hessian is the variance of a path's score.
    hessian = np.cov(scores.T, aweights=posterior, bias=True)
    loglike = special.logsumexp(counts @ logs)
    return loglike, posterior @ counts, posterior @ scores, hessian


@both_forms
@pytest.mark.parametrize("weights", [None, [2, 0, 1], [0.3, 1.7, 1e6]])
def test_the_likelihood_and_its_derivatives(build, weights):
    chain = build()
    if weights is not None:
        chain = chain.weighted(np.repeat(weights, [3, 2, 2])[None])
    loglike, counts, _, hessian = (
        np.tensordot(weights or [1, 1, 1], by_run, 1)
        for by_run in zip(*map(enumerated, RUNS), strict=True)
    )
    forward = chain.forward(FIRST, LOGS[:, None], False)
    expected, products = forward.smooth(SLOPES.T[:, :, None])
    assert_allclose(forward.loglike, loglike, rtol=1e-12)
    assert_allclose(expected[:, 0], counts, rtol=1e-12)
    # Here P'' / P is the outer product of the slopes.
    assert_allclose(products[0] + SLOPES.T * counts @ SLOPES, hessian, rtol=1e-9)


@both_forms
def test_each_step_is_conditional_on_the_steps_before(build):
    forward = build().forward(FIRST, LOGS[:, None], False)
    terms, scores = forward.loglikeobs()[0], forward.score_obs(SLOPES.T[:, :, None])[0]
    for steps in RUNS:
        for length in range(1, len(steps) + 1):
            loglike, _, score, _ = enumerated(steps[:length])
            assert_allclose(terms[steps[:length]].sum(), loglike)
            assert_allclose(scores[steps[:length]].sum(axis=0), score)
    assert forward.lowest_step == terms.min()


@both_forms
def test_each_point_has_its_own_probabilities_even_below_the_range_of_floats(build):
    logs = np.column_stack([LOGS, 1000 * LOGS])
    forward = build().forward(np.zeros(2, dtype=int), logs, True)
    expected = [sum(enumerated(steps, point)[0] for steps in RUNS) for point in logs.T]
    assert_allclose(forward.loglike, expected)
    assert_allclose(forward.loglikeobs().sum(axis=1), expected)


@both_forms
def test_an_impossible_run_counts_only_if_it_has_weight(build):
    logs = np.tile(np.append(LOGS[:-1], -np.inf), (2, 1)).T
    weights = np.repeat([[1, 1, 1], [0, 1, 1]], [3, 2, 2], axis=1)
    forward = build().weighted(weights).forward(np.arange(2), logs, False)
    later = sum(enumerated(steps)[0] for steps in RUNS[1:])
    assert_allclose(forward.loglike, [-np.inf, later])


def test_a_shorter_sample_is_padded_with_steps_that_change_nothing():
    steps = as_chain().cells[0]
    chained = np.arange(len(steps)) < np.array([[7], [5], [0]])
    chain = Chain.of_steps(np.concatenate([steps, steps[:5]]), chained, readout=3)
    forward = chain.forward(np.arange(3), np.tile(LOGS[:, None], 3), False)
    by_run = [enumerated(steps)[0] for steps in RUNS]
    assert_allclose(forward.loglike, [sum(by_run), sum(by_run[:2]), 0])
