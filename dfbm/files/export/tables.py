"""CSV and its kin. The tasks print and compress, so that all cores share that work."""

import gzip
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from dfbm.files.export.schema import Schema
from dfbm.model import AnyArray
from dfbm.sampling.outputs import STANDARD_OUTPUTS

# An array as the rows of a table: one for each path, sample by sample.


class PathRows(NamedTuple):
    labels: dict[str, AnyArray]  # the columns that say which path a row is
    values: AnyArray  # (row, t), or (row, k)

    def part(self, start: int, stop: int) -> "PathRows":
        labels = {name: column[start:stop] for name, column in self.labels.items()}
        return PathRows(labels, self.values[start:stop])


def rows_of(array: xr.DataArray) -> PathRows:
    last = array.dims[-1]
    ordered = array.variable.transpose("sample", ...)
    sizes = {dim: size for dim, size in ordered.sizes.items() if dim != last}
    has_hurst = STANDARD_OUTPUTS[str(array.name)].per_hurst and last not in array["H"].dims
    names = ["H"] * has_hurst + [dim for dim in ("sample", "component") if dim in sizes]
    places = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    labels = {name: array[name].values[places[array[name].dims[0]].ravel()] for name in names}
    return PathRows(labels, ordered.values.reshape(-1, array.sizes[last]))


def headings(array: xr.DataArray) -> list[str]:
    """Of the columns of values. A time always has a decimal point or an exponent."""
    return list(map(repr, array[array.dims[-1]].values.tolist()))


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

    def size(self, cargo: Schema) -> int:
        each = _COMPRESSED_BYTES_EACH if self.compressed else _BYTES_EACH
        return each * cargo.count(cargo.names[0])

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[bytes]:
        rows = rows_of(chunk[names[0]])
        count, width = rows.values.shape
        step = max(1, _VALUES_AT_ONCE // width)
        parts = (rows.part(start, start + step) for start in range(0, count, step))
        return [self._packed(_lines(part, self.separator)) for part in parts]

    def write(self, file: BinaryIO, cargo: Schema, pieces: Iterator[bytes]) -> None:
        header = self.separator.join([*rows_of(cargo.array).labels, *headings(cargo.array)])
        file.write(self._packed(f"{header}\n".encode()))
        file.writelines(pieces)


# Parquet: a column for each time, or a row for each value if the times are many.


MOST_COLUMNS = 4097
_LONG_ROWS = 2**20
# The footer describes each column of each row group, and is held until the end. So they are large.
_WIDE_BYTES = 2**27


def _is_wide(array: xr.DataArray) -> bool:
    return array.shape[-1] <= MOST_COLUMNS


def _wide(rows: PathRows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    return pa.table(rows.labels | dict(zip(headings(array), rows.values.T, strict=True)))


def _long(rows: PathRows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    (count, width), last = rows.values.shape, array.dims[-1]
    labels = {name: np.repeat(column, width) for name, column in rows.labels.items()}
    times = np.tile(array[last].values, count)
    return pa.table({**labels, str(last): times, "value": rows.values.ravel()})


def _wide_groups(array: xr.DataArray, pieces: Iterator[PathRows]) -> Iterator[Any]:
    import pyarrow as pa

    held, size = [], 0
    for rows in pieces:
        held.append(_wide(rows, array))
        size += rows.values.nbytes
        if size >= _WIDE_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def _long_groups(array: xr.DataArray, pieces: Iterator[PathRows]) -> Iterator[Any]:
    step = max(1, _LONG_ROWS // array.shape[-1])
    for rows in pieces:
        for start in range(0, len(rows.values), step):
            yield _long(rows.part(start, start + step), array)


class ParquetEncoding:
    holds_several = False

    def size(self, cargo: Schema) -> int:
        name = cargo.names[0]
        labels = 8 * cargo.samples if _is_wide(cargo.array) else 2 * cargo.count(name)
        return cargo.bytes_of(name) + labels

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[PathRows]:
        labels, values = rows_of(array := chunk[names[0]])
        return [PathRows(labels, np.asfortranarray(values) if _is_wide(array) else values)]

    def write(self, file: BinaryIO, cargo: Schema, pieces: Iterator[PathRows]) -> None:
        from pyarrow.parquet import ParquetWriter

        array, none = cargo.array, rows_of(cargo.array)
        table, groups = (_wide, _wide_groups) if _is_wide(array) else (_long, _long_groups)
        schema = table(none, array).schema.with_metadata({"dfbm": json.dumps(array.attrs)})
        labels = [*none.labels, array.dims[-1]]  # the values are random, and gain nothing
        writer = ParquetWriter(
            file,
            schema,
            use_dictionary=labels,
            write_statistics=labels,
            compression=dict.fromkeys(labels, "snappy"),
        )
        try:
            for group in groups(array, pieces):
                writer.write_table(group, row_group_size=len(group))
                del group  # before the next one is gathered
        except BaseException:
            with suppress(Exception):  # the first error is the cause
                writer.close()
            raise
        writer.close()
