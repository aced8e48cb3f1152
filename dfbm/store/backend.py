"""The interface of a back end that holds a store: a folder, an S3 bucket or another file system.

There are no locks, so a killed writer leaves none. Instead every change is conditional. An object
is created only where there is none, and a document is replaced only if it is still the one that
was read. Each change also calls a guard first, which raises if the store is no longer what the
writer expects.
"""

import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import ClassVar, NamedTuple, Protocol

import psutil

Guard = Callable[[], object]  # raises ConflictError if another writer has changed the store

PARTIAL = r"\.[0-9a-f]{32}\.partial"  # the pattern that ends the name of a temporary file
# What macOS and Windows add to a folder or a volume unasked.
SYSTEM_FILES = (
    ".DS_Store",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".Trashes",
    ".fseventsd",
    ".localized",
    "Icon\r",
    "__MACOSX",
    "$RECYCLE.BIN",
    "Desktop.ini",
    "System Volume Information",
    "Thumbs.db",
    "desktop.ini",
    "ehthumbs.db",
)
_MAX_OPEN_FILES = 4096  # that all writing threads keep open, however high the system's limit
_WINDOWS_OPEN_FILES = 256
_MIN_SECRET_LENGTH = 8  # a shorter value would match innocent text


class ConflictError(Exception):
    """Another writer came first, and nothing was changed: read the store again, and decide anew."""


class Entry(NamedTuple):
    """An object in a listing."""

    key: str
    size: int = 0
    modified: float = 0.0  # seconds since the epoch
    tag: str | None = None  # identifies its content, like an ETag, if the back end has such tags


class Document(NamedTuple):
    """A small object that was read whole, with the tag of its content if it has one."""

    content: bytes
    tag: str | None = None


class PendingObject(Protocol):
    """An object that is being written. Nobody sees it until it is published."""

    def write(self, content: memoryview) -> object:
        """Append bytes to the object."""

    def publish(self) -> Entry | None:
        """Make the object appear, whole. Return None if another writer has prevented that."""


class Location(Protocol):
    """The place of one store, on some back end.

    Keys are literal paths below the store, joined by "/". Listings leave out the files that
    `is_system_file` names. `str(location)` holds no secret, and is safe to print.
    """

    buffered: ClassVar[bool]  # whether a pending object is held in memory
    copies: ClassVar[int]  # how many of an object the back end's client holds while it moves one
    client_bytes: ClassVar[int]  # the memory that this client adds to a process

    def read(self, key: str) -> Document | None:
        """Return a whole object, or None if there is none."""

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        """Fill the buffers in turn, and return the object's size, or None if there is no object."""

    def create(self, key: str, size: int) -> AbstractContextManager[PendingObject]:
        """Begin a new object. The caller must call its guard after this, and before publishing."""

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        """Compare and swap: replace the document `old` by `content`, or raise ConflictError."""

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        """Yield every object below a folder. A link that is not followed counts as an object."""

    def names(self, folder: str = "") -> Iterator[str]:
        """Yield the names of the objects and folders that lie directly in a folder."""

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        """Delete objects. One that has gone or changed since it was listed is no error."""

    def system_files(self, folder: str) -> Iterator[str]:
        """Yield the keys of system files below a folder, if they can keep it from being deleted."""

    def free_bytes(self) -> int | None:
        """Return the free space, or None if it is not known."""


def is_system_file(key: str) -> bool:
    """Return whether macOS or Windows made this file, or a folder above it, for its own use.

    On a volume that cannot hold a file's attributes, macOS keeps those of NAME in ._NAME.
    """
    return any(name in SYSTEM_FILES or name.startswith("._") for name in key.split("/"))


def fill_buffers(content: bytes | memoryview, buffers: list[memoryview]) -> None:
    """Copy bytes into the buffers in turn, and leave in the list the space that is still empty."""
    remaining = memoryview(content)
    while remaining and buffers:
        count = min(len(remaining), len(buffers[0]))
        buffers[0][:count] = remaining[:count]
        remaining = remaining[count:]
        if count < len(buffers[0]):
            buffers[0] = buffers[0][count:]
        else:
            del buffers[0]


def redact(text: str) -> str:
    """Return the text without the secrets that a URL or the environment may have put in it."""
    text = re.sub(r"(?<=://)\S*@", "***@", text)
    text = re.sub(r"(://[^\s?]*)\?\S*=\S*", r"\1?***", text)
    for name, value in os.environ.items():
        if re.search("SECRET|TOKEN|PASSWORD|KEY", name) and len(value) >= _MIN_SECRET_LENGTH:
            text = text.replace(value, "***")
    return text


def _spare_open_files() -> int:
    """Return half the files that the process may still open; sockets and imports need the rest."""
    try:
        import resource
    except ImportError:
        return _WINDOWS_OPEN_FILES
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if not 0 <= limit < 2 * _MAX_OPEN_FILES:
        return _MAX_OPEN_FILES
    return max(2, (limit - int(psutil.Process().num_fds())) // 2)


class _OpenFileLimit:
    """Shares a process's limit of open files between the threads that write."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._total = 0
        self._taken = 0

    @contextmanager
    def reserve(self, requested: int) -> Iterator[int]:
        """Give the number of files that this thread may keep open: at least one, after any wait."""
        with self._changed:
            self._changed.wait_for(lambda: not self._taken or self._total - self._taken >= 2)
            if not self._taken:
                self._total = _spare_open_files()
            granted = max(1, min(requested, (self._total - self._taken) // 4))
            self._taken += granted + 1  # and one for what the thread reads meanwhile
        try:
            yield granted
        finally:
            with self._changed:
                self._taken -= granted + 1
                self._changed.notify_all()


OPEN_FILES = _OpenFileLimit()
