"""Read a wide table, which has a row or a column for each path.

The columns that hold no values are set aside, such as an index or totals. The direction of the
paths then comes from the options, from where the times stand, or from the values.
"""

import re
from collections import Counter
from dataclasses import replace

from dfbm.files.contents import Contents
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    is_counter,
    is_increasing,
    is_index_name,
    is_time_name,
    is_whole,
    name_pattern,
)
from dfbm.files.tables import checks, roles
from dfbm.files.tables.columns import read_columns
from dfbm.files.tables.date_parts import is_date_part
from dfbm.files.tables.rows import read_rows
from dfbm.files.tables.sheet import Layout, Sheet
from dfbm.files.tables.times import columns_named_by_times, header_times, time_candidates
from dfbm.files.tables.totals import is_total_column


def open_wide(sheet: Sheet, layout: Layout, options: ReaderOptions) -> Contents:
    """Read a wide table, given the columns that are known so far."""
    if layout.values:
        return read_columns(sheet, layout, options)
    layout = replace(layout, values=_value_columns(sheet, layout.time))
    if options.time_column is not None:
        down: Layout | None = layout
    elif options.axes and not options.transpose:
        down = None
    elif layout.time:
        down = _down_with_time_column(sheet, layout, options)
    else:
        down = _down_without_time_column(sheet, layout, options)

    layout = down or replace(layout, time=[])
    values = _without_index_columns(sheet, layout.values, is_down=down is not None)
    are_coordinates = False
    if (layout.time or not options.transpose) and not options.axes:
        are_coordinates = bool(roles.coordinate_columns(sheet, values))
        values = roles.wide_value_columns(sheet, values)
    read = read_columns if down or are_coordinates else read_rows
    return read(sheet, replace(layout, values=values), options)


def _value_columns(sheet: Sheet, time_columns: list[int]) -> list[int]:
    """Return the columns of numbers, less those of times and of totals, and any seed or H."""
    not_values = {*time_columns, *time_candidates(sheet)}
    columns = [column for column in sheet.numeric if column not in not_values]
    if not columns:
        raise ValueError("holds times but no paths")
    if time_columns:
        labels = {c for c in sheet.edges if is_date_part(sheet, c) or _is_code(sheet, c)}
        columns = [column for column in columns if column not in labels] or columns
    if not sheet.headers or len(columns) < 2:
        return columns
    if timed := columns_named_by_times(sheet, columns):
        return timed

    edges = set(sheet.edges).intersection(columns)
    dropped = {column for column in edges if is_total_column(sheet, column, columns)}
    middle = columns[len(columns) // 2 :][: checks.COMPARED_COLUMNS]
    ((commonest, _),) = Counter(name_pattern(sheet.name(c)) for c in middle).most_common(1)
    if commonest and len(columns) >= 8:  # beside many numbered columns, a named one is a label
        dropped.update(*roles.hurst_and_component_columns(sheet))
        dropped.update(
            c for c in edges if roles.matches(sheet.names(c), roles.PATH + roles.QUANTITY)
        )
    return [column for column in columns if column not in dropped] or columns


def _is_code(sheet: Sheet, column: int) -> bool:
    """Return whether a column has a name such as site_no, and holds whole numbers."""
    name = sheet.name(column)
    return bool(name) and is_index_name(name) and sheet.could_label(column)


def _without_index_columns(sheet: Sheet, columns: list[int], *, is_down: bool) -> list[int]:
    """Drop the first columns, as long as their names and values are those of an index."""
    while sheet.headers and len(columns) > 1:
        name = sheet.name(columns[0])
        values = sheet.first_values(columns[0])
        not_all_zero = len(values) == 1 or bool(values.any())  # paths often all start at 0
        whole = len(values) > 0 and is_whole(values)
        names_paths = roles.rank([name], roles.PATH) == roles.PATH_RANK and len(values) > 1
        if names_paths or name.lower() == "seed":
            is_index = whole and (not_all_zero or is_down)
        else:
            is_index = is_index_name(name) and not_all_zero and (whole or is_increasing(values))
        if not is_index:
            break
        columns = columns[1:]
    return columns


def _down_with_time_column(sheet: Sheet, layout: Layout, options: ReaderOptions) -> Layout | None:
    """Return the layout of paths that run down, or None if the times only label the rows."""
    header = header_times(sheet, layout.values, options)
    column = layout.time[0]
    times = sheet.first_values(column)
    numeric = column not in sheet.word_columns
    is_single = len(layout.values) == 1
    # A `t` in the corner may name the header's times, with an index below it.
    may_name_header = header and not is_single and column == 0 and is_whole(times)
    named_as_time = any(map(is_time_name, sheet.names(column)))
    if named_as_time and numeric and not may_name_header:
        return layout
    if options.transpose or is_single:
        counts = numeric and not named_as_time and len(times) > 0 and is_counter(times)
        return replace(layout, time_is_index=counts)
    if roles.are_named_apart(sheet, layout.values):
        return layout

    runs_down = checks.values_run_down(sheet, layout.values)
    if runs_down is None and header and (header.dated or not is_whole(header.times)):
        return None
    both_may_be_times = runs_down is None and header and numeric
    # The increments of related series are close along a row too.
    may_be_related = runs_down is False and not header and options.increments
    if both_may_be_times or may_be_related:
        raise ValueError(
            f"{sheet.describe(layout.time)} may hold the times, or only label the rows; if paths "
            "run down the columns, add --transpose; if along the rows, --axes sample,t"
        )
    return None if runs_down is False else layout


def _down_without_time_column(
    sheet: Sheet, layout: Layout, options: ReaderOptions
) -> Layout | None:
    """Return the layout of paths that run down, or None. pandas leaves their times unnamed."""
    columns = layout.values
    has_index = bool(sheet.headers) and is_index_name(sheet.name(0)) and columns != [0]
    if has_index:
        columns = [column for column in columns if column != 0]
        index = sheet.first_values(0)
        if len(index) > 1 and is_increasing(index - min(index[0], 0)) and not is_counter(index):
            layout = replace(layout, values=columns, time=[0], time_is_index=index[0] < 0)
    if options.transpose:
        return layout if len(sheet.first_cells(columns[0])) > 1 else None

    header = header_times(sheet, columns, options)
    if header and (header.dated or not is_whole(header.times)):
        return None
    runs_down = checks.values_run_down(sheet, columns)
    if header:  # its whole numbers may be times, or the numbers of the paths
        return layout if runs_down else None
    names = [re.sub(r"\d", "", sheet.name(column)) for column in columns[: checks.COMPARED_COLUMNS]]
    named_as_paths = all(roles.rank([name], roles.PATH) == roles.PATH_RANK for name in names)
    has_fractional_times = bool(layout.time) and not is_whole(sheet.first_values(0))
    # To some, sample_1 is the first value of a signal.
    if has_fractional_times or (named_as_paths and not names[0].lower().startswith("sample")):
        return None if runs_down is False else layout
    # Otherwise text has a path in each row.
    is_tall = len(sheet.first_cells(columns[0])) >= checks.MIN_ROWS
    return layout if runs_down and is_tall and (named_as_paths or not sheet.from_text) else None
