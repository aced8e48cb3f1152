"""Find the roles of the columns of a long table, which has a row for each path and time.

The first rows suggest which columns may name the paths. Those are loaded, and the whole columns
settle the matter. A table that looks long but lacks the usual names is refused with the options
that would read it, since it would otherwise pass for a wide one.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_fits_in_memory
from dfbm.files.options import ReaderOptions
from dfbm.files.tables import checks, roles
from dfbm.files.tables.date_parts import (
    are_years,
    is_date_part,
    may_be_date_parts,
    may_be_periods_of_a_day,
)
from dfbm.files.tables.labels import sorted_codes
from dfbm.files.tables.sheet import Layout, Sheet, Table
from dfbm.files.tables.sorting import combine_codes, sort_into_paths
from dfbm.files.tables.times import read_time_columns, time_candidates
from dfbm.files.time_axis import TimeAxis
from dfbm.model import Array

_MAX_WIDTH = 128  # unless an option says that the table is long
_MAX_KEY_COLUMNS = 8  # whose combinations are searched for one that identifies the rows
_MAX_UNUSUAL_NAMES = 4  # columns without a usual name that are tried as names of paths
_MAX_COORDINATE_RATIO = 5  # between the sizes of the steps of x and of y
_MIN_ROWS = 20  # to recognise a long table by its numbers alone
_UNUSUAL_RANK = len(roles.PATH)  # of a column that no pattern for names of paths matches


def open_long(sheet: Sheet, layout: Layout, options: ReaderOptions) -> Contents | None:
    """Read a long table, given the columns that are known so far. Return None for another kind."""
    if not layout.path and sheet.width > _MAX_WIDTH:
        return None
    if not layout.path and sheet.are_unnamed(range(sheet.width)):
        if not layout.time and not options.times_given and options.time_column is None:
            refuse_unnamed_long_table(sheet)
        return None

    # Propose the roles, from the names and the first rows.
    layout = _with_hurst_and_component(sheet, layout)
    if not layout.time and options.time_column is None:
        layout = replace(layout, time=_find_step_column(sheet, layout))
    taken = {*layout.used, *time_candidates(sheet)}
    if layout.time:
        taken.update(column for column in sheet.edges if is_date_part(sheet, column))
    ranks = dict.fromkeys(layout.path, roles.PATH_RANK) or _path_candidates(sheet, layout, taken)
    taken.update(ranks)
    spare = [c for c in sheet.numeric if c not in taken and not roles.is_serial_number(sheet, c)]
    has_values = any(roles.matches(sheet.names(c), roles.COORDINATE + roles.VALUE) for c in spare)
    if not ranks or not (layout.time or layout.path or layout.values or has_values):
        return None
    values = layout.values or roles.long_value_columns(sheet, spare)

    # Load those columns, and see whether one of the candidates does name the paths.
    numbers = layout.time + (values or spare[:1])
    labels = [*ranks, *layout.labels]
    labels += checks.possible_path_labels(sheet, numbers + labels, options)
    table = sheet.load_columns(numbers, labels)
    require_fits_in_memory(len(table.numbers) * max(2, len(values)), "a long table")
    times = read_time_columns(sheet, table, layout.time, options) if layout.time else None
    path = layout.path or _choose_path_columns(
        sheet,
        table,
        ranks,
        times_repeat=times is not None and _has_duplicates(times.times),
        allow_one_path=bool((layout.hurst or layout.component) and values),
    )
    if not path:
        return None
    if ranks[path[0]] == _UNUSUAL_RANK and times and len(numbers) > len(layout.time) == 1:
        proposed = Layout(time=layout.time, path=path, values=numbers[1:])
        _refuse_parts_of_a_date(sheet, table, proposed, times)
    if not values:
        if not spare:
            raise ValueError("has no column of values beside those of the paths and their times")
        raise roles.choice_error(sheet, spare, "cannot tell which columns hold the values")
    return _read(sheet, table, replace(layout, path=path, values=values), times, options)


def _read(
    sheet: Sheet, table: Table, layout: Layout, times: TimeAxis | None, options: ReaderOptions
) -> Contents:
    """Read a table that is known to be long, and say which columns were used."""
    if options.transpose:
        raise ValueError("has one row for each path and time; omit --transpose")
    unnamed = sheet.are_unnamed(range(sheet.width))
    were_chosen = options.variable is not None
    if not were_chosen and len(layout.values) > 1:
        varying = [column for column in layout.values if np.ptp(table.column(column)) != 0]
        layout = replace(layout, values=varying or layout.values)  # z is often all 0
        if unnamed:
            _require_coordinates(sheet, table, layout)
    if unnamed and options.time_column is None and times and _only_count_rows(table, layout, times):
        layout = replace(layout, time=[])
        times = None
    contents = sort_into_paths(sheet, table, layout, times, options)
    each = f"name in {sheet.describe(layout.labels)}" if unnamed else sheet.titles(layout.labels)
    contents = contents.found_in(f"values from {sheet.describe(layout.values)}, for each {each}")
    note = roles.left_out_note(sheet, layout.used, were_chosen=were_chosen)
    return contents.with_notes(*table.notes, note)


def _require_coordinates(sheet: Sheet, table: Table, layout: Layout) -> None:
    """Refuse unnamed columns of values, unless they move as alike as x and y do."""
    paths = table.labels[layout.path[0]].codes
    steps = [pd.Series(table.column(c)).groupby(paths).diff().abs().mean() for c in layout.values]
    if max(steps) > _MAX_COORDINATE_RATIO * min(steps):
        raise roles.choice_error(sheet, layout.values, roles.DIFFERENT_QUANTITIES)


def _only_count_rows(table: Table, layout: Layout, times: TimeAxis) -> bool:
    """Return whether each row of a path comes one even step after the row before it."""
    paths = combine_codes([table.labels[column].codes.astype(int) for column in layout.path])
    steps = pd.Series(times.times).groupby(paths).diff().dropna()
    return bool(steps.nunique() == 1 and steps.iloc[0] > 0)


def _with_hurst_and_component(sheet: Sheet, layout: Layout) -> Layout:
    """Add the column of H and that of the components. A lower-case h is more often a height."""
    hurst, component = roles.hurst_and_component_columns(sheet)
    given = layout.path + layout.values
    return replace(
        layout,
        hurst=[column for column in hurst if column not in given and sheet.name(column) != "h"],
        component=[column for column in component if column not in given],
    )


def _has_duplicates(times: Array) -> bool:
    """Return whether some time occurs twice. The first rows usually show it, and sooner."""
    return bool(pd.Index(times[:99_999]).has_duplicates or pd.Index(times).has_duplicates)


def _path_candidates(sheet: Sheet, layout: Layout, taken: set[int]) -> dict[int, int]:
    """Return the columns that may name the paths, the likeliest first, with their ranks."""
    times_restart = _times_seem_to_restart(sheet, layout.time)
    usual = {}
    unusual = {}
    for column in sorted(set(range(sheet.width)) - taken):
        names = sheet.names(column)
        cells = sheet.first_cells(column)
        distinct = len(set(cells))
        if roles.matches(names, roles.QUANTITY) or (
            distinct == len(cells) > 1 and not times_restart
        ):
            continue
        if (rank := roles.rank(names, roles.PATH)) is not None:
            # Labels such as 1.1 and 1.2 must recur, as `path` or `walk` may name the values.
            may_be_values = roles.matches(names, roles.VALUE) or not times_restart
            recurs = 4 * distinct < len(cells) or (distinct > 0 and not may_be_values)
            if sheet.could_label(column) or (recurs and len(sheet.numeric) > 1):
                usual[column] = rank
        elif (times_restart or distinct == 1) and _may_be_key(sheet, column):
            unusual[column] = _UNUSUAL_RANK
    if usual:
        return dict(sorted(usual.items(), key=lambda item: item[1]))
    return unusual if layout.time and len(unusual) <= _MAX_UNUSUAL_NAMES else {}


def _may_be_key(sheet: Sheet, column: int) -> bool:
    return sheet.could_label(column) and not roles.is_measurement(sheet.names(column))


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


def _refuse_parts_of_a_date(sheet: Sheet, table: Table, layout: Layout, times: TimeAxis) -> None:
    """Refuse times and unusually named paths that may be years and months, or days and hours."""
    codes, names = sorted_codes(table.labels[layout.path[0]])
    distinct = pd.unique(times.times)
    otherwise = f"--path-column {sheet.option_value(layout.path)}"
    if times.epoch is None and may_be_date_parts(names, distinct):
        raise _date_parts_error(sheet, layout.path + layout.time, otherwise)
    are_of_a_year = times.epoch is None and may_be_date_parts(distinct, names)
    are_days = times.epoch is not None and (np.diff(np.sort(distinct)) == 1).any()
    are_of_a_day = are_days and may_be_periods_of_a_day(names)
    if are_of_a_year or are_of_a_day:
        cells = pd.Series(table.column(layout.values[0])).groupby([times.times, codes]).first()
        if not checks.wander_apart(cells.unstack().to_numpy(np.float64)):
            raise _date_parts_error(sheet, layout.time + layout.path, otherwise)


def _date_parts_error(sheet: Sheet, columns: list[int], otherwise: str) -> ValueError:
    return ValueError(
        f"{sheet.describe(columns)} may be the parts of a date; if so, give --time-column "
        f"{sheet.option_value(columns)}, and if not, {otherwise}"
    )


def refuse_unnamed_long_table(sheet: Sheet) -> None:
    """Refuse a table with no names, if two of its columns count the paths and their times."""
    labels = [column for column in range(sheet.width) if sheet.could_label(column)]
    if len(labels) < 2 or sheet.width < 3 or not any(map(sheet.is_in_runs, labels)):
        return
    table = sheet.load_columns([], labels[:_MAX_KEY_COLUMNS])
    for key in map(sorted, _unique_keys(table)):
        numbered = [sorted_codes(table.labels[column]) for column in key]
        names = [labels for _, labels in numbered]
        if may_be_date_parts(names[1], names[0]):
            return
        if may_be_date_parts(names[0], names[1]):
            years, months = (labels[codes] for codes, labels in numbered[:2])
            if len(names[1]) == 12 and np.diff(12 * years + months).max() > 1:
                # The rows are no even steps.
                raise _date_parts_error(sheet, key, "--time-column none")
            return
        year = key[0] - 1
        are_months_and_days = len(key) == 2 and len(names[0]) <= 12 and len(names[1]) in (30, 31)
        if are_months_and_days and year >= 0 and are_years(sheet.first_values(year)):
            raise _date_parts_error(sheet, [year, *key], "--path-column and --time-column")
        values = [column for column in sheet.numeric if column not in key]
        is_sorted = any(np.mean(np.diff(table.labels[c].codes) != 0) < 0.4 for c in key)
        if len(key) == 2 and values and is_sorted:
            sample = next((column for column in values if column not in labels), values[0])
            path, time = _path_before_time(sheet, table, key, sample)
            remedy = f"--path-column {sheet.title(path)} --time-column {sheet.title(time)}"
            if len(values) > 1:
                remedy += f", and --variable, one or more (with commas) of: {sheet.titles(values)}"
            raise ValueError(
                "seems to have one row for each path and time, but no header; add one, or give "
                + remedy
            )


def _path_before_time(sheet: Sheet, table: Table, key: list[int], value: int) -> list[int]:
    """Order two columns of labels. A column of values changes less within a path than across."""
    values = pd.Series(sheet.load_columns([value]).column(value))

    def order(column: int) -> tuple[bool, float]:
        step = values.groupby(table.labels[column].codes).diff().abs().median()
        return column not in sheet.word_columns, step

    return sorted(key, key=order)


def _find_step_column(sheet: Sheet, layout: Layout) -> list[int]:
    """Return the column that numbers each path's rows under an unusual name, if one does."""
    named = [column for column in range(sheet.width) if sheet.name(column) or not sheet.headers]
    taken = layout.values + layout.hurst + layout.component
    labels = [column for column in named if column not in taken and _may_be_key(sheet, column)]
    values = [c for c in named if c not in sheet.word_columns and c not in labels]
    if not values or (len(values) > 3 and not layout.path and roles.are_numbered(sheet, values)):
        return []
    if not 2 <= len(labels) <= _MAX_KEY_COLUMNS or sheet.word_columns.issuperset(labels):
        return []
    paths = set(layout.path) or {c for c in labels if roles.matches(sheet.names(c), roles.PATH)}
    table = sheet.load_columns([], labels)
    keys = [
        key
        for key in _unique_keys(table)
        if key - paths - sheet.word_columns and key.issuperset(layout.path)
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
