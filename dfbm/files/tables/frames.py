"""Read tables that are in memory: pandas objects, records, and matrices with named columns.

Each becomes a `Sheet`, whose paths are then found as those of a text file are.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.cf_times import are_cf_dates
from dfbm.files.contents import Contents
from dfbm.files.dates import is_date
from dfbm.files.formats import float_type, require_fits_in_memory, require_real
from dfbm.files.numerals import (
    GAPS,
    BadCellError,
    are_words,
    decimal_mark,
    is_number,
    is_word,
    parse_number,
    parse_plain_numbers,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import holds_times_in_array, is_count_with_gaps, is_counter
from dfbm.files.scratch import Spool
from dfbm.files.tables import checks, roles
from dfbm.files.tables.calendar import grid_as_series
from dfbm.files.tables.long import open_long, refuse_unnamed_long_table
from dfbm.files.tables.sheet import (
    PREVIEW_ROWS,
    SHOWN_ROWS,
    Sheet,
    Table,
    dropped_rows_note,
    tidy_labels,
)
from dfbm.files.tables.times import find_time_columns
from dfbm.files.tables.wide import open_wide
from dfbm.model import AnyArray
from dfbm.model.formatting import ErrorWithTable, counted, printable

BATCH_VALUES = 2**21
_MAX_TOTAL_ROWS = 8
_MAX_DESCRIBING_ROWS = 5
_SEARCHED_ROWS = 2**16  # of a matrix, for columns that count paths and times
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_TEXT_OBJECTS = ("string", "mixed", "mixed-integer")
_BLANK_LEVEL = re.compile(r"Unnamed: \d+_level_\d+")  # what pandas makes of an empty header cell

# Given the numbers of some columns, yields all the rows of those in pieces.
_Batches = Callable[[list[int]], Iterator[pd.DataFrame]]


def open_sheet(sheet: Sheet, options: ReaderOptions) -> Contents:
    """Find the paths in a table. A refusal shows the first rows, unless it names a bad cell."""
    try:
        contents = _find_paths(sheet, options)
    except (BadCellError, ErrorWithTable):
        raise
    except ValueError as error:
        raise _with_preview(error, sheet) from None
    attrs = dict(sheet.attrs)
    if "H" in contents.coords and contents.coords["H"][0] == "sample":
        attrs["along"] = "sample"
    return replace(contents, attrs=attrs).with_notes(*sheet.notes)


def _with_preview(error: ValueError, sheet: Sheet) -> ErrorWithTable:
    return ErrorWithTable(f"{printable(' '.join(str(error).split()))}\n{sheet.preview()}")


def _find_paths(sheet: Sheet, options: ReaderOptions) -> Contents:
    """Read a table as a grid of years by months, or else as a long table, or else as a wide one."""
    options = _with_axes_as_direction(options)
    if grid := grid_as_series(sheet, options):
        series, used = grid
        options = replace(options, axes=(), variable=None)
        contents = _find_paths(_frame_sheet(series, options), options)
        assert contents.time_axis
        note = roles.left_out_note(sheet, used, were_chosen=False)
        contents = contents.with_times(contents.time_axis, "times from the years and the months")
        return replace(contents, values_source="a grid, read in the order of time").with_notes(note)

    paths = []
    if options.path_column is not None and options.path_column.lower() != "none":
        paths = sorted(sheet.find_columns("--path-column", options.path_column))
    values = [] if options.variable is None else roles.variable_columns(sheet, options.variable)
    times = find_time_columns(sheet, options, taken=paths + values)
    for first, second in (paths, values), (paths, times), (times, values):
        if shared := sorted(set(first) & set(second)):
            raise ValueError(f"the options give two roles to {sheet.describe(shared)}")
    may_be_long = bool(paths) or (options.path_column is None and not options.axes)
    if may_be_long and (long := open_long(sheet, paths, times, values, options)):
        return long
    return open_wide(sheet, times, values, options)


def _with_axes_as_direction(options: ReaderOptions) -> ReaderOptions:
    """Check the option `axes` for a table, and set `transpose` if time runs down the columns."""
    axes = tuple(name.lower() for name in options.axes)
    if not axes or sorted(axes) in (["month", "year"], ["quarter", "year"]):
        return replace(options, axes=axes)
    are_times = [roles.matches([name], roles.TIME) for name in axes]
    are_paths = [roles.matches([name.removesuffix("s")], roles.PATH) for name in axes]
    if len(axes) > 2 or sum(are_times) != 1 or sum(are_paths) != len(axes) - 1:
        raise ValueError("the --axes of a table are sample,t or t,sample or year,month")
    return replace(options, axes=("t", "sample"), transpose=are_times[0])


def open_frame(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Contents:
    """Find the paths in a pandas object, whose index counts as a column."""
    return open_sheet(_frame_sheet(data, options), options)


def _frame_sheet(data: pd.DataFrame | pd.Series, options: ReaderOptions) -> Sheet:
    """Return a pandas object as a sheet, without its last rows of totals."""
    frame = data
    if isinstance(data, pd.Series):
        frame = data.to_frame("values" if data.name is None else data.name)
    _require_values(frame)
    totals = _trailing_totals(frame.index)
    frame = frame.iloc[: len(frame) - len(totals)]
    levels = index_columns(frame.index, frame.columns)
    level_names = [name for name, _ in levels]
    headers = [
        level_names + list(map(str, frame.columns.get_level_values(level)))
        for level in range(frame.columns.nlevels)
    ]
    if len(headers) > 1:
        headers = [[_BLANK_LEVEL.sub("", name) for name in header] for header in headers]
    table = frame.reset_index(drop=True).set_axis(range(len(levels), len(headers[0])), axis=1)
    if levels:
        index = pd.DataFrame({column: values for column, (_, values) in enumerate(levels)})
        table = pd.concat([index, table], axis=1)

    def batches(columns: list[int]) -> Iterator[pd.DataFrame]:
        rows = max(1, BATCH_VALUES // len(columns))
        return (table.iloc[start : start + rows, columns] for start in range(0, len(table), rows))

    sheet = make_sheet(table.iloc[:PREVIEW_ROWS], headers, batches, options)
    return replace(sheet, indexed=bool(levels), notes=(*sheet.notes, dropped_rows_note(totals)))


def _trailing_totals(index: pd.Index) -> list[str]:
    """Return the last labels of an index, as long as each names a different summary."""
    labels = list(index[-_MAX_TOTAL_ROWS - 1 :])
    totals: list[str] = []
    while len(labels) > 1:
        label = labels.pop()
        if not isinstance(label, str) or not roles.TOTAL.fullmatch(label) or label == labels[-1]:
            break
        totals.insert(0, label)
    return totals


def index_columns(index: pd.Index, columns: pd.Index) -> list[tuple[str, pd.Index]]:
    """Return the levels of an index that do more than count, each with a name for its column."""
    single_column = len(columns) == 1
    levels = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level).infer_objects()
        kind = values.dtype.kind
        if name is not None:
            if name not in columns:  # trackpy has `frame` as both
                levels.append((str(name), values))
        elif index.nlevels > 1:
            if level == index.nlevels - 1 and kind in "fiu":
                levels.append(("time", values))
            else:
                levels.append(("" if kind in "mM" else "id", values))
        elif kind in "iu":
            numbers = values.to_numpy()
            if single_column and is_count_with_gaps(numbers.astype(np.int64)):
                if numbers[0] != 0 or not is_counter(numbers):
                    levels.append(("step", values))
            elif not is_counter(numbers):
                levels.append(("", values))
        else:
            levels.append(("", values))
    return levels


def make_sheet(
    preview: pd.DataFrame, headers: list[list[str]], batches: _Batches, options: ReaderOptions
) -> Sheet:
    """Build a sheet from its first rows, and a way to read them all.

    Text that spells numbers is read as numbers, as it is in a file.
    """
    _require_values(preview)
    gaps = (*GAPS, *options.missing.words)

    def cells_of(column: int, first_row: int) -> list[str]:
        cells = (str(cell).strip() for cell in preview.iloc[first_row:, column].dropna())
        return [cell for cell in cells if cell not in gaps]

    kinds = [_kind_of(preview, column, dtype) for column, dtype in enumerate(preview.dtypes)]
    texts = [c for c, kind in enumerate(kinds) if kind == "text" and _spell_numbers(cells_of(c, 0))]
    words = {column for column, kind in enumerate(kinds) if kind != "numbers"}.difference(texts)
    skipped = _count_describing_rows(preview) if texts else 0
    places = ((f"column {c + 1}", cell) for c in texts for cell in cells_of(c, skipped))
    decimal = decimal_mark(places, point_may_group=False)

    def first_cells(column: int) -> list[str]:
        cells = cells_of(column, skipped)
        return [cell.replace(decimal, ".") for cell in cells] if column in texts else cells

    described = preview.iloc[:skipped].to_numpy(object, na_value="")
    note = f"took the first {counted(skipped, 'row')} of words for headers"
    return Sheet(
        width=preview.shape[1],
        headers=headers + [list(map(str, row)) for row in described],
        top_rows=list(preview.iloc[skipped : skipped + SHOWN_ROWS].to_numpy(object)),
        word_columns=frozenset(words),
        first_cells=cache(first_cells),
        load=partial(_load, batches, skipped, partial(_as_numbers, decimal, gaps), gaps),
        notes=(note,) if skipped else (),
    )


def _require_values(frame: pd.DataFrame) -> None:
    if frame.empty:
        raise ValueError(f"there are no values: the shape is {frame.shape}")


def _kind_of(frame: pd.DataFrame, column: int, dtype: Any) -> str:
    """Return "numbers", "text" or "other", such as dates. Refuse complex numbers."""
    if dtype.kind == "c":
        require_real(dtype)
    if dtype.kind != "O":
        return "numbers" if dtype.kind in "fiu" else "other"
    inferred = pd.api.types.infer_dtype(frame.iloc[:, column].to_numpy(object))
    if inferred in _NUMERIC_OBJECTS:
        return "numbers"
    return "text" if inferred in _TEXT_OBJECTS else "other"


def _spell_numbers(cells: list[str]) -> bool:
    """Return whether some texts are numbers. Digits that begin with 0 are a code, and stay text."""
    is_code = any(re.match(r"0\d+$", cell) for cell in cells)
    return any(map(is_number, cells)) and not are_words(cells) and not is_code


def _count_describing_rows(preview: pd.DataFrame) -> int:
    """Count the first rows that hold only words, as pandas leaves the later rows of a header."""
    for count, row in enumerate(preview.iloc[: _MAX_DESCRIBING_ROWS + 1].to_numpy(object)):
        cells = [str(cell).strip() for cell in row if not pd.isna(cell)]
        if any(is_number(cell) or is_date(cell) for cell in cells) or not any(map(is_word, cells)):
            return count
    return 0


def _load(
    batches: _Batches,
    skipped: int,
    as_numbers: Callable[[pd.Series, int, int], AnyArray],
    gaps: Sequence[str],
    numbers: Sequence[int],
    labels: Sequence[int],
) -> Table:
    """Read some columns as numbers and some as labels, batch by batch, but for `skipped` rows."""
    spool = None
    label_pieces: dict[int, list[pd.Series]] = {column: [] for column in labels}
    position = 0
    for whole_batch in batches([*numbers, *labels]):
        batch = whole_batch.iloc[max(0, skipped - position) :]
        position += len(whole_batch)
        values = batch.iloc[:, : len(numbers)]
        if spool is None:
            all_float32 = set(map(str, values.dtypes)) == {"float32"}
            spool = Spool(np.float32 if all_float32 else np.float64)
        if any(dtype.kind == "O" for dtype in values.dtypes):
            columns = enumerate(zip(numbers, (cells for _, cells in values.items()), strict=True))
            first_row = position - len(batch)
            values = pd.DataFrame({i: as_numbers(cells, first_row, c) for i, (c, cells) in columns})
        spool.append(values.to_numpy(spool.dtype, na_value=np.nan))
        if labels:
            require_fits_in_memory(len(spool), "a column of labels")
        for place, pieces in enumerate(label_pieces.values(), len(numbers)):
            pieces.append(batch.iloc[:, place].copy())
    assert spool is not None
    categoricals = {column: _as_labels(pieces, gaps) for column, pieces in label_pieces.items()}
    return Table(spool, np.array(numbers, int), categoricals)


def _as_numbers(
    decimal: str, gaps: Sequence[str], cells: pd.Series, first_row: int, column: int
) -> AnyArray:
    """Convert a part of a column, which may hold text. An error names the cell, counted from 1."""
    if cells.dtype.kind != "O":
        return np.asarray(cells.to_numpy(np.float64, na_value=np.nan))
    objects = cells.to_numpy(object, na_value=np.nan)
    if pd.api.types.infer_dtype(objects) in _NUMERIC_OBJECTS:
        return np.asarray(objects, np.float64)
    texts = [c if isinstance(c, str) else str(c).replace(".", decimal) for c in objects]
    values = parse_plain_numbers(texts, decimal) or []
    for row in range(len(values), len(texts)):
        try:
            values.append(parse_number(texts[row], decimal, gaps))
        except ValueError as error:
            raise BadCellError(f"row {first_row + row + 1}, column {column + 1}: {error}") from None
    return np.array(values)


def _as_labels(pieces: list[pd.Series], gaps: Sequence[str]) -> Any:
    column = pd.concat(pieces)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    codes, names = pd.factorize(column)
    if names.inferred_type in ("mixed", "mixed-integer") and not are_cf_dates(names):
        names = names.astype(str)  # pandas may read 7 here, and "7" there
    return tidy_labels(codes, names, gaps)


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
    names_columns = options.path_column or options.time_column or "year" in options.axes
    if names_columns or re.fullmatch(r"[\d, ]+", options.variable or ""):
        return open_sheet(_matrix_sheet(array, options), options)
    if array.shape[1] <= checks.COMPARED_COLUMNS and not options.transpose:
        _require_matrix_of_paths(array, options)
    return None


def _require_matrix_of_paths(matrix: AnyArray, options: ReaderOptions) -> None:
    """Refuse a matrix whose columns are unlike, and name the likely options if it is long."""
    block = matrix[:PREVIEW_ROWS].astype(np.float64)
    if holds_times_in_array(block[:, 0], block.T[1:]):
        return  # the reader of arrays asks for --transpose
    try:
        checks.require_rows_as_paths(
            block, lambda place: str(place + 1), options, may_transpose=False
        )
    except ValueError as error:
        sheet = _matrix_sheet(matrix[:_SEARCHED_ROWS], options)
        try:
            refuse_unnamed_long_table(sheet)
        except ValueError as more_precise:
            raise _with_preview(more_precise, sheet) from None
        raise _with_preview(error, sheet) from None


def _matrix_sheet(matrix: AnyArray, options: ReaderOptions) -> Sheet:
    require_fits_in_memory(matrix.size, "an array that is read as a table")
    frame = pd.DataFrame(matrix.astype(float_type(matrix.dtype), copy=False))
    return replace(_frame_sheet(frame, options), headers=[])
