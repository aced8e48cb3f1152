"""The objects that hold a store's values: their bytes, and which of them a store has.

An object is one variable of one chunk, for one H. It holds little-endian values, and then their
CRC-32C; in a mapped store, a tag follows. Masks over the objects of a store are indexed by
(chunk, part), where the parts are those of `Layout.parts`.
"""

import re
import shlex
import struct
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from dfbm.model import AnyArray, Mask
from dfbm.store.backend import PARTIAL, Entry, Location, PendingObject
from dfbm.store.layout import BACKUP, CHECKSUM_BYTES, DOCUMENT, Layout
from dfbm.store.object_tag import TAG_BYTES, TRAILER_BYTES, ObjectTag, bare_index

_NUMBER = "(?:0|[1-9][0-9]*)"
# What dfbm writes in the folder of an array, or a link that stands for such a folder.
_DFBM_KEY = re.compile(rf"[^/]+(/c(/{_NUMBER})*|/{re.escape(DOCUMENT)}|/dfbm\.json)?({PARTIAL})?")


class DamagedChunkError(ValueError):
    """A stored object is missing, or is not what was written."""


class ForeignChunkError(DamagedChunkError):
    """A stored object is whole, but is not the one that belongs in its place."""


def damage_error(location: Location, key: str, fault: str) -> DamagedChunkError:
    """Return the error that names a damaged object, its fault, and the command that repairs it."""
    remedy = f"run `dfbm repair {_shell_quote(str(location))}`"
    return DamagedChunkError(f"chunk {key} of {location} {fault}: {remedy}")


def foreign_error(location: Location, key: str) -> ForeignChunkError:
    """Return the error that names a foreign object."""
    damage = damage_error(location, key, "holds other samples than its description names")
    return ForeignChunkError(*damage.args)


def _shell_quote(argument: str) -> str:
    """Quote an argument for the user's shell. On Windows only double quotes work."""
    if sys.platform == "win32":
        return subprocess.list2cmdline([argument])
    return shlex.quote(argument)


def _as_bytes(values: AnyArray) -> NDArray[np.uint8]:
    return values.reshape(-1).view(np.uint8)


def encode_object(values: AnyArray) -> bytes:
    """Return the whole content of the object that holds these numbers or strings."""
    if values.dtype.kind in "biuf":
        content = values.tobytes()
    else:  # Zarr's codec vlen-utf8: the number of strings, and then each after its length
        texts = [text.encode() for text in values.ravel().tolist()]
        sized = (struct.pack("<I", len(text)) + text for text in texts)
        content = struct.pack("<I", len(texts)) + b"".join(sized)
    return content + int(google_crc32c.value(content)).to_bytes(CHECKSUM_BYTES, "little")


class ObjectWriter:
    """Writes an object piece by piece, while each piece is still in the cache."""

    def __init__(self, pending: PendingObject) -> None:
        self.pending = pending
        self._checksum = 0
        self._size = CHECKSUM_BYTES

    def append(self, values: AnyArray) -> None:
        content = _as_bytes(np.ascontiguousarray(values))
        self._size += len(content)
        self._checksum = google_crc32c.extend(self._checksum, content)
        self.pending.write(content.data)

    def finish(self, tag: ObjectTag | None, samples: int) -> None:
        """Append the checksum, and any tag, which vouches for the first `samples` rows."""
        end = self._checksum.to_bytes(CHECKSUM_BYTES, "little")
        if tag:
            end += tag.trailer(self._size, samples)
        self.pending.write(memoryview(end))


class ObjectReader:
    """Reads an object piece by piece, and checks its checksum and any tag with the last."""

    def __init__(
        self, location: Location, key: str, value_bytes: int, tag: ObjectTag | None
    ) -> None:
        self._location = location
        self._key = key
        self._size = value_bytes + CHECKSUM_BYTES  # without the trailer
        self._tag = tag
        self._trailer_bytes = TRAILER_BYTES if tag else 0
        self._offset = 0
        self._checksum = 0

    def read_next(self, out: AnyArray) -> None:
        """Fill a contiguous array with the values that come next, or raise DamagedChunkError."""
        content = _as_bytes(out)
        end = bytearray(CHECKSUM_BYTES + self._trailer_bytes)
        is_last = self._offset + len(content) + CHECKSUM_BYTES == self._size
        buffers = [content.data, memoryview(end)] if is_last else [content.data]
        trailer_bytes = self._read(buffers, self._offset)
        self._offset += len(content)
        self._checksum = google_crc32c.extend(self._checksum, content)
        if is_last and self._checksum != int.from_bytes(end[:CHECKSUM_BYTES], "little"):
            raise damage_error(self._location, self._key, "fails its checksum")
        if is_last:
            self._check_trailer(bytes(end[CHECKSUM_BYTES:][:trailer_bytes]))

    def is_tagged(self) -> bool:
        """Return whether the object has its tag, or none at all. A wrong one is an error."""
        if self._tag is None:
            return False
        trailer = bytearray(TRAILER_BYTES)
        trailer_bytes = self._read([memoryview(trailer)], self._size)
        self._check_trailer(bytes(trailer[:trailer_bytes]))
        return trailer_bytes == TRAILER_BYTES

    def _check_trailer(self, trailer: bytes) -> None:
        if self._tag is None or trailer == bare_index(self._size):
            return
        if not self._tag.matches(self._size, trailer):
            raise foreign_error(self._location, self._key)

    def read_unchecked(self, out: AnyArray, offset: int) -> None:
        """Fill a contiguous array from any offset in bytes, without checking the checksum."""
        self._read([_as_bytes(out).data], offset)

    def _read(self, buffers: list[memoryview], offset: int) -> int:
        """Fill the buffers from an offset, and return the size of the object's trailer."""
        size = self._location.read_into(self._key, buffers, offset)
        if size is None:
            raise damage_error(self._location, self._key, "is missing")
        expected = self._size + self._trailer_bytes
        if size not in _right_sizes(expected, tagged=self._tag is not None):
            fault = f"has {size:,} bytes instead of {expected:,}"
            raise damage_error(self._location, self._key, fault)
        return size - self._size


