"""Choose the reader for anyone's paths, and give them as one kind of lazy, labelled array."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import TypedDict, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dfbm.files.arrays import open_array, open_npy, select
from dfbm.files.contents import Contents
from dfbm.files.formats import blame, existing_path, float_type, format_of
from dfbm.files.netcdf import open_netcdf, whole_netcdf
from dfbm.files.recording import Provenance, recordings_of
from dfbm.files.text.orientation import open_text
from dfbm.files.timing import checked, grid_for, last_time
from dfbm.files.zarrs import open_zarr_node, whole_group
from dfbm.model import AnyArray

_NO_VARIABLES = "--variable applies only to NetCDF files, Zarr groups and datasets"


class Reading(TypedDict, total=False):
    """How to read other tools' data. `docs/files.md` explains each."""

    times: ArrayLike | None
    horizon: float | None
    increments: bool
    transpose: bool
    variable: str | None
    path_column: str | None
    time_column: str | None
    date_format: str | None


def read_paths(
    data: object, relative: bool = False, summed: bool = True, **reading: Unpack[Reading]
) -> tuple[xr.DataArray, Provenance]:
    """Lazy paths over ([H,] sample, t), chunked along `sample` only, with the data's attributes.

    With `relative`, the first value of a path is its start, whatever it is.
    """
    times, horizon, variable = reading.get("times"), reading.get("horizon"), reading.get("variable")
    increments, transpose = reading.get("increments", False), reading.get("transpose", False)
    listed = None if times is None else checked(times, "times")
    end = last_time(listed, horizon)
    name = data if isinstance(data, str | os.PathLike) else None
    path = None if name is None else existing_path(name)
    with nullcontext() if name is None else blame(name):
        if path is None:
            found = open_array(_labelled(data, variable), transpose)
        else:
            found = _open_file(path, transpose, variable, end)
        recordings = recordings_of(found.head, increments)
        grid, errors = grid_for(found, recordings, listed, horizon, relative)
    values = found.values
    if increments and summed:
        values = values.map_blocks(_accumulate, meta=np.empty((0,) * values.ndim, values.dtype))
    dims = ("component" if "component" in found.coords else "H", "sample", "t")[-values.ndim :]
    coords = {"t": grid} | ({} if found.hurst is None else {"H": (dims[:-2], found.hurst)})
    paths = xr.DataArray(values, coords | found.coords, dims, "paths", found.attrs)
    return paths, Provenance(grid, recordings, errors, assumed=end is None and found.times is None)


def read_whole(name: str | os.PathLike[str]) -> xr.Dataset | None:
    """Every variable and label of a Dataset of dfbm's, if xarray has saved one there."""
    path = existing_path(name)
    with blame(name):
        if (kind := format_of(path)) == "zarr":
            return whole_group(path)
        return whole_netcdf(path, kind) if kind.startswith("netcdf") else None


def _open_file(path: Path, transpose: bool, variable: str | None, end: float | None) -> Contents:
    kind = format_of(path)
    if kind == "zarr":
        return open_zarr_node(path, transpose, variable)
    if kind.startswith("netcdf"):
        return open_netcdf(path, kind, transpose, variable)
    if variable is not None:
        raise ValueError(_NO_VARIABLES)
    return open_npy(path, transpose) if kind == "npy" else open_text(path, transpose, end)


def _labelled(data: object, variable: str | None) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        return select(data, variable)
    if variable is not None:
        raise ValueError(_NO_VARIABLES)
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, list | tuple):
        try:
            data = np.array(data)
        except ValueError:
            raise ValueError("the paths have different lengths") from None
    if not isinstance(data, np.ndarray | da.Array):
        raise ValueError(
            "expected an Ensemble, a store, a file name, an array or an xarray object, "
            f"got {type(data).__name__}"
        )
    float_type(data.dtype)
    if np.isnan(data.shape).any():
        raise ValueError("the dask array's shape is unknown; call its compute_chunk_sizes()")
    # Three axes are (H, sample, t), as `to_numpy` gives several H.
    return xr.DataArray(data, dims=("H", "dim_1", "dim_2") if data.ndim == 3 else None)


def _accumulate(block: AnyArray) -> AnyArray:
    return np.cumsum(block, axis=-1, dtype=np.float64).astype(block.dtype, copy=False)
