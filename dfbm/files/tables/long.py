"""Read a long table, which has one row for each path and time, in any order.

The first rows suggest which columns may name the paths. Those are loaded, the whole columns settle
the matter, and the rows are sorted into paths. A table that looks long but lacks the usual names is
refused with the options that would read it, since it would otherwise pass for a wide one.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_fits_in_memory
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_index_name, is_whole, rises_evenly
from dfbm.files.tables import roles
from dfbm.files.tables.roles import PathLayout
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.tables.times import read_time_columns, time_candidates
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted, printable

HEADERLESS_WIDTHS = range(3, 7)  # of a table that may be long although it has no header
_MAX_WIDTH = 128  # unless an option says that the table is long
_MAX_KEY_COLUMNS = 8  # whose combinations are searched for one that identifies the rows
_MAX_UNUSUAL_NAMES = 4  # columns without a usual name that are tried as names of paths
_MIN_ROWS = 20  # to recognise a long table by its numbers alone
_UNUSUAL_RANK = len(roles.PATH)  # of a column that no pattern for names of paths matches


class _KeyColumns(NamedTuple):
    """The columns that say which value a row holds. Any but `path` may be empty."""

    path: list[int]
    hurst: list[int]
    component: list[int]
    time: list[int]

    @property
    def labels(self) -> list[int]:
        """The columns that together identify one path."""
        return self.path + self.hurst + self.component


def open_long(sheet: Sheet, time_columns: list[int], options: ReaderOptions) -> Contents | None:
    """Read a long table. Return None if the table is not of that kind."""
    given_paths = []
    if options.path_column is not None:
        given_paths = sheet.find_columns("--path-column", options.path_column)
    given_values = []
    if options.variable is not None:
        given_values = roles.variable_columns(sheet, options.variable)
    if not given_paths and (sheet.width > _MAX_WIDTH or not sheet.headers):
        if not time_columns:
            refuse_headerless_long_table(sheet, options)
        return None

    # Find the roles of the columns, as far as their names and first rows show them.
    hurst, component = _hurst_and_component(sheet, excluded=given_paths + given_values)
    taken = {*hurst, *component, *given_values}
    if not time_columns and options.time_column is None:
        time_columns = _find_step_column(sheet, given_paths, taken)
    taken.update(time_columns, time_candidates(sheet))
    path_ranks = dict.fromkeys(given_paths, roles.PATH_RANK)
    path_ranks = path_ranks or _path_candidates(sheet, time_columns, taken)
    taken.update(path_ranks)
    spare = [c for c in sheet.numeric if c not in taken and not _is_serial_number(sheet, c)]
    named_values = any(roles.matches(sheet.names(c), roles.COORDINATE + roles.VALUE) for c in spare)
    if not path_ranks or not (time_columns or given_paths or given_values or named_values):
        return None
    values_error = None
    try:
        value_columns = given_values or roles.long_value_columns(sheet, spare)
    except ValueError as error:  # it counts only if the table does turn out to be long
        values_error = error
        value_columns = spare[:1]

    # Load those columns, and see whether one of the candidates does name the paths.
    number_columns = sorted({*value_columns, *(set(time_columns) - sheet.word_columns)})
    label_columns = {*path_ranks, *hurst, *component, *(set(time_columns) & sheet.word_columns)}
    table = sheet.load(number_columns, sorted(label_columns))
    cells = len(table.numbers) * max(2, len(value_columns))
    require_fits_in_memory(cells - cells % 2, "a long table")
    times = None
    if time_columns:
        times = read_time_columns(sheet, time_columns, table, number_columns, options.date_format)
    path_columns = given_paths or _choose_path_columns(
        sheet,
        table,
        path_ranks,
        times_repeat=times is not None and _has_duplicates(times.times),
        allow_one_path=bool(hurst or component) and values_error is None,
    )
    if not path_columns:
        return None
    if values_error is not None:
        raise values_error
    if options.transpose:
        raise ValueError("has one row for each path and time; omit --transpose")

    values = {c: table.numbers.column(number_columns.index(c)) for c in value_columns}
    if not given_values:  # z is often all 0
        values = {c: column for c, column in values.items() if np.ptp(column) != 0} or values
    keys = _KeyColumns(path=path_columns, hurst=hurst, component=component, time=time_columns)
    contents = _gather_paths(
        sheet, table, keys, None if times is None else times.times, values, options
    )
    if times is not None:
        assert contents.time_axis
        contents = contents.with_times(
            replace(times, times=contents.time_axis.times),
            f"times from {sheet.describe(time_columns)}",
        )
    return _with_sources_noted(contents, sheet, table, keys, list(values))


def _hurst_and_component(sheet: Sheet, excluded: list[int]) -> tuple[list[int], list[int]]:
    """Return the column of H and that of the components. A lower-case h is more often a height."""
    hurst, component = roles.hurst_and_component_columns(sheet)
    for column in hurst:
        name = sheet.name(column)
        if len(name) == 1 and name.islower():
            hurst = []
    return [c for c in hurst if c not in excluded], [c for c in component if c not in excluded]


def _is_serial_number(sheet: Sheet, column: int) -> bool:
    """Return whether a column is an index or an identifier, and so holds no values."""
    named_so = is_index_name(sheet.name(column)) or roles.matches(sheet.names(column), roles.PATH)
    return named_so and bool(sheet.headers) and sheet.could_label(column)


def _has_duplicates(times: Array) -> bool:
    """Return whether some time occurs twice. The first rows usually show it, and sooner."""
    return bool(pd.Index(times[:99_999]).has_duplicates or pd.Index(times).has_duplicates)


def _path_candidates(sheet: Sheet, time_columns: list[int], taken: set[int]) -> dict[int, int]:
    """Return the columns that may name the paths, the likeliest first, with their ranks."""
    times_restart = _times_seem_to_restart(sheet, time_columns)
    usual = {}
    unusual = {}
    for column in range(sheet.width):
        names = sheet.names(column)
        if column in taken or not sheet.could_label(column) or roles.matches(names, roles.QUANTITY):
            continue
        cells = sheet.first_cells(column)
        distinct = len(set(cells))
        if distinct == len(cells) > 1 and not times_restart:
            continue
        if (rank := roles.rank(names, roles.PATH)) is not None:
            usual[column] = rank
        elif (times_restart or distinct == 1) and not roles.is_measurement(names):
            unusual[column] = _UNUSUAL_RANK
    if usual:
        return dict(sorted(usual.items(), key=lambda item: item[1]))
    return unusual if time_columns and len(unusual) <= _MAX_UNUSUAL_NAMES else {}


def _times_seem_to_restart(sheet: Sheet, time_columns: list[int]) -> bool:
    """Return whether the times in the first rows repeat, or both rise and fall."""
    stamps = list(zip(*map(sheet.first_cells, time_columns), strict=False))
    if len(set(stamps)) < len(stamps):
        return True
    if len(time_columns) != 1 or time_columns[0] in sheet.word_columns:
        return False
    directions = set(np.sign(np.diff(sheet.first_values(time_columns[0])))) - {0}
    return len(directions) > 1


def _choose_path_columns(
    sheet: Sheet, table: Table, ranks: dict[int, int], *, times_repeat: bool, allow_one_path: bool
) -> list[int]:
    """Choose among the loaded candidates for the names of the paths; there may be none.

    A name must belong to several rows. Unless the times repeat, its column must have a usual name.
    """
    name_counts = {column: len(table.labels[column].categories) for column in ranks}
    suitable = [
        column
        for column, rank in ranks.items()
        if 1 < name_counts[column] < len(table.numbers) and (times_repeat or rank <= roles.ID_RANK)
    ]
    if not suitable and allow_one_path:
        return [column for column in ranks if name_counts[column] == 1][:1]
    if len(suitable) > 1 and ranks[suitable[0]] == _UNUSUAL_RANK:
        raise ValueError(
            "the times repeat; give --path-column, the column that names each row's path: "
            f"one of {sheet.titles(suitable)}"
        )
    # Tracks may be numbered from 1 in each run, so both `run` and `track` are taken.
    return [column for column in suitable if ranks[column] == roles.PATH_RANK] or suitable[:1]


def refuse_headerless_long_table(sheet: Sheet, options: ReaderOptions) -> None:
    """Refuse a table with no header that looks long, unless some option says how to read it."""
    no_options = options == ReaderOptions(needs=options.needs)
    if sheet.headers or sheet.width not in HEADERLESS_WIDTHS or not no_options:
        return
    last = sheet.first_values(sheet.width - 1)
    if len(last) < _MIN_ROWS or is_whole(last):
        return
    first = sheet.first_values(0)
    second = sheet.first_values(1)
    for names, times in (first, second), (second, first):
        like_names = is_whole(names) and 1 < len(set(names)) <= len(names) / 3
        if like_names and len(times) and (is_whole(times) or rises_evenly(times[:8])):
            raise ValueError(
                "seems to have one row for each path and time, but no header; add one, or give "
                "--path-column, --time-column and --variable as the columns' numbers, from 1"
            )


def _find_step_column(sheet: Sheet, given_paths: list[int], taken: set[int]) -> list[int]:
    """Return the column that numbers each path's rows under an unusual name, if one does."""
    named = [column for column in range(sheet.width) if sheet.name(column)]
    labels = [
        column
        for column in named
        if column not in taken
        and sheet.could_label(column)
        and not roles.is_measurement(sheet.names(column))
    ]
    values = [c for c in named if c not in sheet.word_columns and c not in labels]
    if not values or (len(values) > 3 and roles.are_numbered(sheet, values)):
        return []
    if not 2 <= len(labels) <= _MAX_KEY_COLUMNS or sheet.word_columns.issuperset(labels):
        return []
    paths = set(given_paths) or {c for c in labels if roles.matches(sheet.names(c), roles.PATH)}
    keys = [
        key
        for key in _unique_keys(sheet, labels)
        if key - paths - sheet.word_columns and key.issuperset(given_paths)
    ]
    if not keys:
        return []
    if len(keys) == 1 and len(keys[0] - paths) == 1:
        return list(keys[0] - paths)
    raise ValueError(
        "seems to have one row for each path and time; give --path-column and --time-column, "
        f"from among: {sheet.titles(sorted(set.union(*keys)))}"
    )


