"""Choose the reader for anyone's paths, and give them as one kind of lazy, labelled array."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.tolerant_index import with_tolerant_indexes
from dfbm.files.archives import open_mat, open_npz
from dfbm.files.arrays import open_array, open_masked, open_npy, select
from dfbm.files.contents import Contents
from dfbm.files.formats import STDIN, blame, existing_path, float_type, format_of, listed, map_npy
from dfbm.files.head_sample import Provenance, head_samples_of
from dfbm.files.lists import as_table, open_list, open_records
from dfbm.files.netcdf import open_netcdf, whole_netcdf
from dfbm.files.options import Hints, Purpose, Reading
from dfbm.files.tables.frames import parquet_sheet
from dfbm.files.tables.layout import open_frame, open_sheet
from dfbm.files.text.excel import excel_sheet
from dfbm.files.text.parsing import text_sheet
from dfbm.files.time_axis import (
    checked,
    free_grid,
    given_dates,
    grid_for,
    increasing,
    last_time,
    with_origin,
)
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.files.unpacking import plain
from dfbm.files.zarr_groups import open_zarr_node, whole_group
from dfbm.model import AnyArray, Array
from dfbm.model.formatting import counted, percent, time_text

# For callers that need every path at every time: the largest part of some tracks that is so.


_LEAST_SHARE = 0.1  # of the values


def complete_part(
    found: Contents, times: Array, relative: bool, increments: bool
) -> tuple[Contents, Array]:
    """With `relative`, or if all paths begin with 0, each is timed from its own first value."""
    tracks = found.tracks
    assert tracks is not None
    owners, places, firsts = tracks.owners(), tracks.places, np.unique(tracks.starts)[:-1]
    staggered = bool(np.ptp(places[firsts]))
    if moved := staggered and not increments and (relative or not tracks.values[firsts].any()):
        since = times[places] - times[places[tracks.starts[owners]]]
        shortest = np.diff(since)[np.diff(owners) == 0].min(initial=np.inf)
        slack = min(16 * np.spacing(times[-1]), shortest / 4)
        times, places = distinct_times(since, float(slack))
    # Times are ranked by how many paths have them. A path's depth is the first rank that it lacks.
    ranks = np.arange(len(times))  # a sum of increments can skip none
    if not increments:
        ranks = np.argsort(np.argsort(-np.bincount(places, minlength=len(times)), kind="stable"))
    ordered = ranks[places][np.lexsort((ranks[places], owners))]
    whole = ordered == np.arange(len(owners)) - tracks.starts[owners]
    depths = np.bincount(owners[whole], minlength=len(tracks))
    deepest = np.sort(depths)[::-1]
    size = int(deepest[np.argmax(deepest * (deepest > 1) * np.arange(1, len(depths) + 1))])
    chosen = (depths >= size)[owners] & (ranks[places] < size)
    if size < 2 or chosen.mean() < _LEAST_SHARE:
        hint = "; to time each from its own start, give --relative" * (staggered and not moved)
        raise ValueError(
            f"the paths have different lengths or times, and too few in common to be tested{hint}"
            "; estimate_hurst takes them as they are"
        )
    count = int(np.count_nonzero(depths >= size))
    part = Tracks.of_lengths([size] * count, tracks.values[chosen])
    block = Contents.of_tracks(part, size, found.values.dtype)
    note = (
        f"of {counted(len(tracks), 'path')} with gaps or different lengths, the largest complete "
        f"part was kept, and {percent(1 - chosen.mean())} of the values left out"
    )
    coords = {
        name: (dims, labels[depths >= size] if dims == "sample" else labels)
        for name, (dims, labels) in found.coords.items()
    }
    found = replace(found, values=block.values, head=block.head, tracks=None, coords=coords)
    notes = "each path is timed from its own start" * moved, note * (not chosen.all())
    return found.noting(*notes), times[ranks < size]


__all__ = ["Reading", "read_paths", "read_whole"]
_AS_THEY_ARE = Purpose()


def read_paths(
    data: object, purpose: Purpose = _AS_THEY_ARE, **reading: Unpack[Reading]
) -> tuple[xr.DataArray, Provenance]:
    """Lazy paths over ([H,] [component,] sample, t), chunked along `sample` only."""
    horizon, increments = reading.get("horizon"), reading.get("increments", False)
    dates = given_dates(times := reading.get("times"), reading.get("date_format"))
    check = increasing if purpose.free else checked
    given = None if times is None or dates is not None else check(times, "times")
    hints = Hints.of(reading, purpose, last_time(given, horizon))
    name = data if isinstance(data, str | os.PathLike) else None
    path = None if name is None else existing_path(name)
    with nullcontext() if name is None else blame("standard input" if path == STDIN else name):
        found = _open_object(data, hints) if path is None else _open_path(path, hints)
        if dates is not None:
            found = replace(found.at(dates), when="times from the given dates")
        recordings = head_samples_of(found.head, increments)
        assumed = hints.end is None and (found.times is None or found.dated)
        errors = start = None
        if purpose.free:
            found, grid, start = free_grid(found, recordings, given, horizon)
        else:
            if given is None:
                found = with_origin(found, recordings, horizon, purpose.relative)
            else:
                found = replace(found, when="times as given")
            grid, errors = grid_for(found, recordings, given, horizon, purpose.relative)
        if purpose.complete and found.tracks is not None:
            found, grid = complete_part(found, grid, purpose.relative, increments)
            recordings, errors = head_samples_of(found.head, increments), None
    values = found.values
    if increments and purpose.summed:
        values = values.map_blocks(_accumulate, meta=np.empty((0,) * values.ndim, values.dtype))
    dims = *found.lead, "sample", "t"
    paths = with_tolerant_indexes(
        xr.DataArray(values, {"t": grid} | found.coords, dims, "paths", found.attrs)
    )
    account = _account(found, grid) if name is not None or found.what or found.notes else ""
    more = found.tracks, account, found.local, found.dated, found.epoch, start, found.names
    return paths, Provenance(grid, recordings, errors, assumed, *more)


def _account(found: Contents, times: Array) -> str:
    *lead, samples, _ = found.values.shape
    each = " and ".join(
        f"{size:,} {dim}" + "s" * (dim != "H") for dim, size in zip(found.lead, lead, strict=True)
    )
    sizes = counted(samples, "path") + f" for each of {each}" * bool(each)
    at = "some of " * (found.tracks is not None) + counted(len(times), "time")
    first = f"{sizes} at {at} from {time_text(times[0])} to {time_text(times[-1])}"
    when = found.when or "even steps, as no times were found" * (found.times is None)
    return "; ".join(filter(None, [first, found.what, when, *found.notes]))


def read_whole(name: str | os.PathLike[str]) -> xr.Dataset | None:
    """Every variable and label of a Dataset of dfbm's, if xarray has saved one there."""
    path = existing_path(name)
    if path == STDIN or path.is_fifo():
        return None
    with blame(name):
        if (kind := format_of(path)) == "zarr":
            return whole_group(path)
        return whole_netcdf(path, kind) if kind.startswith("netcdf") else None


