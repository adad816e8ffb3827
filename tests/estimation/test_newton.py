"""The projected Newton search, on small problems whose maxima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from bdar_sm.distributions.parts import Region
from bdar_sm.estimation.optimize.newton import Evaluation, maximize


def region(start, lower=-np.inf, upper=np.inf, group=-1, weight=1.0, floor=None):
    """Return the regions of the (b, k) starts; the arguments broadcast to them."""
    lower, upper, weight = (
        np.full(start.shape, values, dtype=float) for values in (lower, upper, weight)
    )
    floor = None if floor is None else np.full(start.shape, floor)
    return Region(lower, upper, np.full(start.shape, group), weight, floor)


def search(objective, start, maxiter=200, transformed=(), **bounds):
    start = np.array(start, dtype=float, ndmin=2)
    return maximize(objective, start, region(start, **bounds), [*transformed], maxiter)


def quadratic(precisions, centres):
    """Return -(y - centre)' precision (y - centre) / 2, for a batch of both."""

    def objective(y, searches):
        distance, precision = y - centres[searches], precisions[searches]
        score = -np.einsum("bij,bj->bi", precision, distance)
        return Evaluation((score * distance).sum(axis=1) / 2, score, -precision)

    return objective


def random_quadratics(batch, size):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(batch, size + 2, size))
    return roots.swapaxes(1, 2) @ roots, rng.normal(0, 1.5, (batch, size))


def separable(function):
    """Return the sum of a function, given with two derivatives, over coordinates."""

    def objective(y, _):
        with np.errstate(all="ignore"):
            terms, first, second = function(y)
            hessian = second[:, :, None] * np.eye(y.shape[1])
        return Evaluation(terms.sum(axis=1), first, hessian)

    return objective


def multinomial(counts):
    def terms(p):
        positive = np.where(counts > 0, p, 1)
        return special.xlogy(counts, p), counts / positive, -counts / positive**2

    return separable(terms)


def rosenbrock(y, _):
    functions = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    return Evaluation(*(-np.array([f(row) for row in y]) for f in functions))


# From 12 problems on, the systems are solved by elimination and not by eigenvalues.
BATCHES = pytest.mark.parametrize("batch", [1, 15])


@BATCHES
def test_a_quadratic_takes_one_step(batch):
    precisions, centres = random_quadratics(batch, 4)
    found = search(quadratic(precisions, centres), np.zeros((batch, 4)))
    assert_allclose(found.y, centres, atol=1e-9)
    assert_array_equal(found.iterations, 1)
    assert found.converged.all()


def test_the_units_of_the_coordinates_do_not_matter():
    precisions, centres = random_quadratics(1, 3)
    units = np.array([1e-6, 1, 1e5])
    objective = quadratic(precisions / np.outer(units, units), centres * units)
    found = search(objective, np.zeros(3))
    assert_allclose(found.y / units, centres, atol=1e-9)
    assert_array_equal(found.iterations, 1)


@BATCHES
def test_a_quadratic_in_a_box_matches_bounded_least_squares(batch):
    precisions, centres = random_quadratics(batch, 5)
    found = search(
        quadratic(precisions, centres), np.zeros((batch, 5)), lower=-0.5, upper=1
    )
    roots = np.linalg.cholesky(precisions).swapaxes(1, 2)
    expected = [
        optimize.lsq_linear(root, root @ centre, (-0.5, 1), method="bvls")
        for root, centre in zip(roots, centres, strict=True)
    ]
    assert_allclose(found.y, [result.x for result in expected], atol=1e-4)
    # A coordinate is exactly on each bound that is active, and on no other.
    active = np.array([result.active_mask for result in expected])
    assert active.any()
    assert_array_equal((found.y == 1) * 1 - (found.y == -0.5), active)
    assert found.converged.all()


def test_a_weighted_sum_is_kept_as_lagrange_multipliers_would():
    precisions, centres = random_quadratics(1, 4)
    start, weight = np.array([1.0, 2, 3, 4]), np.array([1, -2.5, 0.5, 0])
    objective = quadratic(precisions, centres)
    found = search(objective, start, group=[0, 0, 0, -1], weight=[1, -2.5, 0.5, 1])
    direction = np.linalg.solve(precisions[0], weight)
    multiplier = weight @ (start - centres[0]) / (weight @ direction)
    assert_allclose(found.y[0], centres[0] + multiplier * direction, atol=1e-9)


def test_two_sets_of_probabilities_reach_their_shares_and_a_bound():
    counts = np.array([5.0, 0, 15, 30, 1, 3])
    start = [0.25, 0.25, 0.25, 0.25, 0.9, 0.1]
    found = search(multinomial(counts), start, lower=0, group=[0, 0, 0, 0, 1, 1])
    assert_allclose(found.y[0], [0.1, 0, 0.3, 0.6, 0.25, 0.75], atol=1e-5)
    assert found.y[0, 1] == 0
    assert_allclose([found.y[0, :4].sum(), found.y[0, 4:].sum()], 1, rtol=1e-14)


def test_a_fixed_probability_leaves_the_rest_to_the_others():
    objective, start = multinomial(np.array([5.0, 10, 30])), [0.6, 0.2, 0.2]
    found = search(objective, start, lower=[0.6, 0, 0], upper=[0.6, 1, 1], group=0)
    assert found.y[0, 0] == 0.6
    assert_allclose(found.y[0, 1:], [0.1, 0.3], atol=1e-5)


