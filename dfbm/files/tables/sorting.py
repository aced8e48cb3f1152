"""Sort the rows of a long table into paths, once the role of each column is known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.components import Components
from dfbm.files.contents import Contents
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import rises_evenly
from dfbm.files.tables import checks
from dfbm.files.tables.labels import Arrangement, arrange, names_in_rows, sorted_codes
from dfbm.files.tables.sheet import Layout, Sheet, Table
from dfbm.files.tables.times import read_row_dates
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted, printable

_COMPARED_STEPS = 10_000


class _SortedRows(NamedTuple):
    """The rows that have a path and a time, sorted by path and then by time."""

    rows: Indices
    selection: Indices | slice  # picks those rows, without a copy if they are all and in order
    starts: Indices  # where each path begins among them, as in `Tracks`
    places: Indices  # the index of each one's time in `times`
    times: Array | None  # the distinct times; None if a path's rows are its steps


def sort_into_paths(
    sheet: Sheet, table: Table, layout: Layout, row_times: TimeAxis | None, options: ReaderOptions
) -> Contents:
    """Return a path for each name and each column of values. `row_times` has each row's time."""
    codes = {column: _label_codes(table, column, options) for column in layout.labels}
    rows, selection, starts, places, times = _sort_rows(
        sheet, table, layout, codes, None if row_times is None else row_times.times
    )
    tracks = [
        Tracks(starts, places, table.column(column)[selection].astype(np.float64, copy=False))
        for column in layout.values
    ]
    if times is None and len(tracks) > 1 and rises_evenly(tracks[0].values[: starts[1]]):
        raise ValueError("its first column of values rises evenly; if so, give it as --time-column")
    unused = {c: labels for c, labels in table.labels.items() if c not in layout.used}
    if unused and options.path_column is None and not (row_times and row_times.dated):
        steps = np.diff(tracks[0].values)
        steps[starts[1:-1] - 1] = np.nan
        unused = {column: labels[selection] for column, labels in unused.items()}
        checks.require_unbroken_paths(sheet, unused, steps, layout.path)

    first_rows = rows[starts[:-1]]
    if not options.missing.none:
        _refuse_mark_for_no_path(sheet, table, layout, first_rows, tracks[0])
    samples = combine_codes([codes[column][first_rows] for column in layout.path])
    arrangement = arrange(samples, table, layout, first_rows)
    contents = _arranged_contents(
        Tracks.concatenate(tracks),
        _repeat_for_columns(arrangement, len(tracks), as_components=options.needs.components),
        size=int(places.max()) + 1,
        dtype=table.numbers.dtype,
    )
    components = _components(sheet, table, layout, arrangement, first_rows, contents)
    contents = replace(contents, components=components)
    if not arrangement.leading_dims:
        contents = replace(contents, names=_path_names(sheet, table, layout, first_rows))
    if dropped := len(table.numbers) - len(rows):
        note = f"left out {counted(dropped, 'row')} with no path or no time"
        contents = contents.with_notes(note)
    if row_times is not None and times is not None:
        return replace(contents, time_axis=replace(row_times, times=times))
    if dates := read_row_dates(sheet, layout, len(table.numbers), options):
        days = _shared_days(dates.times[selection], places)
        return replace(contents, row_dates=replace(dates, times=days))
    return contents


def _shared_days(days: Array, places: Indices) -> Array:
    """Return the day of each step, given each row's day and step; NaN where the paths disagree."""
    shared = np.full(int(places.max()) + 1, np.nan)
    shared[places] = days
    shared[places[shared[places] != days]] = np.nan
    return shared


def _refuse_mark_for_no_path(
    sheet: Sheet, table: Table, layout: Layout, first_rows: Indices, tracks: Tracks
) -> None:
    """Refuse a first path that alone has a negative name, if its steps are far the largest."""
    codes, names = sorted_codes(table.labels[layout.path[0]])
    if names.dtype.kind not in "fi" or len(first_rows) < 2:
        return
    first_name, second_name = names[codes[first_rows[:2]]]
    steps = np.abs(np.diff(tracks.values[: tracks.starts[1] + _COMPARED_STEPS]))
    own, others = steps[: tracks.starts[1] - 1], steps[tracks.starts[1] :]
    has_steps = np.isfinite(own).any() and np.isfinite(others).any()
    if first_name < 0 <= second_name and has_steps and np.nanmedian(own) > 4 * np.nanmedian(others):
        raise ValueError(
            f"the rows of {sheet.titles(layout.path[:1])} {first_name:g} lie far apart, unlike a "
            f"path's; if that marks a row with no path, give --missing={first_name:g}, and if "
            "not, --missing=none"
        )


def _label_codes(table: Table, column: int, options: ReaderOptions) -> Indices:
    """Number a column's labels in order, with −1 for none."""
    codes, names = sorted_codes(table.labels[column])
    if marks := options.missing.negative_numbers:
        codes[np.isin(names, marks)[codes]] = -1
    return codes


