"""Imitate Windows, which neither deletes nor renames a file that is open or mapped."""

import errno
import os
import tempfile
from contextlib import suppress


def sharing_violation(path):
    error = PermissionError(errno.EACCES, "The file is being used by another process", str(path))
    error.winerror = 32
    return error


def files_in_use():
    """The paths of the files that this process has open or mapped."""
    paths = set()
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            paths.add(os.readlink(f"/proc/self/fd/{descriptor}"))
    with open("/proc/self/maps") as maps:
        paths.update(line.split(maxsplit=5)[-1].rstrip("\n") for line in maps)
    return paths


def forbid_nameless_files(monkeypatch):
    """Only Linux has O_TMPFILE."""
    monkeypatch.delattr(os, "O_TMPFILE")
    monkeypatch.setattr(tempfile, "_O_TMPFILE_WORKS", False)


def protect_files_in_use(monkeypatch):
    """Make `os` refuse to delete, rename or replace a file that this process is using."""
    unlink = os.unlink

    def is_in_use(path, dir_fd=None):
        folder = os.getcwd() if dir_fd is None else os.readlink(f"/proc/self/fd/{dir_fd}")
        return os.path.join(folder, path) in files_in_use()

    def careful_unlink(path, *, dir_fd=None):
        if is_in_use(path, dir_fd):
            raise sharing_violation(path)
        unlink(path, dir_fd=dir_fd)

    def careful(move):
        def careful_move(source, target):
            if is_in_use(source) or is_in_use(target):
                raise sharing_violation(source)
            move(source, target)

        return careful_move

    monkeypatch.setattr(os, "unlink", careful_unlink)
    monkeypatch.setattr(os, "remove", careful_unlink)
    monkeypatch.setattr(os, "rename", careful(os.rename))
    monkeypatch.setattr(os, "replace", careful(os.replace))
    forbid_nameless_files(monkeypatch)