def _unique_keys(sheet: Sheet, columns: list[int]) -> list[set[int]]:
    """Return the sets of columns whose labels recur, but together identify each row.

    These are pairs if any pair will do, and otherwise all the columns whose labels recur.
    """
    labels = sheet.load([], columns).labels
    codes = pd.DataFrame({column: labels[column].codes for column in columns})
    recurring = [c for c in columns if 1 < len(labels[c].categories) <= len(codes) / 2]
    if len(codes) < _MIN_ROWS or len(recurring) < 2:
        return []
    pairs = combinations(recurring, 2)
    if keys := [set(pair) for pair in pairs if not codes.duplicated(list(pair)).any()]:
        return keys
    return [] if codes.duplicated(recurring).any() else [set(recurring)]


class _SortedRows(NamedTuple):
    """The rows that have a path and a time, sorted by path and then by time."""

    rows: Indices
    selection: Indices | slice  # picks those rows, without a copy if they are all and in order
    starts: Indices  # where each path begins among them, as in `Tracks`
    places: Indices  # the index of each one's time in `times`
    times: Array | None  # the distinct times; None if a path's rows are its steps


def _gather_paths(
    sheet: Sheet,
    table: Table,
    keys: _KeyColumns,
    row_times: Array | None,
    values: dict[int, AnyArray],
    options: ReaderOptions,
) -> Contents:
    """Sort the rows into paths. Each column in `values` gives one path for each name."""
    codes = {column: roles.sorted_codes(table.labels[column])[0] for column in keys.labels}
    rows, selection, starts, places, times = _sort_rows(sheet, table, keys, codes, row_times)
    tracks = [
        Tracks(starts, places, column[selection].astype(np.float64, copy=False))
        for column in values.values()
    ]
    if times is None and len(tracks) > 1 and rises_evenly(tracks[0].values[: starts[1]]):
        raise ValueError("its first column of values rises evenly; if so, give it as --time-column")

    first_rows = rows[starts[:-1]]
    arrangement = roles.arrange(
        _combine_codes([codes[column][first_rows] for column in keys.path]),
        roles.hurst_values_in(table.labels[keys.hurst[0]])[first_rows] if keys.hurst else None,
        table.labels[keys.component[0]][first_rows] if keys.component else None,
    )
    contents = _arranged_contents(
        Tracks.concatenate(tracks),
        _repeat_for_columns(arrangement, len(tracks), as_components=options.needs.components),
        size=int(places.max()) + 1,
        dtype=table.numbers.dtype,
    )
    if not arrangement.leading_dims:
        names = _path_names(sheet, table, keys.path, list(values), first_rows)
        contents = replace(contents, names=names)
    if dropped := len(table.numbers) - len(rows):
        contents = contents.with_notes(
            f"left out {counted(dropped, 'row')} with no path or no time"
        )
    return replace(contents, time_axis=None if times is None else TimeAxis(times))


