"""Arrange an array, bare or labelled, as paths with their times.

The readers of all the binary formats end here. `find_axes` says which axis is which.
"""

import re
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dfbm.files.axes import ROLES, Axes, find_axes, is_time_coordinate
from dfbm.files.cf_times import are_cf_dates, has_cf_units, read_cf_times
from dfbm.files.cf_values import fully_decoded
from dfbm.files.contents import Contents, chunks_for, lazy_array, unique_name
from dfbm.files.dates import elapsed_days, is_date, is_zoned, parse_dates
from dfbm.files.formats import float_type, listed, map_npy, naming_in_errors, require_real
from dfbm.files.head_sample import head_rows, preview_rows
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import even_grid, holds_times_in_array, is_counter, is_hurst_name
from dfbm.files.tables.grid import is_declared_grid
from dfbm.files.tables.layout import open_frame
from dfbm.files.tables.sheet import tidy_labels
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray
from dfbm.model.progress import warn

Index = tuple[slice, ...]
# Reads a part of a stored array, given one slice for each of its axes.
Slicer = Callable[[Index], AnyArray]


def open_array(
    array: xr.DataArray, options: ReaderOptions, slicer: Slicer | None = None
) -> Contents:
    """Arrange an array as paths. Given a `slicer`, the values are read through that."""
    if grid := _open_years_by_months(array, options, slicer):
        return grid
    axes = find_axes(array, options)
    positions = {role: array.dims.index(axes.dims[role]) for role in ROLES if role in axes.dims}
    dtype = float_type(array.dtype)
    data = _arranged(array.data, positions)
    chunks = chunks_for(data.shape, dtype)
    head_size = min(preview_rows(data.shape), chunks[-2][0])
    rows = min(head_size + 1, data.shape[-2])  # one more, as the first may turn out to be the times

    if slicer is not None:
        read = partial(_read_samples, slicer, positions, array.ndim)
        values = lazy_array(read, data.shape, dtype)
        head = np.array(read(0, rows))  # a copy, so that no file stays mapped
    else:
        head = np.asarray(data[..., :rows, :])
        values = data.rechunk(chunks) if isinstance(data, da.Array) else _chunked_view(data, chunks)

    contents = Contents(
        values=values.astype(dtype),
        head=head.astype(dtype, copy=False),
        leading_dims=axes.leading,
        coords=_leading_coords(array, axes),
        attrs=array.attrs,
        values_source=axes.account,
    )
    contents = _with_time_coordinate(contents, array, axes.dims["t"], options)
    is_bare_matrix = positions.keys() == {"sample", "t"} and not array.attrs
    if contents.time_axis is None and is_bare_matrix and not options.axes:
        paths_are_rows = positions["sample"] < positions["t"]
        contents = _with_times_from_first_path(contents, paths_are_rows=paths_are_rows)
    if positions == {"sample": 0, "t": 1, "component": 2} and axes.account and not options.axes:
        _refuse_time_first(contents.head, array.shape)
    if axes.doubt:
        warn(axes.doubt)
    return replace(contents, head=contents.head[..., :head_size, :])


def _open_years_by_months(
    array: xr.DataArray, options: ReaderOptions, slicer: Slicer | None
) -> Contents | None:
    """Read an array with the dimensions year and month as one series. Return None for another."""
    dims = {str(dim).lower(): dim for dim in array.dims}
    is_settled = options.transpose or (options.axes and not is_declared_grid(options))
    if dims.keys() != {"year", "month"} or array.sizes[dims["month"]] != 12 or is_settled:
        return None
    if slicer is not None:  # the array then has only the labels
        array = array.copy(data=slicer((slice(None), slice(None))))
    table = array.transpose(dims["year"], dims["month"]).to_pandas()
    return open_frame(table, replace(options, axes=("year", "month"), variable=None))


def _refuse_time_first(paths: AnyArray, shape: tuple[int, ...]) -> None:
    """Refuse paths (..., sample, t) that change far less from one to the next than along time."""
    if paths.shape[-2] < 8:
        return
    with warnings.catch_warnings(action="ignore"):  # they may all be NaN
        across, along = (np.nanmedian(np.abs(np.diff(paths, axis=axis))) for axis in (-2, -1))
    if across < along / 2:
        raise ValueError(
            f"an array of the shape {shape} is smoothest along its first axis, so that may be "
            "time; give --axes t,sample,component, or else --axes sample,t,component"
        )


