"""Stores in folders as macOS and Windows have them, imitated on Linux."""

import ctypes
import errno
import ntpath
import os
import shutil
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

import dfbm
from dfbm.store import folder
from dfbm.store import folder as folders
from dfbm.store import location as locations
from dfbm.store.backend import ConflictError
from dfbm.store.location import locate
from dfbm.store.objects import damage_error
from tests.store.runs import ensemble, repair_url, undisturbed, write
from tests.windows import protect_files_in_use, sharing_violation

MACOS_ENOTSUP = 45
DESKTOP_FILES = [".DS_Store", "._zarr.json", "Thumbs.db", "desktop.ini"]
PARTIAL = f".{'0' * 32}.partial"


def unguarded():
    pass


@pytest.fixture
def windows(monkeypatch):
    protect_files_in_use(monkeypatch)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(folders, "_BUSY_PAUSES", (0.001,), raising=False)


def refuse_links(monkeypatch, number):
    def refuse(*_, **__):
        raise OSError(number, "refused")

    monkeypatch.setattr(os, "link", refuse)


@pytest.mark.parametrize("number", [MACOS_ENOTSUP, errno.EINVAL, errno.EACCES, errno.EXDEV])
def test_each_systems_refusal_of_a_hard_link_is_understood(folder, monkeypatch, number):
    expected = undisturbed(1)
    refuse_links(monkeypatch, number)
    write(folder.url("a"), 1)
    with locate(folder.url("a")).create("paths/c/0/0/0", 4) as pending:
        pending.write(memoryview(b"late"))
        assert pending.publish() is None
    assert folder.objects("a") == expected


def test_a_failing_disk_is_not_taken_for_one_without_hard_links(folder, monkeypatch):
    refuse_links(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="cannot write to"):
        write(folder.url("a"), 1)


@pytest.mark.slow
def test_a_store_is_written_overwritten_and_repaired_on_windows(folder, windows):
    write(folder.url("a"), 2)
    write(folder.url("a"), 1, overwrite=True)
    folder.put("a/paths/c/0/1/0", undisturbed(2)["paths/c/0/1/0"])
    assert repair_url(folder.url("a")) == ["paths/c/0/1/0"]
    assert folder.objects("a") == undisturbed(1)


@pytest.mark.parametrize("key", ["zarr.json", "paths/c/0/0/0"])
@pytest.mark.subsample(2, rest="slow")
def test_a_writer_waits_for_a_file_that_is_being_read(folder, windows, key):
    write(folder.url("a"), 2)
    with open(folder.url(f"a/{key}"), "rb") as reader:
        threading.Timer(0.2, reader.close).start()
        write(folder.url("a"), 1, overwrite=True)
    assert folder.objects("a") == undisturbed(1)


def test_a_file_that_stays_open_is_an_error_that_says_so(folder, windows, impatient):
    write(folder.url("a"), 2)
    with open(folder.url("a/zarr.json"), "rb"), pytest.raises(OSError, match="has it open"):
        write(folder.url("a"), 1, overwrite=True)
    assert folder.objects("a") == undisturbed(2)


def test_a_reader_waits_for_a_file_that_is_being_replaced(folder, monkeypatch):
    folder.put("a/key", b"new")
    refusals = [sharing_violation("key")]
    read_bytes = Path.read_bytes

    def busy_at_first(path):
        if refusals:
            raise refusals.pop()
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", busy_at_first)
    assert locate(folder.url("a")).read("key").content == b"new"


def test_a_rivals_pending_file_does_not_stop_a_run(folder, windows, impatient):
    write(folder.url("a"), 1, 20)
    with locate(folder.url("a")).create("paths/c/0/1/0", 4) as pending:
        write(folder.url("a"), 1)
        assert pending.publish() is None
    assert folder.objects("a") == undisturbed(1)


def test_a_rivals_change_that_cannot_be_revoked_is_not_overtaken(folder, windows, impatient):
    folder.put(f"a/zarr.json{PARTIAL}", b"rival")
    with open(folder.url(f"a/zarr.json{PARTIAL}"), "rb"), pytest.raises(PermissionError):
        locate(folder.url("a")).swap("zarr.json", b"late", None, unguarded)
    assert list(folder.objects("a")) == [f"zarr.json{PARTIAL}"]


def test_a_rival_who_comes_during_the_wait_wins(folder, monkeypatch):
    location = locate(folder.url("a"))
    replace = os.replace

    def busy_and_overtaken(source, target):
        monkeypatch.setattr(os, "replace", replace)
        location.swap("zarr.json", b"rival", None, unguarded)
        raise sharing_violation(target)

    monkeypatch.setattr(os, "replace", busy_and_overtaken)
    with pytest.raises(ConflictError):
        location.swap("zarr.json", b"late", None, unguarded)
    assert folder.objects("a") == {"zarr.json": b"rival"}


