"""NumPy's `.npy`."""

from collections.abc import Iterator
from typing import BinaryIO

import xarray as xr
from numpy.lib.format import write_array_header_1_0

from dfbm.files.export.cargo import Cargo
from dfbm.files.export.slabs import Slab, fill_slabs, slabs_of


class NpyEncoding:
    holds_several = False

    def size(self, cargo: Cargo) -> int:
        return cargo.bytes_of(cargo.names[0])

    def pieces(self, names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
        return slabs_of(names, chunk)

    def write(self, file: BinaryIO, cargo: Cargo, pieces: Iterator[Slab]) -> None:
        (name,), array = cargo.names, cargo.array
        shape = cargo.shape(name)[array.sizes.get("H") == 1 :]
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
        write_array_header_1_0(file, header)
        fill_slabs(file, cargo, {name: file.tell()}, pieces)
