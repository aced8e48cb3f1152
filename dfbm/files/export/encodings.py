"""The file formats that dfbm writes: CSV and its kin, Parquet, .npy and NetCDF 4.

Each is an `Encoding` in two halves. `encode` runs in the tasks, so that all cores share the work of
printing and compressing. `write` gets the encoded pieces in the order of their samples.
"""

import csv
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

from dfbm.files.export.rows import Rows, as_rows, column_names, series_dimension
from dfbm.model import AnyArray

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

    @property
    def is_table(self) -> bool:
        """Whether a file has named columns, where a functional's results fit side by side."""

    def estimate_bytes(self, schema: Schema) -> int:
        """Return about how many bytes the file will take."""

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Any]:
        """Turn these variables of one chunk into pieces for `write`."""

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[Any]) -> None:
        """Write the whole file from the pieces of all the chunks."""


@dataclass(frozen=True)
class TextEncoding:
    """CSV or TSV with a row for each path, perhaps compressed by gzip."""

    separator: str
    compressed: bool = False
    holds_several: ClassVar[bool] = False
    is_table: ClassVar[bool] = True

    def estimate_bytes(self, schema: Schema) -> int:
        per_value = _GZIP_BYTES_PER_VALUE if self.compressed else _TEXT_BYTES_PER_VALUE
        return per_value * sum(map(schema.size, schema.names))

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[bytes]:
        parts = as_rows(chunk[list(names)]).in_parts(_PRINTED_AT_ONCE)
        return [self._compress(_format_rows(part, self.separator)) for part in parts]

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[bytes]) -> None:
        header = io.StringIO()
        names = [*as_rows(schema.template).labels, *column_names(schema.template)]
        csv.writer(header, delimiter=self.separator, lineterminator="\n").writerow(names)
        file.write(self._compress(header.getvalue().encode()))
        file.writelines(pieces)

    def _compress(self, text: bytes) -> bytes:
        # A run of gzip members is one gzip file. More effort gains little on random digits.
        return gzip.compress(text, compresslevel=1, mtime=0) if self.compressed else text


def _format_rows(rows: Rows, separator: str) -> bytes:
    """Print rows as lines. Arrow's CSV writer goes by columns, which is slow for long paths."""
    import pyarrow as pa
    import pyarrow.compute as pc

    between = pa.scalar(separator, pa.large_string())
    newline = pa.scalar("\n", pa.large_string())
    empty = pa.scalar("", pa.large_string())
    count = len(rows.values[0])
    columns = list(map(_format_numbers, rows.labels.values()))
    for block in rows.values:
        offsets = np.arange(count + 1) * block.shape[1]
        cells = pa.LargeListArray.from_arrays(offsets, _format_numbers(block))
        columns.append(pc.binary_join(cells, between))
    lines = pc.binary_join_element_wise(*columns, between)
    lines = pc.binary_join_element_wise(lines, empty, newline)
    text = pc.binary_join(pa.LargeListArray.from_arrays([0, count], lines), empty)
    return bytes(text[0].as_buffer())


