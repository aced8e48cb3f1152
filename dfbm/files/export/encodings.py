"""The file formats that dfbm writes: CSV and its kin, Parquet, .npy and NetCDF 4.

Each is an `Encoding` in two halves. `encode` runs in the tasks, so that all cores share the work of
printing and compressing. `write` gets the encoded pieces in the order of their samples.
"""

import gzip
import io
import json
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.lib.format import write_array_header_1_0

from dfbm.model import AnyArray
from dfbm.sampling.outputs import STANDARD_OUTPUTS

_PRINTED_AT_ONCE = 2**17  # values
_TEXT_BYTES_PER_VALUE = 20
_GZIP_BYTES_PER_VALUE = 10
_MAX_WIDE_COLUMNS = 4097  # with more times, a Parquet file has a row for each value
_LONG_GROUP_ROWS = 2**20
# Parquet's footer describes each column of each row group, and is held until the end. So the row
# groups of a wide table are large.
_WIDE_GROUP_BYTES = 2**27


@dataclass(frozen=True, eq=False)
class Schema:
    """The variables that are exported, and their shapes."""

    template: xr.Dataset  # the variables, with no samples in them
    samples: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.template.data_vars))

    @property
    def array(self) -> xr.DataArray:
        """The template of the variable, for a format that holds only one."""
        return self.template[self.names[0]]

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a variable with all its samples."""
        sizes = self.template[name].sizes
        return tuple(self.samples if dim == "sample" else size for dim, size in sizes.items())

    def size(self, name: str) -> int:
        """Return the number of values in a variable."""
        return math.prod(self.shape(name))

    def nbytes(self, name: str) -> int:
        """Return the number of bytes that a variable's values take in binary."""
        return self.size(name) * int(self.template[name].dtype.itemsize)


class Encoding(Protocol):
    """A file format."""

    @property
    def holds_several(self) -> bool:
        """Whether a file has room for more than one variable."""

    def estimate_bytes(self, schema: Schema) -> int:
        """Return about how many bytes the file will take."""

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Any]:
        """Turn these variables of one chunk into pieces for `write`."""

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[Any]) -> None:
        """Write the whole file from the pieces of all the chunks."""


class _Rows(NamedTuple):
    """An array as the rows of a table: one for each path, sample by sample."""

    labels: dict[str, AnyArray]  # the columns that say which path a row is
    values: AnyArray  # (row, t), or (row, k)

    def in_parts(self, values_each: int) -> Iterator["_Rows"]:
        """Yield the rows in parts of about so many values."""
        count, width = self.values.shape
        step = max(1, values_each // width)
        for start in range(0, count, step):
            part = slice(start, start + step)
            labels = {name: column[part] for name, column in self.labels.items()}
            yield _Rows(labels, self.values[part])


def _as_rows(array: xr.DataArray) -> _Rows:
    """Lay out an array with its last dimension along the rows, and label each row."""
    last = array.dims[-1]
    ordered = array.variable.transpose("sample", ...)
    sizes = {dim: size for dim, size in ordered.sizes.items() if dim != last}
    names: list[str] = [dim for dim in ("sample", "component") if dim in sizes]
    if STANDARD_OUTPUTS[str(array.name)].per_hurst and last not in array["H"].dims:
        names.insert(0, "H")
    indices = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    labels = {name: array[name].values[indices[array[name].dims[0]].ravel()] for name in names}
    return _Rows(labels, ordered.values.reshape(-1, array.sizes[last]))


def _value_column_names(array: xr.DataArray) -> list[str]:
    """Name the columns by the last coordinate. A time always has a decimal point or an exponent."""
    return list(map(repr, array[array.dims[-1]].values.tolist()))


@dataclass(frozen=True)
class TextEncoding:
    """CSV or TSV with a row for each path, perhaps compressed by gzip."""

    separator: str
    compressed: bool = False
    holds_several: ClassVar[bool] = False

    def estimate_bytes(self, schema: Schema) -> int:
        per_value = _GZIP_BYTES_PER_VALUE if self.compressed else _TEXT_BYTES_PER_VALUE
        return per_value * schema.size(schema.names[0])

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[bytes]:
        parts = _as_rows(chunk[names[0]]).in_parts(_PRINTED_AT_ONCE)
        return [self._compress(_format_rows(part, self.separator)) for part in parts]

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[bytes]) -> None:
        names = [*_as_rows(schema.array).labels, *_value_column_names(schema.array)]
        file.write(self._compress(f"{self.separator.join(names)}\n".encode()))
        file.writelines(pieces)

    def _compress(self, text: bytes) -> bytes:
        # A run of gzip members is one gzip file. More effort gains little on random digits.
        return gzip.compress(text, compresslevel=1, mtime=0) if self.compressed else text


