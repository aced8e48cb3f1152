"""Paths in arrays, bare or labelled: which variable, which axes, which times."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dfbm.files.contents import Contents, chunks_for, lazily, unique_name
from dfbm.files.dates import days_of, elapsed, is_date, is_zoned, since
from dfbm.files.formats import blame, float_type, listed, map_npy
from dfbm.files.head_sample import head_rows
from dfbm.files.options import Hints
from dfbm.files.recognition import (
    even_grid,
    is_counter,
    is_hurst_name,
    is_time_name,
    is_time_row,
)
from dfbm.files.tables.sheet import tidy_labels
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

# Reads a part of a stored variable, given one slice for each of its axes.
Slicer = Callable[[tuple[slice, ...]], AnyArray]

_STEPS = ("step", "steps", "timestep", "time_step", "frame", "frames", "date")
_SAMPLES = ("sample", "path", "realization", "realisation", "member", "run", "trajectory")
_UNNAMED = re.compile(r"(?:.*_)?dim_\d+")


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
        raise ValueError(f"{problem}; give --variable, one of: {listed(names)}")
    array = dataset[likely[0]].copy(deep=False)
    array.attrs = dataset.attrs | array.attrs
    for name in clocks:  # plain Zarr and HDF5 do not say which axis their times belong to
        fits = [dim for dim in array.dims if array.sizes[dim] == dataset[name].size]
        if name not in array.coords and len(fits) == 1:
            array = array.assign_coords(
                {name: (fits[0], dataset[name].values, dataset[name].attrs)}
            )
    return array


def open_array(array: xr.DataArray, hints: Hints, slicer: Slicer | None = None) -> Contents:
    """Arrange an array. Given a `slicer`, tasks read values through it."""
    lead, sample, time = _axes(array, hints)
    order = [array.get_axis_num(dim) for dim in (*lead.values(), sample, time) if dim is not None]
    shape = tuple(array.shape[axis] for axis in order)
    if sample is None:
        shape = (*shape[:-1], 1, shape[-1])
    dtype = float_type(array.dtype)
    chunks = chunks_for(shape, dtype)
    rows = min(head_rows(shape[-1]) + 1, shape[-2], chunks[-2][0] + 1)
    if slicer is not None:
        read = partial(_read, slicer, order, sample is not None)
        values = lazily(read, shape, dtype)
        head = read(0, rows)
    else:
        data = array.data.transpose(order)
        data = data[..., None, :] if sample is None else data
        head = np.asarray(data[..., :rows, :])
        values = data.rechunk(chunks) if isinstance(data, da.Array) else _views(data, chunks)
    coords = {name: (name, array[dim].values) for name, dim in lead.items() if name == dim != "H"}
    for name in filter(is_hurst_name, array.coords):
        ours: dict[Any, Any] = {(): (), **{(dim,): key for key, dim in lead.items()}}
        ours |= {(sample,): "sample", (time,): "t"} if "along" in array.attrs else {}
        if array[name].dims in ours and (array[name].dims or "H" not in lead):
            coords.setdefault("H", (ours[array[name].dims], array[name].values))
    found = Contents(
        values.astype(dtype), head.astype(dtype), None, tuple(lead), coords, array.attrs
    )
    found = _with_times(found, array, time)
    if found.times is None and not lead and sample is not None and not array.attrs:
        found = _with_leading_times(found, "column" if order[0] else "row")
    kept = min(head_rows(shape[-1]), chunks[-2][0])
    return replace(found, head=found.head[..., :kept, :])


def open_npy(path: Path, hints: Hints, labelled: xr.DataArray | None = None) -> Contents:
    """Open a .npy file, which each task maps for itself."""
    array = map_npy(path)
    float_type(array.dtype)
    return open_array(
        xr.DataArray(array) if labelled is None else labelled, hints, partial(_slice_npy, path)
    )


def open_masked(array: Any, hints: Hints) -> Contents:
    dtype = float_type(array.dtype)
    if array.ndim > 2:
        return open_array(xr.DataArray(array.astype(dtype).filled(np.nan)), hints)
    array = (array.T if hints.transpose else array).reshape(
        -1, array.shape[0 if hints.transpose else -1]
    )
    return Contents.of_tracks(Tracks.where(~array.mask, array.data), array.shape[1], dtype)


def time_axis(array: xr.DataArray, hints: Hints) -> int:
    return array.dims.index(_axes(array, hints)[2])


def _unnamed_lead(array: xr.DataArray, hints: Hints) -> dict[str, Hashable]:
    """Three axes are as `to_numpy` gives several H, unless they can only be of components."""
    dims, shape = array.dims, array.shape
    if not all(_UNNAMED.fullmatch(str(dim)) for dim in dims):
        return {}
    if array.ndim == 4 and hints.components:
        return {"H": dims[0], "component": dims[2]}
    if array.ndim != 3:
        return {}
    if shape[2] <= 3 and min(shape[:2]) > 8 and not hints.components:
        return {"component": dims[2]}
    if hints.components or (shape[0] > 64 and shape[1] <= 3):
        return {"component": dims[1]}
    return {"H": dims[0]}


def _axes(
    array: xr.DataArray, hints: Hints
) -> tuple[dict[str, Hashable], Hashable | None, Hashable]:
    """The dimensions of H and components, of samples and of time. Names decide, or the order."""
    lead = dict(zip(["H"], filter(is_hurst_name, array.dims), strict=False))
    if "component" in array.dims and array.ndim == 3 + len(lead):
        lead["component"] = "component"
    lead = lead or _unnamed_lead(array, hints)
    dims = [dim for dim in array.dims if dim not in lead.values()]
    if len(dims) not in (1, 2) or len(set(dims)) < len(dims):
        sizes = listed(f"{dim}: {size}" for dim, size in array.sizes.items())
        raise ValueError(
            f"expected dimensions for samples, times and perhaps H and component; got ({sizes})"
        )
    if len(dims) == 1:
        return lead, None, dims[0]
    clocked = [x.dims for name, x in array.coords.items() if _is_clock(name, x)]
    for time, sample in (dims[::-1], dims):
        timed = is_time_name(str(time)) or (time,) in clocked or str(time).lower() in _STEPS
        if timed or str(sample).lower().removesuffix("s") in _SAMPLES:
            if hints.transpose and time == dims[1]:
                last = listed([time])
                raise ValueError(f"time runs along the last dimension, {last}; omit --transpose")
            return lead, sample, time
    return (lead, dims[1], dims[0]) if hints.transpose else (lead, dims[0], dims[1])


def _is_clock(name: Hashable, coordinate: xr.DataArray) -> bool:
    dated = coordinate.dtype.kind in "mM" or " since " in str(coordinate.attrs.get("units", ""))
    return is_time_name(str(name)) or (dated and coordinate.dims == (name,))


def _with_times(found: Contents, array: xr.DataArray, dim: Hashable) -> Contents:
    along = [name for name, x in array.coords.items() if x.dims == (dim,)]
    named = [name for name in along if _is_clock(name, array[name])]
    if not named and dim not in along:
        return found
    coordinate = array.coords[named[0] if named else dim]
    timed = replace(found, when=f"times from {listed([coordinate.name])}")
    if is_zoned(coordinate):
        return timed.at(elapsed(coordinate.to_index()))
    times: AnyArray = coordinate.values
    if " since " in (units := str(coordinate.attrs.get("units", ""))):
        calendar = str(coordinate.attrs.get("calendar", "standard")).strip()
        return timed.at(since(times.astype(np.float64), units, calendar))
    if times.dtype.kind in "mM":
        return timed.at(elapsed(times))
    if (
        times.dtype.kind in "OSU"
        and re.match(r"\d{4}-", texts := times.astype(str)[0])
        and is_date(texts)
    ):
        labels = tidy_labels(np.arange(len(times)), times.astype(str).tolist())
        return timed.at(days_of(labels, None))
    if not named and (times.dtype.kind != "f" or is_counter(times)):
        return found
    if times.dtype.kind == "f" and times.dtype.itemsize == 4:
        grid = even_grid(times.astype(np.float64), 2 * float(np.spacing(times.max())))
        times = times if grid is None else grid
    return replace(timed, times=times)


def _with_leading_times(found: Contents, line: str) -> Contents:
    """The first path may be the times of the others; or each path's first value its time."""
    head, values = found.head.astype(np.float64), found.values
    if is_time_row(head[0], head[1:]):
        when = f"times from the first {line}"
        return replace(
            found,
            values=values[1:],
            head=found.head[1:],
            times=head[0],
            when=when,
            what=f"each other {line} is a path",
        )
    across = head.T
    if head.shape[1] > 1 and not across[1:, 0].any() and is_time_row(across[0], across[1:]):
        other, advice = ("column", "give") if line == "row" else ("row", "omit")
        raise ValueError(f"the first {other} looks like times; if it is, {advice} --transpose")
    return found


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
