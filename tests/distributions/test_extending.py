"""The classes in the contributors' page work as that page says."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import fit
from numpy.testing import assert_allclose

from bdar_sm import BDAR1Model, BDAR1Process, lr_test
from bdar_sm.distributions import registry
from bdar_sm.distributions.margins.count_margins import NegativeBinomial

PAGE = Path(__file__).parents[2] / "docs" / "contributing" / "extend.md"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(code, names)
    monkeypatch.setitem(registry.COPULAS, "amh", names["AliMikhailHaq"]())
    monkeypatch.setitem(registry.MARGINS, "geometric", names["Geometric"])


@pytest.fixture
def counts():
    shared, *separate = np.random.default_rng(0).geometric(0.4, (3, 150)) - 1
    return (shared + separate).T


def test_a_family_that_stops_short_of_perfect_dependence_keeps_its_own_cdf(growth):
    half = [0.5, 0.5]
    process = BDAR1Process(half, half, (0.3, 0.3), delta_innovation=1, copula="amh")
    assert_allclose(process.innovation_pmf, [[1 / 3, 1 / 6], [1 / 6, 1 / 3]])
    common, full = (fit(BDAR1Model(growth, variant=v, copula="amh")) for v in (2, 5))
    with pytest.raises(ValueError, match="not known to reach perfect dependence"):
        lr_test(common, full)


def test_the_geometric_margin_is_a_negative_binomial(counts, monkeypatch):
    geometric = fit(BDAR1Model(counts, variant=3, margins="geometric"))
    model = BDAR1Model(counts, variant=3, margins="negative_binomial")
    held = model.fit_constrained({"alpha[y1]": 1, "alpha[y2]": 1})
    assert_allclose(geometric.llf, held.llf)
    assert_allclose(geometric.bse, held.bse.dropna(), rtol=1e-3)
    monkeypatch.setattr(NegativeBinomial, "special_cases", [("geometric", 1.0)])
    test = lr_test(geometric, fit(model))
    assert (test.df, test.on_boundary) == (2, False)
