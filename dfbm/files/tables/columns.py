"""Read a wide table in which each column is a path."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.components import Components
from dfbm.files.contents import Contents
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    holds_times_in_table,
    is_count_with_gaps,
    is_counter,
    is_increasing,
    is_index_name,
    is_whole,
    printed_even_grid,
    rises_evenly,
)
from dfbm.files.tables import checks, roles
from dfbm.files.tables.sheet import Layout, Sheet, Table
from dfbm.files.tables.times import read_row_dates, read_time_columns
from dfbm.files.time_axis import TimeAxis
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted

_MAX_NAMED_COLUMNS = 2**16  # whose names are kept
_MAX_SHARE_OF_GAPS = 0.25  # of the steps of an unnamed index of increments


def read_columns(
    sheet: Sheet, layout: Layout, options: ReaderOptions, table: Table | None = None
) -> Contents:
    """Read each column of values as a path. `table` has those columns, if they are loaded."""
    if sheet.ragged and not sheet.aligned:
        raise ValueError("its rows differ in length, and spaces do not show which cells are empty")
    if table is None:
        table = _load(sheet, layout, options)
        later_columns = table.number_columns[table.number_columns >= sheet.width].tolist()
        layout = replace(layout, values=layout.values + later_columns)
    rows = np.arange(len(table.numbers))
    may_have_count = not (sheet.headers or sheet.counted) and len(layout.values) > 1
    if may_have_count and is_counter(table.first_rows(layout.values)[0]):
        rows = rows[1:]  # it counts the columns
    row_count = len(rows)

    times = None
    if layout.time and not (options.times_given and sheet.word_columns.issuperset(layout.time)):
        times, rows = _sorted_times(sheet, table, layout, rows, options)
    if len(layout.values) > 1 and options.variable is None:
        layout, first_times = _without_first_column(sheet, table, layout, rows, options)
        times = times or first_times
        block = table.first_rows(layout.values)[len(table.numbers) - row_count :]
        dated = bool(times and times.dated)
        checks.require_like_paths(sheet, layout.values, block, options, dated=dated)
    is_first_unused = table.number_columns[0] == 0 and 0 not in layout.used
    if is_first_unused and not layout.time:
        times = _uneven_times(sheet, table.column(0)[rows], options)
        layout = replace(layout, time=[0] if times else [])
    if times and layout.time == [0] and options.time_column is None:
        times = _times_of_index(sheet, table, layout, times, increments=options.increments)
        layout = replace(layout, time=[0] if times else [])
    if options.path_column is None and not (times and times.dated):
        _require_single_paths(sheet, table, layout, rows)

    contents = replace(_wrap_columns(sheet, table, layout.values, rows), time_axis=times)
    if times is None and (dates := read_row_dates(sheet, layout, len(table.numbers), options)):
        contents = replace(contents, row_dates=dates.take(rows))
    if dropped := row_count - len(rows):
        contents = contents.with_notes(f"left out {counted(dropped, 'row')} with no time")
    note = roles.left_out_note(sheet, layout.used, were_chosen=options.variable is not None)
    return contents.with_notes(*table.notes, note)


def _load(sheet: Sheet, layout: Layout, options: ReaderOptions) -> Table:
    """Load a layout's columns, and the others that may yet turn out to have a role."""
    numbers = layout.values + layout.time
    first = sheet.first_values(0)
    if not layout.time and 0 not in sheet.word_columns and (np.diff(first) > 0).all():
        numbers.append(0)
    is_dated = not sheet.word_columns.isdisjoint(layout.time)
    labels = [] if is_dated else checks.possible_path_labels(sheet, numbers, options)
    return sheet.load_columns(numbers, labels)


