"""Read a wide table, which has a row or a column for each path.

First the direction of the paths is found: from the options, from where the times stand, or from the
values. Then the cells that are not paths are set aside, such as an index, times or totals.
"""

import re
import warnings
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_fits_in_memory
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    holds_times_in_table,
    is_counter,
    is_increasing,
    is_index_name,
    is_time_name,
    is_whole,
    printed_even_grid,
    rises_evenly,
)
from dfbm.files.rounding import rounding_of
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import LoadedSheet, Sheet, Table, dropped_rows_note
from dfbm.files.tables.times import (
    columns_named_by_times,
    header_times,
    read_time_columns,
    time_candidates,
)
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted

_SAMPLED_COLUMNS = 64  # whose names or values stand for those of all
_MAX_NAMED_COLUMNS = 2**16  # whose names are kept
_MAX_ROWS_TO_SUM = 2**22  # in search of an unnamed row of totals
_SMOOTHER = 0.7  # steps in one direction that are this much smaller show that paths run that way


class _Direction(NamedTuple):
    """Which way the paths run, as far as the first rows show."""

    down: bool  # known to run down the columns
    time_columns: list[int]  # empty if there are none, or if they only label the rows


class _RowLabels(NamedTuple):
    """The columns that label paths which run along the rows. Each is a list of one or none."""

    name: list[int]
    hurst: list[int]
    component: list[int]


def open_wide(sheet: Sheet, time_columns: list[int], options: ReaderOptions) -> Contents:
    """Read a table that has a row or a column for each path."""
    not_values = {*time_columns, *time_candidates(sheet)}
    if options.variable is not None:
        columns = roles.variable_columns(sheet, options.variable)
    else:
        columns = _without_labels_or_totals(
            sheet, [c for c in sheet.numeric if c not in not_values]
        )
    if not columns:
        raise ValueError("holds times but no paths")

    if options.time_column is not None or options.variable is not None:
        down = True
    elif time_columns:
        down, time_columns = _direction_with_time_column(sheet, time_columns, columns, options)
    else:
        down, time_columns = _direction_without_time_column(sheet, columns, options)
    if options.variable is None:
        columns = _without_index_columns(sheet, columns, down)
        if time_columns or not options.transpose:
            named_as_paths = roles.wide_value_columns(sheet, columns)
            down = down or named_as_paths != columns
            columns = named_as_paths

    if down:
        numbers = sorted({*columns, *(set(time_columns) - sheet.word_columns)})
        labels = [column for column in time_columns if column in sheet.word_columns]
        loaded = LoadedSheet.load(sheet, numbers, labels)
        path_columns = np.setdiff1d(loaded.number_columns, time_columns)
        contents = _read_down_columns(loaded, path_columns, time_columns, options)
    else:
        contents = _read_rows_or_single_column(sheet, columns, options)
    return contents


