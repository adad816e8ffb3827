"""Each operation's Jacobian and Hessian, against closed forms and differences."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from bdar_sm.core import derivatives as nodes
from bdar_sm.core.derivatives import Block, LinearMap

SIZE, POINTS, BATCH = 5, 6, 3
RNG = np.random.default_rng(0)
PARAMS = RNG.normal(0, 0.7, (SIZE, BATCH))
LEFT, RIGHT = RNG.normal(size=(3, POINTS)), RNG.normal(size=(2, POINTS))
INDEX, COEFFICIENTS = RNG.integers(0, POINTS, (2, 4)), RNG.normal(size=(2, 4))
PICKS = RNG.integers(0, POINTS, (8, BATCH))


def linear_nodes(params, derivatives):
    """Return nodes of the first three parameters, the last two, and the last alone."""
    left, right = Block(params[:3], 0, derivatives), Block(params[3:], 3, derivatives)
    return left.linear(LEFT), right.linear(RIGHT, 0.5), right.entry(1)


def curved_nodes(params, derivatives):
    """Return the same after a logistic function, so the reverse pass has work to do."""
    return [nodes.expit(node) for node in linear_nodes(params, derivatives)]


def each_map(node):
    maps = [LinearMap(INDEX, COEFFICIENTS + j, POINTS) for j in range(BATCH)]
    return nodes.map_each(maps, node)


def mixed_by_component(u, v, _):
    return nodes.mixture(nodes.take(u, np.array([0, 4])), v, 2)


def used_twice(u, v, _):
    shared = nodes.product(u, v)
    return nodes.product(nodes.expit(shared), nodes.add([shared, u], [1, 2]))


# Each operation on the nodes u, v and w, and the same on their plain values.
OPERATIONS = {
    "expit": (lambda u, v, w: nodes.expit(u), lambda u, v, w: special.expit(u)),
    "log": (
        lambda u, v, w: nodes.log(nodes.expit(v)),
        lambda u, v, w: special.log_expit(v),
    ),
    "product": (lambda u, v, w: nodes.product(u, v), lambda u, v, w: u * v),
    "square": (lambda u, v, w: nodes.product(u, u), lambda u, v, w: u * u),
    "broadcast left": (lambda u, v, w: nodes.product(w, u), lambda u, v, w: w * u),
    "broadcast right": (lambda u, v, w: nodes.product(v, w), lambda u, v, w: v * w),
    "quotient": (
        lambda u, v, w: nodes.quotient(u, nodes.expit(v)),
        lambda u, v, w: u / special.expit(v),
    ),
    "add": (
        lambda u, v, w: nodes.add([u, v, w], [2, -1, 3]),
        lambda u, v, w: 2 * u - v + 3 * w,
    ),
    "stack": (
        lambda u, v, w: nodes.stack([v, w, u]),
        lambda u, v, w: np.vstack([np.ones(BATCH), v, w, u]),
    ),
    "take": (lambda u, v, w: nodes.take(v, INDEX[0]), lambda u, v, w: v[INDEX[0]]),
    "pick": (
        lambda u, v, w: nodes.pick(PICKS, v),
        lambda u, v, w: np.take_along_axis(v, PICKS, axis=0),
    ),
    "running sums": (
        lambda u, v, w: nodes.running_sums(u, 2),
        lambda u, v, w: np.vstack([u[:3].cumsum(axis=0), u[3:].cumsum(axis=0)]),
    ),
    "linear map": (
        lambda u, v, w: LinearMap(INDEX, COEFFICIENTS, POINTS)(v),
        lambda u, v, w: (COEFFICIENTS[:, :, None] * v[INDEX]).sum(axis=0),
    ),
    "linear map that copies": (
        lambda u, v, w: LinearMap(INDEX[0], 1.0, POINTS)(v),
        lambda u, v, w: v[INDEX[0]],
    ),
    "identity map": (
        lambda u, v, w: LinearMap(np.arange(POINTS), 1.0, POINTS)(v),
        lambda u, v, w: v,
    ),
    "a map for each": (
        lambda u, v, w: each_map(v),
        lambda u, v, w: ((COEFFICIENTS[:, :, None] + range(BATCH)) * v[INDEX]).sum(0),
    ),
    "mixture by point": (
        lambda u, v, w: nodes.mixture(u, v, 2),
        lambda u, v, w: u[:3] * v[:3] + u[3:] * v[3:],
    ),
    "mixture by component": (
        mixed_by_component,
        lambda u, v, w: u[0] * v[:3] + u[4] * v[3:],
    ),
    "a node used twice": (
        used_twice,
        lambda u, v, w: special.expit(u * v) * (u * v + 2 * u),
    ),
}


def differences(function, params, step=1e-4):
    """Return central differences by each parameter, along a new first axis."""
    shifts = step * np.eye(SIZE)[:, :, None]
    changes = [function(params + shift) - function(params - shift) for shift in shifts]
    return np.array(changes) / (2 * step)


def check_operation(name, inputs):
    operation, plain = OPERATIONS[name]

    def value(params):
        return plain(*(node.value for node in inputs(params, False)))

    node = operation(*inputs(PARAMS, True))
    weights = np.random.default_rng(1).normal(size=node.value.shape)

    def score(params):
        return (differences(value, params) * weights).sum(axis=1)

    assert_allclose(node.value, value(PARAMS), rtol=1e-12)
    assert_allclose(
        node.full_jacobian(SIZE), differences(value, PARAMS), rtol=1e-6, atol=1e-7
    )
    assert_allclose(
        node.hessian(weights, SIZE), differences(score, PARAMS), rtol=1e-6, atol=1e-6
    )
    without = operation(*inputs(PARAMS, False))
    assert without.jacobian is None
    assert_allclose(without.value, node.value, rtol=1e-14)


@pytest.mark.parametrize("inputs", [linear_nodes, curved_nodes])
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_matches_plain_numpy_and_its_differences(name, inputs):
    check_operation(name, inputs)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if "map" in name])
def test_sparse_maps_do_too(name, monkeypatch):
    monkeypatch.setattr(nodes, "_DENSE_ENTRIES", 0)
    assert not isinstance(LinearMap(INDEX, 1.0, POINTS).matrix, np.ndarray)
    check_operation(name, curved_nodes)


def test_a_logistic_regression_has_its_textbook_score_and_hessian():
    signs, beta = np.array([1, -1, -1, 1, 1, -1]), PARAMS[:3]
    terms = nodes.log(nodes.expit(Block(beta, 0, True).linear(LEFT * signs)))
    fitted = special.expit(LEFT.T @ beta)
    score = LEFT @ ((signs > 0)[:, None] - fitted)
    hessian = -np.einsum("kn,ln,nb->klb", LEFT, LEFT, fitted * (1 - fitted))
    assert_allclose(terms.full_jacobian(3).sum(axis=1), score, rtol=1e-12)
    assert_allclose(terms.hessian(np.ones((POINTS, BATCH)), 3), hessian, rtol=1e-12)


def test_differenced_derivatives_match_mpmath():
    point = (0.7, 1.3, -0.4)
    block = Block(np.array(point)[:, None], 0, True)
    node = nodes.differenced(
        lambda a, b, c: np.sin(a * b) * np.exp(c * a) / b,
        [block.entry(i) for i in range(3)],
        [np.array(step) for step in (1e-4, 2e-4, 3e-4)],
    )

    def exact(orders):
        return float(
            mp.diff(lambda a, b, c: mp.sin(a * b) * mp.exp(c * a) / b, point, orders)
        )

    unit = np.eye(3, dtype=int)
    gradient = [exact(row.tolist()) for row in unit]
    hessian = [[exact((row + other).tolist()) for other in unit] for row in unit]
    assert_allclose(node.full_jacobian(3).ravel(), gradient, atol=1e-7)
    assert_allclose(node.hessian(np.ones((1, 1)), 3)[:, :, 0], hessian, atol=1e-6)


def test_the_logistic_function_keeps_its_slope_where_it_rounds_to_1():
    node = nodes.expit(Block(np.array([[50.0]]), 0, True).entry(0))
    assert_array_equal(node.value, 1)
    assert_allclose(node.jacobian, np.exp(-50), rtol=1e-12)


def test_the_log_of_0_is_finite():
    node = nodes.log(Block(np.zeros((1, 1)), 0, True).entry(0))
    assert_allclose(node.value, np.log(1e-100))
    assert np.isfinite(node.hessian(np.ones((1, 1)), 1)).all()


@pytest.mark.parametrize("points", [4, 900])  # the second goes through BLAS
@pytest.mark.parametrize("left_batch", [1, BATCH])
def test_gram_sums_over_the_points(points, left_batch):
    rng = np.random.default_rng(2)
    left = rng.normal(size=(3, points, left_batch))
    right = rng.normal(size=(2, points, BATCH))
    assert_allclose(nodes.gram(left, right), (left[:, None] * right).sum(axis=2))
