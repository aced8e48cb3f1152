"""Archives, workbooks, groups, compression and pipes."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from scipy.io import savemat

import dfbm
from dfbm.files import contents
from dfbm.files.text import dialect
from tests.files.known import assert_read, fbm, read_array

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
TIMES = np.linspace(0, 2, 9) ** 2
PATHS = fbm(6, TIMES)
TABLE = pd.DataFrame(PATHS.T, pd.Index(TIMES, name="t")).add_prefix("p")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Check that no reader leaves a temporary file behind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(folder := tmp_path / "scratch"))
    folder.mkdir()
    yield
    assert not list(folder.iterdir())


def hdf5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def matlab_73(name, **arrays):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = np.atleast_2d(array).T
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def zarr_group(name, **arrays):
    group = zarr.open_group(name, mode="w")
    for key, array in arrays.items():
        group.create_array(key, data=np.asarray(array))


GROUPED = {"a.h5": hdf5, "a.zarr": zarr_group, "73.mat": matlab_73}
SAVERS = GROUPED | {
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.mat": lambda name, **arrays: savemat(name, arrays, do_compression=True),
}


@pytest.mark.parametrize("name", SAVERS)
def test_named_arrays(name):
    SAVERS[name](name, X=PATHS.T, t=TIMES, seed=7)
    assert "variable X; times from t" in assert_read(name, PATHS, TIMES)
    SAVERS[name](name, X=PATHS, Y=-PATHS)
    with pytest.raises(ValueError, match="give --variable, one of: X, Y"):
        read_array(name)
    assert_read(name, -PATHS, variable="Y")
    SAVERS[name](name, X=np.stack([PATHS, -PATHS]), H=[0.3, 0.7])
    assert_read(name, [PATHS, -PATHS])
    assert read_array(name).H.values.tolist() == [0.3, 0.7]


@pytest.mark.parametrize("name", GROUPED)
def test_groups(name):
    GROUPED[name](name, **{"sim/out/X": PATHS, "sim/t": TIMES, "other/t": TIMES + 1})
    for variable in None, "sim/out/X", "/sim/out/X", "X", "sim":
        assert_read(name, PATHS, TIMES, variable=variable)
    GROUPED[name](name, **{"a/X": PATHS, "b/X": -PATHS})
    with pytest.raises(ValueError, match="one of: a/X, b/X"):
        read_array(name, variable="X")
    assert_read(name, -PATHS, variable="b/X")


def test_a_netcdf_group_takes_the_times_above_it():
    below = xr.Dataset({"x": (("run", "time"), PATHS)})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"time": TIMES}), "sim": below})
    tree.to_netcdf("a.nc", engine="h5netcdf")
    assert_read("a.nc", PATHS, TIMES)


def test_matlab_structs_and_cells():
    savemat("a.mat", {"result": {"B": PATHS, "t": TIMES, "name": "run"}})
    assert_read("a.mat", PATHS, TIMES, variable="result.B")
    savemat("a.mat", {"tracks": np.array([PATHS[0], PATHS[1, :5]], dtype=object)})
    assert_read("a.mat", [PATHS[0], [*PATHS[1, :5], *[np.nan] * 4]])


def test_an_archive_is_never_unpickled():
    np.savez("a.npz", x=np.array([PATHS[0], PATHS[1, :5]], dtype=object))
    with pytest.raises(ValueError, match="array of numbers"):
        read_array("a.npz")


def test_workbooks(monkeypatch):
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"notes": ["made by hand"]}).to_excel(book, sheet_name="About")
        TABLE.round(9).to_excel(book, sheet_name="Data", startrow=3)
        book.sheets["Data"]["A1"] = "Simulated paths"
    assert "sheet Data" in assert_read("a.xlsx", PATHS.round(9), TIMES)
    with pd.ExcelWriter("a.xlsx", mode="a") as book:
        (-TABLE.round(9)).to_excel(book, sheet_name="More")
    with pytest.raises(ValueError, match=r"--variable SHEET.*Data, More"):
        read_array("a.xlsx")
    assert_read("a.xlsx", -PATHS[2:3].round(9), variable="More/p2")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"pip install 'dfbm\[xlsx\]'"):
        read_array("a.xlsx")


def zipped(data, *names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ("folder/data",):
            archive.writestr(name, data)
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


CODECS = [gzip.compress, bz2.compress, lzma.compress, zipped]
CODECS.append(lambda data: pa.compress(data, "zstd", asbytes=True))


@pytest.mark.parametrize("pack", CODECS)
def test_compressed_files(pack, tmp_path):
    file = tmp_path / "packed"
    for data in TABLE.to_csv().encode("utf-16"), npy(PATHS), TABLE.to_parquet():
        file.write_bytes(pack(data))
        assert_read(file, PATHS)
    file.write_bytes(pack(TABLE.to_csv().encode())[:-30])
    with pytest.raises(ValueError, match="packed: cannot be read as"):
        read_array(file)


def test_an_archive_of_several_files_lists_them(tmp_path):
    (tmp_path / "a.zip").write_bytes(zipped(b"1,2", "a.csv", "b.csv"))
    with pytest.raises(ValueError, match=r"a\.csv, b\.csv; unpack"):
        read_array("a.zip")


def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[TABLE.to_csv()], daemon=True).start()
    assert_read(pipe, PATHS, TIMES)


@pytest.mark.slow
def test_standard_input():
    text = pd.DataFrame(fbm(300, TIMES), columns=TIMES).to_csv()
    command = [sys.executable, "-m", "dfbm", "verify", "-", "--hurst", "0.3"]
    done = subprocess.run(command, input=gzip.compress(text.encode()), capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"Read: 300 paths at 9 times from 0 to 4" in done.stdout


@pytest.mark.parametrize("transpose", [False, True])
def test_a_table_larger_than_memory_goes_to_a_scratch_file(saved, monkeypatch, transpose):
    monkeypatch.setattr("dfbm.files.scratch._SPOOL_MEMORY_BYTES", 2000)
    monkeypatch.setattr(dialect, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(contents, "CHUNK_BYTES", 5000)
    values = fbm(90, np.arange(50))
    paths = read_array(saved(pd.DataFrame(values.T if transpose else values)), transpose=transpose)
    assert len(paths.chunks[0]) > 5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(paths)), values)


@pytest.mark.slow
def test_a_cluster_gets_the_values_of_a_table(saved, client):
    steps = dfbm.derived.increments(saved(TABLE))
    np.testing.assert_allclose(client.compute(steps).result(), np.diff(PATHS))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"_FillValue": 1e20, "dtype": "float32"},
        {"missing_value": -9999.0},
        {"_FillValue": -32768, "dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0},
    ],
)
def test_zarr_honours_fill_values(version, encoding):
    values = np.where(np.eye(6, 9, 2), np.nan, PATHS)
    data = xr.Dataset({"x": (("run", "t"), values)})
    data.to_zarr("a.zarr", zarr_format=version, encoding={"x": encoding})
    for name in "a.zarr", "a.zarr/x":
        np.testing.assert_allclose(read_array(name), values, atol=6e-4)


def test_a_plain_fill_value_attribute():
    zarr.create_array("a.zarr", data=np.array([[0, 1.5, -999]]), attributes={"_FillValue": -999})
    assert_read("a.zarr", [[0, 1.5, np.nan]])


def test_no_escape_code_reaches_the_terminal(saved):
    name = "a\x1b[31m\x9bb"
    hdf5("a.h5", **{name: PATHS, "c": PATHS})
    np.savez("a.npz", **{name: PATHS, "c": PATHS})
    two = xr.Dataset({name: (("n", "t"), PATHS), "c": (("n", "t"), PATHS)})
    for data in (
        "a.h5",
        "a.npz",
        two,
        saved(TABLE.set_axis([name, *"bcd", "Open", "Close"], axis=1)),
    ):
        with pytest.raises(ValueError, match=r"a\\x1b\[31m\\x9bb") as error:
            read_array(data)
        assert str(error.value).replace("\n", " ").isprintable()
    for data in "a.h5", saved(TABLE.assign(**{name: "word"})):
        report = dfbm.verify(data, hurst=0.3, variable="c" if data == "a.h5" else None)
        assert "x1b" in str(report)
        assert "\x1b" not in str(report)


def test_hdf5_rows_of_any_length(tmp_path):
    paths = fbm(4, np.arange(9))
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        rows = file.create_dataset("x", (4,), h5py.vlen_dtype(float))
        for index, path in enumerate(paths):
            rows[index] = path[: 6 + index]
    kept = np.arange(9) < np.arange(6, 10)[:, None]
    assert_read(tmp_path / "rows.h5", np.where(kept, paths, np.nan))


def test_times_in_a_group_are_not_said_to_be_left_out(tmp_path):
    paths = fbm(4, times := np.arange(9) ** 2)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["run/paths"], file["run/time"], file["seed"] = paths, times, 3
    assert assert_read(tmp_path / "run.h5", paths, times).endswith("time; left out seed")
