import joblib
import pandas as pd
import pytest

from bdar_sm import BDAR1Model
from bdar_sm.core import parallel


@pytest.mark.slow
def test_one_seed_gives_the_same_numbers_on_any_back_end(growth):
    from dask.distributed import Client, LocalCluster

    results = BDAR1Model(growth, variant=3).fit()
    alone = results.bootstrap(600, rng=7).params
    pd.testing.assert_frame_equal(
        results.bootstrap(600, rng=7, n_jobs=2).params, alone, check_exact=True
    )
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(
            results.bootstrap(600, rng=7).params, alone, check_exact=True
        )
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            >= 3
        )


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_back_ends_that_cannot_stream(growth_fit, backend):
    alone = growth_fit.bootstrap(5, rng=0).params
    with joblib.parallel_config(backend=backend):
        assert growth_fit.bootstrap(5, rng=0).params.equals(alone)


def test_the_progress_bar_shows_only_when_wanted(growth_fit, capsys):
    growth_fit.bootstrap(5, rng=0)
    assert capsys.readouterr().err == ""
    growth_fit.bootstrap(5, rng=0, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_ctrl_c_stops_the_remaining_chunks():
    started = []

    def task(size):
        started.append(size)
        if len(started) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        parallel.run(task, [(1,)] * 9, n_jobs=1, progress=False, label="")
    assert len(started) == 3
