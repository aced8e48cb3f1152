"""Apply a function of whole paths to each chunk of a labelled array."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.derived.screening import SCREENED_ROWS, Screen
from dfbm.derived.source_law import derived_attributes
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.files.recognition import is_increasing
from dfbm.model import AnyArray, Array

_SCREENED_ENTRIES = 2**22  # of an array in memory, for each group


def _labels_decide(dataset: xr.Dataset) -> bool:
    """Return whether to take the data as labelled. If they have no times, no reader may guess."""
    paths = dataset.get("paths")
    return paths is not None and bool({"t", "k", "dfbm_version"} & {*paths.coords, *paths.attrs})


def open_with_times(data: Any, reading: Reading) -> tuple[xr.DataArray, Array]:
    """Return the paths in whatever the user passed, and their checked times."""
    paths = open_paths(data, reading, _labels_decide).paths
    if "t" not in paths.dims or "t" not in paths.coords:
        raise ValueError("paths must have a dimension 't' with the times as its coordinate")
    if paths.dtype.kind not in "fiu" or paths["t"].dtype.kind not in "fiu":
        raise TypeError("paths and their times must be real numbers")
    times = paths["t"].values.astype(np.float64)
    if not (times.any() and is_increasing(times)):
        raise ValueError("the times must be finite, at least 0, increasing, and reach beyond 0")
    return paths, times


def map_paths(
    paths: xr.DataArray,
    formula: Callable[..., Array],
    *tables: xr.Variable,
    name: str,
    long_name: str,
    skip: int = 0,
    screen: Screen | None = None,
) -> xr.DataArray:
    """Return `formula(chunk, *tables)` for each chunk of the paths, as a lazy array.

    The formula gets float64 with time last, and the tables broadcast against that. Its result
    lacks the first `skip` times. This works on the bare arrays, because aligning labels could
    expand the `sample` index.
    """
    variable = paths.variable
    if screen and variable.chunks is None:  # nothing need be drawn, so it can be checked at once
        _screen_now(variable, screen)
    elif screen:
        formula = partial(_screen_and_apply, screen.check, formula)
        tables = (screen.labels, *tables)
    if variable.chunks is None or len(variable.chunksizes["t"]) > 1:
        variable = variable.chunk({dim: -1 if dim == "t" else "auto" for dim in paths.dims})
    variable = variable.transpose(..., "t")

    data = variable.data
    dtype = np.dtype(np.float32 if paths.dtype == np.float32 else np.float64)
    result = da.map_blocks(
        partial(_apply_in_float64, formula, dtype),
        data,
        *[_chunked_like(table, variable) for table in tables],
        chunks=(*data.chunks[:-1], (data.shape[-1] - skip,)),
        meta=np.empty((0,) * data.ndim, dtype),
        token=name,
    )
    derived = xr.DataArray(
        xr.Variable(variable.dims, result).transpose(*paths.dims),
        coords=paths.coords.to_dataset().isel(t=slice(skip, None)).coords,
        name=name,
        attrs={"long_name": long_name, **derived_attributes(paths, name)},
    )
    return with_tolerant_indexes(derived)


def _broadcastable(table: xr.Variable, variable: xr.Variable) -> AnyArray:
    """Return the table's values with an axis for each of the variable's dimensions."""
    values: AnyArray = table.transpose(*variable.dims, missing_dims="ignore").data
    index = tuple(slice(None) if dim in table.dims else None for dim in variable.dims)
    return values[index or ...]


def _chunked_like(table: xr.Variable, variable: xr.Variable) -> Any:
    """Return the table as a dask array whose blocks broadcast against the variable's."""
    chunks = tuple(variable.chunksizes[dim] if dim in table.dims else 1 for dim in variable.dims)
    return da.asarray(_broadcastable(table, variable), chunks=chunks).rechunk(chunks)


def _screen_now(variable: xr.Variable, screen: Screen) -> None:
    """Screen the first paths of an array that is in memory."""
    rows = max(1, min(SCREENED_ROWS, _SCREENED_ENTRIES // variable.sizes["t"]))
    first = {dim: slice(rows) for dim in variable.dims if dim not in ("t", *screen.labels.dims)}
    head = variable.isel(first).transpose(..., "t")
    screen.check(head.values, np.asarray(_broadcastable(screen.labels, head)))


def _screen_and_apply(
    check: Callable[[AnyArray, AnyArray], None],
    formula: Callable[..., Array],
    block: Array,
    labels: AnyArray,
    *tables: Array,
) -> Array:
    check(block, labels)
    return formula(block, *tables)


def _apply_in_float64(
    formula: Callable[..., Array], dtype: np.dtype[Any], block: AnyArray, *tables: Array
) -> AnyArray:
    return formula(block.astype(np.float64, copy=False), *tables).astype(dtype, copy=False)
