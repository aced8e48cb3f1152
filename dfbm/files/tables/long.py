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
from dfbm.files.recognition import rises_evenly
from dfbm.files.tables import checks, roles
from dfbm.files.tables.calendar import is_date_part, may_be_date_parts
from dfbm.files.tables.labels import (
    PathLayout,
    arrange,
    hurst_values_in,
    names_in_rows,
    sorted_codes,
)
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.tables.times import read_time_columns, time_candidates
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted, printable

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


def open_long(
    sheet: Sheet,
    given_paths: list[int],
    time_columns: list[int],
    given_values: list[int],
    options: ReaderOptions,
) -> Contents | None:
    """Read a long table, given the columns that are known so far. Return None for another kind."""
    unnamed = sheet.are_unnamed(range(sheet.width))
    if not given_paths and (sheet.width > _MAX_WIDTH or unnamed):
        if sheet.width <= _MAX_WIDTH and not (time_columns or options.axes or options.times_given):
            refuse_unnamed_long_table(sheet)
        return None

    # Find the roles of the columns, as far as their names and first rows show them.
    hurst, component = _hurst_and_component(sheet, excluded=given_paths + given_values)
    taken = {*hurst, *component, *given_values}
    if not time_columns and options.time_column is None:
        time_columns = _find_step_column(sheet, given_paths, taken)
    taken.update(time_columns, time_candidates(sheet))
    if time_columns:
        taken.update(column for column in sheet.edges if is_date_part(sheet, column))
    path_ranks = dict.fromkeys(given_paths, roles.PATH_RANK)
    path_ranks = path_ranks or _path_candidates(sheet, time_columns, taken)
    taken.update(path_ranks)
    spare = [c for c in sheet.numeric if c not in taken and not roles.is_serial_number(sheet, c)]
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
    numbers = {*value_columns, *time_columns} - sheet.word_columns
    labels = {*path_ranks, *hurst, *component, *time_columns} - numbers
    labels.update(checks.possible_path_labels(sheet, [*numbers, *labels], options))
    table = sheet.load(sorted(numbers), sorted(labels))
    require_fits_in_memory(len(table.numbers) * max(2, len(value_columns)), "a long table")
    times = read_time_columns(sheet, table, time_columns, options) if time_columns else None
    path_columns = given_paths or _choose_path_columns(
        sheet,
        table,
        path_ranks,
        times_repeat=times is not None and _has_duplicates(times.times),
        allow_one_path=bool(hurst or component) and values_error is None,
    )
    if not path_columns:
        return None
    keys = _KeyColumns(path=path_columns, hurst=hurst, component=component, time=time_columns)
    if path_ranks[path_columns[0]] == _UNUSUAL_RANK and value_columns:
        _refuse_parts_of_a_date(sheet, table, keys, table.column(value_columns[0]))
    if values_error is not None:
        raise values_error
    if options.transpose:
        raise ValueError("has one row for each path and time; omit --transpose")
    if unnamed and not given_values and len(value_columns) > 1:
        checks.require_like_coordinates(sheet, value_columns, table.first_rows(value_columns))

    values = {column: table.column(column) for column in value_columns}
    if not given_values:  # z is often all 0
        values = {c: column for c, column in values.items() if np.ptp(column) != 0} or values
    if unnamed and options.time_column is None and times and _only_counts_rows(table, keys, times):
        keys = keys._replace(time=[])
        times = None
    contents = _gather_paths(sheet, table, keys, times, values, options)
    each = f"name in {sheet.describe(keys.labels)}" if unnamed else sheet.titles(keys.labels)
    source = f"values from {sheet.describe(list(values))}, for each {each}"
    used = [*keys.labels, *keys.time, *values]
    note = roles.left_out_note(sheet, used, were_chosen=bool(given_values))
    return contents.found_in(source).with_notes(*table.notes, note)


def _hurst_and_component(sheet: Sheet, excluded: list[int]) -> tuple[list[int], list[int]]:
    """Return the column of H and that of the components. A lower-case h is more often a height."""
    hurst, component = roles.hurst_and_component_columns(sheet)
    for column in hurst:
        name = sheet.name(column)
        if len(name) == 1 and name.islower():
            hurst = []
    return [c for c in hurst if c not in excluded], [c for c in component if c not in excluded]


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
        if column in taken or roles.matches(names, roles.QUANTITY):
            continue
        if not sheet.could_label(column) and not _has_fractional_names(
            sheet, column, times_restart
        ):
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


