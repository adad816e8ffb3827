"""Every size has a limit, stated on one page and refused before the work starts."""

import gzip
import io
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import design

from bdar_sm import (
    BDAR1Model,
    BDAR1Process,
    DARModel,
    backtest,
    discretize,
    lr_test,
    read_series,
    simulation_study,
)
from bdar_sm.core.limits import LIMITS

HUGE = 10**9
DATA = design().simulate(60, rng=0)
CALLS = [
    lambda r: r.bootstrap(HUGE),
    lambda r: r.bootstrap(9, n_jobs=HUGE),
    lambda r: lr_test(
        r.model.fit_constrained({"phi[y1]": 0.5}),
        r,
        method="bootstrap",
        repetitions=HUGE,
    ),
    lambda r: r.test_goodness_of_fit(HUGE),
    lambda r: r.dependence(HUGE),
    lambda r: r.dependence(repetitions=HUGE),
    lambda r: r.run_lengths(HUGE),
    lambda r: r.run_lengths(10**4, repetitions=10**6),
    lambda r: r.pit(HUGE),
    lambda r: r.profile("phi[y1]", range(HUGE)),
    lambda r: r.forecast(HUGE, method="exact"),
    lambda r: r.forecast(repetitions=HUGE),
    lambda r: r.forecast(10**5, repetitions=10**5),
    lambda r: r.simulate(HUGE),
    lambda r: r.process.acorr(HUGE),
    lambda r: r.process.transition_matrix(HUGE**2),
    lambda r: backtest(r.model, 50, steps=HUGE),
    lambda r: simulation_study(r.process, 50, repetitions=HUGE),
    lambda r: discretize(DATA, quantiles=HUGE),
    lambda r: discretize(DATA, cuts=range(HUGE)),
    lambda r: BDAR1Model(DATA, states=range(HUGE)),
    lambda r: BDAR1Model(DATA, na_values=range(HUGE)),
    lambda r: BDAR1Model(DATA, np.ones((60, 5000))),
    lambda r: BDAR1Model.from_formula(
        "a + b ~ C(i)", {"a": 1, "b": 1, "i": range(50_000)}
    ),
    lambda r: BDAR1Model.from_formula(
        "a + b ~ C(i):C(j)",
        {"a": 1, "b": 1, "i": np.arange(20_000) % 400, "j": np.arange(20_000) % 399},
    ),
    lambda r: BDAR1Model.from_formula("y1 + y2 ~ bs(y1, df=10**8)", DATA),
    lambda r: BDAR1Process(np.full(10**6, 1e-6), [0.5, 0.5], 0.5),
    lambda r: DARModel(DATA["y1"], HUGE),
    lambda r: (
        DARModel(np.tile([1, 2, 3, HUGE], 9)[:-1], margins="negative_binomial")
        .fit()
        .forecast(2, rng=0)
    ),
    lambda r: read_series(io.BytesIO(gzip.compress(b"1,2\n" * 26 * 10**6, 1))),
    lambda r: read_series(io.BytesIO(b"1,2\n" * 3 * 10**6)),
]


def refuse_all():
    results = BDAR1Model(DATA, variant=1).fit()
    for call in CALLS:
        with pytest.raises(ValueError, match="limit"):
            call(results)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_huge_sizes_are_refused_under_a_cap_on_memory_and_time():
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); "
        "resource.setrlimit(resource.RLIMIT_CPU, (120, 120)); "
        "import sys; sys.path += ['.', '..']; import test_limits; "
        "test_limits.refuse_all()"
    )
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, check=True
    )


def test_the_page_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text()
    for name, most in LIMITS.items():
        assert re.search(rf"`{name}`.*\| {most:,} \|", page), name


def test_a_mistyped_time_is_refused_with_its_gap(growth):
    times = np.r_[1:60, 5000]
    model = BDAR1Model(growth[:60].to_numpy(), local=True, freq=1, time=times)
    with pytest.raises(ValueError, match="gap from 59 to 5000 has 4,940 periods"):
        model.fit()
    # The same gap is summed over where that is quick.
    assert DARModel(growth["gdp"][:60].to_numpy(), freq=1, time=times).fit().nobs == 59


def test_memory_that_the_system_withholds_is_refused_in_words(growth_fit, monkeypatch):
    def withheld(*_, **__):
        raise MemoryError

    forecast = growth_fit.get_forecast(2)
    monkeypatch.setattr("bdar_sm.core.limits._SMALL", 0)
    monkeypatch.setattr(
        "bdar_sm.core.limits.np", types.SimpleNamespace(empty=withheld, uint8=0)
    )
    with pytest.raises(ValueError, match="this process cannot get that much"):
        forecast.joint_mode  # noqa: B018
    monkeypatch.setattr("bdar_sm.forecasting.prediction.predict", withheld)
    with pytest.raises(ValueError, match=r"predict\(\) needs more memory"):
        growth_fit.predict()
