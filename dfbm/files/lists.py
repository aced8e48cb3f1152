"""Read a list of paths or of tracks, which may differ in length."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import float_type, require_real
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import rises_evenly
from dfbm.files.tables.frames import open_frame
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

_MANY_RISING_STEPS = 64  # more than a path takes in a row, so that they must be times


def open_list(paths: Sequence[Any], options: ReaderOptions) -> Contents:
    """Read a list of paths of any lengths. Unless they have times, they all begin together."""
    if (table := as_long_table(paths)) is not None:
        return open_frame(table, replace(options, variable=None))
    rows: list[Any] = [np.ma.asarray(path) for path in paths]
    rows = [row.astype(np.float64) if row.dtype == object else row for row in rows]
    if (width := _common_width(rows)) in (1, 2, 3):  # each of x, y and z is a path
        rows = [row[:, axis] for axis in range(width) for row in rows]
    for index, row in enumerate(rows):
        require_real(row.dtype)
        if row.ndim > 1:
            raise ValueError(
                f"item {index} of the list has the shape {row.shape}; give each coordinate of a "
                "path as an item of its own"
            )
    values = np.concatenate([row.data.ravel() for row in rows])
    masked = np.concatenate([np.ma.getmaskarray(row).ravel() for row in rows])
    lengths = [row.size for row in rows]
    tracks = Tracks.from_lengths(lengths, values.astype(np.float64)).filter_values(~masked)
    return Contents.from_tracks(tracks, max(lengths), float_type(values.dtype))


def as_long_table(items: Sequence[Any]) -> pd.DataFrame | None:
    """Join a list of tracks that have their own times or named columns; None for other lists."""
    types = set(map(type, items))
    if types == {pd.Series} and not all(item.index.dtype.kind in "iuO" for item in items):
        table = _concat([item.to_frame("values").rename_axis("time") for item in items])
    elif types == {pd.DataFrame}:
        table = _concat(items)
    elif types == {np.ndarray} and _have_times_in_first_column(items):
        table = pd.DataFrame(np.concatenate(items), columns=list("txyz")[: items[0].shape[1]])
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
    if _common_width(tracks) not in (2, 3, 4):
        return False
    if any(track.dtype.kind not in "fiu" for track in tracks):
        return False
    steps = np.concatenate([np.diff(np.asarray(track, float), axis=0) for track in tracks])
    always_rises = np.ravel((steps > 0).all(axis=0))
    if not always_rises[0] or always_rises[1:].any():
        return False
    longest = np.asarray(max(tracks, key=len), float)
    return len(steps) >= _MANY_RISING_STEPS or rises_evenly(longest[:, 0])
