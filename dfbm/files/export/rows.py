"""Variables as the rows of a table, for CSV and Parquet.

A row is one sample, of one H and one component. Paths have a column for each time. The results of a
functional have a column for each value, named as in `value` or `value[level=1.0]`.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from dfbm.model import AnyArray
from dfbm.sampling.outputs import STANDARD_OUTPUTS

_ROW_DIMS = ("H", "sample", "component")  # in the order of the columns that label a row


class Rows(NamedTuple):
    """Some rows of a table, sample by sample."""

    labels: dict[str, AnyArray]  # the columns that say which path a row is
    values: list[AnyArray]  # (row, column), for each variable

    def in_parts(self, values_each: int) -> Iterator["Rows"]:
        """Yield the rows in parts of about so many values."""
        step = max(1, values_each // sum(block.shape[1] for block in self.values))
        for start in range(0, len(self.values[0]), step):
            part = slice(start, start + step)
            labels = {name: column[part] for name, column in self.labels.items()}
            yield Rows(labels, [block[part] for block in self.values])


def _is_mapped(data: xr.Dataset) -> bool:
    return "functional" in data.attrs


def _row_dims(data: xr.Dataset) -> list[str]:
    """Return the dimensions that go down the rows, slowest first. Every variable has them."""
    shared = [dim for dim in _ROW_DIMS if all(dim in array.dims for array in data.values())]
    return ["sample", *(dim for dim in shared if dim != "sample")]


def _column_dims(data: xr.Dataset, name: object) -> list[str]:
    return [str(dim) for dim in data[name].dims if dim not in _row_dims(data)]


def series_dimension(data: xr.Dataset) -> str | None:
    """Return the dimension along which each row is one series, such as t, if there is one."""
    name, *others = data.data_vars
    dims = _column_dims(data, name)
    if not _is_mapped(data):
        return dims[0]
    return "t" if dims == ["t"] and not others and data["t"].dtype.kind == "f" else None


def _has_hurst_column(data: xr.Dataset) -> bool:
    """Return whether each row has one H."""
    if _is_mapped(data):
        return (
            "H" in data.coords and data["H"].ndim <= 1 and {*data["H"].dims} <= {*_row_dims(data)}
        )
    (name,) = data.data_vars
    return STANDARD_OUTPUTS[str(name)].per_hurst and series_dimension(data) not in data["H"].dims


def as_rows(data: xr.Dataset) -> Rows:
    """Lay out all the variables of a Dataset side by side, and label each row."""
    sizes = {dim: data.sizes[dim] for dim in _row_dims(data)}
    names = [dim for dim in _ROW_DIMS[1:] if dim in sizes]
    if "H" in sizes or _has_hurst_column(data):
        names.insert(0, "H")
    indices = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    labels = {}
    for name in names:
        label = data[name]
        index = indices[str(label.dims[0])] if label.dims else np.zeros_like(indices["sample"])
        labels[name] = label.values.ravel()[index.ravel()]
    values = []
    for array in data.values():
        column_dims = _column_dims(data, array.name)
        width = int(np.prod([data.sizes[dim] for dim in column_dims]))
        values.append(array.variable.transpose(*sizes, *column_dims).values.reshape(-1, width))
    return Rows(labels, values)


def column_names(data: xr.Dataset) -> list[str]:
    """Name the columns of values. A time always has a decimal point or an exponent."""
    if along := series_dimension(data):
        return list(map(repr, data[along].values.tolist()))
    names = []
    for name in data.data_vars:
        dims = _column_dims(data, name)
        for labels in product(*(data[dim].values for dim in dims)):
            place = ";".join(f"{dim}={label}" for dim, label in zip(dims, labels, strict=True))
            names.append(f"{name}[{place}]" if dims else str(name))
    return names
