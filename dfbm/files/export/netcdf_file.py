"""NetCDF 4, as xarray would save the Dataset.

HDF5 can crash the process if a write fails under it. So it only lays the file out, in memory, and
the samples are then written straight to their places.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO

import numpy as np
import xarray as xr

from dfbm.files.export.cargo import Cargo
from dfbm.files.export.slabs import Slab, fill_slabs, slabs_of
from dfbm.files.export.sparse_file import SparseFile


def _along_samples(dataset: xr.Dataset) -> tuple[str, ...]:
    return tuple(str(name) for name, each in dataset.variables.items() if "sample" in each.dims)


def _lay_out(file: SparseFile, cargo: Cargo) -> dict[str, int]:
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

    def size(self, cargo: Cargo) -> int:
        return sum(map(cargo.bytes_of, _along_samples(cargo.frame)))

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
        return slabs_of(_along_samples(chunk[list(names)]), chunk)

    def write(self, file: BinaryIO, cargo: Cargo, pieces: Iterator[Slab]) -> None:
        outline = SparseFile()
        with ThreadPoolExecutor(1) as aside:  # where Ctrl-C cannot make one of its writes fail
            offsets = aside.submit(_lay_out, outline, cargo).result()
        outline.copy_to(file)
        fill_slabs(file, cargo, offsets, pieces)
