"""Read a list of paths or of tracks, which may differ in length.

A track has a column for each coordinate, and perhaps times of its own. Tracks with times become a
long table.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.arrays import open_bare_array
from dfbm.files.axes import given_roles, role_in_name
from dfbm.files.cf_times import has_cf_units, read_cf_times
from dfbm.files.components import Components
from dfbm.files.contents import Contents
from dfbm.files.formats import float_type, listed, require_real
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_time_name, rises_evenly
from dfbm.files.tables.layout import open_frame
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

_MANY_RISING_STEPS = 64  # more than a path takes in a row, so that they must be times
_COORDINATES = "xyz"
# The names of a struct's fields that show them to be positions, the likeliest first.
_POSITION_FIELDS = (
    re.compile(r"[xyz]", re.IGNORECASE),
    re.compile(r"xyz?|pos|positions?|coords?|coordinates|paths?|track|trajectory", re.IGNORECASE),
)


def open_sequence(items: Sequence[Any], options: ReaderOptions) -> Contents:
    """Read a user's list: of numbers, of paths or of tracks. None stands for a gap."""
    if not options.axes and (table := _joined_frames(items)) is not None:
        return open_frame(table, options)
    are_arrays = all(isinstance(item, np.ndarray) for item in items)
    if are_arrays and not options.axes and _have_times_in_first_column(items):
        return open_list(items, options)  # the options may name the columns t, x, y and z
    options.refuse_table_options(allow_variable=False)
    if all(np.iterable(item) and not isinstance(item, str) for item in items):
        differ = len({np.shape(item) if options.axes else len(item) for item in items}) > 1
        if differ or any(map(np.ma.is_masked, items)):
            return open_list(items, options)
    try:
        array = np.array(items)
        array = array.astype(np.float64) if array.dtype == object else array
    except (ValueError, TypeError):
        raise ValueError("expected a list of numbers, or of paths that are such lists") from None
    return open_bare_array(array, options)


def open_list(
    paths: Sequence[Any],
    options: ReaderOptions,
    times: Sequence[AnyArray] | None = None,
    *,
    time_name: str = "t",
    time_attrs: Mapping[Any, Any] | None = None,
) -> Contents:
    """Read paths or tracks of any lengths. Unless they have times, they all begin together."""
    tracks: list[Any] = [np.asanyarray(path) for path in paths]
    tracks = [track.astype(np.float64) if track.dtype == object else track for track in tracks]
    for dtype in {track.dtype for track in tracks}:
        require_real(dtype)
    if all(track.size in (0, max(track.shape, default=1)) for track in tracks):
        tracks = [track.ravel() for track in tracks]
    if options.axes and times is None and len({track.shape for track in tracks}) == 1:
        return open_bare_array(np.ma.stack(tracks), options)
    tracks = _with_time_first(tracks, options)
    account = f"axes ({', '.join(given_roles(options))})" if options.axes else ""
    if not options.axes and _have_times_in_first_column(tracks):
        times = times or [_filled(track[:, 0]) for track in tracks]
        tracks = [track[:, 1:] for track in tracks]
        account = "the first column of each track is its time"
    has_components = options.axes and options.needs.components and tracks[0].shape[1] > 1
    if times is not None or has_components:
        table = _long_table(tracks, times, time_name)
        contents = open_frame(table, replace(options, axes=())).found_in(account)
        if contents.time_axis and has_cf_units(time_attrs or {}) and not options.times_given:
            dates = read_cf_times(contents.time_axis.times, time_attrs)
            return contents.with_times(dates, contents.time_axis.source)
        return contents

    rows = [track[:, axis] for axis in range(tracks[0].shape[1]) for track in tracks]
    values = np.concatenate(list(map(np.asarray, rows)))
    masked = np.concatenate([np.ma.getmaskarray(row) for row in rows])
    lengths = [row.size for row in rows]
    joined = Tracks.from_lengths(lengths, values.astype(np.float64)).filter_values(~masked)
    contents = Contents.from_tracks(joined, max(lengths), float_type(values.dtype))
    numbers = np.arange(len(rows)).reshape(-1, len(tracks)).T
    components = Components(tuple(_COORDINATES[: numbers.shape[1]]), numbers)
    return replace(contents, components=components).found_in(account)


def _filled(values: Any) -> AnyArray:
    return np.asarray(np.ma.filled(values.astype(float_type(values.dtype)), np.nan))


def _long_table(tracks: list[Any], times: Sequence[AnyArray] | None, name: str) -> pd.DataFrame:
    """Join matrices that have a column for each coordinate. Their times go in the column `name`."""
    lengths = list(map(len, tracks))
    values = np.concatenate(list(map(_filled, tracks)))
    table = pd.DataFrame(values, columns=list(_COORDINATES[: values.shape[1]]))
    table["path"] = np.repeat(np.arange(len(tracks)), lengths)
    if times is not None:
        if [np.size(own) for own in times] != lengths:
            raise ValueError(f"the paths and their {name} differ in length")
        table[name] = np.concatenate(times, axis=None)
    return table