def _open_path(path: Path, hints: Hints) -> Contents:
    with plain(path) as file:
        found = _open_file(file, hints)
        return found if file == path else found.kept()


def _open_file(path: Path, hints: Hints) -> Contents:
    if (kind := format_of(path)) in ("text", "parquet"):
        return open_sheet(text_sheet(path) if kind == "text" else parquet_sheet(path), hints)
    if kind == "xlsx":
        with excel_sheet(path, hints.variable) as (sheet, variable, title):
            found = open_sheet(sheet, replace(hints, variable=variable))
        return found.telling(f"sheet {listed([title])}")
    if kind == "npy" and (records := open_records(map_npy(path), hints)):
        return records
    readers = {"zarr": open_zarr_node, "npz": open_npz, "mat5": open_mat, "npy": open_npy}
    if kind not in readers:
        return open_netcdf(path, kind, hints)
    hints.require_no_columns(variable=kind != "npy")
    return readers[kind](path, hints)


def _open_object(data: Any, hints: Hints) -> Contents:
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if isinstance(data, list | tuple) and (table := as_table(data)) is not None:
        data = table
    if isinstance(data, pd.DataFrame | pd.Series):
        return open_frame(data, hints)
    plain_array = isinstance(data, np.ndarray) and not np.ma.is_masked(data)
    if plain_array and (found := open_records(np.asarray(data), hints)):
        return found
    hints.require_no_columns(variable=isinstance(data, xr.Dataset))
    if isinstance(data, xr.Dataset | xr.DataArray):
        return open_array(
            select(data, hints.variable) if isinstance(data, xr.Dataset) else data, hints
        )
    if isinstance(data, list | tuple):
        rows = all(np.iterable(each) and not isinstance(each, str) for each in data)
        if rows and (len(set(map(len, data))) > 1 or any(map(np.ma.is_masked, data))):
            return open_list(data, hints)
        data = _stacked(data)
    if not isinstance(data, np.ndarray | da.Array):
        raise ValueError(
            "expected an Ensemble, a store, a file name, an array, or a pandas or xarray object, "
            f"got {type(data).__name__}"
        )
    float_type(data.dtype)
    if np.isnan(data.shape).any():
        raise ValueError("the dask array's shape is unknown; call its compute_chunk_sizes()")
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return open_masked(data, hints)
    return open_array(xr.DataArray(data), hints)


def _stacked(rows: list[Any] | tuple[Any, ...]) -> AnyArray:
    """None stands for a gap."""
    try:
        array = np.array(rows)
        return array.astype(np.float64) if array.dtype == object else array
    except (ValueError, TypeError):
        raise ValueError("expected a list of numbers, or of paths that are such lists") from None


def _accumulate(block: AnyArray) -> AnyArray:
    return np.cumsum(block, axis=-1, dtype=np.float64).astype(block.dtype, copy=False)
