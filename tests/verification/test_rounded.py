"""Rounded paths get the verdict of their law, or none: never a wrong one."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dfbm
from tests.verification.recorded import ROUNDINGS, exact, failed

SIZES = [(1, 64), (1, 1024), (5, 64), (200, 256), (5000, 4)]


def walk(moves, shape):
    return np.random.default_rng(1).choice(moves, shape).cumsum(axis=1)


@pytest.mark.parametrize("shape", SIZES)
@pytest.mark.parametrize("sigma", [1, "fit"])
@pytest.mark.subsample(3, rest="slow")
def test_values_on_a_lattice_never_pass(shape, sigma):
    steps = shape[1]
    integers = np.random.default_rng(1).integers(-1, 2, shape)
    assert not dfbm.verify(integers, hurst=0.3, sigma=sigma)
    assert not dfbm.verify(walk([-1, 1], shape), hurst=0.5, horizon=steps, sigma=sigma)
    assert not dfbm.verify(walk([-1, 1], shape) / steps**0.5, hurst=0.5, sigma=sigma)
    assert not dfbm.verify(walk([-1, 0, 1], shape) * (1.5 / steps) ** 0.5, hurst=0.5, sigma=sigma)


@pytest.mark.parametrize(("hurst", "decimals"), [(0.5, 0), (0.9, 1), (0.9, 2)])
def test_coarse_paths_are_not_judged_until_they_have_the_digits_asked_for(hurst, decimals):
    paths = exact(hurst, 3, 1024)
    report = dfbm.verify(paths.round(decimals), hurst=hurst)
    assert (report.outcome, report.passed, failed(report)) == ("cannot judge", False, set())
    assert str(report).startswith("CANNOT JUDGE")
    assert "cannot judge" in report._repr_html_()
    (verdict,) = json.loads(report.to_json())["verdicts"]
    assert verdict["power"] is None
    enough = int(re.search(r"(\d) decimals would do", verdict["obstacle"])[1])
    assert dfbm.verify(paths.round(enough), hurst=hurst).passed


def test_a_failure_outranks_an_h_that_cannot_be_judged():
    paths = np.stack([exact(0.9, 3, 1024).round(1), 2 * exact(0.3, 3, 1024)])
    report = dfbm.verify(paths, hurst=[0.9, 0.3])
    assert [verdict.outcome for verdict in report.verdicts] == ["cannot judge", "failed"]
    assert report.outcome == "failed"


@pytest.mark.parametrize(
    ("samples", "steps", "decimals"), [(500, 1024, 3), (500, 1024, 2), (500, 16, 1), (20, 8, 1)]
)
def test_rounded_paths_that_occur_twice_fail(samples, steps, decimals):
    paths = exact(0.8, samples, steps).round(decimals)
    assert "repeats" not in failed(dfbm.verify(paths, hurst=0.8))
    shuffled = np.random.default_rng(0).permutation(np.tile(paths, (2, 1)))
    for twice in (paths.repeat(2, axis=0), shuffled):
        assert "repeats" in failed(dfbm.verify(twice, hurst=0.8))


def test_copies_are_told_from_chance_even_among_few_possible_paths():
    paths = exact(0.5, 2000, 2).round(1)
    assert len(np.unique(paths, axis=0)) < 1000
    assert dfbm.verify(paths, hurst=0.5).passed
    shuffled = np.random.default_rng(0).permutation(np.tile(paths, (2, 1)))
    assert "repeats" in failed(dfbm.verify(shuffled, hurst=0.5))


@pytest.mark.parametrize("form", ["%.4f", "%.4g", "%.3e"])
@pytest.mark.subsample(2, rest="slow")
def test_one_printed_path_passes_and_its_wrong_twins_fail(tmp_path, form):
    for name, path in {"right": exact(0.7, 1, 1024), "twin": exact(0.6, 1, 1024)}.items():
        np.savetxt(tmp_path / name, path[0], fmt=form)
    assert dfbm.verify(tmp_path / "right", hurst=0.7).passed
    assert dfbm.verify(tmp_path / "twin", hurst=0.7).outcome == "failed"
    assert dfbm.verify(tmp_path / "right", hurst=0.7, sigma=1.5).outcome == "failed"


def test_packed_integers_in_netcdf(tmp_path):
    encoding = {"x": {"dtype": "int16", "scale_factor": 1.7e-3, "_FillValue": -32768}}
    data = xr.Dataset({"x": (("sample", "t"), exact(0.8, 300, 1024))})
    data.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding=encoding)
    assert "steps of 0.0017" in str(report := dfbm.verify(tmp_path / "a.nc", hurst=0.8))
    assert report.passed
    assert dfbm.verify(tmp_path / "a.nc", hurst=0.79).outcome == "failed"


@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_the_reported_target_of_increments_includes_their_rounding(decimals):
    data = dfbm.verify(exact(0.7, 2000, 256).round(decimals), hurst=0.7).dataset
    late = data.sel(time=slice(0.3, None)).mean("time")
    np.testing.assert_allclose(late.increment_variance, late.increment_variance_target, rtol=0.02)


@pytest.mark.parametrize("steps", [300, 700])
def test_even_times_that_were_printed_short(tmp_path, steps):
    names = [f"{t:.3f}" for t in np.linspace(0, 1, steps + 1)]
    pd.DataFrame(paths := exact(0.8, 300, steps), columns=names).to_csv(tmp_path / "a.csv")
    assert dfbm.verify(tmp_path / "a.csv", hurst=0.8).passed
    assert dfbm.verify(paths, hurst=0.8, times=list(map(float, names))).passed
    assert dfbm.verify(tmp_path / "a.csv", hurst=0.78).outcome == "failed"


def test_uneven_times_that_were_rounded_are_not_blamed_on_the_paths():
    times = np.random.default_rng(1).uniform(1, 3, 200).cumsum() / 400
    paths = dfbm.Ensemble(0.8, 3000, times=times, seed=1).to_numpy()
    report = dfbm.verify(paths, hurst=0.8, times=times.round(3))
    assert report.outcome == "cannot judge"
    more = int(re.search(r"(\d) more digits in the times", str(report))[1])
    assert dfbm.verify(paths, hurst=0.8, times=times.round(3 + more)).passed
    assert dfbm.verify(paths, hurst=0.6, times=times.round(3)).outcome == "failed"


@pytest.mark.parametrize(
    "start", [1e-17, -3e-16, np.random.default_rng(0).normal(0, 1e-16, (300, 1))]
)
def test_a_start_that_arithmetic_left_near_zero(start):
    paths = exact(0.3, 300, 64) + start
    assert dfbm.verify(paths, hurst=0.3).passed
    assert dfbm.verify(paths, hurst=0.3, times=np.linspace(0, 1, 65)).passed
    assert dfbm.verify(paths + 1e-3, hurst=0.3).outcome == "failed"


def calibration(rounding, seeds):
    """False alarms at alpha 0.1; and of the passes, the twins that they wrongly say would fail."""
    record = ROUNDINGS[rounding]
    alarms = []
    missed = []
    sizes = [(1, 64), (1, 1024), (10, 256), (1000, 16)]
    cases = itertools.product(seeds, [0.1, 0.5, 0.7, 0.9], sizes)
    for seed, (_, hurst, size) in enumerate(cases):
        paths = exact(hurst, *size, seed)
        (verdict,) = dfbm.verify(record(paths), hurst=hurst, alpha=0.1).verdicts
        alarms.append(verdict.outcome == "failed")
        assert min(check.p_value for check in verdict.checks) > 1e-5, (hurst, size, verdict)
        if verdict.passed and verdict.power.scale < 0.9:
            twin = exact(hurst, *size, seed + 10**6) * (1 + (-1) ** seed * verdict.power.scale)
            missed.append(dfbm.verify(record(twin), hurst=hurst, alpha=0.1).passed)
    assert len(missed) >= len(alarms) / 5
    for events in (alarms, missed):
        assert stats.binomtest(sum(events), len(events), 0.1, "greater").pvalue > 0.005


@pytest.mark.parametrize(
    "rounding",
    [
        name if name == "2 decimals" else pytest.param(name, marks=pytest.mark.slow)
        for name in ROUNDINGS
    ],
)
def test_calibration_in_brief(rounding):
    calibration(rounding, range(1))


@pytest.mark.calibration
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_calibration(rounding):
    calibration(rounding, range(8))
