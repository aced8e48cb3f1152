"""Choose the reader for other tools' paths, and return them as one kind of lazy, labelled array.

A reader returns `Contents`. `read_paths` then settles the times, adds up increments, and says in
one line how the data were read.
"""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Unpack

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.files.arrays import open_array, open_bare_array, open_npy
from dfbm.files.cf_values import fully_decoded
from dfbm.files.components import Components
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    STDIN,
    existing_path,
    format_of,
    listed,
    map_npy,
    naming_in_errors,
)
from dfbm.files.head_sample import HeadSample, head_samples_of
from dfbm.files.lists import open_sequence
from dfbm.files.matlab import open_mat, open_mat73
from dfbm.files.missing import without_marks
from dfbm.files.named_arrays import open_dataset
from dfbm.files.netcdf import open_hdf5, open_netcdf3, read_saved_netcdf
from dfbm.files.npz import open_npz
from dfbm.files.options import CallerNeeds, ReaderOptions, Reading
from dfbm.files.scratch import unpacked
from dfbm.files.tables.layout import (
    open_frame,
    open_records,
    open_sheet,
)
from dfbm.files.tables.parquet import open_parquet
from dfbm.files.text.parsing import excel_sheet, text_sheet
from dfbm.files.time_axis import TimeAxis
from dfbm.files.times import given_times, last_time, settle_times
from dfbm.files.tracks import Tracks
from dfbm.files.zarr_groups import open_zarr_node, read_saved_zarr
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted, percent, time_text

__all__ = ["Reading", "read_paths", "read_saved_dataset"]

_DEFAULT_NEEDS = CallerNeeds()
_MIN_COMPLETE_SHARE = 0.1  # of the values, that the complete part of some paths must keep
_READERS = {
    "mat5": open_mat,
    "mat7.3": open_mat73,
    "netcdf3": open_netcdf3,
    "netcdf4": open_hdf5,
    "npz": open_npz,
    "parquet": open_parquet,
    "zarr": open_zarr_node,
}


class Provenance(NamedTuple):
    """What is known of some paths before a pass over them."""

    time_axis: TimeAxis
    head_samples: list[HeadSample]  # one for each H; none for dfbm's own draws
    tracks: Tracks | None = None  # the same paths, if they do not all have every time
    account: str = ""  # a line for the user on how the data were read
    local: bool = False  # only this process can read the values
    names: Mapping[str, AnyArray] = MappingProxyType({})  # a table's names for each path
    components: Components | None = None  # if a table or a list has several for each track


def read_paths(
    data: object, needs: CallerNeeds = _DEFAULT_NEEDS, **reading: Unpack[Reading]
) -> tuple[xr.DataArray, Provenance]:
    """Read a file or an object as lazy paths over ([H,] [component,] sample, t).

    Return the paths, which are chunked along `sample` only, and what was found out about them.
    """
    horizon = reading.get("horizon")
    increments = reading.get("increments", False)
    given = given_times(reading.get("times"), reading.get("date_format"), free=needs.free)
    options = ReaderOptions.build(reading, needs, last_time(given, horizon))
    name = data if isinstance(data, str | os.PathLike) else None
    path = None if name is None else existing_path(name)
    shown_name = "standard input" if path == STDIN else name

    with nullcontext() if shown_name is None else naming_in_errors(shown_name):
        contents = _open_object(data, options) if path is None else _open_path(path, options)
        contents = without_marks(contents, options)
        head = contents.head
        heads = head_samples_of(head, increments)
        axis = settle_times(contents, heads, given, horizon, options)
        if needs.complete and contents.tracks is not None:
            contents, times = _complete_part(contents, axis.times, needs.relative, increments)
            axis = replace(axis, times=times, errors=None)
        gaps = _gaps_between_labels(axis) if increments else np.empty(0, int)
        if gaps.size and needs.summed:
            contents, axis = _before_first_gap(contents, axis, int(gaps[0]), needs)
        has_account = name is not None or contents.values_source or contents.notes or gaps.size
        account = _describe(contents, axis) if has_account else ""
        if gaps.size and not needs.summed:
            contents, axis = _with_missing_increments(contents, axis, gaps)

    provenance = Provenance(
        time_axis=axis,
        head_samples=heads if contents.head is head else head_samples_of(contents.head, increments),
        tracks=contents.tracks,
        account=account,
        local=contents.local,
        names=contents.names,
        components=contents.components,
    )
    return _labelled(contents, axis.times, add_up=increments and needs.summed), provenance


