"""The bytes of one stored object: little-endian values, then their CRC-32C."""

import shlex
import subprocess
import sys

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from dfbm.model import AnyArray
from dfbm.store.backend import Draft, Location


class DamagedChunkError(ValueError):
    """A stored object is missing, or is not what was written."""


def _quoted(argument: str) -> str:
    """Quote an argument for the user's shell. On Windows only double quotes work."""
    if sys.platform == "win32":
        return subprocess.list2cmdline([argument])
    return shlex.quote(argument)


def damaged(location: Location, key: str, how: str) -> DamagedChunkError:
    remedy = f"run `dfbm repair {_quoted(str(location))}`"
    return DamagedChunkError(f"chunk {key} of {location} {how}: {remedy}")


def _as_bytes(values: AnyArray) -> NDArray[np.uint8]:
    return values.reshape(-1).view(np.uint8)


def encoded(values: AnyArray) -> bytes:
    content = values.tobytes()
    return content + int(google_crc32c.value(content)).to_bytes(4, "little")


class Appender:
    """Writes an object piece by piece, while each piece is still in the cache."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self._checksum = draft, 0

    def append(self, values: AnyArray) -> None:
        content = _as_bytes(values)
        self._checksum = google_crc32c.extend(self._checksum, content)
        self.draft.write(content.data)

    def end(self) -> None:
        self.draft.write(memoryview(self._checksum.to_bytes(4, "little")))


class Reader:
    """Reads an object of `size` bytes piece by piece. The last piece checks the checksum."""

    def __init__(self, location: Location, key: str, size: int) -> None:
        self._location, self._key, self._size = location, key, size
        self._offset = self._checksum = 0

    def _read(self, buffers: list[memoryview], offset: int) -> None:
        size = self._location.read_into(self._key, buffers, offset)
        if size != self._size:
            how = "is missing" if size is None else f"has {size:,} bytes instead of {self._size:,}"
            raise damaged(self._location, self._key, how)

    def peek(self, out: AnyArray, offset: int) -> None:
        """Fill a contiguous array from anywhere in the object, unchecked."""
        self._read([_as_bytes(out).data], offset)

    def fill(self, out: AnyArray) -> None:
        """Fill a contiguous array with what comes next, or raise naming the object."""
        content, stored = _as_bytes(out), bytearray(4)
        last = self._offset + len(content) + 4 == self._size
        self._read([content.data, memoryview(stored)][: 1 + last], self._offset)
        self._offset += len(content)
        self._checksum = google_crc32c.extend(self._checksum, content)
        if last and self._checksum != int.from_bytes(stored, "little"):
            raise damaged(self._location, self._key, "fails its checksum")


def read_object(location: Location, key: str, out: AnyArray) -> None:
    Reader(location, key, out.nbytes + 4).fill(out)