def _format_rows(rows: _Rows, separator: str) -> bytes:
    """Print rows as lines. Arrow's CSV writer goes by columns, which is slow for long paths."""
    import pyarrow as pa
    import pyarrow.compute as pc

    between = pa.scalar(separator, pa.large_string())
    newline = pa.scalar("\n", pa.large_string())
    empty = pa.scalar("", pa.large_string())
    count, width = rows.values.shape
    offsets = np.arange(count + 1) * width
    cells = pa.LargeListArray.from_arrays(offsets, _format_numbers(rows.values))
    labels = map(_format_numbers, rows.labels.values())
    lines = pc.binary_join_element_wise(*labels, pc.binary_join(cells, between), between)
    lines = pc.binary_join_element_wise(lines, empty, newline)
    text = pc.binary_join(pa.LargeListArray.from_arrays([0, count], lines), empty)
    return bytes(text[0].as_buffer())


def _format_numbers(values: AnyArray) -> Any:
    """Return for each value the shortest text that reads back as the same number in float64."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if values.dtype.kind != "f":
        return pa.array(values).cast(pa.large_string())
    text = pa.array(values.astype(np.float64, copy=False).ravel()).cast(pa.large_string())
    return pc.if_else(pc.equal(text, "0"), "0.0", text)  # or pandas finds a column of integers


class ParquetEncoding:
    """Parquet with a column for each time, or with a row for each value if the times are many."""

    holds_several = False

    def estimate_bytes(self, schema: Schema) -> int:
        name = schema.names[0]
        label_bytes = 8 * schema.samples if _is_wide(schema.array) else 2 * schema.size(name)
        return schema.nbytes(name) + label_bytes

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[_Rows]:
        array = chunk[names[0]]
        labels, values = _as_rows(array)
        return [_Rows(labels, np.asfortranarray(values) if _is_wide(array) else values)]

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[_Rows]) -> None:
        from pyarrow.parquet import ParquetWriter

        array = schema.array
        no_rows = _as_rows(array)
        if _is_wide(array):
            empty_table = _wide_table(no_rows, array)
            row_groups = _wide_row_groups(pieces, array)
        else:
            empty_table = _long_table(no_rows, array)
            row_groups = _long_row_groups(pieces, array)
        labels = [*no_rows.labels, array.dims[-1]]  # the values are random, and do not compress
        writer = ParquetWriter(
            file,
            empty_table.schema.with_metadata({"dfbm": json.dumps(array.attrs)}),
            use_dictionary=labels,
            write_statistics=labels,
            compression=dict.fromkeys(labels, "snappy"),
        )
        try:
            for row_group in row_groups:
                writer.write_table(row_group, row_group_size=len(row_group))
                del row_group  # before the next one is gathered
        except BaseException:
            with suppress(Exception):  # the first error is the cause
                writer.close()
            raise
        writer.close()


def _is_wide(array: xr.DataArray) -> bool:
    return array.shape[-1] <= _MAX_WIDE_COLUMNS


def _wide_table(rows: _Rows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    return pa.table(rows.labels | dict(zip(_value_column_names(array), rows.values.T, strict=True)))


def _long_table(rows: _Rows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    count, width = rows.values.shape
    last = array.dims[-1]
    labels = {name: np.repeat(column, width) for name, column in rows.labels.items()}
    times = np.tile(array[last].values, count)
    return pa.table({**labels, str(last): times, "value": rows.values.ravel()})


def _wide_row_groups(pieces: Iterator[_Rows], array: xr.DataArray) -> Iterator[Any]:
    import pyarrow as pa

    tables = []
    size = 0
    for rows in pieces:
        tables.append(_wide_table(rows, array))
        size += rows.values.nbytes
        if size >= _WIDE_GROUP_BYTES:
            yield pa.concat_tables(tables)
            tables = []
            size = 0
    if tables:
        yield pa.concat_tables(tables)


def _long_row_groups(pieces: Iterator[_Rows], array: xr.DataArray) -> Iterator[Any]:
    for rows in pieces:
        for part in rows.in_parts(_LONG_GROUP_ROWS):
            yield _long_table(part, array)


class _Slab(NamedTuple):
    """A run of samples of a variable that lies in a binary file in C order."""

    name: str
    first_sample: int
    values: AnyArray  # (H, sample, …), with one H if the variable has no such dimension


def _as_slabs(names: tuple[str, ...], chunk: xr.Dataset) -> list[_Slab]:
    first_sample = int(chunk["sample"].values[0])
    slabs = []
    for name in names:
        variable = chunk.variables[name]
        values = variable.values if "H" in variable.dims else variable.values[None]
        slabs.append(_Slab(name, first_sample, values))
    return slabs


def _write_slabs(
    file: BinaryIO, samples: int, offsets: dict[str, int], slabs: Iterator[_Slab]
) -> None:
    """Write each slab at its place. `offsets` says at which byte each variable starts."""
    for name, first_sample, values in slabs:
        for hurst_index, rows in enumerate(values):
            file.seek(offsets[name] + (hurst_index * samples + first_sample) * rows[0].nbytes)
            file.write(np.ascontiguousarray(rows).data)


class NpyEncoding:
    """NumPy's .npy, without the axis of H if there is only one."""

    holds_several = False

    def estimate_bytes(self, schema: Schema) -> int:
        return schema.nbytes(schema.names[0])

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[_Slab]:
        return _as_slabs(names, chunk)

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[_Slab]) -> None:
        (name,) = schema.names
        shape = schema.shape(name)
        if schema.array.sizes.get("H") == 1:
            shape = shape[1:]
        header = {"descr": schema.array.dtype.str, "fortran_order": False, "shape": shape}
        write_array_header_1_0(file, header)
        _write_slabs(file, schema.samples, {name: file.tell()}, pieces)


