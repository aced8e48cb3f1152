"""What dfbm asks of a place that holds a store: a folder, an S3 bucket or another file system.

There are no locks, so a killed writer leaves none. Instead no change is blind. An object is
created only where there is none, a document is replaced only if it is still the one that was read,
and each change first asks a guard, which raises if the store is no longer what the writer expects.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple, Protocol

Guard = Callable[[], object]
PARTIAL = r"\.[0-9a-f]{32}\.partial"  # ends the name of a temporary file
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


class ConflictError(Exception):
    """Another writer came first, and nothing was changed: look again, and decide again."""


class Entry(NamedTuple):
    """An object in a listing. A tag names its content, where the medium has such a thing."""

    key: str
    size: int = 0
    modified: float = 0.0
    tag: str | None = None


class Document(NamedTuple):
    content: bytes
    tag: str | None = None


class Draft(Protocol):
    """An object that nobody sees until it is published."""

    def write(self, content: memoryview) -> object: ...

    def publish(self) -> Entry | None:
        """Make it appear, whole. None if another writer prevented that."""


class Location(Protocol):
    """Keys are literal paths below the store, joined by "/". str() is safe to print.

    Listings leave out the files that `is_system_file` names.
    """

    buffered: ClassVar[bool]  # whether a draft is held in memory
    copies: ClassVar[int]  # of what it reads or writes, that the medium's client holds at once
    client_bytes: ClassVar[int]  # what that client adds to a process

    def read(self, key: str) -> Document | None: ...

    def read_into(self, key: str, buffers: Sequence[memoryview], offset: int = 0) -> int | None:
        """Fill the buffers in turn, and return the object's size, or None if there is none."""

    def draft(self, key: str, size: int) -> AbstractContextManager[Draft]:
        """Ask the guard after opening the draft, and before publishing it."""

    def swap(self, key: str, content: bytes, old: Document | None, guard: Guard) -> None:
        """Put `content` in the place of `old`, or raise ConflictError."""

    def entries(self, folder: str, *, follow: bool = True) -> Iterator[Entry]:
        """Every object below a folder. A link that is not followed counts as an object."""

    def names(self, folder: str = "") -> Iterator[str]:
        """What lies directly in a folder."""

    def remove(self, entries: Iterable[Entry], guard: Guard) -> None:
        """Delete objects. Those that have gone or changed since they were listed are no error."""

    def desktop_files(self, folder: str) -> Iterator[str]:
        """The keys of the desktop's own files below a folder, where they can keep it alive."""

    def free_bytes(self) -> int | None: ...


def is_system_file(key: str) -> bool:
    """Whether macOS or Windows made this file, or a folder above it, for its own use.

    On a volume that cannot hold a file's attributes, macOS keeps those of NAME in ._NAME.
    """
    return any(name in SYSTEM_FILES or name.startswith("._") for name in key.split("/"))


def scatter(content: bytes, buffers: list[memoryview]) -> None:
    """Copy into the buffers in turn, and leave in the list what is still to fill."""
    rest = memoryview(content)
    while rest and buffers:
        count = min(len(rest), len(buffers[0]))
        buffers[0][:count], rest = rest[:count], rest[count:]
        buffers[:1] = [buffers[0][count:]] if count < len(buffers[0]) else []


def redact(text: str) -> str:
    """The text without the secrets that a URL or the environment may have put in it."""
    text = re.sub(r"(?<=://)\S*@", "***@", text)
    text = re.sub(r"(://[^\s?]*)\?\S*=\S*", r"\1?***", text)
    for name, value in os.environ.items():
        if re.search("SECRET|TOKEN|PASSWORD|KEY", name) and len(value) >= 8:
            text = text.replace(value, "***")
    return text