def _sort_rows(
    sheet: Sheet, table: Table, keys: _KeyColumns, codes: dict[int, Indices], times: Array | None
) -> _SortedRows:
    """Sort the rows, given the codes of their labels and their times. Refuse a repeated row."""
    usable = np.all([column >= 0 for column in codes.values()], axis=0)
    if times is not None:
        usable &= np.isfinite(times)
    rows = np.flatnonzero(usable)
    if not rows.size:
        raise ValueError("no row has both a path and a time")
    selection = rows if len(rows) < len(usable) else slice(None)
    paths = _combine_codes([column[selection] for column in codes.values()])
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
            raise _repeated_row_error(sheet, table, keys, int(rows[repeats[0]]), times)
    starts = np.concatenate([[0], np.flatnonzero(paths[1:] != paths[:-1]) + 1, [len(paths)]])
    return _SortedRows(rows=rows, selection=selection, starts=starts, places=places, times=grid)


def _combine_codes(columns: list[Indices]) -> Indices:
    """Return one code for each combination of codes, in lexicographic order."""
    combined = columns[0]
    for codes in columns[1:]:
        combined = pd.factorize(combined * (int(codes.max()) + 2) + codes + 1, sort=True)[0]
    return combined


def _repeated_row_error(
    sheet: Sheet, table: Table, keys: _KeyColumns, row: int, times: Array
) -> ValueError:
    path = ", ".join(
        f"{sheet.titles([column])} {printable(str(table.labels[column][row]))}"
        for column in keys.path
    )
    time = table.labels[keys.time[0]][row] if keys.time[0] in table.labels else f"{times[row]:.12g}"
    return ValueError(
        f"{path} has two rows at {sheet.titles(keys.time)} {time}; remove one, or, if another "
        "column tells such paths apart, give it too, as in "
        f"--path-column {sheet.titles(keys.path[:1])},OTHER"
    )


