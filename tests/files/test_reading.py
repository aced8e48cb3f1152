"""Binary files, arrays in memory, and the options."""

import pickle
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from dfbm.files import contents
from tests.files.known import read_array

PATHS = np.random.default_rng(1).normal(size=(10, 5)).astype("float32")
PATHS[:, 0] = 0
UNIT = np.linspace(0, 1, 5)
TIMES = np.array([0, 0.1, 0.5, 2, 3])
LABELLED = xr.Dataset(
    {"x": (("time", "member"), PATHS.T, {"units": "m"})},
    {"time": TIMES, "member": np.arange(10)},
    {"tool": "other"},
)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


BARE = {
    "p.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x)),
    "big-endian.npy": lambda path, x: np.save(path, x.astype(">f4")),
    "3.nc": lambda path, x: xr.DataArray(x).to_netcdf(path, engine="scipy"),
    "4.nc": lambda path, x: xr.DataArray(x).to_netcdf(path, engine="h5netcdf"),
    "p.h5": lambda path, x: save_hdf5(path, x=x),
    "2.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(3, 3), zarr_format=2),
    "3.zarr": lambda path, x: zarr.create_array(path, data=x, chunks=(2, 2), shards=(4, 4)),
    "group.zarr": lambda path, x: zarr.save_group(path, x=x),
}
NAMED = {
    "3.nc": lambda path, data: data.to_netcdf(path, engine="scipy"),
    "4.nc": lambda path, data: data.to_netcdf(path, engine="h5netcdf"),
    "2.zarr": lambda path, data: data.to_zarr(path, zarr_format=2),
    "3.zarr": lambda path, data: data.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(contents, "CHUNK_BYTES", 4 * PATHS[0].nbytes)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", BARE)
def test_files_open_in_chunks_that_any_worker_can_read(name, transpose, monkeypatch, tmp_path):
    BARE[name](name, PATHS.T if transpose else PATHS)
    sent = pickle.dumps(read_array(name, transpose=transpose))
    monkeypatch.chdir(tmp_path.parent)
    paths = pickle.loads(sent)
    assert (paths.dims, paths.chunks) == (("sample", "t"), ((4, 4, 2), (5,)))
    assert list(paths.coords) == ["t"]
    assert paths.attrs == {"times_assumed": True}
    np.testing.assert_array_equal(paths.values, PATHS, strict=True)
    np.testing.assert_array_equal(paths.t.values, UNIT, strict=True)


@pytest.mark.parametrize("name", NAMED)
def test_labels_give_the_axes_the_times_and_the_attributes(name):
    NAMED[name](name, LABELLED)
    paths = read_array(name)
    np.testing.assert_array_equal(paths, PATHS)
    np.testing.assert_array_equal(paths.t, TIMES)
    assert paths.attrs == {"tool": "other", "units": "m", "times_assumed": False}


@pytest.mark.parametrize("name", NAMED)
def test_a_dimension_of_hurst_indices_comes_first(name):
    data = xr.concat([LABELLED, 2 * LABELLED], "H").assign_coords(H=[0.2, 0.8])
    NAMED[name](name, data.transpose("time", "H", "member"))
    paths = read_array(name)
    assert (paths.dims, paths.H.values.tolist()) == (("H", "sample", "t"), [0.2, 0.8])
    np.testing.assert_array_equal(paths, [PATHS, 2 * PATHS])


@pytest.mark.parametrize("name", NAMED)
def test_packed_integers_are_unpacked(name):
    data = LABELLED.copy()
    data.x.encoding = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}
    NAMED[name](name, data)
    np.testing.assert_allclose(read_array(name), PATHS, atol=0.00051)


@pytest.mark.parametrize(("name", "save"), [("p.h5", save_hdf5), ("p.zarr", zarr.save_group)])
def test_times_beside_an_array_without_dimension_names(name, save):
    save(name, x=PATHS.T, t=TIMES)
    paths = read_array(name)
    np.testing.assert_array_equal(paths, PATHS)
    np.testing.assert_array_equal(paths.t, TIMES)


@pytest.mark.parametrize(
    "data", [PATHS, PATHS.tolist(), da.from_array(PATHS, (3, 2)), LABELLED, LABELLED.x.chunk(2)]
)
def test_data_in_memory(data):
    paths = read_array(data)
    assert paths.chunks[1] == (5,)
    np.testing.assert_array_equal(paths, PATHS)


def test_one_dimension_is_one_path():
    np.save("p.npy", [0, 3, 1])
    for data in "p.npy", [0, 3, 1]:
        np.testing.assert_array_equal(read_array(data).values, [[0.0, 3, 1]], strict=True)


def test_a_scalar_hurst_coordinate_is_kept():
    assert read_array(LABELLED.assign_coords(H=0.3)).H == 0.3


