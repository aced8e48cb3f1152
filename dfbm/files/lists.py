"""Lists of paths, and of tracks that have a column for each coordinate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import float_type
from dfbm.files.hints import Hints
from dfbm.files.recognition import is_ramp
from dfbm.files.tables.opening import open_frame
from dfbm.files.tracks import Tracks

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
