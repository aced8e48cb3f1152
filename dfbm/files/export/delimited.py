"""CSV and its kin. The tasks print and compress, so that all cores share that work."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

import numpy as np
import xarray as xr

from dfbm.files.export.cargo import Cargo
from dfbm.files.export.rows import PathRows, headings, rows_of
from dfbm.model import AnyArray

_VALUES_AT_ONCE = 2**17
_BYTES_EACH, _COMPRESSED_BYTES_EACH = 20, 10


def _printed(values: AnyArray) -> Any:
    """The shortest text that reads back as the same number, in float64 too if it is float32."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if values.dtype.kind != "f":
        return pa.array(values).cast(pa.large_string())
    text = pa.array(values.astype(np.float64, copy=False).ravel()).cast(pa.large_string())
    return pc.if_else(pc.equal(text, "0"), "0.0", text)  # or pandas finds a column of integers


def _lines(rows: PathRows, separator: str) -> bytes:
    """Arrow's own CSV writer works column by column, which is slow for long paths."""
    import pyarrow as pa
    import pyarrow.compute as pc

    between, newline, nothing = (pa.scalar(c, pa.large_string()) for c in (separator, "\n", ""))
    count, width = rows.values.shape
    cells = pa.LargeListArray.from_arrays(np.arange(count + 1) * width, _printed(rows.values))
    labels = map(_printed, rows.labels.values())
    lines = pc.binary_join_element_wise(*labels, pc.binary_join(cells, between), between)
    lines = pc.binary_join_element_wise(lines, nothing, newline)
    whole = pc.binary_join(pa.LargeListArray.from_arrays([0, count], lines), nothing)
    return bytes(whole[0].as_buffer())


@dataclass(frozen=True)
class Delimited:
    separator: str
    compressed: bool = False
    holds_several: ClassVar[bool] = False

    def _packed(self, text: bytes) -> bytes:
        """A run of gzip members is one gzip file. More effort gains little on random digits."""
        return gzip.compress(text, compresslevel=1, mtime=0) if self.compressed else text

    def size(self, cargo: Cargo) -> int:
        each = _COMPRESSED_BYTES_EACH if self.compressed else _BYTES_EACH
        return each * cargo.count(cargo.names[0])

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[bytes]:
        rows = rows_of(chunk[names[0]])
        count, width = rows.values.shape
        step = max(1, _VALUES_AT_ONCE // width)
        parts = (rows.part(start, start + step) for start in range(0, count, step))
        return [self._packed(_lines(part, self.separator)) for part in parts]

    def write(self, file: BinaryIO, cargo: Cargo, pieces: Iterator[bytes]) -> None:
        header = self.separator.join([*rows_of(cargo.array).labels, *headings(cargo.array)])
        file.write(self._packed(f"{header}\n".encode()))
        file.writelines(pieces)