def test_even_float32_times_are_restored():
    times = np.linspace(0, 1, 301)
    data = xr.DataArray(np.ones(301), {"t": times.astype("float32")})
    np.testing.assert_allclose(read_array(data).t, times, rtol=1e-15)


def test_a_large_file_is_not_loaded(monkeypatch):
    monkeypatch.setattr(contents, "CHUNK_BYTES", 1 << 20)
    mapped = np.lib.format.open_memmap("p.npy", "w+", "float64", (1 << 15, 1 << 10))
    mapped[-1, -1] = 7
    mapped.flush()
    tracemalloc.start()
    last = [float(read_array(data)[-1, -1].values) for data in ("p.npy", mapped)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last == [7, 7]
    assert peak < mapped.nbytes / 10


@pytest.mark.parametrize(
    ("first", "options", "expected"),
    [
        (0, {"horizon": 8}, [0, 2, 4, 6, 8]),
        (1, {"horizon": 8}, [2, 4, 6, 8]),
        (0, {"times": TIMES}, TIMES),
        (0, {"times": TIMES[1:]}, TIMES),
        (1, {"times": TIMES}, TIMES[1:]),
        (1, {"times": TIMES[1:], "horizon": 3}, TIMES[1:]),
    ],
)
def test_paths_and_times_may_each_include_zero(first, options, expected):
    paths = read_array(PATHS[:, first:], **options)
    np.testing.assert_array_equal(paths.t, expected)
    assert paths.attrs["times_assumed"] is False


def test_options_override_own_times():
    np.testing.assert_array_equal(read_array(LABELLED, times=UNIT).t, UNIT)
    np.testing.assert_array_equal(read_array(LABELLED, horizon=6).t, 2 * TIMES)


def test_increments_are_summed():
    paths = read_array(np.diff(PATHS), increments=True, times=TIMES)
    assert paths.values.dtype == np.float32
    np.testing.assert_allclose(paths, PATHS[:, 1:], atol=1e-6)
    np.testing.assert_array_equal(paths.t, TIMES[1:])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PATHS, {"times": [1, 2]}, "2 times, but each path has 5 values$"),
        (PATHS, {"times": np.arange(10)}, "--transpose"),
        (PATHS, {"times": TIMES[::-1]}, "strictly increasing"),
        (PATHS, {"times": TIMES, "horizon": 1}, "end at 3, not at the horizon 1"),
        (PATHS, {"horizon": 0}, "horizon must be"),
        (PATHS, {"variable": "x"}, "--variable applies only"),
        (PATHS[:, 1:], {"times": TIMES[:-1], "increments": True}, "ends at t = 0"),
        (PATHS[:0], {}, "no values"),
        (PATHS * 1j, {}, "real numbers"),
        (np.ones((2, 3, 4, 5)), {}, "dim_0: 2, dim_1: 3, dim_2: 4, dim_3: 5"),
        ([[1, 2], 3], {}, "a list of numbers"),
        ({"x": 1}, {}, "got dict"),
        (LABELLED.transpose("member", "time"), {"transpose": True}, "omit --transpose"),
        (LABELLED.assign(y=LABELLED.x), {}, "--variable, one of: x, y"),
        (LABELLED, {"variable": "z"}, "no variable 'z'"),
        (LABELLED.assign_coords(time=list("abcde")), {}, "holds text"),
        (".", {}, "not a Zarr"),
    ],
)
def test_bad_input_names_the_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        read_array(data, **options)


def test_variable_picks_among_several():
    paths = read_array(LABELLED.assign(y=2 * LABELLED.x), variable="y")
    np.testing.assert_array_equal(paths, 2 * PATHS)


def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match=r"absent\.npy"):
        read_array("absent.npy")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save("p.npy", np.array([Trap()]))
    with pytest.raises(ValueError, match="array of numbers"):
        read_array("p.npy")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", ["p.npy", "3.nc", "4.nc"])
def test_a_truncated_file_is_refused(name, tmp_path):
    BARE[name](name, PATHS)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{name}: cannot be read as"):
        read_array(name)


@pytest.mark.parametrize(("name", "key"), [("2.zarr", "2.1"), ("3.zarr", "c/1/0")])
def test_a_missing_chunk_is_refused(name, key, tmp_path):
    BARE[name](name, PATHS)
    (tmp_path / name / key).unlink()
    with pytest.raises(ValueError, match=f"chunk {key} .* is missing"):
        read_array(name)


def test_a_partly_written_shard_is_refused():
    zarr.create_array("p.zarr", shape=(10, 5), dtype="f4", chunks=(2, 5), shards=(10, 5))[:8] = 1
    with pytest.raises(ValueError, match="partly written"):
        read_array("p.zarr")


def test_zarr_may_omit_the_chunk_of_zeros_at_the_start(tmp_path):
    zarr.create_array("p.zarr", data=PATHS, chunks=(10, 1))
    assert not (tmp_path / "p.zarr/c/0/0").exists()
    np.testing.assert_array_equal(read_array("p.zarr"), PATHS)
