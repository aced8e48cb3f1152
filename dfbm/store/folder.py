"""The back end for a store in a folder, local or shared.

Every change goes through a temporary name that exists before the guard is called, and whoever takes
a store over deletes such names. So a writer that was suspended after its guard passed finds its
temporary gone, and changes nothing.

Windows and SMB shares refuse to delete, rename or replace a file while a reader or a virus scanner
has it open, and to open one that is being replaced. Such a refusal is waited out. To another
writer, the wait is the same as a suspension.
"""

import ctypes
import errno
import itertools
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, TypeVar

import psutil

from dfbm.store.backend import (
    PARTIAL,
    SYSTEM_FILES,
    ConflictError,
    Document,
    Entry,
    Guard,
    PendingObject,
    is_system_file,
)

_ABSENT = (FileNotFoundError, NotADirectoryError)
_BUSY = (errno.EACCES, errno.EBUSY)  # what a file that is open elsewhere gives
_BUSY_PAUSES = (0.002, 0.005, 0.01, 0.02, 0.05, *[0.1] * 20)  # seconds
_CREATE_RETRIES = 3
_WINDOWS_PATH_LIMIT = 260  # characters, unless long paths are enabled
_MIN_RESERVED_BYTES = 2**20  # a smaller file gains nothing from reserved blocks
_FALLOC_FL_KEEP_SIZE = 1
# These are real failures. Any other error means "no hard links here", for which systems have many.
_LINK_FAILURES = (
    errno.EEXIST,
    errno.ENOENT,
    errno.ESTALE,
    errno.EIO,
    errno.ETIMEDOUT,
    errno.ENOSPC,
    errno.EDQUOT,
)
# What a user can do about a failed file operation, by its errno.
REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "free some space"),
    **dict.fromkeys((errno.EPERM, errno.EROFS), "make it writable"),
    errno.EACCES: "make it writable, or close the program that has it open,",
    errno.EBUSY: "close the program that has it open",
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "allow more open files (ulimit -n)"),
}

_Result = TypeVar("_Result")


def retry_while_busy(action: Callable[[], _Result]) -> _Result:
    """Repeat a file operation, for about two seconds, while the file may be open elsewhere."""
    for pause in _BUSY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in _BUSY:
                raise
        time.sleep(pause)
    return action()


def free_space(folder: str) -> int | None:
    """Return the free bytes on a folder's volume, or None if the volume reports no size."""
    usage = shutil.disk_usage(folder)
    if not usage.total:  # as with many mounted cloud drives and network shares
        return None
    return usage.free


def temporary_name(path: str) -> str:
    """Return a unique name beside `path`, which matches the pattern `PARTIAL`."""
    return f"{path}.{uuid.uuid4().hex}.partial"


def name_if_free(temporary: str, path: str) -> None:
    """Give a temporary file the name `path`, or raise FileExistsError if that is taken.

    A hard link does this in one step. Without hard links it looks first, and then renames.
    """
    try:
        os.link(temporary, path)
    except OSError as error:
        if error.errno in _LINK_FAILURES:
            raise
        retry_while_busy(lambda: _rename_if_free(temporary, path))


def _rename_if_free(temporary: str, path: str) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path) from None
    os.rename(temporary, path)


def _remedy_for(error: OSError) -> str | None:
    """Return what a user can do about a failed file operation, if that is known."""
    is_long = len(str(error.filename)) >= _WINDOWS_PATH_LIMIT
    if sys.platform == "win32" and error.errno == errno.ENOENT and is_long:
        return "enable long paths in Windows, or move the store to a shorter path,"
    return REMEDIES.get(error.errno or 0)


