"""Lists of paths, and of tracks that have a column for each coordinate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import float_type, require_held
from dfbm.files.options import Hints
from dfbm.files.recognition import is_ramp
from dfbm.files.tables.frames import frame_sheet
from dfbm.files.tables.layout import open_frame, open_sheet
from dfbm.files.tables.long import NARROW, refuse_unnamed
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

_SURE = 64  # rising steps that no path takes


def _begin_with_times(tracks: Sequence[Any]) -> bool:
    """As MATLAB's trackers save them: t, x, y."""
    if tracks[0].shape[1] < 2 or any(track.dtype.kind not in "fiu" for track in tracks):
        return False
    steps = np.concatenate([np.diff(np.asarray(track, float), axis=0) for track in tracks])
    first, *others = np.ravel((steps > 0).all(axis=0))
    even = is_ramp(np.asarray(max(tracks, key=len), float)[:, 0])
    return bool(first and not any(others) and (even or len(steps) >= _SURE))


def _are_tracks(items: Sequence[Any]) -> bool:
    shapes = {getattr(item, "shape", ())[1:] for item in items}
    return shapes in ({(1,)}, {(2,)}, {(3,)}, {(4,)})


def _one_table(tracks: Sequence[Any]) -> pd.DataFrame:
    indexed = any(each.index.name or each.index.dtype.kind not in "iu" for each in tracks)
    table = pd.concat(tracks, ignore_index=not indexed)
    table = table.rename_axis("time") if indexed and table.index.names == [None] else table
    return table.assign(path=np.repeat(np.arange(len(tracks)), list(map(len, tracks))))


def as_table(items: Sequence[Any]) -> pd.DataFrame | None:
    """One long table, if the items have their own times or named columns."""
    kinds = {*map(type, items)}
    if kinds == {pd.Series} and not all(each.index.dtype.kind in "iuO" for each in items):
        return _one_table([each.to_frame("values").rename_axis("time") for each in items])
    if kinds == {pd.DataFrame}:
        return _one_table(items)
    if kinds == {np.ndarray} and _are_tracks(items) and _begin_with_times(items):
        names = list("txyz")[: items[0].shape[1]]
        table = pd.DataFrame(np.concatenate(items), columns=names)
        return table.assign(path=np.repeat(np.arange(len(items)), list(map(len, items))))
    return None


def open_list(paths: Sequence[Any], hints: Hints) -> Contents:
    """Paths of any lengths. Unless they have times, they begin together."""
    if (table := as_table(paths)) is not None:
        return open_frame(table, replace(hints, variable=None))
    rows: list[Any] = [np.ma.asarray(path) for path in paths]
    rows = [row.astype(np.float64) if row.dtype == object else row for row in rows]
    if _are_tracks(rows) and rows[0].shape[1] <= 3:
        rows = [row[:, axis] for axis in range(rows[0].shape[1]) for row in rows]
    for index, row in enumerate(rows):
        float_type(row.dtype)
        if row.ndim > 1:
            raise ValueError(
                f"item {index} of the list has the shape {row.shape}; give each coordinate of a "
                "path as an item of its own"
            )
    values = np.concatenate([row.data.ravel() for row in rows])
    lengths = [row.size for row in rows]
    tracks = Tracks.of_lengths(lengths, values.astype(np.float64))
    tracks = tracks.keeping(~np.concatenate([np.ma.getmaskarray(row).ravel() for row in rows]))
    return Contents.of_tracks(tracks, max(lengths), float_type(values.dtype))


# Arrays that are tables: records with named fields, or a matrix whose columns have roles.


_PEEK = 200


def _bare(matrix: AnyArray) -> Sheet:
    require_held(matrix.size, "an array that is read as a table")
    frame = pd.DataFrame(matrix.astype(float_type(matrix.dtype), copy=False))
    return replace(frame_sheet(frame)[0], headers=[])


def open_records(array: AnyArray, hints: Hints) -> Contents | None:
    """None if the array holds only paths."""
    if array.dtype.names and array.ndim == 1:
        require_held(array.nbytes // 8, "an array of records")
        names = [name for name in array.dtype.names if not array.dtype[name].shape]
        columns = {
            name: array[name].astype(str if kind.kind == "S" else kind.newbyteorder("="))
            for name in names
            if (kind := array.dtype[name]).kind != "V"
        }
        return open_frame(pd.DataFrame(columns), hints)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        return None
    if hints.path_column is not None or hints.time_column is not None:
        return open_sheet(_bare(array), hints)
    if array.shape[1] in NARROW:
        refuse_unnamed(_bare(array[:_PEEK]), [], hints)
    return None
