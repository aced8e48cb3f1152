"""A store in a folder, local or shared.

Every change goes through a temporary name that exists before the guard is asked, and whoever takes
a store over deletes such names. So a writer that was suspended after its guard passed finds its
temporary gone, and changes nothing.
"""

import errno
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar

from dfbm.store.medium import PARTIAL, ConflictError, Document, Draft, Entry, Guard
from dfbm.store.reserve import reserve

_ABSENT = (FileNotFoundError, NotADirectoryError)
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK, errno.EINVAL)
REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "make it writable"),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "allow more open files (ulimit -n)"),
}


def temporary_name(path: str) -> str:
    return f"{path}.{uuid.uuid4().hex}.partial"


def name_if_free(temporary: str, path: str) -> None:
    """Give a file its name, or raise FileExistsError. Without hard links, look and then rename."""
    try:
        os.link(temporary, path)
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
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
            (shutil.rmtree if folder else os.unlink)(path)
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
            remedy = f"{REMEDIES[error.errno]} and " if error.errno in REMEDIES else ""
            raise OSError(
                error.errno,
                f"cannot {action} {self}: {error.strerror}. "
                f"What is written is kept: {remedy}run the same command again",
            ) from None

    def read(self, key: str) -> Document | None:
        try:
            return Document(Path(self.root, key).read_bytes())
        except _ABSENT:
            return None

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        try:
            with open(os.path.join(self.root, key), "rb") as file:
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
                os.unlink(temporary)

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
                os.replace(draft.temporary, draft.path)
            except FileNotFoundError:
                raise ConflictError from None

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        path = os.path.join(self.root, folder)
        if not follow and os.path.islink(path):
            yield Entry(folder)
            return
        with suppress(*_ABSENT), os.scandir(path) as found:
            for entry in found:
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
            return iter(os.listdir(os.path.join(self.root, folder)))
        except FileNotFoundError:
            return iter(())
        except NotADirectoryError:
            raise ValueError(f"{self} is a file, or lies below one; a store is a folder") from None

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
            os.rename(path, doomed)
        except FileNotFoundError:
            if not os.path.isdir(trash):
                raise ConflictError from None
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            doomed = path
        _revoke(doomed)
        with suppress(OSError):  # at the first folder that holds something
            while (path := os.path.dirname(path)) != self.root:
                os.rmdir(path)

    def free_bytes(self) -> int | None:
        existing = next(p for p in (Path(self.root), *Path(self.root).parents) if p.exists())
        return shutil.disk_usage(existing).free
