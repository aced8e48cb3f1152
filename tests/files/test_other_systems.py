"""Reading and exporting files as on macOS and Windows, imitated on Linux."""

import errno
import gzip
import os
import shutil
import tempfile
import threading
import warnings
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from dfbm.files.export import output
from dfbm.files.export.output import StandardOutput, WholeFile
from dfbm.files.formats import existing_path
from dfbm.files.option_files import read_numbers, read_observations, read_times
from dfbm.files.reading import read_saved_dataset
from dfbm.files.scratch import scratch_file
from dfbm.store import folder as folders
from tests.files.known import read_array
from tests.windows import files_in_use, forbid_nameless_files, protect_files_in_use

MACOS_ENOTSUP = 45
TIMES = np.linspace(0, 2, 21)
PATHS = np.random.default_rng(1).normal(size=(12, 21)).cumsum(axis=1)
PATHS -= PATHS[:, :1]
DATASET = xr.Dataset({"paths": (("sample", "t"), PATHS)}, {"t": TIMES})
TABLE = pd.DataFrame(PATHS, columns=map(str, TIMES))
LONG = np.column_stack([np.repeat(np.arange(12), 21), np.tile(TIMES, 12), PATHS.ravel()])
SAVERS = {
    "a.npy": lambda path: np.save(path, PATHS),
    "records.npy": lambda path: np.save(path, np.rec.fromarrays(LONG.T, names="path,t,x")),
    "a.npz": lambda path: np.savez(path, paths=PATHS, t=TIMES),
    "numbered.npz": lambda path: np.savez_compressed(path, *PATHS),
    "a.csv": lambda path: TABLE.to_csv(path, index=False, lineterminator="\r\n"),
    "a.parquet": TABLE.to_parquet,
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.mat": lambda path: scipy.io.savemat(path, {"paths": PATHS}),
    "3.nc": lambda path: DATASET.to_netcdf(path, engine="scipy"),
    "4.nc": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder of temporary files, on Windows."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    protect_files_in_use(monkeypatch)
    return folder


def gzipped(path):
    packed = path.with_name(f"{path.name}.gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    return packed


def gzipped_npy(folder, array):
    np.save(folder / "a.npy", array)
    return gzipped(folder / "a.npy")


def left_after_the_next_scratch_file(scratch):
    with scratch_file():
        pass
    return list(scratch.iterdir())


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_is_read_and_no_file_stays_in_use(tmp_path, scratch, name):
    path = tmp_path / name
    SAVERS[name](path)
    plain = read_array(path)
    unpacked = read_array(gzipped(path))
    np.testing.assert_allclose(plain, PATHS, rtol=1e-14)
    np.testing.assert_allclose(unpacked, PATHS, rtol=1e-14)
    assert list(scratch.iterdir()) == []
    assert str(path) not in files_in_use()


def test_a_matrix_that_is_read_as_a_table_is_not_kept_mapped(tmp_path, scratch):
    paths = read_array(gzipped_npy(tmp_path, LONG), path_column=1, time_column=2)
    np.testing.assert_array_equal(paths, PATHS)
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("read", [read_times, read_numbers])
def test_compressed_numbers_are_read(tmp_path, scratch, read):
    np.testing.assert_array_equal(read(str(gzipped_npy(tmp_path, TIMES))), TIMES)
    assert left_after_the_next_scratch_file(scratch) == []


def test_compressed_observations_are_read(tmp_path, scratch):
    times, values, _ = read_observations(str(gzipped_npy(tmp_path, [[0.5, 3.0], [1.0, 4.0]])))
    assert times.tolist() == [0.5, 1.0]
    assert values.ravel().tolist() == [3.0, 4.0]
    assert left_after_the_next_scratch_file(scratch) == []


@pytest.mark.parametrize("read", [read_array, read_times, read_numbers])
def test_bad_values_are_named_and_not_the_scratch_file(tmp_path, scratch, read):
    with pytest.raises(ValueError, match="expected real numbers"):
        read(str(gzipped_npy(tmp_path, PATHS + 1j)))


def test_a_scratch_file_that_is_still_open_is_deleted_later(scratch):
    with scratch_file() as path:
        file = path.open("wb")
    assert path.exists()
    file.close()
    assert left_after_the_next_scratch_file(scratch) == []


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
@pytest.mark.parametrize(
    "other", ["__MACOSX/._{}", "._{}", "runs/.DS_Store", "runs\\Thumbs.db", "runs\\"]
)
def test_what_a_desktop_adds_to_a_zip_archive_is_ignored(tmp_path, name, other):
    SAVERS[name](tmp_path / name)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / name, name)
        archive.writestr(other.format(name), b"")
    np.testing.assert_allclose(read_array(tmp_path / "a.zip"), PATHS, rtol=1e-14)


@pytest.mark.parametrize("kind", ["parquet", "zarr"])
def test_what_a_desktop_adds_to_a_folder_is_ignored(tmp_path, kind):
    if kind == "zarr":
        DATASET.assign_attrs(dfbm_version="0").to_zarr(tmp_path, consolidated=False)
    else:
        TABLE.to_parquet(tmp_path / "a.parquet")
    for name in (".DS_Store", "._a.parquet", "._zarr.json", "Thumbs.db", "desktop.ini"):
        (tmp_path / name).write_bytes(b"desktop")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read_array(tmp_path), PATHS)
        if kind == "zarr":
            np.testing.assert_array_equal(read_saved_dataset(tmp_path).paths, PATHS)