def _repeat_for_columns(one_column: PathLayout, count: int, *, as_components: bool) -> PathLayout:
    """Arrange `count` columns of values, as further paths or as components."""
    if count == 1:
        return one_column
    order, leading_dims, coords = one_column
    orders = [order + column * order.size for column in range(count)]
    if as_components and "component" not in leading_dims:
        return PathLayout(np.stack(orders, axis=-2), (*leading_dims, "component"), coords)
    coords = {
        name: (dims, np.tile(labels, count) if dims == "sample" else labels)
        for name, (dims, labels) in coords.items()
    }
    return PathLayout(np.concatenate(orders, axis=-1), leading_dims, coords)


def _arranged_contents(
    tracks: Tracks, arrangement: PathLayout, *, size: int, dtype: np.dtype[np.floating]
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


def _path_names(
    sheet: Sheet, table: Table, path_columns: list[int], value_columns: list[int], rows: Indices
) -> dict[str, AnyArray]:
    """Return the labels of each path, from one of its `rows`, and the name of its column."""
    names = {}
    for column in path_columns:
        labels = roles.names_in_rows(table.labels[column], rows)
        names[sheet.name(column) or "path"] = np.tile(labels, len(value_columns))
    if len(value_columns) > 1:
        if "column" in names:  # the user's own, which the names of the value columns would hide
            names["column_label"] = names.pop("column")
        names["column"] = np.array(list(map(sheet.name, value_columns)), object).repeat(len(rows))
    return names


def _with_sources_noted(
    contents: Contents, sheet: Sheet, table: Table, keys: _KeyColumns, value_columns: list[int]
) -> Contents:
    """Note which columns gave the values and the times, and which were left out."""
    source = f"values from {sheet.describe(value_columns)}, for each {sheet.titles(keys.labels)}"
    contents = contents.found_in(source)
    unused_note = sheet.unused_note(keys.labels + keys.time + value_columns)
    return contents.with_notes(*table.notes, unused_note)
