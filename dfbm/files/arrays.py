"""Find the paths in an array, bare or labelled: which variable, which axes and which times.

Names of dimensions and coordinates decide where there are any, and otherwise the order of the axes
does. The readers of all the binary formats end here.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dfbm.files.contents import Contents, chunks_for, lazy_array, unique_name
from dfbm.files.dates import elapsed_days, is_date, is_zoned, parse_dates, read_cf_times
from dfbm.files.formats import float_type, listed, map_npy, naming_in_errors, require_real
from dfbm.files.head_sample import head_rows, preview_rows
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    even_grid,
    holds_times_in_array,
    is_counter,
    is_hurst_name,
    is_time_name,
)
from dfbm.files.tables.sheet import tidy_labels
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

# Reads a part of a stored variable, given one slice for each of its axes.
Slicer = Callable[[tuple[slice, ...]], AnyArray]

_STEP_DIMS = ("step", "steps", "timestep", "time_step", "frame", "frames", "date")
_SAMPLE_DIMS = ("sample", "path", "realization", "realisation", "member", "run", "trajectory")
_UNNAMED_DIM = re.compile(r"(?:.*_)?dim_\d+")
_MAX_SPATIAL_SIZE = 3  # an unnamed axis that is no longer may hold x, y and z


class _Dimensions(NamedTuple):
    """The roles of an array's dimensions."""

    leading: dict[str, Hashable]  # the array's own names for "H" and "component", if it has those
    sample: Hashable | None  # None if there is only one path
    time: Hashable


