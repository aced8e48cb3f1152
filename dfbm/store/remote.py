"""A store on any other file system that fsspec knows.

Only calls that take a literal name are used. They have no conditions, so a change looks first and
then acts, and a rival can slip in between.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from dfbm.store.backend import (
    ConflictError,
    Document,
    Draft,
    Entry,
    Guard,
    is_system_file,
    redact,
    scatter,
)

_ABSENT = (FileNotFoundError, NotADirectoryError)


class _Upload(io.BytesIO):
    def __init__(self, remote: "Remote", key: str) -> None:
        self._remote, self._key = remote, key

    def publish(self) -> Entry | None:
        if self._remote.size(self._key) is not None:
            return None
        self._remote.put(self._key, self.getvalue())
        return Entry(self._key)


@dataclass(frozen=True)
class Remote:
    url: str
    buffered: ClassVar[bool] = True
    copies: ClassVar[int] = 4  # what s3fs would need; the others are not measured
    client_bytes: ClassVar[int] = 0

    def __str__(self) -> str:
        return self.url

    @contextmanager
    def _connected(self) -> Iterator[tuple[Any, str]]:
        from fsspec import url_to_fs

        try:
            yield url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise ValueError(f"cannot open {self}: {error}") from None
        except Exception as error:  # each file system has errors of its own
            raise OSError(redact(f"cannot use {self}: {type(error).__name__}: {error}")) from None

    def size(self, key: str) -> int | None:
        with self._connected() as (system, root), suppress(*_ABSENT):
            return int(system.size(f"{root}/{key}"))
        return None

    def put(self, key: str, content: bytes) -> None:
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
                scatter(system.cat_file(f"{root}/{key}", start=offset, end=stop), list(buffers))
        return size

    @contextmanager
    def draft(self, key: str, size: int) -> Iterator[Draft]:
        yield _Upload(self, key)

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        guard()
        if self.read(key) != old:
            raise ConflictError
        self.put(key, content)

    def _list(self, folder: str) -> list[tuple[str, dict[str, Any]]]:
        with self._connected() as (system, root), suppress(FileNotFoundError):
            path = f"{root}/{folder}".rstrip("/")
            found = [(item["name"].rstrip("/"), item) for item in system.ls(path, detail=True)]
            itself = (item for name, item in found if name == path)
            if any(item["type"] == "file" and item["size"] for item in itself):
                return [] if folder else [(".", found[0][1])]  # an object of this very name
            inside = [(name.rpartition("/")[2], item) for name, item in found if name != path]
            return [(name, item) for name, item in inside if not is_system_file(name)]
        return []

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        for name, item in self._list(folder):
            if item["type"] == "directory":
                yield from self.entries(f"{folder}/{name}")
            else:
                yield Entry(f"{folder}/{name}", item["size"])

    def names(self, folder: str = "") -> Iterator[str]:
        return (name for name, _ in self._list(folder))

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        for entry in entries:
            guard()
            with self._connected() as (system, root), suppress(*_ABSENT):
                system.rm_file(f"{root}/{entry.key}")

    def desktop_files(self, folder: str) -> Iterator[str]:
        return iter(())  # fsspec's listings are not searched for them

    def free_bytes(self) -> int | None:
        return None
