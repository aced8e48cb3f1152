"""Saving a part of a store with xarray."""

import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dfbm

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
ENSEMBLE = dfbm.Ensemble([0.3, 0.7], 50, steps=8, seed=1, order=2)
WHOLE_CHUNKS = [{"t": slice(2, 5)}, {"H": 1}, {"sample": slice(35)}, {"sample": slice(0, None, 2)}]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    ENSEMBLE.to_zarr(path := tmp_path_factory.mktemp("slices") / "store", chunk=10)
    return path


@pytest.mark.parametrize("cut", WHOLE_CHUNKS)
def test_a_slice_is_saved(store, cut, tmp_path):
    dfbm.open_zarr(store).isel(cut).to_zarr(tmp_path / "part")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "part"), ENSEMBLE.to_xarray().isel(cut))


@pytest.mark.parametrize("opener", [dfbm.open_zarr, xr.open_zarr, lambda _: ENSEMBLE.to_xarray(10)])
@pytest.mark.parametrize(
    "samples", [slice(15, 45), pytest.param(slice(None, None, -3), marks=pytest.mark.slow)]
)
def test_the_documented_line_saves_any_slice(store, opener, samples, tmp_path):
    part = opener(store).isel(sample=samples)
    part.drop_encoding().chunk(sample=8).to_zarr(tmp_path / "part")
    assert_array_equal(xr.open_zarr(tmp_path / "part").paths, ENSEMBLE.to_numpy()[:, samples])


def test_a_slice_keeps_the_chunk_bounds_that_appending_needs(store, tmp_path):
    data = dfbm.open_zarr(store)
    data.isel(sample=slice(15)).to_zarr(tmp_path / "part")
    data.isel(sample=slice(15, None)).to_zarr(tmp_path / "part", append_dim="sample")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "part"), data)
