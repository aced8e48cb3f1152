"""What is exported, and what a file format must answer to take it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, Protocol

import xarray as xr


@dataclass(frozen=True, eq=False)
class Schema:
    frame: xr.Dataset  # the variables to write, with no samples in them
    samples: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.frame.data_vars))

    @property
    def array(self) -> xr.DataArray:
        """For a format that holds only one."""
        return self.frame[self.names[0]]

    def shape(self, name: str) -> tuple[int, ...]:
        sizes = self.frame[name].sizes
        return tuple(self.samples if dim == "sample" else size for dim, size in sizes.items())

    def count(self, name: str) -> int:
        return math.prod(self.shape(name))

    def bytes_of(self, name: str) -> int:
        return self.count(name) * int(self.frame[name].dtype.itemsize)


class Encoding(Protocol):
    """A file format. `pieces` runs in the tasks, and `write` gets its results in order."""

    @property
    def holds_several(self) -> bool:
        """Whether a file has room for more than one variable."""

    def size(self, cargo: Schema) -> int:
        """About how many bytes the file will take."""

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Any]: ...

    def write(self, file: BinaryIO, cargo: Schema, pieces: Iterator[Any]) -> None: ...


Writing = Callable[[BinaryIO], None]