def _sort_rows(
    sheet: Sheet, table: Table, layout: Layout, codes: dict[int, Indices], times: Array | None
) -> _SortedRows:
    """Sort the rows, given the codes of their labels and their times. Refuse a repeated row."""
    usable = np.all([column >= 0 for column in codes.values()], axis=0)
    if times is not None:
        usable &= np.isfinite(times)
    rows = np.flatnonzero(usable)
    if not rows.size:
        raise ValueError("no row has both a path and a time")
    selection = rows if len(rows) < len(usable) else slice(None)
    paths = combine_codes([column[selection] for column in codes.values()])
    if times is None:
        grid = None
        places = pd.Series(paths).groupby(paths).cumcount().to_numpy()
    else:
        grid, places = distinct_times(times[selection])

    sort_keys = paths * (int(places.max()) + 1) + places
    if not (np.diff(sort_keys) > 0).all():
        order = np.argsort(sort_keys, kind="stable")
        selection = rows = rows[order]
        paths = paths[order]
        places = places[order]
        repeats = np.flatnonzero(np.diff(sort_keys[order]) == 0)
        if repeats.size:
            assert times is not None
            row = int(rows[repeats[0]])
            share = f"{len(np.unique(paths[repeats])):,} of {len(np.unique(paths)):,}"
            raise _repeated_row_error(sheet, table, layout, row, times[row], share)
    starts = np.concatenate([[0], np.flatnonzero(paths[1:] != paths[:-1]) + 1, [len(paths)]])
    return _SortedRows(rows=rows, selection=selection, starts=starts, places=places, times=grid)


def combine_codes(columns: list[Indices]) -> Indices:
    """Return one code for each combination of codes, in lexicographic order."""
    combined = columns[0]
    for codes in columns[1:]:
        combined = pd.factorize(combined * (int(codes.max()) + 2) + codes + 1, sort=True)[0]
    return combined


def _repeated_row_error(
    sheet: Sheet, table: Table, layout: Layout, row: int, time: float, share: str
) -> ValueError:
    """Return the error for a row whose path has another at its time, as a `share` of paths have."""
    names = [printable(str(table.labels[column][row])) for column in layout.path]
    path = ", ".join(
        f"{sheet.titles([c])} {name}" for c, name in zip(layout.path, names, strict=True)
    )
    when = table.labels[layout.time[0]][row] if layout.time[0] in table.labels else f"{time:.12g}"
    problem = f"{path} has two rows at {sheet.titles(layout.time)} {when}"
    if names[0].startswith("-"):
        return ValueError(f"{problem}; if that marks a row with no path, give --missing={names[0]}")
    unused = [column for column in sheet.edges if column not in layout.used]
    others = [c for c in unused if sheet.could_label(c) and sheet.is_in_runs(c)]
    other = sheet.title(others[0]) if len(others) == 1 else "OTHER"
    return ValueError(
        f"{problem}, and {share} paths have such rows. If a track splits or merges there, give "
        "each branch a name of its own; if a row is repeated, remove it; if another column "
        "tells the paths apart, give it too, as in "
        f"--path-column {sheet.titles(layout.path[:1])},{other}"
    )


def _repeat_for_columns(one_column: Arrangement, count: int, *, as_components: bool) -> Arrangement:
    """Arrange `count` columns of values, as further paths or as components."""
    if count == 1:
        return one_column
    order, leading_dims, coords = one_column
    orders = [order + column * order.size for column in range(count)]
    if as_components and "component" not in leading_dims:
        return Arrangement(np.stack(orders, axis=-2), (*leading_dims, "component"), coords)
    coords = {
        name: (dims, np.tile(labels, count) if dims == "sample" else labels)
        for name, (dims, labels) in coords.items()
    }
    return Arrangement(np.concatenate(orders, axis=-1), leading_dims, coords)


def _arranged_contents(
    tracks: Tracks, arrangement: Arrangement, *, size: int, dtype: np.dtype[np.floating]
) -> Contents:
    """Put the tracks, which have some of `size` times, in their places.

    Tracks cannot have leading axes. So components with gaps become further paths, and elsewhere
    the gaps become NaN.
    """
    order, leading_dims, coords = arrangement
    has_gaps = len(tracks.values) < len(tracks) * size
    if not leading_dims or (has_gaps and leading_dims == ("component",) and "H" not in coords):
        coords = {name: labels for name, labels in coords.items() if name == "H"}
        return replace(Contents.from_tracks(tracks, size, dtype), coords=coords)

    def read(start: int, stop: int) -> Array:
        numbers = order[..., start:stop].ravel().tolist()
        rows = [tracks.padded(size, number, number + 1) for number in numbers]
        return np.reshape(rows, (*order.shape[:-1], -1, size))

    contents = Contents.from_local(read, (*order.shape, size), dtype)
    return replace(contents, leading_dims=leading_dims, coords=coords)


def _components(
    sheet: Sheet,
    table: Table,
    layout: Layout,
    arrangement: Arrangement,
    first_rows: Indices,
    contents: Contents,
) -> Components | None:
    """Return the coordinates of the tracks: the columns of values, or those that a column names."""
    order, leading_dims, coords = arrangement
    if not leading_dims:
        names = sheet.distinct_names(layout.values)
        paths = np.arange(len(names) * len(order)).reshape(len(names), -1).T
    elif leading_dims == ("component",) and len(layout.values) == 1:
        _, names = coords["component"]
        paths = order.T
    else:
        return None
    labels = _path_names(sheet, table, replace(layout, values=layout.values[:1]), first_rows)
    labels = {name: values[paths[:, 0]] for name, values in labels.items()}
    return Components(tuple(names), None if contents.leading_dims else paths, labels)


def _path_names(sheet: Sheet, table: Table, layout: Layout, rows: Indices) -> dict[str, AnyArray]:
    """Return the labels of each path, from one of its `rows`, and the name of its column."""
    names = {}
    for column in layout.path:
        labels = names_in_rows(table.labels[column], rows)
        names[sheet.name(column) or "path"] = np.tile(labels, len(layout.values))
    if len(layout.values) > 1:
        if "column" in names:  # the user's own, which the names of the value columns would hide
            names["column_label"] = names.pop("column")
        names["column"] = sheet.distinct_names(layout.values).repeat(len(rows))
    return names