def _sorted_times(
    sheet: Sheet, table: Table, layout: Layout, rows: Indices, options: ReaderOptions
) -> tuple[TimeAxis, Indices]:
    """Return the times of some rows in order, and the row of each. A row may have none."""
    axis = read_time_columns(sheet, table, layout.time, options).take(rows)
    axis = replace(axis, is_index=layout.time_is_index)
    times = axis.times
    are_in_order = (np.diff(times) > 0).all() and np.isfinite(times).all()
    # Rounding may have made neighbours equal.
    if are_in_order or (not axis.dated and printed_even_grid(times) is not None):
        return axis, rows

    where = sheet.describe(layout.time)
    order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
    if not order.size:
        raise ValueError(f"{where} holds no times")
    if (repeats := np.flatnonzero(np.diff(times[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2] + 1
        raise ValueError(
            f"the times in {where} repeat, as in rows {first} and {second} of the data: there are "
            "two values at one time. Remove one; or, if each row holds one value of one path, give "
            "--path-column"
        )
    # A few wrong times among ordered ones are typing errors, which sorting would hide.
    falls = np.flatnonzero(np.diff(times) < 0)
    # So are the months of a water year, which fall once in twelve.
    are_in_parts = len(layout.time) > 1 and times[-1] > times[0]
    are_few = len(falls) <= len(times) / (10 if are_in_parts else 20)
    if len(falls) and (are_few or (len(falls) == 1 and len(times) > 3)) and not sheet.partitioned:
        raise ValueError(
            f"the times in {where} must increase, but fall at row {falls[0] + 2} of the data; mend "
            "it, or sort the rows. If the rows are in order, as when a clock passes midnight, "
            "add their whole dates; or, only if they are even steps, give --time-column none"
        )
    if _is_smoother_unsorted(table.column(layout.values[0])[rows], order):
        raise ValueError(
            f"{where} goes up and down, and the values follow the order of the rows; if it holds "
            "no times, give --time-column none, and otherwise sort the rows"
        )
    return axis.take(order), rows[order]


def _is_smoother_unsorted(path: AnyArray, order: Indices) -> bool:
    """Return whether a long path, which is no index, has far smaller steps before it is sorted."""
    if len(order) < 32 or is_increasing(path - path.min()):
        return False
    before, after = (np.nansum(np.abs(np.diff(values))) for values in (path, path[order]))
    return bool(2 * before < after)


def _without_first_column(
    sheet: Sheet, table: Table, layout: Layout, rows: Indices, options: ReaderOptions
) -> tuple[Layout, TimeAxis | None]:
    """Set aside a first column of values that is an index, and then one that is the times."""
    columns = layout.values
    paths = table.first_columns(columns)[:, rows.min() :]
    skips_rows = is_count_with_gaps(paths[0]) and np.ptp(np.diff(paths[0])) > 0
    if is_counter(paths[0]) or (skips_rows and not is_whole(paths[1])):
        paths = paths[1:]
        columns = columns[1:]
    if layout.time or len(paths) < 2:
        return replace(layout, values=columns), None

    where = "the first column"
    times = None
    if holds_times_in_table(paths[0], paths[1:], options.last_time, where, "name it 't'"):
        times = TimeAxis(paths[0], source=f"times from {where}", from_text=sheet.from_text)
        layout = replace(layout, time=columns[:1])
        columns = columns[1:]
    top_row = table.first_rows(columns)[0]
    if not sheet.headers and rises_evenly(top_row) and not is_counter(top_row):
        raise ValueError(
            f"line {sheet.first_line} looks like times; if each row is a path, omit --transpose"
        )
    return replace(layout, values=columns), times


def _uneven_times(sheet: Sheet, values: Array, options: ReaderOptions) -> TimeAxis | None:
    """Return an unused first column as times, if it shows that the rows are no even steps."""
    steps = np.diff(values)
    if options.time_column is not None or options.times_given or len(steps) < 4:
        return None
    if not (steps > 0).all() or np.ptp(steps) <= 0.3 * steps.min():
        return None
    where = sheet.describe([0])
    is_index = bool(sheet.headers) and is_index_name(sheet.name(0))
    if is_count_with_gaps(values) or (is_index and not is_whole(values)):
        return TimeAxis(values, source=f"times from {where}", from_text=sheet.from_text)
    if not is_whole(values) and len(steps) >= checks.MIN_ROWS:
        raise ValueError(
            f"{where} rises in uneven steps, so it may hold the times; give --time-column "
            f"{sheet.title(0)}, or --time-column none to take the rows for even steps"
        )
    return None


def _times_of_index(
    sheet: Sheet, table: Table, layout: Layout, times: TimeAxis, *, increments: bool
) -> TimeAxis | None:
    """Return the times of the first column, or None for an index that skips other series' rows.

    An unnamed index skips the times that are missing after `dropna`, but after a filter it skips
    rows that never belonged to this series.
    """
    is_index = sheet.has_unnamed_index or (sheet.headers and not sheet.name(0))
    if not is_index or times.dated or not is_count_with_gaps(times.times):
        return times
    skips = np.diff(table.column(0))
    if skips.min() <= 0 or skips.max() == 1:
        return times
    if not increments:
        return None if checks.steps_ignore_skips(table.column(layout.values[0]), skips) else times
    # The size of increments cannot tell, but gaps are seldom so many. As with dates, a step that
    # is skipped is a missing increment, and does not lengthen the next.
    return None if np.mean(skips > 1) > _MAX_SHARE_OF_GAPS else replace(times, dated=True)


def _require_single_paths(sheet: Sheet, table: Table, layout: Layout, rows: Indices) -> None:
    """Refuse a column that is several paths end to end, if some unused column shows it."""
    labels = {c: names[rows] for c, names in table.labels.items() if c not in layout.time}
    if table.number_columns[0] == 0 and 0 not in layout.used:
        first = table.column(0)[rows]
        if (np.diff(first) < 0).any():
            labels[0] = pd.Categorical(first)
    if labels:
        steps = np.diff(table.column(layout.values[0])[rows])
        checks.require_unbroken_paths(sheet, labels, steps, path_columns=[])


def _wrap_columns(sheet: Sheet, table: Table, columns: list[int], rows: Indices) -> Contents:
    """Wrap some rows of some columns, with their names."""
    spool = table.numbers
    positions = table.positions(columns)
    are_all_in_order = len(rows) == len(spool) and bool((np.diff(rows) > 0).all())
    selection = slice(None) if are_all_in_order else rows

    def read(start: int, stop: int) -> AnyArray:
        return spool.read(0, len(spool), positions[start:stop])[selection].T

    contents = Contents.from_local(read, (len(columns), len(rows)), spool.dtype)
    if sheet.headers and len(columns) <= _MAX_NAMED_COLUMNS:
        names = sheet.distinct_names(columns)
        components = Components.from_column_names(names.tolist())
        if components is None and roles.coordinate_columns(sheet, columns) == columns:
            components = Components(tuple(names))  # as with "xpos" and "ypos"
        contents = replace(contents, names={"column": names}, components=components)
    if len(columns) == 1:
        return contents.found_in(f"the path is {sheet.describe(columns)}")
    if sheet.headers:
        return contents.found_in(f"each column is a path ({sheet.titles(columns, most=6)})")
    return contents.found_in("each column is a path")