def test_a_drive_letter_is_no_url_scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "C:").mkdir()
    (tmp_path / "C:" / "a.csv").touch()
    assert existing_path("C://a.csv") == tmp_path / "C:" / "a.csv"


def refuse_locks(monkeypatch, number):
    """Make HDF5 fail as it does where a file cannot be locked."""
    initialise = h5py.File.__init__

    def open_unless_locking(self, name, *arguments, **options):
        if isinstance(name, str | os.PathLike) and options.get("locking") is not False:
            raise OSError(number, f"Unable to open file (unable to lock file, errno = {number})")
        initialise(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", open_unless_locking)


@pytest.mark.parametrize("number", [errno.ENOTSUP, errno.ENOLCK])
def test_hdf5_is_read_where_there_are_no_locks(tmp_path, monkeypatch, number):
    SAVERS["4.nc"](tmp_path / "a.nc")
    refuse_locks(monkeypatch, number)
    np.testing.assert_array_equal(read_array(tmp_path / "a.nc"), PATHS)


def test_hdf5_that_is_open_without_a_lock_is_read(tmp_path):
    """Where there are no locks, a reader meets its own first opening of the file like this."""
    SAVERS["4.nc"](tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.nc", "r", locking=False):
        np.testing.assert_array_equal(read_array(tmp_path / "a.nc"), PATHS)


def test_hdf5_that_a_writer_has_locked_is_not_read(tmp_path, monkeypatch):
    SAVERS["4.nc"](tmp_path / "a.nc")
    refuse_locks(monkeypatch, errno.EAGAIN)
    with pytest.raises(ValueError, match="unable to lock"):
        read_array(tmp_path / "a.nc")


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def write_new(path, overwrite):
    return WholeFile(str(path), overwrite).fill(lambda file: file.write(b"new"))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("number", [errno.ENOTSUP, errno.EINVAL])
def test_export_needs_neither_links_nor_modes_nor_fsync(tmp_path, monkeypatch, number, overwrite):
    if overwrite:
        (tmp_path / "a").write_bytes(b"old")
    forbid_nameless_files(monkeypatch)
    monkeypatch.setattr(os, "link", failing(MACOS_ENOTSUP))
    monkeypatch.setattr(os, "chmod", failing(number))
    monkeypatch.setattr(os, "fsync", failing(number))
    write_new(tmp_path / "a", overwrite)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"new"}


def test_a_failed_fsync_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        write_new(tmp_path / "a", False)
    assert list(tmp_path.iterdir()) == []


def test_export_waits_for_a_file_that_is_being_read(scratch):
    (scratch / "a").write_bytes(b"old")
    with open(scratch / "a", "rb") as reader:
        threading.Timer(0.1, reader.close).start()
        write_new(scratch / "a", True)
    assert (scratch / "a").read_bytes() == b"new"


def test_export_over_a_file_that_stays_open_says_so(scratch, monkeypatch):
    monkeypatch.setattr(folders, "_BUSY_PAUSES", ())
    (scratch / "a").write_bytes(b"old")
    with open(scratch / "a", "rb"), pytest.raises(OSError, match="has it open"):
        write_new(scratch / "a", True)
    assert {path.name: path.read_bytes() for path in scratch.iterdir()} == {"a": b"old"}


def test_export_over_a_read_only_file_leaves_no_temporary(scratch, monkeypatch):
    """Windows neither replaces nor deletes a read-only file."""

    def unless_read_only(function):
        def guarded(*paths):
            if not os.stat(paths[-1]).st_mode & 0o200:
                raise PermissionError(errno.EACCES, "Access is denied", paths[0])
            function(*paths)

        return guarded

    (scratch / "a").touch(0o444)
    with monkeypatch.context() as patch:
        patch.setattr(folders, "_BUSY_PAUSES", ())
        patch.setattr(os, "replace", unless_read_only(os.replace))
        patch.setattr(os, "unlink", unless_read_only(os.unlink))
        with pytest.raises(OSError, match="make it writable"):
            write_new(scratch / "a", True)
    assert os.listdir(scratch) == ["a"]


def test_export_to_a_volume_that_reports_no_size(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=0))
    WholeFile(str(tmp_path / "a"), False).require_room(1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=9, free=0))
    with pytest.raises(OSError, match="not enough disk space"):
        WholeFile(str(tmp_path / "a"), False).require_room(1)


def test_a_reader_that_leaves_the_pipe_is_no_error_on_windows(monkeypatch):
    """A short write to an event counter fails with EINVAL, as one to such a pipe does."""
    with open(os.eventfd(0), "w") as pipe:
        system = SimpleNamespace(platform="win32", stdout=pipe)
        monkeypatch.setattr(output, "sys", system)
        assert StandardOutput().fill(lambda file: file.write(b"row")) is False
        with pytest.raises(OSError, match="Invalid argument"):
            StandardOutput().fill(failing(errno.EINVAL))  # a fault of the source
        system.platform = "linux"
        with pytest.raises(OSError, match="Invalid argument"):
            StandardOutput().fill(lambda file: file.write(b"row"))
