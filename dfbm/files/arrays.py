"""Paths in arrays, bare or labelled: which variable, which axes, which times."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from dfbm.files.contents import Contents, chunks_for, lazily, unique_name
from dfbm.files.formats import blame, float_type, map_npy
from dfbm.files.recognition import even_grid, is_counter, is_hurst_name, is_time_name
from dfbm.files.recording import head_rows
from dfbm.model import AnyArray

# Reads a part of a stored variable, given one slice for each of its axes.
Slicer = Callable[[tuple[slice, ...]], AnyArray]

_STEPS = ("step", "steps", "timestep", "time_step")
_SAMPLES = ("sample", "path", "realization", "realisation", "member", "run", "trajectory")


class TooManyAxesError(ValueError):
    """More than samples, times and one axis of H or of components."""


def select(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    """Pick the variable that holds the paths, with the dataset's times and attributes."""
    clocks = [name for name, x in dataset.items() if is_time_name(str(name)) and x.ndim == 1]
    dataset = dataset.set_coords(clocks + ["H"] * ("H" in dataset and "along" in dataset.attrs))
    names = list(dataset.data_vars)
    if variable is None:
        rank = min(2, max((dataset[name].ndim for name in names), default=0))
        likely = ["paths"] if "paths" in names else [n for n in names if dataset[n].ndim >= rank]
        problem = "cannot tell which variable holds the paths"
    else:
        likely = [name for name in names if name == variable]
        problem = f"there is no variable {variable!r}"
    if not names:
        raise ValueError("there are no data variables")
    if len(likely) != 1:
        raise ValueError(f"{problem}; give --variable, one of: {', '.join(map(str, names))}")
    array = dataset[likely[0]].copy(deep=False)
    array.attrs = dataset.attrs | array.attrs
    for name in clocks:  # plain Zarr and HDF5 do not say which axis their times belong to
        fits = [dim for dim in array.dims if array.sizes[dim] == dataset[name].size]
        if name not in array.coords and len(fits) == 1:
            array = array.assign_coords({name: (fits[0], dataset[name].values)})
    return array


def open_array(array: xr.DataArray, transpose: bool, slicer: Slicer | None = None) -> Contents:
    """Arrange an array as ([H,] sample, t). Given a `slicer`, tasks read values through it."""
    hurst, sample, time = _axes(array, transpose)
    order = [array.get_axis_num(dim) for dim in (hurst, sample, time) if dim is not None]
    shape = tuple(array.shape[axis] for axis in order)
    if sample is None:
        shape = (*shape[:-1], 1, shape[-1])
    dtype = float_type(array.dtype)
    chunks = chunks_for(shape, dtype)
    rows = min(head_rows(shape[-1]), chunks[-2][0])
    if slicer is not None:
        read = partial(_read, slicer, order, sample is not None)
        values = lazily(read, shape, dtype)
        head = read(0, rows)
    else:
        data = array.data.transpose(order)
        data = data[..., None, :] if sample is None else data
        head = np.asarray(data[..., :rows, :])
        values = data.rechunk(chunks) if isinstance(data, da.Array) else _views(data, chunks)
    named = [name for name in array.coords if is_hurst_name(name)]
    hursts = [array[name].values for name in named if set(array[name].dims) == {hurst} - {None}]
    times, labels = _times(array, time), hursts[0] if hursts else None
    found = Contents(values.astype(dtype), head.astype(dtype), times, labels, array.attrs)
    others = {"component": ("component", array["component"].values)} if hurst == "component" else {}
    for dim, name in (sample, "sample"), (time, "t"):
        if "along" in array.attrs and "H" in array.coords and array["H"].dims == (dim,):
            others["H"] = name, array["H"].values
    return replace(found, coords=others)


def open_npy(path: Path, transpose: bool) -> Contents:
    """Open a .npy file, which each task maps for itself."""
    array = map_npy(path)
    float_type(array.dtype)
    return open_array(xr.DataArray(array), transpose, partial(_slice_npy, path))


def time_axis(array: xr.DataArray, transpose: bool) -> int:
    return array.dims.index(_axes(array, transpose)[2])


def _axes(
    array: xr.DataArray, transpose: bool
) -> tuple[Hashable | None, Hashable | None, Hashable]:
    """Return the dimensions of H, samples and time. Names decide; failing them, the order."""
    hurst = next((dim for dim in array.dims if is_hurst_name(dim)), None)
    if hurst is None and array.ndim == 3 and "component" in array.dims:
        hurst = "component"
    dims = [dim for dim in array.dims if dim != hurst]
    if len(dims) not in (1, 2) or len(set(dims)) < len(dims):
        sizes = ", ".join(f"{dim}: {size}" for dim, size in array.sizes.items())
        raise TooManyAxesError(
            f"expected dimensions for samples, times and perhaps one named H; got ({sizes})"
        )
    if len(dims) == 1:
        return hurst, None, dims[0]
    clocked = [x.dims for name, x in array.coords.items() if is_time_name(str(name))]
    for time, sample in (dims[::-1], dims):
        timed = is_time_name(str(time)) or (time,) in clocked or str(time).lower() in _STEPS
        if timed or str(sample).lower().removesuffix("s") in _SAMPLES:
            if transpose and time == dims[1]:
                raise ValueError(f"time runs along the last dimension, {time}; omit --transpose")
            return hurst, sample, time
    return (hurst, dims[1], dims[0]) if transpose else (hurst, dims[0], dims[1])


def _times(array: xr.DataArray, dim: Hashable) -> AnyArray | None:
    along = [name for name, x in array.coords.items() if x.dims == (dim,)]
    named = [name for name in along if is_time_name(str(name))]
    if not named and dim not in along:
        return None
    coordinate = array.coords[named[0] if named else dim]
    times: AnyArray = coordinate.values
    if " since " in str(coordinate.attrs.get("units", "")):
        return times.astype(object)  # dates, which have no origin or unit that dfbm could use
    if not named and (times.dtype.kind != "f" or is_counter(times)):
        return None
    if times.dtype.kind == "f" and times.dtype.itemsize == 4:
        grid = even_grid(times.astype(np.float64), 2 * float(np.spacing(times.max())))
        return times if grid is None else grid
    return times


def _views(data: AnyArray, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Wrap an array in memory. dask.array.from_array would copy it, even from a memory map."""
    name, size, lead = unique_name(), chunks[-2][0], (0,) * (data.ndim - 2)
    blocks = (np.asarray(data[..., i : i + size, :]) for i in range(0, data.shape[-2], size))
    graph = {(name, *lead, index, 0): block for index, block in enumerate(blocks)}
    return da.Array(graph, name, chunks, dtype=data.dtype)


def _read(slicer: Slicer, order: list[int], many: bool, start: int, stop: int) -> AnyArray:
    index = [slice(None)] * len(order)
    if many:
        index[order[-2]] = slice(start, stop)
    block = slicer(tuple(index)).transpose(order)
    return block if many else block[..., None, :]


def _slice_npy(path: Path, index: tuple[slice, ...]) -> AnyArray:
    with blame(path):
        return map_npy(path)[index]