def read_saved_dataset(name: str | os.PathLike[str]) -> xr.Dataset | None:
    """Open a Dataset of dfbm's that xarray has saved, with all its variables; None for others."""
    path = existing_path(name)
    if path == STDIN or path.is_fifo():
        return None
    with naming_in_errors(name):
        kind = format_of(path)
        if kind == "zarr":
            return read_saved_zarr(path)
        return read_saved_netcdf(path, kind) if kind.startswith("netcdf") else None


def _open_path(path: Path, options: ReaderOptions) -> Contents:
    """Read a folder, a pipe or a file, which may be compressed."""
    with unpacked(path) as plain_path:
        contents = _open_plain_file(plain_path, options)
        return contents if plain_path == path else contents.detached()


def _open_plain_file(path: Path, options: ReaderOptions) -> Contents:
    kind = format_of(path)
    if kind == "text":
        return open_sheet(text_sheet(path, options.missing), options)
    if kind == "xlsx":
        with excel_sheet(path, options.variable, options.missing) as (sheet, columns, title):
            contents = open_sheet(sheet, replace(options, variable=columns))
        return contents.found_in(f"sheet {listed([title])}")
    if kind != "npy":
        return _READERS[kind](path, options)
    return open_records(map_npy(path), options) or open_npy(path, options)


def _open_object(data: Any, options: ReaderOptions) -> Contents:
    """Read a list, an array, or a pandas or xarray object."""
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if isinstance(data, list | tuple):
        return open_sequence(data, options)
    if isinstance(data, pd.DataFrame | pd.Series):
        return open_frame(data, options)
    is_unmasked = isinstance(data, np.ndarray) and not np.ma.is_masked(data)
    if is_unmasked and (table := open_records(np.asarray(data), options)):
        return table
    options.refuse_table_options(allow_variable=isinstance(data, xr.Dataset))
    if isinstance(data, xr.Dataset):
        return open_dataset(data, options)
    if isinstance(data, xr.DataArray):
        return open_array(fully_decoded(data), options)
    if isinstance(data, np.ndarray | da.Array):
        return open_bare_array(data, options)
    raise ValueError(
        "expected an Ensemble, a store, a file name, an array, or a pandas or xarray object, "
        f"got {type(data).__name__}"
    )


def _complete_part(
    contents: Contents, times: Array, relative: bool, increments: bool
) -> tuple[Contents, Array]:
    """Return the largest part of some tracks in which every path has every time, and those times.

    Tracks that begin at different times are first each timed from their own start, if `relative`
    is set or if they all begin with 0.
    """
    tracks = contents.tracks
    assert tracks is not None
    firsts = np.unique(tracks.starts)[:-1]
    staggered = bool(np.ptp(tracks.places[firsts]))
    shifted = staggered and not increments and (relative or not tracks.values[firsts].any())
    if shifted:
        tracks, times = tracks.timed_from_own_starts(times)
        contents = contents.with_notes("each path is timed from its own start")

    # A sum of increments can skip no time.
    kept_paths, kept_times = tracks.largest_complete_part(len(times), from_first_time=increments)
    kept = kept_paths[tracks.path_numbers()] & kept_times[tracks.places]
    size = int(kept_times.sum())
    if size < 2 or kept.mean() < _MIN_COMPLETE_SHARE:
        message = "the paths have different lengths or times, and too few in common to be tested"
        if staggered and not shifted:
            message += "; to time each from its own start, give --relative"
        raise ValueError(f"{message}; estimate_hurst takes them as they are")
    if not kept.all():
        contents = contents.with_notes(
            f"of {counted(len(tracks), 'path')} with gaps or different lengths, the largest "
            f"complete part was kept, and {percent(1 - kept.mean())} of the values left out"
        )

    part = Tracks.from_lengths([size] * int(kept_paths.sum()), tracks.values[kept])
    complete = Contents.from_tracks(part, size, contents.values.dtype)
    coords = {
        name: (dims, labels[kept_paths] if dims == "sample" else labels)
        for name, (dims, labels) in contents.coords.items()
    }
    contents = replace(
        contents, values=complete.values, head=complete.head, tracks=None, coords=coords
    )
    return contents, times[kept_times]


