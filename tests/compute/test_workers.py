"""With real worker processes."""

import os
import signal
import time
from contextlib import closing

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dfbm
from dfbm.compute.chunks import longest_task, split_into_tasks
from dfbm.compute.pools import current_pool
from tests.stores import contents


@pytest.mark.slow
def test_a_task_is_not_answered_by_an_earlier_one_of_its_number(client):
    with closing(current_pool()) as pool:
        pool.start(0, (int, 1))
        pool.start(0, (int, 2))  # as when a later round finds the first round's future still held
        results = pool.finished()
        results += pool.finished() if len(results) < 2 else []
    assert sorted(results) == [(0, 1), (0, 2)]


def count_builds():
    from dfbm.sampling.route import Sampler

    Sampler.original = getattr(Sampler, "original", Sampler.__init__)
    Sampler.built = []
    Sampler.__init__ = lambda self, d, h: Sampler.built.append(h) or self.original(d, h)


def builds():
    from dfbm.sampling.route import Sampler

    return Sampler.built


@pytest.mark.parametrize("action", ["lazy", "store", "verify"])
@pytest.mark.subsample(3, rest="slow")
def test_each_h_is_built_once_for_the_whole_cluster(client, action, tmp_path):
    client.run(count_builds)
    ensemble = dfbm.Ensemble([0.2, 0.8], 6000, method="strong", order=128, seed=1)
    if action == "lazy":
        ensemble.to_xarray(chunk=200).mean("sample").compute()
    elif action == "store":
        ensemble.to_zarr(tmp_path, chunk=200)
    else:
        assert dfbm.verify(ensemble).passed
    assert sorted(h for built in client.run(builds).values() for h in built) == [0.2, 0.8]


@pytest.mark.parametrize("wrap", [None, np.asarray, da.from_array])
@pytest.mark.subsample(2, rest="slow")
def test_workers_write_the_bytes_that_threads_write(request, wrap, tmp_path):
    noise = wrap(np.random.default_rng(0).standard_normal((1000, 8))) if wrap else "sobol"
    ensemble = dfbm.Ensemble([0.2, 0.8], 1000, steps=300, order=8, noise=noise, seed=1)
    ensemble.to_zarr(tmp_path / "threads", chunk=70)
    on_threads = dfbm.expectation(ensemble, lambda chunk: chunk.paths.max("t"))
    request.getfixturevalue("client")
    ensemble.to_zarr(tmp_path / "workers", chunk=70)
    assert contents(tmp_path / "workers") == contents(tmp_path / "threads")
    assert on_threads.identical(dfbm.expectation(ensemble, lambda chunk: chunk.paths.max("t")))


def test_a_client_that_is_current_but_not_the_default_is_used(two_workers):
    def process(chunk):
        return xr.full_like(chunk["sample"], os.getpid())

    with Client(two_workers, set_as_default=False) as other, other.as_current():
        found = dfbm.expectation(dfbm.Ensemble(0.3, 2, steps=2), process)
        assert found["mean"].item() in other.run(os.getpid).values()


def test_lazy_data_are_verified_on_the_workers(client):
    data = dfbm.sample(0.3, 3000, steps=64, seed=1, chunk=100)
    assert dfbm.verify(data).passed
    assert not dfbm.verify(1.05 * data.paths, hurst=0.3).passed


def test_a_plan_that_cannot_fit_is_refused_before_anything_is_written(client, tmp_path):
    with pytest.raises(ValueError, match=r"the plan needs .* but worker .* has 2 GB"):
        dfbm.Ensemble(0.3, 400_000, seed=1).to_zarr(tmp_path / "store", chunk=400_000)
    assert not (tmp_path / "store").exists()


def test_an_error_in_a_task_reaches_the_caller_and_the_scheduler_is_left_clean(client):
    with pytest.raises(ValueError, match="NaN or infinity for sample"):
        dfbm.expectation(dfbm.Ensemble(0.3, 10**12), lambda chunk: chunk.paths[..., 0] / 0)
    deadline = time.monotonic() + 60
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_a_task_outlives_more_worker_deaths_than_the_scheduler_allows(client, tmp_path):
    def fatal(chunk):
        if chunk["sample"][0] == 0 and len(os.listdir(tmp_path)) < 5:
            (tmp_path / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk.paths.isel(t=-1)

    ensemble = dfbm.Ensemble(0.3, 100, steps=4, seed=1)
    result = dfbm.expectation(ensemble, fatal)
    assert len(os.listdir(tmp_path)) == 5
    assert result["mean"].item() == pytest.approx(ensemble.to_numpy()[:, -1].mean())


@pytest.mark.parametrize("chunks", [1, 17, 100_000])
def test_tasks_cover_every_chunk_once(chunks):
    groups = [range(chunks)[task] for task in split_into_tasks(chunks, longest_task(chunks, 1000))]
    assert [chunk for group in groups for chunk in group] == list(range(chunks))
    assert len(groups) < 600
