"""A matrix that is written once, in blocks of rows, and may be larger than memory."""

import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from dfbm.model import AnyArray, Indices

MEMORY_BYTES = 96 << 20


class _Spilled(NamedTuple):
    offset: int
    shape: tuple[int, ...]


@contextmanager
def scratch_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(
            f"cannot write scratch data to {tempfile.gettempdir()} ({error.strerror}); "
            "set TMPDIR to a folder with more room"
        ) from error


class Spool:
    """Past MEMORY_BYTES, blocks go to a file with no name, which not even a kill leaves behind."""

    def __init__(self, dtype: Any = np.float64) -> None:
        self.dtype, self.width = np.dtype(dtype), 0
        self._blocks: list[AnyArray | _Spilled] = []
        self._starts, self._bytes = [0], 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, block: AnyArray) -> None:
        """A block that is narrower than others reads as if NaN filled it."""
        block = block.astype(self.dtype, copy=False)
        self._starts.append(len(self) + len(block))
        self.width, self._bytes = max(self.width, block.shape[1]), self._bytes + block.nbytes
        if self._bytes <= MEMORY_BYTES or not block.size:
            self._blocks.append(block)
            return
        with scratch_space():
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._blocks.append(_Spilled(self._file.tell(), block.shape))
            self._file.write(np.ascontiguousarray(block).data)
            self._file.flush()

    def _rows(self, index: int, start: int, stop: int) -> AnyArray:
        if not isinstance(block := self._blocks[index], _Spilled):
            return block[start:stop]
        assert self._file is not None
        rows = np.empty((stop - start, block.shape[1]), self.dtype)
        with self._lock:
            self._file.seek(block.offset + start * block.shape[1] * self.dtype.itemsize)
            self._file.readinto(rows.data)  # type: ignore[attr-defined]
        return rows

    def read(self, start: int, stop: int, columns: Indices) -> AnyArray:
        """Some rows of some columns, which are given in increasing order."""
        values = np.empty((stop - start, len(columns)), self.dtype)
        index, row = bisect_right(self._starts, start) - 1, start
        while row < stop:
            first, end = self._starts[index], min(stop, self._starts[index + 1])
            block, part = self._rows(index, row - first, end - first), values[row - start :]
            had = int(np.searchsorted(columns, block.shape[1]))
            adjacent = had and columns[had - 1] - columns[0] == had - 1
            picked = slice(columns[0], columns[0] + had) if adjacent else columns[:had]
            part[: end - row, :had], part[: end - row, had:] = block[:, picked], np.nan
            index, row = index + 1, end
        return values

    def take(self, rows: Indices, columns: Indices) -> AnyArray:
        """Rows in any order."""
        if (np.diff(rows) == 1).all():
            return self.read(int(rows[0]), int(rows[-1]) + 1, columns)
        values = np.empty((len(rows), len(columns)), self.dtype)
        blocks = np.searchsorted(self._starts, rows, "right") - 1
        for index in np.unique(blocks):
            wanted = rows[inside := blocks == index]
            low = int(wanted.min())
            values[inside] = self.read(low, int(wanted.max()) + 1, columns)[wanted - low]
        return values

    def column(self, column: int) -> AnyArray:
        return self.read(0, len(self), np.array([column]))[:, 0]