@BATCHES
def test_rosenbrocks_valley_is_followed_from_anywhere(batch):
    starts = np.random.default_rng(0).uniform(-2, 2, (batch, 2))
    starts[0] = 0, 1
    assert np.linalg.eigvalsh(optimize.rosen_hess(starts[0]))[0] < 0
    found = search(rosenbrock, starts)
    assert_allclose(found.y, 1, atol=1e-4)
    assert found.converged.all()


def test_a_start_beside_a_minimum_goes_to_the_maximum_on_its_side():
    two_peaks = separable(
        lambda y: (-((y**2 - 1) ** 2), 4 * y * (1 - y**2), 4 - 12 * y**2)
    )
    assert_allclose(search(two_peaks, [0.01, -0.01]).y, [[1, -1]], atol=1e-4)


def test_a_step_that_overshoots_is_shortened():
    # Plain Newton steps diverge on this function from any start beyond 1.
    def terms(y):
        length = np.sqrt(1 + y**2)
        return -length, -y / length, -(length**-3)

    values = [search(separable(terms), [5], maxiter).value[0] for maxiter in range(15)]
    assert (np.diff(values) >= 0).all()
    assert values[-1] == pytest.approx(-1)


def test_each_search_of_a_batch_goes_as_it_would_alone():
    starts = np.random.default_rng(1).uniform(-2, [0.5, 2], (14, 2))
    together = search(rosenbrock, starts, lower=-2, upper=[0.5, 2])
    alone = [search(rosenbrock, row, lower=-2, upper=[0.5, 2]) for row in starts]
    assert_allclose(together.y, np.tile([0.5, 0.25], (14, 1)), atol=1e-5)
    assert_array_equal(together.iterations, [each.iterations[0] for each in alone])


def test_too_few_iterations_are_reported():
    found = search(rosenbrock, [-1.2, 1], maxiter=3)
    assert (found.converged[0], found.iterations[0]) == (False, 3)
    assert found.value[0] > found.start_value[0] == pytest.approx(-24.2)


def test_impossible_and_skipped_starts_do_not_move():
    starts = np.array([[0, 1], [0.5, 0.5], [0.5, 0.5]])
    found = maximize(
        multinomial(np.array([1.0, 3])),
        starts,
        region(starts, lower=0, group=0),
        [],
        50,
        running=np.array([True, False, True]),
    )
    assert_allclose(found.y, [[0, 1], [0.5, 0.5], [0.25, 0.75]], atol=1e-5)
    assert found.converged.tolist() == [False, False, True]
    assert_array_equal(found.value[:2], -np.inf)


def recording(objective):
    """Return the objective of one search, and a list of the points that it is given."""
    points = []

    def recorded(y, searches):
        points.append(y[0].copy())
        return objective(y, searches)

    return recorded, points


def test_a_held_coordinate_waits_for_the_others():
    objective, points = recording(
        quadratic(np.array([[[2.0, 1], [1, 2]]]), np.array([[1.0, 2]]))
    )
    start = np.zeros((1, 2))
    maximize(objective, start, region(start), [], 50, held=np.array([[False, True]]))
    assert_allclose(points, [[0, 0], [2, 0], [1, 2]], atol=1e-9)


def test_a_delta_nears_its_limit_gradually():
    objective, points = recording(separable(lambda y: (y, 1 + 0 * y, 0 * y)))
    found = search(objective, [0], transformed=[0], lower=-0.9999, upper=0.9999)
    assert_allclose(np.ravel(points)[:4], [0, 0.63, 0.963, 0.9963])
    assert found.y[0, 0] == 0.9999


def test_loadings_are_recovered_from_their_products():
    loadings = np.array([0.8, -0.5, 0.3, 0.6])
    target, off_diagonal = np.outer(loadings, loadings), 1 - np.eye(4)

    def objective(points, _):
        (y,) = points
        errors = (np.outer(y, y) - target) * off_diagonal
        hessian = -errors - np.outer(y, y) * off_diagonal - np.diag(off_diagonal @ y**2)
        return Evaluation(
            np.array([-(errors**2).sum() / 4]), -(errors @ y)[None], hessian[None]
        )

    found = search(objective, np.full(4, 0.1), transformed=range(4), lower=-1, upper=1)
    assert_allclose(found.y[0] * np.sign(found.y[0, 0]), loadings, atol=1e-3)


def test_a_log_scale_crosses_forty_orders_of_magnitude_in_a_few_steps():
    def terms(y):
        # The second derivative is that along a log-scale step, as the search expects.
        distance = np.log(y / 1e-40)
        return -(distance**2) / 2, -distance / y, -(y**-2)

    found = search(separable(terms), [1], lower=1e-60, floor=1e-60)
    assert_allclose(found.y, 1e-40, rtol=1e-3)
    assert found.iterations[0] < 40


def test_steps_towards_an_asymptote_are_stretched():
    # Each plain Newton step adds 1, and the gain falls below 1e-9 only at y = 21.
    found = search(separable(lambda y: (-np.exp(-y), np.exp(-y), -np.exp(-y))), [0])
    assert found.converged[0]
    assert found.y[0, 0] > 20
    assert found.iterations[0] < 15