class NetcdfEncoding:
    """NetCDF 4, as xarray would save the Dataset.

    HDF5 can crash the process if a write fails under it. So it only lays the file out, in memory,
    and the samples are then written straight to their places.
    """

    holds_several = True

    def estimate_bytes(self, schema: Schema) -> int:
        return sum(map(schema.nbytes, _variables_with_samples(schema.template)))

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[_Slab]:
        return _as_slabs(_variables_with_samples(chunk[list(names)]), chunk)

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[_Slab]) -> None:
        outline = _SparseFile()
        with ThreadPoolExecutor(1) as thread:  # where Ctrl-C cannot make one of HDF5's writes fail
            offsets = thread.submit(_lay_out_netcdf, outline, schema).result()
        outline.copy_to(file)
        _write_slabs(file, schema.samples, offsets, pieces)


def _variables_with_samples(dataset: xr.Dataset) -> tuple[str, ...]:
    """Return the names of the variables and coordinates that have the dimension `sample`."""
    return tuple(str(name) for name, x in dataset.variables.items() if "sample" in x.dims)


class _SparseFile(io.RawIOBase):
    """A file in memory that takes room only for what is written to it."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []  # later ones cover earlier ones
        self._position = 0
        self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        end = self._position if size is None else size
        self._writes = [(start, data[: end - start]) for start, data in self._writes if start < end]
        self._size = end
        return end

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        self._writes.append((self._position, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        first = self._position
        content = bytearray(max(0, min(len(buffer), self._size - first)))
        for start, data in self._writes:
            low = max(start, first)
            high = min(start + len(data), first + len(content))
            if low < high:
                content[low - first : high - first] = data[low - start : high - start]
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)

    def copy_to(self, file: BinaryIO) -> None:
        """Repeat the writes on a real file, and give that the same size."""
        for start, data in self._writes:
            file.seek(start)
            file.write(data)
        file.truncate(self._size)


def _lay_out_netcdf(file: _SparseFile, schema: Schema) -> dict[str, int]:
    """Write all but the samples, and return the byte at which each variable's will start."""
    import h5netcdf  # type: ignore[import-untyped, unused-ignore]
    import h5py

    template = schema.template
    streamed = _variables_with_samples(template)
    with h5netcdf.File(file, "w") as netcdf:
        netcdf.attrs.update(template.attrs)
        netcdf.dimensions = {**template.sizes, "sample": schema.samples}
        for name in template.variables:
            array = template[name]
            missing = array.dtype.type(np.nan) if array.dtype.kind == "f" else None
            variable = netcdf.create_variable(
                name, array.dims, array.dtype, fillvalue=missing, fill_time="never"
            )
            variable.attrs.update(array.attrs)
            labels = [str(label) for label in array.coords if label not in array.dims]
            if labels and name in template.data_vars:
                variable.attrs["coordinates"] = " ".join(labels)
            if name in streamed:
                variable[(0,) * array.ndim] = 0  # HDF5 finds room for an array at its first write
            else:
                variable[...] = array.values
    with h5py.File(file, "r") as hdf5:
        return {name: hdf5[name].id.get_offset() for name in streamed}