def select_variable(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    """Return the variable that holds the paths, with the Dataset's times and attributes."""
    time_names = [name for name, x in dataset.items() if is_time_name(str(name)) and x.ndim == 1]
    dataset = dataset.set_coords(time_names)
    if "H" in dataset and "along" in dataset.attrs:
        dataset = dataset.set_coords("H")
    array = dataset[_variable_name(dataset, variable)].copy(deep=False)
    array.attrs = dataset.attrs | array.attrs
    for name in time_names:  # plain Zarr and HDF5 do not say which axis their times belong to
        times = dataset[name]
        dims = [dim for dim in array.dims if array.sizes[dim] == times.size]
        if name not in array.coords and len(dims) == 1:
            array = array.assign_coords({name: (dims[0], times.values, times.attrs)})
    return array


def _variable_name(dataset: xr.Dataset, variable: str | None) -> Hashable:
    names: list[Hashable] = list(dataset.data_vars)
    if not names:
        raise ValueError("there are no data variables")
    candidates: list[Hashable]
    if variable is not None:
        candidates = [name for name in names if name == variable]
        problem = f"there is no variable {variable!r}"
    elif "paths" in names:
        return "paths"
    else:
        ndim = min(2, max(dataset[name].ndim for name in names))
        candidates = [name for name in names if dataset[name].ndim >= ndim]
        problem = "cannot tell which variable holds the paths"
    if len(candidates) != 1:
        raise ValueError(f"{problem}; give --variable, one of: {listed(names)}")
    return candidates[0]


def open_array(
    array: xr.DataArray, options: ReaderOptions, slicer: Slicer | None = None
) -> Contents:
    """Arrange an array as paths. Given a `slicer`, the values are read through that."""
    dims = _find_dimensions(array, options)
    has_samples = dims.sample is not None
    ordered_dims = [*dims.leading.values(), dims.sample, dims.time]
    axes = [array.get_axis_num(dim) for dim in ordered_dims if dim is not None]
    shape = tuple(array.shape[axis] for axis in axes)
    if not has_samples:
        shape = (*shape[:-1], 1, shape[-1])
    dtype = float_type(array.dtype)
    chunks = chunks_for(shape, dtype)
    head_size = min(preview_rows(shape), chunks[-2][0])
    rows = min(head_size + 1, shape[-2])  # one more, as the first may turn out to be the times

    if slicer is not None:
        read = partial(_read_samples, slicer, axes, has_samples)
        values = lazy_array(read, shape, dtype)
        head = read(0, rows)
    else:
        data = array.data.transpose(axes)
        if not has_samples:
            data = data[..., None, :]
        head = np.asarray(data[..., :rows, :])
        values = data.rechunk(chunks) if isinstance(data, da.Array) else _chunked_view(data, chunks)

    contents = Contents(
        values=values.astype(dtype),
        head=head.astype(dtype, copy=False),
        leading_dims=tuple(dims.leading),
        coords=_leading_coords(array, dims),
        attrs=array.attrs,
    )
    contents = _with_time_coordinate(contents, array, dims.time)
    if contents.time_axis is None and has_samples and not dims.leading and not array.attrs:
        contents = _with_times_from_first_path(contents, paths_are_rows=axes[0] == 0)
    return replace(contents, head=contents.head[..., :head_size, :])


def open_npy(path: Path, options: ReaderOptions, labelled: xr.DataArray | None = None) -> Contents:
    """Open a .npy file, which each task maps for itself. `labelled` is its array with labels."""
    mapped = map_npy(path)
    require_real(mapped.dtype)
    array = xr.DataArray(mapped) if labelled is None else labelled
    return open_array(array, options, partial(_slice_npy, path))


def open_masked(array: Any, options: ReaderOptions) -> Contents:
    """Open a masked array. With up to two axes, a masked value is a time that its path lacks."""
    dtype = float_type(array.dtype)
    if array.ndim > 2:
        return open_array(xr.DataArray(array.astype(dtype).filled(np.nan)), options)
    if options.transpose:
        array = array.T
    array = array.reshape(-1, array.shape[-1])
    return Contents.from_tracks(Tracks.where(~array.mask, array.data), array.shape[1], dtype)


def time_axis_number(array: xr.DataArray, options: ReaderOptions) -> int:
    """Return the number of the axis that `open_array` will take for time."""
    return array.dims.index(_find_dimensions(array, options).time)


def _find_dimensions(array: xr.DataArray, options: ReaderOptions) -> _Dimensions:
    leading = _named_leading_dims(array) or _unnamed_leading_dims(array, options)
    dims = [dim for dim in array.dims if dim not in leading.values()]
    if len(dims) not in (1, 2) or len(set(dims)) < len(dims):
        sizes = listed(f"{dim}: {size}" for dim, size in array.sizes.items())
        raise ValueError(
            f"expected dimensions for samples, times and perhaps H and component; got ({sizes})"
        )
    if len(dims) == 1:
        return _Dimensions(leading, sample=None, time=dims[0])
    first, last = dims
    if _labels_agree(array, sample=first, time=last):
        if options.transpose:
            raise ValueError(
                f"time runs along the last dimension, {listed([last])}; omit --transpose"
            )
    elif options.transpose or _labels_agree(array, sample=last, time=first):
        return _Dimensions(leading, sample=last, time=first)
    return _Dimensions(leading, sample=first, time=last)


def _named_leading_dims(array: xr.DataArray) -> dict[str, Hashable]:
    leading: dict[str, Hashable] = {}
    if hurst_dims := [dim for dim in array.dims if is_hurst_name(dim)]:
        leading["H"] = hurst_dims[0]
    if "component" in array.dims and array.ndim == 3 + len(leading):
        leading["component"] = "component"
    return leading


def _unnamed_leading_dims(array: xr.DataArray, options: ReaderOptions) -> dict[str, Hashable]:
    """Take three axes as `to_numpy` gives several H, unless one can only be of components."""
    dims = array.dims
    shape = array.shape
    if not all(_UNNAMED_DIM.fullmatch(str(dim)) for dim in dims):
        return {}
    if array.ndim == 4 and options.needs.components:
        return {"H": dims[0], "component": dims[2]}
    if array.ndim != 3:
        return {}
    if options.needs.components:
        return {"component": dims[1]}
    if shape[2] <= _MAX_SPATIAL_SIZE and min(shape[:2]) > 8:
        return {"component": dims[2]}
    if shape[1] <= _MAX_SPATIAL_SIZE and shape[0] > 64:
        return {"component": dims[1]}
    return {"H": dims[0]}


def _labels_agree(array: xr.DataArray, *, sample: Hashable, time: Hashable) -> bool:
    """Return whether a name or a coordinate shows that two dimensions have these roles."""
    if is_time_name(str(time)) or str(time).lower() in _STEP_DIMS:
        return True
    if any(x.dims == (time,) and _is_time_coordinate(name, x) for name, x in array.coords.items()):
        return True
    return str(sample).lower().removesuffix("s") in _SAMPLE_DIMS


def _is_time_coordinate(name: Hashable, coordinate: xr.DataArray) -> bool:
    dated = coordinate.dtype.kind in "mM" or " since " in str(coordinate.attrs.get("units", ""))
    return is_time_name(str(name)) or (dated and coordinate.dims == (name,))


def _leading_coords(array: xr.DataArray, dims: _Dimensions) -> dict[str, Any]:
    """Return the array's coordinates of the components and of H, on dfbm's dimensions."""
    coords: dict[str, Any] = {}
    if dims.leading.get("component") == "component":
        coords["component"] = ("component", array["component"].values)
    # The dimensions that H may have in the array, and dfbm's name for each.
    hurst_dims: dict[Any, Any] = {(dim,): name for name, dim in dims.leading.items()}
    if "H" not in dims.leading:
        hurst_dims[()] = ()
    if "along" in array.attrs:
        hurst_dims |= {(dims.sample,): "sample", (dims.time,): "t"}
    for name in filter(is_hurst_name, array.coords):
        if array[name].dims in hurst_dims:
            coords.setdefault("H", (hurst_dims[array[name].dims], array[name].values))
    return coords


def _with_time_coordinate(contents: Contents, array: xr.DataArray, dim: Hashable) -> Contents:
    """Add the times from the array's coordinate along `dim`, unless that only counts or names."""
    candidates = [name for name, x in array.coords.items() if x.dims == (dim,)]
    named = [name for name in candidates if _is_time_coordinate(name, array[name])]
    if not named and dim not in candidates:
        return contents
    coordinate = array.coords[named[0] if named else dim]
    source = f"times from {listed([coordinate.name])}"
    if (dates := _dates_in(coordinate)) is not None:
        return contents.with_times(dates, source)
    times: AnyArray = coordinate.values
    if not named and (times.dtype.kind != "f" or is_counter(times)):
        return contents
    if times.dtype.kind == "f" and times.dtype.itemsize == 4:
        even = even_grid(times.astype(np.float64), 2 * float(np.spacing(times.max())))
        times = times if even is None else even
    return contents.with_times(TimeAxis(times), source)


def _dates_in(coordinate: xr.DataArray) -> TimeAxis | None:
    """Read a coordinate of dates, durations, CF times or ISO text. Return None for any other."""
    if is_zoned(coordinate):
        return elapsed_days(coordinate.to_index())
    values: AnyArray = coordinate.values
    units = str(coordinate.attrs.get("units", ""))
    if " since " in units:
        calendar = str(coordinate.attrs.get("calendar", "standard")).strip()
        return read_cf_times(values.astype(np.float64), units, calendar)
    if values.dtype.kind in "mM":
        return elapsed_days(values)
    if values.dtype.kind in "OSU":
        texts = values.astype(str).tolist()
        if re.match(r"\d{4}-", texts[0]) and is_date(texts[0]):
            return parse_dates(tidy_labels(np.arange(len(texts)), texts), None)
    return None


def _with_times_from_first_path(contents: Contents, *, paths_are_rows: bool) -> Contents:
    """Take the first path of a bare matrix for the times of the others, if it can only be that.

    Refuse a matrix that has its times along the other axis.
    """
    head = contents.head[: 1 + head_rows(contents.head.shape[1])].astype(np.float64)
    if holds_times_in_array(head[0], head[1:]):
        line = "row" if paths_are_rows else "column"
        return replace(
            contents,
            values=contents.values[1:],
            head=contents.head[1:],
            time_axis=TimeAxis(head[0], source=f"times from the first {line}"),
            values_source=f"each other {line} is a path",
        )
    across = head.T
    if len(across) > 1 and not across[1:, 0].any() and holds_times_in_array(across[0], across[1:]):
        if paths_are_rows:
            raise ValueError("the first column looks like times; if it is, give --transpose")
        raise ValueError("the first row looks like times; if it is, omit --transpose")
    return contents


def _chunked_view(data: AnyArray, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Wrap an array in memory. dask.array.from_array would copy it, even from a memory map."""
    name = unique_name()
    chunk_size = chunks[-2][0]
    leading_index = (0,) * (data.ndim - 2)
    graph = {
        (name, *leading_index, index, 0): np.asarray(data[..., start : start + chunk_size, :])
        for index, start in enumerate(range(0, data.shape[-2], chunk_size))
    }
    return da.Array(graph, name, chunks, dtype=data.dtype)


def _read_samples(
    slicer: Slicer, axes: list[int], has_samples: bool, start: int, stop: int
) -> AnyArray:
    """Read a range of samples, and put the stored array's axes in the order `axes`."""
    index = [slice(None)] * len(axes)
    if has_samples:
        index[axes[-2]] = slice(start, stop)
    values = slicer(tuple(index)).transpose(axes)
    return values if has_samples else values[..., None, :]


def _slice_npy(path: Path, index: tuple[slice, ...]) -> AnyArray:
    with naming_in_errors(path):
        return map_npy(path)[index]
