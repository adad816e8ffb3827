"""From rows to weighted cells, and back to each unit's sum."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose, assert_array_equal

from bdar_sm import BDARModel, DARModel, NDARMAModel
from bdar_sm.distributions.mechanism import Persistence
from bdar_sm.estimation.composite.pairwise_cells import PairwiseCells, SeriesKinds
from bdar_sm.estimation.gaps.forward import Chain
from bdar_sm.estimation.gaps.lattice import Lattices
from bdar_sm.estimation.gaps.listed import ListedGaps
from bdar_sm.estimation.gaps.lumped import LumpedGaps
from bdar_sm.estimation.gaps.ndarma_states import NDARMAGaps

UNITS, PERIODS = 12, 10
PAIR, FIRST = ["a", "b"], np.zeros(1, dtype=int)
# Unlike the default, this copula has no second derivative that is differenced.
GAUSSIAN = {"copula": "gaussian"}


def panel(gaps):
    rng = np.random.default_rng(0)
    values = rng.integers(4, size=(UNITS, PERIODS, 2)).astype(float)
    for t in range(1, PERIODS):
        values[:, t] = np.where(
            rng.random((UNITS, 2)) < 0.5, values[:, t - 1], values[:, t]
        )
    if gaps:
        values[:, 2:][rng.random(values[:, 2:].shape) < 0.15] = np.nan
    data = pd.DataFrame(values.reshape(-1, 2), columns=PAIR)
    return data.assign(x=rng.integers(3, size=len(data)), unit=data.index // PERIODS)


# Each model, with the hidden states and the form of chain that its gaps get.
MODELS = {
    "dar": (DARModel, "a", {"order": 2}, NDARMAGaps, Chain),
    "ndarma": (NDARMAModel, "a", {"order": (1, 1)}, NDARMAGaps, Chain),
    "regression": (DARModel, "a", {"order": 0, "exog": "x"}, None, type(None)),
    "dar with x": (DARModel, "a", {"exog": "x"}, LumpedGaps, Chain),
    "feedback": (DARModel, "a", {"feedback": True}, ListedGaps, Chain),
    "local counts": (
        DARModel,
        "a",
        {"margins": "poisson", "local": True},
        ListedGaps,
        Lattices,
    ),
    "pair": (BDARModel, PAIR, {"exog": "x", **GAUSSIAN}, LumpedGaps, Chain),
    "two lags": (BDARModel, PAIR, {"order": 2, **GAUSSIAN}, ListedGaps, Lattices),
}
every_model = pytest.mark.parametrize("name", MODELS)
with_and_without_gaps = pytest.mark.parametrize("gaps", [False, True])


def specify(name, gaps):
    """Return a model's likelihood, its (1, rows, series) codes, rows and two points."""
    (model, columns, options, *_), data = MODELS[name], panel(gaps)
    if "exog" in options:
        options = options | {"exog": data[["x"]]}
    spec = quietly(model, data[columns], groups=data["unit"], **options)._spec
    start = spec.likelihood.start(spec.counts)[0]
    points = start + np.outer([0.1, -0.2], spec.layout.linear)
    return spec.likelihood, spec.sample.codes[None], spec.sample.rows, points


def of_units(likelihood, x, codes, rows, units):
    """Evaluate a sample that holds a copy of each of the listed units."""
    copies, place = rows.of_units(np.array(units))
    counts = likelihood.count(codes[:, place], copies)
    return likelihood.evaluate(x, counts, np.zeros(len(x), dtype=int), True), counts


@every_model
def test_the_hidden_states_suit_the_model(name):
    likelihood, codes, rows, _ = specify(name, gaps=True)
    gap_model, chain = MODELS[name][3:]
    assert likelihood.gap_model is gap_model
    assert type(likelihood.count(codes, rows).chain) is chain


@every_model
@with_and_without_gaps
def test_whole_weights_equal_repeated_units(name, gaps):
    likelihood, codes, rows, x = specify(name, gaps)
    times = np.random.default_rng(1).poisson(1.2, (2, UNITS))
    assert (times == 0).any(axis=1).all()
    counts = likelihood.count(codes, rows, times[:, rows.unit])
    found = likelihood.evaluate(x, counts, np.arange(2), True)
    for i, often in enumerate(times):
        units = np.arange(UNITS).repeat(often)
        expected, copied = of_units(likelihood, x[[i]], codes, rows, units)
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours[i], theirs[0], rtol=1e-7, atol=1e-7)
        assert counts.lengths[i] == copied.lengths[0]
        assert_allclose(likelihood.start(counts)[i], likelihood.start(copied)[0])


