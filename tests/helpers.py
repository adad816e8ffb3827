"""Processes and checks that several test files share."""

import warnings

import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from bdar_sm import BDAR1Process, BoundaryWarning

COPULAS = {"frank": 4.0, "gumbel": 1.8, "clayton": 1.5, "gaussian": 0.55, "joe": 2.3}


def design(copula="gumbel", delta=2.0):
    """The process of the paper's simulation study."""
    return BDAR1Process(
        [0.15, 0.6, 0.25],
        [0.2, 0.3, 0.5],
        (0.4, 0.25),
        delta_innovation=delta,
        delta_mechanism=delta,
        copula=copula,
    )


def application():
    """The paper's fitted Model 5, whose samples are short of moves."""
    return BDAR1Process(
        [0.123, 0.145, 0.303, 0.429],
        [0.41, 0.433, 0.157],
        (0.823, 0.752),
        delta_innovation=28.4,
        delta_mechanism=24.719,
    )


def quietly(function, *args, **options):
    """Call a function whose estimates may lie at a bound."""
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        return function(*args, **options)


def fit(model, **options):
    return quietly(model.fit, **options)


def punch(frame, share, seed):
    """Make a share of the values after the first row missing."""
    holes = np.random.default_rng(seed).random(frame.shape) < share
    holes[0] = False
    return frame.mask(holes)


def assert_derivatives(model, params, rtol=2e-5):
    """Check every analytic derivative against a numerical one."""
    params = np.asarray(params, dtype=float)

    def numerical(function):
        return approx_fprime(params, function, epsilon=2e-5, centered=True)

    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params), rtol=1e-10)
    for analytic, function in [
        (model.score, model.loglike),
        (model.score_obs, model.loglikeobs),
        (model.hessian, model.score),
    ]:
        expected = numerical(function)
        assert_allclose(
            analytic(params),
            expected,
            rtol=rtol,
            atol=rtol * np.abs(expected).max() / 100,
        )


def assert_recovers(results, truth):
    """Check that every estimate is within four standard errors of the truth."""
    assert results.mle_retvals["converged"]
    assert results.at_bound == []
    assert (np.abs(results.params - np.asarray(truth)) < 4 * results.bse).all()


def words(shown):
    """Return a printed object as one line, so that a search ignores its wrapping."""
    return " ".join(str(shown).split())