def _create(path: str) -> BinaryIO:
    """Open a new file for writing, and make the folders above it."""
    for _ in range(_CREATE_RETRIES):  # another writer may delete the folder while it is empty
        with suppress(FileNotFoundError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            return open(path, "xb")
    return open(path, "xb")


def _delete(path: str) -> None:
    """Delete a file or a folder, even while another writer is moving files into that."""
    while os.path.lexists(path):
        try:
            is_folder = os.path.isdir(path) and not os.path.islink(path)
            delete = shutil.rmtree if is_folder else os.unlink
            retry_while_busy(partial(delete, path))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise


@cache
def _is_ext4(device: int) -> bool:
    for partition in psutil.disk_partitions():
        with suppress(OSError):
            if partition.fstype == "ext4" and os.stat(partition.mountpoint).st_dev == device:
                return True
    return False


@cache
def _fallocate() -> Any:
    """Return Linux's `fallocate`, or None. `os.posix_fallocate` would lengthen the file."""
    function = getattr(ctypes.CDLL(None), "fallocate64", None)
    if function:
        function.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    return function


def reserve(descriptor: int, size: int) -> None:
    """Allocate a file's blocks at once, which ext4 otherwise accounts for one by one.

    The file keeps its length, since a resume takes one of full length as written, even after a
    power loss. Other file systems are left alone, since some answer by writing zeros. A refusal is
    ignored: if it matters, the write that follows fails too.
    """
    if sys.platform != "linux" or size < _MIN_RESERVED_BYTES:
        return
    if _is_ext4(os.fstat(descriptor).st_dev) and _fallocate():
        _fallocate()(descriptor, _FALLOC_FL_KEEP_SIZE, 0, size)


@dataclass(frozen=True)
class _PendingFile:
    """A file that is open under a temporary name, until it is published as `path`."""

    key: str
    path: str
    temporary: str
    file: BinaryIO

    def write(self, content: memoryview) -> object:
        return self.file.write(content)

    def publish(self) -> Entry | None:
        try:
            self.file.close()
            name_if_free(self.temporary, self.path)
        except (FileExistsError, FileNotFoundError):
            return None
        return Entry(self.key)

    def delete_other_temporaries(self) -> None:
        """Delete what other writers have pending for the same path, so that their changes fail."""
        folder, name = os.path.split(self.path)
        for other_name in os.listdir(folder):
            other = os.path.join(folder, other_name)
            if re.fullmatch(re.escape(name) + PARTIAL, other_name) and other != self.temporary:
                _delete(other)


@dataclass(frozen=True)
class Folder:
    """The `Location` of a store in a folder."""

    root: str  # absolute, since a worker has a working directory of its own
    buffered: ClassVar[bool] = False
    copies: ClassVar[int] = 1
    client_bytes: ClassVar[int] = 0

    def __str__(self) -> str:
        return self.root

    def read(self, key: str) -> Document | None:
        try:
            return Document(retry_while_busy(Path(self.root, key).read_bytes))
        except _ABSENT:
            return None

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        path = os.path.join(self.root, key)
        try:
            with retry_while_busy(lambda: open(path, "rb")) as file:
                file.seek(offset)
                for buffer in buffers:
                    file.readinto(buffer)
                return os.fstat(file.fileno()).st_size
        except _ABSENT:
            return None

    @contextmanager
    def create(self, key: str, size: int) -> Iterator[PendingObject]:
        with self._pending_file(key) as pending:
            reserve(pending.file.fileno(), size)
            yield pending

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        # Of two writers at least one sees the other's temporary, and deletes it before comparing.
        with self._pending_file(key) as pending:
            pending.file.write(content)
            pending.file.close()
            try:
                pending.delete_other_temporaries()
                guard()
                if self.read(key) != old:
                    raise ConflictError
                retry_while_busy(lambda: os.replace(pending.temporary, pending.path))
            except FileNotFoundError:
                raise ConflictError from None

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        path = os.path.join(self.root, folder)
        if not follow and os.path.islink(path):
            yield Entry(folder)
            return
        with suppress(*_ABSENT), os.scandir(path) as children:
            for child in children:
                if is_system_file(child.name):
                    continue
                key = f"{folder}/{child.name}"
                if child.is_dir():
                    yield from self.entries(key, follow=follow)
                    continue
                try:
                    status = child.stat()
                except FileNotFoundError:  # a running writer took it away, or a link is broken
                    if child.is_symlink():
                        yield Entry(key)
                else:
                    yield Entry(key, status.st_size, status.st_mtime)

    def names(self, folder: str = "") -> Iterator[str]:
        try:
            names = os.listdir(os.path.join(self.root, folder))
        except FileNotFoundError:
            return iter(())
        except NotADirectoryError:
            raise ValueError(f"{self} is a file, or lies below one; a store is a folder") from None
        return (name for name in names if not is_system_file(name))

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        entries = iter(entries)
        first = next(entries, None)
        if first is None:
            return
        # Files are deleted by way of a folder that is named as a temporary of the root document.
        # A writer that changes the root deletes that folder, and so stops this removal.
        trash = temporary_name(os.path.join(self.root, "zarr.json"))
        with self._explain_errors("delete from"):
            try:
                os.mkdir(trash)
                guard()
                for entry in itertools.chain([first], entries):
                    self._remove_file(os.path.join(self.root, entry.key), trash)
            finally:
                _delete(trash)

    def system_files(self, folder: str) -> Iterator[str]:
        for parent, _, names in os.walk(os.path.join(self.root, folder)):
            for name in sorted(set(names).intersection(SYSTEM_FILES)):
                yield Path(parent, name).relative_to(self.root).as_posix()

    def free_bytes(self) -> int | None:
        for folder in (Path(self.root), *Path(self.root).parents):
            if folder.exists():
                return free_space(str(folder))
        raise FileNotFoundError(f"cannot write to {self}: there is no such drive or network share")

    @contextmanager
    def _explain_errors(self, action: str) -> Iterator[None]:
        """Reword the system's errors, so that they name the store and what the user can do."""
        try:
            yield
        except OSError as error:
            is_reworded = str(error.strerror).startswith("cannot ")
            if not error.errno or is_reworded:
                raise
            advice = "run the same command again"
            if remedy := _remedy_for(error):
                advice = f"{remedy} and {advice}"
            raise OSError(
                error.errno,
                f"cannot {action} {self}: {error.strerror}. What is written is kept: {advice}",
            ) from None

    @contextmanager
    def _pending_file(self, key: str) -> Iterator[_PendingFile]:
        """Open a temporary file for a key, and delete that name afterwards."""
        path = os.path.join(self.root, key)
        temporary = temporary_name(path)
        try:
            with self._explain_errors("write to"), _create(temporary) as file:
                yield _PendingFile(key=key, path=path, temporary=temporary, file=file)
        except OSError as error:
            if error.errno != errno.ESTALE:  # NFS's error for a temporary that was deleted
                raise
            raise ConflictError from None
        finally:
            with suppress(OSError):
                retry_while_busy(lambda: os.unlink(temporary))

    def _remove_file(self, path: str, trash: str) -> None:
        """Move a file into the folder `trash` and delete it. Then delete the folders left empty."""
        moved = os.path.join(trash, "deleted")
        try:
            retry_while_busy(lambda: os.rename(path, moved))
        except FileNotFoundError:
            if not os.path.isdir(trash):
                raise ConflictError from None
        except OSError as error:
            if error.errno in _BUSY and path.endswith(".partial"):
                return  # its writer is still running, and will delete it
            if error.errno != errno.EXDEV:
                raise
            moved = path  # it lies on another volume, so it is deleted in place
        _delete(moved)
        folder = os.path.dirname(path)
        with suppress(OSError):  # at the first folder that holds something
            while folder != self.root:
                os.rmdir(folder)
                folder = os.path.dirname(folder)
