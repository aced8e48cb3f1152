"""Read a wide table in which each row is a path."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_fits_in_memory
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import (
    holds_times_in_array,
    holds_times_in_table,
    is_counter,
    is_time_name,
    is_whole,
    rises_evenly,
)
from dfbm.files.tables import checks, roles
from dfbm.files.tables.columns import read_columns
from dfbm.files.tables.labels import arrange, names_in_rows, sorted_codes
from dfbm.files.tables.sheet import Layout, Sheet, Table
from dfbm.files.tables.times import header_times
from dfbm.files.tables.totals import without_total_rows
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Array, Indices


def read_rows(sheet: Sheet, layout: Layout, options: ReaderOptions) -> Contents:
    """Read each row of values as a path. A single column of them is one path."""
    layout = _with_labels(sheet, layout)
    if len(layout.values) == 1 and sheet.headers and not layout.hurst:
        return read_columns(sheet, Layout(values=layout.values), options)
    first_words = {0} & sheet.word_columns  # they may mark a row as the times, or as a total
    table = sheet.load_columns(layout.values, [*layout.labels, *first_words])
    columns = table.number_columns

    # A first row of numbers may be a header, and then says nothing about the first column.
    block = table.first_rows(columns)
    body = block[1:] if len(block) > 2 and not sheet.headers else block
    if len(columns) > 1 and _numbers_the_rows(body[:, 0], body[:, 1:]):
        columns = columns[1:]
        block = block[:, 1:]
        body = body[:, 1:]
    if len(columns) == 1 and not layout.hurst:
        return read_columns(sheet, Layout(values=columns.tolist()), options, table)
    if rises_evenly(body[:, 0]) and not is_counter(body[:, 0]) and not options.axes:
        raise ValueError(
            "the first column looks like times; if paths run down the columns, add --transpose"
        )

    layout = replace(layout, values=columns.tolist())
    times, first_row = _find_row_of_times(sheet, layout.values, block, options)
    keys = layout.hurst + layout.component
    if times is None and not keys:
        checks.require_rows_as_paths(sheet, layout.values, block[first_row:], options)
        _refuse_columns_named_apart(sheet, layout.values, block, options)
    rows = np.arange(first_row, len(table.numbers))
    rows, totals_note = without_total_rows(sheet, table, rows, columns)

    contents = replace(_wrap_rows(sheet, table, layout, rows), time_axis=times)
    source = f"each row is a path, with its {sheet.titles(keys)}" if keys else "each row is a path"
    if first_row and times is None:
        contents = contents.with_notes(
            f"left out line {sheet.first_line}, which counts the columns"
        )
    note = roles.left_out_note(sheet, layout.values + keys, were_chosen=False)
    return contents.found_in(source).with_notes(*table.notes, totals_note, note)


def _with_labels(sheet: Sheet, layout: Layout) -> Layout:
    """Add the columns that give each row's name, its H and its component."""
    others = sorted(set(sheet.edges).difference(layout.values))
    hurst, component = roles.hurst_and_component_columns(sheet)
    return Layout(
        values=layout.values,
        path=[column for column in others if roles.matches(sheet.names(column), roles.PATH)][:1],
        hurst=[column for column in hurst if column in others],
        component=[column for column in component if column in others],
    )


def _numbers_the_rows(column: Array, others: Array) -> bool:
    """Return whether an unnamed column is an index: it counts, or alone has whole numbers."""
    all_distinct = 1 < len(column) == len(np.unique(column))
    others_have_fractions = not is_whole(others[~np.isnan(others)])
    return all_distinct and (is_counter(column) or (is_whole(column) and others_have_fractions))


def _find_row_of_times(
    sheet: Sheet, columns: list[int], block: Array, options: ReaderOptions
) -> tuple[TimeAxis | None, int]:
    """Look for times in the header and in the first row, which may also just count the columns.

    Return the times if there are any, and the first row of paths.
    """
    line = f"line {sheet.first_line}"
    if 0 in sheet.word_columns and is_time_name(sheet.first_cells(0)[0]):
        are_times = True
    elif columns[-1] < sheet.width and (in_header := header_times(sheet, columns, options)):
        return in_header, 0
    elif sheet.counted or len(block) < 2:
        are_times = holds_times_in_array(block[0], block[1:])
    elif is_counter(block[0]):
        return None, 1
    else:
        remedy = "start it with 't'"
        are_times = holds_times_in_table(block[0], block[1:], options.last_time, line, remedy)
    if are_times:
        return TimeAxis(block[0], source=f"times from {line}", from_text=sheet.from_text), 1
    return None, 0


def _refuse_columns_named_apart(
    sheet: Sheet, columns: list[int], block: Array, options: ReaderOptions
) -> None:
    """Refuse to take columns named Oslo or Bergen for times, unless the values of paths show it."""
    if not checks.may_judge_rows(block, options) or not roles.are_named_apart(sheet, columns):
        return
    if options.increments or checks.values_run_down(sheet, columns) is not False:
        raise ValueError(
            "its columns are named as series are, but it has no times; give --transpose or "
            "--variable if the paths run down the columns, or --axes sample,t if each row is one"
        )


def _sample_numbers(table: Table, layout: Layout, rows: Indices) -> Indices:
    """Number the sample of each row. With no names, the nth row of a component is the nth's."""
    if layout.path:
        return sorted_codes(table.labels[layout.path[0]])[0][rows]
    if not layout.component:
        return np.arange(len(rows))
    components = sorted_codes(table.labels[layout.component[0]])[0][rows]
    return np.asarray(pd.Series(components).groupby(components).cumcount())


def _wrap_rows(sheet: Sheet, table: Table, layout: Layout, rows: Indices) -> Contents:
    """Wrap some rows as paths, arranged by their H and component, and with their names."""
    order, leading_dims, coords = arrange(_sample_numbers(table, layout, rows), table, layout, rows)
    rows = rows[order]
    positions = table.positions(layout.values)
    size = len(positions)

    def read(start: int, stop: int) -> AnyArray:
        numbers = rows[..., start:stop]
        return table.numbers.take(numbers.ravel(), positions).reshape(*numbers.shape, size)

    if sheet.ragged and not leading_dims:
        require_fits_in_memory(len(rows) * size, "a table whose rows differ in length")
        values = read(0, len(rows))
        up_to_last_value = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
        contents = Contents.from_tracks(Tracks.where(up_to_last_value, values), size)
    else:
        contents = Contents.from_local(read, (*rows.shape, size), table.numbers.dtype)
    names = {}
    if layout.path and not leading_dims:
        names["path"] = names_in_rows(table.labels[layout.path[0]], rows)
    return replace(contents, leading_dims=leading_dims, coords=coords, names=names)
