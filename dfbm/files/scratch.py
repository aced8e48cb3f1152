"""Temporary files, for data that cannot be read where they are.

Compressed files, pipes and standard input are first copied to a plain file, so that every reader
can seek in what it gets. Values that were parsed from a table go into a `Spool`, which moves to
disk when it outgrows memory.
"""

import atexit
import bz2
import gzip
import lzma
import os
import shutil
import sys
import tempfile
import threading
import weakref
import zipfile
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dfbm.files.formats import (
    MAX_LINE_BYTES,
    STDIN,
    decoding,
    format_of,
    listed,
    require_unpackable,
)
from dfbm.model import AnyArray, Indices
from dfbm.store.backend import is_system_file

_SPOOL_MEMORY_BYTES = 96 << 20
_COPY_BYTES = 4 << 20  # read at a time
_undeleted_folders: set[str] = set()  # scratch folders that are no longer needed


@contextmanager
def _writing_scratch() -> Iterator[None]:
    """Report a failure to write temporary data, with its remedy."""
    try:
        yield
    except OSError as error:
        raise ValueError(
            f"cannot write scratch data to {tempfile.gettempdir()} ({error.strerror}); "
            "set TMPDIR to a folder with more room"
        ) from error


@atexit.register
def _delete_scratch_folders() -> None:
    for folder in _undeleted_folders.copy():
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):
            _undeleted_folders.discard(folder)


@contextmanager
def scratch_file() -> Iterator[Path]:
    """Yield a name for a temporary file, which is deleted when the context ends.

    Windows cannot delete a file that is still open or memory-mapped, as one is while a traceback
    refers to its array. Such a file is deleted with the next scratch file, or when Python exits.
    """
    with _writing_scratch():
        folder = tempfile.mkdtemp(prefix="dfbm-")
    try:
        yield Path(folder) / "data"
    finally:
        _undeleted_folders.add(folder)
        _delete_scratch_folders()