def _gaps_between_labels(axis: TimeAxis) -> Indices:
    """Return the position of each increment that follows some missing ones."""
    return 1 + np.flatnonzero(np.diff(axis.times) > 1.5 * (axis.label_step or np.inf))


def _with_missing_increments(
    contents: Contents, axis: TimeAxis, gaps: Indices
) -> tuple[Contents, TimeAxis]:
    """Insert one missing increment, which spans the gap, before each of these positions."""
    times = np.insert(axis.times, gaps, axis.times[gaps] - axis.label_step)
    contents = contents.map_values(partial(np.insert, obj=gaps, values=np.nan, axis=-1))
    if tracks := contents.tracks:
        places = tracks.places + gaps.searchsorted(tracks.places, "right")
        contents = replace(contents, tracks=replace(tracks, places=places))
    return contents, replace(axis, times=times)


def _before_first_gap(
    contents: Contents, axis: TimeAxis, count: int, needs: CallerNeeds
) -> tuple[Contents, TimeAxis]:
    """Keep the first `count` increments, since a sum cannot cross the gap that follows them."""
    if not needs.complete or count < max(2, _MIN_COMPLETE_SHARE * len(axis.times)):
        raise ValueError(
            f"the dates skip a step after increment {count:,}, so the increments cannot be added "
            "up; to close such gaps, give --time-column none or --times"
        )
    contents = replace(
        contents, values=contents.values[..., :count], head=contents.head[..., :count]
    )
    note = f"left out the {counted(len(axis.times) - count, 'increment')} after the first gap"
    return contents.with_notes(note), replace(axis, times=axis.times[:count])


def _labelled(contents: Contents, times: Array, *, add_up: bool) -> xr.DataArray:
    """Return the values with their coordinates; with `add_up`, their cumulative sums in time."""
    values = contents.values
    if add_up:
        values = values.map_blocks(_cumulative_sum, meta=np.empty((0,) * values.ndim, values.dtype))
    paths = xr.DataArray(
        values,
        coords={"t": times} | contents.coords,
        dims=(*contents.leading_dims, "sample", "t"),
        name="paths",
        attrs=contents.attrs,
    )
    return with_tolerant_indexes(paths)


def _cumulative_sum(chunk: AnyArray) -> AnyArray:
    return np.cumsum(chunk, axis=-1, dtype=np.float64).astype(chunk.dtype, copy=False)


def _describe(contents: Contents, axis: TimeAxis) -> str:
    """Say in one line which paths and times were read, from where, and what was left out."""
    times = axis.times
    *leading_shape, samples, _ = contents.values.shape
    sizes = counted(samples, "path")
    groups = [
        f"{size:,} H" if dim == "H" else f"{size:,} {dim}s"
        for dim, size in zip(contents.leading_dims, leading_shape, strict=True)
    ]
    if groups:
        sizes += f" for each of {' and '.join(groups)}"
    sizes += " at " if contents.tracks is None else " at some of "
    sizes += f"{counted(len(times), 'time')} from {time_text(times[0])} to {time_text(times[-1])}"
    return "; ".join(filter(None, [sizes, contents.values_source, axis.source, *contents.notes]))