def _with_time_first(tracks: list[Any], options: ReaderOptions) -> list[Any]:
    """Return each item as a matrix with a row for each time, and the same few columns."""
    if options.axes:
        roles = given_roles(options)
        if roles[0] != "sample" or "H" in roles or len(roles) != 1 + max(map(np.ndim, tracks)):
            raise ValueError(
                "the items of the list differ in length, so --axes must be sample,t for vectors, "
                "and sample,t,component or sample,component,t for matrices"
            )
        if roles[-1] == "t":
            tracks = [track.T for track in tracks]
    tracks = [track[:, None] if track.ndim == 1 else track for track in tracks]
    width = max(tracks, key=np.size).shape[1]
    has_times = not options.axes and _have_times_in_first_column([x for x in tracks if x.size])
    for index, track in enumerate(tracks):
        if track.size and (track.shape[1:] != (width,) or width > len(_COORDINATES) + has_times):
            raise ValueError(
                f"item {index} of the list has the shape {track.shape}; give each coordinate of a "
                "path as an item of its own, or if they are its rows, --axes sample,component,t"
            )
    return [track.reshape(len(track) if track.size else 0, width) for track in tracks]


def open_structs(
    structs: Sequence[dict[str, AnyArray]], name: str, options: ReaderOptions
) -> Contents:
    """Read a track from each struct: from the fields that `variable` names, or the likely ones."""
    fields = list(dict.fromkeys(field for struct in structs for field in struct))
    columns = {field: [struct.get(field, np.empty(0)) for struct in structs] for field in fields}
    series = [field for field in fields if max(map(np.size, columns[field])) > len(_COORDINATES)]
    clocks = [field for field in series if role_in_name(field) == "t"]
    clocks.sort(key=lambda field: not is_time_name(field))  # times come before frames
    others = [field for field in series if field not in clocks]
    chosen = _position_fields(others) if options.variable is None else options.variable.split(",")
    if not chosen or not {*chosen} <= {*fields}:
        raise ValueError(
            f"cannot tell which field of the struct array {listed([name])} holds the tracks; give "
            f"--variable {listed([name])}.FIELD, with one or more of: {listed(others or fields)}"
        )

    tracks = columns[chosen[0]]
    try:
        if len(chosen) > 1:
            parts = zip(*(columns[field] for field in chosen), strict=True)
            tracks = [np.stack([np.ravel(part) for part in track], axis=1) for track in parts]
        elif not options.axes and len({len(track) for track in tracks if track.size}) == 1:
            is_short = len(max(tracks, key=np.size)) <= len(_COORDINATES)
            tracks = [track.T for track in tracks] if is_short else tracks
        times = columns[clocks[0]] if clocks else None
        time_name = clocks[0] if clocks else "t"
        contents = open_list(tracks, replace(options, variable=None), times, time_name=time_name)
    except ValueError as error:
        raise ValueError(
            f"in {listed(chosen)} of the struct array {listed([name])}, whose fields are "
            f"{listed(fields)}: {error}"
        ) from None
    unused = [field for field in fields if field not in (*chosen, *clocks[:1])]
    contents = contents.found_in(f"a track from {listed(chosen)} of each element")
    return contents.with_notes(f"left out the fields {listed(unused)}" if unused else "")


def _position_fields(fields: list[str]) -> list[str]:
    """Return the fields x, y and z, or the one field that can be meant; or else none."""
    coordinates, positions = (list(filter(name.fullmatch, fields)) for name in _POSITION_FIELDS)
    if coordinates and not positions:
        return coordinates
    candidates = coordinates + positions or fields
    return candidates if len(candidates) == 1 else []


def _joined_frames(items: Sequence[Any]) -> pd.DataFrame | None:
    """Join pandas objects that have their own times or named columns; None for other lists."""
    types = set(map(type, items))
    if types == {pd.Series} and not all(item.index.dtype.kind in "iuO" for item in items):
        table = _concat([item.to_frame("values").rename_axis("time") for item in items])
    elif types == {pd.DataFrame}:
        table = _concat(items)
    else:
        return None
    return table.assign(path=np.repeat(np.arange(len(items)), list(map(len, items))))


def _concat(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join frames, and keep their indexes as times unless all are unnamed whole numbers."""
    has_times = any(frame.index.name or frame.index.dtype.kind not in "iu" for frame in frames)
    table = pd.concat(frames, ignore_index=not has_times)
    return table.rename_axis("time") if has_times and table.index.names == [None] else table


def _common_width(arrays: Sequence[AnyArray]) -> int:
    """Return the number of columns, if all the arrays are matrices with as many; or else 0."""
    shapes = {array.shape[1:] for array in arrays}
    return arrays[0].shape[1] if len(shapes) == 1 and arrays[0].ndim == 2 else 0


def _have_times_in_first_column(tracks: Sequence[AnyArray]) -> bool:
    """Return whether some matrices have the columns t, x, y, z, as MATLAB's trackers save them."""
    if not tracks or _common_width(tracks) not in (2, 3, 4):
        return False
    if any(track.dtype.kind not in "fiu" for track in tracks):
        return False
    steps = np.concatenate([np.diff(np.asarray(track, float), axis=0) for track in tracks])
    always_rises = np.ravel((steps > 0).all(axis=0))
    if not always_rises[0] or always_rises[1:].any():
        return False
    longest = np.asarray(max(tracks, key=len), float)
    return len(steps) >= _MANY_RISING_STEPS or rises_evenly(longest[:, 0])