def test_a_desktops_files_are_neither_in_the_way_nor_deleted(folder):
    keys = [f"{place}{name}" for place in ("", "brownian/", "paths/c/") for name in DESKTOP_FILES]
    for key in keys[: len(DESKTOP_FILES)]:
        folder.put(f"a/{key}", b"desktop")
    with pytest.raises(FileNotFoundError, match="there is no store"):
        dfbm.open_zarr(folder.url("a"))
    write(folder.url("a"), 2)
    for key in keys:
        folder.put(f"a/{key}", b"desktop")
    write(folder.url("a"), 1, overwrite=True, brownian=True)
    assert repair_url(folder.url("a")) == []
    assert folder.objects("a") == undisturbed(1, brownian=True) | dict.fromkeys(keys, b"desktop")


@pytest.mark.parametrize("name", [".DS_Store", "notes.txt"])
def test_a_file_in_a_folder_that_a_chunk_must_replace_stops_an_overwrite(folder, name):
    write(folder.url("a"), 2)
    folder.put(f"a/paths/c/0/0/{name}", b"mine")
    before = folder.objects("a")
    flatter = dfbm.Ensemble(dfbm.Uniform(0.2, 0.8), 3, steps=4, seed=1)
    with pytest.raises(FileExistsError, match=f"holds 'paths/c/0/0/{name}'"):
        flatter.to_zarr(folder.url("a"), overwrite=True)
    assert folder.objects("a") == before
    folder.delete(f"a/paths/c/0/0/{name}")
    assert flatter.to_zarr(folder.url("a"), overwrite=True).paths.shape == (3, 5)


def test_a_users_hidden_file_still_protects_its_folder(folder):
    folder.put("a/.env", b"mine")
    with pytest.raises(FileExistsError, match="not a dfbm store"):
        write(folder.url("a"), 1, overwrite=True)


def test_a_remote_file_system_with_real_folders_serves(folder):
    """SMB and SFTP need the folders made, as fsspec's local file system does."""
    folder.put("a/.DS_Store", b"desktop")
    assert write(f"local://{folder.url('a')}", 1).equals(ensemble(1).to_xarray())
    assert folder.objects("a") == undisturbed(1) | {".DS_Store": b"desktop"}


@pytest.mark.parametrize(
    "name", ["C:\\runs\\a", "C:/runs/a", "C://runs//a", "file:///C:/runs/a", "file://C:/runs/a"]
)
def test_a_drive_letter_is_no_url_scheme(monkeypatch, name):
    windows_os = SimpleNamespace(path=ntpath, fspath=os.fspath, PathLike=os.PathLike)
    monkeypatch.setattr(locations, "os", windows_os)
    assert locate(name) == folders.Folder("C:\\runs\\a")


def test_a_missing_drive_is_named(folder, monkeypatch):
    """On Windows, not even the root of Z:\\runs need exist."""
    with monkeypatch.context() as patch:
        patch.setattr(Path, "exists", lambda _: False)
        with pytest.raises(FileNotFoundError, match="no such drive"):
            locate(folder.url("a")).free_bytes()


def test_a_volume_that_reports_no_size_is_not_taken_for_full(folder, monkeypatch):
    expected = undisturbed(1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=0))
    write(folder.url("a"), 1)
    assert folder.objects("a") == expected


def test_a_path_that_is_too_long_for_windows_is_named(folder, monkeypatch):
    def open_if_short(path, mode):
        if len(path) >= 260:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
        return open(path, mode)

    monkeypatch.setattr(folders, "open", open_if_short, raising=False)
    monkeypatch.setattr(folders, "sys", SimpleNamespace(platform="win32"), raising=False)
    with pytest.raises(OSError, match="enable long paths"):
        write(folder.url("a" * 220), 1)


def test_the_advised_command_is_quoted_for_the_systems_shell(monkeypatch):
    location = folders.Folder("C:\\my runs\\a")
    monkeypatch.setattr(sys, "platform", "win32")
    assert '`dfbm repair "C:\\my runs\\a"`' in str(damage_error(location, "key", "is missing"))


def test_only_linux_is_asked_to_reserve_blocks(tmp_path, monkeypatch):
    """On Windows, ctypes cannot open the running program as a library."""
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "CDLL", None)
    monkeypatch.setattr(folder, "_is_ext4", lambda device: True)
    folder._fallocate.cache_clear()
    with open(tmp_path / "object", "wb") as file:
        folder.reserve(file.fileno(), 2**22)
        assert os.fstat(file.fileno()).st_blocks == 0