def open_bare_array(array: Any, options: ReaderOptions) -> Contents:
    """Open a NumPy or dask array. In a matrix, a masked value is a time that a path lacks."""
    dtype = float_type(array.dtype)
    if np.isnan(array.shape).any():
        raise ValueError("the dask array's shape is unknown; call its compute_chunk_sizes()")
    if isinstance(array, da.Array):
        if np.ma.isMaskedArray(da.utils.meta_from_array(array)):
            array = da.ma.filled(array.astype(dtype), np.nan)
    elif np.ma.is_masked(array):
        if array.ndim > 2 or (axes := find_axes(xr.DataArray(array.data), options)).leading:
            return open_array(xr.DataArray(array.astype(dtype).filled(np.nan)), options)
        rows = array if axes.dims["t"] == f"dim_{array.ndim - 1}" else array.T
        rows = rows.reshape(-1, rows.shape[-1])
        tracks = Tracks.where(~rows.mask, rows.data)
        return Contents.from_tracks(tracks, rows.shape[1], dtype).found_in(axes.account)
    return open_array(xr.DataArray(array), options)


def open_npy(path: Path, options: ReaderOptions) -> Contents:
    """Open a .npy file, which each task maps for itself."""
    options.refuse_table_options(allow_variable=False)
    mapped = map_npy(path)
    require_real(mapped.dtype)
    return open_array(xr.DataArray(mapped), options, partial(_slice_npy, path))


def _slice_npy(path: Path, index: Index) -> AnyArray:
    with naming_in_errors(path):
        return map_npy(path)[index]


def _arranged(data: Any, positions: dict[str, int]) -> Any:
    """Return a view with the axes ([H,] [component,] sample, t), given where those are."""
    spare = [axis for axis in range(data.ndim) if axis not in positions.values()]
    data = data.transpose([*spare, *positions.values()])[(0,) * len(spare)]
    return data if "sample" in positions else data[..., None, :]


def _read_samples(
    slicer: Slicer, positions: dict[str, int], ndim: int, start: int, stop: int
) -> Any:
    index = [slice(None)] * ndim
    if "sample" in positions:
        index[positions["sample"]] = slice(start, stop)
    return _arranged(slicer(tuple(index)), positions)


def _leading_coords(array: xr.DataArray, axes: Axes) -> dict[str, Any]:
    """Return the array's coordinates of the components and of H, on dfbm's dimensions."""
    coords: dict[str, Any] = {}
    if axes.dims.get("component") == "component":
        coords["component"] = ("component", array["component"].values)
    # The dimensions that H may have in the array, and dfbm's name for each.
    roles = axes.dims if "along" in array.attrs else axes.leading
    hurst_dims: dict[Any, Any] = {(axes.dims[role],): role for role in roles}
    if "H" not in axes.dims:
        hurst_dims[()] = ()
    for name in filter(is_hurst_name, array.coords):
        if array[name].dims in hurst_dims:
            coords.setdefault("H", (hurst_dims[array[name].dims], array[name].values))
    return coords


def _with_time_coordinate(
    contents: Contents, array: xr.DataArray, dim: Hashable, options: ReaderOptions
) -> Contents:
    """Add the times from the array's coordinate along `dim`, unless that only counts or names."""
    candidates = [name for name, x in array.coords.items() if x.dims == (dim,)]
    named = [name for name in candidates if is_time_coordinate(name, array[name])]
    if not named and dim not in candidates:
        return contents
    coordinate = fully_decoded(array.coords[named[0] if named else dim])
    if options.times_given and has_cf_units(coordinate.attrs):
        return contents  # they are replaced, even if they cannot be decoded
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
    if values.dtype.kind in "mM" or are_cf_dates(values):
        return elapsed_days(values)
    if values.dtype.kind not in "OSU":
        return read_cf_times(values, coordinate.attrs) if has_cf_units(coordinate.attrs) else None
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
