"""NumPy's `.npy`."""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from numpy.lib.format import write_array_header_1_0

from dfbm.files.export.schema import Schema
from dfbm.model import AnyArray

# Fill arrays that lie in a file in C order, a run of samples at a time.


Slab = tuple[str, int, AnyArray]  # a variable, the first of these samples, and (H, sample, …)


def slabs_of(names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
    first, variables = int(chunk["sample"].values[0]), chunk.variables
    return [
        (name, first, variables[name].values[None if "H" not in variables[name].dims else ...])
        for name in names
    ]


def fill_slabs(
    file: BinaryIO, cargo: Schema, offsets: dict[str, int], slabs: Iterator[Slab]
) -> None:
    """`offsets` says at which byte each variable starts."""
    for name, first, values in slabs:
        for h, rows in enumerate(values):
            file.seek(offsets[name] + (h * cargo.samples + first) * rows[0].nbytes)
            file.write(np.ascontiguousarray(rows).data)


class NpyEncoding:
    holds_several = False

    def size(self, cargo: Schema) -> int:
        return cargo.bytes_of(cargo.names[0])

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
        return slabs_of(names, chunk)

    def write(self, file: BinaryIO, cargo: Schema, pieces: Iterator[Slab]) -> None:
        (name,), array = cargo.names, cargo.array
        shape = cargo.shape(name)[array.sizes.get("H") == 1 :]
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
        write_array_header_1_0(file, header)
        fill_slabs(file, cargo, {name: file.tell()}, pieces)


# A file in memory that takes room only for what is written to it.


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


# NetCDF 4, as xarray would save the Dataset.
#
# HDF5 can crash the process if a write fails under it. So it only lays the file out, in memory, and
# the samples are then written straight to their places.


def _along_samples(dataset: xr.Dataset) -> tuple[str, ...]:
    return tuple(str(name) for name, each in dataset.variables.items() if "sample" in each.dims)


def _lay_out(file: SparseFile, cargo: Schema) -> dict[str, int]:
    """Write all but the samples, and return the byte at which each variable's will start."""
    import h5netcdf  # type: ignore[import-untyped, unused-ignore]
    import h5py

    frame, streamed = cargo.frame, _along_samples(cargo.frame)
    with h5netcdf.File(file, "w") as netcdf:
        netcdf.attrs.update(frame.attrs)
        netcdf.dimensions = {**frame.sizes, "sample": cargo.samples}
        for name in frame.variables:
            array = frame[name]
            missing = array.dtype.type(np.nan) if array.dtype.kind == "f" else None
            variable = netcdf.create_variable(
                name, array.dims, array.dtype, fillvalue=missing, fill_time="never"
            )
            variable.attrs.update(array.attrs)
            labels = [str(label) for label in array.coords if label not in array.dims]
            if labels and name in frame.data_vars:
                variable.attrs["coordinates"] = " ".join(labels)
            if name in streamed:
                variable[(0,) * array.ndim] = 0  # HDF5 finds room for an array at its first write
            else:
                variable[...] = array.values
    with h5py.File(file, "r") as hdf5:
        return {name: hdf5[name].id.get_offset() for name in streamed}


class NetcdfEncoding:
    holds_several = True

    def size(self, cargo: Schema) -> int:
        return sum(map(cargo.bytes_of, _along_samples(cargo.frame)))

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
        return slabs_of(_along_samples(chunk[list(names)]), chunk)

    def write(self, file: BinaryIO, cargo: Schema, pieces: Iterator[Slab]) -> None:
        outline = SparseFile()
        with ThreadPoolExecutor(1) as aside:  # where Ctrl-C cannot make one of its writes fail
            offsets = aside.submit(_lay_out, outline, cargo).result()
        outline.copy_to(file)
        fill_slabs(file, cargo, offsets, pieces)
