"""Choose the back end for the name of a store: a folder, an S3 bucket, or one of fsspec's.

The last is defined here. It uses only those of fsspec's calls that take a literal name. They are
not conditional, so a change looks first and then acts, and another writer can come in between.
"""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from dfbm.store.backend import (
    ConflictError,
    Document,
    Entry,
    Guard,
    Location,
    PendingObject,
    fill_buffers,
    is_system_file,
    redact,
)
from dfbm.store.folder import Folder
from dfbm.store.s3 import Bucket

_ABSENT = (FileNotFoundError, NotADirectoryError)
_CREDENTIALS = re.compile(r"://[^/]*:.*@|://[^/]*@|\?.*=")  # a user, a password or a query


def locate(store: object) -> Location:
    """Return the location that a path or a URL names. Nothing is read yet."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or a URL, got {type(store).__name__}")
    name = _without_file_scheme(str(os.fspath(store)))
    if not name:
        raise ValueError("store must be a path or a URL, got an empty string")
    if not is_url(name):
        return Folder(os.path.abspath(os.path.expanduser(name)))
    if _CREDENTIALS.search(name):
        raise ValueError(f"{redact(name)}: give credentials in the environment, not in the URL")
    url = name.rstrip("/")
    return Bucket(url) if re.match(r"s3a?://.", url) else _FsspecLocation(url)


def is_url(name: str) -> bool:
    """Return whether a name is a URL. C://runs is a Windows path, and not one."""
    return "://" in name and not re.match(r"[A-Za-z]:/", name)


def _without_file_scheme(name: str) -> str:
    """Return the path in a file:// URL, which on Windows has a slash before its drive letter."""
    path = name.removeprefix("file://")
    if name.startswith("file:///") and os.path.splitdrive(path[1:])[0].endswith(":"):
        return path[1:]
    return path


@dataclass(frozen=True)
class _FsspecLocation:
    """The `Location` of a store on any file system that fsspec knows."""

    url: str
    buffered: ClassVar[bool] = True
    copies: ClassVar[int] = 4  # what s3fs would need; the others are not measured
    client_bytes: ClassVar[int] = 0

    def __str__(self) -> str:
        return self.url

    def size(self, key: str) -> int | None:
        """Return the size of an object, or None if there is none."""
        with self._connected() as (system, root), suppress(*_ABSENT):
            return int(system.size(f"{root}/{key}"))
        return None

    def put(self, key: str, content: bytes) -> None:
        """Write an object, over any that is there."""
        with self._connected() as (system, root):
            path = f"{root}/{key}"
            try:
                system.pipe_file(path, content)
            except FileNotFoundError:  # unlike an object store, SMB or SFTP has real folders
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
                system.pipe_file(path, content)

    def read(self, key: str) -> Document | None:
        with self._connected() as (system, root), suppress(*_ABSENT):
            return Document(bytes(system.cat_file(f"{root}/{key}")))
        return None

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        size = self.size(key)
        if size is not None and size > offset:
            stop = min(size, offset + sum(map(len, buffers)))
            with self._connected() as (system, root):
                content = system.cat_file(f"{root}/{key}", start=offset, end=stop)
                fill_buffers(content, list(buffers))
        return size

    @contextmanager
    def create(self, key: str, size: int) -> Iterator[PendingObject]:
        yield _Upload(self, key)

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        guard()
        if self.read(key) != old:
            raise ConflictError
        self.put(key, content)

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        for name, info in self._list(folder):
            if info["type"] == "directory":
                yield from self.entries(f"{folder}/{name}")
            else:
                yield Entry(f"{folder}/{name}", info["size"])

    def names(self, folder: str = "") -> Iterator[str]:
        return (name for name, _ in self._list(folder))

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        for entry in entries:
            guard()
            with self._connected() as (system, root), suppress(*_ABSENT):
                system.rm_file(f"{root}/{entry.key}")

    def system_files(self, folder: str) -> Iterator[str]:
        return iter(())  # fsspec's listings are not searched for them

    def free_bytes(self) -> int | None:
        return None

    @contextmanager
    def _connected(self) -> Iterator[tuple[Any, str]]:
        """Give the file system and the store's path in it, and clear its errors of secrets."""
        from fsspec import url_to_fs

        try:
            yield url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise ValueError(f"cannot open {self}: {error}") from None
        except Exception as error:  # each file system has errors of its own
            raise OSError(redact(f"cannot use {self}: {type(error).__name__}: {error}")) from None

    def _list(self, folder: str) -> list[tuple[str, dict[str, Any]]]:
        """Return the name and fsspec's details of all that lies directly in a folder.

        An object that has the store's own name is listed as ".".
        """
        with self._connected() as (system, root), suppress(FileNotFoundError):
            folder_path = f"{root}/{folder}".rstrip("/")
            children = []
            for info in system.ls(folder_path, detail=True):
                path = info["name"].rstrip("/")
                name = path.rpartition("/")[2]
                if path == folder_path:
                    if info["type"] == "file" and info["size"]:
                        return [] if folder else [(".", info)]
                elif not is_system_file(name):
                    children.append((name, info))
            return children
        return []


class _Upload(io.BytesIO):
    """An object that is collected in memory, and written in one call."""

    def __init__(self, location: _FsspecLocation, key: str) -> None:
        self._location = location
        self._key = key

    def publish(self) -> Entry | None:
        if self._location.size(self._key) is not None:
            return None
        self._location.put(self._key, self.getvalue())
        return Entry(self._key)
