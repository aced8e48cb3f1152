"""A seed gives the CPU's samples on a GPU. tests/contract holds the CPU's against their laws."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm.devices import fourier
from dfbm.devices.choice import open_gpu
from dfbm.sampling import draw

pytestmark = pytest.mark.usefixtures("gpu")

RNG = np.random.default_rng(1)
UNEVEN = np.cumsum(RNG.uniform(0.1, 1, 300))
GIVEN = ([0.3, 0.55, 2.0], [1.0, -0.5, 0.2], [0, 0.1, 0])

RUNS = {
    "fft": (0.3, {"order": 0}),
    "fft at the default order": ([0.1, 0.9], {}),
    "fft with a radix of 3, and fewer steps than frequencies": (0.7, {"steps": 401, "order": 3}),
    "fft from a first step": (0.4, {"times": np.arange(1, 1025) / 7, "order": 0}),
    "fft past the shared memory": (0.2, {"steps": 9000, "order": 2}),
    "fft with the path's coefficients": (0.3, {"noise": "sobol", "coupling": "path", "order": 9}),
    "fft antithetic": ([0.3, 0.6], {"noise": "antithetic", "order": 0}),
    "fft from our own noise": (0.3, {"noise": RNG.standard_normal((40, 5))}),
    "fft with components": (0.3, {"components": 3, "correlation": 0.4, "order": 4}),
    "fft with an H for each component": ([0.2, 0.8], {"along": "component", "components": 2}),
    "uniform H": (dfbm.Uniform(0.01, 0.99), {}),
    "uniform H past the shared memory": (dfbm.Uniform(0.1, 0.9), {"steps": 9000}),
    "listed H on few steps": (
        RNG.uniform(0.1, 0.9, 40),
        {"along": "sample", "steps": 10, "components": 2, "horizon": 50},
    ),
    "listed H on uneven times": (np.tile([0.2, 0.7], 20), {"along": "sample", "times": UNEVEN}),
    "causal": (0.3, {"route": "causal", "order": 0, "steps": 500}),
    "causal on one step": (0.3, {"route": "causal", "order": 0, "steps": 1}),
    "causal on uneven times": (0.8, {"times": UNEVEN, "order": 7}),
    "causal with its driver": (
        [0.1, 0.5],
        {"process": "liouville", "route": "causal", "brownian": True, "order": 0, "steps": 200},
    ),
    "causal with its driver, at an order": (
        0.1,
        {"route": "causal", "brownian": True, "order": 8, "steps": 200, "components": 2},
    ),
    "causal with its driver on uneven times": (
        0.7,
        {"route": "causal", "brownian": True, "order": 5, "times": UNEVEN, "noise": "antithetic"},
    ),
    "joint components": (
        [0.3, 0.6],
        {"along": "component", "components": 2, "correlation": 0.5, "steps": 300},
    ),
    "liouville components with their drivers": (
        [0.1, 0.6],
        {"process": "liouville", "along": "component", "correlation": 0.5, "brownian": True}
        | {"steps": 260},
    ),
    "independent liouville components with their drivers": (
        [0.1, 0.6],
        {"process": "liouville", "along": "component", "brownian": True, "steps": 20},
    ),
    "H along t": (lambda t: 0.2 + 0.6 * t, {"along": "t", "steps": 300}),
    "a random start": (0.3, {"process": "ou:theta=3", "steps": 300}),
    "a dense factor": (0.3, {"process": "tempered:rate=2", "steps": 200}),
    "given": (0.3, {"given": GIVEN, "steps": 300, "components": 2}),
    "dense": (0.3, {"steps": 50}),
    "dense with its driver": (0.3, {"steps": 60, "brownian": True}),
}


def assert_same(on_gpu, on_cpu, tolerance):
    assert (on_gpu.shape, on_gpu.dtype) == (on_cpu.shape, on_cpu.dtype)
    assert_allclose(on_gpu.get(), on_cpu, rtol=0, atol=tolerance * np.abs(on_cpu).max(initial=0))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 2e-7)])
@pytest.mark.parametrize("name", RUNS)
def test_every_variable_is_the_cpus_in_any_tiles(name, dtype, tolerance, monkeypatch):
    hurst, options = RUNS[name]
    ensemble = dfbm.Ensemble(hurst, 40, seed=2**64 - 5, dtype=dtype, **options)
    names = ensemble._description.variables
    expected = ensemble.to_numpy(3, 38, variable=names)
    for on_gpu, on_cpu in zip(ensemble.to_device(3, 38, variable=names), expected, strict=True):
        assert_same(on_gpu, on_cpu, tolerance)
    monkeypatch.setattr(draw, "gpu_tile_rows", lambda description: 3)
    assert_same(ensemble.to_device(5, 12), ensemble.to_numpy(5, 12), tolerance)


@pytest.mark.parametrize("name", ["fft", "uniform H", "causal with its driver, at an order"])
def test_a_card_with_little_shared_memory_uses_the_libraries(name, monkeypatch):
    monkeypatch.setattr(open_gpu("cuda").card, "shared_bytes", 1024)
    monkeypatch.setattr(fourier, "_series", fourier._series.__wrapped__)
    hurst, options = RUNS[name]
    ensemble = dfbm.Ensemble(hurst, 40, seed=1, **options)
    assert_same(ensemble.to_device(), ensemble.to_numpy(), 1e-12)


@pytest.mark.parametrize("steps", [130, 192, 250, 432, 512, 2048, 2592, 4096, 8192])
@pytest.mark.subsample(3, rest="slow")
def test_each_length_of_transform(steps):
    ensemble = dfbm.Ensemble(0.3, 3, steps=steps, order=0, seed=1)
    assert_same(ensemble.to_device(), ensemble.to_numpy(), 1e-12)


@pytest.mark.parametrize("hurst", [1e-6, 0.02, 0.5, 0.98, 1 - 1e-6])
@pytest.mark.parametrize("horizon", [1e-6, 1e9])
def test_any_hurst_and_scale(hurst, horizon):
    for along in "H", "sample":
        ensemble = dfbm.Ensemble(hurst, 5, seed=1, along=along, horizon=horizon, order=0)
        assert_same(ensemble.to_device(), ensemble.to_numpy(), 1e-9)


@pytest.mark.parametrize("noise", ["random", "sobol"])
def test_samples_past_32_bits(noise):
    ensemble = dfbm.Ensemble(0.3, 10**12, order=3, noise=noise, seed=1)
    start = 2**32 * 3 - 2
    assert_same(ensemble.to_device(start, start + 4), ensemble.to_numpy(start, start + 4), 1e-12)


def test_batches_are_the_ensemble_in_pieces():
    ensemble = dfbm.Ensemble(dfbm.Uniform(0.1, 0.9), 10, steps=64, seed=1)
    batches = ensemble.batches(4, ["paths", "H"], device="cuda")
    assert repr(batches).endswith("on cuda:0>")
    assert [len(labels) for _, labels in batches] == [4, 4, 2]
    assert_array_equal(np.vstack([paths.get() for paths, _ in batches]), ensemble.to_device().get())
    assert_same(batches[-1][1], ensemble.to_numpy(8, variable="H"), 1e-14)
    assert ensemble.to_device(3, 3).shape == (0, 65)
    assert type(ensemble.batches(4, device="cpu")[0]) is np.ndarray


def test_matrices_are_copied_once_and_go_with_their_ensemble():
    copies = open_gpu("cuda").card._copies
    gc.collect()
    before = len(copies)
    ensemble = dfbm.Ensemble(0.3, 10, route="causal", steps=100, order=4, seed=1)
    ensemble.to_device()
    first = dict(copies)
    ensemble.to_device(2, 5)
    assert len(first) > before
    assert {key: id(copy) for key, copy in copies.items()} == {k: id(v) for k, v in first.items()}
    del ensemble
    gc.collect()
    assert len(copies) == before


def test_normals_on_a_gpu_are_taken_as_noise():
    ensemble = dfbm.Ensemble(0.3, 9, steps=16, order=4, seed=1)
    again = dfbm.Ensemble(0.3, 9, steps=16, noise=ensemble.to_device(variable="noise"), seed=1)
    assert_same(again.to_device(), ensemble.to_numpy(), 1e-12)


def test_paths_on_a_gpu_are_taken_wherever_paths_are():
    paths = dfbm.Ensemble(0.3, 200, steps=256, order=0, seed=1).to_device()
    assert dfbm.verify(paths, hurst=0.3).passed
    assert not dfbm.verify(paths, hurst=0.4).passed
    assert dfbm.expectation(paths[:, -1])["mean"] == pytest.approx(paths.get()[:, -1].mean())