def _right_sizes(size: int, *, tagged: bool) -> tuple[int, ...]:
    """Return the sizes that an object may have. If zarr saves a tagged one, it drops the tag."""
    return (size, size - TAG_BYTES) if tagged else (size,)


@dataclass(frozen=True, eq=False)
class Listing:
    """What the names, sizes and dates of a store's objects show. None of them has been read."""

    layout: Layout
    missing: Mask  # by (chunk, part): absent, or of the wrong size
    wrong_size: list[Entry]
    temporaries: list[Entry]  # of writers that were killed, or are still running
    stored_bytes: int
    # The arrays with no object older than the description's backup. dfbm writes that last, so
    # another program may have saved over them.
    recent_arrays: list[str]

    @property
    def missing_chunks(self) -> int:
        """The number of chunks that lack any of their objects."""
        return int(self.missing.any(axis=1).sum())

    @property
    def missing_bytes(self) -> int:
        """The size of the missing objects."""
        counts = zip(self.layout.parts, self.missing.sum(axis=0), strict=True)
        return sum(int(count) * self.layout.part_bytes(part.variable) for part, count in counts)

    @property
    def missing_samples(self) -> int:
        """The number of samples in the chunks that lack any of their objects."""
        layout = self.layout
        samples = self.missing_chunks * layout.chunk
        if self.missing[-1].any():
            samples -= layout.chunks * layout.chunk - layout.description.samples  # its padding
        return samples


def list_store(location: Location, layout: Layout) -> Listing:
    """List a store, and match what is there with the objects that its layout calls for."""
    missing = np.ones((layout.chunks, len(layout.parts)), bool)
    columns = {part.folder: column for column, part in enumerate(layout.parts)}
    temporaries = [
        Entry(name) for name in location.names() if re.fullmatch(DOCUMENT + PARTIAL, name)
    ]
    wrong_size = []
    stored_bytes = 0
    backup_time = 0.0
    oldest_times: dict[str, float] = {}
    for name in layout.arrays():
        sizes: tuple[int, ...] = ()
        if name in layout.variables:
            sizes = _right_sizes(layout.part_bytes(name), tagged=layout.is_mapped)
        uncut_dims = next((part.uncut_dims for part in layout.parts if part.variable == name), 1)
        chunk_key = re.compile(rf"(?P<folder>.*)/(?P<chunk>{_NUMBER})(?:/0){{{uncut_dims}}}")
        for entry in location.entries(name):
            stored_bytes += entry.size
            match = chunk_key.fullmatch(entry.key)
            if match and match["folder"] in columns and int(match["chunk"]) < layout.chunks:
                oldest_times[name] = min(entry.modified, oldest_times.get(name, np.inf))
                if entry.size in sizes:
                    missing[int(match["chunk"]), columns[match["folder"]]] = False
                else:
                    wrong_size.append(entry)
            elif entry.key == BACKUP:
                backup_time = entry.modified
            elif entry.key.endswith(".partial") and _DFBM_KEY.fullmatch(entry.key):
                temporaries.append(entry)
    return Listing(
        layout=layout,
        missing=missing,
        wrong_size=wrong_size,
        temporaries=temporaries,
        stored_bytes=stored_bytes,
        recent_arrays=[name for name, oldest in oldest_times.items() if oldest >= backup_time],
    )


def flagged_keys(layout: Layout, flags: Mask) -> Iterator[str]:
    """Yield the keys of the objects that a mask flags by (chunk, part)."""
    for chunk in map(int, np.flatnonzero(flags.any(axis=1))):
        for column in np.flatnonzero(flags[chunk]):
            yield layout.parts[column].key(chunk)


def dfbm_entries(location: Location, array: str) -> Iterator[Entry]:
    """Yield what dfbm wrote in the folder of one array, apart from the description's backup."""
    entries = location.entries(array, follow=False)
    return (entry for entry in entries if _DFBM_KEY.fullmatch(entry.key) and entry.key != BACKUP)


def other_keys(location: Location, array: str) -> Iterator[str]:
    """Yield the keys of the files that a user or the system has put in the folder of one array."""
    entries = location.entries(array, follow=False)
    yield from (entry.key for entry in entries if not _DFBM_KEY.fullmatch(entry.key))
    yield from location.system_files(array)
