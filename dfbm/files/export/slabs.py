"""Fill arrays that lie in a file in C order, a run of samples at a time."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import xarray as xr

from dfbm.files.export.cargo import Cargo
from dfbm.model import AnyArray

Slab = tuple[str, int, AnyArray]  # a variable, the first of these samples, and (H, sample, …)


def slabs_of(names: tuple[str, ...], chunk: xr.Dataset) -> list[Slab]:
    first, variables = int(chunk["sample"].values[0]), chunk.variables
    return [
        (name, first, variables[name].values[None if "H" not in variables[name].dims else ...])
        for name in names
    ]


def fill_slabs(
    file: BinaryIO, cargo: Cargo, offsets: dict[str, int], slabs: Iterator[Slab]
) -> None:
    """`offsets` says at which byte each variable starts."""
    for name, first, values in slabs:
        for h, rows in enumerate(values):
            file.seek(offsets[name] + (h * cargo.samples + first) * rows[0].nbytes)
            file.write(np.ascontiguousarray(rows).data)
