"""Conditioned runs: their stores, the verifier, expectations, and what is refused."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from tests.family.members import varied
from tests.oracles import fbm_covariance
from tests.released import private
from tests.stores import contents

TIMES, VALUES = np.array([0.25, 0.4, 1.5]), np.array([30.5, 30, 31])
GIVEN = TIMES, VALUES


def run(samples, **options):
    return dfbm.Ensemble(
        samples=samples, **{"hurst": 0.3, "steps": 16, "seed": 1, "given": GIVEN} | options
    )


@pytest.mark.slow
def test_a_report_from_workers_names_the_observations(client, tmp_path):
    stored = run(600, given=(*GIVEN, 0.3), hurst=[0.2, 0.8]).to_zarr(tmp_path / "store", chunk=250)
    stored.compute().to_netcdf(tmp_path / "copy.nc")
    for source in stored, tmp_path / "copy.nc":
        assert "given 3 noisy observations" in str(report := dfbm.verify(source))
        assert report.passed


def test_a_store_grows_is_repaired_and_knows_its_observations(tmp_path):
    run(10).to_zarr(tmp_path, chunk=4)
    assert_array_equal(run(15).to_zarr(tmp_path).paths[0], varied(run(15).to_numpy()))
    assert xr.open_zarr(tmp_path).attrs["dfbm_format"] == 2
    whole = contents(tmp_path)
    (tmp_path / "paths/c/0/1/0").unlink()
    assert private.repair(tmp_path) == ["paths/c/0/1/0"]
    for other in (TIMES, VALUES + 1), None:
        with pytest.raises(FileExistsError, match="other given observations"):
            run(15, given=other).to_zarr(tmp_path)
    assert contents(tmp_path) == whole


def conditional(hurst=0.3, values=VALUES - 30, count=3000):
    """Paths from NumPy alone, by Matheron's rule."""
    every = np.union1d(grid := np.arange(1, 17) / 16, TIMES)
    c, seen = fbm_covariance(hurst, every), np.isin(every, TIMES)
    paths = np.random.default_rng(1).normal(size=(count, len(every))) @ np.linalg.cholesky(c).T
    paths += (values - paths[:, seen]) @ np.linalg.solve(c[np.ix_(seen, seen)], c[seen])
    return paths[:, np.isin(every, grid)]


@pytest.mark.parametrize(
    ("paths", "failing"),
    [
        (conditional(), None),
        (conditional().round(3), None),
        (conditional(0.34), "scale"),
        (conditional(values=VALUES - [30, 30, 29.6]), "mean"),
        (conditional(values=VALUES - [29.999, 30, 30]), "given"),
    ],
)
def test_other_tools_paths(paths, failing):
    report = dfbm.verify(paths, hurst=0.3, given=(TIMES, VALUES - 30))
    failed = {check.name for check in report.verdicts[0].checks if not check.passed}
    assert failing in failed if failing else report.passed


def test_the_unconditioned_law_fails_them():
    assert not dfbm.verify(conditional(), hurst=0.3).passed
    assert dfbm.verify(run(500, given=None)).passed
    assert not dfbm.verify(run(500, given=None), given=GIVEN).passed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_expectation_of_a_brownian_bridge(noise):
    ensemble = dfbm.Ensemble(0.5, 4096, steps=4, given=(1, 2), noise=noise, seed=1)
    found = dfbm.expectation(ensemble, lambda chunk: chunk.paths**2).squeeze()
    t = ensemble.times
    assert (abs(found["mean"] - (4 * t * t + t * (1 - t))) <= 4 * found["stderr"] + 1e-12).all()
    assert (found["stderr"].max() < 0.003) == (noise == "sobol")


def test_derived_arrays():
    paths = run(50).to_xarray().paths
    assert_allclose(dfbm.derived.geometric(paths), np.exp(paths - paths.t**0.6 / 2))
    assert dfbm.verify(dfbm.derived.increments(paths), increments=True).passed
    with pytest.raises(ValueError, match="bridge does not go with given"):
        dfbm.derived.bridge(paths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": TIMES}, r"must be \(times, values\)"),
        ({"given": ([], [])}, "one value for each of its times"),
        ({"given": (TIMES, VALUES[:2])}, "one value for each of its times"),
        ({"given": (TIMES, [VALUES] * 2)}, "2 rows of values, but the paths have 1 component"),
        ({"given": (0.5, np.nan)}, "the values in given must be finite"),
        ({"given": (-1, 0)}, "at least 0"),
        ({"given": (*GIVEN, -1)}, "noise in given"),
        ({"given": ([0.5, 0.5], [1, 2])}, "two exact values at t = 0.5"),
        ({"given": (0, 100)}, "the value 100 at t = 0, where the process is 0"),
        ({"given": (np.ones(2**20 + 1),) * 2}, "limited to 1,048,576 values"),
        ({"steps": 2**20}, "given is limited to 1,048,576 times"),
        ({"steps": 2**26}, "given is limited to 1,048,576 times"),
        ({"along": "t"}, "given does not go with along 't'"),
        ({"given": (*GIVEN, 1), "components": 2, "correlation": 0.5}, "not go with correlation"),
        ({"route": "dense"}, "leave route unset"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(10, **options)


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        ({}, {"sigma": "fit"}, "given does not go with sigma"),
        ({}, {"relative": True}, "given does not go with relative"),
        ({"given": (np.arange(1, 8194), np.zeros(8193))}, {}, "limited to 8,192 given"),
        ({"steps": 1, "given": (1, 1)}, {}, "nothing is left to judge"),
    ],
)
def test_what_verify_refuses(options, asked, message):
    with pytest.raises(ValueError, match=message):
        dfbm.verify(run(10, **options), **asked)


def test_a_users_own_labels_of_the_same_names_mean_nothing():
    paths = run(500, given=None).to_xarray().paths.assign_attrs(given="to the client")
    assert dfbm.verify(paths.assign_coords(elapsed=paths.t * 60)).passed
    assert not dfbm.derived.bridge(paths).isel(t=-1).any()
