"""`expectation` and `distribution` give the CPU's answers on a GPU, from sums that it makes."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F
from dfbm.compute import gpu_plan
from dfbm.montecarlo import distribution
from dfbm.sampling import draw
from tests.gpu.arrays import state

NOISES = ["random", "antithetic", "sobol"]


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(gpu_plan, "_CHUNK_SAMPLES", 512)


def ensemble_of(noise, samples=1027):
    if noise == "own":
        noise = np.random.default_rng(1).standard_normal((samples, 4))
    return dfbm.Ensemble([0.3, 0.6], samples, steps=8, order=4, noise=noise, seed=1)


def assert_same(function, *arguments, **options):
    on_gpu = function(*arguments, **options, device="cuda")
    on_cpu = function(*arguments, **options)
    xr.testing.assert_allclose(on_gpu, on_cpu, rtol=1e-9, atol=1e-12)
    assert on_gpu.attrs == on_cpu.attrs
    assert all(type(array.data) is np.ndarray for array in on_gpu.variables.values())


@pytest.mark.parametrize("noise", [*NOISES, "own"])
def test_means(gpu, small_chunks, noise):
    ensemble = ensemble_of(noise)
    assert_same(dfbm.expectation, ensemble, F.maximum())
    assert_same(dfbm.expectation, ensemble.map(F.crosses([0.5, 1])))
    assert_same(dfbm.expectation, ensemble, F.minimum(), transform=lambda means: means.prod("H"))


CONTINUOUS_RUNS = {
    "several H": ([0.3, 0.6], {"steps": 64}),
    "an H for each sample": (dfbm.Uniform(0.3, 0.9), {"steps": 64, "dtype": "float32"}),
    "uneven": (0.4, {"times": np.linspace(0, 1, 41) ** 2, "process": "liouville"}),
}


@pytest.mark.parametrize("name", CONTINUOUS_RUNS)
def test_answers_in_continuous_time(gpu, small_chunks, name):
    hurst, options = CONTINUOUS_RUNS[name]
    ensemble = dfbm.Ensemble(hurst, 600, order=0, seed=1, **options)
    continuous = {"monitoring": "continuous"}
    assert_same(dfbm.expectation, ensemble, F.minimum(**continuous))
    assert_same(dfbm.expectation, ensemble, F.crosses([-1, 1.5], **continuous))
    assert_same(dfbm.distribution, ensemble, F.first_passage(1, **continuous), bins=[0, 0.3, 1])
    assert_same(dfbm.expectation, ensemble, F.maximum(), extrapolate=True)


def test_bisection_is_refused(gpu):
    bisected = F.maximum(monitoring="continuous", tolerance=0.1)
    with pytest.raises(ValueError, match="tolerance"):
        dfbm.expectation(dfbm.Ensemble(0.4, 10, steps=8, seed=1), bisected, device="cuda")


@pytest.mark.parametrize("noise", ["random", "sobol"])
def test_controls(gpu, small_chunks, noise):
    assert_same(dfbm.expectation, ensemble_of(noise), F.maximum(), controls=F.integral())


def test_controls_of_the_paths_themselves(gpu):
    ensemble = dfbm.Ensemble(0.3, 1000, steps=16, seed=1)
    assert_same(dfbm.expectation, ensemble, controls=dfbm.pathwise(lambda t, path: path[1:3] ** 3))


def test_the_mean_path_and_a_function_of_its_many_values(gpu, small_chunks):
    ensemble = dfbm.Ensemble(dfbm.Uniform(0.2, 0.8), 600, steps=256, seed=1)
    assert_same(dfbm.expectation, ensemble, transform=lambda means: means.sum("t"))


@pytest.mark.parametrize("noise", NOISES)
def test_histograms_and_quantiles(gpu, small_chunks, noise):
    ensemble = ensemble_of(noise)
    assert_same(dfbm.distribution, ensemble, F.maximum(), bins=[0, 0.3, 1, np.inf])
    assert_same(dfbm.distribution, ensemble, F.first_passage([0.5, 1]), bins=4)
    assert_same(dfbm.distribution, ensemble, F.minimum(), bins=np.linspace(-3, 0, 3000))
    assert_same(dfbm.distribution, ensemble, F.integral(), quantiles=[0.1, 0.5])


@pytest.mark.parametrize("noise", NOISES)
def test_quantiles_in_two_passes(gpu, noise, monkeypatch):
    monkeypatch.setattr(distribution, "_KEPT_VALUES", 0)
    monkeypatch.setattr(distribution, "_MOST_SKETCH", 256)
    ensemble = ensemble_of(noise, 3000)
    q = [0.02, 0.5, 0.9]
    result = dfbm.distribution(ensemble, F.minimum(), bins=9, quantiles=q, device="cuda")
    values = ensemble.to_numpy().min(axis=-1)
    errors = (result.quantiles - np.quantile(values, q, axis=1).T) / result.quantiles_stderr
    assert np.abs(errors).max() < 0.3
    counts = [np.histogram(each, 9, (values.min(), values.max()))[0] for each in values]
    np.testing.assert_allclose(result.probability * 3000, counts)


def test_the_mean_maximum_of_a_random_walk_to_a_tolerance(gpu, small_chunks):
    # Spitzer's formula: the mean maximum is the sum over k of E max(S_k, 0) / k.
    expected = sum(np.sqrt(k / 8 / (2 * np.pi)) / k for k in range(1, 9))
    ensemble = dfbm.Ensemble(0.5, 10**12, steps=8, order=0, seed=1)
    result = dfbm.expectation(ensemble, F.maximum(), tolerance=0.01, device="cuda")
    assert abs(result["mean"] - expected) < 3 * result.stderr <= 0.03
    assert result.samples < 10_000


def test_warnings_and_errors_are_the_cpus(gpu):
    ensemble = ensemble_of("random")
    with pytest.warns(UserWarning, match="never varied in 1,027 samples"):
        dfbm.expectation(ensemble, F.crosses(9), device="cuda")
    with pytest.raises(ValueError, match=r"H = 0\.3 is infinite for sample 0"):
        dfbm.expectation(ensemble, F.first_passage(9), device="cuda")


@pytest.mark.parametrize("statistic", [dfbm.expectation, dfbm.distribution])
def test_one_nan_is_reported_with_its_sample(gpu, statistic):
    ensemble = dfbm.Ensemble(0.3, 5000, steps=4, order=0, seed=1)
    ends = ensemble.to_numpy()[:, -1]
    limit = np.sort(ends)[-2:].mean()
    functional = dfbm.pathwise(lambda t, path: np.sqrt(limit - path[-1]))
    with pytest.raises(ValueError, match=f"is NaN.* for sample {ends.argmax()}"):
        statistic(ensemble, functional, device="cuda")


@pytest.mark.parametrize("noise", NOISES)
def test_only_sums_come_back(simulated_gpus, noise):
    ensemble = ensemble_of(noise, 20_000)
    state.fetched = 0
    dfbm.expectation(ensemble, F.maximum(), device="cuda")
    dfbm.distribution(ensemble, F.maximum(), bins=[0, 1, 2], device="cuda")
    assert 0 < state.fetched < 5000  # the values alone would be 640,000 bytes


HUNGRY_RUNS = {
    "fft": (0.3, {"order": 0}),
    "float32": ([0.3, 0.4], {"dtype": "float32", "noise": "antithetic"}),
    "long": (dfbm.Uniform(0.1, 0.9), {"steps": 9000}),
    "driver": (0.3, {"route": "causal", "brownian": True, "components": 2, "order": 8}),
    "given": (0.3, {"given": ([0.5], [1.0])}),
}


@pytest.mark.parametrize("name", ["fft", "float32"])
@pytest.mark.slow
def test_memory_in_the_simulator_is_within_the_plan(simulated_gpus, name, monkeypatch):
    monkeypatch.setattr(draw, "_GPU_TILE_BYTES", 2**22)
    monkeypatch.setattr(gpu_plan, "_COUNT_BYTES", 0)
    hurst, options = HUNGRY_RUNS[name]
    dfbm.expectation(dfbm.Ensemble(hurst, 9, seed=1, **options), F.maximum(), device="cuda")
    ensemble = dfbm.Ensemble(hurst, 3000, seed=1, **options)
    tracemalloc.start()
    dfbm.expectation(ensemble, F.maximum(monitoring="discrete"), device="cuda")
    _, peak = tracemalloc.get_traced_memory()
    dfbm.expectation(ensemble, F.maximum(monitoring="continuous"), device="cuda")
    dfbm.expectation(ensemble, F.maximum(), extrapolate=True, device="cuda")
    _, peak_with_paths = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < ensemble.map(F.maximum()).plan(device="cuda").device_bytes < ensemble.plan().bytes
    assert peak_with_paths < ensemble.plan(device="cuda").device_bytes
