"""A refined sample passes through the coarse one, and has the law of the finer grid."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gamma
from typer.testing import CliRunner

import dfbm
from dfbm.cli import app
from dfbm.laws.fbm import FBM
from dfbm.linalg.refinement import Refinement
from dfbm.linalg.validation import causal_factor

RNG = np.random.default_rng(1)
UNEVEN = np.sort(RNG.uniform(size=30))


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.95])
def test_the_map_has_the_conditional_mean_and_covariance(hurst):
    times = np.sort(RNG.uniform(size=300))
    places = np.arange(2, 280, 4)
    factors = [causal_factor(FBM, hurst, each) for each in (times[places], times)]
    refinement = Refinement(coarse=factors[0], fine=factors[1], places=places)
    covariance = dfbm.covariance(hurst, times[:, None], times)
    gain = np.linalg.solve(covariance[np.ix_(places, places)], covariance[places])
    values = (
        RNG.standard_normal((3, len(places))) @ np.linalg.cholesky(covariance[places][:, places]).T
    )
    mean = refinement.refine(values[..., None], np.zeros((3, 300, 1)))[..., 0]
    assert_allclose(mean, values @ gain, atol=1e-6)
    root = refinement.refine(np.zeros((300, len(places), 1)), np.eye(300)[..., None])[..., 0]
    assert_allclose(root.T @ root, covariance - covariance[:, places] @ gain, atol=1e-9)


RUNS = {
    "fbm": ([0.1, 0.8], {"steps": 200}),
    "uneven, from a late start": (0.3, {"times": UNEVEN, "order": 0}),
    "float32 and antithetic": (0.3, {"steps": 16, "dtype": "float32", "noise": "antithetic"}),
    "sobol": (0.3, {"steps": 16, "noise": "sobol", "coupling": "path", "order": 8}),
    "own noise": (0.3, {"steps": 16, "noise": RNG.standard_normal((3000, 4))}),
    "with a driver": (0.1, {"steps": 16, "process": "liouville", "brownian": True}),
    "its own driver": (0.5, {"steps": 16, "brownian": True, "route": "causal"}),
    "components": (0.3, {"steps": 16, "components": 2, "correlation": 0.6, "brownian": True}),
    "joint components": (
        [0.3, 0.6],
        {"steps": 16, "along": "component", "components": 2, "correlation": 0.5},
    ),
    "H for each sample": (np.tile([0.2, 0.7], 1500), {"steps": 16, "along": "sample"}),
    "H along t": (lambda t: 0.2 + 0.6 * t, {"steps": 16, "along": "t"}),
    "a random start": (0.3, {"steps": 16, "process": "ou:theta=3"}),
    "given": (0.3, {"steps": 16, "given": ([0.3, 0.5, 1.5], [1.0, -0.5, 0.2], [0, 0.1, 0])}),
    "a series": (0.3, {"steps": 16, "method": "strong", "order": 8}),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.subsample(2, rest="slow")
def test_it_passes_through_the_coarse_samples_and_is_verified(run):
    hurst, options = RUNS[run]
    coarse = dfbm.Ensemble(hurst, 3000, seed=1, **options)
    middle = coarse.refine(3)
    fine = middle.refine(times=[0.011, 0.5001, 0.777])
    assert len(fine.times) == 3 * (len(coarse.times) - 1) + 4
    names = ["paths", "brownian"] if options.get("brownian") else ["paths"]
    for coarser in coarse, middle:
        kept = np.abs(fine.times[:, None] - coarser.times).argmin(axis=0)
        for name in names:
            expected = coarser.to_numpy(5, 40, variable=name)
            actual = fine.to_numpy(5, 40, variable=name)
            assert_allclose(actual[..., kept], expected, rtol=0, atol=1e-13 * ("method" in options))
    assert_array_equal(
        fine.to_xarray(chunk=7).paths.isel(sample=slice(5, 40)).squeeze(),
        fine.to_numpy(5, 40).squeeze(),
    )
    if run != "sobol":  # whose samples are not independent
        assert dfbm.verify(fine, against="process" if "noise" in options else None).passed


def test_the_refined_driver_has_its_joint_law_with_the_path():
    hurst = 0.2
    coarse = dfbm.Ensemble(hurst, 40_000, steps=2, process="liouville", brownian=True, seed=1)
    fine = coarse.refine(4)
    paths, driver = fine.to_numpy(variable=["paths", "brownian"])
    t = fine.times
    earlier = np.minimum(t[:, None], t)
    cross = (t[:, None] ** (hurst + 0.5) - (t[:, None] - earlier) ** (hurst + 0.5)) / gamma(
        hurst + 1.5
    )
    assert_allclose(paths.T @ driver / 40_000, cross, atol=0.025)
    assert_allclose(driver.T @ driver / 40_000, earlier, atol=0.025)


def test_new_times_may_pass_the_horizon_or_be_known_already():
    coarse = dfbm.Ensemble(0.3, 3000, steps=10, seed=1)
    fine = coarse.refine(times=[2.0, 0.1 + 0.2, 1.5])
    assert_allclose(fine.times, [*coarse.times, 1.5, 2.0])
    assert dfbm.verify(fine).passed
    assert_array_equal(coarse.refine(1).to_numpy(), coarse.to_numpy())


def test_an_unset_seed_is_fixed_for_both():
    coarse = dfbm.Ensemble(0.3, 5, steps=4)
    assert_array_equal(coarse.refine(2).to_numpy()[:, ::2], coarse.to_numpy())


def test_a_store_opens_grows_is_repaired_and_is_told_from_an_unrefined_one(tmp_path):
    store = tmp_path / "fine.zarr"
    options = ["sample", str(store), "--hurst", "0.3", "--steps", "8", "--seed", "1"]
    result = CliRunner().invoke(
        app, [*options, "--samples", "20", "--chunk", "10", "--refine", "4"]
    )
    assert result.exit_code == 0, result.output
    fine = dfbm.Ensemble(0.3, 35, steps=8, seed=1).refine(4)
    assert_array_equal(fine.to_zarr(store).paths[0], fine.to_numpy())
    (store / "paths/c/0/1/0").unlink()
    assert CliRunner().invoke(app, ["repair", str(store)]).exit_code == 0
    stored = dfbm.open_zarr(store)
    assert_array_equal(stored.paths[0], fine.to_numpy())
    assert json.loads((store / "zarr.json").read_text())["attributes"]["dfbm_format"] == 3
    for other in (
        dfbm.Ensemble(0.3, 35, steps=32, seed=1),
        dfbm.Ensemble(0.3, 35, steps=16, seed=1).refine(2),
    ):
        with pytest.raises(FileExistsError, match="refined"):
            other.to_zarr(store)
    maxima = fine.map(dfbm.functionals.maximum()).to_zarr(tmp_path / "maxima.zarr")
    assert_array_equal(maxima["value"][0], fine.to_numpy().max(axis=1))


def test_refusals():
    ensemble = dfbm.Ensemble(0.3, 5, steps=1024, seed=1)
    for action, error, words in [
        (ensemble.refine, TypeError, "either a factor or times"),
        (lambda: ensemble.refine(2, times=[0.1]), TypeError, "either a factor or times"),
        (lambda: ensemble.refine([0.1, 0.2]), TypeError, r"refine\(times="),
        (lambda: ensemble.refine(0), ValueError, "factor must be"),
        (lambda: ensemble.refine(2.5), ValueError, "factor must be"),
        (lambda: ensemble.refine(times=[-1]), ValueError, "times"),
        (lambda: ensemble.refine(times=[np.nan]), ValueError, "times"),
        (lambda: ensemble.refine(2048), ValueError, "limited to 1,048,576 steps"),
        (lambda: ensemble.refine(2).to_device(), ValueError, "without refine"),
    ]:
        with pytest.raises(error, match=words):
            action()
