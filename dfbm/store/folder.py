"""A store in a folder, local or shared.

Every change goes through a temporary name that exists before the guard is asked, and whoever takes
a store over deletes such names. So a writer that was suspended after its guard passed finds its
temporary gone, and changes nothing.

Windows and SMB shares refuse to delete, rename or replace a file while a reader or a virus scanner
has it open, and to open one that is being replaced. Such a refusal is waited out. To a rival, the
wait is the same as a suspension.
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
    Draft,
    Entry,
    Guard,
    is_system_file,
)

# Tell the file system how long a file will be, where that speeds up writing it.


_LEAST_BYTES = 2**20
_KEEP_SIZE = 1  # a resume takes a file of the full size as written, even after a power loss


@cache
def _is_ext4(device: int) -> bool:
    for partition in psutil.disk_partitions():
        with suppress(OSError):
            if partition.fstype == "ext4" and os.stat(partition.mountpoint).st_dev == device:
                return True
    return False


@cache
def _fallocate() -> Any:
    """Linux's own call: `os.posix_fallocate` cannot keep the size."""
    function = getattr(ctypes.CDLL(None), "fallocate64", None)
    if function:
        function.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    return function


def reserve(descriptor: int, size: int) -> None:
    """Allocate the blocks at once, which ext4 otherwise accounts for one by one.

    Other file systems are left alone, since some answer by writing zeros. A refusal is ignored:
    if it matters, the write that follows fails too.
    """
    if sys.platform != "linux" or size < _LEAST_BYTES:
        return
    if _is_ext4(os.fstat(descriptor).st_dev) and _fallocate():
        _fallocate()(descriptor, _KEEP_SIZE, 0, size)


_ABSENT = (FileNotFoundError, NotADirectoryError)
_BUSY = (errno.EACCES, errno.EBUSY)  # what a file that is open elsewhere gives
_BUSY_PAUSES = (0.002, 0.005, 0.01, 0.02, 0.05, *[0.1] * 20)  # seconds
_WINDOWS_PATH_LIMIT = 260  # characters, unless long paths are enabled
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
    """The free bytes on a folder's volume, or None if the volume does not report its size."""
    usage = shutil.disk_usage(folder)
    if not usage.total:  # as with many mounted cloud drives and network shares
        return None
    return usage.free


def _remedy_for(error: OSError) -> str | None:
    """What a user can do about a failed file operation, if that is known."""
    is_long = len(str(error.filename)) >= _WINDOWS_PATH_LIMIT
    if sys.platform == "win32" and error.errno == errno.ENOENT and is_long:
        return "enable long paths in Windows, or move the store to a shorter path,"
    return REMEDIES.get(error.errno or 0)


def temporary_name(path: str) -> str:
    return f"{path}.{uuid.uuid4().hex}.partial"


def name_if_free(temporary: str, path: str) -> None:
    """Give a file its name, or raise FileExistsError. Without hard links, look and then rename."""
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


def _create(path: str) -> BinaryIO:
    for _ in range(3):  # another writer may prune the folder while it is empty
        with suppress(FileNotFoundError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            return open(path, "xb")
    return open(path, "xb")


def _revoke(path: str) -> None:
    """Delete a temporary file or folder, though its owner may be moving files into it."""
    while os.path.lexists(path):
        try:
            folder = os.path.isdir(path) and not os.path.islink(path)
            delete = shutil.rmtree if folder else os.unlink
            retry_while_busy(partial(delete, path))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise


@dataclass(frozen=True)
class _File:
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


@dataclass(frozen=True)
class Folder:
    root: str  # absolute, since a worker has a working directory of its own
    buffered: ClassVar[bool] = False
    copies: ClassVar[int] = 1
    client_bytes: ClassVar[int] = 0

    def __str__(self) -> str:
        return self.root

    @contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not error.errno or str(error.strerror).startswith("cannot "):
                raise
            advice = "run the same command again"
            if remedy := _remedy_for(error):
                advice = f"{remedy} and {advice}"
            raise OSError(
                error.errno,
                f"cannot {action} {self}: {error.strerror}. What is written is kept: {advice}",
            ) from None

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
    def _file(self, key: str) -> Iterator[_File]:
        path = os.path.join(self.root, key)
        temporary = temporary_name(path)
        try:
            with self._explaining("write to"), _create(temporary) as file:
                yield _File(key, path, temporary, file)
        except OSError as error:
            if error.errno != errno.ESTALE:  # NFS's word for a temporary that was deleted
                raise
            raise ConflictError from None
        finally:
            with suppress(OSError):
                retry_while_busy(lambda: os.unlink(temporary))

    @contextmanager
    def draft(self, key: str, size: int) -> Iterator[Draft]:
        with self._file(key) as draft:
            reserve(draft.file.fileno(), size)
            yield draft

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        # Of two rivals at least one sees the other's temporary, and deletes it before comparing.
        with self._file(key) as draft:
            draft.file.write(content)
            draft.file.close()
            folder, name = os.path.split(draft.path)
            try:
                for other in os.listdir(folder):
                    path = os.path.join(folder, other)
                    if re.fullmatch(re.escape(name) + PARTIAL, other) and path != draft.temporary:
                        _revoke(path)
                guard()
                if self.read(key) != old:
                    raise ConflictError
                retry_while_busy(lambda: os.replace(draft.temporary, draft.path))
            except FileNotFoundError:
                raise ConflictError from None

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        path = os.path.join(self.root, folder)
        if not follow and os.path.islink(path):
            yield Entry(folder)
            return
        with suppress(*_ABSENT), os.scandir(path) as found:
            for entry in found:
                if is_system_file(entry.name):
                    continue
                key = f"{folder}/{entry.name}"
                if entry.is_dir():
                    yield from self.entries(key, follow=follow)
                    continue
                try:
                    status = entry.stat()
                except FileNotFoundError:  # a running writer took it away, or a link is broken
                    if entry.is_symlink():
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

    def desktop_files(self, folder: str) -> Iterator[str]:
        for parent, _, names in os.walk(os.path.join(self.root, folder)):
            for name in sorted(set(names).intersection(SYSTEM_FILES)):
                yield Path(parent, name).relative_to(self.root).as_posix()

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        entries = iter(entries)
        if (first := next(entries, None)) is None:
            return
        # Named as a temporary of the root document, so that a change of that revokes it.
        trash = temporary_name(os.path.join(self.root, "zarr.json"))
        with self._explaining("delete from"):
            try:
                os.mkdir(trash)
                guard()
                for entry in itertools.chain([first], entries):
                    self._discard(os.path.join(self.root, entry.key), trash)
            finally:
                _revoke(trash)

    def _discard(self, path: str, trash: str) -> None:
        doomed = os.path.join(trash, "doomed")
        try:
            retry_while_busy(lambda: os.rename(path, doomed))
        except FileNotFoundError:
            if not os.path.isdir(trash):
                raise ConflictError from None
        except OSError as error:
            if error.errno in _BUSY and path.endswith(".partial"):
                return  # its writer is still running, and will delete it
            if error.errno != errno.EXDEV:
                raise
            doomed = path
        _revoke(doomed)
        with suppress(OSError):  # at the first folder that holds something
            while (path := os.path.dirname(path)) != self.root:
                os.rmdir(path)

    def free_bytes(self) -> int | None:
        for folder in (Path(self.root), *Path(self.root).parents):
            if folder.exists():
                return free_space(str(folder))
        raise FileNotFoundError(f"cannot write to {self}: there is no such drive or network share")
