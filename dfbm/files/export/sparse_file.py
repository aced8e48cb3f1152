"""A file in memory that takes room only for what is written to it."""

import io
from typing import Any, BinaryIO


class SparseFile(io.RawIOBase):
    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []  # later ones cover earlier ones
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = end = self._position if size is None else size
        self._writes = [(start, data[: end - start]) for start, data in self._writes if start < end]
        return end

    def write(self, buffer: Any) -> int:
        self._writes.append((self._position, data := bytes(buffer)))
        self._size = max(self._size, self.seek(len(data), io.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        first = self._position
        found = bytearray(max(0, min(len(buffer), self._size - first)))
        for start, data in self._writes:
            low, high = max(start, first), min(start + len(data), first + len(found))
            if low < high:
                found[low - first : high - first] = data[low - start : high - start]
        memoryview(buffer).cast("B")[: len(found)] = found
        self._position += len(found)
        return len(found)

    def copy_to(self, file: BinaryIO) -> None:
        for start, data in self._writes:
            file.seek(start)
            file.write(data)
        file.truncate(self._size)