def _has_fractional_names(sheet: Sheet, column: int, times_restart: bool) -> bool:
    """Return whether a column with a usual name for paths has labels such as 1.1 and 1.2."""
    names = sheet.names(column)
    if not roles.matches(names, roles.PATH) or not sheet.first_cells(column):
        return False
    if roles.matches(names, roles.VALUE) or len(sheet.numeric) < 2:
        return len(set(sheet.first_cells(column))) < len(sheet.first_cells(column)) / 4
    return times_restart or sheet.is_in_runs(column)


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


def _refuse_parts_of_a_date(
    sheet: Sheet, table: Table, keys: _KeyColumns, values: AnyArray
) -> None:
    """Refuse times and unusually named paths that may be years and their months or days."""
    time = keys.time[0]
    path = keys.path[0]
    if len(keys.time) > 1 or time in table.labels:
        return
    codes, names = sorted_codes(table.labels[path])
    times = pd.unique(table.column(time))
    if may_be_date_parts(names, times):
        raise _date_parts_error(sheet, [path, time], f"--path-column {sheet.title(path)}")
    if may_be_date_parts(times, names):
        by_year = pd.Series(values).groupby([table.column(time), codes]).first().unstack()
        if not checks.columns_wander_apart(by_year.to_numpy(np.float64)):
            raise _date_parts_error(sheet, [time, path], f"--path-column {sheet.title(path)}")


def _date_parts_error(sheet: Sheet, columns: list[int], otherwise: str) -> ValueError:
    return ValueError(
        f"{sheet.describe(columns)} may be the parts of a date; if so, give --time-column "
        f"{','.join(map(sheet.title, columns))}, and if not, {otherwise}"
    )


def refuse_unnamed_long_table(sheet: Sheet) -> None:
    """Refuse a table with no names, if two of its columns count the paths and their times."""
    labels = [column for column in range(sheet.width) if sheet.could_label(column)]
    if len(labels) < 2 or sheet.width < 3 or not any(map(sheet.is_in_runs, labels)):
        return
    labels = labels[:_MAX_KEY_COLUMNS]
    table = sheet.load([], labels)
    for key in map(sorted, _unique_keys(table)):
        codes, names = zip(*(sorted_codes(table.labels[column]) for column in key), strict=True)
        if may_be_date_parts(*names[:2]) or may_be_date_parts(*names[1::-1]):
            return
        values = [column for column in sheet.numeric if column not in key]
        if len(key) > 2 or not values or min(np.mean(np.diff(part) != 0) for part in codes) > 0.4:
            continue
        # Values change less within a path than between paths.
        column = next((c for c in values if c not in labels), values[0])
        series = pd.Series(sheet.load([column], []).column(column))
        steps = [series.groupby(part).diff().abs().median() for part in codes]
        is_first = key[0] in sheet.word_columns or steps[0] <= steps[1]
        path, time = key if is_first and key[1] not in sheet.word_columns else key[::-1]
        raise ValueError(
            "seems to have one row for each path and time, but no header; add one, or give "
            f"--path-column {sheet.title(path)}, --time-column {sheet.title(time)}, and "
            f"--variable, one or more (with commas) of: {sheet.titles(values)}"
        )


def _find_step_column(sheet: Sheet, given_paths: list[int], taken: set[int]) -> list[int]:
    """Return the column that numbers each path's rows under an unusual name, if one does."""
    named = [column for column in range(sheet.width) if sheet.name(column) or not sheet.headers]
    labels = [
        column
        for column in named
        if column not in taken
        and sheet.could_label(column)
        and not roles.is_measurement(sheet.names(column))
    ]
    values = [c for c in named if c not in sheet.word_columns and c not in labels]
    if not values or (len(values) > 3 and not given_paths and roles.are_numbered(sheet, values)):
        return []
    if not 2 <= len(labels) <= _MAX_KEY_COLUMNS or sheet.word_columns.issuperset(labels):
        return []
    paths = set(given_paths) or {c for c in labels if roles.matches(sheet.names(c), roles.PATH)}
    table = sheet.load([], labels)
    keys = [
        key
        for key in _unique_keys(table)
        if key - paths - sheet.word_columns and key.issuperset(given_paths)
    ]
    if not keys:
        return []
    if len(keys) == 1 and len(keys[0] - paths) == 1:
        return list(keys[0] - paths)
    columns = sorted(set.union(*keys))
    if may_be_date_parts(*(sorted_codes(table.labels[column])[1] for column in columns[:2])):
        raise _date_parts_error(sheet, columns, "--path-column and --time-column")
    raise ValueError(
        "seems to have one row for each path and time; give --path-column and --time-column, "
        f"from among: {sheet.titles(columns)}"
    )


