"""`Link` is the only place that makes the regressions logistic."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bdar_sm import DARModel
from bdar_sm.core import derivatives as nodes
from bdar_sm.distributions.regression import Link, Regression


class Probit(Link):
    def natural(self, index):
        return special.log_ndtr(index) - special.log_ndtr(-index)

    def natural_node(self, index):
        value = index.value
        below, above = (
            np.exp(stats.norm.logpdf(value) - special.log_ndtr(side))
            for side in (value, -value)
        )
        second = -below * (value + below) + above * (above - value)
        return nodes.apply(
            self.natural(value), [index], [below + above], {(0, 0): second}
        )

    def index(self, natural):
        return special.ndtri(special.expit(natural))


@pytest.fixture
def sample(monkeypatch):
    monkeypatch.setattr(Regression, "link", Probit())
    covariate, noise = np.random.default_rng(0).normal(size=(2, 200))
    return np.digitize(0.8 * covariate + noise, [-0.7, 0.2, 1]), covariate[:, None]


def without_memory(model):
    return model.fit_constrained({model.param_names[-1]: 0})


def test_one_class_gives_the_ordered_probit(sample):
    states, design = sample
    ours = without_memory(DARModel(states, exog=design))
    peer = OrderedModel(states[1:], design[1:], distr="probit")
    peer = peer.fit(method="newton", disp=0)
    assert_allclose(ours.llf, peer.llf)
    assert_allclose(ours.params.iloc[3], peer.params[0], rtol=1e-4)
    assert_allclose(ours.bse.iloc[3], peer.bse[0], rtol=1e-3)
    assert_allclose(ours.predict().tail(199), peer.predict(), atol=1e-5)


def test_the_same_class_gives_the_binomial_probit(sample):
    states, design = sample
    ours = without_memory(DARModel(states, exog=design, margins="binomial"))
    family = sm.families.Binomial(sm.families.links.Probit())
    trials = np.column_stack([states, 3 - states])
    peer = sm.GLM(trials[1:], sm.add_constant(design[1:]), family).fit()
    assert_allclose(ours.llf, peer.llf)
    assert_allclose(ours.params.iloc[:2], peer.params, atol=1e-5)
    assert_allclose(ours.predict().tail(199) @ np.arange(4), 3 * peer.mu, atol=1e-4)
