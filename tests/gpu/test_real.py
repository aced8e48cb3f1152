"""What only a real GPU can show: many samples, its memory, its streams and other libraries."""

import numpy as np
import pytest

import dfbm
from dfbm import functionals as F
from tests.gpu.test_montecarlo import HUNGRY_RUNS

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("options", [{"order": 0}, {}, {"order": 0, "route": "causal"}], ids=str)
def test_the_verifier_passes_its_paths(options, dtype):
    ensemble = dfbm.Ensemble([0.05, 0.5, 0.95], 20_000, seed=1, dtype=dtype, **options)
    for hurst, paths in zip(ensemble.hurst, ensemble.to_device(), strict=True):
        assert dfbm.verify(paths, hurst=hurst).passed


@pytest.mark.parametrize("name", HUNGRY_RUNS)
def test_memory_is_within_the_plan(name):
    import cupy

    hurst, options = HUNGRY_RUNS[name]
    ensemble = dfbm.Ensemble(hurst, 3 * 10**5 if name == "long" else 3 * 10**6, seed=1, **options)
    last_value = dfbm.pathwise(lambda t, path: path.ravel()[-1])
    pool = cupy.get_default_memory_pool()
    for functional in F.maximum(), last_value:
        pool.free_all_blocks()
        before = pool.total_bytes()
        dfbm.distribution(ensemble, functional, quantiles=0.5, device="cuda")
        planned = ensemble.map(functional).plan(device="cuda").device_bytes
        assert 0 < pool.total_bytes() - before <= planned < 4e9


def test_a_stream_of_the_users_own():
    import cupy

    ensemble = dfbm.Ensemble(dfbm.Uniform(0.1, 0.9), 3000, steps=9000, seed=1)
    mapped = dfbm.Ensemble(0.3, 30_000, seed=1).map(dfbm.pathwise(lambda t, path: path.sum()))
    with cupy.cuda.Stream(non_blocking=True):
        paths = ensemble.to_device()[-3:].get()
        sums = mapped.to_device()[-3:].get()
    np.testing.assert_allclose(paths, ensemble.to_numpy(2997), atol=1e-11)
    np.testing.assert_allclose(sums, mapped.to_numpy(29_997), atol=1e-9)


def test_pytorch_takes_a_batch_without_a_copy():
    torch = pytest.importorskip("torch")
    ensemble = dfbm.Ensemble(dfbm.Uniform(0.1, 0.9), 64, steps=256, seed=1, dtype="float32")
    paths = ensemble.batches(32, device=torch.device("cuda"))[1]
    tensor = torch.from_dlpack(paths)
    assert tensor.data_ptr() == paths.data.ptr
    np.testing.assert_allclose(tensor.cpu(), ensemble.to_numpy(32), atol=1e-6)


def test_a_batch_outlives_its_use_on_another_stream():
    torch = pytest.importorskip("torch")
    ensemble = dfbm.Ensemble(0.3, 20_000, steps=100, seed=1)
    matrix = torch.randn(6000, 6000, device="cuda")
    copies = []
    with torch.cuda.stream(torch.cuda.Stream()):
        for batch in ensemble.batches(1000, device="cuda"):
            paths = torch.from_dlpack(batch)
            matrix @ matrix  # so that the copy is still waiting when the batch is dropped
            copies.append(paths.clone())
    torch.cuda.synchronize()
    np.testing.assert_allclose(torch.cat(copies).cpu(), ensemble.to_numpy(), atol=1e-12)


def test_errors_leave_no_memory_behind():
    ensemble = dfbm.Ensemble(0.3, 50_000, order=0, seed=1)
    failing = ensemble.map(dfbm.pathwise(lambda t, path: np.diff(np.exp(path))[len(path)]))
    for _ in range(20):
        with pytest.raises(IndexError):
            failing.to_device()
    means = ensemble.map(dfbm.pathwise(lambda t, path: np.exp(path).mean()))
    np.testing.assert_allclose(means.to_device().get(), means.to_numpy())


def test_quantiles_of_whole_paths_are_within_the_plan():
    import cupy

    ensemble = dfbm.Ensemble(0.3, 2**17, seed=1, noise="sobol")
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    dfbm.distribution(ensemble, quantiles=[0.05, 0.5, 0.95], device="cuda")
    assert pool.total_bytes() - before <= ensemble.plan(device="cuda").device_bytes


def test_jax_takes_the_paths(monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax = pytest.importorskip("jax")
    ensemble = dfbm.Ensemble(0.3, 64, seed=1, dtype="float32")
    array = jax.dlpack.from_dlpack(ensemble.to_device())
    assert array.device.platform == "gpu"
    np.testing.assert_allclose(array, ensemble.to_numpy(), atol=1e-6)


def sorts(t, path):
    return np.sort(path)[3]


def changes_the_times(t, path):
    t[0] = 1
    return t[0] + path[0]


@pytest.mark.parametrize("function", [sorts, changes_the_times])
def test_a_function_that_only_the_cpu_compiles_is_refused(function):
    mapped = dfbm.Ensemble(0.3, 10).map(dfbm.pathwise(function))
    with pytest.raises(TypeError, match=f"{function.__name__} cannot be compiled for a GPU"):
        mapped.to_device()