def _unique_keys(table: Table) -> list[set[int]]:
    """Return the sets of columns whose labels recur, but together identify each row.

    These are pairs if any pair will do, and otherwise all the columns whose labels recur.
    """
    labels = table.labels
    codes = pd.DataFrame({column: labels[column].codes for column in labels})
    recurring = [c for c in labels if 1 < len(labels[c].categories) <= len(codes) / 2]
    if len(codes) < _MIN_ROWS or len(recurring) < 2:
        return []
    pairs = combinations(recurring, 2)
    if keys := [set(pair) for pair in pairs if not codes.duplicated(list(pair)).any()]:
        return keys
    return [] if codes.duplicated(recurring).any() else [set(recurring)]


def _only_counts_rows(table: Table, keys: _KeyColumns, times: TimeAxis) -> bool:
    """Return whether each row of a path comes one even step after the row before it."""
    paths = _combine_codes([table.labels[column].codes.astype(int) for column in keys.path])
    steps = pd.Series(times.times).groupby(paths).diff().dropna()
    return bool(steps.nunique() == 1 and steps.iloc[0] > 0)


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
    row_times: TimeAxis | None,
    values: dict[int, AnyArray],
    options: ReaderOptions,
) -> Contents:
    """Sort the rows into paths. Each column in `values` gives one path for each name."""
    codes = {}
    for column in keys.labels:
        codes[column], labels = sorted_codes(table.labels[column])
        # A mark such as 0 is meant for the values, and is a proper name.
        if marks := [mark for mark in options.missing.numbers if mark < 0]:
            codes[column][np.isin(labels, marks)[codes[column]]] = -1
    times = None if row_times is None else row_times.times
    rows, selection, starts, places, times = _sort_rows(sheet, table, keys, codes, times)
    tracks = [
        Tracks(starts, places, column[selection].astype(np.float64, copy=False))
        for column in values.values()
    ]
    if times is None and len(tracks) > 1 and rises_evenly(tracks[0].values[: starts[1]]):
        raise ValueError("its first column of values rises evenly; if so, give it as --time-column")
    if options.path_column is None and not (row_times and row_times.dated):
        unused = set(table.labels).difference(keys.labels, keys.time)
        others = {column: table.labels[column][selection] for column in unused}
        checks.require_unbroken_paths(sheet, others, tracks[0].values, starts[:-1], keys.path)

    first_rows = rows[starts[:-1]]
    arrangement = arrange(
        _combine_codes([codes[column][first_rows] for column in keys.path]),
        hurst_values_in(table.labels[keys.hurst[0]])[first_rows] if keys.hurst else None,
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
    if row_times is None or times is None:
        return contents
    return replace(contents, time_axis=replace(row_times, times=times))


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
            row = int(rows[repeats[0]])
            share = f"{len(np.unique(paths[repeats])):,} of {len(np.unique(paths)):,}"
            raise _repeated_row_error(sheet, table, keys, row, times[row], share)
    starts = np.concatenate([[0], np.flatnonzero(paths[1:] != paths[:-1]) + 1, [len(paths)]])
    return _SortedRows(rows=rows, selection=selection, starts=starts, places=places, times=grid)


def _combine_codes(columns: list[Indices]) -> Indices:
    """Return one code for each combination of codes, in lexicographic order."""
    combined = columns[0]
    for codes in columns[1:]:
        combined = pd.factorize(combined * (int(codes.max()) + 2) + codes + 1, sort=True)[0]
    return combined


def _repeated_row_error(
    sheet: Sheet, table: Table, keys: _KeyColumns, row: int, time: float, share: str
) -> ValueError:
    """Return the error for a row whose path has another at its time, as a `share` of paths have."""
    names = [printable(str(table.labels[column][row])) for column in keys.path]
    path = ", ".join(
        f"{sheet.titles([c])} {name}" for c, name in zip(keys.path, names, strict=True)
    )
    when = table.labels[keys.time[0]][row] if keys.time[0] in table.labels else f"{time:.12g}"
    problem = f"{path} has two rows at {sheet.titles(keys.time)} {when}"
    if names[0].startswith("-"):
        return ValueError(f"{problem}; if that marks a row with no path, give --missing={names[0]}")
    return ValueError(
        f"{problem}, and {share} paths have such rows. If a track splits or merges there, give "
        "each branch a name of its own; if a row is repeated, remove it; if another column "
        "tells the paths apart, give it too, as in "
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
        labels = names_in_rows(table.labels[column], rows)
        names[sheet.name(column) or "path"] = np.tile(labels, len(value_columns))
    if len(value_columns) > 1:
        if "column" in names:  # the user's own, which the names of the value columns would hide
            names["column_label"] = names.pop("column")
        names["column"] = sheet.distinct_names(value_columns).repeat(len(rows))
    return names
