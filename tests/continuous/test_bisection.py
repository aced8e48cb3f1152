"""Bisection gives each sample a value of an exact path through its grid."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import kstest

import dfbm
from dfbm import functionals as F
from tests.continuous.references import CONTINUOUS, assert_near, brownian_passage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_between_two_times_the_maximum_is_that_of_a_brownian_bridge():
    ensemble = dfbm.Ensemble(0.5, 4000, steps=1, horizon=9, order=0, seed=1)
    maxima = ensemble.map(F.maximum(**CONTINUOUS, tolerance=0.01)).to_numpy()
    ends = ensemble.to_numpy()[:, 1]
    assert kstest(np.exp(-2 * maxima * (maxima - ends) / 9), "uniform").pvalue > 0.01
    assert kstest(np.exp(-2 * maxima * (maxima - ends) / 7), "uniform").pvalue < 1e-6


def test_levys_passage_time_even_near_the_start():
    ensemble = dfbm.Ensemble(0.5, 4000, steps=4, order=0, seed=1)
    passages = ensemble.map(F.first_passage([0.02, -0.7], **CONTINUOUS, tolerance=1e-3)).to_numpy()
    for level, times in zip([0.02, -0.7], passages.T, strict=True):
        reached = times[np.isfinite(times)]
        chance = brownian_passage(level)
        assert len(reached) / 4000 == pytest.approx(chance, abs=0.025)
        assert kstest(brownian_passage(level, reached) / chance, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("hurst", "process"), [(0.3, "fbm"), (0.8, "fbm"), (0.3, "liouville")])
@pytest.mark.subsample(2, rest="slow")
def test_the_three_methods_agree(hurst, process):
    def ensemble(steps, samples):
        return dfbm.Ensemble(hurst, samples, steps=steps, process=process, order=0, seed=steps)

    corrected = dfbm.expectation(ensemble(512, 60_000), F.crosses(1, **CONTINUOUS))
    truth = corrected["mean"].item()
    bisected = dfbm.expectation(ensemble(2, 15_000), F.crosses(1, **CONTINUOUS, tolerance=0.02))
    assert_near(bisected, truth, 2 * corrected.stderr.item())
    extrapolated = dfbm.expectation(ensemble(1024, 20_000), F.crosses(1), extrapolate=True)
    assert_near(extrapolated, truth, 2 * corrected.stderr.item())


@pytest.mark.parametrize("process", ["fbm", "liouville"])
def test_a_midpoint_has_its_exact_law_given_the_grid(process):
    # One halving, with no correction left out: the maximum of three raised values.
    hurst = 0.3
    times = [0.0, 0.5, 1.0]
    fine = dfbm.Ensemble(hurst, 20_000, times=times, process=process, order=0, seed=1)
    with pytest.warns(UserWarning, match="too long"):
        expected = fine.map(F.maximum(**CONTINUOUS)).to_numpy()
    shift = (expected - fine.to_numpy()[:, 1:].max(axis=1)).min()
    coarse = dfbm.Ensemble(hurst, 20_000, steps=1, process=process, order=0, seed=2)
    with pytest.warns(UserWarning, match="too long"):
        bisected = coarse.map(F.maximum(**CONTINUOUS, tolerance=1.01 * shift / 1.043)).to_numpy()
    assert kstest(bisected, expected).pvalue > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": [0.4, 0.7], "components": 2, "noise": "antithetic"},
        {"hurst": dfbm.Uniform(0.4, 0.7), "dtype": "float32"},
    ],
)
def test_a_value_depends_only_on_the_seed_and_the_sample(options, tmp_path):
    ensemble = dfbm.Ensemble(samples=30, steps=8, seed=2**63 + 5, **options)
    maximum = F.maximum(**CONTINUOUS, tolerance=0.01)
    mapped = ensemble.map(maximum)
    expected = mapped.to_xarray()["value"].compute()
    assert (expected > ensemble.to_xarray().paths.max("t")).mean() > 0.9
    assert_array_equal(mapped.to_numpy(11, 13), expected.isel(sample=[11, 12]))
    assert_array_equal(mapped.to_zarr(tmp_path / "a.zarr", chunk=7)["value"], expected)
    assert_array_equal(maximum(ensemble.to_xarray(chunk=4)), expected)
    assert_array_equal(ensemble.map(lambda data: maximum(data)).to_numpy(), mapped.to_numpy())
    stored = ensemble.to_zarr(tmp_path / "paths.zarr").paths
    some = {dim: [-1, 0] if dim == "sample" else -1 for dim in expected.dims}
    assert_array_equal(maximum(stored.isel(some)), expected.isel(some))
    # A store that is resumed gives its seed to the midpoints too.
    unseeded = dfbm.Ensemble(samples=40, steps=8, **options).map(maximum)
    longer = unseeded.to_zarr(tmp_path / "a.zarr")["value"]
    seeded = dfbm.Ensemble(samples=40, steps=8, seed=2**63 + 5, **options).map(maximum)
    assert_array_equal(longer, seeded.to_xarray()["value"])


@pytest.mark.slow
def test_workers_give_the_same_values(client):
    mapped = dfbm.Ensemble(0.4, 40, steps=8, seed=1).map(F.minimum(**CONTINUOUS, tolerance=0.01))
    assert_array_equal(mapped.to_xarray(chunk=7)["value"][0], mapped.to_numpy())


def test_a_far_sample_of_a_huge_lazy_ensemble():
    ensemble = dfbm.Ensemble(0.4, 10**10, steps=8, order=0, seed=1)
    maximum = F.maximum(**CONTINUOUS, tolerance=0.01)
    lazy = maximum(ensemble.to_xarray(chunk=10**6).isel(sample=slice(10**10 - 3, None)))
    assert_array_equal(lazy[0], ensemble.map(maximum).to_numpy(10**10 - 3))


def test_several_levels_are_passed_by_one_path_in_their_order():
    ensemble = dfbm.Ensemble(0.4, 300, steps=4, seed=1)
    times = ensemble.map(F.first_passage([0.55, 0.5], **CONTINUOUS, tolerance=0.01)).to_numpy()
    assert (times[:, 0] >= times[:, 1]).all()
    assert (times[:, 0] > times[:, 1]).mean() > 0.5


def test_too_small_a_tolerance_is_refused_at_once_with_one_that_will_do():
    ensemble = dfbm.Ensemble(0.22, 10**9, steps=16, seed=1)
    with pytest.raises(ValueError, match="8,192 midpoints") as refusal:
        ensemble.map(F.maximum(**CONTINUOUS, tolerance=1e-4))
    named = float(re.search(r"tolerance of (\S+) or more", str(refusal.value))[1])
    assert np.isfinite(ensemble.map(F.maximum(**CONTINUOUS, tolerance=named)).to_numpy(0, 1))
    with pytest.raises(ValueError, match="too small"):
        ensemble.map(F.maximum(**CONTINUOUS, tolerance=0.9 * named))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"process": "ou:theta=1"}, "only fbm and liouville"),
        ({"hurst": lambda t: 0.4 + 0 * t, "along": "t"}, "one H for the whole path"),
        ({"given": ([0.3], [1.0])}, "given values at other times"),
        ({"steps": 5000}, "limited to paths of 4,096 steps"),
    ],
)
def test_what_cannot_be_bisected_is_refused(options, words):
    ensemble = dfbm.Ensemble(**{"hurst": 0.4, "steps": 16} | options, samples=10)
    with pytest.raises(ValueError, match=words):
        ensemble.map(F.maximum(**CONTINUOUS, tolerance=0.01))
