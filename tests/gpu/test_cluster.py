"""On a cluster, each worker process draws on a GPU of its own."""

import shutil
from importlib.util import find_spec

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import dfbm
from dfbm import functionals as F
from dfbm.compute import gpu_plan
from tests.gpu import simulator

ENSEMBLE = dfbm.Ensemble([0.3, 0.6], 8000, steps=8, order=4, noise="antithetic", seed=1)


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(gpu_plan, "_CHUNK_SAMPLES", 128)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def used_gpus():
    return {number for number, _ in simulator.launches}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which(simulator.COMPILER), reason="it needs a C++ compiler")
def test_each_worker_has_its_own_gpu_and_the_client_needs_none(cluster):
    expected = dfbm.expectation(ENSEMBLE, F.maximum())
    cluster.run(simulator.install, gpus=2)
    result = dfbm.expectation(ENSEMBLE, F.maximum(), device="cuda")
    xr.testing.assert_allclose(result, expected, rtol=1e-10)
    before = cluster.run(used_gpus)
    assert sorted(before.values(), key=min) == [{0}, {1}]

    # A worker that replaces a lost one takes the GPU that has become free.
    lost = next(address for address, gpus in before.items() if gpus == {1})
    cluster.restart_workers([lost])
    cluster.wait_for_workers(2)
    new = [address for address in cluster.nthreads() if address not in before]
    cluster.run(simulator.install, gpus=2, workers=new)
    dfbm.distribution(ENSEMBLE, F.maximum(), bins=[0, 1, 2], device="cuda")
    assert cluster.run(used_gpus, workers=new) == {new[0]: {1}}


@pytest.mark.slow
@pytest.mark.skipif(bool(find_spec("cupy")), reason="the workers have CuPy")
def test_workers_without_cupy_refuse(client):
    with pytest.raises(ValueError, match="needs CuPy"):
        dfbm.expectation(ENSEMBLE, F.maximum(), device="cuda")


@pytest.mark.gpu
def test_workers_share_a_real_gpu(cluster):
    largest_step = dfbm.pathwise(lambda t, path: (path[1:] - path[:-1]).max())
    for functional in F.maximum(), largest_step:
        result = dfbm.distribution(ENSEMBLE, functional, quantiles=0.9, device="cuda")
        xr.testing.assert_allclose(result, dfbm.distribution(ENSEMBLE, functional, quantiles=0.9))