@every_model
@with_and_without_gaps
def test_by_unit_equals_the_likelihood_of_each_unit_alone(name, gaps):
    likelihood, codes, rows, x = specify(name, gaps)
    counts = likelihood.count(codes, rows)
    alone = [of_units(likelihood, x, codes, rows, [unit])[0] for unit in range(UNITS)]
    assert_allclose(likelihood.by_unit(x, counts), [unit.value for unit in alone])
    assert_allclose(
        likelihood.by_unit(x, counts, scores=True),
        [unit.score for unit in alone],
        atol=1e-7,
    )


@every_model
def test_fractional_weights_multiply_each_unit(name):
    likelihood, codes, rows, x = specify(name, gaps=True)
    weights = np.random.default_rng(2).exponential(size=UNITS) * (np.arange(UNITS) > 0)
    plain = likelihood.count(codes, rows)
    weighted = likelihood.count(codes, rows, weights[None, rows.unit])
    total = likelihood.evaluate(x[:1], weighted, FIRST, True)
    for scores, expected in [(False, total.value), (True, total.score)]:
        units = likelihood.by_unit(x[:1], plain, scores=scores)[:, 0]
        found = likelihood.by_unit(x[:1], weighted, scores=scores)[:, 0]
        assert_allclose(found.T, units.T * weights, atol=1e-9)
        assert_allclose(found.sum(axis=0), expected[0], atol=1e-9)
        by_row = likelihood.by_row(x[0], weighted, scores)
        assert_allclose(np.add.reduceat(by_row, rows.offsets[:-1]), found, atol=1e-9)


@every_model
def test_one_set_of_weights_serves_several_samples(name):
    likelihood, gappy, rows, x = specify(name, gaps=True)
    # The last sample has no gap.
    codes = np.concatenate([gappy, gappy.clip(0)])
    weights = 0.5 + rows.unit[None] % 3
    counts = likelihood.count(codes, rows, weights)
    expected = [
        likelihood.loglike(x[[i]], likelihood.count(codes[[i]], rows, weights), FIRST)
        for i in range(2)
    ]
    assert_allclose(likelihood.loglike(x, counts, np.arange(2)), np.ravel(expected))


@every_model
def test_every_gap_may_be_without_weight(name):
    likelihood, codes, rows, x = specify(name, gaps=True)
    weights = np.isin(rows.unit, rows.unit[(codes[0] < 0).any(axis=1)], invert=True)
    counts = likelihood.count(codes, rows, 1.0 * weights[None])
    plain = likelihood.by_row(x[0], likelihood.count(codes, rows), False)
    assert_allclose(likelihood.by_row(x[0], counts, False), plain * weights, atol=1e-9)
    assert_allclose(likelihood.evaluate(x[:1], counts, FIRST).value, plain @ weights)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "regression"])
def test_rows_that_share_a_hidden_state_must_have_one_weight(name):
    likelihood, codes, rows, _ = specify(name, gaps=True)
    with pytest.raises(ValueError, match="must have one weight"):
        likelihood.count(codes, rows, 1.0 + rows.depth[None])


@pytest.mark.parametrize("name", ["dar with x", "feedback", "local counts", "pair"])
def test_the_weight_may_change_after_any_complete_row_at_order_1(name):
    likelihood, codes, rows, x = specify(name, gaps=True)
    weights = 1.0 + np.roll((codes[0] >= 0).all(axis=1), 1).cumsum()
    counts = likelihood.count(codes, rows, weights[None])
    plain = likelihood.by_row(x[0], likelihood.count(codes, rows), False)
    assert_allclose(likelihood.loglike(x[:1], counts, FIRST), plain @ weights)


def test_groups_may_cut_across_units():
    likelihood, codes, rows, x = specify("pair", gaps=True)
    counts = likelihood.count(codes, rows)
    by_row = likelihood.by_row(x[0], counts, False)
    by_period = likelihood.by_unit(x[:1], counts, rows.depth)[:, 0]
    assert_allclose(by_period, np.bincount(rows.depth, by_row))


def test_the_cells_of_pairs_take_the_same_weights():
    likelihood, codes, rows, _ = specify("pair", gaps=True)
    times = 1 + np.arange(UNITS) % 3
    copies, place = rows.of_units(np.arange(UNITS).repeat(times))

    def cells(codes, rows, weights=None):
        kinds = [
            SeriesKinds(draws, Persistence("", ()), codes[:, :, i], rows)
            for i, draws in enumerate(likelihood.draws)
        ]
        return PairwiseCells(kinds, weights)

    weighted = cells(codes, rows, times[None, rows.unit])
    copied = cells(codes[:, place], copies)
    for field in ("left", "right", "weights"):
        assert_array_equal(getattr(weighted, field), getattr(copied, field))
    complete = (codes[0] >= 0).all(axis=1)
    shared = complete & np.roll(complete, 1) & (rows.depth > 0)
    assert weighted.weights.sum() == times[rows.unit] @ shared
