"""Find the paths in a table of any format, or refuse it and show its first rows.

A reading is taken only if it accounts for the whole table: every row and column is used, or is left
out for a reason that the user is told. Options settle a column's role first, and then its name
does. The values may contradict the reading that this proposes, and the table is then refused with
the options that would settle it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.axes import given_roles
from dfbm.files.contents import Contents
from dfbm.files.formats import float_type, require_fits_in_memory
from dfbm.files.numerals import BadCellError
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import holds_times_in_array
from dfbm.files.tables import checks, roles
from dfbm.files.tables.frames import frame_sheet
from dfbm.files.tables.grid import grid_as_series, is_declared_grid
from dfbm.files.tables.long import open_long, refuse_unnamed_long_table
from dfbm.files.tables.sheet import PREVIEW_ROWS, Layout, Sheet
from dfbm.files.tables.times import find_time_columns
from dfbm.files.tables.wide import open_wide
from dfbm.model import AnyArray
from dfbm.model.formatting import ErrorWithTable, printable

_SEARCHED_ROWS = 2**16  # of a matrix, for columns that count its paths and their times


def open_sheet(sheet: Sheet, options: ReaderOptions) -> Contents:
    """Read a table as a grid of years by months, or else as a long table, or else as a wide one."""
    with _showing_first_rows(sheet):
        if grid := grid_as_series(sheet, options):
            contents = _open_grid(sheet, *grid, options)
        else:
            contents = _open_long_or_wide(sheet, options)
    attrs = dict(sheet.attrs)
    if "H" in contents.coords and contents.coords["H"][0] == "sample":
        attrs["along"] = "sample"
    return replace(contents, attrs=attrs).with_notes(*sheet.notes)


def open_frame(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Contents:
    """Find the paths in a pandas object, whose index counts as a column."""
    return open_sheet(frame_sheet(data, options), options)


@contextmanager
def _showing_first_rows(sheet: Sheet) -> Iterator[None]:
    """Add the first rows to a refusal, unless it names a bad cell."""
    try:
        yield
    except BadCellError:
        raise
    except ValueError as error:
        problem = printable(" ".join(str(error).split()))
        raise ErrorWithTable(f"{problem}\n{sheet.preview()}") from None


def _open_grid(
    sheet: Sheet, series: pd.DataFrame, used: list[int], options: ReaderOptions
) -> Contents:
    """Read the long table that was made of the `used` columns of a grid."""
    options = replace(options, axes=(), variable=None)
    contents = _open_long_or_wide(frame_sheet(series, options), options)
    assert contents.time_axis
    contents = contents.with_times(contents.time_axis, "times from the years and the months")
    contents = replace(contents, values_source="a grid, read in the order of time")
    return contents.with_notes(roles.left_out_note(sheet, used, were_chosen=False))


def _open_long_or_wide(sheet: Sheet, options: ReaderOptions) -> Contents:
    if options.axes:
        axes = given_roles(options)
        if not {"sample", "t"}.issuperset(axes):
            raise ValueError("the --axes of a table are sample,t or t,sample or year,month")
        options = replace(options, transpose=axes[0] == "t")
    layout = _given_layout(sheet, options)
    may_be_long = layout.path or (options.path_column is None and not options.axes)
    if may_be_long and (contents := open_long(sheet, layout, options)):
        return contents
    return open_wide(sheet, layout, options)


def _given_layout(sheet: Sheet, options: ReaderOptions) -> Layout:
    """Return the columns that the options name, and those of the times."""
    path = []
    if options.path_column is not None and options.path_column.lower() != "none":
        path = sorted(sheet.find_columns("--path-column", options.path_column))
    values = [] if options.variable is None else roles.variable_columns(sheet, options.variable)
    time = find_time_columns(sheet, options, taken=path + values)
    for first, second in (path, values), (path, time), (time, values):
        if shared := sorted(set(first) & set(second)):
            raise ValueError(f"the options give two roles to {sheet.describe(shared)}")
    return Layout(values=values, time=time, path=path)


def open_records(array: AnyArray, options: ReaderOptions) -> Contents | None:
    """Read an array that is a table: records, or a matrix whose columns the options name.

    Return None if the array holds nothing but paths. Refuse a matrix that is plainly a table.
    """
    if array.dtype.names and array.ndim == 1:
        require_fits_in_memory(array.nbytes // 8, "an array of records")
        columns = {}
        for name in array.dtype.names:
            dtype = array.dtype[name]
            if not dtype.shape and dtype.kind != "V":  # a nested field is no column
                native = str if dtype.kind == "S" else dtype.newbyteorder("=")
                columns[name] = array[name].astype(native)
        return open_frame(pd.DataFrame(columns), options)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        return None
    names_columns = re.fullmatch(r"[\d, ]+", options.variable or "")
    if names_columns or options.path_column or options.time_column or is_declared_grid(options):
        return open_sheet(_matrix_sheet(array, options), options)
    if array.shape[1] <= checks.COMPARED_COLUMNS and not options.transpose:
        _refuse_if_table(array, options)
    return None


def _refuse_if_table(matrix: AnyArray, options: ReaderOptions) -> None:
    """Refuse a matrix whose columns are too unlike to be the times of its rows.

    Its rows may depend on one another, since that is a fault for `verify` to find.
    """
    block = np.asarray(matrix[:PREVIEW_ROWS], np.float64)
    if not checks.may_judge_rows(block, options) or not checks.why_rows_are_no_paths(block):
        return
    if holds_times_in_array(block[:, 0], block.T[1:]):
        return  # the reader of arrays asks for --transpose
    sheet = _matrix_sheet(matrix[:_SEARCHED_ROWS], options)
    with _showing_first_rows(sheet):
        refuse_unnamed_long_table(sheet)
        checks.require_rows_as_paths(sheet, range(sheet.width), block, options)


def _matrix_sheet(matrix: AnyArray, options: ReaderOptions) -> Sheet:
    require_fits_in_memory(matrix.size, "an array that is read as a table")
    frame = pd.DataFrame(matrix.astype(float_type(matrix.dtype), copy=False))
    return replace(frame_sheet(frame, options), headers=[])