def _without_labels_or_totals(sheet: Sheet, columns: list[int]) -> list[int]:
    """Drop a column of totals; and a seed or an H, beside columns that are timed or numbered."""
    if not sheet.headers or len(columns) < 2:
        return columns
    if timed := columns_named_by_times(sheet, columns):
        return timed
    edges = set(sheet.edges).intersection(columns)
    dropped = {column for column in edges if roles.TOTAL.fullmatch(sheet.name(column))}
    middle = columns[len(columns) // 2 :][:_SAMPLED_COLUMNS]
    patterns = Counter(roles.name_pattern(sheet.name(column)) for column in middle)
    commonest_pattern, _ = patterns.most_common(1)[0]
    if commonest_pattern and len(columns) >= 8:
        hurst, component = roles.hurst_and_component_columns(sheet)
        named = [c for c in edges if roles.matches(sheet.names(c), roles.PATH + roles.QUANTITY)]
        dropped.update(hurst, component, named)
    return [column for column in columns if column not in dropped] or columns


def _without_index_columns(sheet: Sheet, columns: list[int], down: bool) -> list[int]:
    """Drop the first columns, as long as their names and values are those of an index."""
    while sheet.headers and len(columns) > 1:
        name = sheet.name(columns[0])
        values = sheet.first_values(columns[0])
        not_all_zero = len(values) == 1 or bool(values.any())  # paths often all start at 0
        whole = len(values) > 0 and is_whole(values)
        names_paths = roles.rank([name], roles.PATH) == roles.PATH_RANK and len(values) > 1
        if names_paths or name.lower() == "seed":
            is_index = whole and (not_all_zero or down)
        else:
            is_index = is_index_name(name) and not_all_zero and (whole or is_increasing(values))
        if not is_index:
            break
        columns = columns[1:]
    return columns


def _direction_with_time_column(
    sheet: Sheet, time_columns: list[int], columns: list[int], options: ReaderOptions
) -> _Direction:
    """Decide whether a column that looks like times is that, or only labels the rows."""
    down = _Direction(down=True, time_columns=time_columns)
    along_rows = _Direction(down=False, time_columns=[])
    header = header_times(sheet, columns, options)
    column = time_columns[0]
    values = sheet.first_values(column)
    named_as_time = any(map(is_time_name, sheet.names(column)))
    numeric = column not in sheet.word_columns
    # A `t` in the corner may name the header's times, with an index below it.
    may_name_header = len(columns) > 1 and header is not None and column == 0 and is_whole(values)
    if named_as_time and numeric and not may_name_header:
        return down
    if options.transpose or len(columns) == 1:
        # Here a `step` or `frame` that only counts is an index, as the docs promise.
        may_be_index = numeric and not named_as_time and not options.needs.free
        if may_be_index and len(values) > 0 and is_counter(values):
            return _Direction(down=True, time_columns=[])
        return down
    runs_down = _values_run_down(sheet, columns)
    if runs_down is None and header is not None:
        if header.dated or not is_whole(header.times):
            return along_rows
        if numeric:
            raise ValueError(
                f"both the header and {sheet.describe(time_columns)} may hold the times; if paths "
                "run down the columns, add --transpose; if along the rows, leave that column "
                "unnamed"
            )
    return along_rows if runs_down is False else down


def _direction_without_time_column(
    sheet: Sheet, columns: list[int], options: ReaderOptions
) -> _Direction:
    """Find the direction where no column is named for times. pandas leaves their index unnamed."""
    index_column = None
    if sheet.headers and len(columns) > 1 and is_index_name(sheet.name(columns[0])):
        index_column, *columns = columns
    elif sheet.headers and 0 not in columns and is_index_name(sheet.name(0)):
        index_column = 0
    time_columns = []
    if index_column is not None and _could_be_times(sheet.first_values(index_column), options):
        time_columns = [index_column]

    along_rows = _Direction(down=False, time_columns=[])
    header = header_times(sheet, columns, options)
    if options.transpose:
        return _Direction(down=len(sheet.first_cells(columns[0])) > 1, time_columns=time_columns)
    if header is not None and (header.dated or not is_whole(header.times)):
        return along_rows
    header_may_number_paths = header is not None
    values_decide = header_may_number_paths or _may_run_down(sheet, columns)
    runs_down = _values_run_down(sheet, columns) if values_decide or time_columns else None
    if values_decide and runs_down:
        return _Direction(down=True, time_columns=time_columns)
    if time_columns and not header_may_number_paths and runs_down is not False:
        has_fractions = not is_whole(sheet.first_values(time_columns[0]))
        if has_fractions:
            return _Direction(down=True, time_columns=time_columns)
    return along_rows


def _could_be_times(index: Array, options: ReaderOptions) -> bool:
    """Return whether an unnamed index rises, and does more than count the rows."""
    if len(index) < 2 or is_counter(index):
        return False
    return is_increasing(index - min(index[0], 0) if options.needs.free else index)


def _may_run_down(sheet: Sheet, columns: list[int]) -> bool:
    """Return whether paths may run down a table that has no times.

    Text has a path in each row, unless its columns have names such as path_1.
    """
    if len(sheet.first_cells(columns[0])) < 16:
        return False
    names = [re.sub(r"\d", "", sheet.name(column)) for column in columns[:_SAMPLED_COLUMNS]]
    named_as_paths = all(roles.rank([name], roles.PATH) == roles.PATH_RANK for name in names)
    return named_as_paths or not sheet.from_text


def _values_run_down(sheet: Sheet, columns: list[int]) -> bool | None:
    """Return whether the values show that paths run down the columns, or None if they do not say.

    Paths start alike, and neighbouring values of one path are closer than those of two.
    """
    first_values = [sheet.first_values(column) for column in columns[:_SAMPLED_COLUMNS]]
    rows = min(map(len, first_values))
    block = np.array([values[:rows] for values in first_values]).T
    if min(block.shape) < 2:
        return None
    with warnings.catch_warnings(action="ignore"):  # the values may be infinite
        first_row_is_constant = np.ptp(block[0]) == 0
        first_column_is_constant = np.ptp(block[:, 0]) == 0
        step_down = np.median(np.abs(np.diff(block, axis=0)))
        step_along = np.median(np.abs(np.diff(block, axis=1)))
    if first_row_is_constant != first_column_is_constant:
        return bool(first_row_is_constant)
    if (min(block.shape) >= 4 or rows >= 64) and step_down < _SMOOTHER * step_along:
        return True
    if block.shape[1] >= 8 and step_along < _SMOOTHER * step_down:
        return False
    return None


def _read_down_columns(
    loaded: LoadedSheet, columns: Indices, time_columns: list[int], options: ReaderOptions
) -> Contents:
    """Read each of some columns as a path. The first may yet turn out to be an index or times."""
    sheet = loaded.sheet
    spool = loaded.table.numbers
    if sheet.ragged and not sheet.aligned:
        raise ValueError("its rows differ in length, and spaces do not show which cells are empty")
    first_row = 0
    if not sheet.headers and len(columns) > 1:
        top_row = loaded.first_rows[0, loaded.positions(columns)]
        first_row = 1 if is_counter(top_row) else 0  # pandas' header of 0, 1, 2, …

    notes = list(loaded.table.notes)
    times = None
    times_source = ""
    row_order = None
    dates_are_replaced = options.times_given and sheet.word_columns.issuperset(time_columns)
    if time_columns and not dates_are_replaced:
        numbers = loaded.number_columns.tolist()
        times = read_time_columns(sheet, time_columns, loaded.table, numbers, options.date_format)
        times = replace(times, times=times.times[first_row:])
        times, row_order = _sort_times(sheet, time_columns, times)
        times_source = f"times from {sheet.describe(time_columns)}"
        if dropped := len(spool) - first_row - len(times.times):
            notes.append(f"left out {counted(dropped, 'row')} with no time")

    if len(columns) > 1 and options.variable is None:
        paths = loaded.first_columns(columns, first_row)
        if is_counter(paths[0]):
            paths = paths[1:]
            columns = columns[1:]
        if not time_columns and len(paths) > 1:
            if holds_times_in_table(
                paths[0],
                paths[1:],
                options.last_time,
                where="the first column",
                remedy="name it 't'",
            ):
                times = TimeAxis(np.array(paths[0]), dated=False)
                times_source = "times from the first column"
                time_columns = [int(columns[0])]
                columns = columns[1:]
            _refuse_times_in_first_row(loaded, columns)
        first_rows = loaded.first_rows[:, loaded.positions(columns)]
        roles.require_similar_steps(sheet, columns.tolist(), first_rows)
        if times is not None and times.dated:
            roles.require_all_to_wander(sheet, columns.tolist(), first_rows)

    contents = _columns_as_paths(loaded, columns, first_row, row_order)
    if times is not None:
        contents = contents.with_times(times, times_source)
    return contents.with_notes(*notes, sheet.unused_note([*columns.tolist(), *time_columns]))


def _refuse_times_in_first_row(loaded: LoadedSheet, columns: Indices) -> None:
    top_row = loaded.first_rows[0, loaded.positions(columns)]
    if not loaded.sheet.headers and rises_evenly(top_row) and not is_counter(top_row):
        raise ValueError(
            f"line {loaded.sheet.first_line} looks like times; if each row is a path, "
            "omit --transpose"
        )


def _columns_as_paths(
    loaded: LoadedSheet, columns: Indices, first_row: int, row_order: Indices | None
) -> Contents:
    """Wrap some columns from `first_row` down, with their names. `row_order` sorts them in time."""
    sheet = loaded.sheet
    spool = loaded.table.numbers
    positions = loaded.positions(columns)

    def read(start: int, stop: int) -> AnyArray:
        values = spool.read(first_row, len(spool), positions[start:stop])
        return (values if row_order is None else values[row_order]).T

    size = len(spool) - first_row if row_order is None else len(row_order)
    contents = Contents.from_local(read, (len(columns), size), spool.dtype)
    if sheet.headers and len(columns) <= _MAX_NAMED_COLUMNS:
        names = np.array(list(map(sheet.name, columns)), object)
        contents = replace(contents, names={"column": names})
    if len(columns) == 1:
        return contents.found_in(f"the path is {sheet.describe(columns)}")
    if sheet.headers:
        return contents.found_in(f"each column is a path ({sheet.titles(columns, most=4)})")
    return contents.found_in("each column is a path")


def _sort_times(
    sheet: Sheet, columns: list[int], times: TimeAxis
) -> tuple[TimeAxis, Indices | None]:
    """Return the times in order and without gaps, and the row of each; None if nothing moved."""
    values = times.times
    if (np.diff(values) > 0).all() and np.isfinite(values).all():
        return times, None
    if not times.dated and printed_even_grid(values) is not None:
        return times, None  # rounding has made neighbours equal
    rows = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    if not rows.size:
        raise ValueError(f"{sheet.describe(columns)} holds no times")
    repeats = np.flatnonzero(np.diff(values[rows]) == 0)
    if repeats.size:
        first, second = rows[repeats[0] : repeats[0] + 2] + 1
        raise ValueError(
            f"the times in {sheet.describe(columns)} repeat, as in rows {first} and {second} of "
            "the data: there are two values at one time. Remove one; or, if each row holds one "
            "value of one path, give --path-column"
        )
    # A few wrong times among ordered ones are typing errors, which sorting would hide.
    falls = np.flatnonzero(np.diff(values) < 0)
    if 0 < len(falls) <= len(values) / 20 or (len(falls) == 1 and len(values) > 3):
        raise ValueError(
            f"the times in {sheet.describe(columns)} must increase, but fall at row {falls[0] + 2} "
            "of the data; mend it, or sort the rows"
        )
    return replace(times, times=values[rows]), rows


def _read_rows_or_single_column(
    sheet: Sheet, value_columns: list[int], options: ReaderOptions
) -> Contents:
    """Read a table whose paths are not known to run down: by rows, unless it has one column."""
    others = sorted(set(sheet.edges).difference(value_columns))
    hurst, component = roles.hurst_and_component_columns(sheet)
    labels = _RowLabels(
        name=[c for c in others if roles.matches(sheet.names(c), roles.PATH)][:1],
        hurst=[column for column in hurst if column in others],
        component=[column for column in component if column in others],
    )
    label_columns = {*labels.name, *labels.hurst, *labels.component}
    if 0 in sheet.word_columns:  # it may mark a row as the times or as a total
        label_columns.add(0)
    loaded = LoadedSheet.load(sheet, value_columns, sorted(label_columns))

    # A first row of numbers may be a header, and then says nothing about the first column.
    rows = loaded.first_rows
    if len(rows) > 2 and not sheet.headers:
        rows = rows[1:]
    columns = loaded.number_columns
    if len(columns) > 1 and _numbers_the_rows(rows[:, 0], rows[:, 1:]):
        columns = columns[1:]
        rows = rows[:, 1:]
    if len(columns) == 1 and not labels.hurst:
        return _read_down_columns(loaded, columns, [], options)
    if rises_evenly(rows[:, 0]) and not is_counter(rows[:, 0]):
        raise ValueError(
            "the first column looks like times; if paths run down the columns, add --transpose"
        )
    return _read_along_rows(loaded, columns, labels, options)


def _numbers_the_rows(column: Array, others: Array) -> bool:
    """Return whether an unnamed column is an index: it counts, or alone has whole numbers."""
    all_distinct = 1 < len(column) == len(np.unique(column))
    others_have_fractions = not is_whole(others[~np.isnan(others)])
    return all_distinct and (is_counter(column) or (is_whole(column) and others_have_fractions))


def _read_along_rows(
    loaded: LoadedSheet, columns: Indices, labels: _RowLabels, options: ReaderOptions
) -> Contents:
    """Read each row as a path, apart from a first row of times and any rows of totals."""
    sheet = loaded.sheet
    table = loaded.table
    positions = loaded.positions(columns)
    times, times_source, first_row = _find_row_of_times(loaded, columns, options)
    notes = list(table.notes)
    if first_row and times is None:
        notes.append(f"left out line {sheet.first_line}, which counts the columns")
    rows, totals_note = _without_totals(loaded, np.arange(first_row, len(table.numbers)), positions)

    arrangement = roles.arrange(
        _sample_numbers(table, labels, rows),
        roles.hurst_values_in(table.labels[labels.hurst[0]])[rows] if labels.hurst else None,
        table.labels[labels.component[0]][rows] if labels.component else None,
    )
    rows = rows[arrangement.order]
    contents = _rows_as_paths(loaded, rows, positions)
    if times is not None:
        contents = contents.with_times(times, times_source)
    if labels.name and not arrangement.leading_dims:
        names = roles.names_in_rows(table.labels[labels.name[0]], rows)
        contents = replace(contents, names={"path": names})

    keys = labels.hurst + labels.component
    values_source = "each row is a path"
    if keys:
        values_source += f", with its {sheet.titles(keys)}"
    contents = replace(
        contents,
        leading_dims=arrangement.leading_dims,
        coords=arrangement.coords,
        values_source=values_source,
    )
    return contents.with_notes(*notes, totals_note, sheet.unused_note([*columns.tolist(), *keys]))


def _find_row_of_times(
    loaded: LoadedSheet, columns: Indices, options: ReaderOptions
) -> tuple[TimeAxis | None, str, int]:
    """Look for times in the header and in the first row, which may also just count the columns.

    Return the times if there are any, a phrase for where they stand, and the first row of paths.
    """
    sheet = loaded.sheet
    rows = loaded.first_rows[:, loaded.positions(columns)]
    line = f"line {sheet.first_line}"
    in_header = None
    if columns[-1] < sheet.width:
        in_header = header_times(sheet, columns.tolist(), options)
    in_first_row = TimeAxis(rows[0], dated=False)
    if 0 in sheet.word_columns and is_time_name(sheet.first_cells(0)[0]):
        return in_first_row, f"times from {line}", 1
    if in_header is not None:
        return in_header, "times from the header", 0
    if len(rows) > 1 and is_counter(rows[0]):
        return None, "", 1
    if len(rows) > 1 and holds_times_in_table(
        rows[0], rows[1:], options.last_time, where=line, remedy="start it with 't'"
    ):
        return in_first_row, f"times from {line}", 1
    return None, "", 0


def _sample_numbers(table: Table, labels: _RowLabels, rows: Indices) -> Indices:
    """Number the sample of each row. With no names, the nth row of a component is the nth's."""
    if labels.name:
        return roles.sorted_codes(table.labels[labels.name[0]])[0][rows]
    if not labels.component:
        return np.arange(len(rows))
    components = roles.sorted_codes(table.labels[labels.component[0]])[0][rows]
    return np.asarray(pd.Series(components).groupby(components).cumcount())


def _rows_as_paths(loaded: LoadedSheet, rows: Indices, positions: Indices) -> Contents:
    """Wrap some rows, whose numbers have the axes ([H,] [component,] sample)."""
    spool = loaded.table.numbers
    size = len(positions)

    def read(start: int, stop: int) -> AnyArray:
        numbers = rows[..., start:stop]
        return spool.take(numbers.ravel(), positions).reshape(*numbers.shape, size)

    if not loaded.sheet.ragged or rows.ndim > 1:
        return Contents.from_local(read, (*rows.shape, size), spool.dtype)
    require_fits_in_memory(len(rows) * size, "a table whose rows differ in length")
    values = read(0, len(rows))
    up_to_last_value = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    return Contents.from_tracks(Tracks.where(up_to_last_value, values), size)


def _without_totals(loaded: LoadedSheet, rows: Indices, positions: Indices) -> tuple[Indices, str]:
    """Drop the rows named as totals, or else a last row that is one. Also return a note on that."""
    spool, labels, _ = loaded.table
    if 0 in labels and 0 in loaded.sheet.word_columns:
        totals = [name for name in labels[0].categories if roles.TOTAL.fullmatch(str(name)[:20])]
        is_total = np.asarray(labels[0].isin(totals))[rows]
        if 0 < is_total.sum() == len(totals) < len(rows):
            return rows[~is_total], dropped_rows_note(totals)
    if len(rows) < 4 or len(positions) < 4 or len(spool) > _MAX_ROWS_TO_SUM:
        return rows, ""
    if summary := _summary_in_last_row(spool.take(rows, positions[-8:]).astype(np.float64)):
        return rows[:-1], f"left out the last row, which is the {summary} of the others"
    return rows, ""


def _summary_in_last_row(values: Array) -> str | None:
    """Return "sum" or "mean" if the last row is that of the others, more closely than by chance."""
    *others, last = values
    root_count = len(values) ** 0.5
    with np.errstate(all="ignore"):
        total = np.sum(others, axis=0)
        resolution = rounding_of(last).steps(last)
        total_error = 1e-9 * np.abs(total) + resolution * root_count * 2
        for summary, divisor in ("sum", 1), ("mean", len(others)):
            margin = np.maximum(total_error / divisor, resolution)
            spread = np.std(others, axis=0) * root_count / divisor
            if np.median(spread / margin) > 30 and (np.abs(last - total / divisor) <= margin).all():
                return summary
    return None