def _format_numbers(values: AnyArray) -> Any:
    """Return for each value the shortest text that reads back as the same number in float64."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if values.dtype.kind != "f":
        return pa.array(values.ravel()).cast(pa.large_string())
    text = pa.array(values.astype(np.float64, copy=False).ravel()).cast(pa.large_string())
    return pc.if_else(pc.equal(text, "0"), "0.0", text)  # or pandas finds a column of integers


class ParquetEncoding:
    """Parquet with a column for each time, or with a row for each value if the times are many."""

    holds_several = False
    is_table = True

    def estimate_bytes(self, schema: Schema) -> int:
        is_wide = _is_wide(schema.template)
        label_bytes = 8 * schema.samples if is_wide else 2 * schema.size(schema.names[0])
        return sum(map(schema.nbytes, schema.names)) + label_bytes

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Rows]:
        data = chunk[list(names)]
        labels, values = as_rows(data)
        return [Rows(labels, list(map(np.asfortranarray, values)) if _is_wide(data) else values)]

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[Rows]) -> None:
        from pyarrow.parquet import ParquetWriter

        array = schema.array
        template = schema.template
        no_rows = as_rows(template)
        if _is_wide(template):
            empty_table = _wide_table(no_rows, column_names(template))
            row_groups = _wide_row_groups(pieces, column_names(template))
        else:
            empty_table = _long_table(no_rows, array)
            row_groups = _long_row_groups(pieces, array)
        labels = [*no_rows.labels, array.dims[-1]]  # the values are random, and do not compress
        attributes = dict(array.attrs)
        if "functional" in template.attrs:
            attributes["functional"] = template.attrs["functional"]
        writer = ParquetWriter(
            file,
            empty_table.schema.with_metadata({"dfbm": json.dumps(attributes)}),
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


def _is_wide(data: xr.Dataset) -> bool:
    along = series_dimension(data)
    return along is None or data.sizes[along] <= _MAX_WIDE_COLUMNS


def _wide_table(rows: Rows, names: list[str]) -> Any:
    import pyarrow as pa

    columns = (column for block in rows.values for column in block.T)
    return pa.table(rows.labels | dict(zip(names, columns, strict=True)))


def _long_table(rows: Rows, array: xr.DataArray) -> Any:
    import pyarrow as pa

    (values,) = rows.values
    count, width = values.shape
    last = next(dim for dim in array.dims if dim not in rows.labels)
    labels = {name: np.repeat(column, width) for name, column in rows.labels.items()}
    times = np.tile(array[last].values, count)
    return pa.table({**labels, str(last): times, "value": values.ravel()})


def _wide_row_groups(pieces: Iterator[Rows], names: list[str]) -> Iterator[Any]:
    import pyarrow as pa

    tables = []
    size = 0
    for rows in pieces:
        tables.append(_wide_table(rows, names))
        size += sum(max(block.nbytes, 8 * len(block)) for block in rows.values)  # with its labels
        if size >= _WIDE_GROUP_BYTES:
            yield pa.concat_tables(tables)
            tables = []
            size = 0
    if tables:
        yield pa.concat_tables(tables)


def _long_row_groups(pieces: Iterator[Rows], array: xr.DataArray) -> Iterator[Any]:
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
        values = variable.values if variable.dims[0] == "H" else variable.values[None]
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
    is_table = False

    def estimate_bytes(self, schema: Schema) -> int:
        return schema.nbytes(schema.names[0])

    def encode(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[_Slab]:
        return _as_slabs(names, chunk)

    def write(self, file: BinaryIO, schema: Schema, pieces: Iterator[_Slab]) -> None:
        (name,) = schema.names
        shape = schema.shape(name)
        if schema.array.dims[0] == "H" and shape[0] == 1:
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
    is_table = False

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


def _netcdf_form(variable: xr.Variable) -> tuple[AnyArray, dict[Any, Any]]:
    """Return values and attributes as xarray saves them: NetCDF has no booleans and no dates."""
    if variable.dtype.kind in "bmM":
        variable = xr.conventions.encode_cf_variable(variable.to_base_variable())
    if variable.dtype == np.float16:
        raise ValueError("NetCDF cannot hold float16: let the functional return float32")
    values = variable.values
    return values.astype(object) if values.dtype.kind == "U" else values, variable.attrs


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
            values, attrs = _netcdf_form(array.variable)
            if values.dtype.kind == "O":
                variable = netcdf.create_variable(name, array.dims, h5py.string_dtype())
            else:
                missing = values.dtype.type(np.nan) if values.dtype.kind == "f" else None
                variable = netcdf.create_variable(
                    name, array.dims, values.dtype, fillvalue=missing, fill_time="never"
                )
            variable.attrs.update(attrs)
            labels = [str(label) for label in array.coords if label not in array.dims]
            if labels and name in template.data_vars:
                variable.attrs["coordinates"] = " ".join(labels)
            if name in streamed:
                variable[(0,) * array.ndim] = 0  # HDF5 finds room for an array at its first write
            else:
                variable[...] = values
    with h5py.File(file, "r") as hdf5:
        return {name: hdf5[name].id.get_offset() for name in streamed}
