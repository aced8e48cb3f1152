"""An array as the rows of a table: one for each path, sample by sample."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dfbm.model import AnyArray
from dfbm.model.variables import VARIABLES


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
    has_hurst = VARIABLES[str(array.name)].per_hurst and last not in array["H"].dims
    names = ["H"] * has_hurst + [dim for dim in ("sample", "component") if dim in sizes]
    places = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    labels = {name: array[name].values[places[array[name].dims[0]].ravel()] for name in names}
    return PathRows(labels, ordered.values.reshape(-1, array.sizes[last]))


def headings(array: xr.DataArray) -> list[str]:
    """Of the columns of values. A time always has a decimal point or an exponent."""
    return list(map(repr, array[array.dims[-1]].values.tolist()))
