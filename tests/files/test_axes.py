"""The option `axes`, and the guesses that are made without it."""

import warnings
from itertools import permutations

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import dfbm
from tests.files.known import assert_read, fbm, read_array
from tests.files.test_containers import SAVERS

TIMES = np.arange(12) / 11
PLANAR = fbm(2 * 20, TIMES).reshape(2, 20, 12)  # (component, sample, t), as the readers return it
NAMES = np.array(["component", "sample", "t"])


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("order", permutations(range(3)))
def test_any_order_in_memory(order):
    array = PLANAR.transpose(order)
    axes = ",".join(NAMES[list(order)])
    np.save("a.npy", array)
    oddly_named = xr.DataArray(array, dims=["a", "b", "c"])
    for data in array, da.from_array(array, 7), list(array), array.tolist(), oddly_named, "a.npy":
        account = assert_read(data, PLANAR, axes=axes)
        assert "for each of 2 components" in account
        assert f"axes ({axes.replace(',', ', ')})" in account


@pytest.mark.parametrize("name", SAVERS)
def test_files_of_arrays_with_their_times_and_hurst_values(name):
    square = fbm(2 * 12, TIMES**2).reshape(2, 12, 12)
    SAVERS[name](name, X=square.T, t=TIMES**2, H=[0.2, 0.4])
    assert_read(name, square, TIMES**2, axes=["time", "Paths", "hurst"])
    assert read_array(name, axes="t sample H").H.values.tolist() == [0.2, 0.4]
    SAVERS[name](name, X=PLANAR[0, :1].T)
    for axes in "t", "t,sample":
        assert_read(name, PLANAR[0, :1], axes=axes)


def test_masks_and_tracks_of_different_lengths():
    gaps = np.where(np.arange(12) < 12 - np.arange(20)[:, None] % 3, PLANAR, np.nan)
    masked = np.ma.masked_array(np.nan_to_num(gaps, nan=7), np.isnan(gaps))
    assert_read(masked[0].T, gaps[0], axes="t,sample")
    assert_read(masked.T, gaps, axes="t,sample,component")
    assert_read(da.from_array(masked, 7, asarray=False), gaps, axes="component,sample,t")
    tracks = [PLANAR[:, i, : 12 - i % 3] for i in range(20)]
    assert_read(tracks, gaps.reshape(40, 12), axes="sample,component,t")
    assert_read([track.T for track in tracks], gaps.reshape(40, 12), axes="track,frame,xy")


def test_the_option_overrides_the_guess_of_times():
    rows = np.vstack([TIMES, PLANAR[0]])
    assert read_array(rows).shape == (20, 12)
    assert_read(rows, rows, axes="sample,t")
    assert_read(rows.T, rows.T, axes="sample,t")


@pytest.mark.parametrize(
    ("data", "axes", "message"),
    [
        (PLANAR, "sample,t", r"has 2 of the names.* 3 axes.*\(2, 20, 12\)"),
        (PLANAR, "colour,sample,t", "takes the names H, sample, component and t; got 'colour'"),
        (PLANAR, "path,sample,t", "names sample twice"),
        (PLANAR, "H,sample,component", "must name the axis of time"),
        (xr.DataArray(PLANAR[0], dims=["member", "x"]), "t,sample", "axis 1 for t.*is sample"),
        (xr.DataArray(PLANAR[0]).assign_coords(t=("dim_1", TIMES)), "t,sample", "it is t"),
        ([PLANAR[0, 0], PLANAR[0, 1, :5]], "t,sample", "must be sample,t"),
    ],
)
def test_bad_axes(data, axes, message):
    with pytest.raises(ValueError, match=message):
        read_array(data, axes=axes)


@pytest.mark.parametrize(
    ("shape", "suggested"),
    [
        ((50, 2, 30), "sample,component,t"),
        ((5, 3, 30), "sample,component,t"),
        ((50, 5, 30), "sample,component,t"),
        ((5, 300, 2), "sample,t,component"),
        ((3, 200, 30), None),
        ((19, 200, 30), None),
        ((1, 2, 30), None),
        ((100, 2, 30), None),
        ((20, 30, 2), None),
    ],
)
def test_a_doubtful_shape_is_warned_of(shape, suggested):
    with warnings.catch_warnings(record=True, action="always") as caught:
        paths = read_array(np.random.default_rng(1).normal(size=shape))
    assert [f"axes={suggested!r}" in str(w.message) for w in caught] == [True] * bool(suggested)
    if suggested:
        assert paths.sizes["H"] == shape[0]


@pytest.mark.slow
def test_every_caller_takes_the_option():
    drawn = fbm(2 * 300, TIMES).reshape(300, 2, 12)
    array = drawn.T
    axes = "t,component,sample"
    rows = drawn.reshape(-1, 12)
    assert dfbm.fit(array, axes=axes).hurst == pytest.approx(dfbm.fit(rows).hurst)
    assert dfbm.fit(rows[:1].T, axes="t,sample").hurst == dfbm.fit(rows[0]).hurst
    np.testing.assert_allclose(dfbm.estimate_hurst(array, axes=axes).hurst, 0.3, atol=0.05)
    assert dfbm.verify(array, hurst=0.3, correlation=np.eye(2), axes=axes).passed
    assert not dfbm.verify(array, hurst=0.3, correlation=[[1, 0.8], [0.8, 1]], axes=axes).passed
    steps = dfbm.derived.increments(array, axes=axes)
    np.testing.assert_allclose(steps.transpose("sample", "component", "t"), np.diff(drawn))
    ends = dfbm.expectation(array, lambda data: data["paths"].isel(t=-1), axes=axes)
    np.testing.assert_allclose(ends["mean"], drawn[..., -1].mean(axis=0))
    dfbm.plot.paths(array, axes=axes, samples=1)
    np.testing.assert_array_equal(plt.gca().lines[0].get_xydata(), drawn[0].T)
    plt.close()


def test_axes_of_length_one_do_no_harm():
    station = xr.DataArray(PLANAR[0].T[:, None, :, None], dims=["time", "lat", "member", "lon"])
    station.assign_coords(lat=[52.0]).to_dataset(name="x").to_netcdf("a.nc", engine="h5netcdf")
    for data in station, "a.nc":
        assert_read(data, PLANAR[0])
    assert_read(station.isel(member=0), PLANAR[0, :1])
    assert_read(PLANAR[0, 0, :, None, None], PLANAR[0, :1])