def _open_zstd(file: Any) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": _open_zstd,
}


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file itself if it is plain, or else a plain copy that lasts for the context."""
    with ExitStack() as stack:
        if path == STDIN or path.is_fifo():
            path = stack.enter_context(_drained(path))
        if (kind := format_of(path)) in (*_DECOMPRESSORS, "zip"):
            path = stack.enter_context(_decompressed(path, kind))
            if format_of(path) in (*_DECOMPRESSORS, "zip"):  # each layer would multiply the limit
                raise ValueError("is compressed more than once; unpack it")
        yield path


@contextmanager
def extracted(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[Path]:
    """Yield a temporary copy of one member of a zip archive."""
    require_unpackable(member.filename, member.file_size, member.compress_size)
    with scratch_file() as target:
        with decoding("a zip archive"):
            stream = archive.open(member)
        with stream:
            _copy(stream, target, "a zip archive")
        yield target


@contextmanager
def _drained(pipe: Path) -> Iterator[Path]:
    """Yield a temporary file with all that comes through a named pipe or standard input."""
    if pipe == STDIN and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped to standard input")
    with ExitStack() as stack:
        stream = sys.stdin.buffer if pipe == STDIN else stack.enter_context(pipe.open("rb"))
        target = stack.enter_context(scratch_file())
        _copy(stream, target, "a pipe")
        yield target


@contextmanager
def _decompressed(path: Path, kind: str) -> Iterator[Path]:
    """Yield a temporary file with the content of a compressed file, or of a zip archive of one."""
    if kind == "zip":
        with zipfile.ZipFile(path) as archive, extracted(archive, _only_member(archive)) as target:
            yield target
        return
    with scratch_file() as target:
        with path.open("rb") as file, _DECOMPRESSORS[kind](file) as stream:
            _copy(stream, target, kind, bytes_consumed=file.tell)
        yield target


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [member for member in archive.infolist() if _is_users_file(member)]
    if len(members) != 1:
        names = listed([member.filename for member in members]) or "no files"
        raise ValueError(f"is a zip archive of {names}; unpack the one that holds the paths")
    return members[0]


def _is_users_file(member: zipfile.ZipInfo) -> bool:
    """Return whether a member is neither a folder, nor a file that macOS or Windows has added."""
    name = member.filename.replace("\\", "/")  # some tools on Windows write backslashes
    return not name.endswith("/") and not is_system_file(name)


def _copy(
    stream: Any, target: Path, format_name: str, bytes_consumed: Callable[[], int] | None = None
) -> None:
    """Copy a stream to a file. `bytes_consumed` says how much compressed input it has taken."""
    size = 0
    with target.open("wb") as file:
        while True:
            with decoding(format_name):
                piece = stream.read(_COPY_BYTES)
            if not piece:
                return
            size += len(piece)
            require_unpackable("it", size, bytes_consumed() if bytes_consumed else size)
            with _writing_scratch():
                file.write(piece)
                file.flush()
            # Text with no line end is refused by its reader, so an endless stream can stop here.
            just_past_longest_line = size > MAX_LINE_BYTES >= size - len(piece)
            if just_past_longest_line and _is_one_line(target):
                return


def _is_one_line(path: Path) -> bool:
    if format_of(path) != "text":
        return False
    with path.open("rb") as file:
        while piece := file.read(_COPY_BYTES):
            if b"\n" in piece or b"\r" in piece:
                return False
    return True


class _BlockOnDisk(NamedTuple):
    """Where a block of a Spool lies in its file."""

    offset: int
    shape: tuple[int, ...]


class Spool:
    """A matrix that is written once, in blocks of rows, and may be larger than memory.

    The first blocks stay in memory. The others go to a file with no name, which not even a killed
    process leaves behind.
    """

    def __init__(self, dtype: Any = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        self.width = 0
        self._blocks: list[AnyArray | _BlockOnDisk] = []
        self._starts = [0]  # the first row of each block, and then the count of all rows
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, block: AnyArray) -> None:
        """Add some rows. A block that is narrower than others reads as if padded with NaN."""
        block = block.astype(self.dtype, copy=False)
        self._starts.append(len(self) + len(block))
        self.width = max(self.width, block.shape[1])
        self._bytes += block.nbytes
        if self._bytes <= _SPOOL_MEMORY_BYTES or not block.size:
            self._blocks.append(block)
            return
        with _writing_scratch():
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._blocks.append(_BlockOnDisk(self._file.tell(), block.shape))
            self._file.write(np.ascontiguousarray(block).data)
            self._file.flush()

    def read(self, start: int, stop: int, columns: Indices) -> AnyArray:
        """Return a range of rows of some columns, which are given in increasing order."""
        values = np.empty((stop - start, len(columns)), self.dtype)
        index = bisect_right(self._starts, start) - 1
        row = start
        while row < stop:
            first = self._starts[index]
            end = min(stop, self._starts[index + 1])
            block = self._read_block(index, row - first, end - first)
            target = values[row - start : end - start]
            present = int(np.searchsorted(columns, block.shape[1]))  # a narrow block lacks the rest
            if present and columns[present - 1] - columns[0] == present - 1:
                target[:, :present] = block[:, columns[0] : columns[0] + present]  # spares a copy
            else:
                target[:, :present] = block[:, columns[:present]]
            target[:, present:] = np.nan
            index += 1
            row = end
        return values

    def take(self, rows: Indices, columns: Indices) -> AnyArray:
        """Return rows in any order, of some columns that are given in increasing order."""
        if (np.diff(rows) == 1).all():
            return self.read(int(rows[0]), int(rows[-1]) + 1, columns)
        values = np.empty((len(rows), len(columns)), self.dtype)
        block_of_row = np.searchsorted(self._starts, rows, "right") - 1
        for index in np.unique(block_of_row):
            inside = block_of_row == index
            block_rows = rows[inside]
            start = int(block_rows.min())
            stop = int(block_rows.max()) + 1
            values[inside] = self.read(start, stop, columns)[block_rows - start]
        return values

    def _read_block(self, index: int, start: int, stop: int) -> AnyArray:
        """Return some rows of one block, which are counted from that block's first."""
        block = self._blocks[index]
        if not isinstance(block, _BlockOnDisk):
            return block[start:stop]
        assert self._file is not None
        rows = np.empty((stop - start, block.shape[1]), self.dtype)
        with self._lock:
            self._file.seek(block.offset + start * block.shape[1] * self.dtype.itemsize)
            self._file.readinto(rows.data)  # type: ignore[attr-defined]
        return rows
