import itertools

import mpmath as mp
import numpy as np
import pytest
import reference
from helpers import COPULAS, application, assert_derivatives, design, fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from bdar_sm import BDAR1Model, Copula
from bdar_sm.distributions.registry import COPULAS as FAMILIES

POINTS = [1e-12, 0.01, 0.3, 0.3001, 0.5, 0.7, 1 - 1e-9]
DELTAS = {
    "frank": [-700, -38, -1, -1e-9, 1e-9, 1e-3, 2, 28, 38, 700],
    "gumbel": [1 + 1e-9, 1.5, 20, 500, 1e5, 1e11],
    "clayton": [1e-9, 1e-3, 2, 50, 1e5, 1e11],
    "gaussian": [-0.999, -0.5, 1e-9, 0.3, 0.9999],
    "joe": [1 + 1e-9, 1.5, 20, 500, 1e5, 1e11],
}
CASES = [(name, delta) for name, deltas in DELTAS.items() for delta in deltas]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "delta"), CASES)
def test_cdf_matches_mpmath(name, delta):
    pairs = list(itertools.combinations_with_replacement(POINTS, 2))
    with mp.workdps(25 if name == "gaussian" else 400):
        expected = [float(reference.copula(name, u, v, delta)) for u, v in pairs]
    for u, v in (np.transpose(pairs), np.transpose(pairs)[::-1]):
        tolerance = 1e-14 if name == "gaussian" else 1e-15
        assert_allclose(
            FAMILIES[name].cdf(u, v, delta), expected, rtol=0, atol=tolerance
        )


@pytest.mark.parametrize("name", FAMILIES)
def test_edges_and_independence_are_exact(name):
    family, u = FAMILIES[name], np.array([0, 0.2, 0.5, 1])
    assert (family.cdf(u, 1, COPULAS[name]) == u).all()
    assert (family.cdf(0, u, COPULAS[name]) == 0).all()
    assert (family.cdf(u, 0.3, family.independence) == u * 0.3).all()


@pytest.mark.parametrize("name", ["frank", "gumbel", "clayton", "gaussian", "joe"])
def test_these_families_reach_perfect_dependence_exactly(name):
    family, u = FAMILIES[name], np.array([0, 0.2, 0.5, 1])
    assert family.limit == family.finite_bounds()[1]
    assert_allclose(
        family.cdf(u, 0.5, family.bounds[1]), np.minimum(u, 0.5), atol=1e-15
    )


def test_frank_nears_its_limits_at_the_known_rate():
    frank = FAMILIES["frank"]
    assert_allclose(0.3 - frank.cdf(0.3, 0.3, 1e9), np.log(2) / 1e9, rtol=1e-6)
    assert_allclose(frank.cdf(0.25, 0.75, -1e9), np.log(2) / 1e9, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "delta"),
    [
        *COPULAS.items(),
        ("frank", -7),
        ("frank", 1e-6),
        ("frank", 60),
        ("clayton", 1e-6),
        ("clayton", 30),
        ("gumbel", 1.0001),
        ("gumbel", 25),
        ("gaussian", -0.95),
        ("joe", 1.0001),
        ("joe", 25),
    ],
)
def test_partial_derivatives_match_mpmath(name, delta):
    point = 0.32, 0.36, delta
    found = FAMILIES[name].partials(*(np.array([args], dtype=float) for args in point))
    with mp.workdps(20 if name == "gaussian" else 60):
        for field in found._fields[1:]:
            orders = tuple(field.count(letter) for letter in "uvd")
            expected = float(
                mp.diff(lambda *args: reference.copula(name, *args), point, orders)
            )
            assert_allclose(
                getattr(found, field), expected, rtol=1e-5, atol=1e-8, err_msg=field
            )


@pytest.mark.parametrize(
    ("name", "delta"),
    [*COPULAS.items(), ("frank", -7), ("frank", 0.005), ("joe", 2.0), ("joe", 1.0)],
)
def test_kendall_tau_matches_the_integral(name, delta):
    family = FAMILIES[name]
    assert_allclose(
        family.kendall_tau(delta), Copula.kendall_tau(family, delta), atol=2e-4
    )


@pytest.mark.parametrize(("name", "delta"), [*COPULAS.items(), ("frank", -7)])
def test_conditional_law_is_the_slope_of_the_cdf(name, delta):
    u, v, d = np.array([0.1, 0.6, 0.97]), np.array([0.4, 0.5, 0.02]), np.full(3, delta)
    logit = FAMILIES[name].conditional(special.logit(u), special.logit(v), d)
    assert_allclose(special.expit(logit), FAMILIES[name].partials(u, v, d).u, rtol=1e-9)


@given(
    st.sampled_from(list(FAMILIES)),
    st.floats(-1, 1),
    st.lists(st.floats(0, 1), min_size=4, max_size=4),
)
def test_no_rectangle_has_negative_mass(name, strength, ends):
    family = FAMILIES[name]
    delta = family.transform(np.array(strength))[0]
    cdf = family.cdf(np.sort(ends[:2])[:, None], np.sort(ends[2:]), delta)
    assert cdf[1, 1] - cdf[0, 1] - cdf[1, 0] + cdf[0, 0] > -1e-14


class UsersClayton(Copula):
    name = "textbook"
    bounds = (0.0, np.inf)

    def cdf(self, u, v, delta):
        return (u**-delta + v**-delta - 1) ** (-1 / delta)


def test_a_users_family_fits_like_the_built_in_one():
    data = design("clayton").simulate(800, rng=0)
    users, built_in = (
        fit(BDAR1Model(data, copula=c)) for c in (UsersClayton(), "clayton")
    )
    assert_allclose(users.llf, built_in.llf, atol=1e-6)
    assert_allclose(users.params, built_in.params, rtol=1e-3)
    assert_allclose(users.bse, built_in.bse, rtol=1e-3)
    assert "textbook" in str(users.summary())


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.parametrize("variant", [1, 2, 3, 4, 5])
def test_model_derivatives_match_numerical_ones(name, variant):
    model = BDAR1Model(design().simulate(60, rng=1), variant=variant, copula=name)
    values = {"p[": 0.3, "ph": 0.35, "de": COPULAS[name]}
    assert_derivatives(
        model, [values[n[:2]] + 0.01 * i for i, n in enumerate(model.param_names)]
    )


def test_a_users_family_reaches_its_limit_with_valid_errors():
    data = application().simulate(104, rng=1)
    users, built_in = (
        fit(BDAR1Model(data, copula=c)) for c in (UsersClayton(), "clayton")
    )
    assert users.at_bound == built_in.at_bound != []
    assert_allclose(users.llf, built_in.llf, atol=1e-4)
    assert_allclose(users.bse, built_in.bse, rtol=1e-2)


def test_joe_on_the_papers_states(paper):
    assert fit(BDAR1Model(paper, copula="joe")).llf == pytest.approx(-82.168, abs=5e-4)
